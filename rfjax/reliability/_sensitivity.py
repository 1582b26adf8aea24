"""The derivative of a probability: the integral of `−∂g/∂θ / |∇g|` over the limit surface.

That ratio is the speed at which the surface moves. It is taken on the surface itself, where it
does not depend on how `g` is scaled or squashed.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._utils.arrays import to_device, to_indices
from .._utils.checks import expect
from ._limit_state import Indices, LimitState, Rows, Values, differentiating
from ._limit_surface import (
    BLOCK,
    STEP,
    Jumps,
    Surface,
    checked_slopes,
    jump_heights,
    surface_points,
)
from ._result import Result, failures_of, surface_of

GROUPS = 32  # of independent samples, whose scatter gives the error
LEAST_FAMILIES = 5  # of the samples that reach the surface; fewer leave the scatter unknown
# A jump is located to 1e-4 in ξ. If this relative change of the parameters moves it less than
# that, its part in the derivative is far below the sampling error.
RELATIVE_CHANGE = 0.05


class Sensitivity(NamedTuple):
    """The derivative of a probability, as `sensitivity` returns it.

    Attributes:
        derivative: A pytree like the parameters.
        error: Its standard error, with an allowance for bias. For FORM it is the probability's
            own relative error, times the derivative.

    Example:
        >>> import rfjax as rf
        >>> result = rf.reliability.form(lambda xi: 2.0 - xi[:, 0], 1)
        >>> derivative, error = rf.reliability.sensitivity(lambda t, xi: t - xi[:, 0], 2.0, result)
        >>> round(float(derivative), 3), float(error)
        (-0.054, 0.0)
    """

    derivative: Any
    error: Any


def sensitivity(h: Callable[[Any, Array], Array], parameters: Any, result: Result) -> Sensitivity:
    """The derivative of `result.probability` in a pytree of parameters, with its error.

    Args:
        h: The limit state as a function of the parameters and ξ, with one margin or with columns.
            It must work under `jit`.
        parameters: Any pytree with numbers in it, such as a dict, a kernel or a field.
        result: What `form`, `importance` or `subset` gave for `lambda xi: h(parameters, xi)`.

    Returns:
        A `Sensitivity`: the `derivative` and its `error`, each a pytree like the parameters.

    Raises:
        TypeError: If JAX cannot differentiate `h`.
        ValueError: If `h` is not the limit state of the result, is flat where it fails, or jumps
            at a place that moves with the parameters; or if too few samples lie near failure.

    Example:
        >>> import rfjax as rf
        >>> def h(capacity, xi):
        ...     return capacity - xi[:, 0]
        >>> result = rf.reliability.form(lambda xi: h(2.0, xi), 1)
        >>> round(float(rf.reliability.sensitivity(h, 2.0, result).derivative), 3)
        -0.054
    """
    expect("result", result, Result, "what form, subset or importance returned")
    parameters = jax.tree.map(_as_array, parameters)
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(parameters))):
        raise TypeError(f"parameters holds no number to differentiate in: {parameters!r:.60}.")
    compiled = eqx.filter_jit(h)
    limit = LimitState(lambda xi: compiled(parameters, xi), len(result.design_point), False)

    if (planes := surface_of(result)) is not None:
        lengths = checked_slopes(limit, planes)
        weights = planes.weights / np.where(lengths > 0, lengths, np.inf)
        size = min(len(weights), BLOCK)
        derivative = _flux(h, parameters, planes.xi, planes.columns, weights, size)
        return Sensitivity(derivative, jax.tree.map(lambda x: result.cov * np.abs(x), derivative))

    if (failures := failures_of(result)) is None:
        raise ValueError(
            "A result with given= has no derivative here, since the update depends on the "
            "parameters too. Compare the probabilities at two values of the parameter."
        )
    surface = surface_points(limit, failures)
    if _jumps_may_move(compiled, parameters, surface.jumps):
        raise ValueError(
            "g jumps from safe to failed, and no gradient shows how a jump moves. Write g without "
            "the jump, with one column for each way to fail, or compare the probabilities at two "
            "values of the parameter."
        )
    if len(np.unique(surface.points.families)) < LEAST_FAMILIES:
        raise ValueError(
            "No derivative can be given: too few independent samples lie near the limit surface. "
            "Take more, by a lower cov or a larger count. If failure is nearly certain, use -g."
        )
    return Sensitivity(*_integrated(h, parameters, surface, result))


def _jumps_may_move(h: Any, parameters: Any, jumps: Jumps) -> bool:
    """Whether a jump moves with the parameters.

    One that stays in place adds nothing to the derivative, as between two draws of a posterior's
    lengths.
    """
    if not len(jumps.inside):
        return False
    arrays, rest = eqx.partition(parameters, eqx.is_inexact_array)
    if not all(np.all(leaf) for leaf in jax.tree.leaves(arrays)):
        return True  # a parameter of 0 has no scale by which to change it
    random = np.random.default_rng(0)
    changes = jax.tree.map(lambda x: x * RELATIVE_CHANGE * random.uniform(0.5, 1, x.shape), arrays)

    def heights(sign: int) -> Values:
        moved = eqx.combine(jax.tree.map(lambda x, dx: x + sign * dx, arrays, changes), rest)
        limit = LimitState(lambda xi: h(moved, xi), jumps.inside.shape[1], False)
        return jump_heights(limit, jumps)

    here = heights(0)
    return not all((np.abs(heights(sign) - here) < here / 2).all() for sign in (-1, 1))


def _as_array(leaf: Any) -> Any:
    is_number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
    return to_device(leaf) if is_number or eqx.is_inexact_array(leaf) else leaf


def _integrated(h: Any, parameters: Any, surface: Surface, result: Result) -> tuple[Any, Any]:
    """The integral over the surface, and its error."""
    points = surface.points
    size = min(max(math.ceil(len(points.xi) / GROUPS), 1), BLOCK)
    groups = points.families % GROUPS
    parts = [
        _flux(h, parameters, own.xi, own.columns, own.weights, size)
        for own in (points.take(groups == group) for group in range(GROUPS))
    ]
    scale = math.sqrt(GROUPS * (1 + result.cov**2))
    # The share of the exits that are missed, since the path fails again within the same step.
    rate = surface.density / math.sqrt(2 * math.pi)
    bias = min(rate * STEP / 2 / max(1 - result.probability, 1e-12), 1.0)

    def error(*parts: np.ndarray) -> np.ndarray:
        return np.hypot(scale * np.std(parts, axis=0, ddof=1), bias * np.sum(parts, axis=0))

    return jax.tree.map(lambda *x: np.sum(x, axis=0), *parts), jax.tree.map(error, *parts)


def _flux(h: Any, parameters: Any, xi: Rows, columns: Indices, weights: Values, size: int) -> Any:
    """`−Σ weights ∂h/∂θ` in float64, `size` rows at a time."""
    total = jax.tree.map(lambda x: np.zeros(x.shape), eqx.filter(parameters, eqx.is_inexact_array))
    for start in range(0, len(xi), size):
        places = np.arange(start, start + size)
        rows = places % len(xi)
        own = weights[rows] * (places < len(xi))
        unit = np.abs(own).max() or 1  # small probabilities are out of float32's range
        arguments = to_device(xi[rows]), to_indices(columns[rows]), to_device(own / unit)
        with differentiating():
            part = _gradient(parameters, h, *arguments)
        total = jax.tree.map(lambda a, b, unit=unit: a - unit * np.float64(b), total, part)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(total)):
        raise ValueError(
            "The derivative of h in the parameters is not finite. Look for a root or a norm at 0, "
            "also in the unused branch of a jnp.where."
        )
    return total


@eqx.filter_jit
@eqx.filter_grad
def _gradient(parameters: Any, h: Any, xi: Array, columns: Array, weights: Array) -> Array:
    margins = jnp.asarray(h(parameters, xi)).reshape(len(xi), -1)
    return jnp.sum(weights * margins[jnp.arange(len(xi)), columns])
