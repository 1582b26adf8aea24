"""A mesh in layers: regions that between them hold each cell once."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._utils.messages import show
from .inside import distances, distances_outside
from .mesh import Mesh, cells_by_kind, cells_of


def partition(mesh: Mesh, names: Collection[str]) -> list[Int[np.ndarray, " cells"]]:
    """The cells of each layer."""
    layers = {name: cells_of(mesh, name) for name in names}
    count = np.bincount(np.concatenate(list(layers.values())), minlength=len(mesh.labels))
    if (count > 1).any():
        for first, second in itertools.combinations(layers, 2):
            if (shared := np.intersect1d(layers[first], layers[second])).size:
                raise ValueError(
                    f"The regions {first!r} and {second!r} share {len(shared):,} cells, "
                    f"{show(mesh.labels[shared])}. A cell can be in one layer only."
                )
    if (uncovered := count == 0).any():
        holders = {
            name: uncovered[i].mean() for name, i in mesh.regions.items() if uncovered[i].any()
        }
        holders = {name: x for name, x in holders.items() if x == 1} or holders
        place = f"in the regions {', '.join(map(repr, holders))}" if holders else "in no region"
        raise ValueError(
            f"{uncovered.sum():,} cells are in none of the layers {', '.join(map(repr, names))}: "
            f"{show(mesh.labels[uncovered])}, {place}. Give each cell a layer."
        )
    return list(layers.values())


def holding(layers: Sequence[Mesh], points: Float[np.ndarray, "P d"]) -> Int[np.ndarray, " P"]:
    """The layer of each point, or −1. A point on an interface goes to the earlier one."""
    gaps = np.array([distances(layer.points, cells_by_kind(layer), points) for layer in layers])
    return np.where(np.isfinite(gaps).any(axis=0), gaps.argmin(axis=0), -1)


def nearest(layers: Sequence[Mesh], points: Float[np.ndarray, "P d"]) -> Int[np.ndarray, " P"]:
    """The layer that holds each point, or else the nearest. Of two as near, it is the earlier.

    A point beyond the box around the layers is first moved onto it. So a hole beside the mesh
    takes the layers at the same levels of that side.
    """
    nodes = np.vstack([layer.points for layer in layers])
    points = np.clip(points, nodes.min(axis=0), nodes.max(axis=0))
    found = holding(layers, points)
    if (outside := found < 0).any():
        gaps = [distances_outside(x.points, cells_by_kind(x), points[outside]) for x in layers]
        found[outside] = np.argmax(gaps <= (1 + 1e-9) * np.min(gaps, axis=0), axis=0)
    return found
