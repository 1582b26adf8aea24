"""Searching for near points."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

Places = Float[np.ndarray, "E d"]
Table = Int[np.ndarray, "E m"]

QUERY_NUMBERS = 2**22  # the most candidates that one search returns


def nearest(tree: KDTree, places: Places, count: int) -> Table:
    """The indices of the `count` nearest points of the tree, or of all if it has fewer."""
    count = min(count, tree.n)
    workers = -1 if len(places) * count > 20_000 else 1
    return tree.query(places, count, workers=workers)[1].reshape(len(places), count)


def preceding(places: Places, count: int, first: int = 0) -> Table:
    """For each place from `first` on, the nearest of those before it, padded with −1."""
    table = np.full((len(places) - first, count), -1, np.int32)
    start = first
    while start < len(places):
        stop = min(max(start + start // 4, 2 * count, start + 1), len(places))
        tree = KDTree(places[:stop], balanced_tree=False)
        rows = start + KDTree(places[start:stop], balanced_tree=False).indices  # for the cache
        for pending in np.array_split(rows, 1 + len(rows) * count // QUERY_NUMBERS):
            reach = count + count // 4 + 4
            while pending.size:
                found = nearest(tree, places[pending], reach)
                chosen = first_allowed(found, found < pending[:, None], count)
                table[pending - first, : chosen.shape[1]] = chosen
                pending = pending[(chosen >= 0).sum(axis=1) < np.minimum(pending, count)]
                reach *= 2
        start = stop
    return table


def earlier_neighbours(
    places: Places, count: int, order: Int[np.ndarray, " E"] | None = None
) -> Table:
    """The nearest entries that come earlier in `order`, padded with −1.

    By default that is a fixed random order. It conditions the first values on distant ones, which
    pins long lengths down far better than a sweep along an axis does (Guinness 2018).
    """
    if order is None:
        order = np.random.default_rng(0).permutation(len(places))
    table = preceding(places[order], count)
    return np.where(table < 0, -1, order[table])[np.argsort(order)]


def other_neighbours(places: Places, count: int) -> Table:
    """The nearest entries apart from each one itself."""
    found = nearest(KDTree(places), places, count + 1)
    return first_allowed(found, found != np.arange(len(places))[:, None], count)


def first_allowed(found: np.ndarray, allowed: np.ndarray, count: int) -> Table:
    """The first `count` allowed entries of each row, padded with −1."""
    columns = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, found, -1), columns, axis=1)


def first_distinct(table: Table, room: int) -> tuple[Table, Int[np.ndarray, " rows"]]:
    """The first `room` different entries of each row, padded with −1, and how many there are."""
    order = np.argsort(table, axis=1, kind="stable")
    new = np.empty(table.shape, bool)
    np.put_along_axis(new, order, np.diff(np.take_along_axis(table, order, 1), prepend=-1) > 0, 1)
    taken = first_allowed(table, new, room)
    return np.pad(taken, ((0, 0), (0, room - taken.shape[1])), constant_values=-1), new.sum(axis=1)
