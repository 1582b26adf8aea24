"""A sparse inverse Cholesky factor (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).

Each site is drawn from its optimal linear estimate on earlier neighbours (Li and Der Kiureghian
1992, Eq. 14), plus an independent residual.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels.covariance import Covariance, matrix_of
from .._linalg.arithmetic import total
from .._linalg.batched import solve_lower
from .._linalg.cholesky import cholesky_with_jitter
from .._neighbours.nearest import Positions, nearest_preceding
from .._neighbours.ordering import Order, dependency_levels, z_curve
from .._neighbours.sparse_triangular import substitute
from .._utils.arrays import to_indices
from .._utils.backend import device_block_size
from .._utils.points import Points, map_rows
from .factors import CovarianceFactor

FACTOR_NUMBERS = 2**19  # in the small matrices that are factorized at once


class Sparse(CovarianceFactor):
    """`head` draws the first sites, and the other T follow from their neighbours."""

    head: CovarianceFactor
    neighbours: Int[Array, "T m"]
    level: Int[Array, " T"]
    weights: Float[Array, "T n m n"] | None = None
    residuals: Float[Array, "T n n"] | None = None

    @property
    def name(self) -> str:
        own = f"sparse({self.neighbours.shape[1]} neighbours)"
        return own if self.head.name == "cholesky" else f"{self.head.name}+{own}"

    @property
    def terms(self) -> int:
        assert self.residuals is not None
        return self.head.terms + self.residuals[..., 0].size

    def fitted(self, kernel: Covariance, sites: Points) -> "Sparse":
        (count, m) = self.neighbours.shape
        n = kernel.components
        first = len(sites) - count
        known = m * n

        def matrix(members: Int[Array, " m+1"]) -> Array:
            near = sites.take(members)
            return matrix_of(kernel, near, near).reshape(known + n, known + n)

        def regress(rows: Int[Array, " k"]) -> tuple[Array, Array]:
            members = jnp.column_stack([self.neighbours[rows], first + rows])
            factor = cholesky_with_jitter(jax.vmap(matrix)(members))
            # With the last block as the identity, the weights need no copy of the factor's corner.
            last = jnp.pad(factor[:, known:, :known], ((0, 0), (0, 0), (0, n)))
            weights = solve_lower(factor, last.mT, transpose=True)[:, :known]
            return weights.mT.reshape(-1, n, m, n), factor[:, known:, known:]

        most = max(device_block_size(FACTOR_NUMBERS) // (known + n) ** 2, 1)
        head = self.head.fitted(kernel, sites.take(slice(first)))
        return Sparse(
            head, self.neighbours, self.level, *map_rows(regress, jnp.arange(count), most)
        )

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.weights is not None and self.residuals is not None
        coarse, fine = jnp.split(noise, [self.head.terms], axis=1)
        fine = fine.T.reshape(len(self.level), -1, len(noise))
        fine = total(self.residuals[..., j, None] * fine[:, j, None] for j in range(fine.shape[1]))
        right = jnp.concatenate([self.head(coarse), fine])
        return substitute(self.weights, self.neighbours, self.level, right)


def connect(
    head: CovarianceFactor, first: int, places: Positions, count: int
) -> tuple[Sparse, Order]:
    """The structure for places that run from coarse to fine after the head's, and their order."""
    neighbours = nearest_preceding(places, min(count, first), first)
    level = dependency_levels(neighbours, first)
    rows = np.lexsort((z_curve(places[first:]), level))
    order = np.append(np.arange(first), first + rows)
    renumbered = np.argsort(order).astype(np.int32)[neighbours[rows]]
    return Sparse(head, to_indices(renumbered), to_indices(level[rows])), order
