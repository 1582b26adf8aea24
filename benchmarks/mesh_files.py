"""Processor time and memory of reading meshes with a region for each cell, under a cap on memory.

Usage: python benchmarks/mesh_files.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

SIZES = (50_000, 500_000)
CAP = 3e9  # bytes of data, for each process
ROW = 1000  # cells


def nodes(count: int) -> Iterator[tuple[int, int, int]]:
    return ((k + 1, k % (ROW + 1), k // (ROW + 1)) for k in range((count // ROW + 1) * (ROW + 1)))


def cells(count: int, separator: str) -> Iterator[tuple[int, str]]:
    for k in range(count):
        a = k + k // ROW + 1
        yield k + 1, separator.join(map(str, (a, a + 1, a + ROW + 2, a + ROW + 1)))


def deck(count: int) -> Iterator[str]:
    """With the sets and materials of the manual's template."""
    yield from ["*NODE", *(f"{k}, {x}., {y}." for k, x, y in nodes(count)), "*ELEMENT, TYPE=CPE4"]
    yield from (f"{k}, {corners}" for k, corners in cells(count, ", "))
    for k in range(1, count + 1):
        yield f"*ELSET, ELSET=E{k}\n{k}\n*MATERIAL, NAME=M{k}\n*ELASTIC\n1e4, 0.3"


def deck_in_blocks(count: int) -> Iterator[str]:
    yield from ["*NODE", *(f"{k},{x},{y}" for k, x, y in nodes(count))]
    yield from (f"*ELEMENT,TYPE=CPE4,ELSET=E{k}\n{k},{x}" for k, x in cells(count, ","))


def nastran(count: int) -> Iterator[str]:
    yield from (f"GRID,{k},,{x}.,{y}." for k, x, y in nodes(count))
    yield from (f"CQUAD4,{k},{k},{corners}" for k, corners in cells(count, ","))
    yield "ENDDATA"


def gmsh(count: int) -> Iterator[str]:
    listed = [f"{k} {x} {y} 0" for k, x, y in nodes(count)]
    yield from [f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(listed)}", *listed]
    yield f"$EndNodes\n$Elements\n{count}"
    yield from (f"{k} 3 1 {k} {corners}" for k, corners in cells(count, " "))
    yield "$EndElements"


FILES = {"sets.inp": deck, "blocks.inp": deck_in_blocks, "a.bdf": nastran, "a.msh": gmsh}


def read(path: str) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (int(CAP), int(CAP)))
    from rfjax import Mesh

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    try:
        outcome = f"{len(Mesh.read(path).regions):,} regions"
    except ValueError:
        outcome = "refused"
    added = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    size = Path(path).stat().st_size
    print(f"{size / 1e6:.1f} MB, {outcome}, {time.process_time() - start:.2f} s, ", end="")
    print(f"{added / 1e6:.0f} MB of memory, {added / size:.0f} times the file")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, lines in FILES.items():
            path = Path(folder, name)
            for count, gigabytes in [*((count, CAP / 1e9) for count in SIZES), (None, 0.2)]:
                if count:
                    with open(path, "w") as file:
                        file.writelines(f"{line}\n" for line in lines(count))
                print(f"{name}, {count or 'the same'} cells, {gigabytes} GB: ", end="", flush=True)
                variables = os.environ | {"RFJAX_MEMORY_GB": str(gigabytes)}
                subprocess.run([sys.executable, __file__, str(path)], env=variables, check=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        read(sys.argv[1])
    else:
        main()
