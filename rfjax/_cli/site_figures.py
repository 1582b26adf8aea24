"""What the figures of a site show: variograms by direction, and the statistics of samples."""

import contextlib
import itertools
import warnings
from typing import Any

import numpy as np

from .._fields.field import RandomField
from .._formats.tables.table import Table
from .._inference.fit.variogram import Variogram, variogram
from .._samplers.expansion_as_sampler import as_sampler
from .._site.site import Site
from .._utils.limits import memory_limit
from .._utils.messages import RandomFieldWarning, warn
from .._utils.progress import announce

SAMPLES = 400  # which give the mean to a twentieth of the std, and the 5% quantile to a tenth
LOW_QUANTILE = 0.05
ANGLE = np.pi / 24  # between a pair and the direction of its variogram
LEVEL_SHARE = 0.03  # of the data's depth: how far a horizontal pair may rise over the whole site
SHORT_LAGS = 2  # the first bins, which decide the noise and the length


def axis_label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def variograms(table: Table, field: RandomField) -> dict[str, Variogram]:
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
    data = table.observations(1.0)  # With a noise, repeated rows are no fault.
    curves = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RandomFieldWarning)  # The title tells of censored values.
        for name, own in options.items():
            with contextlib.suppress(ValueError):  # No pair of the data lies in this direction.
                curves[name] = variogram(data, trend=field, **own)
        return curves or {"all directions": variogram(data, trend=field)}


def draw_variograms(figure: Any, table: Table, field: RandomField, noise: Any) -> None:
    """A column for each direction, and a row for each pair of components."""
    from ..plot._canvas import label
    from ..plot._curves import draw_variogram

    curves = variograms(table, field)
    pairs = list(itertools.combinations_with_replacement(range(field.components), 2))
    axes = figure.subplots(len(pairs), len(curves), squeeze=False)
    announce("simulating the model at the data, for the bands of the variograms")
    for column, (direction, curve) in zip(axes.T, curves.items()):
        model = curve.model(field, noise)
        band = curve.band(field, noise)
        for ax, pair in zip(column, pairs):
            draw_variogram(ax, curve, pair, field.names, model, band)
            has_bounds = table.censored[:, pair].any()
            ax.set_title(label(direction) + ", with bounds taken as values" * bool(has_bounds))
            if pair[0] == pair[1] and not has_bounds:
                _check_short_lags(
                    curve, band, pair[0], f"{direction} variogram of {field.names[pair[0]]}"
                )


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


def draw_fields(figure: Any, site: Site, result: Any) -> None:
    """For each component the mean, a low quantile and one sample, on one colour scale."""
    from ..plot._site import draw_on_domain

    sampler = as_sampler(result, site.domain, None, None)
    first = np.asarray(sampler.sample(0, count=1))[0]
    count = int(np.clip(memory_limit() / 4 / first.nbytes, 40, SAMPLES))
    announce(f"drawing {count} samples for the figure")
    values = np.concatenate([np.asarray(batch, np.float32) for batch in sampler.batches(0, count)])
    tables = list(filter(None, site.tables.values()))
    layer = site.model.layers[0]
    panels = figure.subfigures(1, layer.field.components, squeeze=False).flat
    for i, (panel, name, unit) in enumerate(zip(panels, layer.field.names, layer.units)):
        holes: dict[str, list[np.ndarray]] = {}
        for table in tables:
            points = site.section.projected(table.points) if site.section else table.points
            for row in np.flatnonzero(np.isfinite(table.values[:, i])):
                holes.setdefault(str(table.holes[row]), []).append(points[row])
        maps = {
            f"mean of {count} samples": values[..., i].mean(axis=0),
            f"{LOW_QUANTILE:.0%} quantile": np.quantile(values[..., i], LOW_QUANTILE, axis=0),
            "one sample": first[:, i],
        }
        quantity = axis_label(name, unit or next((x.units[i] for x in tables), ""))
        by_hole = {hole: np.array(points) for hole, points in holes.items()}
        draw_on_domain(
            panel, site.own_domain, site.model.regions, maps, quantity, by_hole, bool(site.section)
        )
