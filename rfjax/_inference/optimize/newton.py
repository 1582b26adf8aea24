"""Newton's method, with L-BFGS from one Hessian to the next."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.parameters.vector import Vector
from ..._utils.arrays import epsilon
from .hessian import Hessian, estimate_hessian
from .lbfgs import Curvature, Iterate, Objective, descend
from .objective import Evaluation

HESSIANS = 5  # at most. If the first shows more to gain, the second seldom does.
# Gains in a log density. A gain g is √(2g) standard errors from the minimum.
NEAR = 0.1  # half a standard error
FAR = 10.0  # So far away, the Hessian says little about the minimum.
SADDLE_STEPS = (1.0, 0.1, 0.01)  # in the scaled variables


class Options(NamedTuple):
    """What stays the same during a search."""

    scaling: Float[np.ndarray, "free k"]  # steps that have about the same effect on the loss
    max_steps: int
    report: Callable[[str, float], None]  # takes the stage and the score


def quasi_newton(
    objective: Objective,
    path: list[Iterate],
    options: Options,
    stop: float,
    curvature: Curvature | None = None,
) -> list[Iterate]:
    """The path with more steps of L-BFGS, until each gains less than `stop`."""
    stop = max(stop, _round_off(path[-1]))
    steps = descend(objective, path[-1], options.scaling, curvature, stop)
    for point in itertools.islice(steps, max(options.max_steps + 1 - len(path), 0)):
        path = [*path, point]
        options.report(f"step {len(path) - 1}", point.at.score)
        recent = path[-4].at.value - point.at.value if path[3:] else np.inf
        if recent < 3 * stop or point.expected_gain < stop / 10:
            break
    return path


def newton(
    objective: Objective, path: list[Iterate], options: Options, tolerance: float
) -> tuple[list[Iterate], Hessian]:
    """The path with more steps, and the Hessian at its end.

    It goes on while the Hessian shows a saddle, or a gain of more than `tolerance`.
    """

    def hessian_at(point: Iterate) -> Hessian:
        def watched(raw: Vector) -> Evaluation:
            options.report("standard errors", point.at.score)
            return objective(raw)

        return estimate_hessian(watched, point, options.scaling)

    hessian = hessian_at(path[-1])
    for _ in range(HESSIANS - 1):
        steps = len(path)
        if steps > options.max_steps or hessian.is_minimum(max(tolerance, _round_off(path[-1]))):
            break
        gain = hessian.expected_gain()
        if gain < NEAR and hessian.is_saddle():  # Elsewhere the slope leads on.
            lower = step_off_saddle(objective, path[-1], options.scaling @ hessian.axes[:, 0])
            path = [*path, lower] if lower else path
        curvature = hessian.definite() if gain < FAR else None
        path = quasi_newton(objective, path, options, tolerance / 10, curvature)
        if len(path) == steps:
            break
        hessian = hessian_at(path[-1])
    return path, hessian


def step_off_saddle(
    objective: Objective, point: Iterate, direction: Vector, gain: float = 0.0
) -> Iterate | None:
    """A point that is lower by more than `gain`, along a direction in which the loss curves down.

    A descent that starts on a line of symmetry never leaves it, and may end at a saddle.
    """
    for step in SADDLE_STEPS:
        for raw in (point.raw + step * direction, point.raw - step * direction):
            at = objective(raw)
            if at.value < point.at.value - gain:
                return Iterate(raw, at)
    return None


def _round_off(point: Iterate) -> float:
    return epsilon() * abs(point.at.value)
