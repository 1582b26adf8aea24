"""L-BFGS, driven from the host so that the loss compiles once and may be non-finite.

Where the curvature is about known, as from the Fisher information, the updates start from it. The
first step is then Newton's, and the later ones correct what that curvature has wrong.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.parameters.vector import Vector
from .objective import Evaluation

Objective = Callable[[Vector], Evaluation]
Curvature = Float[np.ndarray, "k k"]  # in the scaled variables

_MEMORY = 40  # steps: more than a fit has parameters
# In the scaled variables. A longer step can land on a plateau, such as that of a length near 0.
_LONGEST_STEP = 1.5
# Over a longer step the curvature changes so much that the information at its end is a better
# guide.
_LOCAL_STEP = 0.3
# The least curvature that is assumed. It caps a standard error at 100 in the scaled variables.
FLAT = 1e-4


class Iterate(NamedTuple):
    """One point of a descent."""

    raw: Vector
    at: Evaluation
    expected_gain: float = np.inf  # of the step that led here
    blocked: bool = False  # whether the loss was not finite a little further on


class _Secant(NamedTuple):
    """One step, and the change in the gradient over it."""

    step: np.ndarray
    change: np.ndarray


def descend(
    objective: Objective,
    start: Iterate,
    scaling: Any,
    curvature: Curvature | None = None,
    stop: float = 0.0,
) -> Iterator[Iterate]:
    """Ever lower iterates along `start.raw + scaling @ y`, until no step gains anything.

    The columns of `scaling` are steps that have about the same effect on the loss. If the loss
    gives its information, that replaces `curvature`. With either, the descent also ends when the
    next step would gain less than `stop`.
    """
    current = start
    secants: list[_Secant] = []
    while (gradient := scaling.T @ current.at.gradient).any():
        information = current.at.information
        if information is not None:
            curvature = scaling.T @ information @ scaling
        direction = -_newton_step(gradient, secants, curvature)
        slope = gradient @ direction
        if curvature is not None and 0 <= -slope / 2 < stop:
            return
        longest = np.abs(direction).max()
        found = _line_search(objective, current, scaling @ direction, slope, longest)
        if found is None and not secants:
            return
        if found is None:
            secants = []
            continue
        length, current = found
        yield current._replace(expected_gain=-slope / 2 if secants else np.inf)
        secant = _Secant(length * direction, scaling.T @ current.at.gradient - gradient)
        if information is not None and length * longest > _LOCAL_STEP:
            secants = []
        elif secant.step @ secant.change > 0:
            secants = [*secants[1 - _MEMORY :], secant]


def _newton_step(
    gradient: np.ndarray, secants: list[_Secant], curvature: Curvature | None
) -> np.ndarray:
    """The inverse Hessian times the gradient (Nocedal and Wright 2006, Algorithm 7.4)."""
    result = gradient.copy()
    shares = []
    for step, change in reversed(secants):
        shares.append(step @ result / (step @ change))
        result -= shares[-1] * change
    if curvature is not None:
        values, axes = np.linalg.eigh(curvature)
        # Along an axis with little curvature, this keeps the step to about 1.
        result = axes @ (result @ axes / np.maximum(values, np.abs(gradient @ axes) + FLAT))
    elif secants:
        step, change = secants[-1]
        result *= step @ change / (change @ change)
    else:
        result /= np.linalg.norm(gradient)
    for (step, change), share in zip(secants, reversed(shares)):
        result += (share - change @ result / (step @ change)) * step
    return result


def _line_search(
    objective: Objective, start: Iterate, direction: Vector, slope: float, size: float
) -> tuple[float, Iterate] | None:
    """A step that meets the weak Wolfe conditions or, failing that, the last one that gained.

    Bracketing needs no smoothness, and treats a non-finite value as a step too long.
    """
    if not slope < 0:
        return None
    longest = _LONGEST_STEP / size
    low = 0.0
    high = np.inf
    step = min(1.0, longest)
    best = None
    blocked = False
    for _ in range(14):
        raw = start.raw + step * direction
        at = objective(raw)
        rise = at.value - start.at.value
        blocked = blocked or not np.isfinite(at.score)
        # The usual constants of the two conditions are 1e-4 and 0.9 (Nocedal and Wright 2006).
        if rise < 1e-4 * step * slope:
            low = step
            best = (step, Iterate(raw, at, blocked=blocked))
            if at.gradient @ direction > 0.9 * slope or step >= longest:
                break
        else:
            high = step
        if high == np.inf:
            step = min(4 * step, longest)
        elif low > 0:
            step = (low + high) / 2
        else:
            # The minimum of the parabola through what is known, within safe limits.
            step *= np.clip(-slope * step / (2 * (rise - slope * step)), 0.1, 0.5)
        if low == 0 and start.at.value + step * slope == start.at.value:
            break
    return best
