"""Shape functions: families of functions of position, for every basis and every kriged mean."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.covariance import Covariance, product_with
from ..._numerics.linalg.arithmetic import dot
from ..._utils.compiling import jit
from ..._utils.points import Points


class Shapes(eqx.Module):
    """m functions of position, each with n components, in standardized Gaussian units."""

    @abc.abstractmethod
    def __call__(self, points: Points) -> Float[Array, "P n m"]: ...

    @abc.abstractmethod
    def combine(self, matrix: Float[Array, "m k"]) -> "Shapes":
        """The k linear combinations in the columns of `matrix`."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """Roughly how many numbers one point needs during evaluation."""

    @abc.abstractmethod
    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        """The nodes that define the functions, at these fractions of their list."""


@jit
def values_of(shapes: Shapes, points: Points) -> Float[Array, "P n m"]:
    return shapes(points)


class NodalShapes(Shapes):
    """`Σ_q Cov[Z(t), Z(t_q)] weights[:, q]`.

    Eq. 30 of Papaioannou and Der Kiureghian (2014), transposed as printed, gives the transpose of
    this covariance, which differs for a lagged kernel.
    """

    kernel: Covariance
    nodes: Points
    weights: Float[Array, "n N m"]

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        return product_with(self.kernel, points, self.nodes, self.weights)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return NodalShapes(self.kernel, self.nodes, dot(self.weights, matrix))

    @property
    def width(self) -> int:
        n, count, m = self.weights.shape
        return n * max(n * count, m)

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        used = jnp.cumsum((self.weights != 0).any(axis=(0, 2)))  # a grid may overhang its domain
        index = jnp.searchsorted(used, fractions * used[-1], side="right")
        return self.nodes.take(jnp.minimum(index, len(used) - 1))


class ShapeSum(Shapes):
    """The sum of two families with the same number of functions."""

    first: Shapes
    second: Shapes

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        return self.first(points) + self.second(points)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return ShapeSum(self.first.combine(matrix), self.second.combine(matrix))

    @property
    def width(self) -> int:
        return self.first.width + self.second.width

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        return self.first.anchors(fractions)
