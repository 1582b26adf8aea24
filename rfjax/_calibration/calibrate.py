"""Fitting a field to data by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._arrays import as_leaf, to_device, traced
from .._checks import as_count
from .._fields.arguments import as_flag
from .._fields.blending import blended, departure_notes
from .._fields.field import RandomField
from .._fields.observations import Data, Observations
from .._fields.preparation import check_field, prior_of
from .._fields.trend import varies
from .._likelihood.approximation import default_approximation
from .._likelihood.density import Terms, explain
from .._likelihood.metrics import kernel_metrics
from .._likelihood.realizations import Realizations, as_realizations
from .._likelihood.restricted import coefficients, mean_profile
from .._messages import precision_hint, warn
from .._parameters.declared import with_array_leaves
from .._parameters.entries import Entry, Names, value_of
from .._parameters.selection import Ties, choose
from .._parameters.vector import Parameters
from .climb import Search
from .cost import Problem
from .lbfgs import Iterate
from .model import Model
from .noise import fitted_noise, noise_level, with_relative_noise, with_shared_noise_links
from .refinement import finish
from .regression import Pool
from .remarks import check_data, check_trends, remarks, spread_notes
from .result import NUDGE, Calibration
from .starting_values import Guide

EXACT_UP_TO = 3000  # values, at which an exact gradient takes about a second
NEIGHBOURS = 30  # enough for most single structures, which the fit then checks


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
    """The field of greatest likelihood, for one set of observations or a list of realizations.

    Lengths, correlations, means, stds and any nonzero noise are free; `nu`, `power`, `angles` and
    the bounds of marginals are fixed. `fixed` and `free` change that by name, as in `"nu"`,
    `"length[z]"` or `"mean[qc]"`. Each name or list of names in `tied` shares one value. The
    field's own values are the start, unless values read off the data are better.

    `reml=True` allows for the mean being estimated. `log_prior(field, noise)` is added to the
    log-likelihood. `neighbours` selects Vecchia's approximation, which is the default, with 30,
    past 3,000 values. With `progress`, a long fit reports on standard error.
    """
    reml = as_flag("reml", reml)
    progress = as_flag("progress", progress)
    given = as_realizations(field, observations)
    if traced(field, given):
        raise TypeError(
            "calibrate runs its own loop: call it outside jit, grad and vmap. Use log_likelihood "
            "inside them."
        )
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"log_prior must be a function of (field, noise), got {log_prior!r:.60}.")
    size, dimension = max(len(data.entries) for data in given), given[0].sites.dimension
    automatic = neighbours is None
    if automatic and size > EXACT_UP_TO:
        neighbours = NEIGHBOURS
    approximation = None
    if neighbours is not None and (neighbours := as_count("neighbours", neighbours)) < size - 1:
        approximation = default_approximation(field.kernel, dimension, neighbours)
    field, pool, level = with_array_leaves(field), Pool.of(given), noise_level(given)
    model = Model(field, to_device(level), to_device(0.05 * pool.spread()))
    choice = choose(model, fixed, free, tied, dimension)
    check_data(choice.module.field, choice.free, pool)
    choice = with_shared_noise_links(choice)
    parameters = Parameters(choice, dimension)
    terms: Terms = False
    if reml:  # integrate out the coefficients of the mean that are free
        terms = as_leaf(coefficients(mean_profile(parameters.numbered().field)) >= 0)
    data = [with_relative_noise(each, level, choice) for each in given]
    problem = Problem(parameters, data, terms, log_prior, approximation)
    guide = Guide(parameters, choice, pool)
    check_trends(guide)
    steps = as_count("max_steps", max_steps)

    def approach(problem: Problem) -> tuple[Problem, Search]:
        search = Search(problem.objective(), guide.frame(), steps, progress)
        if search.begin(guide).at.value == np.inf or approximation is None:
            return problem, search
        # Neighbours should be near in correlation lengths, and those are known only after a climb.
        search.climb(search.frame, close=0.1)
        found = kernel_metrics(parameters.filled(search.last.values).field.kernel, pool.points)
        if approximation.inducing or any(np.linalg.cond(metric) > 1.5 for metric in found):
            problem = problem._replace(approximation=approximation._replace(metrics=found))
            search.switch(problem.objective())
        return problem, search

    rehearsed = False
    if (part := problem.part()) is not None:
        part, search = approach(part)
        if search.last.value < np.inf:
            search.climb(search.frame, close=0.01)
            problem = problem._replace(approximation=part.approximation)
            rehearsed = search.after_rehearsal(problem.objective())
    if not rehearsed:
        problem, search = approach(problem)
    if search.last.value == np.inf:
        _explain(field, given, search.path[0], choice.free, reml)
    peak = finish(problem, search, pool.points, automatic)
    problem = peak.problem
    shape = peak.corrected_shape(guide.mean.places, varies(field.mean))

    model, labels = parameters.filled(search.last.values), [x.label for x in choice.free]
    notes = remarks(choice, parameters, shape, search, peak.converged)
    if blend := problem.needs_blend(search.path[-1].raw):
        notes += departure_notes(blended(prior_of(model.field)[0], dimension), dimension)
    notes += spread_notes(model.field, choice.free, pool)
    notes += peak.notes()
    for note in notes:
        warn(note)
    residuals, single = problem.residuals(model, blend), isinstance(observations, Observations)
    result = Calibration(
        field=model.field,
        noise=fitted_noise(model.noise, data, single),
        log_likelihood=search.last.score,
        aic=2 * search.frame.shape[1] - 2 * search.last.score,
        converged=peak.converged,
        estimates=dict(zip(labels, search.last.values.tolist())),
        standard_errors=dict(zip(labels, shape.standard_errors().tolist())),
        fixed={entry.label: entry.value for entry in choice.fixed},
        history=np.array([point.at.score for point in search.path]),
        residuals=residuals[0] if single else residuals,
        notes=notes,
        _method=problem.describe(peak.accuracy.likelihood_loss),
        _ranges=tuple((x.label, x.link.kind) for x in choice.free),
        _nearby=[
            parameters.filled(search.last.values + NUDGE * step).field
            for step in (shape.jacobian @ shape.root()).T
        ],
    )
    for entry in choice.fixed:  # a weight that makes up the sum of the others
        if any(x.leaf == entry.leaf and x.link.kind == "share" for x in choice.free):
            result = result._without([entry.label])._with(entry.label, value_of(entry.label), True)
    return result


def _explain(
    field: RandomField, data: list[Data], start: Iterate, free: list[Entry], reml: bool
) -> None:
    check_field(field, data[0].sites.dimension)
    if not np.isfinite(start.at.score):
        explain(field, data, reml)
    faulty = [x.label for x, slope in zip(free, start.at.gradient) if not np.isfinite(slope)]
    raise ValueError(
        "The likelihood is finite at the start, but "
        + (f"its gradient in {', '.join(faulty)} is not" if faulty else "log_prior is not")
        + ". Check log_prior, and that a kernel or mean of your own has a derivative at distance 0."
        + precision_hint()
    )
