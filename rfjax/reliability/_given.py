"""A failure probability given an update: failure is one more reading, and this is its evidence."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._chains import Chains, Tempering, spreads_of
from ._failures import Failures, averaged, out_of_reach
from ._levels import LEAST_PROBABILITY, by_std, runs_for_hidden_modes
from ._limit_state import LimitState, Margins, Responses, Rows
from ._moves import Responding
from ._update import Updated

COUNT = 1000  # the particles of one run
FITTED = 100  # of each half of them, to which peaks are fitted
# Of cov. Once the runs' own error is below it, the rest is the update's, which they cannot lower.
OWN_SHARE = 0.7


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
    has_gradient = source.chains.has_gradient and limit.has_gradient(plain.xi[:FITTED])
    runs = [_in_stages(limit, source, has_gradient)]
    run = functools.partial(_in_stages, limit, source, has_gradient)
    if least := runs_for_hidden_modes(limit, source, plain, runs[0]):
        run = functools.partial(by_std, limit, source, COUNT, runs[0].probability)
        runs = [run() for _ in range(least)]
    while (failures := averaged(runs)).probability:
        error = max(failures.relative_error, source.shared_error(failures, COUNT))
        limit.report(f"{limit.calls:,} calls, error {error:.1%}", failures.probability)
        if error <= cov or failures.relative_error <= OWN_SHARE * cov or limit.calls >= max_calls:
            return failures, error
        runs.append(run())
    raise out_of_reach(limit)


def _in_stages(limit: LimitState, source: Updated, has_gradient: bool) -> Failures:
    """One run of sequential importance sampling (Papaioannou, Papadimitriou and Straub 2016)."""
    model = _WithMargin(source.chains.model, limit)
    particles = source.draw(COUNT)
    particles = particles._replace(responses=model.joined(particles.responses, limit(particles.xi)))
    chains = Chains(
        model, source.chains.readings.and_failure(), has_gradient, source.random, FITTED
    )
    spreads = spreads_of(particles.responses, chains.readings.values)
    spreads[:-1] = 0
    stages = Tempering(chains, particles, spreads)
    stages.reweigh()
    while stages.blur > 0:
        if stages.log_evidence < math.log(LEAST_PROBABILITY):
            return Failures.empty(limit.terms, COUNT)
        limit.report(f"{limit.calls:,} calls", math.exp(stages.log_evidence))
        stages.move()
        stages.reweigh()
    xi, families, _, _ = stages.particles
    weights = math.exp(stages.log_evidence) * stages.weights
    return Failures.among(limit, xi, limit(xi), weights, families, COUNT)
