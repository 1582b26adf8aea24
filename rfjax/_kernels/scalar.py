"""The built-in kernels of one quantity.

Each is a function of `r/ℓ` with Euclidean `r`. `length` is one number or one per axis, `angles`
(radians) turns those axes, and `scale_of_fluctuation`, the integral of the correlation over a
whole line (Vanmarcke 1983), can stand in for `length`.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import backend
from .._checks import Numbers, as_parameter, expect, replace, show, to_argument, traced
from .._linalg.arithmetic import safe_sqrt
from .._special.matern import MaternTables, matern_of_square, matern_tables
from .base import Covariance, Kernel, shared
from .metric import as_angles, as_length, squared_distance


class Radial(Kernel):
    length: eqx.AbstractVar[Float[Array, "..."]]
    angles: eqx.AbstractVar[Float[Array, "..."] | None]

    stationary: ClassVar[bool] = True
    _trusted: ClassVar[bool] = True
    _unit_variance: ClassVar[bool] = True
    _max_dimension: ClassVar[float] = math.inf

    @abc.abstractmethod
    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        """The correlation at `(r/ℓ)²`."""

    @abc.abstractmethod
    def _unit_scale(self) -> Any:
        """The scale of fluctuation at length 1."""

    @property
    def scale_of_fluctuation(self) -> Float[Array, "..."]:
        return self.length * self._unit_scale()

    @property
    def dimension(self) -> int | None:
        return self.length.size if self.length.size > 1 else None

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return self._profile(squared_distance(t, s, self.length, self.angles))

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        check_positive(self, "length")
        if dimension > self._max_dimension:
            raise ValueError(
                f"{type(self).__name__} is a valid correlation in at most {self._max_dimension} "
                f"dimensions, got {dimension}. Use Matern, which is valid in all."
            )

    def _geometry(self, length: Numbers, angles: Numbers, scale: Numbers) -> tuple[Array, Any]:
        length = as_length("length", length, scale, self._unit_scale())
        return length, as_angles(angles, length, "length")


def check_positive(kernel: Covariance, *names: str) -> None:
    """Check again at use, since an optimizer or `tree_at` goes around the constructor."""
    for name in names:
        value = getattr(kernel, name)
        if value is not None and not traced(value) and not (np.asarray(value) > 0).all():
            raise ValueError(f"{name} must be positive, got {show(value)}.")


class _OneParameter(Radial):
    """Subclasses restate `__init__`, or type checkers would make one up from the fields."""

    length: Float[Array, "..."]
    angles: Float[Array, "..."] | None

    def __init__(
        self,
        length: Numbers | None = None,
        *,
        angles: Numbers | None = None,
        scale_of_fluctuation: Numbers | None = None,
    ) -> None:
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)


class Exponential(_OneParameter):
    """`exp(−r/ℓ)`, type A of Li and Der Kiureghian (1992, Eq. 19). Valid in any dimension."""

    __init__ = _OneParameter.__init__

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-safe_sqrt(r2))

    def _unit_scale(self) -> float:
        return 2.0


class SquaredExponential(_OneParameter):
    """`exp(−(r/ℓ)²)`, type B of Li and Der Kiureghian (1992, Eq. 20). Valid in any dimension."""

    __init__ = _OneParameter.__init__

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-r2)

    def _unit_scale(self) -> float:
        return math.sqrt(math.pi)

    def _per_axis(self, dimension: int) -> list[Covariance] | None:
        if self.angles is not None:
            return None
        xp, _, length = backend(self.length)
        return [replace(self, length=to_argument(x)) for x in xp.broadcast_to(length, (dimension,))]


class CardinalSine(_OneParameter):
    """`sin(r/ℓ) / (r/ℓ)`, valid for d ≤ 3.

    Type C of Li and Der Kiureghian (1992, Eq. 21) has `length = a / 2.2`.
    """

    __init__ = _OneParameter.__init__

    _max_dimension: ClassVar[float] = 3

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        near = r2 < 0.01  # where the quotient's derivative cancels
        x, r = jnp.where(near, r2, 0), jnp.sqrt(jnp.where(near, 1, r2))
        series = 1 - x / 6 * (1 - x / 20 * (1 - x / 42 * (1 - x / 72)))
        return jnp.where(near, series, jnp.sin(r) / r)

    def _unit_scale(self) -> float:
        return math.pi


class Spherical(_OneParameter):
    """`1 − 1.5 r/ℓ + 0.5 (r/ℓ)³` up to `r = ℓ`, and 0 beyond. Valid for d ≤ 3."""

    __init__ = _OneParameter.__init__

    _max_dimension: ClassVar[float] = 3

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        r = jnp.minimum(safe_sqrt(r2), 1)
        return (1 - r) ** 2 * (1 + r / 2)

    def _unit_scale(self) -> float:
        return 0.75


def matern_scale(nu: Any) -> Any:
    xp, special, nu = backend(nu)
    return 2 * math.sqrt(math.pi) * xp.exp(special.gammaln(nu + 0.5) - special.gammaln(nu))


class Matern(Radial):
    """`2^(1−ν) (r/ℓ)^ν K_ν(r/ℓ) / Γ(ν)` for any ν > 0, valid in any dimension.

    The argument has no factor `√(2ν)`, as in Gneiting, Kleiber and Schlather (2010). ν = ½ is
    `Exponential`.
    """

    length: Float[Array, "..."]
    nu: Float[Array, ""]
    angles: Float[Array, "..."] | None
    _tables: MaternTables | None = eqx.field(repr=False)

    def __init__(
        self,
        length: Numbers | None = None,
        nu: Numbers | None = None,
        *,
        angles: Numbers | None = None,
        scale_of_fluctuation: Numbers | None = None,
    ) -> None:
        self.nu, self._tables = as_parameter("nu", nu, positive=True), None
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return matern_of_square(r2, self.nu, self._tables or matern_tables(self.nu))

    def _unit_scale(self) -> Any:
        return matern_scale(self.nu)

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        check_positive(self, "nu")

    def _tabulated(self) -> Covariance:
        return replace(self, _tables=matern_tables(self.nu))


class PoweredExponential(Radial):
    """`exp(−(r/ℓ)^power)` for 0 < power ≤ 2, valid in any dimension."""

    length: Float[Array, "..."]
    power: Float[Array, ""]
    angles: Float[Array, "..."] | None

    def __init__(
        self,
        length: Numbers | None = None,
        power: Numbers | None = None,
        *,
        angles: Numbers | None = None,
        scale_of_fluctuation: Numbers | None = None,
    ) -> None:
        self.power = as_parameter("power", power, positive=True)
        if not traced(self.power) and float(self.power) > 2:
            raise ValueError(f"power must be in (0, 2] to be a correlation, got {show(power)}.")
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        log_r2 = jnp.log(jnp.where(r2 == 0, 1, r2))
        peak = 1 - r2 * (self.power == 2)  # which has a curvature only then
        return jnp.where(r2 == 0, peak, jnp.exp(-jnp.exp(self.power / 2 * log_r2)))

    def _unit_scale(self) -> Any:
        xp, special, power = backend(self.power)
        return 2 * xp.exp(special.gammaln(1 + 1 / power))


def as_scalar_kernels(name: str, kernels: Sequence[Kernel]) -> tuple[Kernel, ...]:
    expect(name, kernels, list | tuple, "a list of scalar kernels")
    if not kernels:
        raise ValueError(f"{name} must hold at least one kernel.")
    for kernel in kernels:
        expect(f"Each of {name}", kernel, Kernel, "a scalar kernel such as rf.Exponential(1.0)")
    return tuple(kernels)


class AxisProduct(Kernel):
    """`Π_k kernels[k](t_k, s_k)`: one kernel on each axis (Vořechovský 2008, Eq. 2)."""

    kernels: tuple[Kernel, ...]

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self.kernels = as_scalar_kernels("kernels", kernels)
        self._check(len(self.kernels))

    stationary = shared("stationary", "kernels")
    _trusted = shared("_trusted", "kernels")
    _unit_variance = shared("_unit_variance", "kernels")

    @property
    def dimension(self) -> int:
        return len(self.kernels)

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        factors = [each.evaluate(t[k : k + 1], s[k : k + 1]) for k, each in enumerate(self.kernels)]
        return math.prod(factors[1:], start=factors[0])

    def _check(self, dimension: int) -> None:
        super()._check(dimension)
        for kernel in self.kernels:
            kernel._check(1)

    def _per_axis(self, dimension: int) -> list[Covariance]:
        return list(self.kernels)
