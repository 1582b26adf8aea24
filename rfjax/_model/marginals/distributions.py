"""Marginal distributions, each a rising function of one standard normal variable."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, ndtri
from jaxtyping import Array, Float

from ..._numerics.special.quantiles import COARSE, Z_LIMIT, gamma_table
from ..._numerics.special.roots import solve_increasing
from ..._numerics.special.table import Table
from ..._utils.arrays import ArrayLike, backend, to_device
from ..._utils.compiling import jit_small
from ..._utils.modules import replace
from ..parameters.declared import DeclaredByName, as_declared, parameter

# The trapezoid rule for expectations over a standard normal variable.
NORMAL_NODES = np.linspace(-Z_LIMIT, Z_LIMIT, 241)
NORMAL_WEIGHTS = np.exp(-(NORMAL_NODES**2) / 2) / np.exp(-(NORMAL_NODES**2) / 2).sum()

Values = Float[Array, "*shape"]


class Marginal(DeclaredByName):
    """The distribution of a component at one point.

    For one of your own, subclass it and write `from_normal`. A field also takes a frozen
    distribution of `scipy.stats`, or a quantile function.

    Example:
        >>> import rfjax as rf
        >>> import jax.numpy as jnp
        >>> class Logistic(rf.Marginal):
        ...     def from_normal(self, z):
        ...         return 1 / (1 + jnp.exp(-z))
        >>> round(float(Logistic().to_normal(0.731)), 2)
        1.0
    """

    # What a trend in the mean does to the distribution: "shift" or "scale" it. It is None if
    # neither would keep its bounds.

    _trend: ClassVar[str | None] = "shift"

    def _label(self, name: str) -> str:
        return f"The {name} of {type(self).__name__}"

    @abc.abstractmethod
    def from_normal(self, z: Values) -> Values:
        """Map standard normal values to this distribution: `F⁻¹(Φ(z))`.

        Args:
            z: Standard normal values, in any shape.

        Returns:
            The values with the same probabilities, in the same shape.

        Example:
            >>> import rfjax as rf
            >>> float(rf.Normal(10, 2).from_normal(1.5))
            13.0
        """

    def to_normal(self, x: Values) -> Values:
        """Map values of this distribution to standard normal ones: `Φ⁻¹(F(x))`.

        Args:
            x: Values, in any shape.

        Returns:
            Their normal scores, in the same shape. They are not finite outside the support.

        Example:
            >>> import rfjax as rf
            >>> float(rf.Normal(10, 2).to_normal(13))
            1.5
        """
        x = to_device(x)
        prepared = self._tabulated()
        limit = jnp.full(x.shape, Z_LIMIT)
        z = solve_increasing(lambda z: prepared.from_normal(z) - x, -limit, limit)
        return jnp.where(jnp.abs(z) < Z_LIMIT - 1e-3, z, jnp.nan)

    @property
    def support(self) -> tuple[Any, Any]:
        """The lower and the upper bound of the values, which may be infinite."""
        return -math.inf, math.inf

    def _moments(self) -> tuple[Array, Array]:
        """The mean and the std, by quadrature."""
        values = self.from_normal(to_device(NORMAL_NODES))
        mean = jnp.sum(to_device(NORMAL_WEIGHTS) * values)
        return mean, jnp.sqrt(jnp.sum(to_device(NORMAL_WEIGHTS) * (values - mean) ** 2))

    def _coarsely_tabulated(self) -> "Marginal":
        """As `_tabulated`, but cheap enough to repeat for each sample of a posterior."""
        return self._tabulated()

    def _tabulated(self) -> "Marginal":
        """The same marginal with its lookup tables, if it needs any, computed in advance."""
        return self


class ByMoments(Marginal):
    """A marginal with the attributes `mean` and `std`."""

    def _moments(self: Any) -> tuple[Array, Array]:
        return self.mean, self.std


def takes_trend(kind: Any) -> bool:
    """Whether a class of marginals can have a mean that varies in space."""
    return kind._trend is not None and {"mean", "std"} <= {x.name for x in dataclasses.fields(kind)}


def tabulated(marginal: Marginal) -> Marginal:
    return marginal._tabulated()


def coarsely_tabulated(marginal: Marginal) -> Marginal:
    return marginal._coarsely_tabulated()


def as_moments(owner: Any, mean: ArrayLike, std: ArrayLike) -> tuple[Array, Array]:
    """The checked `mean` and `std` of a marginal's constructor."""
    name = type(owner).__name__
    if callable(mean) or callable(std):
        raise TypeError(
            f"The mean and std of {name} must be numbers. For a trend, give the function to the "
            "field: RandomField(kernel, mean=function, marginals=...)."
        )
    return as_declared(owner, "mean", mean), as_declared(owner, "std", std)


class _TwoParameters(ByMoments):
    """A marginal with only a mean and a std.

    Subclasses restate `__init__`, or type checkers would derive one from the fields.
    """

    mean: Float[Array, ""] = parameter()
    std: Float[Array, ""] = parameter("positive")

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.mean, self.std = as_moments(self, mean, std)


class _Positive(_TwoParameters):
    mean: Float[Array, ""] = parameter("positive")

    _trend: ClassVar[str | None] = "scale"

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, math.inf


class Normal(_TwoParameters):
    """The normal distribution.

    Args:
        mean: The mean.
        std: The standard deviation, above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> float(rf.Normal(mean=30, std=4).from_normal(-1.0))
        26.0
    """

    file_name = "normal"

    __init__ = _TwoParameters.__init__

    def from_normal(self, z: Values) -> Values:
        return self.mean + self.std * to_device(z)

    def to_normal(self, x: Values) -> Values:
        return (to_device(x) - self.mean) / self.std


class Lognormal(_Positive):
    """The lognormal distribution, usual for strengths and stiffnesses.

    Args:
        mean: The mean of the quantity itself, not of its logarithm. It must be above 0.
        std: The standard deviation of the quantity itself, above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> median = rf.Lognormal(mean=10, std=3).from_normal(0.0)
        >>> round(float(median), 2)
        9.58
    """

    file_name = "lognormal"

    __init__ = _TwoParameters.__init__

    def _variation_and_log_std(self) -> tuple[Any, Any]:
        """The coefficient of variation, and the std of the logarithm."""
        xp, _, mean, std = backend(self.mean, self.std)
        return std / mean, xp.sqrt(xp.log1p((std / mean) ** 2))

    def from_normal(self, z: Values) -> Values:
        _, zeta = self._variation_and_log_std()
        return self.mean * jnp.exp(zeta * (to_device(z) - zeta / 2))

    def to_normal(self, x: Values) -> Values:
        _, zeta = self._variation_and_log_std()
        return jnp.log(to_device(x) / self.mean) / zeta + zeta / 2


def _log_hazard(z: Values) -> Values:
    """The log of the cumulative hazard, `log(−log Φ(−z))`.

    It is computed from the nearer tail, and by a series far below 0, so that neither end overflows.
    """
    z = to_device(z)
    far = z < -4
    tail = log_ndtr(jnp.where(z > 0, -z, z))
    probability = jnp.exp(tail)
    hazard = jnp.where(z > 0, -tail, -jnp.log1p(-jnp.where(far, 0.5, probability)))
    return jnp.where(far, tail + probability * (1 / 2 + probability * 5 / 24), jnp.log(hazard))


def _from_hazard(hazard: Values) -> Values:
    """The z that has this cumulative hazard."""
    lower = hazard < math.log(2)
    return jnp.where(lower, 1, -1) * ndtri(jnp.where(lower, -jnp.expm1(-hazard), jnp.exp(-hazard)))


class Gumbel(_TwoParameters):
    """The Gumbel distribution of largest values, usual for loads.

    Args:
        mean: The mean.
        std: The standard deviation, above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> median = rf.Gumbel(mean=100, std=20).from_normal(0.0)
        >>> round(float(median), 1)
        96.7
    """

    file_name = "gumbel"

    __init__ = _TwoParameters.__init__

    def from_normal(self, z: Values) -> Values:
        reduced = -_log_hazard(-to_device(z))
        return self.mean + self.std * math.sqrt(6) / math.pi * (reduced - np.euler_gamma)

    def to_normal(self, x: Values) -> Values:
        reduced = (to_device(x) - self.mean) / self.std * math.pi / math.sqrt(6) + np.euler_gamma
        return -_from_hazard(jnp.exp(-reduced))


@jit_small
def _weibull_exponent(variation: Array) -> Array:
    """One over the Weibull modulus, from the coefficient of variation."""

    def excess(log_h: Array) -> Array:
        h = jnp.exp(log_h)
        # For a small h the two log-gammas cancel, so their Taylor series is used.
        coefficients = (1.6449340668, -2.4041138063, 3.7881313180, -6.2215665309, 10.5125449738)
        series = h**2 * sum(c * h**k for k, c in enumerate(coefficients))
        exact = gammaln(1 + 2 * h) - 2 * gammaln(1 + h)
        return jnp.where(h < 0.3 * jnp.finfo(h.dtype).eps ** (1 / 7), series, exact) - target

    target = jnp.log1p(variation**2)
    return jnp.exp(solve_increasing(excess, jnp.array(-20.0), jnp.array(4.0)))


class Weibull(_Positive):
    """The two-parameter Weibull distribution, usual for brittle strengths.

    Args:
        mean: The mean, above 0.
        std: The standard deviation, above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> median = rf.Weibull(mean=1, std=1).from_normal(0.0)
        >>> round(float(median), 3)
        0.693
    """

    file_name = "weibull"

    _exponent: Float[Array, ""] | None = eqx.field(default=None, repr=False)

    __init__ = _TwoParameters.__init__

    def _tabulated(self) -> Any:
        if self._exponent is not None:
            return self
        return replace(self, _exponent=_weibull_exponent(self.std / self.mean))

    def from_normal(self, z: Values) -> Values:
        h = self._tabulated()._exponent
        return self.mean * jnp.exp(h * _log_hazard(z) - gammaln(1 + h))

    def to_normal(self, x: Values) -> Values:
        h = self._tabulated()._exponent
        return _from_hazard(jnp.exp((jnp.log(to_device(x) / self.mean) + gammaln(1 + h)) / h))


def invert_table(table: Table, y: Values) -> Values:
    """The z at which a rising table, which continues along straight lines, reaches y."""
    limit = jnp.full(y.shape, 4 * Z_LIMIT)
    finite = jnp.isfinite(y)
    z = solve_increasing(lambda z: table(z) - jnp.where(finite, y, 0), -limit, limit)
    return jnp.where(finite, z, y)


class Gamma(_Positive):
    """The gamma distribution.

    Args:
        mean: The mean, above 0.
        std: The standard deviation, above 0.

    Raises:
        ValueError: If a number is out of its range.

    Example:
        >>> import rfjax as rf
        >>> median = rf.Gamma(mean=1, std=1).from_normal(0.0)
        >>> round(float(median), 3)
        0.693
    """

    file_name = "gamma"

    _table: Table | None = eqx.field(default=None, repr=False)

    __init__ = _TwoParameters.__init__

    def _tabulated(self) -> Any:
        return replace(self, _table=self._table or gamma_table((self.mean / self.std) ** 2))

    def _coarsely_tabulated(self) -> Any:
        return replace(self, _table=gamma_table((self.mean / self.std) ** 2, COARSE))

    def from_normal(self, z: Values) -> Values:
        return self.mean * jnp.exp(self._tabulated()._table(to_device(z)))

    def to_normal(self, x: Values) -> Values:
        return invert_table(self._tabulated()._table, jnp.log(to_device(x) / self.mean))
