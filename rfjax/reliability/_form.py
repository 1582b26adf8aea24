"""The first-order method: the point of the limit surface that is nearest to the origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._arrays import epsilon
from .._checks import as_count, on_host
from .._messages import show
from ._limit_state import NO_GRADIENT, LimitState, Point, finite
from ._result import Result

REACH = 38.0  # the index past which a probability is 0 in float64
MEMORY = 20

Pairs = list[tuple[Point, Point]]


class Tangent(NamedTuple):
    """`g` and its gradient at a point."""

    xi: Point
    value: float
    gradient: Point

    @property
    def is_sloped(self) -> bool:
        return bool(0 < np.linalg.norm(self.gradient) < np.inf and np.isfinite(self.value))

    @property
    def normal(self) -> Point:
        """Towards failure."""
        return -self.gradient / np.linalg.norm(self.gradient)

    @property
    def gap(self) -> float:
        """The distance on to the limit surface, if `g` is linear."""
        return self.value / float(np.linalg.norm(self.gradient))

    @property
    def beta(self) -> float:
        return float(self.normal @ self.xi) + self.gap

    def is_nearest(self, tolerance: float) -> bool:
        aside = np.linalg.norm(self.xi - (self.normal @ self.xi) * self.normal)
        return bool(abs(self.gap) <= tolerance / 10 and aside <= tolerance * max(abs(self.beta), 1))


def form(
    g: Callable[..., Any],
    terms: Any,
    *,
    start: Any = None,
    max_steps: int = 100,
    progress: bool = True,
) -> Result:
    """The probability beyond the plane that touches the limit surface at its design point.

    That is exact for a linear `g` only, and the search finds one design point, from `start`.
    `terms` is m, or the expansion, sampler or `Inputs` that has it.
    """
    limit, tolerance = LimitState(g, terms, progress), max(1e-3, epsilon() ** 0.3)
    steps, nudge = as_count("max_steps", max_steps), jitter(limit.terms)
    # At the origin a symmetric g may be flat, so there is a second start.
    for xi in [1e-6 * nudge, nudge] if start is None else [on_host("start", start)]:
        if xi.shape != (limit.terms,):
            raise ValueError(f"start must have shape ({limit.terms},), got {xi.shape}.")
        last, stalled = checked_tangent(limit, xi), True
        if last.is_sloped:
            last, stalled = search(limit, last, tolerance, steps)
        if not stalled:
            break
    if not last.is_sloped:
        raise ValueError(f"The gradient of g is 0 at the start. Pass another start=. {NO_GRADIENT}")
    # It may also lead to a saddle, which a search from beside it leaves.
    if last.is_nearest(tolerance) and (beside := tangent(limit, last.xi + nudge / 10)).is_sloped:
        other, stuck = search(limit, beside, tolerance, steps)
        if abs(other.beta) < abs(last.beta) - 10 * tolerance and abs(other.gap) < 0.1:
            last, stalled = other, stuck
    converged = last.is_nearest(tolerance)
    if last.beta > REACH or (stalled and last.gap > 1):
        raise ValueError(
            f"No failure is within reach: the search ends with g = {last.value:.3g} at a distance "
            f"of {np.linalg.norm(last.xi):.3g}. Failure is g <= 0: check its sign and the loads. "
            "If g is flat on the way, pass start=, or use rf.reliability.importance."
        )
    cause = "g may have a kink or noise there" if stalled else f"max_steps={steps} ran out"
    note = (
        f"FORM has not converged, so its probability cannot be trusted: {cause}. Use "
        "rf.reliability.importance or subset."
    )
    return Result(
        method="FORM",
        probability=float(ndtr(-last.beta)),
        cov=None,
        design_point=last.xi,
        calls=limit.calls,
        notes=() if converged else (note,),
        _squares=last.normal**2,
        _inputs=limit.inputs,
        _beta=last.beta,
    )


def jitter(terms: int) -> Point:
    """Fixed numbers of about 1 in size, with no symmetry."""
    random = np.random.default_rng(0)
    return random.choice([-1, 1], terms) * random.uniform(0.5, 1.5, terms)


def tangent(limit: LimitState, xi: Point) -> Tangent:
    values, gradients = limit.linearized(xi[None])
    return Tangent(xi, float(values[0]), gradients()[0])


def checked_tangent(limit: LimitState, xi: Point) -> Tangent:
    found = tangent(limit, xi)
    finite(xi[None], np.array([found.value]))
    if not np.isfinite(found.gradient).all():
        raise ValueError(
            f"The gradient of g is not finite at xi = {show(xi)}. Look for a root or a norm at 0, "
            "also in the unused branch of a jnp.where, or use rf.reliability.subset."
        )
    return found


def search(limit: LimitState, at: Tangent, tolerance: float, steps: int) -> tuple[Tangent, bool]:
    """The last point, and whether no step from it gains anything.

    This is sequential quadratic programming. Its first step is that of Hasofer, Lind, Rackwitz and
    Fiessler, and later ones also use the curvature met so far.
    """
    pairs: Pairs = []
    penalty = 0.0
    for step in range(steps):
        if at.is_nearest(tolerance) or at.beta - at.gap > REACH:
            break
        back, across = _inverse_hessian(pairs, at.xi), _inverse_hessian(pairs, at.gradient)
        multiplier = (at.value - at.gradient @ back) / (at.gradient @ across)
        penalty = max(2 * abs(multiplier), penalty / 2)
        new = _line_search(limit, at, -back - multiplier * across, penalty, tolerance)
        if new is None and not pairs:
            return at, True
        if new is None:
            pairs.clear()
            continue
        move = new.xi - at.xi
        change = move + multiplier * (new.gradient - at.gradient)
        if move @ change > 0.05 * move @ move:
            pairs = [*pairs[1 - MEMORY :], (move, change)]
        at = new
        limit.report(f"design point, step {step + 1}", ndtr(-at.beta))
    return at, False


def _inverse_hessian(pairs: Pairs, vector: Point) -> Point:
    """Limited-memory BFGS, from the identity."""
    if not pairs:
        return vector
    move, change = pairs[-1]
    weight = move @ vector / (move @ change)
    result = _inverse_hessian(pairs[:-1], vector - weight * change)
    return result + (weight - change @ result / (move @ change)) * move


def _line_search(
    limit: LimitState, at: Tangent, step: Point, penalty: float, tolerance: float
) -> Tangent | None:
    """A point that lowers `|ξ|²/2 + penalty |g|` enough."""
    merit = at.xi @ at.xi / 2 + penalty * abs(at.value)
    slope = at.xi @ step - penalty * abs(at.value)
    longest = min(1.0, (8 + np.linalg.norm(at.xi)) / np.linalg.norm(step))
    for share in longest / 2.0 ** np.arange(12):
        if share < longest and share * np.linalg.norm(step) < tolerance:
            break
        xi = at.xi + share * step
        for corrected in (False, True):
            values, gradients = limit.linearized(xi[None])
            if xi @ xi / 2 + penalty * abs(values[0]) < merit + 1e-4 * share * slope:
                if (found := Tangent(xi, float(values[0]), gradients()[0])).is_sloped:
                    return found
                break
            # A good step along a curved surface leaves it a little, so try going back to it.
            drift = at._replace(value=values[0]).gap
            if corrected or share < 1 or not abs(drift) < np.linalg.norm(step) / 2:
                break
            xi = xi + drift * at.normal
    return None
