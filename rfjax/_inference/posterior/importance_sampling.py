"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

Each round draws from a mixture of Student's t distributions that is fitted to earlier draws. The
draws of the last rounds are weighed against the mixture of those rounds.

Half of each proposal aims at the posterior, and half at the parameters under which the trial
responses take their rare values. So the draws follow a ridge outward for as long as it adds to a
tail. They end when no tail rests on a few of them, as one would that is partly missed.

A proposal moves toward the draws that it is fitted to. That lowers the weights of those in the
tails, which can make stds 20% too small. So the draws are in two halves, and each half's proposal
is fitted to the other half.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, logsumexp, ndtri, softmax

from .density import Point, Rows
from .responses import Moments, Tails, Weights

# The standard error aimed at, in the normal score of any trial response's tail. That is a sixth of
# a probability of 1e-4, and most tails are three times as sure as the least sure one.
AIM = 0.04
# Past the planned number of draws the aim widens in step with them, up to this many times as many.
OVERRUN = 8
# The draws have converged if nine tails in ten have no more than this error: a factor of 1.5.
ACCEPTED = 0.1
FEWEST = 30  # effective draws from which such an error can be told
GROWTH = 0.4  # of the draws, in each round
# These hold four fifths of the draws. An earlier, poor proposal can leave a draw of huge weight.
KEPT_ROUNDS = 5
STEADY = 0.1  # the share of the draws that the weights of a fit must at least be worth
DEGREES = 10  # of freedom; the tails are then heavier than the posterior's, whose prior is normal
MAX_COMPONENTS = 24  # of a proposal: enough to follow a bent ridge
DRAWS_PER_COMPONENT = 4  # effective ones for each dimension, to estimate its covariance
EM_STEPS = 20  # A proposal need not be the best fit, so these need not converge.
# This share of each component is longer by this factor along its longest axis, where a ridge would
# go on that no draw has shown yet (Hesterberg 1995).
DEFENSIVE_SHARE = 0.3
DEFENSIVE_LENGTH = 3.0


class Component(NamedTuple):
    """One multivariate t distribution of a mixture."""

    share: float
    centre: Point
    factor: Float[np.ndarray, "k k"]  # lower triangular

    def logs(self, x: Rows) -> Weights:
        """Its part in the density of a mixture, but for a constant that all share."""
        white = (x - self.centre) @ np.linalg.inv(self.factor).T
        squares = np.einsum("sk,sk->s", white, white)
        decay = (DEGREES + len(self.centre)) / 2 * np.log1p(squares / DEGREES)
        return np.log(self.share) - np.log(np.diagonal(self.factor)).sum() - decay


class Sample(NamedTuple):
    """Draws from the posterior, with weights that add up to 1."""

    x: Rows
    weights: Weights
    effects: Float[np.ndarray, "F S"]  # as `Tails` gives them
    focus: Weights  # of which half follow the posterior, and half the least certain tails
    errors: Float[np.ndarray, " F"]  # the standard error in the normal score of each tail
    drawn: int  # the number of all draws, with those that had no weight

    @property
    def effective(self) -> float:
        """The number of independent draws that they are worth."""
        return _effective(self.weights)

    @property
    def converged(self) -> bool:
        return bool(np.quantile(self.errors, 0.9) <= ACCEPTED)

    @property
    def mean(self) -> Point:
        return self.weights @ self.x

    @property
    def covariance(self) -> Float[np.ndarray, "k k"]:
        return _covariance(self.x, self.weights)

    def resampled(self, count: int, random: np.random.Generator) -> Rows:
        """Draws of equal weight, by systematic resampling."""
        return self.x[random.permutation(quantile_places(self.weights, count))]


def quantile_places(weights: Weights, count: int) -> np.ndarray:
    """The indices at `count` evenly spaced quantiles of the weights."""
    shares = (np.arange(count) + 0.5) / count
    return np.searchsorted(np.cumsum(weights) / weights.sum(), shares)


def importance_sample(
    target: Callable[[Rows], tuple[Rows, Weights, Moments]],
    start: list[Component],
    least: int,
    planned: int,
    random: np.random.Generator,
    report: Callable[[float], None],
) -> Sample:
    """Go on until the tails are sure and the draws are worth `least` independent ones.

    `target` takes draws, and gives their coordinates x, their log densities and their responses.
    """
    proposals = [start, start]
    used: list[list[Component]] = []  # for each round and half, with numbers of draws as shares
    rounds = []
    tails = Tails()
    drawn = 0
    count = max(least // 4, 10 * len(start[0].centre))
    while True:
        for half, mixture in enumerate(map(_defensive, proposals)):
            points = _draw(mixture, count, random)
            used.append([each._replace(share=count * each.share) for each in mixture])
            x, logs, moments = target(points)
            parts = points, x, logs, moments, np.full(count, half)
            rounds.append([part[np.isfinite(logs)] for part in parts])
        drawn += 2 * count
        points, x, logs, moments, halves = map(np.concatenate, zip(*rounds[-2 * KEPT_ROUNDS :]))
        if not len(x):
            raise ValueError(
                "The model is valid at the posterior's peak, but nowhere near it. Give the data a "
                "noise, or fix some parameters."
            )
        for half, own in enumerate([halves == 0, halves == 1]):
            mixture = list(itertools.chain(*used[-2 * KEPT_ROUNDS :][half::2]))
            logs[own] -= logsumexp([each.logs(points[own]) for each in mixture], axis=0)
        sample = _weighed(x, softmax(logs), moments, tails, drawn)
        report(sample.effective)
        overrun = max(drawn / planned, 1)
        is_sure = sample.errors.max() <= overrun * AIM and overrun * sample.effective >= least
        if overrun >= OVERRUN or (is_sure and sample.converged and len(rounds) > 2):
            return sample
        for half, other in enumerate([halves == 1, halves == 0]):
            if sample.focus[other].any():
                proposals[half] = _fitted(
                    points[other], sample.focus[other], proposals[half], random
                )
        count = int(drawn * GROWTH / 2)


def _weighed(x: Rows, weights: Weights, moments: Moments, tails: Tails, drawn: int) -> Sample:
    effects = tails.effects(moments, weights)
    squares = np.square(weights.astype(np.float32) * effects)
    variances = squares.sum(axis=1)
    # These weights are the best proposal for the tails (Kahn and Marshall 1953).
    for_tails = np.sqrt(variances / (variances.max() or 1) @ squares, dtype=float)
    focus = weights + for_tails / (for_tails.sum() or 1)
    errors = np.maximum(np.sqrt(variances), FEWEST * ACCEPTED / _effective(weights))
    return Sample(x, weights, effects, focus / focus.sum(), errors, drawn)


def _defensive(mixture: list[Component]) -> list[Component]:
    narrow = [each._replace(share=each.share * (1 - DEFENSIVE_SHARE)) for each in mixture]
    wide = []
    for each in mixture:
        axes, stds, _ = np.linalg.svd(each.factor)
        stds *= 1 + (DEFENSIVE_LENGTH - 1) * (stds / stds[0]) ** 2
        factor = np.linalg.cholesky(axes * stds**2 @ axes.T)
        wide.append(Component(each.share * DEFENSIVE_SHARE, each.centre, factor))
    return narrow + wide


def _draw(mixture: list[Component], count: int, random: np.random.Generator) -> Rows:
    """From a shifted Richtmyer sequence, which covers a few dimensions more evenly than chance."""
    primes = (k for k in itertools.count(2) if all(k % j for j in range(2, k)))
    steps = np.sqrt(list(itertools.islice(primes, len(mixture[0].centre) + 1)))
    shares = (np.outer(np.arange(count), steps) + random.random(len(steps))) % 1
    white = ndtri(shares[:, 1:]) / np.sqrt(chdtri(DEGREES, shares[:, :1]) / DEGREES)
    picks = quantile_places(np.array([each.share for each in mixture]), count)
    return np.vstack([x.centre + white[picks == k] @ x.factor.T for k, x in enumerate(mixture)])


def _effective(weights: Weights) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _covariance(x: Rows, weights: Weights) -> Float[np.ndarray, "k k"]:
    offsets = x - weights @ x / weights.sum()
    return (offsets.T * weights) @ offsets / weights.sum()


def _fitted(
    x: Rows, weights: Weights, last: list[Component], random: np.random.Generator
) -> list[Component]:
    """By expectation-maximization (Cappé and others 2008), with more parts as the draws allow."""
    size = x.shape[1]
    for _ in range(60):  # Flatten the weights, if a few draws would decide the next proposal.
        weights = weights / weights.sum()
        if (effective := _effective(weights)) >= max(3 * size, STEADY * len(x)):
            break
        weights = weights**0.8
    weights = weights / weights.sum()
    earlier = sum(each.share * each.factor @ each.factor.T for each in last)
    whole = (effective * _covariance(x, weights) + size * earlier) / (effective + size)
    count = int(np.clip(effective / (DRAWS_PER_COMPONENT * size), 1, MAX_COMPONENTS))
    centres = x[random.choice(len(x), count, replace=False, p=weights)]
    mixture = [Component(1 / count, centre, np.linalg.cholesky(whole)) for centre in centres]
    for _ in range(EM_STEPS):
        memberships = weights * softmax([each.logs(x) for each in mixture], axis=0)
        mixture = [_component(x, own, effective, whole) for own in memberships if own.sum() > 0.01]
    total = sum(each.share for each in mixture)
    return [each._replace(share=each.share / total) for each in mixture]


def _component(x: Rows, weights: Weights, effective: float, whole: np.ndarray) -> Component:
    """Few draws leave its covariance close to that of the `whole` posterior."""
    share = weights.sum()
    draws = share * effective
    pull = x.shape[1] / 3  # in draws
    covariance = (draws * _covariance(x, weights) + pull * whole) / (draws + pull)
    # A t distribution is wider than its scale matrix. This keeps it a little wider than the draws.
    scale = covariance * (DEGREES - 1) / DEGREES
    return Component(share, weights @ x / share, np.linalg.cholesky(scale))
