"""Fisher scoring: Vecchia's likelihood, gradient and information in one pass (Guinness 2021).

Given its neighbours, a value has the log density `−r²/2 − λ`, with r its standardized residual and
λ the log of its std. Its information is `u uᵀ + 2 dλ dλᵀ`, where `u = dr + r dλ` is the change in
its mean. The derivatives come from forward mode, so any kernel and any marginal will do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.parameters.vector import Parameters, Vector
from ..._numerics.linalg.arithmetic import einsum, safe_divide
from ..._utils.arrays import to_argument
from ..._utils.compiling import jit
from ..likelihood.conditionals import Conditionals
from ..optimize.objective import Evaluation
from .noise import NOISE, Model

# Newton's method takes a noise whose best value is 0 there at once. It then has no gradient, and
# cannot leave again. With this much more curvature, each step leaves a tenth of it.
NOISE_DAMPING = 1.1


def score(
    parameters: Parameters,
    penalty: Callable[[Parameters, Model], Array],
    conditionals: list[Conditionals],
    shrink: bool,
    raw: Vector,
) -> Evaluation:
    """Minus the log-likelihood plus the penalty, with the gradient and the information."""
    passes = [_pass(to_argument(raw), parameters, penalty, each, shrink) for each in conditionals]
    passes = jax.tree.map(lambda x: np.asarray(x, np.float64), passes)
    cost, gradient, information = map(sum, zip(*(likelihood for likelihood, _ in passes)))
    added, added_gradient, values, jacobian = passes[0][1]
    gradient += added_gradient
    information += np.diag(_noise_curvature(parameters, raw, gradient))
    finite = all(np.isfinite(x).all() for x in (cost + added, information, gradient, values))
    value = float(cost + added) if finite else np.inf
    return Evaluation(value, gradient, values, -float(cost), information, jacobian)


@jit
def _pass(
    raw: Float[Array, " free"],
    parameters: Parameters,
    penalty: Callable[[Parameters, Model], Array],
    conditionals: Conditionals,
    shrink: bool,
) -> Any:
    def terms(raw: Array) -> Any:
        model, values = parameters.decode(raw)
        residuals, log_stds = conditionals.terms(model.field, model.noise, shrink)
        results = residuals, log_stds, penalty(parameters, model), values
        return results, results

    slopes, (residuals, log_stds, added, values) = jax.jacfwd(terms, has_aux=True)(raw)
    d_residuals, d_log_stds, d_added, d_values = slopes
    weights = conditionals.measured_weights()
    cost = jnp.sum(weights * (residuals**2 / 2 + log_stds + np.log(2 * np.pi) / 2))
    gradient = einsum("br,brp->p", weights, residuals[..., None] * d_residuals + d_log_stds)
    parts = jnp.stack([d_residuals + residuals[..., None] * d_log_stds, 2**0.5 * d_log_stds])
    information = einsum("kbrp,kbrq->pq", weights[..., None] * parts, parts)
    return (cost, gradient, information), (added, d_added, values, d_values)


def _noise_curvature(parameters: Parameters, raw: Vector, gradient: Vector) -> Vector:
    """The curvature that the information lacks, because a noise acts through its square.

    It is all that there is at a noise of 0. The variance is `sinh² x`, but for a factor.
    """
    is_noise = np.zeros(len(raw), bool)
    for group in parameters.groups:
        is_noise[list(group.places)] = group.link is NOISE
    return NOISE_DAMPING * is_noise * np.abs(safe_divide(2 * gradient, np.tanh(2 * raw)))
