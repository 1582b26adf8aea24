"""Passing noise through a marginal by its slope and its curvature at the reading.

The likelihood of Z at a reading is then a normal density, with the right area and mean to second
order in the noise. That costs far less than expectation propagation, and is all but exact where
the slope changes little within the noise. The slope alone would give too large a fitted noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._fields.preparation import transform_of
from ..._gaussian.readings.observations import Data
from ..._model.marginals.transform import Transform
from ..._utils.compiling import jit_small
from ..._utils.modules import replace

Entries = Float[Array, " E"]

STEP = 0.25  # in Z, of the differences that give the curvature

# Limits on ε, the relative change of the slope over one std of the noise. For a lognormal that is
# the noise over the reading. Each value's score is off by about ε at random, and by ε² on average.
# So N values move an estimate by about the RMS of ε, and by Σε² / √N, in standard errors.
LARGEST_CHANGE = 0.5
LARGEST_SHIFT = 0.15


class Linearized(NamedTuple):
    """Each entry as a Gaussian datum on Z."""

    values: Entries
    noise: Entries
    log_factor: Entries  # the reading's density over that of the datum
    squared_change: Entries  # ε²


def linearized(
    transform: Transform, data: Data, noise: Float[Array, "..."], curved: bool
) -> Linearized:
    """`noise` replaces that of the data. `curved` may be false if no noise meets a marginal."""
    affine = transform.affine(data.sites)
    z, slope = transform.to_standard(data.values, affine)
    std = slope * replace(data, noise=noise).noise_in_units()
    if not curved:
        return Linearized(*map(data.gather, (z, std, jnp.log(slope), 0 * z)))

    around = z + STEP * jnp.array([-1, 0, 1])[:, None, None]
    _, slopes = jax.jvp(
        lambda x: transform.to_physical(x, affine), (around,), (jnp.ones_like(around),)
    )
    below, middle, above = jnp.log(slopes)
    first = (above - below) / (2 * STEP)
    second = (above - 2 * middle + below) / STEP**2
    first, second = jnp.where(data.is_relative, 0, jnp.stack([first, second]))
    squared_change = std**2 * (first**2 + jnp.abs(second))
    variance = std**2 / (1 + squared_change)  # keeps the terms bounded where the series fails
    values = z - 1.5 * variance * first
    log_factor = jnp.log(slope) + variance * (first**2 - second / 2)
    return Linearized(*map(data.gather, (values, std, log_factor, squared_change)))


def is_local_slope_accurate(
    field: RandomField, noise: Float[Array, " n"], data: list[Data]
) -> bool:
    """Whether it gives the estimates that expectation propagation would."""
    if any(each.censored is not None for each in data):
        return False
    squares = np.concatenate([_squared_changes(field, noise, each) for each in data])
    shift = (np.sqrt(squares.sum()) + squares.sum()) / np.sqrt(len(squares))
    return bool(squares.max() < LARGEST_CHANGE**2 and shift < LARGEST_SHIFT)


@jit_small
def _squared_changes(field: RandomField, noise: Float[Array, " n"], data: Data) -> Entries:
    """They are NaN for a reading outside the support."""
    return linearized(transform_of(field), data, noise * data.noise, curved=True).squared_change
