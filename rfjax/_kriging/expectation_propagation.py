"""Measured values as data on the standardized Gaussian field.

Exact values are transformed. A noisy reading of a non-normal component is replaced by the Gaussian
datum that moves the mean and the variance of Z as the reading does (expectation propagation; Minka
2001). What the other data say of Z there, the cavity, comes at first from the nearest of them.
Where farther data would change it, kriging goes on with the cavities from all the data.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kernels.covariance import Covariance
from .._linalg.arithmetic import safe_divide, safe_sqrt, total
from .._marginals.custom import has_steps
from .._marginals.distributions import Normal
from .._marginals.transform import Transform
from .._neighbours.conditional_normal import KEEP_SOLVED
from .._special.quantiles import Z_LIMIT
from .._utils.arrays import epsilon, stop_gradient, traced
from .._utils.messages import warn
from .._utils.points import block_size, map_rows
from .cavities import Surroundings, from_all
from .observations import Data, DataError
from .tilted_moments import Cavity, Reading, posterior

NEIGHBOURS = 15
SWEEPS = 5
LEAST_PRECISION = 1e-3  # of a Gaussian datum; the prior's is 1
WIDEST = 1.05  # that a reading may make a variance, unwarned: no Gaussian datum widens one
FARTHEST = 8  # in stds of its noise, that a reading may lie outside the support
SWEEPS_WITH_ALL = 3  # after these, more moved no std by a hundredth

# In trials, a std from the nearest data was too low by about half of `_reach`, and at most by all
# of it. All the data are phased in from the first of these to the second, to keep results smooth.
SOME_REACH = 0.02
FULL_REACH = 0.04
WARNED_REACH = 0.06  # where there are too many data to take all

OUTLYING = 1  # no Gaussian datum does what the reading does
FAR_REACHING = 2  # the datum would differ if it were matched given all the others

Entries = Float[Array, " E"]
Table = Float[Array, "L n"]
Near = Int[Array, "E m"]  # each entry's neighbours, the nearest first; −1 is none


class Standard(NamedTuple):
    """Each entry's Gaussian value, which is NaN if the field cannot have given it."""

    values: Entries
    noise: Entries
    log_factor: Entries  # the reading's density over that of the Gaussian datum
    residuals: Entries  # for replaced readings, from their neighbours; NaN for the others
    means: Entries  # of Z given a replaced reading and its cavity
    surplus: Entries  # the precision that the Gaussian datum has and the reading has not
    doubts: Int[Array, " E"]  # OUTLYING, FAR_REACHING or 0


def needs_neighbours(transform: Transform, data: Data) -> bool:
    return bool(data.noisy.size) and any(type(g) is not Normal for g in transform.marginals or ())


def screened(transform: Transform, data: Data) -> Entries:
    """Numbers that are not finite for the entries that the field cannot have given."""
    z, _ = transform.to_standard(data.values, transform.affine(data.sites))
    if needs_neighbours(transform, data):
        bent, peaks = _bent(transform, data)
        z = jnp.where(bent, peaks, z)
    return data.gather(z)


def _bent(transform: Transform, data: Data) -> tuple[Bool[Array, "L n"], Table]:
    """Where the marginal bends within the noise, and the Z that comes closest to each value."""
    transform, data = stop_gradient((transform, data))
    affine = transform.affine(data.sites)
    marginals = transform.marginals or ()
    z, slope = transform.to_standard(data.values, affine)
    noisy = (data.noise > 0) & ~jnp.isnan(data.values) & (affine[1] > 0)
    straight = jnp.isfinite(z) & (slope * data.noise < epsilon() ** 0.25)
    straight |= np.array([type(g) is Normal for g in marginals])
    side = jnp.where(data.values > transform.to_physical(jnp.zeros_like(z), affine), 1, -1)
    beyond = side * (data.values - transform.to_physical(Z_LIMIT * side, affine))
    end = jnp.where(beyond < FARTHEST * data.noise, Z_LIMIT * side, jnp.nan)
    stepped = jnp.array([has_steps(g) for g in marginals])
    peaks = jnp.where(stepped, jnp.nan, jnp.where(jnp.isfinite(z), z, end))
    return stop_gradient((noisy & ~straight, peaks))


def standardize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: bool,
    near: Near | None = None,
    *,
    for_density: bool = False,
) -> Standard:
    """Without `near`, the data are few enough to compare all pairs and to factorize.

    `log_factor` holds only `for_density`, which takes each reading given its neighbours alone.
    """
    affine = transform.affine(data.sites)
    needed = needs_neighbours(transform, data)
    bent, peaks = _bent(transform, data) if needed else (jnp.array(False), data.values)
    z, slope = transform.to_standard(jnp.where(bent, jnp.nan, data.values), affine)
    values, noise, slope = map(data.gather, (z, slope * data.noise, slope))
    zeros = jnp.zeros_like(values)
    doubts = jnp.zeros(len(values), "int32")
    plain = Standard(values, noise, jnp.log(slope), zeros + jnp.nan, zeros, zeros, doubts)
    if not needed:
        return plain
    replaced = data.gather(bent)
    readings = _readings(transform, data, bent & jnp.isfinite(peaks), peaks)
    nearest = _nearest(data) if near is None else near[data.noisy, :NEIGHBOURS]
    around = Surroundings.of(kernel, data, nearest, unknown_mean)

    def propagated(start: Standard, cavities: Callable[..., Cavity], sweeps: int) -> Standard:
        def sweep(last: Standard, _: None) -> tuple[Standard, None]:
            new = _matched(readings, cavities(last.values, last.noise), last, data)
            return Standard(*(jnp.where(replaced, a, b) for a, b in zip(new, plain))), None

        step = jax.checkpoint(sweep, policy=KEEP_SOLVED, prevent_cse=False)
        return jax.lax.scan(step, start, length=sweeps)[0]

    def given_all(local: Standard, share: Array) -> Standard:
        cavities = functools.partial(from_all, kernel, data, unknown_mean)
        whole = propagated(local, cavities, SWEEPS_WITH_ALL)
        return _mixed(local, _without_surplus(whole, around, replaced), share, replaced)

    start = plain._replace(noise=jnp.where(replaced, LEAST_PRECISION**-0.5, noise))
    found = propagated(start, around.cavities, SWEEPS)
    if not for_density and len(values) > NEIGHBOURS // 2 + 1:
        reach = jnp.where(replaced, _reach(readings, around, found), 0)
        if near is None:
            share = jnp.clip((reach.max() - SOME_REACH) / (FULL_REACH - SOME_REACH), 0, 1)
            found = jax.lax.cond(share > 0, given_all, lambda local, _: local, found, share)
        else:
            far = (reach > WARNED_REACH) & (found.doubts == 0)
            found = found._replace(doubts=jnp.where(far, FAR_REACHING, found.doubts))
    refused = data.gather(bent & jnp.isnan(peaks))
    # The readings' densities are in their marginals' units, which a trend scales.
    log_scales = jnp.log(jnp.where(replaced, data.gather(affine[1]), 1))
    return found._replace(
        values=jnp.where(refused, jnp.nan, found.values), log_factor=found.log_factor - log_scales
    )


def _readings(transform: Transform, data: Data, used: Array, peaks: Table) -> list[Reading]:
    """Each component's column in its marginal's units, with harmless numbers where not `used`."""
    shift, scale = transform.affine(data.sites)
    scale = jnp.where(used, scale, 1)
    readings = []
    values = (jnp.where(used, data.values, 0) - shift) / scale
    noise = data.noise / scale
    for i, marginal in enumerate(transform.marginals or ()):
        low, median, high = stop_gradient(marginal.from_normal(jnp.array([-2.0, 0.0, 2.0])))
        columns = zip((values, noise, peaks), (median, high - low, 0))
        readings.append(Reading(marginal, *(jnp.where(used, x, y)[:, i] for x, y in columns)))
    return readings


def _nearest(data: Data) -> Int[Array, "noisy m"]:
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


def _matched(readings: list[Reading], beliefs: Cavity, last: Standard, data: Data) -> Standard:
    """The Gaussian data that turn each belief into the posterior's mean and variance."""
    columns = (posterior(x, Cavity(*own)) for x, *own in zip(readings, *(x.T for x in beliefs)))
    mean, variance, log_density, residuals = (data.gather(jnp.stack(x, 1)) for x in zip(*columns))
    before, spread = map(data.gather, beliefs)
    wanted = 1 / variance - 1 / spread
    precision = jnp.maximum(wanted, LEAST_PRECISION)
    values = mean + (mean - before) / (spread * precision)
    wider = spread + 1 / precision
    log_gaussian = -((values - before) ** 2 / wider + jnp.log(2 * math.pi * wider)) / 2
    earlier = before + (last.values - before) * spread / (spread + last.noise**2)
    doubtful = (variance > WIDEST * spread) | ((mean - earlier) ** 2 > 0.04 * variance)
    return Standard(
        values=values,
        noise=precision**-0.5,
        log_factor=log_density - log_gaussian,
        residuals=residuals,
        means=mean,
        surplus=jnp.maximum(-wanted, 0),
        doubts=OUTLYING * doubtful.astype("int32"),
    )


def _reach(readings: list[Reading], around: Surroundings, given: Standard) -> Entries:
    """By what share the farther half of its neighbours changes the marginal's slope at a reading.

    That slope sets the datum's noise. If they change it, the data beyond them do too.
    """
    data = around.data
    cavity = around.cavities(given.values, given.noise)
    nearer = around.nearer_half().cavities(given.values, given.noise)
    bends = []
    for reading, mean in zip(readings, cavity.mean.T):
        low, middle, high = reading.marginal.from_normal(mean + jnp.array([[-1.0], [0.0], [1.0]]))
        bends.append(2 * jnp.abs(safe_divide(high - 2 * middle + low, high - low)))
    shift = data.gather(jnp.stack(bends, axis=1) * safe_sqrt(nearer.variance - cavity.variance))
    return shift * safe_divide(given.noise**2, given.noise**2 + data.gather(cavity.variance))


def _without_surplus(
    given: Standard, around: Surroundings, replaced: Bool[Array, " E"]
) -> Standard:
    """Take each datum's surplus of precision from its neighbours, as far as they are alike.

    A high reading of a skewed field can widen the posterior: its precision is negative, which no
    Gaussian datum's can be. Under a long correlation the precisions of many readings add up, and
    so would the surpluses. The values move so that the means stay.
    """
    precision = jnp.where(replaced, given.noise, 1) ** -2
    spare = jnp.where(replaced, jnp.maximum(precision - LEAST_PRECISION, 0), 0)
    others = around.members[:, :-1]
    alike = around.squared_correlations()
    shares = alike * spare[others]
    shares /= shares.sum(axis=1, keepdims=True) + LEAST_PRECISION
    passed = given.surplus[around.data.noisy] * jnp.sum(shares * alike, axis=1)
    taken = jnp.zeros_like(spare).at[others].add(passed[:, None] * shares)
    ratio = precision / jnp.maximum(precision - taken, jnp.minimum(precision, LEAST_PRECISION))
    values = given.values + (ratio - 1) * (given.values - given.means)
    return given._replace(values=values, noise=given.noise * jnp.sqrt(ratio))


def _mixed(
    first: Standard, second: Standard, share: Float[Array, ""], replaced: Bool[Array, " E"]
) -> Standard:
    """The Gaussian data whose precisions are `share` of the way from the first to the second."""
    before = (1 - share) / jnp.where(replaced, first.noise, 1) ** 2
    after = share / jnp.where(replaced, second.noise, 1) ** 2
    values = first.values + after / (before + after) * (second.values - first.values)
    noise = jnp.where(replaced, (before + after) ** -0.5, first.noise)
    return second._replace(values=values, noise=noise)


_DOUBTS = {
    OUTLYING: (
        "{rows} of the data may be far off by noise or by the field itself, and no one normal "
        "distribution holds both: the spread near there may be too small. Check the values "
        "and their noise, or drop them."
    ),
    FAR_REACHING: (
        "{rows} of the data are so noisy and so dense that their nearest neighbours do not tell "
        "how to pass them through the marginal: stds near there may be too small by 5% or more. "
        "Average dense readings into fewer, with a smaller noise."
    ),
}


def warn_of_doubts(data: Data, doubts: Int[Array, " E"]) -> None:
    if traced(doubts):
        return
    for doubt, text in _DOUBTS.items():
        if (entries := np.asarray(data.entries)[np.asarray(doubts) == doubt]).size:
            warn(str(DataError(text, np.unique(entries // data.values.shape[1]))))
