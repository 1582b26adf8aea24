"""The distribution of a field's readings along each hole, given its data in the other holes.

Given the parameters, and the hidden values of those holes, it is normal on the scale of Z. So it is
a mixture over parameter sets, and over samples of the nearest hidden values. Farther ones count by
their Gaussian data.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Float, Int

from ..._gaussian.density.leave_out import (
    JITTER,
    Entries,
    Evidence,
    Indices,
    System,
    Unseen,
    leave_holes_out,
    systems,
)
from ..._gaussian.density.padding import COARSE_SIZES, padded, padded_size, with_rows
from ..._gaussian.kriging.drift import UnknownMeanOption, drift_of
from ..._gaussian.readings import gibbs, hidden
from ..._gaussian.readings.expectation_propagation import (
    NEIGHBOURS,
    PROPAGATION_WORK,
    needs_neighbours,
    standardize,
)
from ..._gaussian.readings.observations import Data
from ..._gaussian.readings.readings import Readings
from ..._gaussian.readings.tilted_moments import Cavity, tilted
from ..._model.kernels.anisotropy import Metric, measure_anisotropy
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.transform import Transform
from ..._numerics.neighbours.nearest import other_neighbours
from ..._utils.arrays import epsilon, to_argument, to_indices
from ..._utils.compiling import jit
from ..._utils.threads import SMALL_ORDER, one_blas_thread
from .sources import ParameterSet, Source, checked, parameter_sets, with_noise_times

NEAR = 96  # hidden values for each hole, at most
HOLE_WORK = 2e6, 6e7  # as `System.work`: what a hole takes, without hidden values and with them


class Targets(NamedTuple):
    """Readings to predict. Their noise is multiplied as the data's is."""

    data: Data
    holes: Int[np.ndarray, " T"]
    stretches: Int[np.ndarray, " T"]  # Samples are joint within each, and may not be between them.


class Predicted(NamedTuple):
    below: Float[np.ndarray, " T"]  # the probability of a value under the reading's
    log_density: Float[np.ndarray, " T"]
    samples: Float[np.ndarray, "S T"]


class _Job(NamedTuple):
    """What all parameter sets share. The data and the targets are padded."""

    data: Data | None
    targets: Data
    unknown_mean: UnknownMeanOption
    systems: list[System]
    neighbours: Int[Array, "E m"] | None = None  # within each hole, if there are hidden values
    near: int = 0  # how many hidden values each hole takes
    work: float = 0  # about how many numbers the readings take in all


def predict(
    source: Source, holes: Indices, targets: Targets, count: int, seed: int = 0
) -> Predicted:
    """`holes` has the hole of each entry of the source's data. Seeds give independent samples."""
    data = source.data
    prior = checked(source, targets.data.sites)
    wanted = _entries(targets.data, targets.holes)
    known = Entries(*(x[:0] for x in wanted)) if data is None else _entries(data, holes)
    metric = functools.cache(lambda: measure_anisotropy(prior.kernel, known.points))
    order = np.argsort(targets.stretches, kind="stable")
    stretches = np.split(order, np.flatnonzero(np.diff(targets.stretches[order])) + 1)
    parts = systems(known, wanted, stretches, lambda points: metric()(points))
    has_hidden = data is not None and needs_neighbours(prior.transform.marginals, data)
    each = HOLE_WORK[has_hidden]
    sets = parameter_sets(source, prior, sum(x.work + each * len(x.holes) for x in parts))
    work = len(sets) * len(holes)
    tables = data and padded(data, COARSE_SIZES), padded(targets.data, COARSE_SIZES)
    job = _Job(*tables, source.unknown_mean, parts, work=work)
    xi = np.zeros((len(sets), 0))
    if data is not None and has_hidden:
        job, xi = _with_hidden(job, prior.transform, data, _within_holes(known, metric()), count)
    width = max(len(hole.targets) for part in parts for hole in part.holes)
    pairs = hidden.typical_variables(count, 2 * width).reshape(-1, 2, 2, width)
    scores = np.random.default_rng(seed).permutation(pairs).reshape(len(sets), -1, 2, width)
    with one_blas_thread(max(len(part.given) for part in parts) <= SMALL_ORDER):
        tried = map(functools.partial(_under, job), sets, np.split(xi, len(sets)), scores)
        found = [[x[..., : len(order)] for x in each] for each in tried if each]
    if not found:
        raise ValueError("The model gives these data no probability. Check that it is theirs.")
    below, log_density, samples = zip(*found)
    return Predicted(
        np.clip(np.mean(below, axis=0), 0, 1),
        scipy.special.logsumexp(log_density, axis=0, b=1 / len(found)),
        np.concatenate([samples[k % len(found)] for k in range(len(sets))]),
    )


def _entries(data: Data, holes: Indices) -> Entries:
    rows, components = np.divmod(np.asarray(data.entries), data.values.shape[1])
    return Entries(data.points[rows], components, holes)


def _within_holes(known: Entries, metric: Metric) -> np.ndarray:
    """Each entry's neighbours in its own hole, padded with −1.

    Expectation propagation then lets no hole shape the data from which that hole is predicted.
    """
    places = metric(known.points)
    apart = 2 * np.linalg.norm(np.ptp(places, axis=0)) + 1
    near = other_neighbours(np.column_stack([places, apart * known.holes]), NEIGHBOURS)
    near = np.where(known.holes[near] == known.holes[:, None], near, -1)
    return with_rows(near, padded_size(len(near), COARSE_SIZES), constant_values=-1)


def _with_hidden(
    job: _Job, transform: Transform, data: Data, neighbours: np.ndarray, most: int
) -> tuple[_Job, Float[np.ndarray, "K terms"]]:
    """The job with its hidden values, and the variables that give those for all parameter sets."""
    readings = eqx.filter_eval_shape(Readings.of, transform, data)
    near = min(len(data.noisy) if readings.curves else data.bounds, NEAR)
    terms = near * gibbs.variables_for_each(near, data.bounds)
    holes = sum(len(part.holes) for part in job.systems)
    quadrature = PROPAGATION_WORK // (1 if readings.curves else 10) * len(data.entries)
    work = holes * terms / near * gibbs.sweep_work(readings, near) + quadrature
    count = min(hidden.samples_for(readings, work), most)
    work = count * work + job.work * PROPAGATION_WORK
    job = job._replace(neighbours=to_indices(neighbours), near=near, work=work)
    return job, hidden.typical_variables(count, terms)


def _under(
    job: _Job,
    parameters: ParameterSet,
    xi: Float[np.ndarray, "K terms"],
    scores: Float[np.ndarray, "S 2 width"],
) -> list[np.ndarray]:
    """The parts of `Predicted` for one parameter set, or none if the data rule it out.

    `xi` gives the hidden values, and `scores` the rest of Z and the noise.
    """
    kernel, transform, noise = parameters
    targets = with_noise_times(job.targets, noise)
    empty: Any = np.zeros(0)
    evidence, readings = Evidence(empty, empty, empty, empty, None), None
    if job.data is not None:
        drift = (job.unknown_mean, targets) if job.unknown_mean else None
        data = with_noise_times(job.data, noise)
        gaussian = jit(_gaussian, job.work)
        evidence, readings = gaussian(kernel, transform, data, drift, job.neighbours, job.near)
        evidence = jax.tree.map(lambda x: np.asarray(x, np.float64), evidence)
    if np.isnan(evidence.values).any():  # as when a linear trend is negative at some reading
        return []
    means = np.zeros((len(xi), len(targets.entries)))
    variance = np.ones(len(targets.entries))
    z, errors = np.zeros((2, len(scores), len(variance)))
    for system in job.systems:
        for unseen in leave_holes_out(kernel, system, evidence, job.near):
            own, mean, covariance = unseen.targets, unseen.mean, unseen.covariance
            if len(unseen.near):
                mean, covariance = _given_near(unseen, evidence, readings, job, xi)
            means[:, own] = mean
            variance[own] = np.diagonal(covariance)
            z[:, own] = _correlated(covariance, scores[:, 0])
            errors[:, own] = scores[:, 1, : len(own)]
    z += means[np.arange(len(z)) % len(means)]
    arrays = map(to_argument, (means, np.maximum(variance, JITTER * epsilon()), z, errors))
    predicted = jit(_predictive, job.work + z.size)(transform, targets, *arrays)
    return [np.asarray(x, np.float64) for x in predicted]


def _gaussian(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    drift: tuple[UnknownMeanOption, Data] | None,
    neighbours: Any,
    near: int,
) -> tuple[Evidence, Readings]:
    """`drift` has an unknown mean and the targets."""
    terms: Any = None
    if drift is not None:
        at = drift_of(transform, data.sites, drift[0])
        terms = tuple(x.gather(at(x.sites)) * x.active()[:, None] for x in (data, drift[1]))
    found = standardize(kernel, transform, data, bool(drift), neighbours, terms and terms[0])
    readings = Readings.of(transform, data)
    jitter = hidden.least_variance(near)
    drawn, kept = hidden.split_noise(readings, found, jitter)
    is_hidden = readings.is_hidden & data.active()
    variances = jnp.maximum(found.noise**2, jnp.where(is_hidden, drawn + jitter, 0))
    parts: Any = found.values, variances, is_hidden, drawn, terms
    return Evidence(*parts), readings.with_less_noise(kept)


def _correlated(
    covariance: Float[np.ndarray, "k k"], scores: Float[np.ndarray, "S width"]
) -> Float[np.ndarray, "S k"]:
    """By a factor with pivots, since close readings of a smooth field leave it singular."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, lower=True)
    return scores[:, :rank] @ np.tril(factor)[np.argsort(pivots), :rank].T


def _given_near(
    unseen: Unseen, evidence: Evidence, readings: Any, job: _Job, xi: Float[np.ndarray, "K terms"]
) -> tuple[Float[np.ndarray, "K targets"], Float[np.ndarray, "targets targets"]]:
    """The targets' mean for each sample of the near hidden values, and their covariance then."""
    assert job.data is not None
    count = len(unseen.near)
    padding = 0, job.near - count
    entries = to_indices(np.pad(unseen.near, padding, constant_values=-1))
    entries = jit(hidden.coarse_to_fine, 0)(job.data, entries)
    near = np.asarray(entries)[:count]
    order = np.argsort(unseen.near)[np.searchsorted(np.sort(unseen.near), near)]
    own, cross = unseen.covariance[np.ix_(order, order)], unseen.covariance[order, count:]
    drawn = evidence.drawn_variances[near]
    sites = np.maximum(evidence.variances[near] - drawn, hidden.least_variance(job.near))
    parts = evidence.values[near], sites, drawn, unseen.mean[order], own
    arrays = (to_argument(np.pad(x, padding, constant_values=1)) for x in parts)
    values = jit(_draw, job.work)(readings, entries, to_argument(xi), *arrays)
    weights = np.linalg.solve(own, cross)
    shifts = (np.asarray(values, np.float64)[:count].T - unseen.mean[order]) @ weights
    return unseen.mean[count:] + shifts, unseen.covariance[count:, count:] - cross.T @ weights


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
    z: Float[Array, "S E"],
    errors: Float[Array, "S E"],
) -> tuple[Array, Array, Array]:
    readings = Readings.of(transform, data)

    def logs(mean: Array) -> list[Array]:
        cavity = Cavity(mean, variance)
        return [tilted(each, cavity).log_density for each in (readings.as_upper_bounds(), readings)]

    below, log_density = (
        jax.nn.logsumexp(each, axis=0) - math.log(len(means)) for each in jax.lax.map(logs, means)
    )
    table = jnp.zeros((len(z), data.values.size)).at[:, data.entries].set(z)
    table = table.reshape(-1, *data.values.shape)
    values = transform.to_physical(table, transform.affine(data.sites, positive=True))
    values = jax.vmap(data.gather)(values)
    noise, is_relative = (
        data.gather(jnp.broadcast_to(x, data.values.shape)) for x in (data.noise, data.is_relative)
    )
    samples = jnp.where(is_relative, values * jnp.exp(noise * errors), values + noise * errors)
    # The field cannot give such a reading, so it lies past all samples.
    is_outside = readings.is_refused | jnp.isnan(below + log_density)
    below = jnp.where(is_outside, data.gather(data.values) > values[0], jnp.exp(below))
    return below, jnp.where(is_outside, -jnp.inf, log_density), samples
