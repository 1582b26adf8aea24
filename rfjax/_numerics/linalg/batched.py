"""Dense factorizations and solves that are safe in batches.

On a CPU, jaxlib 0.10 splits a batch over its thread pool, and waits on a thread of that same pool.
With as many such calls at once as there are cores, it deadlocks. So here a CPU takes the matrices
one at a time, which is about as fast.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arithmetic import dot

Matrices = Float[Array, "*batch k k"]
Columns = Float[Array, "*batch k c"]


def _one_at_a_time(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, with a `vmap` rule that loops on a CPU.

    It takes a matrix, and perhaps a second matrix whose columns it treats independently.
    """
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if not any(mapped):  # as in a Hessian, where only the tangents are a batch
            return function(*arrays), False
        if not mapped[0]:  # One matrix for the whole batch: join all columns in one call.
            columns = jnp.moveaxis(arrays[1], 0, 1)
            result = single(arrays[0], columns.reshape(len(columns), -1))
            return jnp.moveaxis(result.reshape(columns.shape), 1, 0), True
        broadcast = [
            array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_mapped in zip(arrays, mapped)
        ]

        def in_a_loop(*broadcast: Array) -> Array:
            return jax.lax.map(lambda each: single(*each), broadcast)

        return jax.lax.platform_dependent(
            *broadcast, cpu=in_a_loop, default=jax.vmap(function)
        ), True

    return single


def for_each_matrix(function: Callable[[Array], Any], matrices: Matrices) -> Any:
    """A function of `jax.numpy.linalg`, such as `eigh`, on one matrix or on a stack of them."""
    if matrices.ndim == 2:
        return function(matrices)
    in_a_loop = functools.partial(jax.lax.map, function)
    return jax.lax.platform_dependent(matrices, cpu=in_a_loop, default=function)


def last_and_others(white: Columns) -> Columns:
    """The last unit vector, and beside it the columns with 0 in their last row."""
    last = jnp.eye(len(white))[:, -1:]
    return jnp.hstack([last, white * (1 - last)])


def _solve_last(matrix: Array, column: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    white = jax.scipy.linalg.solve_triangular(factor, column, lower=True)
    return jax.scipy.linalg.solve_triangular(factor, last_and_others(white), lower=True, trans="T")


def _over_batch(function: Callable[..., Array], *arrays: Array) -> Array:
    for _ in range(arrays[0].ndim - 2):
        function = jax.vmap(function)
    return function(*arrays)


# The transpose of a symmetric matrix is already in the column order that LAPACK wants.
_factor = _one_at_a_time(lambda matrix: jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False))
# Two columns: the last row of L⁻¹, and the solution for all but the last row, with a 0 appended.
# They come from one loop over a batch. It has no derivative, and each matrix has its own column.
solve_last = _one_at_a_time(_solve_last)
_general = _one_at_a_time(jnp.linalg.solve)
_forward = _one_at_a_time(functools.partial(jax.scipy.linalg.solve_triangular, lower=True))
_backward = _one_at_a_time(
    functools.partial(jax.scipy.linalg.solve_triangular, lower=True, trans="T")
)


@jax.custom_jvp
def cholesky(matrix: Matrices) -> Matrices:
    """The lower Cholesky factor of each matrix."""
    return _over_batch(_factor, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> Any:
    # dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
    factor = cholesky(*primals)
    whitened = solve_lower(factor, solve_lower(factor, *tangents).mT)
    size = factor.shape[-1]
    return factor, dot(factor, whitened * (jnp.tri(size) - jnp.eye(size) / 2))


@_one_at_a_time
def _inverse_factor(matrix: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)


@jax.custom_jvp
def inverse_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """`L⁻¹`. Its derivatives take only products, which compile and batch better than solves."""
    return _inverse_factor(matrix)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> Any:
    inverse = inverse_cholesky(*primals)
    whitened = dot(dot(inverse, *tangents), inverse.T)
    size = len(inverse)
    return inverse, dot(whitened * (jnp.eye(size) / 2 - jnp.tri(size)), inverse)


@functools.partial(jax.jit, static_argnames="transpose")
def solve_lower(factor: Matrices, right: Columns, transpose: bool = False) -> Columns:
    """`L⁻¹ right`, or `L⁻ᵀ right`."""
    substitute, substitute_transposed = (
        (_backward, _forward) if transpose else (_forward, _backward)
    )

    def solve_one(factor: Array, right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda x: dot(factor.T if transpose else factor, x),
            right,
            lambda _, b: substitute(factor, b),
            lambda _, b: substitute_transposed(factor, b),
        )

    return _over_batch(solve_one, factor, right)


def solve(matrix: Float[Array, "k k"], right: Float[Array, "k c"]) -> Float[Array, "k c"]:
    """`matrix⁻¹ right`, by LU factorization."""
    return jax.lax.custom_linear_solve(
        lambda x: dot(matrix, x),
        right,
        lambda _, b: _general(matrix, b),
        lambda _, b: _general(matrix.T, b),
    )


def orthonormal(vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
    """Orthonormalize columns in their order, by Cholesky QR. They must be well conditioned."""
    return dot(vectors, inverse_cholesky(dot(vectors.T, vectors)).T)
