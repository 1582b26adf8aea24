"""Kratos' .mdpa files. Sub model parts and property numbers are the regions."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

from ..._utils.messages import warn
from ..._utils.text import Decoder
from ..blocks import rank
from .contents import Contents, in_order
from .listing import PYRAMID_AS_BRICK, Listing, integers, read_lines, reals

# By the number of nodes.
_LINES = {1: "vertex", 2: "line", 3: "line3"}
_SURFACES = {**_LINES, 3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLIDS = {**_SURFACES, 4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10"}
_SOLIDS |= {15: "wedge15", 20: "hexahedron20", 27: "hexahedron27"}
# In an element's name. An interface has the nodes of a cell, but no thickness and no soil.
_INTERFACE = re.compile("Interface|Cohesive|Piping|Joint")
_LINE = re.compile("Line(?![a-z])|Beam|Truss|Cable|Spring")
_SURFACE = re.compile("2D|Triangle|Quadrilateral|Membrane|Surface|(?<!Solid)Shell")


def read_kratos(path: Path, decode: Decoder) -> Contents:
    """Newer files list geometries, from which the solver makes its elements."""
    elements = Listing()
    geometries = Listing()
    properties = collections.defaultdict(list)
    counts: collections.Counter[tuple[Listing, str, str]] = collections.Counter()
    for line, blocks, fields in _rows(path, decode):
        block, name = blocks[-1]
        if block == "Nodes":
            for listing in (elements, geometries):
                listing.add_node(integers(fields[:1], line)[0], reals(fields[1:4], line))
        elif block == "Elements" and len(fields) > 2:
            number, group, *nodes = integers(fields, line)
            counts[elements, name, _add(elements, name, number, nodes, line)] += 1
            properties[str(group)].append(number)
        elif block in ("Elements", "Geometries"):
            number, *nodes = integers(fields, line)
            kind = _add(geometries, name, number, nodes if block == "Geometries" else [], line)
            counts[geometries, name, kind] += 1
        elif block in ("SubModelPartElements", "SubModelPartGeometries"):
            listing = elements if block.endswith("Elements") else geometries
            names = [name for kind, name in blocks if kind == "SubModelPart"]
            for depth in range(1, len(names) + 1):  # A part holds all that its own parts hold.
                listing.groups[".".join(names[:depth])].extend(integers(fields, line))
    for name, numbers in properties.items():
        elements.groups[f"properties {name}" if name in elements.groups else name].extend(numbers)
    ranks = [max((rank(kind) for kind, _ in x.kinds), default=-1) for x in (elements, geometries)]
    if ranks[0] == ranks[1] >= 0:
        raise ValueError("it lists cells both as Elements and as Geometries. Export only one kind.")
    listing = elements if ranks[0] > ranks[1] else geometries
    # Geometries of a lower dimension are mostly those of the boundary conditions.
    left_out = [
        f"{count:,} {name}"
        for (own, name, kind), count in counts.items()
        if own is listing and rank(kind) < max(ranks)
        if own is elements or _INTERFACE.search(name)
    ]
    if left_out:
        counted = ", ".join(left_out)
        warn(f"Elements that are no {max(ranks)}-D continuum are left out of the mesh: {counted}.")
    return in_order(listing.contents())


def _add(listing: Listing, name: str, number: int, nodes: list[int], line: int) -> str:
    """Return its kind. One that cannot be a cell is held as a point, since parts may name it."""
    kinds = _LINES if _LINE.search(name) else _SURFACES if _SURFACE.search(name) else _SOLIDS
    if nodes and (_INTERFACE.search(name) or (kinds is _LINES and len(nodes) > 3)):
        listing.add_element(number, "vertex", nodes[:1])
        return "vertex"
    stated = re.search(r"[23]D(\d+)N?", name)
    if len(nodes) not in kinds or (stated and int(stated[1]) != len(nodes)):
        raise ValueError(
            f"the {name} in line {line} has {len(nodes)} nodes, which is no shape of first or "
            "second order with that name. Correct it, or export the mesh as .msh or .vtu."
        )
    if (kind := kinds[len(nodes)]) == "pyramid":
        kind = "hexahedron"
        nodes = [nodes[k] for k in PYRAMID_AS_BRICK]
    listing.add_element(number, kind, nodes)
    return kind


def _rows(path: Path, decode: Decoder) -> Iterator[tuple[int, list[tuple[str, str]], list[str]]]:
    """Each line of data, with the kind and the name of each block around it."""
    blocks: list[tuple[str, str]] = []
    for line, text in read_lines(path, decode):
        if not (fields := text.partition("//")[0].split()):
            continue
        if fields[0] == "Begin" and fields[1:]:
            blocks.append((fields[1], " ".join(fields[2:])))
        elif not blocks or (fields[0] == "End" and fields[1:2] != [blocks[-1][0]]):
            raise ValueError(f"line {line} belongs to no block, or ends another than the open one.")
        elif fields[0] == "End":
            blocks.pop()
        else:
            yield line, blocks, fields
    if blocks:
        raise ValueError(f"its block {blocks[-1][0]} has no end. Check that the file is whole.")
