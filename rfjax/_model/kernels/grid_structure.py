"""The structure of a kernel on a grid: its factors along the axes, and its values at the lags."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import to_device
from ..._utils.points import Points
from .covariance import Covariance, blocks_of


class KernelFactors(NamedTuple):
    kernel: Covariance  # without the cross-correlation, if that splits off
    cross: Float[Array, "n n"] | None
    axes: list[Covariance] | None  # one on each axis, whose product is `kernel`


def kernel_factors(kernel: Covariance, grid_dimension: int) -> KernelFactors:
    """The kernel as a product. `grid_dimension` is 0 if the points are no tensor grid."""
    kernel, cross = kernel.separate() or (kernel, None)
    return KernelFactors(
        kernel, cross, kernel.per_axis(grid_dimension) if grid_dimension > 1 else None
    )


def on_lags(
    kernel: Covariance, grid: Points, counts: Sequence[int], lags: Sequence[np.ndarray]
) -> Float[Array, "n n *lags"]:
    """A stationary kernel at every combination of lags, counted in the steps of an even grid."""
    fractions = [to_device(lag / max(count - 1, 1)) for lag, count in zip(lags, counts)]
    fractions = jnp.meshgrid(*fractions, indexing="ij")
    offsets = jnp.stack(fractions, -1).reshape(-1, len(lags)) * (grid.offsets[-1] - grid.offsets[0])
    zero = grid.origin * 0
    blocks = blocks_of(kernel, Points(zero, offsets), Points(zero, zero[None]))
    return jnp.array(blocks).reshape(len(blocks), len(blocks), *map(len, lags))
