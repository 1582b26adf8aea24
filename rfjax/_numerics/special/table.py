"""Piecewise polynomial tables, so that a costly function is evaluated once and not per entry."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import module_of, to_device
from ..linalg.arithmetic import dot

# A higher degree would need fewer pieces, but its monomial basis would lose more digits.
DEGREE = 9
_NODES = np.cos(np.pi * np.arange(DEGREE, -1, -1) / DEGREE)  # with both ends, so pieces join
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


class Table(eqx.Module):
    """A function on `[lower, upper]`, continued along its tangents outside."""

    coefficients: Float[Array, "degree+1 pieces"]
    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.with_slope(x)[0]

    @jax.jit
    def with_slope(self, x: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """The value and the derivative, by Horner's rule."""
        pieces = self.coefficients.shape[1]
        density = pieces / (self.upper - self.lower)
        place = (x - self.lower) * density
        piece = jnp.clip(jnp.floor(place), 0, pieces - 1)
        local = 2 * (place - piece) - 1
        clipped = jnp.where(jnp.abs(local) <= 1, local, jnp.sign(local))
        index = piece.astype("int32")
        value = slope = jnp.zeros_like(clipped)
        for row in self.coefficients:
            slope = slope * clipped + value
            value = value * clipped + jnp.take(row, index, mode="clip")
        return value + slope * (local - clipped), 2 * density * slope


def tabulate(function: Callable[[Any], Any], lower: float, upper: float, pieces: int) -> Table:
    """Interpolate at Chebyshev points. `function` gets NumPy float64 and may return JAX arrays."""
    nodes = lower + (np.arange(pieces) + (_NODES[:, None] + 1) / 2) * (upper - lower) / pieces
    values = function(nodes)
    # The fit is to differences from each piece's first value, which keeps round-off out of slopes.
    coefficients = dot(module_of(values).array(_TO_POWERS.tolist()), values - values[0])
    return Table(to_device(coefficients + np.eye(DEGREE + 1)[:, -1:] * values[0]), lower, upper)
