"""Salome's MED files. Groups of cells are the regions."""

import collections
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from ..._utils.text import Decoder
from .contents import Contents, Regions, by_tag, in_order, require_cells
from .listing import PYRAMID_AS_BRICK

_KINDS = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6"},
    **{"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10"},
    **{"PE6": "wedge", "P15": "wedge15", "P18": "wedge18", "PY5": "hexahedron"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}
NAME_BYTES = 80  # of each group, in every version


def read_med(path: Path, decode: Decoder) -> Contents:
    h5py = import_extra("h5py", "formats")
    try:
        with h5py.File(path) as file:
            return in_order(_contents(file, decode))
    except (OSError, KeyError, IndexError) as error:
        raise ValueError(f"it is not a whole MED file with a mesh of cells ({error}).") from None


def _contents(file: Any, decode: Decoder) -> Contents:
    name, mesh = _only(file["ENS_MAA"], "meshes")
    step = mesh if "NOE" in mesh else _only(mesh, "steps")[1]  # MED 2 has no steps.
    coordinates = step["NOE/COO"]
    if mesh.attrs.get("REP", 0) or coordinates.attrs.get("REP", 0):
        raise ValueError("its coordinates are cylindrical or spherical. Export Cartesian ones.")
    blocks = dict(step["MAI"])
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
    families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
    regions = _regions(families.get("ELEME", {}), by_tag(np.concatenate(tags)), decode)
    points = coordinates[()].reshape(-1, coordinates.attrs["NBR"]).T
    return Contents(
        points, cells, regions, _numbers(list(blocks.values())), _numbers([step["NOE"]])
    )


def _only(group: Any, what: str) -> tuple[str, Any]:
    if len(group) != 1:
        raise ValueError(f"it holds {len(group)} {what}. Export only one.")
    return next(iter(group.items()))


def _numbers(groups: list[Any]) -> np.ndarray | None:
    is_numbered = groups and all("NUM" in group for group in groups)
    return np.concatenate([group["NUM"] for group in groups]) if is_numbered else None


def _regions(families: Any, members: Regions, decode: Decoder) -> Regions:
    """A cell has one family, and a family is in any number of groups."""
    parts = collections.defaultdict(list)
    for family in families.values():
        if "GRO" in family and (own := members.get(str(family.attrs["NUM"]))) is not None:
            names = family["GRO/NOM"][()].tobytes()
            for start in range(0, len(names) - NAME_BYTES + 1, NAME_BYTES):
                name = names[start : start + NAME_BYTES].partition(b"\0")[0]
                parts[decode(name, "the name of a group").strip()].append(own)
    return {name: np.concatenate(own) for name, own in parts.items()}
