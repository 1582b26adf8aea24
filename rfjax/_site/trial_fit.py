"""A quick fit of one quantity, and how well it predicts holes that are left out.

Choosing a model takes up to a dozen fits. These are of a few hundred values in NumPy, so together
they take less time than compiling one. They are of a normal field with a linear trend.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int
from scipy.linalg import lapack

from .._inference.posterior.priors import median_lengths

VALUES = 300  # that are factorized together
LONGEST_RUN = 24  # of the dense readings between two of those, which stands for all of them
TREND_VARIANCE = 100.0  # of the unknown trend, in variances of the data
START_NOISE = 0.05  # likewise
# How a second structure starts, as factors on the first one's variance and its two lengths.
LOCAL_OFFSET = (0.2, 0.05, 3.0)
LOCAL_DETAIL = (0.2, 0.05, 0.1)
# The std of each parameter's logarithm around its start. It only keeps a vague fit finite.
PRIOR_WIDTH = 3.0
SLOPE_TOLERANCE = 0.3  # of the log-likelihood in those logarithms, at which a fit ends
LEAST_GAIN = 0.01  # of a step, likewise

Matrices = Float[np.ndarray, "B k k"]


def _exponential(r: Matrices) -> tuple[Matrices, Matrices]:
    rho = np.exp(-r)
    return rho, rho / np.maximum(r, 1e-12)


def _smooth(r: Matrices) -> tuple[Matrices, Matrices]:
    decay = np.exp(-(3**0.5) * r)
    return (1 + 3**0.5 * r) * decay, 3 * decay


# From the distance in lengths to the correlation ρ, and −ρ′/r. The second is Matérn's for ν = 3/2.
Shape = Callable[[Matrices], tuple[Matrices, Matrices]]
SHAPES: list[Shape] = [_exponential, _smooth]


class Profiles(NamedTuple):
    """One quantity's values on a scale where they are about normal, by hole and from the top."""

    points: Float[np.ndarray, "E d"]
    values: Float[np.ndarray, " E"]
    holes: Int[np.ndarray, " E"]

    @property
    def stride(self) -> int:
        return -(-len(self.values) // VALUES)

    def kept(self) -> Int[np.ndarray, " k"]:
        """The values that are factorized together: evenly spaced ones, from each hole's top."""
        from_top = np.arange(len(self.holes)) - np.searchsorted(self.holes, self.holes)
        return np.flatnonzero(from_top % self.stride == 0)


class _Groups(NamedTuple):
    """Sets of values that count as independent of each other, and their weight."""

    weight: float
    values: Float[np.ndarray, "B k"]
    across: Matrices  # the squared distances on the map
    down: Matrices
    trend: Matrices

    def covariance(self, logs: np.ndarray) -> tuple[Matrices, list[Matrices]]:
        """With its derivatives in all but the noise."""
        matrix = self.trend + np.exp(logs[0]) * np.eye(self.values.shape[1])
        slopes = []
        for shape, (variance, *lengths) in zip(SHAPES, np.exp(logs[1:]).reshape(-1, 3)):
            across, down = self.across / lengths[0] ** 2, self.down / lengths[1] ** 2
            rho, fall = (variance * x for x in shape(np.sqrt(across + down)))
            matrix += rho
            slopes += [rho, fall * across, fall * down]
        return matrix, slopes

    def cost(self, logs: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood, and then its gradient."""
        matrix, slopes = self.covariance(logs)
        precision, log_determinant = _inverted(matrix)
        weights = (precision @ self.values[..., None])[..., 0]
        excess = precision - weights[:, None] * weights[..., None]
        noise = np.exp(logs[0]) * np.trace(excess, axis1=1, axis2=2).sum()
        value = log_determinant + np.vdot(weights, self.values)
        return self.weight / 2 * np.array([value, noise, *(np.vdot(excess, x) for x in slopes)])


def _inverted(matrices: Sequence[np.ndarray] | Matrices) -> tuple[Matrices, float]:
    """The inverses, and the sum of the log determinants."""
    factors = [lapack.dpotrf(matrix, lower=True)[0] for matrix in matrices]
    lower = np.array([lapack.dpotri(factor, lower=True)[0] for factor in factors])
    return lower + np.tril(lower, -1).mT, 2 * np.log([np.diagonal(x) for x in factors]).sum()


class Trial(NamedTuple):
    """`profiles` has the correlation's heights as levels, and the trend is linear in `heights`."""

    profiles: Profiles
    heights: Float[np.ndarray, " E"]

    def fit(self, dense: bool) -> np.ndarray:
        """The logarithms of the noise's variance, and of one structure's variance and lengths.

        With `dense`, the readings between the kept values count too, as they do in a whole fit.
        """
        return self._peak(self._centre(1), dense).x

    def with_second(self, logs: np.ndarray, dense: bool) -> np.ndarray:
        """The same for two structures. Either one starts as the first, and the other as local."""
        noise, first = np.split(logs, [1])
        starts = [first, first + np.log(LOCAL_OFFSET)], [first + np.log(LOCAL_DETAIL), first]
        peaks = [self._peak(np.concatenate([noise, *start]), dense) for start in starts]
        return min(peaks, key=lambda peak: peak.fun).x

    def _centre(self, structures: int) -> np.ndarray:
        lengths = median_lengths(self.profiles.points)[[0, -1]]
        return np.log([START_NOISE, *[1 / structures, *lengths] * structures])

    def _peak(self, start: np.ndarray, dense: bool) -> scipy.optimize.OptimizeResult:
        centre = self._centre(len(start) // 3)
        groups = [self._groups(self.profiles.kept()[None]), *(self._runs() if dense else ())]

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            total = np.sum([each.cost(logs) for each in groups], axis=0)
            scores = (logs - centre) / PRIOR_WIDTH
            return total[0] + scores @ scores / 2, total[1:] + scores / PRIOR_WIDTH

        limits = np.add.outer(centre, [-4 * PRIOR_WIDTH, 3 * PRIOR_WIDTH])
        options = {"gtol": SLOPE_TOLERANCE, "ftol": LEAST_GAIN / max(abs(cost(start)[0]), 1)}
        return scipy.optimize.minimize(cost, start, jac=True, bounds=limits, options=options)

    def scores(self, logs: np.ndarray) -> Float[np.ndarray, " H"]:
        """The log density of each hole's kept values, given those of the others (Dubrule 1983)."""
        kept = self.profiles.kept()
        group = self._groups(kept[None])
        [precision], _ = _inverted(group.covariance(logs)[0])
        weights = precision @ group.values[0]
        scores = []
        for own in np.split(np.arange(len(kept)), _starts(self.profiles.holes[kept])):
            [covariance], log_determinant = _inverted([precision[np.ix_(own, own)]])
            scores.append((log_determinant - weights[own] @ covariance @ weights[own]) / 2)
        return np.array(scores)

    def _runs(self) -> list[_Groups]:
        """The density of the readings in a run, given those at its ends."""
        holes = self.profiles.holes
        length = min(self.profiles.stride, LONGEST_RUN)
        firsts = np.intersect1d(
            self.profiles.kept(), np.flatnonzero(holes[length:] == holes[:-length])
        )
        if length == 1 or not firsts.size:
            return []
        runs = firsts[:, None] + np.arange(length + 1)
        weight = (len(holes) - len(self.profiles.kept())) / runs[:, 1:-1].size
        return [self._groups(runs, weight), self._groups(runs[:, [0, -1]], -weight)]

    def _groups(self, rows: Int[np.ndarray, "B k"], weight: float = 1.0) -> _Groups:
        points = self.profiles.points[rows]
        *across, down = [(x[:, None] - x[..., None]) ** 2 for x in np.moveaxis(points, -1, 0)]
        heights = ((self.heights - self.heights.mean()) / (self.heights.std() or 1))[rows]
        trend = TREND_VARIANCE * (1 + heights[:, None] * heights[..., None])
        return _Groups(weight, self.profiles.values[rows], np.sum(across, axis=0), down, trend)


def _starts(holes: Int[np.ndarray, " E"]) -> Int[np.ndarray, " H-1"]:
    return np.flatnonzero(np.diff(holes)) + 1
