"""Objects as JSON that points to arrays, and back, with every part checked."""

import dataclasses
import io
import types
import typing
import zipfile
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._model.parameters.declared import check_module
from ..._utils.arrays import as_leaf, to_device


class Arrays:
    """The arrays of an open file, and those that a migration adds to them."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._added: list[np.ndarray] = []
        self._on_device: dict[int, Array] = {}

    def read(self, node: dict[str, int]) -> np.ndarray:
        """The array that a node of the manifest names, in the precision that it was stored in."""
        if (index := node["array"]) < 0:
            return self._added[-1 - index]
        return np.load(io.BytesIO(self._archive.read(f"{index:d}.npy")), allow_pickle=False)

    def add(self, array: np.ndarray) -> dict[str, int]:
        """A node that names a new array."""
        self._added.append(array)
        return {"array": -len(self._added)}

    def on_device(self, node: dict[str, int]) -> Array:
        """An array takes its room once, however often it is named."""
        if (index := node["array"]) not in self._on_device:
            stored = self.read(node)
            is_float = stored.dtype.kind == "f"
            self._on_device[index] = to_device(stored) if is_float else as_leaf(stored)
        return self._on_device[index]


def encode(value: Any, arrays: dict[int, tuple[int, Any]], kinds: dict[type, Any]) -> Any:
    """An object as JSON. `kinds` has each class's name and fields, and `arrays` is filled in."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return {type(value).__name__: [encode(each, arrays, kinds) for each in value]}
    if type(value) is dict:
        return {"dict": [[encode(x, arrays, kinds) for x in pair] for pair in value.items()]}
    if type(value) not in kinds:
        name = getattr(value, "__name__", type(value).__name__)
        raise TypeError(
            f"Cannot save {name}: it is your own code, and a file holds none. Give a class of "
            "yours a file_name, use LinearTrend for a function, or save expansion.at(points)."
        )
    name, fields = kinds[type(value)]
    parts = {key: encode(getattr(value, x.name), arrays, kinds) for key, x in fields.items()}
    return {"kind": name, "fields": parts}


def decode(node: Any, arrays: Arrays, kinds: dict[str, Any]) -> Any:
    """The inverse of `encode`. No constructor runs, so each field is checked here."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays.on_device(node)
    if "dict" in node:
        return dict([decode(x, arrays, kinds) for x in pair] for pair in node["dict"])
    if "kind" not in node:
        [(container, items)] = node.items()
        return {"tuple": tuple, "list": list}[container](decode(x, arrays, kinds) for x in items)
    if (name := node["kind"]) not in kinds:
        raise ValueError(f"it holds a {name!r}; if that is a class of yours, import it first")
    kind, fields = kinds[name]
    if set(node["fields"]) != set(fields):
        raise ValueError(f"unexpected fields in {name}")
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):
        if not field.metadata.get("stored", True):
            object.__setattr__(module, field.name, None)
    for key, field in fields.items():
        value = decode(node["fields"][key], arrays, kinds)
        may_have_gaps = name in ("observations", "data") and key == "values"
        if not _conforms(value, field.type) or (_has_nan(value) and not may_have_gaps):
            raise ValueError(f"the {key} of a {name} is not what it should be")
        object.__setattr__(module, field.name, value)
    check_module(module)
    return module


def _has_nan(value: Any) -> bool:
    if type(value) in (tuple, list):
        return any(map(_has_nan, value))
    return isinstance(value, jax.Array | float) and bool(np.isnan(value).any())


def _conforms(value: Any, hint: Any) -> bool:
    """Whether a value fits an annotation.

    Shapes are not checked: a batch from `vmap` has more axes.
    """
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin in (tuple, list):
        inner = [part for part in parts if part is not ...]
        return type(value) in (tuple, list) and all(
            any(_conforms(each, part) for part in inner) for each in value
        )
    if hasattr(hint, "dtypes"):  # of jaxtyping
        return isinstance(value, jax.Array | int | float)
    kind = origin or hint
    return kind in (Any, int, float) or not isinstance(kind, type) or isinstance(value, kind)
