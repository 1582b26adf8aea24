"""Figures of a reliability analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

from .._expansions.expansion import Expansion
from .._fields.designs.field_map import FieldMap
from .._model.marginals.distributions import Marginal
from .._samplers.base import Sampler, shape_of
from .._utils.checks import as_choice, expect
from ..pce._inputs import Inputs
from ..reliability._result import Result
from ._canvas import axes, label, points_of
from ._fields import samples

# More labels would not be legible.
MAX_BARS = 30


def failure(
    result: Result,
    source: Any,
    where: Any,
    component: int | str = 0,
    *,
    name: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the most likely failing field.

    Args:
        result: What `form`, `importance` or `subset` returned.
        source: The expansion, the sampler or the `Inputs` that the limit state was made of.
        where: A `Box`, a `Mesh`, or points `(P, d)`.
        component: The component, by its index or its name.
        name: Which of several fields in `Inputs`.
        ax: The axes to draw on. By default, new ones.
        **style: Further keywords for matplotlib.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
        >>> result = rf.reliability.form(lambda xi: 3 + sampler(xi)[:, 0, 0], sampler)
        >>> ax = rf.plot.failure(result, sampler, [0.0, 1.0, 5.0])
    """
    expect("result", result, Result, "what form, subset or importance returned")
    values, names = fields_at(source, result.design_point, where, name)
    return samples(values, where, component, names=names, ax=ax, **style)


def fields_at(source: Any, xi: Any, where: Any, name: str | None) -> tuple[Array, Sequence[str]]:
    """The values of an expansion, a sampler or a field of `Inputs`, and its components' names."""
    if isinstance(source, Inputs):
        fields = {k: x for k, x in zip(source.names, source.parts) if not isinstance(x, Marginal)}
        name = as_choice("name", name or (next(iter(fields)) if len(fields) == 1 else None), fields)
        xi = source.split(xi)[name]
        source = fields[name]
    if isinstance(source, Expansion):
        return source(xi, points_of(where)), source.field.names
    expect("source", source, FieldMap, "an expansion, a sampler or an rf.pce.Inputs")
    return source(xi), shape_of(source)[1] if isinstance(source, Sampler) else ()


def shares(result: Result, inputs: Inputs | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw bars of each input's share in a failure.

    Args:
        result: What `form`, `importance` or `subset` returned.
        inputs: The `Inputs` to group the variables by. By default, those that the method was given.
            Without any, the variables with the largest shares are drawn.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import rfjax as rf
        >>> ax = rf.plot.shares(rf.reliability.form(lambda xi: 15 - 3 * xi[:, 0] - 4 * xi[:, 1], 2))
    """
    expect("result", result, Result, "what form, subset or importance returned")
    if not isinstance(found := result.shares(inputs), dict):
        found = {f"ξ{k}": found[k] for k in np.sort(np.argsort(-found)[:MAX_BARS])}
    ax = axes(ax)
    ax.bar(range(len(found)), list(found.values()))
    ax.set_xticks(range(len(found)), list(map(label, found)), rotation=90 * (len(found) > 10))
    ax.set(xlabel="input", ylabel="share in the failure")
    return ax
