"""A sparse inverse Cholesky factor (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).

Each site is drawn from its optimal linear estimate on earlier neighbours (Li and Der Kiureghian
1992, Eq. 14), plus an independent residual.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance, matrix_of
from ..._numerics.linalg.arithmetic import total
from ..._numerics.neighbours.lattice import Positions, untied
from ..._numerics.neighbours.local_systems import map_systems, regress_last
from ..._numerics.neighbours.nearest import nearest_preceding
from ..._numerics.neighbours.ordering import Order, dependency_levels, z_curve
from ..._numerics.neighbours.selection import informative_preceding
from ..._numerics.neighbours.sparse_triangular import substitute
from ..._utils.arrays import ceil_div, to_indices
from ..._utils.modules import replace
from ..._utils.points import Points
from .dense import CovarianceFactor

DEPTH_STEP = 64  # The bound is rounded up, so that like structures share their compiled programs.


class VecchiaFactor(CovarianceFactor):
    """`head` draws the first sites, and the other T follow from their neighbours."""

    head: CovarianceFactor
    neighbours: Int[Array, "T m"]
    level: Int[Array, " T"]
    weights: Float[Array, "T n m n"] | None = None
    residuals: Float[Array, "T n n"] | None = None
    depth: int = eqx.field(static=True, default=0, metadata={"stored": False})  # see `with_depths`

    @property
    def name(self) -> str:
        own = f"sparse({self.neighbours.shape[1]} neighbours)"
        return own if self.head.name == "cholesky" else f"{self.head.name}+{own}"

    @property
    def terms(self) -> int:
        assert self.residuals is not None
        return self.head.terms + math.prod(self.residuals.shape[:-1])

    def fitted(self, kernel: Covariance, sites: Points) -> "VecchiaFactor":
        count, m = self.neighbours.shape
        n = kernel.components
        first = len(sites) - count
        order = (m + 1) * n

        def matrix(members: Int[Array, " m+1"]) -> Array:
            near = sites.take(members)
            return matrix_of(kernel, near, near).reshape(order, order)

        def regress(rows: Int[Array, " k"]) -> tuple[Array, Array]:
            members = jnp.column_stack([self.neighbours[rows], first + rows])
            weights, residuals = regress_last(jax.vmap(matrix)(members), n)
            return weights.reshape(-1, n, m, n), residuals

        head = self.head.fitted(kernel, sites.take(slice(first)))
        weights, residuals = map_systems(regress, jnp.arange(count), order)
        return replace(self, head=head, weights=weights, residuals=residuals)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.weights is not None and self.residuals is not None
        coarse, fine = jnp.split(noise, [self.head.terms], axis=1)
        fine = fine.T.reshape(len(self.level), -1, len(noise))
        fine = total(self.residuals[..., j, None] * fine[:, j, None] for j in range(fine.shape[1]))
        right = jnp.concatenate([self.head(coarse), fine])
        return substitute(self.weights, self.neighbours, self.level, self.depth, right)


def vecchia_structure(
    head: CovarianceFactor, first: int, views: list[Positions], count: int, careful: int = 0
) -> tuple[VecchiaFactor, Order]:
    """The structure for sites in maximin order, of which `head` draws the `first`, and their order.

    The next `careful` sites get the neighbours that tell most of them in all the `views`, and the
    others the nearest in the first. The sites are sorted again by level, so that each level can be
    solved at once.
    """
    places = views[0]
    count = min(count, first)
    coarse = min(first + careful, len(places))
    neighbours = nearest_preceding(places, count, coarse)
    if careful:
        chosen = informative_preceding([each[:coarse] for each in views], count, first)
        neighbours = np.vstack([chosen, neighbours])
    level = dependency_levels(neighbours, first)
    rows = np.lexsort((z_curve(untied(places[first:])), level))
    order = np.append(np.arange(first), first + rows)
    renumbered = np.argsort(order).astype(np.int32)[neighbours[rows]]
    return with_depths(VecchiaFactor(head, to_indices(renumbered), to_indices(level[rows]))), order


def with_depths(tree: Any) -> Any:
    """Each sparse factor in it with a bound on its levels, which a compiled solve needs to know."""

    def with_depth(node: Any) -> Any:
        if not isinstance(node, VecchiaFactor):
            return node
        levels = int(np.max(np.asarray(node.level)))
        return replace(node, depth=DEPTH_STEP * ceil_div(levels, DEPTH_STEP))

    return jax.tree.map(with_depth, tree, is_leaf=lambda node: isinstance(node, VecchiaFactor))
