"""Weighted failing samples, and the estimate of a probability that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ._hidden_modes import RAYS
from ._limit_state import Indices, LimitState, Margins, Point, Rows, Values, fails, pick
from ._particles import concentration, relative_error


class Failures(NamedTuple):
    """Failing samples whose weights add up to a probability."""

    xi: Rows
    columns: Indices  # the weakest column of each sample
    values: Values  # the margin in that column
    weights: Values
    families: Indices  # Samples with one ancestor form a family. Families are independent.
    family_count: int  # how many families were drawn, with those that never failed

    @classmethod
    def among(
        cls,
        limit: LimitState,
        xi: Rows,
        margins: Margins,
        weights: Values,
        families: Indices,
        family_count: int,
    ) -> "Failures":
        """The failing ones of these samples."""
        columns = limit.weakest(margins)
        samples = cls(xi, columns, pick(margins, columns), weights, families, family_count)
        return samples.take(fails(margins))

    @classmethod
    def empty(cls, terms: int, family_count: int = 1) -> "Failures":
        none = np.zeros(0, int)
        return cls(np.zeros((0, terms)), none, np.zeros(0), np.zeros(0), none, family_count)

    @property
    def probability(self) -> float:
        return float(self.weights.sum())

    @property
    def concentration(self) -> float:
        """The probability that two failures share an ancestor: 1 over their effective number."""
        return concentration(self.families, self.weights)

    @property
    def error(self) -> float:
        """The standard error of the probability, from the scatter between the families."""
        return self.probability * max(self.concentration - 1 / self.family_count, 0) ** 0.5

    @property
    def relative_error(self) -> float:
        """The same for few families, of which the largest hide their own scatter."""
        return relative_error(np.arange(self.family_count), self.families, self.weights)

    def take(self, index: np.ndarray) -> "Failures":
        return self._replace(
            xi=self.xi[index],
            columns=self.columns[index],
            values=self.values[index],
            weights=self.weights[index],
            families=self.families[index],
        )

    def times(self, factors: Values | float) -> "Failures":
        return self._replace(weights=self.weights * factors)

    def column_shares(self, limit: LimitState) -> Float[np.ndarray, " k"] | None:
        """Each column's share of the probability, or None if `g` has no columns."""
        if not limit.row_shape:
            return None
        return np.bincount(self.columns, self.weights, limit.columns) / (self.probability or 1)


def added(parts: Sequence[Failures]) -> Failures:
    """The sum of independent estimates."""
    starts = np.cumsum([0, *(part.family_count for part in parts)])
    return Failures(
        xi=np.concatenate([part.xi for part in parts]),
        columns=np.concatenate([part.columns for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        families=np.concatenate([part.families + start for part, start in zip(parts, starts)]),
        family_count=int(starts[-1]),
    )


def averaged(runs: Sequence[Failures]) -> Failures:
    """The mean of independent estimates of one probability."""
    return added(runs).times(1 / len(runs))


def nearest_failure(limit: LimitState, xi: Rows, centre: Point) -> Point:
    """The failure nearest to the centre.

    In many variables a sample is mostly noise, so points toward the samples' mean are tried too.
    """
    ray = centre + np.linspace(0.6, 1.5, RAYS)[:, None] * (xi.mean(axis=0) - centre)
    failing = np.vstack([xi, ray[fails(limit.unchecked(ray))]])
    return failing[np.linalg.norm(failing - centre, axis=1).argmin()]


def squares_of(failures: Failures, centre: Point) -> Point:
    """The squared shift of the failures, from pairs of different families, which share no noise."""
    weights = failures.weights / failures.probability
    families, index = np.unique(failures.families, return_inverse=True)
    sums = np.zeros((len(families), failures.xi.shape[1]))
    np.add.at(sums, index, weights[:, None] * (failures.xi - centre))
    squares = sums.sum(axis=0) ** 2 - np.sum(sums**2, axis=0)
    beta = -ndtri(min(failures.probability, 0.5))
    if not centre.any() and squares.sum() < beta**2 / 2:  # Opposite regions cancel in the mean.
        return weights @ failures.xi**2 - 1
    return squares


def out_of_reach(limit: LimitState) -> ValueError:
    return ValueError(
        f"No failure is within reach in {limit.calls:,} calls. Failure is g <= 0: check its sign "
        "and the loads. g must also fall as failure comes nearer, and not stay flat. If g joins a "
        "limit state to readings, pass those to rf.update, and its result as given=."
    )
