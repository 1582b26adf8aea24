"""Searches for the failures that lie outside what an importance density samples."""

import numpy as np

from ._failures import Failures
from ._limit_state import LimitState, Margins, Rows, fails
from ._subset import stages
from ._weighted_estimate import Check, Estimate
from ._wide_sampling import Plateaus, WideSamples, sequential_monte_carlo

CHECK_COUNT = 1000  # the samples in each level of subset simulation
CHECK_NUMBERS = 2**25  # in such a level, past which it has fewer samples: 270 MB
NEGLIGIBLE = 1e-3  # the share of the probability at which a check may stop

LOST = (
    "The probability cannot be trusted, and may be far too low: g jumps to failure in a region "
    "that was seen, but is too small or too scattered to be sampled. Give that way to fail a "
    "column of its own, with a margin that falls steadily."
)


class OutsideChecks:
    """Makes the checks of one analysis, which aims at the relative error `cov`."""

    def __init__(self, limit: LimitState, random: np.random.Generator, cov: float) -> None:
        self.limit = limit
        self.random = random
        self.cov = cov
        self.is_lost = False  # whether a failure behind a jump was seen, and not found again

    def by_subsets(self, cap: float, most_failures: int | None = None) -> Check:
        """A check by subset simulation, which keeps at most `most_failures` of each run."""
        limit = self.limit
        count = 10 * int(np.clip(CHECK_NUMBERS // (limit.terms + limit.columns) // 10, 20, 100))
        negligible = NEGLIGIBLE * self._probability_at(cap)

        def run() -> Failures:
            scales = limit.scales
            for stage in stages(limit, min(count, CHECK_COUNT), self.random):
                limit.report("checking by subset simulation", stage.probability)
                if stage.probability < negligible:
                    break
            limit.scales = scales
            failures = stage.failures(limit)
            if most_failures is None or len(failures.xi) <= most_failures:
                return failures
            some = failures.take(self.random.permutation(len(failures.xi))[:most_failures])
            return some.times(len(failures.xi) / most_failures)

        return Check(limit, run)

    def _probability_at(self, cap: float) -> float:
        """A lower bound on the probability for which this is the cap."""
        return cap * self.cov / 100

    def of_jumps(self, estimate: Estimate, plateaus: Plateaus, wide: WideSamples) -> list[Check]:
        """A check on the failures behind jumps, if the wide samples have unsampled ones."""
        cap = estimate.cap()

        def region(xi: Rows, margins: Margins) -> np.ndarray:
            inside = fails(margins)
            inside[inside] = estimate.density.density_ratios(xi[inside]) > cap
            return inside | plateaus.hold(margins)

        stds = wide.stds[region(wide.xi, wide.margins)]
        if not len(stds):
            return []
        negligible = NEGLIGIBLE * self._probability_at(cap)

        def run() -> Failures:
            for std in np.unique(stds):
                found = sequential_monte_carlo(self.limit, region, std, negligible, self.random)
                if found is not None:
                    return found
            self.is_lost = True
            return Failures.empty(self.limit.terms)

        return [Check(self.limit, run)]
