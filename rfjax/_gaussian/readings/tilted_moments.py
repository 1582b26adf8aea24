"""The tilted distribution of expectation propagation: a cavity times one reading's likelihood.

Its moments come from quadrature around its mode.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.marginals.distributions import Marginal
from ..._utils.arrays import stop_gradient

NODES = 48  # of the quadrature
ZOOMS = 10  # of the search for the mode. Each narrows it four times, so ten leave a millionth.
TAIL_SCORE = 3.09  # the normal score of 1e-3, at which a tail is compared with a normal one

Column = Float[Array, " L"]


class Cavity(NamedTuple):
    """The normal distribution of Z at each reading, given the other data."""

    mean: Column
    variance: Column


class TiltedMoments(NamedTuple):
    mean: Column
    variance: Column
    log_density: Column  # of the reading
    residual: Column  # how far the reading is from what was expected, in stds
    tail_excess: Column  # how far its longer tail reaches past a normal one's, in stds


class Reading(NamedTuple):
    """`value = marginal.from_normal(factor · Z) + noise · ε`."""

    marginal: Marginal
    value: Column
    noise: Column
    peak: Column  # the Z that comes closest to the value
    factor: Column | float = 1.0

    def physical(self, z: Any) -> Array:
        return self.marginal.from_normal(self.factor * z)

    def cost(self, cavity: Cavity, z: Any) -> Array:
        """Minus the log of the joint density, without its constant."""
        error = (self.physical(z) - self.value) / self.noise
        return (error**2 + (z - cavity.mean) ** 2 / cavity.variance) / 2


def tilted_mode(reading: Reading, cavity: Cavity) -> Column:
    """The mode, by ever finer grids between the cavity's mean and the peak. There may be two."""
    stencil = jnp.linspace(-1, 1, 9)[:, None]

    def zoom(centre: Array, half_width: Array) -> tuple[Array, None]:
        z = centre + half_width * stencil * (reading.peak - cavity.mean)
        return jnp.take_along_axis(z, reading.cost(cavity, z).argmin(axis=0)[None], 0)[0], None

    return jax.lax.scan(zoom, (reading.peak + cavity.mean) / 2, 0.5 / 4.0 ** jnp.arange(ZOOMS))[0]


def _rule(reading: Reading, cavity: Cavity) -> tuple[Column, Array, Array]:
    """The quadrature rule: the mode, and steps from it with their weights.

    By a sinh map, the nodes are close together at the mode and spread out to the cavity's width.
    The distribution has a tail as wide as that where the marginal flattens toward a bound.
    """
    mode = tilted_mode(reading, cavity)
    _, slope = jax.jvp(reading.physical, (mode,), (1 / reading.noise,))
    unit = 2 * jax.lax.rsqrt(1 / cavity.variance + slope**2)
    half_width = 8 * jnp.sqrt(cavity.variance) + jnp.abs(mode - cavity.mean)
    end = jnp.arcsinh(jnp.minimum(half_width / unit, 100))
    u = end * jnp.linspace(-1, 1, NODES)[:, None]
    return mode, unit * jnp.sinh(u), unit * jnp.cosh(u) * 2 * end / (NODES - 1)


def tilted_moments(reading: Reading, cavity: Cavity) -> TiltedMoments:
    mode, steps, weights = stop_gradient(_rule(*stop_gradient((reading, cavity))))
    costs = reading.cost(cavity, mode + steps)
    least = stop_gradient(costs.min(axis=0))
    masses = weights * jnp.exp(least - costs)
    total = masses.sum(axis=0)
    shift = jnp.sum(masses * steps, axis=0) / total
    variance = jnp.sum(masses * (steps - shift) ** 2, axis=0) / total
    scale = 2 * math.pi * reading.noise * jnp.sqrt(cavity.variance)
    residual = jnp.sign(reading.peak - cavity.mean) * jnp.sqrt(2 * least)
    excess = _tail_excess(*stop_gradient((masses / total, (steps - shift) / jnp.sqrt(variance))))
    return TiltedMoments(mode + shift, variance, jnp.log(total / scale) - least, residual, excess)


def _tail_excess(shares: Float[Array, "nodes L"], standardized: Float[Array, "nodes L"]) -> Column:
    """By the expansion of Cornish and Fisher (1937). Its second order may only add to the first."""
    z = TAIL_SCORE
    skewness = jnp.sum(shares * standardized**3, axis=0)
    kurtosis = jnp.sum(shares * standardized**4, axis=0) - 3
    second = kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    return jnp.abs(skewness) * (z**2 - 1) / 6 + jnp.maximum(second, 0)
