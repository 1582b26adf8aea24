"""The factors that the structure of a kernel and its sites allow, as families for the planner.

A family makes each structure only when it is asked for, since finding neighbours takes time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model.kernels.anisotropy import Metric, correlation_range
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.grid_structure import kernel_factors
from ..._model.kernels.scalar import has_nugget
from ..._model.kernels.warped import straightened
from ..._numerics.neighbours.ordering import Order, maximin_order
from ..._utils.limits import require_memory
from ..._utils.progress import announce
from ..plan import DENSE, LARGEST_LOCAL, Neighbours, ladder
from ..sites import Sites
from .circulant import embeddings
from .dense import CholeskyFactor, CovarianceFactor, KroneckerFactor, SeparableFactor
from .nugget import WithNugget
from .vecchia import vecchia_structure

# By dimension, the neighbours that met a tolerance of 0.02 in trials.
USUAL_NEIGHBOURS = (8, 8, 32, 64)
# The first sites get a dense factor: this many for each neighbour, and half as many in each of a
# posterior's factors. It costs about what their own systems would.
HEAD = 24
LARGEST_HEAD = 4096  # the order of that factor, or of the factor for one axis of a grid
# Data and other kernels magnify the errors of the coarse sites. Their neighbours are then chosen
# with care, for as many sites as this buys for each factor: 4,096 with 32 neighbours, in 0.2 s.
CAREFUL_WORK = 2**22
OFF_GRID = 64  # neighbours of a datum that lies off a grid. Such data are few, so they get many.


class Structure(NamedTuple):
    """A factor without its numbers."""

    factor: CovarianceFactor
    order: Order | None  # of the sites, if it is another
    inner: Order  # the sites, in that order, whose rows may hold the largest errors


Family = Iterator[Structure]


class Families(NamedTuple):
    """From the quickest to the most general. Any of them may be empty."""

    grid: Family
    sparse: Family
    dense: Family


def families(
    kernel: Covariance, sites: Sites, metrics: list[Metric], tolerance: float, copies: int = 1
) -> Families:
    """`copies` kernels will be factored on the structure. `metrics` has this one's, then others."""
    metric = metrics[0]
    grid = sites.grid
    kernel, cross, axes = kernel_factors(kernel, len(grid.axes) if grid else 0)
    count = len(sites.points)
    on_grid = math.prod(grid.counts) if grid else 0
    per_axis = axes is not None and grid is not None and max(grid.counts) <= LARGEST_HEAD
    plans: list[Neighbours] = []
    if not (per_axis and on_grid == count):
        first = _first_neighbours(sites, tolerance)
        plans = ladder("sampling", count, kernel.components, first, copies)
    # Up to a fifth of the sites may be data that lie off the grid.
    uses_grid = plans != [DENSE] and count <= 1.25 * on_grid
    found = (
        _on_grid(kernel, sites, metric, tolerance, per_axis) if uses_grid else [],
        _sparse(kernel, sites, metrics, [each for each in plans if each is not DENSE], copies),
        (_dense(kernel, sites, metric) for each in plans if each is DENSE),
    )

    def mixed(structure: Structure) -> Structure:
        if cross is None:
            return structure
        return structure._replace(factor=SeparableFactor(structure.factor))

    return Families(*(map(mixed, family) for family in found))


def _first_neighbours(sites: Sites, tolerance: float) -> int:
    dimension = min(sum(map(np.any, map(np.ptp, sites.outline.T))), 3)
    count = USUAL_NEIGHBOURS[dimension] * np.clip(0.02 / tolerance, 0.25, 4) ** 0.5
    return 8 * math.ceil(count / 8)


def _dense(kernel: Covariance, sites: Sites, metric: Metric) -> Structure:
    count = len(sites.points)
    order = count * kernel.components
    require_memory(3 * order**2, f"A dense factor of order {order:,}", "Use fewer points.")
    announce(f"factorizing a dense matrix of order {order:,}")
    return Structure(CholeskyFactor(), maximin_order(metric(sites.outline)), np.arange(count))


def _sparse(
    kernel: Covariance, sites: Sites, metrics: list[Metric], counts: list[int], copies: int
) -> Family:
    """Vecchia's approximation with each of these numbers of neighbours."""
    if not counts:
        return
    size = len(sites.points)
    n = kernel.components
    announce(f"ordering {size:,} points from coarse to fine")
    order = maximin_order(metrics[0](sites.outline))
    views = [metric(sites.outline)[order] for metric in metrics]
    needs_care = sites.has_data or copies > 1 or len(views) > 1
    has_jump = has_nugget(kernel) and straightened(kernel, sites.points.shape[1])[0].stationary
    for count in counts:
        work = f"A sparse factor of {size:,} points with {count} neighbours"
        require_memory(2 * size * count * n**2, work, "Use fewer points.")
        announce(f"factorizing at {size:,} points, with {count} neighbours each")
        first = min(HEAD * count // min(copies, 2), LARGEST_HEAD // n, size // 2)
        careful = needs_care * CAREFUL_WORK * copies // (count**2 * len(views))
        sparse, reordering = vecchia_structure(CholeskyFactor(), first, views, count, careful)
        factor = WithNugget(sparse) if has_jump else sparse
        yield Structure(factor, order[reordering], np.arange(first, size))


def _on_grid(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, per_axis: bool
) -> Family:
    """Factors for the grid, which Vecchia's approximation extends to any data off the grid."""
    assert sites.grid is not None
    first = math.prod(sites.grid.counts)
    size = len(sites.points)
    heads: Iterator[CovarianceFactor] = iter([KroneckerFactor(sites.grid.counts)])
    if not per_axis:
        heads = _circulant(kernel, sites, metric, tolerance)
    for k, head in enumerate(heads):
        announce(f"factorizing on a grid of {first:,} points: {head.name}")
        if first == size:
            yield Structure(head, None, np.arange(0))
            continue
        places = metric(sites.outline)
        order = np.append(np.arange(first), first + maximin_order(places[first:]))
        for wanted in [2 * OFF_GRID] if k else [OFF_GRID, 2 * OFF_GRID]:
            count = min(wanted, LARGEST_LOCAL // kernel.components)
            factor, reordering = vecchia_structure(head, first, [places[order]], count)
            yield Structure(factor, order[reordering], np.arange(first, size))


def _circulant(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float
) -> Iterator[CovarianceFactor]:
    """Embeddings that are padded by the correlation's range, and then by more.

    A term too weak to show in one entry can still wrap around, and spoil averages.
    """
    grid = sites.grid
    if not (grid and grid.evenly_spaced and kernel.stationary):
        return
    n = kernel.components
    steps = np.array([np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1 for x in grid.axes])
    extents = np.linalg.norm(np.linalg.inv(metric.stretch), axis=0) / steps
    tried = 0
    for distance in (correlation_range(kernel, metric, tolerance / 4), np.inf):
        for factor in embeddings(grid.counts, distance * extents):
            if (size := math.prod(factor.periods)) > tried:
                work = f"A periodic field of {size:,} points"
                require_memory(4 * n * (n + 1) * size, work, "Use fewer points.")
                tried = size
                yield factor
