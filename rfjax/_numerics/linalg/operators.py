"""Symmetric linear operators."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .arithmetic import dot, total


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
        """The whole matrix."""
        return self.apply(jnp.eye(self.size))

    def coarse_space(self) -> "CoarseSpace | None":
        """A small space that should hold the leading eigenvectors, if one is known."""
        return None

    def columns(self, index: Int[Array, " k"]) -> Float[Array, "N k"] | None:
        """Some of the columns, if they cost far less than products do."""
        return None

    def apply_in_float32(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        """The product to the accuracy of float32, if that is quicker."""
        return self.apply(vectors)


class CoarseSpace(eqx.Module):
    """An operator projected on an orthonormal basis, in which it is block diagonal."""

    @abc.abstractmethod
    def map(self, function: Callable[[Float[Array, "c c"]], Any]) -> Any:
        """The function's results for the blocks, stacked."""

    @abc.abstractmethod
    def lift(self, coefficients: Float[Array, "k blocks c"]) -> Float[Array, "N k"]:
        """The vectors that have these coefficients on the basis."""


class Eigenpairs(NamedTuple):
    """What an eigensolver returns: values in descending order, and orthonormal vectors."""

    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    converged: Bool[Array, ""]
    negative: Float[Array, ""]  # the sum of the negative eigenvalues that the solver saw


class Matrix(Operator):
    """A stored matrix."""

    matrix: Float[Array, "N N"]

    @property
    def size(self) -> int:
        return len(self.matrix)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return dot(self.matrix, vectors)

    def dense(self) -> Float[Array, "N N"]:
        return self.matrix


class Blocked(eqx.Module):
    """A matrix of n × n blocks, kept separate because joining them costs more than computing them.

    If `B_ij = B_ji` (`symmetric`), row i of a product is `(B_ii − Σ_j B_ij) x_i + Σ_j B_ij (x_i +
    x_j)` over j ≠ i. Rows i and j then share the product with `B_ij`, which halves the work off the
    diagonal.
    """

    blocks: dict[tuple[int, int], Float[Array, "P Q"]]
    symmetric: bool = eqx.field(static=True)

    def __init__(self, rows: list[list[Float[Array, "P Q"]]], symmetric: bool) -> None:
        self.symmetric = symmetric
        self.blocks = {(i, j): x for i, row in enumerate(rows) for j, x in enumerate(row)}
        if symmetric:
            for i, j in itertools.combinations(range(len(rows)), 2):
                self.blocks[i, i] -= rows[i][j]
                self.blocks[j, j] -= rows[i][j]
                del self.blocks[j, i]

    def times(self, parts: list[Float[Array, "Q k"]]) -> list[Float[Array, "P k"]]:
        """The product with a vector that is split into one part for each column of blocks."""
        terms: list[list[Array]] = [[] for _ in parts]
        for (i, j), block in self.blocks.items():
            if self.symmetric and i != j:
                terms[i].append(dot(block, parts[i] + parts[j]))
                terms[j].append(terms[i][-1])
            else:
                terms[i].append(dot(block, parts[j]))
        return list(map(total, terms))


class BlockMatrix(Operator):
    """A square `Blocked` matrix as an operator."""

    matrix: Blocked
    components: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.components * len(self.matrix.blocks[0, 0])

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return jnp.concatenate(self.matrix.times(jnp.split(vectors, self.components)))


class Scaled(Operator):
    """`D A D` for a diagonal `D`."""

    operator: Operator
    scale: Float[Array, " N"]

    @property
    def size(self) -> int:
        return self.operator.size

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return self.scale[:, None] * self.operator.apply(self.scale[:, None] * vectors)

    def apply_in_float32(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        return self.scale[:, None] * self.operator.apply_in_float32(self.scale[:, None] * vectors)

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
