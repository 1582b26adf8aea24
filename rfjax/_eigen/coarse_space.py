"""A coarse space for a stationary covariance on an even grid: products of low polynomials.

Leading modes are smooth, so such a space holds them almost exactly. A kernel that is the same in
each mirror couples only polynomials of the same parities, which gives 2^d small problems.
A turned one still keeps even and odd total degrees apart.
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

from .._linalg.arithmetic import dot, einsum, total
from .._utils.arrays import float_dtype, to_device, to_indices
from .lanczos import capacity

# The degree that holds k half-waves to the accuracy that the solver asks for.
PER_WAVE = 1.8
SPARE_DEGREES = {1: 7, 2: 7, 3: 4}
TURNED_WAVES = {2: 4}  # by dimension; in 3-D more degrees cost more than polishing does
LARGEST_BLOCK = 4000
LARGEST_TABLE = 2**24  # numbers


class Polynomials(eqx.Module):
    """Along each axis the polynomials fall into C classes: even and odd, or one for all.

    With one class, the kept products of even total degree come first, and then as many of odd.
    """

    values: tuple[Float[Array, "C count degree"], ...]
    waves: tuple[Float[Array, "C frequency degree"], ...]  # about the centre, less a phase
    kept: Int[Array, " c"]  # among the products of a component and a polynomial on each axis

    @property
    def classes(self) -> Int[np.ndarray, "blocks d"]:
        return np.array(list(itertools.product(*(range(len(each)) for each in self.values))))

    def map(self, function: Callable[[Array], Any], spectrum: Float[Array, "n n *period"]) -> Any:
        """The function's results for the blocks on the diagonal, stacked."""
        if len(self.classes) > 1:
            return jax.lax.map(lambda each: function(self._block(spectrum, each)), self.classes)
        matrix = self._block(spectrum, self.classes[0])
        half = len(self.kept) // 2
        return jax.lax.map(function, jnp.stack([matrix[:half, :half], matrix[half:, half:]]))

    def _block(self, spectrum: Float[Array, "n n *period"], classes: Any) -> Float[Array, "c c"]:
        """The covariance of the products in one class of each axis."""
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
        return matrix * jnp.array([1, 0, -1, 0])[(odd[:, None] - odd) % 4]  # the phases

    def lift(self, coefficients: Float[Array, "k blocks c"], n: int) -> Float[Array, "k N"]:
        (k, _, _) = coefficients.shape
        d = len(self.values)
        classes, degrees = ([each.shape[i] for each in self.values] for i in (0, 2))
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


def polynomials(
    symbol: Float[np.ndarray, "n n *period"], counts: tuple[int, ...], modes: int
) -> Polynomials | None:
    """The space for the leading modes of a Toeplitz matrix, if it is small enough to pay."""
    axes = tuple(range(2, symbol.ndim))

    def same_when_mirrored(axes: tuple[int, ...]) -> bool:
        lags = [np.arange(1 - count, count) for count in counts]
        mirror = [-lag if 2 + a in axes else lag for a, lag in enumerate(lags)]
        first, second = (symbol[_at(each)] for each in (lags, mirror))
        return bool(np.abs(first - second).max() <= 1e-12 * np.abs(first).max())

    if len(counts) > 3 or not same_when_mirrored(axes):
        return None
    power = _power(symbol, counts)
    strong = power.max(axis=0) >= 0.999 * np.sort(power.ravel())[-min(modes, power.size)]
    mirrored = all(same_when_mirrored((axis,)) for axis in axes[1:])
    # Seen along a turned kernel's axes, the grid's corners are sharper or blunter than square.
    waves = np.argwhere(strong) + (0 if mirrored else TURNED_WAVES.get(len(counts), 0))
    return _space(waves, counts, symbol.shape[2:], len(symbol), modes, 2 if mirrored else 1)


def isotropic(
    counts: tuple[int, ...], periods: tuple[int, ...], n: int, modes: int
) -> Polynomials | None:
    """A guess, for a kernel whose values are traced."""
    if len(counts) > 2:
        return None
    waves = np.indices(counts).reshape(len(counts), -1).T
    lowest = waves[np.argsort(np.linalg.norm(waves / counts, axis=1))[: int(1.2 * modes)]]
    both = lowest if len(set(counts)) > 1 else np.vstack([lowest, lowest[:, ::-1]])
    return _space(both, counts, periods, n, modes, 1)


def _at(lags: list[np.ndarray]) -> Any:
    return (..., *np.ix_(*lags))


def _power(symbol: np.ndarray, counts: tuple[int, ...]) -> Float[np.ndarray, "n *counts"]:
    """About the eigenvalues of the modes with each number of half-waves along each axis."""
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
    """Sizes are rounded up, so that nearby problems share their compilation."""
    if min(counts) < classes:
        return None
    needed = (PER_WAVE * (waves + 1) + SPARE_DEGREES[len(counts)]) / classes
    degrees = np.minimum(2 * np.ceil(needed.max(axis=0) / 2), -(-np.array(counts) // classes))
    shape = tuple(degrees.astype(int).tolist())
    order = n * math.prod(shape)
    if order > LARGEST_BLOCK or max(np.multiply(periods, shape)) * classes > LARGEST_TABLE:
        return None
    # How far each product is from being needed. High degrees on all axes at once never are.
    products = np.indices(shape).reshape(len(shape), -1).T
    reach = np.min([np.sum((products / each) ** 4, axis=1) for each in _corners(needed)], axis=0)
    size = min(math.ceil(2 ** (math.ceil(8 * math.log2(np.sum(reach < 1.3))) / 8)), len(reach))
    chosen = np.flatnonzero(reach <= np.sort(reach)[size - 1] * (1 + 1e-9))
    kept = (np.arange(n)[:, None] * len(reach) + chosen).ravel()
    # Blocks no larger than a Krylov space pay even if together they are the whole space.
    whole = len(kept) * classes ** len(counts)
    small = classes > 1 and len(kept) <= capacity(modes)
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


def _corners(needed: Float[np.ndarray, "modes d"]) -> Float[np.ndarray, "corners d"]:
    """Of those that differ only on the last axis, the highest."""
    rows = needed[np.lexsort(needed.T[::-1])]
    return rows[np.append((rows[1:, :-1] != rows[:-1, :-1]).any(axis=1), True)]


@functools.lru_cache(maxsize=6)
def _tables(count: int, period: int, each: int, classes: int, dtype: np.dtype) -> tuple[Array, ...]:
    """Discrete orthonormal polynomials and their transforms. Past `count` they are zero."""
    x = np.linspace(-1, 1, count)
    u = np.zeros((each * classes, count))
    u[0] = count**-0.5
    for a in range(1, min(len(u), count)):
        row = x * u[a - 1]
        same = u[a % 2 : a : 2]
        for _ in range(2):
            row -= (same @ row) @ same
        row += (-1) ** a * row[::-1]
        u[a] = row / np.linalg.norm(row)
    centred = scipy.fft.fft(u, period) * np.exp(1j * np.pi * (count - 1) * np.fft.fftfreq(period))
    waves = np.where(np.arange(len(u))[:, None] % 2, centred.imag, centred.real) / period**0.5
    if classes == 2:  # a mirrored kernel needs only the frequencies from 0 up
        k = np.arange(period // 2 + 1)
        waves = waves[:, k] * np.where((k == 0) | (2 * k == period), 1, math.sqrt(2))
    return tuple(to_device(x.reshape(each, classes, -1).transpose(1, 2, 0)) for x in (u, waves))
