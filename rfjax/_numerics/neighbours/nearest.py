"""Searching for near points."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from .lattice import Positions, untied

NeighbourTable = Int[np.ndarray, "E m"]

# The most candidates that one search returns, which bounds its memory to 64 MB.
QUERY_NUMBERS = 2**22
MOST_THREADS = 8  # The largest batch is a fifth of all the work, so more would gain nothing.


def tree_of(positions: Positions) -> KDTree:
    """A k-d tree that is quick to build, for one pass of searches."""
    return KDTree(positions, leafsize=16, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, positions: Positions, count: int) -> NeighbourTable:
    """The indices of the `count` nearest points of the tree, or of all if it has fewer."""
    count = min(count, tree.n)
    # Threads cost more than they save on a small search.
    workers = -1 if len(positions) * count > 20_000 else 1
    return tree.query(positions, count, workers=workers)[1].reshape(len(positions), count)


def nearest_preceding(positions: Positions, count: int, first: int = 0) -> NeighbourTable:
    """For each position from `first` on, the `count` nearest of those before it, padded with −1.

    Positions are taken in batches that grow by a quarter, each with a tree of all up to its end.
    Most of what a search finds then lies before the position. Where too few do, it asks for twice
    as many.
    """
    positions = untied(positions)
    table = np.full((len(positions) - first, count), -1, np.int32)
    bounds = [first]
    while (start := bounds[-1]) < len(positions):
        bounds.append(min(max(start + start // 4, 2 * count, start + 1), len(positions)))
    threads = min(os.cpu_count() or 1, MOST_THREADS)

    def search(start: int, stop: int) -> None:
        tree = tree_of(positions[:stop])
        # The order of a k-d tree puts near positions together, which keeps searches in the cache.
        rows = start + tree_of(positions[start:stop]).indices
        for pending in np.array_split(rows, 1 + len(rows) * count * threads // QUERY_NUMBERS):
            asked = count + count // 4 + 4
            while pending.size:
                found = nearest(tree, positions[pending], asked)
                chosen = first_allowed(found, found < pending[:, None], count)
                table[pending - first, : chosen.shape[1]] = chosen
                pending = pending[(chosen >= 0).sum(axis=1) < np.minimum(pending, count)]
                asked *= 2

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(search, bounds[-2::-1], bounds[:0:-1]))  # the largest first
    return table


def random_order(count: int) -> Int[np.ndarray, " count"]:
    return np.random.default_rng(0).permutation(count)


def earlier_neighbours(
    positions: Positions, count: int, order: Int[np.ndarray, " E"] | None = None
) -> NeighbourTable:
    """The nearest entries that come earlier in `order`, padded with −1.

    By default that is a fixed random order. It conditions the first values on distant ones, which
    pins long lengths down far better than a sweep along an axis does (Guinness 2018).
    """
    if order is None:
        order = random_order(len(positions))
    table = nearest_preceding(positions[order], count)
    return np.where(table < 0, -1, order[table])[np.argsort(order)]


def other_neighbours(positions: Positions, count: int) -> NeighbourTable:
    """The nearest entries apart from each one itself."""
    found = nearest(KDTree(positions), positions, count + 1)
    return first_allowed(found, found != np.arange(len(positions))[:, None], count)


def first_allowed(found: np.ndarray, allowed: np.ndarray, count: int) -> NeighbourTable:
    """The first `count` allowed entries of each row, padded with −1."""
    columns = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, found, -1), columns, axis=1)


def first_distinct(
    table: NeighbourTable, count: int
) -> tuple[NeighbourTable, Int[np.ndarray, " rows"]]:
    """The first `count` different entries of each row, padded with −1, and how many there are."""
    order = np.argsort(table, axis=1, kind="stable")
    new = np.empty(table.shape, bool)
    is_first = np.diff(np.take_along_axis(table, order, 1), prepend=-1) > 0
    np.put_along_axis(new, order, is_first, 1)
    taken = first_allowed(table, new, count)
    padded = np.pad(taken, ((0, 0), (0, count - taken.shape[1])), constant_values=-1)
    return padded, new.sum(axis=1)
