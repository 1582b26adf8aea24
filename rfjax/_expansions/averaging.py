"""Choosing the Gauss rule with which an expansion is averaged over cells."""

import numpy as np
from jaxtyping import Float

from .._domains.mesh import Mesh
from .._domains.subcells import spans
from .._gaussian.kriging.shape_functions import Shapes, values_of
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.covariance import Covariance
from .._utils.arrays import traced, under_jit
from .._utils.messages import warn
from .._utils.points import as_points

# Gauss points on each axis, rising by about 40% at a time.
ORDERS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
AIM = 0.005  # the relative error of an average's variance: a tenth of the default tolerance
MAX_IN_CELL = 2**16  # points, which bounds the time of the search
BLOCK = 512  # points at a time, so that one compilation serves every order


def sufficient_order(kernel: Covariance, shapes: Shapes, terms: int, mesh: Mesh) -> int:
    """The lowest order at which the next two no longer change the largest cells' variances."""
    if traced(kernel, shapes) or under_jit():
        # At worst all the modes are waves along one axis.
        across = spans(mesh, np.diag(1 / np.maximum(np.ptp(mesh.points, axis=0), 1e-300))).max()
        if terms / kernel.components * across > 2 * ORDERS[0]:
            warn(
                "Under jit, grad or vmap, cell_averages cannot choose its order, and 3 may be too "
                "low for these cells. Pass order=, raised until the variances stop changing."
            )
        return ORDERS[0]
    sizes = spans(mesh, measure_anisotropy(kernel, mesh.points).stretch)
    # The two largest cells along each axis, and by volume.
    cells = np.unique(np.argsort(-np.c_[sizes, sizes.prod(axis=1)], axis=0)[:2])

    def variances(order: int) -> Float[np.ndarray, "cells n"]:
        points, weights = mesh._mapped(lambda element: element.gauss(order), cells)
        shares = (weights / weights.sum(axis=1, keepdims=True)).ravel()
        points = points.reshape(len(shares), -1)
        means = 0.0
        for start in range(0, len(shares), BLOCK):
            index = np.arange(start, start + BLOCK)
            in_cell = index // weights.shape[1] == np.arange(len(cells))[:, None]
            own = in_cell * shares.take(index, mode="clip")
            basis = values_of(shapes, as_points(points.take(index, axis=0, mode="clip")))
            means = means + np.tensordot(own, np.asarray(basis), 1)
        return np.sum(np.square(means), axis=-1)

    orders = [order for order in ORDERS if order**mesh._rank <= MAX_IN_CELL]
    found = []
    for k, order in enumerate(orders):
        found.append(variances(order))
        if k >= 2 and (np.ptp(found[-3:], axis=0) <= AIM * found[-1] + 1e-7).all():
            return orders[k - 2]
    warn(
        f"These cells are so long that {orders[-3]} Gauss points per axis still leave the variance "
        "of their averages unsure. Use smaller cells, or rf.sampler(field, mesh, averages=True)."
    )
    return orders[-3]
