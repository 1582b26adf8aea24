"""Markov chains that adapt to their particles, and take those from the prior to some readings."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from ._limit_state import Indices, Point, Responses, Rows, Values
from ._moves import Moves, Responding, gradients
from ._particles import Particles, resampled
from ._peaks import Coordinates, Peaks, fit_peaks, informed_directions
from ._readings import Columns, Readings

QUARTER_TURN = math.pi / 2  # after which a particle has forgotten its start
# The shares of moves to accept, without pushes and with them. Longer steps miss a funnel's neck.
ACCEPTED = {False: 0.3, True: 0.85}
MAX_PUSHES = 16  # in one move
MAX_CALLS = 200  # for each particle, in one attempt to make it forget its start
CURVED = 0.3  # a factor on such correlations where the fit is poor, since tails then fill slowly
PATIENCE = 5  # moves after most is renewed. What is not renewed by then is stuck, as in a gap.
KEPT = 0.5  # the effective share of the particles that a stage keeps
STAGE_CORRELATION = 0.5  # with their start, that particles may keep between two stages
PARTICLES_PER_DIRECTION = 4  # in a fit, or half as many where each direction has a reading
FEW_VARIABLES = 30  # All of so few are fitted, where no gradient tells the informed ones.
DIFFERENCE = 0.05  # the step in ξ of a finite difference: wide, since solvers have round-off
DIFFERENCE_SHARE = 0.2  # of the calls, that may go to repeating finite differences


class Chains:
    """Each half of the particles moves about peaks that are fitted to the other half.

    Peaks that were fitted to the same particles would make them too sure.
    """

    halves: list[Moves]  # from `adapt`

    def __init__(
        self,
        model: Responding,
        readings: Readings,
        has_gradient: bool,
        random: np.random.Generator,
        fitted: int,
    ) -> None:
        self.model = model
        self.readings = readings
        self.has_gradient = has_gradient
        self.random = random
        self.fitted = fitted  # the particles in one fit, unless there are many readings
        self.steps = {False: QUARTER_TURN, True: QUARTER_TURN / 2}  # angles, as `ACCEPTED`
        self._jacobians: list[tuple[Point, Responses]] = []  # each with its place
        self._differences_due = 0.0  # a number of calls

    @property
    def basis(self) -> Rows:
        """The directions that the readings inform."""
        return self.halves[0].peaks.basis

    def adapt(self, particles: Particles, weights: Values) -> None:
        """Fit the peaks. The particles are in the order of their families."""
        has_many = particles.xi.shape[1] > FEW_VARIABLES
        if has_many and not self.has_gradient and self.model.calls >= self._differences_due:
            self._take_differences(particles.xi)
        guide = self.readings.softened(particles.responses)
        size = min(max(self.fitted, 2 * len(guide.values)), len(weights) // 2)
        middle = np.searchsorted(np.cumsum(weights), weights.sum() / 2)
        middle = np.clip(middle, len(weights) // 4, 3 * len(weights) // 4)
        self.halves = []
        for other in np.split(np.arange(len(weights)), [middle])[::-1]:
            some = np.resize(self.random.permutation(other), size)  # one size compiles once
            peaks = self._fit(particles.take(some), weights[some] + 1e-300, guide)
            self.halves.append(Moves(self.model, self.readings, guide, peaks))

    def mix(self, particles: Particles, correlation: float) -> tuple[Particles, bool]:
        """Move until the particles keep only this correlation, and say whether they got there."""
        start = self._features(particles)
        by_chance = math.sqrt(2 * math.log(start.shape[1]) / len(start))
        rows = np.array_split(np.arange(len(start)), 2)
        spent = renewals = 0
        while spent < MAX_CALLS:
            pushes, angle = self._best_move(QUARTER_TURN)
            moved, accepted = zip(
                *(
                    moves(particles.take(own), pushes, angle, self.random)
                    for moves, own in zip(self.halves, rows)
                )
            )
            particles = Particles.joined(moved)
            step = self.steps[pushes > 0] * math.exp(sum(accepted) - 2 * ACCEPTED[pushes > 0])
            self.steps[pushes > 0] = min(step, QUARTER_TURN / (2 if pushes else 1))
            spent += 2 * pushes + 1
            kept = np.mean(start * self._features(particles), axis=0)
            wanted = correlation * (1 if angle == QUARTER_TURN and not pushes else CURVED)
            if max(kept.max() - by_chance, kept.mean(), kept[-1]) <= wanted:
                return particles, True
            renewals += max(kept.mean(), 0) <= wanted
            if renewals > PATIENCE:
                break
        return particles, False

    def walk(self, particles: Particles, angle: float) -> Particles:
        """Moves that do not adapt, and together turn about this far."""
        pushes, reach = self._best_move(angle)
        repeats = min(math.ceil((angle / reach) ** 2), MAX_CALLS // 10 // (2 * pushes + 1))
        moves = self.halves[self.random.integers(2)]
        for _ in range(max(repeats, 1)):
            particles, _ = moves(particles, pushes, reach, self.random)
        return particles

    def _best_move(self, angle: float) -> tuple[int, float]:
        """The pushes, and the angle up to this one, that go farthest for each call."""

        def gain(option: tuple[int, float]) -> float:
            pushes, reach = option
            return ACCEPTED[pushes > 0] * (1 - math.cos(reach)) / (2 * pushes + 1)

        pushes = min(2 * max(round(angle / self.steps[True] / 2), 1), MAX_PUSHES)
        plain = 0, min(angle, self.steps[False])
        pushed = pushes, min(angle, pushes * self.steps[True])
        return max(plain, pushed, key=gain) if self.has_gradient else plain

    def _features(self, particles: Particles) -> np.ndarray:
        """Standardized columns that the moves should all renew. The last is the misfit."""
        _, _, guide, peaks = self.halves[0]
        position = peaks.whitened(particles.xi, peaks.log_parts(particles.xi).argmax(axis=1))
        misfit = guide.misfit(particles.responses)
        features = np.column_stack(
            [position, position @ peaks.basis.T, particles.xi @ peaks.basis.T, misfit]
        )
        features -= features.mean(axis=0)
        stds = features.std(axis=0)
        return features / np.where(stds > 0, stds, np.inf)

    def _fit(self, particles: Particles, weights: Values, guide: Readings) -> Peaks:
        """Without gradients, the scores come from a regression of the responses."""
        xi, _, responses, _ = particles
        slopes = guide.slopes(responses)
        most = max(len(xi) // PARTICLES_PER_DIRECTION, min(len(guide.values), len(xi) // 2))
        if self.has_gradient:
            found = gradients(self.model, guide, xi)
            basis = informed_directions(found, most)
        elif self._jacobians:
            distances = [np.linalg.norm(xi - place, axis=1) for place, _ in self._jacobians]
            options = [slopes @ jacobian.T for _, jacobian in self._jacobians]
            found = np.array(options)[np.argmin(distances, axis=0), np.arange(len(xi))]
            basis = informed_directions(found, most)
        else:
            basis = np.eye(xi.shape[1])
        x = xi @ basis.T

        def scores(rows: Indices) -> Coordinates:
            if self.has_gradient:
                return found[rows] @ basis.T - x[rows]
            centred = (each[rows] - each[rows].mean(axis=0) for each in (x, responses))
            return slopes[rows] @ np.linalg.lstsq(*centred)[0].T - x[rows]

        return Peaks(basis, fit_peaks(x, weights / weights.sum(), scores, np.arange(len(x))))

    def _take_differences(self, xi: Rows) -> None:
        """The slope of every response in every variable, in the middle of each peak."""
        count, terms = xi.shape
        labels = np.zeros(count, int)
        if self._jacobians:
            labels = self.halves[0].peaks.log_parts(xi).argmax(axis=1)
        self._jacobians = []
        for label in np.unique(labels):
            place = xi[labels == label].mean(axis=0)
            starts = range(0, terms + 1, count)  # Row `terms` is the place itself.
            steps = (np.eye(min(count, terms + 1 - start), terms, start) for start in starts)
            responses = np.vstack([self.model(place + DIFFERENCE * each) for each in steps])
            self._jacobians.append((place, (responses[:-1] - responses[-1]) / DIFFERENCE))
        self._differences_due = self.model.calls + len(self._jacobians) * terms / DIFFERENCE_SHARE


class Tempering:
    """Sequential Monte Carlo to the chains' readings, whose added noise falls stage by stage.

    The noise added to each reading is `blur` times its spread. The particles must follow the
    readings that have a spread of 0 already.
    """

    def __init__(self, chains: Chains, particles: Particles, spreads: Columns) -> None:
        self.chains = chains
        self.particles = particles
        self.spreads = spreads
        self.goal = chains.readings
        self.blur = 1e6  # as good as no reading
        known = spreads == 0
        covariance = self.goal.covariance[np.ix_(known, known)]
        start = Readings(self.goal.values[known], covariance, self.goal.sides[known])
        self._log_likelihood = start.log_likelihood(particles.responses[:, known])
        self.weights: Values = np.full(len(particles.xi), 1 / len(particles.xi))
        self.log_evidence = 0.0
        self.count = 0  # of the stages so far

    def reweigh(self) -> None:
        """Lower the blur as far as the particles can follow."""

        def log_weights(blur: float) -> Values:
            readings = self.goal.blurred(blur * self.spreads)
            return readings.log_likelihood(self.particles.responses) - self._log_likelihood

        def is_near(blur: float) -> bool:
            logs = log_weights(blur)
            return logs.max() > -np.inf and np.sum(softmax(logs) ** 2) * len(logs) < 1 / KEPT

        if is_near(0):
            self.blur = 0
        else:
            for factor in 1e-8 ** (0.5 ** np.arange(1, 14)):  # bisection of the logarithm
                self.blur *= factor if is_near(self.blur * factor) else 1
            self.blur *= factor
        self.count += 1
        logs = log_weights(self.blur)
        self.log_evidence += logsumexp(logs) - math.log(len(logs))
        self.weights = softmax(logs)
        self.chains.readings = self.goal.blurred(self.blur * self.spreads)

    def move(self) -> bool:
        """Resample and move the particles, and say whether they forgot their start."""
        chains = self.chains
        chains.adapt(self.particles, self.weights)
        count = len(self.weights)
        copies = self.particles.take(resampled(self.weights, count, chains.random))
        self.particles, mixed = chains.mix(copies, STAGE_CORRELATION)
        self._log_likelihood = chains.readings.log_likelihood(self.particles.responses)
        self.weights = np.full(count, 1 / count)
        return mixed


def spreads_of(responses: Responses, values: Columns) -> Columns:
    """How far each response varies, or lies from its value if it does not vary. Never 0."""
    low, high = np.quantile(responses, [0.16, 0.84], axis=0)
    options = [(high - low) / 2, responses.std(axis=0), np.abs(low - values)]
    varies = [high > low, np.ptp(responses, axis=0) > 0, low != values]
    return np.select(varies, options, 1.0)
