"""A few dozen of the draws, with probabilities, that give the trial responses the tails of all.

Each costs a sampler a factorization. They are chosen one by one, by orthogonal least squares (Chen,
Billings and Luo 1989), until every tail is within the tolerance.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.special import ndtri

from .density import Rows
from .importance_sampling import Sample, quantile_places
from .responses import of_averages

Gram = Float[np.ndarray, "C C"]

TOLERANCE = 0.04  # in the normal score of a tail, which is a sixth of a probability of 1e-4
# Responses unlike the trial ones need more sets: at least so many, and beyond those twice as many
# as first meet the tolerance, but with no more than so many extra.
FEWEST = 12
MOST_EXTRA = 32
CANDIDATES = 1000  # at most; the time grows with them
RIDGE = 0.02  # It evens out the probabilities, so that none rests on the trial responses' gaps.
OF_AVERAGES = 0.1  # A set adds to the tails of averages if it has this share of its effect there.


def parameter_sets(sample: Sample) -> tuple[Rows, Float[np.ndarray, " K-1"]]:
    """The sets, and the normal scores at which one gives way to the next."""
    candidates = np.unique(quantile_places(sample.focus, CANDIDATES))
    # No tail needs to be nearer than the draws know it.
    effects = sample.effects.T[candidates] / np.maximum(sample.errors / TOLERANCE, 1)
    chosen, probabilities = _selected(effects.astype(float))
    order = _order(effects[chosen])
    return sample.x[candidates[chosen]][order], ndtri(np.cumsum(probabilities[order])[:-1])


def _order(effects: Float[np.ndarray, "K F"]) -> np.ndarray:
    """From the middle outward, the sets add ever more to the tails: upward, to those of averages.

    So a search for failures has one way to go, and finds a rare set in a wide interval of scores.
    All but the lowest lie in the order of their averages' spread, which a surrogate can follow.
    """
    largest = effects[:, : 2 * effects.shape[1] // 3].max(axis=1)  # in the rarest tails
    on_averages = of_averages(effects)
    is_down = on_averages[:, :2].max(axis=(1, 2)) < OF_AVERAGES * largest
    downward = np.where(is_down, -np.maximum(largest, 0), 0)
    return np.lexsort((on_averages.mean(axis=(1, 2)), downward))


def _selected(effects: Float[np.ndarray, "C F"]) -> tuple[list[int], Float[np.ndarray, " K"]]:
    # With the constant, the best weights are in proportion to the best that add up to 1.
    gram = effects @ effects.T / effects.shape[1] + RIDGE**2 * np.eye(len(effects)) + 1
    chosen: list[int] = []
    wanted = None
    for _ in range(len(effects)):
        chosen, probabilities = _with_one_more(gram, chosen)
        if np.abs(probabilities @ effects[chosen]).max() <= TOLERANCE:
            wanted = wanted or np.clip(2 * len(chosen) - FEWEST, FEWEST, len(chosen) + MOST_EXTRA)
            if len(chosen) >= wanted:
                break
    return chosen, probabilities


def _with_one_more(gram: Gram, chosen: list[int]) -> tuple[list[int], Float[np.ndarray, " K"]]:
    """Add the candidate that helps most, and drop any whose probability is then not positive."""
    factor = np.linalg.cholesky(gram[np.ix_(chosen, chosen)])
    white = scipy.linalg.solve_triangular(
        factor, np.c_[gram[chosen], np.ones(len(chosen))], lower=True
    )
    unexplained = np.diagonal(gram) - np.sum(white[:, :-1] ** 2, axis=0)
    gains = (1 - white[:, -1] @ white[:, :-1]) / np.sqrt(np.maximum(unexplained, RIDGE**2))
    gains[chosen] = -np.inf
    chosen = [*chosen, int(gains.argmax())]
    while (
        weights := np.linalg.solve(gram[np.ix_(chosen, chosen)], np.ones(len(chosen)))
    ).min() <= 0:
        chosen.pop(weights.argmin())
    return chosen, weights / weights.sum()
