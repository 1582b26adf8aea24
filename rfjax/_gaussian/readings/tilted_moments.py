"""The tilted distribution of expectation propagation: a cavity times one reading's likelihood."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..._numerics.special.truncated import NO_LIMIT, truncated_moments
from ..._utils.arrays import epsilon, stop_gradient, to_device
from .readings import NOISE_REACH, Entries, Readings

MEASURED_NODES = 48  # of the quadrature for a measured value
PANEL_NODES, PANEL_WEIGHTS = np.polynomial.legendre.leggauss(16)  # for gradients to 1e-5
ZOOMS = 10  # of the search for the mode. Each narrows it four times, so ten leave a millionth.
CAVITY_REACH = 7.0  # in its stds, on either side of the mode

Rule = tuple[Entries, Float[Array, "nodes E"], Float[Array, "nodes E"]]  # a centre, steps, weights


class Cavity(NamedTuple):
    """The normal distribution of Z at each reading, given the other data."""

    mean: Entries
    variance: Entries


class Tilted(NamedTuple):
    mean: Entries
    variance: Entries
    log_density: Entries  # of the reading in its own units, or the log probability of its bound
    residual: Entries  # how far the reading is from what was expected, in stds


def tilted(readings: Readings, cavity: Cavity) -> Tilted:
    found = _straight(readings, cavity)
    if readings.curves is None:
        return found
    curved = _curved(readings, cavity)
    return Tilted(*(jnp.where(readings.is_curved, a, b) for a, b in zip(curved, found)))


def _straight(readings: Readings, cavity: Cavity) -> Tilted:
    """For a value of Z plus a normal noise, or for limits on that sum."""
    std = jnp.sqrt(cavity.variance + readings.noise**2)
    low, high = (readings.limits.T - cavity.mean) / std
    log_density = jnp.log(readings.slope / std / math.sqrt(2 * math.pi)) - low**2 / 2
    found: tuple[Array, ...] = low, jnp.zeros_like(low), log_density
    residual = low
    if readings.most_limits:
        bounded = truncated_moments(low, jnp.where(readings.is_bound, high, low + 1))
        found = tuple(jnp.where(readings.is_bound, a, b) for a, b in zip(bounded, found))
        residual = jnp.where(readings.is_bound, _root_mean_square(*bounded[:2]), low)
    mean, variance, log_density = found
    share = cavity.variance / std**2
    variance = share * (readings.noise**2 + cavity.variance * variance)
    return Tilted(cavity.mean + mean * share * std, variance, log_density, residual)


def _curved(readings: Readings, cavity: Cavity) -> Tilted:
    """By quadrature."""
    rule = _rule_for_bounds if readings.most_limits else _rule_for_values
    centre, steps, weights = stop_gradient(rule(*stop_gradient((readings, cavity))))
    logs = _log_joint(readings, cavity, centre + steps)
    largest = stop_gradient(logs.max(axis=0))
    masses = weights * jnp.exp(logs - largest)
    total = masses.sum(axis=0)
    shift = jnp.sum(masses * steps, axis=0) / total
    variance = jnp.sum(masses * (steps - shift) ** 2, axis=0) / total
    log_density = largest + jnp.log(total) - jnp.log(2 * math.pi * cavity.variance) / 2
    residual = _residual(*stop_gradient((readings, cavity, centre, log_density)))
    return Tilted(centre + shift, variance, log_density, residual)


def _log_joint(readings: Readings, cavity: Cavity, z: Array) -> Array:
    return readings.log_likelihood(z) - (z - cavity.mean) ** 2 / cavity.variance / 2


def _residual(readings: Readings, cavity: Cavity, mode: Entries, log_density: Entries) -> Entries:
    """For a bound, that of a standard normal variable in a tail of the same probability."""
    curves = readings.curves
    assert curves is not None
    error = (curves.value(mode) - curves.limits[:, 0]) / curves.noise
    distance = jnp.sqrt(error**2 + (mode - cavity.mean) ** 2 / cavity.variance)
    residual = jnp.sign(readings.z - cavity.mean) * distance
    if not readings.most_limits:
        return residual
    probability = jnp.clip(jnp.exp(log_density), epsilon(), 1 - epsilon())
    asymptote = jnp.sqrt(jnp.maximum(-2 * log_density, 0))
    gap = jnp.where(log_density < math.log(epsilon()), asymptote, -ndtri(probability))
    typical = _root_mean_square(*truncated_moments(gap, gap + NO_LIMIT)[:2])
    is_one_sided = readings.is_bound & (jnp.abs(readings.limits) == NO_LIMIT).any(axis=1)
    return jnp.where(is_one_sided, jnp.sign(readings.limits.sum(axis=1)) * typical, residual)


def _root_mean_square(mean: Entries, variance: Entries) -> Entries:
    return jnp.where(mean < 0, -1, 1) * jnp.sqrt(variance + mean**2)


def _mode(readings: Readings, cavity: Cavity) -> Entries:
    """By ever finer grids between the cavity's mean and the reading. There may be two modes."""
    peak = jnp.clip(cavity.mean, *readings.limits.T)
    stencil = jnp.linspace(-1, 1, 9)[:, None]

    def zoom(centre: Array, half_width: Array) -> tuple[Array, None]:
        z = centre + half_width * stencil * (peak - cavity.mean)
        best = _log_joint(readings, cavity, z).argmax(axis=0)
        return jnp.take_along_axis(z, best[None], 0)[0], None

    return jax.lax.scan(zoom, (peak + cavity.mean) / 2, 0.5 / 4.0 ** jnp.arange(ZOOMS))[0]


def _rule_for_values(readings: Readings, cavity: Cavity) -> Rule:
    """By a sinh map, the nodes are close together at the mode and spread out to the cavity's width.

    The distribution has a tail as wide as that where the marginal flattens toward a bound.
    """
    assert readings.curves is not None
    mode = _mode(readings, cavity)
    unit = 2 * jax.lax.rsqrt(1 / cavity.variance + readings.curves.slope(mode) ** 2)
    half_width = 8 * jnp.sqrt(cavity.variance) + jnp.abs(mode - cavity.mean)
    end = jnp.arcsinh(jnp.minimum(half_width / unit, 100))
    u = end * jnp.linspace(-1, 1, MEASURED_NODES)[:, None]
    return mode, unit * jnp.sinh(u), unit * jnp.cosh(u) * 2 * end / (MEASURED_NODES - 1)


def _rule_for_bounds(readings: Readings, cavity: Cavity) -> Rule:
    """Gauss rules on panels, which end where the integrand changes its scale.

    That is around the mode, and around each limit, where the likelihood can be far narrower than
    the cavity.
    """
    assert readings.curves is not None
    std = jnp.sqrt(cavity.variance)
    centre = _mode(readings, cavity)
    reach = CAVITY_REACH * std
    peak_width = 2 * std / (1 + jnp.abs(centre - cavity.mean) / std)
    ends = [-reach, -peak_width, peak_width, reach]
    upper = jnp.where(readings.limits[:, 1] < NO_LIMIT, readings.limits[:, 1], readings.z)
    for limit in [readings.z, upper][: readings.most_limits]:
        limit = jnp.nan_to_num(limit)
        width = NOISE_REACH / jnp.maximum(readings.curves.slope(limit), 1 / std)
        ends += [limit - centre - width, limit - centre + width]
    ordered = jnp.sort(jnp.clip(jnp.stack(ends), -reach, reach), axis=0)
    half_widths = jnp.diff(ordered, axis=0)[:, None] / 2
    steps = ordered[:-1, None] + half_widths * (1 + to_device(PANEL_NODES)[:, None])
    weights = half_widths * to_device(PANEL_WEIGHTS)[:, None]
    return centre, steps.reshape(-1, len(centre)), weights.reshape(-1, len(centre))
