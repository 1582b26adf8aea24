"""Gamma and Beta quantiles as functions of a standard normal variable.

JAX has neither quantile, and no derivative of the incomplete beta function in its parameters.
Both densities are log-concave in `y = log x` or `y = logit x`, so one routine serves: integrate
the nearer tail in logs, invert by Newton's method, and tabulate `y` against `z`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, Float

from ..._utils.arrays import to_device
from .roots import fixed_point
from .table import Table, tabulate

# Tables cover |z| up to this, where the tail's probability is 2e-33.
Z_LIMIT = 12.0


class Resolution(NamedTuple):
    """The range of z that a table covers, its number of pieces, and the work for each node."""

    z_limit: float
    pieces: int
    newton_steps: int


FINE = Resolution(Z_LIMIT, 64, 24)  # accurate to round-off
COARSE = Resolution(7.0, 4, 9)  # 40 times cheaper, for a table in each sample

# A double-exponential rule on (0, ∞): abscissae exp(τ − exp(−τ)), and the logs of their weights.
_TAU = np.linspace(-3.6, 4.6, 96)
_STEPS = np.exp(_TAU - np.exp(-_TAU))
_LOG_WEIGHTS = np.log((_TAU[1] - _TAU[0]) * _STEPS * (1 + np.exp(-_TAU)))


def _quantile_table(
    log_density: Callable[[Array], Array], start: Callable[..., Array], resolution: Resolution
) -> Table:
    """`log_density` is concave and unnormalized, with its peak of 0 at y = 0."""

    def slope(y: Array) -> Array:
        return jax.jvp(log_density, (y,), (jnp.ones_like(y),))[1]

    def log_tail(y: Array, side: Array) -> Array:
        """The log of the density's integral from y to `side` · ∞."""
        first, second = jax.jvp(slope, (y,), (jnp.ones_like(y),))
        scale = jax.lax.stop_gradient(1 / (jnp.abs(first) + jnp.sqrt(jnp.abs(second))))
        abscissae = y[..., None] + (side * scale)[..., None] * to_device(_STEPS)
        return logsumexp(log_density(abscissae) + to_device(_LOG_WEIGHTS), axis=-1) + jnp.log(scale)

    halves = log_tail(jnp.zeros(2), jnp.array([-1.0, 1.0]))
    log_total = logsumexp(halves)

    def quantile(nodes: np.ndarray) -> Array:
        z = jnp.asarray(nodes)
        side = jnp.where(log_ndtr(z) < halves[0] - log_total, -1.0, 1.0)
        target = log_ndtr(-side * z) + log_total

        def newton(y: Array) -> Array:
            tail = log_tail(y, side)
            return y + side * (tail - target) * jnp.exp(tail - log_density(y))

        # The log of either tail is concave, so the iteration cannot cycle or run away.
        return fixed_point(newton, start(side, -target), resolution.newton_steps)

    return tabulate(quantile, -resolution.z_limit, resolution.z_limit, resolution.pieces)


@functools.partial(jax.jit, static_argnames="resolution")
def gamma_table(shape: Float[Array, ""], resolution: Resolution = FINE) -> Table:
    """`log(x / mean)` against z."""

    def start(side: Array, minus_log_tail: Array) -> Array:
        return side * jnp.log1p(
            jnp.maximum(minus_log_tail, 0) / shape + jnp.sqrt(jnp.abs(minus_log_tail) / shape)
        )

    return _quantile_table(lambda y: shape * (y - jnp.expm1(jnp.minimum(y, 60))), start, resolution)


@functools.partial(jax.jit, static_argnames="resolution")
def beta_table(a: Float[Array, ""], b: Float[Array, ""], resolution: Resolution = FINE) -> Table:
    """`logit x − logit mean` against z."""
    mean = a / (a + b)

    def log_density(y: Array) -> Array:
        # Each branch keeps its exponential below 1.
        left = jnp.where(y < 0, y, 0)
        right = jnp.where(y < 0, 0, y)
        return (
            a * left
            - b * right
            - (a + b) * jnp.log1p(mean * jnp.expm1(left) + (1 - mean) * jnp.expm1(-right))
        )

    def start(side: Array, minus_log_tail: Array) -> Array:
        return side * jnp.log1p(jnp.sqrt(jnp.abs(minus_log_tail) * (1 / a + 1 / b)))

    return _quantile_table(log_density, start, resolution)
