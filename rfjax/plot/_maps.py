"""Figures of a site's ground: a plan of its holes, and fields and strata on its sections."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from matplotlib.tri import Triangulation

from .._domains.elements import ELEMENTS
from .._domains.mesh import Mesh
from ._canvas import colour_scale, draw, label, panels

MARGIN = 0.02  # of the width, beside a mesh, for the holes at its ends
HIGHEST = 2.4  # inches, of a panel
FLATTEST = 0.22  # a panel's height over its width. Between the two, a section is true to scale.
NAME_SIZE = 7  # points
LETTER = 0.72 * NAME_SIZE / 72  # its mean width, in inches
LONGEST_NAME = 16  # letters of a hole's name on a section. A longer one loses its start.
BAND = 0.05, 0.5, 0.95
# Soft colours that differ from their neighbours in lightness too.
LAYER_COLOURS = np.array(colormaps["Set3"](np.array([5, 4, 11, 9, 6, 3, 0, 7, 8, 10, 2, 1])))[:, :3]


class Hole(NamedTuple):
    points: Float[np.ndarray, "L 2"]  # from the bottom up
    layers: Int[np.ndarray, " L"]


class Sheet(NamedTuple):
    """What the panels of one column share."""

    title: str
    where: Mesh | np.ndarray
    regions: Sequence[str]
    holes: Mapping[str, Hole]
    is_section: bool

    @property
    def points(self) -> Float[np.ndarray, "P d"]:
        return self.where.points if isinstance(self.where, Mesh) else self.where

    @property
    def is_flat(self) -> bool:
        is_area = self.where._rank == 2 if isinstance(self.where, Mesh) else True
        return self.points.shape[1] == 2 and is_area and bool(np.ptp(self.points, axis=0).all())


def draw_maps(figure: Any, columns: Sequence[tuple[Sheet, str, Mapping[str, np.ndarray]]]) -> None:
    """A column for each sheet, with a quantity's name and its maps by their titles."""
    sheets, quantities, maps = zip(*columns)
    if not sheets[0].is_flat:
        figure.set_layout_engine("constrained")
        options = {"projection": "3d" if sheets[0].points.shape[1] > 2 else None}
        grid = figure.subplots(len(maps[0]), len(maps), squeeze=False, subplot_kw=options)
        for axes, (sheet, quantity, own) in zip(grid.T, columns):
            for ax, (title, values) in zip(axes, own.items()):
                draw(ax, sheet.where, values[None], quantity).set_title(title, loc="left")
        return
    for axes, (sheet, quantity, own) in zip(_grid(figure, sheets, [1] * len(maps[0])).T, columns):
        same = [
            x for name, each in zip(quantities, maps) if name == quantity for x in each.values()
        ]
        scale = ScalarMappable(colour_scale(np.concatenate(same)))
        for ax, (title, values) in zip(axes, own.items()):
            _fill(ax, sheet, scale.to_rgba(values), title)
        _annotate(axes, sheet)
        _colour_bar(axes[-1], scale, quantity)


def draw_strata(
    figure: Any, names: Sequence[str], columns: Sequence[tuple[Sheet, Float[np.ndarray, "K P"]]]
) -> None:
    """A column for each sheet, with the chances of its layers: together, and then each alone."""
    colours = np.resize(LAYER_COLOURS, (len(names), 3))
    grid = _grid(figure, [sheet for sheet, _ in columns], [1.5] + [0.55] * len(names), legend=0.6)
    scale = ScalarMappable(Normalize(0, 1), "Blues")
    for axes, (sheet, chances) in zip(grid.T, columns):
        _fill(axes[0], sheet, np.clip(chances.T @ colours, 0, 1), "the layers")
        _boundaries(axes[0], sheet.where, np.cumsum(chances, axis=0)[:-1])
        for ax, name, chance in zip(axes[1:], names, chances):
            _fill(ax, sheet, scale.to_rgba(chance), f"chance of {name}")
        _annotate(axes, sheet, colours)
        _colour_bar(axes[-1], scale, "chance")
    patches = [Patch(facecolor=colour, edgecolor="0.3", linewidth=0.5) for colour in colours]
    across = max(int(100 / (8 + max(map(len, names)))), 1)
    figure.legend(
        patches, map(label, names), loc="upper center", ncols=across, frameon=False, fontsize=9
    )


def _grid(figure: Any, sheets: Sequence[Sheet], shares: list[float], legend: float = 0) -> Any:
    """Panels with these shares of the height that is true to scale, and room for holes' names."""
    width, height = np.ptp(sheets[0].points, axis=0)
    across = figure.get_figwidth() / len(sheets) - 1
    to_scale = across * height / width
    inches = min(max(to_scale, FLATTEST * across, HIGHEST / 2), HIGHEST)
    longest = max((len(name) for sheet in sheets for name in sheet.holes), default=0)
    top = legend + 0.4 + LETTER * min(longest, LONGEST_NAME)
    grid = panels(figure, [inches * x for x in shares], len(sheets), (0.7, top, 1.15), (0.75, 0.32))
    if to_scale > inches and not sheets[0].is_section:  # It may be a map, so it is not stretched.
        for ax in grid.flat:
            box = ax.get_position()
            ax.set_position(box.shrunk(max(inches / to_scale, 0.25), 1).anchored("C", box))
    return grid


def _fill(ax: Any, sheet: Sheet, colours: np.ndarray, title: str) -> None:
    if isinstance(sheet.where, Mesh):
        corners = sheet.points[_corners(sheet.where)]
        ax.add_collection(
            PolyCollection(corners, facecolors=colours, antialiased=False, linewidths=0),
            autolim=False,
        )
    else:
        ax.scatter(*sheet.points.T, c=colours, s=14, marker="s", linewidths=0)
    low, high = sheet.points.min(axis=0), sheet.points.max(axis=0)
    margin = MARGIN * (high[0] - low[0])
    ax.set(
        xlim=(low[0] - margin, high[0] + margin),
        ylim=(low[1], high[1]),
        ylabel="level" if sheet.is_section else "y",
    )
    ax.tick_params(labelbottom=False)
    ax.set_title(label(title), loc="left", y=1, pad=4, fontsize=10)


def _corners(mesh: Mesh) -> Int[np.ndarray, "cells 4"]:
    """A triangle repeats its last corner."""
    return np.concatenate(
        [nodes[:, [0, 1, 2, ELEMENTS[kind].corners - 1]] for kind, nodes in mesh.cells]
    )


def _boundaries(ax: Any, where: Mesh | np.ndarray, above: Float[np.ndarray, "K P"]) -> None:
    """A boundary's quantiles are where a point has that chance to lie above it."""
    if isinstance(where, Mesh):
        corners = _corners(where)
        halves = np.vstack([corners[:, :3], corners[corners[:, 2] != corners[:, 3]][:, [0, 2, 3]]])
        triangles = Triangulation(where.points[:, 0], where.points[:, 1], halves)
        size = len(where.points)
        cells = np.maximum(np.bincount(corners.ravel(), minlength=size), 1)
        above = np.array([np.bincount(corners.ravel(), x.repeat(4), size) / cells for x in above])
    elif np.linalg.matrix_rank(where - where[0]) == 2:
        triangles = Triangulation(*where.T)
    else:
        return
    for chance in above:
        if levels := [x for x in BAND if chance.min() < x < chance.max()]:
            styles = ["-" if x == 0.5 else "--" for x in levels]
            widths = [1.1 if x == 0.5 else 0.5 for x in levels]
            ax.tricontour(
                triangles, chance, levels, colors="0.2", linestyles=styles, linewidths=widths
            )


def _annotate(axes: Sequence[Any], sheet: Sheet, colours: np.ndarray | None = None) -> None:
    """The regions and the holes in each panel, with their names in the first."""
    parts = {name: sheet.where.region(name) for name in sheet.regions}  # type: ignore[union-attr]
    edges = [edge for part in parts.values() for edge in _outline(part)]
    lines = [x.points for x in sheet.holes.values() if len(x.points) > 1]
    dots = [x.points for x in sheet.holes.values() if len(x.points) == 1]
    for ax in axes:
        ax.set_autoscale_on(False)
        ax.add_collection(LineCollection(edges, color="w", linewidth=1))
        ax.add_collection(LineCollection(lines, color="black", linewidth=0.8))
        ax.plot(*np.concatenate([np.zeros((0, 2)), *dots]).T, "k.", markersize=3)
    first = axes[0]
    for hole in sheet.holes.values() if colours is not None else ():
        assert colours is not None
        middles = np.vstack(
            [hole.points[0], (hole.points[1:] + hole.points[:-1]) / 2, hole.points[-1]]
        )
        first.plot(*middles.T, color="black", linewidth=5, solid_capstyle="butt", zorder=3)
        pieces = np.stack([middles[:-1], middles[1:]], axis=1)
        options = {"linewidths": 3.6, "antialiased": False, "zorder": 4}
        first.add_collection(LineCollection([*pieces], colors=colours[hole.layers], **options))
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1.5}
    for name, part in parts.items():
        x = part.centroids[:, 0]
        strip = part.centroids[x <= np.quantile(x, 0.1)]  # at its left end
        place = strip[np.linalg.norm(strip - np.median(strip, axis=0), axis=1).argmin()]
        first.text(*place, label(name), fontsize=8, va="center", bbox=box)
    _name_holes(first, sheet)
    axes[-1].tick_params(labelbottom=True)
    axes[-1].set_xlabel("distance along the section" if sheet.is_section else "x")


def _name_holes(ax: Any, sheet: Sheet) -> None:
    """Above the panel. A name that would touch the one before is left out."""
    left, right = ax.get_xlim()
    inches = ax.get_position().width * ax.figure.get_figwidth()
    gap = 1.2 * NAME_SIZE / 72 * (right - left) / inches
    named = {name: hole for name, hole in sheet.holes.items() if len(hole.points) > 1}
    last, longest = -np.inf, 0
    for x, name in sorted((hole.points[-1, 0], name) for name, hole in named.items()):
        if left <= x <= right and x - last >= gap:
            name = name if len(name) <= LONGEST_NAME else "…" + name[1 - LONGEST_NAME :]
            last, longest = x, max(longest, len(name))
            options = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": NAME_SIZE}
            place = (x, 1), (0, 3), ("data", "axes fraction"), "offset points"
            ax.annotate(label(name), *place, annotation_clip=False, **options)
    title = ", ".join(filter(None, [sheet.title, ax.get_title("left")]))
    ax.set_title(title, loc="left", y=1, pad=7 + 72 * LETTER * longest, fontsize=10)


def _outline(mesh: Mesh) -> np.ndarray:
    """The edges that belong to one cell only, as pairs of points."""
    corners = _corners(mesh).astype(np.int64)
    low, high = np.sort([corners, np.roll(corners, 1, axis=1)], axis=0).reshape(2, -1)
    keys, counts = np.unique((low * len(mesh.points) + high)[low < high], return_counts=True)
    return mesh.points[np.transpose(np.divmod(keys[counts == 1], len(mesh.points)))]


def _colour_bar(ax: Any, scale: ScalarMappable, quantity: str) -> None:
    """Under the panel."""
    box = ax.get_position()
    inch = 1 / ax.figure.get_figheight()
    place = box.x0 + 0.15 * box.width, box.y0 - 0.68 * inch, 0.7 * box.width, 0.1 * inch
    bar = ax.figure.colorbar(scale, ax.figure.add_axes(place), orientation="horizontal")
    bar.set_label(label(quantity), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if isinstance(scale.norm, LogNorm):
        bar.ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        bar.ax.xaxis.set_minor_locator(NullLocator())


def draw_plan(
    figure: Any,
    holes: Mapping[str, Float[np.ndarray, " 2"]],
    blind: Mapping[str, Float[np.ndarray, " 2"]],
    outline: Float[np.ndarray, "k 2"],
    lines: Mapping[str, Float[np.ndarray, "2 2"]],
) -> None:
    """The holes on the map, the domain's outline, and the ends of each section by its letter."""
    groups = [*holes.values(), *blind.values(), *lines.values(), outline]
    low, high = np.quantile(np.vstack(groups), [0, 1], axis=0)
    width = figure.get_figwidth() - 1.4
    sides = high - low + 0.2 * (high - low).max()
    height = np.clip(width * sides[1] / sides[0], 2.5, 5)
    [[ax]] = panels(figure, [height], 1, (1.1, 0.15, 0.55), (0, 0))
    inches = ax.get_position().size * figure.get_size_inches()
    half = inches * (sides / inches).max() / 2
    xlim, ylim = np.transpose([(low + high) / 2 - half, (low + high) / 2 + half])
    ax.set(xlim=xlim, ylim=ylim, xlabel="x", ylabel="y")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.fill(*outline.T, facecolor="0.95", edgecolor="0.7", linewidth=0.8)
    letters: dict[str, np.ndarray] = {}
    for letter, ends in lines.items():
        ax.plot(*ends.T, color="C3", linewidth=1)
        letters |= {letter: ends[0], f"{letter}′": ends[1]}
    for own, style in ((holes, {"color": "black"}), (blind, {"color": "C0", "fillstyle": "none"})):
        ax.plot(*np.reshape([*own.values()], (-1, 2)).T, "o", markersize=4, **style)
    names = [(name, place, "C3", 11) for name, place in letters.items()]
    names += [(name, place, "black", NAME_SIZE) for name, place in holes.items()]
    names += [(name, place, "C0", NAME_SIZE) for name, place in blind.items()]
    _place_names(ax, names, [np.linspace(a, b, 100) for a, b in lines.values()])


def _place_names(
    ax: Any, names: list[tuple[str, np.ndarray, str, int]], lines: list[np.ndarray]
) -> None:
    """Each beside its place, on the first side that is free. If none is, it is left out."""
    places = np.vstack([*(place for _, place, _, _ in names), *lines])
    centres = ax.transData.transform(places) * 72 / ax.figure.dpi
    taken = np.hstack([centres, np.full_like(centres, 1.5)])  # a centre and half a size, in points
    frame = ax.bbox.get_points() * 72 / ax.figure.dpi
    sides = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)])
    for (name, place, colour, size), centre in zip(names, centres):
        half = size * np.array([0.36 * len(name), 0.55])
        for shift in sides * (half + 4):
            is_clear = (np.abs(taken[:, :2] - centre - shift) > taken[:, 2:] + half).any(axis=1)
            is_inside = (frame[0] + half < centre + shift) & (centre + shift < frame[1] - half)
            if is_clear.all() and is_inside.all():
                taken = np.vstack([taken, [*centre + shift, *half]])
                options = {"ha": "center", "va": "center", "color": colour, "fontsize": size}
                ax.annotate(label(name), place, shift, textcoords="offset points", **options)
                break
