"""The ranges of cross-correlations, which depend on a kernel's other parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import dot
from ..._utils.arrays import backend, epsilon, traced
from ..parameters.ranges import POSITIVE, REAL, Map, Range
from .validity import matern_coherence, matern_validity_ratio, symmetrized, validity_ratio


def _validity_ratio(cross: Any, owner: Any, dimension: int) -> Any:
    """The off-diagonal entries `cross` over the largest valid ones in the same proportions."""
    if cross.ndim == 3:
        xp, _, cross = backend(cross)
        return xp.stack([validity_ratio(symmetrized(each)) for each in cross])
    correlation = symmetrized(cross)
    if not hasattr(owner, "lengths"):
        return validity_ratio(correlation)
    rates = owner._rates()
    nu = owner._orders()
    if not traced(correlation, rates, nu):
        return np.asarray(matern_validity_ratio(correlation, rates, nu, dimension))

    # The search of `matern_validity_ratio`, in a form that can be differentiated.
    def ratio(log_frequency: Array) -> Array:
        return validity_ratio(correlation, matern_coherence(rates, nu, dimension, log_frequency))

    def narrow(centre: Array, half_width: Array) -> tuple[Array, None]:
        grid = centre + half_width * jnp.linspace(-1, 1, 121)
        return grid[jax.lax.stop_gradient(ratio(grid)).argmax()], None

    worst, _ = jax.lax.scan(narrow, jnp.zeros(()), 20 / 60 ** jnp.arange(3.0))
    return ratio(worst[None])[0]


def _shrink_to_valid(raw: Array, owner: Any, dimension: int) -> Array:
    """Shrink along the ray from 0, which maps all of space onto the set of valid correlations."""
    ratio = jnp.maximum(_validity_ratio(raw, owner, dimension), epsilon())
    return raw * jnp.tanh(ratio) / ratio * (1 - epsilon() ** 0.5)


def _expand_from_valid(cross: np.ndarray, owner: Any, dimension: int) -> np.ndarray:
    """The inverse of `_shrink_to_valid`."""
    ratio = np.maximum(_validity_ratio(cross, owner, dimension), epsilon())
    return cross * np.arctanh(np.minimum(ratio, 0.999)) / ratio


def _sill_scales(owner: Any) -> Any:
    """`√(sill_ii sill_jj)` for each structure, which turns its sill into a correlation matrix."""
    xp, _, sills = backend(owner.sills)
    variance = xp.diagonal(sills, axis1=1, axis2=2)
    std = xp.sqrt(xp.maximum(variance, epsilon() ** 2 * variance.sum(axis=0)))
    return std[:, :, None] * std[:, None]


def _from_factor(raw: Float[Array, "... n n"], *_: Any) -> Float[Array, "... n n"]:
    """Correlation matrices, from the stereographic projections of their Cholesky factors' rows.

    The matrix of greatest likelihood is often singular. In this map that is an ordinary optimum.
    `_shrink_to_valid` has a kink there, and partial correlations or spherical angles give false
    local maxima.
    """
    below = jnp.tril(raw, -1)
    square = jnp.sum(below**2, axis=-1, keepdims=True) / 4
    factor = (below + (1 - square) * jnp.eye(raw.shape[-1])) / (1 + square)
    return dot(factor, factor.mT) * (1 - epsilon() ** 0.5)


def _to_factor(cross: Float[np.ndarray, "... n n"], *_: Any) -> Float[np.ndarray, "... n n"]:
    """The inverse of `_from_factor`."""
    if cross.ndim == 3:
        return np.stack([_to_factor(each) for each in cross])
    inside = cross / max(validity_ratio(symmetrized(cross)) / 0.999, 1)
    factor = np.linalg.cholesky(symmetrized(inside))
    raw = 2 * np.tril(factor, -1) / (1 + np.diagonal(factor)[:, None])
    return raw + raw.T


def mean_nu(owner: Any) -> Any:
    """`(ν_i + ν_j) / 2`, the least valid ν_ij."""
    _, _, nu = backend(owner.nu)
    return (nu[:, None] + nu) / 2


def validity_ratio_of(kernel: Any, dimension: int) -> Float[Any, "..."]:
    """A cross kernel's correlations as a share of the largest valid ones, for each structure."""
    has_sills = hasattr(kernel, "sills")
    cross = kernel.sills / _sill_scales(kernel) if has_sills else kernel.correlation
    return _validity_ratio(cross, kernel, dimension)


def _sill_range(decode: Map, encode: Map, **options: Any) -> Range:
    """The range of cross sills, from the maps of a correlation matrix."""
    return Range(
        "sill",
        lambda x, owner, _: _sill_scales(owner) * decode(x, owner, _),
        lambda value, owner, _: encode(value / _sill_scales(owner), owner, _),
        stage=3,
        tieable=False,
        **options,
    )


# ν_ij is its least valid value plus a square.
CROSS_NU = Range(
    "cross_nu",
    lambda x, owner, _: mean_nu(owner) + x**2,
    lambda value, owner, _: np.sqrt(np.maximum(value - mean_nu(owner), 0.01)),
    POSITIVE.bounds,
    stage=1,
    tieable=False,
)
# With some entries of a matrix fixed the maps do not apply, so a barrier keeps the matrix valid.
_UNMAPPED = REAL._replace(kind="correlation", stage=3, always_valid=False)
CORRELATION = Range("correlation", _shrink_to_valid, _expand_from_valid, stage=3, partial=_UNMAPPED)
SEPARABLE = CORRELATION._replace(untied=Range("correlation", _from_factor, _to_factor, stage=3))
CROSS_SILL = _sill_range(
    _from_factor, _to_factor, partial=_sill_range(REAL.decode, REAL.encode, always_valid=False)
)
