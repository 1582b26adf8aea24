"""Sampling a nugget separately, to keep Vecchia's approximation accurate."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.covariance import Blocks, Covariance, blocks_of, matrix_of
from ..._model.kernels.derived import Derived
from ..._model.kernels.scalar import Nugget
from ..._model.kernels.warped import straightened
from ..._numerics.linalg.arithmetic import einsum
from ..._numerics.linalg.cholesky import small_cholesky
from ..._utils.points import Points
from .dense import CovarianceFactor

TINY = 1e-15  # a lag at which only a nugget has lost any correlation


class Continuous(Derived):
    """A stationary or warped kernel without its jump at distance 0."""

    kernel: Covariance
    jump: Float[Array, "n n"]

    def _blocks(self, t: Points, s: Points) -> Blocks:
        same = blocks_of(Nugget(), t, s)[0][0]
        rows = zip(blocks_of(self.kernel, t, s), self.jump)
        return [[block - jump * same for block, jump in zip(*row)] for row in rows]


def _continuous(kernel: Covariance, dimension: int) -> Continuous:
    """The kernel without its white noise.

    A nugget on only some axes is not white noise, so this takes the least jump along any axis.
    """
    inner, dimension = straightened(kernel, dimension)
    lags = Points(jnp.zeros(dimension), TINY * jnp.eye(dimension + 1, dimension, -1))
    values = matrix_of(inner, lags, lags.take(slice(1)))[:, :, 0]
    jumps = values[0] - values[1:]
    return Continuous(kernel, jumps[jnp.trace(jumps, axis1=1, axis2=2).argmin()])


class WithNugget(CovarianceFactor):
    """A factor for the continuous part, and independent noise at each site."""

    factor: CovarianceFactor
    nugget_factor: Float[Array, "N n n"] | None = None

    @property
    def name(self) -> str:
        return f"{self.factor.name}+nugget"

    @property
    def terms(self) -> int:
        assert self.nugget_factor is not None
        return self.factor.terms + math.prod(self.nugget_factor.shape[:-1])

    def fitted(self, kernel: Covariance, sites: Points) -> "WithNugget":
        rest = _continuous(kernel, sites.dimension)
        nugget_factor = jnp.broadcast_to(small_cholesky(rest.jump), (len(sites), *rest.jump.shape))
        return WithNugget(self.factor.fitted(rest, sites), nugget_factor)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.nugget_factor is not None
        smooth, white = jnp.split(noise, [self.factor.terms], axis=1)
        white = white.T.reshape(*self.nugget_factor.shape[:2], -1)
        return self.factor(smooth) + einsum("pij,pjs->pis", self.nugget_factor, white)
