"""Searching for the two outputs whose covariance has the largest error.

Data leave little variance near them, so a small error of the prior can be a large share of it. That
happens at a few pairs in a million, which random rows miss. Products of the error matrix with
random vectors show its largest rows, and each of those leads to its worst column. The same products
give the errors of averages, where the search covers all the outputs.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from ..._model.kernels.covariance import Covariance, product_with
from ..._numerics.linalg.arithmetic import dot, einsum, hash_noise
from ..._utils.arrays import ceil_div, scan, to_argument, to_indices, traced, under_jit
from ..._utils.backend import device_block_size
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..._utils.points import BLOCK_NUMBERS, Points, map_rows
from ..cell_averages import CellRule
from ..factors.dense import pair_work
from ..kriging import neighbour_count
from ..linear_map import LinearMap, pulled_back
from ..matheron import LocalKrigingMap
from .averages import Regions, average_floor, of_averages, region_shares, worst_average

MAX_VALUES = 8192  # at points, and again at data. The search computes the kernel between them once.
COLUMNS = 24  # in each product, at least; as samples, they give each std to a seventh
BLOCK = 128  # sites, whose covariances with all the others are held at once


class SearchSet(eqx.Module):
    """The outputs among which the worst pair is sought."""

    points: Int[Array, " q"]
    cells: CellRule | None  # from those points to the outputs
    sites: Int[Array, " S"]  # of those points, and of the data that they are kriged from

    @property
    def outputs(self) -> int:
        return len(self.points) if self.cells is None else self.cells.count


def choose_searched(
    linear: LinearMap,
    n: int,
    places: Float[np.ndarray, "P d"],
    data_places: Float[np.ndarray, "E d"] | None,
) -> SearchSet | None:
    """All outputs if they are few. Else half are those closest to the data, and half are random.

    The places are those of the outputs and of the data's values, in the kernel's metric. Without
    data the errors are spread evenly enough for rows to find them, so many outputs get no search.
    """
    most = MAX_VALUES // n
    output_of = np.arange(len(places)) if linear.cells is None else np.asarray(linear.cells.cell)
    if data_places is None:
        if len(output_of) > most:
            return None
        all_sites = to_indices(np.arange(len(linear.sites)))
        return SearchSet(to_indices(np.arange(len(output_of))), linear.cells, all_sites)
    zone, data_rows = _zone(linear, places, data_places, output_of)
    zone = np.random.default_rng(0).permutation(zone)[: 16 * most]
    distances, _ = KDTree(data_places).query(places[zone])
    ranks = np.argsort(np.argsort(distances, kind="stable"))
    zone = zone[np.argsort(np.minimum(ranks, np.arange(len(zone))), kind="stable")]
    fitting = np.cumsum(np.bincount(output_of)[zone]) <= most
    outputs = np.sort(zone[: max(fitting.sum(), 1)])
    points = np.flatnonzero(np.isin(output_of, outputs))
    cells = None
    if linear.cells is not None:
        cell = to_indices(np.searchsorted(outputs, output_of[points]))
        cells = CellRule(cell, linear.cells.shares[points], len(outputs))
    sites = np.union1d(np.asarray(linear.index)[points], np.asarray(linear.data_sites)[data_rows])
    return SearchSet(to_indices(points), cells, to_indices(sites))


def _zone(
    linear: LinearMap, places: np.ndarray, data_places: np.ndarray, output_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Outputs that are kriged from few enough data, and the rows of those data."""
    kriging = linear.kriging
    assert linear.data is not None
    entries = np.asarray(linear.data.entries)
    n = linear.data.values.shape[1]
    if not isinstance(kriging, LocalKrigingMap):
        return np.arange(len(places)), np.unique(entries // n)
    table = np.hstack(kriging.groups.entries)
    group_of = np.asarray(kriging.groups.slots) // kriging.groups.members.shape[1]
    # It starts at an outermost datum, since points beyond the data have the largest errors.
    outermost = data_places[data_places.sum(axis=1).argmax()]
    zone = np.argsort(np.linalg.norm(places - outermost, axis=1), kind="stable")
    while True:
        used = np.unique(table[np.unique(group_of[np.isin(output_of, zone)])])
        if len(used) <= MAX_VALUES or len(zone) == 1:
            break
        zone = zone[: len(zone) // 2]
    if kriging.system.mean is not None:
        used = np.append(used, kriging.system.mean.entries)
    return zone, np.unique(entries[used[used >= 0]] // n)


class Found(NamedTuple):
    """The largest errors that the factor causes, relative to the conditional stds."""

    variance: Float[Array, ""]
    covariance: Float[Array, ""]
    average: Float[Array, ""]


def search_errors(
    linear: LinearMap, kernel: Covariance, searched: SearchSet, regions: Regions | None
) -> Found:
    """Four products with the error matrix. `regions` need a search of all the outputs.

    The first has white noise for its variables, and gives rough stds. The second has random sums
    and the regions' averages. The last two have single outputs as their sums.
    """
    xp = jnp if traced(linear, kernel, searched, regions) or under_jit() else np
    n = kernel.components
    size = searched.outputs * n
    averages = xp.zeros((size, 0))
    if regions is not None:
        shares, counts = region_shares(xp.asarray(regions), linear.outputs, n)
        averages = shares.reshape(size, -1)
    count = COLUMNS + averages.shape[1]
    hidden = xp.zeros((searched.outputs, n, 0))
    if linear.hidden is not None:
        hidden = xp.asarray(jit(_of_hidden, pair_work(kernel, linear.sites))(linear, searched))
    floor = neighbour_count.variance_floor() + xp.sum(hidden**2, axis=2).ravel()
    probes = np.random.default_rng(0).uniform(-1, 1, (size, COLUMNS))
    product = jit(_product, pair_work(kernel, linear.sites))

    def step(carry: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        sums, std = carry
        found = product(linear, kernel, searched, to_argument(sums), xp.asarray(number == 0))
        errors, covariances = map(xp.asarray, found)
        std = xp.where(number == 0, xp.sqrt(xp.mean(errors**2, axis=1) + floor), std)
        scaled = xp.abs(errors) / std[:, None]
        by_size = xp.argsort(-xp.sum(scaled[:, :COLUMNS] ** 2, axis=1))
        units = xp.where(number == 1, by_size[np.arange(count) % size], scaled.argmax(axis=0))
        at_first = xp.hstack([probes / std[:, None], averages])
        sums = xp.where(number == 0, at_first, xp.arange(size)[:, None] == units)
        return (sums, std), (errors, covariances, units)

    start = xp.zeros((size, count)), xp.ones(size)
    errors, covariances, units = scan(step, start, xp.arange(4))
    among = xp.hstack(errors[2:])[units[1:3].ravel()]
    asked = xp.diagonal(covariances[2:], axis1=1, axis2=2).ravel() - xp.diagonal(among)
    std = xp.sqrt(xp.abs(asked) + floor[units[1:3].ravel()])
    among = xp.abs(among) / (std[:, None] * std)
    average: Any = 0.0
    if regions is not None:
        both = covariances[1, COLUMNS:, COLUMNS:], dot(averages.T, errors[1, :, COLUMNS:])
        drawn, error = (xp.diagonal(x.reshape(len(counts), n, -1, n), 0, 0, 2).T for x in both)
        if linear.hidden is not None:
            drawn = drawn + of_averages(averages, hidden)
        average = worst_average(drawn, error, average_floor(linear, counts))
    return Found(xp.diagonal(among).max(), among.max(), average)


def _of_hidden(linear: LinearMap, searched: SearchSet) -> Float[Array, "q n k"]:
    columns = replace(linear, cells=None).of_hidden()[searched.points]
    return columns if searched.cells is None else searched.cells(columns)


def _product(
    linear: LinearMap,
    kernel: Covariance,
    searched: SearchSet,
    sums: Float[Array, "size k"],
    is_white: Bool[Array, ""],
) -> tuple[Float[Array, "size k"], Float[Array, "k k"]]:
    """The errors of the sums' covariances with each output, and those among the sums as drawn.

    With `is_white` and sums of 0, the first result is k samples.
    """
    factor = linear.factor
    count = sums.shape[1]
    no_prior = jnp.zeros((len(linear.sites), kernel.components, count))
    no_noise = jnp.zeros((count, linear.terms - factor.terms))

    def at_outputs(prior: Float[Array, "S n k"], noise: Array) -> Float[Array, "size k"]:
        values = linear.conditioned(no_prior.at[searched.sites].set(prior), noise, searched.points)
        return (values if searched.cells is None else searched.cells(values)).reshape(sums.shape)

    def at_sites(xi: Float[Array, "k M"]) -> Float[Array, "S n k"]:
        return factor(xi)[searched.sites]

    def white(seeds: Array, length: int) -> Float[Array, "k length"]:
        return is_white * 12**0.5 * jax.vmap(lambda seed: hash_noise(length, 1 + seed))(seeds)

    def as_drawn(columns: Int[Array, " c"]) -> Float[Array, "c n S"]:
        variables = pulled_back(at_sites, factor.terms, weights[..., columns])
        return at_sites(variables + white(columns, factor.terms)).T

    weights, of_noise = jax.vjp(at_outputs, no_prior[searched.sites], no_noise)[1](sums)
    most = max(8 * device_block_size(BLOCK_NUMBERS) // factor.terms, 1)
    drawn = map_rows(as_drawn, jnp.arange(count), most).T
    asked = _kernel_times(kernel, linear.sites.take(searched.sites), weights)
    errors = at_outputs(drawn - asked, white(count + jnp.arange(count), no_noise.shape[1]))
    return errors, einsum("sia,sib->ab", weights, drawn) + dot(of_noise, of_noise.T)


def _kernel_times(
    kernel: Covariance, sites: Points, weights: Float[Array, "S n k"]
) -> Float[Array, "S n k"]:
    """The kernel's matrix times the weights. Sites whose weights are all 0 cost nothing."""
    is_used = (weights != 0).any(axis=(1, 2))
    index = jnp.nonzero(is_used, size=BLOCK * ceil_div(len(sites), BLOCK), fill_value=-1)[0]

    def add(block: Array, total: Array) -> Array:
        own = jax.lax.dynamic_slice_in_dim(index, BLOCK * block, BLOCK)
        some = jnp.where(own[:, None, None] >= 0, weights[own], 0).swapaxes(0, 1)
        return total + product_with(kernel, sites, sites.take(own), some)

    return jax.lax.fori_loop(0, -(-is_used.sum() // BLOCK), add, jnp.zeros_like(weights))
