"""How much of a polynomial's variance comes from extrapolation beyond the runs."""

import numpy as np
from jaxtyping import Float

from ._basis import Terms, tabulate, union

# A midpoint rule over 15 stds beyond the last run.
_STEP = 0.05
_BEYOND = (np.arange(300) + 0.5) * _STEP


def extrapolated(
    terms: Terms, coefficients: np.ndarray, xi: Float[np.ndarray, "S m"], families: tuple[str, ...]
) -> float:
    """How far its variance could move if it went straight on past the runs in each variable."""
    total = 0.0
    for j in np.unique(terms[:, 0][terms[:, 1] > 1]):
        if families[j] != "hermite":  # the others are bounded
            continue
        own = (terms[:, 0] == j) & (terms[:, 1] > 0)
        rows = own.any(axis=1)
        degrees = terms[:, 1][own]
        # Terms that differ in the other variables are orthogonal.
        others = terms[rows].transpose(0, 2, 1)[~own[rows]].reshape(len(degrees), -1)
        _, group = np.unique(np.c_[others, 0 * degrees], axis=0, return_inverse=True)
        table = np.zeros((group.max() + 1, degrees.max() + 1))
        table[group.ravel(), degrees] = coefficients[rows]
        for edge, side in ((xi[:, j].min(), -1), (xi[:, j].max(), 1)):
            x = edge + side * np.append([0, -1e-4], _BEYOND)
            values = table @ tabulate(x[:, None], ("hermite",), degrees.max())[:, 0]
            straight = values[:, :1] + (values[:, :1] - values[:, 1:2]) / 1e-4 * _BEYOND
            weights = np.exp(-(x[2:] ** 2) / 2) / np.sqrt(2 * np.pi) * _STEP
            change = values[:, 2:] - straight
            total += np.sum((change**2 + 2 * np.abs(change * straight)) * weights)
    return total


def distance(first: tuple[Terms, np.ndarray], second: tuple[Terms, np.ndarray]) -> float:
    """The mean square difference of two polynomials, tails and all."""
    terms, (a, b) = union([first[0], second[0]])
    difference = np.zeros(len(terms))
    difference[a] = first[1]
    difference[b] -= second[1]
    return float(difference @ difference)
