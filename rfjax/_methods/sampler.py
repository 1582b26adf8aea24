"""`rf.sampler`."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from .._arrays import Numbers
from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .base import Sampler
from .build import build
from .layers import Layers, build_layers, check_data


def sampler(
    field: RandomField | Layers,
    where: Mesh | Numbers,
    tolerance: float = 0.02,
    *,
    leading: int = 0,
    averages: bool = False,
) -> Sampler:
    """The field at fixed points with all of its variance, for any correlation length.

    `where` is points, a grid, or a `Mesh`: its centroids or, with `averages`, the field's average
    over each cell. `tolerance` bounds the errors in the variance and the covariance, as shares of
    the variance; `.report` tells what was reached. With `leading=m`, the first m variables are the
    leading Karhunen-Loève variables on these points, and the others restore what those leave out.

    A dict gives each region of a mesh its own independent field. Results are in the mesh's order.
    """
    if not isinstance(averages, bool | np.bool_):
        raise TypeError(f"averages must be True or False, got {averages!r:.60}.")
    if not isinstance(field, Mapping):
        return build(field, where, tolerance, leading, bool(averages))
    result = build_layers(field, where, tolerance, leading, bool(averages), None)
    check_data(field, cast(Mesh, where))
    return result
