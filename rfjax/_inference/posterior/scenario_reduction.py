"""A few dozen draws, with probabilities, that stand for the posterior of the kernel and the noise.

A rare failure comes mostly from rare parameters, and those can lie in any direction: one length
long and the other short, for example. So the draws and their probabilities are fitted to the
posterior's tails along many directions, as well as to its moments.
"""

from typing import NamedTuple

import numpy as np
import scipy  # whose `optimize` then loads on first use
from jaxtyping import Float, Int
from scipy.special import chdtrc, ndtr, ndtri

from .density import Rows
from .importance_sampling import Sample, Weights, quantile_places

Features = Float[np.ndarray, "S f"]

# A direction is vague if its std is above this share of the prior's. Under the default prior, that
# is a length that is not known to a third.
VAGUE = 0.22
# For 0, 1, 2, 3 and more vague directions. Each draw costs a sampler a factorization, and more than
# these hardly improve the tails.
DRAWS = (16, 16, 32, 64, 96)
TOO_VAGUE = 6  # From this many on, the draws can miss a tail, and a warning says so.
DIRECTIONS = 64  # random ones, beside the axes
# A tail is the mean of Φ(t − level), with t in stds along a direction. If t is normal and decides
# half of a response's variance, these are failure probabilities of 0.08, 7e-3 and 2e-4.
LEVELS = (2.0, 3.5, 5.0)
RARE = 0.1  # A draw is rare if a normal posterior has less than this share farther out.
CANDIDATES = 1000  # at most; the time grows with them
# The weights of other errors, beside 1 for the relative error of a tail.
MEAN_WEIGHT = 3.0
VARIANCE_WEIGHT = 1.5
SUM_WEIGHT = 100.0  # The probabilities must add up to 1.
RIDGE = 0.1  # It evens out the probabilities, so that each further draw is of use.


class Fit(NamedTuple):
    """Some of the candidates, with the probabilities that suit them best."""

    chosen: list[int]
    probabilities: Float[np.ndarray, " K"]
    misfit: float


def vague_directions(sample: Sample, discrete: list[int]) -> int:
    """How many combinations of these coordinates the data leave vague."""
    variances = np.linalg.eigvalsh(sample.covariance[np.ix_(discrete, discrete)])
    return int(np.sum(variances > VAGUE**2))


def reduced(
    sample: Sample, discrete: list[int], lengths: list[int]
) -> tuple[Rows, Float[np.ndarray, " K-1"]]:
    """The draws, and the normal scores at which one gives way to the next.

    `discrete` are the coordinates to be represented, and `lengths` those of correlation lengths.
    """
    if not discrete:
        return sample.mean[None], np.zeros(0)
    count = DRAWS[min(vague_directions(sample, discrete), len(DRAWS) - 1)]
    # The square root favours the tails, and still leaves out draws of no weight.
    candidates = np.unique(quantile_places(np.sqrt(sample.weights), CANDIDATES))
    features = _features(sample.x[:, discrete], sample.weights)
    fit = _select(features[candidates], count)
    draws = sample.x[candidates[fit.chosen]]
    order = _order(sample, draws, discrete, lengths)
    below = np.cumsum(fit.probabilities[order])
    return draws[order], ndtri(below[:-1] / below[-1])


def _order(
    sample: Sample, draws: Rows, discrete: list[int], lengths: list[int]
) -> Int[np.ndarray, " K"]:
    """From short lengths to long ones, which suits a surrogate, but with rare draws at the ends.

    A rare draw then has a wide interval of normal scores, where a search for failures finds it.
    """
    offsets = draws - sample.mean
    precision = np.linalg.pinv(sample.covariance[np.ix_(discrete, discrete)])
    squares = np.sum(offsets[:, discrete] @ precision * offsets[:, discrete], axis=1)
    index = offsets[:, lengths or discrete].sum(axis=1)
    is_rare = chdtrc(len(discrete), squares) < RARE
    return np.lexsort((index, is_rare * np.copysign(squares, index)))


def _features(x: Rows, weights: Weights) -> Features:
    """Functions of a draw whose means the chosen draws should keep. Each has a mean of 0."""
    size = x.shape[1]
    directions = np.random.default_rng(0).standard_normal((size, DIRECTIONS))
    along = x @ np.hstack([np.eye(size), directions])
    along -= weights @ along
    along /= np.sqrt(np.maximum(weights @ along**2, 1e-30))
    tails = np.hstack([ndtr(sign * along - level) for level in LEVELS for sign in (1, -1)])
    moments = np.hstack([MEAN_WEIGHT * along, VARIANCE_WEIGHT * along**2])
    features = np.hstack([tails / (weights @ tails), moments])
    return (features - weights @ features) / np.sqrt(along.shape[1])


def _select(features: Features, count: int) -> Fit:
    """Add the candidate that helps most, until there are enough. Then try to better each one."""
    features = np.column_stack([features, np.full(len(features), SUM_WEIGHT)])
    squares = np.sum(features**2, axis=1)
    fit = _fit(features, [int(squares.argmin())])
    for _ in range(4 * count):  # A step can also drop draws, whose probability falls to 0.
        if len(fit.chosen) < min(count, len(features)):
            fit = _with_one_more(features, squares, fit.chosen)
    for draw in fit.chosen if len(fit.chosen) > 1 else ():
        trial = _with_one_more(features, squares, [k for k in fit.chosen if k != draw])
        if trial.misfit < fit.misfit and len(trial.chosen) == len(fit.chosen):
            fit = trial
    return fit


def _equations(features: Features, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the right side of the least-squares problem for the probabilities."""
    matrix = np.vstack([features[chosen].T, RIDGE * np.eye(len(chosen))])
    target = np.zeros(len(matrix))
    target[features.shape[1] - 1] = SUM_WEIGHT
    return matrix, target


def _fit(features: Features, chosen: list[int]) -> Fit:
    matrix, target = _equations(features, chosen)
    probabilities, misfit = scipy.optimize.nnls(matrix, target, maxiter=100 * len(chosen))
    kept = probabilities > 0
    return Fit(np.array(chosen)[kept].tolist(), probabilities[kept], misfit)


def _with_one_more(features: Features, squares: Weights, chosen: list[int]) -> Fit:
    """One step of orthogonal least squares (Chen, Billings and Luo 1989)."""
    matrix, target = _equations(features, chosen)
    basis = np.linalg.qr(matrix)[0]
    size = features.shape[1]
    residual = (target - basis @ (target @ basis))[:size]
    unexplained = squares + RIDGE**2 - np.sum((features @ basis[:size]) ** 2, axis=1)
    gains = features @ residual / np.sqrt(unexplained)
    gains[chosen] = -np.inf
    return _fit(features, [*chosen, int(gains.argmax())])
