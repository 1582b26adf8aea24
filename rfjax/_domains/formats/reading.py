"""Choosing the reader for a mesh file."""

from pathlib import Path

from .abaqus import read_deck
from .contents import Contents
from .exodus import read_exodus
from .gmsh import read_gmsh
from .meshio_reader import read_foreign


def read_mesh(path: Path) -> Contents:
    with open(path, "rb") as file:
        start = file.read(64).removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start:
        raise ValueError("the file is empty.")
    if start.startswith((b"$MeshFormat", b"$Comments")):  # ANSYS has the same extension
        return read_gmsh(path).highest()
    if path.name.lower().endswith((".inp", ".inp.gz")):
        return read_deck(path).highest()
    if path.suffix.lower() in (".e", ".exo", ".ex2", ".g"):
        return read_exodus(path).highest()
    return read_foreign(path).highest()
