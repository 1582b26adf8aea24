"""Each measured value as a likelihood for the standardized Gaussian field Z at its point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.marginals.custom import has_steps
from ..._model.marginals.distributions import Lognormal, Marginal, Normal
from ..._model.marginals.transform import Affine, Transform
from ..._numerics.linalg.arithmetic import safe_divide
from ..._numerics.special.quantiles import Z_LIMIT
from ..._utils.arrays import epsilon, stop_gradient
from .censoring import censored_moments, probit_moments
from .observations import Data
from .tilted_moments import Cavity, Reading, TiltedMoments, tilted_moments

MAX_OUTSIDE_SUPPORT = 8  # in stds of the noise. A reading that is further outside is refused.

Table = Float[Array, "L n"]
Mask = Bool[Array, "L n"]


class Readings(NamedTuple):
    """The table of values. Where the marginal is linear within the noise, they are values of Z."""

    data: Data
    z: Table  # 0 at the nonlinear readings
    noise: Table  # in the units of Z
    slope: Table  # of Z in the value
    nonlinear: Mask
    refused: Mask  # The field cannot have given these.
    columns: list[Reading]  # of the nonlinear readings, in their marginals' units; or none
    scale: Table  # from those units to the values'

    @classmethod
    def of(cls, transform: Transform, data: Data) -> "Readings":
        affine = transform.affine(data.sites)
        if not has_nonlinear(transform.marginals, data):
            z, slope = transform.to_standard(data.values, affine)
            none = jnp.zeros(z.shape, bool)
            refused = none if data.censored is None else ~jnp.isfinite(z)
            return cls(data, z, slope * data.noise_in_units(), slope, none, refused, [], affine[1])
        nonlinear, peaks, always_met = _classified(*stop_gradient((transform, data, affine)))
        values = jnp.where(nonlinear | always_met, jnp.nan, data.values)
        z, slope = transform.to_standard(values, affine)
        z = jnp.where(always_met & ~nonlinear, peaks, z)
        refused = jnp.where(nonlinear, jnp.isnan(peaks), ~jnp.isfinite(z))
        columns = _columns(transform, data, affine, nonlinear & ~refused, peaks)
        return cls(
            data, z, slope * data.noise_in_units(), slope, nonlinear, refused, columns, affine[1]
        )

    @property
    def replaced(self) -> Mask:
        """The readings that are no Gaussian data on Z."""
        sides = self.data.censored
        return self.nonlinear if sides is None else self.nonlinear | (sides != 0)

    def tilted(self, cavities: Cavity) -> TiltedMoments:
        """The tilted distribution of each replaced reading. Its density is in the values' units."""
        sides = self.data.censored
        if sides is None:
            return self._measured(cavities)
        bounded = self.as_bounds(cavities, sides)
        return _where(sides == 0, self._measured(cavities), bounded) if self.columns else bounded

    def as_bounds(self, cavities: Cavity, sides: Int[Array, "L n"]) -> TiltedMoments:
        """The tilted distributions if each value were a bound on that side."""
        sides = jnp.where(sides == 0, 1, sides)
        z = jnp.where(self.refused, 0, self.z)
        linear = probit_moments(z, jnp.where(self.refused, 1, self.noise), sides, cavities)
        if not self.columns:
            return linear
        columns = map(censored_moments, self.columns, sides.T, _by_component(cavities))
        return _where(self.nonlinear, _stacked(list(columns)), linear)

    def log_density(self, cavities: Cavity) -> Table:
        """Of each value given its cavity.

        For a censored value it is the bound's log probability.
        """
        variance = cavities.variance + self.noise**2
        squares = (self.z - cavities.mean) ** 2 / variance
        gaussian = jnp.log(self.slope) - (squares + jnp.log(2 * np.pi * variance)) / 2
        if not self.columns and self.data.censored is None:
            return gaussian
        return jnp.where(self.replaced, self.tilted(cavities).log_density, gaussian)

    def curvatures(self, z: Table) -> Table:
        """The relative change in each marginal's slope over one unit of Z."""
        if not self.columns:
            return jnp.zeros_like(z)
        steps = jnp.array([[-1.0], [0.0], [1.0]])
        values = [column.physical(own + steps) for column, own in zip(self.columns, z.T)]
        low, middle, high = jnp.stack(values, axis=-1)
        return 2 * jnp.abs(safe_divide(high - 2 * middle + low, high - low))

    def _measured(self, cavities: Cavity) -> TiltedMoments:
        found = _stacked(list(map(tilted_moments, self.columns, _by_component(cavities))))
        log_scales = jnp.log(jnp.where(self.nonlinear, self.scale, 1))
        return found._replace(log_density=found.log_density - log_scales)


def has_nonlinear(marginals: tuple[Marginal, ...] | None, data: Data) -> bool:
    """Whether any noise is not normal on the scale of Z."""
    kinds = [type(g) for g in marginals] if marginals else [Normal] * data.values.shape[1]
    linear = [Lognormal if relative else Normal for relative in data.is_relative]
    return data.has_noise and bool(data.noisy.size) and kinds != linear


def _classified(transform: Transform, data: Data, affine: Affine) -> tuple[Mask, Table, Mask]:
    """The readings whose marginal is not linear within their noise, and the peaks of all.

    A peak is the Z that comes closest to the reading. It is NaN for a reading that must be refused.
    The third result marks the bounds that every value meets, such as `>0` for a lognormal.
    """
    marginals = transform.marginals or ()
    z, slope = transform.to_standard(data.values, affine)
    noisy = (data.noise > 0) & ~jnp.isnan(data.values) & (affine[1] > 0)
    linear = jnp.isfinite(z) & (slope * data.noise < epsilon() ** 0.25)
    linear |= np.array([type(g) is Normal for g in marginals]) | data.is_relative
    side = jnp.where(data.values > transform.to_physical(jnp.zeros_like(z), affine), 1, -1)
    beyond = side * (data.values - transform.to_physical(Z_LIMIT * side, affine))
    always_met = jnp.zeros(z.shape, bool)
    if data.censored is not None:
        always_met = ~jnp.isfinite(z) & (data.censored == -side) & (beyond >= 0)
    explained = always_met | (beyond < MAX_OUTSIDE_SUPPORT * data.noise)
    end = jnp.where(explained, Z_LIMIT * side, jnp.nan)
    stepped = jnp.array([has_steps(g) for g in marginals])
    peaks = jnp.where(stepped, jnp.nan, jnp.where(jnp.isfinite(z), z, end))
    return noisy & ~linear, peaks, always_met


def _columns(
    transform: Transform, data: Data, affine: Affine, used: Mask, peaks: Table
) -> list[Reading]:
    """Each component's column in its marginal's units. Rows not `used` get placeholders."""
    shift, scale, *varying = affine
    scale = jnp.where(used, scale, 1)
    values = (jnp.where(used, data.values, 0) - shift) / scale
    noise = data.noise / scale
    columns = []
    for i, marginal in enumerate(transform.marginals or ()):
        low, median, high = stop_gradient(marginal.from_normal(jnp.array([-2.0, 0.0, 2.0])))
        parts = zip((values, noise, peaks), (median, high - low, 0))
        column = Reading(marginal, *(jnp.where(used, x, y)[:, i] for x, y in parts))
        columns.append(column._replace(factor=varying[0][:, i]) if varying else column)
    return columns


def _by_component(cavities: Cavity) -> list[Cavity]:
    return list(map(Cavity, cavities.mean.T, cavities.variance.T))


def _stacked(columns: list[TiltedMoments]) -> TiltedMoments:
    return TiltedMoments(*(jnp.stack(part, axis=1) for part in zip(*columns)))


def _where(mask: Mask, first: TiltedMoments, second: TiltedMoments) -> TiltedMoments:
    return TiltedMoments(*(jnp.where(mask, a, b) for a, b in zip(first, second)))
