"""Which data each point is kriged from, when there are too many to take all.

A sounding's nearest neighbours all lie on that sounding. So each point takes the nearest of all
the data, of a quarter of them, of a sixteenth and so on, and near points pool what they take.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from scipy.spatial import KDTree

from .._kernels.anisotropy import Metric, correlation_range
from .._kernels.covariance import Covariance
from .._marginals.transform import Transform
from .._neighbours.nearest import (
    QUERY_NUMBERS,
    NeighbourTable,
    Positions,
    first_distinct,
    other_neighbours,
)
from .._neighbours.ordering import maximin_order, z_curve
from .._utils.arrays import to_indices
from .expectation_propagation import NEIGHBOURS, Near, needs_neighbours
from .observations import Data

LARGEST_TILE = 512
LARGEST_SYSTEM = 4096

# For each component, the indices of its entries in the data, padded with −1.
Entries = tuple[Int[Array, "*tiles m"], ...]


class Tiles(eqx.Module):
    """Groups of near points, each with one kriging system."""

    members: Int[Array, "tiles t"]  # padded by repeats
    slots: Int[Array, " P"]  # where each point is among the members
    entries: Entries

    @property
    def order(self) -> int:
        return sum(each.shape[-1] for each in self.entries)


class _NeighbourCandidates(NamedTuple):
    """The entries of one component that points would be kriged from, the nearest first."""

    lists: Int[np.ndarray, "lists count scales"]  # −1 where there is none
    of_point: Int[np.ndarray, " P"]

    def pooled(
        self, members: NeighbourTable, room: int
    ) -> tuple[NeighbourTable, Int[np.ndarray, " tiles"]]:
        """Up to `room` entries for each row of members, and how many they wished for."""
        own, counts = first_distinct(self.of_point[members], members.shape[1])
        own = np.where(own < 0, own[:, :1], own)[:, : counts.max()]
        pooled = []
        parts = min(1 + own.size * self.lists[0].size // QUERY_NUMBERS, len(own))
        for rows in np.array_split(own, parts):
            wished = self.lists[rows].swapaxes(1, 2).reshape(len(rows), -1)
            pooled.append(first_distinct(wished, room))
        taken, wanted = map(np.concatenate, zip(*pooled))
        return taken, wanted


class _Scales:
    """One component's data from coarse to fine, with a tree for ever fewer of them."""

    def __init__(self, entries: np.ndarray, places: Positions, reach: float) -> None:
        order = maximin_order(places) if len(places) else np.arange(0)
        self.entries = entries[order]
        self.reach = reach
        places = places[order]
        sizes = [size for k in range(16) if (size := len(order) // 4**k) > (3 if k else 0)]
        self.trees = [KDTree(places[:size], balanced_tree=False) for size in sizes]

    def wishes(self, places: Positions, count: int) -> _NeighbourCandidates:
        if not self.trees:
            return _NeighbourCandidates(np.full((1, 1, 1), -1), np.zeros(len(places), int))
        # Points share a list if they have one closest datum, and are closer still to each other.
        gaps, closest = self.trees[0].query(places, [1, min(4, len(self.entries))], workers=-1)
        octave = np.frexp(gaps[:, 1] + 1e-9)[1]
        cells = np.floor(np.ldexp(places, 2 - octave[:, None])).astype(np.int64)
        key = np.c_[cells, octave] @ np.random.default_rng(0).integers(2**40, size=len(cells.T) + 1)
        _, asked, of_point = np.unique(key * 2**24 + closest[:, 0], True, True)
        trees = [tree for tree in self.trees if tree is self.trees[0] or 4 * tree.n > count]
        lists = np.empty((len(asked), count, len(trees)), np.int32)
        for scale, tree in enumerate(trees):
            bound = self.reach if scale else np.inf
            entries = np.append(self.entries[: tree.n], -1)
            _, found = tree.query(places[asked], count, distance_upper_bound=bound, workers=-1)
            lists[..., scale] = entries[found].reshape(-1, count)
        return _NeighbourCandidates(lists[..., (lists[:, 0] >= 0).any(axis=0)], of_point)


class Finder:
    """Looks up data by their distance in the kernel's metric."""

    def __init__(self, kernel: Covariance, data: Data, metric: Metric) -> None:
        rows, components = np.divmod(np.asarray(data.entries), data.values.shape[1])
        own = [np.flatnonzero(components == i) for i in range(data.values.shape[1])]
        self.metric = metric
        places = metric(data.points)
        felt = correlation_range(kernel, metric, 0.01)
        self.data = data
        self.places = places[rows]
        self.parts = [_Scales(entries, self.places[entries], felt) for entries in own]

    def near(self, transform: Transform) -> Near | None:
        """Each entry's nearest others, if the noise needs them to pass through a marginal."""
        if not needs_neighbours(transform, self.data):
            return None
        return to_indices(other_neighbours(self.places, NEIGHBOURS))

    def spread(self, count: int) -> Entries:
        """About `count` entries from all over the site."""
        return tuple(to_indices(part.entries[: count // len(self.parts)]) for part in self.parts)

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """The distance from each point to the closest datum."""
        trees = [part.trees[0] for part in self.parts if part.trees]
        return np.min([tree.query(self.metric(points))[0] for tree in trees], axis=0)

    def around(self, points: np.ndarray, count: int) -> Entries:
        """The entries for each of a few small groups of points, `(groups, t, d)`."""
        places = self.metric(points).reshape(-1, points.shape[-1])
        members = np.arange(len(places)).reshape(points.shape[:2])
        room = LARGEST_SYSTEM // len(self.parts)
        return _trimmed(
            [part.wishes(places, count).pooled(members, room)[0] for part in self.parts]
        )

    def tiles(self, points: np.ndarray, count: int) -> Tiles:
        """Halve the site until each part's points want no more data than a system holds."""
        places = self.metric(points)
        wishes = [part.wishes(places, count) for part in self.parts]
        code = z_curve(places)
        # A system holds a few points' worth of entries.
        rooms = 2.5 * np.array([(each.lists >= 0).sum(axis=(1, 2)).max() for each in wishes])
        rooms = (rooms * min(1, LARGEST_SYSTEM / rooms.sum())).astype(int)
        walk = np.argsort(code)
        code = code[walk]
        spans = np.array([[0, len(walk)]])
        found = []
        while len(spans):
            sizes = spans[:, 1] - spans[:, 0]
            split = sizes > LARGEST_TILE
            if (small := np.flatnonzero(~split)).size:
                width = sizes[small].max()
                members = walk[spans[small, :1] + np.arange(width) * sizes[small, None] // width]
                entries, wanted = zip(
                    *map(_NeighbourCandidates.pooled, wishes, [members] * len(rooms), rooms)
                )
                fits = (np.transpose(wanted) <= rooms).all(axis=1) | (sizes[small] == 1)
                found.append((spans[small[fits]], *(each[fits] for each in entries)))
                split[small[~fits]] = True
            spans = _halved(spans[split], code)
        spans, *entries = map(np.concatenate, zip(*found))
        return _of_one_size(walk, spans, entries)


def _trimmed(entries: list[NeighbourTable]) -> Entries:
    return tuple(to_indices(each[:, : (each >= 0).sum(axis=1).max()]) for each in entries)


def _halved(spans: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Cut each span of the Z-order curve where its cell does."""
    start, stop = spans.T
    digit = np.maximum(np.frexp(code[start] ^ code[stop - 1])[1] - 1, 0)
    middle = np.searchsorted(code, code[stop - 1] >> digit << digit)
    middle = np.where((start < middle) & (middle < stop), middle, (start + stop) // 2)
    return np.column_stack([start, middle, middle, stop]).reshape(-1, 2)


def _of_one_size(walk: np.ndarray, spans: np.ndarray, entries: list[NeighbourTable]) -> Tiles:
    """Pad the small tiles and cut up the large ones, to the size that takes the least work."""
    sizes = spans[:, 1] - spans[:, 0]
    order = sum(each.shape[1] for each in entries)

    def work(size: int) -> float:
        return np.ceil(sizes / size).sum() * (order / 3 + 2 * size * len(entries))

    size = min((2**k for k in range(LARGEST_TILE.bit_length())), key=work)
    pieces = -(-sizes // size)
    tile = np.repeat(np.arange(len(spans)), pieces)
    starts = spans[tile, 0] + size * (np.arange(len(tile)) - (np.cumsum(pieces) - pieces)[tile])
    members = walk[np.minimum(starts[:, None] + np.arange(size), spans[tile, 1:] - 1)]
    slots = np.empty(len(walk), int)
    slots[members.ravel()] = np.arange(members.size)
    return Tiles(to_indices(members), to_indices(slots), _trimmed([each[tile] for each in entries]))
