"""Orders of points: along a space-filling curve, from coarse to fine, and by dependence."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .nearest import Places, Table, nearest

Order = Int[np.ndarray, " E"]


def z_curve(places: Places, bits: int = 62) -> Order:
    """Each point's position along a Z-order curve, with at most `bits` binary digits per axis."""
    x = places - places.min(axis=0)
    bits = min(bits, 50, 62 // places.shape[1])
    axes = (x / (x.max() or 1) * (2**bits - 1)).astype(np.int64).T
    code = np.zeros(len(x), np.int64)
    byte = np.arange(256)
    spaced = sum((byte >> b & 1) << (b * len(axes)) for b in range(min(8, bits)))
    for k, u in enumerate(axes):
        for b in range(0, bits, 8):
            code |= spaced[u >> b & 255] << (b * len(axes) + k)  # type: ignore[index]
    return code


def by_halving(code: Order) -> Order:
    """One point of each cell of an ever finer grid: a quick and rough `coarse_to_fine`.

    `code` is the points' `z_curve`, and must be sorted.
    """
    # A point is the first of its cell down from the highest digit in which it leaves the last.
    _, digit = np.frexp(code[1:] ^ code[:-1])
    shuffle = np.random.default_rng(0).random(len(code))
    return np.argsort(shuffle - np.append(64, digit))


def coarse_to_fine(places: Places) -> Order:
    """Nearly the maximin order, in which each point is the farthest from those before it.

    Each round takes many of the farthest points at once, but no two that are close together.
    """
    code = z_curve(places)
    walk = np.argsort(code)
    rough = by_halving(code[walk])
    places = places[walk]
    chosen = rough[:1]
    waiting = rough[1:]
    while waiting.size:
        pool = waiting[: 5 * len(chosen) + 1000]
        gap = _gaps(places, pool, chosen)
        far = np.argsort(-gap)
        if len(waiting) > len(chosen) // 3 and gap.any():
            far = far[: len(chosen)]
            far = far[gap[far] > 0]
            far = far[_apart(places[pool[far]], max(gap[far[-1]], gap[far[0]] / 4))]
        chosen = np.append(chosen, pool[far])
        waiting = np.delete(waiting, far)
    return walk[chosen]


def _gaps(places: Places, pool: Order, chosen: Order) -> Float[np.ndarray, " pool"]:
    """How far each of the pool is from the chosen. Places along a curve are taken in that order,
    which keeps the search in the cache."""
    tree = KDTree(places[np.sort(chosen)], balanced_tree=False)
    asked = np.sort(pool)
    gap = np.empty(len(places))
    sought = places[asked]
    gap[asked] = np.linalg.norm(sought - tree.data[nearest(tree, sought, 1)[:, 0]], axis=1)
    return gap[pool]


def _apart(places: Places, distance: float) -> Order:
    """Points that are this far from each other, with the earlier ones preferred."""
    early, late = KDTree(places).query_pairs(0.999 * distance, output_type="ndarray").T
    kept = np.ones(len(places), bool)
    while early.size:
        contested = np.zeros(len(places), bool)
        contested[late] = True
        kept[late[~contested[early]]] = False
        live = kept[early] & kept[late]
        early = early[live]
        late = late[live]
    return np.flatnonzero(kept)


def levels(neighbours: Table, first: int) -> Order:
    """Rows of one level depend only on lower levels. Row i stands for the point `first + i`."""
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
