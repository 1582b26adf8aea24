"""Factors of a correlation matrix: linear maps from white noise to the Gaussian field.

Cholesky factors take the sites from coarse to fine. In another order, the sample that a smooth
kernel gives for one ξ would depend on round-off.
"""

import abc
import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance, blocks_of, matrix_of
from ..._model.kernels.grid_structure import kernel_factors
from ..._numerics.linalg.arithmetic import dot, einsum, total
from ..._numerics.linalg.cholesky import cholesky_with_jitter, small_cholesky
from ..._numerics.neighbours.ordering import maximin_order
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..._utils.points import Points


class CovarianceFactor(eqx.Module):
    """A map A with `A Aᵀ` close to the covariance. It is made as a structure, without numbers."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What the report calls it."""

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """The number M of standard normal variables that it takes."""

    @property
    def exact(self) -> bool:
        """Whether it draws any valid kernel to round-off."""
        return False

    def structure(self) -> "CovarianceFactor":
        """Without the numbers that `fitted` replaces, so that one compiled program does that."""
        parts: dict[str, CovarianceFactor | None] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, CovarianceFactor):
                parts[field.name] = value.structure()
            elif field.default is None:
                parts[field.name] = None
        return replace(self, **parts)

    @abc.abstractmethod
    def fitted(self, kernel: Covariance, sites: Points) -> "CovarianceFactor":
        """The same structure, with the numbers for this kernel."""

    @abc.abstractmethod
    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        """S samples of the n components at the N sites."""


def fit_factor(factor: CovarianceFactor, kernel: Covariance, sites: Points) -> CovarianceFactor:
    return jit(_fitted, pair_work(kernel, sites))(factor.structure(), kernel, sites)


def pair_work(kernel: Covariance, sites: Points) -> float:
    """About the `work` of a step in building a sampler: a few numbers for each pair."""
    return 4.0 * (len(sites) * kernel.components) ** 2


def _fitted(factor: CovarianceFactor, kernel: Covariance, sites: Points) -> CovarianceFactor:
    return factor.fitted(kernel, sites)


def _structure_error(structure: str) -> ValueError:
    return ValueError(
        f"This sampler was built for a kernel that is {structure}, and the new field's is not "
        "(the Nataf correction also ends that). Make a new one with rf.sampler."
    )


class CholeskyFactor(CovarianceFactor):
    """The Cholesky factor of the whole matrix."""

    factor: Float[Array, "N n M"] | None = None

    @property
    def name(self) -> str:
        return "cholesky"

    @property
    def exact(self) -> bool:
        return True

    @property
    def terms(self) -> int:
        assert self.factor is not None
        return self.factor.shape[-1]

    def fitted(self, kernel: Covariance, sites: Points) -> "CholeskyFactor":
        order = len(sites) * kernel.components
        factor = cholesky_with_jitter(matrix_of(kernel, sites, sites).reshape(order, order))
        return CholeskyFactor(factor.reshape(len(sites), -1, order))

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.factor is not None
        return einsum("pim,sm->pis", self.factor, noise)


class KroneckerFactor(CovarianceFactor):
    """The Kronecker product of one Cholesky factor for each axis of a grid."""

    counts: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[Float[Array, "count count"], ...] = ()

    @property
    def name(self) -> str:
        return "per-axis"

    @property
    def exact(self) -> bool:
        return True

    @property
    def terms(self) -> int:
        return math.prod(self.counts)

    def fitted(self, kernel: Covariance, sites: Points) -> "KroneckerFactor":
        kernels = kernel_factors(kernel, len(self.counts)).axes
        if kernels is None:
            raise _structure_error("a product over the axes")

        def axis_factor(k: int) -> Array:
            order = self._order(k)
            line = sites.line(self.counts, k).take(order)
            return cholesky_with_jitter(blocks_of(kernels[k], line, line)[0][0])[jnp.argsort(order)]

        return KroneckerFactor(self.counts, tuple(map(axis_factor, range(len(kernels)))))

    def _order(self, k: int) -> Int[Array, " count"]:
        """Of the points on an axis. Once it has numbers, it keeps the order that they show."""
        index = np.arange(self.counts[k])
        if not self.axes:
            return jnp.asarray(maximin_order(index[:, None].astype(float)))
        return jnp.argsort(jnp.where(self.axes[k] != 0, index, 0).max(axis=1))

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        values = noise
        for factor in reversed(self.axes):  # each product turns the last axis into the first
            values = dot(factor, values.reshape(-1, len(factor)).T)
        return values.reshape(-1, 1, len(noise))


class SeparableFactor(CovarianceFactor):
    """Independent copies of a scalar field, mixed to a cross-correlation."""

    factor: CovarianceFactor
    mixing: Float[Array, "n n"] | None = None

    @property
    def name(self) -> str:
        return f"separable({self.factor.name})"

    @property
    def exact(self) -> bool:
        return self.factor.exact

    @property
    def terms(self) -> int:
        assert self.mixing is not None
        return len(self.mixing) * self.factor.terms

    def fitted(self, kernel: Covariance, sites: Points) -> "SeparableFactor":
        kernel, cross, _ = kernel_factors(kernel, 0)
        if cross is None:
            raise _structure_error("separable")
        return SeparableFactor(
            self.factor.fitted(kernel, sites), small_cholesky(jnp.asarray(cross))
        )

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.mixing is not None
        n = len(self.mixing)
        copies = noise.reshape(len(noise), -1, n).transpose(2, 0, 1).reshape(n * len(noise), -1)
        copies = self.factor(copies).reshape(-1, n, len(noise))
        return total(column[:, None] * copies[:, j, None] for j, column in enumerate(self.mixing.T))
