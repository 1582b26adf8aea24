"""One normal variable given a few others, with a derivative that needs no more factors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .._linalg.batched import cholesky, solve_lower
from .._utils.arrays import epsilon

Matrix = Float[Array, "E E"]
Columns = Float[Array, "E k"]

KEEP_SOLVED = jax.checkpoint_policies.save_only_these_names("solved")


def log_determinant(factor: Matrix) -> Float[Array, ""]:
    """NaN where a pivot is lost in round-off, by the test that kriging applies."""
    pivots = jnp.diagonal(factor)
    return jnp.where(pivots.min() ** 2 > 4 * epsilon(), 2 * jnp.log(pivots).sum(), jnp.nan)


@jax.custom_jvp
def innovation(matrix: Matrix, columns: Columns) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The last row given the others: its standardized residual and its log variance."""
    factor = cholesky(matrix)
    return solve_lower(factor, columns)[-1], log_determinant(factor[-1:, -1:])


@innovation.defjvp
def _innovation_jvp(primals: Any, tangents: Any) -> Any:
    (matrix, columns) = primals
    (d_matrix, d_columns) = tangents
    factor = cholesky(matrix)
    white = solve_lower(factor, columns)
    last = jnp.eye(len(matrix))[:, -1:]
    solved = solve_lower(factor, jnp.hstack([last, white * (1 - last)]), transpose=True)
    solved, residual = (checkpoint_name(x, "solved") for x in (solved, white[-1]))
    weights = solved[:, :1]
    alpha = solved[:, 1:]
    pushed = jnp.sum(d_matrix * weights.T, axis=1, keepdims=True)
    d_log_variance = jnp.sum(weights * pushed)
    d_residual = jnp.sum(weights * d_columns - alpha * pushed, axis=0)
    return (
        (residual, log_determinant(factor[-1:, -1:])),
        (d_residual - residual * d_log_variance / 2, d_log_variance),
    )
