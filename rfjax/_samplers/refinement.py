"""Better factors for a sampler whose single entries may be right, but whose averages are not."""

from collections.abc import Iterator

import numpy as np

from .._gaussian.errors.averages import average_errors
from .._gaussian.matheron import ExactKrigingMap
from .._model.marginals.nataf import Corrected
from .._model.marginals.nataf_checks import needs_substitute
from .._utils.compiling import jit
from .._utils.limits import TooLarge
from .._utils.progress import announce
from .all_errors import largest
from .factor_choice import Candidates, Effort, candidates, padded_candidates, scattered_candidates
from .sum_choice import part_lags, summed_candidates, term_groups
from .trials import MARGIN, NARROW_MARGIN, MeasuredTrial, Problem, measure_all, try_candidate

# Where neighbours are not enough, kriging takes all of up to this many values: about 5 GB.
LARGEST_EXACT = 12_000


def refined(first: MeasuredTrial) -> MeasuredTrial:
    """`first` itself if it is accurate, so that its samples stay. Else the best that is found."""
    first = _with_accurate_kriging(first)
    problem = first.trial.problem
    errors = first.errors
    factor_error = _factor_error(first)
    # No factor can reduce the error of a cell's quadrature or of a substitute.
    has_fixed_error = problem.cells is not None or problem.lags is not None
    entries_hold = has_fixed_error or errors.entries.worst <= problem.tolerance
    if (
        entries_hold and factor_error <= NARROW_MARGIN * problem.tolerance
    ) or errors.worst == np.inf:
        return first
    entry_aim = max(problem.aim, 1.1 * errors.entries.worst if has_fixed_error else 0)

    def excess(result: MeasuredTrial) -> float:
        entries = result.errors.entries.worst
        return max(entries / entry_aim, _factor_error(result) / (MARGIN * problem.tolerance))

    announce("the first factor is not accurate enough, so trying a closer one")
    best = first
    for variant, sequence in _candidate_sequences(first, excess(first)):
        try:
            candidate = next(sequence)
            while True:
                result = measure_all(try_candidate(variant, candidate))
                best = min(best, result, key=excess)
                if excess(best) <= 1:
                    return best
                candidate = sequence.send(excess(result))
        except (StopIteration, TooLarge):
            continue
    return best


def _factor_error(result: MeasuredTrial) -> float:
    """The factor's largest error in an average, or in the worst pair."""
    return largest(result.errors.pair, result.errors.averages.drawing)


def _with_accurate_kriging(result: MeasuredTrial) -> MeasuredTrial:
    """With kriging from all the data, if neighbours leave averages too uncertain.

    A weak long term shows only in the mean of thousands of readings. The error found is a lower
    bound, so it needs the wide margin.
    """
    problem = result.trial.problem
    if not result.errors.averages.kriging > MARGIN * problem.tolerance:
        return result
    if problem.search is None or len(problem.search.data.entries) > LARGEST_EXACT:
        return result
    try:
        problem = problem.changed(problem.lags, ExactKrigingMap())
    except ValueError:  # too large for the memory, or singular as a whole
        return result
    return measure_all(try_candidate(problem, result.trial.candidate))


def _error_is_the_substitutes(result: MeasuredTrial) -> bool:
    """Whether the factor draws its substitute accurately, so that a better factor cannot help."""
    problem = result.trial.problem
    errors = jit(average_errors)(result.trial.linear, problem.drawn, problem.regions)
    return largest(errors.drawing, result.errors.pair) <= MARGIN * problem.tolerance / 2


def _candidate_sequences(
    first: MeasuredTrial, excess: float
) -> Iterator[tuple[Problem, Candidates]]:
    """The ways to do better, from the cheapest to the most costly."""
    problem = first.trial.problem
    effort = first.trial.candidate.effort
    cannot_improve = first.trial.linear.factor.exact
    arguments = (problem.sites, problem.metric, problem.tolerance)
    indefinite = needs_substitute(problem.asked, problem.sites.points, problem.metric)
    if problem.lags is not None and not indefinite:  # The substitute was chosen only for speed.
        problem = problem.changed(None, problem.kriging)
        effort = Effort()
        cannot_improve = False
    elif indefinite:
        cannot_improve = cannot_improve or _error_is_the_substitutes(first)
    if not cannot_improve:
        yield problem, padded_candidates(problem.drawn, *arguments, effort)
    groups = term_groups(problem)
    if len(groups) > 1 and not cannot_improve and not indefinite:
        yield problem, summed_candidates(problem, groups)
    if len(groups) > 1 and isinstance(problem.asked, Corrected) and problem.asked.stationary:
        # The correction can make one part indefinite, even where their sum is not.
        by_parts = problem.changed(part_lags(problem, groups), problem.kriging)
        if first.trial.linear.factor.exact and indefinite:
            yield by_parts, candidates(by_parts.drawn, *arguments)
        else:
            yield by_parts, summed_candidates(by_parts, groups)
    if not cannot_improve:
        yield problem, scattered_candidates(problem.drawn, *arguments, effort, excess)
