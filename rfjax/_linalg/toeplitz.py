"""Stationary covariances on regular grids: products by FFT, and a polynomial coarse space."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import to_device
from .arithmetic import dot, einsum
from .operators import CoarseSpace, Operator

MAX_COARSE_ORDER = 4000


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

    @property
    def size(self) -> int:
        return len(self.symbol) * math.prod(self.counts)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        period, axes = self.symbol.shape[2:], tuple(range(-len(self.counts), 0))
        spectrum = jnp.fft.rfftn(self.symbol, axes=axes)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def convolve(vector: Array) -> Array:
            waves = jnp.fft.rfftn(vector.reshape(-1, *self.counts), period, axes)
            waves = jnp.sum(spectrum * waves, axis=1)
            return jnp.fft.irfftn(waves, period, axes)[:, *map(slice, self.counts)].ravel()

        # One vector at a time stays in the cache, and beats a batched transform on a CPU.
        return jax.lax.map(convolve, vectors.T).T

    def coarse(self, modes: int) -> CoarseSpace | None:
        if len(self.counts) != 2:  # the space is no smaller than a Krylov space in 1-D or 3-D
            return None
        waves = math.sqrt(4 * modes / math.pi / math.prod(self.counts))
        degrees = [min(count, math.ceil(1.9 * waves * count) + 6) for count in self.counts]
        order = len(self.symbol) * math.prod(degrees)
        if not 3 * modes + 24 < order <= min(MAX_COARSE_ORDER, self.size / 3):
            return None
        (x, x_lags), (y, y_lags) = (
            map(to_device, _polynomials(count, degree))
            for count, degree in zip(self.counts, degrees)
        )
        matrix = einsum("ijxy,xac,ybd->iabjcd", self.symbol, x_lags, y_lags)
        return _Polynomials(matrix.reshape(order, order), x, y)


@functools.lru_cache(maxsize=8)
def _polynomials(count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Discrete orthonormal polynomials `u`, and `Σ_q u[q + h, a] u[q, c]` at each lag h."""
    x, u = np.linspace(-1, 1, count), np.full((count, degree), count**-0.5)
    for a in range(1, degree):
        column = x * u[:, a - 1]
        for _ in range(2):
            column -= u[:, :a] @ (u[:, :a].T @ column)
        u[:, a] = column / np.linalg.norm(column)
    length = embedding_length(count)
    waves = np.fft.rfft(u, length, axis=0)
    return u, np.fft.irfft(waves[:, :, None] * waves[:, None].conj(), length, axis=0)


class _Polynomials(CoarseSpace):
    """Leading modes are smooth, so products of low polynomials hold them almost exactly."""

    matrix: Float[Array, "c c"]
    x: Float[Array, "nx a"]
    y: Float[Array, "ny b"]

    def lift(self, coefficients: Float[Array, "c k"]) -> Float[Array, "N k"]:
        k, a, b = coefficients.shape[1], self.x.shape[1], self.y.shape[1]
        along_y = dot(coefficients.T.reshape(-1, a, b), self.y.T)
        return dot(self.x, along_y).reshape(k, -1).T
