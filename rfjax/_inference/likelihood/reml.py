"""The terms of the mean that restricted maximum likelihood (REML) integrates out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._model.marginals.distributions import Normal
from ..._model.marginals.transform import Transform, factor_on_z
from ..._model.marginals.trend import ExponentialTrend, LinearTrend, Profile, evaluate
from ..._utils.compiling import jit_small
from ..._utils.points import Points


def mean_profile(field: RandomField | Transform) -> Profile:
    """The field's mean, with a marginal's own for each component that has no trend."""
    if not field.marginals or callable(field.mean):
        return field.mean
    trends = field.mean if isinstance(field.mean, tuple) else [None] * len(field.marginals)
    own = (vars(marginal).get("mean") for marginal in field.marginals)
    return tuple(mean if trend is None else trend for trend, mean in zip(trends, own))


def coefficients(profile: Profile) -> Float[np.ndarray, " p"]:
    """The numbers in a concrete profile, in the order of the columns of `linearize`."""
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(profile))
    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)])


@jit_small
def linearize(
    profile: Profile, points: Points, n: int
) -> tuple[Float[Array, "L n"], Float[Array, "L n p"]]:
    """A mean or std at the points, and its derivative in each of its numbers."""
    numbers, rest = eqx.partition(profile, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(numbers)

    def table(flat: Array) -> Array:
        columns = evaluate("mean or std", eqx.combine(unravel(flat), rest), points, n)
        return jnp.stack([jnp.zeros(len(points)) if x is None else x for x in columns], axis=1)

    return table(flat), jax.jacfwd(table)(flat) if flat.size else jnp.zeros((len(points), n, 0))


def drift(transform: Transform, points: Points) -> Float[Array, "L n p"]:
    """How each coefficient of the mean moves the standardized Gaussian field.

    A positive marginal is taken to move on a logarithmic scale. This is exact for normal marginals
    and for lognormal ones of constant mean, and a first-order correction for others.
    """
    profile = mean_profile(transform)
    if all(marginal._trend == "scale" for marginal in transform.marginals or [Normal]):
        profile = jax.tree.map(_logarithm, profile, is_leaf=callable)
    _, basis = linearize(profile, points, len(transform.names))
    affine = transform.affine(points)
    std: Any = affine[1]
    for i, marginal in enumerate(transform.marginals or ()):
        low, high = marginal.from_normal(jnp.array([-1.0, 1.0]))
        width = jnp.log(high / low) if marginal._trend == "scale" else std[:, i] * (high - low)
        std = std.at[:, i].set(width / 2)
    return basis / (std * factor_on_z(affine))[..., None]


def _logarithm(part: Any) -> Any:
    """An exponential trend is linear on a logarithmic scale."""
    if isinstance(part, ExponentialTrend):
        return LinearTrend(jnp.log(part.intercept), part.gradient, part.origin, part.surface)
    return part


def restriction(
    information: Float[Array, "p p"], score: Float[Array, " p"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """What integrating over the mean's coefficients adds to the log-likelihood (Harville 1974).

    The first result holds at the best coefficients. The second is how far the log-likelihood now is
    below that best. Terms that are 0 are left out.
    """
    diagonal = jnp.diagonal(information)
    used = diagonal != 0
    scale = jnp.sqrt(jnp.where(used, diagonal, 1))
    factor = jnp.linalg.cholesky(information / scale / scale[:, None] + jnp.diag(~used))
    white = jax.scipy.linalg.solve_triangular(factor, score / scale, lower=True)
    volume = used.sum() * np.log(2 * np.pi) / 2 - jnp.log(jnp.diagonal(factor) * scale).sum()
    return volume, jnp.sum(white**2) / 2
