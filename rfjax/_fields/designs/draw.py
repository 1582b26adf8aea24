"""Designs for the independent standard normal variables ξ."""

import math
import numbers
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._utils.arrays import to_device, traced, under_jit
from ..._utils.checks import as_choice, as_count
from ..._utils.compiling import jit
from ..._utils.limits import require_memory
from ..._utils.modules import replace
from .names import DESIGNS, ROW_WISE
from .stratified import Stratified, stratified
from .threefry import for_each_row, is_default_on_cpu, normals

MAX_SAMPLES = 2**31 - 1  # of one seed, since rows have 32-bit numbers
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


def named_key(key: Any, name: str | None) -> PRNGKeyArray:
    """From one seed, an independent key for each name."""
    if name is None:
        return as_key(key)
    # With its top bit set, the number is not that of a row.
    return jax.random.fold_in(as_key(key), np.uint32(zlib.crc32(name.encode()) | 2**31))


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
    return first_rows(design_of(key, count, as_count("terms", terms), design), count)


class Design(eqx.Module):
    """The variables of a run. Any of its rows can be drawn by themselves, in a compiled program."""

    key: PRNGKeyArray
    terms: int = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True, default=False)
    first_variables: Stratified | None = None  # The others are Monte Carlo.

    def __call__(self, rows: Int[Array, " S"]) -> Float[Array, "S m"]:
        if self.first_variables is None:
            return self._monte_carlo(self.key, rows, self.terms)
        first = self.first_variables(self.key, rows)
        if first.shape[1] == self.terms:
            return first
        other_key = jax.random.fold_in(self.key, MAX_SAMPLES)
        return jnp.hstack([first, self._monte_carlo(other_key, rows, self.terms - first.shape[1])])

    def _monte_carlo(self, key: PRNGKeyArray, rows: Int[Array, " S"], terms: int) -> Array:
        """Each row has a key of its own."""

        def row(i: Array) -> Array:
            sign, own = (1 - 2 * (i % 2), i // 2) if self.antithetic else (1, i)
            return sign * normals(jax.random.fold_in(key, own), terms, len(rows))

        # Or XLA would draw them inside the loop that first reads them, which it cannot vectorize.
        return jax.lax.optimization_barrier(for_each_row(row, key, rows))


def design_of(key: Any, count: int, terms: int, name: str, covered: int | None = None) -> Design:
    """The checked design. One that is stratified is so in its first `covered` variables only."""
    key = as_key(key)
    count = as_count("count", count)
    _check_last(count)
    if as_choice("design", name, DESIGNS) in ROW_WISE:
        return Design(key, terms, name == "antithetic")
    return Design(key, terms, first_variables=stratified(key, count, covered or terms, name))


def check_first(first: int, count: int, design: str) -> int:
    """The checked number of the first sample, for a run that is made in parts."""
    if as_count("first", first, 0) and design not in ROW_WISE:
        raise ValueError(
            f"A {design} design is drawn as a whole, so a run of it cannot begin at sample "
            f"{first}. Use {' or '.join(ROW_WISE)}."
        )
    if first:
        _check_last(first + count)
    return int(first)


def _check_last(stop: int) -> None:
    if stop > MAX_SAMPLES:
        raise ValueError(f"One seed gives {MAX_SAMPLES:,} samples. Take other seeds for the rest.")


def first_rows(design: Design, count: int) -> Float[Array, "S m"]:
    """A small design is cut from a wider one, so that nearby numbers of terms share a program."""
    terms = design.terms
    require_memory(3 * count * terms, f"A design of {count:,} × {terms:,}", "Draw it in batches.")
    rows = np.arange(count, dtype=np.int32)
    can_widen = design.first_variables is None and is_default_on_cpu(design.key)
    if count * terms > SMALL_DESIGN or not can_widen or traced(design) or under_jit():
        return draw_rows(design, rows)
    wider = draw_rows(replace(design, terms=2 ** math.ceil(math.log2(terms))), rows)
    return to_device(np.asarray(wider)[:, :terms])


@jit
def draw_rows(design: Design, rows: Int[Array | np.ndarray, " S"]) -> Float[Array, "S m"]:
    return design(jnp.asarray(rows))
