"""`rf.cross_validate`: each borehole predicted from the others."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._fields.field import RandomField, check_observations
from ..._fields.posterior import Posterior, unwrapped
from ..._fields.strata import Source as Drawn
from ..._fields.strata import Strata
from ..._fields.uncertain import UncertainField
from ..._gaussian.readings.observations import Observations, as_data, with_other_noise
from ..._utils.arrays import traced
from ..._utils.checks import as_positive, expect
from ..._utils.messages import warn
from ..._utils.modules import replace
from ..._utils.progress import announce
from ..fit.noise import noise_level
from ..fit.result import Calibration
from .across_strata import holes_in, predict_strata
from .averages import averaged, stretches_of
from .held_out import Predicted, Targets, predict
from .result import QUANTILES, CrossValidation, Predictions
from .sources import Source, entry_holes, entry_rows

SPAN = 3.0  # metres: the order of the zone under a pile's toe, or under a pad
# So many samples, or as few as this many numbers allow. They give a probability of 5% to within
# 0.002, and the fewest to within 0.006.
SAMPLES = 512, 4096
SAMPLED_NUMBERS = 1.2e7

Model = RandomField | Calibration | Posterior | UncertainField | Strata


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
            The last two bring their fitted noise, and a posterior its uncertainty too. Or a
            `Strata`, whose layers and bottoms hold their data. Each hole is then taken out of all
            of those, so it is predicted without knowing its layers. A hole is known by its name if
            both sets of data give names, and else by its place on the map.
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
    expect("field", field, Model, "a RandomField, the result of calibrate, a Posterior, or Strata")
    expect("observations", observations, Observations, "rf.Observations(points, values)")
    expect("blind", blind, Observations | None, "rf.Observations(points, values), or None")
    if traced(field, observations, blind):
        raise TypeError("cross_validate runs its own loop: call it outside jit, grad and vmap.")
    if isinstance(field, Strata):
        return validate_strata(field, observations if blind is None else blind, span)
    model = unwrapped(field)
    blind = None if blind is None else _source(model, blind).observations
    source = _source(model, observations)
    return validate_field(source, blind, span, not isinstance(model, RandomField))


def validate_field(
    source: Source, blind: Observations | None, span: float, is_fitted: bool = False
) -> CrossValidation:
    """The source's own holes, or else the blind ones, whose noise is of the same form."""
    scored = source.observations if blind is None else blind
    assert scored is not None
    if blind is None:
        names, known = np.unique(entry_holes(scored), return_inverse=True)
        if len(names) < 2:
            raise OneHole(
                "The data are from one hole, so no other can predict it. For points on a line, "
                "name groups of them with Observations(..., holes=)."
            )
    else:
        _check_blind(source, blind)
        known = np.full(0 if source.data is None else len(source.data.entries), -1)
    kind = "blind" if blind is not None else "fitted" if is_fitted else "given"
    return _scored(functools.partial(predict, source, known), scored, source, span, kind)


def validate_strata(strata: Strata, scored: Observations, span: float) -> CrossValidation:
    """Holes that are in none of its data are blind."""
    layers = list(map(Source.of, strata.layers.values()))
    bottoms = [Source.of(bottom) for bottom in strata.bottoms if isinstance(bottom, Drawn)]
    scored = check_observations(layers[0].field, scored)
    d = scored.points.shape[1]
    for source, axes in [*((x, d) for x in layers), *((x, d - 1) for x in bottoms)]:
        if source.data is not None and source.data.sites.dimension != axes:
            raise ValueError(
                f"The readings have {d} coordinates. So must the data of each layer, and those of "
                f"each bottom {d - 1}; one has {source.data.sites.dimension}."
            )
    kind = "fitted" if any(x.uncertain for x in layers + bottoms) else "given"
    holes = np.concatenate([holes_in(source, scored) for source in layers + bottoms])
    if not len(holes):
        warn("These strata hold no data, so no hole informs another. Condition their fields.")
    elif (holes < 0).all():
        kind = "blind"
    elif len(set(holes)) == 1:
        raise OneHole("The data are from one hole, so no other can predict it.")
    predictor = functools.partial(predict_strata, strata, scored)
    return _scored(predictor, scored, Source(layers[0].field, None, None), span, kind)


def _scored(
    predictor: Callable[[Targets, int], Predicted],
    scored: Observations,
    source: Source,
    span: float,
    kind: str,
) -> CrossValidation:
    """The source gives the names, and the factor on the noise."""
    span = as_positive("span", span)
    announce(
        "predicting blind holes" if kind == "blind" else "predicting each hole from the others"
    )
    stretches = stretches_of(scored, span)
    holes = np.unique(entry_holes(scored), return_inverse=True)[1]
    targets = Targets(as_data(scored), holes, stretches[entry_rows(scored)])
    predicted = predictor(
        targets, 2 ** int(np.log2(np.clip(SAMPLED_NUMBERS / len(holes), *SAMPLES)))
    )
    if source.uncertain is not None:
        scored = with_other_noise(scored, np.asarray(targets.data.noise) * source.noise)
    names = source.field.names
    averages = None
    if found := averaged(scored, stretches, predicted.samples):
        averages = CrossValidation(*found[1], found[0], names, None, span, kind)
    result = CrossValidation(*_tables(predicted, scored), scored, names, averages, None, kind)
    for note in result.notes:
        warn(note)
    return result


def _check_blind(source: Source, blind: Observations) -> None:
    if (seen := source.observations) is None:
        return
    if (own := blind.points.shape[1]) != seen.points.shape[1]:
        raise ValueError(
            f"The blind holes have {own} coordinates, and the data have {seen.points.shape[1]}."
        )
    points = {*map(tuple, seen.points[entry_rows(seen)].tolist())}
    is_seen = [point in points for point in map(tuple, blind.points[entry_rows(blind)].tolist())]
    if repeated := np.unique(entry_holes(blind)[is_seen]).tolist():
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
