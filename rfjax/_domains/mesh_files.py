"""Reading mesh files through meshio."""

import contextlib
import io
import os
from typing import Any

import numpy as np

from .._limits import require_readable

# meshio 5.3 leaves Gmsh's 18-node wedges in Gmsh's order, unlike its other cells.
_GMSH_WEDGE18 = [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]


def import_meshio() -> Any:
    """meshio, which is slow to import, with the one cell type that its tables forget."""
    import meshio

    meshio._mesh.topological_dimension.setdefault("wedge15", 3)
    return meshio


def read_mesh(path: str | os.PathLike[str]) -> tuple[Any, Any, dict[str, np.ndarray]]:
    """The points, the cells of the highest dimension, and the named regions among those."""
    meshio, path = import_meshio(), require_readable(path, "mesh")
    kind = _format(path)
    try:
        # meshio prints each reader's complaint, and exits the process when all have failed.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.read(path, kind)
    except (Exception, SystemExit) as error:
        reason = "no reader accepts it" if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"Cannot read the mesh {path}: {reason}. Check that the file is whole and that its "
            "extension matches its format (.msh, .vtu, .vtk, .inp, ...)."
        ) from None

    for block in mesh.cells:
        if kind == "gmsh" and block.type == "wedge18":
            block.data = block.data[:, _GMSH_WEDGE18]
    highest = max((block.dim for block in mesh.cells), default=0)
    kept = [k for k, block in enumerate(mesh.cells) if block.dim == highest]
    starts = np.cumsum([0] + [len(mesh.cells[k]) for k in kept])
    regions = {}
    if "gmsh:physical" in mesh.cell_data and kept:
        tags = np.concatenate([mesh.cell_data["gmsh:physical"][k] for k in kept])
        names = {tag: name for name, (tag, dim) in mesh.field_data.items() if dim == highest}
        for tag in np.unique(tags[tags > 0]):
            regions[names.get(tag, str(tag))] = np.flatnonzero(tags == tag)
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:") and len(members) == len(mesh.cells):
            blocks = [(start, members[k]) for start, k in zip(starts, kept)]
            index = [start + int(i) for start, each in blocks if each is not None for i in each]
            if index:
                regions[name] = np.array(index)
    return mesh.points, [(mesh.cells[k].type, mesh.cells[k].data) for k in kept], regions


def _format(path: os.PathLike[str]) -> str | None:
    """Gmsh and ANSYS share an extension; naming the format keeps the true cause of a failure."""
    with open(path, "rb") as file:
        return "gmsh" if file.read(64).lstrip().startswith((b"$MeshFormat", b"$Comments")) else None
