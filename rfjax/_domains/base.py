"""What the methods ask of a domain, and the simplest one: points with weights."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from .._utils.arrays import ArrayLike, traced
from .._utils.checks import as_numbers
from .._utils.messages import show
from .._utils.points import coordinates

RULES = ("midpoint", "trapezoid", "gauss")


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["points", "weights"], meta_fields=[]
)
@dataclasses.dataclass(frozen=True, eq=False)
class Quadrature:
    """Points with weights. It stands for a domain wherever one is asked for.

    Args:
        points: Coordinates of shape `(P, d)`.
        weights: The length, area or volume that each point stands for, of shape `(P,)`.

    Example:
        >>> import rfjax as rf
        >>> points, weights = rf.Box(0, 4).quadrature(2)
        >>> points.tolist(), weights.tolist()
        ([[1.0], [3.0]], [2.0, 2.0])
    """

    points: Any
    weights: Any

    def __iter__(self) -> Any:
        return iter((self.points, self.weights))


class Domain(abc.ABC):
    """A region of space. It lives on the host in float64, and is a constant under `jit`."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number d of coordinates."""

    @property
    @abc.abstractmethod
    def measure(self) -> float:
        """The total length, area or volume."""

    @abc.abstractmethod
    def _scatter(self, count: int) -> Quadrature:
        """At least `count` evenly spread points that line up with no grid and no mesh node."""

    @abc.abstractmethod
    def _extremes(self) -> Float[np.ndarray, "P d"]:
        """Points where errors tend to peak: corners, edges and centres."""


def as_domain(domain: Domain | Quadrature | ArrayLike) -> Domain | Quadrature:
    """A bare point cloud becomes a rule with equal weights that sum to 1."""
    if isinstance(domain, Domain):
        return domain
    if not isinstance(domain, Quadrature):
        if isinstance(domain, tuple) and len(domain) == 2:
            raise TypeError(
                "domain is a pair, which is ambiguous. Pass rf.Box(lower, upper), "
                "rf.Quadrature(points, weights), or a list of points."
            )
        points = coordinates(domain, "domain")
        return Quadrature(points, np.full(len(points), 1 / len(points)))
    points = coordinates(domain.points)
    weights = as_numbers("weights", domain.weights)
    if weights.shape != (len(points),):
        raise ValueError(
            f"weights must have one entry for each of the {len(points)} points, "
            f"got shape {weights.shape}."
        )
    if not traced(weights) and (weights.min() < 0 or weights.max() == 0):
        raise ValueError(f"weights must not be negative, nor all zero; got {show(weights)}.")
    return Quadrature(points, weights)


def line_rule(rule: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Abscissae and weights on [0, 1]."""
    if rule == "midpoint":
        return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    if rule == "gauss":
        x, w = scipy.special.roots_legendre(count)
        return (x + 1) / 2, w / 2
    if count < 2:
        raise ValueError(f"The trapezoid rule needs at least 2 points per axis, got {count}.")
    weights = np.full(count, 1 / (count - 1))
    weights[[0, -1]] /= 2
    return np.linspace(0, 1, count), weights


def tensor_points(axes: list[np.ndarray]) -> Float[np.ndarray, "P d"]:
    """Every combination of the axes' values, the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def tensor_rule(rules: list[tuple[np.ndarray, np.ndarray]]) -> Quadrature:
    axes, weights = map(list, zip(*rules))
    return Quadrature(tensor_points(axes), tensor_points(weights).prod(axis=1))


@functools.lru_cache(maxsize=16)
def lattice(count: int, dimension: int, folded: bool = True) -> Float[np.ndarray, "P d"]:
    """A Korobov lattice in the unit cube, of the first prime size from `count`.

    Each axis alone sees a fine midpoint rule, whatever the anisotropy, and the prime size keeps the
    points from lining up with nodes, where errors are at their smallest. Folding makes it
    integrate better; unfolded, it is more evenly spread.
    """
    while any(count % k == 0 for k in range(2, math.isqrt(count) + 1)):
        count += 1
    index = np.arange(count)[:, None]

    def residues(generator: int) -> np.ndarray:
        return index * [pow(generator, k, count) for k in range(dimension)] % count

    def worst_case_error(generator: int) -> float:
        """The usual criterion P₂ of a lattice rule."""
        x = residues(generator) / count
        return np.prod(1 + 6 * (x * x - x + 1 / 6), axis=1).mean()

    # Generators from multiples of the golden ratio, which are spread evenly.
    candidates = (np.arange(1, 49) * 0.6180339887 % 1 * count).astype(int).tolist()
    best = residues(min(candidates, key=worst_case_error))
    return 1 - np.abs(2 * (best + 0.25) / count - 1) if folded else (best + 0.5) / count
