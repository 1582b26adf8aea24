"""Telling traced arrays from concrete ones, and moving them to the device in JAX's precision."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array
from typing_extensions import TypeAliasType

# Anything that NumPy or JAX can turn into an array: a number, a nested list, an array.
ArrayLike = TypeAliasType("ArrayLike", float | Sequence[Any] | np.ndarray | np.generic | Array)


def traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, so that its value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def stop_gradient(tree: Any) -> Any:
    """`stop_gradient` for a tree that may also hold functions."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if traced(x) else x, tree)


def under_jit() -> bool:
    """Whether the caller is being compiled. Even a constant is then traced."""
    return traced(jax.device_put(0))


def float_dtype() -> np.dtype:
    """The working precision: float64 if the user has turned it on in JAX, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def epsilon() -> float:
    """The machine epsilon of the working precision."""
    return float(np.finfo(float_dtype()).eps)


def as_leaf(array: ArrayLike, dtype: Any = None) -> Array:
    """A JAX array, made without compiling, which stays concrete inside `jit` if it can."""
    if traced(array):
        return jnp.asarray(array, dtype)
    if isinstance(array, jax.Array) and dtype in (None, array.dtype) and not array.weak_type:
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))


def to_device(array: ArrayLike) -> Array:
    """A JAX array in the working precision."""
    return as_leaf(array, float_dtype())


def to_argument(array: ArrayLike) -> Any:
    """An argument for a jitted call. It stays in NumPy, which such a call transfers faster."""
    return to_device(array) if traced(array) else np.array(array, float_dtype())


def to_indices(array: ArrayLike) -> Array:
    """A JAX array of 32-bit integers."""
    return as_leaf(array, np.int32)


def backend(*values: Any) -> tuple[Any, ...]:
    """The array module, its special functions, and then `values` as arrays of that module.

    The module is NumPy (in float64) for concrete values and `jax.numpy` for traced ones. So a small
    formula is written once, and an eager call does not compile it.
    """
    if traced(values):
        return jnp, jax.scipy.special, *map(jnp.asarray, values)
    return np, scipy.special, *(np.asarray(value, np.float64) for value in values)


def module_of(*arrays: Any) -> Any:
    """`jax.numpy` if any of them is a JAX array, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> Any:
    """The stacked results of `jax.lax.scan`. Rows of NumPy get a loop, which compiles nothing."""
    if module_of(*jax.tree.leaves(rows)) is jnp:
        return jax.lax.scan(step, carry, rows)[1]
    results = []
    for k in range(len(jax.tree.leaves(rows)[0])):
        carry, result = step(carry, jax.tree.map(operator.itemgetter(k), rows))
        results.append(result)
    return jax.tree.map(lambda *each: np.stack(each), *results)


def validity_tolerance() -> float:
    """The tolerance of validity checks: how far round-off may carry a valid value past a bound."""
    return max(1e-10, 16 * epsilon())


def ceil_div(a: int, b: int) -> int:
    """`a / b`, rounded up."""
    return -(-a // b)


def rows_by_name(names: np.ndarray) -> dict[Any, np.ndarray]:
    """The rows that have each name, in the order in which the names first come."""
    rows: dict[Any, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}
