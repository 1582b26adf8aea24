"""Each measured value as a likelihood for the standardized Gaussian field Z at its point."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.marginals.custom import has_steps
from ..._model.marginals.distributions import Lognormal, Marginal, Normal
from ..._model.marginals.transform import Affine, Transform, factor_on_z
from ..._numerics.special.logarithm import log
from ..._numerics.special.quantiles import Z_LIMIT
from ..._numerics.special.truncated import NO_LIMIT, log_normal_cdf
from ..._utils.arrays import epsilon, stop_gradient
from ..._utils.modules import replace
from .observations import Data

MAX_OUTSIDE_SUPPORT = 8  # in stds of the noise. A reading that is further outside is refused.
NOISE_REACH = 5.5  # in stds of the noise, which takes a value further past its bound once in 5e7

Table = Float[Array, "L n"]
Entries = Float[Array, " E"]
Mask = Bool[Array, " E"]
Limits = Float[Array, "E 2"]  # the lower and the upper


class Curves(eqx.Module):
    """Readings whose noise is not normal on the scale of Z. Other entries hold placeholders.

    The value at a reading is `shift + scale · marginal.from_normal(factor · Z)`.
    """

    marginals: tuple[Marginal, ...] | None
    components: Int[Array, " E"]
    shift: Entries
    scale: Entries
    factor: Entries
    limits: Limits  # in the values' units, or their logarithms if the noise is relative
    noise: Entries
    is_relative: Mask | None  # None if no noise is
    reach: Limits | None  # the Z past which a bound is all but impossible

    def value(self, z: Float[Array, "... E"]) -> Float[Array, "... E"]:
        """The value at Z, on the scale on which its noise is normal."""
        z = self.factor * z
        marginals = self.marginals or ()
        if len(marginals) > 1 and all(type(g) is Lognormal for g in marginals):
            marginals = (jax.tree.map(lambda *x: jnp.stack(x)[self.components], *marginals),)
        value = marginals[0].from_normal(z) if marginals else z
        for i, marginal in enumerate(marginals[1:], 1):
            value = jnp.where(self.components == i, marginal.from_normal(z), value)
        value = self.shift + self.scale * value
        return value if self.is_relative is None else _on_scale(value, self.is_relative)

    def slope(self, z: Entries) -> Entries:
        """That of the value at Z, in stds of the noise."""
        return jax.jvp(self.value, (z,), (1 / self.noise,))[1]


class Readings(eqx.Module):
    """The entries of a table. A measured value is two equal limits, and a bound lacks one."""

    limits: Limits  # on Z; for a curved reading, the Z that comes closest
    noise: Entries  # in the units of Z
    slope: Entries  # of Z in the value
    is_bound: Mask
    is_curved: Mask
    is_refused: Mask  # The field cannot have given these.
    curves: Curves | None  # None if no reading can be curved
    most_limits: int = eqx.field(static=True)  # 0 without bounds, 2 with intervals, and else 1

    @classmethod
    def of(cls, transform: Transform, data: Data) -> "Readings":
        affine = transform.affine(data.sites)
        may_curve = has_nonlinear(transform.marginals, data)
        sides = jnp.zeros(data.values.shape, int) if data.censored is None else data.censored
        values = [data.values, data.values]
        z, slope, curved = _standardized(transform, affine, data, may_curve)
        limits = [jnp.where(sides < 0, -NO_LIMIT, z), jnp.where(sides > 0, NO_LIMIT, z)]
        refused = ~jnp.isfinite(z)
        if data.uppers is not None:
            has_upper = data.uppers >= 0
            values[1] = jnp.where(
                has_upper, jnp.take_along_axis(values[0], data.uppers, 0), values[0]
            )
            uppers = replace(data, values=values[1], censored=jnp.where(has_upper, -1, sides))
            upper, _, also_curved = _standardized(transform, affine, uppers, may_curve)
            limits[1] = jnp.where(has_upper, upper, limits[1])
            refused |= ~jnp.isfinite(upper)
            curved |= also_curved
        curved &= ~refused
        on_z = jnp.where(refused[..., None], jnp.array([0, 1]), jnp.stack(limits, axis=-1))
        noise = jnp.where(refused | curved, 1, slope * data.noise_in_units())
        curves = _curves(transform, affine, data, values, curved) if may_curve else None
        return cls(
            data.gather(on_z),
            data.gather(noise),
            data.gather(slope),
            data.gather(sides != 0),
            data.gather(curved),
            data.gather(refused),
            curves,
            (data.censored is not None) + (data.uppers is not None),
        )

    @property
    def z(self) -> Entries:
        """The Z at each reading's own value. It is NaN for a reading that is refused."""
        low, high = self.limits.T
        return jnp.where(self.is_refused, jnp.nan, jnp.where(low > -NO_LIMIT, low, high))

    @property
    def is_hidden(self) -> Mask:
        """The readings that are no Gaussian data on Z."""
        return (self.is_bound | self.is_curved) & ~self.is_refused

    def take(self, index: Int[Array, "*shape"]) -> "Readings":
        """Only these of the entries."""
        bare = replace(self, curves=self.curves and replace(self.curves, marginals=None))
        taken = jax.tree.map(lambda x: x[index], bare)
        curves = self.curves and replace(taken.curves, marginals=self.curves.marginals)
        return replace(taken, curves=curves)

    def with_less_noise(self, share: Entries) -> "Readings":
        """With this share of each curved reading's noise."""
        curves = self.curves and replace(self.curves, noise=share * self.curves.noise)
        return replace(self, curves=curves)

    def as_upper_bounds(self) -> "Readings":
        """Each reading's own value as an upper bound."""
        limits = jnp.column_stack([jnp.full_like(self.noise, -NO_LIMIT), self.z])
        curves = self.curves and replace(self.curves, limits=self.curves.limits[:, [0, 0]])
        is_bound = jnp.ones_like(self.is_bound)
        return replace(self, limits=limits, is_bound=is_bound, curves=curves, most_limits=1)

    def log_likelihood(self, z: Float[Array, "... E"]) -> Float[Array, "... E"]:
        """That of each curved reading, with a density in the value's own units."""
        curves = self.curves
        assert curves is not None
        value = curves.value(z)
        low, high = jnp.unstack(curves.limits, axis=-1)
        above_low = (value - low) / curves.noise
        constant = jnp.log(curves.noise * math.sqrt(2 * math.pi))
        if curves.is_relative is not None:
            constant += jnp.where(curves.is_relative, low, 0)
        measured = -(above_low**2) / 2 - constant
        if not self.most_limits:
            return measured
        below_high = (high - value) / curves.noise
        margins = [
            jnp.where(jnp.abs(limit) < NO_LIMIT, jnp.clip(margin, -NO_LIMIT, NO_LIMIT), NO_LIMIT)
            for limit, margin in zip(jnp.unstack(self.limits, axis=-1), (above_low, below_high))
        ]
        bounded = log_normal_cdf(jnp.minimum(*margins))
        if self.most_limits > 1:
            past_other = log_normal_cdf(-jnp.maximum(*margins)) - bounded
            bounded += jnp.log(-jnp.expm1(jnp.minimum(past_other, -epsilon())))
        return jnp.where(self.is_bound, bounded, measured)


def has_nonlinear(marginals: tuple[Marginal, ...] | None, data: Data) -> bool:
    """Whether any noise may be other than normal on the scale of Z."""
    return data.has_noise and bool(data.noisy.size) and not _is_linear(marginals, data).all()


def _is_linear(marginals: tuple[Marginal, ...] | None, data: Data) -> Bool[np.ndarray, " n"]:
    """For each component, whether its kind of noise is normal on the scale of Z."""
    kinds = [type(g) for g in marginals] if marginals else [Normal] * data.values.shape[1]
    linear = [Lognormal if relative else Normal for relative in data.is_relative]
    return np.array([own is wanted for own, wanted in zip(kinds, linear)])


def _standardized(
    transform: Transform, affine: Affine, data: Data, may_curve: bool
) -> tuple[Table, Table, Bool[Array, "L n"]]:
    """Z and its slope at each value, and whether the marginal bends within the noise.

    Z is not finite for a reading that must be refused.
    """
    if not may_curve and data.censored is None:
        return *transform.to_standard(data.values, affine), jnp.zeros(data.values.shape, bool)
    curved, peaks, is_outside = _classified(*stop_gradient((transform, affine, data)))
    curved &= may_curve
    # A value outside the support would make all derivatives NaN.
    z, slope = transform.to_standard(jnp.where(is_outside, jnp.nan, data.values), affine)
    return jnp.where(is_outside | (curved & jnp.isnan(peaks)), peaks, z), slope, curved


def _classified(transform: Transform, affine: Affine, data: Data) -> tuple[Array, Table, Array]:
    """The curved readings; the Z that comes closest to each value; the values outside the support.

    Such a value is refused, with a Z of NaN, unless its noise explains it, or it is a bound that
    every value meets, such as `>0` for a lognormal.
    """
    z, slope = transform.to_standard(data.values, affine)
    noise = data.noise_in_units()
    is_outside = ~jnp.isfinite(z)
    is_straight = ~is_outside & (slope * noise < epsilon() ** 0.25)
    is_straight |= _is_linear(transform.marginals, data)
    curved = (noise > 0) & ~jnp.isnan(data.values) & (affine[1] > 0) & ~is_straight
    side = jnp.where(data.values > transform.to_physical(jnp.zeros_like(z), affine), 1, -1)
    beyond = side * (data.values - transform.to_physical(Z_LIMIT * side, affine))
    explained = curved & (beyond < MAX_OUTSIDE_SUPPORT * noise)
    if data.censored is not None:
        explained |= (data.censored == -side) & (beyond >= 0)
    peaks = jnp.where(is_outside, jnp.where(explained, Z_LIMIT * side, jnp.nan), z)
    stepped = jnp.array([has_steps(g) for g in transform.marginals or ()] or False)
    return curved, jnp.where(stepped, jnp.nan, peaks), is_outside


def _curves(
    transform: Transform, affine: Affine, data: Data, limits: list[Table], used: Array
) -> Curves:
    parts = (affine[0], 0), (affine[1], 1), (factor_on_z(affine), 1)
    shift, scale, factor = (jnp.where(used, x, placeholder) for x, placeholder in parts)
    scores = jnp.array([-2.0, 0.0, 2.0])[:, None, None] * jnp.ones(used.shape[1])
    low, median, high = stop_gradient(transform.to_physical(scores, ()))
    is_relative = used & data.is_relative
    scaled = [_on_scale(jnp.where(used, limit, median), is_relative) for limit in limits]
    noise = jnp.where(used, data.noise, high - low)
    reach = None
    if data.censored is not None:
        ends = [x + side * NOISE_REACH * noise for x, side in zip(scaled, (-1, 1))]
        ends = [jnp.where(is_relative, jnp.exp(is_relative * x), x) for x in ends]
        no_limits = -NO_LIMIT, NO_LIMIT
        z = [_scores(transform, affine, *each) for each in zip(ends, no_limits)]
        reach = data.gather(jnp.stack(z, axis=-1))
    return Curves(
        transform.marginals,
        data.places()[1],
        data.gather(shift),
        data.gather(scale),
        data.gather(factor),
        data.gather(jnp.stack(scaled, axis=-1)),
        data.gather(noise),
        data.gather(is_relative) if data.relative else None,
        reach,
    )


def _scores(transform: Transform, affine: Affine, values: Table, outside: float) -> Table:
    """Z at the values, with finite derivatives. It is `outside` for one outside the support."""
    is_inside = jnp.isfinite(Transform.to_standard(*stop_gradient((transform, values, affine)))[0])
    z, _ = transform.to_standard(jnp.where(is_inside, values, jnp.nan), affine)
    return jnp.where(is_inside, z, outside)


def _on_scale(values: Any, is_relative: Any) -> Array:
    """The logarithm where the noise is relative. A value of 0 or less then fits no reading."""
    positive = jnp.where(is_relative, jnp.maximum(values, jnp.finfo(values.dtype).tiny ** 0.5), 1)
    return jnp.where(is_relative, log(positive), values)
