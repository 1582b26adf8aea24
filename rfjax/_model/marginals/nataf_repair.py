"""Repairing a Nataf-corrected kernel that is indefinite.

The correction acts on each entry by itself, so the result need not be a valid covariance. The
repair starts from a substitute: the physical kernel, which is valid, with its cross-correlations
and its lengths scaled to fit the corrected one.

A sampler draws from the substitute, and measures the error. Kriging and the likelihood must stay
continuous in the parameters, so they shrink the kernel toward the substitute only as far as needed
(Higham, Strabić and Šego 2016).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._domains.base import lattice
from ..._numerics.linalg.arithmetic import einsum
from ..._numerics.linalg.batched import cholesky, for_each_matrix, solve_lower
from ..._numerics.special.roots import solve_increasing
from ..._utils.arrays import epsilon, stop_gradient, to_device, traced
from ..._utils.compiling import jit_small
from ..._utils.modules import replace
from ..._utils.points import Points, as_points
from ..kernels.anisotropy import Metric, autocorrelations, axis_scales, directions
from ..kernels.covariance import Blocks, Covariance, blocks_of, diagonal_of, matrix_of
from ..kernels.cross import Separable, symmetric_entries
from ..kernels.derived import Derived
from ..kernels.scalar import Exponential
from ..kernels.warped import straightened, with_rate
from .nataf import ClosedForm, Corrected

# The distances at which a substitute is fitted, in units of the kernel's metric. At 4, little of
# the correlation is left.
FITTING_DISTANCES = np.linspace(0, 4, 25)
# The kernel must stay above this share of the substitute, in the order of definite matrices. A
# kernel that is only just definite would give kriging weights that swing wildly.
FLOOR = 0.2
PATCH_ORDER = 120  # of each patch's matrix: small enough to factorize at each step of a fit
SPACINGS = (1 / 64, 1 / 8, 1 / 3, 1, 3)  # of the patches' points, in units of `axis_scales`


def _blocks_at_rate(kernel: Covariance, t: Points, s: Points, rate: Float[Array, ""]) -> Blocks:
    """With all distances multiplied by `rate`, if the kernel is stationary or warped."""
    if not kernel.stationary:
        return blocks_of(with_rate(kernel, rate), t, s)
    pair = Points(s.origin, rate * t.relative_to(s)), Points(s.origin, rate * s.offsets)
    return blocks_of(kernel, *pair)


class Stretched(Derived):
    """`gains[i, j] · kernel(rate · t, rate · s)`, which is as valid as the kernel is."""

    kernel: Covariance
    gains: Float[Array, "n n"]
    rate: Float[Array, ""]

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return [
            [gain * block for gain, block in zip(gains, row)]
            for gains, row in zip(self.gains, _blocks_at_rate(self.kernel, t, s, self.rate))
        ]

    def _scalar(self, kernel: Covariance) -> Covariance:
        return Stretched(kernel, jnp.ones((1, 1)), self.rate)

    def separate(self) -> tuple[Covariance, Float[Array, "n n"]] | None:
        if (parts := self.kernel.separate()) is None:
            return None
        return self._scalar(parts[0]), self.gains * parts[1]

    def per_axis(self, dimension: int) -> list[Covariance] | None:
        factors = self.kernel.per_axis(dimension)
        return None if factors is None else [self._scalar(factor) for factor in factors]


@jit_small
def valid_substitute(corrected: Covariance, lags: Points) -> Covariance:
    """The physical kernel with the Gaussian correlations at lag 0, and lengths that fit the rest.

    The fit is between the first of `lags` and the others. Any other kind of kernel is returned as
    it is.
    """
    if not isinstance(corrected, Corrected):
        return corrected
    kernel = corrected.kernel
    n = corrected.components
    rho = diagonal_of(kernel, lags.take(slice(1)))[0]
    rho = jnp.where(jnp.abs(rho) < 1e-3, 1e-3, rho)  # Near 0 the gain is the correction's slope.
    maps = [[corrected.corrections[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]
    gaussian = jnp.array([[maps[i][j](rho[i, j]) for j in range(n)] for i in range(n)])
    gains = jnp.where(jnp.eye(n, dtype=bool), 1, gaussian / rho)
    if not straightened(kernel, lags.dimension)[0].stationary:
        return Stretched(kernel, gains, jnp.ones(()))
    wanted = autocorrelations(corrected, lags)
    return Stretched(kernel, gains, fitted_rate(kernel, gains, lags, wanted, wanted))


def fitted_rate(
    kernel: Covariance,
    gains: Float[Array, "n n"],
    lags: Points,
    wanted: Float[Array, "P n"],
    correlations: Float[Array, "P n"],
    pull: float = 0.0,
) -> Float[Array, ""]:
    """The rate at which `Stretched` has the `wanted` autocovariances on average.

    Lags count most where the wanted `correlations` are near ½. A small `pull` toward 1 settles the
    rate of a kernel that no rate changes, such as a nugget.
    """
    weights = jnp.maximum(correlations, 0) * (1 - correlations)

    def shortfall(rate: Array) -> Array:
        found = autocorrelations(Stretched(kernel, gains, rate), lags)
        return jnp.sum(weights * (wanted - found)) + pull * (rate - 1)

    # The correction raises correlations, so the rate is at most about 1.
    return solve_increasing(shortfall, jnp.array(0.2), jnp.array(1.2))


def fitting_lags(metric: Metric) -> Points:
    """The points at which a substitute is fitted: along rays from the metric's centre."""
    rays = metric.rays(FITTING_DISTANCES)
    return as_points(rays.reshape(-1, rays.shape[-1]))


class Shrunk(Derived):
    """`(1 − weight) · kernel + weight · substitute`, with the substitute's `gains` and `rate`."""

    kernel: Corrected
    gains: Float[Array, "n n"]
    rate: Float[Array, ""]
    weight: Float[Array, ""]

    def _blocks(self, t: Points, s: Points) -> Blocks:
        physical = _blocks_at_rate(self.kernel.kernel, t, s, self.rate)
        return [
            [r + self.weight * (gain * rho - r) for gain, rho, r in zip(*rows)]
            for rows in zip(self.gains, physical, self.kernel.corrected(physical))
        ]


def shrunk(kernel: Covariance, dimension: int) -> Covariance:
    """A corrected kernel, shrunk toward its substitute by the least weight that makes it definite.

    The weight is 0 for most rough kernels and 1 for very smooth ones. It is continuous in the
    parameters, so it can be found under `jit` and inside a fit.
    """
    if not isinstance(kernel, Corrected):
        return kernel
    inner: Any
    inner, dimension = straightened(kernel, dimension)
    if not inner.stationary or is_surely_definite(inner, dimension):
        return kernel
    return Shrunk(kernel, *_shrinkage(inner, dimension))


def is_surely_definite(kernel: Corrected, dimension: int) -> bool:
    """Whether a bound shows that the kernel needs no repair, so that none has to be compiled.

    It covers the usual case: an exponential correlation ρ, with normal or lognormal marginals. The
    correction is then a power series in ρ, and the spectrum of ρᵏ is at most k times that of ρ. So
    it is enough that the linear term outweighs all the others and the floor.
    """
    maps: Any = kernel.corrections
    if traced(kernel) or not all(isinstance(each, ClosedForm) for each in maps.values()):
        return False
    scalar = kernel.kernel
    cross = np.ones((1, 1))
    if isinstance(scalar, Separable):
        cross = np.asarray(scalar.correlation, np.float64)
        scalar = scalar.kernel
    if type(scalar) is not Exponential or cross.shape != (kernel.components,) * 2:
        return False
    # The correction of an entry is `slope · log1p(product · x) / product`.
    slopes, products = np.array(symmetric_entries(lambda i, j: maps[i, j].series(), len(cross))).T
    linear = slopes * cross
    ratios = np.abs(products * cross)
    if not ratios.max() < 1:
        return False
    others = np.linalg.norm(np.abs(linear) * ratios / (1 - ratios), 2)
    # The substitute is longer than the kernel by at most `1 + ratio`, which raises its spectrum.
    floor = FLOOR * (1 + ratios.max()) ** dimension
    at_a_point = linear / scipy.special.exprel(np.log1p(products * cross))
    return bool(np.linalg.eigvalsh(linear - floor * at_a_point)[0] > others)


def _as_points_at_origin(offsets: Float[Array, "P d"]) -> Points:
    return Points(jnp.zeros(offsets.shape[-1]), offsets)


def axis_fitting_lags(scales: Float[Array, " d"]) -> Points:
    """As `fitting_lags`, for scales that may be traced."""
    lags = FITTING_DISTANCES[:, None] * directions(len(scales))[:, None]
    return _as_points_at_origin(to_device(lags.reshape(-1, len(scales))) * scales)


@jit_small
def _shrinkage(kernel: Corrected, dimension: int) -> tuple[Array, Array, Array]:
    """The gains, the rate and the weight of `Shrunk`, from patches of points at several scales."""
    scales = axis_scales(kernel.kernel, dimension)
    n = kernel.components
    unit = lattice(max(PATCH_ORDER // n, 16), dimension, folded=False)
    patches = to_device(np.multiply.outer(SPACINGS, unit * len(unit) ** (1 / dimension))) * scales

    def matrices(kernel: Covariance) -> Float[Array, "patches k k"]:
        blocks = jax.vmap(
            lambda x: matrix_of(kernel, _as_points_at_origin(x), _as_points_at_origin(x))
        )(patches)
        jitter = epsilon() ** 0.5 * jnp.eye(len(unit) * n)
        return blocks.reshape(len(SPACINGS), *jitter.shape) + jitter

    def is_definite(matrices: Array) -> Array:
        return jnp.isfinite(cholesky(stop_gradient(matrices))).all()

    valid: Any = valid_substitute(kernel, axis_fitting_lags(scales))
    if n > 1:  # the corrected cross-correlations may be too strong for the kernel
        valid = replace(valid, gains=jnp.where(is_definite(matrices(valid)), valid.gains, 1))
    asked = matrices(kernel)
    target = matrices(valid)
    definite_enough = is_definite(asked - FLOOR * target) | ~jnp.isfinite(asked).all()
    weight = jax.lax.cond(definite_enough, lambda *_: jnp.zeros(()), _least_weight, asked, target)
    return valid.gains, 1 + weight * (valid.rate - 1), weight


def _least_weight(asked: Array, target: Array) -> Float[Array, ""]:
    """The weight from the lowest generalized eigenvalue.

    It is 10% larger, so that it can reach 1.
    """
    factor = cholesky(stop_gradient(target))
    half = solve_lower(factor, stop_gradient(asked))
    _, vectors = for_each_matrix(jnp.linalg.eigh, solve_lower(factor, half.mT))
    x = solve_lower(factor, vectors[..., :1], transpose=True)[..., 0]
    # If even the substitute is invalid, kriging will say so.
    x = jnp.nan_to_num(x, nan=1.0)
    above, below = (einsum("pa,pab,pb->p", x, matrix, x) for matrix in (asked, target))
    lowest = jnp.minimum(jnp.min(above / below), FLOOR)
    return jnp.minimum(1.1 * (FLOOR - lowest) / (1 - lowest), 1)
