"""Trial responses: quantities like those whose small probabilities a user will ask for.

They are values and averages of the field, near the readings and far from them. Given the parameters
and the data, each is about normal: for a positive quantity, on a logarithmic scale. Their tails
show where the draws must go, when there are enough of them, and which few can stand for all.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from ..._fields.preparation import prior_of
from ..._fields.uncertain import with_coarse_tables
from ..._model.kernels.covariance import matrix_of
from ..._model.marginals.trend import varies
from ..._model.parameters.vector import Parameters
from ..._utils.arrays import epsilon
from ..._utils.compiling import MODERATE_WORK
from ..._utils.modules import replace
from ..._utils.points import Points, as_points
from ..fit.regression import PooledData
from .density import Density, Point, Rows, Rowwise, Steps
from .priors import Prior, median_lengths

Weights = Float[np.ndarray, " S"]
Moments = Float[np.ndarray, "S 2 J"]  # for each draw, the mean and the std of each response

# Of the data at most. So few cost less than most likelihoods, and show each parameter's effect as
# all would. Three times as many lie beside them, and the first third of those are in averages.
VALUES = 32
LEAST_ROWS = 12  # with many components
AVERAGES = 32
# A point lies between these many typical lengths from its reading, along each axis.
OFFSETS = (0.002, 10.0)
LEAST_STD = (
    0.01  # of the field's. A response that varies less, as at an exact reading, never fails.
)
FARTHEST = 6.0  # in stds of the prior. Farther draws have no weight, and their numbers overflow.
# Each response is followed at a normal score from the first range in each tail, which is about a
# probability of 1e-4, and at one from the second. They vary, or the sets would suit only those.
RARE_SCORES = (3.4, 3.9)
OTHER_SCORES = (0.5, 3.4)
NEAR = 0.25  # How near a limit's score must be to those. Any limit thereabouts serves as well.
STEPS = 10  # at most, toward the limits


class Responses:
    """Kriging of the responses, with the field's continuous means integrated out."""

    def __init__(self, density: Density, pool: PooledData, peak: Point, steps: Steps) -> None:
        field = density.parameters.module.field
        n = field.components
        random = np.random.default_rng(0)
        rows, points = _places(pool, varies(field.mean) or varies(field.std), random)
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
        averages = _averages(points[: len(points) // 2] / median_lengths(pool.points), n, random)
        model = density.prior, density.parameters, as_points(points)
        self._at_points = Rowwise(_at_points, MODERATE_WORK, (len(points) * n) ** 2 / 2, *model)

        x = np.vstack([peak, peak + steps.T])
        centres, stds = self._centres_and_stds(self._at_points.map(x, False, lambda _, y: y[1]))
        self.means = np.flatnonzero(steps.any(axis=1))
        self.drift = (centres[1:] - centres[0]) / steps.sum(axis=0)[:, None]
        self.averages = averages / stds[0, : len(averages), None]

    def __call__(self, x: Rows) -> tuple[Moments, Float[np.ndarray, "S p"]]:
        """The moments of the responses, and the std of each continuous mean's coordinate."""
        found = self._at_points.map(x.clip(-FARTHEST, FARTHEST), True, self._kriged)
        moments, stds = np.split(found, [found.shape[1] - len(self.means)], axis=1)
        return moments.reshape(len(x), 2, -1), stds

    def _with_averages(self, rows: Float[np.ndarray, "S E"]) -> Float[np.ndarray, "S J"]:
        return np.hstack([rows, rows[:, : len(self.averages)] @ self.averages])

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
        correlations = np.where(np.isnan(correlations), 0, correlations)
        half = len(self.averages)
        weights = stds[:, :half, None] * self.averages  # of the Gaussian field
        with_averages = correlations[..., :half] @ weights
        cross = np.dstack([correlations[:, known] * stds[:, None], with_averages[:, known]])
        variances = np.hstack([stds**2, np.einsum("sej,sej->sj", weights, with_averages)])
        least = LEAST_STD**2 * np.hstack([stds**2, np.sum(weights**2, axis=1)])

        among = correlations[:, known[:, None], known]
        nuggets = np.nan_to_num(noise @ self.noise_weights / stds[:, known]).clip(max=1e6) ** 2
        among += (nuggets[:, None] + epsilon() ** 0.5) * np.eye(len(known))
        inverse = np.linalg.inv(among)
        residuals = ((self.readings - centres[:, known]) / stds[:, known])[:, None]
        drift = self.drift[:, known] / stds[:, None, known]
        of_means = np.linalg.pinv(np.eye(len(self.means)) + drift @ inverse @ drift.mT)
        kriging = inverse @ cross
        unexplained = self._with_averages(self.drift) - drift @ kriging
        best_means = residuals @ inverse @ drift.mT @ of_means
        means = (
            self._with_averages(centres) + (residuals @ kriging + best_means @ unexplained)[:, 0]
        )
        variances -= np.einsum("slj,slj->sj", kriging, cross)
        variances += np.einsum("spj,spj->sj", unexplained, of_means @ unexplained)
        variances = np.fmax(variances, least)
        return np.hstack([means, np.sqrt(variances), np.sqrt(np.abs(of_means.diagonal(0, 1, 2)))])


def _places(
    pool: PooledData, has_trend: bool, random: np.random.Generator
) -> tuple[np.ndarray, Float[np.ndarray, "P d"]]:
    """Some rows of the data; and their points, followed by others beside them."""
    count = max(VALUES // pool.values.shape[1], LEAST_ROWS)
    rows = random.permutation(np.unique(pool.points, axis=0, return_index=True)[1])[:count]
    beside = np.resize(pool.points[rows], (4 * count - len(rows), pool.points.shape[1]))
    offsets = OFFSETS[0] * (OFFSETS[1] / OFFSETS[0]) ** random.random(beside.shape)
    beside += median_lengths(pool.points) * offsets * random.choice([-1, 1], beside.shape)
    if has_trend:  # In depth it holds only among the data.
        beside[:, -1] = beside[:, -1].clip(*np.quantile(pool.points[:, -1], [0, 1]))
    return rows, np.vstack([pool.points[rows], beside])


def _averages(
    places: Float[np.ndarray, "P d"], n: int, random: np.random.Generator
) -> Float[np.ndarray, "E/2 AVERAGES"]:
    """Over a few to all of the points, in regions of many shapes and with mixed components."""
    columns = []
    for size in np.geomspace(2, len(places), AVERAGES).astype(int):
        lags = (places - random.choice(places)) * np.exp(random.normal(size=places.shape[1]))
        nearest = np.argsort(np.linalg.norm(lags, axis=1), kind="stable")[:size]
        region = np.isin(np.arange(len(places)), nearest)
        columns.append(np.outer(region, random.normal(size=n)).ravel())
    return np.column_stack(columns)


def _at_points(
    x: Array, prior: Prior, parameters: Parameters, points: Points
) -> tuple[Float[Array, "E/2 E"], Float[Array, "2 E"], Float[Array, " n"]]:
    """The Gaussian field's correlations, the physical values where it is ∓1, and the noise."""
    model, _ = parameters.decode(prior(x))
    # The Nataf correction can cost much, and hardly changes which parameters matter.
    kernel, transform = prior_of(replace(with_coarse_tables(model.field), gaussian_kernel=True))
    affine = transform.affine(points, positive=True)
    ends = transform.to_physical(jnp.array([-1, 1])[:, None, None] + 0 * affine[1], affine)
    correlations = matrix_of(kernel, points.take(slice(len(points) // 2)), points)
    return correlations.reshape(-1, ends[0].size), ends.reshape(2, -1), model.noise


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
        response = np.tile(np.arange(count := len(means)), 3)
        ranges = np.repeat([RARE_SCORES, RARE_SCORES, OTHER_SCORES], count, axis=0)
        score = np.random.default_rng(0).uniform(*ranges.T)
        signs = np.append(np.repeat([-1, 1], count), np.resize([-1, 1], count)).astype(np.float32)
        if self.distances is None:
            self.distances = score.astype(np.float32)
        beyond = np.empty((len(score), len(weights)), np.float32)
        found = np.zeros(len(score))
        left = np.arange(len(score))
        for step in range(STEPS):
            margins = signs[left, None] * means[response[left]] - self.distances[left, None]
            beyond[left] = own = ndtr(margins / stds[response[left]])
            found[left] = -ndtri((own @ weights.astype(np.float32)).clip(1e-30, 0.45))
            left = left[np.abs(found[left] - score[left]) > NEAR]
            ratios = score[left] / found[left]
            self.distances[left] *= ratios.clip(0.5, 2) ** (1.5 * 0.8**step)
        beyond -= (beyond @ weights.astype(np.float32))[:, None]
        beyond *= np.sqrt(2 * np.pi) * np.exp(np.fmin(found, score + NEAR) ** 2 / 2)[:, None]
        return beyond


def of_averages(effects: Float[np.ndarray, "K F"]) -> Float[np.ndarray, "K 3 f"]:
    """The effects on the larger half of the averages: in each rarest tail, and less far out."""
    return effects.reshape(len(effects), 3, -1)[..., -AVERAGES // 2 :]
