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
from .._utils.modules import replace

# The measured values that a gradient of the mean needs, and one of the std.
VALUES_FOR_MEAN_TREND = 12
VALUES_FOR_STD_TREND = 60
# A quantity is lognormal if at most this share of its values is not positive. Noise explains those.
NOT_POSITIVE_SHARE = 0.03
# No soil has a larger coefficient of variation: its values would span five orders of magnitude.
MAX_VARIATION = 50.0
NOISE_SHARE = 0.3  # of the data's std. Like the lengths, it is only a start.
VALUES_PER_HOLE = 2  # on average. With fewer, the rows are taken as points on a map.


def starting_model(
    tables: Mapping[str | None, Table], names: Sequence[str]
) -> tuple[Model, list[str]]:
    """The model for each layer's rows, and a line for each choice."""
    choices: list[str] = []
    is_lognormal = [
        _is_positive(np.concatenate([x.values[:, i] for x in tables.values()]))
        for i in range(len(names))
    ]
    layers = []
    for region, table in tables.items():
        own: list[str] = []
        layers.append({"region": region} | _layer(table, names, is_lognormal, own))
        choices += own if region is None else [f"layer {region!r}, {line}" for line in own]
    document: dict[str, Any] = {"format": FORMAT, "layer": layers}
    if None in tables:
        document = {"format": FORMAT} | {key: x for key, x in layers[0].items() if key != "region"}
    return model_of(tomlkit.dumps(document), document), choices


def _is_positive(values: np.ndarray) -> bool:
    measured = values[np.isfinite(values)]
    return bool(np.sum(measured <= 0) <= NOT_POSITIVE_SHARE * len(measured))


def _layer(
    table: Table, names: Sequence[str], is_lognormal: list[bool], choices: list[str]
) -> dict[str, Any]:
    points = table.points[np.isfinite(table.values).any(axis=1)]
    d = points.shape[1]
    verticals = len(np.unique(points[:, :-1], axis=0))
    has_depth = d == 3 or len(points) >= VALUES_PER_HOLE * min(verticals, len(set(table.holes)))
    extents = np.ptp(points, axis=0)
    lengths = np.full(d, 0.25 * (extents.max() or 1.0))
    fit: dict[str, list[Any]] = {"fixed": [], "tied": []}
    correlation: dict[str, Any] = {"kernel": "exponential", "length": float(lengths[0])}
    text = "one length for all directions"
    if has_depth and d > 1:
        lengths[-1] = 0.1 * (extents[-1] or 1.0)
        correlation["length"] = lengths.round(3).tolist()
        fit["tied"] = [["length[x]", "length[y]"]] if d == 3 else []
        text = "one horizontal length and one vertical"
    choices.append(f"correlation: exponential, with {text}")
    if len(names) > 1:
        correlation["cross"] = np.eye(len(names)).tolist()
        choices[-1] += "; the components share them, and are correlated"
    if any(is_lognormal):
        correlation["gaussian"] = True
        choices[-1] += "; it is that of the logarithms"
    components = [
        _component(table, i, name, is_lognormal[i], has_depth, choices)
        for i, name in enumerate(names)
    ]
    if any("origin" in component for component in components):
        fit["fixed"] = [f"gradient[{axis}]" for axis in "xyz"[: d - 1]]
    return {
        "correlation": correlation,
        "component": components,
        "fit": {k: x for k, x in fit.items() if x},
    }


def _component(
    table: Table, i: int, name: str, is_lognormal: bool, has_depth: bool, choices: list[str]
) -> dict[str, Any]:
    measured = np.isfinite(table.values[:, i])
    values = table.values[measured, i]
    points = table.points[measured]
    if not values.size:
        raise ValueError(
            f"{table.path} has no value of {name} here. Drop its --column, or write a --model."
        )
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
        text = f"a mean that is {'exponential' if is_lognormal else 'linear'} in {table.axes[-1]}"
        if exact >= VALUES_FOR_STD_TREND:
            component["log_std_gradient"] = flat
            text += ", and a std with an exponential trend of its own"
        else:
            text += f", and a constant {'coefficient of variation' if is_lognormal else 'std'}"
        choices.append(f"{name}: {text}")
    kind = "relative noise" if is_relative else "noise"
    choices.append(f"{name}: a {kind} of the readings, which is fitted and is no part of samples")
    return component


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
    ends = points[[points[:, -1].argmin(), points[:, -1].argmax()]]
    for i, marginal in enumerate(start.marginals):
        mean, std = (trend_of(profile, i) for profile in (fitted.mean, fitted.std))
        if isinstance(marginal, Lognormal) and mean and std:
            is_sound = all(std(point) < MAX_VARIATION * mean(point) for point in ends)
            stds[i] = stds[i] if is_sound else None
    if all(new is old for new, old in zip(stds, start.std)):
        return None
    return replace(start, std=tuple(stds) if any(stds) else None)
