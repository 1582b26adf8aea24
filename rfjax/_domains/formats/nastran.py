"""Nastran's bulk data, in small, large or free fields. Property numbers are the regions."""

import collections
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._utils.messages import warn
from ..._utils.text import Decoder
from .contents import Contents, in_order
from .listing import PYRAMID_AS_BRICK, Listing, integers, read_lines, real, reals

Shapes = dict[int, tuple[str, Sequence[int]]]  # by the number of nodes: the cell, and their order

_LINES: Shapes = {2: ("line", range(2))}
_TRIANGLES: Shapes = {3: ("triangle", range(3)), 6: ("triangle6", range(6))}
_QUADS: Shapes = {4: ("quad", range(4)), 8: ("quad8", range(8)), 9: ("quad9", range(9))}
# Nastran puts the upright edges before the top ones.
_SOLIDS: dict[str, Shapes] = {
    "CTETRA": {4: ("tetra", range(4)), 10: ("tetra10", range(10))},
    "CPENTA": {6: ("wedge", range(6)), 15: ("wedge15", [*range(9), 12, 13, 14, 9, 10, 11])},
    "CHEXA": {
        8: ("hexahedron", range(8)),
        20: ("hexahedron20", [*range(12), *range(16, 20), *range(12, 16)]),
    },
    **dict.fromkeys(("CPYRAM", "CPYRA"), {5: ("hexahedron", PYRAMID_AS_BRICK)}),
}
# The shapes of the other cards, and how many of their fields may hold nodes.
_OTHERS: dict[str, tuple[Shapes, int]] = {
    name: (shapes, fields)
    for names, shapes, fields in [
        ("CROD CBAR CBEAM CTUBE", _LINES, 2),
        ("CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", _TRIANGLES, 3),
        ("CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX", _TRIANGLES, 6),
        ("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", _QUADS, 4),
        ("CQUAD8 CPLSTN8 CPLSTS8 CQUADX8", _QUADS, 8),
        ("CQUAD CQUAD9 CQUADX", _QUADS, 9),
    ]
    for name in names.split()
}
_LIKE_A_CELL = re.compile("C(HEX|TET|PENT|PYR|QUAD|QD|TRI|TRA|PLST|AX)|=")
_WRITE_OUT = "Export the whole mesh to one file, with each card written out."


class Card(NamedTuple):
    line: int
    name: str
    fields: list[str]


def read_nastran(path: Path, decode: Decoder) -> Contents:
    listing = Listing()
    left_out: collections.Counter[str] = collections.Counter()
    default_system = ""
    uses_default = False
    for card in _cards(path, decode):
        line, name, fields = card
        if name == "GRID":
            _check_system(fields[1], line)
            uses_default |= not fields[1]
            listing.add_node(integers(fields[:1], line)[0], reals([*fields, ""][2:5], line))
        elif name == "GRDSET":
            default_system = fields[1]
            default_line = line
        elif name in _SOLIDS or name in _OTHERS:
            _add_element(listing, card)
        elif _LIKE_A_CELL.match(name):
            raise ValueError(
                f"its card {name} in line {line} is not read. Export the mesh as .inp or .vtu."
            )
        elif name.startswith(("C", "RBE", "RBAR")) and not name.startswith("CORD"):
            left_out[name] += 1
    if uses_default and default_system:
        _check_system(default_system, default_line)
    if not listing.node_numbers:
        raise ValueError("it has no GRID cards. Export the mesh with its nodes.")
    if left_out:
        counted = ", ".join(f"{count:,} {name}" for name, count in left_out.items())
        warn(f"Cards that are no continuum elements are left out of the mesh: {counted}.")
    return in_order(listing.contents())


def _check_system(field: str, line: int) -> None:
    if field and integers([field], line) != [0]:
        raise ValueError(
            f"its GRID cards are in a local coordinate system (line {line}). Export global ones."
        )


def _add_element(listing: Listing, card: Card) -> None:
    line, name, fields = card
    shapes, most = _OTHERS.get(name) or (_SOLIDS[name], len(fields))
    # A node that is left out is blank or 0. So is a property that has the element's number.
    number, group, *nodes = integers([field or "0" for field in fields[: 2 + most]], line)
    while nodes and not nodes[-1]:
        nodes.pop()
    if len(nodes) not in shapes or 0 in nodes:
        counts = " or ".join(str(count) for count in shapes if count <= most or name in _SOLIDS)
        raise ValueError(
            f"the {name} in line {line} has {sum(map(bool, nodes))} nodes, and must have {counts} "
            "with none left out. Mesh at first order, or at incomplete second order."
        )
    kind, order = shapes[len(nodes)]
    listing.add_element(number, kind, [nodes[k] for k in order])
    listing.groups[str(group or number)].append(number)


def _cards(path: Path, decode: Decoder) -> Iterator[Card]:
    """Each card with the fields of all its lines."""
    card = None
    marker = ""
    open_marks: dict[str, str] = {}  # the names of cards whose continuation stands apart
    for line, text in _bulk_data(path, decode):
        first, fields, next_marker = _split(text)
        is_new = bool(first) and first[0] not in "+*"
        is_stray = (
            not is_new
            and bool(first[1:])
            and first[1:] != marker[1:]
            and (bool(marker[1:]) or first[1:] in open_marks)
        )
        if card is not None and not (is_new or is_stray):
            card.fields.extend(fields)
        else:
            if card is not None:
                if marker[1:]:
                    open_marks[marker[1:]] = card.name
                yield card
            if not is_new and _is_mesh_card(open_marks.get(first[1:], "GRID")):
                raise ValueError(
                    f"line {line} continues another card than the one before it. {_WRITE_OUT}"
                )
            # meshio ends the names of solids of second order with an underscore.
            card = Card(line, first.rstrip("*_ ") if is_new else "", fields)
        marker = next_marker
    if card is not None:
        yield card


def _is_mesh_card(name: str) -> bool:
    return name == "GRID" or name in _SOLIDS or name in _OTHERS


def _bulk_data(path: Path, decode: Decoder) -> Iterator[tuple[int, str]]:
    """The lines up to ENDDATA, in capitals and without comments. Gmsh writes no BEGIN BULK."""
    begin = re.compile(r"\s*BEGIN\s+BULK\s*(\$|$)", re.IGNORECASE)
    start = next((line for line, text in read_lines(path, decode) if begin.match(text)), 0)
    for line, text in read_lines(path, decode):
        text = text.partition("$")[0].upper().rstrip()
        if line < start and _is_mesh_card(name := _split(text)[0].rstrip("* ")):
            raise ValueError(
                f"its {name} in line {line} stands before BEGIN BULK, as in a superelement. "
                f"{_WRITE_OUT}"
            )
        if line <= start or not text:
            continue
        if text.lstrip().startswith("ENDDATA"):
            return
        if text.lstrip().startswith(("INCLUDE", "BEGIN")):
            raise ValueError(
                f"its {text.split()[0]:.7} in line {line} is not followed. {_WRITE_OUT}"
            )
        yield line, text
    raise ValueError("it has no ENDDATA. Check that the file is whole.")


def _split(text: str) -> tuple[str, list[str], str]:
    """A line's first field, its 8 small or 4 large fields of data, and its continuation mark."""
    if "," in text:
        first, *fields = (field.strip() for field in text.split(","))
        count = 4 if "*" in first else 8
        # A field such as +1 is a number among the data, and a continuation mark after them.
        is_after_data = len(fields) == count + 1 and (
            fields[-1][:1] in ("", "+") or math.isnan(real(fields[-1]))
        )
        marker = fields.pop() if is_after_data or re.match(r"\*|\+(?![\d.])", fields[-1]) else ""
        return first, fields + [""] * (-len(fields) % count if fields else count), marker
    text = text.expandtabs()
    first = text[:8].strip()
    width = 16 if "*" in first else 8
    return first, [text[k : k + width].strip() for k in range(8, 72, width)], text[72:80].strip()
