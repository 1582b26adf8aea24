"""The figure of an update: the responses and the field, before it and after."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._fields.field import default_names
from .._utils.checks import expect
from ..reliability._update import Update, readings_of
from ._canvas import component_index, draw, label, points_of
from ._failures import fields_at

LEVELS = (0.05, 0.5, 0.95)
STAGES = {"before": "0.6", "updated": "C0"}  # and their colours
BOUND_MARKERS = {-1: "v", 0: "o", 1: "^"}  # which point to where the response lies


def update(
    update: Update,
    source: Any,
    where: Any,
    component: int | str = 0,
    *,
    name: str | None = None,
    ax: Sequence[Axes] | None = None,
    **style: Any,
) -> tuple[Axes, Axes]:
    """Draw the responses before and after an update with their readings, and the field's change.

    Bars and bands hold 90%. In 2-D and 3-D the colour is the change of the field's mean.

    Args:
        update: What `rf.update` returned.
        source: The expansion, the sampler or the `Inputs` that the model was made of.
        where: A `Box`, a `Mesh`, or points `(P, d)`.
        component: The component, by its index or its name.
        name: Which of several fields in `Inputs`.
        ax: Two axes to draw on: for the responses, and for the field. By default, new ones.
        **style: Further keywords for matplotlib, for the field.

    Returns:
        The two axes.

    Example:
        >>> import rfjax as rf
        >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
        >>> update = rf.update(0, lambda xi: sampler(xi).mean(axis=1), sampler, [0.8], 0.1)
        >>> responses, field = rf.plot.update(update, sampler, [0.0, 1.0, 5.0])
    """
    expect("update", update, Update, "what rf.update returned")
    if ax is not None and np.shape(np.array(ax, object)) != (2,):
        raise ValueError("ax must hold two axes: one for the responses, and one for the field.")
    after, names = fields_at(source, update.xi, where, name)
    half = np.random.default_rng(0).standard_normal((len(update.xi) // 2, update.xi.shape[1]))
    before, _ = fields_at(source, np.vstack([half, -half]), where, name)
    names = names or default_names(after.shape[-1])
    i = component_index(component, names)
    fields = np.asarray(before[..., i]), np.asarray(after[..., i])
    points = points_of(where)
    first, second = _new_axes(points.shape[1]) if ax is None else ax

    _responses(first, update)
    if points.shape[1] > 1:
        change = fields[1].mean(axis=0) - fields[0].mean(axis=0)
        style = {"cmap": "RdBu_r", "clim": np.abs(change).max() * np.array([-1, 1]), **style}
        return first, draw(second, where, change[None], f"change of {names[i]}", **style)
    order = np.argsort(points[:, 0])
    for (stage, colour), values in zip(STAGES.items(), fields):
        low, median, high = np.quantile(values[:, order], LEVELS, axis=0)
        second.fill_between(points[order, 0], low, high, color=colour, alpha=0.25, linewidth=0)
        second.plot(points[order, 0], median, **{"color": colour, "label": stage, **style})
    second.set(xlabel="x", ylabel=label(names[i]))
    return first, second


def _new_axes(dimension: int) -> tuple[Axes, Axes]:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 3.5), layout="constrained")
    projection = "3d" if dimension > 2 else None
    return figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection=projection)


def _responses(ax: Axes, update: Update) -> None:
    readings, before = readings_of(update)
    places = np.arange(len(readings.values))
    stages = zip(STAGES.items(), (before, update.predictions), (-0.2, 0.0))
    for (stage, colour), responses, shift in stages:
        low, median, high = np.quantile(responses, LEVELS, axis=0)
        bars = median - low, high - median
        ax.errorbar(places + shift, median, bars, fmt="_", color=colour, lw=3, label=stage)
    for side, marker in BOUND_MARKERS.items():
        if (own := readings.sides == side).any():
            bars = 1.645 * readings.stds[own]
            kind = ("measured", "lower bound", "upper bound")[side]
            values = readings.values[own]
            ax.errorbar(places[own] + 0.2, values, bars, fmt=marker, color="k", ms=4, label=kind)
    ax.set(xlabel="reading", ylabel="response", xlim=(-0.7, len(places) - 0.3))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
