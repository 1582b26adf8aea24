"""Kernels made from others, for the library's own use."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.arithmetic import safe_divide, safe_sqrt
from .._utils.arrays import backend, to_argument
from .._utils.points import Points
from .base import Blocks, Covariance, blocks_of, diagonal_of, shared


@eqx.filter_jit
def deviations(kernel: Covariance, points: Points) -> Float[Array, "P n"]:
    return safe_sqrt(jnp.diagonal(diagonal_of(kernel, points), axis1=1, axis2=2))


class Derived(Covariance):
    kernel: eqx.AbstractVar[Covariance]

    stationary = shared("stationary", "kernel")
    _trusted = shared("_trusted", "kernel")
    _unit_variance: ClassVar[bool] = True

    @property
    def components(self) -> int:
        return self.kernel.components


class Standardized(Derived):
    """The correlation of a kernel whose variance is not 1. It is 0 where the variance is."""

    kernel: Covariance

    def _blocks(self, t: Points, s: Points) -> Blocks:
        left, right = (safe_divide(1, deviations(self.kernel, x)) for x in (t, s))
        return [
            [left[:, i, None] * block * right[:, j] for j, block in enumerate(row)]
            for i, row in enumerate(blocks_of(self.kernel, t, s))
        ]

    def separate(self) -> tuple[Covariance, Float[Array, "n n"]] | None:
        if (parts := self.kernel.separate()) is None:
            return None
        xp, _, cross = backend(parts[1])
        std = xp.sqrt(xp.diagonal(cross))
        return Standardized(parts[0]), to_argument(cross / xp.outer(std, std))

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        factors = self.kernel.per_axis(dimension)
        return None if factors is None else [Standardized(factor) for factor in factors]


def standardized(kernel: Covariance) -> Covariance:
    return kernel if kernel._unit_variance else Standardized(kernel)


class Component(Derived):
    """The autocorrelation of one component."""

    kernel: Covariance
    index: int = eqx.field(static=True)

    @property
    def components(self) -> int:
        return 1

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return [[blocks_of(self.kernel, t, s)[self.index][self.index]]]
