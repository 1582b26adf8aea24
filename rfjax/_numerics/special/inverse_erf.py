"""The inverse error function, in a form that a CPU can vectorize in float64.

XLA's own calls the C library for a logarithm, which is most of the time of a normal number.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfcinv, erfinv

from .logarithm import log, polynomial

# With `w = −log(1 − x²)`, `erfinv(x) / x` is smooth in w near the centre, and in √w in the tails
# (Giles 2011). The second range ends at the last number below 1.
CENTRE = 0.0, 6.25
TAILS = 2.5, 6.1
DEGREE = 25  # of each polynomial, which then reaches round-off


def erf_inv(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x between −1 and 1."""
    if x.dtype != jnp.float64:
        return jax.lax.erf_inv(x)
    w = -log((1 - x) * (1 + x))
    is_central = w < CENTRE[1]
    t = jnp.where(is_central, _mapped(w, CENTRE), _mapped(jnp.sqrt(w), TAILS))
    return x * polynomial([jnp.where(is_central, *pair) for pair in _coefficients()], t)


def _mapped(value: Array, ends: tuple[float, float]) -> Array:
    """From between the ends to between −1 and 1."""
    return (value - sum(ends) / 2) * (2 / (ends[1] - ends[0]))


@functools.cache
def _coefficients() -> list[tuple[float, float]]:
    def ratio(w: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-w))
        return np.where(w < 1, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x

    def powers(function: Callable[..., np.ndarray], ends: tuple[float, float]) -> list[float]:
        series = np.polynomial.Chebyshev.interpolate(function, DEGREE, ends)
        return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()

    return list(zip(powers(ratio, CENTRE), powers(lambda root: ratio(root**2), TAILS)))
