"""One formula for two kinds of input: NumPy when concrete, which needs no compilation, else JAX."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from ._checks import traced


def backend(*values: Any) -> tuple[Any, ...]:
    """The array module, its special functions, and then `values` as its arrays."""
    if traced(values):
        return jnp, jax.scipy.special, *map(jnp.asarray, values)
    return np, scipy.special, *(np.asarray(value, np.float64) for value in values)


def module_of(*arrays: Any) -> Any:
    """`jax.numpy` if any of them is a JAX array, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
