"""What calibration fits: a field and the noise of its data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields.field import RandomField
from .._kernels.algebra import AxisProduct, OnAxes, Sum
from .._kernels.anisotropy import measure
from .._kernels.base import Covariance
from .._kernels.cross import Coregionalization, Separable
from .._kernels.metric import turned
from .._kernels.multivariate import MaternFamily
from .._kernels.scalar import Nugget, Radial
from .._parameters.declared import Declaration, Declared, modules_in, parameter
from .._parameters.ranges import Range

# Logarithmic above the model's `small_noise` and linear below, so that no noise at all is an
# ordinary optimum and not one at infinity.
NOISE = Range(
    "noise",
    lambda x, model, _: model._small_noise * jnp.abs(jnp.sinh(x)),
    lambda value, model, _: np.arcsinh(value / np.asarray(model._small_noise)),
)


class Model(Declared):
    field: RandomField
    noise: Float[Array, " n"] = parameter(NOISE, over="components")
    _small_noise: Float[Array, " n"]

    @property
    def _components(self) -> tuple[str, ...]:
        return self.field.names

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        declared = super()._declaration(name, index)
        return (
            declared._replace(free=bool(np.asarray(self.noise)[index] > 0)) if index else declared
        )


def _has_geometry(node: Any) -> bool:
    return isinstance(node, Radial | MaternFamily | AxisProduct)


def metrics(kernel: Covariance, dimension: int, points: Any) -> list[Float[np.ndarray, "d d"]]:
    """One for each structure of a sum: near in one may be far in another."""
    if isinstance(kernel, Separable):
        return metrics(kernel.kernel, dimension, points)
    if isinstance(kernel, Sum | Coregionalization):
        return [x for part in kernel.kernels for x in metrics(part, dimension, points)]
    return [] if isinstance(kernel, Nugget) else [_metric(kernel, dimension, points)]


def _metric(kernel: Covariance, dimension: int, points: Any) -> Float[np.ndarray, "d d"]:
    """The map of determinant 1 after which the kernel's first structure is isotropic."""
    if any(isinstance(part, OnAxes) for part in modules_in(kernel)):
        stretch = measure(kernel, points).stretch.T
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
        rows = np.array(turned(list(rows), np.asarray(angles)))
    logs = np.log(np.broadcast_to(np.asarray(lengths, np.float64), dimension))
    return rows / np.exp(logs - logs.mean())[:, None]
