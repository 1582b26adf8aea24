"""The covariance matrix of the measured entries of a table of observations."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Blocks, Covariance, blocks_of, entries_of
from ..._numerics.neighbours.local_systems import Matrix, with_noise
from ..._utils.points import Points
from .observations import Data


def data_covariance(kernel: Covariance, data: Data, noise: Float[Array, " E"]) -> Matrix:
    """The covariance of all entries with their noise.

    An inactive entry has a row of the identity.
    """
    count, n = data.values.shape
    rows, components = data.places()
    active = data.active()
    if n == 1 or count * n > 1.5 * len(active):
        matrix = between_entries(kernel, data)
    # Where most points have every component, evaluate the kernel once per pair of points.
    elif n <= 4:
        matrix = _pick(blocks_of(kernel, data.sites, data.sites), rows, components)
    else:  # so many blocks would take longer to compile than they save
        whole = _full_matrix(kernel, data.sites)
        matrix = _pick([[whole]], components * count + rows, jnp.zeros_like(rows))
    return with_noise(matrix, noise, active)


def between_entries(kernel: Covariance, data: Data) -> Matrix:
    """The kernel for each pair of entries, which may repeat."""
    rows, components = data.places()
    return entries_of(kernel, data.sites.take(rows), components)


def _full_matrix(kernel: Covariance, points: Points) -> Float[Array, "n*L n*L"]:
    """The matrix of all components at all points, ordered by component."""
    if parts := kernel.separate():
        return jnp.kron(parts[1], blocks_of(parts[0], points, points)[0][0])
    return jnp.block(blocks_of(kernel, points, points))


@jax.custom_jvp
def _pick(blocks: Blocks, rows: Int[Array, " E"], components: Int[Array, " E"]) -> Matrix:
    """The part of the block matrix that belongs to the entries, which must not repeat."""
    index = components * len(blocks[0][0]) + rows
    picked = jnp.block(blocks).at[index].get(mode="promise_in_bounds")
    return picked.at[:, index].get(mode="promise_in_bounds")


@_pick.defjvp
def _pick_jvp(primals: Any, tangents: Any) -> Any:
    # Reverse mode turns these scatters into gathers, which XLA fuses with the kernel's derivative.
    # It does not fuse one gather for all blocks, or one that fills in the gaps by itself.
    blocks, rows, components = primals
    d_blocks = tangents[0]
    matrix = _pick(blocks, rows, components)
    place = jnp.full((len(blocks), len(blocks[0][0])), -1)
    place = place.at[components, rows].set(jnp.arange(len(rows)))
    change = jnp.zeros_like(matrix)
    for i, j in itertools.product(range(len(blocks)), repeat=2):
        down = place[i, :, None]
        across = place[j]
        measured = jnp.where((down >= 0) & (across >= 0), d_blocks[i][j], 0)
        change = change.at[down, across].add(measured, mode="clip", wrap_negative_indices=False)
    return matrix, change
