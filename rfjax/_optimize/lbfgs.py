"""L-BFGS, driven from the host so that the loss compiles once and may be non-finite."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from .._parameters.vector import Vector
from .._utils.arrays import to_device
from .objective import Evaluation

Objective = Callable[[Vector], Evaluation]

_LBFGS = optax.scale_by_lbfgs(memory_size=40)  # more than a fit has parameters
# In the scaled variables. A longer step can land on a plateau, such as that of a length near 0.
_LONGEST_STEP = 1.5


class Iterate(NamedTuple):
    """One point of a descent."""

    raw: Vector
    at: Evaluation
    expected_gain: float = np.inf  # of the next step
    blocked: bool = False  # whether the loss was not finite a little further on


@jax.jit
def _direction(gradient: jax.Array, state: Any, position: jax.Array) -> tuple[jax.Array, Any]:
    with jax.default_matmul_precision("highest"):  # optax takes no precision argument
        return _LBFGS.update(gradient, state, position)


_fresh_state = jax.jit(_LBFGS.init)


def descend(objective: Objective, start: Iterate, scaling: Any) -> Iterator[Iterate]:
    """Ever lower iterates along `start.raw + scaling @ y`, until no step gains anything.

    The columns of `scaling` are steps that have about the same effect on the loss.
    """
    current = start
    position = np.zeros(scaling.shape[1])
    state = _fresh_state(to_device(position))
    fresh = True
    while (gradient := scaling.T @ current.at.gradient).any():
        if fresh:
            unit = np.linalg.norm(gradient)  # so that the scale of the loss does not matter
        ascent, state = _direction(to_device(gradient / unit), state, to_device(position))
        direction = -np.asarray(ascent, np.float64)
        slope = gradient @ direction
        found = _line_search(
            objective, current, scaling @ direction, slope, np.abs(direction).max()
        )
        if found is None and fresh:
            return
        if found is None:
            state = _fresh_state(to_device(position))
            fresh = True
            continue
        step, current = found
        position = position + step * direction
        yield current._replace(expected_gain=np.inf if fresh else -slope / 2)
        fresh = False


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
