"""The sets of values on which the likelihood and its residuals condition."""

import numpy as np

from .._linalg.neighbours import Places, Table, preceding


def earlier_neighbours(places: Places, count: int) -> Table:
    """The nearest entries that come earlier in a fixed random order, padded with −1.

    A random order conditions the first values on distant ones, which pins long lengths down far
    better than a sweep along an axis does (Guinness 2018).
    """
    order = np.random.default_rng(0).permutation(len(places))
    table = preceding(places[order], count)
    return np.where(table < 0, -1, order[table])[np.argsort(order)]
