"""What calibration fits: a field and the noise of its data."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import replace, to_device
from .._fields.field import RandomField
from .._kernels.base import Covariance
from .._kernels.cross import MaternFamily, MultivariateMatern
from .._kernels.metric import turned
from .._kernels.scalar import AxisProduct, Radial


class Model(eqx.Module):
    field: RandomField
    noise: Float[Array, " n"]
    _small_noise: Float[Array, " n"]

    @property
    def names(self) -> tuple[str, ...]:
        return self.field.names


OPTIONAL = ("angles", "anisotropy", "cross_lengths", "cross_nu")


def widened(module: Any, wanted: str, owners: Collection[Any], dimension: int) -> Any:
    """The same model, with one of the `OPTIONAL` parameters written out in these kernels."""

    def widen(node: Any) -> Any:
        if not isinstance(node, Radial | MaternFamily) or not any(node is x for x in owners):
            return node
        changes: dict[str, Any] = {}
        turns = wanted == "angles" and dimension in (2, 3)
        if turns and node.angles is None:
            changes["angles"] = np.zeros(() if dimension == 2 else 3)
        if isinstance(node, Radial):
            if turns or wanted == "anisotropy":
                changes["length"] = np.broadcast_to(node.length, dimension)
        else:
            if (turns or wanted == "anisotropy") and node.anisotropy is None:
                changes["anisotropy"] = np.ones(dimension)
            if wanted == "cross_lengths":
                changes["cross_lengths"] = 1 / node._rates()
            if wanted == "cross_nu" and isinstance(node, MultivariateMatern):
                changes["cross_nu"] = node._orders()
        return replace(node, **{name: to_device(value) for name, value in changes.items()})

    return jax.tree.map(widen, module, is_leaf=_has_geometry)


def _has_geometry(node: Any) -> bool:
    return isinstance(node, Radial | MaternFamily | AxisProduct)


def tidied(module: Any) -> Any:
    """With the unused diagonals of `cross_lengths` and `cross_nu` brought up to date."""

    def tidy(node: Any) -> Any:
        if isinstance(node, MaternFamily) and node.cross_lengths is not None:
            own = np.eye(node.components, dtype=bool)
            cross = np.where(own, node.lengths, node.cross_lengths)
            node = replace(node, cross_lengths=to_device(cross))
        if isinstance(node, MultivariateMatern) and node.cross_nu is not None:
            node = replace(node, cross_nu=to_device(node._orders()))
        return node

    return jax.tree.map(tidy, module, is_leaf=_has_geometry)


def metric(kernel: Covariance, dimension: int) -> Float[np.ndarray, "d d"]:
    """The map of determinant 1 after which the kernel's first structure is isotropic."""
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
