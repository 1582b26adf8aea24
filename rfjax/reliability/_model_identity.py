"""Digests by which one model is told from another. A change outside Python shows in neither."""

import argparse
import dataclasses
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


def name_of(model: Any) -> str:
    while isinstance(model, functools.partial):
        model = model.func
    return getattr(model, "__name__", type(model).__name__)


def version_of(model: Any) -> str:
    """A digest of the model's code, its default arguments and those that `partial` binds."""
    parts: list[Any] = []
    while isinstance(model, functools.partial):
        parts += [model.args, model.keywords]
        model = model.func
    function = _function(model)
    if function is not None:
        parts += [function.__code__, function.__defaults__, function.__kwdefaults__]
    return _digest(parts)


def state_of(model: Any) -> str:
    """A digest of the numbers and texts that the model reads from outside itself now."""
    while isinstance(model, functools.partial):
        model = model.func
    parts = [getattr(getattr(model, "__self__", model), "__dict__", None)]
    if (function := _function(model)) is not None:
        parts += [function.__globals__.get(name) for name in function.__code__.co_names]
        parts += [_contents(cell) for cell in function.__closure__ or ()]
    # A list is most often a log of the runs, which changes with each.
    return _digest([part for part in parts if not isinstance(part, list | types.ModuleType)])


def _function(model: Any) -> Any:
    options = model, getattr(model, "__func__", None), type(model).__call__
    return next((each for each in options if isinstance(each, types.FunctionType)), None)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(b"\0".join(_pieces(parts, frozenset()))).hexdigest()[:12]


def _pieces(value: Any, seen: frozenset[int]) -> Iterator[bytes]:
    """What is the same in every process. Of other objects that is only their type."""
    yield type(value).__name__.encode()
    if isinstance(value, numbers.Number | str | bytes | os.PathLike):
        yield str(value).encode(errors="replace")
    elif getattr(getattr(value, "dtype", None), "kind", "O") in "biufc":
        yield np.asarray(value).tobytes()
    elif id(value) not in seen:  # An object may hold itself.
        for part in _parts(value):
            yield from _pieces(part, seen | {id(value)})


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        return [value.__code__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return [vars(value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return value if isinstance(value, list | tuple) else ()
