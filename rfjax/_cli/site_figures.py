"""What the figures of a site show: variograms by direction, and the statistics of samples."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._fields.field import RandomField
from .._formats.tables.table import Table
from .._gaussian.readings.observations import Observations
from .._inference.fit.variogram import Variogram, bands, variogram
from .._samplers.base import shape_of
from .._samplers.expansion_as_sampler import as_sampler
from .._site.site import Site
from .._utils.limits import memory_limit
from .._utils.messages import warn
from .._utils.progress import announce, tracked

SAMPLES = 400  # which give the mean to a twentieth of the std, and the 5% quantile to a tenth
LOW_QUANTILE = 0.05
ANGLE = np.pi / 24  # between a pair and the direction of its variogram
LEVEL_SHARE = 0.03  # of the data's depth: how far a horizontal pair may rise over the whole site
SHORT_LAGS = 2  # the first bins, which decide the noise and the length


def axis_label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


class Comparison(NamedTuple):
    """The data's variogram in one direction, with the model's and its 90% band."""

    direction: str
    curve: Variogram
    model: Float[np.ndarray, "bins n n"]
    band: Float[np.ndarray, "2 bins n n"]


def _variograms(table: Table, field: RandomField) -> dict[str, Variogram]:
    """One for each direction in which the data have pairs."""
    d = table.points.shape[1]
    extents = np.ptp(table.points, axis=0)
    options: dict[str, dict[str, Any]] = {}
    if d > 1 and len(set(table.holes)) <= len(table.holes) / 2:
        width = np.linalg.norm(extents[:-1])
        rise = np.clip(LEVEL_SHARE * extents[-1] / (width or 1), 1e-9, ANGLE)
        options["vertical"] = {"direction": np.eye(d)[-1], "tolerance": ANGLE, "bins": 20}
        options["horizontal"] = {
            "direction": "horizontal",
            "tolerance": rise,
            "max_lag": width or None,
            "bins": 10,
        }
    elif field.kernel.dimension:
        options = {
            f"along {x}": {"direction": axis, "tolerance": ANGLE}
            for x, axis in zip(table.axes, np.eye(d))
        }
    # With a noise, repeated rows are no fault. Bounds count as values, as the figure's title says.
    data = Observations(table.points, table.values, 1.0)
    curves = {}
    for name, own in options.items():
        with contextlib.suppress(ValueError):  # No pair of the data lies in this direction.
            curves[name] = variogram(data, trend=field, **own)
    return curves or {"all directions": variogram(data, trend=field)}


def compare_variograms(table: Table, field: RandomField, noise: Any) -> list[Comparison]:
    """It warns if the data are smoother or rougher than the model."""
    announce("simulating the model at the data, for the bands of the variograms")
    curves = _variograms(table, field)
    comparisons = []
    for (direction, curve), band in zip(curves.items(), bands([*curves.values()], field, noise)):
        comparisons.append(Comparison(direction, curve, curve.model(field, noise), band))
        for i, name in enumerate(field.names):
            if not table.censored[:, i].any():
                _check_short_lags(curve, band, i, f"{direction} variogram of {name}")
    return comparisons


def draw_variograms(figure: Any, table: Table, field: RandomField, noise: Any) -> None:
    draw_comparisons(figure, table, field.names, compare_variograms(table, field, noise))


def draw_comparisons(
    figure: Any, table: Table, names: tuple[str, ...], comparisons: list[Comparison]
) -> None:
    """A column for each direction, and a row for each pair of components."""
    from ..plot._canvas import label
    from ..plot._curves import draw_variogram

    pairs = list(itertools.combinations_with_replacement(range(len(names)), 2))
    axes = figure.subplots(len(pairs), len(comparisons), squeeze=False)
    for column, (direction, curve, model, band) in zip(axes.T, comparisons):
        for ax, pair in zip(column, pairs):
            draw_variogram(ax, curve, pair, names, model, band)
            has_bounds = table.censored[:, pair].any()
            ax.set_title(label(direction) + ", with bounds taken as values" * bool(has_bounds))


def _check_short_lags(curve: Variogram, band: np.ndarray, i: int, name: str) -> None:
    bins = np.flatnonzero(curve.counts[:, i, i])[:SHORT_LAGS]
    values = curve.values[bins, i, i]
    low, high = band[:, bins, i, i]
    if len(bins) == SHORT_LAGS and ((values < low).all() or (values > high).all()):
        side, data = ("below", "smoother") if values[0] < low[0] else ("above", "rougher")
        warn(
            f"At its shortest lags, up to {curve.lags[bins[-1]]:.3g}, the {name} lies {side} the "
            f"model's 90% band. The data are {data} than the model, so it misjudges the spread of "
            "averages. Look for spikes, or try another kernel or a second structure."
        )


def figure_samples(site: Site, result: Any) -> Float[np.ndarray, "S P n"]:
    """As many as a figure needs, and memory allows."""
    sampler = as_sampler(result, site.domain, None, None)
    points, names = shape_of(sampler)
    # A value takes 4 bytes, and a statistic takes a copy. This keeps to a quarter of the memory.
    count = int(np.clip(memory_limit() / (32 * points * len(names)), 40, SAMPLES))
    announce(f"drawing {count} samples for the figure")
    samples = itertools.chain.from_iterable(map(np.asarray, sampler.batches(0, count)))
    return np.fromiter(tracked(samples, count), (np.float32, (points, len(names))), count)


def field_maps(values: Float[np.ndarray, "S P n"]) -> dict[str, Float[np.ndarray, "P n"]]:
    """The mean, a low quantile and one sample, by their titles."""
    return {
        f"mean of {len(values)} samples": values.mean(axis=0),
        f"{LOW_QUANTILE:.0%} quantile": np.quantile(values, LOW_QUANTILE, axis=0),
        "one sample": values[0],
    }


def draw_fields(figure: Any, site: Site, maps: dict[str, Float[np.ndarray, "P n"]]) -> None:
    """For each component its maps, on one colour scale."""
    from ..plot._site import draw_on_domain

    tables = list(filter(None, site.tables.values()))
    layer = site.model.layers[0]
    panels = figure.subfigures(1, layer.field.components, squeeze=False).flat
    for i, (panel, name, unit) in enumerate(zip(panels, layer.field.names, layer.units)):
        holes: dict[str, list[np.ndarray]] = {}
        for table in tables:
            points = site.section.projected(table.points) if site.section else table.points
            for row in np.flatnonzero(np.isfinite(table.values[:, i])):
                holes.setdefault(str(table.holes[row]), []).append(points[row])
        own = {title: values[:, i] for title, values in maps.items()}
        quantity = axis_label(name, unit or next((x.units[i] for x in tables), ""))
        by_hole = {hole: np.array(points) for hole, points in holes.items()}
        draw_on_domain(
            panel, site.own_domain, site.model.regions, own, quantity, by_hole, bool(site.section)
        )
