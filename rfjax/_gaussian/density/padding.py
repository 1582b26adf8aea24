"""Padding data to a few sizes, so that one compiled program serves many tables.

The layers of a site then share their programs, and a table that has lost a few rows finds them in
the cache. The added entries are not measured, so they change no result.
"""

import math

import numpy as np

from ..._utils.arrays import ceil_div, to_device, to_indices, traced
from ..._utils.points import Points
from ..readings.expectation_propagation import FEW_ENTRIES
from ..readings.observations import Data

# One is `FEW_ENTRIES`, so that padding takes no data past it. Up to that size, all the
# evaluations of a fit take less time than compiling one.
COARSE_SIZES = (FEW_ENTRIES // 16, FEW_ENTRIES // 4, FEW_ENTRIES)
STEPS_PER_DOUBLING = 8  # of the other sizes, which so add at most 9%


def fine_size(count: int) -> int:
    """The size to pad to, where each evaluation counts."""
    steps = math.ceil(STEPS_PER_DOUBLING * math.log2(count / FEW_ENTRIES))
    return max(round(FEW_ENTRIES * 2 ** (steps / STEPS_PER_DOUBLING)), count)


def coarse_size(count: int) -> int:
    """The size to pad to, where there are few evaluations."""
    return next((size for size in COARSE_SIZES if count <= size), fine_size(count))


def padded(data: Data, coarse: bool) -> Data:
    """The same data in a larger table, with further entries after their own."""
    if traced(data) or not data.screened:
        return data
    size = coarse_size if coarse else fine_size
    count, n = data.values.shape
    rows = ceil_div(size(count * n), n)
    entries = np.asarray(data.entries)
    values = np.full(rows * n, np.nan)
    values[entries] = np.asarray(data.values).ravel()[entries]
    spare = np.flatnonzero(np.isnan(values))[: size(len(entries)) - len(entries)]
    noisy = np.asarray(data.noisy)
    noise = np.asarray(data.noise)
    return Data(
        Points(data.sites.origin, to_device(with_rows(data.sites.offsets, rows, mode="edge"))),
        to_device(values.reshape(rows, n)),
        to_device(with_rows(noise, rows) if noise.ndim == 2 else noise),
        to_indices(np.append(entries, spare)),
        to_indices(np.resize(noisy, size(len(noisy))) if len(noisy) else noisy),
        data.screened,
        None if data.censored is None else to_indices(with_rows(data.censored, rows)),
    )


def with_rows(table: object, rows: int, **filling: object) -> np.ndarray:
    """The table with this many rows. The keywords are those of `numpy.pad`."""
    array = np.asarray(table)
    return np.pad(array, [(0, rows - len(array)), (0, 0)], **filling)  # type: ignore[call-overload]
