"""A mixture of normal distributions that follows particles, in the directions that data inform.

In all other directions it is standard normal, so it serves in any number of variables (Cui, Law and
Marzouk 2016). It only guides the moves: a poor fit costs calls, and changes no distribution.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import entr, logsumexp

from ._limit_state import Indices, Rows, Values

Coordinates = Float[np.ndarray, "S r"]
Scores = Callable[[Indices], Coordinates]  # the slopes of the log density at some of the particles

LEFT_OUT = 0.1  # the mean square gradient in all other directions. The prior's is 1 in each.
NEARLY_NORMAL = 0.05  # the variance of the scores that a normal distribution leaves unexplained
SPARE_PARTICLES = 10  # that a peak needs beyond one for each direction


class Peak(NamedTuple):
    """The distribution of `mean + z @ root` for a standard normal z, and its share of the whole."""

    share: float
    mean: Float[np.ndarray, " r"]
    root: Float[np.ndarray, "r r"]
    inverse: Float[np.ndarray, "r r"]
    log_volume: float

    def whitened(self, x: Coordinates) -> Coordinates:
        return (x - self.mean) @ self.inverse


class Peaks(NamedTuple):
    basis: Float[np.ndarray, "r m"]  # orthonormal
    peaks: list[Peak]

    def log_parts(self, xi: Rows) -> Float[np.ndarray, "S c"]:
        """Each peak's part in the density, over the standard normal density."""
        x = xi @ self.basis.T
        parts = [
            np.log(peak.share) - peak.log_volume - np.sum(peak.whitened(x) ** 2, axis=1) / 2
            for peak in self.peaks
        ]
        return np.stack(parts, axis=1) + np.sum(x**2, axis=1, keepdims=True) / 2

    def log_density(self, xi: Rows) -> Values:
        return logsumexp(self.log_parts(xi), axis=1)

    def whitened(self, xi: Rows, labels: Indices) -> Rows:
        """Variables in which each row's peak is standard normal."""
        x = xi @ self.basis.T
        return xi + (self.each(Peak.whitened, x, labels) - x) @ self.basis

    def coloured(self, position: Rows, labels: Indices) -> Rows:
        """The inverse of `whitened`."""
        z = position @ self.basis.T
        x = self.each(lambda peak, z: peak.mean + z @ peak.root, z, labels)
        return position + (x - z) @ self.basis

    def each(
        self, function: Callable[[Peak, Coordinates], Coordinates], x: Coordinates, labels: Indices
    ) -> Coordinates:
        """Apply the function to each row with that row's own peak."""
        result = np.empty_like(x)
        for label, peak in enumerate(self.peaks):
            result[labels == label] = function(peak, x[labels == label])
        return result


def informed_directions(gradients: Rows, most: int) -> Float[np.ndarray, "r m"]:
    """The leading directions of the log-likelihood's gradients."""
    count, terms = gradients.shape
    squares, combinations = np.linalg.eigh(gradients @ gradients.T / count)
    rank = min(max(int(np.sum(np.cumsum(squares) > LEFT_OUT)), 1), most, terms)
    return np.linalg.qr(gradients.T @ combinations[:, -rank:])[0].T


def fit_peaks(x: Coordinates, weights: Values, scores: Scores, members: Indices) -> list[Peak]:
    """One peak for these particles, or those of their two sides if a gap parts them."""
    peak = _fit(x[members], weights[members], scores(members))
    centred = x[members] - x[members].mean(axis=0)
    principal = centred @ np.linalg.eigh(centred.T @ centred)[1]
    side = _gap(np.hstack([peak.whitened(x[members]), principal]), x.shape[1] + SPARE_PARTICLES)
    if side is None or min(weights[members[part]].sum() for part in (side, ~side)) < 1 / len(x):
        return [peak]
    return [each for part in (side, ~side) for each in fit_peaks(x, weights, scores, members[part])]


def _fit(x: Coordinates, weights: Values, scores: Coordinates) -> Peak:
    """The particles' mean and covariance, with their sampling noise taken out by the scores.

    The geometric mean of the covariance of x and the inverse of that of the scores is exact for a
    normal distribution, wherever the particles lie. It is used as far as they agree with it.
    """
    ridge = 1e-9 * np.eye(x.shape[1])  # for particles that coincide
    spread, steepness = (
        np.linalg.qr(np.vstack([(each - each.mean(axis=0)) / len(x) ** 0.5, ridge])).R
        for each in (x, scores)
    )
    axes, products, _ = np.linalg.svd(spread @ steepness.T)
    root = (axes / np.sqrt(products)).T @ spread

    shares = weights / weights.sum()
    noise = np.linalg.norm(shares)  # of a mean, in stds
    z = (x - shares @ x) @ np.linalg.inv(root)
    variances, axes = np.linalg.eigh((z.T * shares) @ z)
    by_chance = noise * x.shape[1] ** 0.5  # in a std: the edges of Marchenko and Pastur
    stds = np.sqrt(np.maximum(variances, noise**4))
    is_normal = np.var((scores @ root.T + z) @ axes, axis=0) < NEARLY_NORMAL
    # Scores do not show a sharp bound, which makes the particles narrower.
    is_cut = stds < (1 - by_chance) / 2
    differs = is_cut | (~is_normal & (stds > 1 + by_chance))
    root = (axes * np.where(differs, stds, 1)).T @ root
    shift = np.where(is_normal & ~is_cut, np.clip(shares @ scores @ root.T, -1, 1), 0)
    mean = shares @ x + shift @ root
    return Peak(weights.sum(), mean, root, np.linalg.inv(root), np.linalg.slogdet(root)[1])


def _gap(x: Coordinates, least: int) -> np.ndarray | None:
    """Which rows lie below the clearest gap in any column, with at least `least` on each side.

    A gap is one at which two normal distributions fit the column better than one.
    """
    count = len(x)
    if count < 2 * least:
        return None
    ordered = np.sort(x - x.mean(axis=0), axis=0)
    sizes = np.arange(least, count - least + 1)[:, None]
    sums = np.cumsum(ordered, axis=0)[sizes[:, 0] - 1]
    between = sums**2 / (sizes * (count - sizes)) / np.maximum(ordered.var(axis=0), 1e-300)
    entropy = entr(sizes / count) + entr(1 - sizes / count)
    gains = -np.log(np.maximum(1 - between, 1e-300)) / 2 - entropy
    row, column = np.unravel_index(gains.argmax(), gains.shape)
    if gains[row, column] < count**-0.5:  # the noise in such a gain
        return None
    return np.argsort(np.argsort(x[:, column], kind="stable")) < sizes[row, 0]
