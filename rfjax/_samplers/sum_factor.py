"""Drawing the terms of a sum apart.

Near neighbours cannot tell a weak long term from the strong short one above it, so a sparse factor
of the sum loses the long one. By itself, each term is as easy to draw as any kernel.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels.covariance import Covariance
from .._utils.modules import replace
from .._utils.points import Points
from .factors import CovarianceFactor
from .kernel_parts import Groups, parts_of


class Summed(CovarianceFactor):
    """Independent fields added up. Each has its own root, and its own order of the sites."""

    roots: tuple[CovarianceFactor, ...]
    orders: tuple[Int[Array, " N"], ...]
    groups: Groups = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"sum({', '.join(root.name for root in self.roots)})"

    @property
    def terms(self) -> int:
        return sum(root.terms for root in self.roots)

    def fitted(self, kernel: Covariance, sites: Points) -> "Summed":
        parts = zip(self.roots, parts_of(kernel, sites, self.groups), self.orders)
        roots = tuple(root.fitted(part, sites.take(order)) for root, part, order in parts)
        return replace(self, roots=roots)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        ends = np.cumsum([root.terms for root in self.roots])
        fields = [root(own) for root, own in zip(self.roots, jnp.split(noise, ends[:-1], axis=1))]
        result = jnp.zeros_like(fields[0])
        for field, order in zip(fields, self.orders):
            result = result.at[order].add(field, unique_indices=True)
        return result
