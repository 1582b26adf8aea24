"""Kernels made from others, for the library's own use."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.arithmetic import safe_divide, safe_sqrt
from .._points import Points
from .base import Blocks, Covariance, shared


@eqx.filter_jit
def deviations(kernel: Covariance, points: Points) -> Float[Array, "P n"]:
    return safe_sqrt(jnp.diagonal(kernel._diagonal(points), axis1=1, axis2=2))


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
            for i, row in enumerate(self.kernel._blocks(t, s))
        ]

    def _separate(self) -> tuple[Covariance, Float[Array, "n n"]] | None:
        parts = self.kernel._separate()
        return parts and (Standardized(parts[0]), parts[1])

    def _per_axis(self, dimension: int) -> list[Covariance] | None:
        factors = self.kernel._per_axis(dimension)
        return factors and [Standardized(factor) for factor in factors]


class Component(Derived):
    """The autocorrelation of one component."""

    kernel: Covariance
    index: int = eqx.field(static=True)

    @property
    def components(self) -> int:
        return 1

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return [[self.kernel._blocks(t, s)[self.index][self.index]]]
