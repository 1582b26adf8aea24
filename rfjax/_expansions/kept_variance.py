"""The share of the variance that an expansion really keeps, measured between its nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Quadrature
from .._gaussian.kriging.shape_functions import Shapes
from .._gaussian.latent import Latent
from .._model.kernels.scalar import has_nugget
from .._utils.arrays import epsilon, to_device, traced, under_jit
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit, jit_small
from .._utils.messages import show, warn
from .._utils.points import Points, as_points, map_blocks

LOW = 0.9  # Below this share, stds are over 5% low, and there is a warning.
PROBES = 1021  # points, a prime so that they do not fall in step with a grid of nodes

Variances = Float[Array, "P n"]


def _variances(latent: Latent, shapes: Shapes, points: Points) -> tuple[Variances, Variances]:
    """Those that the expansion has, and those that it should have."""

    def block(points: Points) -> tuple[Array, Array]:
        wanted = jnp.diagonal(latent.point_covariance(points), axis1=1, axis2=2)
        hidden = latent.hidden_variance(points)
        return jnp.sum(shapes(points) ** 2, axis=-1) + hidden, wanted + hidden

    return map_blocks(block, points, latent.width + shapes.width)


def _share(drawn: Array, wanted: Array) -> Array:
    """`drawn / wanted`, or 1 where the data leave only round-off."""
    return jnp.where(wanted > 100 * epsilon(), drawn / jnp.maximum(wanted, epsilon()), 1)


def _arguments(rule: Quadrature) -> tuple[Points, Array]:
    return as_points(rule.points), to_device(rule.weights / rule.weights.sum())


def on_rule(
    latent: Latent, shapes: Shapes, rule: Quadrature, *, pointwise: bool = False
) -> Float[Array, ""]:
    """The share of the mean variance or, with `pointwise`, the mean of each point's own share.

    The second is lower where data leave little variance, since truncation takes most of that.
    """
    share_of_mean, mean_of_shares = _on_rule(latent, shapes, *_arguments(rule))
    return mean_of_shares if pointwise else share_of_mean


@jit
def _on_rule(latent: Latent, shapes: Shapes, points: Points, weights: Array) -> tuple[Array, Array]:
    def mean(values: Variances) -> Array:
        return jnp.sum(weights * values.mean(axis=1))

    drawn, wanted = _variances(latent, shapes, points)
    return _share(mean(drawn), mean(wanted)), mean(_share(drawn, wanted))


def remaining_variances(latent: Latent, rule: Quadrature) -> Float[np.ndarray, " n"]:
    """Each component's mean variance given the data, over that before; 1 if none is left."""
    points, weights = _arguments(rule)
    remaining = np.asarray(weights) @ np.asarray(_remaining(latent, points), np.float64)
    return np.where((remaining > 100 * epsilon()) & (latent.kriging is not None), remaining, 1)


@jit
def _remaining(latent: Latent, points: Points) -> Variances:
    def block(points: Points) -> Array:
        given = jnp.diagonal(latent.point_covariance(points), axis1=1, axis2=2)
        return given + latent.hidden_variance(points)

    return map_blocks(block, points, latent.width)


def after_conditioning(
    latent: Latent, shapes: Shapes, earlier: Latent, earlier_shapes: Shapes
) -> Float[Array, ""]:
    """The share of the conditional variance that is kept. Warns if much is lost, anywhere."""
    share, least, added_loss = _conditioned(latent, shapes, earlier, earlier_shapes)
    _warn_of_loss(least, added_loss)
    return share


@only_if_concrete
def _warn_of_loss(least: Array, added_loss: Array) -> None:
    cure = "Use rf.sampler(field.condition(data), where), or discretize that conditional field."
    if least < LOW:
        warn(
            f"The conditioned expansion keeps only {float(least):.0%} of the variance that the "
            f"data leave, so its samples will be too alike. {cure}"
        )
    elif added_loss > 1 - LOW:
        warn(
            "Near some of the data the conditioned expansion loses much of the variance, since it "
            f"is poor where they lie, as outside its domain: samples will be too alike. {cure}"
        )


@jit
def _conditioned(
    latent: Latent, shapes: Shapes, earlier: Latent, earlier_shapes: Shapes
) -> tuple[Array, Array, Array]:
    """The share kept in all, the least share of a component, and the largest loss that data add."""
    points = _between_nodes(earlier_shapes)
    drawn, wanted = _variances(latent, shapes, points)
    before, wanted_before = _variances(earlier, earlier_shapes, points)
    added = (wanted - drawn) - jnp.maximum(wanted_before - before, 0)
    added_loss = added.max(axis=0) / (wanted.mean(axis=0) + 1000 * epsilon())
    least = _share(drawn.mean(axis=0), wanted.mean(axis=0)).min()
    return _share(drawn.mean(), wanted.mean()), least, added_loss.max()


def _between_nodes(shapes: Shapes) -> Points:
    """Points between the nodes, if the domain is not known: each node moved toward another."""
    k = np.arange(PROBES) + 0.5
    # Multiples of the inverse golden ratio and plastic number fill an interval evenly.
    first, second = (shapes.anchors(to_device(x)) for x in (k / PROBES, k * 0.6180339887 % 1))
    step = to_device(k * 0.7548776662 % 1)[:, None] / 4
    offsets = first.offsets + step * (second.offsets - first.offsets)
    return jax.lax.stop_gradient(Points(first.origin, offsets))


def check_extrapolation(latent: Latent, shapes: Shapes, captured: Array, points: Points) -> None:
    """Warn of points at which the expansion has much less variance than at its nodes."""
    if traced(latent, shapes, points) or under_jit():
        return
    nodes = _anchors(shapes).to_host()
    places = points.to_host()
    if has_nugget(latent.kernel):
        some = as_points(places[np.linspace(0, len(places) - 1, 64).astype(int)])
        if (share := np.mean(np.asarray(_shares(latent, shapes, some)))) < 0.95 * captured:
            warn(
                f"An expansion has the nugget only at its nodes, and keeps {share:.0%} of the "
                "variance at these points, so samples will be too alike. Use rf.sampler."
            )
    margin = 0.1 * np.ptp(nodes, axis=0)
    beyond = np.maximum(nodes.min(axis=0) - places, places - nodes.max(axis=0)) - margin
    if (beyond <= 0).all():
        return
    farthest = places[beyond.argmax(axis=0)]
    shares = np.asarray(_shares(latent, shapes, as_points(farthest))).min(axis=1)
    shares = np.where(beyond.max(axis=0) > 0, shares, 1)
    if shares.min() < captured / 2:
        warn(
            f"At {show(farthest[shares.argmin()])}, outside its nodes, the expansion keeps only "
            f"{shares.min():.0%} of the variance, so samples will be too alike there. Discretize a "
            "domain that holds all the points."
        )


@jit_small
def _anchors(shapes: Shapes) -> Points:
    return shapes.anchors(to_device((np.arange(PROBES) + 0.5) / PROBES))


@jit
def _shares(latent: Latent, shapes: Shapes, points: Points) -> Variances:
    return _share(*_variances(latent, shapes, points))
