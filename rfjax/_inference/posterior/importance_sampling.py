"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

Each round draws from a mixture of Student's t distributions that is fitted to earlier draws. All
draws are weighed against the mixture of all rounds, so none is wasted.

A proposal moves toward the draws that it is fitted to. That lowers the weights of those in the
tails, which can make stds 20% too small. So the draws are in two halves, and each half's proposal
is fitted to the other half.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from .density import Point, Rows

Weights = Float[np.ndarray, " S"]

DEGREES = 6  # of freedom; the tails are then heavier than the posterior's, whose prior is normal
MAX_COMPONENTS = 6  # of a proposal: enough to follow a bent ridge
DRAWS_PER_COMPONENT = 8  # effective ones for each dimension, to estimate its covariance
EM_STEPS = 15  # A proposal need not be the best fit, so these need not converge.
# This share of each proposal is wider by this factor, for tails that no draw has shown yet
# (Hesterberg 1995).
DEFENSIVE_SHARE = 0.2
DEFENSIVE_WIDTH = 1.5
MAX_ROUNDS = 12  # If these do not suffice, chains are the better method.
# Past this shape of their tail, the weights have no useful mean (Vehtari and others 2024).
LARGEST_PARETO_SHAPE = 0.7
HARMLESS_WEIGHT = 0.01  # if none is larger, the tail's shape does not matter


class Component(NamedTuple):
    """One multivariate t distribution of a mixture."""

    share: float
    centre: Point
    factor: Float[np.ndarray, "k k"]  # lower triangular

    def squares(self, x: Rows) -> Weights:
        """The squared Mahalanobis distances."""
        return np.sum(solve_triangular(self.factor, (x - self.centre).T, lower=True) ** 2, axis=0)

    def logs(self, x: Rows) -> Weights:
        """Its part in the density of a mixture, but for a constant that all share."""
        decay = (DEGREES + len(self.centre)) / 2 * np.log1p(self.squares(x) / DEGREES)
        return np.log(self.share) - np.log(np.diagonal(self.factor)).sum() - decay


class Sample(NamedTuple):
    """Draws from the posterior, with weights that add up to 1."""

    x: Rows
    weights: Weights
    effective: float  # the number of independent draws that they are worth
    method: str
    fault: str | None  # why they cannot be trusted

    @property
    def mean(self) -> Point:
        return self.weights @ self.x

    @property
    def covariance(self) -> Float[np.ndarray, "k k"]:
        return np.atleast_2d(np.cov(self.x.T, aweights=self.weights, ddof=0))

    def resampled(self, count: int, random: np.random.Generator) -> Rows:
        """Draws of equal weight, by systematic resampling."""
        return self.x[random.permutation(quantile_places(self.weights, count))]


def quantile_places(weights: Weights, count: int) -> np.ndarray:
    """The indices at `count` evenly spaced quantiles of the weights."""
    shares = (np.arange(count) + 0.5) / count
    return np.searchsorted(np.cumsum(weights) / weights.sum(), shares)


class _Half:
    """One half of the draws, with the proposals that they came from."""

    def __init__(self, proposal: list[Component]) -> None:
        self.proposal = proposal
        self.used: list[Component] = []
        self.x = np.zeros((0, len(proposal[0].centre)))
        self.targets = np.zeros(0)

    def extend(
        self, logs: Callable[[Rows], Weights], count: int, random: np.random.Generator
    ) -> None:
        mixture = _defensive(self.proposal)
        new = _draw(mixture, count, random)
        self.x = np.vstack([self.x, new])
        self.targets = np.append(self.targets, logs(new))
        self.used += mixture

    def log_weights(self) -> Weights:
        """The posterior over the mixture of all proposals so far, in logs."""
        return self.targets - logsumexp([each.logs(self.x) for each in self.used], axis=0)

    def adapt(self, other: "_Half", random: np.random.Generator) -> None:
        if np.isfinite(other.targets).any():
            weights = _tempered(other.log_weights(), 3 * self.x.shape[1])
            self.proposal = _fitted(other.x, weights, self.proposal, random)
        else:
            self.proposal = [each._replace(factor=each.factor / 3) for each in self.proposal]


def importance_sample(
    logs: Callable[[Rows], Weights],
    start: list[Component],
    wanted: int,
    random: np.random.Generator,
    report: Callable[[float], None],
) -> Sample:
    """Go on until the draws are worth `wanted` independent ones. Half of that is accepted."""
    count = max(wanted // 4, 5 * len(start[0].centre))
    halves = _Half(start), _Half(start)
    sample = None
    for _ in range(MAX_ROUNDS):
        for half in halves:
            half.extend(logs, count, random)
        log_weights = np.concatenate([half.log_weights() for half in halves])
        if np.isfinite(log_weights).any():
            x = np.vstack([half.x for half in halves])
            weights = softmax(log_weights)
            method = f"importance sampling with {len(x):,} draws"
            sample = Sample(x, weights, _effective(weights), method, _fault(weights, wanted))
            report(sample.effective)
            if sample.effective >= wanted and sample.fault is None:
                break
        halves[0].adapt(halves[1], random)
        halves[1].adapt(halves[0], random)
    if sample is None:
        raise ValueError(
            "The model is valid at the posterior's peak, but nowhere near it. Give the data a "
            "noise, or fix some parameters."
        )
    return sample


def _defensive(mixture: list[Component]) -> list[Component]:
    narrow = [each._replace(share=each.share * (1 - DEFENSIVE_SHARE)) for each in mixture]
    wide = [
        Component(each.share * DEFENSIVE_SHARE, each.centre, each.factor * DEFENSIVE_WIDTH)
        for each in mixture
    ]
    return narrow + wide


def _draw(mixture: list[Component], count: int, random: np.random.Generator) -> Rows:
    size = len(mixture[0].centre)
    # Opposite pairs cancel most of the error in the means.
    half = random.standard_normal((count // 2, size))
    half /= np.sqrt(random.chisquare(DEGREES, (len(half), 1)) / DEGREES)
    picks = quantile_places(np.array([each.share for each in mixture]), len(half))
    centres = np.array([each.centre for each in mixture])[picks]
    steps = np.einsum("sij,sj->si", np.array([each.factor for each in mixture])[picks], half)
    return np.vstack([centres + steps, centres - steps])


def _effective(weights: Weights) -> float:
    """The effective sample size."""
    return float(1 / np.sum(weights**2))


def _tempered(ratios: Weights, least: int) -> Weights:
    """Flatter weights, if a few draws would otherwise decide the next proposal."""
    for power in 0.8 ** np.arange(60):
        weights = softmax(power * ratios)
        if _effective(weights) >= least:
            break
    return weights


def _fitted(
    x: Rows, weights: Weights, last: list[Component], random: np.random.Generator
) -> list[Component]:
    """By expectation-maximization (Cappé and others 2008), with more parts as the draws allow."""
    size = x.shape[1]
    effective = _effective(weights)
    earlier = sum(each.share * each.factor @ each.factor.T for each in last)
    own = np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0))
    whole = (effective * own + size * earlier) / (effective + size)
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
    own = np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0))
    covariance = (draws * own + x.shape[1] * whole) / (draws + x.shape[1])
    # A t distribution is wider than its scale matrix. This keeps it a little wider than the draws.
    scale = covariance * (DEGREES - 1) / DEGREES
    return Component(share, weights @ x / share, np.linalg.cholesky(scale))


def _fault(weights: Weights, wanted: int) -> str | None:
    """Why these weights cannot be trusted, or None."""
    effective = _effective(weights)
    if effective < min(wanted / 2, 300):
        return f"its draws are worth only {effective:.0f} independent ones"
    if weights.max() > HARMLESS_WEIGHT and pareto_shape(weights) > LARGEST_PARETO_SHAPE:
        return "a few of its draws outweigh the others, so it may have missed a tail"
    return None


def pareto_shape(weights: Weights) -> float:
    """Of a generalized Pareto distribution for the largest weights (Zhang and Stephens 2009)."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    ordered = np.sort(weights)
    tail = ordered[-count:] - ordered[-count - 1]
    if (quartile := tail[count // 4]) == 0:
        return np.inf
    grid = np.arange(30 + int(np.sqrt(count))) + 0.5
    rates = 1 / tail[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = rates @ softmax(count * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-rate * tail).mean())
