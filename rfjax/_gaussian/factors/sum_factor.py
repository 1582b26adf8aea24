"""Sampling the terms of a sum separately.

Near neighbours cannot tell a weak, long term from a strong, short one, so Vecchia's approximation
of the sum loses the long one. By itself, each term is as easy to sample as any kernel.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._utils.modules import replace
from ..._utils.points import Points
from .dense import CovarianceFactor
from .kernel_parts import Groups, parts_of


class SumFactor(CovarianceFactor):
    """A sum of independent fields. Each has its own factor, and its own order of the sites."""

    factors: tuple[CovarianceFactor, ...]
    orders: tuple[Int[Array, " N"], ...]
    groups: Groups = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"sum({', '.join(factor.name for factor in self.factors)})"

    @property
    def terms(self) -> int:
        return sum(factor.terms for factor in self.factors)

    def fitted(self, kernel: Covariance, sites: Points) -> "SumFactor":
        parts = zip(self.factors, parts_of(kernel, sites, self.groups), self.orders)
        factors = tuple(factor.fitted(part, sites.take(order)) for factor, part, order in parts)
        return replace(self, factors=factors)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        ends = np.cumsum([factor.terms for factor in self.factors])
        fields = [
            factor(own) for factor, own in zip(self.factors, jnp.split(noise, ends[:-1], axis=1))
        ]
        result = jnp.zeros_like(fields[0])
        for field, order in zip(fields, self.orders):
            result = result.at[order].add(field, unique_indices=True)
        return result
