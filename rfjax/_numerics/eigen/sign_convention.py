"""A convention for the signs of modes, and for the basis of tied ones.

Modes are compared with fixed functions, the probes, which have no symmetry. See `ties.fix_basis`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import backend, module_of, to_argument
from ..._utils.points import Points
from ..linalg.arithmetic import dot, safe_divide
from .leading_modes import Modes

# The number of probes, and so the largest tied cluster whose basis is fixed. The symmetries of a
# cube give clusters of up to 6 for each component.
PROBES = 24


def chirps(u: Float[Any, " N"], axis: int) -> Float[Any, "N probes"]:
    """The probes on [0, 1]: triangle waves of rising frequency, so no mode is orthogonal to all."""
    # Multiples of square roots give irregular numbers that are the same on every machine.
    seeds = np.outer(np.arange(1, PROBES + 1), np.sqrt([2, 3, 5]))
    a, b, c = ((seeds + (axis + 2) * np.sqrt([7, 11, 13])) % 1).T
    phase = ((20 + 20 * a) * u[:, None] + 1 + 3 * b) * u[:, None] + c
    return abs(phase - module_of(u).floor(phase) - 0.5) - 0.2


def index_probes(count: int) -> Float[Any, "count probes"]:
    """Probes over things that have no position, such as components."""
    if count == 1:
        return np.ones((1, PROBES))
    return chirps(np.sqrt(np.pi * np.arange(count)) % 1, -1)


def relative_positions(nodes: Points) -> Float[Array, "N d"]:
    """The nodes, with each axis scaled to [0, 1]."""
    xp, _, x = backend(nodes.offsets)
    return to_argument(safe_divide(x - x.min(axis=0), xp.ptp(x, axis=0)))


def probe_overlaps(modes: Modes, positions: Float[Array, "N d"], first_axis: int) -> Array:
    """The eigenvectors' products with the probes.

    The probes are products over axes and components, so that factored solvers agree with the dense
    one, and functions of relative position, so that units and the order of nodes do not matter.
    """
    positions, modes = jax.lax.stop_gradient((positions, modes))
    spatial = math.prod(chirps(u, first_axis + k) for k, u in enumerate(positions.T))
    probes = index_probes(len(modes.whitening) // len(positions))[:, None] * spatial
    return (dot(probes.reshape(-1, PROBES).T, modes.whitening) * jnp.sqrt(modes.values)).T
