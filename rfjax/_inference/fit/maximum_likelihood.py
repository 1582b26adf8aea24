"""From a field and data to the maximum of the likelihood."""

import contextlib
from typing import NamedTuple, NoReturn

import numpy as np

from ..._fields.field import RandomField
from ..._fields.preparation import check_field
from ..._gaussian.density.approximation import default_approximation, kernel_metrics
from ..._gaussian.readings.observations import Data
from ..._model.parameters.declared import with_array_leaves
from ..._model.parameters.names import Names
from ..._model.parameters.selection import Ties, select_parameters
from ..._model.parameters.vector import Parameters
from ..._utils.arrays import as_leaf, to_device, traced
from ..._utils.checks import as_count
from ..._utils.messages import precision_hint
from ..likelihood.log_likelihood import explain_non_finite
from ..likelihood.realizations import Realizations, as_realizations
from ..likelihood.reml import coefficients, mean_profile
from ..optimize.lbfgs import Iterate
from .ascent import NEAR, Search
from .diagnostics import check_data, check_positive, check_trends
from .fit_problem import Problem
from .noise import Model, noise_level, with_relative_noise, with_shared_noise_links
from .regression import PooledData
from .result import Calibration
from .scoring_start import start_by_scoring
from .starting_values import StartingValues
from .vecchia_refinement import Peak, finish

EXACT_UP_TO = 3000  # values, at which an exact gradient takes about a second
NEIGHBOURS = 30  # enough for most single structures, which the fit then checks
NEARBY_STEPS = 50  # at most, from one peak to a near one
SCORING_FROM = 1200  # values. With fewer, a second program takes longer to compile than it saves.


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
    """Find the peak. With many data, Fisher scoring comes first."""
    starting_values = setup.starting_values
    search = Search(starting_values.scaling(), max_steps, progress)
    problem = None
    if setup.problem.size >= SCORING_FROM or setup.problem.can_score:
        # A user's function with a `custom_vjp` has no derivative in forward mode. Any other fault
        # of this type is raised again below.
        with contextlib.suppress(TypeError):
            problem = start_by_scoring(setup.problem, search, starting_values, NEIGHBOURS)
    if problem is None:
        problem = _start(setup.problem._replace(may_score=False), search, starting_values)
    if search.last.value == np.inf:
        _explain(setup, search.path[0])
    return search, finish(problem, search, starting_values.pool.points, setup.automatic)


def nearby_estimates(setup: Setup, fit: Calibration) -> dict[str, float]:
    """The estimates for slightly other data than those of the fit, to half a standard error."""
    problem = setup.problem._replace(approximation=fit._approximation)
    labels = [entry.label for entry in setup.starting_values.free]
    search = Search(setup.starting_values.scaling(), NEARBY_STEPS, progress=True)
    raw = problem.parameters.encode(np.array([fit.estimates[label] for label in labels]))
    search.begin_at(problem.objective(), setup.starting_values.selection.shared(raw))
    search.ascend(stop=NEAR if problem.can_score else NEAR / 100)
    return dict(zip(labels, search.last.values.tolist()))


def _start(problem: Problem, search: Search, starting_values: StartingValues) -> Problem:
    """Start the search without scoring. The result has neighbours that suit the kernel."""
    approximation = problem.approximation
    start = search.begin(problem.objective(), starting_values)
    if start.at.value == np.inf or approximation is None:
        return problem
    # Neighbours should be near in correlation lengths, which are known only after a rough fit.
    search.ascend(stop=0.1)
    kernel = problem.parameters.filled(search.last.values).field.kernel
    metrics = kernel_metrics(kernel, starting_values.pool.points)
    if approximation.inducing or any(np.linalg.cond(metric) > 1.5 for metric in metrics):
        problem = problem._replace(approximation=approximation._replace(metrics=metrics))
        search.switch(problem.objective())
    return problem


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
