"""A valid correlation to stand in for a Nataf-corrected one that is indefinite."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.anisotropy import Metric, autocorrelations
from .._kernels.covariance import Blocks, Covariance, blocks_of, diagonal_of, matrix_of
from .._kernels.derived import Derived
from .._special.roots import solve_increasing
from .._utils.arrays import backend, epsilon, traced
from .._utils.messages import show
from .._utils.points import Points, as_points
from .nataf import Corrected

PATCH = 160  # the points on which definiteness is tried at each scale


def stretch(t: Points, s: Points, rate: Float[Array, ""]) -> tuple[Points, Points]:
    return Points(s.origin, rate * t.relative_to(s)), Points(s.origin, rate * s.offsets)


class Stretched(Derived):
    """`gains[i, j] · kernel(rate · t, rate · s)`, which is as valid as the kernel is."""

    kernel: Covariance
    gains: Float[Array, "n n"]
    rate: Float[Array, ""]

    def _blocks(self, t: Points, s: Points) -> Blocks:
        pair = stretch(t, s, self.rate) if self.stationary else (t, s)
        return [
            [gain * block for gain, block in zip(gains, row)]
            for gains, row in zip(self.gains, blocks_of(self.kernel, *pair))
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


@eqx.filter_jit
def stand_in(corrected: Covariance, lags: Points) -> Covariance:
    """The physical kernel with the Gaussian correlations at lag 0, and lengths that fit the rest.

    The fit is between the first of `lags` and the others.
    """
    if not isinstance(corrected, Corrected):
        return corrected
    kernel = corrected.kernel
    n = corrected.components
    rho = diagonal_of(kernel, lags.take(slice(1)))[0]
    rho = jnp.where(jnp.abs(rho) < 1e-3, 1e-3, rho)
    maps = [[corrected.corrections[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]
    gaussian = jnp.array([[maps[i][j](rho[i, j]) for j in range(n)] for i in range(n)])
    gains = jnp.where(jnp.eye(n, dtype=bool), 1, gaussian / rho)
    if not kernel.stationary:
        return Stretched(kernel, gains, jnp.ones(()))
    wanted = autocorrelations(corrected, lags)
    weights = jnp.maximum(wanted, 0) * (1 - wanted)

    def shortfall(rate: Array) -> Array:
        return jnp.sum(weights * (wanted - autocorrelations(Stretched(kernel, gains, rate), lags)))

    return Stretched(kernel, gains, solve_increasing(shortfall, jnp.array(0.2), jnp.array(1.2)))


def fitting_lags(metric: Metric) -> Points:
    rays = metric.rays(np.linspace(0, 4, 25))
    return as_points(rays.reshape(-1, rays.shape[-1]))


def departure(kernel: Covariance, lags: Points) -> float:
    """How far the correlations of the stand-in are from the kernel's."""
    return np.abs(_matrix(stand_in(kernel, lags), lags) - _matrix(kernel, lags)).max()


def average_departure(
    kernel: Covariance, lags: Points, points: Float[np.ndarray, "P d"], metric: Metric
) -> float:
    """By what share the stand-in changes the variance of an average, over regions of all sizes."""
    valid = stand_in(kernel, lags)
    n = kernel.components
    points = points[np.random.default_rng(0).permutation(len(points))[:200_000]]
    ranks = np.argsort(np.argsort(np.linalg.norm(metric(points) - metric(points[:1]), axis=1)))
    worst = 0.0
    for count in len(points) // 4 ** np.arange(12):
        if count >= min(PATCH, len(points)):
            # Some random points of the region stand for all, except in their own variances.
            some = as_points(points[ranks < count][:PATCH])
            weights = 1 + (len(some) / count - 1) * np.eye(len(some))
            asked, drawn = (
                np.einsum("pq,piqi->i", weights, _matrix(each, some).reshape(len(some), n, -1, n))
                for each in (kernel, valid)
            )
            worst = max(worst, np.abs(drawn / asked - 1).max())
    return worst


def is_mendable(kernel: Covariance, points: Float[np.ndarray, "P d"], metric: Metric) -> bool:
    """Whether the kernel is indefinite here, and a ridge would do more harm than a stand-in."""
    depth, patch = negative_part(kernel, points, metric)
    if patch is None:
        return False
    lags = fitting_lags(metric)
    left = -np.linalg.eigvalsh(_matrix(stand_in(kernel, lags), patch))[0]
    return depth > departure(kernel, lags) / 10 + left


def check_at_a_point(kernel: Covariance, points: Points, slack: float) -> None:
    """Refuse components that no Gaussian variables can correlate as asked, even at one point."""
    if not isinstance(kernel, Corrected):
        return
    matrix = _matrix(kernel, points.take(slice(1)))
    if not traced(matrix) and np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(
            "These marginals cannot have all of these cross-correlations at once: the Nataf "
            f"correction turns them into {show(matrix)}, which is not positive semi-definite. "
            "Weaken the correlations, or lower the coefficients of variation."
        )


def negative_part(
    kernel: Covariance, points: Float[np.ndarray, "P d"], metric: Metric
) -> tuple[float, Points | None]:
    """Minus the lowest eigenvalue that the Nataf correction causes, and on which of the points."""
    if not isinstance(kernel, Corrected):
        return 0.0, None
    points = points[np.random.default_rng(0).permutation(len(points))[:200_000]]
    distance = np.linalg.norm(metric(points), axis=1)
    count = len(points)
    worst = 0.0
    patch = None
    while count >= min(PATCH, len(points)):
        near = as_points(points[np.argsort(distance[:count])[:PATCH]])
        values = np.linalg.eigvalsh(_matrix(kernel, near))
        if -values[0] > max(worst, max(1e-10, 30 * epsilon()) * values[-1]):
            worst = -values[0]
            patch = near
        count //= 4
    return worst, patch


def _matrix(kernel: Covariance, points: Points) -> Float[np.ndarray, "k k"]:
    blocks = eqx.filter_jit(matrix_of)(kernel, points, points)
    return backend(blocks)[2].reshape(len(points) * kernel.components, -1)
