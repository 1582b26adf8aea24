"""Measured values as data on the standardized Gaussian field Z.

An exact value is transformed through its marginal. A noisy reading of a non-normal component cannot
be, so it is replaced by the Gaussian datum that moves the mean and the variance of Z as the reading
does. That is expectation propagation (Minka 2001). A censored reading is replaced in the same way.

What the other data say of Z at a reading is its cavity distribution. It comes at first from the
nearest data. If farther data would change the result, the iteration goes on with cavities from all
the data.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._model.marginals.distributions import Marginal
from ..._model.marginals.transform import Transform
from ..._numerics.linalg.arithmetic import safe_divide, safe_sqrt, total
from ..._numerics.neighbours.local_systems import KEEP_SOLVED
from ..._utils.arrays import stop_gradient
from ..._utils.points import block_size, map_rows
from .cavities import CavitySystems, cavities_from_all
from .flags import FAR_REACHING, LONG_TAILED, OUTLYING
from .observations import Data
from .readings import Readings, has_nonlinear
from .tilted_moments import Cavity

NEIGHBOURS = 15  # for each cavity
SWEEPS = 5  # All readings are updated at once in each. A last one that still moves is flagged.
SWEEPS_WITH_ALL = 3  # In trials, more of these moved no std by a hundredth.
# Censored readings that lie close together overshoot if all take their full step at once. So they
# take this share of it, in more sweeps.
DAMPING = 0.6
DAMPED_SWEEPS = 14
FEW_ENTRIES = 400  # Up to this, cavities from all the data cost no more than those from neighbours.
PROPAGATION_WORK = 2000  # about how many numbers all the sweeps compute for one reading
# The change in a censored reading's std for a shift of its cavity by one std: that of a normal
# distribution that is truncated at its mean.
CENSORED_SENSITIVITY = 0.3
# N equal bounds get about 1 + this · ln N times the precision of one, for N from 2 to 40. For
# bounds along a rough field it is less, so this errs to a larger spread.
REDUNDANCY_GAIN = 0.95
IMPOSSIBLE_RESIDUAL = 8  # in stds. A bound that the other data miss by this much is flagged.
LEAST_PRECISION = 1e-3  # of a Gaussian datum, which cannot be 0 or negative; the prior's is 1
# A Gaussian datum cannot increase a variance. A reading that does, by this factor, is flagged.
MAX_VARIANCE_RATIO = 1.05
# A reading is flagged if the exact quantile of 1e-3 lies this many stds past the normal one. The
# samples then pass it five times too seldom.
MAX_TAIL_EXCESS = 0.45
LEAST_SHARE = 0.02  # of one reading in the data's precision. Below it, round-off could flag it.

# Limits on `_far_effect`. In trials, a std from the nearest data was too low by about half of it,
# and at most by all of it. Cavities from all the data are phased in between the first two limits,
# so that results stay continuous. Where the data are too many for that, the third gives a warning.
PHASE_IN_START = 0.02
PHASE_IN_END = 0.04
WARNED_EFFECT = 0.06

Entries = Float[Array, " E"]
Table = Float[Array, "L n"]
NearEntries = Int[Array, "E m"]  # each entry's neighbours, the nearest first; −1 is none


class GaussianData(NamedTuple):
    """Each entry as a Gaussian datum.

    Its value is NaN if the field cannot have given the reading.
    """

    values: Entries
    noise: Entries
    log_factor: Entries  # the reading's density over that of the Gaussian datum
    residuals: Entries  # for replaced readings, from their neighbours; NaN for the others
    means: Entries  # of Z given a replaced reading and its cavity
    surplus: Entries  # the precision that the Gaussian datum has and the reading has not
    flags: Int[Array, " E"]  # OUTLYING, FAR_REACHING, LONG_TAILED or 0

    @classmethod
    def of(cls, values: Entries, noise: Entries, log_factor: Entries) -> "GaussianData":
        """Data of which none has been replaced."""
        zeros = jnp.zeros_like(values)
        return cls(values, noise, log_factor, zeros + jnp.nan, zeros, zeros, zeros.astype("int32"))


def needs_neighbours(marginals: tuple[Marginal, ...] | None, data: Data) -> bool:
    """Whether any reading needs expectation propagation."""
    return data.censored is not None or has_nonlinear(marginals, data)


def trial_standardize(transform: Transform, data: Data) -> Entries:
    """A quick test of the data. It is not finite where the field cannot have given a value."""
    readings = Readings.of(transform, data)
    return data.gather(jnp.where(readings.refused, jnp.nan, readings.z))


def standardize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: bool,
    near: NearEntries | None = None,
    *,
    for_density: bool = False,
) -> GaussianData:
    """The data as Gaussian data on Z.

    `near` gives each entry's neighbours. Without it, the data must be few enough to compare all
    pairs and to factorize. `log_factor` is valid only with `for_density`, which takes each reading
    given its neighbours alone.
    """
    readings = Readings.of(transform, data)
    values, noise, slope = map(data.gather, (readings.z, readings.noise, readings.slope))
    transformed = GaussianData.of(values, noise, jnp.log(slope))
    if not needs_neighbours(transform.marginals, data):
        return transformed
    is_censored = data.censored is not None
    replaced = data.gather(readings.replaced)
    nearest = _nearest(data) if near is None else near[data.noisy, :NEIGHBOURS]
    systems = CavitySystems.of(kernel, data, nearest, unknown_mean)
    from_all = functools.partial(cavities_from_all, kernel, data, unknown_mean)

    def propagated(
        start: GaussianData, cavities: Callable[..., Cavity], sweeps: int
    ) -> GaussianData:
        def sweep(last: GaussianData, _: None) -> tuple[GaussianData, None]:
            new = _matched(
                readings, cavities(last.values, last.noise), last, DAMPING if is_censored else 1.0
            )
            return GaussianData(
                *(jnp.where(replaced, a, b) for a, b in zip(new, transformed))
            ), None

        step = jax.checkpoint(sweep, policy=KEEP_SOLVED, prevent_cse=False)
        return jax.lax.scan(step, start, length=sweeps)[0]

    def given_all(local: GaussianData, share: Array) -> GaussianData:
        whole = propagated(local, from_all, DAMPED_SWEEPS // 2 if is_censored else SWEEPS_WITH_ALL)
        return _interpolated(local, _without_surplus(whole, systems, replaced), share, replaced)

    start = transformed._replace(noise=jnp.where(replaced, LEAST_PRECISION**-0.5, noise))
    if is_censored and near is None and len(values) <= FEW_ENTRIES:
        found = propagated(start, from_all, DAMPED_SWEEPS)
        if not for_density:
            found = _without_redundancy(_without_surplus(found, systems, replaced), systems, noise)
        return _checked(found, readings)
    found = propagated(start, systems.cavities, DAMPED_SWEEPS if is_censored else SWEEPS)
    if not for_density and len(values) > NEIGHBOURS // 2 + 1:
        effect = jnp.where(replaced, _far_effect(readings, systems, found), 0)
        if near is None:
            share = jnp.clip(
                (effect.max() - PHASE_IN_START) / (PHASE_IN_END - PHASE_IN_START), 0, 1
            )
            found = jax.lax.cond(share > 0, given_all, lambda local, _: local, found, share)
        else:
            far = (effect > WARNED_EFFECT) & (found.flags != OUTLYING)
            found = found._replace(flags=jnp.where(far, FAR_REACHING, found.flags))
    if is_censored and not for_density:
        found = _without_redundancy(found, systems, noise)
    return _checked(found, readings)


def _checked(found: GaussianData, readings: Readings) -> GaussianData:
    """With NaN for the readings that the field cannot have given."""
    refused = readings.data.gather(readings.refused)
    return found._replace(values=jnp.where(refused, jnp.nan, found.values))


def _nearest(data: Data) -> Int[Array, "noisy m"]:
    """Each noisy entry's nearest others, by comparing all pairs. It works on traced data."""
    places = stop_gradient(data.sites.offsets)[data.places()[0]]
    active = data.active()

    def search(own: Array) -> Array:
        squares = total((x[own, None] - x) ** 2 for x in places.T)
        others = active & (own[:, None] != jnp.arange(len(places)))
        # Rounded, so that ties are broken by order and not by round-off.
        rank = jax.lax.reduce_precision(squares.astype("float32"), 8, 10)
        _, found = jax.lax.top_k(jnp.where(others, -rank, -jnp.inf), min(NEIGHBOURS, len(places)))
        return jnp.where(jnp.take_along_axis(others, found, 1), found, -1)

    return map_rows(search, data.noisy, block_size(len(places)))


def _matched(readings: Readings, cavities: Cavity, last: GaussianData, step: float) -> GaussianData:
    """Moment matching: the Gaussian data that turn each cavity into its tilted distribution.

    With a `step` below 1, they go only that share of the way there from the last ones.
    """
    data = readings.data
    mean, variance, log_density, residuals, excess = map(data.gather, readings.tilted(cavities))
    cavity_mean, cavity_variance = map(data.gather, cavities)
    wanted = 1 / variance - 1 / cavity_variance
    precision = jnp.maximum(wanted, LEAST_PRECISION)
    values = mean + (mean - cavity_mean) / (cavity_variance * precision)
    if step < 1:
        kept = (1 - step) / jnp.where(data.gather(readings.replaced), last.noise, 1) ** 2
        precision = kept + step * precision
        values += kept / precision * (last.values - values)
    predictive_variance = cavity_variance + 1 / precision
    log_gaussian = (
        -(
            (values - cavity_mean) ** 2 / predictive_variance
            + jnp.log(2 * math.pi * predictive_variance)
        )
        / 2
    )
    last_mean = cavity_mean + (last.values - cavity_mean) * cavity_variance / (
        cavity_variance + last.noise**2
    )
    # The second test: the last sweep still moved the mean by a fifth of a std.
    outlying = (variance > MAX_VARIANCE_RATIO * cavity_variance) | (
        (mean - last_mean) ** 2 > 0.04 * variance
    )
    if data.censored is not None:
        outlying |= (data.gather(data.censored) != 0) & (jnp.abs(residuals) > IMPOSSIBLE_RESIDUAL)
    # The other readings that inform Z there are taken to bend its distribution as this one does.
    own_share = precision / jnp.maximum(1 / variance - 1, LEAST_PRECISION)
    long_tailed = excess > MAX_TAIL_EXCESS * jnp.clip(own_share, LEAST_SHARE, 1)
    return GaussianData(
        values=values,
        noise=precision**-0.5,
        log_factor=log_density - log_gaussian,
        residuals=residuals,
        means=mean,
        surplus=jnp.maximum(-wanted, 0),
        flags=jnp.where(outlying, OUTLYING, LONG_TAILED * long_tailed).astype("int32"),
    )


def _far_effect(readings: Readings, systems: CavitySystems, given: GaussianData) -> Entries:
    """The relative change in the marginal's slope at a reading, due to its farther neighbours.

    That slope sets the datum's noise. If the farther half of the neighbours changes it, so do the
    data beyond them.
    """
    data = systems.data
    cavity = systems.cavities(given.values, given.noise)
    nearer = systems.nearer_half().cavities(given.values, given.noise)
    curvatures = readings.curvatures(cavity.mean)
    if data.censored is not None:
        sensitivity = CENSORED_SENSITIVITY * jax.lax.rsqrt(cavity.variance)
        curvatures += jnp.abs(data.censored) * sensitivity
    shift = data.gather(curvatures * safe_sqrt(nearer.variance - cavity.variance))
    return shift * safe_divide(given.noise**2, given.noise**2 + data.gather(cavity.variance))


def _without_surplus(
    given: GaussianData, systems: CavitySystems, replaced: Bool[Array, " E"]
) -> GaussianData:
    """Take each datum's surplus of precision from its neighbours, by their squared correlations.

    A high reading of a skewed field can widen the posterior. Its precision is then negative, but a
    Gaussian datum's cannot be, which leaves a surplus. Under a long correlation the surpluses of
    many readings would add up.
    """
    precision = jnp.where(replaced, given.noise, 1) ** -2
    spare = jnp.where(replaced, jnp.maximum(precision - LEAST_PRECISION, 0), 0)
    others = systems.members[:, :-1]
    similarity = systems.squared_correlations()
    shares = similarity * spare[others]
    shares /= shares.sum(axis=1, keepdims=True) + LEAST_PRECISION
    passed = given.surplus[systems.data.noisy] * jnp.sum(shares * similarity, axis=1)
    taken = jnp.zeros_like(spare).at[others].add(passed[:, None] * shares)
    ratio = precision / jnp.maximum(precision - taken, jnp.minimum(precision, LEAST_PRECISION))
    return _widened(given, ratio)


def _without_redundancy(
    given: GaussianData, systems: CavitySystems, noise: Entries
) -> GaussianData:
    """Take from censored readings the precision that they have from repeating each other.

    A bound says nothing more when it is repeated, but expectation propagation takes it to, and
    leaves too small a variance (Cunningham, Hennig and Lacoste-Julien 2011).
    """
    ratio = 1 + REDUNDANCY_GAIN * jnp.log(systems.redundancy(noise))
    return _widened(given, jnp.ones_like(given.noise).at[systems.data.noisy].set(ratio))


def _widened(given: GaussianData, ratio: Entries) -> GaussianData:
    """With variances that are larger by this ratio. The values move, so that the means do not."""
    values = given.values + (ratio - 1) * (given.values - given.means)
    return given._replace(values=values, noise=given.noise * jnp.sqrt(ratio))


def _interpolated(
    first: GaussianData, second: GaussianData, share: Float[Array, ""], replaced: Bool[Array, " E"]
) -> GaussianData:
    """The Gaussian data whose precisions are `share` of the way from the first to the second."""
    before = (1 - share) / jnp.where(replaced, first.noise, 1) ** 2
    after = share / jnp.where(replaced, second.noise, 1) ** 2
    values = first.values + after / (before + after) * (second.values - first.values)
    noise = jnp.where(replaced, (before + after) ** -0.5, first.noise)
    return second._replace(values=values, noise=noise)
