"""The distribution of each reading given the other holes, under one set of parameters.

Given the hidden values of the other holes it is normal on the scale of Z. So it is a mixture over
samples of the nearest of those values. Farther ones count by their Gaussian data.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from ..._gaussian.density.leave_out import JITTER, Indices, System, Unseen, leave_holes_out
from ..._gaussian.readings import gibbs, hidden
from ..._gaussian.readings.expectation_propagation import PROPAGATION_WORK, standardize
from ..._gaussian.readings.observations import Data
from ..._gaussian.readings.readings import Readings
from ..._gaussian.readings.tilted_moments import Cavity, tilted
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.transform import Transform
from ..._utils.arrays import epsilon, to_argument, to_indices
from ..._utils.compiling import jit

NEAR = 96  # hidden values for each hole, at most


class Holes(NamedTuple):
    """What all sets of parameters share."""

    of_entry: Indices
    parts: list[System]
    neighbours: Int[Array, "E m"] | None  # within each hole, if there are hidden values
    near: int  # how many hidden values each hole takes
    work: float  # about how many numbers all the predictions compute


class _Gaussian(NamedTuple):
    """The data as Gaussian data, and for hidden values what `hidden.split_noise` gives."""

    values: Any
    noise: Any
    is_hidden: Any
    variances: Any
    readings: Readings


def predict(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    holes: Holes,
    xi: Float[np.ndarray, "K terms"],
    scores: Float[np.ndarray, "S 2"],
) -> list[np.ndarray]:
    """For each entry: the probability below its value, its log density, and S samples of it.

    `xi` gives the hidden values, and `scores` the rest of Z and the noise.
    """
    found = jit(_gaussian, holes.work)(kernel, transform, data, holes.neighbours, holes.near)
    values, noise, variances = (
        np.asarray(x, np.float64) for x in (found.values, found.noise, found.variances)
    )
    on_host = found._replace(values=values, noise=noise, variances=variances)
    means = np.zeros((len(xi), len(values)))
    variance = np.ones(len(values))
    arguments = holes.of_entry, holes.parts, np.asarray(found.is_hidden), holes.near
    for unseen in leave_holes_out(kernel, data, values, noise, *arguments):
        own = unseen.predicted
        means[:, own] = unseen.mean[: len(own)]
        variance[own] = unseen.variance
        if len(unseen.near):
            shifts, explained = _given_near(unseen, on_host, data, holes, xi)
            means[:, own] += shifts
            variance[own] -= explained
    cavities = map(to_argument, (means, np.maximum(variance, JITTER * epsilon()), scores))
    work = holes.work + len(values) * len(scores)
    predicted = jit(_predictive, work)(transform, data, *cavities)
    return [np.asarray(x, np.float64)[..., : len(holes.of_entry)] for x in predicted]


def work_for_a_sample(readings: Readings, holes: int, near: int, terms: int) -> float:
    """About how many numbers one sample of the hidden values takes, for all holes."""
    quadrature = PROPAGATION_WORK // (1 if readings.curves else 10)
    return holes * terms / near * gibbs.sweep_work(readings, near) + quadrature * len(
        readings.noise
    )


def _gaussian(
    kernel: Covariance, transform: Transform, data: Data, neighbours: Any, near: int
) -> _Gaussian:
    found = standardize(kernel, transform, data, False, neighbours)
    readings = Readings.of(transform, data)
    variances, kept = hidden.split_noise(readings, found, hidden.least_variance(near))
    is_hidden = readings.is_hidden & data.active()
    return _Gaussian(
        found.values, found.noise, is_hidden, variances, readings.with_less_noise(kept)
    )


def _given_near(
    unseen: Unseen, found: _Gaussian, data: Data, holes: Holes, xi: Float[np.ndarray, "K terms"]
) -> tuple[Float[np.ndarray, "K predicted"], Float[np.ndarray, " predicted"]]:
    """What the near hidden values add to the hole's means, and take from its variances."""
    padding = holes.near - len(unseen.near)
    padded = to_indices(np.pad(unseen.near, (0, padding), constant_values=-1))
    ordered = jit(hidden.coarse_to_fine, 0)(data, padded)
    near = np.asarray(ordered)[: len(unseen.near)]
    order = np.searchsorted(unseen.near, near)
    cross, prior = np.split(unseen.with_near[:, order], [len(unseen.predicted)])
    prior = prior[order] + np.diag(found.variances[near])
    prior_mean = unseen.mean[len(unseen.predicted) + order]
    jitter = hidden.least_variance(holes.near)
    sites = np.maximum(found.noise[near] ** 2 - found.variances[near], jitter)
    gain = np.linalg.solve(prior + np.diag(sites), prior).T
    mean = prior_mean + gain @ (found.values[near] - prior_mean)
    parts = found.values[near], sites, found.variances[near], mean, prior - gain @ prior
    arrays = (to_argument(np.pad(x, (0, padding), constant_values=1)) for x in parts)
    drawn = jit(_draw, holes.work)(found.readings, ordered, to_argument(xi), *arrays)
    weights = scipy.linalg.solve(prior, cross.T, assume_a="sym")
    shifts = (np.asarray(drawn, np.float64)[: len(near)].T - prior_mean) @ weights
    return shifts, np.sum(cross * weights.T, axis=1)


def _draw(
    readings: Readings,
    entries: Int[Array, " B"],
    xi: Float[Array, "K terms"],
    values: Float[Array, " B"],
    sites: Float[Array, " B"],
    variances: Float[Array, " B"],
    mean: Float[Array, " B"],
    covariance: Float[Array, "B B"],
) -> Float[Array, "B K"]:
    own = readings.take(entries)
    jitter = hidden.least_variance(len(entries))
    lines, _ = hidden.lines_of(own, covariance, sites, entries >= 0, variances <= jitter, jitter)
    return lines.draw(own, values[:, None], mean[:, None], xi.T.reshape(-1, len(entries), len(xi)))


def _predictive(
    transform: Transform,
    data: Data,
    means: Float[Array, "K E"],
    variance: Float[Array, " E"],
    scores: Float[Array, "S 2"],
) -> tuple[Array, Array, Array]:
    readings = Readings.of(transform, data)

    def logs(mean: Array) -> list[Array]:
        cavity = Cavity(mean, variance)
        return [tilted(each, cavity).log_density for each in (readings.as_upper_bounds(), readings)]

    below, log_density = (
        jax.nn.logsumexp(each, axis=0) - math.log(len(means)) for each in jax.lax.map(logs, means)
    )
    z = means[np.arange(len(scores)) % len(means)] + jnp.sqrt(variance) * scores[:, :1]
    table = jnp.zeros((len(z), data.values.size)).at[:, data.entries].set(z)
    table = table.reshape(-1, *data.values.shape)
    samples = transform.to_physical(table, transform.affine(data.sites))
    errors = data.noise * scores[:, 1, None, None]
    samples = jnp.where(data.is_relative, samples * jnp.exp(errors), samples + errors)
    return jnp.exp(below), log_density, jax.vmap(data.gather)(samples)
