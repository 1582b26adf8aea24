"""Moving neighbourhoods: which data each point is kriged from, when they are too many to take all.

The nearest neighbours of a point beside a sounding all lie on that sounding, and tell little of the
rest. So each point takes the nearest of all the data, of a quarter of them, of a sixteenth and so
on. Near points form a group, which takes the union of their neighbours and solves one system.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from scipy.spatial import KDTree

from ..._model.kernels.anisotropy import Metric, correlation_range
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.transform import Transform
from ..._numerics.neighbours.lattice import Positions, lattice_step, untied
from ..._numerics.neighbours.nearest import (
    QUERY_NUMBERS,
    NeighbourTable,
    first_distinct,
    other_neighbours,
)
from ..._numerics.neighbours.ordering import maximin_order, z_curve
from ..._utils.arrays import to_indices
from ..readings.expectation_propagation import NEIGHBOURS, NearEntries, needs_neighbours
from ..readings.observations import Data

LARGEST_GROUP = 512  # points; by then the system's cost is small beside that of its weights
LARGEST_SYSTEM = 4096  # entries, whose matrix has 134 MB

# For each component, the indices of its entries in the data, padded with −1.
Entries = tuple[Int[Array, "*groups m"], ...]


class PointGroups(eqx.Module):
    """Groups of near points, each with one kriging system."""

    members: Int[Array, "groups t"]  # padded by repeats
    slots: Int[Array, " P"]  # where each point is among the members
    entries: Entries

    @property
    def order(self) -> int:
        """The size of each system."""
        return sum(each.shape[-1] for each in self.entries)


class _NeighbourCandidates(NamedTuple):
    """The entries of one component that points would be kriged from, the nearest first."""

    lists: Int[np.ndarray, "lists count scales"]  # −1 where there is none
    of_point: Int[np.ndarray, " P"]

    def pooled(
        self, members: NeighbourTable, limit: int
    ) -> tuple[NeighbourTable, Int[np.ndarray, " groups"]]:
        """The union of the candidates of each row's members, cut at `limit`; and its full size."""
        own, counts = first_distinct(self.of_point[members], members.shape[1])
        own = np.where(own < 0, own[:, :1], own)[:, : counts.max()]
        pooled = []
        parts = min(1 + own.size * self.lists[0].size // QUERY_NUMBERS, len(own))
        for rows in np.array_split(own, parts):
            candidates = self.lists[rows].swapaxes(1, 2).reshape(len(rows), -1)
            pooled.append(first_distinct(candidates, limit))
        taken, wanted = map(np.concatenate, zip(*pooled))
        return taken, wanted


class _MultiscaleSearch:
    """One component's data in maximin order, with a k-d tree of all, of a quarter, and so on."""

    def __init__(self, entries: np.ndarray, places: Positions, max_distance: float) -> None:
        order = maximin_order(places) if len(places) else np.arange(0)
        self.entries = entries[order]
        self.max_distance = max_distance
        places = lattice_step(places) * untied(places)[order] if len(places) else places
        sizes = [size for k in range(16) if (size := len(order) // 4**k) > (3 if k else 0)]
        self.trees = [KDTree(places[:size], balanced_tree=False) for size in sizes]

    def candidates(self, places: Positions, count: int) -> _NeighbourCandidates:
        """The `count` nearest entries at each scale. Coarse scales stop at `max_distance`."""
        if not self.trees:
            return _NeighbourCandidates(np.full((1, 1, 1), -1), np.zeros(len(places), int))
        # Searches are shared: points get one list if they have the same closest datum and lie in
        # one cell, whose size is about a quarter of their distance from the data.
        distances, closest = self.trees[0].query(places, [1, min(4, len(self.entries))], workers=-1)
        octave = np.frexp(distances[:, 1] + 1e-9)[1]
        cells = np.floor(np.ldexp(places, 2 - octave[:, None])).astype(np.int64)
        key = np.c_[cells, octave] @ np.random.default_rng(0).integers(2**40, size=len(cells.T) + 1)
        key = key * 2**24 + closest[:, 0]
        _, asked, of_point = np.unique(key, return_index=True, return_inverse=True)
        trees = [tree for tree in self.trees if tree is self.trees[0] or 4 * tree.n > count]
        lists = np.empty((len(asked), count, len(trees)), np.int32)
        for scale, tree in enumerate(trees):
            bound = self.max_distance if scale else np.inf
            entries = np.append(self.entries[: tree.n], -1)
            _, found = tree.query(places[asked], count, distance_upper_bound=bound, workers=-1)
            lists[..., scale] = entries[found].reshape(-1, count)
        return _NeighbourCandidates(lists[..., (lists[:, 0] >= 0).any(axis=0)], of_point)


class NeighbourSearch:
    """Looks up data by their distance in the kernel's metric."""

    def __init__(self, kernel: Covariance, data: Data, metric: Metric) -> None:
        rows, components = np.divmod(np.asarray(data.entries), data.values.shape[1])
        own = [np.flatnonzero(components == i) for i in range(data.values.shape[1])]
        self.metric = metric
        places = metric(data.sites.as_in_float32())
        max_distance = correlation_range(kernel, metric, 0.01)
        self.data = data
        self.places = places[rows]
        self.parts = [
            _MultiscaleSearch(entries, self.places[entries], max_distance) for entries in own
        ]

    def near(self, transform: Transform) -> NearEntries | None:
        """Each entry's nearest others, if the noise needs them to pass through a marginal."""
        if not needs_neighbours(transform.marginals, self.data):
            return None
        return to_indices(other_neighbours(untied(self.places), NEIGHBOURS))

    def spread_over_site(self, count: int) -> Entries:
        """About `count` entries from all over the site."""
        return tuple(to_indices(part.entries[: count // len(self.parts)]) for part in self.parts)

    def distances_to_data(self, points: np.ndarray) -> np.ndarray:
        """The distance from each point to the closest datum."""
        trees = [part.trees[0] for part in self.parts if part.trees]
        return np.min([tree.query(self.metric(points))[0] for tree in trees], axis=0)

    def for_small_groups(self, points: np.ndarray, count: int) -> Entries:
        """The entries for each of a few small groups of points, `(groups, t, d)`."""
        places = self.metric(points.reshape(-1, points.shape[-1]))
        members = np.arange(len(places)).reshape(points.shape[:2])
        limit = LARGEST_SYSTEM // len(self.parts)
        return _trimmed(
            [part.candidates(places, count).pooled(members, limit)[0] for part in self.parts]
        )

    def groups(self, points: np.ndarray, count: int) -> PointGroups:
        """Split the site along a Z-order curve until each group's neighbours fit in one system."""
        places = self.metric(points)
        candidates = [part.candidates(places, count) for part in self.parts]
        code = z_curve(untied(places))
        # A system may hold 2.5 times the neighbours of one point.
        limits = 2.5 * np.array([(each.lists >= 0).sum(axis=(1, 2)).max() for each in candidates])
        limits = (limits * min(1, LARGEST_SYSTEM / limits.sum())).astype(int)
        along_curve = np.argsort(code, kind="stable")
        code = code[along_curve]
        spans = np.array([[0, len(along_curve)]])
        found = []
        while len(spans):
            sizes = spans[:, 1] - spans[:, 0]
            split = sizes > LARGEST_GROUP
            if (small := np.flatnonzero(~split)).size:
                width = sizes[small].max()
                members = along_curve[
                    spans[small, :1] + np.arange(width) * sizes[small, None] // width
                ]
                pooled = [each.pooled(members, limit) for each, limit in zip(candidates, limits)]
                entries, wanted = zip(*pooled)
                fits = (np.transpose(wanted) <= limits).all(axis=1) | (sizes[small] == 1)
                found.append((spans[small[fits]], *(each[fits] for each in entries)))
                split[small[~fits]] = True
            spans = _halved(spans[split], code)
        spans, *entries = map(np.concatenate, zip(*found))
        return _equal_groups(along_curve, spans, entries)


def _trimmed(entries: list[NeighbourTable]) -> Entries:
    """Without the columns that hold only padding."""
    return tuple(to_indices(each[:, : (each >= 0).sum(axis=1).max()]) for each in entries)


def _halved(spans: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Cut each span of the Z-order curve in two, where its cell of space divides."""
    start, stop = spans.T
    digit = np.maximum(np.frexp(code[start] ^ code[stop - 1])[1] - 1, 0)
    middle = np.searchsorted(code, code[stop - 1] >> digit << digit)
    middle = np.where((start < middle) & (middle < stop), middle, (start + stop) // 2)
    return np.column_stack([start, middle, middle, stop]).reshape(-1, 2)


def _equal_groups(
    along_curve: np.ndarray, spans: np.ndarray, entries: list[NeighbourTable]
) -> PointGroups:
    """Pad the small groups and split the large ones, to the one size that takes the least work."""
    sizes = spans[:, 1] - spans[:, 0]
    order = sum(each.shape[1] for each in entries)

    def work(size: int) -> float:
        return np.ceil(sizes / size).sum() * (order / 3 + 2 * size * len(entries))

    size = min((2**k for k in range(LARGEST_GROUP.bit_length())), key=work)
    pieces = -(-sizes // size)
    group = np.repeat(np.arange(len(spans)), pieces)
    starts = spans[group, 0] + size * (np.arange(len(group)) - (np.cumsum(pieces) - pieces)[group])
    members = along_curve[np.minimum(starts[:, None] + np.arange(size), spans[group, 1:] - 1)]
    slots = np.empty(len(along_curve), int)
    slots[members.ravel()] = np.arange(members.size)
    return PointGroups(
        to_indices(members), to_indices(slots), _trimmed([each[group] for each in entries])
    )
