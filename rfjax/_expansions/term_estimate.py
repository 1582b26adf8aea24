"""Estimating from the kernel alone how many terms a tolerance takes, before any eigenproblem."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature
from .._domains.mesh import Mesh
from .._domains.node_selection import bounds
from .._model.kernels.covariance import Covariance, matrix_of
from .._utils.compiling import jit_small
from .._utils.points import Points, as_points

# Along each ray. At 64 to an octave they span 32 octaves, and so any correlation length.
LAGS = 2048


class Resolution(NamedTuple):
    """An estimate of what a tolerance needs."""

    terms: int  # for all components
    spatial: int  # for the roughest one
    waves: Float[np.ndarray, " d"]  # the half-waves along each axis of the bounding box


@jit_small
def _correlations(kernel: Covariance, rays: Points) -> Float[Array, "rays lags n"]:
    def along(ray: Array) -> Array:
        blocks = matrix_of(kernel, Points(rays.origin, ray), Points(rays.origin, ray[:1]))
        return jnp.diagonal(blocks[:, :, 0], axis1=1, axis2=2)

    return jax.vmap(along)(rays.offsets.reshape(-1, LAGS, rays.dimension))


def estimate(kernel: Covariance, domain: Domain | Quadrature, tolerance: float) -> Resolution:
    """Count the waves below the frequency at which the spectrum's tail drops to `tolerance`."""
    lower, upper = bounds(domain)
    d = len(lower)
    extent = upper - lower
    # Rays along each axis from three places, for a kernel that is not stationary.
    starts = lower + np.array([0.02, 0.5, 0.9])[:, None] * extent
    starts = np.repeat(starts, d, axis=0)
    axes = np.tile(np.eye(d), (3, 1))
    to_edge = np.sum((upper - starts) * axes, axis=1)[:, None]

    def correlations(lags: np.ndarray) -> np.ndarray:
        lags = lags if kernel.stationary else np.minimum(lags, to_edge)
        rays = starts[:, None] + lags[..., None] * axes[:, None]
        values = np.asarray(_correlations(kernel, as_points(rays.reshape(-1, d))), np.float64)
        return np.where(values[:, :1] > 0, np.nan_to_num(values, nan=1), 1)

    # A step at which interpolating between two nodes (Li and Der Kiureghian 1992, Eq. 17) leaves
    # a small part of the tolerance resolves the frequencies in question.
    per_octave = 64
    lags = np.tile(extent, 3)[:, None] * 2.0 ** (np.arange(1 - LAGS, 1) / per_octave)
    lags[:, 0] = 0
    rho = correlations(lags)
    error = 1 - 2 * rho[:, :-per_octave] ** 2 / (1 + rho[:, per_octave:])
    coarse = np.maximum.accumulate(error.max(axis=2), axis=1) > max(tolerance, 1e-5)
    steps = lags[np.arange(3 * d), per_octave - 1 + np.maximum((~coarse).sum(axis=1), 1)] / 6

    rho = correlations(steps[:, None] * np.arange(LAGS))
    rho = rho * np.cos(np.linspace(0, np.pi / 2, LAGS))[:, None] ** 2
    spectrum = np.fft.irfft(rho, axis=1)[:, :LAGS]
    tail = 1 - (2 * np.cumsum(spectrum, axis=1) - spectrum[:, :1])
    # A ball in frequency space leaves out more than a slab of the same half-width does.
    cut = np.argmax(tail <= max(tolerance / d**0.65, 1e-6), axis=1) / (LAGS - 1)
    per_length = cut / np.where(steps > 0, steps, 1)[:, None]
    waves = 1 + per_length.reshape(3, d, -1).mean(axis=0) * extent[:, None]

    def count(waves: np.ndarray) -> float:
        """The modes in a ball with these half-waves, times the domain's share of its box."""
        wavy_axes = np.sum(waves > 3)
        modes = (
            waves.prod() * math.pi ** (wavy_axes / 2) / math.gamma(wavy_axes / 2 + 1) / 2**wavy_axes
        )
        if isinstance(domain, Quadrature):
            return min(modes, len(domain.points))
        if isinstance(domain, Mesh):
            sides = (extent / waves)[extent > 0]
            inside = domain.measure / np.exp(np.log(sides).mean()) ** domain._rank
            return min(modes, max(modes * inside / waves.prod(), waves.max()))
        return modes

    counts = [count(each) for each in waves.T]
    return Resolution(math.ceil(sum(counts)), math.ceil(max(counts)), waves.max(axis=1))


def roughly(count: float) -> str:
    """An estimate in a message, to two digits."""
    return f"{float(f'{count:.2g}'):,.0f}"
