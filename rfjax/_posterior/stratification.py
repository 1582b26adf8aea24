"""A few dozen draws that stand for the posterior of the kernel and the noise."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from .density import Rows
from .importance_sampling import Sample, quantile_places

STRATA = 32  # with two boreholes, 8 give failure rates that are still 2.5 times too high
# Each draw costs a sampler a factorization, and half as many serve a narrow posterior. Under the
# default prior, that is one in which each length is known to about a third.
NARROW = 0.22  # of the prior's std
# The strata are equally likely under a normal distribution with this mean and std. So they are
# thin in both tails, and most so for long lengths, where rare failures of an average come from.
# The last of 32 holds a probability of 5e-4.
TAIL_MEAN = 0.5
TAIL_STD = 1.5
CANDIDATES = 24  # in each stratum, among which one is chosen to balance the moments
SWEEPS = 5  # over the strata, each of which can only improve that balance


def stratified(
    sample: Sample, discrete: list[int], lengths: list[int]
) -> tuple[Rows, Float[np.ndarray, " K-1"]]:
    """One draw from each stratum, and the normal scores at which the strata meet.

    `discrete` are the coordinates to be represented, and `lengths` those of correlation lengths.
    """
    if not discrete:
        return sample.mean[None], np.zeros(0)
    centred = sample.x[:, discrete] - sample.mean[discrete]
    variances, axes = np.linalg.eigh(sample.covariance[np.ix_(discrete, discrete)])
    index = sample.x[:, lengths].sum(axis=1) if lengths else centred @ axes[:, -1]
    order = np.argsort(index)

    stds = np.sqrt(np.maximum(np.diagonal(sample.covariance)[discrete], 1e-30))
    count = STRATA // 2 if stds.max() < NARROW else STRATA
    edges = TAIL_MEAN + TAIL_STD * ndtri(np.arange(1, count) / count)
    bounds = np.concatenate([[0], ndtr(edges), [1]])
    ends = np.cumsum(sample.weights[order])
    starts = ends - sample.weights[order]
    candidates = []
    for lower, upper in zip(bounds, bounds[1:]):
        overlap = np.maximum(np.minimum(ends, upper) - np.maximum(starts, lower), 0)
        candidates.append(order[quantile_places(overlap, CANDIDATES)])

    white = centred @ axes / np.sqrt(np.maximum(variances, 1e-30))
    features = _moments(centred / stds, white)
    features -= sample.weights @ features
    return sample.x[_balanced(np.array(candidates), np.diff(bounds), features)], edges


def _moments(scaled: Rows, white: Rows) -> Float[np.ndarray, "S f"]:
    """The moments to keep. Means count most, and then variances, skewness and correlations."""
    first, second = np.triu_indices(white.shape[1], 1)
    return np.hstack(
        [2 * white, scaled**2, white**2 / 2, scaled**3 / 4, white[:, first] * white[:, second] / 2]
    )


def _balanced(
    candidates: Int[np.ndarray, "K c"],
    probabilities: Float[np.ndarray, " K"],
    features: Float[np.ndarray, "S f"],
) -> Int[np.ndarray, " K"]:
    """Swap each stratum's draw in turn for the one that brings the features' means nearest to 0."""
    chosen = candidates[:, CANDIDATES // 2].copy()
    for _ in range(SWEEPS):
        for k in np.argsort(-probabilities):
            others = probabilities @ features[chosen] - probabilities[k] * features[chosen[k]]
            errors = others + probabilities[k] * features[candidates[k]]
            chosen[k] = candidates[k, np.sum(errors**2, axis=1).argmin()]
    return chosen
