"""A loss as a function of the unconstrained vector, with its gradient, on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._model.parameters.vector import Parameters, Vector
from ..._utils.arrays import to_argument
from ..._utils.compiling import jit_with


class Evaluation(NamedTuple):
    """The loss at one point."""

    value: float  # with the barrier; infinite unless it and the gradient are finite
    gradient: Vector
    values: Vector  # of the free parameters
    score: float  # the second result of the loss
    information: Float[np.ndarray, "free free"] | None = None  # the expected Hessian, if known


def _evaluate(raw: Array, parameters: Parameters, loss: Any) -> Any:
    def total(raw: Array) -> tuple[Array, tuple[Array, Array]]:
        module, values = parameters.decode(raw)
        value, score = loss(parameters, module)
        return value, (values, score)

    return jax.value_and_grad(total, has_aux=True)(raw)


def objective(
    parameters: Parameters, loss: Any, work: float = np.inf
) -> Callable[[Vector], Evaluation]:
    """`loss(parameters, module)` gives the value to lower, with any barrier, and a score to report.

    `work` is as for `jit`.
    """
    compiled = jit_with(_evaluate, work, parameters, loss)

    def evaluate(raw: Vector) -> Evaluation:
        (value, (values, score)), gradient = jax.tree.map(
            lambda x: np.asarray(x, np.float64), compiled(to_argument(raw))
        )
        finite = np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(values).all()
        return Evaluation(float(value) if finite else np.inf, gradient, values, float(score))

    return evaluate
