"""Products of polynomials that are orthonormal under the standard normal distribution.

A term is stored as the few variables that it involves and its degree in each, padded with degree
0, so that its cost does not grow with the number of variables.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Int

from .._utils.arrays import module_of

POLYNOMIALS = ("hermite", "legendre")
# Higher degrees overflow float32 in the tails, and no usual design can determine them.
MAX_DEGREE = 30

Terms = Int[np.ndarray, "K 2 r"]  # for each term, r variables and then their r degrees


@dataclasses.dataclass(frozen=True)
class Truncation:
    """Hyperbolic truncation: the multi-indices with `(Σ αᵢ^q)^(1/q) ≤ degree`.

    At most `interactions` of the αᵢ are not zero.
    """

    variables: int
    degree: int
    q: float
    interactions: int

    @property
    def width(self) -> int:
        """The most variables that any term involves."""
        return min(self.variables, self.interactions, int(self._budget))

    @property
    def _budget(self) -> float:
        return self.degree**self.q + 1e-9

    def count(self) -> int:
        """The number of terms, found without listing them."""

        @functools.cache
        def ways(parts: int, budget: float) -> int:
            if parts == 0:
                return 1
            return sum(ways(parts - 1, rest) for _, rest in self._choices(parts, budget))

        orders = range(self.width + 1)
        return sum(math.comb(self.variables, r) * ways(r, self._budget) for r in orders)

    def terms(self) -> Terms:
        """All the terms, the constant first."""
        blocks = [np.zeros((1, 2, self.width), np.int32)]
        for r in range(1, self.width + 1):
            subsets = np.array(list(itertools.combinations(range(self.variables), r)))
            patterns = np.array(list(self._patterns(r, self._budget)))
            block = np.zeros((len(patterns), len(subsets), 2, self.width), np.int32)
            block[:, :, 0, :r] = subsets
            block[:, :, 1, :r] = patterns[:, None]
            blocks.append(block.reshape(-1, 2, self.width))
        return np.concatenate(blocks)

    def _choices(self, parts: int, budget: float) -> Iterator[tuple[int, float]]:
        """The degrees that leave room for `parts - 1` more variables, and the room left."""
        for k in range(1, self.degree + 1):
            if (rest := round(budget - k**self.q, 12)) < parts - 1:
                return
            yield k, rest

    def _patterns(self, parts: int, budget: float) -> Iterator[tuple[int, ...]]:
        """Every way to give `parts` variables positive degrees within the budget."""
        if parts == 0:
            yield ()
            return
        for k, rest in self._choices(parts, budget):
            yield from ((k, *others) for others in self._patterns(parts - 1, rest))


def tabulate(xi: Any, polynomials: tuple[str, ...], degree: int) -> Any:
    """Each variable's polynomials at `xi` of shape `(S, m)`, as `(degree + 1, m, S)`.

    Legendre polynomials take `2Φ(ξ) − 1`, which is uniform on [−1, 1]. Both families follow
    `x pₙ = bₙ₊₁ pₙ₊₁ + bₙ pₙ₋₁`, which unlike their monomial forms is stable in float32.
    """
    xp = module_of(xi)
    x = xi.T
    legendre = np.array(polynomials)[:, None] == "legendre"
    if legendre.any():
        erf = scipy.special.erf if xp is np else jax.scipy.special.erf
        x = xp.where(legendre, erf(x / math.sqrt(2)), x)
    n = np.arange(degree + 1)[:, None, None]
    b = np.where(legendre, n / np.sqrt(np.abs(4 * n**2 - 1)), np.sqrt(n)).astype(x.dtype)
    rows = [xp.zeros_like(x), xp.ones_like(x)]
    for k in range(degree):
        rows.append((x * rows[-1] - b[k] * rows[-2]) / b[k + 1])
    return xp.stack(rows[1:])


def products(table: Any, variables: Any, degrees: Any) -> Any:
    """The terms' values `(K, S)` from `tabulate`'s table, in NumPy or in JAX."""
    values = table[degrees[:, 0], variables[:, 0]]
    for j in range(1, variables.shape[1]):
        values *= table[degrees[:, j], variables[:, j]]
    return values


def union(sets: list[Terms]) -> tuple[Terms, list[Int[np.ndarray, " k"]]]:
    """The distinct terms of several sets by rising degree, and where each set's terms went."""
    width = max(1, *(np.count_nonzero(terms[:, 1], axis=1).max() for terms in sets))
    padded = [np.pad(terms, ((0, 0), (0, 0), (0, width)))[..., :width] for terms in sets]
    rows = np.concatenate(padded).reshape(-1, 2 * width)
    keyed = np.column_stack([rows[:, width:].sum(axis=1), rows])
    distinct, places = np.unique(keyed, axis=0, return_inverse=True)
    ends = np.cumsum([len(terms) for terms in sets])[:-1]
    return distinct[:, 1:].reshape(-1, 2, width), np.split(places, ends)
