"""The ranges of parameters, each with a map from unconstrained numbers onto it, and back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from .._utils.arrays import Numbers, epsilon, float_dtype
from .._utils.checks import on_host
from .._utils.messages import show

# Takes a whole array, the module that owns it and the dimension of space.
Map = Callable[[Any, Any, int], Any]


class Range(NamedTuple):
    """`decode` runs under JAX, and `encode` on the host."""

    kind: str
    decode: Map
    encode: Map
    bounds: tuple[float, float] = (-math.inf, math.inf)  # above the first, and up to the second
    stage: int = 0  # a map may read what those of earlier stages have put in the owner
    tieable: bool = True
    covers: bool = True  # whether it reaches only values that are valid beside the owner's others
    # The map to take instead if no entry is tied; if some are fixed; if only their ratios count.
    untied: "Range | None" = None
    partial: "Range | None" = None
    relative: "Range | None" = None

    def check(self, name: str, value: Numbers) -> None:
        (lower, upper) = self.bounds
        array = on_host(name, value)
        if not ((lower < array) & (array <= upper)).all():
            wanted = "positive" if self.kind == "positive" else f"in ({lower:g}, {upper:g}]"
            raise ValueError(f"{name} must be {wanted}, got {show(array)}.")


def _exp(x: Array) -> Array:
    limit = 0.9 * math.log(np.finfo(float_dtype()).max)
    return jnp.exp(jnp.clip(x, -limit, limit))


def between(x: Array, lower: Any, upper: Any) -> Array:
    margin = epsilon() ** 0.5
    return lower + (upper - lower) * jnp.clip(jax.nn.sigmoid(x), margin, 1 - margin)


def from_between(value: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    return scipy.special.logit(
        np.clip(np.nan_to_num((value - lower) / (upper - lower)), 1e-6, 0.99)
    )


def interval(lower: float, upper: float) -> Range:
    if upper == math.inf:
        above = (
            (lambda x, *_: lower + _exp(x)),
            (lambda v, *_: np.log(np.maximum(v - lower, 1e-30))),
        )
        return Range("bounded" if lower else "positive", *above, (lower, upper))
    inside = (lambda x, *_: between(x, lower, upper)), (lambda v, *_: from_between(v, lower, upper))
    return Range("bounded", *inside, (lower, upper))


REAL = Range("real", lambda x, *_: x, lambda value, *_: value)
POSITIVE = interval(0, math.inf)
