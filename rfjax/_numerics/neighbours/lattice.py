"""Coordinates in which no two distances tie, and which round-off does not change.

The order of a sampler's points says which variable acts where. Regular points have many equal
distances. If round-off broke those ties, one ξ would give another field on another processor.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

Positions = Float[np.ndarray, "E d"]

STEPS = 2**26  # across a site: 0.015 mm in a kilometre, and yet 10⁸ times the round-off
# Numbers are rounded up from this share of a step. It is no simple fraction, unlike the places of
# regular points, so none of those lies on the border.
ROUND_UP_FROM = np.pi / 6


def steps_in(values: Any, step: Any) -> Any:
    """About the nearest whole number of steps."""
    return np.floor(values / step + (1 - ROUND_UP_FROM))


def lattice_step(positions: Positions) -> float:
    """The unit of `untied`."""
    columns = np.ascontiguousarray(positions.T)  # NumPy reduces a long first axis slowly
    return float(np.ptp(columns, axis=1).max() or 1) / STEPS


def untied(positions: Positions) -> Positions:
    """The positions in steps of a fine lattice, each moved by a fixed random share of a step."""
    shares = np.random.default_rng(0).random(positions.shape) - 0.5
    return steps_in(positions, lattice_step(positions)) + shares
