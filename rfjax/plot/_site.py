"""Figures of a site: its soundings, and the profiles that a model predicts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from .._inference.validation.result import CrossValidation
from .._utils.arrays import rows_by_name
from ._canvas import CLIPPED, colour_scale, label, panels

LEGEND_HOLES = 20  # More names than this would hide the figure.
LINE_FROM = 50  # readings in a hole. Fewer are drawn as points.
PROFILES_IN_A_ROW = 7


def draw_soundings(
    figure: Any, table: Mapping[str, np.ndarray], headers: Mapping[str, str]
) -> None:
    """A panel for each quantity, with every hole against the level."""
    axes = figure.subplots(1, len(headers), sharey=True, squeeze=False)[0]
    holes = rows_by_name(table["hole"])
    for ax, (name, header) in zip(axes, headers.items()):
        sides = table.get(f"{name}_censored", np.zeros(len(table["z"])))
        for k, rows in enumerate(holes.values()):
            _readings(ax, table[header][rows], table["z"][rows], sides[rows], f"C{k}")
        ax.set_xlabel(label(header))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("level [m]")
    if len(holes) <= LEGEND_HOLES:
        lines = [axes[0].plot([], [], color=f"C{k}")[0] for k in range(len(holes))]
        figure.legend(lines, map(label, holes), loc="outside right upper", fontsize="small")


def _readings(ax: Any, values: np.ndarray, z: np.ndarray, sides: np.ndarray, colour: str) -> None:
    """A bound is a triangle that points to its side."""
    exact = np.isfinite(values) & (sides == 0)
    style = "-" if exact.sum() >= LINE_FROM else "o"
    ax.plot(values[exact], z[exact], style, color=colour, linewidth=0.8, markersize=3)
    for side, marker in ((1, ">"), (-1, "<")):
        if (own := sides == side).any():
            ax.plot(values[own], z[own], marker, color=colour, fillstyle="none")


def draw_profiles(
    figure: Any, result: CrossValidation, i: int, holes: Sequence[str], quantity: str
) -> None:
    """A panel for each of the holes, with its readings of component i and their prediction."""
    data = result.observations
    values = np.asarray(data.values)[:, i]
    sides = np.asarray(data.censored)[:, i]
    z = data.points[:, -1]
    lines = math.ceil(len(holes) / PROFILES_IN_A_ROW)
    grid = panels(
        figure, [3.0] * lines, math.ceil(len(holes) / lines), (0.7, 0.3, 0.55), (0.2, 0.6)
    )
    rows_of = rows_by_name(data.holes)
    has = np.isfinite(result.median[:, i])
    is_logarithmic = isinstance(colour_scale(values[has]), LogNorm)
    band = np.percentile([result.lower[has, i], result.upper[has, i]], [CLIPPED, 100 - CLIPPED])
    shown = np.append(values[has], band)
    limits = np.exp(_widened(np.log(shown[shown > 0]))) if is_logarithmic else _widened(shown)
    for k, (ax, hole) in enumerate(zip(grid.flat, holes)):
        ax.set(xlim=limits, ylim=_widened(z[has]))
        if is_logarithmic:
            ax.set_xscale("log")
            low, high = np.log10(limits) @ [[0.95, 0.1], [0.05, 0.9]]  # clear of the next panel's
            ticks = 10.0 ** np.arange(math.ceil(low), high, math.ceil((high - low) / 4))
            ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
            ax.minorticks_off()
        else:
            ax.locator_params("x", nbins=3)
        rows = rows_of[hole][has[rows_of[hole]]]
        rows = rows[np.argsort(z[rows], kind="stable")]
        ends = result.lower[rows, i], result.upper[rows, i]
        ax.fill_betweenx(z[rows], *ends, color="#c3dbec", linewidth=3 * (len(rows) == 1))
        ax.plot(result.median[rows, i], z[rows], linewidth=1)
        _readings(ax, values[rows], z[rows], sides[rows], "black")
        ax.set_title(label(hole), y=1, fontsize=9)
        ax.grid(alpha=0.3)
        if k % grid.shape[1]:
            ax.tick_params(left=False, labelleft=False)
        else:
            ax.set_ylabel("level")
    for ax in grid.flat[len(holes) :]:
        ax.set_visible(False)
    figure.supxlabel(label(quantity), y=0.05 / figure.get_figheight(), fontsize="medium")


def _widened(values: np.ndarray) -> tuple[float, float]:
    margin = 0.04 * np.ptp(values) or 1
    return values.min() - margin, values.max() + margin
