"""Drawing samples into files, in bounded memory."""

import contextlib
import dataclasses
import itertools
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from ..._domains.blocks import as_labels
from ..._domains.mesh import Mesh
from ..._expansions.expansion import Expansion
from ..._fields.designs.batches import Batches, chosen_batch
from ..._fields.designs.draw import check_first, design_of
from ..._fields.designs.field_map import design_for
from ..._samplers.base import Sampler, layer_names, shape_of
from ..._samplers.streaming import Piece, output_points, stream
from ..._utils.arrays import ArrayLike, float_dtype
from ..._utils.checks import as_count, expect
from ..._utils.progress import announce
from ..._version import __version__
from ..atomic import replacing, scratch
from .destination import Destination, destination
from .sample_formats import Run, Samples, record_text, write, write_header
from .template import check_against_mesh, check_labels


def write_samples(
    path: str | os.PathLike[str],
    result: Expansion | Sampler,
    where: Mesh | ArrayLike,
    key: Any,
    count: int = 1,
    design: str = "monte_carlo",
    *,
    first: int = 0,
    template: str | None = None,
    labels: ArrayLike | None = None,
    at: str | None = None,
    cell_order: int | None = None,
    batch_size: int | None = None,
    record: Mapping[str, Any] | None = None,
    progress: Callable[[Iterable[Any], int], Iterable[Any]] | None = None,
) -> None:
    """Draw samples into a file, in bounded memory, whole or not at all.

    The samples of strata also get each point's `layer`, in all formats but .npy.

    Args:
        path: An .npz, .npy, .csv or .vtu file. `{sample}` in it gives one file for each sample.
        result: An expansion, or a sampler that was made for the same places.
        where: A `Mesh`, or points `(P, d)`.
        key: A seed or a JAX key.
        count: The number S of samples.
        design: How the variables are drawn: one of the designs of `rf.draw`.
        first: The number of the first sample, to draw a long run in parts.
        template: Text to fill in for each point, in place of those formats.
        labels: A number or a name for each point. By default, a mesh's own.
        at: On a mesh, "cells" for the centroids (the default), "nodes" or "averages".
        cell_order: The Gauss points along each axis of a cell, for averages.
        batch_size: The samples in each batch. By default, as many as suit the device's memory.
        record: Further facts for the file's record of the run.
        progress: A function of the pieces of work and their number, which may wrap them in a
            progress bar.

    Raises:
        ValueError: If the path, the template or the places do not suit the result.

    Example:
        >>> import rfjax as rf
        >>> import numpy as np
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
        >>> rf.write_samples(folder / "a.npy", sampler, [0.0, 1.0, 5.0], key=0, count=10)
        >>> np.load(folder / "a.npy").shape
        (10, 3, 1)
    """
    expect("result", result, Expansion | Sampler, "an Expansion or a Sampler")
    count = as_count("count", count)
    first = as_count("first", first, 0)
    points = output_points(where, at)
    names = shape_of(result)[1] if isinstance(result, Sampler) else result.field.names
    strata = layer_names(result) if isinstance(result, Sampler) else ()
    has_own_labels = labels is not None
    labels = labels_of(where, at) if labels is None else as_labels("labels", labels, len(points))
    own = range(first, first + count)
    target = planned(path, own, template, names, points, labels, strata, result.terms)
    if target.template and isinstance(where, Mesh) and not has_own_labels:
        check_against_mesh(target.template, where, at)

    if isinstance(result, Sampler):
        variables = design_for(result, key, count, design)
    else:
        variables = design_of(key, count, result.terms, design)
    check_first(first, count, design)

    def rows(size: int) -> Batches:
        return Batches(variables, own, chosen_batch(batch_size, size, count, None))

    pieces, length, batches = stream(result, where, at, cell_order, rows)
    facts: dict[str, Any] = {
        "rfjax": __version__,
        "jax": jax.__version__,
        "precision": float_dtype().name,
    }
    facts |= {"first": first, "count": count, "design": design}
    if isinstance(key, numbers.Integral):
        facts["seed"] = int(key)
    facts |= {"method": "full" if isinstance(result, Sampler) else result.report.method}
    facts |= {"terms": result.terms, "names": names} | ({"strata": strata} if strata else {})
    facts |= record or {}
    run = Run(
        own,
        points,
        labels,
        names,
        where if isinstance(where, Mesh) else None,
        at == "nodes",
        result.terms,
        (row for batch, size in batches.variables() for row in np.asarray(batch)[:size]),
        facts,
        target.template,
        target.series,
        strata,
    )
    announce(f"drawing {count:,} samples at {len(points):,} points")
    if progress is not None:
        pieces = iter(progress(pieces, length))
    writer = _write_series if target.series else _write
    writer(target, run, pieces)


def labels_of(where: Mesh | ArrayLike, at: str | None) -> np.ndarray | None:
    if not isinstance(where, Mesh):
        return None
    return where.node_labels if at == "nodes" else where.labels


def planned(
    path: str | os.PathLike[str],
    own: range,
    template: str | None,
    names: tuple[str, ...],
    points: np.ndarray,
    labels: np.ndarray | None,
    strata: Sequence[str],
    terms: int = 0,
) -> Destination:
    """Raise now what would fail after the work."""
    label = 0 if labels is None else labels[0].item()
    target = destination(path, own, template, names, label, points.shape[1], strata)
    target.check(len(points), len(names) + bool(strata), points.shape[1], terms)
    if target.template:
        check_labels(target.template, labels)
    if target.suffix == ".vtu" and (bad := [name for name in names if not name.isprintable()]):
        raise ValueError(
            f"A .vtu cannot hold the control character in the name {bad[0]!r}. Rename it."
        )
    return target


def _write(target: Destination, run: Run, pieces: Iterator[Piece]) -> None:
    """An .npz holds the run's record; the other formats get it in a second file."""
    with contextlib.ExitStack() as stack:
        if target.suffix != ".npz":
            _write_record(stack.enter_context(replacing(target.record)), target, run)
        path = stack.enter_context(replacing(target.path))
        pieces, whole = _first_look(pieces, run)
        if target.suffix == ".npy" and not whole:
            with open(path, "wb") as file:
                _assemble(file, run, pieces)
        else:
            write(path, run, stack.enter_context(_whole_samples(target.path, run, pieces)))


def _write_series(target: Destination, run: Run, pieces: Iterator[Piece]) -> None:
    """The record comes last, so it stands only beside a run that was finished."""
    target.record.parent.mkdir(parents=True, exist_ok=True)
    for record in target.outdated_records():
        record.unlink(missing_ok=True)
    with _whole_samples(target.record, run, pieces) as samples:
        for k in run.numbers:
            target.file(k).parent.mkdir(parents=True, exist_ok=True)
            with replacing(target.file(k), is_prepared=True) as path:
                write(path, dataclasses.replace(run, numbers=range(k, k + 1)), samples)
    with replacing(target.record) as path:
        _write_record(path, target, run)


def _write_record(path: Path, target: Destination, run: Run) -> None:
    """With the labels, if the samples' own file cannot hold them."""
    record = run.record
    labels = run.labels
    as_text = labels is not None and labels.dtype.kind == "U"
    if labels is not None and (target.suffix == ".npy" or (target.suffix == ".vtu" and as_text)):
        record = record | {"labels": labels.tolist()}
    path.write_text(record_text(record), "utf-8")


def _first_look(pieces: Iterator[Piece], run: Run) -> tuple[Iterator[Piece], bool]:
    """The same pieces, and whether each holds all of the points."""
    first = next(pieces)
    return itertools.chain([first], pieces), first[2].shape[1] == len(run.points)


@contextlib.contextmanager
def _whole_samples(beside: Path, run: Run, pieces: Iterator[Piece]) -> Iterator[Samples]:
    """The samples one by one. Pieces that hold only some of the points are first joined on disk."""
    pieces, whole = _first_look(pieces, run)
    count, points, n = run.shape
    if whole:
        yield (np.asarray(sample, float) for *_, values in pieces for sample in values)
    else:
        with scratch(beside) as path, open(path, "w+b") as file:
            file.seek(_assemble(file, run, pieces))
            announce(f"writing {count * points * n:,} values")
            rows = (file.read(8 * points * n) for _ in range(count))
            yield (np.frombuffer(row, "<f8").reshape(points, n) for row in rows)
    next(pieces, None)  # so that a progress bar sees the end


def _assemble(file: IO[bytes], run: Run, pieces: Iterator[Piece]) -> int:
    """Write an .npy in place, and return where its numbers begin."""
    write_header(file, run.shape)
    start = file.tell()
    _, points, n = run.shape
    for first_sample, first_point, values in pieces:
        for k, sample in enumerate(values, first_sample):
            file.seek(start + 8 * n * (k * points + first_point))
            file.write(np.ascontiguousarray(sample, "<f8").data)
    return start
