"""The distances by which neighbours are chosen."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .._kernels.anisotropy import measure_anisotropy
from .._kernels.axis_product import AxisProduct
from .._kernels.base import OnAxes
from .._kernels.covariance import Covariance
from .._kernels.metric import rotated
from .._kernels.multivariate import MaternFamily
from .._kernels.scalar import Radial
from .._neighbours.nearest import Positions
from .._parameters.declared import modules_in
from .structures import structures

Metric = Float[np.ndarray, "d d"]  # maps coordinates to those in which distance is measured

SMALLEST_GROUP = 4  # values at one place, on average; neighbours can hold several smaller groups


def kernel_metrics(kernel: Covariance, points: Positions) -> list[Metric]:
    """One for each structure of a concrete kernel: near in one may be far in another."""
    return [_metric(structure.kernel, points) for structure in structures(kernel)]


def _has_geometry(node: Any) -> bool:
    return isinstance(node, Radial | MaternFamily | AxisProduct)


def _metric(kernel: Covariance, points: Positions) -> Metric:
    """The map of determinant 1 after which the kernel's first factor is isotropic."""
    dimension = points.shape[1]
    if any(isinstance(part, OnAxes) for part in modules_in(kernel)):
        stretch = measure_anisotropy(kernel, points).stretch.T
        return stretch / abs(np.linalg.det(stretch)) ** (1 / dimension)
    parts = list(filter(_has_geometry, jax.tree.leaves(kernel, is_leaf=_has_geometry)))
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


def spacing_metric(places: Positions) -> Metric:
    """Plain distance, unless the places lie on lines along an axis, as soundings do. The next line
    is then as near as the next place on the same line."""
    places = np.unique(places, axis=0)
    dimension = places.shape[1]
    for axis in reversed(range(dimension if dimension > 1 else 0)):
        heads, line = np.unique(np.delete(places, axis, axis=1), axis=0, return_inverse=True)
        if not 1 < len(heads) <= len(places) // SMALLEST_GROUP:
            continue
        order = np.lexsort([places[:, axis], line.ravel()])
        same_line = np.diff(line.ravel()[order]) == 0
        along = np.median(np.diff(places[order, axis])[same_line])
        across = np.median(KDTree(heads).query(heads, [2])[0])
        return np.diag(np.where(np.arange(dimension) == axis, 1 / along, 1 / across))
    return np.eye(dimension)
