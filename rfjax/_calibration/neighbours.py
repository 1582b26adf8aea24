"""The sets of values on which Vecchia's approximation conditions."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

Places = Float[np.ndarray, "E d"]
Table = Int[np.ndarray, "E m"]


def earlier_neighbours(places: Places, count: int) -> Table:
    """The nearest entries that come earlier in a fixed random order, padded with −1.

    A random order conditions the first values on distant ones, which pins long lengths down far
    better than a sweep along an axis does (Guinness 2018).
    """
    order = np.random.default_rng(0).permutation(len(places))
    places, table = places[order], np.full((len(places), count), -1)
    start = 0
    while start < len(places):
        stop = min(max(2 * start, 2 * count), len(places))
        tree, pending, reach = KDTree(places[:stop]), np.arange(start, stop), 2 * count
        while pending.size:
            reach = min(reach, stop)
            found = tree.query(places[pending], reach)[1].reshape(len(pending), reach)
            nearest = _first(found, found < pending[:, None], count)
            table[pending, : nearest.shape[1]] = nearest
            pending = pending[(nearest >= 0).sum(axis=1) < np.minimum(pending, count)]
            reach *= 2
        start = stop
    return np.where(table < 0, -1, order[table])[np.argsort(order)]


def other_neighbours(places: Places, count: int) -> Table:
    """The nearest entries apart from each one itself."""
    found = KDTree(places).query(places, count + 1)[1]
    return _first(found, found != np.arange(len(places))[:, None], count)


def _first(found: np.ndarray, allowed: np.ndarray, count: int) -> Table:
    columns = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(allowed, found, -1), columns, axis=1)
