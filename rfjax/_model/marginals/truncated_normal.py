"""The truncated normal distribution, given by its own mean and std."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from ..._domains.base import line_rule
from ..._numerics.special.roots import fixed_point
from ..._utils.arrays import ArrayLike, epsilon, to_device, traced
from ..._utils.checks import as_parameter
from ..._utils.compiling import jit_small
from ..._utils.messages import show
from ..._utils.modules import replace
from ..parameters.declared import parameter
from ..parameters.names import Entry
from .bounded import check_interval
from .distributions import ByMoments, Values, as_moments

# In stds from the mean. A bound further out cuts off nothing.
_FARTHEST_BOUND = 30.0


@jit_small
def _parent(lower: Array, upper: Array) -> Float[Array, " 2"]:
    """The normal's mean and std that, cut to `[lower, upper]`, leave mean 0 and std 1; or NaN.

    Newton's method on the natural parameters of `exp(θ₁x + θ₂x²)`, in which the problem is convex.
    """
    unit, weights = line_rule("gauss", 160)
    x = lower + (upper - lower) * unit

    def newton(theta: Array) -> tuple[Array, Array]:
        p = jax.nn.softmax(np.log(weights) + theta[0] * x + theta[1] * x * x)
        first = jnp.sum(p * x)
        second = jnp.sum(p * x * x)
        u = x - first
        v = x * x - second
        uu = jnp.sum(p * u * u)
        uv = jnp.sum(p * u * v)
        vv = jnp.sum(p * v * v)
        step = jnp.array([vv * first - uv * (second - 1), uu * (second - 1) - uv * first])
        new = theta - step / (uu * vv - uv * uv)
        # θ₂ must stay negative.
        return new.at[1].min(theta[1] / 4), jnp.hypot(first, second - 1)

    theta = fixed_point(lambda theta: newton(theta)[0], jnp.array([0, -0.5]), 30)
    _, error = newton(theta)
    mean = -theta[0] / theta[1] / 2
    std = jnp.sqrt(-0.5 / theta[1])
    # A parent whose mean is far outside the interval has too little mass in it to compute with.
    resolved = jnp.maximum(lower - mean, mean - upper) < 8 * std
    return jnp.where((error < 100 * epsilon()) & resolved, jnp.array([mean, std]), jnp.nan)


class TruncatedNormal(ByMoments):
    """A normal distribution that is cut off at one bound or at two.

    Args:
        mean: The mean of the quantity itself, after the cut.
        std: Its standard deviation after the cut. It must be well below the distance from the mean
            to the nearer bound.
        lower: The lower bound. By default there is none.
        upper: The upper bound. By default there is none.

    Raises:
        ValueError: If no truncated normal distribution has these numbers.

    Example:
        >>> import rfjax as rf
        >>> bool(rf.TruncatedNormal(mean=2, std=1, lower=0).from_normal(-4.0) > 0)
        True
    """

    file_name = "truncated_normal"

    mean: Float[Array, ""] = parameter()
    std: Float[Array, ""] = parameter("positive")
    lower: Float[Array, ""] | None = parameter(free=False)
    upper: Float[Array, ""] | None = parameter(free=False)
    _normal: Float[Array, " 2"] | None = eqx.field(default=None, repr=False)

    _trend: ClassVar[str | None] = None

    def __init__(
        self,
        mean: ArrayLike,
        std: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.mean, self.std = as_moments(self, mean, std)
        self.lower = _as_bound("lower", lower, -math.inf)
        self.upper = _as_bound("upper", upper, math.inf)

    def _joint_constraint(self, free: list[Entry]) -> str | None:
        if self.lower is None and self.upper is None:
            return None
        return (
            "the bounds of TruncatedNormal limit its mean and std. Fix those, or use Beta or Gamma"
        )

    def _validate(self) -> None:
        check_interval(type(self).__name__, *self.support)
        if traced(self) or np.ndim(self.mean):
            return
        with jax.ensure_compile_time_eval():
            low, high = self._standard_bounds()
            attainable = low < 0 < high and not np.isnan(_parent(low, high)).any()
        if not attainable:
            raise ValueError(
                f"No normal distribution cut to {show(self.support)} has mean {show(self.mean)} "
                f"and std {show(self.std)}. The std must be well below the distance from the mean "
                "to the nearer bound, and below that of a uniform distribution. Beta and Gamma "
                "allow more."
            )

    @property
    def support(self) -> tuple[Any, Any]:
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def _standard_bounds(self) -> tuple[Array, ...]:
        """The bounds in stds from the mean."""
        return tuple(
            jnp.array(far)
            if x is None
            else jnp.clip((x - self.mean) / self.std, -_FARTHEST_BOUND, _FARTHEST_BOUND)
            for x, far in ((self.lower, -_FARTHEST_BOUND), (self.upper, _FARTHEST_BOUND))
        )

    def _tabulated(self) -> Any:
        if self._normal is not None:
            return self
        return replace(self, _normal=_parent(*self._standard_bounds()))

    def _tails(self) -> tuple[Array, ...]:
        """The parent's mean and std in standard units, and its mass below, above and inside."""
        mean, std = self._tabulated()._normal
        a, b = ((bound - mean) / std for bound in self._standard_bounds())
        inside = jnp.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
        return mean, std, ndtr(a), ndtr(-b), inside

    def from_normal(self, z: Values) -> Values:
        mean, std, below, above, inside = self._tails()
        z = jnp.clip(to_device(z), -12, 12)
        left = below + inside * ndtr(z)
        right = above + inside * ndtr(-z)
        tail = jnp.maximum(jnp.where(left < right, left, right), jnp.finfo(z.dtype).tiny ** 0.9)
        x = self.mean + self.std * (mean + std * jnp.where(left < right, 1, -1) * ndtri(tail))
        return jnp.clip(x, *self.support)

    def to_normal(self, x: Values) -> Values:
        mean, std, below, above, inside = self._tails()
        y = ((to_device(x) - self.mean) / self.std - mean) / std
        left = jnp.where(below < 0.5, ndtr(y) - below, above + inside - ndtr(-y))
        right = jnp.where(above < 0.5, ndtr(-y) - above, below + inside - ndtr(y))
        z = jnp.where(left < right, 1, -1) * ndtri(jnp.where(left < right, left, right) / inside)
        return jnp.where((x > self.support[0]) & (x < self.support[1]), z, jnp.nan)


def _as_bound(name: str, value: ArrayLike | None, absent: float) -> Array | None:
    if value is None or (isinstance(value, float) and value == absent):
        return None
    return as_parameter(name, value)
