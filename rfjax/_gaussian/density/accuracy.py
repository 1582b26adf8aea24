"""How far an approximate covariance of the data is from the kernel's own.

Both measures take the kernel between a sample of the values and all of the others. They use no
neighbours of their own, so they see an effect at any distance.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance, entries_between
from ..._utils.compiling import jit
from ..._utils.threads import in_parallel, one_blas_thread
from ..plan import first_accurate
from ..readings.observations import Data
from .approximation import Approximation
from .vecchia import VecchiaCovariance

Columns = Float[np.ndarray, "E k"]

# With these samples, the two measures together cost about as much as two gradients.
INNOVATIONS = 96
ROWS = 2048
BLOCK = 32  # rows of the covariance matrix that are held at once

# A difference in log-likelihood below 1 changes no comparison of models by AIC. Where there are
# many values, any approximation loses a little on each.
LIKELIHOOD_TOLERANCE = 1.0
LIKELIHOOD_TOLERANCE_PER_VALUE = 1e-3
# Where a standard error is off by up to this share, the estimate is still nearly as good as the
# exact one, and it is enough to correct its error.
ERROR_TOLERANCE = 0.15


def allowed_loss(values: int) -> float:
    """The error that a log-likelihood of this many values may have."""
    return max(LIKELIHOOD_TOLERANCE, LIKELIHOOD_TOLERANCE_PER_VALUE * values)


class Accuracy(NamedTuple):
    """The ratios are of a true standard error over the one that the approximation gives."""

    likelihood_loss: float = 0.0  # what the approximation is expected to cost
    mean_ratio: float = 1.0  # the worst for a constant mean
    trend_ratio: float = 1.0  # the worst for a constant or a slope

    def joined(self, other: "Accuracy") -> "Accuracy":
        """That of two independent realizations together."""
        return Accuracy(
            self.likelihood_loss + other.likelihood_loss,
            _worst([self.mean_ratio, other.mean_ratio]),
            _worst([self.trend_ratio, other.trend_ratio]),
        )

    def excesses(self, values: int) -> Float[np.ndarray, " 2"]:
        """The errors of the log-likelihood and of the standard errors, over what is allowed."""
        errors = np.array([self.likelihood_loss, abs(self.trend_ratio - 1)])
        return np.nan_to_num(errors, nan=np.inf) / [allowed_loss(values), ERROR_TOLERANCE]

    def shortcomings(self, values: int) -> str:
        """In words, each measure that is past its tolerance."""
        if not np.isfinite(self).all():
            return "the approximation could not be checked"
        words = (
            f"the log-likelihood is off by about {self.likelihood_loss:.0f}",
            f"the standard error of a mean or trend is {self.trend_ratio:.2f} times what they "
            "imply",
        )
        return "; ".join(text for text, excess in zip(words, self.excesses(values)) if excess > 1)


class Checked(NamedTuple):
    """One of several plans, with its accuracy."""

    place: int
    approximation: Approximation | None
    accuracy: Accuracy
    excess: float


def first_accurate_plan(
    plans: list[Approximation | None],
    measure: Callable[[Approximation | None], Accuracy],
    values: int,
) -> tuple[Checked, Checked]:
    """The first plan, and the first that is accurate or else the most accurate one.

    No loss for each value is allowed if the next plan is the exact likelihood.
    """
    values = 0 if plans[1:] == [None] else values

    @functools.cache
    def attempt(place: int) -> Checked:
        accuracy = measure(plans[place])
        return Checked(place, plans[place], accuracy, accuracy.excesses(values).max())

    from_neighbours = [place for place, plan in enumerate(plans) if plan is not None]
    exact = range(len(from_neighbours), len(plans))
    return attempt(0), first_accurate([from_neighbours, exact], attempt)


def _worst(ratios: list[float] | np.ndarray) -> float:
    return float(ratios[np.abs(np.subtract(ratios, 1)).argmax()])


def measure_accuracy(
    kernel: Covariance, data: Data, noise: Float[Array, " E"], factor: VecchiaCovariance
) -> Accuracy:
    """Compare the approximation with the kernel. It runs in NumPy: compiling would take longer."""
    exact = _ExactCovariance(kernel, data, np.asarray(noise, np.float64))
    approximate = _ApproximateCovariance.of(factor)
    constants, slopes = _features(data)
    measures: list[Callable[[], Any]] = [
        lambda: _error_ratios(exact, approximate, np.column_stack(constants + slopes)),
        lambda: _likelihood_loss(exact, approximate),
    ]
    with one_blas_thread():
        ratios, loss = in_parallel(operator.call, measures)
    return Accuracy(loss, _worst(ratios[: len(constants)]), _worst(ratios))


@jit
def _kernel_rows(
    kernel: Covariance, data: Data, sample: Int[Array | np.ndarray, " S"]
) -> Float[Array, "S E"]:
    rows, components = data.places()
    points = data.sites.take(rows)
    return entries_between(kernel, points.take(sample), components[sample], points, components)


class _ExactCovariance(NamedTuple):
    kernel: Covariance
    data: Data
    noise: Float[np.ndarray, " E"]

    def rows(self, sample: Int[np.ndarray, " S"]) -> Iterator[Float[np.ndarray, "block E"]]:
        """These rows of the data's covariance matrix, a block at a time."""
        for start in range(0, len(sample), BLOCK):
            own = sample[start : start + BLOCK]
            padded = _kernel_rows(self.kernel, self.data, np.resize(own, BLOCK))
            block = np.array(padded, np.float64)[: len(own)]
            block[np.arange(len(own)), own] += self.noise[own] ** 2
            yield block


class _ApproximateCovariance(NamedTuple):
    """A `VecchiaCovariance` on the host."""

    whitening: scipy.sparse.csr_array
    basis: Float[np.ndarray, "E r"]
    white_basis: Float[np.ndarray, "E r"]
    capacitance: Float[np.ndarray, "r r"]

    @classmethod
    def of(cls, factor: VecchiaCovariance) -> "_ApproximateCovariance":
        members = np.asarray(factor.members)
        used = members >= 0
        weights = np.asarray(factor.weights, np.float64)[used]
        whitening = scipy.sparse.csr_array((weights, (used.nonzero()[0], members[used])))
        dense = (factor.basis, factor.white_basis, factor.capacitance)
        return cls(whitening, *(np.asarray(each, np.float64) for each in dense))

    def unexplained(self, white: Columns) -> Columns:
        """`(I + V Vᵀ)⁻¹ white`, where V is the whitened basis."""
        if not self.basis.size:
            return white
        right = self.white_basis.T @ white
        coefficients = scipy.linalg.cho_solve((self.capacitance, True), right, check_finite=False)
        return white - self.white_basis @ coefficients


def _likelihood_loss(exact: _ExactCovariance, approximate: _ApproximateCovariance) -> float:
    """The Kullback-Leibler divergence, to second order.

    That is a quarter of the sum of the squared correlations between the innovations, which the
    approximation takes to be 0.
    """
    count = len(exact.noise)
    # The values were ordered with seed 0, and the first in that order are not typical.
    sample = np.random.default_rng(1).permutation(count)[:INNOVATIONS]
    covariances = -approximate.white_basis[sample] @ approximate.basis.T
    for covariance, entry in zip(covariances, sample):
        innovation = approximate.whitening[[entry]]
        covariance += innovation.data @ np.vstack(list(exact.rows(innovation.indices)))
    correlations = approximate.whitening @ covariances.T
    correlations[sample, np.arange(len(sample))] -= 1
    squares = np.sum(correlations * approximate.unexplained(correlations))
    return float(squares * count / len(sample) / 4)


def _error_ratios(
    exact: _ExactCovariance, approximate: _ApproximateCovariance, features: Columns
) -> Float[np.ndarray, " k"]:
    """For the coefficient of each feature, the true standard error over the stated one.

    The estimate of the coefficient of `f` weighs the values by `a = K̃⁻¹ f`. Its true variance is
    `aᵀ K a / aᵀ f` times the stated one. `K a − f` is small, so a sample of its rows will do.
    """
    weights = approximate.whitening.T @ approximate.unexplained(approximate.whitening @ features)
    if not np.isfinite(weights).all():
        return np.full(features.shape[1], np.nan)
    sample, multipliers = _sample_rows(
        np.sum(np.abs(weights) / np.abs(weights).sum(axis=0), axis=1)
    )
    misfit = np.vstack([block @ weights for block in exact.rows(sample)]) - features[sample]
    excess = multipliers @ (weights[sample] * misfit) / np.sum(weights * features, axis=0)
    return np.sqrt(np.maximum(1 + excess, 0))


def _features(data: Data) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each component a constant, and a slope along each axis on which its data spread."""
    rows, components = np.divmod(np.asarray(data.entries), data.values.shape[1])
    places = data.points[rows]
    constants = []
    slopes = []
    for component in np.unique(components):
        own = components == component
        constants.append(own.astype(float))
        slopes += [own * (x - x[own].mean()) for x in places.T if np.ptp(x[own]) > 0]
    return constants, slopes


def _sample_rows(sizes: Float[np.ndarray, " E"]) -> tuple[np.ndarray, np.ndarray]:
    """An importance sample of about `ROWS` rows by their `sizes`, and how many each stands for."""
    if len(sizes) <= ROWS:
        return np.arange(len(sizes)), np.ones(len(sizes))
    probabilities = np.minimum(ROWS * sizes / sizes.sum(), 1)
    sample = np.flatnonzero(np.random.default_rng(1).random(len(sizes)) < probabilities)
    return sample, 1 / probabilities[sample]
