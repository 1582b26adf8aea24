"""Choosing a root from the structure of the kernel and the sites, and tightening it."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from .._kernels.anisotropy import Metric, correlation_range
from .._kernels.covariance import Covariance
from .._kernels.grid_structure import kernel_factors
from .._kernels.scalar import has_nugget
from .._neighbours.ordering import Order, maximin_order
from .._utils.arrays import float_dtype
from .._utils.limits import memory_limit, require_memory
from .._utils.messages import announce
from .circulant import Circulant, embeddings
from .factors import CovarianceFactor, Dense, Mixed, PerAxis
from .nugget import WithNugget
from .sites import Sites
from .vecchia import connect

SMALL = 3000  # the order up to which a dense factor is the first choice
LARGEST_DENSE = 10_000  # and up to which it is the last resort
LARGEST_HEAD = 4096
LARGEST_LOCAL = 400  # the order of one site's own system
MOST_WORK = 2e10  # entries of those systems, in all: some minutes on a small CPU
OFF_GRID = 64  # the neighbours of a datum that lies off a grid: there are few such, so take many
PROGRESS = 0.85  # a tighter root that leaves more than this share of the error has not helped


class Effort(NamedTuple):
    """How far a root goes, so that a later one can go further."""

    padded: int = 0  # the size of a circulant root's grid
    neighbours: int = 0  # of each site, in a sparse root of all the sites


class Candidate(NamedTuple):
    root: CovarianceFactor
    order: Order | None  # of the sites, if it is another
    inner: Order  # the sites, in that order, whose rows may hold the largest errors
    effort: Effort = Effort()


# It is sent each candidate's error over the one aimed at, and yields a tighter one if it can.
Candidates = Generator[Candidate, float, None]


def candidates(kernel: Covariance, sites: Sites, metric: Metric, tolerance: float) -> Candidates:
    """From the cheapest that may hold each entry of the covariance."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.mixed(chooser.sequence())


def term_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float
) -> Candidates:
    """For one term of a sum. None is dense, since a dense factor could hold the whole sum."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.mixed(chooser.term_sequence())


def padded_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, tried: Effort
) -> Candidates:
    """Circulant roots with longer periods than those tried, if the sites are a grid."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.mixed(chooser.padded(tried))


def scattered_candidates(
    kernel: Covariance, sites: Sites, metric: Metric, tolerance: float, tried: Effort, excess: float
) -> Candidates:
    """More neighbours than those tried, whose error was `excess` times the aim; then dense."""
    chooser = _Chooser(kernel, sites, metric, tolerance)
    return chooser.mixed(chooser.scattered(tried.neighbours, excess))


class _Chooser:
    def __init__(self, kernel: Covariance, sites: Sites, metric: Metric, tolerance: float) -> None:
        grid = sites.grid
        self.kernel, self.cross, axes = kernel_factors(kernel, len(grid.axes) if grid else 0)
        self.sites = sites
        self.metric = metric
        self.tolerance = tolerance
        self.count = len(sites.points)
        self.n = self.kernel.components
        self.on_grid = math.prod(grid.counts) if grid else 0
        self.mostly_grid = self.count <= 1.25 * self.on_grid
        self.per_axis = axes is not None and grid is not None and max(grid.counts) <= LARGEST_HEAD
        self.all_per_axis = self.per_axis and self.on_grid == self.count

    def mixed(self, sequence: Candidates) -> Candidates:
        """With the cross-correlation, if that was split off."""
        try:
            candidate = next(sequence)
            while True:
                root = candidate.root if self.cross is None else Mixed(candidate.root)
                candidate = sequence.send((yield candidate._replace(root=root)))
        except StopIteration:
            return

    def sequence(self) -> Candidates:
        if self.count * self.n <= SMALL and not self.all_per_axis:
            yield self._dense()
            return
        for head in self._heads():
            yield self._around(head, OFF_GRID)
        if not self.all_per_axis:
            yield from self.scattered()

    def term_sequence(self) -> Candidates:
        tried = Effort()
        for head in self._heads():
            candidate = self._around(head, OFF_GRID)
            tried = candidate.effort
            yield candidate
        if not self.all_per_axis:
            yield from self.padded(tried)
            yield from self.scattered(dense=False)

    def padded(self, tried: Effort) -> Candidates:
        """A term too weak to count in one entry still wraps around, and that shows in averages."""
        if tried.neighbours or not self.mostly_grid:
            return
        if self.on_grid < self.count:
            for head in self._heads():
                if _padded_size(head) == tried.padded:
                    yield self._around(head, 2 * OFF_GRID)
        least = np.inf
        for head in [] if self.per_axis else self._embeddings(np.inf):
            if _padded_size(head) > tried.padded:
                excess = yield self._around(head, 2 * OFF_GRID)
                if excess > PROGRESS * least:
                    return
                least = excess

    def _heads(self) -> list[CovarianceFactor]:
        """The roots of the grid."""
        grid = self.sites.grid
        if not (grid and self.mostly_grid):
            return []
        if self.per_axis:
            return [PerAxis(grid.counts)]
        return self._embeddings(correlation_range(self.kernel, self.metric, self.tolerance / 4))

    def _dense(self) -> Candidate:
        order = self.count * self.n
        require_memory(3 * order**2, f"A dense factor of order {order:,}", "Use fewer points.")
        if order > SMALL:
            announce(f"factorizing a dense matrix of order {order:,}")
        return Candidate(
            Dense(), maximin_order(self.metric(self.sites.points)), np.arange(self.count)
        )

    def _embeddings(self, distance: float) -> list[CovarianceFactor]:
        """For a correlation that lasts this far in the metric."""
        grid = self.sites.grid
        if not (grid and grid.evenly_spaced and self.kernel.stationary):
            return []
        steps = np.array([np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1 for x in grid.axes])
        extents = np.linalg.norm(np.linalg.inv(self.metric.stretch), axis=0)
        lasts = distance * extents / steps
        fitting = memory_limit() / float_dtype().itemsize / (4 * self.n * (self.n + 1))
        return [x for x in embeddings(grid.counts, lasts) if math.prod(x.periods) < fitting]

    def _around(self, head: CovarianceFactor, neighbours: int) -> Candidate:
        """The grid, and then any data that lie off it."""
        first = self.on_grid
        effort = Effort(padded=_padded_size(head))
        announce(f"factorizing on a grid of {first:,} points: {head.name}")
        if first == self.count:
            return Candidate(head, None, np.arange(0), effort)
        places = self.metric(self.sites.points)
        order = np.append(np.arange(first), first + maximin_order(places[first:]))
        root, turn = connect(head, first, places[order], min(neighbours, LARGEST_LOCAL // self.n))
        return Candidate(root, order[turn], np.arange(first, self.count), effort)

    def scattered(self, count: int = 0, excess: float = np.inf, dense: bool = True) -> Candidates:
        """It goes on from `count` neighbours, if those were tried and left this `excess`."""
        announce(f"ordering {self.count:,} points from coarse to fine")
        places = self.metric(self.sites.points)
        order = maximin_order(places)
        places = places[order]
        dimension = min(int(np.count_nonzero(np.ptp(places, axis=0))), 3)
        free_by_default = (8, 8, 32, 64)[dimension] * np.clip(0.02 / self.tolerance, 0.25, 4) ** 0.5
        most = max(min(LARGEST_LOCAL, (MOST_WORK / self.count) ** 0.5) // self.n, 16)
        dense_fits = dense and self.count * self.n <= LARGEST_DENSE
        least = excess if count else np.inf
        failures = 0
        while count < most and failures < 2:
            wanted = (
                count * np.clip(1.1 * excess ** (dimension / 3), 1.3, 2.5)
                if count
                else free_by_default
            )
            count = int(min(8 * math.ceil(wanted / 8), most))
            if dense_fits and 3000 * (count * self.n) ** 2 > self.count**2 * self.n**3:
                break  # the dense factor is the quicker
            first = min(max(min(24 * count, LARGEST_HEAD // self.n), count), self.count - 1)
            work = f"A sparse factor of {self.count:,} points with {count} neighbours"
            require_memory(2 * self.count * count * self.n**2, work, "Use fewer points.")
            announce(f"factorizing at {self.count:,} points, with {count} neighbours each")
            root, turn = connect(Dense(), first, places, count)
            apart = has_nugget(self.kernel) and self.kernel.stationary
            excess = yield Candidate(
                WithNugget(root) if apart else root,
                order[turn],
                np.arange(first, self.count),
                Effort(neighbours=count),
            )
            failures += excess > PROGRESS * least
            least = min(least, excess)
        if dense_fits:
            yield self._dense()


def _padded_size(root: CovarianceFactor) -> int:
    return math.prod(root.periods) if isinstance(root, Circulant) else 0
