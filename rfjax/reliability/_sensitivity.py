"""The derivative of a probability: the integral of `−∂g/∂θ / |∇g|` over the limit surface."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import to_device
from .._checks import expect
from .._messages import warn
from ._form import checked_tangent
from ._limit_state import NO_GRADIENT, LimitState, Rows, Values, differentiating
from ._result import Failures, Result, failures_of

GROUPS = 32  # of independent samples, whose scatter gives the error
BATCH = 256


class Sensitivity(NamedTuple):
    """Two pytrees like the parameters. FORM has no sampling error, and gives 0 for it."""

    derivative: Any
    error: Any


def sensitivity(h: Callable[[Any, Array], Array], parameters: Any, result: Result) -> Sensitivity:
    """The derivative of `result.probability` in a pytree of parameters, with its standard error.

    `result` is that of `g = lambda xi: h(parameters, xi)`, and `h` must work under `jit`.
    """
    expect("result", result, Result, "what form, subset or importance returned")
    parameters = jax.tree.map(_as_array, parameters)
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(parameters))):
        raise TypeError(f"parameters holds no number to differentiate in: {parameters!r:.60}.")
    compiled = eqx.filter_jit(h)
    limit = LimitState(lambda xi: compiled(parameters, xi), len(result.design_point), False)
    if not result.converged:
        warn("The probability cannot be trusted, and so neither can its derivative.")

    if (failures := failures_of(result)) is None:
        point = checked_tangent(limit, result.design_point)
        _check_same(point.is_sloped and abs(point.beta - result.beta) < 0.01)
        density = math.exp(-(result.beta**2) / 2) / math.sqrt(2 * math.pi)
        weight = np.array([density / np.linalg.norm(point.gradient)])
        derivative = _flux(h, parameters, point.xi[None], weight, 1)
        return Sensitivity(derivative, jax.tree.map(np.zeros_like, derivative))

    weights = _on_surface(limit, failures)
    size = math.ceil(np.count_nonzero(weights) / GROUPS)
    groups = ((failures.families % GROUPS == k) & (weights != 0) for k in range(GROUPS))
    parts = [_flux(h, parameters, failures.xi[own], weights[own], size) for own in groups]
    scale = math.sqrt(GROUPS * (1 + (result.cov or 0) ** 2))
    return Sensitivity(
        jax.tree.map(lambda *x: np.sum(x, axis=0), *parts),
        jax.tree.map(lambda *x: scale * np.std(x, axis=0, ddof=1), *parts),
    )


def _as_array(leaf: Any) -> Any:
    is_number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
    return to_device(leaf) if is_number or eqx.is_inexact_array(leaf) else leaf


def _check_same(same: Any) -> None:
    if not same:
        raise ValueError(
            "h(parameters, xi) is not the g that gave this result. Pass the same parameter values, "
            "and compute the result with g = lambda xi: h(parameters, xi)."
        )


def _on_surface(limit: LimitState, failures: Failures) -> Values:
    """Weights that turn a sum over the failures into an integral over the surface, by `1/|∇g|`.

    They extrapolate the shallower failures to depth 0, linearly, after taking out the exponential
    fall of their density. The layer thins as the samples grow, so the bias stays under the error.
    """
    count, size = len(failures.xi), min(len(failures.xi), BATCH)
    values, slopes = np.zeros(count), np.zeros(count)
    for start in range(0, count, size):
        index = np.arange(start, start + size) % count
        values[index], gradients = limit.linearized(failures.xi[index])
        slopes[index] = np.linalg.norm(gradients(), axis=1)
    if not np.isfinite(slopes).all() or np.mean(slopes > 0) < 0.8:
        raise ValueError(
            f"The gradient of h in xi is 0 or not finite at failing samples. {NO_GRADIENT}"
        )
    _check_same(np.median(np.abs(values - failures.values)) <= 0.01 * np.median(slopes))
    slopes = np.maximum(slopes, 1e-30 * slopes.max())
    depths, weights = -failures.values / slopes, failures.weights / failures.weights.sum()
    share = 0.6 * min(400 * np.sum(weights**2), 1) ** 0.2
    layer = np.quantile(depths, share, weights=weights, method="inverted_cdf")
    if not layer > 0:
        raise ValueError("g is exactly 0 at most failures. Let it go on falling below 0.")
    x = np.minimum(depths / layer, 1)
    return (x < 1) * failures.weights / slopes * (4 - 6 * x) / (layer * (1 - share) ** x)


def _flux(h: Any, parameters: Any, xi: Rows, weights: Values, size: int) -> Any:
    """`−Σ weights ∂h/∂θ` in float64, `size` rows at a time."""
    total = jax.tree.map(lambda x: np.zeros(x.shape), eqx.filter(parameters, eqx.is_inexact_array))
    for start in range(0, len(xi), size):
        index = np.arange(start, start + size)
        own = weights[index % len(xi)] * (index < len(xi))
        unit = np.abs(own).max() or 1  # small probabilities are out of float32's range
        with differentiating():
            part = _gradient(parameters, h, to_device(xi[index % len(xi)]), to_device(own / unit))
        total = jax.tree.map(lambda a, b, unit=unit: a - unit * np.float64(b), total, part)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(total)):
        raise ValueError(
            "The derivative of h in the parameters is not finite. Look for a root or a norm at 0, "
            "also in the unused branch of a jnp.where."
        )
    return total


@eqx.filter_jit
@eqx.filter_grad
def _gradient(parameters: Any, h: Any, xi: Array, weights: Array) -> Array:
    return jnp.sum(weights * h(parameters, xi))
