"""Sharing the rows of a table out among the layers of a site."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from .._domains.layers import holding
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


def by_layer(
    table: Table, regions: Sequence[str], mesh: Mesh | None, section: Section | None = None
) -> list[Table | None]:
    """Each layer's rows: those that the column `layer` gives it, and else those that it holds."""
    layer = _named(table, regions, mesh)
    if mesh is None and (layer < 0).all():
        raise ValueError(
            f"Nothing says which layer the rows of {table.path} are in. Pass --mesh, or add a "
            f"column {COLUMN!r} with the names {', '.join(regions)}.{table.hint}"
        )
    if mesh is not None:
        points = _in_mesh_axes(table, mesh, section)
        held = holding([mesh.region(name) for name in regions], points)
        _warn_of_misplaced(table, layer, held, regions)
        layer = np.where(layer == UNNAMED, held, layer)
    _warn_of_left_out(table, layer, "outside the mesh" if mesh else "with no layer", regions, mesh)
    return [_rows(table, layer == k) for k in range(len(regions))]


def in_region(
    table: Table, region: str, mesh: Mesh | None, section: Section | None = None
) -> Table | None:
    """The rows of one region. One outside the mesh counts if the nearest cell is the region's."""
    layer = _named(table, [region], mesh)
    if mesh is None:
        if table.tags is None:
            raise ValueError(f"--region needs --mesh, or a column {COLUMN!r} in {table.path}.")
        if not (layer == 0).any():
            names = sorted(set(table.tags.tolist()) - {""})
            known = suggestion(region, names) + table.hint
            raise ValueError(f"No row is of the layer {region!r}. {known}")
        return _rows(table, layer == 0)
    part = mesh.region(region)
    points = _in_mesh_axes(table, mesh, section)
    held = holding([part, mesh], points)
    _warn_of_misplaced(table, layer, held, [region])
    own, all_cells = (KDTree(x.centroids).query(points[held < 0])[0] for x in (part, mesh))
    held[held < 0] = own > all_cells * (1 + 1e-9)
    layer[(layer == UNNAMED) & (held == 0)] = 0
    _warn_of_left_out(table, layer, f"outside the region {region!r}", [region], mesh)
    return _rows(table, layer == 0)


def _in_mesh_axes(table: Table, mesh: Mesh, section: Section | None) -> np.ndarray:
    """A hole beyond an end of a section takes the layers at that end."""
    if section is None:
        return table.points
    points = section.projected(table.points)
    points[:, 0] = np.clip(points[:, 0], mesh.points[:, 0].min(), mesh.points[:, 0].max())
    return points


def _named(table: Table, regions: Sequence[str], mesh: Mesh | None) -> Int[np.ndarray, " L"]:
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
    table: Table, named: np.ndarray, held: np.ndarray, regions: Sequence[str]
) -> None:
    """Warn if many rows lie outside the layer that they name."""
    misplaced = (named >= 0) & (held != named)
    if misplaced.sum() > MISPLACED_SHARE * np.sum(named >= 0):
        first = int(misplaced.argmax())
        warn(
            f"{table.path}: {misplaced.sum():,} of {np.sum(named >= 0):,} rows lie outside the "
            f"region that their {COLUMN!r} names. The first is {table.place(first)}, of "
            f"{regions[named[first]]!r}. Check that {table.axes[-1]} is the level, up, as in the "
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
