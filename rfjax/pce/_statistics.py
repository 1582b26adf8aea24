"""Estimates from a large sample of a response, whose first axis runs over the samples."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.checks import only_if_concrete
from .._utils.messages import warn

FEW = 10  # with fewer samples in a tail, the standard error itself is unreliable
RARE = 0.01  # a tail of less probability holds hardly any of the few hundred runs of a fit


class Exceedance(NamedTuple):
    """A Monte Carlo estimate. Its standard error leaves out the surrogate's own error."""

    probability: Float[Array, "..."]
    standard_error: Float[Array, "..."]


def exceedance(samples: Float[Array, "S ..."], thresholds: Float[Array, "..."]) -> Exceedance:
    count = len(samples)
    hits = _count_above(samples, thresholds)
    _check_counts(hits, count)
    probability = hits / count
    return Exceedance(probability, jnp.sqrt(probability * (1 - probability) / count))


@only_if_concrete
def _check_counts(hits: Array, count: int) -> None:
    if (least := int(np.min(hits))) < FEW:
        warn(
            f"Only {least} of {count:,} samples exceed the threshold, too few to estimate the "
            "probability or its error. Raise count."
        )
    elif (least := count - int(np.max(hits))) < FEW:
        warn(
            f"Only {least} of {count:,} samples stay below the threshold, too few to estimate "
            "that probability or its error. Raise count."
        )


@jax.jit
def _count_above(samples: Float[Array, "S ..."], thresholds: Float[Array, "..."]) -> Array:
    hits = jax.lax.map(lambda level: jnp.sum(samples > level, axis=0), thresholds.ravel())
    return hits.reshape(thresholds.shape + samples.shape[1:])


def quantile(samples: Float[Array, "S ..."], levels: Float[Array, "..."]) -> Float[Array, "..."]:
    _check_levels(levels, len(samples))
    values = jnp.quantile(samples, levels.ravel(), axis=0)
    return values.reshape(levels.shape + samples.shape[1:])


@only_if_concrete
def _check_levels(levels: Array, count: int) -> None:
    tail = np.minimum(np.asarray(levels), 1 - np.asarray(levels)).min(initial=1)
    if round(tail * count) < FEW and tail < RARE:
        warn(
            f"Of {count:,} samples, fewer than {FEW} lie beyond a quantile that was asked for, so "
            "it may be too close to the mean. Raise count."
        )


@only_if_concrete
def check_tails(
    samples: Float[Array, "S *out"],
    thresholds: Float[Array, "T *#out"],
    error: Float[Array, "*out"],
) -> None:
    """Warn if the surrogate's own error could double the probability of a rare tail.

    `error` is the root mean square error. A polynomial errs most where it has no runs, and if all
    of that error lies in a tail of probability p, it is `error / √p` there.
    """
    values = np.asarray(samples)
    for threshold in np.asarray(thresholds):
        for side in (1, -1):
            beyond = side * (values - threshold)
            tail = np.mean(beyond > 0, axis=0)
            rare = (tail < RARE) & (tail * len(values) >= FEW)  # fewer have their own warning
            if not rare.any():
                continue
            shift = np.asarray(error) / np.sqrt(np.where(rare, tail, 1))
            doubled = rare & (np.mean(beyond > -shift, axis=0) > 2 * tail)
            if doubled.any():
                warn(
                    f"A tail of probability {np.min(tail[doubled]):.2g} lies where the fit had "
                    "few runs or none. The surrogate's own error, which no standard error "
                    "includes, could more than double it. Add runs in that tail, or use "
                    "rf.reliability on the solver itself."
                )
                return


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
