"""The tilted distribution of a censored reading: a cavity times the probability of its bound.

`side` is +1 where the reading lies above its value, and −1 where it lies below.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float

from ..._utils.arrays import epsilon, stop_gradient, to_device
from .tilted_moments import Cavity, Column, Reading, TiltedMoments, tilted_mode

NODES, WEIGHTS = np.polynomial.legendre.leggauss(
    16
)  # on each of five panels, for gradients to 1e-5
CAVITY_REACH = 7.0  # in its stds, on either side of the mode
STEP_REACH = 5.5  # in the widths of the likelihood's step
# Beyond this many stds, the closed form of the variance cancels, and its asymptote takes over.
FAR_TAIL = 8.0


def probit_moments(z: Array, noise: Array, side: Array, cavity: Cavity) -> TiltedMoments:
    """For a bound z on Z plus a normal noise (Rasmussen and Williams 2006, Eq. 3.58)."""
    total = cavity.variance + noise**2
    gap = side * (z - cavity.mean) * jax.lax.rsqrt(total)
    mean, variance = _truncated_moments(gap)
    share = cavity.variance / total
    return TiltedMoments(
        mean=cavity.mean + side * mean * share * jnp.sqrt(total),
        variance=share * (noise**2 + cavity.variance * variance),
        log_density=log_ndtr(-gap),
        residual=side * jnp.sqrt(variance + mean**2),
        tail_excess=jnp.zeros_like(mean),  # Every bound has a warning of its own.
    )


def _truncated_moments(gap: Array) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal variable, given that it is above `gap`."""
    near = jnp.clip(gap, -FAR_TAIL, FAR_TAIL)
    mean = jnp.exp(-(near**2) / 2 - log_ndtr(-near)) / math.sqrt(2 * math.pi)
    variance = 1 - mean * (mean - near)
    far = jnp.maximum(gap, FAR_TAIL)
    excess = 1 / (far + 2 / (far + 3 / (far + 4 / (far + 5 / far))))  # Laplace's continued fraction
    far_variance = excess * (2 / (far + 3 / (far + 4 / (far + 5 / far))) - excess)
    is_far = gap > FAR_TAIL
    return jnp.where(is_far, far + excess, mean), jnp.where(is_far, far_variance, variance)


def censored_moments(reading: Reading, side: Column, cavity: Cavity) -> TiltedMoments:
    """For a noisy bound that passes through a marginal, by quadrature."""
    centre, steps, weights = _rule(*stop_gradient((reading, side, cavity)))
    z = centre + steps
    margin = side * (reading.physical(z) - reading.value) / reading.noise
    logs = log_ndtr(jnp.clip(margin, -1e6, 10)) - (z - cavity.mean) ** 2 / cavity.variance / 2
    largest = stop_gradient(logs.max(axis=0))
    masses = weights * jnp.exp(logs - largest)
    total = masses.sum(axis=0)
    shift = jnp.sum(masses * steps, axis=0) / total
    variance = jnp.sum(masses * (steps - shift) ** 2, axis=0) / total
    log_probability = largest + jnp.log(total) - jnp.log(2 * math.pi * cavity.variance) / 2
    residual = side * _typical_residual(stop_gradient(log_probability))
    return TiltedMoments(centre + shift, variance, log_probability, residual, jnp.zeros_like(shift))


def _typical_residual(log_probability: Column) -> Column:
    """The root mean square of a standard normal variable in a tail of this probability."""
    probability = jnp.clip(jnp.exp(log_probability), epsilon(), 1 - epsilon())
    asymptote = jnp.sqrt(jnp.maximum(-2 * log_probability, 0))
    gap = jnp.where(log_probability < math.log(epsilon()), asymptote, -ndtri(probability))
    mean, variance = _truncated_moments(gap)
    return jnp.sqrt(variance + mean**2)


def _rule(
    reading: Reading, side: Column, cavity: Cavity
) -> tuple[Column, Float[Array, "nodes L"], Float[Array, "nodes L"]]:
    """A point near the mode, and steps from it with their weights.

    The panels end where the integrand changes its scale: around the mode, and around the step of
    the likelihood, which can be far narrower than the cavity.
    """
    std = jnp.sqrt(cavity.variance)
    is_met = side * (cavity.mean - reading.peak) > 0
    centre = jnp.where(is_met, cavity.mean, tilted_mode(reading, cavity))
    _, slope = jax.jvp(reading.physical, (reading.peak,), (1 / reading.noise,))
    step_width = STEP_REACH / jnp.maximum(slope, 1 / std)
    peak_width = 2 * std / (1 + jnp.abs(centre - cavity.mean) / std)
    reach = CAVITY_REACH * std
    step = reading.peak - centre
    ends = jnp.stack([-reach, -peak_width, step - step_width, step + step_width, peak_width, reach])
    ends = jnp.sort(jnp.clip(ends, -reach, reach), axis=0)
    half_widths = jnp.diff(ends, axis=0)[:, None] / 2
    steps = ends[:-1, None] + half_widths * (1 + to_device(NODES)[:, None])
    weights = half_widths * to_device(WEIGHTS)[:, None]
    return centre, steps.reshape(-1, len(centre)), weights.reshape(-1, len(centre))
