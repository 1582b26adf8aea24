"""One move of a Markov chain that keeps the distribution of ξ given readings.

It turns each particle about a fitted normal distribution, which alone would keep that one exactly.
Where the model has gradients, they push the particle on the way, as in Hamiltonian Monte Carlo
(Beskos, Pinski, Sanz-Serna and Stuart 2011). Metropolis' rule corrects what is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ._limit_state import Indices, Responses, Rows, Values
from ._particles import Particles
from ._peaks import Peaks
from ._readings import Readings

HOPELESS = math.log(1e-9)  # of the probability that a move is accepted


class Responding(Protocol):
    """A `Model`, as far as the moves need one."""

    @property
    def calls(self) -> int: ...

    def __call__(self, xi: Rows) -> Responses: ...

    def pulled_back(self, xi: Rows) -> tuple[Responses, Callable[[Responses], Rows]]: ...


class Moves(NamedTuple):
    model: Responding
    readings: Readings
    guide: Readings  # those whose slopes push
    peaks: Peaks

    def __call__(
        self, particles: Particles, pushes: int, angle: float, random: np.random.Generator
    ) -> tuple[Particles, float]:
        """The particles after one move, and the share that was accepted.

        Half way, some change to another peak: fewer in a short move.
        The number of pushes is even, to keep it reversible.
        """
        peaks = self.peaks
        count = len(particles.xi)
        parts = peaks.log_parts(particles.xi)
        first = np.argmax(parts + random.gumbel(size=parts.shape), axis=1)
        others = random.choice(len(peaks.peaks), count, p=[peak.share for peak in peaks.peaks])
        last = np.where(random.random(count) < math.sin(angle) ** 2 / 2, others, first)

        position = peaks.whitened(particles.xi, first)
        velocity = random.standard_normal(position.shape)
        before = self.readings.log_likelihood(particles.responses)
        gain = _energy(position, velocity) + peaks.log_density(particles.xi) - before
        step = angle / max(pushes, 1)
        turns = [step / 2, *[step] * (pushes - 1), step / 2] if pushes else [step]
        with np.errstate(all="ignore"):  # A path may run away, and is then refused.
            for number, turn in enumerate(turns):
                cos, sin = math.cos(turn), math.sin(turn)
                position, velocity = (
                    cos * position + sin * velocity,
                    cos * velocity - sin * position,
                )
                if number < pushes:
                    velocity += step * self._force(position, first if 2 * number < pushes else last)
            xi = peaks.coloured(position, last)
            gain -= _energy(position, velocity) + peaks.log_density(xi)
            # The model must give a number, so it is not asked where no response could help.
            has_hope = gain + self.readings.greatest_log_likelihood > HOPELESS
        xi = np.where(has_hope[:, None], xi, particles.xi)
        new = particles._replace(xi=xi, responses=self.model(xi))
        after = self.readings.log_likelihood(new.responses)
        taken = has_hope & (after + random.exponential(size=count) > -gain)
        stayed = first == last
        return particles.replaced(taken, new), float(taken[stayed].sum() / max(stayed.sum(), 1))

    def _force(self, position: Rows, labels: Indices) -> Rows:
        """The gradient of the log density over that of each row's peak, in whitened variables."""
        basis = self.peaks.basis
        xi = self.peaks.coloured(position, labels)
        found = gradients(self.model, self.guide, xi)
        along = found @ basis.T
        scores = self.peaks.each(lambda peak, x: x @ peak.root.T, along - xi @ basis.T, labels)
        return found + (scores + position @ basis.T - along) @ basis


def gradients(model: Responding, readings: Readings, xi: Rows) -> Rows:
    """Of the log-likelihood, and 0 where there is none."""
    responses, pull_back = model.pulled_back(xi)
    found = pull_back(readings.slopes(responses))
    return np.where(np.isfinite(found), found, 0)


def _energy(position: Rows, velocity: Rows) -> Values:
    return (np.vecdot(position, position) + np.vecdot(velocity, velocity)) / 2
