"""The map between a field's physical values and its standardized Gaussian ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import to_device, traced
from ..._utils.compiling import jit, jit_small
from ..._utils.messages import show_point
from ..._utils.points import Points, check_rounding, rounded_axes
from ..kernels.covariance import Covariance
from ..kernels.derived import standard_deviations
from .custom import is_ambiguous
from .distributions import Lognormal, Marginal
from .trend import Profile, Trend, evaluate, trend_of, varies

# The shift and the scale of each component at each point. If a lognormal's coefficient of variation
# varies in space, a third table follows: the factor on Z.
Affine = tuple[Float[Array, "P n"], ...]

# A trend that must be positive is held at this share of its largest value. That is nothing in
# practice, but it has a logarithm.
LEAST_SHARE = 1e-3


class Transform(eqx.Module):
    """`X_i(t) = shift_i(t) + scale_i(t) · g_i(factor_i(t) · Z_i(t))`.

    Without marginals, `g` is the identity. The factor is 1, but for a lognormal with a trend in its
    std.
    """

    mean: Profile
    std: Profile
    variance: Covariance | None  # a kernel whose variance is not 1, which multiplies the std
    marginals: tuple[Marginal, ...] | None
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def is_uniform(self) -> bool:
        """Whether it is the same at every point."""
        stationary = self.variance is None or self.variance.stationary
        return stationary and not (varies(self.mean) or varies(self.std))

    @property
    def is_bare(self) -> bool:
        """Whether it is its marginals alone, with no shift and no scale."""
        return self.mean is None and self.std is None and self.variance is None

    def affine(self, points: Points, positive: bool = False) -> Affine:
        """The shift and the scale, and the factor on Z if it is not 1.

        With `positive`, a trend that must be positive is kept above 0.
        """
        n = len(self.names)
        marginals = self.marginals or [None] * n
        means = evaluate("mean", self.mean, points, n)
        stds = evaluate("std", self.std, points, n)
        if positive:
            scales = [marginal and marginal._trend == "scale" for marginal in marginals]
            means = [_above_zero(mean) if own else mean for mean, own in zip(means, scales)]
            stds = list(map(_above_zero, stds))
        parts = map(_affine_parts, means, stds, marginals)
        shift, scale, factor = (
            jnp.stack([jnp.broadcast_to(x, (len(points),)) for x in part], axis=1)
            for part in zip(*parts)
        )
        if self.variance is not None:
            scale = scale * standard_deviations(self.variance, points)
        if any(type(g) is Lognormal and std is not None for g, std in zip(marginals, stds)):
            return shift, scale, factor
        return shift, scale

    def gaussian_std(self, points: Points) -> Float[Array, "P n"]:
        """The std of the Gaussian field: the physical one without marginals, else 1."""
        scale = self.affine(points)[1]
        return jnp.ones_like(scale) if self.marginals else scale

    def to_physical(self, z: Float[Array, "... P n"], affine: Affine) -> Float[Array, "... P n"]:
        """X from Z."""
        z = z * factor_on_z(affine)
        if self.marginals and len(self.marginals) == 1:
            z = self.marginals[0].from_normal(z)  # XLA then drops the last axis, which slows loops.
        elif self.marginals and all(type(g) is Lognormal for g in self.marginals):
            # All at once, since XLA does not vectorize a loop that takes the components in turn.
            z = jax.tree.map(lambda *x: jnp.stack(x), *self.marginals).from_normal(z)
        elif self.marginals:
            z = jnp.stack([g.from_normal(z[..., i]) for i, g in enumerate(self.marginals)], axis=-1)
        return affine[0] + affine[1] * z if affine else z

    def to_standard(self, x: Float[Array, "P n"], affine: Affine) -> tuple[Array, Array]:
        """Z and dZ/dX. Where X is NaN, which means not measured, they are 0 and 1.

        Z is not finite where no single Z gives X.
        """
        missing = jnp.isnan(x)
        shift, scale, *_ = affine
        scale = jnp.where(missing, 1, scale)
        z = (jnp.where(missing, shift, x) - shift) / scale
        slope = 1 / scale
        if marginals := self.marginals:

            def standardize(y: Array) -> Array:
                return jnp.stack([g.to_normal(y[:, i]) for i, g in enumerate(marginals)], axis=1)

            # Any value inside the support will do in the gaps.
            medians = jnp.stack([g.from_normal(jnp.zeros(())) for g in marginals])
            y = jnp.where(missing, jax.lax.stop_gradient(medians), z)
            z, slope = jax.jvp(standardize, (y,), (slope,))
            ambiguous = jnp.stack(list(map(is_ambiguous, marginals, y.T, z.T)), axis=1)
            z = jnp.where(ambiguous, jnp.nan, z) / factor_on_z(affine)
            slope = slope / factor_on_z(affine)
        return jnp.where(missing, 0, z), jnp.where(missing, 1, slope)

    def check(self, points: Points) -> None:
        """Raise if a function of position gives a value that no field can have."""
        if not (varies(self.mean) or varies(self.std)) or traced(self, points):
            return
        affine = jit(Transform.affine)(self, points)
        if traced(affine):
            return
        shift, scale, *_ = map(np.asarray, affine)
        if (bad := np.argwhere(~np.isfinite(shift + scale) | (scale < 0))).size:
            p, i = bad[0]
            place = show_point(points.to_host()[p])
            raise ValueError(
                f"The mean or std of {self.names[i]} is not valid at {place}: both must be finite, "
                "and neither a std nor the mean of a positive marginal may be negative."
            )
        if rounded_axes(points):
            self._check_rounding(points)

    def _check_rounding(self, points: Points) -> None:
        """A user's function gets whole coordinates. The library's trends lose no digits."""
        cure = " rf.LinearTrend and rf.ExponentialTrend lose no digits."
        for name, profile in (("mean", self.mean), ("std", self.std)):
            for i, component in enumerate(self.names):
                function = trend_of(profile, i)
                if function is None or isinstance(function, Trend):
                    continue
                low, high = np.asarray(values_at_scores(self, points, to_device([-1.0, 1.0])))
                std = (high - low)[:, i] / 2
                model = name, profile, len(self.names), i
                check_rounding(f"The {name} of {component}", _one_of, model, points, std, cure)


def _one_of(model: tuple[str, Profile, int, int], points: Points) -> Any:
    """The mean or std of one of n components."""
    name, profile, n, i = model
    return evaluate(name, profile, points, n)[i]


@jit_small
def values_at_scores(
    transform: Transform, points: Points, z: Float[Array, " k"]
) -> Float[Array, "k P n"]:
    """The physical values at the points, for each of these values of Z."""
    affine = transform.affine(points)
    return transform.to_physical(z[:, None, None] + 0 * affine[1], affine)


def _above_zero(trend: Float[Array, " P"] | None) -> Float[Array, " P"] | None:
    return (
        None if trend is None else jnp.where(trend > 0, trend, LEAST_SHARE * jnp.abs(trend).max())
    )


def factor_on_z(affine: Affine) -> Float[Array, "P n"] | float:
    return affine[2] if len(affine) > 2 else 1.0


def _affine_parts(mean: Any, std: Any, marginal: Marginal | None) -> tuple[Any, Any, Any]:
    """One component's shift, scale and factor on Z. Its mean or std is None if it has no trend."""
    if marginal is None or (mean is None and std is None):
        return 0.0 if mean is None else mean, 1.0 if std is None else std, 1.0
    own_mean, own_std = marginal._moments()
    mean = own_mean if mean is None else mean
    if marginal._trend != "scale":
        scale = 1.0 if std is None else std / own_std
        return mean - scale * own_mean, scale, 1.0
    if std is None:
        return 0.0, mean / own_mean, 1.0
    # A lognormal: the scale is the ratio of the medians, and the factor that of the logs' stds.
    log_variance = jnp.log1p((std / mean) ** 2)
    own_log_variance = jnp.log1p((own_std / own_mean) ** 2)
    scale = mean / own_mean * jnp.exp((own_log_variance - log_variance) / 2)
    # A negative scale is what the checks look for.
    return 0.0, jnp.where(std > 0, scale, -1), jnp.sqrt(log_variance / own_log_variance)
