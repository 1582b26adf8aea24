"""Steps and atoms of a user's own marginal, at which a value fixes no single Z."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import constant, epsilon
from .marginals import ByMoments, Marginal, Values

NUDGE = 0.02  # in Z; an atom of less than about this width passes for a point


def has_steps(marginal: Marginal) -> Bool[Array, ""]:
    """Whether it jumps over some values."""
    if isinstance(marginal, ByMoments):
        return jnp.array(False)
    values = constant(marginal).from_normal(jnp.linspace(-4, 4, 2001))
    rise = jnp.diff(values)
    sudden = rise[1:-1] > 10 * jnp.maximum(rise[:-2], rise[2:])
    return jnp.any(sudden & (rise[1:-1] > 0.01 * (values[1500] - values[500])))


def is_ambiguous(marginal: Marginal, x: Values, z: Values) -> Bool[Array, "*shape"]:
    """Whether a whole range around `z = to_normal(x)` gives `x`, or no Z does."""
    if isinstance(marginal, ByMoments):
        return jnp.zeros(x.shape, bool)
    marginal, x, z = constant((marginal, x, z))
    below, at, above = (marginal.from_normal(z + step) for step in (-NUDGE, 0, NUDGE))
    flat = jnp.minimum(above - x, x - below) <= 2 * epsilon() * jnp.abs(x)
    return flat | (jnp.abs(at - x) > 0.25 * (above - below))
