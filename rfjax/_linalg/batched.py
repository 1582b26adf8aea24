"""Dense factors and solves that are safe in batches.

On a CPU, jaxlib 0.10 splits a batch over its thread pool, and waits on a thread of that pool. As
many such calls at once as there are cores never end. So a CPU takes the matrices one at a time
here, which is about as fast.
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


def _in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` of a matrix, and perhaps of columns that it treats one by one."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if not mapped[0]:
            columns = jnp.moveaxis(arrays[1], 0, 1)
            result = single(arrays[0], columns.reshape(len(columns), -1))
            return jnp.moveaxis(result.reshape(columns.shape), 1, 0), True
        whole = [x if m else jnp.broadcast_to(x, (size, *x.shape)) for x, m in zip(arrays, mapped)]

        def in_turn(*whole: Array) -> Array:
            return jax.lax.map(lambda each: single(*each), whole)

        return jax.lax.platform_dependent(*whole, cpu=in_turn, default=jax.vmap(function)), True

    return single


def _over_batch(function: Callable[..., Array], *arrays: Array) -> Array:
    for _ in range(arrays[0].ndim - 2):
        function = jax.vmap(function)
    return function(*arrays)


# The transpose of a symmetric matrix is already in the column order that LAPACK wants.
_factor = _in_turn(lambda matrix: jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False))
_general = _in_turn(jnp.linalg.solve)
_forward = _in_turn(functools.partial(jax.scipy.linalg.solve_triangular, lower=True))
_backward = _in_turn(functools.partial(jax.scipy.linalg.solve_triangular, lower=True, trans="T"))


@jax.custom_jvp
def cholesky(matrix: Matrices) -> Matrices:
    return _over_batch(_factor, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> Any:
    factor = cholesky(*primals)
    white = solve_lower(factor, solve_lower(factor, *tangents).mT)
    size = factor.shape[-1]
    return factor, dot(factor, white * (jnp.tri(size) - jnp.eye(size) / 2))


@functools.partial(jax.jit, static_argnames="transpose")
def solve_lower(factor: Matrices, right: Columns, transpose: bool = False) -> Columns:
    """`L⁻¹ right`, or `L⁻ᵀ right`."""
    own, other = (_backward, _forward) if transpose else (_forward, _backward)

    def one(factor: Array, right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda x: dot(factor.T if transpose else factor, x),
            right,
            lambda _, b: own(factor, b),
            lambda _, b: other(factor, b),
        )

    return _over_batch(one, factor, right)


def solve(matrix: Float[Array, "k k"], right: Float[Array, "k c"]) -> Float[Array, "k c"]:
    return jax.lax.custom_linear_solve(
        lambda x: dot(matrix, x),
        right,
        lambda _, b: _general(matrix, b),
        lambda _, b: _general(matrix.T, b),
    )


def orthonormal(vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
    """Columns that are far from dependent, each cleared of the earlier ones."""
    factor = cholesky(dot(vectors.T, vectors))
    return dot(vectors, solve_lower(factor, jnp.eye(len(factor))).T)
