"""Discretization errors (Papaioannou and Der Kiureghian 2014, Eqs. 3-4).

They are those of the Gaussian field, relative to its covariance before any conditioning.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature, as_domain, tensor_points
from .._domains.box import Box
from .._gaussian.kriging.shape_functions import Shapes
from .._gaussian.latent import Latent
from .._model.kernels.covariance import diagonal_of
from .._utils.arrays import ArrayLike, epsilon, to_device
from .._utils.checks import expect
from .._utils.compiling import jit
from .._utils.points import Points, map_blocks
from .at_fixed_points import check_finite
from .expansion import OF_COVARIANCE, Expansion, guarded

# The points at which errors are measured. A lattice takes the first prime from the size that is
# asked for. Nodes ask for multiples of 4, and none lies between this prime and the one before, so
# no lattice of nodes is this one.
ERROR_POINTS = 4159

Parts = tuple[Latent, Shapes, Shapes | None]


def error_rule(domain: Domain | Quadrature | ArrayLike) -> Quadrature:
    """A rule that is independent of the nodes, at which the error is unusually small."""
    domain = as_domain(domain)
    return domain._scatter(ERROR_POINTS) if isinstance(domain, Domain) else domain


def _parts(expansion: Expansion, points: ArrayLike) -> tuple[Parts, Points]:
    expect("expansion", expansion, Expansion, "an Expansion, as from rf.discretize")
    return (expansion._latent, expansion._shapes, expansion._projection), expansion._points(points)


@jit
def _pointwise(parts: Parts, points: Points) -> Float[Array, "P n n"]:
    latent, shapes, projection = parts

    def outer(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[:, None], axis=-1)

    def block(points: Points) -> Array:
        basis = shapes(points)
        if projection is None:
            explained = outer(basis, basis)
        else:  # Σ − H cᵀ − c Hᵀ + H Hᵀ
            c = projection(points)
            explained = outer(c, c) - outer(basis - c, basis - c)
        prior = diagonal_of(latent.kernel, points)
        divisor = jnp.where(jnp.abs(prior) > 8 * epsilon(), prior, 1)
        return (latent.point_covariance(points) - explained) / divisor

    width = latent.width + shapes.width + (projection.width if projection else 0)
    return map_blocks(block, points, width)


def pointwise_error(expansion: Expansion, points: ArrayLike) -> Float[Array, "P n n"]:
    """The covariance of an expansion's error at points, relative to the field's own.

    This is `δ_ij(t)` of Papaioannou and Der Kiureghian (2014, Eq. 3), for the Gaussian field. Where
    two components are uncorrelated, the divisor is the product of their stds.

    Args:
        expansion: The expansion.
        points: Coordinates of shape `(P, d)`. A flat array is points on a line.

    Returns:
        An array `(P, n, n)`. Its diagonal is the share of the variance that is lost.

    Example:
        >>> import rfjax as rf
        >>> expansion = rf.ole(rf.RandomField(rf.Triangular(2.0)), [0.0])
        >>> round(rf.pointwise_error(expansion, [1.0]).item(), 3)
        0.75
    """
    return guarded(expansion, _at_points(expansion, points), OF_COVARIANCE)


def _at_points(expansion: Expansion, points: ArrayLike) -> Float[Array, "P n n"]:
    errors = _pointwise(*_parts(expansion, points))
    check_finite(expansion._latent, errors)
    return errors


def mean_error(
    expansion: Expansion, domain: Domain | Quadrature | ArrayLike
) -> Float[Array, "n n"]:
    """The average of `pointwise_error` over a domain.

    Args:
        expansion: The expansion.
        domain: A `Box`, a `Mesh`, a `Quadrature`, or points `(P, d)` of equal weight.

    Returns:
        An array `(n, n)`.

    Example:
        >>> import rfjax as rf
        >>> expansion = rf.ole(rf.RandomField(rf.Triangular(2.0)), [0.0])
        >>> round(rf.mean_error(expansion, rf.Box(0, 2)).item(), 2)
        0.67
    """
    points, weights = error_rule(domain)
    # Two modes that turn into each other keep their sum over the domain, so this needs no guard.
    return _average(_at_points(expansion, points), to_device(weights / weights.sum()))


@jax.jit
def _average(errors: Array, shares: Array) -> Array:
    return jnp.sum(shares[:, None, None] * errors, axis=0)


def max_error(expansion: Expansion, domain: Domain | Quadrature | ArrayLike) -> Float[Array, " n"]:
    """Each component's largest relative variance error (Li and Der Kiureghian 1992, Eq. 18).

    The search takes in a domain's corners and edges. In a box it also follows the gradient from the
    worst point.

    Args:
        expansion: The expansion.
        domain: A `Box`, a `Mesh`, a `Quadrature`, or points `(P, d)` of equal weight.

    Returns:
        An array `(n,)`.

    Example:
        >>> import rfjax as rf
        >>> expansion = rf.ole(rf.RandomField(rf.Triangular(2.0)), [0.0])
        >>> round(rf.max_error(expansion, rf.Box(0, 1)).item(), 2)
        0.75
    """
    domain = as_domain(domain)
    points = error_rule(domain).points
    if isinstance(domain, Domain):
        points = np.concatenate([domain._extremes(), points])
    errors = pointwise_error(expansion, points)
    parts, start = _parts(expansion, points)
    if not isinstance(domain, Box) or domain.dimension > 3:
        return jnp.diagonal(errors.max(axis=0))
    limits = np.array([domain.lower, domain.upper]) - np.asarray(start.origin, np.float64)
    largest = _pattern_search(parts, start, errors, to_device(limits))
    return guarded(expansion, largest, OF_COVARIANCE)


@jit
def _pattern_search(
    parts: Parts, points: Points, errors: Array, limits: Float[Array, "2 d"]
) -> Array:
    """A shrinking pattern search from each component's worst point."""
    start = points.take(jnp.diagonal(errors.argmax(axis=0)))
    n, d = start.offsets.shape
    stencil = tensor_points([np.linspace(-1, 1, 5)] * d) * ERROR_POINTS ** (-1 / d)
    own = np.arange(n)

    def step(centres: Array, scale: Array) -> tuple[Array, Array]:
        trial = jnp.clip(centres[:, None] + scale * stencil * (limits[1] - limits[0]), *limits)
        errors = _pointwise(parts, Points(start.origin, trial.reshape(-1, d)))
        errors = errors.reshape(n, -1, n, n)[own, :, own, own]
        return trial[own, errors.argmax(axis=1)], errors.max(axis=1)

    return jax.lax.scan(step, start.offsets, 0.4 ** jnp.arange(10))[1][-1]


def error_curves(expansion: Expansion, domain: Domain | Quadrature | ArrayLike) -> tuple[Any, Any]:
    """The mean and the largest variance error `(m, n)` of each truncation. Not for `jit`."""
    domain = as_domain(domain)
    points, weights = error_rule(domain)
    if isinstance(domain, Domain):
        points = np.concatenate([points, domain._extremes()])
    chunks = 1 + len(points) * expansion.field.components * expansion._modes // 2**23
    points = np.pad(points, ((0, -len(points) % chunks), (0, 0)), mode="edge")
    shares = np.pad(weights / weights.sum(), (0, len(points) - len(weights)))
    mean = largest = 0.0
    for chunk, share in zip(np.split(points, chunks), np.split(shares, chunks)):
        covariance, basis, c = jax.device_get(_covariance_and_shapes(*_parts(expansion, chunk)))
        check_finite(expansion._latent, basis)
        explained = basis * (basis if c is None else 2 * c - basis)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        errors = variance[..., None] - np.cumsum(explained, axis=-1, dtype=np.float64)
        mean = mean + np.tensordot(share, errors, 1).T
        largest = np.maximum(largest, errors.max(0).T)
    return mean, largest


@jit
def _covariance_and_shapes(parts: Parts, points: Points) -> tuple[Array, Array, Array | None]:
    latent, shapes, projection = parts

    def block(points: Points) -> tuple[Array, Array, Any]:
        c = None if projection is None else projection(points)
        return latent.point_covariance(points), shapes(points), c

    return map_blocks(block, points, shapes.width + latent.width)
