"""Telling a minimum from the other places where the gradient vanishes."""

from typing import Any

import numpy as np

from ..._model.parameters.vector import Vector
from ..._utils.arrays import epsilon
from .lbfgs import Iterate, Objective

DIRECTIONS = 12  # each costs one gradient; the lowest curvature is among the first to show
STEPS = (1.0, 0.1, 0.01)  # in the scaled variables


def leave_saddle(objective: Objective, point: Iterate, scaling: Any, gain: float) -> Iterate | None:
    """A point that is lower by more than `gain`, along a direction in which the loss curves down.

    A descent that starts on a line of symmetry never leaves it, and may end at a saddle.
    """
    direction = _downward_direction(objective, point, scaling)
    if direction is None:
        return None
    for step in STEPS:
        for raw in (point.raw + step * direction, point.raw - step * direction):
            at = objective(raw)
            if at.value < point.at.value - gain:
                return Iterate(raw, at)
    return None


def is_flat(objective: Objective, point: Iterate, scaling: Any) -> bool:
    """Whether the gradient is exactly 0, here and a short step to either side."""
    if point.at.gradient.any():
        return False
    step = scaling @ np.random.default_rng(0).normal(scale=STEPS[1], size=scaling.shape[1])
    return not any(objective(raw).gradient.any() for raw in (point.raw + step, point.raw - step))


def _downward_direction(objective: Objective, point: Iterate, scaling: Any) -> Vector | None:
    """By Lanczos' method, with differences of the gradient for products with the Hessian."""
    width = epsilon() ** 0.3
    basis = np.zeros((0, scaling.shape[1]))
    products = basis
    vector = np.random.default_rng(0).normal(size=scaling.shape[1])
    for _ in range(min(DIRECTIONS, scaling.shape[1])):
        vector = np.linalg.qr(np.vstack([basis, vector]).T)[0][:, -1]
        ahead = objective(point.raw + width * (scaling @ vector))
        if ahead.value == np.inf:
            return None
        basis = np.vstack([basis, vector])
        vector = scaling.T @ (ahead.gradient - point.at.gradient) / width
        products = np.vstack([products, vector])
    hessian = basis @ products.T
    eigenvalues, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scaling @ (axes[:, 0] @ basis) if eigenvalues[0] < 0 else None
