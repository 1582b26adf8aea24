"""The shapes of Abaqus' and CalculiX's elements, by their names."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .listing import PYRAMID_AS_BRICK


class Shape(NamedTuple):
    kind: str
    order: Sequence[int]  # where the cell's nodes are among the element's
    counts: range  # of the element's nodes


def _shape(kind: str, count: int, order: Sequence[int] = (), max_nodes: int = 0) -> Shape:
    return Shape(kind, order or range(count), range(count, max(max_nodes, count) + 1))


_LINES = {2: _shape("line", 2), 3: _shape("line3", 3, [0, 2, 1])}
_PLANE = {
    3: _shape("triangle", 3),
    4: _shape("quad", 4),
    6: _shape("triangle6", 6),
    8: _shape("quad8", 8),
    9: _shape("quad9", 9),
}
_SOLID = {
    4: _shape("tetra", 4),
    5: _shape("hexahedron", 5, PYRAMID_AS_BRICK),
    6: _shape("wedge", 6),
    8: _shape("hexahedron", 8),
    10: _shape("tetra10", 10),
    15: _shape("wedge15", 15, max_nodes=18),
    20: _shape("hexahedron20", 20),
    27: _shape("hexahedron20", 20, max_nodes=27),  # the nodes on the faces are optional
}
_IN_A_PLANE = r"(?:CPEG?|CPS|CG?AX|DCC?AX|ACAX|(?:DCC?|AC|EMC)2D)(\d)[A-Z]*"
# The group of each pattern is the number of nodes. Letters after it (reduced, hybrid, modified,
# pore pressure, thermal) change no shape. Nor does the 5 of thin shells, as in STRI65 and S8R5.
_FAMILIES = (
    (r"(?:C|DC|DCC|AC|Q|EC|EMC)3D(\d+)[A-Z]*", _SOLID),
    (_IN_A_PLANE, _PLANE),
    (r"(?:S|DS|M3D|R3D|STRI)(\d)5?[A-Z]*5?", _PLANE),
    (r"(?:T[23]D|(?:DCC?|AC)1D)(\d)[A-Z]*", _LINES),
)


def is_plane(name: str) -> bool:
    """Whether an element is plane or axisymmetric, and so has no z."""
    return bool(re.fullmatch(_IN_A_PLANE, name))


def is_rigid(name: str) -> bool:
    return name.startswith("R3D")


@functools.lru_cache
def shape_of(name: str) -> Shape | None:
    """The cell shape for an element's name, or None if the name is unknown.

    Shells, trusses and beams have one too, for a deck that holds nothing thicker.
    """
    # The last digit of a beam is its order: 2 is quadratic, with three nodes.
    if beam := re.fullmatch(r"B[23]([123])[A-Z]*", name):
        return _LINES[3 if beam[1] == "2" else 2]
    for pattern, shapes in _FAMILIES:
        if match := re.fullmatch(pattern, name):
            return shapes.get(int(match[1]))
    return None
