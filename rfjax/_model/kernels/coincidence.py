"""When two coordinates count as one, which matters to a kernel that jumps at distance 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._utils.arrays import epsilon
from ..._utils.points import Points

# In machine epsilons. It covers a few operations on a coordinate, such as 0.1 * 3 for 0.3, and
# the rounding of two offsets from different origins.
ROUND_OFF = 4
HOST_EPSILON = float(np.finfo(np.float64).eps)


def same_coordinates(t: Points, s: Points) -> Bool[Array, "P Q d"]:
    """Which coordinates of each pair of points are equal to round-off.

    Exchanging `t` and `s` transposes the result exactly, whatever their origins. That matters
    because kriging takes its mean from one order and its variance from the other.
    """
    first = t.offsets[:, None]
    lag = (first - s.offsets) + (t.origin - s.origin)
    offset = jnp.maximum(jnp.abs(first), jnp.abs(s.offsets))
    origin = jnp.maximum(jnp.abs(t.origin), jnp.abs(s.origin))
    return jnp.abs(lag) <= round_off_of(offset, origin)


def round_off_of(offset: Any, origin: Any) -> Any:
    """How far apart two coordinates of this size may be, and still count as the same."""
    return ROUND_OFF * (epsilon() * abs(offset) + HOST_EPSILON * abs(origin))


def moved_onto(
    t: Float[Array, " d"], s: Float[Array, " d"], same: Bool[Array, " d"]
) -> Float[Array, " d"]:
    """`t` with the values of `s` where they are the same. It keeps its own derivative."""
    return jnp.where(same, jax.lax.stop_gradient(s) + (t - jax.lax.stop_gradient(t)), t)
