"""Choosing the neighbours of each value, and the inducing points of each structure."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.axis_product import AxisProduct
from .._kernels.base import Product
from .._kernels.covariance import Covariance
from .._neighbours.nearest import NeighbourTable, Positions, earlier_neighbours, first_distinct
from .._neighbours.ordering import maximin_order
from .._utils.arrays import to_indices
from .metrics import SMALLEST_GROUP, Metric, kernel_metrics, spacing_metric
from .structures import axes_of, structures
from .vecchia import Inducing

INDUCING = 64  # points for a structure, which cost about as much as 30 neighbours do
MOST_GROUPS = 1024  # the cost grows with the square of their number
BASIS_NUMBERS = 2**26  # in the low-rank part of one structure: half a gigabyte in float64


class Approximation(NamedTuple):
    neighbours: int
    inducing: int = 0  # points for each structure
    metrics: Sequence[Metric] = ()  # one for each structure, if its lengths are known

    def refined(self, kernel: Covariance, points: Positions) -> "Approximation":
        """The best that this many neighbours can do for a concrete kernel."""
        inducing = max(self.inducing, INDUCING)
        return Approximation(self.neighbours, inducing, kernel_metrics(kernel, points))

    def doubled(self) -> "Approximation":
        return Approximation(2 * self.neighbours, 2 * self.inducing, self.metrics)


def default_approximation(kernel: Covariance, dimension: int, neighbours: int) -> Approximation:
    """From the form of the kernel alone, since its numbers may be traced or not yet fitted.

    Any structure of a sum may be a weak, long one. A fit from neighbours alone could drive that to
    0, and no check of the fitted kernel would then miss it.
    """
    parts = [structure.kernel for structure in structures(kernel)]
    if len(parts) > 1 or any(len(axes_of(part, dimension)) < dimension for part in parts):
        return Approximation(neighbours, INDUCING)
    return Approximation(neighbours)


def choose_inducing(
    kernel: Covariance, points: Positions, approximation: Approximation
) -> tuple[Inducing, ...]:
    """A structure on some of the axes gets every place that it tells apart, if they are few."""
    if not approximation.inducing:
        return ()
    count, dimension = points.shape
    room = min(MOST_GROUPS, BASIS_NUMBERS // (count * kernel.components**2))
    chosen = []
    for k, structure in enumerate(structures(kernel)):
        axes = axes_of(structure.kernel, dimension)
        places = points * np.isin(np.arange(dimension), axes)
        rows = np.unique(places, axis=0, return_index=True)[1]
        complete = len(axes) < dimension and len(rows) <= min(room, count // SMALLEST_GROUP)
        if not complete:
            metric = approximation.metrics[k] if approximation.metrics else np.eye(dimension)
            rows = rows[maximin_order(places[rows] @ metric.T)[: approximation.inducing]]
        chosen.append(Inducing(to_indices(rows), k, complete))
    return tuple(chosen)


def choose_neighbours(
    kernel: Covariance,
    places: Positions,
    approximation: Approximation,
    inducing: tuple[Inducing, ...],
    search: Callable[[Positions, int], NeighbourTable] | None = None,
) -> NeighbourTable:
    """Taken in turn from the nearest in the metric of each structure that is not complete.

    They are the nearest earlier entries, unless `search` finds others.
    """
    complete = {each.structure for each in inducing if each.complete}
    left = {k: x.kernel for k, x in enumerate(structures(kernel)) if k not in complete}
    if approximation.metrics and left:
        metrics = [approximation.metrics[k] for k in left]
    else:
        metrics = [spacing_metric(places) if inducing else np.eye(places.shape[1])]
    # A product over the axes is nearly a Markov field in the order of a sweep, and far from one in
    # a random order. The inducing points see the long distances that a sweep misses.
    sweep = inducing and all(_is_product(part, places.shape[1]) for part in left.values())
    order = np.lexsort(places.T[::-1]) if sweep else None
    count = approximation.neighbours
    tables = [
        search(places @ x.T, count) if search else earlier_neighbours(places @ x.T, count, order)
        for x in metrics
    ]
    if len(tables) == 1:
        return tables[0]
    return first_distinct(np.stack(tables, axis=-1).reshape(len(places), -1), count)[0]


def _is_product(kernel: Covariance, dimension: int) -> bool:
    if isinstance(kernel, Product):
        return all(len(axes_of(factor, dimension)) == 1 for factor in kernel.kernels)
    return isinstance(kernel, AxisProduct)
