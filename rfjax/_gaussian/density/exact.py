"""The exact Gaussian density: `Zᵀ K⁻¹ Z` and `log det K`, with direct derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.covariance import Covariance, blocks_of
from ..._numerics.linalg.arithmetic import dot
from ..._numerics.linalg.batched import cholesky, solve_lower
from ..._numerics.neighbours.local_systems import Columns, Matrix, log_determinant, with_noise
from ..readings.data_covariance import data_covariance
from ..readings.observations import Data

MOST_BLOCKS = 4  # along a side of the matrix. More take longer to compile than they save.


def dense_system(
    kernel: Covariance, data: Data, noise: Float[Array, " E"], columns: Columns
) -> tuple[Matrix, Columns]:
    """The covariance of the entries, and the columns with their rows in the same order.

    A whole table is taken component by component, so that no entry of the matrix has to be moved.
    """
    count, n = data.values.shape
    if len(data.entries) < count * n or not 1 < n <= MOST_BLOCKS:
        return data_covariance(kernel, data, noise), columns
    rows, components = data.places()
    order = jnp.argsort(components * count + rows)
    active = data.active()[order].reshape(n, count)
    noise = noise[order].reshape(n, count)
    blocks = blocks_of(kernel, data.sites, data.sites)
    for i in range(n):
        blocks[i][i] = with_noise(blocks[i][i], noise[i], active[i])
        for j in range(i):
            blocks[j][i] = jnp.where(active[j, :, None] & active[i], blocks[j][i], 0)
            blocks[i][j] = blocks[j][i].T
    return jnp.block(blocks), columns[order]


def _inverse(factor: Matrix, depth: int = 3) -> Matrix:
    """`(L Lᵀ)⁻¹` by halves, which skips the zeros of L and takes under a third of the work."""
    if len(factor) <= 256 or depth == 0:
        inverse_factor = solve_lower(factor, jnp.eye(len(factor)))
        return dot(inverse_factor.T, inverse_factor)
    half = len(factor) // 2
    first = factor[:half, :half]
    below = factor[half:, :half]
    weights = solve_lower(first, below.T, transpose=True)
    last = _inverse(factor[half:, half:], depth - 1)
    across = -dot(weights, last)
    return jnp.block(
        [[_inverse(first, depth - 1) - dot(across, weights.T), across], [across.T, last]]
    )


@jax.custom_jvp
def gram_and_log_determinant(
    matrix: Matrix, columns: Columns
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """`columnsᵀ K⁻¹ columns` and `log det K`. The second is NaN if K is singular."""
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    return dot(white.T, white), log_determinant(factor)


@gram_and_log_determinant.defjvp
def _gram_and_log_determinant_jvp(primals: Any, tangents: Any) -> Any:
    # In reverse mode this is ½ tr((ααᵀ − K⁻¹) dK): far cheaper than going back through Cholesky.
    matrix, columns = primals
    d_matrix, d_columns = tangents
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    alpha = solve_lower(factor, white, transpose=True)
    half = dot(alpha.T, d_columns - dot(d_matrix, alpha) / 2)
    return (
        (dot(white.T, white), log_determinant(factor)),
        (half + half.T, jnp.sum(_inverse(factor) * d_matrix)),
    )


def exact_residuals(matrix: Matrix, columns: Columns) -> Columns:
    """Each value less its prediction from all others, in stds of that error (Dubrule 1983)."""
    precision = _inverse(cholesky(matrix))
    return dot(precision, columns) / jnp.sqrt(jnp.diagonal(precision))[:, None]
