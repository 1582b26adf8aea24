"""The standard normal distribution between two limits, however narrow or far out they are."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from ..._utils.arrays import to_device
from .logarithm import log

NO_LIMIT = 1e6  # stands for an infinite limit, whose derivatives would be NaN
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)  # for moments to nine digits
REACH = 7.5  # in stds. The density has fallen to 1e-12 of its peak there.
FAR = 12.0

Values = Float[Array, "*shape"]


def normal_cdf(x: Values) -> Values:
    """Φ. JAX's `ndtr` takes eight times as long on a CPU."""
    return erfc(-x * math.sqrt(0.5)) / 2


def log_normal_cdf(x: Values) -> Values:
    """log Φ. Past `FAR`, where float32 would underflow, its asymptote is off by at most 0.007."""
    far = jnp.minimum(x, -FAR)
    return log(normal_cdf(jnp.maximum(x, -FAR)) * FAR / -far) + (FAR**2 - far**2) / 2


def truncated_moments(low: Values, high: Values) -> tuple[Values, Values, Values]:
    """The mean, the variance and the log probability. Their closed forms would lose all digits."""
    peak = jnp.clip(0, low, high)
    reach = REACH**2 / (jnp.sqrt(peak**2 + REACH**2) + jnp.abs(peak))
    start = jnp.maximum(low - peak, -reach)[..., None]
    half_width = (jnp.minimum(high - peak, reach)[..., None] - start) / 2
    steps = start + half_width * to_device(1 + NODES)
    masses = to_device(WEIGHTS) * jnp.exp(-steps * (peak[..., None] + steps / 2))
    total = masses.sum(axis=-1)
    shift = jnp.sum(masses * steps, axis=-1) / total
    variance = jnp.sum(masses * (steps - shift[..., None]) ** 2, axis=-1) / total
    log_probability = jnp.log(half_width[..., 0] * total / math.sqrt(2 * math.pi)) - peak**2 / 2
    return peak + shift, variance, log_probability


def truncated_quantile(low: Values, high: Values, score: Values) -> Values:
    """The quantile at the probability `Φ(score)`.

    Past `REACH`, the distribution is nearly exponential, and so a narrower copy of the one there.
    """
    peak = jnp.clip(0, low, high)
    near = jnp.clip(peak, -REACH, REACH)
    stretch = jnp.maximum(jnp.abs(peak) / REACH, 1)
    limits = near + stretch * (jnp.stack([low, high]) - peak)
    shares = normal_cdf(jnp.stack([-score, score]))
    below = jnp.sum(shares * normal_cdf(limits), axis=0)
    above = jnp.sum(shares * normal_cdf(-limits), axis=0)
    tail = jnp.maximum(jnp.minimum(below, above), jnp.finfo(below.dtype).tiny ** 0.9)
    found = jnp.where(below < above, 1, -1) * ndtri(tail)
    return jnp.clip(peak + (found - near) / stretch, low, high)
