"""The maximum of the likelihood: a rough fit, Newton's method, and a check of the neighbours."""

import contextlib
from typing import NamedTuple, NoReturn

import numpy as np

from ..._fields.field import RandomField
from ..._fields.preparation import check_field
from ..._gaussian.density.accuracy import Accuracy, Checked, first_accurate_plan
from ..._gaussian.density.approximation import Approximation, kernel_metrics, spacing_metric
from ..._gaussian.density.structures import structures
from ..._gaussian.plan import DENSE, ladder
from ..._model.marginals.trend import varies
from ..._model.parameters.vector import Vector
from ..._utils.messages import precision_hint
from ..._utils.progress import Progress
from ..._utils.threads import one_blas_thread
from ..likelihood.local_slope import is_local_slope_accurate
from ..likelihood.log_likelihood import explain_non_finite
from ..optimize.hessian import Hessian
from ..optimize.lbfgs import Curvature, Iterate, Objective
from ..optimize.newton import NEAR, Options, newton, quasi_newton
from .fit_problem import NEIGHBOURS, ONE_FIT, Problem, Setup, is_exact_quick
from .starting_values import StartingValues

# Limits on gains in log-likelihood.
STOP = 1e-6  # for each step
COSTLY_STOP = 5e-5  # where each step costs much: a hundredth of a standard error
CONVERGED = 5e-3  # a tenth of a standard error

MAX_STEPS = 500
SAMPLE = 1500  # terms of the likelihood: enough for a start, at a small share of the cost
ROUNDS = 4  # at most, of choosing neighbours and fitting with them
# The neighbours are chosen again if the ratios of the lengths have changed by more than this.
METRIC_CHANGE = 1.2


class Start(NamedTuple):
    """A likelihood, and the steps so far. The last of them is a point of this likelihood."""

    problem: Problem
    objective: Objective
    path: list[Iterate]
    curvature: Curvature | None = None  # from an earlier likelihood, if there was one

    def with_problem(self, problem: Problem, terms: int | None = None) -> "Start | None":
        """At the same point, or None if that problem is not finite there."""
        objective = problem.objective(terms)
        point = Iterate(self.path[-1].raw, objective(self.path[-1].raw))
        if point.at.value == np.inf:
            return None
        return Start(problem, objective, [*self.path[:-1], point], self.curvature)


class Peak(NamedTuple):
    """The end of a fit, and the known errors of its approximation."""

    problem: Problem
    path: list[Iterate]
    hessian: Hessian
    accuracy: Accuracy = Accuracy()

    @property
    def converged(self) -> bool:
        return self.hessian.is_minimum(CONVERGED)


def neighbour_notes(problem: Problem, accuracy: Accuracy) -> tuple[str, ...]:
    """The error of an approximation, if it is past the tolerance."""
    faults = accuracy.shortcomings(problem.values)
    if not faults or problem.approximation is None:
        return ()
    return (
        f"{problem.approximation.neighbours} neighbours are too few for this model and these "
        f"data: {faults}. Fit with more neighbours, or fit fewer values exactly.",
    )


def mean_error_ratio(field: RandomField, accuracy: Accuracy) -> float:
    """The factor that makes the standard errors of the mean's coefficients no less than true."""
    return float(np.fmax(accuracy.trend_ratio if varies(field.mean) else accuracy.mean_ratio, 1))


def maximize(setup: Setup, max_steps: int, progress: bool) -> Peak:
    """Fit by the first plan. If that is not accurate at its peak, go on by one that is."""
    report = Progress(progress, "log-likelihood")
    options = Options(setup.starting_values.scaling(), max_steps, report)
    with one_blas_thread(setup.problem.has_small_matrices):
        start = _start(setup, options)
    plans = setup.plans
    while True:
        with one_blas_thread(start.problem.has_small_matrices):
            peak = _peak(start, options)
        if peak.problem.approximation is None or not peak.converged:
            return peak
        report("checking the neighbours", peak.path[-1].at.score)
        own, best = _check(peak, plans, setup.starting_values.pool.points)
        closer = None
        if best is not own:
            at_peak = start._replace(path=peak.path, curvature=peak.hessian.definite())
            closer = at_peak.with_problem(peak.problem._replace(approximation=best.approximation))
        if closer is None:
            return peak._replace(accuracy=own.accuracy)
        start = closer
        plans = plans[best.place :]


def _peak(start: Start, options: Options) -> Peak:
    is_costly = start.curvature is not None or start.problem.can_score
    stop, tolerance = (COSTLY_STOP, CONVERGED / 5) if is_costly else (STOP, 100 * STOP)
    path = quasi_newton(start.objective, start.path, options, stop, start.curvature)
    return Peak(start.problem, *newton(start.objective, path, options, tolerance))


def _check(
    peak: Peak, plans: list[Approximation | None], points: np.ndarray
) -> tuple[Checked, Checked]:
    """The plan in use, which is the first of these, and the first that is accurate at the peak."""
    problem = peak.problem
    assert problem.approximation is not None
    point = peak.path[-1]
    metrics = kernel_metrics(problem.model(point).field.kernel, points)
    local_slope = problem.approximation.local_slope
    closer = [x and x._replace(metrics=metrics, local_slope=local_slope) for x in plans[1:]]

    def measure(plan: Approximation | None) -> Accuracy:
        accuracy = problem._replace(approximation=plan).accuracy(point)
        if plan is problem.approximation and is_exact_quick(problem.size):
            exact = problem._replace(approximation=None).objective()(point.raw)
            if exact.value < np.inf:  # The loss is then known, and need not be estimated.
                return accuracy._replace(likelihood_loss=abs(exact.score - point.at.score))
        return accuracy

    return first_accurate_plan([problem.approximation, *closer], measure, problem.values)


def nearby_estimates(setup: Setup, estimates: dict[str, float]) -> dict[str, float]:
    """From the estimates for slightly other data, those for these, to half a standard error."""
    problem = setup.problem
    starting_values = setup.starting_values
    labels = [entry.label for entry in starting_values.free]
    raw = problem.parameters.encode(np.array([estimates[label] for label in labels]))
    raw = starting_values.selection.shared(raw)
    objective = problem.objective()
    options = Options(starting_values.scaling(), MAX_STEPS // 10, Progress(True, "log-likelihood"))
    stop = NEAR if problem.can_score else NEAR / 100
    path = quasi_newton(objective, [Iterate(raw, objective(raw))], options, stop)
    return dict(zip(labels, path[-1].at.values.tolist()))


def _start(setup: Setup, options: Options) -> Start:
    """A start for the first plan, with neighbours that suit the kernel.

    Fisher scoring gives it if a whole fit from neighbours would be quicker than an exact one.
    """
    problem = setup.problem
    factorizations = 3 * ONE_FIT.evaluations  # A gradient costs about three.
    cheapest = ladder("likelihood", problem.size, 1, NEIGHBOURS, factorizations)[0]
    if problem.can_score or cheapest is not DENSE:
        # A user's function with a `custom_vjp` has no derivative in forward mode. Any other fault
        # of this type is raised again below.
        with contextlib.suppress(TypeError):
            if start := _start_by_scoring(setup, options):
                return start
    start = _best_guess(problem._replace(may_score=False), None, setup.starting_values, options)
    if start.path[0].at.value == np.inf:
        _explain(setup, start.path[0])
    if problem.approximation is None:
        return start
    return _with_fitting_neighbours(start, None, setup.starting_values.pool.points, options)


def _best_guess(
    problem: Problem, terms: int | None, starting_values: StartingValues, options: Options
) -> Start:
    """The given values, unless values read off the data are better."""
    objective = problem.objective(terms)
    tried: dict[bytes, Iterate] = {}
    for round_ in starting_values.rounds():
        for raw in round_:
            if raw.tobytes() not in tried:
                tried[raw.tobytes()] = Iterate(raw, objective(raw))
                best = min(tried.values(), key=lambda point: point.at.value)
                if best.at.value < np.inf:
                    options.report("starting values", best.at.score)
        if any(point.at.value < np.inf for point in list(tried.values())[1:]):
            break
    return Start(problem, objective, [best])


def _start_by_scoring(setup: Setup, options: Options) -> Start | None:
    """Near the peak, or None if a likelihood is not finite on the way.

    Scoring takes a simpler problem: plain neighbours, the local slope, and no REML.
    """
    problem = setup.problem
    asked = problem.approximation
    points = setup.starting_values.pool.points
    plain = Approximation(
        NEIGHBOURS if asked is None else asked.neighbours,
        metrics=[spacing_metric(points)] * len(structures(setup.field.kernel)),
        local_slope=problem.propagates,
    )
    simpler = problem._replace(reml=False, approximation=plain)
    guess = _best_guess(simpler, SAMPLE, setup.starting_values, options)
    if guess.path[0].at.value == np.inf:
        return None
    sampled = _with_fitting_neighbours(guess, SAMPLE, points, options)
    whole = sampled._replace(path=sampled.path[-1:]).with_problem(sampled.problem)
    if whole is None:
        return None
    rough = _with_fitting_neighbours(whole, None, points, options)

    if asked is not None and rough.problem.approximation is not None:
        model = problem.model(rough.path[-1])
        is_enough = plain.local_slope and is_local_slope_accurate(
            model.field, model.noise, problem.data
        )
        metrics = rough.problem.approximation.metrics
        problem = problem.with_approximation(metrics=metrics, local_slope=is_enough)
    if problem.can_score:
        return rough
    return _near(problem, rough.path[-1], guess.path[0].raw, options)


def _with_fitting_neighbours(
    start: Start, terms: int | None, points: np.ndarray, options: Options
) -> Start:
    """Fit roughly and choose neighbours in turn, until those are near in correlation lengths."""
    # A sample's peak is off by its own error, so coming nearer to it gains nothing.
    stop = NEAR * max(start.problem.size / (terms or np.inf), 1) ** 2
    for _ in range(ROUNDS):
        start = start._replace(path=quasi_newton(start.objective, start.path, options, stop))
        problem = start.problem
        assert problem.approximation is not None
        metrics = kernel_metrics(problem.model(start.path[-1]).field.kernel, points)
        pairs = zip(metrics, problem.approximation.metrics)
        changes = [np.linalg.cond(new @ np.linalg.inv(old)) for new, old in pairs]
        if len(changes) == len(metrics) and max(changes, default=1) < METRIC_CHANGE:
            break
        if not (changed := start.with_problem(problem.with_approximation(metrics=metrics), terms)):
            break
        start = changed
    return start


def _near(problem: Problem, rough: Iterate, guess: Vector, options: Options) -> Start | None:
    """A start near the end of a rough fit by scoring, which began at `guess`.

    Where the rough likelihood says little, it may have led onto a plateau that no fit would leave.
    Along those directions the guess is kept.
    """
    scaling = options.scaling
    values, axes = np.linalg.eigh(scaling.T @ rough.at.information @ scaling)
    known = axes[:, values > 1]
    raw = guess + scaling @ known @ (np.linalg.lstsq(scaling, rough.raw - guess)[0] @ known)
    objective = problem.objective()
    if (at := objective(raw)).value == np.inf:
        return None
    return Start(problem, objective, [Iterate(raw, at)], (axes * np.maximum(values, 1)) @ axes.T)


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
