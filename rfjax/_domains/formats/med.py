"""Salome's MED files. Groups of cells are the regions."""

import collections
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from .contents import Contents, Regions, by_tag, require_cells
from .listing import PYRAMID_AS_BRICK
from .node_order import in_order

_KINDS = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6"},
    **{"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10"},
    **{"PE6": "wedge", "P15": "wedge15", "P18": "wedge18", "PY5": "hexahedron"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}


def read_med(path: Path) -> Contents:
    h5py = import_extra("h5py", "formats")
    try:
        with h5py.File(path) as file:
            return in_order(_contents(file))
    except (OSError, KeyError, IndexError) as error:
        raise ValueError(f"it is not a whole MED file with a mesh of cells ({error}).") from None


def _contents(file: Any) -> Contents:
    name, mesh = _only(file["ENS_MAA"], "meshes")
    dimension = mesh.attrs["ESP"]
    if mesh.attrs.get("REP", 0):
        raise ValueError("its coordinates are cylindrical or spherical. Export Cartesian ones.")
    if "NOE" not in mesh:
        _, mesh = _only(mesh, "steps")
    blocks = dict(mesh["MAI"])
    if unknown := sorted(set(blocks) - set(_KINDS)):
        raise ValueError(f"its cells of the type {unknown[0]} are not read. Mesh with other ones.")
    counts = [int(block["NOD"].attrs["NBR"]) for block in blocks.values()]
    require_cells(sum(counts))
    cells = []
    tags = [np.zeros(0, int)]
    for (code, block), count in zip(blocks.items(), counts):
        nodes = block["NOD"][()].reshape(-1, count).T - 1
        cells.append((_KINDS[code], nodes[:, PYRAMID_AS_BRICK] if code == "PY5" else nodes))
        tags.append(block["FAM"][()] if "FAM" in block else np.zeros(count, int))
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
    regions = _regions(families.get("ELEME", {}), by_tag(np.concatenate(tags)))
    points = mesh["NOE/COO"][()].reshape(dimension, -1).T
    return Contents(
        points, cells, regions, _numbers(list(blocks.values())), _numbers([mesh["NOE"]])
    )


def _only(group: Any, what: str) -> tuple[str, Any]:
    if len(group) != 1:
        raise ValueError(f"it holds {len(group)} {what}. Export only one.")
    return next(iter(group.items()))


def _numbers(groups: list[Any]) -> np.ndarray | None:
    is_numbered = groups and all("NUM" in group for group in groups)
    return np.concatenate([group["NUM"] for group in groups]) if is_numbered else None


def _regions(families: Any, members: Regions) -> Regions:
    """A cell has one family, and a family is in any number of groups."""
    parts = collections.defaultdict(list)
    for family in families.values():
        if "GRO" in family and (own := members.get(str(family.attrs["NUM"]))) is not None:
            for row in family["GRO/NOM"][()]:
                parts[_name(row.tobytes())].append(own)
    return {name: np.concatenate(own) for name, own in parts.items()}


def _name(raw: bytes) -> str:
    raw = raw.partition(b"\0")[0].strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
