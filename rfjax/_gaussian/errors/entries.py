"""The errors of single entries of the covariance: as drawn, against the one asked for."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from ..._model.kernels.anisotropy import Metric
from ..._model.kernels.covariance import Covariance, matrix_of, product_with
from ..._numerics.linalg.arithmetic import dot, einsum
from ..._numerics.neighbours.lattice import steps_in, untied
from ..._numerics.neighbours.nearest import nearest, random_order
from ..._utils.arrays import to_device, to_indices
from ..._utils.backend import device_block_size
from ..._utils.points import BLOCK_NUMBERS, Points, as_points, map_rows
from ..cell_averages import Subdivision
from ..factors.dense import CovarianceFactor
from ..kriging import neighbour_count
from ..kriging.neighbour_selection import Entries, NeighbourSearch
from ..linear_map import LinearMap, covariance_rows, pulled_back

# The sizes of the checks keep their cost near that of building the sampler.
ROWS = 128  # of the prior's covariance; half as many on a large site
FACE_SITES = 50_000  # among which those nearest the faces are sought
PATCHES = 24
PATCH_OUTPUTS = 4
PATCH_PAIRS = 1e9  # the budget for kernel values in the patches


class EntryErrors(NamedTuple):
    variance: Float[Array, ""]
    covariance: Float[Array, ""]


def probe_rows(places: np.ndarray, n: int, inner: np.ndarray) -> Int[Array, " k"]:
    """Flat indices of values at the site's corners, and at `inner` sites within and outermost."""
    tilt = np.pi / 3  # off the diagonals, along which regular points would tie
    signs = np.array(list(itertools.product((tilt, -tilt), repeat=min(places.shape[1], 3) - 1)))
    corners = [(places[:, : len(sign) + 1] @ [1, *sign]).argmin() for sign in signs]
    entries = [n * corner + i for corner in corners for i in range(n)]
    if len(inner):
        count = max(ROWS // (1 + (len(places) * n > 50_000)) - len(entries), n)
        # Half of them come early in the order, where errors spread furthest.
        fractions = np.random.default_rng(0).random(count) ** np.resize([1, 4], count)
        chosen = inner[(fractions * len(inner)).astype(int)]
        outermost = _nearest_the_faces(places, inner, len(chosen[::3]))
        chosen[::3][: len(outermost)] = outermost
        entries += list(n * chosen + np.arange(count) // 2 % n)
    return to_indices(entries)


def _nearest_the_faces(places: np.ndarray, inner: np.ndarray, count: int) -> np.ndarray:
    """Of the `inner` sites. There all neighbours lie on one side, and errors are the largest."""
    some = inner[random_order(len(inner))[:FACE_SITES]]
    axes = places[some].T
    gaps = np.minimum(axes - axes.min(axis=1)[:, None], axes.max(axis=1)[:, None] - axes)
    shares = [each / each.max() for each in gaps if each.any()] or [np.zeros(len(some))]
    return some[np.argsort(steps_in(np.min(shares, axis=0), 1e-6), kind="stable")[:count]]


def prior_errors(
    factor: CovarianceFactor, kernel: Covariance, sites: Points, rows: Int[Array, " k"]
) -> EntryErrors:
    """Whole rows of the prior's covariance, against the kernel."""
    n = kernel.components

    def errors(entries: Array) -> tuple[Array, Array]:
        drawn = covariance_rows(factor, factor.terms, (len(sites), n), entries)
        own = jnp.arange(len(entries))
        wanted = matrix_of(kernel, sites, sites.take(entries // n))[:, :, own, entries % n]
        error = jnp.abs(drawn - wanted).reshape(-1, len(entries))
        return error[entries, own], error.max(axis=0)

    most = int(np.clip(8 * device_block_size(BLOCK_NUMBERS) // factor.terms, 1, 32))
    return EntryErrors(*(x.max() for x in map_rows(errors, rows, most)))


class Patches(eqx.Module):
    """Small groups of near outputs, with what is needed to compute their exact covariance."""

    outputs: Int[Array, "K c"]
    points: Points  # b for each patch, in turn
    shares: Float[Array, "K b c"]  # each output as an average of its patch's points
    entries: Entries  # for kriging from neighbours: more of them than the sampler takes


def choose_patches(
    centres: np.ndarray,
    metric: Metric,
    cells: Subdivision | None,
    search: NeighbourSearch | None,
    neighbours: int | None,
) -> Patches:
    """Patches near the data and far from them, and around the cell that has the most points."""
    random = random_order(len(centres))[:PATCHES]
    seeds = random if search is None else neighbour_count.test_points(centres, search, PATCHES)
    size = min(PATCH_OUTPUTS, len(centres))
    if cells is not None:
        seeds = np.append(cells.counts.argmax(), seeds[np.arange(len(seeds)) % 6 != 5])
        pairs = (size * cells.finer(cells.counts.max())) ** 2
        seeds = seeds[:: int(np.ceil(len(seeds) * pairs / PATCH_PAIRS))]
        size = size if pairs < PATCH_PAIRS else 1
    places = untied(metric(centres))
    outputs = nearest(KDTree(places, balanced_tree=False), places[seeds], size)
    points = centres[outputs][:, :, None]
    weights = np.ones((*outputs.shape, 1))
    if cells is not None:
        points, weights = cells.reference(outputs)
    shares = (weights[..., None] * np.eye(size)[:, None]).reshape(len(seeds), -1, size)
    points = points.reshape(len(seeds), -1, points.shape[-1])
    entries = search.for_small_groups(points, neighbours) if search and neighbours else ()
    flat = as_points(points.reshape(-1, points.shape[-1]))
    return Patches(to_indices(outputs), flat, to_device(shares), entries)


def patch_errors(linear: LinearMap, kernel: Covariance, patches: Patches) -> EntryErrors:
    """The errors of the outputs' covariance in each patch, relative to their own variances."""
    n = kernel.components
    count, size, _ = patches.shares.shape

    def drawn(outputs: Int[Array, "K c"]) -> Float[Array, "K cn cn"]:
        entries = (n * outputs[..., None] + jnp.arange(n)).ravel()
        units = (jnp.arange(linear.outputs * n)[:, None] == entries).astype(float)
        weights = pulled_back(linear.at_outputs, linear.terms, units.reshape(-1, n, len(entries)))
        weights = weights.reshape(len(outputs), -1, linear.terms)
        return einsum("kam,kbm->kab", weights, weights)

    def wanted(k: Array) -> Float[Array, "cn cn"]:
        points = patches.points.take(k * size + jnp.arange(size))
        sums = einsum("bc,ij->ibcj", patches.shares[k], jnp.eye(n)).reshape(n, size, -1)
        spread = product_with(kernel, points, points, sums).swapaxes(0, 1).reshape(n * size, -1)
        covariance = dot(sums.reshape(n * size, -1).T, spread)
        if linear.kriging is None:
            return covariance
        entries = tuple(each[k] for each in patches.entries)
        return covariance + linear.kriging.change(entries, points, sums)

    reference = jax.lax.map(wanted, jnp.arange(count))
    most = max(linear.block // reference.shape[1], 1)
    error = jnp.abs(map_rows(drawn, patches.outputs, most) - reference)
    variance = jnp.abs(jnp.diagonal(reference, axis1=1, axis2=2)) + neighbour_count.variance_floor()
    if linear.hidden is not None:
        variance += jnp.sum(linear.of_hidden()[patches.outputs] ** 2, -1).reshape(variance.shape)
    std = jnp.sqrt(variance)
    error /= std[:, :, None] * std[:, None]
    return EntryErrors(jnp.diagonal(error, axis1=1, axis2=2).max(), error.max())
