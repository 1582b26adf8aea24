"""The map between a field's physical values and its standardized Gaussian ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.covariance import Covariance
from .._kernels.derived import standard_deviations
from .._utils.arrays import traced
from .._utils.messages import show
from .._utils.points import Points
from .custom import is_ambiguous
from .distributions import Lognormal, Marginal
from .trend import Profile, evaluate, varies

# The shift and the scale of each component at each point.
Affine = tuple[Float[Array, "P n"], Float[Array, "P n"]]

# A trend that must be positive is held at this share of its largest value. That is nothing in
# practice, but it has a logarithm.
LEAST_SHARE = 1e-3


class Transform(eqx.Module):
    """`X_i(t) = shift_i(t) + scale_i(t) · g_i(Z_i(t))`. Without marginals, `g` is the identity."""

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

    def affine(self, points: Points, positive: bool = False) -> Affine:
        """The shift and the scale.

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
        pairs = map(_shift_and_scale, means, stds, marginals)
        shift, scale = (
            jnp.stack([jnp.broadcast_to(x, (len(points),)) for x in part], axis=1)
            for part in zip(*pairs)
        )
        if self.variance is not None:
            scale = scale * standard_deviations(self.variance, points)
        return shift, scale

    def gaussian_std(self, points: Points) -> Float[Array, "P n"]:
        """The std of the Gaussian field: the physical one without marginals, else 1."""
        scale = self.affine(points)[1]
        return jnp.ones_like(scale) if self.marginals else scale

    def to_physical(self, z: Float[Array, "... P n"], affine: Affine) -> Float[Array, "... P n"]:
        """X from Z."""
        if self.marginals and all(type(g) is Lognormal for g in self.marginals):
            # All at once, since XLA does not vectorize a loop that takes the components in turn.
            z = jax.tree.map(lambda *x: jnp.stack(x), *self.marginals).from_normal(z)
        elif self.marginals:
            z = jnp.stack([g.from_normal(z[..., i]) for i, g in enumerate(self.marginals)], axis=-1)
        return affine[0] + affine[1] * z

    def to_standard(self, x: Float[Array, "P n"], affine: Affine) -> tuple[Array, Array]:
        """Z and dZ/dX. Where X is NaN, which means not measured, they are 0 and 1.

        Z is not finite where no single Z gives X.
        """
        missing = jnp.isnan(x)
        shift, scale = affine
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
            z = jnp.where(ambiguous, jnp.nan, z)
        return jnp.where(missing, 0, z), jnp.where(missing, 1, slope)

    def check(self, points: Points) -> None:
        """Raise if a function of position gives a value that no field can have."""
        if not (varies(self.mean) or varies(self.std)) or traced(self, points):
            return
        affine = eqx.filter_jit(Transform.affine)(self, points)
        if traced(affine):
            return
        shift, scale = map(np.asarray, affine)
        if (bad := np.argwhere(~np.isfinite(shift + scale) | (scale < 0))).size:
            p, i = bad[0]
            raise ValueError(
                f"The mean or std of {self.names[i]} is not valid at {show(points.to_host()[p])}: "
                "both must be finite, and neither a std nor the mean of a positive marginal may "
                "be negative."
            )


def _above_zero(trend: Float[Array, " P"] | None) -> Float[Array, " P"] | None:
    return (
        None if trend is None else jnp.where(trend > 0, trend, LEAST_SHARE * jnp.abs(trend).max())
    )


def _shift_and_scale(mean: Any, std: Any, marginal: Marginal | None) -> tuple[Any, Any]:
    """One component's shift and scale, from its mean and std. Either is None if it has no trend."""
    if marginal is None or (mean is None and std is None):
        return 0.0 if mean is None else mean, 1.0 if std is None else std
    own_mean, own_std = marginal._moments()
    if marginal._trend == "scale":
        return 0.0, mean / own_mean
    scale = 1.0 if std is None else std / own_std
    return (own_mean if mean is None else mean) - scale * own_mean, scale
