"""From failing samples to points on the limit surface, with weights for an integral over it.

With z standard normal, the path `ξ cos t + z sin t` is a stationary process. By Rice's formula it
leaves the region of failure through each piece of the surface at the rate `φ(ξ) dS / √(2π)`. So
paths through failing samples find every face of the surface, and only the sign of `g` leads them.
"""

import math
from typing import NamedTuple

import numpy as np

from ._failures import Failures
from ._hidden_modes import bisect
from ._limit_state import NO_GRADIENT, Indices, LimitState, Margins, Rows, Values, fails, pick

BLOCK = 500  # the rows in one call of h, which may rebuild a sampler each time
PATHS = 2000  # are shared among the samples by their weights, and each has at least one
PATH_NUMBERS = 2**23  # in those paths, past which they get fewer: 70 MB
STEP = 0.075  # of t. A path that is safe for a shorter time may pass for failing throughout
STEPS = 4  # in which about half of the paths leave, at a reliability index of 3
HALVINGS = 10  # of the last step, which find the surface to 1e-4
LARGEST_GAP = 0.01  # to the surface, by the tangent at a point next to it; more is a jump


class Jumps(NamedTuple):
    """Where `g` jumps from failed to safe: a point just on each side."""

    inside: Rows
    outside: Rows
    columns: Indices


class Surface(NamedTuple):
    """The weights of the points add up to the integral of `φ / |∇g|`."""

    points: Failures
    density: float  # the integral of φ alone
    jumps: Jumps  # these are not among the points


class Exits(NamedTuple):
    """Where paths first leave the region of failure: a point on each side of the surface."""

    times: Values  # for every path, and infinite if it does not leave
    inside: Rows  # for those that leave
    outside: Rows


def surface_points(limit: LimitState, failures: Failures) -> Surface:
    """Points on the limit surface, from paths through the failures in both directions of time."""
    count = len(failures.xi)
    checked_slopes(limit, failures.take(np.arange(min(count, BLOCK))))
    shared = min(PATHS, PATH_NUMBERS // limit.terms)
    repeats = np.maximum(np.round(shared * failures.weights / failures.probability), 1).astype(int)
    starts = failures.times(1 / repeats).take(np.repeat(np.arange(count), repeats))
    velocities = np.random.default_rng(0).standard_normal(starts.xi.shape)
    ahead = _exits(limit, starts.xi, velocities)
    behind = _exits(limit, starts.xi, -velocities)

    # An exit is found from any start in a span of this length, so that is divided out.
    spans = np.clip(ahead.times + behind.times, STEP / 2**HALVINGS, STEP * STEPS)
    paths = np.concatenate([np.flatnonzero(each.times < np.inf) for each in (ahead, behind)])
    inside = np.vstack([ahead.inside, behind.inside])
    outside = np.vstack([ahead.outside, behind.outside])
    points = starts.times(math.sqrt(2 * math.pi) / (2 * spans)).take(paths)
    points = points._replace(xi=inside, columns=limit.weakest(_margins(limit, inside)))

    # On one side `g` may be clipped, or be another branch of a min or a max.
    inner_gaps, inner_lengths = _gaps(limit, points)
    outer_gaps, outer_lengths = _gaps(limit, points._replace(xi=outside))
    if len(paths) and not (inner_lengths.any() or outer_lengths.any()):
        raise ValueError(
            "The gradient of h in xi is 0 where it begins to fail. Let h fall steadily to 0, or "
            "compare the probabilities at two values of the parameter."
        )
    use_outer = outer_gaps < inner_gaps
    lengths = np.where(use_outer, outer_lengths, inner_lengths)
    smooth = np.minimum(inner_gaps, outer_gaps) <= LARGEST_GAP
    chosen = points._replace(xi=np.where(use_outer[:, None], outside, inside))
    weighted = chosen.take(smooth).times(1 / lengths[smooth])
    jumps = Jumps(inside[~smooth], outside[~smooth], points.columns[~smooth])
    return Surface(weighted, density=points.probability, jumps=jumps)


def jump_heights(limit: LimitState, jumps: Jumps) -> Values:
    above = pick(_margins(limit, jumps.outside), jumps.columns)
    below = pick(_margins(limit, jumps.inside), jumps.columns)
    return above - below


def _exits(limit: LimitState, xi: Rows, velocities: Rows) -> Exits:
    """Follow each path for a few steps, and bisect the step in which it becomes safe."""

    def at(rows: np.ndarray, times: Values | float) -> Rows:
        angles = np.reshape(times, (-1, 1))
        return xi[rows] * np.cos(angles) + velocities[rows] * np.sin(angles)

    times = np.full(len(xi), np.inf)  # at first, those of the last step that still fails
    for step in range(STEPS):
        rows = np.flatnonzero(times == np.inf)
        safe = ~fails(_margins(limit, at(rows, STEP * (step + 1))))
        times[rows[safe]] = STEP * step
    rows = np.flatnonzero(times < np.inf)

    def still_fails(fractions: Values) -> np.ndarray:
        return fails(_margins(limit, at(rows, times[rows] + STEP * fractions)))

    # Bisect in time. Along the chord, a short safe interval would seem shorter still.
    times[rows] += STEP * bisect(still_fails, len(rows), HALVINGS)
    return Exits(times, at(rows, times[rows]), at(rows, times[rows] + STEP / 2**HALVINGS))


def _gaps(limit: LimitState, points: Failures) -> tuple[Values, Values]:
    """How far each point's tangent puts the limit surface, and the length of its gradient."""
    values, lengths = _slopes_at(limit, points)
    gaps = np.full(len(values), np.inf)
    return np.divide(np.abs(values), lengths, out=gaps, where=lengths > 0), lengths


def _slopes_at(limit: LimitState, points: Failures) -> tuple[Values, Values]:
    """The margin in each point's column, and the length of its gradient."""
    values = np.zeros(len(points.xi))
    lengths = np.zeros(len(points.xi))
    for rows in _padded_blocks(len(points.xi), 1 if len(points.xi) == 1 else BLOCK):
        margins, gradients_of = limit.linearized(points.xi[rows])
        if points.columns.max() >= limit.columns:
            raise _other_limit_state()
        values[rows] = pick(margins, points.columns[rows])
        lengths[rows] = np.linalg.norm(gradients_of(points.columns[rows]), axis=1)
    if not np.isfinite(lengths).all():
        raise ValueError(f"The gradient of h in xi is not finite at failing samples. {NO_GRADIENT}")
    return values, lengths


def checked_slopes(limit: LimitState, points: Failures) -> Values:
    """The lengths of the gradients. Raises unless the margins are those stored with the points."""
    values, lengths = _slopes_at(limit, points)
    allowed = 0.01 * lengths + 1e-4 * np.abs(points.values)
    if np.mean(np.abs(values - points.values) <= allowed) < 0.9:
        raise _other_limit_state()
    return lengths


def _other_limit_state() -> ValueError:
    return ValueError(
        "h(parameters, xi) is not the g that gave this result. Pass the same parameter values, "
        "and compute the result with g = lambda xi: h(parameters, xi)."
    )


def _padded_blocks(count: int, size: int) -> list[np.ndarray]:
    """Indices in blocks of one size, so that `h` compiles once."""
    return [np.arange(start, start + size) % count for start in range(0, count, size)]


def _margins(limit: LimitState, xi: Rows) -> Margins:
    blocks = [limit.unchecked(xi[rows]) for rows in _padded_blocks(len(xi), BLOCK)]
    return np.concatenate([np.zeros((0, limit.columns)), *blocks])[: len(xi)]
