"""A subset of the data that has pairs at short distances as well as at long ones."""

import numpy as np
from scipy.spatial import KDTree

from .._kriging.observations import Data
from .._utils.arrays import to_device, to_indices
from .._utils.points import Points

PATCH = 12  # neighbouring points, which give the short distances


def patches(data: Data, size: int) -> Data:
    """About `size` of the values: those at random points and at their nearest neighbours."""
    entries = np.asarray(data.entries)
    n = data.values.shape[1]
    if len(entries) <= size:
        return data
    measured = np.unique(entries // n)
    offsets = np.asarray(data.sites.offsets)
    count = max(size * len(measured) // (PATCH * len(entries)), 1)
    centres = np.random.default_rng(0).choice(measured, count, replace=False)
    rows = measured[np.unique(KDTree(offsets[measured]).query(offsets[centres], PATCH)[1])]
    kept = np.flatnonzero(np.isin(entries // n, rows))
    noise = np.broadcast_to(data.noise, data.values.shape)
    return Data(
        Points(data.sites.origin, to_device(offsets[rows])),
        to_device(np.asarray(data.values)[rows]),
        to_device(noise[rows]),
        to_indices(np.searchsorted(rows, entries[kept] // n) * n + entries[kept] % n),
        to_indices(np.flatnonzero(np.isin(kept, data.noisy))),
        data.screened,
        None if data.censored is None else to_indices(np.asarray(data.censored)[rows]),
    )
