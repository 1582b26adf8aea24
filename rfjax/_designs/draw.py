"""Designs for the independent standard normal variables ξ."""

import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._linalg.arithmetic import dot, hash32
from .._utils.arrays import ceil_div, to_device, to_indices, traced, under_jit
from .._utils.checks import as_choice, as_count
from .._utils.compiling import jit, jit_small
from .._utils.limits import require_memory
from .names import DESIGNS, ROW_WISE
from .threefry import is_default_on_cpu, normals

SOBOL_TERMS = 21_201  # the dimensions that SciPy has direction numbers for
SMALL_DESIGN = 10**6  # numbers, which take a tenth as long to draw as their program to compile


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key, from a key of either style or from an integer seed."""
    if isinstance(key, numbers.Integral):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"A seed must be between 0 and {2**32 - 1}, got {key}.")
        return jax.random.key(np.uint32(int(key)))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one jax.random.key(seed), or an integer seed; got {key!r:.60}.")


def draw(key: Any, count: int, terms: int, design: str = "monte_carlo") -> Float[Array, "S m"]:
    """Draw independent standard normal variables, by one of several designs.

    Args:
        key: A seed or a JAX key.
        count: The number S of rows.
        terms: The number m of variables in each row.
        design: One of these.

            - "monte_carlo": independent rows. Row i does not change with `count`.
            - "antithetic": each odd row is minus the row before.
            - "latin_hypercube": one random value in each of `count` equally likely strata.
            - "latin_hypercube_median", "latin_hypercube_mean": the strata's medians, or their means
              (Vořechovský 2008, Eq. 25).
            - "latin_hypercube_controlled": the means, ordered to lower the spurious correlation.
            - "sobol": scrambled Sobol' points, which are best in powers of 2.

    Returns:
        The variables ξ, of shape `(S, m)`.

    Raises:
        ValueError: If the design is unknown, or would not fit in memory.

    Example:
        >>> import rfjax as rf
        >>> xi = rf.draw(0, count=2, terms=3, design="antithetic")
        >>> xi.sum(axis=0).tolist()
        [0.0, 0.0, 0.0]
    """
    key = as_key(key)
    count = as_count("count", count)
    terms = as_count("terms", terms)
    as_choice("design", design, DESIGNS)
    require_memory(3 * count * terms, f"A design of {count:,} × {terms:,}", "Draw it in batches.")
    if design in ROW_WISE:
        return _first_rows(key, count, terms, design)
    if design == "sobol":
        return _scramble(key, _sobol_bits(count, terms))
    return _latin_hypercube(key, count, terms, design)


def _first_rows(key: PRNGKeyArray, count: int, terms: int, design: str) -> Float[Array, "S m"]:
    """A small design is cut from a wider one, so that nearby numbers of terms share a program."""
    rows = to_indices(np.arange(count))
    if count * terms > SMALL_DESIGN or not is_default_on_cpu(key) or traced(key) or under_jit():
        return draw_rows(key, rows, terms, design)
    wider = draw_rows(key, rows, 2 ** math.ceil(math.log2(terms)), design)
    return to_device(np.asarray(wider)[:, :terms])


def _stratified(terms: int, design: str, covered: int) -> int:
    """How many of the first variables are drawn as a whole, and not row by row."""
    if as_choice("design", design, DESIGNS) in ROW_WISE:
        return 0
    return min(terms, covered, SOBOL_TERMS if design == "sobol" else terms)


def _completed(key: PRNGKeyArray, first: Array, rows: Int[Array, " S"], terms: int) -> Array:
    """The rows with Monte Carlo values for the variables that the design does not cover."""
    if first.shape[1] == terms:
        return first
    other = jax.random.fold_in(key, 2**31 - 1)
    return jnp.hstack([first, draw_rows(other, rows, terms - first.shape[1], "monte_carlo")])


def draw_partly(key: Any, count: int, terms: int, design: str, covered: int) -> Float[Array, "S m"]:
    """`draw`, but a stratified or Sobol' design is for the first `covered` variables only."""
    first = draw(key, count, _stratified(terms, design, covered) or terms, design)
    return _completed(as_key(key), first, to_indices(np.arange(count)), terms)


def check_first(first: int, count: int, design: str) -> int:
    """The checked number of the first sample, for a run that is made in parts."""
    if as_count("first", first, 0) and design not in ROW_WISE:
        raise ValueError(
            f"A {design} design is drawn as a whole, so a run of it cannot begin at sample "
            f"{first}. Use {' or '.join(ROW_WISE)}."
        )
    if first and first + count > 2**31:
        raise ValueError(f"One seed gives {2**31:,} samples. Lower first, and take another seed.")
    return int(first)


class Batches:
    """The rows of `draw_partly` in batches of one size, so that one compilation serves them all.

    Each comes with the number of its rows that count, which is lower for the last.
    """

    def __init__(
        self,
        key: Any,
        count: int,
        terms: int,
        design: str,
        size: int,
        covered: int | None = None,
        first: int = 0,
    ) -> None:
        self.key = as_key(key)
        self.count = as_count("count", count)
        self.terms = terms
        self.size = min(as_count("batch_size", size), self.count)
        self.design = design
        self.first = check_first(first, self.count, design)
        together = _stratified(terms, design, covered or terms)
        self.whole = np.asarray(draw(key, count, together, design)) if together else None

    def __len__(self) -> int:
        return ceil_div(self.count, self.size)

    def __iter__(self) -> Iterator[tuple[Float[Array, "size m"], int]]:
        for start in range(0, self.count, self.size):
            rows = np.minimum(np.arange(start, start + self.size), self.count - 1)
            if self.whole is None:
                xi = draw_rows(self.key, to_indices(self.first + rows), self.terms, self.design)
            else:
                xi = _completed(self.key, to_device(self.whole[rows]), to_indices(rows), self.terms)
            yield xi, min(self.size, self.count - start)


@jit
def draw_rows(key: PRNGKeyArray, rows: Int[Array, " S"], terms: int, design: str) -> Array:
    """These rows of a Monte Carlo or antithetic design. Each has a key of its own."""

    def row(i: Array) -> Array:
        if design == "monte_carlo":
            return normals(jax.random.fold_in(key, i), terms)
        return (1 - 2 * (i % 2)) * normals(jax.random.fold_in(key, i // 2), terms)

    # Under vmap, the other kinds of key draw all rows from the first row's key.
    threefry = jax.random.key_impl(key) == "threefry2x32"
    return jax.vmap(row)(rows) if threefry else jax.lax.map(row, rows)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _latin_hypercube(key: PRNGKeyArray, count: int, terms: int, design: str) -> Array:
    """The Latin hypercube designs (McKay, Beckman and Conover 1979; Vořechovský 2008)."""
    order_key, jitter_key = jax.random.split(key)
    ranks = jnp.broadcast_to(jnp.arange(count)[:, None], (count, terms))
    ranks = jax.random.permutation(order_key, ranks, axis=0, independent=True)
    if design == "latin_hypercube":
        # Each half is measured from its own end, so that no probability rounds to 1.
        jitter = jax.random.uniform(jitter_key, ranks.shape, minval=1e-7, maxval=1 - 1e-7)
        upper = 2 * ranks >= count
        return jnp.where(upper, -1, 1) * ndtri(
            (jnp.where(upper, count - 1 - ranks, ranks) + jitter) / count
        )
    if design == "latin_hypercube_median":
        return to_device(scipy.special.ndtri((np.arange(count) + 0.5) / count))[ranks]
    # The mean of a standard normal variable in each stratum.
    density = np.exp(-(scipy.special.ndtri(np.arange(count + 1) / count) ** 2) / 2)
    means = to_device(-count * np.diff(density) / np.sqrt(2 * np.pi))
    return _decorrelate(means, ranks) if design.endswith("controlled") else means[ranks]


def _decorrelate(levels: Float[Array, " S"], ranks: Int[Array, "S m"]) -> Float[Array, "S m"]:
    """Alternate between the nearest matrix with equal singular values and the given levels.

    With more samples than variables this iterates the method of Iman and Conover. With fewer,
    where no order can make the correlation vanish, it nears the least that is possible.
    """
    count, terms = ranks.shape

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

    start = levels[ranks]
    return jax.lax.fori_loop(0, 8, improve, (start, start, jnp.array(jnp.inf)))[1]


def _sobol_bits(count: int, terms: int) -> np.ndarray:
    """The first points of the Sobol' sequence, as 32-bit fractions."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(terms, scramble=False, bits=32).random_base2((count - 1).bit_length())
    return (points[:count] * 2.0**32).astype(np.uint32)


@jit_small
def _scramble(key: PRNGKeyArray, bits: Any) -> Array:
    """Owen's nested scrambling: each digit flips by a random hash of the digits before it."""
    seeds = jax.random.bits(key, (32, bits.shape[1]), "uint32")

    def flip(flipped: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        place, seed = level
        return flipped ^ (hash32((bits >> place >> 1) ^ seed) >> 31 << place), None

    bits, _ = jax.lax.scan(flip, bits, (jnp.arange(32, dtype="uint32"), seeds))
    upper = bits >> 31 == 1
    return jnp.where(upper, -1, 1) * ndtri(
        (jnp.where(upper, ~bits, bits).astype(float) + 0.5) / 2.0**32
    )
