"""The numbers of `jax.random.normal`, to round-off, in one pass over memory.

On a CPU, JAX runs the rounds of the Threefry cipher (Salmon et al. 2011) as a loop over whole
arrays. Written out, they fuse with the rest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from ..._numerics.special.inverse_erf import erf_inv
from ..._utils.arrays import float_dtype
from ..._utils.backend import on_cpu

# The constants of Threefry-2x32.
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)
FEW_NUMBERS = 2**15  # which stay in the cache anyway


def is_default_on_cpu(key: PRNGKeyArray) -> bool:
    """Whether the key is of JAX's default generator, whose longer rows begin with the shorter."""
    partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return partitionable and jax.random.key_impl(key) == "threefry2x32" and on_cpu()


def for_each_row(
    row: Callable[[Array], Array], key: PRNGKeyArray, rows: Int[Array, " S"]
) -> Float[Array, "S m"]:
    """`vmap`, if that gives each row its own numbers. Other kinds of key would take the first's."""
    threefry = jax.random.key_impl(key) == "threefry2x32"
    return jax.vmap(row)(rows) if threefry else jax.lax.map(row, rows)


def normals(key: PRNGKeyArray, count: int, rows: int) -> Float[Array, " count"]:
    """Standard normal numbers for one of `rows` rows. On a CPU, many take the fused route."""
    if not on_cpu():
        return jax.random.normal(key, (count,))
    is_fused = is_default_on_cpu(key) and rows * count > FEW_NUMBERS and count < 2**32
    uniform = _uniform(key, count) if is_fused else jax.random.uniform(key, (count,))
    one = np.ones((), float_dtype())
    low = np.nextafter(-one, one)
    return np.sqrt(one + one) * erf_inv(jnp.maximum(low, uniform * (one - low) + low))


def _uniform(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """`jax.random.uniform`, bit for bit."""
    x, y = _threefry(jax.random.key_data(key), jnp.arange(count, dtype="uint32"))
    info = np.finfo(float_dtype())
    one = np.ones((), float_dtype())
    bits = x ^ y if info.bits == 32 else (x.astype("uint64") << 32) | y.astype("uint64")
    mantissas = (bits >> (info.bits - info.nmant)) | one.view(bits.dtype)
    return jax.lax.bitcast_convert_type(mantissas, one.dtype) - 1


def _threefry(key: UInt32[Array, " 2"], counters: UInt32[Array, " count"]) -> tuple[Array, Array]:
    words = key[0], key[1], key[0] ^ key[1] ^ PARITY
    x = words[0]
    y = counters + words[1]
    for step in range(1, 6):
        for rotation in ROTATIONS[(step - 1) % 2]:
            x = x + y
            y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        x = x + words[step % 3]
        y = y + words[(step + 1) % 3] + np.uint32(step)
    return x, y
