"""Readings of a model's response, and their likelihood."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.special import erfcx, log_ndtr

from .._utils.checks import on_host
from .._utils.messages import show
from ._limit_state import Responses, Values

Columns = Float[np.ndarray, " k"]

# A bound pushes samples as if its noise were at least this share of their spread, since a sharp
# one has no slope.
SOFTNESS = 0.3


@dataclasses.dataclass(frozen=True)
class Readings:
    """Values with normal noise. A side of +1 or −1 makes one a lower or an upper bound."""

    values: Columns
    covariance: Float[np.ndarray, "k k"]
    sides: Columns

    @property
    def stds(self) -> Columns:
        return np.sqrt(np.diag(self.covariance))

    def blurred(self, stds: Columns) -> "Readings":
        """With this much more noise."""
        return Readings(self.values, self.covariance + np.diag(stds**2), self.sides)

    def softened(self, responses: Responses) -> "Readings":
        least = SOFTNESS * np.where(np.ptp(responses, axis=0) > 0, responses.std(axis=0), 1)
        return self.blurred(np.abs(self.sides) * np.maximum(least - self.stds, 0))

    def and_failure(self) -> "Readings":
        """With one more: that a margin is 0 or less."""
        covariance = np.pad(self.covariance, (0, 1))
        return Readings(np.append(self.values, 0), covariance, np.append(self.sides, -1))

    def misfit(self, responses: Responses) -> Values:
        """The chi-square of each row, in which a bound counts by its log-likelihood."""
        errors, excess = self._standardized(responses)
        return np.sum(errors**2, axis=1) - 2 * log_ndtr(excess).sum(axis=1)

    def log_likelihood(self, responses: Responses) -> Values:
        return self.greatest_log_likelihood - self.misfit(responses) / 2

    @property
    def greatest_log_likelihood(self) -> float:
        return np.log(np.diag(self._whitener) / np.sqrt(2 * np.pi)).sum()

    def slopes(self, responses: Responses) -> Responses:
        """Of the log-likelihood in the responses. Every bound must have a noise."""
        errors, excess = self._standardized(responses)
        bounds = self.sides != 0
        slopes = np.zeros(responses.shape)
        slopes[:, ~bounds] = -errors @ self._whitener
        hazard = np.sqrt(2 / np.pi) / erfcx(-excess / np.sqrt(2))
        slopes[:, bounds] = self.sides[bounds] * hazard / self.stds[bounds]
        return slopes

    @functools.cached_property
    def _whitener(self) -> np.ndarray:
        plain = self.sides == 0
        return np.linalg.inv(np.linalg.cholesky(self.covariance[np.ix_(plain, plain)]))

    def _standardized(self, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
        """The errors of the plain readings, and how far each bound is kept, in stds."""
        differences = responses - self.values
        bounds = self.sides != 0
        excess = (self.sides * differences)[:, bounds]
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(self.stds[bounds] > 0, excess / self.stds[bounds], _sharp(excess))
        return differences[:, ~bounds] @ self._whitener.T, excess


def _sharp(excess: np.ndarray) -> np.ndarray:
    return np.where(excess >= 0, np.inf, -np.inf)


def as_readings(values: Any, noise: Any, censored: Any) -> Readings:
    """A user's arguments, checked."""
    values = np.atleast_1d(on_host("values", values))
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"values must have shape (k,), one for each column of the model; got {values.shape}."
        )
    sides = _as_sides(censored, len(values))
    covariance = _as_covariance(on_host("noise", noise), len(values))
    plain = sides == 0
    if (exact := plain & (np.diag(covariance) == 0)).any():
        raise ValueError(
            f"The readings at {show(np.flatnonzero(exact))} have no noise, and no sample can meet "
            "a value exactly. Pass noise=, the std of the gauge's and the model's error together, "
            "or censored= if the reading is a bound."
        )
    if (covariance - np.diag(np.diag(covariance)))[~plain].any():
        raise ValueError(
            "The noise of a bound must be independent of the others. Set those covariances to 0, "
            "or make the shared error a variable of the model."
        )
    try:
        linalg.cholesky(covariance[np.ix_(plain, plain)])
    except linalg.LinAlgError:
        raise ValueError(
            "noise is a matrix that is not positive definite. Add each gauge's own variance to "
            "its diagonal."
        ) from None
    return Readings(values, covariance, sides)


def _as_sides(censored: Any, count: int) -> Columns:
    if censored is None:
        return np.zeros(count)
    sides = np.atleast_1d(censored)
    if sides.dtype == bool or sides.shape != (count,) or not np.isin(sides, (-1, 0, 1)).all():
        raise ValueError(
            f"censored must give a side for each of the {count} values: +1 if the response is "
            f"above it, −1 if below, and else 0. Got {show(censored)}."
        )
    return sides.astype(float)


def _as_covariance(noise: np.ndarray, count: int) -> Float[np.ndarray, "k k"]:
    if noise.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"noise must be one std, {count} of them, or a covariance matrix ({count}, {count}); "
            f"got shape {noise.shape}."
        )
    if ((np.diag(noise) if noise.ndim == 2 else noise) < 0).any():
        raise ValueError(f"noise must not be negative, got {show(noise)}.")
    if noise.ndim < 2:
        return np.diag(np.broadcast_to(noise**2, count))
    if not np.allclose(noise, noise.T, atol=0):
        raise ValueError("noise is a matrix that is not symmetric. Pass the covariance itself.")
    return noise
