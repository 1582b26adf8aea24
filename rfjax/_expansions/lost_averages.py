"""The share of the variance of averages that an expansion loses.

Truncation mostly drops short waves, which hardly affect averages. But an oscillating kernel has
little variance in its long waves, and so has the difference of two strongly correlated components.
Those waves are then dropped whole, though the error at each point is small.
"""

import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature
from .._domains.node_selection import spread
from .._gaussian.errors.regions import choose_regions
from .._gaussian.kriging.shape_functions import Shapes
from .._gaussian.latent import Latent
from .._model.kernels.covariance import matrix_of
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import epsilon, to_device
from .._utils.compiling import jit
from .._utils.points import Points, as_points, map_blocks

POINTS = 1000  # of the rule: the kernel between them all takes far less time than the expansion
REGIONS = 16  # that are made, of which about half are large enough
SMALLEST_REGION = 0.2  # of the points; a smaller one at an edge loses what a point there does

Covariances = Float[Array, "R n n"]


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
