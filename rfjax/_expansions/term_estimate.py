"""How many terms a tolerance takes, estimated from the kernel before any eigenproblem."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature, as_domain
from .._domains.mesh import Mesh
from .._domains.node_selection import bounds
from .._fields.field import RandomField
from .._fields.preparation import prior_of
from .._model.kernels.covariance import Covariance, matrix_of
from .._utils.compiling import jit_small
from .._utils.points import Points, as_points
from . import kept_variance
from .errors import error_curves, error_rule
from .expansion import Expansion

# Along each ray. At 64 to an octave they span 32 octaves, and so any correlation length.
LAGS = 2048
TOLERANCES = (0.2, 0.1, 0.05, 0.02, 0.01)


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


def estimated_terms(field: RandomField, where: Any) -> list[tuple[Any, ...]]:
    """For each usual tolerance, the terms that the kernel's spectrum suggests."""
    kernel = prior_of(field)[0]
    domain = as_domain(where)
    return [(x, f"about {roughly(estimate(kernel, domain, x).terms)}") for x in TOLERANCES]


def terms_by_tolerance(
    expansion: Expansion, where: Any, asked: float | None, chosen: bool
) -> list[tuple[Any, ...]]:
    """A table of the terms and errors for each usual tolerance.

    Rows are read from the expansion's own truncations, and beyond those estimated from the kernel's
    spectrum. `chosen` says that `discretize` made the expansion, for the tolerance `asked` if there
    was one.
    """
    mean, largest = error_curves(expansion, where)
    kernel = expansion._latent.kernel
    domain = as_domain(where)
    remaining = kept_variance.remaining_variances(expansion._latent, error_rule(domain))
    lost, mean, largest = (x.max(axis=1) for x in (mean / remaining, mean, largest))
    scale = 1.0
    count = float(expansion._modes)
    if chosen and 1e-4 < mean[-1] < 0.5:
        scale = expansion._modes / estimate(kernel, domain, mean[-1]).terms
    rows: list[tuple[Any, ...]] = []
    for tolerance in sorted({*TOLERANCES, asked or TOLERANCES[0]}, reverse=True):
        if (reached := np.flatnonzero(lost <= tolerance)).size:
            k = expansion._modes - 1 if tolerance == asked else reached[0]
            rows.append((tolerance, f"{k + 1:,}", mean[k], largest[k]))
        else:
            needed = scale * estimate(kernel, domain, tolerance * remaining.min()).terms
            count = max(needed, 1.1 * count + 1)
            rows.append((tolerance, f"about {roughly(count)}", "", ""))
    return rows
