"""The drift of universal kriging: the terms of an unknown mean."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.marginals.transform import Transform
from ..._model.marginals.trend import at_points
from ..._numerics.linalg.arithmetic import dot, safe_divide
from ..._utils.arrays import traced
from ..._utils.compiling import jit
from ..._utils.messages import show_point
from ..._utils.modules import replace
from ..._utils.points import Points, check_rounding, rounded_axes
from .shape_functions import Shapes

# False, True, "linear", or a function that gives a point's covariates.
UnknownMeanOption = bool | str | Callable[[Array], Any]


def as_unknown(value: Any) -> UnknownMeanOption:
    """The argument `unknown_mean`, checked."""
    if callable(value):
        return value
    if isinstance(value, str) and value == "linear":
        return "linear"
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(
        "unknown_mean must be False, True or 'linear', or a function that gives a point's "
        f"covariates; got {value!r:.60}. Give a known mean to the field, as in "
        "RandomField(kernel, mean=...). Give covariates as a function of one point, such as "
        "lambda t: t[-1], since they are needed at the targets as well as at the data."
    )


class Drift(Shapes):
    """For each component a constant, and maybe a slope along each axis or each covariate."""

    transform: Transform
    data: Points  # the centre and the scale of the slopes come from these
    linear: bool = eqx.field(static=True)
    coefficients: Float[Array, "p m"] | None = None
    covariates: Callable[[Array], Any] | None = None

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        """The terms in standardized units. Slopes are centred and scaled, for good conditioning."""
        terms = jnp.ones((len(points), 1))
        if self.linear or self.covariates:
            at_targets = points.relative_to(self.data)
            at_data = self.data.offsets
            if isinstance(self.covariates, Coordinates):  # which then lose no digits
                at_targets, at_data = map(jax.vmap(self.covariates), (at_targets, at_data))
            elif self.covariates:
                at_targets, at_data = (
                    covariates_at(self.covariates, x) for x in (points, self.data)
                )
            at_data = jax.lax.stop_gradient(at_data)
            terms = jnp.hstack(
                [terms, safe_divide(at_targets - at_data.mean(0), jnp.ptp(at_data, axis=0))]
            )
        typical = jax.lax.stop_gradient(self.transform.gaussian_std(self.data).mean(axis=0))
        scale = safe_divide(typical, self.transform.gaussian_std(points))
        features = scale[:, :, None, None] * jnp.eye(len(typical))[..., None] * terms[:, None, None]
        features = features.reshape(*scale.shape, -1)
        return features if self.coefficients is None else dot(features, self.coefficients)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        matrix = matrix if self.coefficients is None else dot(self.coefficients, matrix)
        return replace(self, coefficients=matrix)

    @property
    def width(self) -> int:
        return len(self.transform.names) ** 2 * (1 + self.data.dimension)

    def anchors(self, shares: Float[Array, " K"]) -> Points:
        return self.data.at_fractions(shares)


class Coordinates(eqx.Module):
    """Some of the coordinates as covariates, which is what a model file can ask for."""

    axes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Float[Array, " d"]) -> Float[Array, " p"]:
        return jnp.array([t[k] for k in self.axes])


def covariates_at(function: Callable[[Array], Any], points: Points) -> Float[Array, "P p"]:
    return at_points("unknown_mean", function, points).reshape(len(points), -1)


def drift_of(transform: Transform, data: Points, unknown_mean: UnknownMeanOption) -> Drift:
    covariates = unknown_mean if callable(unknown_mean) else None
    return Drift(transform, data, unknown_mean == "linear", None, covariates)


def check_covariates(unknown_mean: UnknownMeanOption, points: Points, data: Points) -> Any:
    """The covariates at the points, if there are any."""
    if not callable(unknown_mean):
        return None
    values = jit(covariates_at)(unknown_mean, points)
    if not traced(values) and (bad := ~np.isfinite(values).all(axis=1)).any():
        place = show_point(points.to_host()[bad][0])
        raise ValueError(
            f"The covariates of unknown_mean are not finite at {place}. "
            "They must be known at the data and wherever the field is asked for."
        )
    if isinstance(unknown_mean, Coordinates):
        return values if traced(values) else points.to_host()[:, unknown_mean.axes]
    if rounded_axes(points) and not traced(at_data := jit(covariates_at)(unknown_mean, data)):
        name = "A covariate of unknown_mean"
        check_rounding(name, covariates_at, unknown_mean, points, np.ptp(np.asarray(at_data), 0))
    return values
