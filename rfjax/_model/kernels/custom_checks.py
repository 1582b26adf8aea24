"""Checks that a user's own kernel is a valid covariance."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from ..._utils.arrays import epsilon, traced
from ..._utils.compiling import jit_small
from ..._utils.messages import show
from ..._utils.points import Points, as_points, check_rounding, rounded_axes
from .covariance import Covariance, matrix_of, with_tables
from .grid_structure import kernel_factors
from .warped import followed_surface, warp_of


def check_custom_kernel(kernel: Covariance, points: Points) -> Float[np.ndarray, "P P n n"] | None:
    """Raise unless the kernel is valid on 200 of the points. Return its correlations there.

    It is None if the kernel is traced, and so cannot be checked.
    """
    index = np.unique(np.linspace(0, len(points) - 1, 200).astype(int))
    sample = as_points(points.to_host()[index])
    name = type(kernel).__name__
    blocks, product = _direct_and_factored(with_tables(kernel), sample)
    if traced(blocks):
        return None
    matrix = np.asarray(blocks, np.float64).reshape(len(index) * kernel.components, -1)
    if not np.isfinite(matrix).all():
        rows = np.argwhere(~np.isfinite(matrix))[0] // kernel.components
        raise ValueError(f"{name} is not finite between the points {show(sample.to_host()[rows])}.")
    std = np.sqrt(np.abs(np.diagonal(matrix)))
    inner = kernel.kernel if followed_surface(kernel) else kernel  # type: ignore[attr-defined]
    if not inner.stationary and rounded_axes(sample):
        _check_rounding(kernel, sample, points.to_host(), std.reshape(len(index), -1))
    tolerance = 10 * epsilon() ** 0.5
    units = np.outer(std + (std == 0), std + (std == 0))
    if not (np.abs(np.reshape(product, matrix.shape) - matrix) <= tolerance * units).all():
        raise ValueError(
            f"{name} is not the product that its separate or per_axis method gives. Mend that "
            "method, or return None from it."
        )
    matrix = matrix / units
    if np.abs(matrix - matrix.T).max() > tolerance:
        raise ValueError(f"{name} is no covariance: evaluate(t, s) must be evaluate(s, t).T.")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise ValueError(
            f"{name} is not positive semi-definite: its correlation matrix on these points has "
            f"the eigenvalue {lowest:.3g}. Weaken its cross-correlations."
        )
    return matrix.reshape(blocks.shape).transpose(0, 2, 1, 3)


def _check_rounding(
    kernel: Covariance,
    sample: Points,
    points: Float[np.ndarray, "P d"],
    std: Float[np.ndarray, "k n"],
) -> None:
    """Such a kernel gets whole coordinates. Their round-off matters most between near points."""
    distinct = np.unique(points, axis=0)
    nearest = KDTree(distinct).query(sample.to_host(), [min(2, len(distinct))])[1][:, 0]
    model = with_tables(kernel), as_points(distinct[nearest])
    cure = " If it depends on t − s alone, set stationary = True in its class."
    cure = "" if warp_of(kernel, sample.dimension) else cure
    scale = std[:, None, :, None] * std[:, None, None]
    check_rounding(type(kernel).__name__, _with_self_and_other, model, sample, scale, cure)


def _with_self_and_other(
    model: tuple[Covariance, Points], points: Points
) -> Float[Array, "k 2 n n"]:
    kernel, others = model
    rows = jnp.arange(len(points))
    return jnp.stack(
        [matrix_of(kernel, points, x)[rows, :, rows] for x in (points, others)], axis=1
    )


@jit_small
def _direct_and_factored(kernel: Covariance, points: Points) -> tuple[Array, Array]:
    """The matrix, and the same from the structure that the kernel claims."""
    scalar, cross, axes = kernel_factors(kernel, points.dimension)
    product = matrix_of(scalar, points, points)
    if axes is not None:
        lines = map(points.axis, range(points.dimension))
        product = functools.reduce(jnp.multiply, (matrix_of(k, x, x) for k, x in zip(axes, lines)))
    if cross is not None:
        product = product * jnp.asarray(cross)[:, None]
    return matrix_of(kernel, points, points), product
