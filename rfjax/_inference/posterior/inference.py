"""`rf.posterior`: find the mode, draw around it, and check the draws."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.special

from ..._fields.designs.draw import as_key
from ..._fields.field import RandomField
from ..._fields.posterior import Posterior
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
from ..fit.maximum_likelihood import MAX_STEPS, maximize
from ..likelihood.realizations import Realizations
from ..optimize.hessian import Hessian
from ..optimize.lbfgs import Iterate
from ..optimize.newton import NEAR, Options, newton
from . import diagnostics
from .density import Density, Point
from .given_priors import given_priors
from .importance_sampling import Component, Sample, importance_sample
from .nuts import run_chains
from .priors import at_the_datas_mean, build_prior
from .scenario_reduction import TOO_VAGUE, vague_directions
from .shared_correlation import shared_correlation_notes
from .to_uncertain_field import represent, split_parameters, too_narrow

STEP = 0.2  # the unit of the scaled variables, in stds of the prior: a third of a length
# The effective draws aimed at: what this much `Density.work` buys, within these bounds. With 100,
# a mean is known to a tenth of its std. Few data are cheap, and need the most: with 1,500, a
# probability of 1e-4 from 30 values can be four times too small by chance.
WORK = 1000
MIN_DRAWS = 100
MAX_DRAWS = 6000
CHEAP = 30.0  # the work up to which a second start is tried
CHAINS_UP_TO = 8.0  # the work up to which chains take no more than about a quarter of an hour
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
        priors: A marginal for any of the free parameters by name, such as
            `{"length[x]": rf.Lognormal(30, 20)}`. A length may also be named as
            `"scale_of_fluctuation[x]"`. The others get weak priors, which the result's table shows.
        key: A seed or a JAX key.
        neighbours: Those of Vecchia's approximation, which is the default past 3,000 values.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Posterior`. If it cannot be trusted, it warns and is not `converged`.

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
    result = inference.run(peak.problem, peak.path[-1].at.values, peak.notes())
    if isinstance(observations, Observations):
        relative = with_other_noise(observations, peak.problem.data[0].noise)
        result = replace(result, _uncertain=replace(result._uncertain, observations=relative))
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
        self.starting_values = setup.starting_values
        self.selection = setup.starting_values.selection
        self.given = given_priors(priors, self.selection)
        self.prior = build_prior(self.starting_values, self.given)
        default = [i not in self.given for i in range(len(self.selection.free))]
        self.parts = split_parameters(self.selection, default)
        self.notes = diagnostics.count_notes(
            self.starting_values, self.parts.places, set(self.given)
        )
        self.notes += diagnostics.extent_notes(self.starting_values, set(self.given))
        self.random = np.random.default_rng(seed)
        self.progress = progress

    def rehearse(self) -> None:
        """Use the programs that `run` needs beside the fit's own, so that they are compiled.

        With neighbours, the fit has yet to decide what those programs are.
        """
        problem = self.setup.problem
        if problem.is_small:
            density = Density(problem, *self.prior, shrink=False)
            x = np.zeros(density.size)
            density.log_density(x)
            density.unconstrained(x)
            density.values(x[None])

    def run(self, problem: Problem, start: Vector, faults: tuple[str, ...]) -> Posterior:
        """From the maximum likelihood estimate `start`, whose approximation has these `faults`."""
        shrink = problem.needs_shrinking(problem.parameters.encode(start))
        density = Density(problem, *self.prior, shrink)
        with one_blas_thread(problem.has_small_matrices):
            peaks = self._peaks(density, start)
            sample = self._sample(density, peaks)
            if not shrink and self._needs_shrinking(density, sample):
                density = Density(problem, *self.prior, True)
                sample = self._sample(density, peaks)
            return self._result(density, sample, peaks[0][0], list(faults))

    def _peaks(self, density: Density, start: Vector) -> list[tuple[Iterate, Hessian]]:
        """The modes, the highest first.

        The prior's centre is a second start, which may find another.
        """
        default_peak = None
        if self.given:
            default = Density(
                density.problem, *build_prior(self.starting_values, {}), density.cost.shrink
            )
            default_peak = self._ascend(default, default.coordinates(start))
        starts = [density.coordinates(start), np.zeros(density.size)]
        peaks: list[tuple[Iterate, Hessian]] = []
        for x in starts:
            if (not peaks or density.work <= CHEAP) and (peak := self._ascend(density, x)):
                peaks.append(peak)
        if not peaks:
            names = ", ".join(self.selection.free[i].label for i in sorted(self.given))
            raise ValueError(
                f"The priors of {names} allow no model that could have given the data. Check their "
                "units, widen them, or drop them."
                if names
                else "The likelihood is not finite near its peak. Give the data a small noise, or "
                f"use a rougher kernel.{precision_hint()}"
            )
        peaks.sort(key=lambda peak: peak[0].at.value)
        if default_peak is not None:
            self.notes += diagnostics.conflict_notes(
                density, self.selection, set(self.given), peaks[0][0], default_peak[0]
            )
        return peaks

    def _ascend(self, density: Density, x: Point) -> tuple[Iterate, Hessian] | None:
        """The mode that is reached from x and its Hessian, or None if the density is 0 at x."""
        path = [Iterate(x, density.objective(x))]
        if path[0].at.value == np.inf:
            return None
        report = Progress(self.progress, "log-likelihood")
        options = Options(STEP * np.eye(density.size), MAX_STEPS, report)
        path, hessian = newton(density.objective, path, options, NEAR)
        return path[-1], hessian

    def _sample(self, density: Density, peaks: list[tuple[Iterate, Hessian]]) -> Sample:
        """Draws by importance sampling or, if that fails and they are affordable, by chains."""
        start = []
        for point, hessian in peaks:
            # The floor keeps the proposal no wider than the prior.
            factor = STEP * hessian.covariance_factor(floor=STEP**2)
            lower = np.linalg.cholesky(factor @ factor.T)
            start.append(Component(1 / len(peaks), point.raw, lower))
        wanted = int(np.clip(WORK / density.work, MIN_DRAWS, MAX_DRAWS))
        report = self._reporter("posterior", "effective draws")
        sample = importance_sample(density.log_densities, start, wanted, self.random, report)
        if sample.fault is None or density.work > CHAINS_UP_TO:
            return sample
        return run_chains(density, sample, self.random, self._reporter("posterior", "chains"))

    def _needs_shrinking(self, density: Density, sample: Sample) -> bool:
        """Whether the Nataf correction leaves the kernel indefinite in much of the posterior."""
        problem = density.problem._replace(parameters=density.parameters)
        points = sample.resampled(8, self.random)
        return sum(problem.needs_shrinking(density.unconstrained(x)[0]) for x in points) > 2

    def _result(
        self, density: Density, sample: Sample, peak: Iterate, faults: list[str]
    ) -> Posterior:
        free = self.selection.free
        labels = tuple(entry.label for entry in free)
        centre = sample.mean if np.isfinite(density.log_density(sample.mean)) else peak.raw
        report = self._reporter("means and stds", "draws")
        uncertain = represent(density, self.selection, self.parts, sample, centre, report)
        cure = "Fix or tie some parameters, give priors, or use a simpler model."
        if sample.fault is not None:
            faults.append(
                f"The posterior cannot be trusted, and may be too narrow: {sample.fault}. {cure}"
                + precision_hint()
            )
        elif narrow := too_narrow(density, self.parts, sample, uncertain):
            faults.append(
                f"A sampler will scatter {', '.join(labels[i] for i in narrow)} too little, since "
                f"the posterior has an unusual shape there. {cure}"
            )
        notes = self.notes
        if not any("contradict" in note for note in notes):
            notes += diagnostics.far_notes(density, free, sample, set(self.given))
        if (vague := vague_directions(sample, self.parts.discrete)) >= TOO_VAGUE:
            notes += [
                f"The data leave {vague} parameters of the kernel and the noise vague. A sampler "
                f"takes {len(uncertain.draws)} draws of them, so a probability of 1e-3 or less can "
                f"be several times too small. {cure}"
            ]
        notes += shared_correlation_notes(uncertain)

        def by_name(x: np.ndarray) -> dict[str, Any]:
            distinct, index = np.unique(x, axis=0, return_inverse=True)
            return dict(zip(labels, map(to_device, density.values(distinct)[index].T)))

        # Each column is a Latin hypercube, so a few draws give the prior's intervals.
        scores = scipy.special.ndtri((np.arange(PRIOR_DRAWS) + 0.5) / PRIOR_DRAWS)
        from_prior = np.random.default_rng(0).permuted(np.tile(scores, (density.size, 1)), axis=1)
        return Posterior(
            draws=by_name(sample.resampled(KEPT_DRAWS, self.random)),
            converged=not faults,
            notes=(*faults, *notes),
            _uncertain=replace(uncertain, notes=(*faults, *notes)),
            _prior_draws=by_name(from_prior.T),
            _labels=labels,
            _given=tuple(labels[i] for i in self.given),
            _unmoved=diagnostics.unmoved(density, free, sample),
            _method=f"Posterior from {density.problem.values:,} values, by {sample.method} "
            f"(worth {sample.effective:,.0f} independent draws)",
        )

    def _reporter(self, stage: str, quantity: str) -> Any:
        return functools.partial(Progress(self.progress, quantity, digits=4), stage)
