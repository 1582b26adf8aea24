"""Contractions at full precision, and divisions and roots that are safe at zero.

Float32 products default to TF32 on GPUs and bfloat16 on TPUs. The precision is passed on each
call because JAX's context manager does not reach custom derivative rules.
"""

import functools
from collections.abc import Iterable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._utils.arrays import epsilon, module_of


def dot(a: Any, b: Any) -> Any:
    """`a @ b` at full precision, for NumPy or JAX arrays."""
    if module_of(a, b) is not jnp:
        return a @ b
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def total(terms: Iterable[Array]) -> Array:
    """A few arrays added up, which XLA fuses better than a contraction over a short axis."""
    return functools.reduce(jnp.add, terms)


@jax.custom_jvp
def qr(matrix: Array) -> tuple[Array, Array]:
    """The QR factorization, with a derivative at full precision."""
    q, r = jnp.linalg.qr(matrix)
    return q, r


@qr.defjvp
def _qr_jvp(primals: Any, tangents: Any) -> Any:
    with jax.default_matmul_precision("highest"):  # JAX's own rule passes none
        return tuple(map(tuple, jax.jvp(jnp.linalg.qr, primals, tangents)))


def keep_positive(x: Any) -> Any:
    """`x`, with a tiny positive number where `x <= 0`, for the unused branch of a `where`.

    XLA may compute x twice, and get 0 once and round-off once. The unused branch is then taken
    after all, so its value must be nearly right. The usual placeholder of 1 could put a point one
    correlation length away from itself.
    """
    return module_of(x).where(x <= 0, epsilon() ** 2, x)


def safe_sqrt(x: Any) -> Any:
    """The square root, with value and derivative 0 where `x <= 0`."""
    xp = module_of(x)
    return xp.where(x <= 0, 0, xp.sqrt(keep_positive(x)))


def safe_divide(a: Any, b: Any) -> Any:
    """`a / b`, with value and derivative 0 where `b` is 0."""
    xp = module_of(a, b)
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def hash32(x: Array) -> Array:
    """An integer hash: shifts and odd multipliers that mix all 32 bits."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B), (16, 0x7FEB352D)):
        x = (x ^ (x >> shift)) * jnp.uint32(factor)
    return x


def hash_stream(counters: Array, seed: Array | int) -> Array:
    """Pseudo-random 32-bit integers, which are others for each seed."""
    offset = jnp.uint32(0x9E3779B9) * jnp.asarray(seed).astype("uint32")  # 2³² / golden ratio
    return hash32(counters + offset)


def hash_noise(count: int, seed: Array | int = 0) -> Array:
    """Pseudo-random numbers from −½ to ½, for starting vectors. They compile faster than JAX's."""
    return hash_stream(jnp.arange(count, dtype="uint32"), seed).astype(float) / 2.0**32 - 0.5


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_only(tree: Any, message: str) -> Any:
    """The identity. Inside a derivative rule, it turns a wrong higher one into an error."""
    return tree


@first_order_only.defjvp
def _refuse(message: str, *_: Any) -> NoReturn:
    raise TypeError(message)
