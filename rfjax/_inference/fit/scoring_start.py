"""The start of a fit to many values: Fisher scoring, with neighbours that follow the kernel."""

import numpy as np

from ..._gaussian.density.approximation import Approximation, kernel_metrics, spacing_metric
from ..._gaussian.density.structures import structures
from ..likelihood.local_slope import is_local_slope_accurate
from .ascent import NEAR, Search
from .fit_problem import Problem
from .starting_values import StartingValues

SAMPLE = 1500  # terms of the likelihood: enough for a start, at a small share of the cost
ROUNDS = 4  # at most, of choosing neighbours and fitting with them
# The neighbours are chosen again if the ratios of the lengths have changed by more than this.
METRIC_CHANGE = 1.2


def start_by_scoring(
    problem: Problem, search: Search, starting_values: StartingValues, neighbours: int
) -> Problem | None:
    """Bring the search near the peak, and return the problem with neighbours that suit it.

    Scoring takes a simpler problem: plain neighbours, the local slope, and no REML. The result is
    None if either problem is not finite on the way.
    """
    points = starting_values.pool.points
    asked = problem.approximation
    count = len(structures(problem.parameters.module.field.kernel))
    plain = Approximation(
        neighbours if asked is None else asked.neighbours,
        metrics=[spacing_metric(points)] * count,
        local_slope=problem.propagates,
    )
    simpler = problem._replace(reml=False, approximation=plain)
    start = search.begin(simpler.scoring(SAMPLE), starting_values)
    if start.at.value == np.inf:
        return None
    simpler = _with_fitting_neighbours(simpler, search, points, SAMPLE)
    if search.begin_at(simpler.scoring(problem.size), search.path[-1].raw).at.value == np.inf:
        return None
    simpler = _with_fitting_neighbours(simpler, search, points, problem.size)

    assert simpler.approximation is not None
    if asked is not None:
        local_slope = plain.local_slope and not needs_propagation(simpler, search)
        metrics = simpler.approximation.metrics
        problem = problem.with_approximation(metrics=metrics, local_slope=local_slope)
    if problem.can_score or search.after_scoring(problem.objective(), start.raw):
        return problem
    return None


def _with_fitting_neighbours(
    problem: Problem, search: Search, points: np.ndarray, terms: int
) -> Problem:
    """Fit and choose neighbours in turn, until those are near in correlation lengths."""
    # A sample's peak is off by its own error, so coming nearer to it gains nothing.
    stop = NEAR * max(problem.size / terms, 1) ** 2
    for _ in range(ROUNDS):
        search.ascend(stop=stop)
        assert problem.approximation is not None
        metrics = kernel_metrics(problem.parameters.filled(search.last.values).field.kernel, points)
        pairs = zip(metrics, problem.approximation.metrics)
        if all(np.linalg.cond(new @ np.linalg.inv(old)) < METRIC_CHANGE for new, old in pairs):
            break
        changed = problem.with_approximation(metrics=metrics)
        if not search.switch(changed.scoring(terms)):
            break
        problem = changed
    return problem


def needs_propagation(problem: Problem, search: Search) -> bool:
    """Whether the problem takes the local slope, and that is too rough at the last point."""
    if problem.approximation is None or not problem.approximation.local_slope:
        return False
    model = problem.parameters.filled(search.last.values)
    return not is_local_slope_accurate(model.field, model.noise, problem.data)
