"""Choosing a root from the structure of the kernel and the sites, and tightening it."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from .._arrays import float_dtype
from .._kernels.anisotropy import Metric, reach
from .._kernels.base import Covariance
from .._kernels.scalar import has_nugget
from .._kernels.structure import factors
from .._limits import memory_limit, require_memory
from .._linalg.ordering import Order, coarse_to_fine
from .._messages import announce
from .circulant import embeddings
from .roots import Dense, Mixed, PerAxis, Root
from .sites import Sites
from .sparse import connect
from .white import WithNugget

SMALL = 3000  # the order up to which a dense factor is the first choice
LARGEST_DENSE = 10_000  # and up to which it is the last resort
LARGEST_HEAD = 4096
LARGEST_LOCAL = 400  # the order of one site's own system
MOST_WORK = 2e10  # entries of those systems, in all: some minutes on a small CPU


class Candidate(NamedTuple):
    root: Root
    order: Order | None  # of the sites, if it is another
    inner: Order  # the sites, in that order, whose rows may hold the largest errors


# It is sent each candidate's error over the one aimed at, and yields a tighter one if it can.
Ladder = Generator[Candidate, float, None]


def candidates(kernel: Covariance, sites: Sites, metric: Metric, tolerance: float) -> Ladder:
    grid = sites.grid
    scalar, cross, axes = factors(kernel, len(grid.axes) if grid else 0)
    ladder = _Chooser(scalar, sites, metric, tolerance).ladder(axes is not None)
    try:
        candidate = next(ladder)
        while True:
            root = candidate.root if cross is None else Mixed(candidate.root)
            candidate = ladder.send((yield candidate._replace(root=root)))
    except StopIteration:
        return


class _Chooser:
    def __init__(self, kernel: Covariance, sites: Sites, metric: Metric, tolerance: float) -> None:
        self.kernel, self.sites, self.metric, self.tolerance = kernel, sites, metric, tolerance
        self.count, self.n = len(sites.points), kernel.components

    def ladder(self, per_axis: bool) -> Ladder:
        grid = self.sites.grid
        on_grid = math.prod(grid.counts) if grid else 0
        per_axis = per_axis and grid is not None and max(grid.counts) <= LARGEST_HEAD
        if self.count * self.n <= SMALL and not (per_axis and on_grid == self.count):
            yield self._dense()
            return
        if grid and self.count <= 1.25 * on_grid:
            for head in [PerAxis(grid.counts)] if per_axis else self._embeddings():
                announce(f"factorizing on a grid of {on_grid:,} points: {head.name}")
                if on_grid == self.count:
                    yield Candidate(head, None, np.arange(0))
                else:
                    yield self._around(head, on_grid)
            if per_axis and on_grid == self.count:
                return
        yield from self._scattered()

    def _dense(self) -> Candidate:
        order = self.count * self.n
        require_memory(3 * order**2, f"A dense factor of order {order:,}", "Use fewer points.")
        if order > SMALL:
            announce(f"factorizing a dense matrix of order {order:,}")
        return Candidate(
            Dense(), coarse_to_fine(self.metric(self.sites.points)), np.arange(self.count)
        )

    def _embeddings(self) -> list[Root]:
        grid = self.sites.grid
        if not (grid and grid.evenly_spaced and self.kernel.stationary):
            return []
        steps = np.array([np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1 for x in grid.axes])
        extents = np.linalg.norm(np.linalg.inv(self.metric.stretch), axis=0)
        lasts = reach(self.kernel, self.metric, self.tolerance / 4) * extents / steps
        fitting = memory_limit() / float_dtype().itemsize / (4 * self.n * (self.n + 1))
        return [x for x in embeddings(grid.counts, lasts) if math.prod(x.periods) < fitting]

    def _around(self, head: Root, first: int) -> Candidate:
        """The grid, and then the data that lie off it."""
        places = self.metric(self.sites.points)
        order = np.append(np.arange(first), first + coarse_to_fine(places[first:]))
        root, turn = connect(head, first, places[order], min(64, LARGEST_LOCAL // self.n))
        return Candidate(root, order[turn], np.arange(first, self.count))

    def _scattered(self) -> Ladder:
        announce(f"ordering {self.count:,} points from coarse to fine")
        places = self.metric(self.sites.points)
        order = coarse_to_fine(places)
        places, dimension = places[order], min(int(np.count_nonzero(np.ptp(places, axis=0))), 3)
        wanted = (8, 8, 32, 64)[dimension] * np.clip(0.02 / self.tolerance, 0.25, 4) ** 0.5
        most = max(min(LARGEST_LOCAL, (MOST_WORK / self.count) ** 0.5) // self.n, 16)
        dense_fits = self.count * self.n <= LARGEST_DENSE
        count, least, failures = 0, np.inf, 0
        while count < most and failures < 2:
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
                WithNugget(root) if apart else root, order[turn], np.arange(first, self.count)
            )
            failures, least = failures + (excess > 0.85 * least), min(least, excess)
            wanted = count * np.clip(1.1 * excess ** (dimension / 3), 1.3, 2.5)
        if dense_fits:
            yield self._dense()
