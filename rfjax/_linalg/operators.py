"""Symmetric linear operators."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .arithmetic import dot


class Operator(eqx.Module):
    """A symmetric matrix of order `size`, known through its products."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        """The product. Derivatives of eigenpairs flow through this method alone."""

    def prepared(self) -> "Operator":
        """The same matrix in the form that is fastest for many products."""
        return self

    def dense(self) -> Float[Array, "N N"]:
        return self.apply(jnp.eye(self.size))

    def coarse(self) -> "CoarseSpace | None":
        """A small space that should hold the leading eigenvectors, if one is known."""
        return None

    def columns(self, index: Int[Array, " k"]) -> Float[Array, "N k"] | None:
        """Some of the columns, if they cost far less than products do."""
        return None

    def rough(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        """The product to the accuracy of float32, if that is quicker."""
        return self.apply(vectors)


class CoarseSpace(eqx.Module):
    """An operator projected on an orthonormal basis, in which it is block diagonal."""

    @abc.abstractmethod
    def map(self, function: Callable[[Float[Array, "c c"]], Any]) -> Any:
        """The function's results for the blocks, stacked."""

    @abc.abstractmethod
    def lift(self, coefficients: Float[Array, "k blocks c"]) -> Float[Array, "N k"]: ...


class Eigenpairs(NamedTuple):
    """What a solver returns: falling values, orthonormal vectors and its verdict."""

    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    converged: Bool[Array, ""]
    negative: Float[Array, ""]  # the sum of the negative eigenvalues that the solver saw


class Matrix(Operator):
    matrix: Float[Array, "N N"]

    @property
    def size(self) -> int:
        return len(self.matrix)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return dot(self.matrix, vectors)

    def dense(self) -> Float[Array, "N N"]:
        return self.matrix


class BlockMatrix(Operator):
    """Square blocks, kept apart: joining them costs more than computing them."""

    blocks: list[list[Float[Array, "Q Q"]]]

    @property
    def size(self) -> int:
        return len(self.blocks) * len(self.blocks[0][0])

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        parts = jnp.split(vectors, len(self.blocks))
        return jnp.concatenate([sum(map(dot, row, parts)) for row in self.blocks])

    def dense(self) -> Float[Array, "N N"]:
        return jnp.block(self.blocks)


class Scaled(Operator):
    """`D A D` for a diagonal `D`."""

    operator: Operator
    scale: Float[Array, " N"]

    @property
    def size(self) -> int:
        return self.operator.size

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return self.scale[:, None] * self.operator.apply(self.scale[:, None] * vectors)

    def rough(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return self.scale[:, None] * self.operator.rough(self.scale[:, None] * vectors)

    def columns(self, index: Int[Array, " k"]) -> Float[Array, "N k"] | None:
        columns = self.operator.columns(index)
        return None if columns is None else self.scale[:, None] * columns * self.scale[index]

    def prepared(self) -> Operator:
        return Scaled(self.operator.prepared(), self.scale)

    def dense(self) -> Float[Array, "N N"]:
        return self.scale[:, None] * self.operator.dense() * self.scale


class LowRankUpdate(Operator):
    """`A + U diag(signs) Uᵀ`."""

    operator: Operator
    factor: Float[Array, "N r"]
    signs: Float[Array, " r"]

    @property
    def size(self) -> int:
        return self.operator.size

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        update = dot(self.factor, self.signs[:, None] * dot(self.factor.T, vectors))
        return self.operator.apply(vectors) + update

    def prepared(self) -> Operator:
        return LowRankUpdate(self.operator.prepared(), self.factor, self.signs)

    def dense(self) -> Float[Array, "N N"]:
        return self.operator.dense() + dot(self.factor * self.signs, self.factor.T)
