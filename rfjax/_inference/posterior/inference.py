"""`rf.posterior`: find the peak, draw around it, and choose the sets that a sampler takes."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.special

from ..._fields.designs.draw import as_key
from ..._fields.field import RandomField
from ..._fields.posterior import Posterior
from ..._fields.uncertain import Draw, UncertainField
from ..._gaussian.density.accuracy import Accuracy
from ..._gaussian.readings.observations import Observations, with_other_noise
from ..._model.parameters.names import Names
from ..._model.parameters.selection import Ties
from ..._model.parameters.vector import Vector
from ..._utils.arrays import to_device
from ..._utils.checks import as_flag
from ..._utils.messages import precision_hint, warn
from ..._utils.modules import replace
from ..._utils.progress import Progress
from ..._utils.threads import compiling_meanwhile, one_blas_thread
from ..fit.fit_problem import POSTERIOR, Problem, Setup, set_up
from ..fit.maximum_likelihood import MAX_STEPS, maximize, mean_error_ratio, neighbour_notes
from ..fit.starting_values import StartingValues
from ..likelihood.realizations import Realizations
from ..optimize.lbfgs import Iterate
from ..optimize.newton import NEAR, Options, newton
from . import diagnostics
from .density import Density, Point, Steps
from .given_priors import given_priors
from .importance_sampling import Component, Sample, importance_sample
from .means import continuous_steps, given_each_set
from .parameter_sets import parameter_sets
from .priors import at_the_datas_mean, build_prior, with_likely_values
from .responses import Responses
from .straightening import Straightened

STEP = 0.2  # the unit of the scaled variables, in stds of the prior: a third of a length
# What the draws must at least be worth, and how many are planned: each is what an amount of
# `Density.work` buys, within bounds. The first is a fifth of a second, and the second ten seconds.
LEAST_DRAWS = (2e7, 150, 2000)
PLANNED_DRAWS = (1e9, 500, 12_000)
PRIOR_SHARE = 0.1  # of the first draws, which take the prior's spread so as to find other peaks
RELATIVE_ERROR = 3.96  # of a probability of 1e-4, over the error of its normal score
KEPT_DRAWS = 4000  # in `Posterior.draws`: 100 lie beyond each end of a 95% interval
PRIOR_DRAWS = 512  # for the prior's intervals in the table


def posterior(
    field: RandomField,
    observations: Realizations,
    fixed: Names = (),
    *,
    free: Names = (),
    tied: Ties = (),
    priors: Mapping[str, Any] | None = None,
    key: Any = 0,
    neighbours: int | None = None,
    progress: bool = True,
) -> Posterior:
    """The posterior of a field's parameters, given the data.

    Pass it to `rf.sampler` for fields that carry what the data leave unknown. It needs no tuning.
    The field's values only start the search, so they may be placeholders.

    Args:
        field: The model, without data.
        observations: One set of measured values, or a list of independent realizations. A sampler
            is conditioned on one set. With a list it draws new realizations.
        fixed: The parameters to take as known, by the names of `calibrate`.
        free: Further parameters that are unknown, such as `"nu"`.
        tied: Names, or lists of names, that each share one value.
        priors: A distribution for any of the free parameters by name, such as
            `{"length[x]": rf.Lognormal(30, 20)}`. A length may also be named as
            `"scale_of_fluctuation[x]"`. The others get weak priors, which the result's table shows.
        key: A seed or a JAX key.
        neighbours: Those of Vecchia's approximation, which is the default past 3,000 values.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Posterior`. If it is not `converged`, it warns, and no sampler takes it.

    Raises:
        ValueError: If a name or a prior does not suit the model, a component has too few values,
            or the model cannot have given the data.

    Example:
        >>> import rfjax as rf
        >>> soil = rf.RandomField(rf.Exponential(1.0), marginals=rf.Lognormal(1, 1))
        >>> data = rf.Observations([0, 2, 4, 6, 8, 10, 12], [31.0, 27, 33, 29, 35, 25, 28])
        >>> posterior = rf.posterior(soil, data, priors={"length": rf.Lognormal(1.0, 0.5)})
        >>> rf.sampler(posterior, [1.0, 20.0]).sample(0, count=100).shape
        (100, 2, 1)
    """
    progress = as_flag("progress", progress)
    key = as_key(key)
    arguments = observations, fixed, free, tied, neighbours, POSTERIOR
    setup = set_up("posterior", field, *arguments)
    if (rescaled := at_the_datas_mean(field, setup.starting_values.pool.values)) is not field:
        setup = set_up("posterior", rescaled, *arguments)
    inference = Inference(setup, priors, progress, np.asarray(jax.random.key_data(key)))
    with compiling_meanwhile(inference.rehearse):
        peak = maximize(setup, MAX_STEPS, progress)
    result = inference.run(peak.problem, peak.path[-1].at.values, peak.accuracy)
    if isinstance(observations, Observations):
        pattern = with_other_noise(observations, peak.problem.data[0].noise)
        result = replace(result, _uncertain=replace(result._uncertain, observations=pattern))
    for note in result.notes:
        warn(note)
    return result


class Inference:
    """The steps of `posterior`.

    It is made before any long one, so bad priors are refused at once. `seed` holds the numbers of
    a JAX key, by default those of the key 0.
    """

    def __init__(self, setup: Setup, priors: Any, progress: bool, seed: Any = (0, 0)) -> None:
        self.setup = setup
        own = setup.starting_values
        self.selection = own.selection
        self.pool = with_likely_values(own.pool, own.field)
        self.given = given_priors(priors, self.selection)
        self.prior = build_prior(
            StartingValues(own.parameters, own.selection, self.pool), self.given
        )
        self.notes = diagnostics.count_notes(own, set(self.given))
        self.notes += diagnostics.extent_notes(own, set(self.given))
        self.random = np.random.default_rng(seed)
        self.progress = progress

    def rehearse(self) -> None:
        """Use the programs that `run` needs beside the fit's own, so that they are compiled.

        With neighbours, the fit has yet to decide what those programs are.
        """
        problem = self.setup.problem
        if problem.is_small:
            density = Density(problem, *self.prior, shrink=False)
            x = np.zeros((1, density.size))
            density.unconstrained(x[0])
            density.log_densities(x)
            Responses(density, self.pool, x[0], np.zeros((density.size, 0)))
            density.values(x)

    def run(self, problem: Problem, start: Vector, accuracy: Accuracy) -> Posterior:
        """From the maximum likelihood estimate `start`, where the likelihood has this accuracy."""
        shrink = problem.needs_shrinking(problem.parameters.encode(start))
        density = Density(problem, *self.prior, shrink)
        with one_blas_thread(problem.has_small_matrices):
            peak, precision = self._peak(density, start)
            if not shrink and self._needs_shrinking(density, peak.raw, precision):
                density = Density(problem, *self.prior, True)
            steps = continuous_steps(density, self.selection, peak.raw, precision)
            sample = self._sample(density, peak.raw, precision, steps)
            uncertain = self._uncertain(density, sample, peak.raw, steps, accuracy)
            notes = self.notes + diagnostics.prior_notes(
                density, self.selection, set(self.given), sample, peak, start
            )
        return self._result(
            density, sample, uncertain, [*neighbour_notes(problem, accuracy), *notes]
        )

    def _peak(self, density: Density, start: Vector) -> tuple[Iterate, np.ndarray]:
        """The mode, and the precision there, which is no less than the prior's."""
        starts = (density.coordinates(start), np.zeros(density.size))
        points = (Iterate(x, density.objective(x)) for x in starts)
        if (first := next((x for x in points if x.at.value < np.inf), None)) is None:
            names = ", ".join(self.selection.free[i].label for i in sorted(self.given))
            raise ValueError(
                f"The priors of {names} allow no model that could have given the data. Check their "
                "units, widen them, or drop them."
                if names
                else "The likelihood is not finite near its peak. Give the data a small noise, or "
                f"use a rougher kernel.{precision_hint()}"
            )
        report = Progress(self.progress, "log-likelihood")
        options = Options(STEP * np.eye(density.size), MAX_STEPS, report)
        path, hessian = newton(density.objective, [first], options, NEAR)
        factor = STEP * hessian.covariance_factor(floor=STEP**2)
        return path[-1], np.linalg.inv(factor @ factor.T)

    def _sample(self, density: Density, peak: Point, precision: np.ndarray, steps: Steps) -> Sample:
        target = Straightened(density, self.selection, self.pool, peak, steps)
        factor = np.linalg.cholesky(np.linalg.inv(precision))
        is_mean = steps.any(axis=1)
        wide = np.diag(np.where(is_mean, np.linalg.norm(factor, axis=1), 1))
        start = [
            Component(1 - PRIOR_SHARE, peak, factor),
            Component(PRIOR_SHARE, np.where(is_mean, peak, 0), wide),
        ]
        least, planned = (
            int(np.clip(work / density.work, low, high))
            for work, low, high in (LEAST_DRAWS, PLANNED_DRAWS)
        )
        report = functools.partial(Progress(self.progress, "effective draws", 4), "posterior")
        return importance_sample(target, start, least, planned, self.random, report)

    def _needs_shrinking(self, density: Density, peak: Point, precision: np.ndarray) -> bool:
        """Whether the Nataf correction leaves the kernel indefinite in much of the posterior."""
        problem = density.problem._replace(parameters=density.parameters)
        points = self.random.multivariate_normal(peak, np.linalg.inv(precision), 8)
        return sum(problem.needs_shrinking(density.unconstrained(x)[0]) for x in points) > 2

    def _uncertain(
        self, density: Density, sample: Sample, peak: Point, steps: Steps, accuracy: Accuracy
    ) -> UncertainField:
        """The posterior as a sampler takes it: parameter sets, each with continuous means."""
        selection = self.selection
        centre = sample.mean if np.isfinite(density.log_densities(sample.mean[None])) else peak
        x, edges = centre[None], np.zeros(0)
        if sample.converged and steps.shape[1] < density.size:
            x, edges = parameter_sets(sample)
        moments = None
        if steps.size:
            ratio = mean_error_ratio(self.setup.field, accuracy)
            x, moments = given_each_set(density, selection, x, steps, ratio)
        models = map(density.parameters.filled, density.values(np.vstack([centre, x])))
        first, *sets = (Draw(model.field, model.noise) for model in models)
        relative = tuple(np.flatnonzero(self.pool.is_relative).tolist())
        return UncertainField(first, tuple(sets), to_device(edges), moments, relative=relative)

    def _result(
        self, density: Density, sample: Sample, uncertain: UncertainField, notes: list[str]
    ) -> Posterior:
        labels = tuple(entry.label for entry in self.selection.free)
        if not sample.converged:
            notes.insert(
                0,
                f"The posterior has not converged: after {sample.drawn:,} draws, its tails still "
                "rest on a few of them. Fix or tie some parameters, give priors, or use a simpler "
                f"model.{precision_hint()}",
            )

        def by_name(x: np.ndarray) -> dict[str, Any]:
            distinct, index = np.unique(x, axis=0, return_inverse=True)
            return dict(zip(labels, map(to_device, density.values(distinct)[index].T)))

        # Each column is a Latin hypercube, so a few draws give the prior's intervals.
        scores = scipy.special.ndtri((np.arange(PRIOR_DRAWS) + 0.5) / PRIOR_DRAWS)
        from_prior = np.random.default_rng(0).permuted(np.tile(scores, (density.size, 1)), axis=1)
        usual, worst = np.expm1(RELATIVE_ERROR * np.quantile(sample.errors, [0.5, 1]))
        return Posterior(
            draws=by_name(sample.resampled(KEPT_DRAWS, self.random)),
            converged=sample.converged,
            notes=tuple(notes),
            _uncertain=replace(uncertain, notes=tuple(notes)),
            _prior_draws=by_name(from_prior.T),
            _labels=labels,
            _given=tuple(labels[i] for i in self.given),
            _unmoved=diagnostics.unmoved(density, self.selection.free, sample),
            _method=f"Posterior from {density.problem.values:,} values, by {sample.drawn:,} draws "
            f"(error of a probability of 1e-4: mostly {usual:.0%}, at worst {worst:.0%})",
        )
