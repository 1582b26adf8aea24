"""Importance sampling: finding where to sample, and checking that nothing is left out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.checks import as_count, as_fraction
from ._column_sampling import ColumnSampler
from ._corners import search_corners
from ._design_point_search import tangents
from ._failures import Failures
from ._known_modes import DesignPoints
from ._limit_state import BLOCK_SIZES, FLAT, LimitState, Margins, Point, Rows, fails, generator
from ._linearization import Linearization, survey
from ._normal_mixture import Mixture, centres_from
from ._outside_checks import LOST, OutsideChecks
from ._result import Result
from ._starts import STARTS, failing_starts, plain_starts
from ._subset import nearest_failure, squares_of
from ._weighted_estimate import Check, Estimate, Parts
from ._wide_sampling import RAYS, WideSamples, on_the_surface, plateaus_with_jumps

LEAST_DRAWS = 400  # from a mixture, so that their scatter is known
LIKELY = 0.1  # the probability from which plain sampling is cheap, and so needs no check
MANY_COLUMNS = 50  # curved ones, past which they are picked at random and not all searched
# The columns that one failure fails, past which sampling around design points costs less.
MAX_PLANE_OVERLAP = 100
MAX_CURVED_OVERLAP = 10
ROUNDS = 4  # of moving the sampling density to what a check found outside
SEARCH_SHARE = 0.6  # of max_calls, after which the density is no longer moved
SHARE_SAMPLES = 100  # failures, whose normals give each share to a few percent
TRIAL_CALLS = 4000  # after which a mixture that is far from done has its shares fitted
CHECKED_FAILURES = 50  # of a run, where each costs a search


def importance(
    key: Any,
    g: Callable[..., Any],
    terms: Any,
    cov: float = 0.05,
    *,
    max_calls: int = 100_000,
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
        max_calls: The calls after which no further step starts. Each row, and each derivative of
            a row, is one call.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result`. If it cannot be trusted, it warns and is not `converged`.

    Raises:
        FailedRuns: If `g` gives no number at a sample.
        TypeError: If JAX cannot differentiate `g`.
        ValueError: If no failure is within reach, `g` is flat, or it returns another shape.

    Example:
        The weakest of 200 independent links fails with a probability of 6.8e-4.

        >>> import rfjax as rf
        >>> result = rf.reliability.importance(0, lambda xi: 4.5 - xi, 200)
        >>> 6e-4 < result.probability < 7.6e-4 and result.calls < 1000
        True
    """
    limit = LimitState(g, terms, progress, BLOCK_SIZES)
    cov = as_fraction("cov", cov, 0.05)
    analysis = _Analysis(limit, generator(key), cov, as_count("max_calls", max_calls))
    if limit.columns > 1 and (result := analysis.by_columns()):
        return result
    return analysis.by_design_points()


class _Analysis:
    """One run of `importance`. A series system is first tried column by column."""

    def __init__(
        self, limit: LimitState, random: np.random.Generator, cov: float, max_calls: int
    ) -> None:
        self.limit = limit
        self.random = random
        self.cov = cov
        self.max_calls = max_calls
        self.origin = Linearization(limit)
        self.at_origin: Margins = self.origin.margins[None]
        limit.set_scales(self.at_origin)
        self.first_columns = np.zeros(1, int)  # those that are searched from the origin
        self.points = DesignPoints(limit)
        self.unseen = 0.0  # the share of the last searches that found a new design point
        self.failing_starts: Rows = np.zeros((0, limit.terms))  # of the last searches
        self.checks = OutsideChecks(limit, random, cov)
        self._wide_samples: WideSamples | None = None
        self._no_centres = np.zeros((0, limit.terms)), np.zeros(0)

    @property
    def wide_samples(self) -> WideSamples:
        if self._wide_samples is None:
            self._wide_samples = WideSamples.draw(self.limit, self.random)
        return self._wide_samples

    @property
    def may_search(self) -> bool:
        return self.limit.calls < SEARCH_SHARE * self.max_calls

    def by_columns(self) -> Result | None:
        """Sample one column at a time, or return None if that does not suit this system."""
        found = survey(self.origin, self.random)
        self.first_columns = np.argsort(found.betas)[:STARTS]
        plane = bool(found.plane.all())
        if found.betas.min() < -ndtri(LIKELY):
            return None
        if 0 < found.fails_elsewhere.sum() <= MANY_COLUMNS:  # each of them hides several modes
            return None
        if not plane and (self.limit.columns <= MANY_COLUMNS or self._is_hard_to_split()):
            return None

        sampler = ColumnSampler(self.origin, found, self.random)
        if not plane and sampler.trial_overlap() > MAX_CURVED_OVERLAP:
            return None
        estimate = Estimate(sampler, self.cov, [], 0.0)
        estimate.draw(2 * sampler.batch_size)
        if sampler.overlap > (MAX_PLANE_OVERLAP if plane else MAX_CURVED_OVERLAP):
            return None
        if not plane:  # a plane is known to fail nowhere else
            estimate.checks.append(self.checks.by_subsets(estimate.cap(), CHECKED_FAILURES))
        parts = estimate.parts()
        if parts.outside.probability > 2 * self.cov * parts.probability:
            return None
        # A failure of one column alone weighs `overlap` times the mean, and may still be to come.
        least_draws = max(0.5 / self.cov**2, sampler.overlap / self.cov)
        parts = estimate.refine(self.max_calls, least_draws)
        return self._result(parts, sampler.design_point(), sampler.squares)

    def _is_hard_to_split(self) -> bool:
        """Whether failure is likely, or comes by a jump that no column's design point shows."""
        wide_samples = self.wide_samples
        if wide_samples.plain_probability >= LIKELY / 2:
            return True
        if len(plateaus_with_jumps(self.limit, wide_samples, self.at_origin).columns):
            return True
        failing = wide_samples.take(fails(wide_samples.margins))
        return on_the_surface(self.limit, failing, self.at_origin)[1]

    def by_design_points(self) -> Result:
        """Sample around every design point, and adapt to what the checks find outside."""
        self._first_searches()
        extra = self._no_centres
        estimate = self._start_estimate(extra, [])
        if self.wide_samples.plain_probability >= LIKELY:
            return self._finish(estimate)

        plateaus = plateaus_with_jumps(self.limit, self.wide_samples, self.at_origin)
        known = len(self.points)
        jumps = self._search_from_wide_samples(estimate.cap()) or len(plateaus.columns) > 0
        jumps = jumps or not self._search_corners(estimate.cap())
        is_simple = len(self.points) == known == 1 and not self.points.lost and not jumps
        if is_simple:
            parts = estimate.refine(self.max_calls // 10, LEAST_DRAWS)
            if parts.outside.probability <= self.cov * parts.probability and parts.probability:
                return self._finish(estimate)

        known = -1
        earlier_share = np.inf
        for round_ in range(ROUNDS):
            checks = [self.checks.by_subsets(estimate.cap())]
            if len(self.points) > known:
                self._search_at_random(checks[0].probability)
                jumps = jumps or not self._search_corners(estimate.cap())
            known = len(self.points)
            estimate = self._start_estimate(extra, checks)
            if jumps:
                checks += self.checks.of_jumps(estimate, plateaus, self.wide_samples)
            parts = estimate.parts()
            share = parts.outside.probability / (parts.probability or 1)
            is_stuck = not jumps and share > 0.8 * earlier_share
            if share <= self.cov or is_stuck or not self.may_search or round_ == ROUNDS - 1:
                break
            earlier_share = share
            # Failures that have moved the density cannot check it, so the next round draws new
            # ones.
            extra = self._adapt(parts.outside, extra, estimate.cap())
        return self._finish(estimate)

    def _first_searches(self) -> None:
        """From the origin, and from some plain samples, whose weakest modes may differ."""
        starts = self.origin.tangents(self.first_columns)
        self.points.search(starts)
        self.points.lost = 0  # a symmetric g may be flat there, and a column may never fail
        others = tangents(self.limit, self.wide_samples.xi[:RAYS])
        self.points.search(others)
        failing = fails(self.wide_samples.margins)
        if failing.all() or any(each.is_sloped for each in starts + others):
            return
        # A g that levels off may have a slope only far out, or only next to its limit surface.
        crossings, _ = on_the_surface(self.limit, self.wide_samples.take(failing), self.at_origin)
        others = tangents(self.limit, np.vstack([self.wide_samples.xi[-RAYS:], crossings]))
        if not any(each.is_sloped for each in others):
            raise ValueError(f"The gradient of g is 0 wherever it was tried. {FLAT}")

    def _start_estimate(self, extra: tuple[Rows, np.ndarray], checks: list[Check]) -> Estimate:
        mixture = Mixture(self.points, extra, self.wide_samples.plain_probability, self.random)
        estimate = Estimate(mixture, self.cov, checks, self.unseen)
        estimate.draw(LEAST_DRAWS)
        return estimate

    def _is_unexplained(self, xi: Rows, cap: float) -> np.ndarray:
        """Whether sampling around the design points would hardly ever draw each row."""
        mixture = Mixture(
            self.points, self._no_centres, self.wide_samples.plain_probability, self.random
        )
        return mixture.density_ratios(xi) > cap

    def _unexplained(self, cap: float) -> WideSamples:
        failing = self.wide_samples.take(fails(self.wide_samples.margins))
        return failing.take(self._is_unexplained(failing.xi, cap))

    def _search_from_wide_samples(self, cap: float) -> bool:
        """Search from unexplained failures, and say whether `g` jumps on the way to any."""
        starts, jumps = on_the_surface(self.limit, self._unexplained(cap), self.at_origin)
        self.points.search_from(starts)
        return jumps

    def _search_corners(self, cap: float) -> bool:
        """From the failures that are still unexplained. False if a search did not end."""
        starts = self.failing_starts[self._is_unexplained(self.failing_starts, cap)]
        failing = np.vstack([self._unexplained(cap).some().xi, starts[:RAYS]])
        return search_corners(self.points, failing)

    def _search_at_random(self, checked_probability: float) -> None:
        """Search from random starts, for as long as a batch of them adds enough probability."""
        self.unseen = 0.0
        failing = failing_starts(self.limit, self.wide_samples, self.random)
        plain = plain_starts(self.limit, self.random)
        for batches in (failing, plain):
            for starts in batches:
                new = self.points.search_from(starts)
                if batches is failing:
                    self.failing_starts = np.vstack([starts, self.failing_starts[: 3 * STARTS]])
                # First-order probabilities may be some times too low, but hardly ten times.
                total = max(ndtr(-self.points.betas).sum(), checked_probability / 10)
                self.limit.report(f"{len(self.points):,} design points", total)
                if not (self.may_search and self.points.room):
                    self.unseen = 1.0
                    return
                if new.sum() <= self.cov / 50 * total:
                    break
            # Good's estimate of the share of the modes that no search has met.
            relevant = np.sum(new > total / (10 * len(self.points) + 1))
            self.unseen = max(self.unseen, relevant / max(len(starts), 1))

    def _adapt(
        self, outside: Failures, extra: tuple[Rows, np.ndarray], cap: float
    ) -> tuple[Rows, np.ndarray]:
        """Search from the failures outside. Those that this leaves outside give extra centres."""
        distinct = np.unique(outside.xi, axis=0, return_index=True)[1]
        self.points.search_from(outside.xi[self.random.permutation(distinct)[:STARTS]])
        mixture = Mixture(self.points, extra, 0.0, self.random)
        left = outside.take(mixture.density_ratios(outside.xi) > cap)
        if left.probability < outside.probability / 2:
            return extra
        centres, probabilities = centres_from(self.limit, left)
        return np.vstack([extra[0], centres]), np.append(extra[1], probabilities)

    def _finish(self, estimate: Estimate) -> Result:
        """Draw until the error is `cov`. If that is slow, fit the mixture's shares first."""
        parts = estimate.parts()
        if not parts.probability and not len(self.points):
            raise self._out_of_reach()
        mixture = estimate.density
        assert isinstance(mixture, Mixture)
        if len(mixture.betas) > 1:
            parts = estimate.refine(
                min(self.limit.calls + TRIAL_CALLS, self.max_calls), LEAST_DRAWS
            )
            is_slow = parts.inside.error > 2 * self.cov * parts.probability
            if is_slow and self.limit.calls < self.max_calls - 2 * TRIAL_CALLS:
                mixture = mixture.refitted(parts.inside)
                estimate = Estimate(mixture, self.cov, estimate.checks, self.unseen)
                estimate.draw(TRIAL_CALLS)
        parts = estimate.refine(self.max_calls, LEAST_DRAWS)
        if not parts.probability:
            raise self._out_of_reach()
        failures = parts.failures
        squares = mixture.squares(failures)
        if parts.outside.probability > parts.inside.probability:
            squares = squares_of(failures, -ndtri(parts.probability))
        elif not squares.all():
            squares = self._squares_at(failures, squares)
        return self._result(parts, self._design_point(mixture, failures), squares)

    def _squares_at(self, failures: Failures, at_design_points: Point) -> Point:
        """The squared normals at some of the failures, if `g` has a slope there.

        A variable without a gradient may act by steps, as the one that picks a posterior's draw
        does. A design point then stands for one step only.
        """
        shares = failures.weights / failures.probability
        rows = self.random.choice(len(shares), SHARE_SAMPLES, p=shares)
        found = tangents(self.limit, failures.xi[rows], failures.columns[rows])
        squares = [each.normal**2 for each in found if each.is_sloped]
        return np.mean(squares, axis=0) if len(squares) == len(found) else at_design_points

    def _design_point(self, mixture: Mixture, failures: Failures) -> Point:
        if fails(self.at_origin)[0] and not len(self.points):
            return np.zeros(self.limit.terms)
        options = [self.points.points[self.points.betas.argmin()]] if len(self.points) else []
        if not options or len(mixture.betas) > len(self.points):
            options.append(nearest_failure(self.limit, failures.xi))
        return min(options, key=lambda point: point @ point)

    def _out_of_reach(self) -> ValueError:
        if fails(self.wide_samples.margins).any() and self.checks.is_lost:
            return ValueError(LOST)
        return ValueError(
            f"No failure is within reach in {self.limit.calls:,} calls. Failure is g <= 0: check "
            "its sign and the loads."
        )

    def _result(self, parts: Parts, design_point: Point, squares: Point) -> Result:
        failures = parts.failures
        # With no scatter at all, the rule of three still leaves about one draw in doubt.
        cov = math.hypot(parts.cov, 1 / failures.family_count)
        notes = [LOST] if self.checks.is_lost else []
        if parts.cov > self.cov:
            share = parts.outside.probability / parts.probability
            cause = (
                f"{share:.0%} of it lies away from the design points that were found. Return one "
                "column for each way to fail, raise"
                if parts.outside_error > parts.inside.error
                else "The design points describe the failures poorly. Use rf.reliability.subset, "
                "raise"
            )
            notes.append(
                f"The probability cannot be trusted to {self.cov:.0%}: after max_calls="
                f"{self.max_calls:,} its error is {cov:.1%}. {cause} max_calls, or raise cov."
            )
        return Result(
            method="Importance sampling",
            probability=min(parts.probability, 1.0),
            cov=max(parts.cov, min(cov, self.cov)),
            design_point=design_point,
            calls=self.limit.calls,
            notes=tuple(notes),
            column_shares=failures.column_shares(self.limit),
            _contributions=squares,
            _inputs=self.limit.inputs,
            _failures=failures,
        )
