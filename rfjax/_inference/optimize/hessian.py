"""The Hessian at an optimum, by differences: standard errors, and whether it is an optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._utils.arrays import epsilon
from .lbfgs import FLAT, Iterate, Objective


class Hessian(NamedTuple):
    """The observed information, in the scaled variables `y` of `raw + scaling @ y`."""

    eigenvalues: Float[np.ndarray, " k"]
    axes: Float[np.ndarray, "k k"]
    gradient: Float[np.ndarray, " k"]
    jacobian: Float[np.ndarray, "free k"]  # of the parameters' values

    def covariance_factor(self, floor: float = FLAT) -> Float[np.ndarray, "k k"]:
        """A factor of the covariance of `y`, with no curvature taken as less than `floor`."""
        return self.axes / np.sqrt(np.maximum(np.abs(self.eigenvalues), floor))

    def definite(self) -> Float[np.ndarray, "k k"]:
        """The matrix with no curvature under 1, for steps that stay near."""
        return (self.axes * np.maximum(np.abs(self.eigenvalues), 1)) @ self.axes.T

    def expected_gain(self) -> float:
        """What Newton's method expects to gain, in a step of no more than about 1 in `y`."""
        slopes = np.abs(self.gradient @ self.axes)
        return float(np.sum(slopes**2 / np.maximum(np.abs(self.eigenvalues), slopes + FLAT)) / 2)

    def is_saddle(self) -> bool:
        return bool(self.eigenvalues[0] < -0.02 - 10 * epsilon() ** 0.5 * self.eigenvalues[-1])

    def is_minimum(self, tolerance: float) -> bool:
        """Whether this is no saddle, and there is less than `tolerance` to gain."""
        return self.expected_gain() < tolerance and not self.is_saddle()

    def standard_errors(self) -> Float[np.ndarray, " free"]:
        errors = np.linalg.norm(self.jacobian @ self.covariance_factor(), axis=1)
        # An error of 0 means that no finite step was possible to either side.
        return np.where(errors > 0, errors, np.inf)


def estimate_hessian(objective: Objective, point: Iterate, scaling: np.ndarray) -> Hessian:
    """By differences of the gradient, since a Matérn kernel has first derivatives only in ν."""
    central = epsilon() > 1e-10  # In float32 the step is too long for one side to do.
    step = epsilon() ** 0.3
    slopes = []
    jacobian = []
    for column in scaling.T:
        sign = -1 if column @ point.raw < 0 else 1  # away from 0, where a noise has its kink
        ahead = objective(point.raw + sign * step * column)
        behind = None
        if central or ahead.value == np.inf:
            behind = objective(point.raw - sign * step * column)
        high = ahead if ahead.value < np.inf else point.at
        low = behind if behind is not None and behind.value < np.inf else point.at
        width = sign * step * max(sum(end is not point.at for end in (low, high)), 1)
        slopes.append(scaling.T @ (high.gradient - low.gradient) / width)
        change = _change(point.at.values - low.values, high.values - point.at.values)
        jacobian.append(change / (sign * step))
    matrix = np.array(slopes)
    eigenvalues, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return Hessian(eigenvalues, axes, scaling.T @ point.at.gradient, np.array(jacobian).T)


def _change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The mean of two differences, or the larger one at a kink such as that of a noise at 0."""
    larger = np.where(np.abs(before) > np.abs(after), before, after)
    return np.where(np.abs(before - after) > 0.1 * np.abs(larger), larger, (before + after) / 2)
