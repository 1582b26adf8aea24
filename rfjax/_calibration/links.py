"""Maps from unconstrained numbers to valid parameters, and back.

Each takes a whole array, the module that owns it and the dimension of space. `decode` runs under
JAX and `encode` on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._backend import backend
from .._checks import epsilon, traced
from .._fields.field import RandomField
from .._fields.marginals import Beta
from .._fields.nataf import Corrected
from .._kernels.cross import Coregionalization, MaternFamily, MultivariateMatern
from .._kernels.validity import matern_coherence, matern_overshoot, overshoot, symmetrized
from .._linalg.arithmetic import dot
from .._points import Points

Map = Callable[[Any, Any, int], Any]


class Link(NamedTuple):
    decode: Map
    encode: Map
    stage: int = 0  # a link may read what those of earlier stages have put in the owner


def _cross_excess(cross: Any, owner: Any, dimension: int) -> Any:
    """By what factor the off-diagonal entries `cross` exceed the largest that are valid."""
    if cross.ndim == 3:
        xp, _, cross = backend(cross)
        return xp.stack([overshoot(symmetrized(each)) for each in cross])
    correlation = symmetrized(cross)
    if not isinstance(owner, MaternFamily):
        return overshoot(correlation)
    rates, nu = owner._rates(), owner._orders()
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


def _sill_units(owner: Coregionalization) -> Any:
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


def _mean_nu(owner: MultivariateMatern) -> Any:
    _, _, nu = backend(owner.nu)
    return (nu[:, None] + nu) / 2


REAL = Link(lambda x, *_: x, lambda value, *_: value)
POSITIVE = Link(lambda x, *_: jnp.exp(x), lambda value, *_: np.log(np.maximum(value, 1e-30)))
POWER = Link(
    lambda x, *_: 2 * jax.nn.sigmoid(x),
    lambda value, *_: scipy.special.logit(np.minimum(value / 2, 0.99)),
)
# Logarithmic above the owner's `_small_noise` and linear below, so that no noise at all is an
# ordinary optimum and not one at infinity.
NOISE = Link(
    lambda x, owner, _: owner._small_noise * jnp.abs(jnp.sinh(x)),
    lambda value, owner, _: np.arcsinh(value / np.asarray(owner._small_noise)),
)
CROSS_NU = Link(
    lambda x, owner, _: _mean_nu(owner) + x**2,
    lambda value, owner, _: np.sqrt(np.maximum(value - _mean_nu(owner), 0.01)),
    stage=1,
)
CORRELATION = Link(_squash, _stretch, stage=2)
FACTORED = Link(_from_factor, _to_factor, stage=2)  # its entries cannot be tied
CROSS_SILL = Link(
    lambda x, owner, _: _sill_units(owner) * _from_factor(x),
    lambda value, owner, _: _to_factor(value / _sill_units(owner)),
    stage=2,
)
# With some entries of a matrix fixed these maps do not apply, and `excess` keeps guard.
GUARDED = {
    CORRELATION: REAL._replace(stage=2),
    CROSS_SILL: Link(
        lambda x, owner, _: _sill_units(owner) * x,
        lambda value, owner, _: value / _sill_units(owner),
        stage=2,
    ),
}


def excess(node: Any, dimension: int) -> Float[Array, ""]:
    """At most 1 if the node is valid: for the bounds that no link builds in."""
    if isinstance(node, Beta):
        room = (node.mean - node.lower) * (node.upper - node.mean)
        return jnp.where(room > 0, node.std**2 / room, jnp.inf)
    if isinstance(node, RandomField):
        return _nataf_excess(node, dimension)
    worst = cross_excess(node, dimension).max()
    if isinstance(node, MultivariateMatern) and node.cross_nu is not None:
        rough = (node._orders() < _mean_nu(node) * (1 - 1e-6)) & (node.correlation != 0)
        return jnp.where(rough.any(), jnp.inf, worst)
    return worst


def cross_excess(kernel: Any, dimension: int) -> Float[Any, "..."]:
    """A cross kernel's correlations as a share of the largest valid ones, for each structure."""
    nested = isinstance(kernel, Coregionalization)
    cross = kernel.sills / _sill_units(kernel) if nested else kernel.correlation
    return _cross_excess(cross, kernel, dimension)


def _nataf_excess(field: RandomField, dimension: int) -> Float[Array, ""]:
    kernel, _ = field._prior()
    if not isinstance(kernel, Corrected):
        return jnp.zeros(())
    rho = kernel.kernel._diagonal(Points(jnp.zeros(dimension), jnp.zeros((1, dimension))))[0]
    shares = [
        rho[i, j] / bound
        for (i, j), mapping in kernel.corrections.items()
        for bound in (mapping.lower, mapping.upper)
        if i != j
    ]
    return jnp.stack(shares).max()
