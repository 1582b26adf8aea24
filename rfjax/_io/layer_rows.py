"""Sharing the rows of a table out among the layers of a site."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from .._domains.layers import holding
from .._domains.mesh import Mesh
from .._utils.messages import warn
from .names_and_numbers import not_measured, simplify
from .tables import Table

COLUMN = "layer"
# In place of a layer's number: a row that names none, and one that names another.
UNNAMED = -1
ELSEWHERE = -2


def by_layer(table: Table, regions: Sequence[str], mesh: Mesh | None) -> list[Table | None]:
    """Each layer's rows: those that the column `layer` gives it, and else those that it holds."""
    layer = _named(table, regions, mesh)
    if mesh is None and (layer < 0).all():
        raise ValueError(
            f"Nothing says which layer the rows of {table.path} are in. Pass --mesh, or add a "
            f"column {COLUMN!r} with the names {', '.join(regions)}."
        )
    if mesh is not None and (unnamed := layer == UNNAMED).any():
        layer[unnamed] = holding([mesh.region(name) for name in regions], table.points[unnamed])
    _warn_of_left_out(table, layer, "outside the mesh" if mesh else "with no layer")
    return [_rows(table, layer == k) for k in range(len(regions))]


def in_region(table: Table, region: str, mesh: Mesh) -> Table | None:
    """The rows of one region. One outside the mesh counts if the nearest cell is the region's."""
    layer = _named(table, [region], mesh)
    part = mesh.region(region)
    if (unnamed := layer == UNNAMED).any():
        points = table.points[unnamed]
        found = holding([part, mesh], points)
        own, all_cells = (KDTree(x.centroids).query(points[found < 0])[0] for x in (part, mesh))
        found[found < 0] = own > all_cells * (1 + 1e-9)
        layer[unnamed] = np.where(found == 0, 0, UNNAMED)
    _warn_of_left_out(table, layer, f"outside the region {region!r}")
    return _rows(table, layer == 0)


def _named(table: Table, regions: Sequence[str], mesh: Mesh | None) -> Int[np.ndarray, " L"]:
    """The layer that each row names."""
    if table.tags is None:
        return np.full(len(table.points), UNNAMED)
    known = dict.fromkeys(map(simplify, mesh.regions if mesh else ()), ELSEWHERE)
    known |= {simplify(name): k for k, name in enumerate(regions)}
    tags, index = np.unique(table.tags, return_inverse=True)
    names = [None if not_measured(tag) else simplify(tag) for tag in tags.tolist()]
    if mesh is not None and any(names) and not any(name in known for name in names):
        warn(f"{table.path}: the column {COLUMN!r} names no region, so positions decide instead.")
        return np.full(len(table.points), UNNAMED)
    return np.array([known.get(name, ELSEWHERE) if name else UNNAMED for name in names])[index]


def _warn_of_left_out(table: Table, layer: np.ndarray, unnamed: str) -> None:
    """Warn of the rows that are left out, and say why."""
    if (left_out := layer < 0).any():
        causes = collections.Counter(
            unnamed if k == UNNAMED or table.tags is None else f"of layer {str(table.tags[row])!r}"
            for row, k in zip(np.flatnonzero(left_out), layer[left_out])
        )
        listed = ", ".join(f"{count:,} {cause}" for cause, count in causes.most_common(6))
        warn(
            f"{table.path}: {left_out.sum():,} of {len(left_out):,} rows are left out, the first "
            f"in line {table.lines[left_out][0]}: {listed}. A column {COLUMN!r} can name each "
            "row's layer."
        )


def _rows(table: Table, chosen: np.ndarray) -> Table | None:
    return table.take(chosen) if np.isfinite(table.values[chosen]).any() else None
