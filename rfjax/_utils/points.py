"""Sets of points that keep their precision in float32, and loops over them in blocks."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import ArrayLike, as_leaf, epsilon, float_dtype, to_device, traced
from .backend import device_block_size
from .checks import as_numbers
from .compiling import jit_small
from .messages import precision_hint, show_point, warn

# Numbers that one block of points may hold at once. Blocks of this size stay in a CPU's cache.
BLOCK_NUMBERS = 2**21
# What rounding the coordinates may change in a user's function, as a share of its scale. In a std
# it is the 2% of the variance that a sampler may be off.
ROUNDING_SHARE = 0.01


class Points(eqx.Module):
    """Coordinates `origin + offsets`.

    In float32 a UTM northing resolves 0.5 m, so the origin is split off in float64 on the host.
    It is itself a float32 number, so differences between nearby origins are exact.
    """

    origin: Float[Array, " d"]
    offsets: Float[Array, "P d"]

    def __len__(self) -> int:
        return self.offsets.shape[0]

    @property
    def dimension(self) -> int:
        return self.offsets.shape[-1]

    @property
    def absolute(self) -> Float[Array, "P d"]:
        return jax.lax.stop_gradient(self.origin) + self.offsets

    def relative_to(self, other: "Points") -> Float[Array, "P d"]:
        """The coordinates relative to the origin of `other`."""
        return self.offsets + jax.lax.stop_gradient(self.origin - other.origin)

    def take(self, index: Any) -> "Points":
        if traced(self.offsets, index):
            return Points(self.origin, jnp.asarray(self.offsets)[index])
        index = index if isinstance(index, slice) else np.asarray(index)
        return Points(self.origin, as_leaf(np.asarray(self.offsets)[index]))  # without compiling

    def at_fractions(self, fractions: Float[Array, " K"]) -> "Points":
        """The points at these fractions of the list, each from 0 up to but not including 1."""
        return self.take((fractions * len(self)).astype("int32"))

    def axis(self, k: int) -> "Points":
        """The k-th coordinate of each point."""
        return Points(self.origin[k : k + 1], self.offsets[:, k : k + 1])

    def line(self, counts: tuple[int, ...], k: int) -> "Points":
        """The coordinates along one axis of a grid whose last axis varies fastest."""
        stride = math.prod(counts[k + 1 :])
        return self.axis(k).take(slice(0, stride * counts[k], stride))

    def to_host(self) -> Float[np.ndarray, "P d"]:
        return np.asarray(self.origin, np.float64) + np.asarray(self.offsets, np.float64)

    def as_in_float32(self) -> Float[np.ndarray, "P d"]:
        """The coordinates that float32 holds. A choice made from them is one in both precisions."""
        return np.asarray(self.origin, np.float64) + np.asarray(self.offsets, np.float32)


def coordinates(points: ArrayLike, name: str = "points") -> Any:
    """A checked `(P, d)` array: NumPy float64, or JAX if traced."""
    if hasattr(points, "quadrature"):
        raise TypeError(
            f"{name} must be an array of coordinates, got a {type(points).__name__}. "
            "Use box.grid(counts), mesh.points or mesh.centroids."
        )
    array = as_numbers(name, points)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(
            f"{name} must have shape (P, d), or (P,) on a line, with at least one point; "
            f"got shape {array.shape}."
        )
    array = array if array.ndim == 2 else array.reshape(-1, 1)
    if getattr(points, "dtype", None) == np.float32 and not traced(points):
        extent = np.ptp(array, axis=0).max()
        largest = np.abs(array).max()
        # Float32 has 7 digits, so fewer than 3 are then left for positions within the site.
        if 0 < extent < 1e-4 * largest:
            resolution = np.spacing(np.float32(largest))
            warn(
                f"{name} came as float32, which resolves only {resolution:.2g} "
                f"at coordinates of {largest:.3g}. Pass a float64 NumPy array.{precision_hint()}"
            )
    return array


def as_points(points: ArrayLike | Points, name: str = "points") -> Points:
    """Checked `Points` from a user's array."""
    if isinstance(points, Points):
        return points
    return Points(*map(to_device, split_origin(coordinates(points, name))))


def split_origin(array: Any) -> tuple[Any, Any]:
    """The origin and the offsets of `Points`. The origin is 0 on axes where the site is near 0."""
    origin = np.zeros(array.shape[1])
    if not traced(array):
        columns = np.ascontiguousarray(array.T)  # NumPy reduces a long first axis slowly
        centre = columns.mean(axis=1)
        # With the centre this far away, the subtraction below is exact.
        far = np.abs(centre) > 4 * np.ptp(columns, axis=1)
        origin = np.where(far & (np.abs(centre) < 1e30), centre, 0).astype(np.float32)
        array = array - origin
    return origin, array


def rounded_axes(points: Points) -> list[int]:
    """Where `absolute`, which is what a user's function gets, is much coarser than the points."""
    if float_dtype() == np.float64 or traced(points):
        return []
    steps = np.spacing(np.abs(np.asarray(points.origin, np.float32)))
    extents = np.ptp(np.asarray(points.offsets), axis=0)
    is_coarse = (np.asarray(points.origin) != 0) & (steps > 100 * epsilon() * extents)
    return np.flatnonzero(is_coarse).tolist()


def check_rounding(
    name: str,
    function: Callable[[Any, Points], Float[Array, "P ..."]],
    model: Any,
    points: Points,
    scale: Float[np.ndarray, "..."],
    cure: str = "",
) -> None:
    """Raise if rounding the coordinates may change `function(model, points)` by much of `scale`."""
    exact = points.to_host()
    rounded = exact.astype(np.float32)
    steps = np.spacing(np.abs(rounded))
    shares = (exact - rounded) / steps

    def at(places: Float[np.ndarray, "P d"]) -> Array:
        origin = to_device(np.zeros(points.dimension))
        return jit_small(function)(model, Points(origin, to_device(places)))

    if traced(values := at(rounded)):
        return
    own = np.asarray(values).T  # with the points last
    error = np.zeros(own.shape)
    for k in rounded_axes(points):
        step = steps * (np.arange(points.dimension) == k)
        up, down = (np.abs(np.asarray(at(rounded + x)).T - own) for x in (step, -step))
        of_point = np.where(shares[:, k] > 0, up, down) * np.abs(shares[:, k])
        # A coordinate that is written in the function is rounded too, by up to half a step.
        error += np.maximum(of_point, np.minimum(up, down) / 2)
    # The round-off of the value itself is no matter of the coordinates.
    excess = error.T - ROUNDING_SHARE * scale - 100 * epsilon() * np.abs(own.T)
    if (excess > 0).any():
        worst = np.unravel_index(np.nanargmax(excess), excess.shape)
        raise ValueError(
            f"{name} may be off by {error.T[worst]:.2g} at {show_point(exact[worst[0]])}, since it "
            f"gets coordinates in steps of {steps.max():.2g}.{precision_hint()} Or subtract a "
            f"point of the site from all coordinates.{cure}"
        )


def check_dimension(points: Points, dimension: int) -> None:
    if points.dimension != dimension:
        raise ValueError(
            f"The points have {points.dimension} coordinates each, but the field is in "
            f"{dimension}-D here. Points must have shape (P, {dimension}); a flat array means "
            "points on a line."
        )


def block_size(width: int) -> int:
    """How many points go in a block when each needs `width` numbers."""
    return max(device_block_size(BLOCK_NUMBERS) // max(width, 1), 64)


def map_rows(function: Callable[[Array], Any], rows: Array, most: int, policy: Any = None) -> Any:
    """Apply `function` to at most `most` rows at a time, and join the results on axis 0.

    Memory stays bounded in reverse mode too. `policy` is that of `jax.checkpoint`: what reverse
    mode keeps instead of computing it again.
    """
    count = len(rows)
    blocks = math.ceil(count / most)
    if blocks <= 1:
        return function(rows)
    size = math.ceil(count / blocks)
    # In reverse mode this holds fewer copies of the rows than `jnp.pad` with mode="edge" does.
    padded = jnp.concatenate([rows, rows[: blocks * size - count]])
    body = jax.checkpoint(function, policy=policy, prevent_cse=False)
    results = jax.lax.map(body, padded.reshape(blocks, size, *rows.shape[1:]))
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:count], results)


def map_blocks(function: Callable[[Points], Any], points: Points, width: int) -> Any:
    """`function(points)` with bounded memory, when each point needs `width` numbers."""
    return map_rows(
        lambda block: function(Points(points.origin, block)), points.offsets, block_size(width)
    )


def as_axes(axes: Any) -> tuple[int, ...]:
    """The numbers of axes that are given by number or as "x", "y" and "z"."""
    listed = np.atleast_1d(axes).tolist()
    axes = ["xyz".index(x) if x in ("x", "y", "z") else x for x in listed]
    if not axes or not all(type(x) is int and x >= 0 for x in axes) or len({*axes}) < len(axes):
        raise ValueError(
            f'axes must be different numbers from 0 up, or "x", "y" and "z"; got {listed}.'
        )
    return tuple(axes)
