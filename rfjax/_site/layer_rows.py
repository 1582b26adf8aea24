"""Sharing the rows of a table out among the layers of a site."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from .._domains.layers import nearest
from .._domains.mesh import Mesh
from .._formats.tables.names_and_numbers import not_measured, simplify
from .._formats.tables.table import Table
from .._utils.messages import suggestion, warn
from .section import Section

COLUMN = "layer"
# In place of a layer's number: a row that names none, and one that names another.
UNNAMED = -1
ELSEWHERE = -2
# A mesh simplifies the strata, so some rows may lie across a boundary. More than this share is a
# fault.
MISPLACED_SHARE = 0.3
FAR_SHARE = 0.25  # of the mesh's height. Farther above or below it there may well be another soil.


def by_layer(
    table: Table, regions: Sequence[str], mesh: Mesh | None, section: Section | None = None
) -> list[Table | None]:
    """Each layer's rows: those that the column `layer` gives it, and else those nearest to it."""
    layer = named(table, regions, mesh)
    if mesh is None and (layer < 0).all():
        raise ValueError(
            f"Nothing says which layer the rows of {table.path} are in. Pass --mesh if they are "
            f"regions, or add a column {COLUMN!r} with the names {', '.join(regions)}.{table.hint}"
        )
    if mesh is not None:
        held = _nearest(table, layer, [mesh.region(name) for name in regions], mesh, section)
        _warn_of_misplaced(table, layer, held, regions)
        layer = np.where(layer == UNNAMED, held, layer)
    _warn_of_left_out(table, layer, "with no layer", regions, mesh)
    return [_rows(table, layer == k) for k in range(len(regions))]


def in_region(
    table: Table, region: str, mesh: Mesh | None, section: Section | None = None
) -> Table | None:
    """The rows of one region. One outside the mesh counts if the nearest cell is the region's."""
    layer = named(table, [region], mesh)
    if mesh is None:
        if table.tags is None:
            raise ValueError(f"--region needs --mesh, or a column {COLUMN!r} in {table.path}.")
        if not (layer == 0).any():
            names = sorted(set(table.tags.tolist()) - {""})
            known = suggestion(region, names) + table.hint
            raise ValueError(f"No row is of the layer {region!r}. {known}")
        return _rows(table, layer == 0)
    held = _nearest(table, layer, [mesh.region(region), mesh], mesh, section)
    _warn_of_misplaced(table, layer, held, [region])
    layer[(layer == UNNAMED) & (held == 0)] = 0
    _warn_of_left_out(table, layer, f"outside the region {region!r}", [region], mesh)
    return _rows(table, layer == 0)


def _nearest(
    table: Table, layer: np.ndarray, parts: list[Mesh], mesh: Mesh, section: Section | None
) -> Int[np.ndarray, " L"]:
    """The part nearest to each row. It warns if that decides for rows far above or below it."""
    points = table.points if section is None else section.projected(table.points)
    low, high = mesh.points[:, -1].min(), mesh.points[:, -1].max()
    beyond = np.abs(points[:, -1] - np.clip(points[:, -1], low, high))
    if (far := (layer == UNNAMED) & (beyond > FAR_SHARE * (high - low))).any():
        warn(
            f"{table.path}: {far.sum():,} of {len(far):,} rows lie well above or below the "
            f"mesh, and count for the nearest region. The first is "
            f"{table.place(int(far.argmax()))}. If they are of another soil, name it in a "
            f"column {COLUMN!r}. Check too that {table.axes[-1]} is the level, and not the depth."
        )
    return nearest(parts, points)


def names_in(table: Table) -> list[str]:
    """The layers that the column names, each as it is first spelled."""
    tags = [] if table.tags is None else table.tags.tolist()
    return list({simplify(x): x.strip() for x in reversed(tags) if not not_measured(x)}.values())


def named(table: Table, regions: Sequence[str], mesh: Mesh | None) -> Int[np.ndarray, " L"]:
    """The layer that each row names."""
    if table.tags is None:
        return np.full(len(table.points), UNNAMED)
    known = dict.fromkeys(map(simplify, mesh.regions if mesh else ()), ELSEWHERE)
    known |= {simplify(name): k for k, name in enumerate(regions)}
    tags, index = np.unique(table.tags, return_inverse=True)
    names = [None if not_measured(tag) else simplify(tag) for tag in tags.tolist()]
    if mesh is not None and any(names) and not any(name in known for name in names):
        warn(
            f"{table.path}: the column {COLUMN!r} names no region, so positions decide instead. "
            f"The regions are: {', '.join(regions)}.{table.hint}"
        )
        return np.full(len(table.points), UNNAMED)
    return np.array([known.get(name, ELSEWHERE) if name else UNNAMED for name in names])[index]


def _warn_of_misplaced(
    table: Table, given: np.ndarray, held: np.ndarray, regions: Sequence[str]
) -> None:
    """Warn if many rows lie outside the layer that they name."""
    misplaced = (given >= 0) & (held != given)
    if misplaced.sum() > MISPLACED_SHARE * np.sum(given >= 0):
        first = int(misplaced.argmax())
        warn(
            f"{table.path}: {misplaced.sum():,} of {np.sum(given >= 0):,} rows lie outside the "
            f"region that their {COLUMN!r} names. The first is {table.place(first)}, of "
            f"{regions[given[first]]!r}. Check that {table.axes[-1]} is the level, up, as in the "
            "mesh, and not the depth."
        )


def _warn_of_left_out(
    table: Table, layer: np.ndarray, unnamed: str, regions: Sequence[str], mesh: Mesh | None
) -> None:
    """Warn of the rows that are left out, and say why."""
    if (left_out := layer < 0).any():
        causes = collections.Counter(
            unnamed if k == UNNAMED or table.tags is None else f"of layer {str(table.tags[row])!r}"
            for row, k in zip(np.flatnonzero(left_out), layer[left_out])
        )
        listed = ", ".join(f"{count:,} {cause}" for cause, count in causes.most_common(6))
        cure = f"A column {COLUMN!r} can name each row's layer."
        if table.tags is not None and (layer == ELSEWHERE).any():
            names = dict.fromkeys([*regions, *(mesh.regions if mesh else ())])
            cure = f"The valid names in the column {COLUMN!r} are: {', '.join(names)}."
            cure += table.hint
        warn(
            f"{table.path}: {left_out.sum():,} of {len(left_out):,} rows are left out, the first "
            f"in {table.place(int(left_out.argmax()))}: {listed}. {cure}"
        )


def _rows(table: Table, chosen: np.ndarray) -> Table | None:
    return table.take(chosen) if np.isfinite(table.values[chosen]).any() else None
