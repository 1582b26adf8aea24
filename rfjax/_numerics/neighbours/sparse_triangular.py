"""Solving sparse triangular systems a level at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._utils.arrays import ceil_div
from ..._utils.backend import device_block_size, on_cpu
from ..linalg.arithmetic import einsum, total

# The neighbours' values that one step gathers: half a megabyte, which stays in a CPU's cache.
STEP_NUMBERS = 2**16

Columns = Float[Array, "N n S"]
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def substitute(
    weights: Float[Array, "T n m n"],
    neighbours: Int[Array, "T m"],
    level: Int[Array, " T"],
    depth: int,
    right: Columns,
) -> Columns:
    """The z whose last T rows are `right + weights · z[neighbours]`, and the others `right`.

    `level` rises to at most `depth`, and a row's neighbours lie in lower levels. Each step takes
    rows of one level.
    """
    count, n, m, _ = weights.shape
    first = len(right) - len(weights)
    width = _step_width(count, depth, m * n * right.shape[2])
    steps = count // width + depth  # Only the last step in a level is not full.

    def chunk(start: Array, current_level: Array, unsolved: Array) -> tuple[Array, Array, Array]:
        """The weights and neighbours of `width` rows from `start`, and which rows are active.

        A row is active if it has this level and is not yet solved. The others get weights of 0.
        """
        w, index, levels = (
            jax.lax.dynamic_slice_in_dim(x, start, width) for x in (weights, neighbours, level)
        )
        active = (levels == current_level) & unsolved
        return jnp.where(active[:, None, None, None], w, 0), index, active

    def forward(done: Array, z: Columns) -> tuple[Array, Columns]:
        """One step of forward substitution."""
        start = jnp.minimum(done, count - width)
        unsolved = start + jnp.arange(width) >= done
        w, index, active = chunk(start, level[jnp.minimum(done, count - 1)], unsolved)
        index = jnp.where(active[:, None], index, 0)  # Idle rows all read one row, from the cache.
        rows = jax.lax.dynamic_slice_in_dim(z, first + start, width) + _estimates(w, index, z)
        return active, jax.lax.dynamic_update_slice_in_dim(z, rows, first + start, 0)

    def backward(done: Array, z: Columns) -> tuple[Array, Columns]:
        """One step of back substitution with the transpose, for reverse mode."""
        remaining = count - done
        start = jnp.maximum(remaining - width, 0)
        w, index, active = chunk(start, level[remaining - 1], start + jnp.arange(width) < remaining)
        rows = jax.lax.dynamic_slice_in_dim(z, first + start, width)
        return active, z.at[index].add(einsum("cimj,cis->cmjs", w, rows), **_UNCHECKED)

    def product(z: Columns) -> Columns:
        estimates = einsum("cimj,cmjs->cis", weights, z.at[neighbours].get(**_UNCHECKED))
        return z - jnp.pad(estimates, ((first, 0), (0, 0), (0, 0)))

    return jax.lax.custom_linear_solve(
        product,
        right,
        lambda _, b: _all_rows(forward, b, count, steps),
        lambda _, b: _all_rows(backward, b, count, steps),
    )


def _step_width(count: int, depth: int, numbers_each: int) -> int:
    """The rows in a step: as many as suit the device, but not far more than a level has."""
    if on_cpu():  # An idle row costs as much as any other.
        return min(max(STEP_NUMBERS // numbers_each, 8), max(count // 512, 32), count)
    level = ceil_div(count, depth)
    return min(max(device_block_size(STEP_NUMBERS) // numbers_each, level), 8 * level, count)


def _estimates(w: Float[Array, "c n m n"], index: Int[Array, "c m"], z: Columns) -> Columns:
    """`w · z[index]`."""
    if on_cpu():
        return einsum("cimj,cmjs->cis", w, z.at[index].get(**_UNCHECKED))
    # A plain sum becomes one kernel, which never stores the neighbours' values. The barrier keeps
    # it from joining the update of z, which would split it again.
    _, _, m, n = w.shape
    near = [z.at[index[:, k]].get(**_UNCHECKED) for k in range(m)]
    terms = (w[:, :, k, j, None] * near[k][:, None, j] for k in range(m) for j in range(n))
    return jax.lax.optimization_barrier(total(terms))


def _all_rows(
    step: Callable[[Array, Columns], tuple[Array, Columns]], z: Columns, count: int, steps: int
) -> Columns:
    """Take steps until `count` rows are done. That needs at most `steps`, and more do nothing."""

    def advance(carry: tuple[Array, Columns]) -> tuple[Array, Columns]:
        active, z = step(*carry)
        return carry[0] + active.sum(dtype="int32"), z

    start = jnp.int32(0), z
    if on_cpu():
        return jax.lax.while_loop(lambda carry: carry[0] < count, advance, start)[1]
    # To end a loop early, an accelerator would wait for the host at each step.
    return jax.lax.fori_loop(0, steps, lambda _, carry: advance(carry), start)[1]
