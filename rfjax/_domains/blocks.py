"""Checking a mesh's blocks of cells, and its labels."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice
from .._utils.messages import show
from .elements import ELEMENTS, linear_kind

Cells = tuple[tuple[str, Int[np.ndarray, "cells k"]], ...]


@functools.lru_cache
def rank(kind: str) -> int:
    """The dimension of a kind of cell, whether or not a mesh can hold it."""
    others = {"vertex": 0, "polygon": 2}
    shape = linear_kind(kind)
    return ELEMENTS[shape].dimension if shape in ELEMENTS else others.get(shape, 3)


def highest_cells(cells: list[tuple[str, Any]]) -> Cells:
    """The checked blocks of the highest dimension. Faces and edges are left out."""
    blocks = [(kind, np.array(nodes)) for kind, nodes in cells if kind != "vertex" and len(nodes)]
    if not blocks:
        raise ValueError("The mesh has no cells. For bare points, pass them as an array.")

    highest = max(rank(kind) for kind, _ in blocks)
    blocks = [(kind, nodes) for kind, nodes in blocks if rank(kind) == highest]
    for kind, nodes in blocks:
        width = len(ELEMENTS[as_choice("cell type", kind, ELEMENTS)].nodes)
        if nodes.ndim != 2 or nodes.shape[1] != width or nodes.dtype.kind not in "iu":
            raise ValueError(
                f"{kind} cells must be integers of shape (cells, {width}), got {nodes.dtype} of "
                f"shape {nodes.shape}."
            )
    return tuple((kind, frozen(nodes.astype(np.int64))) for kind, nodes in blocks)


def frozen(array: np.ndarray) -> np.ndarray:
    """A copy that cannot be changed."""
    array = np.array(array)
    array.flags.writeable = False
    return array


def as_region(name: str, members: ArrayLike, count: int) -> Int[np.ndarray, " cells"]:
    """The checked indices of a region's cells, rising and each once."""
    index = np.ravel(members) if np.size(members) == 1 else np.unique(members)  # type: ignore[arg-type]
    is_whole = index.dtype.kind in "iu" or (index.dtype.kind == "f" and not (index % 1).any())
    if not (index.size and is_whole and index[0] >= 0 and index[-1] < count):
        raise ValueError(
            f"The region {name!r} must list cells from 0 to {count - 1}, got {show(index)}."
        )
    return frozen(index.astype(np.int64, copy=False))


def as_labels(name: str, labels: ArrayLike | None, count: int) -> Shaped[np.ndarray, " count"]:
    array = np.arange(count) if labels is None else np.asarray(labels)
    array = array.astype(str) if array.dtype == object else array
    if array.shape != (count,) or array.dtype.kind not in "iuU":
        raise ValueError(
            f"{name} must be {count:,} integers or strings, got {array.dtype} of shape "
            f"{array.shape}."
        )
    return frozen(array)
