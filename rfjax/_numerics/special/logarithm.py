"""A logarithm that a CPU can vectorize in float64.

XLA calls the C library for each number, which takes ten times as long. The Nataf correction of
lognormal components has three logarithms for each exponential, so they would be most of its work.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

NEAR_ZERO = 0.1  # Below this the series alone gives all the digits.
SERIES_TERMS = 6  # The next one is under 1e-16 of the result.


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`log(1 + x)` for x above −1 and within the range of float32."""
    return _refined_log1p(x) if x.dtype == jnp.float64 else jnp.log1p(x)


@log1p.defjvp
def _log1p_jvp(primals: Any, tangents: Any) -> Any:
    return log1p(*primals), tangents[0] / (1 + primals[0])


@jax.jit
def _refined_log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm in float32, plus the rest from `log(a / b) = 2 artanh((a − b) / (a + b))`."""
    is_small = jnp.abs(x) < NEAR_ZERO
    a = 1 + x
    rough = jnp.where(is_small, 0, jnp.log(a.astype(jnp.float32))).astype(x.dtype)
    b = jnp.exp(rough)
    ratio = jnp.where(is_small, x, a - b) / (a + b)
    square = ratio * ratio
    series: Any = 2 / (2 * SERIES_TERMS - 1)
    for k in reversed(range(SERIES_TERMS - 1)):
        series = series * square + 2 / (2 * k + 1)
    return rough + ratio * series
