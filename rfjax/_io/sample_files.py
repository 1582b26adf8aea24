"""Writing samples to .npy, .npz, .csv and .vtu files in bounded memory."""

import contextlib
import csv
import dataclasses
import json
import math
import numbers
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Numbers
from .._checks import as_choice, as_count, expect
from .._domains.mesh import Mesh
from .._domains.mesh_files import import_meshio
from .._expansions.expansion import Expansion
from .._limits import require_memory
from .._messages import announce
from .._methods.tiles import Tile, places, stream
from .._samplers.sampler import Sampler, shape_of
from .._sampling.designs import Batches
from .._version import __version__
from .atomic import check_writable, replacing, scratch
from .tables import AXES


@dataclasses.dataclass(frozen=True)
class Run:
    """All that goes into a file beside the samples."""

    count: int
    points: Float[np.ndarray, "P d"]
    names: tuple[str, ...]
    mesh: Mesh | None
    at_nodes: bool
    variables: Batches
    record: dict[str, Any]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, len(self.points), len(self.names)


def record_path(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def check_destination(path: Path, shape: tuple[int, int, int], terms: int = 0) -> None:
    suffix = as_choice("kind of output file", path.suffix.lower(), _WRITERS)
    values = math.prod(shape)
    size = {".npy": 8 * values, ".csv": 28 * values + 70 * values / shape[2]}.get(
        suffix, 19 * values
    )
    check_writable(path, size + (8 * shape[0] * terms if suffix == ".npz" else 0))
    if suffix == ".vtu":
        require_memory(3 * values, "A .vtu of this size", "Write .npy, or fewer samples.")


def write_samples(
    path: str | os.PathLike[str],
    result: Expansion | Sampler,
    where: Mesh | Numbers,
    key: Any,
    count: int = 1,
    design: str = "monte_carlo",
    *,
    at: str | None = None,
    cell_order: int | None = None,
    batch_size: int | None = None,
    record: Mapping[str, Any] | None = None,
    progress: Callable[[Iterable[Any], int], Iterable[Any]] | None = None,
) -> None:
    """Draw samples into an .npz, .npy, .csv or .vtu file, in bounded memory, whole or not at all.

    On a mesh, `at` is "cells" (the centroids), "nodes" or "averages", the last with `cell_order`
    Gauss points per axis. A sampler must have been made for the same places. `record` adds to what
    the file says of the run, and `progress(pieces, total)` may wrap the loop in a progress bar.
    """
    expect("result", result, Expansion | Sampler, "an Expansion or a Sampler")
    path, count, points = Path(path), as_count("count", count), places(where, at)
    whole = isinstance(result, Sampler)
    names = shape_of(result)[1] if isinstance(result, Sampler) else result.field.names
    check_destination(path, (count, len(points), len(names)), result.terms)

    def rows(size: int, covered: int) -> Batches:
        size = size if batch_size is None else batch_size
        return Batches(key, count, result.terms, design, size, covered)

    tiles, length, batches = stream(result, where, at, cell_order, rows)
    facts = {"rfjax": __version__, "jax": jax.__version__, "count": count, "design": design}
    facts |= {"seed": int(key)} if isinstance(key, numbers.Integral) else {}
    facts |= {"method": "full" if whole else result.report.method, "terms": result.terms}
    facts |= {"names": names, **(record or {})}
    mesh = where if isinstance(where, Mesh) else None
    announce(f"drawing {count:,} samples at {len(points):,} points")
    run = Run(count, points, names, mesh, at == "nodes", batches, facts)
    _write(path, run, progress(tiles, length) if progress else tiles)


def _write(path: Path, run: Run, tiles: Iterable[Tile]) -> None:
    """An .npz holds the run's record; the other formats get it in `path.json`."""
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as stack:
        if suffix != ".npz":
            stack.enter_context(replacing(record_path(path))).write_text(_record(run), "utf-8")
        target = stack.enter_context(replacing(path))
        raw = target if suffix == ".npy" else stack.enter_context(scratch(path))
        with open(raw, "w+b") as file:
            _header(file, run.shape)
            start, (_, points, n) = file.tell(), run.shape
            for first_sample, first_point, values in tiles:
                for k, sample in enumerate(values, first_sample):
                    file.seek(start + 8 * n * (k * points + first_point))
                    file.write(np.ascontiguousarray(sample, "<f8").data)
            file.seek(start)
            if suffix != ".npy":
                announce(f"writing {math.prod(run.shape):,} values to {path}")
            samples = (
                np.frombuffer(file.read(8 * points * n), "<f8").reshape(points, n)
                for _ in range(run.count)
            )
            _WRITERS[suffix](target, run, samples)


def _record(run: Run) -> str:
    return json.dumps(run.record, indent=2, ensure_ascii=False) + "\n"


def _header(file: Any, shape: tuple[int, ...]) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def _write_npz(path: Path, run: Run, samples: Iterator[np.ndarray]) -> None:
    xi = (np.asarray(batch)[:rows] for batch, rows in run.variables)
    streamed = {"samples": (run.shape, samples), "xi": ((run.count, run.variables.terms), xi)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, (shape, parts) in streamed.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _header(member, shape)
                for part in parts:
                    member.write(np.asarray(part, "<f8").tobytes())
        for name, value in {"points": run.points, "names": run.names, "run": _record(run)}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value))


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula, a number or a date."""
    return name if name[0].isalpha() and name.lower() not in ("true", "false") else f"'{name}"


def _write_csv(path: Path, run: Run, samples: Iterator[np.ndarray]) -> None:
    # Excel reads UTF-8 only after a byte-order mark, which other programs are better without.
    encoding = "utf-8" if "".join(run.names).isascii() else "utf-8-sig"
    d = run.points.shape[1]
    axes = AXES[:d] if d <= len(AXES) else [f"x{k + 1}" for k in range(d)]
    with open(path, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["sample", "point", *axes, *map(as_text, run.names)])
        for k, sample in enumerate(samples):
            writer.writerows(
                [k, p, *row.tolist()] for p, row in enumerate(np.hstack([run.points, sample]))
            )


def _write_vtu(path: Path, run: Run, samples: Iterator[np.ndarray]) -> None:
    # meshio writes names into its XML as they are.
    names = [
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        for name in run.names
    ]
    digits = len(str(run.count - 1))
    arrays = {
        f"{name}_{k:0{digits}}": column
        for k, sample in enumerate(samples)
        for name, column in zip(names, sample.T)
    }
    mesh, points = run.mesh, run.points if run.mesh is None else run.mesh.points
    if points.shape[1] > 3:
        raise ValueError(f"A .vtu holds at most 3 coordinates, got {points.shape[1]}. Write .npz.")
    cells = [("vertex", np.arange(len(points))[:, None])] if mesh is None else list(mesh.cells)
    data: dict[str, Any] = {"point_data": arrays}
    if mesh is not None and not run.at_nodes:
        data = {"cell_data": {name: mesh._by_block(values) for name, values in arrays.items()}}
    import_meshio().Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), cells, **data).write(
        path, "vtu"
    )


_WRITERS: dict[str, Callable[[Path, Run, Iterator[np.ndarray]], None]] = {
    ".npz": _write_npz,
    ".npy": lambda *_: None,  # the samples were written in place
    ".csv": _write_csv,
    ".vtu": _write_vtu,
}
