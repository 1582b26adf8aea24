"""Cholesky factors of correlation matrices that may be singular."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._utils.arrays import epsilon
from .arithmetic import safe_divide, safe_sqrt
from .batched import Matrices, cholesky


def _shifted(matrix: Matrices, ridge: Float[Array, "*batch"]) -> Matrices:
    return cholesky(matrix + ridge[..., None, None] * jnp.eye(matrix.shape[-1]))


def _search(matrix: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    def failed(carry: Any) -> Array:
        factor, ridge = carry
        pivots = jnp.diagonal(factor, axis1=-2, axis2=-1)
        # Exact pivots are at least the ridge, so a lower one is made of round-off.
        return ~(pivots**2 >= 0.7 * ridge[..., None]).all(axis=-1) & (ridge < 1)

    def retry(carry: Any) -> Any:
        ridge = jnp.where(failed(carry), 16 * carry[1], carry[1])
        return _shifted(matrix, ridge), ridge

    ridge = jnp.full(matrix.shape[:-2], max(4 * math.sqrt(matrix.shape[-1]) * epsilon(), 1e-12))
    return jax.lax.while_loop(lambda x: failed(x).any(), retry, (_shifted(matrix, ridge), ridge))


@jax.custom_jvp
def ridged(matrix: Matrices) -> Matrices:
    """The factor of each matrix plus the least multiple of the identity that makes it definite.

    That is round-off unless the matrix is indefinite, and callers measure what it does.
    """
    return _search(matrix)[0]


@ridged.defjvp
def _ridged_jvp(primals: Any, tangents: Any) -> Any:
    _, ridge = _search(jax.lax.stop_gradient(primals[0]))
    return jax.jvp(lambda matrix: _shifted(matrix, ridge), primals, tangents)


def small_factor(matrix: list[list[Inexact[Array, "*batch"]]]) -> list[list[Array]]:
    """The rows of the lower factor of small Hermitian matrices, given entry by entry.

    An indefinite matrix keeps the positive part of its diagonal, and gives up correlation.
    """
    rows: list[list[Array]] = []
    for i, entries in enumerate(matrix):
        row: list[Array] = []
        left = jnp.maximum(entries[i].real, 0)
        for j, above in enumerate(rows):
            known = sum(a * b.conj() for a, b in zip(row, above))
            entry = safe_divide(entries[j] - known, above[j])
            share = (entry * entry.conj()).real
            row.append(jnp.where(share > left, entry * safe_sqrt(safe_divide(left, share)), entry))
            left = jnp.maximum(left - share, 0)
        rows.append([*row, safe_sqrt(left)])
    return rows


def lower_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`small_factor` of one matrix."""
    rows = small_factor([list(row) for row in matrix])
    return jnp.array([row + [0] * (len(rows) - len(row)) for row in rows])
