"""Dense factors for the min/max autocorrelation factors of a field (Switzer and Green 1984).

These are the combinations of the components that are uncorrelated at a point and at one lag. The
Nataf correction of a separable kernel leaves them all but uncorrelated at every lag, so each can be
drawn by itself. For n components that takes n² times less work than one factor for all.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.kernels.anisotropy import Metric
from ..._model.kernels.covariance import Covariance, blocks_of, diagonal_of, matrix_of
from ..._model.marginals.nataf_repair import fitting_lags
from ..._numerics.eigen.sign_convention import index_probes
from ..._numerics.eigen.ties import fix_basis
from ..._numerics.linalg.arithmetic import dot, einsum, hash_noise, safe_divide, total
from ..._numerics.linalg.batched import solve_lower
from ..._numerics.linalg.cholesky import cholesky_with_jitter, small_cholesky
from ..._utils.arrays import to_device
from ..._utils.compiling import jit_small
from ..._utils.points import Points, map_blocks
from .dense import CovarianceFactor

LEAST_EIGENVALUE = 1e-3  # of the correlation at a point. Below it, components are nearly the same.
# A correlation that is left at some lag is magnified near the data. So the factors are computed
# only if it is under this share of the tolerance.
LEFT_CORRELATION = 0.02
# A random start has about 1/√N of the leading mode. So k steps of the power method find at least
# the k-th root of that share of its eigenvalue. These suit N up to 46,000.
POWER_STEPS = 3
SHARE_FOUND = 1 / 6
POWER_VECTORS = 4  # One may lack the leading mode by chance.

Pairs = dict[tuple[int, int], Float[Array, "P Q"]]


class DecorrelatedFactor(CovarianceFactor):
    """Independent scalar fields, each with its own Cholesky factor, mixed to the components."""

    rotation: Float[Array, "n n"]  # from those fields to the whitened components
    mixing: Float[Array, "n n"] | None = None
    factors: tuple[Float[Array, "N N"], ...] = ()
    bound: Float[Array, ""] | None = None

    @property
    def name(self) -> str:
        return "decorrelated(cholesky)"

    @property
    def error_bound(self) -> Float[Array, ""] | None:
        return self.bound

    @property
    def terms(self) -> int:
        return sum(map(len, self.factors))

    def fitted(self, kernel: Covariance, sites: Points) -> "DecorrelatedFactor":
        n = kernel.components
        at_a_point = small_cholesky(diagonal_of(kernel, sites.take(slice(1)))[0])
        unmixing = solve_lower(at_a_point, self.rotation, transpose=True)
        pairs = map_blocks(
            lambda some: _unmixed(kernel, unmixing, some, sites), sites, n * n * len(sites)
        )
        factors = tuple(cholesky_with_jitter(pairs.pop((m, m))) for m in range(n))
        bound = _error_bound(*jax.lax.stop_gradient((factors, pairs)))
        return DecorrelatedFactor(self.rotation, dot(at_a_point, self.rotation), factors, bound)

    def __call__(self, noise: Float[Array, "S M"]) -> Float[Array, "N n S"]:
        assert self.mixing is not None
        own_noise = noise.reshape(len(noise), -1, len(self.factors)).transpose(2, 0, 1)
        fields = (einsum("pq,sq->ps", *each) for each in zip(self.factors, own_noise))
        return total(
            column[:, None] * field[:, None] for column, field in zip(self.mixing.T, fields)
        )


def decorrelated_structure(
    kernel: Covariance, metric: Metric, tolerance: float
) -> DecorrelatedFactor | None:
    """The factor without its numbers, or None if no combinations are uncorrelated at all lags."""
    lags = fitting_lags(metric)
    matrix = np.asarray(jit_small(matrix_of)(kernel, lags, lags), np.float64)
    at_lags = matrix[0].swapaxes(0, 1)  # The first lag is 0.
    if not np.isfinite(at_lags).all() or np.linalg.eigvalsh(at_lags[0])[0] < LEAST_EIGENVALUE:
        return None
    whitening = np.linalg.inv(np.linalg.cholesky(at_lags[0]))
    whitened = whitening @ at_lags @ whitening.T
    identity = np.eye(kernel.components)
    correlations = np.trace(whitened, axis1=1, axis2=2) / kernel.components
    # The error is largest near the data, so a short lag must be right.
    values: Any
    values, rotation = np.linalg.eigh(whitened[np.abs(correlations - 0.8).argmin()])
    values, rotation = values[::-1], rotation[:, ::-1]
    # Like components have equal eigenvalues, whose vectors round-off would choose.
    rotation = dot(rotation, fix_basis(values, rotation.T @ index_probes(kernel.components)))
    left = np.abs(rotation.T @ whitened @ rotation * (1 - identity)).max()
    return DecorrelatedFactor(to_device(rotation)) if left <= LEFT_CORRELATION * tolerance else None


def _unmixed(kernel: Covariance, unmixing: Float[Array, "n n"], t: Points, s: Points) -> Pairs:
    """The covariances between the combinations in the columns of `unmixing`, each pair once."""
    blocks = blocks_of(kernel, t, s)
    indices = range(kernel.components)
    return {
        (m, k): total(
            unmixing[i, m] * unmixing[j, k] * blocks[i][j] for i in indices for j in indices
        )
        for m, k in itertools.combinations_with_replacement(indices, 2)
    }


def _error_bound(factors: tuple[Float[Array, "N N"], ...], left_out: Pairs) -> Float[Array, ""]:
    """The largest relative error in the variance of any weighted sum of the values.

    With L the factor and E the covariances that it leaves out, that is the norm of `L⁻¹ E L⁻ᵀ`.
    """

    def step(vectors: Float[Array, "n N k"], _: None) -> tuple[Array, Array]:
        weights = [solve_lower(*each, transpose=True) for each in zip(factors, vectors)]
        products = [jnp.zeros_like(each) for each in weights]
        for (m, k), covariance in left_out.items():
            products[m] += dot(covariance, weights[k])
            products[k] += dot(weights[m].T, covariance).T
        images = jnp.stack([solve_lower(*each) for each in zip(factors, products)])
        lengths = jnp.sqrt(jnp.sum(images**2, axis=(0, 1)))
        return safe_divide(images, lengths), lengths

    shape = (len(factors), len(factors[0]), POWER_VECTORS)
    start = hash_noise(int(np.prod(shape))).reshape(shape)
    lengths = jax.lax.scan(step, start, length=POWER_STEPS)[1]
    return jnp.fmin(lengths[-1].max() / SHARE_FOUND, 1)
