"""The ranges of parameters, each with a map from unconstrained numbers onto it, and back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from ..._utils.arrays import ArrayLike, epsilon, float_dtype
from ..._utils.checks import on_host
from ..._utils.messages import show

# Takes a whole array, the module that owns it and the dimension of space.
Map = Callable[[Any, Any, int], Any]


class Range(NamedTuple):
    """The valid values of a parameter, and the map (link) onto them from unconstrained numbers."""

    kind: str
    decode: Map  # from unconstrained numbers, under JAX
    encode: Map  # its inverse, on the host
    bounds: tuple[float, float] = (-math.inf, math.inf)  # lower excluded, upper included
    stage: int = 0  # A map may read the parameters that maps of earlier stages have set.
    tieable: bool = True
    always_valid: bool = True  # whether all its values are valid with the owner's other parameters
    # Other maps, which replace this one:
    untied: "Range | None" = None  # if no entry is tied
    partial: "Range | None" = None  # if some entries are fixed
    relative: "Range | None" = None  # if only the ratios of the entries have an effect

    def check(self, name: str, value: ArrayLike) -> None:
        lower, upper = self.bounds
        array = on_host(name, value)
        if not ((lower < array) & (array <= upper)).all():
            wanted = "positive" if self.kind == "positive" else f"in ({lower:g}, {upper:g}]"
            raise ValueError(f"{name} must be {wanted}, got {show(array)}.")


def _exp(x: Array) -> Array:
    """The exponential, clipped so that it neither overflows nor reaches 0."""
    limit = 0.9 * math.log(np.finfo(float_dtype()).max)
    return jnp.exp(jnp.clip(x, -limit, limit))


def between(x: Array, lower: Any, upper: Any) -> Array:
    """The logistic map onto an interval. It stays clear of both ends."""
    margin = epsilon() ** 0.5
    return lower + (upper - lower) * jnp.clip(jax.nn.sigmoid(x), margin, 1 - margin)


def from_between(value: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """The inverse of `between`. A value near an end is moved inside, where the map is not flat."""
    return scipy.special.logit(
        np.clip(np.nan_to_num((value - lower) / (upper - lower)), 1e-6, 0.99)
    )


def interval(lower: float, upper: float) -> Range:
    """The range above `lower` and up to `upper`, which may be infinite."""
    if upper == math.inf:
        return Range(
            "bounded" if lower else "positive",
            decode=lambda x, *_: lower + _exp(x),
            encode=lambda value, *_: np.log(np.maximum(value - lower, 1e-30)),
            bounds=(lower, upper),
        )
    return Range(
        "bounded",
        decode=lambda x, *_: between(x, lower, upper),
        encode=lambda value, *_: from_between(value, lower, upper),
        bounds=(lower, upper),
    )


REAL = Range("real", lambda x, *_: x, lambda value, *_: value)
POSITIVE = interval(0, math.inf)
