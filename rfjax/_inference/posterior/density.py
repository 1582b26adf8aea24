"""The posterior density, in coordinates `x` whose prior is standard normal."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.marginals.distributions import Lognormal, Normal
from ..._model.parameters.vector import Parameters, Vector
from ..._utils.arrays import to_argument
from ..._utils.backend import device_block_size, on_cpu
from ..._utils.compiling import MODERATE_WORK, jit_with
from ..._utils.points import BLOCK_NUMBERS
from ..._utils.threads import MOST_THREADS, in_parallel
from ..fit.fit_problem import Cost, Penalty, Problem
from ..optimize.objective import Evaluation, objective
from .priors import Prior

Point = Float[np.ndarray, " k"]
Rows = Float[np.ndarray, "S k"]
Model = tuple[Prior, Parameters, Cost]

BLOCK = 32  # points in one call, so that one compilation serves any number
WIDE_BLOCK = 256  # on an accelerator, which takes them all at once


class Density:
    """The density, on the host.

    `shrink` is whether the Nataf-corrected kernel may need a repair.
    """

    def __init__(
        self, problem: Problem, prior: Prior, parameters: Parameters, shrink: bool
    ) -> None:
        stacks, _ = problem.arranged(problem.approximation)
        self.problem = problem
        self.prior = prior
        self.parameters = parameters
        self.cost = Cost(stacks, False, Penalty(None), shrink)
        self.size = prior.mixing.shape[1]
        work = problem.use.evaluations * problem.work()
        self._likelihood = objective(parameters, self.cost, work)
        self._with_jacobian = jit_with(_with_jacobian, 0, prior)
        self._values = jit_with(_values, 0, prior, parameters)
        # Values are needed far more often than gradients, so their program is always optimized.
        function = _log_densities_in_turn if on_cpu() else _log_densities_at_once
        work = max(work, MODERATE_WORK)
        self._log_densities = jit_with(function, work, prior, parameters, self.cost)

    @property
    def work(self) -> float:
        """The cost of one value of the likelihood: about its milliseconds on two cores.

        It decides how many values to take. A clock would make the result depend on the machine.
        """
        sizes = np.array([len(data.entries) for data in self.problem.data], float)
        work = 0.1 + np.sum(4e-5 * sizes**2 + 1e-8 * sizes**3)
        if self.problem.approximation is not None:
            work = 1e-4 * sizes.sum() * self.problem.approximation.neighbours**2
        kinds = [type(each) for each in self.parameters.module.field.marginals or ()]
        for data in self.problem.data:  # expectation propagation
            if data.censored is not None:
                work += 0.15 * len(data.noisy)
            elif self.problem.propagates:
                work += 0.06 * len(data.noisy)
        work += 3 * sum(kind not in (Normal, Lognormal) for kind in kinds)  # tables for Nataf
        return float(work)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """For jobs that evaluate this density: in threads, if one alone leaves cores idle."""
        if len(items) > 1 and on_cpu() and self.problem.has_small_matrices:
            return in_parallel(function, items)
        return list(map(function, items))

    def objective(self, x: Point) -> Evaluation:
        """Minus the log density, with its gradient. The score is the log-likelihood."""
        raw, jacobian = self.unconstrained(x)
        at = self._likelihood(raw)
        return at._replace(value=at.value + x @ x / 2, gradient=at.gradient @ jacobian + x)

    def unconstrained(self, x: Point) -> tuple[Vector, Float[np.ndarray, "free k"]]:
        """The vector that `parameters` decodes, and its derivative."""
        jacobian, raw = self._with_jacobian(to_argument(x))
        return np.asarray(raw, np.float64), np.asarray(jacobian, np.float64)

    def log_densities(self, x: Rows) -> Float[np.ndarray, " S"]:
        """The log density of each row, which is −inf for an invalid model."""
        if on_cpu():
            parts = np.array_split(x, min(MOST_THREADS, len(x)))
            in_turn = functools.partial(_in_blocks, self._log_densities, BLOCK)
            return np.concatenate(self.map(in_turn, parts))
        numbers = sum(len(data.entries) ** 2 for data in self.problem.data)
        size = int(np.clip(device_block_size(BLOCK_NUMBERS) // numbers, 1, WIDE_BLOCK))
        return _in_blocks(self._log_densities, size, x)

    def log_density(self, x: Point) -> float:
        return float(self.log_densities(x[None])[0])

    def values(self, x: Rows) -> Float[np.ndarray, "S free"]:
        """The free parameters of each row."""
        return _in_blocks(self._values, BLOCK, x)

    def coordinates(self, values: Vector) -> Point:
        """The coordinates that give these values, by Newton's method, but no more than 3 from 0.

        A maximum likelihood estimate can lie anywhere on a plateau, such as at a length of 1e9.
        """
        wanted = self.parameters.encode(values)
        x = np.zeros(self.size)
        for _ in range(30):
            raw, jacobian = self.unconstrained(x)
            step = np.linalg.lstsq(jacobian, np.nan_to_num(wanted - raw), rcond=1e-30)[0]
            x = np.clip(x + np.clip(step, -0.5, 0.5), -3, 3)
        return x


def log_density(prior: Prior, parameters: Parameters, cost: Cost, x: Array) -> Float[Array, ""]:
    module, _ = parameters.decode(prior(x))
    total = cost(parameters, module)[0] + jnp.sum(x**2) / 2
    return jnp.where(jnp.isfinite(total), -total, -jnp.inf)


def _with_jacobian(x: Array, prior: Prior) -> tuple[Array, Array]:
    def twice(x: Array) -> tuple[Array, Array]:
        return (raw := prior(x)), raw

    return jax.jacfwd(twice, has_aux=True)(x)


def _log_densities_in_turn(x: Array, count: Array, *model: *Model) -> Array:
    def add(i: Array, log_densities: Array) -> Array:
        return log_densities.at[i].set(log_density(*model, x[i]))

    return jax.lax.fori_loop(0, count, add, jnp.zeros(len(x)))


def _log_densities_at_once(x: Array, _: Array, *model: *Model) -> Array:
    return jax.vmap(lambda row: log_density(*model, row))(x)


def _values(x: Array, _: Array, prior: Prior, parameters: Parameters) -> Array:
    return jax.vmap(lambda row: parameters.decode(prior(row))[1])(x)


def _in_blocks(function: Any, size: int, x: Rows) -> np.ndarray:
    """`function(block, count)`, where only the first `count` rows of a block count."""
    results = []
    for first in range(0, len(x), size):
        rows = x[first : first + size]
        block = to_argument(np.resize(rows, (size, x.shape[1])))
        result = function(block, np.int32(len(rows)))
        results.append(np.asarray(result, np.float64)[: len(rows)])
    return np.concatenate(results)
