"""Conditioning a normal variable on its neighbours: many small systems of one size.

Vecchia's sampler and likelihood, local kriging, expectation propagation and `rf.ole` all solve
their systems here. There are two rules for a matrix that is singular:

- A matrix of data gets no jitter, which would be a noise that the user has not given. The result
  is NaN, and the caller names the data that cause it.
- A matrix of the field's own points gets the least jitter that makes it definite. The caller
  measures the error of the result. Only `interpolation_weights` stops at round-off, since it needs
  no factor and so can solve with an indefinite matrix as it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from ..._utils.arrays import epsilon
from ..._utils.backend import device_block_size
from ..._utils.points import map_rows
from ..linalg.batched import cholesky, last_and_others, solve, solve_lower
from ..linalg.cholesky import cholesky_with_jitter

Matrix = Float[Array, "E E"]
Columns = Float[Array, "E k"]

SYSTEM_NUMBERS = 2**17  # in the matrices that are factorized at once: 1 MB stay in a CPU's cache

# For `jax.checkpoint`: reverse mode keeps what `innovation` has solved for, and nothing else.
KEEP_SOLVED = jax.checkpoint_policies.save_only_these_names("solved")


def systems_at_once(order: int) -> int:
    return max(device_block_size(SYSTEM_NUMBERS) // order**2, 1)


def map_systems(
    function: Callable[[Array], Any], rows: Array, order: int, policy: Any = None
) -> Any:
    """`function` on blocks of rows in bounded memory, when each row has a system of this order."""
    return map_rows(function, rows, systems_at_once(order), policy)


def with_noise(matrix: Matrix, noise: Float[Array, " E"], used: Bool[Array, " E"]) -> Matrix:
    """The matrix plus the noise's variances. An entry that is not used gets a row of the identity.

    That pads all systems to one size, and changes none of their solutions.
    """
    return jnp.where(used[:, None] & used, matrix, 0) + jnp.diag(jnp.where(used, noise**2, 1))


def is_regular(pivots: Float[Any, " E"]) -> Bool[Any, ""]:
    """Whether no pivot of a correlation matrix's Cholesky factor is lost in round-off."""
    return pivots.min() ** 2 > 4 * epsilon()


def factor_or_nan(matrix: Matrix) -> Matrix:
    """The Cholesky factor of a matrix of data, or NaN if it is singular."""
    factor = cholesky(matrix)
    return jnp.where(is_regular(jnp.diagonal(factor)), factor, jnp.nan)


def log_determinant(factor: Matrix) -> Float[Array, ""]:
    """That of a matrix of data, from its Cholesky factor; or NaN if it is singular."""
    pivots = jnp.diagonal(factor)
    return jnp.where(is_regular(pivots), 2 * jnp.log(pivots).sum(), jnp.nan)


def regress_last(
    matrices: Float[Array, "*batch m+n m+n"], n: int
) -> tuple[Float[Array, "*batch n m"], Float[Array, "*batch n n"]]:
    """The last n variables given the m others: the weights, and the factor of the residual."""
    m = matrices.shape[-1] - n
    factor = cholesky_with_jitter(matrices)
    # Padding with zeros lets the solve use the whole factor, and so saves a copy of its corner.
    last_rows = jnp.pad(factor[..., m:, :m], [(0, 0)] * (factor.ndim - 1) + [(0, n)])
    weights = solve_lower(factor, last_rows.mT, transpose=True)[..., :m, :]
    return weights.mT, factor[..., m:, m:]


def interpolation_weights(matrix: Matrix, cross: Columns) -> Columns:
    """`matrix⁻¹ cross` by LU factorization, for a matrix that may be indefinite."""
    order = len(matrix)
    return solve(matrix + 4 * order * epsilon() * jnp.eye(order), cross)


@jax.custom_jvp
def innovation(matrix: Matrix, columns: Columns) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The last datum given the others: its standardized residuals and its log variance."""
    factor = cholesky(matrix)
    return solve_lower(factor, columns)[-1], log_determinant(factor[-1:, -1:])


@innovation.defjvp
def _innovation_jvp(primals: Any, tangents: Any) -> Any:
    """It needs only two solves, where the derivative of the factor would need a whole matrix.

    With w the last row of L⁻¹, and α the other data times their own inverse covariance,
    `d log variance = wᵀ dK w` and `d residual = wᵀ dz − αᵀ dK w − residual · d log variance / 2`.
    """
    matrix, columns = primals
    d_matrix, d_columns = tangents
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    solved = solve_lower(factor, last_and_others(white), transpose=True)
    solved = checkpoint_name(solved, "solved")
    residual = checkpoint_name(white[-1], "solved")
    w = solved[:, :1]
    alpha = solved[:, 1:]
    d_matrix_w = jnp.sum(d_matrix * w.T, axis=1, keepdims=True)
    d_log_variance = jnp.sum(w * d_matrix_w)
    d_residual = jnp.sum(w * d_columns - alpha * d_matrix_w, axis=0)
    return (
        (residual, log_determinant(factor[-1:, -1:])),
        (d_residual - residual * d_log_variance / 2, d_log_variance),
    )
