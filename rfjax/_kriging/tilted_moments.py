"""One noisy reading of `g(Z)`, given a normal belief about Z: its posterior by quadrature."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._marginals.distributions import Marginal
from .._utils.arrays import stop_gradient

NODES = 48
ZOOMS = 10

Column = Float[Array, " L"]


class Cavity(NamedTuple):
    mean: Column
    variance: Column


class Posterior(NamedTuple):
    mean: Column
    variance: Column
    log_density: Column  # of the reading
    residual: Column  # how far the reading is from what was expected, in stds


class Reading(NamedTuple):
    """`value = marginal.from_normal(Z) + noise · ε`."""

    marginal: Marginal
    value: Column
    noise: Column
    peak: Column  # the Z that comes closest to the value

    def cost(self, belief: Cavity, z: Any) -> Array:
        """Minus the log of the joint density, without its constant."""
        miss = (self.marginal.from_normal(z) - self.value) / self.noise
        return (miss**2 + (z - belief.mean) ** 2 / belief.variance) / 2


def _mode(reading: Reading, belief: Cavity) -> Column:
    """It lies between the belief's mean and the peak, and may be one of two."""
    stencil = jnp.linspace(-1, 1, 9)[:, None]

    def zoom(centre: Array, reach: Array) -> tuple[Array, None]:
        z = centre + reach * stencil * (reading.peak - belief.mean)
        return jnp.take_along_axis(z, reading.cost(belief, z).argmin(axis=0)[None], 0)[0], None

    return jax.lax.scan(zoom, (reading.peak + belief.mean) / 2, 0.5 / 4.0 ** jnp.arange(ZOOMS))[0]


def _rule(reading: Reading, belief: Cavity) -> tuple[Column, Array, Array]:
    """The mode, and steps from it with their weights.

    They are close at the mode and spread out to the belief's own width: where `g` flattens
    towards a bound, the posterior has a tail as wide as that.
    """
    mode = _mode(reading, belief)
    _, slope = jax.jvp(reading.marginal.from_normal, (mode,), (1 / reading.noise,))
    unit = 2 * jax.lax.rsqrt(1 / belief.variance + slope**2)
    reach = 8 * jnp.sqrt(belief.variance) + jnp.abs(mode - belief.mean)
    end = jnp.arcsinh(jnp.minimum(reach / unit, 100))
    u = end * jnp.linspace(-1, 1, NODES)[:, None]
    return mode, unit * jnp.sinh(u), unit * jnp.cosh(u) * 2 * end / (NODES - 1)


def posterior(reading: Reading, belief: Cavity) -> Posterior:
    mode, steps, weights = stop_gradient(_rule(*stop_gradient((reading, belief))))
    costs = reading.cost(belief, mode + steps)
    least = stop_gradient(costs.min(axis=0))
    masses = weights * jnp.exp(least - costs)
    total = masses.sum(axis=0)
    shift = jnp.sum(masses * steps, axis=0) / total
    variance = jnp.sum(masses * (steps - shift) ** 2, axis=0) / total
    scale = 2 * math.pi * reading.noise * jnp.sqrt(belief.variance)
    residual = jnp.sign(reading.peak - belief.mean) * jnp.sqrt(2 * least)
    return Posterior(mode + shift, variance, jnp.log(total / scale) - least, residual)
