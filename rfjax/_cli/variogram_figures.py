"""The variograms of a site by direction, against those of its model."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._fields.field import RandomField
from .._formats.tables.table import Table
from .._inference.fit.variogram import Variogram, about_trend, bands
from .._utils.messages import warn
from .._utils.progress import announce

ANGLE = np.pi / 24  # between a pair and the direction of its variogram
LEVEL_SHARE = 0.03  # of the data's depth: how far a horizontal pair may rise over the whole site
SHORT_LAGS = 2  # the first bins, which decide the noise and the length


class Comparison(NamedTuple):
    """The data's variogram in one direction, with the model's and its 90% band."""

    direction: str
    curve: Variogram
    model: Float[np.ndarray, "bins n n"]
    band: Float[np.ndarray, "2 bins n n"]


def _variograms(table: Table, field: RandomField) -> dict[str, Variogram]:
    """One for each direction in which the data have pairs. Bounds count as values."""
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
    curves = {}
    for name, own in options.items():
        with contextlib.suppress(ValueError):  # No pair of the data lies in this direction.
            curves[name] = about_trend(field, table.points, table.values, **own)
    return curves or {"all directions": about_trend(field, table.points, table.values)}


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
    comparisons = compare_variograms(table, field, noise)
    n = field.components
    grid = figure.subplots(n * (n + 1) // 2, len(comparisons), squeeze=False)
    draw_comparisons(grid, table, field.names, comparisons)
    grid[0, 0].legend(fontsize="small")


def draw_comparisons(
    grid: Any, table: Table, names: tuple[str, ...], comparisons: list[Comparison]
) -> None:
    """On axes with a column for each direction, and a row for each pair of components."""
    from ..plot._canvas import label
    from ..plot._curves import draw_variogram

    pairs = list(itertools.combinations_with_replacement(range(len(names)), 2))
    for column, (direction, curve, model, band) in zip(grid.T, comparisons):
        for ax, pair in zip(column, pairs):
            draw_variogram(ax, curve, pair, names, model, band)
            bounds = ", with bounds taken as values" * bool(table.censored[:, pair].any())
            ax.set_title(label(direction) + bounds, y=1, fontsize=10)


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
