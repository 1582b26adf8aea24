"""Importance sampling: finding where to sample, and checking that nothing is left out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .._utils.checks import as_count, as_fraction
from ._column_sampling import ColumnSampler
from ._design_point_search import tangents
from ._failures import Failures, nearest_failure, out_of_reach, squares_of
from ._given import sample_given
from ._hidden_modes import RAYS
from ._known_modes import DesignPoints
from ._levels import CHAIN_LENGTH, LEAST_PROBABILITY, by_margins, by_std, simulate
from ._limit_state import BLOCK_SIZES, FLAT, LimitState, Margins, Point, Rows, fails, generator
from ._linearization import Linearization, survey
from ._normal_mixture import Centres, Mixture, centres_from
from ._particles import Prior
from ._result import Result
from ._update import Update, Updated
from ._weighted_estimate import Check, Estimate, Parts

LEAST_DRAWS = 400  # from a mixture, so that their scatter is known
LIKELY = 0.1  # the probability from which plain sampling is cheap, and so needs no check
MANY_COLUMNS = 50  # curved ones, past which they are picked at random and not all searched
# The columns that one failure fails, past which sampling around design points costs less.
MAX_PLANE_OVERLAP = 100
MAX_CURVED_OVERLAP = 10
# A mode at β = 8 still fails some samples with these stds, and so does a corner of four margins.
STDS = np.repeat([1.0, 1.5, 2.0, 3.0, 4.5, 6.0], [100, 50, 50, 100, 150, 150])
STARTS = 100  # of searches, in one batch
FAILING_SHARE = 1 / 3  # of the samples that give starts; most of those then fail in one mode only
ROUNDS = 4  # of moving the sampling density to what a check found outside
SEARCH_SHARE = 0.6  # of max_calls, after which the density is no longer moved
SHARE_SAMPLES = 100  # failures, whose normals give each share to a few percent
CHECK_NUMBERS = 2**25  # in a level of a check, past which it has under 1,000 samples: 270 MB
CHECKED_FAILURES = 50  # of a check on columns, where each costs a search
NEGLIGIBLE = 1e-4  # the share of the probability at which a check may stop


class Found(NamedTuple):
    failures: Failures
    cov: float
    design_point: Point
    squares: Point  # each variable's part in the failure


def importance(
    key: Any,
    g: Callable[..., Any],
    terms: Any,
    cov: float = 0.05,
    *,
    given: Update | None = None,
    max_calls: int = 200_000,
    progress: bool = True,
) -> Result:
    """A failure probability by importance sampling, for a `g` that JAX can differentiate.

    It samples beyond the limit surface of each column, or around all the design points that it
    finds. Where those may not be all, it estimates the probability outside them by other methods,
    and counts that in the result and its error.

    Args:
        key: A seed or a JAX key.
        g: The limit state, from `(S, m)` standard normal variables to `(S,)` margins, or to
            `(S, k)` with one column for each way to fail, in any units. Failure is any margin ≤ 0.
            Columns take far fewer calls than their `min` does.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        cov: The coefficient of variation to reach, between 0 and 1.
        given: What `rf.update` returned, for the probability given its readings. The samples then
            go in stages from the update's to the failures. Its model is run as often as `g`, and
            the error covers both steps.
        max_calls: The calls after which no further step starts. Each row, and each derivative of
            a row, is one call.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result`. It warns, and is not `converged`, if `max_calls` ends it above `cov`.

    Raises:
        FailedRuns: If `g` gives no number at a sample.
        TypeError: If JAX cannot differentiate `g`.
        ValueError: If no failure is within reach, `g` is flat, or it returns another shape.
        ConvergenceError: If `g` jumps to failure in a region that cannot be sampled.

    Example:
        The weakest of 200 independent links fails with a probability of 6.8e-4.

        >>> import rfjax as rf
        >>> result = rf.reliability.importance(0, lambda xi: 4.5 - xi, 200)
        >>> 6e-4 < result.probability < 7.6e-4 and result.calls < 1000
        True
    """
    limit = LimitState(g, terms, progress, BLOCK_SIZES if given is None else ())
    cov = as_fraction("cov", cov, 0.05)
    max_calls = as_count("max_calls", max_calls)
    if given is None:
        found = Analysis(limit, generator(key), cov, max_calls).run()
    else:
        source = Updated(given, limit.terms, generator(key))
        failures, error = sample_given(limit, source, cov, max_calls)
        nearest = nearest_failure(limit, failures.xi, source.mean)
        found = Found(failures, error, nearest, squares_of(failures, source.mean))
    note = (
        f"The error is {found.cov:.1%}, above cov={cov:g}, after max_calls={max_calls:,}. Raise "
        "max_calls or cov, return one column for each way to fail, or use rf.reliability.subset."
    )
    return Result(
        method="Importance sampling",
        probability=min(found.failures.probability, 1.0),
        cov=found.cov,
        design_point=found.design_point,
        calls=limit.calls,
        notes=(note,) if found.cov > cov and limit.calls >= max_calls else (),
        column_shares=found.failures.column_shares(limit),
        _contributions=found.squares,
        _inputs=limit.inputs,
        _failures=found.failures if given is None else None,
    )


class Analysis:
    """One run of `importance`: column by column where that suits `g`, and else by one mixture."""

    def __init__(
        self, limit: LimitState, random: np.random.Generator, cov: float, max_calls: int
    ) -> None:
        self.limit = limit
        self.random = random
        self.cov = cov
        self.max_calls = max_calls
        self.origin = Linearization(limit)
        limit.set_scales(self.origin.margins[None])
        self.points = DesignPoints(limit)
        self.plain_probability = 0.0

    def run(self) -> Found:
        if self.limit.columns == 1:
            return self._by_mixture(np.zeros(1, int))
        columns = survey(self.origin, self.random)
        is_unlikely = columns.betas.min() >= -ndtri(LIKELY)
        is_simple = columns.plane.all() or self.limit.columns > MANY_COLUMNS
        hides_modes = 0 < columns.fails_elsewhere.sum() <= MANY_COLUMNS
        if is_unlikely and is_simple and not hides_modes:
            sampler = ColumnSampler(self.origin, columns, self.random)
            if found := self._by_columns(sampler, bool(columns.plane.all())):
                return found
        return self._by_mixture(np.argsort(columns.betas)[:STARTS])

    def _by_columns(self, sampler: ColumnSampler, is_plane: bool) -> Found | None:
        """None if the columns mostly fail together, or also fail far from their design points."""
        estimate = Estimate(sampler, self.cov, [])
        estimate.draw(2 * sampler.batch_size)
        if sampler.overlap > (MAX_PLANE_OVERLAP if is_plane else MAX_CURVED_OVERLAP):
            return None
        if not is_plane:  # a plane is known to fail nowhere else
            estimate.checks.append(Check(self.limit, self._check_of_columns))
        if estimate.parts().outside_share > 2 * self.cov:
            return None
        # A failure of one column alone weighs `overlap` times the mean, and may still be to come.
        least_draws = max(0.5 / self.cov**2, sampler.overlap / self.cov)
        parts = estimate.refine(self.max_calls, least_draws)
        return Found(parts.failures, self._error(parts), sampler.design_point(), sampler.squares)

    def _by_mixture(self, first_columns: np.ndarray) -> Found:
        """Sample around every design point, and adapt to what a check finds outside."""
        limit, points = self.limit, self.points
        wide = STDS[:, None] * self.random.standard_normal((len(STDS), limit.terms))
        plain = limit(wide[STDS == 1])
        limit.set_scales(plain)
        self.plain_probability = fails(plain).mean()
        points.search(self.origin.tangents(first_columns))
        points.lost = 0  # a symmetric g may be flat there, and a column may never fail
        points.search_from(wide[:RAYS])  # whose weakest modes may differ
        estimate = self._estimate(None, [])
        if self.plain_probability >= LIKELY:
            return self._finish(estimate)

        margins = np.vstack([plain, limit.unchecked(wide[STDS > 1])])
        known = len(points)
        _, is_hidden = points.explore(wide, margins, self.origin.margins)
        if not points.has_met_a_slope:
            raise ValueError(f"The gradient of g is 0 wherever it was tried. {FLAT}")
        if len(points) == known == 1 and not points.lost and not is_hidden:
            parts = estimate.refine(self.max_calls // 10, LEAST_DRAWS)
            if parts.probability and parts.outside_share <= self.cov:
                return self._finish(estimate)

        is_hidden |= self._search_at_random(wide, margins)
        extra = None
        earlier_share = np.inf
        for round_ in range(1, ROUNDS + 1):
            # Failures that have moved the density cannot check it, so each round draws new ones.
            estimate = self._estimate(extra, self._checks(estimate.probability(), is_hidden))
            parts = estimate.parts()
            has_gained = 2 * self.cov < parts.outside_share <= 0.8 * earlier_share
            if not has_gained or not self._may_search or round_ == ROUNDS:
                break
            earlier_share = parts.outside_share if round_ > 1 else np.inf
            extra = self._adapt(parts.outside, extra, estimate.cap())
        return self._finish(estimate)

    @property
    def _may_search(self) -> bool:
        return self.limit.calls < SEARCH_SHARE * self.max_calls and self.points.room > 0

    def _estimate(self, extra: Centres | None, checks: list[Check]) -> Estimate:
        mixture = Mixture(self.points, self.plain_probability, self.random, extra)
        estimate = Estimate(mixture, self.cov, checks)
        estimate.draw(LEAST_DRAWS)
        return estimate

    def _levels(self, method: Callable[..., Failures], *arguments: float) -> Failures:
        """A run of a check, which owes nothing to the design points."""
        limit = self.limit
        chains = np.clip(CHECK_NUMBERS // (limit.terms + limit.columns) // CHAIN_LENGTH, 20, 100)
        return method(limit, Prior(limit.terms, self.random), CHAIN_LENGTH * chains, *arguments)

    def _checks(self, probability: float, is_hidden: bool) -> list[Check]:
        """Margins miss a hidden way to fail, and a larger std may step over a narrow one."""
        negligible = max(NEGLIGIBLE * probability, LEAST_PROBABILITY)
        runs = [lambda: self._levels(lambda *x: by_margins(*x)[1], negligible)]
        if is_hidden:
            runs.append(lambda: self._levels(by_std, probability))
        return [Check(self.limit, run) for run in runs]

    def _check_of_columns(self) -> Failures:
        failures = self._levels(simulate)
        some = failures.take(self.random.permutation(len(failures.xi))[:CHECKED_FAILURES])
        return some.times(len(failures.xi) / max(len(some.xi), 1))

    def _search_at_random(self, wide: Rows, margins: Margins) -> bool:
        """Search from failing samples for as long as a batch of them adds enough probability.

        Their std is such that most fail in one mode only, which is then the weakest in any units.
        The result says whether a hidden way to fail is left.
        """
        limit, points = self.limit, self.points
        stds = np.unique(STDS)
        shares = np.maximum.accumulate([fails(margins[std == STDS]).mean() for std in stds])
        std = np.interp(FAILING_SHARE, shares + 1e-9 * stds, stds)
        while True:
            xi = std * self.random.standard_normal((round(STARTS / FAILING_SHARE), limit.terms))
            found = limit.unchecked(xi)
            failed = fails(found)
            std = np.clip(std * np.exp((FAILING_SHARE - failed.mean()) / 2), 1, stds[-1])
            new = points.search_from(xi[failed])
            total = ndtr(-points.betas).sum()
            limit.report(f"{len(points):,} design points", total)
            wide = np.vstack([xi[failed], wide])[: 2 * len(STDS)]
            margins = np.vstack([found[failed], margins])[: 2 * len(STDS)]
            if new.sum() <= self.cov / 50 * total or not self._may_search:
                return points.explore(wide, margins, self.origin.margins)[1]

    def _adapt(self, outside: Failures, extra: Centres | None, cap: float) -> Centres | None:
        """Search from the failures outside. Those that this leaves outside give extra centres."""
        distinct = np.unique(outside.xi, axis=0, return_index=True)[1]
        self.points.search_from(outside.xi[self.random.permutation(distinct)[:STARTS]])
        mixture = Mixture(self.points, 0.0, self.random, extra)
        left = outside.take(mixture.density_ratios(outside.xi) > cap)
        if left.probability < outside.probability / 2:
            return extra
        new = centres_from(self.limit, left)
        return (np.vstack([extra[0], new[0]]), np.append(extra[1], new[1])) if extra else new

    def _finish(self, estimate: Estimate) -> Found:
        """Draw until the error is `cov`."""
        parts = estimate.parts()
        if parts.probability or len(self.points):
            parts = estimate.refine(self.max_calls, LEAST_DRAWS)
        if not parts.probability:
            raise out_of_reach(self.limit)
        mixture = estimate.density
        assert isinstance(mixture, Mixture)
        failures = parts.failures
        origin = np.zeros(self.limit.terms)
        options = list(self.points.points)
        if not options and fails(self.origin.margins[None])[0]:
            options = [origin]
        elif not options or len(mixture.betas) > len(self.points):
            options.append(nearest_failure(self.limit, failures.xi, origin))
        nearest = min(options, key=lambda point: point @ point)
        return Found(failures, self._error(parts), nearest, self._squares(failures))

    def _squares(self, failures: Failures) -> Point:
        """The squared normals at some failures.

        A variable without a slope may act by steps, as one that picks a posterior's lengths does.
        It counts by how far the failures' distribution of it lies from the standard normal one.
        """
        if len(self.points) == 1 and self.points.normals.all() and not self.points.lost:
            return self.points.normals[0] ** 2
        shares = failures.weights / failures.probability
        rows = self.random.choice(len(shares), SHARE_SAMPLES, p=shares)
        found = tangents(self.limit, failures.xi[rows], failures.columns[rows])
        if not all(each.is_sloped for each in found):
            return squares_of(failures, np.zeros(self.limit.terms))
        squares = np.mean([each.normal**2 for each in found], axis=0)
        mean = shares @ failures.xi
        variance = shares @ (failures.xi - mean) ** 2 + 1e-300
        change = mean**2 + variance - 1 - np.log(variance)  # about β² times a squared normal
        by_chance = chdtri(2, 0.01 / len(mean)) * failures.concentration
        beta = max(-ndtri(min(failures.probability, 0.5)), 1)
        return squares + np.where((squares == 0) & (change > by_chance), change / beta**2, 0)

    def _error(self, parts: Parts) -> float:
        """With no scatter at all, the rule of three still leaves about one draw in doubt."""
        least = math.hypot(parts.cov, 1 / parts.failures.family_count)
        return max(parts.cov, min(least, self.cov))
