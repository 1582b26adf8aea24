"""Stationary covariances on regular grids, with products by FFT."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.backend import device_block_size, on_cpu
from ..linalg.operators import CoarseSpace, Operator
from .coarse_space import Polynomials


def embedding_length(count: int) -> int:
    """The shortest period with small prime factors that holds every lag of `count` nodes."""
    smooth = (2**a * 3**b * 5**c for a in range(24) for b in range(4) for c in range(3))
    return min(length for length in smooth if length >= 2 * count - 1)


def embedding_lags(count: int) -> np.ndarray:
    """The lag, in grid steps, at each place of the period. Unused places repeat a used lag."""
    length = embedding_length(count)
    return np.clip(np.fft.fftfreq(length, 1 / length).round(), 1 - count, count - 1)


class Toeplitz(Operator):
    """Entry `(i, p), (j, q)` is `symbol[i, j, p − q]`, for multi-indices p and q on a grid."""

    symbol: Float[Array, "n n *period"]
    counts: tuple[int, ...] = eqx.field(static=True)
    polynomials: Polynomials | None = None

    @property
    def size(self) -> int:
        return len(self.symbol) * math.prod(self.counts)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        period = self.symbol.shape[2:]
        axes = tuple(range(-len(self.counts), 0))
        spectrum = jnp.fft.rfftn(self.symbol, axes=axes)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def convolve(vector: Array) -> Array:
            waves = jnp.fft.rfftn(vector.reshape(-1, *self.counts), period, axes)
            waves = jnp.sum(spectrum * waves, axis=1)
            return jnp.fft.irfftn(waves, period, axes)[:, *map(slice, self.counts)].ravel()

        # One vector at a time stays in the cache, and beats a batched transform on a CPU.
        if on_cpu():
            return jax.lax.map(convolve, vectors.T).T
        most = max(device_block_size(2**21) // self.symbol.size, 1)
        return jax.lax.map(convolve, vectors.T, batch_size=min(most, vectors.shape[1])).T

    def coarse_space(self) -> CoarseSpace | None:
        if self.polynomials is None:
            return None
        spectrum = jnp.fft.fftn(self.symbol, axes=range(2, self.symbol.ndim)).real
        return _Projected(self.polynomials, spectrum)


class _Projected(CoarseSpace):
    """The matrix projected on the polynomials."""

    polynomials: Polynomials
    spectrum: Float[Array, "n n *period"]

    def map(self, function: Callable[[Array], Any]) -> Any:
        return self.polynomials.map(function, self.spectrum)

    def lift(self, coefficients: Float[Array, "k blocks c"]) -> Float[Array, "N k"]:
        return self.polynomials.lift(coefficients, len(self.spectrum)).T
