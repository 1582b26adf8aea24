"""Nodes and weights, and the grid structure that they turn out to have."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, to_argument, traced
from .._limits import MAX_NODES
from .._points import Points, coordinates, split_origin
from .base import tensor_points


class Nodes(eqx.Module):
    """`counts` is set on a tensor grid, and `axis_weights` if the weights are a product too."""

    points: Points
    weights: Float[Array, " N"] | None  # None: all 1
    axis_weights: tuple[Float[Array, " count"], ...] | None
    counts: tuple[int, ...] | None = eqx.field(static=True)
    evenly_spaced: bool = eqx.field(static=True)
    equal_weights: bool = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.points)

    def axis(self, k: int) -> "Nodes":
        """The nodes along one axis of a grid."""
        assert self.counts is not None and self.axis_weights is not None
        stride, count = math.prod(self.counts[k + 1 :]), self.counts[k]
        points = self.points.axis(k).take(slice(0, stride * count, stride))
        weights = self.axis_weights[k]
        return Nodes(points, weights, (weights,), (count,), self.evenly_spaced, self.equal_weights)


def grid_axes(points: Any) -> list[np.ndarray] | None:
    """The axes, if `points` is concrete and a rising tensor grid with the last axis fastest."""
    axes, order = _find_grid(points)
    return axes if axes and (np.diff(order) == 1).all() else None


def _find_grid(points: Any) -> tuple[list[np.ndarray] | None, Any]:
    """The axes of the tensor grid that the points fill, if any, and the index that sorts them."""
    axes = [] if traced(points) else [np.unique(column) for column in points.T]
    if axes and math.prod(map(len, axes)) == len(points):
        order = np.lexsort(points.T[::-1])
        if np.array_equal(tensor_points(axes), points[order]):
            return axes, order
    return None, None


def as_nodes(points: Numbers, weights: Any = None) -> Nodes:
    """The nodes, which may come back in another order."""
    array = coordinates(points, "nodes")
    if len(array) > MAX_NODES:
        raise ValueError(
            f"{len(array):,} nodes are above the limit of {MAX_NODES:,}. About ten nodes per term "
            "are enough: the expansion can then be evaluated at any number of points."
        )
    axes, order = _find_grid(array)
    if axes:  # no result depends on the order, so make it the grid's
        array, weights = array[order], None if weights is None else weights[order]
    counts = axes and tuple(map(len, axes))
    even = axes is not None and all(
        np.abs(x - x[0] - (x[-1] - x[0]) * np.arange(len(x)) / max(len(x) - 1, 1)).max()
        <= 1e-12 * (x[-1] - x[0]) + 4e-16 * np.abs(x).max()
        for x in axes
    )
    equal = weights is None or (not traced(weights) and np.ptp(weights) <= 1e-14 * weights[0])
    factors = _factorize(weights, counts or None)
    return Nodes(
        Points(*map(to_argument, split_origin(array))),
        None if weights is None else to_argument(weights),
        factors and tuple(map(to_argument, factors)),
        counts or None,
        even,
        bool(equal),
    )


def _factorize(weights: Any, counts: tuple[int, ...] | None) -> Any:
    if counts is None or traced(weights):
        return None
    if weights is None:
        return [np.ones(count) for count in counts]
    table, d = weights.reshape(counts), len(counts)
    scale = weights.sum() ** (1 / d - 1)
    factors = [np.moveaxis(table, k, 0).reshape(counts[k], -1).sum(1) * scale for k in range(d)]
    product = tensor_points(factors).prod(axis=1)
    return factors if np.allclose(product, weights, rtol=1e-12, atol=0) else None
