"""Warnings, and the pieces of error messages."""

import contextlib
import contextvars
import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .arrays import ArrayLike, float_dtype

_LAYER = contextvars.ContextVar("layer", default="")
_SILENT = contextvars.ContextVar("silent", default=False)


@contextlib.contextmanager
def in_layer(name: str | None) -> Iterator[None]:
    """Name a layer in the notes, warnings and errors of the block."""
    token = _LAYER.set(prefix := "" if name is None else f"layer {name!r}: ")
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"{prefix}{error}",)
        vars(error)["layer"] = name
        raise
    finally:
        _LAYER.reset(token)


def layer_prefix() -> str:
    """What a message starts with inside `in_layer`."""
    return _LAYER.get()


class RandomFieldWarning(UserWarning):
    """A result is usable, but is not quite what was asked for. The message says why.

    Example:
        >>> import rfjax as rf
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", rf.RandomFieldWarning)  # stop at any doubt
        ...     field = rf.RandomField(rf.Exponential(2.0))
    """


class ConvergenceError(ValueError):
    """An iterative solver did not pass its residual test.

    Example:
        >>> import rfjax as rf
        >>> issubclass(rf.ConvergenceError, ValueError)
        True
    """


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings in this block. Unlike `warnings.catch_warnings`, it is safe in threads."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the library."""
    if _SILENT.get():
        return
    folders = Path(__file__).parents[1], Path(eqx.__file__).parent
    inside = tuple(f"{folder}{os.sep}" for folder in folders)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level = level + 1
    warnings.warn(_LAYER.get() + message, RandomFieldWarning, stacklevel=level)


def precision_hint() -> str:
    """The sentence to append to a message about round-off."""
    if float_dtype() == np.float64:
        return ""
    return ' This is float32: turn on float64 with jax.config.update("jax_enable_x64", True).'


def show(value: ArrayLike) -> str:
    """An array in a message: short, and on one line."""
    text = np.array2string(
        np.asarray(value), separator=", ", threshold=12, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())


def show_point(point: ArrayLike) -> str:
    """A point in a message. Eight digits keep a tenth of a metre in map coordinates."""
    return f"[{', '.join(f'{x:.8g}' for x in np.asarray(point))}]"


def suggestion(word: Any, options: Collection[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), list(options), n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(options)}."
