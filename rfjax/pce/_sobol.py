"""Sobol' indices of groups of variables, read off the coefficients of a polynomial chaos."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg.arithmetic import einsum, safe_divide
from .._utils.arrays import traced
from .._utils.checks import as_choice, expect
from .._utils.compiling import jit
from ._inputs import Inputs, groups_of


class SobolIndices(eqx.Module):
    """Shares of a response's variance, as `Surrogate.sobol` returns them.

    Attributes:
        first: The share that each group of variables explains by itself, with one row for each
            group.
        total: That share, and those of the group's interactions with all other variables.
        names: The groups' names.

    Example:
        >>> import rfjax as rf
        >>> xi = rf.draw(0, 30, 2)
        >>> surrogate = rf.pce.fit(xi, 3 * xi[:, 0] + 4 * xi[:, 1], degree=1, sparse=False)
        >>> round(float(surrogate.sobol().total[1]), 2)
        0.64
    """

    first: Float[Array, "G ..."]
    total: Float[Array, "G ..."]
    names: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        if traced(self) or np.ndim(self.first) != 1:
            return eqx.tree_pformat(self)
        width = max(map(len, self.names))
        rows = zip(self.names, np.asarray(self.first), np.asarray(self.total))
        lines = (f"{name:{width}}  {first:.4f}  {total:.4f}" for name, first, total in rows)
        return "\n".join([f"{'':{width}}   first   total", *lines])


def as_groups(
    groups: Any, names: tuple[str, ...], sizes: tuple[int, ...]
) -> tuple[tuple[str, ...], Bool[np.ndarray, "G m"]]:
    """The groups' names, and which variables belong to each."""
    count = sum(sizes)
    if isinstance(groups, Inputs):
        if groups.terms != count:
            raise ValueError(
                f"These inputs have {groups.terms} variables and the surrogate has {count}. Pass "
                "the inputs that made its design."
            )
        names, sizes = groups_of(groups)
        groups = None
    ends = itertools.accumulate(sizes)
    spans = {name: slice(end - size, end) for name, size, end in zip(names, sizes, ends)}
    groups = spans if groups is None else groups
    expect("groups", groups, Mapping, 'Inputs or a dict such as {"soil": range(30), "load": 30}')
    if not groups:
        raise ValueError("groups is empty. Leave it out for one group per input.")
    member = np.zeros((len(groups), count), bool)
    for row, (name, items) in zip(member, groups.items()):
        for item in items if isinstance(items, list | tuple) else [items]:
            index = spans[as_choice("input", item, names)] if isinstance(item, str) else item
            try:
                row[np.arange(count)[index]] = True
            except (IndexError, TypeError):
                raise ValueError(
                    f"The group {name!r} must hold names of inputs or columns of xi, 0 to "
                    f"{count - 1}; got {item!r:.60}."
                ) from None
        if not row.any():
            raise ValueError(f"The group {name!r} has no variables. Give it some, or leave it out.")
    return tuple(map(str, groups)), member


@jit
def shares(
    coefficients: Float[Array, "K ..."],
    variables: Int[Array, "K r"],
    degrees: Int[Array, "K r"],
    member: Bool[Array, "G m"],
) -> tuple[Float[Array, "G ..."], Float[Array, "G ..."]]:
    """The share of the terms that involve only a group's variables, and of those with any."""
    inside = member[:, variables[1:]]
    used = degrees[1:] > 0
    # Scaled first, since the squares of very large or small units leave float32's range.
    size = jnp.abs(coefficients[1:]).max(axis=0, initial=0)
    squares = safe_divide(coefficients[1:], size) ** 2
    weights = safe_divide(squares, squares.sum(axis=0))

    def share(terms: Bool[Array, "G K"]) -> Float[Array, "G ..."]:
        return einsum("gk,k...->g...", terms.astype(weights.dtype), weights)

    return share((inside | ~used).all(axis=-1)), share((inside & used).any(axis=-1))
