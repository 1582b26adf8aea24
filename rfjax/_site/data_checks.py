"""Checking a table against the model and the domain, before anything is computed from it."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._fields.field import RandomField
from .._fields.preparation import transform_of
from .._formats.models.model import Layer
from .._formats.soundings.sounding import unit_size
from .._formats.tables.table import Table
from .._model.marginals.transform import Transform, values_at_scores
from .._model.marginals.trend import ExponentialTrend, trend_of
from .._model.surface import flattened_on_host
from .._utils.arrays import to_device
from .._utils.messages import show, warn
from .._utils.points import Points, as_points

FAR_DOMAINS = 10  # Data that are all this many sizes of the domain away are in other coordinates.
# Data are taken to be in another unit if half of them are this many stds from the model's median,
# or if at least five of them scatter by less than this share of its std.
FAR_SCORE = 3.5
SMALL_SCATTER = 0.005
# Beyond the data, a fitted trend may change a mean or a std by this factor without a warning.
MAX_EXTRAPOLATION = 2.0
LARGE_NOISE = 0.2  # of the variance. If it is real scatter, the std is then a tenth too small.


def check_units(table: Table, layer: Layer) -> None:
    """Raise if a header names another unit than the model does."""
    for name, found, wanted in zip(layer.field.names, table.units, layer.units):
        sizes = [unit_size(x, "pressure") or "".join(x.lower().split()) for x in (found, wanted)]
        if found and wanted and sizes[0] != sizes[1]:
            raise ValueError(
                f"{table.path} gives {name} in the unit {found}, and the model has {wanted}. "
                "Convert the column, or correct its header."
            )


def check_position(table: Table, lower: np.ndarray, upper: np.ndarray) -> None:
    """Warn if the data seem to be in other coordinates than the domain between these corners."""
    reach = FAR_DOMAINS * (upper - lower).max() or np.inf
    if not ((table.points > lower - reach) & (table.points < upper + reach)).all(axis=1).any():
        warn(
            f"All observations are far from the domain, {show(lower)} to {show(upper)}. "
            "Check that both use the same coordinates and units."
        )
        return
    z = table.points[:, -1]
    inside = np.mean((lower[-1] <= z) & (z <= upper[-1]))
    # A depth is positive, and its level is that of the ground less the depth.
    as_depth = np.mean((z >= 0) & (z <= upper[-1] - lower[-1]))
    if (
        len(lower) > 1
        and inside < 0.5 < as_depth
        and as_depth > 2 * inside
        and upper[-1] > lower[-1]
    ):
        warn(
            f"{table.path}: {table.axes[-1]} runs from {z.min():.4g} to {z.max():.4g}, and the "
            f"domain from {lower[-1]:.4g} to {upper[-1]:.4g}, so most rows lie outside it. Check "
            f"that {table.axes[-1]} is the level, up, and not the depth."
        )


def check_values(table: Table, layer: Layer) -> None:
    """Warn if the values are far from all that the model expects."""
    if layer.field.kernel.dimension not in (None, table.points.shape[1]):
        return  # This is refused later, with its own message.
    low, median, high = np.asarray(_quantiles(transform_of(layer.field), as_points(table.points)))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = _scores(table.values, low, median, high, layer)
    for i, name in enumerate(layer.field.names):
        rows = np.flatnonzero(~np.isnan(scores[:, i]) & (table.censored[:, i] == 0))
        if not rows.size:
            continue
        own = scores[rows, i]
        is_far = np.median(np.abs(own)) > FAR_SCORE
        is_narrow = len(rows) >= 5 and 0 < own.std() < SMALL_SCATTER and np.abs(own).min() > 1
        if layer.conditioning.get("unknown_mean"):  # Then only the scatter can tell.
            is_far = (
                len(rows) > 1
                and np.std(table.values[rows, i]) > 30 * np.ptp([low, high], axis=0)[rows, i].max()
            )
        if is_far or is_narrow:
            row = rows[np.argsort(own)[len(own) // 2]]
            warn(
                f"{table.path}: the values of {name} do not suit the model. A typical one is "
                f"{table.values[row, i]:.4g}, in {table.place(row)}, where the model expects "
                f"{low[row, i]:.4g} to {high[row, i]:.4g}. Check the units of both, such as Pa, "
                "kPa and MPa."
            )


def _scores(
    values: np.ndarray,
    low: np.ndarray,
    median: np.ndarray,
    high: np.ndarray,
    layer: Layer,
) -> Float[np.ndarray, "L n"]:
    """About the normal scores. A positive quantity is measured on a logarithmic scale."""
    noise, relative = layer.noise * ~layer.is_relative, layer.noise * layer.is_relative
    scores = (values - median) / np.hypot((high - low) / 2, noise + relative * median)
    for i, marginal in enumerate(layer.field.marginals or ()):
        if marginal._trend == "scale":
            logs = np.log(np.maximum(values[:, i], 0) + noise[i]) - np.log(median[:, i] + noise[i])
            std = np.hypot(np.log(high[:, i] / low[:, i]) / 2, relative[i])
            scores[:, i] = np.clip(logs / std, -1e6, 1e6)
    return scores


def _quantiles(transform: Transform, points: Points) -> Float[Array, "3 L n"]:
    """The values at −1, 0 and 1 stds of the Gaussian field."""
    return values_at_scores(transform, points, to_device([-1, 0, 1]))


def noise_notes(
    field: RandomField, noise: Any, table: Table, is_relative: Any = False
) -> list[str]:
    """For each component whose fitted noise takes much of the scatter that samples would have."""
    low, median, high = np.asarray(_quantiles(transform_of(field), as_points(table.points)))
    stds = (high - low) / 2 / np.where(is_relative, median, 1)
    variances = np.ma.array(stds**2, mask=np.isnan(table.values)).mean(axis=0)
    shares = np.square(noise) / (np.square(noise) + variances.filled(np.inf))
    return [
        f"The fitted noise of {name} takes {share:.0%} of its variance, and samples leave it out. "
        "The data cannot tell it from variation over distances shorter than their spacing. If "
        "the test is more precise, samples scatter too little: set its noise in the model file, "
        "and fit again with --model and --fixed noise."
        for name, share in zip(field.names, shares)
        if share > LARGE_NOISE
    ]


def check_extrapolation(table: Table, layer: Layer, points: Float[np.ndarray, "P d"]) -> None:
    """Warn if an exponential trend goes far beyond its values at the data."""
    for i, name in enumerate(layer.field.names):
        measured = table.points[np.isfinite(table.values[:, i])]
        for moment in ("mean", "std"):
            trend = trend_of(getattr(layer.field, moment), i)
            if not isinstance(trend, ExponentialTrend) or not len(measured):
                continue
            if len(trend.origin) != points.shape[1]:
                return  # This is refused later, with its own message.
            known, domain = (flattened_on_host(trend.surface, x) for x in (measured, points))
            seen, wanted = (x @ np.asarray(trend.gradient, float) for x in (known, domain))
            beyond = np.maximum(wanted - seen.max(), seen.min() - wanted)
            if beyond.max() > np.log(MAX_EXTRAPOLATION):
                farthest = f"{domain[beyond.argmax(), -1]:.4g}"
                place = f"a height of {farthest} above the trend's surface"
                warn(
                    f"The domain reaches {place if trend.surface else f'the level {farthest}'}, "
                    f"and the data of {name} lie from {known[:, -1].min():.4g} to "
                    f"{known[:, -1].max():.4g}. The trend changes its {moment} by a factor of "
                    f"{np.exp(beyond.max()):.3g} beyond them, which nothing confirms. Make that "
                    "part a layer with its own values."
                )
                break
