"""Checking a fit from neighbours, and going on with a closer approximation where it fails."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._gaussian.density.accuracy import ERROR_TOLERANCE, Accuracy, shortcomings
from ..._gaussian.density.approximation import Approximation
from ..._numerics.neighbours.lattice import Positions
from ..._utils.arrays import epsilon
from ..._utils.limits import TooLarge
from ..optimize.hessian import WELL_DETERMINED, Hessian, hessian_product
from ..optimize.lbfgs import Iterate, Objective
from ..optimize.objective import Evaluation
from .ascent import Search
from .fit_problem import Problem
from .scoring_start import needs_propagation

# Up to each of these numbers of values, exact algebra costs about what the alternative does: a
# second round with neighbours, and a round with the most neighbours.
EXACT_AT_ONCE = 4000
EXACT_AT_LAST = 6000
MAX_NEIGHBOURS = 120  # they cost 16 times as much as the default 30

CURVATURE_TOLERANCE = 0.2  # which is 10% of a standard error


class Peak(NamedTuple):
    """The end of the last ascent, and the known errors of its approximation."""

    problem: Problem
    hessian: Hessian
    converged: bool
    accuracy: Accuracy = Accuracy()
    faults: tuple[str, ...] = ()

    def corrected_hessian(self, mean: Int[np.ndarray, " p"], varies: bool) -> Hessian:
        """With the true standard errors for the coefficients of the mean, if they are larger.

        `mean` holds their places among the free parameters.
        """
        ratio = self.accuracy.trend_ratio if varies else self.accuracy.mean_ratio
        jacobian = self.hessian.jacobian.copy()
        if ratio > 1 + ERROR_TOLERANCE:
            jacobian[mean] *= ratio
        return self.hessian._replace(jacobian=jacobian)

    def notes(self) -> tuple[str, ...]:
        if not self.faults or self.problem.approximation is None:
            return ()
        return (
            f"{self.problem.approximation.neighbours} neighbours are too few for this model and "
            f"these data: {'; '.join(self.faults)}. Fit with more neighbours, or fit fewer values "
            "exactly.",
        )


def finish(problem: Problem, search: Search, points: Positions, automatic: bool) -> Peak:
    """Find the maximum, with ever closer approximations until one passes the checks.

    The number of neighbours may grow only if it is `automatic`.
    """
    while True:
        peak = Peak(problem, *search.finish())
        if problem.approximation is None or not peak.converged:
            return peak
        if needs_propagation(problem, search):
            problem = problem.with_approximation(local_slope=False)
            if search.switch(problem.objective(), peak.hessian):
                continue
            return peak._replace(converged=False)
        search.report("checking the neighbours", search.last.score)
        closer = _closer(problem, search, points, automatic)
        peak = _checked(peak, search, closer)
        if not peak.faults or closer is None:
            return peak
        objective = _if_it_fits(closer)
        if objective is None or not search.switch(objective, peak.hessian):
            return peak
        problem = closer


def _closer(problem: Problem, search: Search, points: Positions, automatic: bool) -> Problem | None:
    """The next approximation to try, if there is one."""
    assert problem.approximation is not None
    kernel = problem.parameters.filled(search.last.values).field.kernel
    closer: Approximation = problem.approximation.refined(kernel, points)
    if problem.approximation.inducing:
        closer = closer.doubled()
        if not automatic or closer.neighbours > MAX_NEIGHBOURS:
            return None
    most = EXACT_AT_LAST if closer.neighbours == MAX_NEIGHBOURS else EXACT_AT_ONCE
    return problem._replace(approximation=None if automatic and problem.size <= most else closer)


def _if_it_fits(problem: Problem) -> Objective | None:
    """The objective, or None if it does not fit in memory."""
    try:
        return problem.objective()
    except TooLarge:
        return None


def _checked(peak: Peak, search: Search, closer: Problem | None) -> Peak:
    """Check the approximation against the kernel's covariance, then a closer likelihood."""
    problem = peak.problem
    assert problem.approximation is not None
    strict = closer is not None and closer.approximation is None  # the exact fit is within reach
    accuracy = problem.accuracy(search.path[-1])
    faults = shortcomings(accuracy, problem.values, strict)
    if faults and closer is not None:
        return peak._replace(accuracy=accuracy, faults=faults)

    exact = None
    if problem.size <= EXACT_AT_ONCE:
        exact = _if_it_fits(problem._replace(approximation=None))
    twice = problem.approximation._replace(neighbours=2 * problem.approximation.neighbours)
    reference = exact or problem._replace(approximation=twice).objective()
    at = reference(search.path[-1].raw)
    if at.value == np.inf:
        return peak._replace(accuracy=accuracy, faults=faults)
    gap = abs(at.score - search.last.score)
    loss = gap if exact else max(gap, accuracy.likelihood_loss)
    accuracy = accuracy._replace(likelihood_loss=loss)
    faults = shortcomings(accuracy, problem.values, strict)
    other = "all the values" if exact else f"{twice.neighbours} of them"
    faults += tuple(f"with {other}, {x}" for x in _changes(reference, at, search, peak.hessian))
    return peak._replace(accuracy=accuracy, faults=faults)


def _changes(reference: Objective, at: Evaluation, search: Search, hessian: Hessian) -> list[str]:
    """How the estimates and their standard errors would differ under the reference."""
    changes = []
    gain = hessian._replace(gradient=search.scaling.T @ at.gradient).expected_gain()
    if 2 * gain > max(len(hessian.gradient), 4):
        changes.append(
            f"the estimates would move by about {np.sqrt(2 * gain):.0f} standard errors in all"
        )
    steps = search.scaling @ hessian.covariance_factor()[:, hessian.eigenvalues > WELL_DETERMINED]
    change = _curvature_change(reference, at, search, steps) if steps.size else 0
    if change > CURVATURE_TOLERANCE:
        changes.append(f"some standard errors would change by about {change / 2:.0%}")
    return changes


def _curvature_change(
    reference: Objective, at: Evaluation, search: Search, steps: np.ndarray
) -> float:
    """The largest change in the curvature along steps of one standard error each."""
    if at.information is not None and search.last.information is not None:
        difference = at.information - search.last.information
        return float(np.abs(np.diagonal(steps.T @ difference @ steps)).max())
    # One product with the reference's Hessian, along all the steps at once, shows it.
    width = epsilon() ** 0.3 / np.linalg.norm(np.linalg.lstsq(search.scaling, steps.sum(axis=1))[0])
    width = min(width, 1.0)  # the step that `estimate_hessian` takes, or less
    point = Iterate(search.path[-1].raw, at)
    curvatures = hessian_product(reference, point, steps, np.ones(steps.shape[1]), width)
    return float(np.nan_to_num(np.abs(curvatures - 1).max()))
