"""The built-in kernels of one quantity.

Each is a function of `r/ℓ` with Euclidean `r`. `length` is one number or one per axis, `angles`
(radians) turns those axes, and `scale_of_fluctuation`, the integral of the correlation over a
whole line (Vanmarcke 1983), can stand in for `length`.
"""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import keep_positive, safe_sqrt
from ..._numerics.special.matern import MaternTables, matern_of_square, matern_tables
from ..._utils.arrays import ArrayLike, backend, to_argument, to_device, traced
from ..._utils.modules import replace
from ..parameters.declared import Entry, as_declared, modules_in, parameter
from .base import Kernel
from .covariance import Covariance
from .metric import as_angles, as_length, coincide, squared_distance, stays_isotropic, with_angles


class Stationary(Kernel):
    """A built-in correlation."""

    stationary: ClassVar[bool] = True
    _known_valid: ClassVar[bool] = True
    _unit_variance: ClassVar[bool] = True

    @property
    def _is_one_at_zero(self) -> bool:  # type: ignore[override]
        return type(self).__module__ == __name__  # A user's subclass may have another formula.


class Radial(Stationary):
    """A correlation that depends only on `r/ℓ`."""

    length: Float[Array, "..."] = parameter("positive", over="axes", scales="length")
    angles: eqx.AbstractVar[Float[Array, "..."] | None]

    @abc.abstractmethod
    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        """The correlation at `(r/ℓ)²`."""

    @abc.abstractmethod
    def _unit_scale(self) -> Any:
        """The scale of fluctuation at length 1."""

    @property
    def scale_of_fluctuation(self) -> Float[Array, "..."]:
        """The integral of the correlation over a whole line, for each of `length`."""
        return self.length * self._unit_scale()

    @property
    def dimension(self) -> int | None:
        return np.size(self.length) if np.size(self.length) > 1 else None

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return self._profile(squared_distance(t, s, self.length, self.angles))

    def _with_optional(self, name: str, dimension: int) -> Self:
        rotates = name == "angles" and dimension in (2, 3)
        if rotates or (name == "anisotropy" and dimension > 1):
            self = replace(self, length=to_device(np.broadcast_to(self.length, dimension)))
        return with_angles(self, dimension) if rotates else self

    def _is_redundant(self, entry: Entry, free: list[Entry]) -> bool:
        return entry.name == "angles" and stays_isotropic(self, self.length, free)

    def _geometry(
        self, length: ArrayLike | None, angles: ArrayLike | None, scale: ArrayLike | None
    ) -> tuple[Array, Any]:
        """The checked length and angles."""
        length = as_length("length", length, scale, self._unit_scale())
        return length, as_angles(angles, length, "length")


class _OneParameter(Radial):
    """A radial kernel with no parameter of shape.

    Subclasses restate `__init__`, or type checkers would derive one from the fields.
    """

    angles: Float[Array, "..."] | None = parameter(free=False)

    def __init__(
        self,
        length: ArrayLike | None = None,
        *,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
    ) -> None:
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)


class Exponential(_OneParameter):
    r"""The exponential kernel, for rough fields such as soil. It is valid in any dimension.

    $$\rho(r) = \exp(-r / \ell)$$

    Here r is the Euclidean distance. This is type A of Li and Der Kiureghian (1992, Eq. 19).

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.Exponential(scale_of_fluctuation=[40.0, 2.0])
        >>> round(float(kernel.matrix([[0, 0]], [[20, 0]])[0, 0]), 3)
        0.368
    """

    file_name = "exponential"

    __init__ = _OneParameter.__init__

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-safe_sqrt(r2))

    def _unit_scale(self) -> float:
        return 2.0


class SquaredExponential(_OneParameter):
    r"""The squared exponential kernel, for very smooth fields. It is valid in any dimension.

    $$\rho(r) = \exp(-(r / \ell)^2)$$

    This is type B of Li and Der Kiureghian (1992, Eq. 20).

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.SquaredExponential(2.0).matrix([0], [1])[0, 0]), 3)
        0.779
    """

    file_name = "squared_exponential"

    __init__ = _OneParameter.__init__

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-r2)

    def _unit_scale(self) -> float:
        return math.sqrt(math.pi)

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        if self.angles is not None:
            return None
        xp, _, length = backend(self.length)
        return [replace(self, length=to_argument(x)) for x in xp.broadcast_to(length, (dimension,))]


class CardinalSine(_OneParameter):
    r"""The cardinal sine kernel, which oscillates. It is valid in up to three dimensions.

    $$\rho(r) = \frac{\sin(r / \ell)}{r / \ell}$$

    Type C of Li and Der Kiureghian (1992, Eq. 21) has `length = a / 2.2`.

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.CardinalSine(1.0).matrix([0], [4])[0, 0]), 3)
        -0.189
    """

    file_name = "cardinal_sine"

    __init__ = _OneParameter.__init__

    max_dimension: ClassVar[float] = 3
    _oscillates: ClassVar[bool] = True

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        edge = 0.01  # Below it the derivative of sin(r)/r loses digits, so a Taylor series is used.
        near = r2 < edge
        # The branch that is not taken stays at the edge, for the reason that `keep_positive` gives.
        x = jnp.where(near, r2, edge)
        r = jnp.sqrt(jnp.where(near, edge, r2))
        series = 1 - x / 6 * (1 - x / 20 * (1 - x / 42 * (1 - x / 72)))
        return jnp.where(near, series, jnp.sin(r) / r)

    def _unit_scale(self) -> float:
        return math.pi


class Spherical(_OneParameter):
    r"""The spherical kernel, which is 0 beyond its length. It is valid in up to three dimensions.

    $$\rho(r) = 1 - 1.5\, r / \ell + 0.5\, (r / \ell)^3 \quad \text{for } r < \ell$$

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> rf.Spherical(2.0).matrix([0], [1, 3]).tolist()
        [[0.3125, 0.0]]
    """

    file_name = "spherical"

    __init__ = _OneParameter.__init__

    max_dimension: ClassVar[float] = 3

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        r = jnp.minimum(safe_sqrt(r2), 1)
        return (1 - r) ** 2 * (1 + r / 2)

    def _unit_scale(self) -> float:
        return 0.75


def matern_scale(nu: Any) -> Any:
    """The scale of fluctuation of a Matérn kernel of length 1."""
    xp, special, nu = backend(nu)
    return 2 * math.sqrt(math.pi) * xp.exp(special.gammaln(nu + 0.5) - special.gammaln(nu))


class Matern(Radial):
    r"""The Matérn kernel, whose smoothness is a parameter. It is valid in any dimension.

    $$\rho(r) = \frac{2^{1-\nu}}{\Gamma(\nu)} (r / \ell)^\nu K_\nu(r / \ell)$$

    The argument has no factor `√(2ν)`, as in Gneiting, Kleiber and Schlather (2010).

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        nu: The smoothness ν, above 0. It must be given. 0.5 is `Exponential`; 1.5 and 2.5 are usual
            for smoother fields. A fit changes it only if it is named in `free`.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> kernel = rf.Matern(length=2.0, nu=1.5)
        >>> round(float(kernel.matrix([0], [2])[0, 0]), 3)
        0.736
    """

    file_name = "matern"

    nu: Float[Array, ""] = parameter("positive", free=False)
    angles: Float[Array, "..."] | None = parameter(free=False)
    _tables: MaternTables | None = eqx.field(repr=False)

    def __init__(
        self,
        length: ArrayLike | None = None,
        nu: ArrayLike | None = None,
        *,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
    ) -> None:
        self.nu = as_declared(self, "nu", nu)
        self._tables = None
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return matern_of_square(r2, self.nu, self._tables or matern_tables(self.nu))

    def _unit_scale(self) -> Any:
        return matern_scale(self.nu)

    def _tabulated(self) -> Covariance:
        return replace(self, _tables=matern_tables(self.nu))


class PoweredExponential(Radial):
    r"""The powered exponential kernel. It is valid in any dimension.

    $$\rho(r) = \exp(-(r / \ell)^p)$$

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        power: The exponent p, above 0 and at most 2. It must be given. A fit changes it only if it
            is named in `free`.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.PoweredExponential(1.0, power=0.5).matrix([0], [4])[0, 0]), 3)
        0.135
    """

    file_name = "powered_exponential"

    power: Float[Array, ""] = parameter((0, 2), free=False)
    angles: Float[Array, "..."] | None = parameter(free=False)

    def __init__(
        self,
        length: ArrayLike | None = None,
        power: ArrayLike | None = None,
        *,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
    ) -> None:
        self.power = as_declared(self, "power", power)
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        log_r2 = jnp.log(keep_positive(r2))
        peak = 1 - r2 * (self.power == 2)  # Only the power 2 has a second derivative at 0.
        return jnp.where(r2 == 0, peak, jnp.exp(-jnp.exp(self.power / 2 * log_r2)))

    def _unit_scale(self) -> Any:
        xp, special, power = backend(self.power)
        return 2 * xp.exp(special.gammaln(1 + 1 / power))


class Cauchy(Radial):
    r"""The Cauchy kernel (Gneiting and Schlather 2004). It is valid in any dimension.

    $$\rho(r) = (1 + (r / \ell)^2)^{-\alpha}$$

    Its tail is so long that it has a scale of fluctuation only for α > ½.

    Args:
        length: The correlation length ℓ, above 0: one number, or one for each axis.
        alpha: The exponent α, above 0. It must be given. A fit changes it only if it is named in
            `free`.
        angles: Turns the kernel's axes, in radians: one angle in 2-D, counterclockwise; three in
            3-D, about z, then the new y, then the new x. By default they are not turned.
        scale_of_fluctuation: The integral θ of the correlation over a whole line, in place of
            `length`.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.Cauchy(1.0, alpha=1.0).matrix([0], [2])[0, 0]), 3)
        0.2
    """

    file_name = "cauchy"

    alpha: Float[Array, ""] = parameter("positive", free=False)
    angles: Float[Array, "..."] | None = parameter(free=False)

    def __init__(
        self,
        length: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        *,
        angles: ArrayLike | None = None,
        scale_of_fluctuation: ArrayLike | None = None,
    ) -> None:
        self.alpha = as_declared(self, "alpha", alpha)
        if scale_of_fluctuation is not None and not traced(self.alpha) and self.alpha <= 0.5:
            raise ValueError("Cauchy has no scale of fluctuation for alpha ≤ 0.5. Give its length.")
        self.length, self.angles = self._geometry(length, angles, scale_of_fluctuation)

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(-self.alpha * jnp.log1p(r2))

    def _unit_scale(self) -> Any:
        xp, special, alpha = backend(self.alpha)
        ratio = xp.exp(special.gammaln(alpha - 0.5) - special.gammaln(alpha))
        return xp.where(alpha > 0.5, math.sqrt(math.pi) * ratio, math.inf)


class Triangular(_OneParameter):
    r"""The triangular kernel (Vanmarcke 1983). It is valid on one axis.

    $$\rho(r) = \max(1 - r / \ell, 0)$$

    In more dimensions, choose its axis with `on`.

    Args:
        length: The distance ℓ at which the correlation reaches 0, above 0.
        angles: Not for use, since one axis cannot be turned.
        scale_of_fluctuation: In place of `length`, which it equals.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> rf.Triangular(2.0).matrix([0], [1, 3]).tolist()
        [[0.5, 0.0]]
    """

    file_name = "triangular"

    __init__ = _OneParameter.__init__

    max_dimension: ClassVar[float] = 1

    def _profile(self, r2: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.maximum(1 - safe_sqrt(r2), 0)

    def _unit_scale(self) -> float:
        return 1.0


class CosineExponential(Stationary):
    r"""A kernel for layering that repeats (Vanmarcke 1983). It is valid on one axis.

    $$\rho(r) = \exp(-r / \ell) \cos(\omega r)$$

    Args:
        length: The length ℓ over which the oscillation decays: one number above 0.
        frequency: The angular frequency ω, which is 2π over the period: one number above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.CosineExponential(1.0, frequency=3.1416).matrix([0], [1])[0, 0]), 3)
        -0.368
    """

    file_name = "cosine_exponential"

    length: Float[Array, ""] = parameter("positive", scales="length")
    frequency: Float[Array, ""] = parameter("positive", scales="frequency")

    max_dimension: ClassVar[float] = 1
    _oscillates: ClassVar[bool] = True

    def __init__(self, length: ArrayLike, frequency: ArrayLike) -> None:
        self.length = as_declared(self, "length", length)
        self.frequency = as_declared(self, "frequency", frequency)

    @property
    def scale_of_fluctuation(self) -> Float[Array, ""]:
        """The integral of the correlation over a whole line."""
        return self.length * self._unit_scale()

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        r = safe_sqrt(squared_distance(t, s, None, None))
        return jnp.exp(-r / self.length) * jnp.cos(self.frequency * r)

    def _unit_scale(self) -> Any:
        return 2 / (1 + (self.frequency * self.length) ** 2)


class Nugget(Stationary):
    """1 at distance 0, and else 0. Unlike noise it is part of the field, and so of its samples.

    Two coordinates that differ only by round-off, such as 0.3 and 0.1 * 3, count as one.

    Example:
        >>> import rfjax as rf
        >>> rf.Nugget().matrix([0.3], [0.1 * 3, 0.31]).tolist()
        [[1.0, 0.0]]
    """

    file_name = "nugget"

    _discontinuous: ClassVar[bool] = True

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, ""]:
        return coincide(t, s).astype(float)


def has_nugget(kernel: Covariance | None) -> bool:
    return any(isinstance(part, Nugget) for part in modules_in(kernel))
