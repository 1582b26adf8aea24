"""When a Nataf-corrected kernel needs a repair, and how much the repair changes it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import safe_divide
from ..._numerics.linalg.relative_error import error_in_sums
from ..._utils.arrays import backend, epsilon, traced
from ..._utils.compiling import jit_small
from ..._utils.messages import show, warn
from ..._utils.points import Points, as_points
from ..kernels.anisotropy import Metric, axis_scales
from ..kernels.covariance import Covariance, blocks_of, matrix_of
from ..kernels.warped import straightened
from .nataf import Corrected
from .nataf_repair import (
    Shrunk,
    axis_fitting_lags,
    fitting_lags,
    is_surely_definite,
    shrunk,
    valid_substitute,
)

PATCH = 160  # points on which definiteness is tested at each scale: few, since it takes `eigh`
# Changes in the physical correlation above these get a warning and an error. The first is beyond
# what data can tell, and the second would be another model.
WARNED_DEPARTURE = 0.001
REFUSED_DEPARTURE = 0.05


def departure(kernel: Covariance, lags: Points) -> float:
    """The largest difference between the correlations of the substitute and of the kernel."""
    return np.abs(_matrix(valid_substitute(kernel, lags), lags) - _matrix(kernel, lags)).max()


def average_departure(
    kernel: Covariance, lags: Points, points: Float[np.ndarray, "P d"], metric: Metric
) -> float:
    """The largest relative change that the substitute makes in the variance of an average.

    The averages are over regions of several sizes, and of any weighted sum of the components.
    """
    valid = valid_substitute(kernel, lags)
    n = kernel.components
    points = points[np.random.default_rng(0).permutation(len(points))[:200_000]]
    distances = np.linalg.norm(metric(points) - metric(points[:1]), axis=1)
    ranks = np.argsort(np.argsort(distances, kind="stable"))
    worst = 0.0
    for count in len(points) // 4 ** np.arange(12):
        if count >= min(PATCH, len(points)):
            # A random sample of the region's points stands for all. Its diagonal counts for less,
            # since the whole region has a smaller share of its pairs there.
            some = as_points(points[ranks < count][:PATCH])
            weights = 1 + (len(some) / count - 1) * np.eye(len(some))
            asked, drawn = (
                np.einsum("pq,piqj->ij", weights, _matrix(each, some).reshape(len(some), n, -1, n))
                for each in (kernel, valid)
            )
            worst = max(worst, error_in_sums(asked, drawn - asked))
    return worst


def needs_substitute(kernel: Covariance, points: Float[np.ndarray, "P d"], metric: Metric) -> bool:
    """Whether the kernel is indefinite here, and jitter would do more harm than the substitute."""
    negative, patch = most_negative_eigenvalue(kernel, points, metric)
    if patch is None:
        return False
    lags = fitting_lags(metric)
    remaining = -np.linalg.eigvalsh(_matrix(valid_substitute(kernel, lags), patch))[0]
    return negative > departure(kernel, lags) / 10 + remaining


def check_at_a_point(kernel: Covariance, points: Points, tolerance: float) -> None:
    """Refuse components that no Gaussian variables can correlate as asked, even at one point."""
    if not isinstance(kernel, Corrected):
        return
    matrix = _matrix(kernel, points.take(slice(1)))
    if not traced(matrix) and np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise ValueError(
            "These marginals cannot have all of these cross-correlations at once: the Nataf "
            f"correction turns them into {show(matrix)}, which is not positive semi-definite. "
            "Weaken the correlations, or lower the coefficients of variation."
        )


def most_negative_eigenvalue(
    kernel: Covariance, points: Float[np.ndarray, "P d"], metric: Metric
) -> tuple[float, Points | None]:
    """The size of the most negative eigenvalue on patches of the points, and that patch.

    The patches have the same centre, and come from ever fewer of the points, so they are ever
    wider.
    """
    if not isinstance(kernel, Corrected) or is_surely_definite(kernel, points.shape[1]):
        return 0.0, None
    points = points[np.random.default_rng(0).permutation(len(points))[:200_000]]
    distance = np.linalg.norm(metric(points), axis=1)
    count = len(points)
    worst = 0.0
    patch = None
    while count >= min(PATCH, len(points)):
        near = as_points(points[np.argsort(distance[:count], kind="stable")[:PATCH]])
        values = np.linalg.eigvalsh(_matrix(kernel, near))
        if -values[0] > max(worst, max(1e-10, 30 * epsilon()) * values[-1]):
            worst = -values[0]
            patch = near
        count //= 4
    return worst, patch


def _matrix(kernel: Covariance, points: Points) -> Float[np.ndarray, "k k"]:
    blocks = jit_small(matrix_of)(kernel, points, points)
    return backend(blocks)[2].reshape(len(points) * kernel.components, -1)


def definite_kernel(kernel: Covariance, points: Points) -> Covariance:
    """The kernel to krige with.

    If it is concrete, this warns or raises if it had to change much.
    """
    if isinstance(kernel, Corrected) and is_surely_definite(kernel, points.dimension):
        return kernel
    check_at_a_point(kernel, points, WARNED_DEPARTURE)
    repaired = shrunk(kernel, points.dimension)
    if not isinstance(repaired, Shrunk) or traced(repaired):
        return repaired
    if repaired.weight == 0:
        return kernel
    for note in departure_notes(repaired, points.dimension):
        if _shrinkage_departure(repaired, points.dimension) > REFUSED_DEPARTURE:
            raise ValueError(f"{note} Or lower the coefficients of variation.")
        warn(note)
    return repaired


def departure_notes(kernel: Covariance, dimension: int) -> tuple[str, ...]:
    """The warning, if shrinking has changed the kernel enough to need one."""
    if not isinstance(kernel, Shrunk) or kernel.weight == 0:
        return ()
    if (departure := float(_shrinkage_departure(kernel, dimension))) <= WARNED_DEPARTURE:
        return ()
    return (
        "The Nataf correction makes this kernel indefinite, or nearly so, with these marginals. "
        "With a valid kernel close to it, the physical "
        f"correlation is off by up to {departure:.2g}. gaussian_kernel=True, a rougher kernel or "
        "weaker cross-correlations avoid that.",
    )


@jit_small
def _shrinkage_departure(shrunk: Shrunk, dimension: int) -> Float[Array, ""]:
    """The largest change in the physical correlation, to first order."""
    kernel: Any
    kernel, dimension = straightened(shrunk, dimension)
    asked = kernel.kernel
    lags = axis_fitting_lags(axis_scales(asked.kernel, dimension))
    physical = jnp.array(blocks_of(asked.kernel, lags, lags.take(slice(1))))
    gaussian, slope = jax.jvp(
        lambda x: jnp.array(asked.corrected(x)), (physical,), (jnp.ones_like(physical),)
    )
    change = jnp.array(blocks_of(kernel, lags, lags.take(slice(1)))) - gaussian
    return jnp.abs(safe_divide(change, slope)).max()
