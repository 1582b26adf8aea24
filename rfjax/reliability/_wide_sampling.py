"""Samples with a larger std, which find failures that neither gradients nor margins lead to."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._bisection import bisect
from ._conditional_sampling import FIRST_STEP_STD, Level, run_chains
from ._failures import Failures
from ._limit_state import Indices, LimitState, Margins, Rows, Values, fails, pick

# A mode at β = 8 still fails some of these, and so does a corner where three margins must fail.
STDS = (1.0, 1.0, 1.5, 2.0, 3.0, 3.0, 3.0, 3.0, 4.5, 4.5, 4.5, 4.5, 6.0, 6.0)
PER_STD = 50  # samples for each entry of `STDS`
RAYS = 10  # that are tested for a jump
COUNT = 1000  # the samples at each std of `sequential_monte_carlo`
KEPT = 0.2  # the share of them that should stay in the region at the next std

# Whether each row, with its margins, lies in a region.
Region = Callable[[Rows, Margins], np.ndarray]


class WideSamples(NamedTuple):
    """Normal samples with the stds `STDS`, from the least to the greatest."""

    xi: Rows
    margins: Margins
    stds: Values

    @classmethod
    def draw(cls, limit: LimitState, random: np.random.Generator) -> "WideSamples":
        stds = np.repeat(STDS, PER_STD)
        xi = stds[:, None] * random.standard_normal((len(stds), limit.terms))
        plain = limit(xi[stds == 1])
        limit.set_scales(plain)
        return cls(xi, np.vstack([plain, limit.unchecked(xi[stds > 1])]), stds)

    @property
    def plain_probability(self) -> float:
        """The share of the standard normal ones that fail."""
        return float(fails(self.margins[self.stds == 1]).mean())

    def take(self, index: np.ndarray) -> "WideSamples":
        return WideSamples(*(each[index] for each in self))

    def some(self) -> "WideSamples":
        """At most `RAYS`. Half have the least stds, and the others are spread over the rest."""
        spread_out = np.linspace(0, len(self.xi) - 1, RAYS // 2).astype(int)
        index = np.union1d(np.arange(RAYS // 2), spread_out)
        return self.take(index[(index >= 0) & (index < len(self.xi))])


class Plateaus(NamedTuple):
    """Failing values that a column takes again and again, such as a -1 for a solver that failed."""

    columns: Indices
    values: Values

    def hold(self, margins: Margins) -> np.ndarray:
        """Whether each row of margins lies on a plateau."""
        return (margins[:, self.columns] == self.values).any(axis=1)


def plateaus_with_jumps(limit: LimitState, wide_samples: WideSamples, origin: Margins) -> Plateaus:
    """The plateaus, if `g` jumps onto any. One that it reaches smoothly hides nothing."""
    ordered = np.sort(wide_samples.margins, axis=0)
    rows, columns = np.nonzero((ordered[2:] == ordered[:-2]) & (ordered[2:] <= 0))
    pairs = np.unique(np.column_stack([columns, ordered[rows, columns]]), axis=0)
    found = Plateaus(pairs[:, 0].astype(int), pairs[:, 1])
    rows, which = np.nonzero(wide_samples.margins[:, found.columns] == found.values)
    first = np.unique(rows, return_index=True)[1][:RAYS]
    inside = wide_samples.xi[rows[first]]
    columns = found.columns[which[first]]
    values = found.values[which[first]]

    def margin(xi: Rows) -> Values:
        return pick(limit.unchecked(xi), columns)

    ends = values, origin[0, columns]
    jumps = bisect(margin, inside, 0 * inside, ends, lambda found: found == values).jumps
    return found if jumps.any() else Plateaus(np.zeros(0, int), np.zeros(0))


def on_the_surface(
    limit: LimitState, wide_samples: WideSamples, origin: Margins
) -> tuple[Rows, bool]:
    """Where the rays to some failing samples cross the limit surface, and if `g` jumps at any."""
    some = wide_samples.some()
    at_origin = np.full(len(some.xi), limit.scaled(origin).min())
    ends = limit.scaled(some.margins).min(axis=1), at_origin
    crossings = bisect(limit.least, some.xi, 0 * some.xi, ends)
    return crossings.inside, bool(crossings.jumps.any())


def sequential_monte_carlo(
    limit: LimitState, region: Region, std: float, negligible: float, random: np.random.Generator
) -> Failures | None:
    """The probability of a region of failures, by sequential Monte Carlo over a falling std.

    It asks only whether a sample is in the region, so a jump cannot mislead it. It stops early
    once the probability is `negligible`, and returns None if it loses the region on the way.
    """

    def evaluate(xi: Rows, std: float) -> Margins:
        return limit(xi) if std == 1 else limit.unchecked(std * xi)

    def at_std(xi: Rows, families: Indices, std: float) -> tuple[Level, float]:
        level = Level(xi, evaluate(xi, std), families)
        return level, float(region(std * xi, level.margins).mean())

    xi = random.standard_normal((COUNT, limit.terms))
    level, probability = at_std(xi, np.arange(COUNT), std)
    if probability == 0:
        return None
    step_std = FIRST_STEP_STD
    earlier_std = None
    while probability >= negligible:
        level, step_std = run_chains(
            level,
            lambda xi, std=std: evaluate(xi, std),  # type: ignore[misc]
            lambda xi, margins, std=std: region(std * xi, margins),  # type: ignore[misc]
            step_std,
            random,
        )
        if earlier_std is not None:
            # The regions at two stds need not be nested: P(B) = P(A) P(B | A) / P(A | B).
            some = level.take(random.permutation(COUNT)[: COUNT // 5])
            probability /= max(at_std(some.xi, some.families, earlier_std)[1], 0.01)
        if std == 1:
            weights = np.full(COUNT, probability / COUNT)
            return Failures.among(limit, level.xi, level.margins, weights, level.families, COUNT)
        # The logarithm of the probability is about proportional to 1 / std².
        growth = math.log(1 / KEPT) / max(-math.log(probability), 1)
        for share in 0.5 ** np.arange(6):
            next_std = max(std / math.sqrt(1 + share * growth), 1)
            next_level, kept = at_std(level.xi, level.families, next_std)
            if kept >= KEPT / 4:
                break
        else:
            return None
        level = next_level
        earlier_std = std
        std = next_std
        probability *= kept
    return Failures.empty(limit.terms, COUNT)
