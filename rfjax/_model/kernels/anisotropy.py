"""A kernel's anisotropy: the linear map of space after which it is about isotropic.

`measure_anisotropy` finds it from the kernel's values, so it works for any concrete kernel.
`axis_scales` does so along the axes only, for a kernel that may be traced.
`volume_preserving_metric` reads it from a built-in kernel's parameters, where it is exact.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.neighbours.lattice import steps_in
from ..._numerics.special.roots import solve_increasing
from ..._utils.arrays import to_device
from ..._utils.compiling import jit_small
from ..._utils.points import Points
from ..parameters.declared import modules_in
from .axis_product import AxisProduct
from .base import OnAxes
from .covariance import Covariance, blocks_of
from .metric import rotated
from .multivariate import MaternFamily
from .scalar import Radial
from .warped import Warped, in_own_coordinates, new_coordinates, straightened, warp_of

# Distances along a ray, from 2⁻²⁴ to 2⁸ times the size of the site.
_STEPS = 2.0 ** (np.arange(-96, 33) / 4)
FALL = 1 / 3  # of the correlation at distance 1 in a metric
# A measured metric keeps this many binary digits, which put distances within 3%. Its round-off,
# which differs between precisions and devices, then cannot reach the order of a sampler's points.
DIGITS = 5
# No axis counts as shorter than this share of the site's longest, in the metric. Along an axis on
# which the kernel does not vary, the measured length is only round-off.
LEAST_EXTENT = 1e-5
# From this ratio of two anisotropies on, the neighbours that suit one no longer suit the other.
DIFFERENT = 1.4


class Metric(NamedTuple):
    """A map to isotropic coordinates. At distance 1 the correlation has fallen by about a third."""

    centre: Float[np.ndarray, " d"]
    stretch: Float[np.ndarray, "d d"]
    limits: tuple[np.ndarray, np.ndarray]  # the corners of the box where the kernel is defined
    # For a warped kernel: its warp, and the metric after it. The above then holds near the centre.
    warped: "tuple[Warped, Metric] | None" = None

    def __call__(self, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... e"]:
        if self.warped is not None:
            warp, inside = self.warped
            return inside(new_coordinates(warp, points))
        # Axis by axis, since a matrix product rounds differently on each processor.
        lags = np.moveaxis(points - self.centre, -1, 0)
        return functools.reduce(np.add, map(np.multiply.outer, lags, self.stretch))

    def differs_from(self, other: "Metric") -> bool:
        """In its anisotropy, whatever the scale."""
        return bool(np.linalg.cond(np.linalg.solve(self.stretch, other.stretch)) > DIFFERENT)

    def rays(self, distances: Float[np.ndarray, " k"]) -> Float[np.ndarray, "rays k d"]:
        """Points at these distances from the centre, along the axes and their diagonals."""
        unit = directions(len(self.centre)) @ np.linalg.inv(self.stretch)
        return np.clip(self.centre + distances[:, None] * unit[:, None], *self.limits)


def directions(d: int) -> Float[np.ndarray, "rays d"]:
    """Unit vectors along the axes and their diagonals."""
    pairs = list(itertools.combinations(np.eye(d), 2))
    return np.array([*np.eye(d), *((a + s * b) / 2**0.5 for a, b in pairs for s in (1, -1))])


@jit_small
def autocorrelations(kernel: Covariance, points: Points) -> Float[Array, "P n"]:
    """Each component's correlation between the first of the points and the others."""
    blocks = blocks_of(kernel, points.take(slice(1, None)), points.take(slice(1)))
    return jnp.hstack([row[i] for i, row in enumerate(blocks)])


def measure_anisotropy(kernel: Covariance, points: Float[np.ndarray, "P d"]) -> Metric:
    """Fit an ellipsoid to where the correlation with a central point falls to one level."""
    points = points[:: 1 + len(points) // 5000]  # enough to find the extent and a central point
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    extent = np.where(upper > lower, upper - lower, (upper - lower).max() or 1)
    middle = 0.5 + np.pi ** -(6.0 + np.arange(len(extent)))  # a little off, so that no points tie
    centre = points[np.linalg.norm((points - lower) / extent - middle, axis=1).argmin()]
    unit = directions(len(centre))
    products = (unit[:, :, None] * unit[:, None]).reshape(len(unit), -1)

    # A kernel that is not stationary need not be defined outside the site.
    unbounded = kernel.stationary | (upper == lower)
    limits = np.where(unbounded, -np.inf, lower), np.where(unbounded, np.inf, upper)
    metric = Metric(centre, np.diag(1 / extent), limits)
    # Each round measures along rays in the last round's metric, which resolves strong anisotropy.
    for _ in range(3):
        rho = _along_rays(kernel, metric, _STEPS).mean(axis=2)
        fall = np.maximum.accumulate(1 - rho / np.maximum(rho[:, :1], 1e-30), axis=1)
        level = np.clip(fall[:, -1].min() / 2, 1e-3, FALL)
        radii = np.exp([np.interp(level, each, np.log(_STEPS)) for each in fall])
        form = np.linalg.lstsq(products, radii**-2)[0].reshape(len(centre), -1)
        values, axes = np.linalg.eigh(form)
        # If the level set is no ellipsoid, the fit can have an axis far longer than any ray.
        values = np.clip(values, (2 * radii.max()) ** -2, None)
        metric = metric._replace(stretch=metric.stretch @ (axes * np.sqrt(values)) @ axes.T)
    longest = (extent * np.linalg.norm(metric.stretch, axis=1)).max()
    floor = np.diag(LEAST_EXTENT * longest / extent)
    metric = metric._replace(stretch=_rounded(np.hstack([metric.stretch, floor])))
    if (warp := warp_of(kernel, len(centre))) is None:
        return metric
    inside = measure_anisotropy(straightened(kernel, len(centre))[0], new_coordinates(warp, points))
    return metric._replace(warped=(warp, inside))


def _rounded(stretch: Float[np.ndarray, "d k"]) -> Float[np.ndarray, "d d"]:
    """A triangular matrix of short binary numbers that gives nearly the same distances.

    Its scale is rounded apart, so that kernels which differ only in scale order points alike.
    """
    factor = np.linalg.qr(stretch.T).R.T
    scale = np.linalg.norm(factor)
    factor = factor * np.sign(np.diagonal(factor)) / scale
    rounded = np.zeros_like(factor)
    for k, row in enumerate(factor):
        rounded[k, k] = _to_digits_of(row[k], row[k])
        # Each row makes up for the rounding of those above, which a strong shear would magnify.
        shear = row[:k] @ np.linalg.solve(factor[:k, :k], rounded[:k, :k])
        rounded[k, :k] = _to_digits_of(shear, rounded[k, k])
    return rounded * _to_digits_of(scale, scale)


def _to_digits_of(values: Any, size: Any) -> Any:
    """The values, rounded to the last of `DIGITS` binary digits of `size`."""
    step = np.ldexp(1.0, np.frexp(size)[1] - DIGITS)
    return step * steps_in(values, step)


def axis_scales(kernel: Covariance, dimension: int) -> Float[Array, " d"]:
    """The distance along each axis at which a stationary correlation has fallen by a third."""

    def correlation(logs: Array) -> Array:
        lags = jnp.vstack([jnp.zeros(dimension), jnp.diag(jnp.exp(logs))])
        return autocorrelations(kernel, Points(jnp.zeros(dimension), lags)).mean(axis=1)

    limit = jnp.full(dimension, 25.0)
    level = (1 - FALL) * correlation(-limit)
    return jnp.exp(solve_increasing(lambda logs: level - correlation(logs), -limit, limit))


def volume_preserving_metric(
    kernel: Covariance, points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, "d d"]:
    """The matrix of determinant 1 after which the kernel's first factor is isotropic.

    It acts on the points that `in_own_coordinates` gives.
    """
    dimension = points.shape[1]
    if (new := in_own_coordinates(kernel, points)) is not points:
        return volume_preserving_metric(straightened(kernel, dimension)[0], new)
    if any(isinstance(part, OnAxes | Warped) for part in modules_in(kernel)):
        stretch = measure_anisotropy(kernel, points).stretch.T
        return stretch / abs(np.linalg.det(stretch)) ** (1 / dimension)
    parts = list(filter(_has_lengths, jax.tree.leaves(kernel, is_leaf=_has_lengths)))
    lengths: Any = None
    if parts and isinstance(parts[0], AxisProduct):
        lengths = [np.ravel(getattr(each, "length", 1.0))[0] for each in parts[0].kernels]
    elif parts:
        lengths = parts[0].length if isinstance(parts[0], Radial) else parts[0].anisotropy
    rows = np.eye(dimension)
    if lengths is None:
        return rows
    if (angles := getattr(parts[0], "angles", None)) is not None:
        rows = np.array(rotated(list(rows), np.asarray(angles)))
    logs = np.log(np.broadcast_to(np.asarray(lengths, np.float64), dimension))
    return rows / np.exp(logs - logs.mean())[:, None]


def _has_lengths(node: Any) -> bool:
    return isinstance(node, Radial | MaternFamily | AxisProduct)


def correlation_range(kernel: Covariance, metric: Metric, level: float) -> float:
    """The distance past which no correlation is above `level`."""
    if metric.warped is not None:
        inner, _ = straightened(kernel, len(metric.centre))
        return correlation_range(inner, metric.warped[1], level)
    steps = 2.0 ** np.linspace(-2, 14, len(_STEPS))
    correlated = (np.abs(_along_rays(kernel, metric, steps)) > level).any(axis=(0, 2))
    return np.inf if correlated[-1] else float(steps[1:][correlated[:-1]].max(initial=1))


def _along_rays(
    kernel: Covariance, metric: Metric, steps: np.ndarray
) -> Float[np.ndarray, "r k n"]:
    """Each component's correlation with the centre, at these distances along each ray."""
    # The centre is split off, or round-off would lose the shortest steps.
    centre = 0 * metric.centre if kernel.stationary else metric.centre
    rays = metric._replace(centre=centre).rays(steps)
    origin = centre.astype(np.float32)
    lags = np.vstack([centre, rays.reshape(-1, len(centre))]) - origin
    values = autocorrelations(kernel, Points(to_device(origin), to_device(lags)))
    return np.nan_to_num(np.asarray(values, np.float64)).reshape(*rays.shape[:2], -1)
