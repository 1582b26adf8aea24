"""The first-order reliability method, and the tests of whether its planes can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .._utils.arrays import epsilon
from .._utils.checks import as_count, on_host
from ._corners import search_corners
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
from ._design_point_search import tangents as tangents_at
from ._failures import Failures
from ._known_modes import MAX_NUMBERS, DesignPoints
from ._limit_state import BLOCK_SIZES, FLAT, LimitState, Point, Values, fails, finite, pick
from ._linearization import Linearization, survey
from ._result import Result
from ._union import faces, union
from ._wide_sampling import WideSamples, on_the_surface

BATCH = 100  # the columns that are searched at once
MAX_COLUMNS = 3000  # that are searched; their union takes work of this number cubed
NEGLIGIBLE = 1e-3  # the share of the probability that a column may have and be left out

# The sizes of the tests of the result. Together they keep FORM to a few hundred calls.
PLAIN_PROBES = 10  # standard normal samples
WIDE_PROBES = 30  # in opposite pairs; they miss a second mode of equal probability once in 100
FURTHER_STARTS = 10  # of searches, among those probes
CORNER_STARTS = 2  # since each takes 15 calls or more
CURVATURE_PROBES = 20
STEP_PROBES = 6
PLAIN_SAMPLES = 100  # where the origin fails; they give the probability to 0.05

# What these tests accept without a warning.
LEAST_STEP = 0.03  # in the reliability index; at 3 it changes the probability by a tenth
MAX_LEFT_OUT = 0.1  # the share that other design points add
MAX_CURVATURE_FACTOR = 2.0  # by which curvature raises the probability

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
    limit surfaces. So it also looks for other design points and for curvature, and warns if they
    would raise the probability.

    Args:
        g: The limit state, from `(S, m)` standard normal variables to `(S,)` margins, or to
            `(S, k)` with one column for each way to fail, in any units. Failure is any margin ≤ 0.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        start: The point of shape `(m,)` from which to search. The result is then for the design
            point that this search finds, even if another is nearer.
        max_steps: The most steps of one search.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result` whose `cov` is None. If it cannot be trusted, it warns and is not `converged`.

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
    ends, notes = solver.solve(given)

    if not notes and min(end.last.beta for end in ends) > 0:
        others, jumps = _other_design_points(limit, [end.last for end in ends])
        if given is None:
            ends = solver.moved_nearer(ends, others)
        notes += _other_points_notes([end.last for end in ends], others, jumps)
    planes = [end.last for end in ends]
    normals = np.array([plane.normal for plane in planes])
    betas = np.array([plane.beta for plane in planes])
    parts = union(normals, betas)
    notes += solver.convergence_notes(ends)
    if not solver.fails_at_origin:  # else plain samples check the probability, steps included
        notes = _step_notes(limit, planes[betas.argmin()]) or notes
    notes = notes or _curvature_notes(limit, planes, parts)

    probability = min(float(parts.sum()), 1.0)
    if not notes and solver.fails_at_origin:
        notes = _plain_sampling_notes(limit, probability)
    nearest = planes[betas.argmin()]
    columns = np.array([plane.column for plane in planes])
    shares = parts / parts.sum() if parts.any() else 1.0 * (betas == betas.min())
    return Result(
        method="FORM",
        probability=probability,
        cov=None,
        design_point=nearest.xi,
        calls=limit.calls,
        notes=tuple(notes),
        column_shares=np.bincount(columns, shares, limit.columns) if limit.row_shape else None,
        _contributions=shares @ normals**2,
        _inputs=limit.inputs,
        _beta=nearest.beta if len(planes) == 1 else min(-ndtri(probability), nearest.beta),
        _surface=_surface(limit, planes),
    )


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
        self.fails_at_origin = False

    def solve(self, start: Point | None) -> tuple[list[Outcome], list[str]]:
        """The ends of the searches, and a note if there were too many columns to search."""
        limit = self.limit
        # At the origin a symmetric g may be flat, so there is a second start.
        starts = [1e-6 * self.offset, self.offset] if start is None else [start]
        margins, gradients = limit.linearized(starts[0][None])
        limit.set_scales(finite(starts[0][None], margins))
        self.fails_at_origin = start is None and bool(fails(margins)[0])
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
                note = (
                    f"FORM's probability is too low: more than {done:,} columns matter, and the "
                    "others were left out. Use rf.reliability.importance."
                )
                return self._reachable(ends), [note]
            batch = columns[done : done + BATCH]
            new = run_searches(limit, [self._search(starts, first) for _ in batch], batch)
            ends += new
            total = _first_order(ends).sum()
            limit.report(f"{len(ends):,} design points", total)
            # The later columns are less probable, so this bounds what they would add.
            if _first_order(new).mean() * (limit.columns - len(ends)) <= 10 * NEGLIGIBLE * total:
                break
        return self._reachable(ends), []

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
        return [f"FORM has not converged, so its probability cannot be trusted: {cause}. {CURE}"]

    def _search(self, starts: list[Point], first: Tangent | None) -> Search:
        """From each start in turn, until one does not stall. `first` is the first's tangent."""
        for xi in starts:
            at = check_tangent(first or (yield xi))
            first = None
            end = yield from descend(at, self.tolerance, self.steps)
            if not end.stalled:
                break
        if not (end.last.is_sloped and end.last.is_nearest(self.tolerance)):
            return end
        # That may be a saddle, which a search from beside it leaves.
        beside = yield end.last.xi + self.offset / 10
        other = yield from descend(beside, self.tolerance, self.steps)
        if not other.last.is_sloped or abs(other.last.gap) >= 0.1:
            return end
        return other if abs(other.last.beta) < abs(end.last.beta) - 10 * self.tolerance else end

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


def _other_design_points(limit: LimitState, planes: list[Tangent]) -> tuple[DesignPoints, bool]:
    """The planes with those that further searches find, and whether `g` jumps to failure."""
    points = DesignPoints(limit)
    points.add(planes)
    random = np.random.default_rng(1)
    stds = np.repeat([1, max(points.betas.min(), 1)], [PLAIN_PROBES, WIDE_PROBES])
    half = random.standard_normal((len(stds) // 2, 1, limit.terms))
    xi = stds[:, None] * np.hstack([half, -half]).reshape(len(stds), -1)
    probes = tangents_at(limit, xi)
    values = np.array([probe.value for probe in probes])
    unexplained = (values <= 0) & ~points.beyond(xi)

    # Unexplained failures come first, and then the tangents that promise the nearest failure.
    betas = np.array([probe.beta if probe.is_sloped else np.inf for probe in probes])
    order = np.lexsort((betas, ~unexplained))
    order = order[np.isfinite(betas[order]) & ~points.is_known(probes)[order]]
    points.search([probes[number] for number in order[:FURTHER_STARTS]])

    unexplained &= ~points.beyond(xi)
    if not unexplained.any():
        return points, False
    rows = np.vstack([np.zeros(limit.terms), xi[unexplained]])
    margins = limit.unchecked(rows)
    wide_samples = WideSamples(rows[1:], margins[1:], stds[unexplained])
    starts, jumps = on_the_surface(limit, wide_samples, margins[:1])
    points.search_from(starts)
    ended = search_corners(points, wide_samples.xi[~points.beyond(wide_samples.xi)][:CORNER_STARTS])
    # One failure alone may come of a mode that is far less probable.
    return points, (jumps or not ended) and unexplained.sum() > 1


def _other_points_notes(planes: list[Tangent], others: DesignPoints, jumps: bool) -> list[str]:
    """A note if the other design points raise the probability."""
    if jumps:
        return [
            "FORM's probability may be far too low: g also jumps to failure, or fails in a corner, "
            "away from the design point. Use rf.reliability.importance."
        ]
    own = DesignPoints(others.limit)
    own.add(planes)
    if len(others) == len(own) and np.allclose(others.betas, own.betas):
        return []
    factor = union(others.normals, others.betas).sum() / (union(own.normals, own.betas).sum() or 1)
    if len(others) - len(own) >= FURTHER_STARTS / 2 and len(own) > FURTHER_STARTS:
        # Only a few columns were searched again, and they stand for all.
        searched = np.bincount(others.columns) > 1
        found = ndtr(-others.betas[searched[others.columns]]).sum()
        factor = max(factor, found / (ndtr(-own.betas[searched[own.columns]]).sum() or 1))
    if factor <= 1 + MAX_LEFT_OUT:
        return []
    return [
        "FORM's probability is too low: g has other design points, and those that were found "
        f"raise it {factor:.2g} times. There may be more. Return one column for each way to fail, "
        "or use rf.reliability.importance."
    ]


def _step_notes(limit: LimitState, plane: Tangent) -> list[str]:
    """Whether `g` changes by steps in variables that have no gradient, and so stay at 0.

    The variable that picks a posterior's correlation lengths is such a one.
    """
    flat = plane.normal == 0
    if not flat.any():
        return []
    noise = np.random.default_rng(4).standard_normal((STEP_PROBES // 2, limit.terms))
    noise = np.vstack([noise, -noise])

    def changes(moved: np.ndarray) -> Values:
        values = limit.unchecked(plane.xi + moved * noise)[:, plane.column]
        return np.nan_to_num([abs(plane._replace(value=x).gap - plane.gap) for x in values])

    if (found := changes(flat)).max() <= LEAST_STEP:
        return []
    # Behind a min or a max, other variables have no gradient here but have one there.
    _, gradients = limit.linearized((plane.xi + flat * noise[found.argmax()])[None])
    flat &= gradients(np.array([plane.column]))[0] == 0
    if not flat.any() or changes(flat).max() <= LEAST_STEP:
        return []
    return [
        "FORM's probability may be far too low: g changes by steps in variables that have no "
        "gradient, as with the correlation lengths of a posterior, and FORM holds those at 0. "
        + CURE
    ]


def _plain_sampling_notes(limit: LimitState, probability: float) -> list[str]:
    """If the origin fails, a search cannot tell what else does, but plain samples can."""
    xi = np.random.default_rng(3).standard_normal((PLAIN_SAMPLES, limit.terms))
    share = float(fails(limit.unchecked(xi)).mean())
    if share <= probability + 3 * np.sqrt(probability * (1 - probability) / PLAIN_SAMPLES):
        return []
    return [f"FORM's probability is too low: {share:.0%} of plain samples fail. {CURE}"]


def _curvature_notes(limit: LimitState, planes: list[Tangent], parts: Values) -> list[str]:
    """A note if the limit surface bends toward the origin, across the normal where failures lie."""
    if not parts.any():
        return []
    pairs = CURVATURE_PROBES // 2
    picks = np.searchsorted(np.cumsum(parts / parts.sum()), (np.arange(pairs) + 0.5) / pairs)
    chosen = [planes[number] for number in picks]
    noise = np.random.default_rng(2).standard_normal((pairs, limit.terms))
    across = [row - (row @ plane.normal) * plane.normal for row, plane in zip(noise, chosen)]
    centres = np.array([plane.xi for plane in chosen])
    chosen = 2 * chosen
    margins = limit.unchecked(np.vstack([centres + across, centres - across]))
    values = pick(margins, np.array([plane.column for plane in chosen]))
    gaps = np.array([plane._replace(value=value).gap for plane, value in zip(chosen, values)])
    betas = np.array([plane.beta for plane in chosen])
    logs = (log_ndtr(-betas - gaps) - log_ndtr(-betas))[np.isfinite(gaps)]
    if not len(logs) or logs.mean() <= np.log(MAX_CURVATURE_FACTOR):
        return []
    return [
        "FORM's probability is too low: the limit surface bends towards the origin, which raises "
        f"it about {np.exp(logs.mean()):.2g} times or more. {CURE}"
    ]
