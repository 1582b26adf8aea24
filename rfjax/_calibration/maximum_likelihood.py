"""From a field and data to the peak of the likelihood."""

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
from .cost import Problem
from .diagnostics import check_data, check_trends
from .maximization import Search
from .noise import Model, noise_level, with_relative_noise, with_shared_noise_links
from .regression import Pool
from .starting_values import StartingValues
from .vecchia_refinement import Peak, finish

EXACT_UP_TO = 3000  # values, at which an exact gradient takes about a second
NEIGHBOURS = 30  # enough for most single structures, which the fit then checks


class Setup(NamedTuple):
    """The checked arguments of a fit."""

    field: RandomField
    given: list[Data]  # with their own noise
    problem: Problem
    guide: StartingValues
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
    """`caller` is the public function, for a message."""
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
    pool = Pool.of(given)
    level = noise_level(given)
    model = Model(field, to_device(level), to_device(0.05 * pool.spread()))
    choice = select_parameters(model, fixed, free, tied, dimension)
    check_data(choice.module.field, choice.free, pool)
    choice = with_shared_noise_links(choice)
    parameters = Parameters(choice, dimension)
    data = [with_relative_noise(each, level, choice) for each in given]
    guide = StartingValues(parameters, choice, pool)
    check_trends(guide)
    problem = Problem(parameters, data, False, None, approximation)
    return Setup(field, given, problem, guide, automatic)


def restricted(setup: Setup) -> Setup:
    """For REML, which integrates out the coefficients of the mean that are free."""
    numbered = setup.problem.parameters.numbered().field
    terms = as_leaf(coefficients(mean_profile(numbered)) >= 0)
    return setup._replace(problem=setup.problem._replace(reml=terms))


def maximize(setup: Setup, max_steps: int, progress: bool) -> tuple[Search, Peak]:
    """With many data, the search starts from a fit to a subset of them."""
    problem = setup.problem
    started = False
    if (part := problem.part()) is not None:
        part, search = _start(part, setup.guide, max_steps, progress)
        if search.last.value < np.inf:
            search.climb(search.frame, close=0.01)
            problem = problem._replace(approximation=part.approximation)
            started = search.after_subset_fit(problem.objective())
    if not started:
        problem, search = _start(problem, setup.guide, max_steps, progress)
    if search.last.value == np.inf:
        _explain(setup, search.path[0])
    return search, finish(problem, search, setup.guide.pool.points, setup.automatic)


def _start(
    problem: Problem, guide: StartingValues, max_steps: int, progress: bool
) -> tuple[Problem, Search]:
    search = Search(problem.objective(), guide.frame(), max_steps, progress)
    approximation = problem.approximation
    if search.begin(guide).at.value == np.inf or approximation is None:
        return problem, search
    # Neighbours should be near in correlation lengths, and those are known only after a climb.
    search.climb(search.frame, close=0.1)
    kernel = problem.parameters.filled(search.last.values).field.kernel
    metrics = kernel_metrics(kernel, guide.pool.points)
    if approximation.inducing or any(np.linalg.cond(metric) > 1.5 for metric in metrics):
        problem = problem._replace(approximation=approximation._replace(metrics=metrics))
        search.switch(problem.objective())
    return problem, search


def _explain(setup: Setup, start: Iterate) -> NoReturn:
    check_field(setup.field, setup.given[0].sites.dimension)
    if not np.isfinite(start.at.score):
        explain_non_finite(setup.field, setup.given, setup.problem.reml is not False)
    slopes = zip(setup.guide.free, start.at.gradient)
    faulty = [entry.label for entry, slope in slopes if not np.isfinite(slope)]
    raise ValueError(
        "The likelihood is finite at the start, but "
        + (f"its gradient in {', '.join(faulty)} is not" if faulty else "log_prior is not")
        + ". Check log_prior, and that a kernel or mean of your own has a derivative at distance 0."
        + precision_hint()
    )
