"""The model that `rfjax fit` starts from if it is given none: one that suits boreholes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tomlkit

from .._fields.field import RandomField
from .._formats.models.model import Model, model_of
from .._formats.models.schema import FORMAT
from .._formats.tables.table import Table
from .._model.marginals.distributions import Lognormal
from .._model.marginals.trend import trend_of
from .._model.surface import flattened_on_host
from .._utils.modules import replace
from .hole_surfaces import Frame
from .model_choice import Chosen, choose_model

# The measured values that a gradient of the mean needs, and one of the std.
VALUES_FOR_MEAN_TREND = 12
VALUES_FOR_STD_TREND = 60
# A quantity is lognormal if at most this share of its values is not positive. Noise explains those.
NOT_POSITIVE_SHARE = 0.03
# No soil has a larger coefficient of variation: its values would span five orders of magnitude.
MAX_VARIATION = 50.0
NOISE_SHARE = 0.3  # of the data's std. Like the lengths, it is only a start.
VALUES_PER_HOLE = 2  # on average. With fewer, the rows are taken as points on a map.
# In the order of the trial fits' structures.
STRUCTURES: list[dict[str, Any]] = [{"kernel": "exponential"}, {"kernel": "matern", "nu": 1.5}]


def starting_model(
    tables: Mapping[str | None, Table],
    names: Sequence[str],
    whole: Table | None = None,
    may_dip: bool = True,
) -> tuple[Model, list[str]]:
    """The model for each layer's rows, and a line for each choice.

    `whole` is the table that the rows are from. It shows the ground and the boundaries. Without
    `may_dip` no bedding is sought, as when the kernel's angles are to be fitted.
    """
    choices: list[str] = []
    is_lognormal = [
        _is_positive(np.concatenate([x.values[:, i] for x in tables.values()]))
        for i in range(len(names))
    ]
    layers = []
    for region, table in tables.items():
        own: list[str] = []
        chosen = choose_model(table, whole or table, is_lognormal, may_dip)
        layers.append({"region": region} | _layer(table, names, is_lognormal, chosen, own))
        choices += own if region is None else [f"layer {region!r}, {line}" for line in own]
    document: dict[str, Any] = {"format": FORMAT, "layer": layers}
    if None in tables:
        document = {"format": FORMAT} | {key: x for key, x in layers[0].items() if key != "region"}
    return model_of(tomlkit.dumps(document), document), choices


def _is_positive(values: np.ndarray) -> bool:
    measured = values[np.isfinite(values)]
    return bool(np.sum(measured <= 0) <= NOT_POSITIVE_SHARE * len(measured))


def _layer(
    table: Table, names: Sequence[str], is_lognormal: list[bool], chosen: Chosen, choices: list[str]
) -> dict[str, Any]:
    points = table.points[np.isfinite(table.values).any(axis=1)]
    d = points.shape[1]
    verticals = len(np.unique(points[:, :-1], axis=0))
    has_depth = d == 3 or len(points) >= VALUES_PER_HOLE * min(verticals, len(set(table.holes)))
    choices += chosen.reasons
    correlation, text = _correlation(points, has_depth and d > 1, chosen)
    choices.append(f"correlation: {text}")
    if len(names) > 1:
        correlation["cross"] = np.eye(len(names)).tolist()
        choices[-1] += "; the components share them, and are correlated"
    if any(is_lognormal):
        correlation["gaussian"] = True
        choices[-1] += "; it is that of the logarithms"
    components = [
        _component(table, i, name, is_lognormal[i], has_depth, chosen, choices)
        for i, name in enumerate(names)
    ]
    fit: dict[str, Any] = {"fixed": [], "tied": [], "spacing": chosen.spacing}
    if d == 3:
        owners = ["kernels[0].", "kernels[1]."] if "term" in correlation else [""]
        fit["tied"] = [[f"{owner}length[{axis}]" for axis in "xy"] for owner in owners]
    if any("origin" in component for component in components):
        fit["fixed"] = [f"gradient[{axis}]" for axis in "xyz"[: d - 1]]
    followed = {part.get("follows") for part in (correlation, *components)}
    surfaces = {
        frame.name: list(map(list, frame.surface.points))
        for frame in (chosen.trend, chosen.correlation)
        if frame.surface is not None and frame.name in followed
    }
    return {
        "correlation": correlation,
        "component": components,
        **({"surfaces": surfaces} if surfaces else {}),
        "fit": {k: x for k, x in fit.items() if x},
    }


def _correlation(points: np.ndarray, has_depth: bool, chosen: Chosen) -> tuple[dict[str, Any], str]:
    """Its table, and what it is."""
    extents = np.ptp(points, axis=0)
    across, down = 0.25 * (extents.max() or 1.0), 0.1 * (extents[-1] or 1.0)
    if not has_depth:
        text = "exponential, with one length for all directions"
        return {"kernel": "exponential", "length": float(across)}, text
    structures = [[1.0, across, down]] if chosen.structures is None else chosen.structures
    terms = [
        kind | {"length": [float(f"{x:.4g}") for x in [across] * (len(extents) - 1) + [down]]}
        for kind, (_, across, down) in zip(STRUCTURES, structures)
    ]
    text = "one horizontal length and one vertical"
    if len(terms) == 1:
        return terms[0] | _follows(chosen.correlation), f"exponential, with {text}"
    variances = np.array(structures)[:, 0]
    terms = [term | {"weight": x} for term, x in zip(terms, (variances / variances.sum()).tolist())]
    text = f"an exponential and a smooth Matérn structure, each with {text}"
    return {"kernel": "sum", **_follows(chosen.correlation), "term": terms}, text


def _follows(frame: Frame) -> dict[str, str]:
    return {} if frame.surface is None else {"follows": frame.name}


def _component(
    table: Table,
    i: int,
    name: str,
    is_lognormal: bool,
    has_depth: bool,
    chosen: Chosen,
    choices: list[str],
) -> dict[str, Any]:
    measured = np.isfinite(table.values[:, i])
    values = table.values[measured, i]
    if not values.size:
        raise ValueError(
            f"{table.path} has no value of {name} here. Drop its --column, or write a --model."
        )
    points = flattened_on_host(chosen.trend.surface, table.points[measured])
    std = float(values.std() or abs(values[0]) or 1)
    component: dict[str, Any] = {
        "name": name,
        "distribution": "lognormal" if is_lognormal else "normal",
        "mean": float(np.abs(values).mean() or 1 if is_lognormal else values.mean()),
        "std": std,
    }
    noise = max(NOISE_SHARE * std, -float(values.min()) * is_lognormal)
    is_relative = is_lognormal and values.min() > 0
    component |= {"relative_noise": noise / component["mean"]} if is_relative else {"noise": noise}
    if is_relative and i in chosen.variances:
        component |= _of_logarithms(np.log(values), *chosen.variances[i])
    component |= {"unit": table.units[i]} if table.units[i] else {}
    text = "lognormal, since it is positive" if is_lognormal else "normal, since it is not positive"
    if is_lognormal and (count := np.sum((values <= 0) & (table.censored[measured, i] <= 0))):
        text = (
            f"lognormal, since all but {count} of its values are positive; noise must explain those"
        )
    choices.append(f"{name}: {text}")

    exact = np.sum(table.censored[measured, i] == 0)
    flat = [0.0] * points.shape[1]
    if not has_depth or len(np.unique(points[:, -1])) < 3:
        choices.append(f"{name}: a constant mean and std, since the data are no profiles in depth")
    elif exact < VALUES_FOR_MEAN_TREND:
        choices.append(f"{name}: a constant mean and std, since {exact} values give no trend")
    else:
        component["origin"] = points.mean(axis=0).round(1).tolist()
        component["log_mean_gradient" if is_lognormal else "mean_gradient"] = flat
        component |= _follows(chosen.trend)
        axis = (
            f"the height above {chosen.trend.title}" if "follows" in component else table.axes[-1]
        )
        text = f"a mean that is {'exponential' if is_lognormal else 'linear'} in {axis}"
        if exact >= VALUES_FOR_STD_TREND:
            component["log_std_gradient"] = flat
            text += ", and a std with an exponential trend of its own"
        else:
            text += f", and a constant {'coefficient of variation' if is_lognormal else 'std'}"
        choices.append(f"{name}: {text}")
    kind = "relative noise" if is_relative else "noise"
    choices.append(f"{name}: a {kind} of the readings, which is fitted and is no part of samples")
    return component


def _of_logarithms(logs: np.ndarray, field: float, noise: float) -> dict[str, float]:
    """A lognormal whose logarithm and whose noise have these shares of the variance of `logs`."""
    variance = min(field * logs.var(), np.log(MAX_VARIATION))
    mean = float(np.exp(logs.mean() + variance / 2))
    std = mean * float(np.expm1(variance)) ** 0.5
    return {"mean": mean, "std": std, "relative_noise": float(noise * logs.var()) ** 0.5}


def simpler_start(
    start: RandomField, fitted: RandomField, points: np.ndarray
) -> RandomField | None:
    """The start without trends in the lognormals' stds, if their fit has run away. Else None.

    Where a layer's values change smoothly over orders of magnitude, the likelihood can rise without
    end as the variance of the logarithm does.
    """
    if not start.marginals or not isinstance(start.std, tuple):
        return None
    stds = list(start.std)
    for i, marginal in enumerate(start.marginals):
        mean, std = (trend_of(profile, i) for profile in (fitted.mean, fitted.std))
        if isinstance(marginal, Lognormal) and mean and std:
            heights = flattened_on_host(mean.surface, points)[:, -1]
            ends = points[[heights.argmin(), heights.argmax()]]
            is_sound = all(std(point) < MAX_VARIATION * mean(point) for point in ends)
            stds[i] = stds[i] if is_sound else None
    if all(new is old for new, old in zip(stds, start.std)):
        return None
    return replace(start, std=tuple(stds) if any(stds) else None)
