"""Turning arguments into arrays, and refusing bad ones.

Values are checked on the host whenever they are concrete. Under a JAX transformation only shapes
can be checked, since a run-time check would need a host callback.
"""

import datetime
import functools
import importlib
import numbers
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, ParamSpec

import jax
import numpy as np
from jaxtyping import Array, Float

from .arrays import float_dtype, to_device, traced
from .messages import precision_hint, show, suggestion

Arguments = ParamSpec("Arguments")


class _HoldsDates(Exception):
    """An array holds dates or durations."""


def _is_date(item: Any) -> bool:
    return isinstance(item, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _as_float64(value: Any) -> np.ndarray:
    """As float64, with NaN for masked entries and pandas' NA."""
    kinds = set(map(type, value)) if isinstance(value, list | tuple) else set()
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return np.array([_as_float64(each) for each in value])
    array = np.asarray(value)
    if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_date, array.flat))):
        raise _HoldsDates
    if value is None or array.dtype.kind in "USbc":  # text, booleans and complex numbers
        raise TypeError
    if array.dtype == object:
        is_missing = np.vectorize(lambda x: type(x).__name__ == "NAType", otypes=[bool])
        array = np.where(is_missing(array), np.nan, array)
    array = np.asarray(array, np.float64)
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def only_if_concrete(check: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """A decorator for a check of values. The check is skipped if any argument is traced."""

    @functools.wraps(check)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if not traced(args, kwargs):
            check(*args, **kwargs)

    return wrapper


def on_host(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """`value` as a float64 NumPy array."""
    try:
        array = _as_float64(value)
    except _HoldsDates:
        raise TypeError(
            f"{name} holds dates or durations, whose unit would be lost. Turn them into numbers "
            'first, as in (times - start) / np.timedelta64(1, "D").'
        ) from None
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} must be concrete, but is traced. Create it outside jit, grad and vmap."
        ) from None
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a rectangular array of them, got {value!r:.80}."
        ) from None
    if finite and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        place = f" at index {show(where)}" if where.size else ""
        raise ValueError(f"{name} must be finite, got {array[tuple(where)]}{place}.")
    return array


def as_numbers(name: str, value: Any, *, positive: bool = False) -> Any:
    """`value` as a checked float64 NumPy array or, if it is traced, as a JAX array."""
    if traced(value):
        return to_device(value)
    array = on_host(name, value)
    if positive and not (array > 0).all():
        raise ValueError(f"{name} must be positive, got {show(array)}.")
    limits = np.finfo(float_dtype())
    if (np.abs(array) > limits.max).any() or (positive and (array < limits.tiny).any()):
        raise ValueError(f"{name} = {show(array)} is out of range.{precision_hint()}")
    return array


def as_parameter(
    name: str, value: Any, *, positive: bool = False, max_ndim: int = 0
) -> Float[Array, "..."]:
    """A checked JAX array with at most `max_ndim` axes."""
    array = as_numbers(name, value, positive=positive)
    if array.ndim > max_ndim or array.size == 0:
        wanted = ("one number", "one number or a flat list", "a number, a list or a matrix")
        raise ValueError(f"{name} must be {wanted[max_ndim]}, got shape {array.shape}.")
    return to_device(array)


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A Python integer of at least `minimum`."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer (static under jit), got {value!r:.60}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def as_fraction(name: str, value: Any, example: float) -> float:
    """A number strictly between 0 and 1. The error message shows `example`."""
    if on_host(name, value).ndim or not 0 < value < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as {example}; got {value}.")
    return float(value)


def as_tolerance(value: Any, example: float) -> float:
    return as_fraction("tolerance, a share of the variance,", value, example)


def as_choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of `options`. The error message suggests the nearest."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. {suggestion(value, options)}")
    return value


def expect(name: str, value: Any, kind: Any, example: str) -> None:
    """Raise a TypeError unless `value` is of the type `kind`, which `example` describes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {type(value).__name__}.")


def check_indexing(name: str, function: Callable[..., Any], *points: np.ndarray) -> None:
    """Raise if `function` reads a coordinate that the points lack.

    JAX silently clamps an index that is out of range, so the function is tried on NumPy arrays.
    """
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(*points))
    except IndexError as error:
        raise ValueError(
            f"{name} reads a coordinate that points of shape {points[0].shape} do not have "
            f"({error}). It gets one point at a time."
        ) from None
    except (AttributeError, TypeError, ValueError):
        pass  # The function needs JAX arrays, or the real call will say what is wrong.


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra of rfjax that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with rfjax's '{extra}' extra. "
            f'In a clone of rfjax, run: pip install ".[{extra}]"'
        ) from error


def as_flag(name: str, value: Any) -> bool:
    if traced(value):
        raise TypeError(f"{name} must be True or False, but is traced. Make it a static argument.")
    if isinstance(value, list | tuple) or np.size(value) != 1:
        raise TypeError(f"{name} must be one True or False for the whole call, got {value!r:.60}.")
    return bool(value)


def as_positive(name: str, value: Any) -> float:
    number = on_host(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be one number, got {show(number)}.")
    if not number > 0:
        raise ValueError(f"{name} must be positive, got {show(number)}.")
    return number.item()
