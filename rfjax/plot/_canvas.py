"""Drawing values over a line, a grid, a mesh or a cloud of points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize

from .._domains.box import Box
from .._domains.elements import ELEMENTS, linear_kind
from .._domains.mesh import Mesh
from .._domains.nodes import grid_axes
from .._utils.checks import as_choice, as_count
from .._utils.points import coordinates

# The corners of each face of a cell.
_FACES = {
    "triangle": "012",
    "quad": "0123",
    "tetra": "012 013 023 123",
    "wedge": "012 345 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
}
CLIPPED = 1.0  # the percentage of values at each end that a colour scale leaves out
LOGARITHMIC_FROM = 20  # the ratio of its ends


def axes(ax: Axes | None, dimension: int = 2) -> Any:
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(6, 3.5), layout="constrained")
        return figure.add_subplot(projection="3d" if dimension > 2 else None)
    if dimension > 2 and ax.name != "3d":
        raise ValueError("Points in space need axes made with projection='3d'.")
    return ax


def panels(
    figure: Any,
    heights: Sequence[float],
    columns: int,
    margins: tuple[float, float, float],
    gaps: tuple[float, float],
) -> np.ndarray:
    """A grid of axes, laid out in inches: a layout engine takes longer than all the drawing.

    The margins are on the left, at the top and at the bottom, and the gaps between columns and
    between rows. The figure gets the height that this takes.
    """
    left, top, bottom = margins
    width = figure.get_figwidth()
    height = top + sum(heights) + gaps[1] * (len(heights) - 1) + bottom
    each = (width - left - 0.3 + gaps[0]) / columns - gaps[0]
    figure.set_layout_engine(None)
    figure.set_figheight(height)
    grid = np.empty((len(heights), columns), object)
    for row, column in np.ndindex(grid.shape):
        x = left + column * (each + gaps[0])
        y = height - top - sum(heights[: row + 1]) - row * gaps[1]
        ax = figure.add_axes((x / width, y / height, each / width, heights[row] / height))
        ax.tick_params(labelsize=9)
        ax.locator_params(nbins=5)
        grid[row, column] = ax
    return grid


def colour_scale(values: np.ndarray) -> Normalize:
    low, high = np.percentile(values, [CLIPPED, 100 - CLIPPED])
    return LogNorm(low, high) if 0 < LOGARITHMIC_FROM * low < high else Normalize(low, high)


def label(name: str) -> str:
    """A user's name as matplotlib must get it to show it as typed."""
    return name.replace("$", r"\$")


def component_index(component: int | str, names: Sequence[str]) -> int:
    if isinstance(component, str):
        return list(names).index(as_choice("component", component, names))
    if as_count("component", component, 0) >= len(names):
        raise ValueError(f"component must be a name or below {len(names)}, got {component}.")
    return component


def component_pair(component: Any, names: Sequence[str]) -> tuple[int, int]:
    """A lone component is paired with itself."""
    first, second = component if isinstance(component, tuple) else (component, component)
    return component_index(first, names), component_index(second, names)


def points_of(where: Any) -> Float[np.ndarray, "P d"]:
    """Where to evaluate for a picture of `where`."""
    if isinstance(where, Box):
        return where.grid({1: 401, 2: 81}.get(where.dimension, 12))
    return where.centroids if isinstance(where, Mesh) else coordinates(where, "where")


def draw(
    ax: Axes | None, where: Any, values: Float[np.ndarray, "S P"], name: str, **style: Any
) -> Axes:
    """A curve for each row on a line; elsewhere the first row, in colour."""
    points = points_of(where)
    if isinstance(where, Mesh) and values.shape[1] == len(where.points) != len(points):
        points = where.points
    if values.shape[1] != len(points):
        raise ValueError(f"There are values at {values.shape[1]} points, but {len(points)} points.")
    d = points.shape[1]
    ax = axes(ax, d)
    if d == 1:
        order = np.argsort(points[:, 0])
        ax.plot(points[order, 0], values[:, order].T, **{"linewidth": 1.2, **style})
        ax.set(xlabel="x", ylabel=label(name))
        return ax
    if isinstance(where, Mesh) and where._rank > 1:
        image = _mesh(ax, where, values[0], points is where.points, style)
    elif d == 2 and (grid := grid_axes(points)) and min(map(len, grid)) > 1:
        image = ax.pcolormesh(
            *grid, values[0].reshape(len(grid[0]), -1).T, rasterized=True, **style
        )
    else:
        image = ax.scatter(*points.T[:3], c=values[0], **{"s": 12, **style})
    ax.set(**{f"{axis}label": axis for axis in "xyz"[:d]})
    extent = np.ptp(points, axis=0)
    if d > 2:  # true to scale, unless that would flatten an axis
        ax.set_box_aspect(np.maximum(extent[:3] / (extent.max() or 1), 0.2))
        ax.locator_params(nbins=3)
    elif extent.max() < 12 * extent.min():
        ax.set_aspect("equal")
    if d == 2:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label(name))
    else:
        ax.figure.colorbar(image, ax=ax, shrink=0.7, pad=0.12, label=label(name))
    return ax


def _mesh(ax: Any, mesh: Mesh, values: np.ndarray, at_nodes: bool, style: dict[str, Any]) -> Any:
    """The faces that belong to one cell only, which in a solid are those that can be seen."""
    faces = []
    colours = []
    for (kind, nodes), index in zip(mesh.cells, mesh._by_block(np.arange(len(mesh.centroids)))):
        for face in _FACES[linear_kind(kind)].split():
            corners = nodes[:, : ELEMENTS[kind].corners][:, list(map(int, face))]
            faces.append(corners[:, [0, 1, 2, -1]])
            colours.append(values[corners].mean(axis=1) if at_nodes else values[index])
    corners = np.concatenate(faces)
    colour = np.concatenate(colours)
    keys = corners.copy()
    keys[keys[:, 3] == keys[:, 2], 3] = -1  # A triangle repeats its last corner.
    keys.sort()
    _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
    shown = first[count == 1]
    style = {"array": colour[shown], "antialiased": False, "linewidths": 0, **style}
    if mesh.dimension == 2:
        image = ax.add_collection(PolyCollection(mesh.points[corners[shown]], **style))
        ax.margins(0)
        ax.autoscale_view()
        return image
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    image = Poly3DCollection(mesh.points[corners[shown]], **style)
    ax.add_collection3d(image)
    ax.auto_scale_xyz(*mesh.points.T)
    return image
