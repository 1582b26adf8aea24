"""Figures of a site: its soundings, the profiles that a model predicts, and sections."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .._domains.elements import ELEMENTS
from .._domains.mesh import Mesh
from .._inference.validation.result import CrossValidation, rows_by_name
from ._canvas import draw, label

LEGEND_HOLES = 20  # More names than this would hide the figure.
LINE_FROM = 50  # readings in a hole. Fewer are drawn as points.
MARGIN = 0.03  # of the width, beside a mesh, for the holes at its ends
CLIPPED = 1.0  # the percentage of values at each end that a colour scale leaves out
LOGARITHMIC_FROM = 20  # the ratio of its ends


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
        ax.plot(values[sides == side], z[sides == side], marker, color=colour, fillstyle="none")


def draw_profiles(
    figure: Any, result: CrossValidation, i: int, holes: Sequence[str], quantity: str, columns: int
) -> None:
    """A panel for each of the holes, with its readings of component i and their prediction."""
    data = result.observations
    values = np.asarray(data.values)[:, i]
    sides = np.asarray(data.censored)[:, i]
    z = data.points[:, -1]
    columns = min(columns, len(holes))
    shape = math.ceil(len(holes) / columns), columns
    axes = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()
    rows_of = rows_by_name(data.holes)
    for ax, hole in zip(axes, holes):
        rows = rows_of[hole][np.isfinite(result.median[rows_of[hole], i])]
        rows = rows[np.argsort(z[rows], kind="stable")]
        ax.fill_betweenx(
            z[rows], result.lower[rows, i], result.upper[rows, i], alpha=0.25, linewidth=0
        )
        ax.plot(result.median[rows, i], z[rows], linewidth=1)
        _readings(ax, values[rows], z[rows], sides[rows], "black")
        ax.set_title(label(hole), fontsize="small")
        ax.grid(alpha=0.3)
    for ax in axes[len(holes) :]:
        ax.set_visible(False)
    if isinstance(scale := _colour_scale(values[np.isfinite(values)]), LogNorm):
        axes[0].set_xscale("log")
        axes[0].set_xlim(
            (scale.vmin or 0) / 3, max(np.nanmax(values), np.nanmax(result.upper[:, i])) * 1.2
        )
        axes[0].xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    figure.supxlabel(label(quantity), fontsize="medium")
    figure.supylabel("level", fontsize="medium")


def draw_on_domain(
    figure: Any,
    where: Mesh | np.ndarray,
    regions: Sequence[str],
    maps: Mapping[str, np.ndarray],
    quantity: str,
    holes: Mapping[str, np.ndarray],
    is_section: bool,
) -> None:
    """A panel for each map of values. `holes` has the points of each hole's readings."""
    points = where.points if isinstance(where, Mesh) else where
    d = points.shape[1]
    axes = figure.subplots(len(maps), subplot_kw={"projection": "3d" if d > 2 else None})
    scale = _colour_scale(np.concatenate(list(maps.values())))
    for ax, (title, values) in zip(axes, maps.items()):
        draw(ax, where, values[None], quantity, **({"norm": scale} if d > 1 else {}))
        ax.set_title(title, loc="left")
        if isinstance(scale, LogNorm) and d == 2:
            ticks = ax.child_axes[0].yaxis
            ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ticks.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
            ticks.set_minor_formatter(NullFormatter())
        if d == 2:
            _annotate(ax, where, regions, holes, with_names=ax is axes[0])
        if is_section:
            ax.set(xlabel="distance along the section", ylabel="level", aspect="auto")


def _colour_scale(values: np.ndarray) -> Normalize:
    low, high = np.percentile(values, [CLIPPED, 100 - CLIPPED])
    return LogNorm(low, high) if 0 < LOGARITHMIC_FROM * low < high else Normalize(low, high)


def _annotate(
    ax: Any,
    where: Mesh | np.ndarray,
    regions: Sequence[str],
    holes: Mapping[str, np.ndarray],
    with_names: bool,
) -> None:
    left, right = ax.get_xlim()
    margin = MARGIN * (right - left)
    ax.set_xlim(left - margin, right + margin)
    ax.set_autoscale_on(False)
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1.5}
    if isinstance(where, Mesh) and where._rank == 2:
        for name in regions:
            part = where.region(name)
            ax.add_collection(LineCollection(list(_outline(part)), colors="white", linewidths=1))
            if with_names:
                near = np.quantile(part.centroids, [0.03, 0.5], axis=0).diagonal()
                place = part.centroids[np.linalg.norm(part.centroids - near, axis=1).argmin()]
                ax.text(*place, label(name), fontsize="small", va="center", bbox=box)
    for name, points in holes.items():
        style = "-" if len(points) >= LINE_FROM else "."
        ax.plot(
            *points[np.argsort(points[:, 1])].T, style, color="black", linewidth=1, markersize=3
        )
        if with_names and len(holes) <= LEGEND_HOLES and len(points) > 1:
            top = points[points[:, 1].argmax()]
            place = top[0], min(top[1], ax.get_ylim()[1])
            options = {"rotation": 90, "ha": "right", "va": "top", "clip_on": True, "bbox": box}
            ax.annotate(
                label(name),
                place,
                (-3, -3),
                textcoords="offset points",
                fontsize="x-small",
                **options,
            )


def _outline(mesh: Mesh) -> np.ndarray:
    """The edges that belong to one cell only, as pairs of points."""
    edges = []
    for kind, nodes in mesh.cells:
        corners = nodes[:, : ELEMENTS[kind].corners]
        edges.append(np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1).reshape(-1, 2))
    distinct, counts = np.unique(np.sort(np.concatenate(edges)), axis=0, return_counts=True)
    return mesh.points[distinct[counts == 1]]
