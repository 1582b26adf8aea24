"""The distribution of ξ given readings of a model's response."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._utils.checks import as_count, expect
from .._utils.limits import require_memory
from .._utils.messages import ConvergenceError, warn
from ._chains import QUARTER_TURN, Chains, Tempering, spreads_of
from ._failures import Failures
from ._limit_state import Indices, Model, Point, Responses, Rows, generator
from ._particles import Particles, concentration, effective_count, relative_error
from ._readings import Readings, as_readings

CHAIN_LENGTH = 2  # samples from each particle, so the way to the readings takes half as many
LEAST_COUNT = 100
LEAST_PARTICLES = 200
PARTICLES_PER_READING = 4  # so that every informed direction can be fitted
CORRELATIONS = (0.3, 0.1, 0.03)  # between two samples of a chain, in each further attempt
GOOD_SHARE = 0.25  # of `count`: an effective number that needs no further attempt
LEAST_SHARE = 0.05  # of `count`: one below which the update has not converged
LEAST_FAMILIES = 10  # that give an error. With fewer, particles that move well begin new ones.
# The probabilities of readings that lie as far from the model, for a warning and for a refusal.
SURPRISING = 1e-4
OUT_OF_REACH = 1e-15


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Update:
    """Samples of ξ given readings, with equal weights, as `update` returns them.

    Attributes:
        xi: The samples, of shape `(count, m)`.
        predictions: The model's responses there, without noise, of shape `(count, k)`.
        log_evidence: The logarithm of the readings' density, or probability for bounds, under the
            model. The higher of two is that of the model that explains the same readings better.
        log_evidence_error: Its standard error.
        effective: How many independent samples these are worth. The standard error of a mean is
            about the std over the root of this number.
        calls: The rows that the model was given. Each derivative of a row counts as one more.
        notes: The warnings that were given.

    Example:
        >>> import rfjax as rf
        >>> update = rf.update(0, lambda xi: xi[:, :1], 3, values=[1.0], noise=0.1)
        >>> update.xi.shape, update.converged
        ((1000, 3), True)
    """

    xi: Rows
    predictions: Responses
    log_evidence: float
    log_evidence_error: float
    effective: float
    calls: int
    notes: tuple[str, ...]
    _families: Indices
    _chains: Chains
    _prior_predictions: Responses

    @property
    def converged(self) -> bool:
        """Whether the samples are worth at least a twentieth as many independent ones."""
        return self.effective >= LEAST_SHARE * len(self.xi)

    def __repr__(self) -> str:
        count, terms = self.xi.shape
        return "\n".join(
            [
                f"Update of {terms:,} variables from {self.predictions.shape[1]:,} readings",
                f"samples       {count:,}, worth {self.effective:,.0f} independent ones",
                f"log evidence  {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}",
                f"calls         {self.calls:,}",
                *(f"Warning: {note}" for note in self.notes),
            ]
        )


def update(
    key: Any,
    model: Callable[..., Any],
    terms: Any,
    values: Any,
    noise: Any = 0.0,
    *,
    censored: Any = None,
    count: int = 1000,
    progress: bool = True,
) -> Update:
    """Update ξ from what the structure does: settlements, heads, frequencies or survived loads.

    It takes samples from the prior to the readings in stages, and adapts its moves to the
    directions that the readings inform. It uses the model's gradients if JAX can find them.

    Args:
        key: A seed or a JAX key.
        model: A function from `(S, m)` standard normal variables to the `(S, k)` responses that
            were read: in JAX, in NumPy, or from `rf.reliability.external`.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        values: The k readings.
        noise: The std of a reading's error, the model's own included: one, or one for each reading,
            or a covariance matrix `(k, k)`. Only a bound may have none.
        censored: For each reading, +1 if the response is only known to lie above the value, as a
            resistance does after a survived load; −1 if below; and else 0.
        count: The number of samples, at least 100.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        An `Update`. Pass its `xi` to the sampler for the fields, and itself as `given=` to
        `rf.reliability.importance` or `subset` for a probability. It warns of readings that the
        model makes very improbable.

    Raises:
        FailedRuns: If the model gives no number at a sample.
        ValueError: If the model cannot reach the readings, a reading has no noise, or the shapes
            do not agree.
        ConvergenceError: If the samples could not follow the readings.

    Example:
        A bar of 10 m stretches by 0.9 mm, where its mean stiffness would give about 1 mm.

        >>> import numpy as np
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0), marginals=rf.Lognormal(100, 20))
        >>> sampler = rf.sampler(field, np.linspace(0, 10, 50))
        >>> def stretch(xi):
        ...     return (100 / sampler(xi)).mean(axis=1)
        >>> update = rf.update(0, stretch, sampler, values=[0.9], noise=0.01)
        >>> round(float(update.predictions.mean()), 2)
        0.9
    """
    readings = as_readings(values, noise, censored)
    count = as_count("count", count, LEAST_COUNT)
    response = Model(model, terms, progress)
    random = generator(key)
    size = max(math.ceil(count / CHAIN_LENGTH), _least_particles(readings, response.terms))
    size += size % 2
    work = f"An update with {count:,} samples of {response.terms:,} variables"
    numbers = (8 * count + 24 * size) * response.terms
    require_memory(numbers, work, "Lower count, or sample fewer points.")

    xi = random.standard_normal((size, response.terms))
    prior = Particles.at(xi, response(xi))
    if response.columns != len(readings.values):
        raise ValueError(
            f"The model returns {response.columns} responses for each xi, and there are "
            f"{len(readings.values)} values. Return one column for each reading, in their order."
        )
    chains = Chains(response, readings, response.has_gradient(xi[: size // 2]), random, size // 2)
    particles, log_evidence, error = _temper(response, chains, prior)
    report = functools.partial(response.report, value=log_evidence)
    samples, effective = _sample(chains, particles, count, report)

    notes = []
    if _surprise(chains, samples) < SURPRISING:
        notes.append(
            f"The model makes the readings very improbable. {_worst(readings, prior, samples)}"
        )
    if effective < LEAST_SHARE * count:
        notes.append(
            f"count={count:,} gave only {effective:.0f} effective samples. {_cure(chains)}"
        )
    for note in notes:
        warn(note)
    return Update(
        xi=samples.xi,
        predictions=samples.responses,
        log_evidence=log_evidence,
        log_evidence_error=error,
        effective=effective,
        calls=response.calls,
        notes=tuple(notes),
        _families=samples.families,
        _chains=chains,
        _prior_predictions=prior.responses,
    )


def _least_particles(readings: Readings, terms: int) -> int:
    return max(LEAST_PARTICLES, PARTICLES_PER_READING * min(len(readings.values), terms))


def _temper(model: Model, chains: Chains, prior: Particles) -> tuple[Particles, float, float]:
    """Particles that follow the readings, the log evidence, and its error."""
    readings = chains.readings
    stages = Tempering(chains, prior, spreads_of(prior.responses, readings.values))
    first = prior.families
    variance = 0.0
    while stages.blur > 0:
        stages.reweigh()
        mixed = stages.move()
        particles = stages.particles
        model.report(f"{model.calls:,} calls", stages.log_evidence)
        if _surprise(chains, particles) < OUT_OF_REACH:
            raise ValueError(
                f"The model cannot reach the readings. {_worst(readings, prior, particles)}"
            )
        shared = concentration(particles.families)
        if mixed and stages.blur > 0 and shared > 1 / LEAST_FAMILIES:
            variance += relative_error(first, particles.families) ** 2
            stages.particles = particles._replace(families=first)
        elif shared > 0.5:
            raise ConvergenceError(
                f"The samples could not follow the readings: after {model.calls:,} calls most "
                f"descend from one, and hardly move. {_cure(chains)}"
            )
    variance += relative_error(first, particles.families) ** 2
    return particles, float(stages.log_evidence), math.sqrt(variance)


def _sample(
    chains: Chains, particles: Particles, count: int, report: Callable[[str], None]
) -> tuple[Particles, float]:
    """`count` samples along the particles' chains, and their effective number."""
    chains.adapt(particles, np.ones(len(particles.xi)))
    for correlation in CORRELATIONS:
        states = []
        for _ in range(math.ceil(count / len(particles.xi))):
            particles, mixed = chains.mix(particles, correlation)
            states.append(particles)
            report(f"{chains.model.calls:,} calls, sampling")
        samples = Particles.joined(states)
        samples = samples.take(chains.random.permutation(len(samples.xi))[:count])
        columns = np.hstack([samples.xi, samples.xi @ chains.basis.T, samples.responses])
        effective = effective_count(columns, samples.families)
        if effective >= GOOD_SHARE * count or not mixed:
            break
    return samples, effective


def _surprise(chains: Chains, particles: Particles) -> float:
    """The probability of readings as far out: a chi-square test, if the model is linear."""
    moved = chains.basis @ particles.xi.mean(axis=0)
    misfit = chains.readings.misfit(particles.responses.mean(axis=0, keepdims=True))[0]
    return float(special.chdtrc(len(chains.readings.values), misfit + moved @ moved))


def _worst(readings: Readings, prior: Particles, particles: Particles) -> str:
    """Name the reading that the particles miss most or, if they meet all, moved most for."""

    def distances(responses: Responses) -> np.ndarray:
        misses = readings.values - responses.mean(axis=0)
        misses = np.where(readings.sides * misses < 0, 0, np.abs(misses))
        return misses / np.hypot(readings.stds, spreads_of(responses, readings.values))

    worst = np.maximum(distances(prior.responses), distances(particles.responses)).argmax()
    low, high = np.quantile(prior.responses[:, worst], [0.01, 0.99])
    return (
        f"Reading {worst} is {readings.values[worst]:.4g}, where the model gave {low:.4g} to "
        f"{high:.4g} before the update, and {particles.responses[:, worst].mean():.4g} after it. "
        "Check its unit, sign and order, count the model's own error in noise, or widen the prior."
    )


def _cure(chains: Chains) -> str:
    gradients = "" if chains.has_gradient else "write the model in JAX, or use fewer variables, "
    return f"Raise count, {gradients}or check that noise covers the model's own error."


class Updated:
    """An update as the distribution from which a probability is found. It leaves the update be."""

    def __init__(self, given: Update, terms: int, random: np.random.Generator) -> None:
        expect("given", given, Update, "what rf.update returned")
        if given.xi.shape[1] != terms:
            raise ValueError(
                f"The update has {given.xi.shape[1]} variables, and g has {terms}. Make the model "
                "and g of the same inputs: the update leaves those be that it does not involve."
            )
        self.random = random
        self.mean: Point = given.xi.mean(axis=0)
        self.samples = Particles.at(given.xi, given.predictions)._replace(families=given._families)
        self.chains = copy.copy(given._chains)
        self.chains.random = random
        self.log_evidence = given.log_evidence
        self.log_evidence_error = given.log_evidence_error
        self.least_particles = _least_particles(self.chains.readings, terms)

    def draw(self, count: int) -> Particles:
        """Row i comes from sample i of the update, so that its family there is known."""
        particles = self.samples.take(np.arange(count) % len(self.samples.xi))
        return self.walk(particles._replace(families=np.arange(count)), QUARTER_TURN)

    def error(self, failures: Failures, count: int) -> float:
        """The relative error of both steps, for failures from `draw(count)`.

        It goes by the update's own families. Those are few, so the failures' own error is a floor.
        """
        ancestors = np.resize(self.samples.families, count)
        shared = relative_error(ancestors, ancestors[failures.families % count], failures.weights)
        return max(shared, failures.relative_error)

    def walk(self, particles: Particles, angle: float) -> Particles:
        return self.chains.walk(particles, angle)


def readings_of(update: Update) -> tuple[Readings, Responses]:
    """The readings, and samples of the responses from before the update."""
    return update._chains.readings, update._prior_predictions
