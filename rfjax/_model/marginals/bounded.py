"""Marginal distributions on an interval."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg.arithmetic import safe_divide, safe_sqrt
from ..._numerics.special.quantiles import COARSE, FINE, Resolution, beta_table
from ..._numerics.special.table import Table
from ..._utils.arrays import ArrayLike, to_device, traced
from ..._utils.checks import as_parameter, only_if_concrete
from ..._utils.messages import show
from ..._utils.modules import replace
from ..parameters.declared import parameter
from ..parameters.names import Entry
from ..parameters.ranges import POSITIVE, REAL, Range, between, from_between
from .distributions import ByMoments, Values, as_moments, invert_table


@only_if_concrete
def check_interval(name: str, lower: ArrayLike, upper: ArrayLike) -> None:
    if not np.all(np.less(lower, upper)):
        raise ValueError(
            f"lower must be below upper in {name}, got {show(lower)} and {show(upper)}."
        )


class _Bounded(ByMoments):
    """A marginal between `lower` and `upper`, which a trend cannot move."""

    lower: Float[Array, ""] = parameter(free=False)
    upper: Float[Array, ""] = parameter(free=False)

    _trend: ClassVar[str | None] = None

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = as_parameter("lower", lower)
        self.upper = as_parameter("upper", upper)

    def _validate(self) -> None:
        check_interval(type(self).__name__, self.lower, self.upper)

    def _is_valid(self, dimension: int) -> Bool[Array, ""]:
        return (self.lower < self.upper) & (self._constraint_ratio(dimension) < 1)

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        if any(entry.name in ("lower", "upper") for entry in free):
            return f"the free bounds of {type(self).__name__} limit its other numbers. Fix them"
        return None

    @property
    def support(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _from_fraction(self, y: Values, cdf: Any) -> Values:
        """The point at the fraction `cdf(y)` of the interval, for a `cdf` that is symmetric.

        It is measured from the nearer bound, so that neither tail is lost in round-off.
        """
        distance = (self.upper - self.lower) * cdf(jnp.where(y > 0, -y, y))
        return jnp.where(y > 0, self.upper - distance, self.lower + distance)


class Uniform(_Bounded):
    """The uniform distribution.

    Args:
        lower: The lower bound.
        upper: The upper bound, above `lower`.

    Raises:
        ValueError: If the bounds are not in order.

    Example:
        >>> import rfjax as rf
        >>> float(rf.Uniform(2, 6).from_normal(0.0))
        4.0
    """

    file_name = "uniform"

    __init__ = _Bounded.__init__

    @property
    def mean(self) -> Float[Array, ""]:
        """The middle of the interval."""
        return (self.lower + self.upper) / 2

    @property
    def std(self) -> Float[Array, ""]:
        """The standard deviation."""
        return (self.upper - self.lower) / math.sqrt(12)

    def from_normal(self, z: Values) -> Values:
        return self._from_fraction(to_device(z), ndtr)

    def to_normal(self, x: Values) -> Values:
        below = to_device(x) - self.lower
        above = self.upper - to_device(x)
        tail = jnp.where(below < above, below, above) / (self.upper - self.lower)
        return jnp.where(below < above, 1, -1) * ndtri(tail)


def _largest_std(beta: Any) -> Any:
    """The bound on the std of a distribution with this mean on this interval."""
    return safe_sqrt((beta.mean - beta.lower) * (beta.upper - beta.mean))


_BETA_MEAN = Range(
    "bounded",
    lambda x, beta, _: between(x, *beta.support),
    lambda value, beta, _: from_between(value, *map(np.asarray, beta.support)),
    stage=1,
)
_BETA_STD = Range(
    "positive",
    lambda x, beta, _: between(x, 0, _largest_std(beta)),
    lambda value, beta, _: from_between(value, 0, np.asarray(_largest_std(beta)) + 1e-30),
    stage=2,
)


class Beta(_Bounded):
    """The beta distribution, for a quantity between two bounds.

    Args:
        mean: The mean, between the bounds.
        std: The standard deviation. Its square must be below `(mean − lower)(upper − mean)`.
        lower: The lower bound.
        upper: The upper bound.

    Raises:
        ValueError: If no beta distribution has these numbers.

    Example:
        >>> import rfjax as rf
        >>> friction = rf.Beta(mean=30, std=3, lower=20, upper=40)
        >>> round(float(friction.from_normal(0.0)), 1)
        30.0
    """

    file_name = "beta"

    mean: Float[Array, ""] = parameter(REAL._replace(always_valid=False, untied=_BETA_MEAN))
    std: Float[Array, ""] = parameter(POSITIVE._replace(always_valid=False, untied=_BETA_STD))
    _table: Table | None = eqx.field(default=None, repr=False)

    def __init__(
        self, mean: ArrayLike, std: ArrayLike, lower: ArrayLike = 0, upper: ArrayLike = 1
    ) -> None:
        super().__init__(lower, upper)
        self.mean, self.std = as_moments(self, mean, std)

    def _validate(self) -> None:
        super()._validate()
        if not traced(self) and np.any((largest := _largest_std(jax.device_get(self))) <= self.std):
            raise ValueError(
                f"Beta needs a mean inside ({show(self.lower)}, {show(self.upper)}) and a std "
                f"below {show(largest)}, got mean {show(self.mean)} and std {show(self.std)}."
            )

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        if all(x.link.always_valid for x in free) and any(x.name == "std" for x in free):
            return super()._joint_constraint(free)
        return "the mean of Beta limits its std. Free both and tie neither, or fix the mean"

    def _constraint_ratio(self, dimension: int) -> Float[Array, ""]:
        return jnp.where(
            _largest_std(self) > 0, safe_divide(self.std, _largest_std(self)) ** 2, jnp.inf
        )

    def _mean_fraction(self) -> Array:
        return (self.mean - self.lower) / (self.upper - self.lower)

    def _tabulated(self) -> Any:
        return self._with_table(FINE) if self._table is None else self

    def _coarsely_tabulated(self) -> Any:
        return self._with_table(COARSE)

    def _with_table(self, resolution: Resolution) -> Any:
        # The sum of the two shape parameters, by the method of moments.
        total = (self.mean - self.lower) / self.std * (self.upper - self.mean) / self.std - 1
        table = beta_table(
            self._mean_fraction() * total, (1 - self._mean_fraction()) * total, resolution
        )
        return replace(self, _table=table)

    def from_normal(self, z: Values) -> Values:
        log_odds = self._tabulated()._table(to_device(z)) + logit(self._mean_fraction())
        return self._from_fraction(log_odds, jax.nn.sigmoid)

    def to_normal(self, x: Values) -> Values:
        log_odds = jnp.log((to_device(x) - self.lower) / (self.upper - to_device(x)))
        return invert_table(self._tabulated()._table, log_odds - logit(self._mean_fraction()))
