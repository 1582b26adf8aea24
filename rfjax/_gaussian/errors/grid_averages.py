"""The error in the variance of averages, for a circulant factor without data.

The covariance that it draws depends on the lag alone, as the kernel does. So the variance of an
average is a sum over frequencies, and one transform of each region gives it exactly.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kernels.covariance import Covariance
from ..._model.kernels.grid_structure import on_lags
from ..._numerics.eigen.toeplitz import embedding_lags
from ..._numerics.linalg.relative_error import error_in_sums
from ..factors.circulant import CirculantFactor
from ..kriging.neighbour_count import variance_floor
from ..linear_map import LinearMap


def is_stationary_on_grid(linear: LinearMap, kernel: Covariance) -> bool:
    is_plain = linear.kriging is None and linear.cells is None
    return is_plain and isinstance(linear.factor, CirculantFactor) and kernel.stationary


def grid_average_error(linear: LinearMap, kernel: Covariance, regions: Array) -> Float[Array, ""]:
    """The largest relative error in the variance of a sum of the components' averages."""
    factor = linear.factor
    assert isinstance(factor, CirculantFactor)
    lags = [embedding_lags(count) for count in factor.counts]
    asked = on_lags(kernel, linear.sites, factor.counts, lags)
    period = asked.shape[2:]
    axes = tuple(range(-len(period), 0))
    spectra = jnp.fft.rfftn(jnp.stack([asked, factor.at_lags(lags) - asked]), axes=axes).real
    # The real transform leaves out the mirror images, which all but these frequencies have.
    frequencies = jnp.arange(spectra.shape[-1])
    spectra *= jnp.where(2 * frequencies % period[-1] == 0, 1, 2) / asked[0, 0].size

    def error(bits: Array) -> Array:
        inside = jnp.unpackbits(bits, count=linear.outputs).astype("float32")
        if linear.index is not None:
            inside = jnp.zeros(len(linear.sites), "float32").at[linear.index].add(inside)
        count = inside.sum()
        waves = jnp.fft.rfftn(inside.reshape(factor.counts), period, axes)
        wanted, difference = jnp.sum(spectra * (waves.real**2 + waves.imag**2), axes) / count**2
        return error_in_sums(wanted + jnp.eye(len(wanted)) * variance_floor() / count, difference)

    return jax.lax.map(error, regions).max()
