"""Nodes and weights, and the grid structure that they turn out to have."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import ArrayLike, to_argument, traced
from .._utils.limits import MAX_NODES
from .._utils.points import Points, coordinates, split_origin
from .base import tensor_points


class Nodes(eqx.Module):
    """Nodes with weights.

    `counts` is set on a tensor grid, and `axis_weights` if the weights are a product too.
    """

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
        points = self.points.line(self.counts, k)
        weights = self.axis_weights[k]
        counts = (self.counts[k],)
        return Nodes(points, weights, (weights,), counts, self.evenly_spaced, self.equal_weights)


class Grid(NamedTuple):
    axes: list[np.ndarray]
    order: np.ndarray | None  # the index that sorts the points, unless they are sorted
    evenly_spaced: bool

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))


def grid_axes(points: Any) -> list[np.ndarray] | None:
    """The axes, if `points` is concrete and a rising tensor grid with the last axis fastest."""
    grid = find_grid(points)
    return grid.axes if grid and grid.order is None else None


def find_grid(points: Any, slack: float = 0.0) -> Grid | None:
    """The tensor grid that the points fill, if any, to within `slack` of each axis' extent."""
    if traced(points):
        return None
    axes = []
    columns = np.ascontiguousarray(points.T)
    for column in columns:
        values = np.unique(column)
        axes.append(values[np.diff(values, prepend=-np.inf) > slack * np.ptp(values)])
    counts = tuple(map(len, axes))
    if math.prod(counts) != len(points):
        return None
    even = all(
        np.abs(x - x[0] - (x[-1] - x[0]) * np.arange(len(x)) / max(len(x) - 1, 1)).max()
        <= max(slack, 1e-12) * (x[-1] - x[0]) + 4e-16 * np.abs(x).max()
        for x in axes
    )
    if all((x.reshape(counts) == line).all() for x, line in zip(columns, np.ix_(*axes))):
        return Grid(axes, None, even)
    steps = [np.searchsorted(axis, x, "right") - 1 for axis, x in zip(axes, columns)]
    order = np.full(len(points), -1)
    order[np.ravel_multi_index(steps, counts)] = np.arange(len(points))
    return Grid(axes, order, even) if order.min() == 0 else None


def as_nodes(points: ArrayLike, weights: Any = None) -> Nodes:
    """The nodes, which may come back in another order."""
    array = coordinates(points, "nodes")
    if len(array) > MAX_NODES:
        raise ValueError(
            f"{len(array):,} nodes are above the limit of {MAX_NODES:,}. About ten nodes per term "
            "are enough: the expansion can then be evaluated at any number of points."
        )
    grid = find_grid(array)
    if grid and grid.order is not None:  # no result depends on the order, so make it the grid's
        array = array[grid.order]
        weights = None if weights is None else weights[grid.order]
    counts = grid.counts if grid else None
    even = grid.evenly_spaced if grid else False
    equal = weights is None or (not traced(weights) and np.ptp(weights) <= 1e-14 * weights[0])
    factors = _factorize(weights, counts)
    return Nodes(
        Points(*map(to_argument, split_origin(array))),
        None if weights is None else to_argument(weights),
        None if factors is None else tuple(map(to_argument, factors)),
        counts,
        even,
        bool(equal),
    )


def _factorize(weights: Any, counts: tuple[int, ...] | None) -> Any:
    """Weights on each axis whose product is `weights`, or None if there are no such."""
    if counts is None or traced(weights):
        return None
    if weights is None:
        return [np.ones(count) for count in counts]
    table = weights.reshape(counts)
    d = len(counts)
    scale = weights.sum() ** (1 / d - 1)
    factors = [np.moveaxis(table, k, 0).reshape(counts[k], -1).sum(1) * scale for k in range(d)]
    product = tensor_points(factors).prod(axis=1)
    return factors if np.allclose(product, weights, rtol=1e-12, atol=0) else None
