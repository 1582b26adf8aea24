"""Making a Nataf-corrected kernel definite for kriging, which cannot drop negative modes.

The kernel is blended with a valid stand-in, by just the share that keeps it above a fifth of that
on patches of points at several scales. The share is 0 for most rough kernels, 1 for very smooth
ones, and continuous in the parameters, so it can be found under `jit` and inside a fit.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import lattice
from .._kernels.anisotropy import autocorrelations, directions
from .._kernels.covariance import Blocks, Covariance, blocks_of, matrix_of
from .._kernels.derived import Derived
from .._linalg.arithmetic import einsum, safe_divide
from .._linalg.batched import cholesky, solve_lower
from .._special.roots import solve_increasing
from .._utils.arrays import epsilon, stop_gradient, to_device, traced
from .._utils.messages import warn
from .._utils.modules import replace
from .._utils.points import Points
from .nataf import Corrected
from .nataf_repair import check_at_a_point, stand_in, stretch

FLOOR = 0.2
ORDER = 120  # of a patch's matrix
SPACINGS = (1 / 64, 1 / 8, 1 / 3, 1, 3)  # in distances at which the correlation falls by a third
# departures from the physical correlation
NOTICED = 0.001
MOST = 0.05


class Blended(Derived):
    kernel: Corrected
    gains: Float[Array, "n n"]
    rate: Float[Array, ""]
    share: Float[Array, ""]

    def _blocks(self, t: Points, s: Points) -> Blocks:
        physical = blocks_of(self.kernel.kernel, *stretch(t, s, self.rate))
        return [
            [r + self.share * (gain * rho - r) for gain, rho, r in zip(*rows)]
            for rows in zip(self.gains, physical, self.kernel.corrected(physical))
        ]


def definite(kernel: Covariance, points: Points) -> Covariance:
    """The kernel to condition with. If it is concrete, this says how far that is from it."""
    check_at_a_point(kernel, points, NOTICED)
    mended = blended(kernel, points.dimension)
    if not isinstance(mended, Blended) or traced(mended):
        return mended
    if mended.share == 0:
        return kernel
    for note in departure_notes(mended, points.dimension):
        if _departure(mended, points.dimension) > MOST:
            raise ValueError(f"{note} Or lower the coefficients of variation.")
        warn(note)
    return mended


def departure_notes(kernel: Covariance, dimension: int) -> tuple[str, ...]:
    if not isinstance(kernel, Blended) or kernel.share == 0:
        return ()
    if (departure := float(_departure(kernel, dimension))) <= NOTICED:
        return ()
    return (
        "The Nataf correction makes this kernel indefinite, or nearly so, with these marginals. "
        "With a valid kernel close to it, the physical "
        f"correlation is off by up to {departure:.2g}. gaussian_kernel=True, a rougher kernel or "
        "weaker cross-correlations avoid that.",
    )


def blended(kernel: Covariance, dimension: int) -> Covariance:
    if not (isinstance(kernel, Corrected) and kernel.stationary):
        return kernel
    return Blended(kernel, *_blend(kernel, dimension))


def _at(offsets: Float[Array, "P d"]) -> Points:
    return Points(jnp.zeros(offsets.shape[-1]), offsets)


def _scales(kernel: Covariance, dimension: int) -> Float[Array, " d"]:
    """The distance along each axis at which the correlation has fallen by a third."""

    def correlation(logs: Array) -> Array:
        lags = jnp.vstack([jnp.zeros(dimension), jnp.diag(jnp.exp(logs))])
        return autocorrelations(kernel, _at(lags)).mean(axis=1)

    limit = jnp.full(dimension, 25.0)
    level = 2 / 3 * correlation(-limit)
    return jnp.exp(solve_increasing(lambda logs: level - correlation(logs), -limit, limit))


def _rays(scales: Float[Array, " d"]) -> Points:
    lags = np.linspace(0, 4, 25)[:, None] * directions(len(scales))[:, None]
    return _at(to_device(lags.reshape(-1, len(scales))) * scales)


@eqx.filter_jit
def _blend(kernel: Corrected, dimension: int) -> tuple[Array, Array, Array]:
    scales = _scales(kernel.kernel, dimension)
    n = kernel.components
    unit = lattice(max(ORDER // n, 16), dimension, folded=False)
    patches = to_device(np.multiply.outer(SPACINGS, unit * len(unit) ** (1 / dimension))) * scales

    def matrices(kernel: Covariance) -> Float[Array, "patches k k"]:
        blocks = jax.vmap(lambda x: matrix_of(kernel, _at(x), _at(x)))(patches)
        ridge = epsilon() ** 0.5 * jnp.eye(len(unit) * n)
        return blocks.reshape(len(SPACINGS), *ridge.shape) + ridge

    def is_definite(matrices: Array) -> Array:
        return jnp.isfinite(cholesky(stop_gradient(matrices))).all()

    valid: Any = stand_in(kernel, _rays(scales))
    if n > 1:  # the corrected cross-correlations may be too strong for the kernel
        valid = replace(valid, gains=jnp.where(is_definite(matrices(valid)), valid.gains, 1))
    asked = matrices(kernel)
    allowed = matrices(valid)
    sound = is_definite(asked - FLOOR * allowed) | ~jnp.isfinite(asked).all()
    share = jax.lax.cond(sound, lambda *_: jnp.zeros(()), _least_share, asked, allowed)
    return valid.gains, 1 + share * (valid.rate - 1), share


def _least_share(asked: Array, allowed: Array) -> Float[Array, ""]:
    """From the lowest eigenvalue of the one against the other; a little more, to reach 1."""
    factor = cholesky(stop_gradient(allowed))
    half = solve_lower(factor, stop_gradient(asked))
    _, vectors = jnp.linalg.eigh(solve_lower(factor, half.mT))
    x = solve_lower(factor, vectors[..., :1], transpose=True)[..., 0]
    x = jnp.nan_to_num(x, nan=1.0)  # if even the stand-in is invalid, kriging will say so
    above, below = (einsum("pa,pab,pb->p", x, matrix, x) for matrix in (asked, allowed))
    lowest = jnp.minimum(jnp.min(above / below), FLOOR)
    return jnp.minimum(1.1 * (FLOOR - lowest) / (1 - lowest), 1)


@eqx.filter_jit
def _departure(kernel: Blended, dimension: int) -> Float[Array, ""]:
    """The largest change in the physical correlation, to first order."""
    asked = kernel.kernel
    lags = _rays(_scales(asked.kernel, dimension))
    physical = jnp.array(blocks_of(asked.kernel, lags, lags.take(slice(1))))
    gaussian, slope = jax.jvp(
        lambda x: jnp.array(asked.corrected(x)), (physical,), (jnp.ones_like(physical),)
    )
    return jnp.abs(
        safe_divide(jnp.array(blocks_of(kernel, lags, lags.take(slice(1)))) - gaussian, slope)
    ).max()
