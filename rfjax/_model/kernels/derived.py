"""Internal kernels that wrap another: its correlation, or one of its components."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import safe_divide, safe_sqrt
from ..._utils.arrays import backend, to_argument
from ..._utils.compiling import jit
from ..._utils.points import Points
from .covariance import Blocks, Covariance, blocks_of, diagonal_of, true_of_all


@jit
def standard_deviations(kernel: Covariance, points: Points) -> Float[Array, "P n"]:
    return safe_sqrt(jnp.diagonal(diagonal_of(kernel, points), axis1=1, axis2=2))


class Derived(Covariance):
    """A kernel that wraps `kernel`."""

    kernel: eqx.AbstractVar[Covariance]

    stationary = true_of_all("stationary", "kernel")
    _known_valid = true_of_all("_known_valid", "kernel")
    _unit_variance: ClassVar[bool] = True

    @property
    def components(self) -> int:
        return self.kernel.components


class Standardized(Derived):
    """The correlation of a kernel whose variance is not 1. It is 0 where the variance is."""

    kernel: Covariance

    def _blocks(self, t: Points, s: Points) -> Blocks:
        left, right = (safe_divide(1, standard_deviations(self.kernel, x)) for x in (t, s))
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
    """The kernel as a correlation."""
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
