"""From a field and data to the maximum of the likelihood."""

from typing import NamedTuple, NoReturn

import numpy as np

from .._fields.field import RandomField
from .._fields.preparation import check_field
from .._kriging.observations import Data
from .._likelihood.approximation import default_approximation, kernel_metrics
from .._likelihood.log_likelihood import explain_non_finite
from .._likelihood.realizations import Realizations, as_realizations
from .._likelihood.reml import coefficients, mean_profile
from .._optimize.lbfgs import Iterate
from .._parameters.declared import with_array_leaves
from .._parameters.names import Names
from .._parameters.selection import Ties, select_parameters
from .._parameters.vector import Parameters
from .._utils.arrays import as_leaf, to_device, traced
from .._utils.checks import as_count
from .._utils.messages import precision_hint
from .ascent import Search
from .diagnostics import check_data, check_positive, check_trends
from .fit_problem import Problem
from .noise import Model, noise_level, with_relative_noise, with_shared_noise_links
from .regression import PooledData
from .starting_values import StartingValues
from .vecchia_refinement import Peak, finish

EXACT_UP_TO = 3000  # values, at which an exact gradient takes about a second
NEIGHBOURS = 30  # enough for most single structures, which the fit then checks


class Setup(NamedTuple):
    """The checked arguments of a fit."""

    field: RandomField
    given: list[Data]  # with their own noise
    problem: Problem
    starting_values: StartingValues
    automatic: bool  # whether the number of neighbours may grow


def set_up(
    caller: str,
    field: RandomField,
    observations: Realizations,
    fixed: Names,
    free: Names,
    tied: Ties,
    neighbours: int | None,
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
    automatic = neighbours is None
    if automatic and size > EXACT_UP_TO:
        neighbours = NEIGHBOURS
    approximation = None
    if neighbours is not None and (neighbours := as_count("neighbours", neighbours)) < size - 1:
        approximation = default_approximation(field.kernel, dimension, neighbours)

    field = with_array_leaves(field)
    pool = PooledData.of(given)
    level = noise_level(given)
    model = Model(field, to_device(level), to_device(0.05 * pool.scales()))
    selection = select_parameters(model, fixed, free, tied, dimension)
    check_data(selection.module.field, selection.free, pool)
    selection = with_shared_noise_links(selection)
    parameters = Parameters(selection, dimension)
    data = [with_relative_noise(each, level, selection) for each in given]
    if len(data) == 1:  # Faults in one of several realizations are named when the search starts.
        check_positive(field, data[0])
    starting_values = StartingValues(parameters, selection, pool)
    check_trends(starting_values)
    problem = Problem(parameters, data, False, None, approximation)
    return Setup(field, given, problem, starting_values, automatic)


def restricted(setup: Setup) -> Setup:
    """For REML, which integrates out the coefficients of the mean that are free."""
    numbered = setup.problem.parameters.numbered().field
    terms = as_leaf(coefficients(mean_profile(numbered)) >= 0)
    return setup._replace(problem=setup.problem._replace(reml=terms))


def maximize(setup: Setup, max_steps: int, progress: bool) -> tuple[Search, Peak]:
    """With many data, the search starts from a fit to a subset of them."""
    problem = setup.problem
    started = False
    if (subset := problem.on_subset()) is not None:
        subset, search = _start(subset, setup.starting_values, max_steps, progress)
        if search.last.value < np.inf:
            search.ascend(search.scaling, stop=0.01)
            problem = problem._replace(approximation=subset.approximation)
            started = search.after_subset_fit(problem.objective())
    if not started:
        problem, search = _start(problem, setup.starting_values, max_steps, progress)
    if search.last.value == np.inf:
        _explain(setup, search.path[0])
    return search, finish(problem, search, setup.starting_values.pool.points, setup.automatic)


def _start(
    problem: Problem, starting_values: StartingValues, max_steps: int, progress: bool
) -> tuple[Problem, Search]:
    """A search at its starting values, and the problem with neighbours that suit the kernel."""
    search = Search(problem.objective(), starting_values.scaling(), max_steps, progress)
    approximation = problem.approximation
    if search.begin(starting_values).at.value == np.inf or approximation is None:
        return problem, search
    # Neighbours should be near in correlation lengths, which are known only after a rough fit.
    search.ascend(search.scaling, stop=0.1)
    kernel = problem.parameters.filled(search.last.values).field.kernel
    metrics = kernel_metrics(kernel, starting_values.pool.points)
    if approximation.inducing or any(np.linalg.cond(metric) > 1.5 for metric in metrics):
        problem = problem._replace(approximation=approximation._replace(metrics=metrics))
        search.switch(problem.objective())
    return problem, search


def _explain(setup: Setup, start: Iterate) -> NoReturn:
    """Raise the error that says why the start is not finite."""
    check_field(setup.field, setup.given[0].sites.dimension)
    if not np.isfinite(start.at.score):
        explain_non_finite(setup.field, setup.given, setup.problem.reml is not False)
    slopes = zip(setup.starting_values.free, start.at.gradient)
    faulty = [entry.label for entry, slope in slopes if not np.isfinite(slope)]
    raise ValueError(
        "The likelihood is finite at the start, but "
        + (f"its gradient in {', '.join(faulty)} is not" if faulty else "log_prior is not")
        + ". Check log_prior, and that a kernel or mean of your own has a derivative at distance 0."
        + precision_hint()
    )
