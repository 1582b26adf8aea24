"""Kernels of several quantities that are scalar kernels times matrices.

`correlation` is a matrix, or a number for two components.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg.arithmetic import total
from ..._utils.arrays import ArrayLike, epsilon, to_argument, to_device, traced, validity_tolerance
from ..._utils.checks import as_numbers
from ..._utils.messages import show
from ..._utils.modules import replace
from ..parameters.declared import Declaration, Entry, parameter
from ..parameters.ranges import POSITIVE
from .base import CrossKernel, Kernel, as_scalar_kernels, expect_scalar, scales_a_sum
from .covariance import Covariance, true_of_all
from .cross_ranges import CROSS_SILL, SEPARABLE, validity_ratio_of
from .validity import as_correlation, as_symmetric, check_correlation, symmetrized, validity_ratio

PAIRS = ("components", "components")


def upper_pairs(n: int) -> list[tuple[int, int]]:
    """The indices on and above the diagonal of an n × n matrix."""
    return list(itertools.combinations_with_replacement(range(n), 2))


def symmetric_entries(entry: Callable[[int, int], Array], n: int) -> list[list[Array]]:
    """A symmetric matrix, each entry of which is computed once."""
    upper = {pair: entry(*pair) for pair in upper_pairs(n)}
    return [[upper[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]


class EntrywiseKernel(CrossKernel):
    """A kernel that gives its entries one by one, so that equal ones are computed once."""

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, "n n"]:
        return jnp.array(self._entries(t, s))

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        if all(entry.link.always_valid for entry in free):
            return None
        return "only some of the cross-correlations are free. Free all of them, or none"

    def _constraint_ratio(self, dimension: int) -> Float[Array, ""]:
        return validity_ratio_of(self, dimension).max()

    def _is_valid(self, dimension: int) -> Bool[Array, ""]:
        return self._constraint_ratio(dimension) <= 1 + epsilon() ** 0.5


def off_the_edge(kernel: Covariance) -> Covariance:
    """The kernel, whose derivative at a singular `correlation` is taken from just inside.

    On the edge an expansion drops the modes that have no variance, and their derivative with them.
    """

    def is_cross(node: Any) -> bool:
        return isinstance(node, EntrywiseKernel) and traced(getattr(node, "correlation", None))

    def moved(node: Any) -> Any:
        return replace(node, correlation=_inside(node.correlation)) if is_cross(node) else node

    return jax.tree.map(moved, kernel, is_leaf=is_cross) if traced(kernel) else kernel


@jax.custom_jvp
def _inside(correlation: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return correlation


@_inside.defjvp
def _inside_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    step = epsilon() ** 0.5
    on_edge = validity_ratio(symmetrized(jax.lax.stop_gradient(primals[0]))) > 1 - step / 2
    return primals[0] * jnp.where(on_edge, 1 - step, 1), tangents[0]


class Separable(EntrywiseKernel):
    r"""Several quantities that share one spatial kernel (Vořechovský 2008, Eq. 20).

    $$\rho_{ij}(t, s) = C_{ij}\, \rho(t, s)$$

    Args:
        kernel: The scalar kernel ρ.
        correlation: The cross-correlation at one point: an `(n, n)` matrix, or a number for two
            components.

    Raises:
        ValueError: If `correlation` is no valid correlation matrix.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.Separable(rf.Exponential(5.0), -0.5)
        >>> kernel.matrix([0])[0, :, 0].tolist()
        [[1.0, -0.5], [-0.5, 1.0]]
    """

    file_name = "separable"

    kernel: Kernel
    correlation: Float[Array, "n n"] = parameter(SEPARABLE, over=PAIRS, key="cross")

    def __init__(self, kernel: Kernel, correlation: ArrayLike) -> None:
        expect_scalar("kernel", kernel)
        self.kernel = kernel
        self.correlation = as_correlation(correlation)
        self._check_correlation()

    stationary = true_of_all("stationary", "kernel")
    _known_valid = true_of_all("_known_valid", "kernel")
    _unit_variance = true_of_all("_unit_variance", "kernel")

    @property
    def components(self) -> int:
        return np.shape(self.correlation)[-1] if np.ndim(self.correlation) else 2

    @property
    def dimension(self) -> int | None:
        return self.kernel.dimension

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        [[value]] = self.kernel._entries(t, s)
        return [[each * value for each in row] for row in symmetrized(self.correlation)]

    def separate(self) -> tuple[Covariance, Float[Array, "n n"]]:
        return self.kernel, to_argument(symmetrized(self.correlation))

    def _check(self, dimension: int) -> None:
        self.kernel._check(dimension)
        self._check_correlation()

    def _check_correlation(self) -> None:
        if not traced(self.correlation):
            correlation = symmetrized(self.correlation)
            check_correlation(correlation, validity_ratio(correlation), "Separable")


class Coregionalization(EntrywiseKernel):
    r"""The linear model of coregionalization: a sum of scalar kernels times matrices.

    $$C_{ij}(t, s) = \sum_k B_{k,ij}\, \rho_k(t, s)$$

    The sills sum to the covariance at a point, which a field's `std` multiplies.

    Args:
        kernels: The scalar kernels, one for each structure.
        sills: For each kernel, a positive semi-definite `(n, n)` matrix B, or a number for one
            component.

    Raises:
        ValueError: If there is not one valid sill for each kernel.

    Example:
        >>> import rfjax as rf
        >>> sills = [[[1, 0], [0, 1]], [[2, 1], [1, 3]]]
        >>> kernel = rf.Coregionalization([rf.Nugget(), rf.Spherical(9.0)], sills)
        >>> kernel.matrix([0])[0, :, 0].tolist()
        [[3.0, 1.0], [1.0, 4.0]]
    """

    file_name = "coregionalization"

    kernels: tuple[Kernel, ...] = parameter(key="structure")
    sills: Float[Array, "k n n"] = parameter(CROSS_SILL, over=PAIRS, key="sill")

    def __init__(self, kernels: Sequence[Kernel], sills: ArrayLike) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        sills = as_numbers("sills", sills)
        sills = sills[:, None, None] if sills.ndim == 1 else sills
        if sills.ndim != 3 or len(sills) != len(kernels) or sills.shape[1] != sills.shape[2]:
            raise ValueError(
                f"sills must hold one (n, n) matrix for each of the {len(kernels)} kernels, "
                f"got shape {sills.shape}."
            )
        self.sills = to_device(sills)
        self._check_sills()

    stationary = true_of_all("stationary", "kernels")
    _known_valid = true_of_all("_known_valid", "kernels")

    @property
    def components(self) -> int:
        return self.sills.shape[-1]

    @property
    def dimension(self) -> int | None:
        return next((kernel.dimension for kernel in self.kernels if kernel.dimension), None)

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        values = [kernel._entries(t, s)[0][0] for kernel in self.kernels]
        sills = (self.sills + self.sills.mT) / 2
        n = self.components
        return symmetric_entries(lambda i, j: total(map(jnp.multiply, sills[:, i, j], values)), n)

    def _check(self, dimension: int) -> None:
        for kernel in self.kernels:
            kernel._check(dimension)
        self._check_sills()

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        """The diagonal of a sill holds variances, which are positive."""
        declared = super()._declaration(name, index)
        return declared._replace(range=POSITIVE) if index and index[1] == index[2] else declared

    def _is_valid(self, dimension: int) -> Bool[Array, ""]:
        variances = jnp.diagonal(self.sills, axis1=1, axis2=2)
        return (variances >= 0).all() & super()._is_valid(dimension)

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        return scales_a_sum(entry, free) and any(x.owner is self for x in free)

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        own = {(x.position[0], x.link.kind) for x in free if x.owner is self}
        crossed = [np.tril(sill, -1).any() for sill in np.asarray(self.sills)]
        if any(crossed[k] and (k, "sill") not in own for k, _ in own):
            return "free sills limit the fixed ones between the components. Free those too"
        return super()._joint_constraint(free)

    def _check_sills(self) -> None:
        if traced(self.sills):
            return
        sills = np.asarray(self.sills, np.float64)
        sums = np.diagonal(sills.sum(axis=0))
        if (sums <= 0).any():
            raise ValueError(f"The sills must sum to positive variances, got {show(sums)}.")
        for k, sill in enumerate(sills / np.sqrt(np.outer(sums, sums))):
            as_symmetric(f"sills[{k}]", sill, len(sill), 0.0)
            if np.linalg.eigvalsh(sill)[0] < -validity_tolerance():
                raise ValueError(
                    f"sills[{k}] = {show(sills[k])} is not positive semi-definite: the admissible "
                    "range of an entry (i, j) is at most ±√(sill[i, i] · sill[j, j])."
                )
