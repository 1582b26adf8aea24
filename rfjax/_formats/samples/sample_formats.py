"""The kinds of file that samples are written to."""

import contextlib
import dataclasses
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from jaxtyping import Float, Shaped

from ..._domains.elements import ELEMENTS
from ..._domains.formats.meshio_reader import import_meshio
from ..._domains.mesh import Mesh
from ..tables.names_and_numbers import marked
from ..tables.sheets import write_csv
from ..tables.table import AXES
from .template import Template

Samples = Iterator[Float[np.ndarray, "P n"]]  # With strata, the layer is one more column.
LAYER = "layer"


@dataclasses.dataclass(frozen=True)
class Run:
    """All that goes into a file beside the samples."""

    numbers: range  # of its samples
    points: Float[np.ndarray, "P d"]
    labels: Shaped[np.ndarray, " P"] | None
    names: tuple[str, ...]
    mesh: Mesh | None
    at_nodes: bool
    terms: int
    variables: Iterator[Float[np.ndarray, " m"]]
    record: dict[str, Any]
    template: Template | None
    series: bool  # whether each sample has a file of its own
    strata: tuple[str, ...]  # the layers' names, if the samples have that column

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.numbers), len(self.points), len(self.names)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names + (_unused_name(LAYER, self.names),) * bool(self.strata)

    def layer_names(self, sample: Float[np.ndarray, "P n+1"]) -> list[str]:
        return [self.strata[k] for k in sample[:, -1].astype(int).tolist()]

    @property
    def own_labels(self) -> Shaped[np.ndarray, " P"]:
        return np.arange(len(self.points)) if self.labels is None else self.labels


def record_text(record: dict[str, Any]) -> str:
    """One key a line."""
    pairs = (json.dumps({key: x}, ensure_ascii=False)[1:-1] for key, x in record.items())
    return "{\n  " + ",\n  ".join(pairs) + "\n}\n"


def axis_names(dimension: int) -> list[str]:
    return list(AXES[:dimension]) if dimension <= 3 else [f"x{k + 1}" for k in range(dimension)]


def write_header(file: Any, shape: tuple[int, ...], kind: str = "<f8") -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": kind, "fortran_order": False, "shape": shape}
    )


def _stream(file: Any, shape: tuple[int, ...], rows: Iterator[np.ndarray]) -> None:
    """Any column past the shape's is left out."""
    write_header(file, shape)
    for _, row in zip(range(shape[0]), rows):
        file.write(np.ascontiguousarray(row[..., : shape[-1]], "<f8").data.cast("B"))


def _write_npy(path: Path, run: Run, samples: Samples) -> None:
    with open(path, "wb") as file:
        _stream(file, run.shape, samples)


def _write_npz(path: Path, run: Run, samples: Samples) -> None:
    xi = (len(run.numbers), run.terms), run.variables
    record = record_text(run.record | {"first": run.numbers[0], "count": len(run.numbers)})
    whole = {"points": run.points, "names": run.names, "run": record, "labels": run.own_labels}
    with zipfile.ZipFile(path, "w") as archive, contextlib.ExitStack() as stack:
        if run.strata:  # A zip takes one member at a time, so the layers wait in a file.
            layers = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
            write_header(layers, run.shape[:2], "<i2")
            samples = _noting_layers(samples, layers)
        for name, (shape, rows) in {"samples": (run.shape, samples), "xi": xi}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _stream(member, shape, rows)
        if run.strata:
            whole["strata"] = run.strata
            layers.seek(0)
            with archive.open(f"{LAYER}.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(layers, member)
        for name, value in whole.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value))


def _noting_layers(samples: Samples, file: Any) -> Samples:
    for sample in samples:
        file.write(sample[:, -1].astype("<i2").tobytes())
        yield sample


def _unused_name(name: str, taken: tuple[str, ...]) -> str:
    return _unused_name(f"{name}_", taken) if name in taken else name


def _write_csv(path: Path, run: Run, samples: Samples) -> None:
    header = ["sample", "point", *axis_names(run.points.shape[1]), *run.columns]
    last: list[list[Any]] = [[]] * len(run.points)
    if run.labels is not None:
        header.append(_unused_name("label", run.names))
        last = [[marked(x) if isinstance(x, str) else x] for x in run.labels.tolist()]
    strata = list(map(marked, run.strata))

    def rows() -> Iterator[list[Any]]:
        for k, sample in zip(run.numbers, samples):
            for p, row in enumerate(np.hstack([run.points, sample]).tolist()):
                if strata:
                    row[-1] = strata[int(row[-1])]
                yield [k, p, *row, *last[p]]

    write_csv(path, header, rows(), [*strata, *(str(x) for own in last for x in own)])


def _write_vtu(path: Path, run: Run, samples: Samples) -> None:
    # meshio writes names into its XML as they are.
    names = [
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        for name in run.columns
    ]
    digits = len(str(run.numbers[-1]))
    arrays = {
        name if run.series else f"{name}_{k:0{digits}}": column
        for k, sample in zip(run.numbers, samples)
        for name, column in zip(names, sample.T)
    }
    arrays |= {_unused_name(name, run.names): x for name, x in as_integers(run.labels).items()}
    mesh = run.mesh
    points = run.points if run.mesh is None else run.mesh.points
    cells = [("vertex", np.arange(len(points))[:, None])]
    data: dict[str, Any] = {"point_data": arrays}
    if mesh is not None:
        cells = [(kind, _for_vtk(kind, nodes, points)) for kind, nodes in mesh.cells]
    if mesh is not None and not run.at_nodes:
        ends = np.cumsum([len(nodes) for _, nodes in cells])[:-1]
        data = {"cell_data": {name: np.split(values, ends) for name, values in arrays.items()}}
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    import_meshio().Mesh(points, cells, **data).write(path, "vtu")


def as_integers(labels: np.ndarray | None) -> dict[str, np.ndarray]:
    """A .vtu holds no text, so `Fill-1.7` becomes a `label` and the `instance` counted from 0."""
    if labels is None or labels.dtype.kind != "U":
        return {} if labels is None else {"label": labels}
    owners, _, numbers = zip(*(label.rpartition(".") for label in labels.tolist()))
    if not all(x.isdecimal() and len(x) < 19 for x in numbers):
        return {}
    order = {owner: k for k, owner in enumerate(dict.fromkeys(owners))}
    return {"label": np.array(numbers, int), "instance": np.array([order[x] for x in owners])}


def _for_vtk(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Solids with a positive volume, however they were ordered."""
    element = ELEMENTS[kind]
    if element.dimension < 3:
        return nodes
    jacobian = element.gradient(element.nodes.mean(axis=0)[None]) @ points[nodes]
    mirrored = (element.nodes[:, None] == element.nodes[:, [1, 0, 2]]).all(axis=2).argmax(axis=1)
    # meshio mirrors each linear wedge as it writes it, which VTK then takes for inside out.
    wrong = (np.linalg.det(jacobian) < 0) != (kind == "wedge")
    return np.where(wrong[:, None], nodes[:, mirrored], nodes)


def _write_text(path: Path, run: Run, samples: Samples) -> None:
    assert run.template is not None
    axes = dict(zip(axis_names(run.points.shape[1]), run.points.T.tolist()))
    fixed = dict.fromkeys(AXES, [0.0] * len(run.points)) | axes | {"label": run.own_labels.tolist()}
    with open(path, "w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        for k, sample in zip(run.numbers, samples):
            own = {"sample": [k] * len(sample), **dict(zip(run.names, sample.T.tolist()))}
            if run.strata:
                own = {LAYER: run.layer_names(sample)} | own
            file.write(run.template.filled(fixed | own))


WRITERS: dict[str, Callable[[Path, Run, Samples], None]] = {
    ".npz": _write_npz,
    ".npy": _write_npy,
    ".csv": _write_csv,
    ".vtu": _write_vtu,
}


def write(path: Path, run: Run, samples: Samples) -> None:
    """Take as many of the samples as the run has."""
    writer = _write_text if run.template else WRITERS[path.suffix.lower()]
    writer(path, run, samples)
