"""Distances measured in correlation lengths, along rotated axes."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._utils.arrays import ArrayLike, epsilon, module_of, to_device
from ..._utils.checks import as_numbers, as_parameter
from ..._utils.modules import replace
from ..parameters.declared import Entry


def as_length(
    name: str, length: ArrayLike | None, scale_of_fluctuation: ArrayLike | None, ratio: Any
) -> Float[Array, "..."]:
    """The length from whichever was given. `ratio` is the scale of fluctuation at length 1."""
    if (length is None) == (scale_of_fluctuation is None):
        given = "neither" if length is None else "both"
        raise TypeError(f"Give either {name} or scale_of_fluctuation, got {given}.")
    if scale_of_fluctuation is not None:
        length = as_numbers("scale_of_fluctuation", scale_of_fluctuation, positive=True) / ratio
    return as_parameter(name, length, positive=True, max_ndim=1)


def as_angles(angles: ArrayLike | None, lengths: Array | None, name: str) -> Array | None:
    """Checked angles. `name` is the argument that gave the `lengths`."""
    if angles is None:
        return None
    angles = as_parameter("angles", angles, max_ndim=1)
    axes = 1 if lengths is None else lengths.size
    if {2: 1, 3: 3}.get(axes) != angles.size:
        raise ValueError(
            f"angles needs one angle with 2 values of {name}, or three angles with 3; "
            f"got {angles.size} with {axes}."
        )
    return angles


def rotated(lag: list[Any], angles: Any) -> list[Any]:
    """The lag's coordinates on axes that are rotated about z, then the new y, then the new x."""
    xp = module_of(angles, *lag)
    lag = list(lag)
    for (a, b), angle in zip([(0, 1), (2, 0), (1, 2)], angles.ravel()):
        cos = xp.cos(angle)
        sin = xp.sin(angle)
        first = cos * lag[a] + sin * lag[b]
        lag[b] = cos * lag[b] - sin * lag[a]
        lag[a] = first
    return lag


def squared_distance(
    t: Float[Array, " d"], s: Float[Array, " d"], lengths: Array | None, angles: Array | None
) -> Float[Array, ""]:
    """`(r/ℓ)²` along the kernel's own axes."""
    # Axis by axis, so that vmap makes (P, Q) arrays and never a short trailing axis.
    lag = [t[k] - s[k] for k in range(len(t))]
    lag = lag if angles is None else rotated(lag, angles)
    if lengths is not None:
        lag = [h * rate for h, rate in zip(lag, jnp.broadcast_to(1 / lengths, t.shape))]
    return sum((h * h for h in lag[1:]), lag[0] * lag[0])


def with_angles(kernel: Any, dimension: int) -> Any:
    """The kernel with angles of 0, if it has none."""
    zeros = to_device(np.zeros(() if dimension == 2 else 3))
    return replace(kernel, angles=zeros) if kernel.angles is None else kernel


def stays_isotropic(kernel: Any, lengths: Any, free: list[Entry]) -> bool:
    """Whether the lengths are equal and fixed, so that angles have no effect."""
    stretches = any(x.owner is kernel and x.axis is not None for x in free)
    return not stretches and np.ptp(np.asarray(lengths)) == 0


def coincide(t: Float[Array, " d"], s: Float[Array, " d"]) -> Bool[Array, ""]:
    """Whether two points are equal to round-off. The order of the two does not matter."""
    same = (
        jnp.abs(t[k] - s[k]) <= epsilon() * jnp.maximum(jnp.abs(t[k]), jnp.abs(s[k]))
        for k in range(len(t))
    )
    return functools.reduce(jnp.logical_and, same)
