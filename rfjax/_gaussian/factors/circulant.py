"""Circulant embedding of a stationary kernel on an even grid (Dietrich and Newsam 1997)."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from ..._model.kernels.covariance import Covariance
from ..._model.kernels.grid_structure import on_lags
from ..._numerics.linalg.arithmetic import total
from ..._numerics.linalg.cholesky import entrywise_cholesky
from ..._utils.arrays import epsilon, to_device, to_indices
from ..._utils.backend import on_cpu
from ..._utils.points import Points
from .dense import CovarianceFactor

# The largest period, over the grid's size. Beyond it Vecchia's approximation is cheaper.
MAX_PADDING = 16


class CirculantFactor(CovarianceFactor):
    """A periodic field on a larger grid, from one Hermitian factor per frequency.

    A period that is too short, or a negative part of the spectrum, shows in the measured errors.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    periods: tuple[int, ...] = eqx.field(static=True)
    rows: list[list[Array]] | None = None  # of the Cholesky factor, at each frequency

    @property
    def name(self) -> str:
        return "circulant"

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(period for period in self.periods if period > 1)

    @property
    def terms(self) -> int:
        assert self.rows is not None
        return 2 * len(self.rows) * self.rows[0][0].size

    def fitted(self, kernel: Covariance, sites: Points) -> "CirculantFactor":
        if not kernel.stationary:
            raise ValueError("This sampler is for stationary kernels. Make a new one.")
        n = kernel.components
        lags = [np.fft.fftfreq(x, 1 / x).round() for x in self.periods]
        symbol = on_lags(kernel, sites, self.counts, lags).reshape(n, n, *self._shape)

        def spectrum(i: int, j: int) -> Array:
            if i != j:
                return (jnp.fft.rfftn(symbol[i, j]) + jnp.fft.rfftn(symbol[j, i]).conj()) / 2
            values = jnp.fft.rfftn(symbol[i, i]).real
            # The square root of round-off would have a huge derivative. A transform's round-off
            # goes with the norm of its input. On a fine grid that is far below the largest value.
            return jnp.where(values < epsilon() * jnp.linalg.norm(symbol[i, i].ravel()), 0, values)

        rows = entrywise_cholesky([[spectrum(i, j) for j in range(i + 1)] for i in range(n)])
        scale = math.sqrt(math.prod(self.periods) / 2)
        return CirculantFactor(
            self.counts, self.periods, [[scale * x for x in row] for row in rows]
        )

    def at_lags(self, lags: list[np.ndarray]) -> Float[Array, "n n *lags"]:
        """The covariance that it draws, at every combination of these lags in grid steps."""
        assert self.rows is not None
        spectra = [
            [total(a * b.conj() for a, b in zip(row, other)) for other in self.rows]
            for row in self.rows
        ]
        periodic = jnp.fft.irfftn(jnp.array(spectra), self._shape, range(-len(self._shape), 0))
        result = periodic.reshape(*periodic.shape[:2], *self.periods) * 2 / math.prod(self.periods)
        for axis, (lag, period) in enumerate(zip(lags, self.periods), 2):
            result = jnp.take(result, lag.astype(int) % period, axis, mode="clip")
        return result

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.rows is not None
        parts = noise.reshape(len(noise), len(self.rows), 2, *self.rows[0][0].shape)
        white = [jax.lax.complex(parts[:, j, 0], parts[:, j, 1]) for j in range(len(self.rows))]
        crop = [slice(count) for count in self.counts if count > 1]
        # One transform for all components: several at once can deadlock a CPU's thread pool.
        waves = [_hermitian(total(map(jnp.multiply, row, white))) for row in self.rows]
        fields = _real_fields(jnp.stack(waves), self._shape)[:, :, *crop]
        return fields.reshape(len(waves), len(noise), -1).transpose(2, 0, 1)


def _real_fields(waves: Complex[Array, "n S *half"], shape: tuple[int, ...]) -> Array:
    """The inverse real transform, for an even last axis.

    On a GPU, `irfftn` passes over memory three times more than it must: to copy, pack and scale.
    So there one complex transform of half the length gives alternate points as its two parts.
    """
    axes = tuple(range(2, waves.ndim))
    if on_cpu():
        return jnp.fft.irfftn(waves, shape, axes)
    half = shape[-1] // 2
    lower = waves[..., :half].conj()
    upper = _mirrored(jnp.flip(waves[..., 1:], -1), axes[:-1])
    turns = np.pi * np.arange(half) / half
    twiddles = jax.lax.complex(to_device(-np.sin(turns)), to_device(-np.cos(turns)))
    packed = (lower + upper + twiddles * (lower - upper)) / math.prod(shape)
    pairs = jnp.fft.fftn(packed, axes=axes)[..., None]
    fields = jnp.where(np.array([True, False]), pairs.real, -pairs.imag)
    return fields.reshape(*waves.shape[:2], *shape)


def _mirrored(waves: Array, axes: tuple[int, ...]) -> Array:
    """At minus the frequency along these axes."""
    for axis in axes:
        count = waves.shape[axis]
        waves = jnp.take(waves, to_indices(-np.arange(count) % count), axis, mode="clip")
    return waves


def _hermitian(waves: Complex[Array, "S *half"]) -> Complex[Array, "S *half"]:
    """Give the first and the last plane the symmetry of a real field, keeping their variance."""
    axes = tuple(range(1, waves.ndim - 1))

    def symmetric(plane: Array) -> Array:
        return (plane + _mirrored(plane, axes).conj()) / math.sqrt(2)

    first = symmetric(waves[..., :1])
    last = symmetric(waves[..., -1:])
    place = jnp.arange(waves.shape[-1])
    return jnp.where(place == 0, first, jnp.where(place == place[-1], last, waves))


def embeddings(
    counts: tuple[int, ...], range_in_steps: Float[np.ndarray, " d"]
) -> Iterator[CirculantFactor]:
    """Embeddings with ever longer periods.

    `range_in_steps` is the correlation's range on each axis.
    """
    sizes = np.array(counts)
    last = None
    for growth in (1, 2, 4, 8):
        halves = np.ceil(
            (sizes + np.minimum(range_in_steps * growth**0.3, growth * sizes.max())) / 2
        )
        if growth == 1:
            halves = np.minimum(halves, sizes)
        periods = tuple(
            2 * scipy.fft.next_fast_len(int(half), real=True) if count > 1 else 1
            for half, count in zip(halves, counts)
        )
        if math.prod(periods) > MAX_PADDING * math.prod(counts):
            return
        if periods != last:
            last = periods
            yield CirculantFactor(counts, periods)
