"""Fitting a field to data by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._fields.field import RandomField
from ..._fields.preparation import prior_of
from ..._gaussian.readings.observations import Observations
from ..._model.marginals.nataf_checks import departure_notes
from ..._model.marginals.nataf_repair import shrunk
from ..._model.parameters.names import Names, value_of
from ..._model.parameters.selection import Ties
from ..._utils.checks import as_count, as_flag
from ..._utils.messages import warn
from ..likelihood.realizations import Realizations
from .diagnostics import fit_notes, spread_notes
from .fit_problem import Setup, restricted, set_up
from .maximum_likelihood import MAX_STEPS, maximize, mean_error_ratio, neighbour_notes
from .noise import fitted_noise
from .result import DELTA_STEP, Calibration


def calibrate(
    field: RandomField,
    observations: Realizations,
    fixed: Names = (),
    *,
    free: Names = (),
    tied: Ties = (),
    reml: bool = False,
    log_prior: Callable[[RandomField, Array], Any] | None = None,
    neighbours: int | None = None,
    max_steps: int = 500,
    progress: bool = True,
) -> Calibration:
    """Fit a field to data by maximum likelihood.

    Lengths, correlations, means, stds and any noise or relative noise that is not 0 are free by
    default. `nu`, `power`, `angles` and the bounds of marginals are fixed. To carry the uncertainty
    of the fit into samples, use `rf.posterior`.

    Args:
        field: The model, without data. Its values are the start, unless values read off the data
            are better.
        observations: One set of values, or a list of independent realizations.
        fixed: The parameters to hold at their values, by name, such as `"mean"` or `"length[z]"`.
        free: Further parameters to change, such as `"nu"`.
        tied: Names, or lists of names, that each share one value.
        reml: Whether to allow for the mean being estimated (restricted likelihood).
        log_prior: A function of the field and the noise, which is added to the log-likelihood.
        neighbours: Those of Vecchia's approximation. It is the default, with 30, past about 3,000
            values.
        max_steps: The most steps of the optimizer.
        progress: Whether a long fit reports on standard error.

    Returns:
        A `Calibration`. If the fit is in doubt, it warns and says why in `notes`.

    Raises:
        ValueError: If a name is unknown, or the data cannot tell a free parameter.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 5, 10, 15], [31.0, 27, 33, 29])
        >>> fit = rf.calibrate(rf.RandomField(rf.Nugget()), data)
        >>> round(fit.estimates["mean"], 1), fit.converged
        (30.0, True)
    """
    reml = as_flag("reml", reml)
    progress = as_flag("progress", progress)
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"log_prior must be a function of (field, noise), got {log_prior!r:.60}.")
    setup = set_up("calibrate", field, observations, fixed, free, tied, neighbours)
    if reml:
        setup = restricted(setup)
    setup = setup.with_problem(log_prior=log_prior)
    single = isinstance(observations, Observations)
    result = calibration(setup, single, as_count("max_steps", max_steps), progress)
    for note in result.notes:
        warn(note)
    return result


def calibration(
    setup: Setup, single: bool = True, max_steps: int = MAX_STEPS, progress: bool = True
) -> Calibration:
    """The fit, with notes but no warnings. `single` is false for a list of realizations."""
    peak = maximize(setup, max_steps, progress)
    starting_values = setup.starting_values
    selection = starting_values.selection
    problem = peak.problem
    parameters = problem.parameters
    dimension = parameters.dimension
    last = peak.path[-1].at
    jacobian = peak.hessian.jacobian.copy()
    jacobian[starting_values.mean.places] *= mean_error_ratio(setup.field, peak.accuracy)
    hessian = peak.hessian._replace(jacobian=jacobian)

    model = parameters.filled(last.values)
    labels = [x.label for x in selection.free]
    notes = fit_notes(starting_values, peak.path, hessian, peak.converged, max_steps)
    if shrink := problem.needs_shrinking(peak.path[-1].raw):
        notes += departure_notes(shrunk(prior_of(model.field)[0], dimension), dimension)
    notes += spread_notes(model.field, selection.free, starting_values.pool)
    notes += neighbour_notes(problem, peak.accuracy)
    residuals = problem.residuals(model, shrink)
    level = np.asarray(model.noise)
    is_relative = starting_values.pool.is_relative
    result = Calibration(
        field=model.field,
        noise=fitted_noise(level * ~is_relative, problem.data, single),
        relative_noise=fitted_noise(level * is_relative, problem.data, single),
        log_likelihood=last.score,
        aic=2 * len(hessian.gradient) - 2 * last.score,
        converged=peak.converged,
        estimates=dict(zip(labels, last.values.tolist())),
        standard_errors=dict(zip(labels, hessian.standard_errors().tolist())),
        fixed={entry.label: entry.value for entry in selection.fixed},
        history=np.array([point.at.score for point in peak.path]),
        residuals=residuals[0] if single else residuals,
        notes=notes,
        _method=problem.describe(peak.accuracy.likelihood_loss),
        _ranges=tuple((x.label, x.link.kind) for x in selection.free),
        _approximation=problem.approximation,
        _accuracy=peak.accuracy,
        _nearby=[
            parameters.filled(last.values + DELTA_STEP * step).field
            for step in (hessian.jacobian @ hessian.covariance_factor()).T
        ],
    )
    for entry in selection.fixed:  # a weight that makes up the sum of the others
        if any(x.leaf == entry.leaf and x.link.kind == "share" for x in selection.free):
            result = result._without([entry.label])._with(entry.label, value_of(entry.label), True)
    return result
