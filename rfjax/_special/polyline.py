"""Straight pieces that follow a rising function through its kinks and jumps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import to_device

MOST_KNOTS = 100_000


class Polyline(eqx.Module):
    """It is constant past its ends."""

    knots: Float[Array, " k"]
    values: Float[Array, " k"]

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.interp(x, self.knots, self.values)


def follow(function: Callable[[Any], Any], lower: float, upper: float, error: float) -> Polyline:
    """Halve each piece that misses the function by more than `error` at its middle."""
    knots = np.linspace(lower, upper, 1025)
    values = np.asarray(function(knots), float)
    open_ = np.arange(1024)
    for _ in range(40):  # which leaves a jump a piece that no sample will hit
        middles = (knots[open_] + knots[open_ + 1]) / 2
        found = function(middles)
        bad = np.abs(found - (values[open_] + values[open_ + 1]) / 2) > error
        knots, values = (
            np.insert(old, open_[bad] + 1, new[bad])
            for old, new in ((knots, middles), (values, found))
        )
        open_ = ((open_[bad] + np.arange(bad.sum()))[:, None] + [0, 1]).ravel()
        if not open_.size or len(knots) > MOST_KNOTS:
            break
    return Polyline(to_device(knots), to_device(values))
