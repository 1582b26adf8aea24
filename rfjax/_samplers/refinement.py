"""Better roots for a sampler whose single entries may be right, but whose averages are not."""

from collections.abc import Iterator

import numpy as np

from .._marginals.nataf import Corrected
from .._marginals.nataf_repair import is_mendable
from .._utils.limits import TooLarge
from .._utils.messages import announce
from .all_errors import largest
from .average_errors import average_errors
from .factor_choice import Candidates, Effort, candidates, padded_candidates, scattered_candidates
from .matheron import FromAll
from .sum_choice import part_lags, summed_candidates, term_groups
from .trials import MARGIN, NARROW_MARGIN, Problem, Result, measure_all, try_candidate

# Where neighbours are not enough, kriging takes all of up to this many values: about 5 GB.
LARGEST_EXACT = 12_000


def refined(first: Result) -> Result:
    """`first` itself if it is accurate, so that its samples stay. Else the best that is found."""
    first = _kriged_well(first)
    problem = first.trial.problem
    errors = first.errors
    sought = _sought(first)
    # No root mends the error of a cell's points or of a stand-in.
    lasting = problem.cells is not None or problem.lags is not None
    entries_hold = lasting or errors.entries.worst <= problem.tolerance
    if (entries_hold and sought <= NARROW_MARGIN * problem.tolerance) or errors.worst == np.inf:
        return first
    entry_aim = max(problem.aim, 1.1 * errors.entries.worst if lasting else 0)

    def excess(result: Result) -> float:
        entries = result.errors.entries.worst
        return max(entries / entry_aim, _sought(result) / (MARGIN * problem.tolerance))

    announce(f"largest error of an average or a pair: {sought:.2g} of the variance")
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


def _sought(result: Result) -> float:
    """The root's largest error in an average, or in the worst pair."""
    return largest(result.errors.pair, result.errors.averages.drawing)


def _kriged_well(result: Result) -> Result:
    """With kriging from all the data, if neighbours leave averages too uncertain.

    A weak long term shows only in the mean of thousands of readings. The error found is a lower
    bound, so it needs the wide margin.
    """
    problem = result.trial.problem
    if not result.errors.averages.kriging > MARGIN * problem.tolerance:
        return result
    if problem.finder is None or len(problem.finder.data.entries) > LARGEST_EXACT:
        return result
    try:
        problem = problem.changed(problem.lags, FromAll())
    except ValueError:  # too large for the memory, or singular as a whole
        return result
    return measure_all(try_candidate(problem, result.trial.candidate))


def _follows_its_stand_in(result: Result) -> bool:
    """Whether the error is the stand-in's own, so that no tighter root can help."""
    problem = result.trial.problem
    errors = average_errors(result.trial.linear, problem.drawn, problem.regions)
    return largest(errors.drawing, result.errors.pair) <= MARGIN * problem.tolerance / 2


def _candidate_sequences(first: Result, excess: float) -> Iterator[tuple[Problem, Candidates]]:
    """The ways to do better, from the cheapest to the most costly."""
    problem = first.trial.problem
    effort = first.trial.candidate.effort
    at_best = first.trial.linear.root.exact
    arguments = (problem.sites, problem.metric, problem.tolerance)
    indefinite = is_mendable(problem.asked, problem.sites.points, problem.metric)
    if problem.lags is not None and not indefinite:  # the stand-in was only quicker
        problem = problem.changed(None, problem.kriger)
        effort = Effort()
        at_best = False
    elif indefinite:
        at_best = at_best or _follows_its_stand_in(first)
    if not at_best:
        yield problem, padded_candidates(problem.drawn, *arguments, effort)
    groups = term_groups(problem)
    if len(groups) > 1 and not at_best and not indefinite:
        yield problem, summed_candidates(problem, groups)
    if len(groups) > 1 and isinstance(problem.asked, Corrected) and problem.asked.stationary:
        # The correction can make one part indefinite, even where their sum is not.
        by_parts = problem.changed(part_lags(problem, groups), problem.kriger)
        if first.trial.linear.root.exact and indefinite:
            yield by_parts, candidates(by_parts.drawn, *arguments)
        else:
            yield by_parts, summed_candidates(by_parts, groups)
    if not at_best:
        yield problem, scattered_candidates(problem.drawn, *arguments, effort, excess)
