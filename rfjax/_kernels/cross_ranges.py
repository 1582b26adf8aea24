"""The ranges of cross-correlations, which move with a kernel's other parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.arithmetic import dot
from .._parameters.ranges import POSITIVE, REAL, Map, Range
from .._utils.arrays import backend, epsilon, traced
from .validity import matern_coherence, matern_overshoot, overshoot, symmetrized


def _cross_excess(cross: Any, owner: Any, dimension: int) -> Any:
    """By what factor the off-diagonal entries `cross` exceed the largest that are valid."""
    if cross.ndim == 3:
        xp, _, cross = backend(cross)
        return xp.stack([overshoot(symmetrized(each)) for each in cross])
    correlation = symmetrized(cross)
    if not hasattr(owner, "lengths"):
        return overshoot(correlation)
    rates = owner._rates()
    nu = owner._orders()
    if not traced(correlation, rates, nu):
        return np.asarray(matern_overshoot(correlation, rates, nu, dimension))

    def excess(log_frequency: Array) -> Array:
        return overshoot(correlation, matern_coherence(rates, nu, dimension, log_frequency))

    def narrow(centre: Array, reach: Array) -> tuple[Array, None]:
        grid = centre + reach * jnp.linspace(-1, 1, 121)
        return grid[jax.lax.stop_gradient(excess(grid)).argmax()], None

    worst, _ = jax.lax.scan(narrow, jnp.zeros(()), 20 / 60 ** jnp.arange(3.0))
    return excess(worst[None])[0]


def _squash(raw: Array, owner: Any, dimension: int) -> Array:
    """Shrink along the ray from 0, which maps all of space onto the set of valid correlations."""
    excess = jnp.maximum(_cross_excess(raw, owner, dimension), epsilon())
    return raw * jnp.tanh(excess) / excess * (1 - epsilon() ** 0.5)


def _stretch(cross: np.ndarray, owner: Any, dimension: int) -> np.ndarray:
    excess = np.maximum(_cross_excess(cross, owner, dimension), epsilon())
    return cross * np.arctanh(np.minimum(excess, 0.999)) / excess


def _sill_units(owner: Any) -> Any:
    xp, _, sills = backend(owner.sills)
    variance = xp.diagonal(sills, axis1=1, axis2=2)
    std = xp.sqrt(xp.maximum(variance, epsilon() ** 2 * variance.sum(axis=0)))
    return std[:, :, None] * std[:, None]


def _from_factor(raw: Float[Array, "... n n"], *_: Any) -> Float[Array, "... n n"]:
    """Correlation matrices, from the stereographic projections of their Cholesky factors' rows.

    The best matrix often lacks full rank. Here that is an ordinary optimum, where `_squash` would
    have a kink, and partial correlations or spherical angles would have false peaks.
    """
    below = jnp.tril(raw, -1)
    square = jnp.sum(below**2, axis=-1, keepdims=True) / 4
    root = (below + (1 - square) * jnp.eye(raw.shape[-1])) / (1 + square)
    return dot(root, root.mT) * (1 - epsilon() ** 0.5)


def _to_factor(cross: Float[np.ndarray, "... n n"], *_: Any) -> Float[np.ndarray, "... n n"]:
    if cross.ndim == 3:
        return np.stack([_to_factor(each) for each in cross])
    inside = cross / max(overshoot(symmetrized(cross)) / 0.999, 1)
    root = np.linalg.cholesky(symmetrized(inside))
    raw = 2 * np.tril(root, -1) / (1 + np.diagonal(root)[:, None])
    return raw + raw.T


def mean_nu(owner: Any) -> Any:
    _, _, nu = backend(owner.nu)
    return (nu[:, None] + nu) / 2


def cross_excess(kernel: Any, dimension: int) -> Float[Any, "..."]:
    """A cross kernel's correlations as a share of the largest valid ones, for each structure."""
    nested = hasattr(kernel, "sills")
    cross = kernel.sills / _sill_units(kernel) if nested else kernel.correlation
    return _cross_excess(cross, kernel, dimension)


def _sills(decode: Map, encode: Map, **options: Any) -> Range:
    return Range(
        "sill",
        lambda x, owner, _: _sill_units(owner) * decode(x, owner, _),
        lambda value, owner, _: encode(value / _sill_units(owner), owner, _),
        stage=3,
        tieable=False,
        **options,
    )


CROSS_NU = Range(
    "cross_nu",
    lambda x, owner, _: mean_nu(owner) + x**2,
    lambda value, owner, _: np.sqrt(np.maximum(value - mean_nu(owner), 0.01)),
    POSITIVE.bounds,
    stage=1,
    tieable=False,
)
# With some entries of a matrix fixed the maps do not apply, and a barrier must keep guard.
_UNMAPPED = REAL._replace(kind="correlation", stage=3, covers=False)
CORRELATION = Range("correlation", _squash, _stretch, stage=3, partial=_UNMAPPED)
SEPARABLE = CORRELATION._replace(untied=Range("correlation", _from_factor, _to_factor, stage=3))
CROSS_SILL = _sills(
    _from_factor, _to_factor, partial=_sills(REAL.decode, REAL.encode, covers=False)
)
