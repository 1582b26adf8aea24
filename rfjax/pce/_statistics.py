"""Estimates from a large sample of a response, whose first axis runs over the samples."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.checks import only_if_concrete

FEW = 10  # samples beyond a quantile, with which its probability is known to a third
RARE = 0.01  # a tail of less probability holds hardly any of the few hundred runs of a fit
HALVINGS = 12  # of the logarithm of a probability, which find it to a third of a percent


class Exceedance(NamedTuple):
    """A Monte Carlo estimate. Its standard error covers the surrogate's own error too."""

    probability: Float[Array, "..."]
    standard_error: Float[Array, "..."]


@jax.jit
def exceedance(
    samples: Float[Array, "S *out"], thresholds: Float[Array, "..."], error: Float[Array, "*out"]
) -> Exceedance:
    """`error` is the surrogate's root mean square error. The most it can do is two errors."""
    count = len(samples)

    def one(threshold: Float[Array, ""]) -> Exceedance:
        probability = jnp.mean(samples > threshold, axis=0, dtype=samples.dtype)
        # With no sample on one side, about one could still have been there.
        sampling = jnp.sqrt((probability * (1 - probability) + 1 / count) / count)
        more = _greatest_tail(samples - threshold, error) - probability
        less = _greatest_tail(threshold - samples, error) - (1 - probability)
        return Exceedance(probability, jnp.hypot(sampling, jnp.maximum(more, less).clip(0) / 2))

    found = jax.lax.map(one, thresholds.ravel())
    return jax.tree.map(lambda x: x.reshape(thresholds.shape + samples.shape[1:]), found)


def _could_reach(excess: Array, error: Array, tail: Array) -> Array:
    """Whether the surrogate's error could put this share of the samples above 0.

    A polynomial errs most where it has no runs. If all of its error lies in a tail of probability
    p, it is `error / √p` there.
    """
    return jnp.mean(excess > -error / jnp.sqrt(tail), axis=0) >= tail


def _greatest_tail(excess: Float[Array, "S *out"], error: Float[Array, "*out"]) -> Array:
    """The greatest share that the error could put above 0."""

    def raised(step: Array, tail: Array) -> Array:
        higher = tail * len(excess) ** (0.5 ** (step + 1)).astype(tail.dtype)
        return jnp.where(_could_reach(excess, error, higher), higher, tail)

    return jax.lax.fori_loop(0, HALVINGS, raised, jnp.full_like(excess[0], 1 / len(excess)))


def quantile(
    samples: Float[Array, "S *out"], levels: Float[Array, "..."], error: Float[Array, "*out"]
) -> Float[Array, "..."]:
    """It refuses a rare level whose probability is not known to a factor of 2: NaN under `jit`."""
    values, too_few, too_rough = _quantiles(samples, levels.ravel(), error)
    _refuse(too_few, too_rough, len(samples))
    return jnp.where(too_few | too_rough, jnp.nan, values).reshape(levels.shape + samples.shape[1:])


@jax.jit
def _quantiles(samples: Array, levels: Array, error: Array) -> tuple[Array, Array, Array]:
    def faults(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        level, value = pair
        tail = jnp.minimum(level, 1 - level)
        too_rough = _could_reach(jnp.sign(level - 0.5) * (samples - value), error, 2 * tail)
        too_few = jnp.full_like(too_rough, jnp.round(tail * len(samples)) < FEW)
        return too_few & (tail < RARE), too_rough & (tail < RARE)

    values = jnp.quantile(samples, levels, axis=0)
    too_few, too_rough = jax.lax.map(faults, (levels, values))
    return values, too_few, too_rough


@only_if_concrete
def _refuse(too_few: Array, too_rough: Array, count: int) -> None:
    if np.any(too_few):
        raise ValueError(
            f"Of {count:,} samples, fewer than {FEW} lie beyond a quantile that was asked for. "
            "Raise count."
        )
    if np.any(too_rough):
        raise ValueError(
            "A quantile that was asked for lies where the fit had few runs or none, and the "
            "surrogate's own error could more than double its probability. Add runs, fit a "
            "smoother response such as the logarithm, or use rf.reliability on the solver itself."
        )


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
