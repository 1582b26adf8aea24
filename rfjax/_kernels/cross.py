"""The built-in kernels of several correlated quantities.

`correlation` is a matrix, or a number for two components.
"""

import abc
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, backend, slack, to_argument, to_device, traced
from .._checks import as_numbers, as_parameter, expect
from .._linalg.arithmetic import safe_sqrt
from .._messages import show
from .._modules import replace
from .._parameters.declared import Declaration, as_declared, parameter
from .._parameters.entries import Entry
from .._parameters.ranges import POSITIVE
from .._special.matern import MaternTables, matern_of_square, matern_tables
from .algebra import as_scalar_kernels, scales_a_sum
from .base import Covariance, CrossKernel, Kernel, shared
from .cross_ranges import CORRELATION, CROSS_NU, CROSS_SILL, SEPARABLE, cross_excess, mean_nu
from .metric import as_angles, as_length, squared_distance, stays_round, with_angles
from .scalar import matern_scale
from .validity import (
    as_correlation,
    as_symmetric,
    check_correlation,
    matern_overshoot,
    overshoot,
    symmetrized,
)

PAIRS = ("components", "components")


class _ByEntries(CrossKernel):
    """A kernel that gives its entries one by one, so that equal ones are computed once."""

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, "n n"]:
        return jnp.array(self._entries(t, s))

    def _hazard(self, free: list[Entry]) -> str | None:
        if all(entry.link.covers for entry in free):
            return None
        return "only some of the cross-correlations are free. Free all of them, or none"

    def _excess(self, dimension: int) -> Float[Array, ""]:
        return cross_excess(self, dimension).max()


class Separable(_ByEntries):
    """`correlation[i, j] · kernel(t, s)`: the proportional model of Vořechovský (2008, Eq. 20)."""

    file_name = "separable"

    kernel: Kernel
    correlation: Float[Array, "n n"] = parameter(SEPARABLE, over=PAIRS, key="cross")

    def __init__(self, kernel: Kernel, correlation: Numbers) -> None:
        expect("kernel", kernel, Kernel, "a scalar kernel such as rf.Exponential(1.0)")
        self.kernel, self.correlation = kernel, as_correlation(correlation)
        self._check_correlation()

    stationary = shared("stationary", "kernel")
    _trusted = shared("_trusted", "kernel")
    _unit_variance = shared("_unit_variance", "kernel")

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
            check_correlation(correlation, overshoot(correlation), "Separable")


class MaternFamily(_ByEntries):
    lengths: Float[Array, " n"] = parameter("positive", over="components", scales="length")
    correlation: eqx.AbstractVar[Float[Array, "n n"]]
    cross_lengths: eqx.AbstractVar[Float[Array, "n n"] | None]
    anisotropy: eqx.AbstractVar[Float[Array, " d"] | None]
    angles: eqx.AbstractVar[Float[Array, "..."] | None]

    stationary: ClassVar[bool] = True
    _trusted: ClassVar[bool] = True
    _unit_variance: ClassVar[bool] = True

    @abc.abstractmethod
    def _profile(self, r2: Float[Array, ""], rate: Any, i: int, j: int) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _orders(self) -> Any:
        """The matrix of ν_ij."""

    @property
    def components(self) -> int:
        return np.shape(self.lengths)[-1]

    @property
    def dimension(self) -> int | None:
        return None if self.anisotropy is None else np.size(self.anisotropy)

    def _unit_scale(self) -> Any:
        """Each component's scale of fluctuation at length 1."""
        return matern_scale(self._orders().diagonal())

    def _rates(self) -> Any:
        """The matrix of 1/ℓ_ij."""
        _, _, lengths = backend(self.lengths)
        cross = None if self.cross_lengths is None else 1 / backend(self.cross_lengths)[2]
        return _pairwise(1 / lengths, cross)

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        r2 = squared_distance(t, s, self.anisotropy, self.angles)
        rates, correlation, n = self._rates(), symmetrized(self.correlation), self.components
        upper = {
            (i, j): correlation[i, j] * self._profile(r2, rates[i, j], i, j) for i, j in _pairs(n)
        }
        return [[upper[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        if not traced(self):
            correlation = symmetrized(self.correlation)
            excess = matern_overshoot(correlation, self._rates(), self._orders(), dimension)
            cure = " Lengths that are closer together, or Separable, allow more."
            if excess == np.inf:
                cure = " cross_nu must be at least the mean of the two components' nu."
            check_correlation(correlation, excess, f"{type(self).__name__} in {dimension}-D", cure)

    def _widened(self, name: str, dimension: int) -> Self:
        turns = name == "angles" and dimension in (2, 3)
        if (turns or name == "anisotropy") and self.anisotropy is None:
            self = replace(self, anisotropy=to_device(np.ones(dimension)))
        if name == "cross_lengths":
            self = replace(self, cross_lengths=to_device(1 / self._rates()))
        return with_angles(self, dimension) if turns else self

    def _tidied(self) -> Self:
        if self.cross_lengths is None:
            return self
        return replace(self, cross_lengths=to_device(_pairwise(self.lengths, self.cross_lengths)))

    def _is_idle(self, entry: Entry, free: list[Entry]) -> bool:
        if entry.name == "angles":
            return stays_round(self, self.anisotropy, free)
        scales = sum(x.owner is self and x.name in ("lengths", "anisotropy") for x in free)
        return entry.name == "anisotropy" and scales == self.components + (self.dimension or 0)

    def _hazard(self, free: list[Entry]) -> str | None:
        names, correlation = {x.name for x in free}, symmetrized(self.correlation)
        binding = names - {"anisotropy", "angles"} and np.tril(correlation, -1).any()
        if binding and "correlation" not in names:
            return "the lengths and nu limit a correlation that is fixed. Free it too"
        return super()._hazard(free)


def _pairs(n: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(n), 2))


def _pairwise(own: Any, cross: Any) -> Any:
    """`own` on the diagonal; elsewhere `cross`, or by default the mean of the two own values."""
    if cross is None:
        return (own[:, None] + own) / 2
    xp, _, own, cross = backend(own, cross)
    return xp.where(np.eye(len(own), dtype=bool), own, (cross + cross.T) / 2)


def _as_cross(name: str, value: Numbers | None, own: Array) -> Array | None:
    if value is None:
        return None
    matrix = as_symmetric(name, as_numbers(name, value, positive=True), len(own), own)
    return to_device(_pairwise(own, matrix))


def _as_lengths(lengths: Numbers, scale_of_fluctuation: Numbers, ratio: Any) -> Array:
    given = lengths if scale_of_fluctuation is None else scale_of_fluctuation
    if given is not None and as_numbers("lengths", given).ndim != 1:
        raise ValueError(
            "lengths must be a list with one length per component. To stretch the axes, add "
            "anisotropy=[factor per axis]."
        )
    return as_length("lengths", lengths, scale_of_fluctuation, ratio)


def _as_axes(anisotropy: Numbers | None, angles: Numbers | None) -> tuple[Any, Any]:
    if anisotropy is not None:
        anisotropy = as_parameter("anisotropy", anisotropy, positive=True, max_ndim=1)
    return anisotropy, as_angles(angles, anisotropy, "anisotropy")


class MultivariateExponential(MaternFamily):
    """`correlation[i, j] · exp(−r/ℓ_ij)` (Papaioannou and Der Kiureghian 2014, Eqs. 51-52).

    `lengths` has one entry per component. `1/ℓ_ij` is the mean of `1/ℓ_i` and `1/ℓ_j` unless
    `cross_lengths` sets it. `anisotropy` multiplies every length by one factor per axis, and
    `angles` turns those axes. Unequal lengths limit the correlation, more so in higher dimensions.
    """

    file_name = "multivariate_exponential"

    correlation: Float[Array, "n n"] = parameter(CORRELATION, over=PAIRS, key="cross")
    cross_lengths: Float[Array, "n n"] | None = parameter("positive", over=PAIRS, scales="length")
    anisotropy: Float[Array, " d"] | None = parameter("positive", over="axes", scales="length")
    angles: Float[Array, "..."] | None = parameter(free=False)

    def __init__(
        self,
        lengths: Numbers | None = None,
        correlation: Numbers | None = None,
        *,
        cross_lengths: Numbers | None = None,
        anisotropy: Numbers | None = None,
        angles: Numbers | None = None,
        scale_of_fluctuation: Numbers | None = None,
    ) -> None:
        self.lengths = _as_lengths(lengths, scale_of_fluctuation, 2.0)
        self.correlation = as_correlation(correlation, len(self.lengths))
        self.cross_lengths = _as_cross("cross_lengths", cross_lengths, self.lengths)
        self.anisotropy, self.angles = _as_axes(anisotropy, angles)
        self._check(self.dimension or 1)

    def _profile(self, r2: Float[Array, ""], rate: Any, i: int, j: int) -> Float[Array, ""]:
        return jnp.exp(-safe_sqrt(r2) * rate)

    def _orders(self) -> Any:
        return np.full((self.components,) * 2, 0.5)


class MultivariateMatern(MaternFamily):
    """`correlation[i, j] · Matern(ℓ_ij, ν_ij)` (Gneiting, Kleiber and Schlather 2010).

    `nu` is one number or one per component. `ν_ij` is the mean of `ν_i` and `ν_j` unless `cross_nu`
    sets it. The other arguments are those of `MultivariateExponential`.
    """

    file_name = "multivariate_matern"

    nu: Float[Array, " n"] = parameter("positive", free=False, over="components")
    correlation: Float[Array, "n n"] = parameter(CORRELATION, over=PAIRS, key="cross")
    cross_lengths: Float[Array, "n n"] | None = parameter("positive", over=PAIRS, scales="length")
    cross_nu: Float[Array, "n n"] | None = parameter(CROSS_NU, free=False, over=PAIRS)
    anisotropy: Float[Array, " d"] | None = parameter("positive", over="axes", scales="length")
    angles: Float[Array, "..."] | None = parameter(free=False)
    _tables: dict[tuple[int, int], MaternTables] | None = eqx.field(repr=False)

    def __init__(
        self,
        lengths: Numbers | None = None,
        nu: Numbers | None = None,
        correlation: Numbers | None = None,
        *,
        cross_lengths: Numbers | None = None,
        cross_nu: Numbers | None = None,
        anisotropy: Numbers | None = None,
        angles: Numbers | None = None,
        scale_of_fluctuation: Numbers | None = None,
    ) -> None:
        n = len(_as_lengths(lengths, scale_of_fluctuation, 1.0))
        xp, _, nu = backend(as_declared(self, "nu", nu, 1))
        if nu.size not in (1, n):
            raise ValueError(f"nu must be one number or one per component ({n}), got {nu.size}.")
        self.nu, self._tables = to_device(xp.broadcast_to(nu, (n,))), None
        self.lengths = _as_lengths(lengths, scale_of_fluctuation, matern_scale(self.nu))
        self.correlation = as_correlation(correlation, n)
        self.cross_lengths = _as_cross("cross_lengths", cross_lengths, self.lengths)
        self.cross_nu = _as_cross("cross_nu", cross_nu, self.nu)
        self.anisotropy, self.angles = _as_axes(anisotropy, angles)
        self._check(self.dimension or 1)

    def _profile(self, r2: Float[Array, ""], rate: Any, i: int, j: int) -> Float[Array, ""]:
        nu = to_device(self._orders()[i, j])
        tables = self._tables[i, j] if self._tables else matern_tables(nu)
        return matern_of_square(r2 * rate**2, nu, tables)

    def _orders(self) -> Any:
        return _pairwise(backend(self.nu)[2], self.cross_nu)

    def _widened(self, name: str, dimension: int) -> Self:
        self = super()._widened(name, dimension)
        return replace(self, cross_nu=to_device(self._orders())) if name == "cross_nu" else self

    def _tidied(self) -> Self:
        self = super()._tidied()
        return self if self.cross_nu is None else replace(self, cross_nu=to_device(self._orders()))

    def _hazard(self, free: list[Entry]) -> str | None:
        pairs = sum(x.name == "cross_nu" for x in free) == math.comb(self.components, 2)
        if self.cross_nu is not None and not pairs and any(x.name == "nu" for x in free):
            return "cross_nu is fixed, and must stay above the mean of nu. Free it too"
        return super()._hazard(free)

    def _excess(self, dimension: int) -> Float[Array, ""]:
        rough = (self._orders() < mean_nu(self) * (1 - 1e-6)) & (symmetrized(self.correlation) != 0)
        return jnp.where(rough.any(), jnp.inf, super()._excess(dimension))

    def _tabulated(self) -> Covariance:
        orders = self._orders()
        tables = {pair: matern_tables(orders[pair]) for pair in _pairs(self.components)}
        return replace(self, _tables=tables)


class Coregionalization(_ByEntries):
    """`Σ_k sills[k] · kernels[k](t, s)`: the linear model of coregionalization.

    Each sill is a positive semi-definite `(n, n)` matrix, or a number for one component. The sills
    sum to the covariance at a point, which a field's `std` multiplies.
    """

    file_name = "coregionalization"

    kernels: tuple[Kernel, ...] = parameter(key="structure")
    sills: Float[Array, "k n n"] = parameter(CROSS_SILL, over=PAIRS, key="sill")

    def __init__(self, kernels: Sequence[Kernel], sills: Numbers) -> None:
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

    stationary = shared("stationary", "kernels")
    _trusted = shared("_trusted", "kernels")

    @property
    def components(self) -> int:
        return self.sills.shape[-1]

    @property
    def dimension(self) -> int | None:
        return next((kernel.dimension for kernel in self.kernels if kernel.dimension), None)

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        values = [kernel._entries(t, s)[0][0] for kernel in self.kernels]
        sills, n = (self.sills + self.sills.mT) / 2, self.components
        upper: Any = {(i, j): sum(map(jnp.multiply, sills[:, i, j], values)) for i, j in _pairs(n)}
        return [[upper[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]

    def _check(self, dimension: int) -> None:
        for kernel in self.kernels:
            kernel._check(dimension)
        self._check_sills()

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        declared = super()._declaration(name, index)
        return declared._replace(range=POSITIVE) if index and index[1] == index[2] else declared

    def _is_idle(self, entry: Entry, free: list[Entry]) -> bool:
        return scales_a_sum(entry, free) and any(x.owner is self for x in free)

    def _hazard(self, free: list[Entry]) -> str | None:
        own = {(x.position[0], x.link.kind) for x in free if x.owner is self}
        crossed = [np.tril(sill, -1).any() for sill in np.asarray(self.sills)]
        if any(crossed[k] and (k, "sill") not in own for k, _ in own):
            return "free sills limit the fixed ones between the components. Free those too"
        return super()._hazard(free)

    def _check_sills(self) -> None:
        if traced(self.sills):
            return
        sills = np.asarray(self.sills, np.float64)
        total = np.diagonal(sills.sum(axis=0))
        if (total <= 0).any():
            raise ValueError(f"The sills must sum to positive variances, got {show(total)}.")
        for k, sill in enumerate(sills / np.sqrt(np.outer(total, total))):
            as_symmetric(f"sills[{k}]", sill, len(sill), 0.0)
            if np.linalg.eigvalsh(sill)[0] < -slack():
                raise ValueError(
                    f"sills[{k}] = {show(sills[k])} is not positive semi-definite: the admissible "
                    "range of an entry (i, j) is at most ±√(sill[i, i] · sill[j, j])."
                )
