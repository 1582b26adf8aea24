"""Solving sparse triangular systems a level at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.arithmetic import einsum
from .._utils.backend import device_block_size, on_cpu

# The neighbours' values that one step gathers: half a megabyte, which stays in a CPU's cache.
STEP_NUMBERS = 2**16

Columns = Float[Array, "N n S"]
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def substitute(
    weights: Float[Array, "T n m n"],
    neighbours: Int[Array, "T m"],
    level: Int[Array, " T"],
    right: Columns,
) -> Columns:
    """The z whose last T rows are `right + weights · z[neighbours]`, and the others `right`.

    `level` rises, and a row's neighbours lie in lower levels. Each step takes rows of one level.
    """
    count, n, m, _ = weights.shape
    first = len(right) - len(weights)
    widest = max(count // (512 if on_cpu() else 64), 32)  # there are a few hundred levels
    width = min(max(device_block_size(STEP_NUMBERS) // (m * n * right.shape[2]), 8), widest, count)

    def chunk(start: Array, current_level: Array, unsolved: Array) -> tuple[Array, Array, Array]:
        """The weights and neighbours of `width` rows from `start`, and how many rows are active.

        A row is active if it has this level and is not yet solved. The others get weights of 0.
        """
        w, index, levels = (
            jax.lax.dynamic_slice_in_dim(x, start, width) for x in (weights, neighbours, level)
        )
        active = (levels == current_level) & unsolved
        return jnp.where(active[:, None, None, None], w, 0), index, active.sum(dtype="int32")

    def estimate(w: Array, index: Array, z: Columns) -> Array:
        return einsum("cimj,cmjs->cis", w, z.at[index].get(**_UNCHECKED))

    def forward(carry: tuple[Array, Columns]) -> tuple[Array, Columns]:
        """One step of forward substitution."""
        done, z = carry
        start = jnp.minimum(done, count - width)
        w, index, active = chunk(start, level[done], start + jnp.arange(width) >= done)
        rows = jax.lax.dynamic_slice_in_dim(z, first + start, width) + estimate(w, index, z)
        return done + active, jax.lax.dynamic_update_slice_in_dim(z, rows, first + start, 0)

    def backward(carry: tuple[Array, Columns]) -> tuple[Array, Columns]:
        """One step of back substitution with the transpose, for reverse mode."""
        remaining, z = carry
        start = jnp.maximum(remaining - width, 0)
        w, index, active = chunk(start, level[remaining - 1], start + jnp.arange(width) < remaining)
        rows = jax.lax.dynamic_slice_in_dim(z, first + start, width)
        return remaining - active, z.at[index].add(einsum("cimj,cis->cmjs", w, rows), **_UNCHECKED)

    def product(z: Columns) -> Columns:
        return z - jnp.pad(estimate(weights, neighbours, z), ((first, 0), (0, 0), (0, 0)))

    def solve(_: Any, b: Columns) -> Columns:
        return jax.lax.while_loop(lambda carry: carry[0] < count, forward, (jnp.int32(0), b))[1]

    def solve_transposed(_: Any, b: Columns) -> Columns:
        return jax.lax.while_loop(lambda carry: carry[0] > 0, backward, (jnp.int32(count), b))[1]

    return jax.lax.custom_linear_solve(product, right, solve, solve_transposed)
