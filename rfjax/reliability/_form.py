"""The first-order reliability method, and the measurement of its error."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .._utils.arrays import epsilon
from .._utils.checks import as_count, on_host
from ._design_point_search import (
    MAX_BETA,
    Outcome,
    Search,
    Tangent,
    check_tangent,
    descend,
    irregular_vector,
    run_searches,
)
from ._failures import Failures
from ._hidden_modes import far_std
from ._importance import Analysis
from ._known_modes import MAX_NUMBERS, DesignPoints
from ._limit_state import BLOCK_SIZES, FLAT, LimitState, Point, Values, fails, finite, pick
from ._linearization import Linearization, survey
from ._particles import resampled
from ._result import Result
from ._union import faces, union

BATCH = 100  # the columns that are searched at once
MAX_COLUMNS = 3000  # that are searched; their union takes work of this number cubed
NEGLIGIBLE = 1e-3  # the share of the probability that a column may have and be left out
FAR_SAMPLES = 170  # of the check for other ways to fail: they meet a corner of four 24 times in 25
OTHER_POINTS = 0.02  # the share that those may add, and still be left out of the error
LINES = 30  # along which the curvature is measured
# The error and the calls of importance sampling, where the planes do not describe g.
ROUGH_COV = 0.2
ROUGH_CALLS = 30_000
MAX_FACTOR = 2.0  # by which the probability may be too low, for a g that suits FORM

CURE = "Use rf.reliability.importance or subset."


def form(
    g: Callable[..., Any],
    terms: Any,
    *,
    start: Any = None,
    max_steps: int = 100,
    progress: bool = True,
) -> Result:
    """The probability beyond the plane that touches the limit surface at its design point.

    With columns it is the probability beyond any of their planes. That is exact only for plane
    limit surfaces. So it measures its own error by sampling, with the same check for hidden ways
    to fail as the other methods.

    Args:
        g: The limit state, from `(S, m)` standard normal variables to `(S,)` margins, or to
            `(S, k)` with one column for each way to fail, in any units. Failure is any margin ≤ 0.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        start: The point of shape `(m,)` from which to search. The result is then for the design
            point that this search finds, even if another is nearer.
        max_steps: The most steps of one search.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result`, whose `cov` is how far the samples put the true probability from it, over
        itself. It warns, and is not `converged`, if they more than double it or the search fails.

    Raises:
        FailedRuns: If `g` gives no number at the start.
        TypeError: If JAX cannot differentiate `g`.
        ValueError: If no failure is within reach, `g` is flat, or it returns another shape.

    Example:
        >>> import rfjax as rf
        >>> result = rf.reliability.form(lambda xi: 15 - 3 * xi[:, 0] - 4 * xi[:, 1], 2)
        >>> round(result.beta, 3), result.design_point.round(2).tolist()
        (3.0, [1.8, 2.4])
    """
    limit = LimitState(g, terms, progress, BLOCK_SIZES)
    solver = Solver(limit, as_count("max_steps", max_steps))
    given = None if start is None else on_host("start", start)
    if given is not None and given.shape != (limit.terms,):
        raise ValueError(f"start must have shape ({limit.terms},), got {given.shape}.")
    ends = solver.solve(given)
    random = np.random.default_rng(0)
    points, are_all = _all_design_points(limit, [end.last for end in ends], random)
    if given is None:
        ends = solver.moved_nearer(ends, points)

    planes = [end.last for end in ends]
    normals = np.array([plane.normal for plane in planes])
    betas = np.array([plane.beta for plane in planes])
    parts = union(normals, betas)
    probability = min(float(parts.sum()), 1.0)
    shares = parts / parts.sum() if parts.any() else 1.0 * (betas == betas.min())
    notes = solver.convergence_notes(ends)
    if are_all and solver.is_whole and not notes:
        factors = _curvature_factors(limit, planes, shares, random)
        missed = probability * (factors.mean() - 1)
        error = probability * factors.std() / LINES**0.5
    else:
        found = Analysis(limit, random, ROUGH_COV, limit.calls + ROUGH_CALLS).run()
        sampled = found.failures.probability
        missed, error = sampled - probability, found.cov * sampled
    if probability + missed > MAX_FACTOR * probability:
        notes.append(
            f"FORM does not suit this g: samples give a probability of {probability + missed:.2g} "
            f"± {error:.1g}, and its planes {probability:.2g}. {CURE}"
        )

    nearest = planes[betas.argmin()]
    columns = np.array([plane.column for plane in planes])
    return Result(
        method="FORM",
        probability=probability,
        cov=math.hypot(missed, error) / (probability or 1),
        design_point=nearest.xi,
        calls=limit.calls,
        notes=tuple(notes),
        column_shares=np.bincount(columns, shares, limit.columns) if limit.row_shape else None,
        _contributions=shares @ normals**2,
        _inputs=limit.inputs,
        _beta=nearest.beta if len(planes) == 1 else min(-ndtri(probability), nearest.beta),
        _surface=_surface(limit, planes),
    )


def _all_design_points(
    limit: LimitState, planes: list[Tangent], random: np.random.Generator
) -> tuple[DesignPoints, bool]:
    """The planes' points with those that far samples lead to, and whether those add little."""
    points = DesignPoints(limit)
    points.add(planes)
    far = far_std(ndtr(-points.betas.min())) * random.standard_normal((FAR_SAMPLES, limit.terms))
    far[0] = 0  # the origin
    margins = limit.unchecked(far)
    if fails(margins)[0]:  # Then design points say little, and plain samples are cheap.
        return points, False
    own = ndtr(-points.betas).sum()
    new, is_hidden = points.explore(far, margins, margins[0])
    return points, not is_hidden and new.sum() <= OTHER_POINTS * own


def _curvature_factors(
    limit: LimitState, planes: list[Tangent], shares: Values, random: np.random.Generator
) -> Values:
    """How the probability changes along random lines parallel to the planes' normals."""
    chosen = 2 * [planes[number] for number in resampled(shares, LINES // 2, random)]
    noise = random.standard_normal((LINES // 2, limit.terms))
    normals = np.array([plane.normal for plane in chosen])
    across = np.vstack([noise, -noise])
    across -= np.vecdot(across, normals)[:, None] * normals
    margins = limit.unchecked(np.array([plane.xi for plane in chosen]) + across)
    moved = [plane._replace(value=row[plane.column]) for plane, row in zip(chosen, margins)]
    logs = [log_ndtr(-new.beta) - log_ndtr(-old.beta) for new, old in zip(moved, chosen)]
    return np.exp(np.nan_to_num(logs))


def _surface(limit: LimitState, planes: list[Tangent]) -> Failures:
    """A point on each plane, weighted with the density over that plane, for `sensitivity`."""
    normals = np.array([plane.normal for plane in planes])
    betas = np.array([plane.beta for plane in planes])
    columns = np.array([plane.column for plane in planes])
    centroids, densities = faces(normals, betas)
    if len(planes) == 1:
        centroids = planes[0].xi[None]
        values = np.array([planes[0].value])
    else:
        values = pick(limit.unchecked(centroids), columns)
    return Failures(centroids, columns, values, densities, np.arange(len(planes)), len(planes))


class Solver:
    """Finds one design point for each column that matters."""

    def __init__(self, limit: LimitState, steps: int) -> None:
        self.limit = limit
        self.steps = steps
        self.tolerance = max(1e-3, epsilon() ** 0.3)
        self.offset = irregular_vector(limit.terms)
        self.is_whole = True  # whether every column that matters was searched

    def solve(self, start: Point | None) -> list[Outcome]:
        """The ends of the searches."""
        limit = self.limit
        # At the origin a symmetric g may be flat, so there is a second start.
        starts = [1e-6 * self.offset, self.offset] if start is None else [start]
        margins, gradients = limit.linearized(starts[0][None])
        limit.set_scales(finite(starts[0][None], margins))
        first = None
        columns = np.arange(limit.columns)
        if limit.columns == 1:
            first = Tangent(starts[0], margins[0, 0], gradients(columns)[0])
        elif limit.columns > BATCH:
            columns = np.argsort(survey(Linearization(limit), np.random.default_rng(0)).betas)

        most = max(min(MAX_COLUMNS, MAX_NUMBERS // (2 * limit.terms)), 1)
        ends: list[Outcome] = []
        for done in range(0, limit.columns, BATCH):
            if done >= most:
                self.is_whole = False
                break
            batch = columns[done : done + BATCH]
            new = run_searches(limit, [self._search(starts, first) for _ in batch], batch)
            ends += new
            total = _first_order(ends).sum()
            limit.report(f"{len(ends):,} design points", total)
            # The later columns are less probable, so this bounds what they would add.
            if _first_order(new).mean() * (limit.columns - len(ends)) <= 10 * NEGLIGIBLE * total:
                break
        return self._reachable(ends)

    def moved_nearer(self, ends: list[Outcome], others: DesignPoints) -> list[Outcome]:
        """Replace each column's design point, if another one of that column is nearer."""
        by_column = {end.last.column: end for end in ends}
        for column in np.unique(others.columns):
            own = np.flatnonzero(others.columns == column)
            best = own[others.betas[own].argmin()]
            beta = by_column[column].last.beta if column in by_column else np.inf
            if others.betas[best] < beta - 0.05:
                search = self._search([others.points[best]], None)
                [end] = run_searches(self.limit, [search], [column])
                if _is_reached(end) and end.last.beta < beta:
                    by_column[column] = end
        return self._reachable(list(by_column.values()))

    def convergence_notes(self, ends: list[Outcome]) -> list[str]:
        """A note if searches that hold more than a negligible probability have not converged."""
        probabilities = _first_order(ends)
        short = np.array([not end.last.is_nearest(self.tolerance) for end in ends])
        if probabilities[short].sum() < 10 * NEGLIGIBLE * probabilities.sum() or not short.any():
            return []
        stalled = any(end.stalled for end, is_short in zip(ends, short) if is_short)
        cause = "g may have a kink or noise there" if stalled else f"max_steps={self.steps} ran out"
        return [f"FORM has not converged: {cause}. {CURE}"]

    def _search(self, starts: list[Point], first: Tangent | None) -> Search:
        """From each start in turn, until one does not stall. `first` is the first's tangent."""
        for xi in starts:
            at = check_tangent(first or (yield xi))
            first = None
            end = yield from descend(at, self.tolerance, self.steps)
            if not end.stalled:
                break
        return end

    def _reachable(self, ends: list[Outcome]) -> list[Outcome]:
        """Those that matter. Raises if there is none."""
        probabilities = _first_order(ends)
        least = NEGLIGIBLE * probabilities.sum() / len(ends)
        kept = [end for end, own in zip(ends, probabilities) if _is_reached(end) and own >= least]
        if kept:
            return kept
        sloped = [end.last for end in ends if end.last.is_sloped]
        if not sloped:
            raise ValueError(f"The gradient of g is 0 at the start. Pass another start=. {FLAT}")
        raise ValueError(
            f"No failure is within reach: the search ends with g = {sloped[0].value:.3g} at a "
            f"distance of {np.linalg.norm(sloped[0].xi):.3g}. Failure is g <= 0: check its sign "
            "and the loads. If g is flat on the way, pass start=, or use rf.reliability.importance."
        )


def _is_reached(end: Outcome) -> bool:
    """Whether the search ended on a limit surface that has a probability."""
    last = end.last
    return last.is_sloped and last.beta <= MAX_BETA and not (end.stalled and last.gap > 1)


def _first_order(ends: list[Outcome]) -> Values:
    return np.array([ndtr(-end.last.beta) if _is_reached(end) else 0 for end in ends])
