"""The climb to the greatest likelihood."""

import itertools

import numpy as np
from jaxtyping import Float

from .._optimize.hessian import Curvature, curvature
from .._optimize.lbfgs import Iterate, Objective, descend
from .._optimize.objective import Evaluation
from .._parameters.vector import Vector
from .._utils.arrays import epsilon
from .._utils.messages import Progress
from .starting_values import StartingValues

Frame = Float[np.ndarray, "free k"]

CLOSE = 1e-6  # the gain in log-likelihood at which a climb stops
CONVERGED = 5e-3  # a shortfall that leaves each estimate within a tenth of its standard error
NEAR = 0.1  # and one that leaves each within half of it
FAR = 10.0  # and one past which the Hessian is no guide to the peak


class Search:
    """The iterates so far, and the means to add to them."""

    def __init__(self, objective: Objective, frame: Frame, max_steps: int, progress: bool) -> None:
        self.objective = objective
        self.frame = frame
        self.max_steps = max_steps
        self.report = Progress(progress, "log-likelihood")
        self.path: list[Iterate] = []
        self.shaped: Frame | None = None  # the preconditioner from the fit to a subset

    @property
    def last(self) -> Evaluation:
        return self.path[-1].at

    def begin(self, guide: StartingValues) -> Iterate:
        """Start at the given values, unless values read off the data are better."""
        tried: dict[bytes, Iterate] = {}
        for round_ in guide.rounds():
            for raw in round_:
                if raw.tobytes() not in tried:
                    tried[raw.tobytes()] = Iterate(raw, self.objective(raw))
                    self.path = [min(tried.values(), key=lambda point: point.at.value)]
                    if self.last.value < np.inf:
                        self.report("starting values", self.last.score)
            if any(point.at.value < np.inf for point in list(tried.values())[1:]):
                break
        return self.path[0]

    def switch(self, objective: Objective, shape: Curvature | None = None) -> bool:
        """Go on from here with another objective, if it is finite here. Its Hessian is taken to
        be close to `shape`."""
        raw = self.path[-1].raw
        at = objective(raw)
        if at.value == np.inf:
            return False
        self.objective = objective
        self.path[-1] = Iterate(raw, at)
        if shape is not None:
            root = shape.root(floor=1.0)
            self.shaped = self.frame @ root / np.linalg.norm(root, 2)
        return True

    def after_subset_fit(self, objective: Objective) -> bool:
        """Start afresh on all the data, near the peak of a part of them, if it is finite there."""
        shape = self._curvature()
        start = self.path[0].raw
        moved = np.linalg.lstsq(self.frame, self.path[-1].raw - start)[0]
        # Where the part says little it may have run onto a plateau, and the whole would stay there.
        known = shape.axes[:, shape.eigenvalues > 1]
        raw = start + self.frame @ known @ (moved @ known)
        if (at := objective(raw)).value < np.inf:
            root = shape.root(floor=1.0)
            self.objective = objective
            self.path = [Iterate(raw, at)]
            self.shaped = self.frame @ root / np.linalg.norm(root, 2)
        return at.value < np.inf

    def climb(self, frame: Frame, close: float = CLOSE) -> None:
        close = max(close, epsilon() * abs(self.last.value))
        left = max(self.max_steps + 1 - len(self.path), 0)
        for point in itertools.islice(descend(self.objective, self.path[-1], frame), left):
            self.path.append(point)
            self.report(f"step {len(self.path) - 1}", point.at.score)
            recent = self.path[-4].at.value - point.at.value if self.path[3:] else np.inf
            if recent < 3 * close or point.promise < close / 10:
                break

    def finish(self) -> tuple[Curvature, bool]:
        """Climb, and go on in the metric of the Hessian for as long as that shows more to gain."""
        self.climb(self.frame if self.shaped is None else self.shaped)
        shape = self._curvature()
        for _ in range(4):
            steps = len(self.path)
            little = max(100 * CLOSE, epsilon() * abs(self.last.value))
            if steps > self.max_steps or (shape.shortfall() < little and not shape.is_saddle()):
                break
            if shape.is_saddle():
                self._leave_saddle(self.frame @ shape.axes[:, 0])
            self.climb(self.frame @ shape.root(floor=1.0))
            if len(self.path) == steps:
                break
            shape = self._curvature()
        return shape, shape.shortfall() < CONVERGED and not shape.is_saddle()

    def approach(self) -> Curvature:
        """Climb to within about a standard error of the peak, in few evaluations."""
        self.shaped = self.frame  # so that the Hessian takes one-sided differences
        shape = self._curvature()
        for _ in range(4):
            if shape.shortfall() < NEAR and not shape.is_saddle():
                break
            root = shape.root(floor=1.0) if shape.shortfall() < FAR else np.eye(len(shape.axes))
            self.climb(self.frame @ root / np.linalg.norm(root, 2), close=NEAR / 10)
            shape = self._curvature()
        return shape

    def _curvature(self) -> Curvature:
        def watched(raw: Vector) -> Evaluation:
            self.report("standard errors", self.last.score)
            return self.objective(raw)

        central = self.shaped is None or epsilon() > 1e-10
        return curvature(watched, self.path[-1], self.frame, central)

    def _leave_saddle(self, direction: Vector) -> None:
        for step in (0.5, -0.5, 0.05, -0.05):
            raw = self.path[-1].raw + step * direction
            if (at := self.objective(raw)).value < self.last.value:
                self.path.append(Iterate(raw, at))
                return
