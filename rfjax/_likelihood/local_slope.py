"""Passing noise through a marginal by its slope at the reading.

That costs far less than expectation propagation, and is all but exact where the slope
changes little within the noise.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields.field import RandomField
from .._fields.preparation import transform_of
from .._kriging.observations import Data
from .._utils.arrays import to_indices
from .._utils.compiling import jit_small
from .._utils.modules import replace

# Limits on ε, the relative change of the slope over one std of the noise. For a lognormal that is
# the noise over the reading. Each value's score is off by about ε at random, and by ε² on average.
# So N values move an estimate by about the RMS of ε, and by Σε² / √N, in standard errors.
LARGEST_CHANGE = 0.5
LARGEST_SHIFT = 0.15


def without_propagation(data: Data) -> Data:
    """The data with none marked as noisy or censored. They keep their noise."""
    return replace(data, noisy=to_indices(np.zeros(0)), censored=None)


def local_slope_error(field: RandomField, noise: Float[Array, " n"], data: list[Data]) -> float:
    """About how far off the log-likelihood is, or infinity if the estimates would be off too."""
    if any(each.censored is not None for each in data):
        return np.inf
    changes = np.concatenate([_slope_changes(field, noise, each) for each in data])
    squares = float(np.sum(changes**2))
    shift = (np.sqrt(squares) + squares) / np.sqrt(len(changes))
    return squares if changes.max() < LARGEST_CHANGE and shift < LARGEST_SHIFT else np.inf


@jit_small
def _slope_changes(field: RandomField, noise: Float[Array, " n"], data: Data) -> Float[Array, " E"]:
    """They are NaN where the noise reaches past the end of the support."""
    transform = transform_of(field)
    affine = transform.affine(data.sites)
    z_below, below = transform.to_standard(data.values - noise * data.noise, affine)
    z_above, above = transform.to_standard(data.values + noise * data.noise, affine)
    changes = jnp.abs(jnp.log(above / below)) / 2
    return data.gather(jnp.where(jnp.isfinite(z_below + z_above), changes, jnp.nan))
