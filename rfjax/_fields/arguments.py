"""Arguments that must be one value, where an array would fail with no word on the cause."""

from typing import Any

import numpy as np

from .._arrays import traced
from .._checks import on_host
from .._messages import show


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
