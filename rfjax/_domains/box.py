"""An interval, rectangle or box."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice, as_count, on_host
from .._utils.limits import require_memory
from .._utils.messages import show
from .base import RULES, Domain, Quadrature, lattice, line_rule, tensor_points, tensor_rule


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Box(Domain):
    """An interval, a rectangle or a box, in any dimension.

    Args:
        lower: One corner: a number, or one for each axis.
        upper: The opposite corner, above `lower` on every axis.

    Raises:
        ValueError: If the corners differ in shape or are not in order.

    Example:
        >>> import rfjax as rf
        >>> rf.Box([0, 0], [20, 5]).measure
        100.0
    """

    _corners: tuple[tuple[float, ...], ...]

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = np.atleast_1d(on_host("lower", lower), on_host("upper", upper))
        if lower.ndim != 1 or lower.shape != upper.shape or not lower.size:
            raise ValueError(
                f"lower and upper need one number per axis, got {show(lower)} and {show(upper)}."
            )
        if not (lower < upper).all():
            raise ValueError(
                f"lower must be below upper on every axis, got {show(lower)} and {show(upper)}."
            )
        object.__setattr__(self, "_corners", (tuple(lower.tolist()), tuple(upper.tolist())))

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @property
    def lower(self) -> Float[np.ndarray, " d"]:
        """The corner with the smallest coordinates."""
        return np.array(self._corners[0])

    @property
    def upper(self) -> Float[np.ndarray, " d"]:
        """The corner with the largest coordinates."""
        return np.array(self._corners[1])

    @property
    def dimension(self) -> int:
        return len(self._corners[0])

    @property
    def measure(self) -> float:
        return float(np.prod(self.upper - self.lower))

    def grid(self, counts: ArrayLike) -> Float[np.ndarray, "P d"]:
        """Evenly spaced points, with the ends included.

        Args:
            counts: The number of points: one count, or one for each axis. A count of 1 gives the
                axis' centre.

        Returns:
            Points `(P, d)`, with the last axis varying fastest.

        Example:
            >>> import rfjax as rf
            >>> rf.Box([0, 0], [4, 2]).grid([2, 1]).tolist()
            [[0.0, 1.0], [4.0, 1.0]]
        """
        rules = [line_rule("trapezoid" if c > 1 else "midpoint", c) for c in self._counts(counts)]
        return self._place(tensor_points([x for x, _ in rules]))

    def quadrature(self, counts: ArrayLike, rule: str = "midpoint") -> Quadrature:
        """A tensor rule for integrals over the box.

        Args:
            counts: The number of points: one count, or one for each axis.
            rule: "midpoint", "trapezoid" or "gauss".

        Returns:
            A `Quadrature`, whose weights add up to `measure`.

        Example:
            >>> import rfjax as rf
            >>> rf.Box(0, 4).quadrature(3, "trapezoid").weights.tolist()
            [1.0, 2.0, 1.0]
        """
        as_choice("rule", rule, RULES)
        points, weights = tensor_rule([line_rule(rule, count) for count in self._counts(counts)])
        return Quadrature(self._place(points), weights * self.measure)

    def enlarged(self, margin: ArrayLike) -> "Box":
        """The box with a margin on every side.

        An expansion on it has its large boundary errors outside (Vořechovský 2008, section 3.3).

        Args:
            margin: The distance to add: one number, or one for each axis.

        Returns:
            A new `Box`.

        Example:
            >>> import rfjax as rf
            >>> rf.Box(0, 10).enlarged(2).measure
            14.0
        """
        margin = on_host("margin", margin)
        if margin.shape not in ((), (self.dimension,)):
            raise ValueError(f"margin must be one number or {self.dimension}, got {show(margin)}.")
        return Box(self.lower - margin, self.upper + margin)

    def _counts(self, counts: Any) -> list[int]:
        each = list(counts) if np.ndim(counts) else [counts] * self.dimension
        if len(each) != self.dimension:
            raise ValueError(
                f"counts must be one count or one per axis ({self.dimension}), got {counts}."
            )
        each = [as_count("counts", count) for count in each]
        size = math.prod(each)
        require_memory(6 * size * len(each), f"A grid of {size:,} points", "Use lower counts.")
        return each

    def _place(self, unit: np.ndarray) -> Float[np.ndarray, "P d"]:
        """Points of the unit cube, mapped into the box."""
        return np.where(unit == 1, self.upper, self.lower + unit * (self.upper - self.lower))

    def _scatter(self, count: int) -> Quadrature:
        unit = lattice(count, self.dimension)
        return Quadrature(self._place(unit), np.full(len(unit), self.measure / len(unit)))

    def _extremes(self) -> Float[np.ndarray, "P d"]:
        return self.grid({1: 3, 2: 41, 3: 13}.get(self.dimension, 3 if self.dimension < 8 else 1))
