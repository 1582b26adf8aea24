"""Exodus II, with its blocks as regions and its element numbers."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from ..elements import ELEMENTS, linear_kind
from .contents import Contents

_SHAPES = {
    "SPHERE|CIRCLE": "vertex",
    "BEAM|BAR|TRUSS|EDGE": "line",
    "TRI": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "WEDGE": "wedge",
    "HEX": "hexahedron",
}


def read_exodus(path: Path) -> Contents:
    try:
        with import_extra("netCDF4", "formats").Dataset(path) as file:
            file.set_auto_mask(False)
            return _contents(file.variables)
    except (OSError, KeyError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"it is not a whole Exodus file ({error}).") from None


def _contents(variables: Any) -> Contents:
    axes = [variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables]
    points = np.transpose(axes or variables["coord"][:])
    blocks = sorted(int(name[7:]) for name in variables if re.fullmatch(r"connect\d+", name))
    cells = []
    regions = {}
    first = 0
    for k in blocks:
        nodes = variables[f"connect{k}"][:].astype(np.int64) - 1
        kind = _kind(variables[f"connect{k}"].elem_type.upper(), nodes.shape[1])
        cells.append((kind, _in_order(kind, nodes, points)))
        name = variables["eb_names"][k - 1].tobytes() if "eb_names" in variables else b""
        name = name.partition(b"\0")[0].decode(errors="replace").strip()
        regions[name or str(variables["eb_prop1"][k - 1])] = first + np.arange(len(nodes))
        first += len(nodes)
    labels, node_labels = (
        np.array(variables[name][:]) if name in variables else np.arange(1, count + 1)
        for name, count in (("elem_num_map", first), ("node_num_map", len(points)))
    )
    return Contents(points, cells, regions, labels, node_labels)


def _kind(name: str, count: int) -> str:
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, name)), name.lower())
    linear = shape not in ELEMENTS or count == ELEMENTS[shape].corners
    return shape if linear else f"{shape}{count}"


def _in_order(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Writers differ in the order of the nodes after the corners, so their places decide."""
    if kind not in ELEMENTS or kind == linear_kind(kind) or ELEMENTS[kind].dimension < 3:
        return nodes
    from scipy.optimize import linear_sum_assignment  # slow to import

    k = ELEMENTS[kind].corners
    x = points[nodes[:: 1 + len(nodes) // 1000]]
    expected = ELEMENTS[linear_kind(kind)].shape(ELEMENTS[kind].nodes[k:]) @ x[:, :k]
    misses = np.sum((expected[:, :, None] - x[:, None, k:]) ** 2, axis=(0, 3))
    return nodes[:, [*range(k), *(k + linear_sum_assignment(misses)[1])]]
