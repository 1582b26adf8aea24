"""`rf.cross_validate`: each borehole predicted from the others."""

from typing import Any

import numpy as np

from ..._fields.field import RandomField, check_observations
from ..._fields.posterior import Posterior, unwrapped
from ..._fields.uncertain import UncertainField
from ..._gaussian.readings.observations import Observations, as_data, with_other_noise
from ..._utils.arrays import traced
from ..._utils.checks import expect
from ..._utils.messages import warn
from ..._utils.modules import replace
from ..._utils.progress import announce
from ..fit.noise import noise_level
from ..fit.result import Calibration
from .averages import averaged, stretches_of
from .held_out import Predicted, Targets, predict
from .result import QUANTILES, CrossValidation, Predictions
from .sources import Source

SPAN = 3.0  # metres: the order of the zone under a pile's toe, or under a pad
# So many samples, or as few as this many numbers allow. They give a probability of 5% to within
# 0.002, and the fewest to within 0.006.
SAMPLES = 512, 4096
SAMPLED_NUMBERS = 1.2e7

Model = RandomField | Calibration | Posterior | UncertainField


class OneHole(ValueError):
    """All the data are from one hole."""


def cross_validate(
    field: Model,
    observations: Observations,
    *,
    span: float = SPAN,
    blind: Observations | None = None,
) -> CrossValidation:
    """Predict each borehole from the others, and compare the predictions with its readings.

    Single readings are scored, and so are their averages over stretches of a hole. The parameters
    are not fitted again for each hole. If they were fitted to these data, the result is therefore
    hopeful, the more so the fewer the holes. Holes that are `blind` have no such fault.

    Args:
        field: The model, without data: a `RandomField`, the result of `calibrate` or a `Posterior`.
            The last two bring their fitted noise, and a posterior its uncertainty too.
        observations: The measured values, from at least two holes. See their `holes`.
        span: About how long the stretches are, in the units of the last coordinate.
        blind: Other holes, which the fit has not seen. They are scored in the place of
            `observations`, and each is predicted from all of those.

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
        >>> result.coverage(0.9).round(2).tolist(), result.averages.coverage(0.9).tolist()
        ([0.83], [1.0])
    """
    expect("field", field, Model, "a RandomField, the result of calibrate, or a Posterior")
    expect("observations", observations, Observations, "rf.Observations(points, values)")
    expect("blind", blind, Observations | None, "rf.Observations(points, values), or None")
    if traced(field, observations, blind):
        raise TypeError("cross_validate runs its own loop: call it outside jit, grad and vmap.")
    model = unwrapped(field)
    blind = None if blind is None else _source(model, blind).observations
    return validated(_source(model, observations), blind, span, not isinstance(model, RandomField))


def validated(
    source: Source, blind: Observations | None, span: float, is_fitted: bool
) -> CrossValidation:
    """The source's own holes, or else the blind ones, whose noise is of the same form."""
    if not 0 < span < np.inf:
        raise ValueError(f"span must be a length above 0, such as 3.0; got {span}.")
    scored = source.observations if blind is None else blind
    assert scored is not None
    names, holes = np.unique(_holes(scored), return_inverse=True)
    known = holes
    if blind is not None:
        _check_blind(source, blind)
        known = np.full(0 if source.data is None else len(source.data.entries), -1)
    elif len(names) < 2:
        raise OneHole(
            "The data are from one hole, so no other can predict it. For points on a line, name "
            "groups of them with Observations(..., holes=)."
        )
    announce("predicting each hole from the others" if blind is None else "predicting blind holes")
    stretches = stretches_of(scored, span)
    targets = Targets(as_data(scored), holes, stretches[_rows(scored)])
    count = 2 ** int(np.log2(np.clip(SAMPLED_NUMBERS / len(holes), *SAMPLES)))
    predicted = predict(source, known, targets, count, 0)
    if source.uncertain is not None:
        scored = with_other_noise(scored, np.asarray(targets.data.noise) * source.noise)
    kind = "blind" if blind is not None else "fitted" if is_fitted else "given"
    averages = None
    if found := averaged(scored, stretches, predicted.samples):
        averages = CrossValidation(*found[1], found[0], source.field.names, None, span, kind)
    tables = _tables(predicted, scored)
    result = CrossValidation(*tables, scored, source.field.names, averages, None, kind)
    for note in result.notes:
        warn(note)
    return result


def _rows(observations: Observations) -> np.ndarray:
    """The row of each entry."""
    return np.asarray(as_data(observations).entries) // observations.values.shape[1]


def _holes(observations: Observations) -> np.ndarray:
    """The name of each entry's hole."""
    return observations.holes[_rows(observations)]


def _check_blind(source: Source, blind: Observations) -> None:
    if (seen := source.observations) is None:
        return
    if (own := blind.points.shape[1]) != seen.points.shape[1]:
        raise ValueError(
            f"The blind holes have {own} coordinates, and the data have {seen.points.shape[1]}."
        )
    points = {*map(tuple, seen.points[_rows(seen)].tolist())}
    is_seen = [point in points for point in map(tuple, blind.points[_rows(blind)].tolist())]
    if repeated := np.unique(_holes(blind)[is_seen]).tolist():
        raise ValueError(
            f"The blind holes {', '.join(repeated[:8])} have readings at the very points of the "
            "data, so they are not blind. Take them out of one of the two."
        )


def _source(model: Any, observations: Observations) -> Source:
    """The model with these data, and with its own noise if it has one."""
    uncertain = model if isinstance(model, UncertainField) else None
    field = uncertain.centre.field if uncertain else getattr(model, "field", model)
    if field.observations is not None:
        raise ValueError("The field is already conditioned. Pass the one from before condition().")
    observations = check_observations(field, observations)
    if isinstance(model, Calibration):
        rows = (), observations.values.shape[:1]
        if isinstance(model.noise, list) or model.noise.shape[:-1] not in rows:
            raise ValueError(
                "This fit's noise is for other rows. Pass its .field, and give the noise."
            )
        noise = np.add(model.noise, np.asarray(model.relative_noise))
        observations = with_other_noise(observations, noise)
    if uncertain is None:
        return Source(field, None, observations)
    observations = replace(observations, _relative=uncertain.relative)
    level = noise_level([as_data(observations)])
    noise = np.asarray(as_data(observations).noise)
    pattern = np.where(level > 0, noise / np.where(level > 0, level, 1), 1)
    pattern = pattern * (np.asarray(uncertain.centre.noise) > 0)
    return Source(field, uncertain, with_other_noise(observations, pattern))


def _tables(predicted: Predicted, observations: Observations) -> Predictions:
    """In the shape of the values."""
    below, log_density, samples = predicted
    entries = np.asarray(as_data(observations).entries)
    sides = np.asarray(observations.censored).ravel()[entries]
    past = np.minimum(below + np.exp(np.minimum(log_density, 0)), 1)  # An interval ends short of 1.
    ends = np.where(sides < 0, 0, below), np.where(sides > 0, past, below)
    ordered = np.sort(samples.T.copy())  # which is quicker than selecting
    quantiles = ordered[:, (np.array(QUANTILES) * len(samples)).astype(int)].T
    tables = np.full((7, observations.values.size), np.nan)
    tables[:, entries] = below, log_density, *quantiles, *ends
    return Predictions(*tables.reshape(-1, *observations.values.shape))
