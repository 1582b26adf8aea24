"""The formats that meshio reads. It drops cells that it does not know, so they are counted too."""

import base64
import contextlib
import io
import mmap
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._utils.checks import import_extra
from ..._utils.messages import warn
from ..blocks import rank
from .contents import Contents, Regions, by_tag, require_cells, require_text

# The cell arrays in which formats keep a material's number, and the names that programs give them.
_TAGS = ("MaterialIDs", "medit:ref", "avsucd:material", "tetgen:ref", "netgen:index")
_LIKE_A_TAG = re.compile(
    r"(cell|elem(ent)?|gmsh)?[\W_]?(mat(erial)?|region|group|physical|block|zone|layer|(sub)?domain"
    r"|attribute|entity)s?[\W_]?(ids?|no|nr|num(ber)?|index|tags?)?",
    re.IGNORECASE,
)
# What gives the number of cells in each part of a file.
_COUNTS = {
    ".vtu": rb"<Piece\b[^>]*\bNumberOfCells\s*=\s*[\"']\s*(\d+)",
    ".vtk": rb"(?im)^\s*CELL_TYPES\s+(\d+)",
    ".xdmf": rb"<Topology\b[^>]*\b(?:NumberOfElements|Dimensions)\s*=\s*[\"']\s*(\d+)",
}
_CONVERT = "Convert it to .msh or .vtu, with Gmsh or ParaView."


def import_meshio() -> Any:
    """meshio, which is slow to import, with two of its faults mended."""
    import meshio

    meshio._mesh.topological_dimension.setdefault("wedge15", 3)
    meshio.vtu._vtu.base64 = SimpleNamespace(b64decode=_first_block, b64encode=base64.b64encode)
    return meshio


def _first_block(text: str) -> bytes:
    """Base64 up to its first padding. A VTU file has one block after another.

    meshio expects decoding to stop there, but the latest Pythons go on, and garble the numbers.
    """
    block, padding, _ = text.partition("=")
    return base64.b64decode(block + 2 * padding)


def read_with_meshio(path: Path) -> Contents:
    suffix = path.suffix.lower().replace(".xmf", ".xdmf")
    stated = _stated_count(path, suffix)
    if stated is None:
        require_text(path.stat().st_size)
    else:
        require_cells(stated)
    if suffix in (".dat", ".tec") and len(_found(path, rb"(?im)^\s*(ZONE)\b")) > 1:
        raise ValueError(f"of a Tecplot file with several zones, only one can be read. {_CONVERT}")
    mesh = _read(path)
    cells = [(block.type, block.data) for block in mesh.cells]
    count = sum(len(nodes) for _, nodes in cells)
    if stated not in (None, count):
        raise ValueError(
            f"it has {stated:,} cells, and only {count:,} are of types that can be read. Convert "
            "voxels, strips and the like, as with ParaView's filter Tetrahedralize."
        )
    if suffix == ".msh" and all(rank(kind) < mesh.points.shape[1] for kind, _ in cells):
        raise ValueError(
            f"a Fluent mesh lists faces, from which its cells are not built. {_CONVERT}"
        )
    if stated is None:
        warn(
            f"{path.name} is read by meshio, which leaves out what it does not know. It gave "
            f"{count:,} cells, and nothing vouches that these are all, or for their numbers and "
            f"regions. Check them. Or else: {_CONVERT}"
        )
    labels = _whole(mesh, "label" if "label" in mesh.cell_data else "cell_ids")
    if "instance" in mesh.cell_data:  # rfjax wrote it, and the labels repeat in each instance.
        labels = None
    return Contents(mesh.points, cells, _regions(mesh), labels)


def _found(path: Path, pattern: bytes) -> list[bytes]:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        return re.findall(pattern, raw)


def _stated_count(path: Path, suffix: str) -> int | None:
    """The number of cells that the file itself gives, or None."""
    counts = _found(path, _COUNTS[suffix]) if suffix in _COUNTS else []
    if len(counts) > 1:
        raise ValueError(
            f"it is in {len(counts)} pieces, of which meshio reads only one. Join them: in "
            "ParaView, apply Merge Blocks or Clean to Grid, and save the result as .vtu."
        )
    return int(counts[0]) if counts else None


def _read(path: Path) -> Any:
    meshio = import_meshio()
    printed = io.StringIO()
    try:
        # meshio prints each reader's complaint, and exits the process when all have failed.
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except ImportError as error:
        import_extra(error.name or "h5py", "formats")
        raise
    except (Exception, SystemExit) as error:
        said = " ".join(printed.getvalue().split()) or "it is not in the format of its extension"
        reason = said if isinstance(error, SystemExit) else f"meshio stops with {error!r}"
        raise ValueError(
            f"{reason.rstrip('.')}. Check that the file is whole and that its extension matches "
            f"its format (.msh, .vtu, .vtk, .inp, ...). If so, meshio cannot read it. {_CONVERT}"
        ) from None


def _whole(mesh: Any, name: str, floats_too: bool = False) -> np.ndarray | None:
    """A cell array of integers through all blocks."""
    if name not in mesh.cell_data:
        return None
    values = np.concatenate([np.ravel(block) for block in mesh.cell_data[name]])
    is_whole = values.dtype.kind in "iu"
    if floats_too and values.dtype.kind == "f":
        is_whole = bool(((np.abs(values) < 2**53) & (values == np.round(values))).all())
    return (
        values.astype(np.int64) if is_whole and len(values) == sum(map(len, mesh.cells)) else None
    )


def _regions(mesh: Any) -> Regions:
    """The first array of material numbers names its regions as "4", and others as "layer:4"."""
    regions: Regions = {}
    others = [name for name in mesh.cell_data if _LIKE_A_TAG.fullmatch(name) and name not in _TAGS]
    for name in (*_TAGS, *others):
        if (tags := _whole(mesh, name, floats_too=True)) is not None:
            prefix = f"{name}:" if regions else ""
            regions |= {prefix + tag: members for tag, members in by_tag(tags).items()}
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for name, members in mesh.cell_sets.items():
        if len(members) == len(mesh.cells):
            parts = [a + np.asarray(i, int) for a, i in zip(starts, members) if i is not None]
            regions[name] = np.concatenate([np.zeros(0, int), *parts])
    return regions
