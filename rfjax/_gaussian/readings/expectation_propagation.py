"""Measured values as Gaussian data on the standardized Gaussian field Z.

An exact value is transformed through its marginal. A bound cannot be, nor can a reading whose noise
the marginal bends. Such a reading is replaced by the Gaussian datum that moves the mean and the
variance of Z as the reading does, given what the other data say of Z there: its cavity. That is
expectation propagation (Minka 2001). It gives the likelihood, and a start for `hidden.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._model.marginals.distributions import Marginal
from ..._model.marginals.transform import Transform
from ..._numerics.linalg.arithmetic import dot, total
from ..._numerics.linalg.batched import cholesky, solve_lower
from ..._numerics.neighbours.local_systems import KEEP_SOLVED, innovation, map_systems, with_noise
from ..._utils.arrays import epsilon, stop_gradient
from ..._utils.points import block_size, map_rows
from .data_covariance import between_entries
from .observations import Data
from .readings import Entries, Readings, has_nonlinear
from .tilted_moments import Cavity, tilted

NEIGHBOURS = 15  # for each cavity
SWEEPS = 5  # All readings are updated at once in each.
# Bounds that lie close together overshoot if all take their full step at once. So they take this
# share of it, in more sweeps.
DAMPING = 0.6
DAMPED_SWEEPS = 14
FEW_ENTRIES = 400  # Up to this, cavities from all the data cost no more than those from neighbours.
PROPAGATION_WORK = 2000  # about how many numbers all the sweeps compute for one reading
LEAST_PRECISION = 1e-3  # of a Gaussian datum, which cannot be 0 or negative; the prior's is 1
# The prior variance that stands for an unknown mean. A std of three times the field's is vague,
# and keeps the matrices well conditioned in float32.
UNKNOWN_MEAN_VARIANCE = 9.0

NearEntries = Int[Array, "E m"]  # each entry's neighbours, the nearest first; −1 is none
# The cavities of the noisy entries, given the values and the noise of all.
Cavities = Callable[[Entries, Entries], Cavity]


class GaussianData(NamedTuple):
    """Each entry as a Gaussian datum.

    Its value is NaN if the field cannot have given the reading.
    """

    values: Entries
    noise: Entries
    log_factor: Entries  # the reading's density over that of the Gaussian datum
    residuals: Entries  # for replaced readings, from their cavities; NaN for the others

    @classmethod
    def of(cls, values: Entries, noise: Entries, log_factor: Entries) -> "GaussianData":
        """Data of which none has been replaced."""
        return cls(values, noise, log_factor, jnp.full_like(values, jnp.nan))


def needs_neighbours(marginals: tuple[Marginal, ...] | None, data: Data) -> bool:
    """Whether any reading needs expectation propagation."""
    return data.censored is not None or has_nonlinear(marginals, data)


def trial_standardize(transform: Transform, data: Data) -> Entries:
    """A quick test of the data. It is not finite where the field cannot have given a value."""
    return Readings.of(transform, data).z


def standardize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: bool,
    near: NearEntries | None = None,
    drift: Float[Array, "E p"] | None = None,
) -> GaussianData:
    """The data as Gaussian data on Z.

    `near` gives each entry's neighbours. Without it, the data must be few enough to compare all
    pairs. `drift` has the terms of an unknown mean, which may then lie far from the field's own.
    """
    readings = Readings.of(transform, data)
    transformed = GaussianData.of(readings.z, readings.noise, jnp.log(readings.slope))
    if not needs_neighbours(transform.marginals, data):
        return transformed
    has_bounds = data.censored is not None
    if has_bounds and near is None and len(data.entries) <= FEW_ENTRIES:
        cavities = _from_all(kernel, data, unknown_mean)
    else:
        nearest = _nearest(data) if near is None else near[data.noisy, :NEIGHBOURS]
        cavities = _from_neighbours(kernel, data, unknown_mean, nearest)
    if drift is not None:
        cavities = _about_drift(cavities, data, drift)
    noisy = readings.take(data.noisy)

    def sweep(last: GaussianData, _: None) -> tuple[GaussianData, None]:
        own = GaussianData(*(x[data.noisy] for x in last))
        new = _matched(noisy, cavities(last.values, last.noise), own, DAMPING if has_bounds else 1)
        changed = (jnp.where(noisy.is_hidden, a, b) for a, b in zip(new, own))
        return GaussianData(*(x.at[data.noisy].set(y) for x, y in zip(last, changed))), None

    start = transformed._replace(
        noise=jnp.where(readings.is_hidden, LEAST_PRECISION**-0.5, readings.noise)
    )
    step = jax.checkpoint(sweep, policy=KEEP_SOLVED, prevent_cse=False)
    return jax.lax.scan(step, start, length=DAMPED_SWEEPS if has_bounds else SWEEPS)[0]


def _matched(readings: Readings, cavity: Cavity, last: GaussianData, step: float) -> GaussianData:
    """Moment matching: the Gaussian data that turn each cavity into its tilted distribution.

    With a `step` below 1, they go only that share of the way there from the last ones.
    """
    mean, variance, log_density, residuals = tilted(readings, cavity)
    variance = jnp.where(readings.is_hidden, variance, 1)
    precision = jnp.maximum(1 / variance - 1 / cavity.variance, LEAST_PRECISION)
    values = mean + (mean - cavity.mean) / (cavity.variance * precision)
    if step < 1:
        kept = (1 - step) / jnp.where(readings.is_hidden, last.noise, 1) ** 2
        precision = kept + step * precision
        values += kept / precision * (jnp.where(readings.is_hidden, last.values, 0) - values)
    predictive = cavity.variance + 1 / precision
    squares = (values - cavity.mean) ** 2 / predictive
    log_gaussian = -(squares + jnp.log(2 * math.pi * predictive)) / 2
    return GaussianData(values, precision**-0.5, log_density - log_gaussian, residuals)


def _from_neighbours(
    kernel: Covariance, data: Data, unknown_mean: bool, near: Int[Array, "noisy m"]
) -> Cavities:
    members = jnp.column_stack([near, data.noisy])
    members = jnp.where(data.active()[members], members, -1)
    floor = jnp.full(members.shape[1], _least_noise())

    def matrix(members: Array) -> Array:
        covariance = _covariance(kernel, data.select(members), unknown_mean)
        return with_noise(covariance, floor, members >= 0)

    matrices = map_systems(jax.vmap(matrix), members, members.shape[1] * kernel.components)

    def cavities(values: Entries, noise: Entries) -> Cavity:
        others = (members >= 0).at[:, -1].set(False) & jnp.isfinite(values)[members]
        values = jnp.where(others, values[members], 0)
        noise = jnp.where(others, noise[members], 0)
        noisy = matrices + noise[..., None] ** 2 * jnp.eye(noise.shape[1])
        white, log_variance = jax.vmap(innovation)(noisy, values[..., None])
        # The entry's own value was set to 0, so its residual is minus the predicted mean.
        std = jnp.exp(log_variance / 2)
        return Cavity(-white[:, 0] * std, std**2)

    return cavities


def _from_all(kernel: Covariance, data: Data, unknown_mean: bool) -> Cavities:
    """Each value is predicted from all the others, with one factorization (Dubrule 1983)."""
    covariance = _covariance(kernel, data, unknown_mean)

    def cavities(values: Entries, noise: Entries) -> Cavity:
        used = data.active() & jnp.isfinite(values)
        values = jnp.where(used, values, 0)
        noise = jnp.sqrt(jnp.where(used, noise, 0) ** 2 + _least_noise() ** 2)
        factor = cholesky(with_noise(covariance, noise, used))
        inverse_factor = solve_lower(factor, jnp.eye(len(factor)))
        variance = 1 / jnp.sum(inverse_factor**2, axis=0)
        mean = values - variance * dot(inverse_factor.T, dot(inverse_factor, values))
        variance = jnp.maximum(variance - noise**2, _least_noise() ** 2)
        return Cavity(mean[data.noisy], variance[data.noisy])

    return cavities


def _about_drift(cavities: Cavities, data: Data, drift: Float[Array, "E p"]) -> Cavities:
    """The same cavities, around the drift that fits the data best by weighted least squares."""

    def shifted(values: Entries, noise: Entries) -> Cavity:
        used = data.active() & jnp.isfinite(values)
        weighted = jnp.where(used, 1 / (1 + noise**2), 0) * drift.T
        right = dot(weighted, jnp.where(used, values, 0))
        trend = dot(drift, jnp.linalg.solve(dot(weighted, drift), right))
        found = cavities(values - trend, noise)
        return found._replace(mean=found.mean + trend[data.noisy])

    return shifted


def _least_noise() -> float:
    """The std of a noise that all data get, so that no matrix is singular.

    Its variance is the root of the round-off, which leaves half of the digits.
    """
    return epsilon() ** 0.25


def _covariance(kernel: Covariance, data: Data, unknown_mean: bool) -> Float[Array, "E E"]:
    _, components = data.places()
    same = components[:, None] == components
    return between_entries(kernel, data) + UNKNOWN_MEAN_VARIANCE * unknown_mean * same


def _nearest(data: Data) -> Int[Array, "noisy m"]:
    """Each noisy entry's nearest others, by comparing all pairs. It works on traced data."""
    places = stop_gradient(data.sites.offsets)[data.places()[0]]
    active = data.active()

    def search(own: Array) -> Array:
        squares = total((x[own, None] - x) ** 2 for x in places.T)
        others = active & (own[:, None] != jnp.arange(len(places)))
        nearness = jnp.where(others, -rounded(squares), -jnp.inf)
        _, found = jax.lax.top_k(nearness, min(NEIGHBOURS, len(places)))
        return jnp.where(jnp.take_along_axis(others, found, 1), found, -1)

    return map_rows(search, data.noisy, block_size(len(places)))


def rounded(distances: Array) -> Array:
    """To three digits, so that ties are broken by order and not by round-off."""
    return jax.lax.reduce_precision(distances.astype("float32"), 8, 10)
