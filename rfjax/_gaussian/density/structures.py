"""The structures of a kernel: the terms of its sums, each as a covariance of its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.base import OnAxes, Product, Sum
from ..._model.kernels.covariance import Blocks, Covariance, blocks_of, diagonal_of
from ..._model.kernels.cross import Coregionalization, Separable
from ..._model.kernels.derived import Derived, Standardized, standard_deviations
from ..._model.kernels.scalar import Nugget
from ..._model.kernels.warped import Warped
from ..._model.marginals.nataf import Corrected
from ..._model.marginals.nataf_repair import Shrunk
from ..._numerics.linalg.arithmetic import safe_divide
from ..._utils.modules import replace
from ..._utils.points import Points


class Structure(NamedTuple):
    term: Covariance  # with its weight or its sills
    kernel: Covariance  # without them


def structures(kernel: Covariance) -> list[Structure]:
    """The terms that add up to the kernel, without a nugget, which no two points share."""
    if isinstance(kernel, Separable):
        return [
            Structure(replace(kernel, kernel=inner.term), inner.kernel)
            for inner in structures(kernel.kernel)
        ]
    if isinstance(kernel, Warped):
        return [
            Structure(*(replace(kernel, kernel=part) for part in inner))
            for inner in structures(kernel.kernel)
        ]
    if isinstance(kernel, Sum | Coregionalization):
        return [
            Structure(_weighted(kernel, k, inner.term), inner.kernel)
            for k, part in enumerate(kernel.kernels)
            for inner in structures(part)
        ]
    return [] if isinstance(kernel, Nugget) else [Structure(kernel, kernel)]


def _weighted(kernel: Sum | Coregionalization, k: int, term: Covariance) -> Covariance:
    """The sum with only its k-th term, in which `term` replaces the kernel."""
    if isinstance(kernel, Sum):
        return replace(kernel, kernels=(term,), weights=kernel.weights[k : k + 1])
    return replace(kernel, kernels=(term,), sills=kernel.sills[k : k + 1])


def axes_of(kernel: Covariance, dimension: int) -> list[int]:
    """The axes along which the kernel may vary."""
    if isinstance(kernel, OnAxes):
        return sorted(kernel.axes)
    if isinstance(kernel, Product | Sum):
        return sorted({k for part in kernel.kernels for k in axes_of(part, dimension)})
    return list(range(dimension))


def gaussian_structures(kernel: Covariance) -> list[Covariance]:
    """What each structure adds to `kernel`, the correlation of the standardized Gaussian field."""
    source: Any = kernel
    while isinstance(source, Shrunk | Corrected | Standardized):
        source = source.kernel
    terms = [structure.term for structure in structures(source)]
    if isinstance(kernel, Shrunk | Corrected):
        return [_CorrectedTerm(kernel, _Term(source, term)) for term in terms]
    return [_Term(source, term) for term in terms]


class _Term(Derived):
    """`term` plus the constant `shift`, after both are scaled to the unit variance of `kernel`."""

    kernel: Covariance
    term: Covariance
    shift: Float[Array, "n n"] | None = None

    def _blocks(self, t: Points, s: Points) -> Blocks:
        left = safe_divide(1, standard_deviations(self.kernel, t))
        right = safe_divide(1, standard_deviations(self.kernel, s))
        shift = jnp.zeros((self.components,) * 2) if self.shift is None else self.shift
        return [
            [left[:, i, None] * block * right[:, j] + shift[i, j] for j, block in enumerate(row)]
            for i, row in enumerate(blocks_of(self.term, t, s))
        ]


class _CorrectedTerm(Derived):
    """What a term adds to a Nataf-corrected kernel while the other terms are as at distance 0.

    The correction is not linear, so this is no exact split. It has the right slope at short
    distances, and so what it leaves of the kernel is a valid covariance among neighbours.
    """

    kernel: Shrunk | Corrected
    term: _Term

    def _blocks(self, t: Points, s: Points) -> Blocks:
        point = s.take(slice(1))
        whole = diagonal_of(Standardized(self.term.kernel), point)[0]
        others = whole - diagonal_of(self.term, point)[0]
        with_term = blocks_of(self._corrected(replace(self.term, shift=others)), t, s)
        without = blocks_of(self._corrected(_Constant(others)), point, point)
        return [[a - b for a, b in zip(*rows)] for rows in zip(with_term, without)]

    def _corrected(self, physical: Covariance) -> Covariance:
        if isinstance(self.kernel, Shrunk):
            return replace(self.kernel, kernel=replace(self.kernel.kernel, kernel=physical))
        return replace(self.kernel, kernel=physical)


class _Constant(Covariance):
    matrix: Float[Array, "n n"]

    @property
    def components(self) -> int:
        return len(self.matrix)

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return [[jnp.full((len(t), len(s)), entry) for entry in row] for row in self.matrix]
