"""A coarse space for a stationary covariance on a uniform grid: products of polynomials.

The leading modes are smooth, so polynomials of low degree hold them almost exactly. If the kernel
does not change when any one axis is mirrored, it couples only polynomials with the same parity on
each axis. That gives 2^d small eigenproblems. A rotated kernel still separates even from odd total
degree, which gives two.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Int

from ..._utils.arrays import float_dtype, to_device, to_indices
from ..linalg.arithmetic import dot, einsum, total
from .lanczos import krylov_size

# A mode with k half-waves along an axis needs the degree DEGREES_PER_WAVE · k + SPARE_DEGREES. In
# the limit the factor is π/2. The margins were set by trial, to pass the solver's residual test.
DEGREES_PER_WAVE = 1.8
SPARE_DEGREES = {1: 7, 2: 7, 3: 4}  # by dimension
# Extra half-waves for a rotated kernel. In 3-D they cost more than the power steps that they save.
ROTATED_WAVES = {2: 4}
# Above this order of a block, or this many numbers in a table, Lanczos is used instead.
LARGEST_BLOCK = 4000
LARGEST_TABLE = 2**24


class Polynomials(eqx.Module):
    """The basis. Along each axis its polynomials fall into C classes: even and odd, or just one.

    With one class, the kept products of even total degree come first, and then as many of odd.
    """

    values: tuple[Float[Array, "C count degree"], ...]
    # The polynomials' Fourier transforms about the centre, without the factor i of odd degrees.
    waves: tuple[Float[Array, "C frequency degree"], ...]
    # Which products of a component and one polynomial on each axis are in the basis.
    kept: Int[Array, " c"]

    @property
    def classes(self) -> Int[np.ndarray, "blocks d"]:
        """For each block, its class on each axis."""
        return np.array(list(itertools.product(*(range(len(each)) for each in self.values))))

    def map(self, function: Callable[[Array], Any], spectrum: Float[Array, "n n *period"]) -> Any:
        """The function's results for the blocks on the diagonal, stacked."""
        if len(self.classes) > 1:
            return jax.lax.map(lambda each: function(self._block(spectrum, each)), self.classes)
        matrix = self._block(spectrum, self.classes[0])
        half = len(self.kept) // 2
        return jax.lax.map(function, jnp.stack([matrix[:half, :half], matrix[half:, half:]]))

    def _block(self, spectrum: Float[Array, "n n *period"], classes: Any) -> Float[Array, "c c"]:
        """The covariance of the products in one class of each axis, by Parseval's identity."""
        d = len(self.waves)
        tables = [each[k] for each, k in zip(self.waves, classes)]
        spectrum = spectrum[:, :, *(slice(len(table)) for table in tables)]
        axes = "xyz"[:d]
        rows = "abc"[:d]
        columns = "def"[:d]
        pairs = ",".join(f"{x}{a},{x}{b}" for x, a, b in zip(axes, rows, columns))
        twice = [table for table in tables for _ in range(2)]
        matrix = einsum(f"ij{axes},{pairs}->i{rows}j{columns}", spectrum, *twice)
        shape = matrix.shape[: d + 1]
        matrix = matrix.reshape(math.prod(shape), -1)
        for axis in range(2):
            matrix = jnp.take(matrix, self.kept, axis, fill_value=0)
        if len(self.values[0]) == 2:
            return matrix
        odd = total(index % 2 for index in jnp.unravel_index(self.kept, shape)[1:])
        # Put back the factors of i that `waves` leaves out: the real part of i^(odd_a − odd_b).
        return matrix * jnp.array([1, 0, -1, 0])[(odd[:, None] - odd) % 4]

    def lift(self, coefficients: Float[Array, "k blocks c"], n: int) -> Float[Array, "k N"]:
        """The values on the grid of the vectors with these coefficients, for n components."""
        k = len(coefficients)
        d = len(self.values)
        classes = [each.shape[0] for each in self.values]
        degrees = [each.shape[2] for each in self.values]
        table = jnp.zeros((k, math.prod(classes), n * math.prod(degrees)))
        coefficients = coefficients.reshape(*table.shape[:2], -1)
        table = table.at[..., self.kept].set(coefficients, mode="drop")
        table = table.reshape(k, *classes, n, *degrees)
        paired = [axis for a in range(d) for axis in (1 + a, d + 2 + a)]
        table = table.transpose(0, d + 1, *paired).reshape(k * n, *np.multiply(classes, degrees))
        for values in self.values:  # each step takes the first axis, and appends its result
            rows = values.mT.reshape(-1, values.shape[1])
            table = dot(jnp.moveaxis(table, 1, -1), rows)
        return table.reshape(k, -1)


def polynomial_space(
    symbol: Float[np.ndarray, "n n *period"], counts: tuple[int, ...], modes: int
) -> Polynomials | None:
    """The space for the leading modes of a Toeplitz matrix, or None if it would save no work."""
    axes = tuple(range(2, symbol.ndim))

    def same_when_mirrored(axes: tuple[int, ...]) -> bool:
        lags = [np.arange(1 - count, count) for count in counts]
        mirror = [-lag if 2 + a in axes else lag for a, lag in enumerate(lags)]
        first, second = (symbol[_at(each)] for each in (lags, mirror))
        return bool(np.abs(first - second).max() <= 1e-12 * np.abs(first).max())

    if len(counts) > 3 or not same_when_mirrored(axes):
        return None
    eigenvalues = _estimated_eigenvalues(symbol, counts)
    leading = (
        eigenvalues.max(axis=0)
        >= 0.999 * np.sort(eigenvalues.ravel())[-min(modes, eigenvalues.size)]
    )
    mirrored = all(same_when_mirrored((axis,)) for axis in axes[1:])
    # The modes of a rotated kernel run obliquely into the grid's corners, and need more degrees.
    waves = np.argwhere(leading) + (0 if mirrored else ROTATED_WAVES.get(len(counts), 0))
    return _space(waves, counts, symbol.shape[2:], len(symbol), modes, 2 if mirrored else 1)


def isotropic_polynomial_space(
    counts: tuple[int, ...], periods: tuple[int, ...], n: int, modes: int
) -> Polynomials | None:
    """The space for a kernel whose values are traced, on the guess that it is isotropic."""
    if len(counts) > 2:
        return None
    waves = np.indices(counts).reshape(len(counts), -1).T
    lowest = waves[np.argsort(np.linalg.norm(waves / counts, axis=1))[: int(1.2 * modes)]]
    both = lowest if len(set(counts)) > 1 else np.vstack([lowest, lowest[:, ::-1]])
    return _space(both, counts, periods, n, modes, 1)


def _at(lags: list[np.ndarray]) -> Any:
    return (..., *np.ix_(*lags))


def _estimated_eigenvalues(
    symbol: np.ndarray, counts: tuple[int, ...]
) -> Float[np.ndarray, "n *counts"]:
    """An estimate of the eigenvalue of the mode with each number of half-waves along each axis.

    It is the spectrum of the kernel under a Hann window.
    """
    lags = [np.arange(1 - count, count) for count in counts]
    table = np.zeros((len(symbol), len(symbol), *(2 * count for count in counts)))
    taper = math.prod(np.ix_(*(np.cos(np.pi / 2 * h / c) ** 2 for h, c in zip(lags, counts))))
    table[_at(lags)] = symbol[_at(lags)] * taper
    power = scipy.fft.rfftn(table, axes=range(2, table.ndim)).real[..., : counts[-1]]
    if len(symbol) == 1:
        power = power[0]
    else:
        power = np.moveaxis(np.linalg.eigvalsh(np.moveaxis(power, (0, 1), (-2, -1))), -1, 0)
    for axis, count in enumerate(counts[:-1], 1):
        power = np.maximum(*(power.take(sign * np.arange(count), axis) for sign in (1, -1)))
    return power


def _space(
    waves: Int[np.ndarray, "modes d"],
    counts: tuple[int, ...],
    periods: tuple[int, ...],
    n: int,
    modes: int,
    classes: int,
) -> Polynomials | None:
    """The polynomials for modes with these numbers of half-waves, or None if they are too many.

    Sizes are rounded up, so that similar problems share one compiled program.
    """
    if min(counts) < classes:
        return None
    needed = (DEGREES_PER_WAVE * (waves + 1) + SPARE_DEGREES[len(counts)]) / classes
    degrees = np.minimum(2 * np.ceil(needed.max(axis=0) / 2), -(-np.array(counts) // classes))
    shape = tuple(degrees.astype(int).tolist())
    order = n * math.prod(shape)
    if order > LARGEST_BLOCK or max(np.multiply(periods, shape)) * classes > LARGEST_TABLE:
        return None
    # A product is needed if its degrees lie in a rounded box (a 4-norm ball) that a mode spans.
    # That leaves out the products with high degrees on all axes at once.
    products = np.indices(shape).reshape(len(shape), -1).T
    norm = np.min([np.sum((products / each) ** 4, axis=1) for each in _envelope(needed)], axis=0)
    inside = np.sum(norm < 1.3)
    size = min(math.ceil(2 ** (math.ceil(8 * math.log2(inside)) / 8)), len(norm))
    chosen = np.flatnonzero(norm <= np.sort(norm)[size - 1] * (1 + 1e-9))
    kept = (np.arange(n)[:, None] * len(norm) + chosen).ravel()
    # The space must be larger than the modes that it holds, and at most half of the whole space.
    # Blocks that are no larger than a Krylov space save work even if they fill the whole space.
    whole = len(kept) * classes ** len(counts)
    small = classes > 1 and len(kept) <= krylov_size(modes)
    if whole <= 1.4 * modes + 10 or not (small or whole <= n * math.prod(counts) / 2):
        return None
    if classes == 1:
        odd = np.tile(products[chosen].sum(axis=1) % 2 == 1, n)
        half = max(odd.sum(), (~odd).sum())
        halves = np.full((2, half), order)  # an index past the end stands for no product
        for row, own in zip(halves, (kept[~odd], kept[odd])):
            row[: len(own)] = own
        kept = halves.ravel()
    tables = [_tables(*each, classes, float_dtype()) for each in zip(counts, periods, shape)]
    values, transforms = zip(*tables)
    return Polynomials(values, transforms, to_indices(kept))


def _envelope(needed: Float[np.ndarray, "modes d"]) -> Float[np.ndarray, "corners d"]:
    """Of the rows that differ only on the last axis, the one that is highest there."""
    rows = needed[np.lexsort(needed.T[::-1])]
    return rows[np.append((rows[1:, :-1] != rows[:-1, :-1]).any(axis=1), True)]


@functools.lru_cache(maxsize=6)
def _tables(
    count: int, period: int, per_class: int, classes: int, dtype: np.dtype
) -> tuple[Array, ...]:
    """Discrete orthonormal polynomials on `count` points, and their Fourier transforms.

    Those of degree `count` and above are zero.
    """
    x = np.linspace(-1, 1, count)
    u = np.zeros((per_class * classes, count))
    u[0] = count**-0.5
    for a in range(1, min(len(u), count)):
        row = x * u[a - 1]
        same = u[a % 2 : a : 2]
        # Gram-Schmidt, done twice, against the polynomials of the same parity.
        for _ in range(2):
            row -= (same @ row) @ same
        row += (-1) ** a * row[::-1]  # makes the parity exact
        u[a] = row / np.linalg.norm(row)
    centred = scipy.fft.fft(u, period) * np.exp(1j * np.pi * (count - 1) * np.fft.fftfreq(period))
    waves = np.where(np.arange(len(u))[:, None] % 2, centred.imag, centred.real) / period**0.5
    if classes == 2:  # a mirrored kernel needs only the frequencies from 0 up
        k = np.arange(period // 2 + 1)
        waves = waves[:, k] * np.where((k == 0) | (2 * k == period), 1, math.sqrt(2))
    return tuple(
        to_device(x.reshape(per_class, classes, -1).transpose(1, 2, 0)) for x in (u, waves)
    )
