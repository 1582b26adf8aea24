"""Cholesky factors of correlation matrices that may be singular."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._utils.arrays import epsilon
from .arithmetic import safe_divide, safe_sqrt
from .batched import Matrices, cholesky


def _factor_with(matrix: Matrices, jitter: Float[Array, "*batch"]) -> Matrices:
    return cholesky(matrix + jitter[..., None, None] * jnp.eye(matrix.shape[-1]))


def _find_jitter(matrix: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    """Raise each matrix's jitter by factors of 16 until it factorizes. Return factor and jitter."""

    def failed(carry: Any) -> Array:
        factor, jitter = carry
        pivots = jnp.diagonal(factor, axis1=-2, axis2=-1)
        # An exact squared pivot is at least the jitter, so a clearly lower one is round-off.
        return ~(pivots**2 >= 0.7 * jitter[..., None]).all(axis=-1) & (jitter < 1)

    def retry(carry: Any) -> Any:
        jitter = jnp.where(failed(carry), 16 * carry[1], carry[1])
        return _factor_with(matrix, jitter), jitter

    # The round-off of a factorization grows as the square root of the order.
    least = max(4 * math.sqrt(matrix.shape[-1]) * epsilon(), 1e-12)
    jitter = jnp.full(matrix.shape[:-2], least)
    start = _factor_with(matrix, jitter), jitter
    return jax.lax.while_loop(lambda carry: failed(carry).any(), retry, start)


@jax.custom_jvp
def cholesky_with_jitter(matrix: Matrices) -> Matrices:
    """The factor of each matrix plus the least multiple of the identity that makes it definite.

    That jitter is at round-off unless the matrix is indefinite. Callers measure its effect.
    """
    return _find_jitter(matrix)[0]


@cholesky_with_jitter.defjvp
def _cholesky_with_jitter_jvp(primals: Any, tangents: Any) -> Any:
    _, jitter = _find_jitter(jax.lax.stop_gradient(primals[0]))
    return jax.jvp(lambda matrix: _factor_with(matrix, jitter), primals, tangents)


def entrywise_cholesky(matrix: list[list[Inexact[Array, "*batch"]]]) -> list[list[Array]]:
    """The rows of the lower Cholesky factors of small Hermitian matrices, given entry by entry.

    If a matrix is indefinite, its correlations are reduced so that its diagonal is kept.
    """
    rows: list[list[Array]] = []
    for i, entries in enumerate(matrix):
        row: list[Array] = []
        remaining = jnp.maximum(entries[i].real, 0)
        for j, above in enumerate(rows):
            known = sum(a * b.conj() for a, b in zip(row, above))
            entry = safe_divide(entries[j] - known, above[j])
            explained = (entry * entry.conj()).real
            reduced = entry * safe_sqrt(safe_divide(remaining, explained))
            row.append(jnp.where(explained > remaining, reduced, entry))
            remaining = jnp.maximum(remaining - explained, 0)
        rows.append([*row, safe_sqrt(remaining)])
    return rows


def small_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of one small matrix, which may be singular."""
    rows = entrywise_cholesky([list(row) for row in matrix])
    return jnp.array([row + [0] * (len(rows) - len(row)) for row in rows])
