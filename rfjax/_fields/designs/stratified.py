"""Latin hypercube and Sobol' designs, of which any rows can be drawn without the others."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from ..._numerics.linalg.arithmetic import dot, hash32, hash_stream
from ..._utils.arrays import as_leaf, to_device, to_indices
from ..._utils.backend import on_cpu
from ..._utils.compiling import jit
from ..._utils.limits import require_memory
from ..._utils.points import BLOCK_NUMBERS
from .threefry import for_each_row

SOBOL_TERMS = 21_201  # the dimensions that SciPy has direction numbers for
SHUFFLES = 24  # Each moves half of the rows, so a row stays in its place with a chance of 6e-8.


class Stratified(eqx.Module):
    """A design that spreads a known number of samples evenly."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, rows: Int[Array, " S"]) -> Float[Array, "S m"]:
        """These rows of it."""


def stratified(key: PRNGKeyArray, count: int, terms: int, name: str) -> Stratified:
    """The design of this name. Sobol' points cover no more than `SOBOL_TERMS` variables."""
    if name == "sobol":
        return Sobol(as_leaf(_direction_numbers(count, min(terms, SOBOL_TERMS))))
    hypercube = LatinHypercube(as_leaf(count, np.uint32), terms, _levels(count, name))
    if name != "latin_hypercube_controlled":
        return hypercube
    work = f"Ordering a design of {count:,} × {terms:,}"
    require_memory(6 * count * terms, work, "Take latin_hypercube_mean, which needs no such room.")
    return Stored(_decorrelated(hypercube, key, to_indices(np.arange(count))))


class LatinHypercube(Stratified):
    """One value in each stratum (McKay, Beckman and Conover 1979): a random one, or its level."""

    count: UInt32[Array, ""]
    terms: int = eqx.field(static=True)
    levels: Float[Array, " count"] | None

    def __call__(self, key: PRNGKeyArray, rows: Int[Array, " S"]) -> Float[Array, "S m"]:
        order_key, jitter_key = jax.random.split(key)
        ranks = self._ranks(order_key, rows)
        if self.levels is not None:
            return self.levels[ranks]

        def jitter(row: Array) -> Array:
            own = jax.random.fold_in(jitter_key, row)
            return jax.random.uniform(own, (self.terms,), minval=1e-7, maxval=1 - 1e-7)

        # Each half is measured from its own end, so that no probability rounds to 1.
        upper = 2 * ranks >= self.count
        from_end = jnp.where(upper, self.count - 1 - ranks, ranks) + for_each_row(jitter, key, rows)
        return jnp.where(upper, -1, 1) * ndtri(from_end / self.count)

    def _ranks(self, key: PRNGKeyArray, rows: Int[Array, " S"]) -> UInt32[Array, "S m"]:
        """A random permutation for each variable, by the swap-or-not shuffle.

        Each round pairs the ranks around a random pivot, and a hash says which pairs change places
        (Hoang, Morris and Rogaway 2012).
        """
        seeds = jax.random.bits(key, (2, self.terms), "uint32")

        def shuffle(ranks: Array, turn: Array) -> tuple[Array, None]:
            pivot, seed = hash_stream(seeds, turn)
            pivot %= self.count
            partners = jnp.where(ranks > pivot, pivot + self.count, pivot) - ranks
            swaps = hash32(jnp.maximum(ranks, partners) ^ seed) >> 31 == 1
            return jnp.where(swaps, partners, ranks), None

        start = jnp.broadcast_to(rows.astype("uint32")[:, None], (len(rows), self.terms))
        return jax.lax.scan(shuffle, start, jnp.arange(SHUFFLES), unroll=_one_pass(start))[0]


def _one_pass(numbers: Array) -> bool:
    """Whether to write out a loop over them, which takes an accelerator seconds to compile."""
    return not on_cpu() and numbers.size > BLOCK_NUMBERS


def _levels(count: int, name: str) -> Float[Array, " count"] | None:
    """The median or the mean of a standard normal variable in each stratum."""
    if name == "latin_hypercube":
        return None
    if name == "latin_hypercube_median":
        return to_device(scipy.special.ndtri((np.arange(count) + 0.5) / count))
    density = np.exp(-(scipy.special.ndtri(np.arange(count + 1) / count) ** 2) / 2)
    return to_device(-count * np.diff(density) / np.sqrt(2 * np.pi))


class Stored(Stratified):
    """A design whose rows all depend on each other."""

    xi: Float[Array, "count m"]

    def __call__(self, key: PRNGKeyArray, rows: Int[Array, " S"]) -> Float[Array, "S m"]:
        return self.xi[rows]


@jit
def _decorrelated(
    hypercube: LatinHypercube, key: PRNGKeyArray, rows: Int[Array, " S"]
) -> Float[Array, "S m"]:
    """Alternate between the nearest matrix with equal singular values and the given levels.

    With more samples than variables this iterates the method of Iman and Conover. With fewer,
    where no order can make the correlation vanish, it nears the least that is possible.
    """
    start = hypercube(key, rows)
    count, terms = start.shape
    levels = hypercube.levels
    assert levels is not None

    def improve(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, best, lowest = carry
        narrow = x if count > terms else x.T
        values, vectors = jnp.linalg.eigh(dot(narrow.T, narrow))
        correlation = jnp.sum(values**2)  # the sum of all squared correlations, up to a constant
        scale = jax.lax.rsqrt(jnp.maximum(values, 1e-3 * values[-1]))
        white = dot(narrow, dot(vectors * scale, vectors.T))
        order = jnp.argsort(white if count > terms else white.T, axis=0)
        new = jnp.zeros_like(x).at[order, jnp.arange(terms)].set(levels[:, None])
        return new, jnp.where(correlation < lowest, x, best), jnp.minimum(correlation, lowest)

    return jax.lax.fori_loop(0, 8, improve, (start, start, jnp.array(jnp.inf)))[1]


class Sobol(Stratified):
    """Sobol' points with Owen's scrambling: each digit flips by a hash of the digits before it."""

    directions: UInt32[Array, "digits m"]

    def __call__(self, key: PRNGKeyArray, rows: Int[Array, " S"]) -> Float[Array, "S m"]:
        gray_code = (rows ^ (rows >> 1)).astype("uint32")[:, None]
        parts = ((gray_code >> k & 1) * each for k, each in enumerate(self.directions))
        bits = functools.reduce(jnp.bitwise_xor, parts)
        seeds = jax.random.bits(key, (32, bits.shape[1]), "uint32")

        def flip(flipped: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            place, seed = level
            return flipped ^ (hash32((bits >> place >> 1) ^ seed) >> 31 << place), None

        levels = jnp.arange(32, dtype="uint32"), seeds
        scrambled, _ = jax.lax.scan(flip, bits, levels, unroll=_one_pass(bits))
        upper = scrambled >> 31 == 1
        from_end = jnp.where(upper, ~scrambled, scrambled).astype(float) + 0.5
        return jnp.where(upper, -1, 1) * ndtri(from_end / 2.0**32)


def _direction_numbers(count: int, terms: int) -> UInt32[np.ndarray, "digits m"]:
    """Those that `count` points need, as 32-bit fractions. Number k is point 2^(k+1) − 1."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(terms, scramble=False, bits=32)
    sequence.random(1)
    digits = range(max((count - 1).bit_length(), 1))
    points = [sequence.fast_forward(2**k - 1).random(1)[0] for k in digits]
    return (np.array(points) * 2.0**32).astype(np.uint32)
