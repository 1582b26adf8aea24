"""Searching for the two outputs whose conditional covariance has the largest error.

Data leave little variance near them, so a small error of the prior can be a large share of it. That
happens at a few pairs in a million, which random rows miss. Products of the error matrix with
random vectors show its largest rows, and each of those leads to its worst column.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from ..._model.kernels.covariance import Covariance, product_with
from ..._numerics.linalg.arithmetic import hash_noise
from ..._utils.arrays import to_indices
from ..._utils.backend import device_block_size
from ..._utils.points import BLOCK_NUMBERS, map_rows
from ..cell_averages import CellRule
from ..kriging import neighbour_count
from ..linear_map import LinearMap, pulled_back
from ..matheron import LocalKrigingMap

# The budget for values at points, and again at data. The search computes the kernel between them
# three times.
MAX_VALUES = 8192
COLUMNS = 24  # in each product; as samples, they give each std to a seventh


class SearchSet(eqx.Module):
    """The outputs among which the worst pair is sought."""

    points: Int[Array, " q"]
    cells: CellRule | None  # from those points to the outputs
    sites: Int[Array, " S"]  # of those points, and of the data that they are kriged from

    @property
    def outputs(self) -> int:
        return len(self.points) if self.cells is None else self.cells.count


def choose_searched(
    linear: LinearMap, places: Float[np.ndarray, "P d"], data_places: Float[np.ndarray, "E d"]
) -> SearchSet:
    """All outputs if they are few. Else half are those closest to the data, and half are random.

    The places are those of the outputs and of the data's values, in the kernel's metric.
    """
    assert linear.data is not None
    most = MAX_VALUES // linear.data.values.shape[1]
    output_of = np.arange(len(places)) if linear.cells is None else np.asarray(linear.cells.cell)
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


def worst_pair_error(
    linear: LinearMap, kernel: Covariance, searched: SearchSet
) -> Float[Array, ""]:
    """The largest error that the factor causes, relative to the two conditional stds."""
    n = kernel.components
    factor = linear.factor
    size = searched.outputs * n
    count = min(COLUMNS, size)
    sites = linear.sites.take(searched.sites)
    most = max(8 * device_block_size(BLOCK_NUMBERS) // factor.terms, 1)
    no_prior = jnp.zeros((len(linear.sites), n, count))
    no_noise = jnp.zeros((count, linear.terms - factor.terms))

    def at_outputs(prior: Float[Array, "S n k"], noise: Array) -> Float[Array, "size k"]:
        values = linear.conditioned(no_prior.at[searched.sites].set(prior), noise, searched.points)
        return (values if searched.cells is None else searched.cells(values)).reshape(size, -1)

    def at_sites(xi: Float[Array, "k M"]) -> Float[Array, "S n k"]:
        return factor(xi)[searched.sites]

    def as_drawn(weights: Float[Array, "k n S"]) -> tuple[Array, Array]:
        of_variables = pulled_back(at_sites, factor.terms, weights.T)
        return at_sites(of_variables).T, jnp.sum(of_variables**2, axis=1)

    def white(seeds: Array, length: int) -> Float[Array, "k length"]:
        return 12**0.5 * jax.vmap(lambda seed: hash_noise(length, seed))(seeds)

    seeds = 1 + jnp.arange(count)
    prior = map_rows(lambda own: at_sites(white(own, factor.terms)).T, seeds, most).T
    samples = at_outputs(prior, white(count + seeds, no_noise.shape[1]))
    rough_std = jnp.sqrt(
        jnp.mean(samples**2, axis=1, keepdims=True) + neighbour_count.variance_floor()
    )
    _, pull_back = jax.vjp(at_outputs, 0 * prior, no_noise)

    def step(sums: Array, first: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        weights, of_noise = pull_back(sums)
        drawn, variances = map_rows(as_drawn, weights.T, most)
        asked = product_with(kernel, sites, sites, weights.swapaxes(0, 1))
        errors = jnp.abs(at_outputs(drawn.T - asked, no_noise))
        largest_rows = jax.lax.top_k(jnp.sum((errors / rough_std) ** 2, axis=1), count)[1]
        chosen = jnp.where(first, largest_rows, jnp.argmax(errors / rough_std, axis=0))
        units = (jnp.arange(size)[:, None] == chosen).astype(float)
        std = jnp.sqrt(variances + jnp.sum(of_noise**2, axis=1) + neighbour_count.variance_floor())
        return units, (chosen, errors, std)

    probes = white(2 * count + seeds, size).T / rough_std
    _, steps = jax.lax.scan(step, probes, jnp.arange(3) == 0)
    chosen, errors, std = steps
    # The last two steps have single outputs as their sums, and so give those outputs' exact stds.
    rows = chosen[:2].ravel()
    std = std[1:].ravel()
    return jnp.max(jnp.hstack(errors[1:])[rows] / (std[:, None] * std))
