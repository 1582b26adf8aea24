"""Measured values as data on the standardized Gaussian field.

Exact values are transformed. A noisy reading of a non-normal component is replaced by the Gaussian
datum that moves the mean and the variance of Z as the reading does (expectation propagation; Minka
2001). What the other data say of Z there comes from the nearest of them. A belief from few data is
wider than need be but not biased, so neither is the datum.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import constant, epsilon, traced
from .._backend import suited
from .._kernels.base import Covariance
from .._linalg.arithmetic import total
from .._linalg.innovation import KEEP_SOLVED, innovation
from .._messages import warn
from .._modules import replace
from .._points import BLOCK_NUMBERS, block_size, map_rows
from .._special.quantiles import Z_LIMIT
from .assembly import between_entries
from .marginals import Normal
from .observations import Data, DataError
from .steps import has_steps
from .tilting import Belief, Reading, posterior
from .transform import Transform

NEIGHBOURS = 15
SWEEPS = 5
LEAST_PRECISION = 1e-3  # of a Gaussian datum; the prior's is 1
WIDEST = 1.05  # that a reading may make a variance, unwarned: no Gaussian datum widens one
FARTHEST = 8  # in stds of its noise, that a reading may lie outside the support
VAGUE = 9.0  # the variance that stands for an unknown mean

Entries = Float[Array, " E"]
Table = Float[Array, "L n"]
Near = Int[Array, "E m"]  # each entry's neighbours, the nearest first; −1 is none


class Standard(NamedTuple):
    """Each entry's Gaussian value, which is NaN if the field cannot have given it."""

    values: Entries
    noise: Entries
    log_factor: Entries  # the reading's density over that of the Gaussian datum
    residuals: Entries  # for replaced readings, from their neighbours; NaN for the others
    doubtful: Bool[Array, " E"]  # whether no Gaussian datum does what the reading does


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
    transform, data = constant((transform, data))
    affine, marginals = transform.affine(data.sites), transform.marginals or ()
    z, slope = transform.to_standard(data.values, affine)
    noisy = (data.noise > 0) & ~jnp.isnan(data.values) & (affine[1] > 0)
    straight = jnp.isfinite(z) & (slope * data.noise < epsilon() ** 0.25)
    straight |= np.array([type(g) is Normal for g in marginals])
    side = jnp.where(data.values > transform.to_physical(jnp.zeros_like(z), affine), 1, -1)
    beyond = side * (data.values - transform.to_physical(Z_LIMIT * side, affine))
    end = jnp.where(beyond < FARTHEST * data.noise, Z_LIMIT * side, jnp.nan)
    stepped = jnp.array([has_steps(g) for g in marginals])
    peaks = jnp.where(stepped, jnp.nan, jnp.where(jnp.isfinite(z), z, end))
    return constant((noisy & ~straight, peaks))


def standardize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: bool,
    near: Near | None = None,
) -> Standard:
    """Without `near`, the neighbours are found by comparing all pairs."""
    affine, needed = transform.affine(data.sites), needs_neighbours(transform, data)
    bent, peaks = _bent(transform, data) if needed else (jnp.array(False), data.values)
    z, slope = transform.to_standard(jnp.where(bent, jnp.nan, data.values), affine)
    values, noise, slope = map(data.gather, (z, slope * data.noise, slope))
    plain = Standard(
        values, noise, jnp.log(slope), jnp.full_like(values, jnp.nan), jnp.zeros(len(values), bool)
    )
    if not needed:
        return plain
    replaced, refused = data.gather(bent), data.gather(bent & jnp.isnan(peaks))
    readings = _readings(transform, data, bent & jnp.isfinite(peaks), peaks)
    near = _nearest(data) if near is None else near[data.noisy, :NEIGHBOURS]
    around = _Surroundings.of(kernel, data, near, unknown_mean)

    def sweep(last: Standard, _: None) -> tuple[Standard, None]:
        new = _matched(readings, around.beliefs(last), last, data)
        return Standard(*(jnp.where(replaced, a, b) for a, b in zip(new, plain))), None

    start = plain._replace(noise=jnp.where(replaced, LEAST_PRECISION**-0.5, noise))
    step = jax.checkpoint(sweep, policy=KEEP_SOLVED, prevent_cse=False)
    found, _ = jax.lax.scan(step, start, length=SWEEPS)
    return found._replace(values=jnp.where(refused, jnp.nan, found.values))


def _readings(transform: Transform, data: Data, used: Array, peaks: Table) -> list[Reading]:
    """Each component's column in its marginal's units, with harmless numbers where not `used`."""
    shift, scale = transform.affine(data.sites)
    scale, readings = jnp.where(used, scale, 1), []
    values, noise = (jnp.where(used, data.values, 0) - shift) / scale, data.noise / scale
    for i, marginal in enumerate(transform.marginals or ()):
        low, median, high = constant(marginal.from_normal(jnp.array([-2.0, 0.0, 2.0])))
        columns = zip((values, noise, peaks), (median, high - low, 0))
        readings.append(Reading(marginal, *(jnp.where(used, x, y)[:, i] for x, y in columns)))
    return readings


def _nearest(data: Data) -> Int[Array, "noisy m"]:
    places, active = constant(data.sites.offsets)[data.places()[0]], data.active()

    def search(own: Array) -> Array:
        squares = total((x[own, None] - x) ** 2 for x in places.T)
        others = active & (own[:, None] != jnp.arange(len(places)))
        # Rounded, so that ties are broken by order and not by round-off.
        rank = jax.lax.reduce_precision(squares.astype("float32"), 8, 10)
        _, found = jax.lax.top_k(jnp.where(others, -rank, -jnp.inf), min(NEIGHBOURS, len(places)))
        return jnp.where(jnp.take_along_axis(others, found, 1), found, -1)

    return map_rows(search, data.noisy, block_size(len(places)))


class _Surroundings(NamedTuple):
    """For each noisy entry, its neighbours and then itself, with their covariance."""

    data: Data
    members: Int[Array, "noisy k"]
    matrices: Float[Array, "noisy k k"]

    @classmethod
    def of(cls, kernel: Covariance, data: Data, near: Array, unknown_mean: bool) -> "_Surroundings":
        members = jnp.column_stack([near, data.noisy])
        members = jnp.where(data.active()[members], members, -1)

        def matrix(members: Array) -> Array:
            local = replace(data, entries=data.entries[members])
            components, used = local.places()[1], members >= 0
            entries = between_entries(kernel, local)
            entries += VAGUE * unknown_mean * (components[:, None] == components)
            ridge = jnp.where(used, epsilon() ** 0.5, 1)
            return jnp.where(used[:, None] & used, entries, 0) + jnp.diag(ridge)

        most = suited(BLOCK_NUMBERS) // (members.shape[1] * kernel.components) ** 2
        return cls(data, members, map_rows(jax.vmap(matrix), members, max(most, 1)))

    def beliefs(self, given: Standard) -> Belief:
        """What the neighbours say of Z at each noisy entry, as tables."""
        others = (self.members >= 0).at[:, -1].set(False)
        others &= jnp.isfinite(given.values)[self.members]
        values, noise = (jnp.where(others, x[self.members], 0) for x in given[:2])
        matrices = self.matrices + noise[..., None] ** 2 * jnp.eye(noise.shape[1])
        white, log_variance = jax.vmap(innovation)(matrices, values[..., None])
        std = jnp.exp(log_variance / 2)
        index, blank = self.data.entries[self.data.noisy], jnp.zeros(self.data.values.size)
        tables = blank.at[index].set(-white[:, 0] * std), (blank + 1).at[index].set(std**2)
        return Belief(*(table.reshape(self.data.values.shape) for table in tables))


def _matched(readings: list[Reading], beliefs: Belief, last: Standard, data: Data) -> Standard:
    """The Gaussian data that turn each belief into the posterior's mean and variance."""
    columns = (posterior(x, Belief(*own)) for x, *own in zip(readings, *(x.T for x in beliefs)))
    mean, variance, log_density, residuals = (data.gather(jnp.stack(x, 1)) for x in zip(*columns))
    before, spread = map(data.gather, beliefs)
    precision = jnp.maximum(1 / variance - 1 / spread, LEAST_PRECISION)
    values, wider = mean + (mean - before) / (spread * precision), spread + 1 / precision
    log_gaussian = -((values - before) ** 2 / wider + jnp.log(2 * math.pi * wider)) / 2
    earlier = before + (last.values - before) * spread / (spread + last.noise**2)
    doubtful = (variance > WIDEST * spread) | ((mean - earlier) ** 2 > 0.04 * variance)
    return Standard(values, precision**-0.5, log_density - log_gaussian, residuals, doubtful)


def warn_of_doubts(data: Data, doubtful: Bool[Array, " E"]) -> None:
    if not traced(doubtful) and np.asarray(doubtful).any():
        rows = np.unique(np.asarray(data.entries)[np.asarray(doubtful)] // data.values.shape[1])
        text = (
            "{rows} of the data may be far off by noise or by the field itself, and no one normal "
            "distribution holds both: the spread near there may be too small. Check the values "
            "and their noise, or drop them."
        )
        warn(str(DataError(text, rows)))
