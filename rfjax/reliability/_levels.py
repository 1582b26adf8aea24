"""A small probability as a product of larger ones, each estimated from chains in a region.

The regions are those of a falling margin, as in subset simulation (Au and Beck 2001). For a way to
fail that is hidden from the margins, they are those of failure under a falling std.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from .._utils.limits import require_memory
from .._utils.messages import ConvergenceError
from ._failures import Failures, averaged
from ._hidden_modes import HALVINGS, RAYS, STEEP, bisect, crossings, far_std, where_defined
from ._limit_state import LimitState, Margins, Rows, Values, fails
from ._particles import Distribution, Particles

CHAIN_LENGTH = 10  # of a chain, and so the ratio of one level's probability to the next one's
# The first angle of a move, and the share of accepted moves to which it adapts (Papaioannou, Betz,
# Zwirglmaier and Straub 2015).
FIRST_ANGLE = math.asin(0.6)
ACCEPTED = 0.44
LEAST_PROBABILITY = 1e-20  # A g that has not failed by then is taken never to fail.
PLAINLY_SEEN = 0.01  # a probability at which the first level shows every way to fail that matters
FAR_BATCHES = 3  # of a tenth of the samples each, for the check on hidden ways to fail
CROWDED = 0.8  # the share of those that fail in one column, from which it takes all the samples
SUDDEN_RAYS = 7  # of its lines. With many ways to fail, most meet another one first.
# A hidden way to fail has few of the first chains, so one run is too rough. Among many other ways
# it is lost in about half of the runs.
LEAST_RUNS = 3
MOST_RUNS = 10
ROUGH = 0.25  # the concentration of failures that descend from only four samples
# Just before a failure that the margins foretell, the margin is nearly as rare as failure. One that
# is this many times as common hides it, as far as the first level can tell such shares.
COMMON = 100
COMMON_SHARES = (0.005, 0.25)
KEPT = 0.15  # the share of the failures that should still fail at the next std
MAX_LEVELS = 30  # of the std. Such shares pass the least probability sooner.


def simulate(
    limit: LimitState, source: Distribution, count: int, negligible: float = LEAST_PROBABILITY
) -> Failures:
    """Failures with their probability: by the margins, unless those hide a way to fail."""
    plain, failures = by_margins(limit, source, count, negligible)
    if not (least := runs_for_hidden_modes(limit, source, plain, failures)):
        return failures
    wider = functools.partial(by_std, limit, source, count, failures.probability)
    again = repeated(lambda: by_margins(limit, source, count, negligible)[1], [failures], 1)
    return higher(averaged(repeated(wider, [], least)), averaged(again))


def repeated(run: Callable[[], Failures], runs: list[Failures], least: int) -> list[Failures]:
    """With further runs, until there are `least` and their mean rests on several families."""

    def is_rough() -> bool:
        mean = averaged(runs)
        return len(runs) < MOST_RUNS and bool(mean.probability) and mean.concentration > ROUGH

    while len(runs) < least or is_rough():
        runs = [*runs, run()]
    return runs


def higher(*estimates: Failures) -> Failures:
    """Margins miss a hidden way to fail, and a larger std steps over a narrow one.

    So the higher estimate counts, unless it is so by the luck of one family.
    """
    return max(estimates, key=lambda found: found.probability * (1.01 - found.concentration))


def runs_for_hidden_modes(
    limit: LimitState, source: Distribution, plain: Particles, found: Failures
) -> int:
    """0, unless `g` looks safe until it fails, on the way to plain samples that are moved far out.

    The lines go to those that fell most suddenly, and to those least like the failures.
    """
    if found.probability >= PLAINLY_SEEN:
        return 0
    std = far_std(found.probability)
    directions = plain.xi - source.mean
    directions[0] = 0  # the centre
    far = np.zeros((0, limit.columns))
    for batch in np.split(source.mean + std * directions, CHAIN_LENGTH):
        far = np.vstack([far, where_defined(limit, batch)])
        # Where most lines fail in plain ways, few get as far as a hidden one.
        if len(far) >= FAR_BATCHES * len(batch) and (far <= 0).mean(axis=0).max() < CROWDED:
            break
    rows, columns = np.nonzero(far <= 0)
    if not len(rows):
        return 0
    foretold = far[0] + std * (plain.margins[: len(far)] - far[0])
    sudden = np.argsort(limit.scaled(far - foretold)[rows, columns])
    cosines = _unit(directions) @ _unit(found.xi[:: CHAIN_LENGTH + 1] - source.mean).T
    unlike = np.argsort(cosines.max(axis=1, initial=-1)[rows])
    rays = np.append(np.resize(sudden, SUDDEN_RAYS), np.resize(unlike, RAYS - SUDDEN_RAYS))
    failing = source.mean + std * directions[rows[rays]]
    _, before, steepness = crossings(limit, source.mean, far[0], failing, columns[rays])
    share = np.clip(COMMON * found.probability, *COMMON_SHARES)
    common = np.quantile(limit.scaled(plain.margins).min(axis=1), share)
    if not np.any((before >= common * limit.scales[columns[rays]]) & (steepness > STEEP)):
        return 0
    return MOST_RUNS if fails(far).mean() >= CROWDED else LEAST_RUNS


def _unit(rows: Rows) -> Rows:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def by_margins(
    limit: LimitState, source: Distribution, count: int, negligible: float
) -> tuple[Particles, Failures]:
    """The first samples, and the failures once a tenth fail or `g` can get no lower."""
    work = f"Subset simulation with {count:,} samples of {limit.terms:,} variables"
    cure = "Lower count, or sample fewer points."
    require_memory(6 * count * limit.terms, work, cure)
    plain = source.draw(count)
    particles = plain = plain._replace(margins=limit(plain.xi))
    require_memory(6 * count * (limit.terms + limit.columns), work, cure)
    limit.set_scales(plain.margins)
    size = count // CHAIN_LENGTH
    chains = _Chains(source)
    probability = 1.0

    def in_level(margins: Margins) -> np.ndarray:
        return limit.scaled(margins).min(axis=1) <= bound

    while fails(particles.margins).sum() < size and probability >= negligible:
        least = limit.scaled(particles.margins).min(axis=1)
        # Just below the next sample's margin, unless that is a plateau at the bottom.
        bound = max(np.nextafter(np.sort(least)[size], 0), least.min())
        if (share := in_level(particles.margins).mean()) == 1:
            break
        probability *= share
        particles = chains.fill(particles, limit, in_level)
        limit.report(f"{limit.calls:,} calls, g < {bound:.3g}", probability)
    return plain, _failures(limit, particles, probability)


def by_std(limit: LimitState, source: Distribution, count: int, guess: float) -> Failures:
    """Failures from samples that are moved out less at each level. `guess` sets the first std.

    It asks only whether a sample fails, so neither a jump nor a unit can mislead it.
    """
    size = count // CHAIN_LENGTH

    def margins(std: float, xi: Rows) -> Margins:
        far = source.mean + std * (xi - source.mean)
        return limit(xi) if std == 1 else where_defined(limit, far)

    def lowered(std: float, some: Rows) -> float:
        """The least std at which enough of these samples still fail."""

        def is_enough(fraction: Values) -> np.ndarray:
            return fails(margins(std ** (1 - fraction[0]), some)).mean() >= KEPT

        return 1 if is_enough(np.ones(1)) else std ** (1 - bisect(is_enough, 1, HALVINGS)[0])

    particles = source.draw(count)
    chains = _Chains(source)
    probability = 1.0
    std = far_std(guess)
    least_step = std ** (1 / MAX_LEVELS)  # Narrow regions fail at some stds and not at others.
    for level in itertools.count():
        earlier, wanted = std, lowered(std, particles.xi[-size:])
        std = max(min(wanted, std / least_step), 1) if level else wanted
        particles = particles._replace(margins=margins(std, particles.xi))
        probability *= fails(particles.margins).mean()
        if not probability and std < wanted:
            break
        if probability < LEAST_PROBABILITY:
            return Failures.empty(limit.terms, count)
        limit.report(f"{limit.calls:,} calls, std {std:.2f}", probability)
        particles = chains.fill(particles, functools.partial(margins, std), fails)
        if level:  # The regions need not be nested: P(B) = P(A) P(B | A) / P(A | B).
            probability /= max(fails(margins(earlier, particles.xi[-size:])).mean(), 0.01)
        if std == 1:
            return _failures(limit, particles, probability)
    raise ConvergenceError(
        "No probability can be given: g jumps to failure in a region that is too small or too "
        "scattered to be sampled. Give that way to fail a column of its own, with a margin that "
        "falls steadily."
    )


def _failures(limit: LimitState, particles: Particles, probability: float) -> Failures:
    """Those among the samples of a region with this probability."""
    xi, families, _, margins = particles
    weights = np.full(len(xi), probability / len(xi))
    return Failures.among(limit, xi, margins, weights, families, len(xi))


class _Chains:
    """Chains that stay in a region, with an angle that adapts."""

    def __init__(self, source: Distribution) -> None:
        self.source = source
        self.angle = FIRST_ANGLE

    def fill(
        self,
        particles: Particles,
        evaluate: Callable[[Rows], Margins],
        in_region: Callable[[Margins], np.ndarray],
    ) -> Particles:
        """As many particles again, from chains that start at those already in the region."""
        members = self.source.random.permutation(np.flatnonzero(in_region(particles.margins)))
        states = [particles.take(np.resize(members, len(particles.xi) // CHAIN_LENGTH))]
        for step in range(1, CHAIN_LENGTH):
            moved = self.source.walk(states[-1], self.angle)
            moved = moved._replace(margins=evaluate(moved.xi))
            taken = in_region(moved.margins)
            has_moved = moved.xi[:, 0] != states[-1].xi[:, 0]  # After an update, some have not.
            accepted = np.sum(taken & has_moved) / max(has_moved.sum(), 1)
            states.append(states[-1].replaced(taken, moved))
            factor = math.exp((accepted - ACCEPTED) / math.sqrt(step))
            self.angle = min(self.angle * factor, math.pi / 2)
        return Particles.joined(states)
