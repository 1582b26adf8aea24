"""The climb to the greatest likelihood."""

import itertools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._checks import epsilon
from .curvature import Curvature, curvature
from .descent import Iterate, Objective, Progress, descend
from .likelihood import Stacks, Terms, evaluate
from .model import Model
from .parameters import Evaluation, Vector

BARRIER = 1e-3  # in units of log-likelihood, as are the next two
CLOSE = 1e-6  # the gain at which the search stops
CONVERGED = 5e-3  # a shortfall that leaves each estimate within a tenth of its standard error


class Cost(eqx.Module):
    """The number to lower, and the log-likelihood."""

    stacks: Stacks
    reml: Terms
    log_prior: Callable[..., Array] | None

    def __call__(self, model: Model) -> tuple[Array, Array]:
        value, _ = evaluate(model.field, model.noise, self.stacks, self.reml)
        prior = 0.0 if self.log_prior is None else self.log_prior(model.field, model.noise)
        if np.size(prior) != 1:
            raise TypeError(f"log_prior must return one number, got shape {np.shape(prior)}.")
        return -(value + prior).reshape(()), value


class Search:
    """The iterates so far, and the means to add to them."""

    def __init__(self, frame: np.ndarray, max_steps: int, progress: bool) -> None:
        self.frame, self.max_steps = frame, max_steps
        self.report = Progress(progress, "log-likelihood")
        self.path: list[Iterate] = []

    def climb(self, objective: Objective, frame: np.ndarray, close: float = CLOSE) -> None:
        close = max(close, epsilon() * abs(self.path[-1].at.value))
        left = self.max_steps + 1 - len(self.path)
        for point in itertools.islice(descend(objective, self.path[-1], frame), max(left, 0)):
            self.path.append(point)
            self.report(f"step {len(self.path) - 1}", point.at.score)
            if len(self.path) > 3 and self.path[-4].at.value - point.at.value < 3 * close:
                break
            if point.promise < close / 10:
                break

    def finish(self, objective: Objective) -> tuple[Curvature, bool]:
        """Climb, and go on in the metric of the Hessian for as long as that shows more to gain."""

        def watched(raw: Vector) -> Evaluation:
            self.report("standard errors", self.path[-1].at.score)
            return objective(raw)

        self.climb(objective, self.frame)
        for _ in range(4):
            shape, steps = curvature(watched, self.path[-1], self.frame), len(self.path)
            if steps > self.max_steps:
                break
            if shape.is_saddle():
                self._leave_saddle(objective, shape)
            elif shape.shortfall() < max(100 * CLOSE, epsilon() * abs(self.path[-1].at.value)):
                break
            self.climb(objective, self.frame @ shape.root(floor=1.0))
            if len(self.path) == steps:
                break
        else:
            shape = curvature(watched, self.path[-1], self.frame)
        return shape, shape.shortfall() < CONVERGED and not shape.is_saddle()

    def _leave_saddle(self, objective: Objective, shape: Curvature) -> None:
        last, direction = self.path[-1], self.frame @ shape.axes[:, 0]
        for step in (0.5, -0.5, 0.05, -0.05):
            raw = last.raw + step * direction
            if (at := objective(raw)).value < last.at.value:
                self.path.append(Iterate(raw, at))
                return
