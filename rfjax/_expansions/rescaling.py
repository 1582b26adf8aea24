"""Shape functions that are scaled to the full variance at every point."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian.kriging.shape_functions import Shapes
from .._gaussian.latent import Latent
from .._numerics.linalg.arithmetic import dot, safe_divide, safe_sqrt
from .._utils.arrays import epsilon
from .._utils.points import Points


class Rescaled(Shapes):
    shapes: Shapes
    latent: Latent
    mixing: Float[Array, "m k"]

    def __call__(self, points: Points) -> Float[Array, "P n k"]:
        basis = self.shapes(points)
        target = jnp.diagonal(self.latent.point_covariance(points), axis1=1, axis2=2)
        target = jnp.where(target > 64 * epsilon(), target, 0)  # round-off at exact data
        factor = safe_sqrt(safe_divide(target, jnp.sum(basis**2, axis=-1)))
        return dot(factor[..., None] * basis, self.mixing)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return Rescaled(self.shapes, self.latent, dot(self.mixing, matrix))

    @property
    def width(self) -> int:
        return self.shapes.width + self.latent.width

    def anchors(self, fractions: Float[Array, " K"]) -> Points:
        return self.shapes.anchors(fractions)
