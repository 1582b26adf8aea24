"""Choosing a covariance factor from the structure of the kernel and the sites.

Each route yields candidates from the cheapest to the most accurate, until the caller is satisfied.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from .._gaussian.factors.circulant import CirculantFactor, embeddings
from .._gaussian.factors.decorrelated import DecorrelatedFactor, decorrelated_structure
from .._gaussian.factors.dense import (
    CholeskyFactor,
    CovarianceFactor,
    KroneckerFactor,
    SeparableFactor,
)
from .._gaussian.factors.nugget import WithNugget
from .._gaussian.factors.vecchia import vecchia_structure
from .._gaussian.sites import Sites
from .._model.kernels.anisotropy import Metric, correlation_range
from .._model.kernels.covariance import Covariance
from .._model.kernels.grid_structure import kernel_factors
from .._model.kernels.scalar import has_nugget
from .._model.marginals.nataf import Corrected
from .._numerics.neighbours.ordering import Order, maximin_order
from .._utils.arrays import float_dtype
from .._utils.limits import memory_limit, require_memory
from .._utils.progress import announce

SMALL = 3000  # Up to this order a dense factor takes under a second, and is the first choice.
QUICK_DENSE = 8000  # Up to this order it is ready before a sparse one is compiled and checked.
LARGEST_DENSE = 10_000  # Up to this order it is the last resort. It then has 800 MB.
MOST_DECORRELATED = 4  # components. With more, compiling their pairs takes too long.
LARGEST_HEAD = 4096  # the order of a dense factor for the first sites, or for one axis of a grid
LARGEST_LOCAL = 400  # the order of one site's system of neighbours
MAX_WORK = 2e10  # entries of all those systems: some minutes on a small CPU
OFF_GRID = 64  # neighbours of a datum that lies off a grid. Such data are few, so they get many.
PROGRESS = 0.85  # A candidate that leaves more than this share of the error has not helped.


class Effort(NamedTuple):
    """The size of a candidate, from which a later search can go on."""

    padded: int = 0  # the size of a circulant factor's grid
    neighbours: int = 0  # of each site, if Vecchia's approximation covers all the sites


class Candidate(NamedTuple):
    """A factor's structure, without its numbers."""

    factor: CovarianceFactor
    order: Order | None  # of the sites, if it is another
    inner: Order  # the sites, in that order, whose rows may hold the largest errors
    effort: Effort = Effort()


# A generator that is sent each candidate's error over the aim, and yields a more accurate one.
Candidates = Generator[Candidate, float, None]


def candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, quick_start: bool = False
) -> Candidates:
    """The candidates for a whole kernel."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.with_cross_correlation(chooser.sequence(quick_start))


def term_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float
) -> Candidates:
    """The candidates for one term of a sum. None is dense, since that could hold the whole sum."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.with_cross_correlation(chooser.term_sequence())


def padded_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, tried: Effort
) -> Candidates:
    """Circulant factors with longer periods than those tried, if the sites are a grid."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.with_cross_correlation(chooser.padded(tried))


def scattered_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, tried: Effort, excess: float
) -> Candidates:
    """More neighbours than those tried, whose error was `excess` times the aim; then dense."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.with_cross_correlation(chooser.scattered(tried.neighbours, excess))


def quick_decorrelated(
    kernel: Covariance, count: int, metric: Metric, tolerance: float
) -> DecorrelatedFactor | None:
    """A dense factor for each of n independent fields, if that is quick at `count` sites."""
    n = kernel.components
    if not (isinstance(kernel, Corrected) and kernel.stationary and n > 1):
        return None
    fits = 3 * (n * count) ** 2 * float_dtype().itemsize < memory_limit()
    if not fits or n > MOST_DECORRELATED or n * count**3 > QUICK_DENSE**3:
        return None
    return decorrelated_structure(kernel, metric, tolerance)


class _Chooser:
    """The routes, and what they need to know of the kernel and the sites."""

    def __init__(self, kernel: Covariance, sites: Sites, metric: Metric, tolerance: float) -> None:
        grid = sites.grid
        self.kernel, self.cross, axes = kernel_factors(kernel, len(grid.axes) if grid else 0)
        self.sites = sites
        self.metric = metric
        self.tolerance = tolerance
        self.count = len(sites.points)
        self.n = self.kernel.components
        self.on_grid = math.prod(grid.counts) if grid else 0
        # Up to a fifth of the sites may be data that lie off the grid.
        self.mostly_grid = self.count <= 1.25 * self.on_grid
        self.per_axis = axes is not None and grid is not None and max(grid.counts) <= LARGEST_HEAD
        self.all_per_axis = self.per_axis and self.on_grid == self.count

    def with_cross_correlation(self, sequence: Candidates) -> Candidates:
        """With the cross-correlation, if that was split off."""
        try:
            candidate = next(sequence)
            while True:
                factor = (
                    candidate.factor if self.cross is None else SeparableFactor(candidate.factor)
                )
                candidate = sequence.send((yield candidate._replace(factor=factor)))
        except StopIteration:
            return

    def sequence(self, quick_start: bool) -> Candidates:
        if self.count * self.n <= SMALL and not self.all_per_axis:
            yield self._dense()
            return
        for head in self._grid_factors():
            yield self._with_off_grid_data(head, OFF_GRID)
        if self.all_per_axis:
            return
        arguments = (self.kernel, self.count, self.metric, self.tolerance)
        if quick_start and (factor := quick_decorrelated(*arguments)):
            yield self._in_maximin_order(factor)
        order = self.count * self.n
        fits = 3 * order**2 * float_dtype().itemsize < memory_limit()
        if quick_start and fits and order <= min(QUICK_DENSE, LARGEST_DENSE):
            yield self._dense()
        else:
            yield from self.scattered()

    def term_sequence(self) -> Candidates:
        tried = Effort()
        for head in self._grid_factors():
            candidate = self._with_off_grid_data(head, OFF_GRID)
            tried = candidate.effort
            yield candidate
        if not self.all_per_axis:
            yield from self.padded(tried)
            yield from self.scattered(dense=False)

    def padded(self, tried: Effort) -> Candidates:
        """Longer periods.

        A term too weak to show in one entry can still wrap around, and spoil averages.
        """
        if tried.neighbours or not self.mostly_grid:
            return
        if self.on_grid < self.count:
            for head in self._grid_factors():
                if _padded_size(head) == tried.padded:
                    yield self._with_off_grid_data(head, 2 * OFF_GRID)
        least = np.inf
        for head in [] if self.per_axis else self._embeddings(np.inf):
            if _padded_size(head) > tried.padded:
                excess = yield self._with_off_grid_data(head, 2 * OFF_GRID)
                if excess > PROGRESS * least:
                    return
                least = excess

    def _grid_factors(self) -> list[CovarianceFactor]:
        """The factors for the sites that form a grid."""
        grid = self.sites.grid
        if not (grid and self.mostly_grid):
            return []
        if self.per_axis:
            return [KroneckerFactor(grid.counts)]
        return self._embeddings(correlation_range(self.kernel, self.metric, self.tolerance / 4))

    def _dense(self) -> Candidate:
        order = self.count * self.n
        require_memory(3 * order**2, f"A dense factor of order {order:,}", "Use fewer points.")
        if order > SMALL:
            announce(f"factorizing a dense matrix of order {order:,}")
        return self._in_maximin_order(CholeskyFactor())

    def _in_maximin_order(self, factor: CovarianceFactor) -> Candidate:
        order = maximin_order(self.metric(self.sites.outline))
        return Candidate(factor, order, np.arange(self.count))

    def _embeddings(self, distance: float) -> list[CovarianceFactor]:
        """The circulant factors for a correlation with this range in the metric."""
        grid = self.sites.grid
        if not (grid and grid.evenly_spaced and self.kernel.stationary):
            return []
        steps = np.array([np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1 for x in grid.axes])
        extents = np.linalg.norm(np.linalg.inv(self.metric.stretch), axis=0)
        range_in_steps = distance * extents / steps
        largest_period = memory_limit() / float_dtype().itemsize / (4 * self.n * (self.n + 1))
        return [
            x
            for x in embeddings(grid.counts, range_in_steps)
            if math.prod(x.periods) < largest_period
        ]

    def _with_off_grid_data(self, head: CovarianceFactor, neighbours: int) -> Candidate:
        """A factor for the grid, extended by Vecchia's approximation to data off the grid."""
        first = self.on_grid
        effort = Effort(padded=_padded_size(head))
        announce(f"factorizing on a grid of {first:,} points: {head.name}")
        if first == self.count:
            return Candidate(head, None, np.arange(0), effort)
        places = self.metric(self.sites.outline)
        order = np.append(np.arange(first), first + maximin_order(places[first:]))
        factor, reordering = vecchia_structure(
            head, first, places[order], min(neighbours, LARGEST_LOCAL // self.n)
        )
        return Candidate(factor, order[reordering], np.arange(first, self.count), effort)

    def scattered(self, count: int = 0, excess: float = np.inf, dense: bool = True) -> Candidates:
        """Vecchia's approximation with ever more neighbours, and at last a dense factor.

        It goes on from `count` neighbours, if those were tried and left this `excess`.
        """
        announce(f"ordering {self.count:,} points from coarse to fine")
        places = self.metric(self.sites.outline)
        order = maximin_order(places)
        places = places[order]
        dimension = min(int(np.count_nonzero(np.ptp(places, axis=0))), 3)
        # By dimension, the neighbours that met the default tolerance in trials.
        first_count = (8, 8, 32, 64)[dimension] * np.clip(0.02 / self.tolerance, 0.25, 4) ** 0.5
        most = max(min(LARGEST_LOCAL, (MAX_WORK / self.count) ** 0.5) // self.n, 16)
        dense_fits = dense and self.count * self.n <= LARGEST_DENSE
        least = excess if count else np.inf
        failures = 0
        while count < most and failures < 2:
            # The error falls about as count^(−3/dimension).
            growth = np.clip(1.1 * excess ** (dimension / 3), 1.3, 2.5)
            wanted = count * growth if count else first_count
            count = int(min(8 * math.ceil(wanted / 8), most))
            if dense_fits and 3000 * (count * self.n) ** 2 > self.count**2 * self.n**3:
                break  # The dense factor is faster.
            first = min(max(min(24 * count, LARGEST_HEAD // self.n), count), self.count - 1)
            work = f"A sparse factor of {self.count:,} points with {count} neighbours"
            require_memory(2 * self.count * count * self.n**2, work, "Use fewer points.")
            announce(f"factorizing at {self.count:,} points, with {count} neighbours each")
            factor, reordering = vecchia_structure(CholeskyFactor(), first, places, count)
            separate_nugget = has_nugget(self.kernel) and self.kernel.stationary
            excess = yield Candidate(
                WithNugget(factor) if separate_nugget else factor,
                order[reordering],
                np.arange(first, self.count),
                Effort(neighbours=count),
            )
            failures += excess > PROGRESS * least
            least = min(least, excess)
        if dense_fits:
            yield self._dense()


def _padded_size(factor: CovarianceFactor) -> int:
    return math.prod(factor.periods) if isinstance(factor, CirculantFactor) else 0
