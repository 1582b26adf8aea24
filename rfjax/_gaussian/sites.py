"""Sites: the distinct points at which the prior is drawn. They include the data's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._domains.nodes import Grid, find_grid
from .._model.kernels.coincidence import round_off_of
from .._numerics.neighbours.nearest import tree_of
from .._utils.points import Points

GRID_SLACK = 1e-9  # of an axis' extent, so that the centroids of a regular mesh count as a grid


class Sites(NamedTuple):
    """If the points fill a grid, its sites come first and in its order."""

    points: Float[np.ndarray, "N d"]
    site_of: Int[np.ndarray, " P+L"]  # for each point, and then of each row of the data
    grid: Grid | None
    # The sites with the data's as float32 holds them, from which both precisions take their order.
    outline: Float[np.ndarray, "N d"]
    has_data: bool = False


def distinct_sites(points: Float[np.ndarray, "P d"], data: Points | None) -> Sites:
    grid = find_grid(points, GRID_SLACK)
    index = np.arange(len(points))
    if grid is None:
        points, index = _distinct(points)
        grid = find_grid(points, GRID_SLACK) if len(points) < len(index) else None
    if grid is not None and grid.order is not None:
        points = points[grid.order]
        index = np.argsort(grid.order)[index]
    if data is None:
        return Sites(points, index, grid, points)
    both, place = _distinct(np.concatenate([points, _moved_onto(points, data)]))
    outline = np.empty_like(both)
    outline[place[len(points) :]] = data.as_in_float32()
    outline[: len(points)] = points
    return Sites(both, np.append(index, place[len(points) :]), grid, outline, True)


def _moved_onto(points: Float[np.ndarray, "P d"], data: Points) -> Float[np.ndarray, "L d"]:
    """The data's coordinates, or those of a point that differs from them only by round-off."""
    readings = data.to_host()
    nearest = points[tree_of(points).query(readings)[1]]
    round_off = round_off_of(np.asarray(data.offsets), np.asarray(data.origin))
    is_same = (np.abs(nearest - readings) <= round_off).all(axis=1)
    return np.where(is_same[:, None], nearest, readings)


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points without repeats, in their order, and where each one went."""
    order = np.lexsort(points.T)
    new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    original = np.empty(len(points), int)
    original[order] = order[new][np.cumsum(new) - 1]
    kept = original == np.arange(len(points))
    return points[kept], (np.cumsum(kept) - 1)[original]
