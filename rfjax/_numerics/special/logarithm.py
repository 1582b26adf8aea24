"""A logarithm that a CPU can vectorize in float64.

XLA calls the C library for each number, which takes five times as long. The Nataf correction of
lognormal components has three logarithms for each exponential, so they would be most of its work.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LOWEST = math.sqrt(0.5)  # A power of two takes any number into the range from this to its double.
MANTISSA_BITS = 52
# `log(1 + f) / f` over that range, to round-off. It has no division, which would make XLA split
# the kernel's loop into several, each compiled apart.
_COEFFICIENTS = (
    np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, 19, [LOWEST - 1, 2 * LOWEST - 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def polynomial(coefficients: list[Any], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """From the constant up, by Estrin's scheme. In Horner's, each step waits for the one before."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2])]
    return polynomial(pairs + coefficients[2 * len(pairs) :], x * x)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(1 + x)` for a finite x above −1."""
    return _polynomial_log(1 + x, x) if x.dtype == jnp.float64 else jnp.log1p(x)


@log1p.defjvp
def _log1p_jvp(primals: Any, tangents: Any) -> Any:
    return log1p(*primals), tangents[0] / (1 + primals[0])


@jax.custom_jvp
def log(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a finite y above 0."""
    return _polynomial_log(y, y - 1) if y.dtype == jnp.float64 else jnp.log(y)


@log.defjvp
def _log_jvp(primals: Any, tangents: Any) -> Any:
    return log(*primals), tangents[0] / primals[0]


@jax.jit
def _polynomial_log(y: Float[Array, "*shape"], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """With `y = 1 + x = 2ᵉ (1 + f)`, it is `e log 2 + log(1 + f)`."""
    bits = jax.lax.bitcast_convert_type(y, np.int64)
    exponent = (bits - int(np.float64(LOWEST).view(np.int64))) >> MANTISSA_BITS
    reduced = jax.lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), np.float64)
    f = jnp.where(exponent == 0, x, reduced - 1)  # A small x would lose digits in 1 + x.
    series = polynomial(_COEFFICIENTS, f)
    return jnp.where(y > 0, exponent.astype(np.int32) * math.log(2) + f * series, jnp.nan)
