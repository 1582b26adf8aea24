"""Exodus II, with its blocks as regions and its element numbers."""

import collections
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from ..._utils.text import Decoder
from ..elements import ELEMENTS
from .contents import Contents, in_order, require_cells

_SHAPES = {
    "SPHERE|CIRCLE": "vertex",
    "BEAM|BAR|TRUSS|EDGE": "line",
    "TRI": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "WEDGE": "wedge",
    "HEX": "hexahedron",
}


def read_exodus(path: Path, decode: Decoder) -> Contents:
    try:
        with import_extra("netCDF4", "formats").Dataset(path) as file:
            file.set_auto_mask(False)
            return in_order(_contents(file.variables, decode))
    except (OSError, KeyError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"it is not a whole Exodus file ({error}).") from None


def _contents(variables: Any, decode: Decoder) -> Contents:
    blocks = sorted(int(name[7:]) for name in variables if re.fullmatch(r"connect\d+", name))
    if any(name.startswith(("facconn", "ebepecnt")) for name in variables):
        raise ValueError("its blocks of polygons or polyhedra are not read. Mesh with other cells.")
    require_cells(sum(len(variables[f"connect{k}"]) for k in blocks))
    axes = [variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables]
    points = np.transpose(axes or variables["coord"][:])
    cells = []
    regions = collections.defaultdict(list)  # Blocks may share a name.
    first = 0
    for k in blocks:
        nodes = variables[f"connect{k}"][:].astype(np.int64) - 1
        kind = _kind(variables[f"connect{k}"].elem_type.upper(), nodes.shape[1])
        cells.append((kind, nodes))
        name = variables["eb_names"][k - 1].tobytes() if "eb_names" in variables else b""
        name = decode(name.partition(b"\0")[0], "the name of a block").strip()
        regions[name or str(variables["eb_prop1"][k - 1])].append(first + np.arange(len(nodes)))
        first += len(nodes)
    labels, node_labels = (
        np.array(variables[name][:]) if name in variables else np.arange(1, count + 1)
        for name, count in (("elem_num_map", first), ("node_num_map", len(points)))
    )
    joined = {name: np.concatenate(parts) for name, parts in regions.items()}
    return Contents(points, cells, joined, labels, node_labels)


def _kind(name: str, count: int) -> str:
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, name)), name.lower())
    linear = shape not in ELEMENTS or count == ELEMENTS[shape].corners
    return shape if linear else f"{shape}{count}"
