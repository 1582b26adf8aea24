"""The mean and covariance of a field at points, given data."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Numbers, expect, to_device
from .._linalg.arithmetic import safe_divide, safe_sqrt
from .._points import Points, as_points, map_blocks
from .field import RandomField
from .latent import Latent
from .marginals import NORMAL_NODES
from .nataf import hermite_series, power_series
from .observations import Observations


def krige(
    field: RandomField,
    observations: Observations,
    points: Numbers,
    unknown_mean: bool | str = False,
) -> tuple[Float[Array, "P n"], Float[Array, "P n n"]]:
    """The conditional mean and point-wise covariance of the physical field, by co-kriging.

    `unknown_mean` is False for simple co-kriging, True for ordinary co-kriging, or "linear" for a
    linear trend with unknown coefficients. The covariance is the field's, without the noise.
    """
    expect("field", field, RandomField, "a RandomField")
    points = as_points(points)
    return _moments(field._observed(observations, unknown_mean)._latent(points), points)


@eqx.filter_jit
def _moments(latent: Latent, points: Points) -> tuple[Array, Array]:
    def block(points: Points) -> tuple[Array, Array]:
        mean, covariance = latent.mean(points), latent.point_covariance(points)
        own = jnp.eye(latent.components, dtype=bool)
        covariance = jnp.where(own & (covariance < 0), 0, covariance)  # round-off at exact data
        affine = shift, scale = latent.transform.affine(points)
        if not latent.transform.marginals:
            return shift + scale * mean, scale[:, :, None] * covariance * scale[:, None]
        std = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        correlation = jnp.clip(safe_divide(covariance, std[:, :, None] * std[:, None]), -1, 1)
        values = latent.transform.to_physical(
            mean + std * to_device(NORMAL_NODES)[:, None, None], affine
        )
        mean, series = hermite_series(jnp.moveaxis(values, 0, -1))
        return mean, power_series(
            series[:, :, None] * series[:, None], jnp.where(own, 1, correlation)
        )

    return map_blocks(block, points, latent.width + len(NORMAL_NODES) * latent.components)


def quantiles(field: RandomField, points: Points, z: Numbers) -> Float[Array, "k P n"]:
    """The field's point-wise quantiles at the probabilities `Φ(z)`."""
    return _quantiles(field._latent(points), points, to_device(z))


@eqx.filter_jit
def _quantiles(latent: Latent, points: Points, z: Float[Array, " k"]) -> Float[Array, "k P n"]:
    std = safe_sqrt(jnp.diagonal(latent.point_covariance(points), axis1=1, axis2=2))
    gaussian = latent.mean(points) + std * z[:, None, None]
    return latent.transform.to_physical(gaussian, latent.transform.affine(points))
