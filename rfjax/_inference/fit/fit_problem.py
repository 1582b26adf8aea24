"""A fit's arguments, checked, and its likelihood as an objective to lower."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._fields.preparation import as_known, needs_correction, prior_of
from ..._gaussian.density.accuracy import Accuracy
from ..._gaussian.density.approximation import Approximation, approximations
from ..._gaussian.density.padding import COARSE_SIZES, padded, padded_size
from ..._gaussian.plan import DENSE, ladder
from ..._gaussian.readings.expectation_propagation import PROPAGATION_WORK, needs_neighbours
from ..._gaussian.readings.observations import Data
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.nataf_repair import Shrunk, shrunk
from ..._model.parameters.declared import with_array_leaves
from ..._model.parameters.names import Names, as_names
from ..._model.parameters.selection import Selection, Ties, select_parameters
from ..._model.parameters.vector import Parameters, Vector
from ..._numerics.neighbours.nearest import other_neighbours
from ..._utils.arrays import as_leaf, to_argument, to_device, traced
from ..._utils.checks import as_count
from ..._utils.compiling import jit, jit_small
from ..._utils.threads import SMALL_ORDER
from ..likelihood.log_likelihood import Stacks, Terms, accuracy, leave_one_out, log_likelihood_terms
from ..likelihood.realizations import Realizations, Search, arrange, as_realizations
from ..likelihood.reml import coefficients, mean_profile
from ..optimize.lbfgs import Iterate, Objective
from ..optimize.objective import Evaluation, objective
from .diagnostics import check_data, check_positive, check_trends
from .noise import (
    Model,
    noise_level,
    with_noise_labels,
    with_noise_pattern,
    with_shared_noise_links,
)
from .regression import PooledData
from .scoring import Conditionals, score
from .starting_values import StartingValues, is_length

# The weight of the barrier, in units of log-likelihood: too small to move an estimate inside.
BARRIER = 1e-3
NEIGHBOURS = 30  # enough for most single structures, which the fit then checks
MOST_NEIGHBOURS = 120  # A fit takes dozens of passes, and these cost 16 times as much as 30.


class Use(NamedTuple):
    """How a likelihood will be used. Those with the same use share their compiled programs."""

    evaluations: int  # about how many, with the gradient
    sizes: tuple[int, ...] = ()  # to which data are padded, if one is large enough


ONE_FIT = Use(40, COARSE_SIZES)
POSTERIOR = Use(2000)


class Penalty(eqx.Module):
    """What is added to minus the log-likelihood."""

    log_prior: Callable[..., Array] | None

    def __call__(self, parameters: Parameters, model: Model) -> Array:
        prior = 0.0 if self.log_prior is None else self.log_prior(model.field, model.noise)
        if np.size(prior) != 1:
            raise TypeError(f"log_prior must return one number, got shape {np.shape(prior)}.")
        return BARRIER * parameters.barrier(model) - jnp.reshape(prior, ())


class Cost(eqx.Module):
    """The number to minimize, and the log-likelihood."""

    stacks: Stacks
    reml: Terms
    penalty: Penalty
    shrink: bool

    def __call__(self, parameters: Parameters, model: Model) -> tuple[Array, Array]:
        value, _ = log_likelihood_terms(
            model.field, model.noise, self.stacks, self.reml, self.shrink
        )
        return self.penalty(parameters, model) - value, value


@jit_small
def corrected_kernel(parameters: Parameters, raw: Array) -> Covariance:
    return prior_of(parameters.decode(raw)[0].field)[0]


class Problem(NamedTuple):
    """What is fitted, to which data, and by which likelihood."""

    parameters: Parameters
    data: list[Data]  # with the pattern of their noise, which the model's multiplies
    reml: Terms
    log_prior: Callable[..., Array] | None
    approximation: Approximation | None  # None is the exact likelihood
    use: Use
    may_score: bool = True  # False once Fisher scoring has failed

    @property
    def size(self) -> int:
        """The number of values in the largest realization."""
        return max(len(each.entries) for each in self.data)

    @property
    def values(self) -> int:
        return sum(len(each.entries) for each in self.data)

    @property
    def is_small(self) -> bool:
        """Whether it is exact, and takes less time to evaluate than to compile."""
        return self.approximation is None and self.size <= SMALL_ORDER

    @property
    def has_small_matrices(self) -> bool:
        return self.is_small or self.approximation is not None

    @property
    def propagates(self) -> bool:
        """Whether some readings need expectation propagation."""
        if self.approximation is not None and self.approximation.local_slope:
            return False
        marginals = self.parameters.module.field.marginals
        return any(needs_neighbours(marginals, each) for each in self.data)

    @property
    def can_score(self) -> bool:
        """Whether the likelihood is a plain sum of normal densities given neighbours.

        Several realizations are left out, since they may share their factorizations.
        """
        if self.approximation is None or self.approximation.inducing or not self.may_score:
            return False
        return len(self.data) == 1 and self.reml is False and not self.propagates

    def with_approximation(self, **settings: Any) -> "Problem":
        """With these settings of its approximation changed."""
        assert self.approximation is not None
        return self._replace(approximation=self.approximation._replace(**settings))

    def model(self, point: Iterate) -> Model:
        return self.parameters.filled(point.at.values)

    def objective(self, terms: int | None = None) -> Objective:
        """With `terms`, it is that of Fisher scoring, from about so many of each realization's."""
        if terms or self.can_score:
            return self.scoring(terms or self.size)
        stacks, _ = self.arranged(self.approximation)

        @functools.cache
        def with_repair(shrink: bool) -> Objective:
            cost = Cost(stacks, self.reml, Penalty(self.log_prior), shrink)
            return objective(self.parameters, cost, self.use.evaluations * self.work())

        return lambda raw: with_repair(self.needs_shrinking(raw))(raw)

    def scoring(self, terms: int) -> Objective:
        assert self.approximation is not None
        field = self.parameters.module.field
        conditionals = [Conditionals.of(field, x, self.approximation, terms) for x in self.data]
        penalty = Penalty(self.log_prior)

        def evaluate(raw: Vector) -> Evaluation:
            return score(self.parameters, penalty, conditionals, self.needs_shrinking(raw), raw)

        return evaluate

    def needs_shrinking(self, raw: Vector) -> bool:
        """Whether the Nataf-corrected kernel needs a repair here.

        Few fits do, and its derivative takes longer to compile than all the rest.
        """
        if not needs_correction(self.parameters.module.field):
            return False
        kernel = shrunk(
            corrected_kernel(self.parameters, to_argument(raw)), self.parameters.dimension
        )
        return isinstance(kernel, Shrunk) and bool(np.asarray(kernel.weight))

    def arranged(
        self, approximation: Approximation | None, search: Search = None
    ) -> tuple[Stacks, list[int]]:
        pad = functools.partial(padded, sizes=self.use.sizes if len(self.data) == 1 else ())
        return arrange(self.parameters.module.field, self.data, approximation, search, pad)

    def work(self) -> float:
        """About how many numbers one evaluation computes."""
        size = padded_size(self.size, self.use.sizes)
        width = size if self.approximation is None else self.approximation.neighbours**2
        return len(self.data) * size * (width + PROPAGATION_WORK * self.propagates)

    def accuracy(self, point: Iterate) -> Accuracy:
        model = self.model(point)
        stacks, _ = arrange(model.field, self.data, self.approximation)
        return accuracy(model.field, model.noise, stacks, self.needs_shrinking(point.raw))

    def residuals(self, model: Model, shrink: bool) -> list[Float[np.ndarray, "L n"]]:
        """The leave-one-out residuals of each realization."""
        local = self.approximation and self.approximation._replace(inducing=0)
        stacks, order = self.arranged(local, other_neighbours)
        tables = jit(leave_one_out, self.work())(model.field, model.noise, stacks, shrink)
        residuals = [each for table in map(np.asarray, tables) for batch in table for each in batch]
        places = np.argsort(order)
        return [residuals[place][: len(data.values)] for place, data in zip(places, self.data)]

    def describe(self, likelihood_error: float) -> str:
        """The method, for the first line of a fit's table."""
        text = "Maximum likelihood" if self.reml is False else "REML"
        text += " with a prior" if self.log_prior else ""
        text += f" on {self.values:,} values"
        if self.approximation is None:
            return text
        text += f" (Vecchia, {self.approximation.neighbours} neighbours"
        if likelihood_error >= 1:
            text += f"; log-likelihood off by about {likelihood_error:.0f}"
        return text + ")"


class Setup(NamedTuple):
    """The checked arguments of a fit."""

    field: RandomField
    given: list[Data]  # with their own noise
    problem: Problem
    starting_values: StartingValues
    plans: list[Approximation | None]  # ever more accurate. The problem has the first.

    def with_problem(self, **settings: Any) -> "Setup":
        return self._replace(problem=self.problem._replace(**settings))


def set_up(
    caller: str,
    field: RandomField,
    observations: Realizations,
    fixed: Names,
    free: Names,
    tied: Ties,
    neighbours: int | None,
    use: Use = ONE_FIT,
) -> Setup:
    """Check the arguments of a fit, and choose its likelihood. `caller` is the public function."""
    given = as_realizations(field, observations)
    if traced(field, given):
        raise TypeError(
            f"{caller} runs its own loop: call it outside jit, grad and vmap. Use log_likelihood "
            "inside them."
        )
    size = max(len(data.entries) for data in given)
    dimension = given[0].sites.dimension
    plans = _plans(field.kernel, dimension, size, neighbours)

    field = with_array_leaves(as_known(field))
    pool = PooledData.of(given)
    level = noise_level(given)
    model = Model(field, to_device(level), to_device(0.05 * pool.scales() / pool.noise_units()))
    selection = select_parameters(model, fixed, free, tied, dimension)
    selection = _without_spin(selection)
    check_data(selection.module.field, selection.free, pool)
    selection = with_noise_labels(selection, pool.is_relative, as_names("free", free))
    selection = with_shared_noise_links(selection)
    parameters = Parameters(selection, dimension)
    data = [with_noise_pattern(each, level, selection) for each in given]
    if len(data) == 1:  # Faults in one of several realizations are named when the search starts.
        check_positive(field, data[0])
    starting_values = StartingValues(parameters, selection, pool)
    check_trends(starting_values)
    problem = Problem(parameters, data, False, None, plans[0], use)
    return Setup(field, given, problem, starting_values, plans)


def _without_spin(selection: Selection) -> Selection:
    """Of three free angles, fix the one that turns two tied lengths into each other.

    It has no effect, and would leave the other two angles undetermined as well.
    """
    free, slots = selection.free, selection.slots
    spins = []
    for leaf in {entry.leaf for entry in free if entry.name == "angles"}:
        angles = [i for i, entry in enumerate(free) if entry.leaf == leaf]
        own = [i for i, x in enumerate(free) if x.owner is free[angles[0]].owner and is_length(x)]
        for a, b in itertools.combinations(own, 2):
            others = {0, 1, 2} - {free[a].axis, free[b].axis}
            if len(angles) == 3 and slots[a] == slots[b] and len(others) == 1:
                spins.append(angles[2 - others.pop()])  # The angles are about z, y and x.
    kept = [i for i in range(len(free)) if i not in spins]
    return selection._replace(
        free=[free[i] for i in kept],
        fixed=selection.fixed + [free[i] for i in spins],
        slots=np.unique(slots[kept], return_inverse=True)[1],
    )


def _plans(
    kernel: Covariance, dimension: int, size: int, neighbours: int | None
) -> list[Approximation | None]:
    """The likelihoods to try for this many values. None is the exact one."""
    if neighbours is not None:
        neighbours = as_count("neighbours", neighbours)
        return approximations(kernel, dimension, [neighbours if neighbours < size - 1 else DENSE])
    first, *closer = ladder("likelihood", size, 1, NEIGHBOURS)
    closer = [count for count in closer if count is DENSE or count <= MOST_NEIGHBOURS]
    plans = approximations(kernel, dimension, [first, *closer])
    return [plans[0], None] if DENSE in closer and is_exact_quick(size) else plans


def is_exact_quick(size: int) -> bool:
    """Whether an exact fit is quicker than one with inducing points, which triple the cost."""
    return ladder("likelihood", size, 1, 3 * NEIGHBOURS)[0] is DENSE


def restricted(setup: Setup) -> Setup:
    """For REML, which integrates out the coefficients of the mean that are free."""
    numbered = setup.problem.parameters.numbered().field
    terms = as_leaf(coefficients(mean_profile(numbered)) >= 0)
    return setup.with_problem(reml=terms)
