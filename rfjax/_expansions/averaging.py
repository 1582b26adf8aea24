"""Averages of an expansion: the Gauss rule for cells, and the variance that regions lose.

Truncation mostly drops short waves, which hardly affect averages. But an oscillating kernel has
little variance in its long waves, and so has the difference of two strongly correlated components.
Those waves are then dropped whole, though the error at each point is small.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature
from .._domains.mesh import Mesh
from .._domains.node_selection import spread
from .._domains.subcells import spans
from .._gaussian.errors.regions import choose_regions
from .._gaussian.kriging.shape_functions import Shapes, values_of
from .._gaussian.latent import Latent
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.covariance import Covariance, matrix_of
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import epsilon, to_device, traced
from .._utils.compiling import jit
from .._utils.points import Points, as_points, map_blocks

# Gauss points on each axis, rising by about 40% at a time.
ORDERS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
AIM = 0.005  # the relative error of an average's variance: a tenth of the default tolerance
MAX_IN_CELL = 2**16  # points, which bounds the time of the search
BLOCK = 512  # points at a time, so that one compilation serves every order
POINTS = 1000  # of the rule: the kernel between them all takes far less time than the expansion
REGIONS = 16  # that are made, of which about half are large enough
SMALLEST_REGION = 0.2  # of the points; a smaller one at an edge loses what a point there does

Covariances = Float[Array, "R n n"]


def sufficient_order(kernel: Covariance, shapes: Shapes, terms: int, mesh: Mesh) -> int:
    """The lowest order at which the next two no longer change the largest cells' variances."""
    if traced(kernel, shapes):
        # At worst all the modes are waves along one axis.
        across = spans(mesh, np.diag(1 / np.maximum(np.ptp(mesh.points, axis=0), 1e-300))).max()
        if terms / kernel.components * across > 2 * ORDERS[0]:
            raise TypeError(
                "Under jit, grad or vmap, cell_averages cannot choose its order, and 3 may be too "
                "low for these cells. Pass order=, raised until the variances stop changing."
            )
        return ORDERS[0]
    with jax.core.eval_context():  # so that it also runs while a caller is being compiled
        return _measured_order(kernel, shapes, mesh)


def _measured_order(kernel: Covariance, shapes: Shapes, mesh: Mesh) -> int:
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
    raise ValueError(
        f"These cells are so long that {orders[-3]} Gauss points per axis still leave the variance "
        "of their averages unsure. Use smaller cells, or rf.sampler(field, mesh, averages=True)."
    )


def lost_share(latent: Latent, shapes: Shapes, domain: Domain | Quadrature) -> float:
    """The largest, over large regions and over all weighted sums of the components."""
    points, measures = spread(domain, POINTS)
    inside = choose_regions(points, None, REGIONS)
    weights = inside[inside.mean(axis=1) >= SMALLEST_REGION] * measures
    weights = np.resize(weights, inside.shape)  # a fixed shape, which compiles once
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    covariances = _covariances(latent, shapes, as_points(points), to_device(weights))
    wanted, drawn = np.asarray(covariances, np.float64)
    round_off = 100 * epsilon() * np.eye(latent.components)
    return float(np.linalg.eigvals(np.linalg.solve(wanted + round_off, wanted - drawn)).real.max())


@jit
def _covariances(
    latent: Latent, shapes: Shapes, points: Points, weights: Float[Array, "R P"]
) -> tuple[Covariances, Covariances]:
    """Between the components' averages over each region: of the field, and of the expansion."""

    def with_averages(some: Points) -> Float[Array, "p R n n"]:
        return einsum("piqj,rq->prij", matrix_of(latent.kernel, some, points), weights)

    rows = map_blocks(with_averages, points, len(points) * latent.components**2)
    wanted = einsum("rp,prij->rij", weights, rows)
    if latent.kriging is not None:
        factor, signs = latent.kriging.update(points)
        factor = einsum("rp,pik->rik", weights, factor)
        wanted += einsum("rik,rjk->rij", factor * signs, factor)
    basis = einsum("rp,pim->rim", weights, map_blocks(shapes, points, shapes.width))
    return wanted, einsum("rim,rjm->rij", basis, basis)
