"""Choosing the neighbours of each value, and the inducing points of each structure."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ..._model.kernels.anisotropy import volume_preserving_metric
from ..._model.kernels.axis_product import AxisProduct
from ..._model.kernels.base import Product
from ..._model.kernels.covariance import Covariance
from ..._numerics.neighbours.lattice import Positions
from ..._numerics.neighbours.nearest import NeighbourTable, earlier_neighbours, first_distinct
from ..._numerics.neighbours.ordering import maximin_order
from ..._utils.arrays import to_indices
from ..plan import DENSE, Neighbours
from .structures import axes_of, structures
from .vecchia import Inducing

INDUCING = 64  # points for a structure, which cost about as much as 30 neighbours do
MAX_GROUPS = 1024  # inducing points of a complete structure; the cost grows with their square
BASIS_NUMBERS = 2**26  # in the low-rank part of one structure: half a gigabyte in float64
MetricMatrix = Float[np.ndarray, "d d"]  # maps coordinates to those in which distance is measured
# A group, such as a sounding, has at least this many values on average. Neighbours alone can cover
# several smaller groups.
SMALLEST_GROUP = 4


class Approximation(NamedTuple):
    """The settings of Vecchia's approximation."""

    neighbours: int
    inducing: int = 0  # points for each structure
    metrics: Sequence[MetricMatrix] = ()  # one for each structure, if its lengths are known
    local_slope: bool = False  # whether noise passes through a marginal as in `local_slope`


def approximations(
    kernel: Covariance, dimension: int, counts: list[Neighbours]
) -> list[Approximation | None]:
    """The plans with these numbers of neighbours. None is the exact likelihood.

    They follow from the form of the kernel alone, since its numbers may be traced or unfitted. A
    single structure is first tried without inducing points. Any term of a sum may be weak and long:
    a fit from neighbours alone could drive it to 0, and no check of the fit would then show it.
    """
    first = counts[0]
    if first is DENSE:
        return [None]
    plans = [None if m is DENSE else Approximation(m, INDUCING * m // first) for m in counts]
    parts = [structure.kernel for structure in structures(kernel)]
    is_single = len(parts) < 2 and all(len(axes_of(x, dimension)) == dimension for x in parts)
    return [Approximation(first), *plans] if is_single else plans


def choose_inducing(
    kernel: Covariance, points: Positions, approximation: Approximation
) -> tuple[Inducing, ...]:
    """The inducing points of each structure, in maximin order.

    A structure on some of the axes, such as an offset for each sounding, may have few distinct
    points. It then gets all of them, and is complete.
    """
    if not approximation.inducing:
        return ()
    count, dimension = points.shape
    limit = min(MAX_GROUPS, BASIS_NUMBERS // (count * kernel.components**2))
    chosen = []
    for k, structure in enumerate(structures(kernel)):
        axes = axes_of(structure.kernel, dimension)
        places = points * np.isin(np.arange(dimension), axes)
        rows = np.unique(places, axis=0, return_index=True)[1]
        complete = len(axes) < dimension and len(rows) <= min(limit, count // SMALLEST_GROUP)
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
    """Each entry's neighbours, taken in turn by the metric of each incomplete structure.

    They are the nearest earlier entries, unless `search` finds others.
    """
    complete = {each.structure for each in inducing if each.complete}
    incomplete = {k: x.kernel for k, x in enumerate(structures(kernel)) if k not in complete}
    if approximation.metrics and incomplete:
        metrics = [approximation.metrics[k] for k in incomplete]
    else:
        metrics = [spacing_metric(places) if inducing else np.eye(places.shape[1])]
    # A product over the axes is nearly a Markov field in the order of a sweep, and far from one in
    # a random order. The inducing points see the long distances that a sweep misses.
    sweep = inducing and all(_is_product(part, places.shape[1]) for part in incomplete.values())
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


def kernel_metrics(kernel: Covariance, points: Positions) -> list[MetricMatrix]:
    """A metric for each structure of a concrete kernel. Near in one may be far in another."""
    return [volume_preserving_metric(part.kernel, points) for part in structures(kernel)]


def spacing_metric(places: Positions) -> MetricMatrix:
    """Plain distance, unless the points lie on lines along an axis, as soundings do.

    The next line then counts as near as the next point on the same line.
    """
    places = np.unique(places, axis=0)
    dimension = places.shape[1]
    for axis in reversed(range(dimension if dimension > 1 else 0)):
        heads, line = np.unique(np.delete(places, axis, axis=1), axis=0, return_inverse=True)
        if not 1 < len(heads) <= len(places) // SMALLEST_GROUP:
            continue
        order = np.lexsort([places[:, axis], line.ravel()])
        same_line = np.diff(line.ravel()[order]) == 0
        along = np.median(np.diff(places[order, axis])[same_line])
        across = np.median(KDTree(heads).query(heads, [2])[0])
        return np.diag(np.where(np.arange(dimension) == axis, 1 / along, 1 / across))
    return np.eye(dimension)
