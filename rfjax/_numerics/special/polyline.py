"""Piecewise linear approximation of an increasing function that has kinks or jumps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import to_device

# The limit keeps the table near a megabyte when a function has very many jumps.
MAX_KNOTS = 100_000


class Polyline(eqx.Module):
    """Linear interpolation between knots. It is constant beyond its ends."""

    knots: Float[Array, " k"]
    values: Float[Array, " k"]

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.interp(x, self.knots, self.values)


def fit_polyline(
    function: Callable[[Any], Any], lower: float, upper: float, error: float
) -> Polyline:
    """Start with 1,024 pieces, and halve each whose error at its middle is above `error`."""
    knots = np.linspace(lower, upper, 1025)
    values = np.asarray(function(knots), float)
    pending = np.arange(1024)
    # After 40 halvings, the piece that holds a jump is too short for any sample to hit.
    for _ in range(40):
        middles = (knots[pending] + knots[pending + 1]) / 2
        exact = function(middles)
        bad = np.abs(exact - (values[pending] + values[pending + 1]) / 2) > error
        knots = np.insert(knots, pending[bad] + 1, middles[bad])
        values = np.insert(values, pending[bad] + 1, exact[bad])
        left_halves = pending[bad] + np.arange(bad.sum())
        pending = (left_halves[:, None] + [0, 1]).ravel()
        if not pending.size or len(knots) > MAX_KNOTS:
            break
    return Polyline(to_device(knots), to_device(values))
