"""The posterior density, in coordinates `x` whose prior is standard normal."""

from collections.abc import Callable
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
Steps = Float[np.ndarray, "k p"]  # each along the coordinate of one mean, by about a std

BLOCK = 32  # points in one call, so that one compilation serves any number
WIDE_BLOCK = 256  # on an accelerator, which takes them all at once
TABLE_WORK = 4e5  # of a Nataf correction that has no closed form, or of its repair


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
        self.size = prior.mixing.shape[1]
        marginals = parameters.module.field.marginals or ()
        tables = shrink + sum(type(each) not in (Normal, Lognormal) for each in marginals)
        self.work = problem.work() + TABLE_WORK * tables  # of one value
        cost = Cost(stacks, False, Penalty(None), shrink)
        work = problem.use.evaluations * problem.work()
        self._likelihood = objective(parameters, cost, work)
        self._with_jacobian = jit_with(_with_jacobian, 0, prior)
        self._values = Rowwise(_values, 0, 1, prior, parameters)
        # Values are needed far more often than gradients, so their program is always optimized.
        work = max(work, MODERATE_WORK)
        self._log_densities = Rowwise(_log_density, work, problem.work(), prior, parameters, cost)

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
        return self._log_densities.map(x, threads=self.problem.has_small_matrices)

    def values(self, x: Rows) -> Float[np.ndarray, "S free"]:
        """The free parameters of each row."""
        return self._values.map(x, threads=False)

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


class Rowwise:
    """`function(x, *fixed)` for any number of rows x, as one compiled program.

    `work` is as for `jit`, and `numbers` is about how many one row holds at once.
    """

    def __init__(self, function: Any, work: float, numbers: float, *fixed: Any) -> None:
        at_once = np.clip(device_block_size(BLOCK_NUMBERS) // numbers, 1, WIDE_BLOCK)
        self.size = BLOCK if on_cpu() else int(at_once)
        self.program = jit_with(_in_turn if on_cpu() else _at_once, work, function, *fixed)

    def map(self, x: Rows, threads: bool, then: Callable[..., Any] = lambda _, y: y) -> np.ndarray:
        """`then(rows, results)` reduces each block on the host."""

        def block(rows: Rows) -> np.ndarray:
            filled = to_argument(np.resize(rows, (self.size, x.shape[1])))
            results = self.program(filled, np.int32(len(rows)))
            return then(rows, jax.tree.map(lambda y: np.asarray(y, float)[: len(rows)], results))

        def in_turn(rows: Rows) -> np.ndarray:
            return np.concatenate(
                list(map(block, np.split(rows, range(0, len(rows), self.size)[1:])))
            )

        if not (threads and on_cpu() and len(x) > 1):
            return in_turn(x)
        return np.concatenate(in_parallel(in_turn, np.array_split(x, min(MOST_THREADS, len(x)))))


def _in_turn(x: Array, count: Array, function: Any, *fixed: Any) -> Any:
    """Only the first `count` rows are computed."""
    one = jax.jit(lambda row: function(row, *fixed))  # so that it is traced once

    def add(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda table, y: table.at[i].set(y), results, one(x[i]))

    empty = jax.tree.map(lambda y: jnp.zeros((len(x), *y.shape)), jax.eval_shape(one, x[0]))
    return jax.lax.fori_loop(0, count, add, empty)


def _at_once(x: Array, _: Array, function: Any, *fixed: Any) -> Any:
    return jax.vmap(lambda row: function(row, *fixed))(x)


def _log_density(x: Array, prior: Prior, parameters: Parameters, cost: Cost) -> Float[Array, ""]:
    module, _ = parameters.decode(prior(x))
    total = cost(parameters, module)[0] + jnp.sum(x**2) / 2
    return jnp.where(jnp.isfinite(total), -total, -jnp.inf)


def _with_jacobian(x: Array, prior: Prior) -> tuple[Array, Array]:
    def twice(x: Array) -> tuple[Array, Array]:
        return (raw := prior(x)), raw

    return jax.jacfwd(twice, has_aux=True)(x)


def _values(x: Array, prior: Prior, parameters: Parameters) -> Array:
    return parameters.decode(prior(x))[1]
