"""`rf.cross_validate`: each borehole predicted from the others."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._fields.field import RandomField, check_observations
from ..._fields.posterior import Posterior, unwrapped
from ..._fields.preparation import checked_prior, prior_of
from ..._fields.uncertain import Moments, UncertainField
from ..._gaussian.density.leave_out import systems
from ..._gaussian.density.padding import COARSE_SIZES, padded, padded_size, with_rows
from ..._gaussian.kriging.validation import check_places, check_support
from ..._gaussian.latent import Latent
from ..._gaussian.readings.expectation_propagation import (
    NEIGHBOURS,
    PROPAGATION_WORK,
    needs_neighbours,
    trial_standardize,
)
from ..._gaussian.readings.gibbs import variables_for_each
from ..._gaussian.readings.hidden import samples_for, typical_variables
from ..._gaussian.readings.observations import Data, Observations, as_data, with_other_noise
from ..._gaussian.readings.readings import Readings
from ..._model.kernels.anisotropy import measure_anisotropy
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.nataf_checks import definite_kernel
from ..._model.marginals.nataf_repair import Shrunk, shrunk
from ..._model.marginals.transform import Transform
from ..._numerics.neighbours.nearest import other_neighbours
from ..._utils.arrays import ArrayLike, to_argument, to_device, to_indices, traced
from ..._utils.checks import expect
from ..._utils.compiling import jit_small
from ..._utils.messages import warn
from ..._utils.modules import replace
from ..._utils.progress import announce
from ..._utils.threads import SMALL_ORDER, one_blas_thread
from ..fit.noise import noise_level
from ..fit.result import Calibration
from .held_out import NEAR, Holes, predict, work_for_a_sample
from .result import CrossValidation, Predictions

# A posterior is represented by as many draws as this many cubed values of factorization buy, which
# is some seconds, within these bounds. Many values leave the parameters little doubt.
WORK = 1e11
MIN_DRAWS = 4
MAX_DRAWS = 64
BAND_SAMPLES = 512  # of each reading, for its quantiles. They are stratified.

Model = RandomField | Calibration | Posterior | UncertainField


class OneHole(ValueError):
    """All the data are from one hole."""


def cross_validate(field: Model, observations: Observations) -> CrossValidation:
    """Predict each borehole from the others, and compare the predictions with its readings.

    The parameters are not fitted again for each hole. If they were fitted to these data, the result
    is therefore hopeful, the more so the fewer the holes.

    Args:
        field: The model, without data: a `RandomField`, the result of `calibrate` or a `Posterior`.
            The last two bring their fitted noise, and a posterior its uncertainty too.
        observations: The measured values, from at least two holes. See their `holes`.

    Returns:
        A `CrossValidation`. It warns if the intervals are clearly too narrow or too wide.

    Raises:
        ValueError: If there is only one hole, or the field cannot have given the data.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential([20.0, 1.0]), mean=30, std=5)
        >>> points = [[x, -z] for x in (0, 15, 40) for z in (1, 3)]
        >>> data = rf.Observations(points, [28.0, 35, 26, 33, 31, 19])
        >>> result = rf.cross_validate(field, data)
        >>> result.coverage(0.9).round(2).tolist()
        [0.83]
    """
    result = _predict_holes(field, observations)
    for note in result.notes:
        warn(note)
    return result


def _predict_holes(model: Model, observations: Observations) -> CrossValidation:
    expect("field", model, Model, "a RandomField, the result of calibrate, or a Posterior")
    expect("observations", observations, Observations, "rf.Observations(points, values)")
    if traced(model, observations):
        raise TypeError("cross_validate runs its own loop: call it outside jit, grad and vmap.")
    uncertain = unwrapped(model)
    field, observations, relative_noise = _central(uncertain, observations)
    _, hole_of_row = np.unique(observations.holes, return_inverse=True)
    data = as_data(observations)
    rows = np.asarray(data.entries) // field.components
    holes = hole_of_row[rows]
    if len(np.unique(holes)) < 2:
        raise OneHole(
            "The data are from one hole, so no other can predict it. For points on a line, name "
            "groups of them with Observations(..., holes=)."
        )

    announce("predicting each hole from the others")
    prior = _checked_for(field, data)

    @functools.cache
    def places() -> Float[np.ndarray, "E d"]:
        return measure_anisotropy(prior.kernel, data.points)(data.points)[rows]

    parts = systems(len(rows), places)
    near = None
    if needs_neighbours(prior.transform.marginals, data):
        size = padded_size(len(rows), COARSE_SIZES)
        near = to_indices(with_rows(_within_holes(places(), holes), size, constant_values=-1))
    work = sum(len(part.entries) ** 3 for part in parts)
    count = 2 ** int(np.log2(np.clip(WORK / work, MIN_DRAWS, MAX_DRAWS)))
    draws = [(prior.kernel, prior.transform, padded(data, COARSE_SIZES))]
    if relative_noise is not None:
        pattern = padded(replace(data, noise=to_device(relative_noise)), COARSE_SIZES)
        draws = list(_draws(uncertain, pattern, count))
    shared = Holes(holes, parts, near, 0, len(draws) * len(rows))
    xi = np.zeros((len(draws), 0))
    if near is not None:
        shared, xi = _with_hidden(shared, prior.transform, data, len(draws))
    scores = _normal_lattice(max(BAND_SAMPLES, len(xi)), 2, 0.5)
    scores = scores.reshape(-1, len(draws), 2).swapaxes(0, 1)
    with one_blas_thread(len(rows) <= SMALL_ORDER):
        variables = zip(np.split(xi, len(draws)), scores)
        found = [predict(*draw, shared, *own) for draw, own in zip(draws, variables)]
    is_fitted = not isinstance(uncertain, RandomField)
    return CrossValidation(*_mixed(found, data), observations, field.names, is_fitted)


def _with_hidden(
    holes: Holes, transform: Transform, data: Data, draws: int
) -> tuple[Holes, Float[np.ndarray, "K terms"]]:
    """The holes with their hidden values, and the variables that give those for all draws."""
    readings = eqx.filter_eval_shape(Readings.of, transform, data)
    near = min(len(data.noisy) if readings.curves else data.bounds, NEAR)
    terms = near * variables_for_each(near, data.bounds)
    work = work_for_a_sample(readings, len(np.unique(holes.of_entry)), near, terms)
    count = samples_for(readings, work)
    work = count * work + holes.work * PROPAGATION_WORK
    return holes._replace(near=near, work=work), typical_variables(count, terms)


def _checked_for(field: RandomField, data: Data) -> Latent:
    """The prior with a definite kernel. The check of the data is padded, as all else is."""
    prior = checked_prior(field, data.sites)
    check_places(prior.transform, data, False)
    values = jit_small(trial_standardize)(prior.transform, padded(data, COARSE_SIZES))
    check_support(prior.transform, data, np.asarray(values)[: len(data.entries)])
    return replace(prior, kernel=definite_kernel(prior.kernel, data.sites))


def _normal_lattice(count: int, size: int, shift: ArrayLike) -> Float[np.ndarray, "count size"]:
    """Standard normal points that cover space evenly. Their `count` is a power of 2.

    Each axis in turn takes the step that gives the least error (Sloan and Reztsov 2002). `shift`
    is in steps of the lattice.
    """
    options = np.outer(np.arange(1, count, 2), np.arange(count)) % count
    errors = 1 + (options / count) ** 2 - options / count + 1 / 6
    product = np.ones(count)
    columns = []
    for _ in range(size):
        best = np.round(errors @ product, 9).argmin()  # rounded, so that the first of a tie wins
        product *= errors[best]
        columns.append(options[best])
    return scipy.special.ndtri((np.column_stack(columns) + shift) % count / count)


def _within_holes(places: Float[np.ndarray, "E d"], holes: np.ndarray) -> np.ndarray:
    """Each entry's neighbours in its own hole, padded with −1.

    Expectation propagation then lets no hole shape the data from which that hole is predicted.
    """
    apart = 2 * np.linalg.norm(np.ptp(places, axis=0)) + 1
    near = other_neighbours(np.column_stack([places, apart * holes]), NEIGHBOURS)
    return np.where(holes[near] == holes[:, None], near, -1)


def _central(model: Any, observations: Observations) -> tuple[RandomField, Observations, Any]:
    """The central field, the data with its noise, and for a posterior the noise's pattern."""
    field = (
        model.centre.field if isinstance(model, UncertainField) else getattr(model, "field", model)
    )
    if field.observations is not None:
        raise ValueError("The field is already conditioned. Pass the one from before condition().")
    observations = check_observations(field, observations)
    if isinstance(model, RandomField):
        return field, observations, None
    if isinstance(model, Calibration):
        if isinstance(model.noise, list) or model.noise.shape[:-1] not in (
            (),
            observations.values.shape[:1],
        ):
            raise ValueError(
                "This fit's noise is for other rows. Pass its .field, and give the noise."
            )
        noise = np.add(model.noise, np.asarray(model.relative_noise))
        return field, with_other_noise(observations, noise), None
    observations = replace(observations, _relative=model.relative)
    level = noise_level([as_data(observations)])
    noise = np.asarray(as_data(observations).noise)
    pattern = np.where(level > 0, noise / np.where(level > 0, level, 1), 1)
    return field, with_other_noise(observations, pattern * np.asarray(model.centre.noise)), pattern


def _draws(uncertain: Any, data: Data, count: int) -> Iterator[tuple[Covariance, Transform, Data]]:
    """Models that are spread evenly over the posterior, and the data with the noise of each."""
    moments = uncertain.moments
    size = 1 + (moments.terms if moments else 0)
    for xi in _normal_lattice(count, size, np.random.default_rng(0).uniform(0, count, size)):
        index = int(uncertain.draw_at(xi[0]))
        draw = uncertain.draws[index]
        own = moments and moments.of_draw(index)
        corrected, transform = _prior(own, draw.field, to_argument(xi[1:]))
        kernel = shrunk(corrected, data.sites.dimension)
        if isinstance(kernel, Shrunk) and not np.asarray(kernel.weight):
            kernel = corrected
        noise = to_argument(np.asarray(data.noise) * np.asarray(draw.noise))
        yield kernel, transform, replace(data, noise=noise)


@jit_small
def _prior(moments: Moments | None, field: RandomField, xi: Array) -> tuple[Covariance, Transform]:
    return prior_of(field if moments is None else moments.field(field, jnp.int32(0), xi))


def _mixed(found: list[list[np.ndarray]], data: Data) -> Predictions:
    """The mixture over the draws, as tables in the shape of the values."""
    below, log_density, samples = map(np.array, zip(*found))
    # In a rare draw a linear trend is negative at some reading, so the data rule that draw out.
    valid = ~np.isnan(below + log_density + samples.sum(axis=1)).any(axis=1)
    if not valid.any():
        raise ValueError("The model gives these data no probability. Check that it is theirs.")
    columns = [
        np.clip(below[valid].mean(axis=0), 0, 1),
        scipy.special.logsumexp(log_density[valid], axis=0, b=1 / valid.sum()),
        *np.quantile(np.concatenate(samples[valid]), [0.05, 0.5, 0.95], axis=0),
    ]
    tables = np.full((len(columns), data.values.size), np.nan)
    tables[:, np.asarray(data.entries)] = columns
    return Predictions(*tables.reshape(-1, *data.values.shape))
