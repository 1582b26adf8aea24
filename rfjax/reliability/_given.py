"""A failure probability given an update: failure is one more reading, and this is its evidence."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._chains import Chains, Tempering, spreads_of
from ._failures import Failures, averaged, out_of_reach
from ._levels import LEAST_PROBABILITY, by_std, higher, repeated, runs_for_hidden_modes
from ._limit_state import LimitState, Margins, Responses, Rows
from ._moves import Responding
from ._particles import Particles
from ._readings import Columns
from ._update import Updated

COUNT = 1000  # the particles of one run
FITTED = 100  # of each half of them, to which peaks are fitted
# Of cov. Once the runs' own error is below it, the rest is the update's, which they cannot lower.
OWN_SHARE = 0.7
# By so many errors, a run from the prior may be higher by chance; and from so many on it is not.
UNSURE = 1.0, 2.0
CHECK_RUNS = 4  # at most, to decide between those
DOUBT = 0.3  # the error that is granted to the estimate from the update
ROUGH = 0.6  # its own error, past which a more precise one is taken
FAILURE_FIRST = 10  # A run from the prior blurs the readings so much more, and meets failure first.
MOST_STAGES = 100  # Each halves the probability, so this is far more than any failure needs.


class _WithMargin(NamedTuple):
    """The model, with the least scaled margin as a last response."""

    model: Responding
    limit: LimitState

    @property
    def calls(self) -> int:
        return self.limit.calls

    def joined(self, responses: Responses, margins: Margins) -> Responses:
        return np.column_stack([responses, self.limit.scaled(margins).min(axis=1)])

    def __call__(self, xi: Rows) -> Responses:
        return self.joined(self.model(xi), self.limit(xi))

    def pulled_back(self, xi: Rows) -> tuple[Responses, Callable[[Responses], Rows]]:
        responses, of_responses = self.model.pulled_back(xi)
        margins, of_margins = self.limit.pulled_back(xi)
        weakest = np.arange(self.limit.columns) == self.limit.weakest(margins)[:, None]

        def gradients(weights: Responses) -> Rows:
            own = weights[:, -1:] * weakest / self.limit.scales
            return of_responses(weights[:, :-1]) + of_margins(own)

        return self.joined(responses, margins), gradients


def sample_given(
    limit: LimitState, source: Updated, cov: float, max_calls: int
) -> tuple[Failures, float]:
    """The failures of as many runs as an error of `cov` takes, and their relative error."""
    plain = source.draw(COUNT)
    plain = plain._replace(margins=limit(plain.xi))
    limit.set_scales(plain.margins)
    run = functools.partial(_from_the_update, limit, source)
    runs = [run()]
    if least := runs_for_hidden_modes(limit, source, plain, runs[0]):
        wider = functools.partial(by_std, limit, source, COUNT, runs[0].probability)
        others = repeated(wider, [], least)
        if higher(runs[0], averaged(others)) is not runs[0]:
            run, runs = wider, others
    if other := other_explanation(limit, source, averaged(runs), COUNT, cov, max_calls):
        return other
    while (failures := averaged(runs)).probability:
        error = source.error(failures, COUNT)
        limit.report(f"{limit.calls:,} calls, error {error:.1%}", failures.probability)
        if error <= cov or failures.relative_error <= OWN_SHARE * cov or limit.calls >= max_calls:
            return failures, error
        runs.append(run())
    raise out_of_reach(limit)


def other_explanation(
    limit: LimitState,
    source: Updated,
    found: Failures,
    count: int,
    cov: float = math.inf,
    max_calls: int = 0,
) -> tuple[Failures, float] | None:
    """Failures from the prior and their relative error, if they are better than those found.

    The readings may have a second explanation that is too rare for the update's samples, and under
    which failure is likely. No chain from those samples gets there. So this takes samples from the
    prior to failure and then to the readings, and divides their evidence by the update's.
    """
    found_error = source.error(found, count) if found.probability else math.inf
    runs: list[Failures] = []
    while True:
        runs.append(_from_the_prior(limit, source))
        failures = averaged(runs)
        if not failures.probability:
            return None
        own = failures.relative_error
        error = math.hypot(own, source.log_evidence_error)
        score = math.inf
        if found.probability:
            score = math.log(failures.probability / found.probability) / math.hypot(error, DOUBT)
        # Where the update has only a few samples of that explanation, its estimate is rough.
        is_better = score >= UNSURE[1] or (found_error > ROUGH and error < found_error)
        if not is_better and (score < UNSURE[0] or len(runs) >= CHECK_RUNS):
            return None
        is_precise = own <= OWN_SHARE * max(cov, source.log_evidence_error)
        if is_better and len(runs) > 1 and (is_precise or limit.calls >= max_calls):
            return failures, error


def _from_the_update(limit: LimitState, source: Updated) -> Failures:
    particles = source.draw(COUNT)
    spreads = np.zeros(particles.responses.shape[1])
    return _in_stages(limit, source, particles, spreads, 0.0)


def _from_the_prior(limit: LimitState, source: Updated) -> Failures:
    readings = source.chains.readings
    xi = source.random.standard_normal((source.least_particles, limit.terms))
    particles = Particles.at(xi, source.chains.model(xi))
    spreads = FAILURE_FIRST * spreads_of(particles.responses, readings.values)
    return _in_stages(limit, source, particles, spreads, source.log_evidence)


def _in_stages(
    limit: LimitState, source: Updated, particles: Particles, spreads: Columns, log_evidence: float
) -> Failures:
    """One run of sequential importance sampling (Papaioannou, Papadimitriou and Straub 2016).

    The particles have yet to follow the readings that have `spreads` and this evidence.
    """
    count = len(particles.xi)
    model = _WithMargin(source.chains.model, limit)
    particles = particles._replace(responses=model.joined(particles.responses, limit(particles.xi)))
    has_gradient = source.chains.has_gradient and limit.has_gradient(particles.xi[:FITTED])
    chains = Chains(
        model, source.chains.readings.and_failure(), has_gradient, source.random, FITTED
    )
    of_margin = spreads_of(particles.responses[:, -1:], np.zeros(1))
    stages = Tempering(chains, particles, np.append(spreads, of_margin))
    stages.reweigh()
    while stages.blur > 0:
        # A blurred reading has a lower density, so only failure by itself shows a hopeless run.
        is_hopeless = not spreads.any() and stages.log_evidence < math.log(LEAST_PROBABILITY)
        if is_hopeless or stages.count > MOST_STAGES or stages.blur < LEAST_PROBABILITY:
            return Failures.empty(limit.terms, count)
        limit.report(f"{limit.calls:,} calls", math.exp(min(stages.log_evidence - log_evidence, 0)))
        stages.move()
        stages.reweigh()
    xi, families, _, _ = stages.particles
    weights = math.exp(stages.log_evidence - log_evidence) * stages.weights
    return Failures.among(limit, xi, limit(xi), weights, families, count)
