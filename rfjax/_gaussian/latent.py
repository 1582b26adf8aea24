"""A field made ready for computing: its standardized Gaussian form `Z`, conditional or not."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.kernels.covariance import Covariance, diagonal_of, matrix_of
from .._model.marginals.transform import Transform
from .._numerics.linalg.arithmetic import dot, einsum
from .._utils.points import Points, check_dimension
from .kriging.drift import check_covariates
from .kriging.exact import Kriging
from .kriging.shape_functions import Shapes
from .readings.hidden import HiddenValues


class Latent(eqx.Module):
    """A field as a standardized Gaussian field Z, and the transform from Z to physical values."""

    kernel: Covariance  # the correlation of Z before any data
    transform: Transform
    kriging: Kriging | None
    kriged_mean: Shapes | None
    dimension: int = eqx.field(static=True)

    @property
    def components(self) -> int:
        return len(self.transform.names)

    @property
    def hidden(self) -> HiddenValues | None:
        """The values at some data. The mean and `point_covariance` take them as known."""
        return None if self.kriging is None else self.kriging.hidden

    @property
    def width(self) -> int:
        """About how many numbers kriging needs for one point."""
        return 0 if self.kriging is None else self.kriging.width

    def check_points(self, points: Points) -> None:
        check_dimension(points, self.dimension)
        self.transform.check(points)
        if self.kriging and self.kriging.drift and self.kriging.drift.covariates:
            check_covariates(self.kriging.drift.covariates, points, self.kriging.drift.data)

    def mean(self, points: Points) -> Float[Array, "P n"]:
        """The mean of Z given the data."""
        if self.kriged_mean is None:
            return jnp.zeros((len(points), self.components))
        return self.kriged_mean(points)[..., 0]

    def point_covariance(self, points: Points) -> Float[Array, "P n n"]:
        """The covariance of the components of Z at each point, given the data."""
        covariance = diagonal_of(self.kernel, points)
        if self.kriging is None:
            return covariance
        factor, signs = self.kriging.update(points)
        return covariance + einsum("pir,pjr->pij", factor * signs, factor)

    def hidden_variance(self, points: Points) -> Float[Array, "P n"] | float:
        """About the variance that the hidden values add to that."""
        if self.kriging is None or (hidden := self.hidden) is None:
            return 0.0
        shapes = self.kriging.interpolate(hidden.rough_spread())
        return jnp.sum(shapes(points) ** 2, axis=-1)

    def gaussian_covariance(
        self, t: Points, s: Points, spread: Float[Array, "R S"] | None = None
    ) -> Float[Array, "P n Q n"]:
        """That of the Gaussian field in its own units, given the `spread` of the hidden values."""
        covariance = matrix_of(self.kernel, t, s)
        if self.kriging is not None:
            left, signs = self.kriging.update(t)
            right, _ = self.kriging.update(s)
            covariance += einsum("pir,qjr->piqj", left * signs, right)
        if self.kriging is not None and spread is not None:
            shapes = self.kriging.hidden_shapes()
            covariance += einsum("pis,qjs->piqj", dot(shapes(t), spread), dot(shapes(s), spread))
        std = self.transform.gaussian_std
        return std(t)[:, :, None, None] * covariance * std(s)
