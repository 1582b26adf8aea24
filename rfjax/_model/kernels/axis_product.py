"""A product of one kernel on each axis."""

import math
from collections.abc import Sequence

from jaxtyping import Array, Float

from ..parameters.declared import parameter
from .base import Kernel, as_scalar_kernels
from .covariance import Covariance, true_of_all


class AxisProduct(Kernel):
    r"""A product of one kernel on each axis (Vořechovský 2008, Eq. 2).

    $$\rho(t, s) = \prod_k \rho_k(t_k, s_k)$$

    On a grid, expansions and samplers then work on each axis by itself, which is fast.

    Args:
        kernels: One scalar kernel of one coordinate for each axis.

    Raises:
        TypeError: If one of them is no scalar kernel.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.AxisProduct([rf.Exponential(10.0), rf.Exponential(1.0)])
        >>> round(float(kernel.matrix([[0, 0]], [[10, 1]])[0, 0]), 3)
        0.135
    """

    file_name = "axis_product"

    kernels: tuple[Kernel, ...] = parameter(over="axes", key="axis")

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        self._check(len(self.kernels))

    stationary = true_of_all("stationary", "kernels")
    _known_valid = true_of_all("_known_valid", "kernels")
    _unit_variance = true_of_all("_unit_variance", "kernels")

    @property
    def dimension(self) -> int:
        return len(self.kernels)

    @property
    def _space(self) -> tuple[int, ...]:
        return (0,)  # of each of its kernels

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        factors = [each.evaluate(t[k : k + 1], s[k : k + 1]) for k, each in enumerate(self.kernels)]
        return math.prod(factors[1:], start=factors[0])

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        for kernel in self.kernels:
            kernel._check(1)

    def per_axis(self, dimension: int) -> list[Covariance]:
        return list(self.kernels)
