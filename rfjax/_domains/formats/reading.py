"""Choosing the reader for a mesh file."""

from pathlib import Path

from ..._utils.text import Decoder
from .abaqus import read_deck
from .contents import Contents
from .exodus import read_exodus
from .flac3d import read_flac3d
from .gmsh import read_gmsh
from .kratos import read_kratos
from .med import read_med
from .meshio_reader import read_with_meshio
from .nastran import read_nastran

_READERS = {
    (".inp", ".inp.gz"): read_deck,
    (".e", ".exo", ".ex2", ".g"): read_exodus,
    (".bdf", ".nas", ".fem"): read_nastran,
    (".med",): read_med,
    (".mdpa",): read_kratos,
    (".f3grid",): read_flac3d,
}


def read_mesh(path: Path, decode: Decoder) -> Contents:
    with open(path, "rb") as file:
        start = file.read(64).removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start:
        raise ValueError("the file is empty.")
    if start.startswith((b"$MeshFormat", b"$Comments")):  # ANSYS has the same extension
        return read_gmsh(path, decode).highest()
    for endings, reader in _READERS.items():
        if path.name.lower().endswith(endings):
            return reader(path, decode).highest()
    return read_with_meshio(path).highest()
