"""A kernel as a sum of valid kernels, each of which has one scale."""

import itertools
import math
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import safe_divide, total
from ..._utils.modules import replace
from ..._utils.points import Points
from .axis_product import AxisProduct
from .base import Kernel, OnAxes, Product, Sum
from .covariance import Blocks, Covariance, blocks_of, true_of_all
from .cross import Coregionalization, Separable
from .derived import Derived, Standardized, standard_deviations
from .metric import squared_distance
from .scalar import Cauchy, PoweredExponential
from .validity import symmetrized
from .warped import Warped

# The distances, in lengths, at which a long-tailed kernel is split into terms. By trial, one
# Vecchia approximation stays accurate for scales within a factor of 6.
CUTS = (0.0, 6.0, 36.0, 216.0, 1296.0)
MAX_TERMS = 12  # of a product that is multiplied out, since each term needs its own factorization


class Band(Kernel):
    """`ρ(r² + lower²) − ρ(r² + upper²)`: the scales of a long tail between two lengths.

    It is valid in any dimension if ρ is a mixture of squared exponentials, since it only gives
    them other positive weights.
    """

    stationary: ClassVar[bool] = True
    _known_valid: ClassVar[bool] = True

    kernel: Cauchy | PoweredExponential
    lower: float
    upper: float | None

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        kernel = self.kernel
        r2 = squared_distance(t, s, kernel.length, kernel.angles)
        longer = 0 if self.upper is None else kernel._profile(r2 + self.upper**2)
        return kernel._profile(r2 + self.lower**2) - longer


class Term(Derived):
    """A scalar kernel times the covariance of the components."""

    kernel: Covariance
    sill: Float[Array, "n n"]

    @property
    def components(self) -> int:
        return len(self.sill)

    def _blocks(self, t: Points, s: Points) -> Blocks:
        [[block]] = blocks_of(self.kernel, t, s)
        return [[entry * block for entry in row] for row in self.sill]

    def separate(self) -> tuple[Covariance, Float[Array, "n n"]] | None:
        return (self.kernel, self.sill) if self.components > 1 else None

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        factors = self.kernel.per_axis(dimension) if self.components == 1 else None
        return None if factors is None else [Term(factors[0], self.sill), *factors[1:]]


class Added(Derived):
    """`kernel + other`, for any number of components."""

    kernel: Covariance
    other: Covariance

    stationary = true_of_all("stationary", "_both")

    @property
    def _both(self) -> tuple[Covariance, Covariance]:
        return self.kernel, self.other

    def _blocks(self, t: Points, s: Points) -> Blocks:
        rows = zip(blocks_of(self.kernel, t, s), blocks_of(self.other, t, s))
        return [[total(pair) for pair in zip(*row)] for row in rows]


class StandardizedTerm(Derived):
    """A term divided by the standard deviations of the whole `kernel`, which vary in space."""

    kernel: Covariance
    term: Covariance

    def _blocks(self, t: Points, s: Points) -> Blocks:
        left = safe_divide(1, standard_deviations(self.kernel, t))
        right = safe_divide(1, standard_deviations(self.kernel, s))
        return [
            [left[:, i, None] * block * right[:, j] for j, block in enumerate(row)]
            for i, row in enumerate(blocks_of(self.term, t, s))
        ]


def terms_of(kernel: Covariance, point: Points) -> list[Covariance]:
    """Kernels that add up to this one. Their number depends on its classes, not on its numbers.

    `point` is any one point of the site.
    """
    inner = kernel.kernel if isinstance(kernel, Standardized) else kernel
    terms = _cross_terms(inner)
    if len(terms) < 2:
        return [kernel]
    if inner is kernel:
        return list(terms)
    if not inner.stationary:
        return [StandardizedTerm(inner, term) for term in terms]
    std = standard_deviations(inner, point)[0]
    return [Term(term.kernel, term.sill / jnp.outer(std, std)) for term in terms]


def _cross_terms(kernel: Covariance) -> list[Term]:
    structures: Any = []
    if isinstance(kernel, Warped):
        terms = _cross_terms(kernel.kernel)
        return [Term(replace(kernel, kernel=term.kernel), term.sill) for term in terms]
    if isinstance(kernel, Kernel):
        structures = [(kernel, jnp.ones((1, 1)))]
    elif isinstance(kernel, Separable):
        structures = [(kernel.kernel, jnp.asarray(symmetrized(kernel.correlation)))]
    elif isinstance(kernel, Coregionalization):
        structures = zip(kernel.kernels, (kernel.sills + kernel.sills.mT) / 2)
    return [
        Term(term, weight * sill)
        for structure, sill in structures
        for weight, term in _scalar_terms(structure)
    ]


def _scalar_terms(kernel: Kernel) -> list[tuple[Any, Kernel]]:
    """Pairs of a weight and a kernel. A subclass may have another formula, so it stays whole."""
    if type(kernel) is Sum:
        return [
            (outer * weight, term)
            for outer, part in zip(kernel.weights, kernel.kernels)
            for weight, term in _scalar_terms(part)
        ]
    if type(kernel) is OnAxes or type(kernel) is Warped:
        inner = cast(Kernel, kernel.kernel)
        return [(w, replace(kernel, kernel=term)) for w, term in _scalar_terms(inner)]
    if type(kernel) is Product or type(kernel) is AxisProduct:
        factors = [_scalar_terms(factor) for factor in kernel.kernels]
        if 1 < math.prod(map(len, factors)) <= MAX_TERMS:
            choices = (zip(*choice) for choice in itertools.product(*factors))
            return [(math.prod(w), replace(kernel, kernels=parts)) for w, parts in choices]
    if type(kernel) is Cauchy or type(kernel) is PoweredExponential:
        return [(1.0, Band(kernel, *ends)) for ends in zip(CUTS, [*CUTS[1:], None])]
    return [(1.0, kernel)]
