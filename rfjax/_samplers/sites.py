"""Sites: the distinct points at which the prior is drawn. They include the data's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._domains.nodes import Grid, find_grid

GRID_SLACK = 1e-9  # of an axis' extent, so that the centroids of a regular mesh count as a grid


class Sites(NamedTuple):
    """If the points fill a grid, its sites come first and in its order."""

    points: Float[np.ndarray, "N d"]
    site_of: Int[np.ndarray, " P+L"]  # for each point, and then of each row of the data
    grid: Grid | None


def distinct_sites(
    points: Float[np.ndarray, "P d"], data: Float[np.ndarray, "L d"] | None
) -> Sites:
    grid = find_grid(points, GRID_SLACK)
    index = np.arange(len(points))
    if grid is None:
        points, index = _distinct(points)
        grid = find_grid(points, GRID_SLACK) if len(points) < len(index) else None
    if grid is not None and grid.order is not None:
        points = points[grid.order]
        index = np.argsort(grid.order)[index]
    if data is None:
        return Sites(points, index, grid)
    both, place = _distinct(np.concatenate([points, data]))
    return Sites(both, np.append(index, place[len(points) :]), grid)


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points without repeats, in their order, and where each one went."""
    order = np.lexsort(points.T)
    new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    original = np.empty(len(points), int)
    original[order] = order[new][np.cumsum(new) - 1]
    kept = original == np.arange(len(points))
    return points[kept], (np.cumsum(kept) - 1)[original]
