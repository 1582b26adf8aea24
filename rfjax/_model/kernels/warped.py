"""A kernel in other coordinates, and what lets the fast routes see through it."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import ArrayLike, float_dtype, to_device, traced
from ..._utils.checks import check_indexing, expect
from ..._utils.compiling import jit_small
from ..._utils.modules import replace
from ..._utils.points import Points
from ..surface import Surface, flattened, flattened_on_host
from .base import Kernel
from .coincidence import moved_onto
from .covariance import (
    Blocks,
    Covariance,
    Pick,
    Pointwise,
    explaining_tracers,
    is_discontinuous,
    true_of_all,
)
from .scalar import Nugget


class Warped(Kernel):
    r"""A kernel in other coordinates, as for a curved bedding or a length that changes with depth.

    $$\rho(t, s) = k(f(t), f(s))$$

    It is valid for any function f. Its parameters are the kernel's and, if the function is an
    equinox module, the function's.

    Args:
        kernel: The kernel k, of one quantity or of several. Its lengths are in the new coordinates.
        function: From one point `(d,)` to its new coordinates, of which there may be more or
            fewer. It is written in `jax.numpy`. A `Surface` is such a function, which can also be
            saved.

    Raises:
        TypeError: If `kernel` is no kernel, or `function` cannot be called.

    Example:
        >>> import rfjax as rf
        >>> import jax.numpy as jnp
        >>> def along_bedding(t):
        ...     return jnp.array([t[0], t[1] - t[0] ** 2 / 100])
        >>> kernel = rf.Warped(rf.Exponential([10.0, 0.2]), along_bedding)
        >>> round(float(kernel.matrix([[0, 0]], [[10, 1]])[0, 0]), 3)
        0.368
    """

    kernel: Pointwise
    function: Callable[[Array], Any]

    def __init__(self, kernel: Covariance, function: Callable[[Array], Any]) -> None:
        expect("kernel", kernel, Pointwise, "a kernel such as rf.Exponential(1.0)")
        expect("function", function, Callable, "a function from one point to its new coordinates")
        self.kernel = cast(Pointwise, kernel)
        self.function = function

    _unit_variance = true_of_all("_unit_variance", "kernel")

    @property
    def components(self) -> int:
        return self.kernel.components

    @property
    def dimension(self) -> int | None:
        """That of the new coordinates, which is usually that of space."""
        return self.kernel.dimension

    def evaluate(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> Float[Array, "..."]:
        entries = self._entries(t, s)
        return entries[0][0] if self.components == 1 else jnp.array(entries)

    def matrix(self, t: ArrayLike, s: ArrayLike | None = None) -> Float[Array, "..."]:
        """The kernel between two sets of points.

        Args:
            t: The first points, of shape `(P, d)`. A flat array is points on a line.
            s: The second points, of shape `(Q, d)`. By default, `t`.

        Returns:
            The values, of shape `(P, Q)`; for several quantities, `(P, n, Q, n)`.

        Example:
            >>> import rfjax as rf
            >>> rf.Warped(rf.Triangular(2.0), lambda t: t**2).matrix([0], [1, 2]).tolist()
            [[0.5, 0.0]]
        """
        return super().matrix(t, s) if self.components == 1 else self._matrix(t, s)

    def separate(self) -> tuple[Covariance, Float[Array, "n n"]] | None:
        parts = self.kernel.separate()
        return None if parts is None else (replace(self, kernel=parts[0]), parts[1])

    def _coordinates(self, t: Float[Array, " d"]) -> Float[Array, " e"]:
        new = jnp.asarray(self.function(t), float_dtype())
        if new.ndim > 1 or not new.size:
            raise ValueError(
                f"The function of Warped must give one point's coordinates, got shape {new.shape}."
            )
        return new.reshape(-1)

    def _entries(self, t: Float[Array, " d"], s: Float[Array, " d"]) -> list[list[Array]]:
        first, second = self._coordinates(t), self._coordinates(s)
        if is_discontinuous(self.kernel):  # One point may get two roundings of its coordinates.
            first = moved_onto(first, second, (t == s).all())
        return self.kernel._entries(first, second)

    def _blocks(self, t: Points, s: Points) -> Blocks:
        if (surface := followed_surface(self)) is None:
            return super()._blocks(t, s)
        return self.kernel._blocks(flattened(surface, t), flattened(surface, s))

    def _picked(self, t: Points, s: Points, pick: Pick) -> Float[Array, "P Q"]:
        if (surface := followed_surface(self)) is None:
            return super()._picked(t, s, pick)
        return self.kernel._picked(flattened(surface, t), flattened(surface, s), pick)

    def _dimension_inside(self, dimension: int) -> int:
        point = jax.ShapeDtypeStruct((dimension,), float_dtype())
        with explaining_tracers("The function of Warped"):
            return jax.eval_shape(functools.partial(Warped._coordinates, self), point).size

    def _check(self, dimension: int) -> None:
        check_indexing("The function of Warped", self.function, np.ones(dimension))
        self.kernel._check(self._dimension_inside(dimension))


def followed_surface(kernel: Covariance) -> Surface | None:
    """The surface on which all points can be flattened at once, so that they lose no digits.

    A nugget needs the points as they were given, to tell which are the same.
    """
    if not isinstance(kernel, Warped) or is_discontinuous(kernel):
        return None
    return kernel.function if isinstance(kernel.function, Surface) else None


def _is_warped(node: Any) -> bool:
    return isinstance(node, Warped)


def _warps(kernel: Covariance) -> list[Warped] | None:
    """Its warped parts, or None if any other part but a nugget depends on the points."""
    if isinstance(kernel, Warped | Nugget):
        return [kernel] if isinstance(kernel, Warped) else []

    def is_part(node: Any) -> bool:
        return isinstance(node, Covariance) and node is not kernel

    parts: Any = [_warps(x) for x in jax.tree.leaves(kernel, is_leaf=is_part) if is_part(x)]
    on_some_axes = hasattr(kernel, "_space")
    return None if on_some_axes or not parts or None in parts else sum(parts, [])


def warp_of(kernel: Covariance, dimension: int) -> Warped | None:
    """A part whose coordinates suit the whole kernel, if there is one."""
    warps = _warps(kernel) or []
    return warps[0] if len({each._dimension_inside(dimension) for each in warps}) == 1 else None


def straightened(kernel: Covariance, dimension: int) -> tuple[Covariance, int]:
    """The kernel in the coordinates of its warp, and their number. Without one it stays."""
    if (warp := warp_of(kernel, dimension)) is None:
        return kernel, dimension
    inner = jax.tree.map(lambda x: x.kernel if _is_warped(x) else x, kernel, is_leaf=_is_warped)
    return inner, warp._dimension_inside(dimension)


def new_coordinates(warp: Warped, points: Float[np.ndarray, "... d"]) -> Any:
    """Those of points on the host. They are traced only if the function's numbers are."""
    rows = points.reshape(-1, points.shape[-1])
    if isinstance(warp.function, Surface):
        return flattened_on_host(warp.function, rows).reshape(points.shape)
    flat = to_device(rows)
    with jax.ensure_compile_time_eval():
        new = _all_coordinates(replace(warp, kernel=None), flat)
    return new if traced(new) else np.asarray(new, np.float64).reshape(*points.shape[:-1], -1)


def in_own_coordinates(kernel: Covariance, points: Float[np.ndarray, "P d"]) -> np.ndarray:
    """The points after the kernel's warp, if that is known and keeps the number of axes."""
    if (warp := warp_of(kernel, points.shape[1])) is None:
        return points
    new = new_coordinates(warp, points)
    return points if traced(new) or new.shape != points.shape else new


@jit_small
def _all_coordinates(warp: Warped, points: Float[Array, "P d"]) -> Float[Array, "P e"]:
    return jax.vmap(functools.partial(Warped._coordinates, warp))(points)


class _Times(eqx.Module):
    function: Callable[[Array], Any]
    rate: Float[Array, ""]

    def __call__(self, t: Float[Array, " d"]) -> Array:
        return self.rate * jnp.asarray(self.function(t))


def with_rate(kernel: Covariance, rate: Float[Array, ""]) -> Covariance:
    """The kernel with all distances in its warped coordinates multiplied by `rate`."""

    def stretched(node: Any) -> Any:
        return replace(node, function=_Times(node.function, rate)) if _is_warped(node) else node

    return jax.tree.map(stretched, kernel, is_leaf=_is_warped)
