"""The search for the greatest likelihood: L-BFGS, from the information or an earlier Hessian."""

import itertools

import numpy as np
from jaxtyping import Float

from ..._model.parameters.vector import Vector
from ..._utils.arrays import epsilon
from ..._utils.progress import Progress
from ..optimize.hessian import Hessian, estimate_hessian
from ..optimize.lbfgs import Curvature, Iterate, Objective, descend
from ..optimize.objective import Evaluation
from .starting_values import StartingValues

Scaling = Float[np.ndarray, "free k"]

# Limits on gains in log-likelihood. A gain g means that the estimates are √(2g) standard errors
# from the maximum.
STOP = 1e-6  # An ascent stops at this gain for each step.
COSTLY_STOP = 5e-5  # where each step costs much: a hundredth of a standard error
CONVERGED = 5e-3  # a tenth of a standard error
NEAR = 0.1  # half a standard error
FAR = 10.0  # So far away, the Hessian says little about the maximum.


class Search:
    """A search in progress: its objective, and the iterates so far."""

    objective: Objective

    def __init__(self, scaling: Scaling, max_steps: int, progress: bool) -> None:
        self.scaling = scaling
        self.max_steps = max_steps
        self.report = Progress(progress, "log-likelihood")
        self.path: list[Iterate] = []
        self.curvature: Curvature | None = None  # from an earlier objective, if there was one

    @property
    def last(self) -> Evaluation:
        return self.path[-1].at

    def begin(self, objective: Objective, starting_values: StartingValues) -> Iterate:
        """Start at the given values, unless values read off the data are better."""
        self.objective = objective
        tried: dict[bytes, Iterate] = {}
        for round_ in starting_values.rounds():
            for raw in round_:
                if raw.tobytes() not in tried:
                    tried[raw.tobytes()] = Iterate(raw, self.objective(raw))
                    self.path = [min(tried.values(), key=lambda point: point.at.value)]
                    if self.last.value < np.inf:
                        self.report("starting values", self.last.score)
            if any(point.at.value < np.inf for point in list(tried.values())[1:]):
                break
        return self.path[0]

    def begin_at(self, objective: Objective, raw: Vector) -> Iterate:
        self.objective = objective
        self.path = [Iterate(raw, objective(raw))]
        return self.path[0]

    def switch(self, objective: Objective, hessian: Hessian | None = None) -> bool:
        """Go on from here with another objective, if it is finite here.

        Its Hessian is taken to be close to `hessian`.
        """
        raw = self.path[-1].raw
        at = objective(raw)
        if at.value == np.inf:
            return False
        self.objective = objective
        self.path[-1] = Iterate(raw, at)
        if hessian is not None:
            self.curvature = hessian.definite()
        return True

    def after_scoring(self, objective: Objective, start: Vector) -> bool:
        """Start again with another objective, near the present point, if it is finite there.

        `start` is where the scoring began.
        """
        values, axes = np.linalg.eigh(self.scaling.T @ self.last.information @ self.scaling)
        moved = np.linalg.lstsq(self.scaling, self.path[-1].raw - start)[0]
        # Where the first objective says little, the search may have run onto a plateau that it
        # would not leave.
        known = axes[:, values > 1]
        raw = start + self.scaling @ known @ (moved @ known)
        if (at := objective(raw)).value < np.inf:
            self.objective = objective
            self.path = [Iterate(raw, at)]
            self.curvature = (axes * np.maximum(values, 1)) @ axes.T
        return at.value < np.inf

    def ascend(self, curvature: Curvature | None = None, stop: float = STOP) -> None:
        """Take steps until they gain less than `stop`."""
        stop = max(stop, self._round_off())
        remaining = max(self.max_steps + 1 - len(self.path), 0)
        steps = descend(self.objective, self.path[-1], self.scaling, curvature, stop)
        for point in itertools.islice(steps, remaining):
            self.path.append(point)
            self.report(f"step {len(self.path) - 1}", point.at.score)
            recent = self.path[-4].at.value - point.at.value if self.path[3:] else np.inf
            if recent < 3 * stop or point.expected_gain < stop / 10:
                break

    def finish(self) -> tuple[Hessian, bool]:
        """Find the maximum. Return the Hessian there, and whether the search converged.

        After the first ascent, it goes on from the Hessian while that shows more to gain.
        """
        is_costly = self.curvature is not None or self.last.information is not None
        stop = COSTLY_STOP if is_costly else STOP
        self.ascend(self.curvature, stop)
        hessian = self._hessian()
        for _ in range(4):
            steps = len(self.path)
            little = max(CONVERGED / 5 if is_costly else 100 * STOP, self._round_off())
            if steps > self.max_steps or (
                hessian.expected_gain() < little and not hessian.is_saddle()
            ):
                break
            if hessian.is_saddle():
                self._leave_saddle(self.scaling @ hessian.axes[:, 0])
            self.ascend(hessian.definite(), stop)
            if len(self.path) == steps:
                break
            hessian = self._hessian()
        return hessian, hessian.expected_gain() < CONVERGED and not hessian.is_saddle()

    def approach(self) -> Hessian:
        """Come within about a standard error of the maximum, in few evaluations."""
        hessian = self._hessian()
        for _ in range(4):
            if hessian.expected_gain() < NEAR and not hessian.is_saddle():
                break
            self.ascend(hessian.definite() if hessian.expected_gain() < FAR else None, NEAR / 10)
            hessian = self._hessian()
        return hessian

    def _round_off(self) -> float:
        return epsilon() * abs(self.last.value)

    def _hessian(self) -> Hessian:
        def watched(raw: Vector) -> Evaluation:
            self.report("standard errors", self.last.score)
            return self.objective(raw)

        return estimate_hessian(watched, self.path[-1], self.scaling)

    def _leave_saddle(self, direction: Vector) -> None:
        for step in (0.5, -0.5, 0.05, -0.05):
            raw = self.path[-1].raw + step * direction
            if (at := self.objective(raw)).value < self.last.value:
                self.path.append(Iterate(raw, at))
                return
