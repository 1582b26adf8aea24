"""The covariance matrix at the nodes, as an operator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._domains.nodes import Nodes
from .._model.kernels.covariance import Covariance, blocked, blocks_of, product_with
from .._model.kernels.grid_structure import on_lags
from .._numerics.eigen.coarse_space import Polynomials, isotropic_polynomial_space, polynomial_space
from .._numerics.eigen.toeplitz import embedding_lags, embedding_length
from .._numerics.linalg.operators import BlockMatrix, Operator
from .._utils.arrays import traced, under_jit
from .._utils.compiling import jit
from .._utils.points import Points

MAX_STORED_ORDER = 11_000  # about 1 GB in float64; past it, each product evaluates the kernel


def is_stored(order: int) -> bool:
    return order <= MAX_STORED_ORDER


class KernelOperator(Operator):
    """The covariance matrix of all components at the nodes, component by component."""

    kernel: Covariance
    nodes: Points

    @property
    def size(self) -> int:
        return self.kernel.components * len(self.nodes)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        weights = vectors.reshape(-1, len(self.nodes), vectors.shape[1])
        product = product_with(self.kernel, self.nodes, self.nodes, weights)
        return product.swapaxes(0, 1).reshape(vectors.shape)

    def prepared(self) -> Operator:
        if not is_stored(self.size):
            return _Unstored(self.kernel, self.nodes)
        return BlockMatrix(blocked(self.kernel, self.nodes, self.nodes), self.kernel.components)

    def dense(self) -> Float[Array, "N N"]:
        return jnp.block(blocks_of(self.kernel, self.nodes, self.nodes))


class _Unstored(KernelOperator):
    """For a matrix too large to keep."""

    def apply_in_float32(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        def lowered(leaf: Array) -> Array:
            return leaf.astype("float32") if eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(lowered, self).apply(lowered(vectors)).astype(vectors.dtype)

    def columns(self, index: Int[Array, " k"]) -> Float[Array, "N k"]:
        component, node = jnp.divmod(index, len(self.nodes))
        rows = blocks_of(self.kernel, self.nodes, self.nodes.take(node))
        own = [component == j for j in range(len(rows))]
        return jnp.concatenate([jnp.select(own, row) for row in rows])


def symbol_of(kernel: Covariance, nodes: Nodes) -> Float[Array, "n n *period"]:
    """The kernel at the lags of the grid's circulant embedding."""
    assert nodes.counts is not None
    lags = [embedding_lags(count) for count in nodes.counts]
    return on_lags(kernel, nodes.points, nodes.counts, lags)


def coarse_space(kernel: Covariance, nodes: Nodes, terms: int) -> Polynomials | None:
    """The coarse space for a stationary kernel on a uniform grid, if one would save work."""
    assert nodes.counts is not None
    if traced(kernel, nodes) or under_jit():
        periods = tuple(map(embedding_length, nodes.counts))
        return isotropic_polynomial_space(nodes.counts, periods, kernel.components, terms)
    return polynomial_space(np.asarray(jit(symbol_of)(kernel, nodes)), nodes.counts, terms)
