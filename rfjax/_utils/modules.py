"""Copying and printing equinox modules."""

from typing import Any, TypeVar

import equinox as eqx
import jax

from .arrays import traced
from .messages import show

Module = TypeVar("Module")


class HashedByIdentity(eqx.Module):
    """A module that `jax.jit` takes as a function. Equinox's own hash fails on arrays."""

    __hash__ = object.__hash__


def replace(module: Module, **changes: Any) -> Module:
    """A copy of an equinox module with some fields changed, static ones too, and no checks."""
    copy = object.__new__(type(module))
    for name, value in {**vars(module), **changes}.items():
        object.__setattr__(copy, name, value)
    return copy


def describe(module: Any) -> str:
    """A repr that shows a module's public fields with their numbers."""

    def text(value: Any) -> str:
        if type(value) is tuple:
            return f"[{', '.join(map(text, value))}]"
        return show(value) if isinstance(value, jax.Array) and not traced(value) else repr(value)

    shown = [
        f"{name}={text(value)}"
        for name, value in vars(module).items()
        if not name.startswith("_") and value is not None and value is not False
    ]
    return f"{type(module).__name__}({', '.join(shown)})"
