"""Figures of quantities that vary in space.

`where` is a `Box`, a `Mesh` or an array of points, and `component` an index or a name. Further
keywords go to matplotlib.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
from matplotlib.axes import Axes

from .._expansions.errors import pointwise_error
from .._expansions.expansion import Expansion
from .._fields.field import RandomField, default_names
from .._fields.krige import quantiles
from .._gaussian.readings.observations import Observations, as_data
from .._utils.arrays import ArrayLike
from .._utils.checks import as_fraction, expect, on_host
from .._utils.points import as_points
from ._canvas import axes, component_index, component_pair, draw, label, points_of


def samples(
    values: ArrayLike,
    where: Any,
    component: int | str = 0,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw samples: all of them on a line, or the first in 2-D and 3-D.

    Args:
        values: The samples, of shape `(S, P, n)` or `(P, n)`.
        where: Their points, or a `Mesh` with the values at its centroids or its nodes.
        component: The component, by its index or its name.
        names: The components' names, as in `field.names`.
        ax: The axes to draw on. By default, new ones.
        **style: Further keywords for matplotlib.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
        >>> ax = rf.plot.samples(sampler.sample(0, count=10), [0.0, 1.0, 5.0])
    """
    values = on_host("values", values)
    if values.ndim not in (2, 3):
        raise ValueError(f"values must have shape (S, P, n) or (P, n), got {values.shape}.")
    names = names or default_names(values.shape[-1])
    i = component_index(component, names)
    return draw(ax, where, np.atleast_2d(values[..., i]), names[i], **style)


def modes(
    expansion: Expansion,
    where: Any,
    index: int | Sequence[int] = 0,
    component: int | str = 0,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw basis functions of an expansion: several on a line, or one in 2-D and 3-D.

    Args:
        expansion: The expansion.
        where: A `Box`, a `Mesh`, or points `(P, d)`.
        index: The mode or the modes, counted from 0.
        component: The component, by its index or its name.
        ax: The axes to draw on. By default, new ones.
        **style: Further keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such mode, or several are asked for in 2-D or 3-D.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> ax = rf.plot.modes(expansion, rf.Box(0, 10), index=[0, 1])
    """
    names = expansion.field.names
    points = points_of(where)
    i = component_index(component, names)
    chosen = np.atleast_1d(index)
    if chosen.max() >= expansion.terms or (len(chosen) > 1 and points.shape[1] > 1):
        raise ValueError(
            f"index must be below the {expansion.terms} terms, and a single number except on a "
            f"line; got {index}."
        )
    values = np.asarray(expansion.basis(points))[:, i, chosen].T
    if points.shape[1] > 1:
        largest = np.abs(values).max()
        style = {"cmap": "RdBu_r", "clim": (-largest, largest), **style}
        return draw(ax, where, values, f"mode {chosen[0]} of {names[i]}", **style)
    ax = draw(ax, where, values, f"modes of {names[i]}", **style)
    ax.legend(ax.lines[-len(chosen) :], [f"mode {k}" for k in chosen])
    return ax


def error(
    expansion: Expansion,
    where: Any,
    component: int | str | tuple[int | str, int | str] = 0,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the point-wise error of a component or, for a pair, the covariance of their errors.

    Args:
        expansion: The expansion.
        where: A `Box`, a `Mesh`, or points `(P, d)`.
        component: A component by its index or its name, or a pair of them.
        ax: The axes to draw on. By default, new ones.
        **style: Further keywords for matplotlib.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> ax = rf.plot.error(expansion, rf.Box(0, 10))
    """
    names = expansion.field.names
    i, j = component_pair(component, names)
    values = np.asarray(pointwise_error(expansion, points_of(where)))[None, :, i, j]
    name = f"error of {names[i]}" if i == j else f"error covariance, {names[i]} and {names[j]}"
    return draw(ax, where, values, name, **style)


def conditional(
    field: RandomField,
    where: Any,
    component: int | str = 0,
    *,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and a central band of a field along a line, with the data that lie on it.

    Args:
        field: The field, as from `field.condition(data)`.
        where: A `Box` in one dimension, or points along a straight line in any, such as a borehole.
        component: The component, by its index or its name.
        level: The probability inside the band, between 0 and 1.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the points are not on one line.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> ax = rf.plot.conditional(field.condition(rf.Observations([2.0], [1.0])), rf.Box(0, 10))
    """
    expect("field", field, RandomField, "a RandomField, such as field.condition(data)")
    level = as_fraction("level", level, 0.9)
    i = component_index(component, field.names)
    points = points_of(where)
    direction = np.linalg.svd(points - points[0], full_matrices=False)[2][0]
    main = np.abs(direction).argmax()
    extent = np.ptp(points, axis=0).max()

    def on_section(x: np.ndarray) -> np.ndarray:
        lag = x - points[0]
        return np.linalg.norm(lag - np.outer(lag @ direction, direction), axis=1) <= 0.01 * extent

    if not on_section(points).all():
        raise ValueError("A band needs points along one straight line, as from np.linspace(a, b).")
    points = points[np.argsort(points[:, main])]
    z = scipy.special.ndtri((1 + level) / 2) * np.array([-1, 0, 1])
    low, median, high = np.asarray(quantiles(field, as_points(points), z))[..., i]
    ax = axes(ax)
    [line] = ax.plot(points[:, main], median, label="median")
    ax.fill_between(
        points[:, main],
        low,
        high,
        color=line.get_color(),
        alpha=0.25,
        linewidth=0,
        label=f"{100 * level:g}% band",
    )
    if field.observations is not None:
        _data(ax, field.observations, on_section(field.observations.points), main, i)
    ax.set(xlabel="xyz"[main] if main < 3 else f"axis {main}", ylabel=label(field.names[i]))
    ax.legend()
    return ax


def _data(ax: Axes, data: Observations, shown: np.ndarray, axis: int, i: int) -> None:
    values = np.asarray(data.values)
    noise = np.broadcast_to(as_data(data).noise_in_units(), data.values.shape)
    shown = shown & ~np.isnan(values[:, i])
    bars = noise[shown, i] if noise[shown, i].any() else None
    ax.errorbar(
        data.points[shown, axis], values[shown, i], bars, fmt="ko", markersize=4, label="data"
    )
