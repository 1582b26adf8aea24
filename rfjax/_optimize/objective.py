"""A loss as a function of the unconstrained vector, with its gradient, on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._parameters.vector import Parameters, Vector
from .._utils.arrays import to_argument


class Evaluation(NamedTuple):
    """The loss at one point."""

    value: float  # with the barrier; infinite unless it and the gradient are finite
    gradient: Vector
    values: Vector  # of the free parameters
    score: float  # the second result of the loss


@eqx.filter_jit
def _evaluate(raw: Array, parameters: Parameters, loss: Any, weight: Array) -> Any:
    def total(raw: Array) -> tuple[Array, tuple[Array, Array]]:
        module, values = parameters.decode(raw)
        value, score = loss(module)
        return value + weight * parameters.barrier(module), (values, score)

    return jax.value_and_grad(total, has_aux=True)(raw)


def objective(parameters: Parameters, loss: Any, weight: float) -> Callable[[Vector], Evaluation]:
    """`loss(module)` gives the value to lower, and a score to report. `weight` is the barrier's."""

    def evaluate(raw: Vector) -> Evaluation:
        (value, (values, score)), gradient = jax.tree.map(
            lambda x: np.asarray(x, np.float64),
            _evaluate(to_argument(raw), parameters, loss, to_argument(weight)),
        )
        finite = np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(values).all()
        return Evaluation(float(value) if finite else np.inf, gradient, values, float(score))

    return evaluate
