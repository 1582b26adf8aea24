"""Which data each point is kriged from, when there are too many to take all.

A sounding's nearest neighbours all lie on that sounding. So each point takes the nearest of all
the data, of a quarter of them, of a sixteenth and so on, and near points pool what they take.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int
from scipy.spatial import KDTree

from .._checks import to_indices
from .._kernels.anisotropy import Metric, reach
from .._kernels.base import Covariance
from .._linalg.neighbours import QUERY_NUMBERS, Places, Table, first_allowed, nearest
from .._linalg.ordering import coarse_to_fine, z_curve
from .observations import Observations

LARGEST_TILE = 512
LARGEST_SYSTEM = 4096
SPOKESMEN = 32  # the points of a tile whose neighbours are looked up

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


class _Scales:
    """One component's data from coarse to fine, with a tree for ever fewer of them."""

    def __init__(self, entries: np.ndarray, places: Places, reach: float) -> None:
        order = coarse_to_fine(places) if len(places) else np.arange(0)
        self.entries, self.places, self.reach = entries[order], places[order], reach
        sizes = [size for k in range(16) if (size := len(order) // 4**k) > (3 if k else 0)]
        self.trees = [KDTree(self.places[:size], balanced_tree=False) for size in sizes]

    def lists(self, places: Places, count: int) -> Int[np.ndarray, "P count scales"]:
        """The nearest at each scale, or −1 where they are out of reach."""
        lists = np.full((len(places), count, len(self.trees)), -1, np.int32)
        for scale, tree in enumerate(self.trees):
            bound = self.reach if scale else np.inf
            _, found = tree.query(places, count, distance_upper_bound=bound, workers=-1)
            lists[..., scale] = np.where(found < tree.n, found, -1).reshape(-1, count)
            if tree.n <= count:
                break
        return lists

    def pooled(self, places: Places, members: Table, count: int, room: int) -> tuple[Table, Table]:
        """The entries that each row of members takes, and how many it wanted."""
        if not self.trees:
            return np.empty((len(members), 0), int), np.zeros(len(members), int)
        spokesmen = members[:, :: -(-members.shape[1] // SPOKESMEN)]
        asked, index = np.unique(spokesmen, return_inverse=True)
        by_rank = self.lists(places[asked], count)[index.reshape(spokesmen.shape)].swapaxes(1, 2)
        # Every member gets its closest datum, so that exact data are honoured.
        asked, index = np.unique(members, return_inverse=True)
        closest = nearest(self.trees[0], places[asked], 1)[index.reshape(members.shape), 0]
        wishes = np.hstack([closest, by_rank.reshape(len(members), -1)])
        order = np.argsort(wishes, axis=1, kind="stable")
        ranked, new = np.take_along_axis(wishes, order, 1), np.empty(wishes.shape, bool)
        np.put_along_axis(new, order, np.diff(ranked, prepend=-1) > 0, 1)
        taken = first_allowed(wishes, new, room)
        taken = np.pad(taken, ((0, 0), (0, room - taken.shape[1])), constant_values=-1)
        return np.where(taken < 0, -1, self.entries[taken]), new.sum(axis=1)


class Finder:
    """Looks up data by their distance in the kernel's metric."""

    def __init__(self, kernel: Covariance, data: Observations, metric: Metric) -> None:
        rows, components = np.divmod(np.asarray(data._entries), data.values.shape[1])
        own = [np.flatnonzero(components == i) for i in range(data.values.shape[1])]
        self.metric, places, felt = metric, metric(data.points), reach(kernel, metric, 0.01)
        self.parts = [_Scales(entries, places[rows[entries]], felt) for entries in own]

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
        rooms = [LARGEST_SYSTEM // len(self.parts)] * len(self.parts)
        return _trimmed(self._pooled(places, members, count, rooms)[0])

    def tiles(self, points: np.ndarray, count: int) -> Tiles:
        """Halve the site until each part's points want no more data than a system holds."""
        places = self.metric(points)
        rooms, code = self._rooms(places, count), z_curve(places)
        walk = np.argsort(code)
        code, spans, found = code[walk], np.array([[0, len(walk)]]), []
        while len(spans):
            sizes = spans[:, 1] - spans[:, 0]
            split = sizes > LARGEST_TILE
            if (small := np.flatnonzero(~split)).size:
                width = sizes[small].max()
                members = walk[spans[small, :1] + np.arange(width) * sizes[small, None] // width]
                entries, fits = self._pooled(places, members, count, rooms)
                fits |= sizes[small] == 1
                found.append((spans[small[fits]], *(each[fits] for each in entries)))
                split[small[~fits]] = True
            spans = _halved(spans[split], code)
        spans, *entries = map(np.concatenate, zip(*found))
        return _of_one_size(walk, spans, entries)

    def _rooms(self, places: Places, count: int) -> list[int]:
        """How many entries of each component a system holds: a few points' worth."""
        some = places[:: 1 + len(places) // 200]
        alone = np.arange(len(some))[:, None]
        wanted = np.array([3 * part.pooled(some, alone, count, 1)[1].max() for part in self.parts])
        return (wanted * min(1, LARGEST_SYSTEM / wanted.sum())).astype(int).tolist()

    def _pooled(
        self, places: Places, members: Table, count: int, rooms: list[int]
    ) -> tuple[list[Table], np.ndarray]:
        each = members.shape[1] + 8 * count * min(members.shape[1], SPOKESMEN)
        chunks = np.array_split(
            members, min(1 + len(members) * each // QUERY_NUMBERS, len(members))
        )
        entries, fits = [], np.ones(len(members), bool)
        for part, room in zip(self.parts, rooms):
            pooled = [part.pooled(places, chunk, count, room) for chunk in chunks]
            taken, wanted = map(np.concatenate, zip(*pooled))
            entries.append(taken)
            fits &= wanted <= room
        return entries, fits


def _trimmed(entries: list[Table]) -> Entries:
    return tuple(to_indices(each[:, : (each >= 0).sum(axis=1).max()]) for each in entries)


def _halved(spans: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Cut each span of the Z-order curve where its cell does."""
    start, stop = spans.T
    digit = np.maximum(np.frexp(code[start] ^ code[stop - 1])[1] - 1, 0)
    middle = np.searchsorted(code, code[stop - 1] >> digit << digit)
    middle = np.where((start < middle) & (middle < stop), middle, (start + stop) // 2)
    return np.column_stack([start, middle, middle, stop]).reshape(-1, 2)


def _of_one_size(walk: np.ndarray, spans: np.ndarray, entries: list[Table]) -> Tiles:
    """Pad the small tiles and cut up the large ones, to the size that takes the least work."""
    sizes, order = spans[:, 1] - spans[:, 0], sum(each.shape[1] for each in entries)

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
