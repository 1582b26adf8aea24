"""`Zᵀ K⁻¹ Z` and `log det K`, exactly and by Vecchia's approximation, with direct derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kernels.covariance import Covariance
from .._kriging.data_covariance import Matrix, between_entries, with_noise
from .._kriging.observations import Data
from .._linalg.arithmetic import dot
from .._linalg.batched import cholesky, solve_lower
from .._neighbours.conditional_normal import KEEP_SOLVED, Columns, innovation, log_determinant
from .._utils.backend import device_block_size
from .._utils.modules import replace
from .._utils.points import BLOCK_NUMBERS, map_rows


def _inverse(factor: Matrix, depth: int = 3) -> Matrix:
    """`(L Lᵀ)⁻¹` by halves, which skips the zeros of L and takes under a third of the work."""
    if len(factor) <= 256 or depth == 0:
        root = solve_lower(factor, jnp.eye(len(factor)))
        return dot(root.T, root)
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
def exact(matrix: Matrix, columns: Columns) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    return dot(white.T, white), log_determinant(factor)


@exact.defjvp
def _exact_jvp(primals: Any, tangents: Any) -> Any:
    # In reverse mode this is ½ tr((ααᵀ − K⁻¹) dK): far cheaper than going back through Cholesky.
    (matrix, columns) = primals
    (d_matrix, d_columns) = tangents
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


def innovations(
    kernel: Covariance,
    data: Data,
    noise: Float[Array, " E"],
    columns: Columns,
    neighbours: Int[Array, "E m"],
) -> tuple[Columns, Float[Array, " E"]]:
    """Each entry's standardized residual and log variance given its neighbours (Vecchia 1988).

    A neighbour of −1 is none.
    """
    count = len(neighbours)
    size = neighbours.shape[1] + 1

    def one(members: Int[Array, " size"]) -> tuple[Array, Array]:
        used = members >= 0
        local = replace(data, entries=data.entries[members], screened=True)
        matrix = with_noise(between_entries(kernel, local), noise[members], used & local.active())
        return innovation(matrix, jnp.where(used[:, None], columns[members], 0))

    members = jnp.column_stack([neighbours, jnp.arange(count)])
    # Reverse mode builds the small matrices again, but does not factorize them again.
    most = max(device_block_size(BLOCK_NUMBERS) // (4 * size**2), 1)
    return map_rows(jax.vmap(one), members, most, KEEP_SOLVED)
