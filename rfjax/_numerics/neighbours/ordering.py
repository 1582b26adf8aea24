"""Orderings of points: the Z-order curve, maximin, and the levels of a triangular system."""

import numpy as np
from jaxtyping import Float, Int

from .lattice import Positions, untied
from .nearest import NeighbourTable, nearest, tree_of

Order = Int[np.ndarray, " E"]


def z_curve(positions: Positions, bits: int = 62) -> Order:
    """Each point's Morton code, with at most `bits` binary digits for each axis."""
    x = positions - positions.min(axis=0)
    bits = min(bits, 50, 62 // positions.shape[1])
    axes = (x / (x.max() or 1) * (2**bits - 1)).astype(np.int64).T
    code = np.zeros(len(x), np.int64)
    byte = np.arange(256)
    # For each byte, its bits moved apart to leave room for those of the other axes.
    spaced = sum((byte >> b & 1) << (b * len(axes)) for b in range(min(8, bits)))
    for k, u in enumerate(axes):
        for b in range(0, bits, 8):
            code |= spaced[u >> b & 255] << (b * len(axes) + k)  # type: ignore[index]
    return code


def multilevel_order(code: Order) -> Order:
    """One point of each cell of an ever finer grid: a quick approximation of `maximin_order`.

    `code` is the points' `z_curve`, and must be sorted.
    """
    # The highest bit in which a code differs from the one before gives the coarsest cell that the
    # point is the first of. Ties are broken at random.
    _, digit = np.frexp(code[1:] ^ code[:-1])
    shuffle = np.random.default_rng(0).random(len(code))
    return np.argsort(shuffle - np.concatenate([[64], digit]), kind="stable")


def maximin_order(positions: Positions) -> Order:
    """Nearly the maximin order, in which each point is the farthest from those before it.

    See Guinness (2018). For speed, each round takes many of the farthest points at once, but no two
    that are close together.
    """
    positions = untied(positions)
    code = z_curve(positions)
    along_curve = np.argsort(code, kind="stable")
    approximate = multilevel_order(code[along_curve])
    positions = positions[along_curve]
    chosen = approximate[:1]
    waiting = approximate[1:]
    while waiting.size:
        pool = waiting[: 5 * len(chosen) + 1000]
        gap = _distances_to(positions, pool, chosen)
        far = np.argsort(-gap, kind="stable")
        if len(waiting) > len(chosen) // 3:
            far = far[: len(chosen)]
            far = far[_well_separated(positions[pool[far]], max(gap[far[-1]], gap[far[0]] / 4))]
        chosen = np.append(chosen, pool[far])
        waiting = np.delete(waiting, far)
    return along_curve[chosen]


def _distances_to(positions: Positions, pool: Order, chosen: Order) -> Float[np.ndarray, " pool"]:
    """The distance from each point of the pool to the nearest chosen one.

    Indices are sorted, since the points lie along a curve and that keeps the search in the cache.
    """
    tree = tree_of(positions[np.sort(chosen)])
    asked = np.sort(pool)
    gap = np.empty(len(positions))
    sought = positions[asked]
    gap[asked] = np.linalg.norm(sought - tree.data[nearest(tree, sought, 1)[:, 0]], axis=1)
    return gap[pool]


def _well_separated(positions: Positions, distance: float) -> Order:
    """A subset in which no two points are nearer than `distance`. Earlier points are preferred."""
    early, late = tree_of(positions).query_pairs(0.999 * distance, output_type="ndarray").T
    kept = np.ones(len(positions), bool)
    while early.size:
        contested = np.zeros(len(positions), bool)
        contested[late] = True
        kept[late[~contested[early]]] = False
        live = kept[early] & kept[late]
        early = early[live]
        late = late[live]
    return np.flatnonzero(kept)


def dependency_levels(neighbours: NeighbourTable, first: int) -> Order:
    """Level scheduling: the level of each row, so that it depends only on rows of lower levels.

    Row i stands for the point `first + i`. The points before `first` have level 0.
    """
    level = np.zeros(first + len(neighbours), np.int32)
    start = 0
    while start < len(neighbours):
        stop = min(start + 16 + (first + start) // 64, len(neighbours))
        table = neighbours[start:stop]
        own = level[first + start : first + stop]
        pending = np.arange(len(table))
        while pending.size:
            below = level[table[pending]]
            ready = ((below > 0) | (table[pending] < first)).all(axis=1)
            own[pending[ready]] = below[ready].max(axis=1) + 1
            pending = pending[~ready]
        start = stop
    return level[first:]
