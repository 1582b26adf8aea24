"""Estimates from a large sample of a response, whose first axis runs over the samples."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import traced
from .._messages import warn

FEW = 10  # with fewer samples in a tail, the standard error itself is unreliable


class Exceedance(NamedTuple):
    """A Monte Carlo estimate. Its standard error leaves out the surrogate's own error."""

    probability: Float[Array, "..."]
    standard_error: Float[Array, "..."]


def exceedance(samples: Float[Array, "S ..."], thresholds: Float[Array, "..."]) -> Exceedance:
    count, hits = len(samples), _count_above(samples, thresholds)
    if not traced(hits) and (least := int(np.min(hits))) < FEW:
        warn(
            f"Only {least} of {count:,} samples exceed the threshold, too few to estimate the "
            "probability or its error. Raise count."
        )
    probability = hits / count
    return Exceedance(probability, jnp.sqrt(probability * (1 - probability) / count))


@jax.jit
def _count_above(samples: Float[Array, "S ..."], thresholds: Float[Array, "..."]) -> Array:
    hits = jax.lax.map(lambda level: jnp.sum(samples > level, axis=0), thresholds.ravel())
    return hits.reshape(thresholds.shape + samples.shape[1:])


def quantile(samples: Float[Array, "S ..."], levels: Float[Array, "..."]) -> Float[Array, "..."]:
    values = jnp.quantile(samples, levels.ravel(), axis=0)
    return values.reshape(levels.shape + samples.shape[1:])


@jax.jit
def density(
    samples: Float[Array, "S ..."], std: Float[Array, "..."], values: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Gaussian kernel smoothing, with the bandwidth that is best for a normal response."""
    width = std * (4 / (3 * len(samples))) ** 0.2

    @jax.checkpoint
    def at(value: Float[Array, ""]) -> Float[Array, "..."]:
        kernels = jnp.exp(-(((value - samples) / width) ** 2) / 2)
        return kernels.mean(axis=0) / (width * math.sqrt(2 * math.pi))

    return jax.lax.map(at, values.ravel()).reshape(values.shape + samples.shape[1:])
