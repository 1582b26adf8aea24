"""Reference elements: their shape functions and quadrature rules, in meshio's node order."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from .base import Quadrature, tensor_rule


@dataclasses.dataclass(frozen=True, eq=False)
class Element:
    """A Lagrange element on a product of simplices: a wedge is a triangle times a line."""

    simplices: tuple[int, ...]  # the dimension of each factor
    nodes: Float[np.ndarray, "k r"]
    powers: np.ndarray  # (k, r): the monomials that the shape functions span
    corners: int

    @property
    def dimension(self) -> int:
        return sum(self.simplices)

    @functools.cached_property
    def coefficients(self) -> Float[np.ndarray, "k k"]:
        return np.linalg.inv(_monomials(self.nodes, self.powers))

    def shape(self, x: Float[np.ndarray, "q r"]) -> Float[np.ndarray, "q k"]:
        return _monomials(x, self.powers) @ self.coefficients

    def gradient(self, x: Float[np.ndarray, "q r"]) -> Float[np.ndarray, "q r k"]:
        steps = np.eye(self.dimension, dtype=int)
        slopes = [self.powers @ e * _monomials(x, np.maximum(self.powers - e, 0)) for e in steps]
        return np.stack(slopes, axis=1) @ self.coefficients

    def gauss(self, order: int) -> Quadrature:
        """`order` points per axis, exact to degree `2 order − 1`; collapsed on simplices."""
        remaining = [k for size in self.simplices for k in reversed(range(size))]
        rules = [scipy.special.roots_sh_jacobi(order, k + 1, 1) for k in remaining]
        cube, weights = tensor_rule(rules)
        return Quadrature(self._collapse(cube), weights)

    def spread(self, cube: Float[np.ndarray, "q r"]) -> Float[np.ndarray, "q r"]:
        """Map uniform points of the unit cube to uniform points of the element."""
        remaining = np.array([k for size in self.simplices for k in reversed(range(size))])
        return self._collapse(1 - (1 - cube) ** (1 / (remaining + 1)))

    def _collapse(self, cube: np.ndarray) -> np.ndarray:
        """Duffy's map from the unit cube onto the element."""
        parts = np.split(cube, np.cumsum(self.simplices)[:-1], axis=1)
        left = [np.cumprod(np.insert(1 - u[:, :-1], 0, 1, axis=1), axis=1) for u in parts]
        return cube * np.hstack(left)


def _monomials(x: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.prod(x[:, None, :] ** powers, axis=-1)


def _element(simplices: tuple[int, ...], corners: Any, extra: str = "") -> Element:
    """`extra` lists the corners that each further node is the mean of."""
    corners = np.array(corners, dtype=float)
    nodes = np.array([*corners, *(corners[list(map(int, e))].mean(0) for e in extra.split())])

    def degrees(powers: tuple[int, ...]) -> list[int]:
        return [part.sum() for part in np.split(np.array(powers), np.cumsum(simplices)[:-1])]

    # Fewest quadratic factors first: that gives the linear, serendipity and full spaces in turn.
    powers = [p for p in itertools.product(range(3), repeat=sum(simplices)) if max(degrees(p)) < 3]
    powers.sort(key=lambda p: degrees(p).count(2))
    return Element(simplices, nodes, np.array(powers[: len(nodes)]), len(corners))


_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_QUAD = [(0, 0), (1, 0), (1, 1), (0, 1)]
_LINE = functools.partial(_element, (1,), [(0,), (1,)])
_TRI = functools.partial(_element, (2,), _TRIANGLE)
_SQUARE = functools.partial(_element, (1, 1), _QUAD)
_TETRA = functools.partial(_element, (3,), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)])
_WEDGE = functools.partial(_element, (2, 1), [(*p, z) for z in (0, 1) for p in _TRIANGLE])
_CUBE = functools.partial(_element, (1, 1, 1), [(*p, z) for z in (0, 1) for p in _QUAD])
_WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
_CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

ELEMENTS = {
    "line": _LINE(),
    "line3": _LINE("01"),
    "triangle": _TRI(),
    "triangle6": _TRI("01 12 20"),
    "quad": _SQUARE(),
    "quad8": _SQUARE("01 12 23 30"),
    "quad9": _SQUARE("01 12 23 30 0123"),
    "tetra": _TETRA(),
    "tetra10": _TETRA("01 12 20 03 13 23"),
    "wedge": _WEDGE(),
    "wedge15": _WEDGE(_WEDGE_EDGES),
    "wedge18": _WEDGE(_WEDGE_EDGES + " 0143 1254 2035"),
    "hexahedron": _CUBE(),
    "hexahedron20": _CUBE(_CUBE_EDGES),
    "hexahedron27": _CUBE(_CUBE_EDGES + " 0374 1265 0154 3267 0123 4567 01234567"),
}


def linear_kind(kind: str) -> str:
    """The name of the element with the same corners and no other nodes."""
    return kind.rstrip("0123456789")
