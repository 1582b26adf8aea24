"""The values of Z that bounds and curved readings leave hidden, as a function of normal variables.

Given those values the field is exactly Gaussian. So kriging takes them as data, and each sample
draws them anew (`gibbs.py`). What is drawn is Z plus a normal error, which kriging takes as the
datum's noise. For a straight bound that error is the reading's own noise. For a curved reading it
is a small part of it, which keeps dense readings of a smooth field from being singular.

Many readings are drawn in blocks. Each block is given the values of the earlier ones, and the
Gaussian data of the later ones.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._model.marginals.distributions import NORMAL_NODES, NORMAL_WEIGHTS
from ..._model.marginals.transform import Transform
from ..._numerics.linalg.arithmetic import dot, hash_noise, qr
from ..._numerics.linalg.cholesky import cholesky_with_jitter
from ..._numerics.neighbours.groups import surrounded_groups
from ..._numerics.neighbours.local_systems import with_noise
from ..._utils.arrays import backend, epsilon, stop_gradient, to_device, to_indices, traced
from ..._utils.backend import device_block_size
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..._utils.points import map_rows
from . import gibbs
from .data_covariance import between_entries
from .expectation_propagation import GaussianData, rounded
from .observations import Data
from .readings import NO_LIMIT, Entries, Readings, has_nonlinear

ONE_BLOCK = 1500  # readings. Up to this, a block's work grows about in step with their number.
BLOCK = 512  # readings in each of several blocks
SYSTEMS_WORK = 2e11  # the sum of the cubed orders of all blocks' systems: a few seconds
LEAST_SYSTEM = 1200
# Of a curved reading's variance, this is taken as normal on Z. Five times as much makes a
# probability of 1e-4 a quarter too large where the marginal is steep.
NOISE_SHARE = 0.002
MARGIN = 5  # by so many stds of kriging's jitter, a value stays inside its bound
# A margin of this share of a value's std takes up to a fifth from a probability of 1% at the bound.
MOST_MARGIN = 0.002
STEP_NUMBERS = 2**13  # in the values that move at once, which stay in a CPU's cache
# For moments: so many samples, or as few as half a second buys, within these limits.
MOMENTS_WORK = 5e8
MOMENTS_SAMPLES = 512, 4096
ROUGH_SAMPLES = 32  # give a std to an eighth

Table = Float[Array, "E #S"]


class Blocks(NamedTuple):
    """Entries of the data, padded with −1."""

    own: Int[Array, "blocks B"]  # the hidden ones
    others: Int[Array, "blocks M"]  # those around them
    is_refit: Bool[Any, ""]  # whether the same data have been factorized under another kernel


class HiddenValues(eqx.Module):
    """The map from variables to the hidden values, less the `centres` that kriging has for them."""

    own: Int[Array, "blocks B"]  # from coarse to fine
    others: Int[Array, "blocks M"]
    weights: Float[Array, "blocks B B+M"]  # give the mean of Z from the data of both
    lines: gibbs.Lines  # with a first axis over the blocks
    readings: Readings
    data: Entries  # the Gaussian data of expectation propagation
    centres: Entries
    kept_noise: Entries  # the share of a curved reading's noise that is left for its likelihood
    terms: int = eqx.field(static=True)  # Those of the last sweep come first: they matter most.

    @property
    def work(self) -> int:
        """About how many numbers one sample computes."""
        return self.terms // self.own.shape[1] * gibbs.sweep_work(self.readings, self.own.shape[1])

    def __call__(self, xi: Float[Array, "S terms"]) -> Float[Array, "R S"]:
        """The deviations from the centres, at the entries in `own`."""

        def deviations(xi: Array) -> Array:
            found = self.sample(self.readings, self.data[:, None], xi)[own].T - self.centres[own]
            return jnp.where(own >= 0, found, 0)

        own = self.own.ravel()
        return map_rows(deviations, xi, self.samples_at_once).T

    @property
    def samples_at_once(self) -> int:
        return max(device_block_size(STEP_NUMBERS) // max(self.own.shape[1], 32), 32)

    def at_entries(self, deviations: Float[Array, "R S"]) -> Float[Array, "E S"]:
        zeros = jnp.zeros((len(self.data), deviations.shape[1]))
        return zeros.at[self.own.ravel()].add(deviations, wrap_negative_indices=False)

    def sample(
        self, readings: Readings, data: Table, xi: Float[Array, "S terms"], *, shared: bool = True
    ) -> Table:
        """The Gaussian data, with samples in the place of the hidden ones.

        A posterior has other `readings` for each sample. They are then not `shared`.
        """
        readings = readings.with_less_noise(self.kept_noise)
        take = Readings.take if shared else jax.vmap(Readings.take, (0, None))

        def block(data: Table, parts: Any) -> tuple[Table, None]:
            own, others, weights, lines, xi = parts
            mean = dot(weights, data[jnp.concatenate([own, others])])
            drawn = lines.draw(take(readings, own), data[own], mean, xi, shared=shared)
            return _put(data, jnp.where(lines.precision > 0, own, -1), drawn), None

        by_block = xi.T.reshape(-1, *self.own.shape, len(xi)).swapaxes(0, 1)
        parts = self.own, self.others, self.weights, self.lines, by_block
        return jax.lax.scan(block, jnp.broadcast_to(data, (len(data), len(xi))), parts)[0]

    def typical(self) -> tuple[Float[Array, "R S"], Float[Array, " S"]]:
        """Deviations that stand for their distribution, and their weights, for its moments."""
        xi, weights = NORMAL_NODES[:, None], NORMAL_WEIGHTS
        if self.terms > 1:
            xi = typical_variables(samples_for(self.readings, self.work), self.terms)
            weights = np.full(len(xi), 1 / len(xi))
        deviations = jit(HiddenValues.__call__, len(xi) * self.work)(self, to_device(xi))
        return deviations, to_device(weights)

    def spread(self) -> Float[Array, "R S"]:
        """A matrix whose product with its transpose is the covariance of the values."""
        deviations, weights = self.typical()
        return (deviations - dot(deviations, weights)[:, None]) * jnp.sqrt(weights)

    def is_blurred(self) -> Bool[Any, "blocks B"]:
        """The bounds that matter, and whose margin for round-off would change the distribution."""
        xp, _, *arrays = backend(
            self.lines.factor, self.lines.margin, self.readings.limits, self.centres
        )
        factor, margin, limits, centres = arrays
        std = xp.linalg.norm(factor, axis=-1)
        gaps = xp.abs(limits - centres[:, None]).min(axis=1)[xp.asarray(self.own)]
        return (margin > MOST_MARGIN * std) & (gaps < MARGIN * std)

    def rough_spread(self) -> Float[Array, "E k"]:
        """A cheap `spread` at all entries, from the normal distribution that starts the sweeps."""
        signs = jnp.sign(hash_noise(self.own.size * ROUGH_SAMPLES)).reshape(*self.own.shape, -1)
        spread = dot(self.lines.factor, signs) * (self.lines.precision > 0)[..., None]
        return self.at_entries(spread.reshape(self.own.size, -1) / math.sqrt(ROUGH_SAMPLES))


def samples_for(readings: Readings, work: float) -> int:
    """How many samples give moments, if each computes so many numbers.

    Without bounds the values are nearly linear in their variables, and few are enough.
    """
    if not readings.most_limits:
        return MOMENTS_SAMPLES[0]
    return 2 ** int(np.log2(np.clip(MOMENTS_WORK / work, *MOMENTS_SAMPLES)))


def typical_variables(count: int, terms: int) -> Float[np.ndarray, "count terms"]:
    """Standard normal variables with exact means and covariances, in pairs of opposite sign.

    So a result that is linear in them has exact moments. Only `count / 2` variables can be
    uncorrelated, so later ones repeat the first with their rows shifted.
    """
    half = _orthogonal_normal(count // 2, min(terms, count // 2))
    turns, columns = np.divmod(np.arange(terms), len(half))
    half = half[(np.arange(len(half))[:, None] + turns) % len(half), columns]
    return np.stack([half, -half], axis=1).reshape(count, terms)


@functools.lru_cache(4)
def _orthogonal_normal(count: int, terms: int) -> Float[np.ndarray, "count terms"]:
    """A Latin hypercube, whose later columns are made orthogonal to the earlier ones."""
    sizes = -scipy.special.ndtri((np.arange(count) + 0.5) / (2 * count))
    random = np.random.default_rng(0)
    rows = [random.permutation(sizes) * random.choice([-1, 1], count) for _ in range(terms)]
    q, r = np.linalg.qr(np.transpose(rows))
    return q * np.sign(np.diagonal(r)) * math.sqrt(count)


def hidden_blocks(transform: Transform, data: Data, earlier: HiddenValues | None) -> Blocks | None:
    """None if nothing is hidden. Traced data are one block, or have those of an `earlier` map."""
    may_curve = has_nonlinear(transform.marginals, data)
    count = len(data.noisy) if may_curve else data.bounds
    if not count:
        return None
    is_refit = np.array(earlier is not None)
    is_traced = traced(data.sites, data.entries, data.noisy, data.censored)
    if is_traced and earlier is not None and earlier.own.size >= count:
        return Blocks(earlier.own, earlier.others, is_refit)
    if is_traced:
        is_hidden = jnp.zeros(len(data.entries), bool).at[data.noisy].set(True)
        if not may_curve and data.censored is not None:
            is_hidden = data.gather(data.censored) != 0
        first = jnp.argsort(~is_hidden).astype("int32")
        return Blocks(first[None, :count], first[None, count:], is_refit)
    entries = np.asarray(data.entries)
    hidden = np.asarray(data.noisy)
    if not may_curve:
        hidden = np.flatnonzero(np.asarray(data.censored).ravel()[entries])
    block = ONE_BLOCK if count <= ONE_BLOCK else BLOCK
    order = max(int(np.cbrt(SYSTEMS_WORK / math.ceil(count / block))), LEAST_SYSTEM)
    points = data.sites.as_in_float32()[entries // data.values.shape[1]]
    extent = np.ptp(points, axis=0)
    groups = surrounded_groups(points / np.where(extent > 0, extent, 1), hidden, block, order)
    own, others = map(_padded, zip(*groups))
    return Blocks(own, others, is_refit)


def _padded(rows: tuple[np.ndarray, ...]) -> Int[Array, "blocks k"]:
    width = max(map(len, rows))
    return to_indices([np.pad(np.sort(x), (0, width - len(x)), constant_values=-1) for x in rows])


def hidden_values(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    found: GaussianData,
    drift: Float[Array, "E p"] | None,
    blocks: Blocks | None,
) -> tuple[HiddenValues | None, Entries, Entries]:
    """The map, and the values and the noise that kriging takes."""
    if blocks is None:
        return None, found.values, found.noise
    readings = Readings.of(transform, data)
    own = jax.vmap(functools.partial(coarse_to_fine, data))(blocks.own)
    active = data.active()
    is_hidden = readings.is_hidden & active
    jitter = least_variance(own.shape[1] + blocks.others.shape[1])
    variances, kept_noise = split_noise(readings, found, jitter)
    sites = jnp.maximum(found.noise**2 - variances, jitter)
    numbers = jnp.arange(len(own))
    block_of = _put(jnp.zeros(len(active), int), own, numbers[:, None] + 0 * own)

    def system(parts: Any) -> tuple[Array, gibbs.Lines, Array]:
        number, own, others = parts
        members = jnp.concatenate([own, others])
        later = jnp.where(block_of >= number, sites, 0)
        noise = jnp.where(is_hidden, jnp.sqrt(variances + later), found.noise)[members]
        used = (members >= 0) & active[members]
        is_drawn = (own >= 0) & is_hidden[own]
        matrix = between_entries(kernel, data.select(members))
        cross = matrix[:, : len(own)] + variances[own] * jnp.eye(len(members), len(own))
        terms = None if drift is None else drift[members] * used[:, None]
        weights, covariance = _given(with_noise(matrix, noise, used), cross * used[:, None], terms)
        is_sharp = variances[own] <= jitter
        lines, errors = lines_of(
            readings.take(own), covariance, sites[own], is_drawn, is_sharp, jitter
        )
        return (
            weights * is_drawn[:, None],
            _with_harmless_margins(lines, readings.take(own), blocks.is_refit),
            jnp.where(is_sharp, errors, variances[own] ** 0.5),
        )

    weights, lines, errors = jax.lax.map(jax.checkpoint(system), (numbers, own, blocks.others))

    def centred(values: Entries, parts: Any) -> tuple[Entries, None]:
        own, others, weights = parts
        mean = dot(weights, values[jnp.concatenate([own, others])])
        return _put(values, jnp.where(is_hidden[own], own, -1), mean), None

    values = jnp.where(jnp.isfinite(found.values), found.values, 0)
    centres = jax.lax.scan(centred, values, (own, blocks.others, weights))[0]
    terms = own.size * gibbs.variables_for_each(own.shape[1], data.bounds)
    hidden = HiddenValues(
        own, blocks.others, weights, lines, readings, values, centres, kept_noise, terms
    )
    noise = jnp.where(is_hidden, _put(found.noise, own, errors), found.noise)
    values = jnp.where(is_hidden, centres, found.values)
    return hidden, jnp.where(hidden.is_blurred().any(), jnp.nan, values), noise


def _with_harmless_margins(lines: gibbs.Lines, readings: Readings, is_refit: Any) -> gibbs.Lines:
    """Where no tail hangs on it, a margin gives way, and round-off may then pass the bound.

    An interval has no tail. And a posterior's rarest lengths must not refuse all its samples.
    """
    gives_way = is_refit | (jnp.abs(readings.limits) < NO_LIMIT).all(axis=1)
    most = MOST_MARGIN / 2 * jnp.linalg.norm(stop_gradient(lines.factor), axis=-1)
    return replace(
        lines, margin=jnp.where(gives_way, jnp.minimum(lines.margin, most), lines.margin)
    )


def least_variance(order: int) -> float:
    """The jitter that keeps a system of this order regular, whatever the kernel."""
    return max(4 * math.sqrt(order) * epsilon(), 1e-10)


def split_noise(readings: Readings, found: GaussianData, jitter: float) -> tuple[Entries, Entries]:
    """The variance of the error that is drawn with Z, and the share of a noise that this leaves."""
    variances = jnp.maximum(readings.noise**2, jitter)
    if readings.curves is None:
        return variances, jnp.ones_like(variances)
    steepness = readings.curves.slope(jnp.nan_to_num(readings.z)) ** 2
    precision = jnp.maximum(jnp.maximum(steepness, 1), 1 / (found.noise**2 + jitter))
    part = jnp.maximum(NOISE_SHARE / precision, 5 * jitter)
    kept = jnp.sqrt(1 - jnp.minimum(part * steepness, 0.5))
    return jnp.where(readings.is_curved, part, variances), kept


def lines_of(
    readings: Readings,
    covariance: Float[Array, "B B"],
    sites: Float[Array, " B"],
    is_drawn: Array,
    is_sharp: Array,
    jitter: float,
) -> tuple[gibbs.Lines, Float[Array, " B"]]:
    """The lines of one block, and the noise with which kriging takes each bound that has none.

    That noise is the root of the jitter where the other values all but fix a value, and else less.
    """
    factor = cholesky_with_jitter(with_noise(covariance, jnp.zeros_like(sites), is_drawn))
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    given_others = jnp.maximum(jnp.sum(inverse**2, axis=0) - 1 / sites, 1)  # a precision
    errors = jitter * jnp.sqrt(jnp.minimum(given_others, 1 / jitter))
    margin = jnp.where(is_sharp & is_drawn, MARGIN * errors, 0)
    return gibbs.Lines.of(readings, factor, jnp.where(is_drawn, 1 / sites, 0), margin), errors


def _given(
    matrix: Float[Array, "M M"], cross: Float[Array, "M B"], drift: Float[Array, "M p"] | None
) -> tuple[Float[Array, "B M"], Float[Array, "B B"]]:
    """Kriging the first B of the data without their noise: the weights, and the covariance."""
    size = cross.shape[1]
    factor = jnp.linalg.cholesky(matrix)
    white = solve_triangular(factor, cross, lower=True)
    covariance = cross[:size] - dot(white.T, white)
    if drift is not None:
        # A term that these data cannot tell from the others is held by a very weak prior.
        weak = epsilon() ** 0.5 * jnp.eye(drift.shape[1])
        q, r = qr(jnp.vstack([solve_triangular(factor, drift, lower=True), weak]))
        q = q[: len(matrix)]
        extra = solve_triangular(r, drift[:size].T, trans="T") - dot(q.T, white)
        covariance += dot(extra.T, extra)
        white += dot(q, extra)
    return solve_triangular(factor, white, lower=True, trans="T").T, covariance


def coarse_to_fine(data: Data, entries: Int[Array, " B"]) -> Int[Array, " B"]:
    """The entries in their maximin order, with padding last. It works on traced data.

    It takes each axis in the units of their extent, so that it does not change with the kernel.
    """
    rows, components = data.select(entries).places()
    is_real = entries >= 0
    places = jnp.column_stack([stop_gradient(data.sites.offsets)[rows], components])
    places = jnp.where(is_real[:, None], places, places[0])
    extent = jnp.ptp(places, axis=0)
    places = (places - places.mean(axis=0)) / jnp.where(extent > 0, extent, 1)

    def pick(gaps: Array, _: None) -> tuple[Array, Array]:
        k = jnp.argmax(gaps)
        to_new = rounded(jnp.sum((places - places[k]) ** 2, axis=1))
        return jnp.minimum(gaps, to_new).at[k].set(-2), k

    start = jnp.where(is_real, 100 - rounded(jnp.sum(places**2, axis=1)), -1)
    return entries[jax.lax.scan(pick, start, length=len(entries))[1]]


def _put(values: Array, entries: Array, new: Array) -> Array:
    """With new values at these entries, of which −1 is none."""
    return values.at[entries].set(new, wrap_negative_indices=False)
