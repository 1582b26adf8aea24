"""The multivariate Matérn family, in which each pair of quantities has a length of its own."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import safe_sqrt
from ..._numerics.special.matern import MaternTables, matern_of_square, matern_tables
from ..._utils.arrays import ArrayLike, backend, to_device, traced
from ..._utils.checks import as_numbers, as_parameter
from ..._utils.modules import replace
from ..parameters.declared import Entry, as_declared, parameter
from .covariance import Covariance
from .cross import PAIRS, EntrywiseKernel, symmetric_entries, upper_pairs
from .cross_ranges import CORRELATION, CROSS_NU, mean_nu
from .metric import as_angles, as_length, squared_distance, stays_isotropic, with_angles
from .scalar import matern_scale
from .validity import (
    as_correlation,
    as_symmetric,
    check_correlation,
    matern_validity_ratio,
    symmetrized,
)


class MaternFamily(EntrywiseKernel):
    """What the multivariate exponential and Matérn kernels share."""

    lengths: Float[Array, " n"] = parameter("positive", over="components", scales="length")
    correlation: eqx.AbstractVar[Float[Array, "n n"]]
    cross_lengths: eqx.AbstractVar[Float[Array, "n n"] | None]
    anisotropy: eqx.AbstractVar[Float[Array, " d"] | None]
    angles: eqx.AbstractVar[Float[Array, "..."] | None]

    stationary: ClassVar[bool] = True
    _known_valid: ClassVar[bool] = True
    _unit_variance: ClassVar[bool] = True

    @abc.abstractmethod
    def _profile(self, r2: Float[Array, ""], rate: Any, i: int, j: int) -> Float[Array, ""]:
        """The unit correlation of components i and j at the squared distance `r2`."""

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
        rates = self._rates()
        correlation = symmetrized(self.correlation)
        n = self.components
        return symmetric_entries(
            lambda i, j: correlation[i, j] * self._profile(r2, rates[i, j], i, j), n
        )

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        if not traced(self):
            correlation = symmetrized(self.correlation)
            ratio = matern_validity_ratio(correlation, self._rates(), self._orders(), dimension)
            cure = " Lengths that are closer together, or Separable, allow more."
            if ratio == np.inf:
                cure = " cross_nu must be at least the mean of the two components' nu."
            check_correlation(correlation, ratio, f"{type(self).__name__} in {dimension}-D", cure)

    def _with_optional(self, name: str, dimension: int) -> Self:
        rotates = name == "angles" and dimension in (2, 3)
        if (rotates or name == "anisotropy") and self.anisotropy is None:
            self = replace(self, anisotropy=to_device(np.ones(dimension)))
        if name == "cross_lengths":
            self = replace(self, cross_lengths=to_device(1 / self._rates()))
        return with_angles(self, dimension) if rotates else self

    def _synchronized(self) -> Self:
        if self.cross_lengths is None:
            return self
        return replace(self, cross_lengths=to_device(_pairwise(self.lengths, self.cross_lengths)))

    def _is_derived(self, entry: Entry) -> bool:
        return entry.name == "cross_lengths" and entry.position[-2] == entry.position[-1]

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        if entry.name == "angles":
            return stays_isotropic(self, self.anisotropy, free)
        scales = sum(x.owner is self and x.name in ("lengths", "anisotropy") for x in free)
        return entry.name == "anisotropy" and scales == self.components + (self.dimension or 0)

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        names = {x.name for x in free}
        correlation = symmetrized(self.correlation)
        # Whether a free parameter changes the bound on a correlation that is not 0.
        constrained = names - {"anisotropy", "angles"} and np.tril(correlation, -1).any()
        if constrained and "correlation" not in names:
            return "the lengths and nu limit a correlation that is fixed. Free it too"
        return super()._joint_constraint(free)


def _pairwise(own: Any, cross: Any) -> Any:
    """`own` on the diagonal; elsewhere `cross`, or by default the mean of the two own values."""
    if cross is None:
        return (own[:, None] + own) / 2
    xp, _, own, cross = backend(own, cross)
    return xp.where(np.eye(len(own), dtype=bool), own, (cross + cross.T) / 2)


def _as_cross(name: str, value: ArrayLike | None, own: Array) -> Array | None:
    """The checked matrix of a cross parameter, with the `own` values on its diagonal."""
    if value is None:
        return None
    matrix = as_symmetric(name, as_numbers(name, value, positive=True), len(own), own)
    return to_device(_pairwise(own, matrix))


def _as_lengths(
    lengths: ArrayLike | None, scale_of_fluctuation: ArrayLike | None, ratio: Any
) -> Array:
    given = lengths if scale_of_fluctuation is None else scale_of_fluctuation
    if given is not None and as_numbers("lengths", given).ndim != 1:
        raise ValueError(
            "lengths must be a list with one length per component. To stretch the axes, add "
            "anisotropy=[factor per axis]."
        )
    return as_length("lengths", lengths, scale_of_fluctuation, ratio)


def _as_axes(anisotropy: ArrayLike | None, angles: ArrayLike | None) -> tuple[Any, Any]:
    """The checked anisotropy and angles."""
    if anisotropy is not None:
        anisotropy = as_parameter("anisotropy", anisotropy, positive=True, max_ndim=1)
    return anisotropy, as_angles(angles, anisotropy, "anisotropy")


class MultivariateExponential(MaternFamily):
    r"""Exponential kernels with a length for each pair of quantities.

    $$\rho_{ij}(r) = C_{ij} \exp(-r / \ell_{ij})$$

    See Papaioannou and Der Kiureghian (2014, Eqs. 51-52). Unequal lengths limit the correlation,
    more so in higher dimensions.

    Args:
        lengths: One length for each component, each above 0.
        correlation: The cross-correlation at one point: an `(n, n)` matrix, or a number for two
            components.
        cross_lengths: The lengths `ℓ_ij` between the components, as an `(n, n)` matrix. By default
            `1/ℓ_ij` is the mean of `1/ℓ_i` and `1/ℓ_j`.
        anisotropy: One factor for each axis, which multiplies every length.
        angles: Turns those axes, in radians, as for `Exponential`.
        scale_of_fluctuation: One for each component, in place of `lengths`.

    Raises:
        ValueError: If the numbers make no valid covariance. The message gives the range that would.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.MultivariateExponential([2.0, 4.0], correlation=0.5)
        >>> kernel.matrix([0])[0, :, 0].tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """

    file_name = "multivariate_exponential"

    correlation: Float[Array, "n n"] = parameter(CORRELATION, over=PAIRS, key="cross")
    cross_lengths: Float[Array, "n n"] | None = parameter("positive", over=PAIRS, scales="length")
    anisotropy: Float[Array, " d"] | None = parameter("positive", over="axes", scales="length")
    angles: Float[Array, "..."] | None = parameter(free=False)

    def __init__(
        self,
        lengths: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        *,
        cross_lengths: ArrayLike | None = None,
        anisotropy: ArrayLike | None = None,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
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
    """Matérn kernels with a length and a smoothness for each pair of quantities.

    Entry i, j is `correlation[i, j]` times `Matern(ℓ_ij, ν_ij)` (Gneiting, Kleiber and Schlather
    2010).

    Args:
        lengths: One length for each component, each above 0.
        nu: The smoothness, above 0: one number, or one for each component.
        correlation: The cross-correlation at one point: an `(n, n)` matrix, or a number for two
            components.
        cross_nu: The smoothness `ν_ij` between the components, as an `(n, n)` matrix. By default,
            the mean of `ν_i` and `ν_j`.
        cross_lengths: The lengths `ℓ_ij` between the components, as an `(n, n)` matrix. By default
            `1/ℓ_ij` is the mean of `1/ℓ_i` and `1/ℓ_j`.
        anisotropy: One factor for each axis, which multiplies every length.
        angles: Turns those axes, in radians, as for `Exponential`.
        scale_of_fluctuation: One for each component, in place of `lengths`.

    Raises:
        ValueError: If the numbers make no valid covariance. The message gives the range that would.

    Example:
        >>> import rfjax as rf
        >>> rf.MultivariateMatern([2.0, 3.0], nu=[0.5, 1.5], correlation=0.3).components
        2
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
        lengths: ArrayLike | None = None,
        nu: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        *,
        cross_lengths: ArrayLike | None = None,
        cross_nu: ArrayLike | None = None,
        anisotropy: ArrayLike | None = None,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
    ) -> None:
        n = len(_as_lengths(lengths, scale_of_fluctuation, 1.0))
        xp, _, nu = backend(as_declared(self, "nu", nu, 1))
        if nu.size not in (1, n):
            raise ValueError(f"nu must be one number or one per component ({n}), got {nu.size}.")
        self.nu = to_device(xp.broadcast_to(nu, (n,)))
        self._tables = None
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

    def _with_optional(self, name: str, dimension: int) -> Self:
        self = super()._with_optional(name, dimension)
        return replace(self, cross_nu=to_device(self._orders())) if name == "cross_nu" else self

    def _synchronized(self) -> Self:
        self = super()._synchronized()
        return self if self.cross_nu is None else replace(self, cross_nu=to_device(self._orders()))

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        pairs = sum(x.name == "cross_nu" for x in free) == math.comb(self.components, 2)
        if self.cross_nu is not None and not pairs and any(x.name == "nu" for x in free):
            return "cross_nu is fixed, and must stay above the mean of nu. Free it too"
        return super()._joint_constraint(free)

    def _constraint_ratio(self, dimension: int) -> Float[Array, ""]:
        too_rough = (self._orders() < mean_nu(self) * (1 - 1e-6)) & (
            symmetrized(self.correlation) != 0
        )
        return jnp.where(too_rough.any(), jnp.inf, super()._constraint_ratio(dimension))

    def _tabulated(self) -> Covariance:
        orders = self._orders()
        tables = {pair: matern_tables(orders[pair]) for pair in upper_pairs(self.components)}
        return replace(self, _tables=tables)
