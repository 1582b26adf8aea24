"""The formats that meshio reads."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from .contents import Contents, Regions, by_tag

# The cell arrays in which formats keep a material's number.
_TAGS = ("MaterialIDs", "nastran:ref", "medit:ref", "avsucd:material", "tetgen:ref", "netgen:index")


def import_meshio() -> Any:
    """meshio, which is slow to import, with the one cell type that its tables forget."""
    import meshio

    meshio._mesh.topological_dimension.setdefault("wedge15", 3)
    return meshio


def read_foreign(path: Path) -> Contents:
    suffix = path.suffix.lower()
    if suffix in (".bdf", ".nas", ".fem"):
        mesh = _read(_bulk_data(path), "nastran")
        labels = np.concatenate(mesh.cells_id or [[]])
        node_labels = mesh.points_id
    else:
        mesh = _read(path)
        labels, node_labels = _med_numbers(path) if suffix == ".med" else _kept_numbers(mesh)
    cells = [(block.type, block.data) for block in mesh.cells]
    return Contents(mesh.points, cells, _regions(mesh), labels, node_labels)


def _read(source: Any, kind: str | None = None) -> Any:
    meshio = import_meshio()
    printed = io.StringIO()
    try:
        # meshio prints each reader's complaint, and exits the process when all have failed.
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(source, kind)
    except ImportError as error:
        import_extra(error.name or "h5py", "formats")
        raise
    except (Exception, SystemExit) as error:
        said = " ".join(printed.getvalue().split()) or "it is not in the format of its extension"
        reason = said if isinstance(error, SystemExit) else f"meshio stops with {error!r}"
        raise ValueError(
            f"{reason.rstrip('.')}. Check that the file is whole and that its extension matches "
            "its format (.msh, .vtu, .vtk, .inp, ...)."
        ) from None


def _bulk_data(path: Path) -> io.StringIO:
    """A Nastran file as meshio needs it. Gmsh writes no BEGIN BULK."""
    text = path.read_text("latin-1")
    if re.search(r"^INCLUDE", text, re.M | re.I):
        raise ValueError("its INCLUDE is not followed. Export the whole mesh to one file.")
    if not all(re.search(f"^{card}", text, re.M) for card in ("GRID", "ENDDATA")):
        raise ValueError("it has no GRID cards, or no ENDDATA. Check that the file is whole.")
    # meshio joins a line that begins with blanks only to one that fills all 80 columns.
    text = re.sub(r"^[^,\n]{72,79}(?=\n {8})", lambda line: line[0].ljust(80), text, flags=re.M)
    return io.StringIO(text if re.search(r"^\s*BEGIN BULK", text, re.M) else f"BEGIN BULK\n{text}")


def _whole(mesh: Any, name: str) -> np.ndarray | None:
    """A cell array of integers through all blocks."""
    if name not in mesh.cell_data:
        return None
    values = np.concatenate([np.ravel(block) for block in mesh.cell_data[name]])
    whole = values.dtype.kind in "iu" and len(values) == sum(map(len, mesh.cells))
    return values if whole else None


def _kept_numbers(mesh: Any) -> tuple[Any, Any]:
    """rfjax's own files, and FLAC3D's."""
    labels = _whole(mesh, "label" if "label" in mesh.cell_data else "cell_ids")
    return (None if "instance" in mesh.cell_data else labels), None


def _med_numbers(path: Path) -> tuple[Any, Any]:
    with import_extra("h5py", "formats").File(path) as file:
        [mesh] = file["ENS_MAA"].values()
        [mesh] = [mesh] if "NOE" in mesh else mesh.values()
        labels, node_labels = (
            np.concatenate([x["NUM"] for x in groups]) if all("NUM" in x for x in groups) else None
            for groups in (list(mesh["MAI"].values()), [mesh["NOE"]])
        )
        return labels, node_labels


def _regions(mesh: Any) -> Regions:
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise ValueError("its GRID cards are in local coordinate systems. Export global ones.")
    regions: Regions = {}
    for name in _TAGS:
        if (tags := _whole(mesh, name)) is not None:
            regions |= by_tag(tags)
    if (tags := _whole(mesh, "cell_tags")) is not None:  # MED's families, each in some groups
        families = getattr(mesh, "cell_tags", {})
        for name in dict.fromkeys(name for names in families.values() for name in names):
            own = [tag for tag, names in families.items() if name in names]
            regions[name] = np.flatnonzero(np.isin(tags, own))
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for name, members in mesh.cell_sets.items():
        if len(members) == len(mesh.cells):
            parts = [a + np.asarray(i, int) for a, i in zip(starts, members) if i is not None]
            regions[name] = np.concatenate([np.zeros(0, int), *parts])
    return regions
