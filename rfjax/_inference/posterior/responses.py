"""Trial responses: quantities like those whose small probabilities a user will ask for.

They are values and averages of the field, near the readings and far from them. Given the parameters
and the data, each is about normal: for a positive quantity, on a logarithmic scale. Their tails
show where the draws must go, when there are enough of them, and which few can stand for all.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from ..._model.kernels.covariance import matrix_of
from ..._model.marginals.trend import varies
from ..._model.parameters.vector import Parameters
from ..._utils.arrays import epsilon
from ..._utils.compiling import MODERATE_WORK
from ..._utils.points import Points, as_points
from ..fit.regression import PooledData
from ..likelihood.log_likelihood import prior_at
from .density import Density, Point, Rows, Rowwise
from .priors import Prior, median_lengths

Weights = Float[np.ndarray, " S"]
Moments = Float[np.ndarray, "S 2 J"]  # for each draw, the mean and the std of each response

# Of the data at most, and as many beside them. So few cost less than most likelihoods, and show
# each parameter's effect as all would.
VALUES = 32
LEAST_ROWS = 12  # with many components
AVERAGES = 32
# A point lies between these many typical lengths from its reading, along each axis.
OFFSETS = (0.01, 10.0)
LEAST_STD = (
    0.01  # of the field's. A response that varies less, as at an exact reading, never fails.
)
FARTHEST = 6.0  # in stds of the prior. Farther draws have no weight, and their numbers overflow.
# The normal scores at which each response is followed: probabilities from 1e-4 to 0.1.
SCORES = np.array([-3.72, -2.33, 1.28, 3.09, 3.72])
NEAR = 0.25  # How near a limit's score must be to those. Any limit thereabouts serves as well.
STEPS = 10  # at most, toward the limits


class Responses:
    """Kriging of the responses, with the field's continuous means integrated out."""

    def __init__(self, density: Density, pool: PooledData) -> None:
        field = density.parameters.module.field
        n = field.components
        random = np.random.default_rng(0)
        count = max(VALUES // n, LEAST_ROWS)
        rows = random.permutation(np.unique(pool.points, axis=0, return_index=True)[1])[:count]
        lengths = median_lengths(pool.points)
        beside = np.resize(pool.points[rows], (2 * count - len(rows), len(lengths)))
        offsets = np.exp(random.uniform(*np.log(OFFSETS), beside.shape))
        beside += lengths * offsets * random.choice([-1, 1], beside.shape)
        if varies(field.mean) or varies(field.std):  # A trend in depth holds only among the data.
            beside[:, -1] = beside[:, -1].clip(*np.quantile(pool.points[:, -1], [0, 1]))
        points = np.vstack([pool.points[rows], beside])

        is_positive = np.array([x._trend == "scale" for x in field.marginals or ()] or [False] * n)
        readings = pool.values[rows]
        # A noise over its size on the scale of the responses
        units = np.where(is_positive, readings, 1) / np.where(pool.is_relative, readings, 1)
        self.is_logarithm = np.tile(is_positive, len(points))
        with np.errstate(divide="ignore", invalid="ignore"):
            readings = np.where(is_positive, np.log(readings), readings).ravel()
        self.measured = np.flatnonzero(np.isfinite(readings))
        self.readings = readings[self.measured]
        self.noise_weights = np.eye(n)[:, self.measured % n] / units.ravel()[self.measured]
        self.averages = _averages(points / lengths, n, random)
        model = density.prior, density.parameters, as_points(points), density.shrink
        self._at_points = Rowwise(_at_points, MODERATE_WORK, (len(points) * n) ** 2, *model)

    def correlations(self, x: Rows) -> Float[np.ndarray, "S E E"]:
        """Those of the Gaussian field, between the values at the points."""
        return self._at_points.map(x, False, lambda _, found: np.nan_to_num(found[0]))

    def centre_on(self, peak: Point, steps: Float[np.ndarray, "k p"]) -> None:
        """Take the scales from the peak. Each of the `steps` moves one continuous mean."""
        x = np.vstack([peak, peak + steps.T])
        centres, stds = self._centres_and_stds(self._at_points.map(x, False, lambda _, y: y[1]))
        self.means = np.flatnonzero(steps.any(axis=1))
        self.drift = (centres[1:] - centres[0]) / steps.sum(axis=0)[:, None]
        self.weights = np.hstack([np.eye(len(stds[0])), self.averages / stds[0, :, None]])

    def __call__(self, x: Rows) -> tuple[Moments, Float[np.ndarray, "S p"]]:
        """The moments of the responses, and the std of each continuous mean's coordinate."""
        found = self._at_points.map(x.clip(-FARTHEST, FARTHEST), True, self._kriged)
        moments, stds = np.split(found, [2 * self.weights.shape[1]], axis=1)
        return moments.reshape(len(x), 2, -1), stds

    def _centres_and_stds(self, ends: Float[np.ndarray, "S 2 E"]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the user's may have no value away from the data. Any will then do."""
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = np.where(self.is_logarithm, np.log(ends), ends).swapaxes(0, 1)
            valid = np.isfinite(low + high) & (high > low)
            return np.where(valid, (low + high) / 2, 0), np.where(valid, (high - low) / 2, 1)

    def _kriged(self, x: Rows, found: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
        """Universal kriging, in which the means' coordinates have their standard normal prior."""
        correlations, ends, noise = found
        centres, stds = self._centres_and_stds(ends)
        centres -= x[:, self.means] @ self.drift
        known = self.measured
        weights = stds[:, :, None] * self.weights  # of the Gaussian field
        correlations = np.where(np.isnan(correlations), 0, correlations)
        cross = correlations @ weights
        among = correlations[:, known[:, None], known]
        nuggets = np.nan_to_num(noise @ self.noise_weights / stds[:, known]).clip(max=1e6) ** 2
        among[:, *np.diag_indices(len(known))] += nuggets + epsilon() ** 0.5
        inverse = np.linalg.inv(among)
        kriging = inverse @ cross[:, known]
        residuals = ((self.readings - centres[:, known]) / stds[:, known])[:, None]
        drift = self.drift[:, known] / stds[:, None, known]
        of_means = np.linalg.pinv(np.eye(len(self.means)) + drift @ inverse @ drift.mT)
        unexplained = self.drift @ self.weights - drift @ kriging
        kriging += inverse @ drift.mT @ of_means @ unexplained
        means = centres @ self.weights + (residuals @ kriging)[:, 0]
        variances = np.einsum("sej,sej->sj", weights, cross)
        variances -= np.einsum("slj,slj->sj", kriging, cross[:, known])
        variances += np.einsum("pj,spj->sj", self.drift @ self.weights, of_means @ unexplained)
        variances = np.fmax(variances, LEAST_STD**2 * stds**2 @ self.weights**2)
        return np.hstack([means, np.sqrt(variances), np.sqrt(np.abs(of_means.diagonal(0, 1, 2)))])


def _averages(
    places: Float[np.ndarray, "P d"], n: int, random: np.random.Generator
) -> Float[np.ndarray, "E AVERAGES"]:
    """Over a few to all of the points, in regions of many shapes and with mixed components."""
    columns = []
    for size in np.geomspace(2, len(places), AVERAGES).astype(int):
        lags = (places - random.choice(places)) * np.exp(random.normal(size=places.shape[1]))
        nearest = np.argsort(np.linalg.norm(lags, axis=1), kind="stable")[:size]
        region = np.isin(np.arange(len(places)), nearest)
        columns.append(np.outer(region, random.normal(size=n)).ravel())
    return np.column_stack(columns)


def _at_points(
    x: Array, prior: Prior, parameters: Parameters, points: Points, shrink: bool
) -> tuple[Float[Array, "E E"], Float[Array, "2 E"], Float[Array, " n"]]:
    """The Gaussian field's correlations, the physical values where it is ∓1, and the noise."""
    model, _ = parameters.decode(prior(x))
    kernel, transform = prior_at(model.field, points.dimension, shrink)
    affine = transform.affine(points, positive=True)
    ends = transform.to_physical(jnp.array([-1, 1])[:, None, None] + 0 * affine[1], affine)
    correlations = matrix_of(kernel, points, points).reshape(ends[0].size, -1)
    return correlations, ends.reshape(2, -1), model.noise


class Tails:
    """Each draw's effect on the normal scores of the responses' rare values."""

    def __init__(self) -> None:
        self.distances: Float[np.ndarray, " F"] | None = (
            None  # of the limits: a start for more draws
        )

    def effects(self, moments: Moments, weights: Weights) -> Float[np.ndarray, "F S"]:
        """To first order, other weights change those scores by their mean of these effects."""
        means, stds = moments.T.swapaxes(0, 1)
        means = means - (means @ weights)[:, None]
        spread = np.sqrt(means**2 @ weights) + np.exp(np.log(stds) @ weights)
        means, stds = (np.asarray(x / spread[:, None], np.float32, "C") for x in (means, stds))
        response, score = (x.ravel() for x in np.meshgrid(range(len(means)), SCORES))
        signs = np.sign(score).astype(np.float32)[:, None]
        if self.distances is None:
            self.distances = np.abs(score).astype(np.float32)
        beyond = np.empty((len(score), len(weights)), np.float32)
        found = np.zeros(len(score))
        left = np.arange(len(score))
        for step in range(STEPS):
            margins = signs[left] * means[response[left]] - self.distances[left, None]
            beyond[left] = own = ndtr(margins / stds[response[left]])
            found[left] = -ndtri((own @ weights.astype(np.float32)).clip(1e-30, 0.45))
            left = left[np.abs(found[left] - np.abs(score[left])) > NEAR]
            ratios = np.abs(score[left]) / found[left]
            self.distances[left] *= ratios.clip(0.5, 2) ** (1.5 * 0.8**step)
        beyond -= (beyond @ weights.astype(np.float32))[:, None]
        beyond *= (
            np.sqrt(2 * np.pi) * np.exp(np.fmin(found, np.abs(score) + NEAR) ** 2 / 2)[:, None]
        )
        return beyond
