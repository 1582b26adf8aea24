"""An importance sampling estimate, with the probability that lies outside its reach.

The scatter of the draws says nothing of a region that they never enter. So each failure is split
at a cap on its weight. The part below the cap is drawn often, and importance sampling estimates it
with an honest error (Ionides 2008). The part above is "outside". Checks that owe nothing to the
sampling density estimate that too, and the largest of those estimates counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._utils.limits import require_memory
from ._failures import Failures, added, averaged
from ._limit_state import LimitState, Rows, Values

# A usual run takes this number over cov² in draws. The cap is never set for a shorter one.
USUAL_DRAWS = 10


class Density(Protocol):
    """What importance sampling draws from."""

    limit: LimitState

    @property
    def batch_size(self) -> int: ...

    def draw(self) -> Failures:
        """A batch of draws, with weights that estimate the probability."""

    def density_ratios(self, xi: Rows) -> Values:
        """The standard normal density over the sampling density."""


class Check:
    """Independent runs of another method, which each give failures weighted by probability."""

    def __init__(self, limit: LimitState, run: Callable[[], Failures]) -> None:
        self.limit = limit
        self.run = run
        self.runs: list[Failures] = []
        self.calls = 0
        self.repeat()

    def repeat(self) -> None:
        before = self.limit.calls
        self.runs.append(self.run())
        self.calls += self.limit.calls - before

    @property
    def probability(self) -> float:
        return float(np.mean([run.probability for run in self.runs]))


class Parts(NamedTuple):
    """The probability, split at the cap."""

    inside: Failures
    outside: Failures
    outside_error: float
    check: Check | None  # the one whose further runs would lower that error

    @property
    def probability(self) -> float:
        return self.inside.probability + self.outside.probability

    @property
    def outside_share(self) -> float:
        return self.outside.probability / (self.probability or 1)

    @property
    def cov(self) -> float:
        if not self.probability > 0:
            return math.inf
        return math.hypot(self.inside.error, self.outside_error) / self.probability

    @property
    def failures(self) -> Failures:
        return added([self.inside, self.outside])


class Estimate:
    """The draws from one density, and the checks on them."""

    def __init__(self, density: Density, cov: float, checks: list[Check]) -> None:
        self.density = density
        self.limit = density.limit
        self.cov = cov
        self.checks = checks
        self.batches: list[Failures] = []
        self.calls = 0
        self._ratios: dict[int, Values] = {}  # for each run of a check

    @property
    def drawn(self) -> int:
        return len(self.batches) * self.density.batch_size

    def draw(self, count: float) -> None:
        before = self.limit.calls
        for _ in range(math.ceil(count / self.density.batch_size)):
            self.batches.append(self.density.draw())
        self.calls += self.limit.calls - before
        kept = sum(len(batch.xi) for batch in self.batches)
        require_memory(3 * kept * self.limit.terms, "Keeping the failures", "Raise cov.")

    def probability(self) -> float:
        """A rough one. It leaves out the largest batch, so that one huge weight cannot sway it."""
        by_batch = np.sort([batch.probability for batch in self.batches])
        typical = by_batch[:-1].mean() if by_batch[:-1].any() else by_batch.mean()
        return max([typical, *(check.probability for check in self.checks)])

    def cap(self) -> float:
        """The largest density ratio at which one draw moves the estimate by half of `cov`."""
        return self.cov / 2 * max(self.drawn, USUAL_DRAWS / self.cov**2) * self.probability()

    def parts(self) -> Parts:
        """The estimate now.

        For the outside part it takes the source with the highest upper bound.
        """
        draws = averaged(self.batches)
        cap = self.cap()
        above = _share_above(draws.weights * self.drawn, cap)
        inside = draws.times(1 - above)
        outside = draws.times(above).take(above > 0)
        options = [Parts(inside, outside, outside.error, None)]
        for check in self.checks:
            runs = averaged(check.runs)
            ratios = np.concatenate([self._ratios_of(run) for run in check.runs])
            above = _share_above(ratios, cap)
            outside = runs.times(above).take(above > 0)
            # Such an estimate is skewed, and most often too low.
            error = outside.error * (1 + min(outside.concentration, 1) ** 0.5 / 2)
            options.append(Parts(inside, outside, error, check))
        return max(options, key=lambda parts: parts.outside.probability + parts.outside_error)

    def refine(self, max_calls: int, least_draws: float) -> Parts:
        """Draw more, or check more, until the error is `cov` or the calls are used up."""
        while True:
            parts = self.parts()
            limit = self.limit
            limit.report(f"{limit.calls:,} calls, error {parts.cov:.1%}", parts.probability)
            if limit.calls >= max_calls or (parts.cov <= self.cov and self.drawn >= least_draws):
                return parts
            if parts.check and parts.cov > self.cov and self._check_gains_more(parts, parts.check):
                parts.check.repeat()
            else:
                self.draw(min(self.drawn / 10, max_calls - limit.calls))

    def _check_gains_more(self, parts: Parts, check: Check) -> bool:
        """One more call lowers a variance by that variance over the calls that it took."""
        errors = np.array([parts.outside_error, parts.inside.error]) / (parts.probability or 1)
        return bool(errors[0] ** 2 * self.calls >= errors[1] ** 2 * check.calls)

    def _ratios_of(self, run: Failures) -> Values:
        if id(run) not in self._ratios:
            self._ratios[id(run)] = self.density.density_ratios(run.xi)
        return self._ratios[id(run)]


def _share_above(ratios: Values, cap: float) -> Values:
    """The share of each weight that lies above the cap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ratios > cap, 1 - cap / ratios, 0)
