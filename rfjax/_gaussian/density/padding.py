"""Padding data to a few sizes, so that one compiled program serves many tables.

The layers of a site then share their programs, and a table that has lost a few rows finds them in
the cache. The added entries are not measured, so they change no result.
"""

from collections.abc import Sequence

import numpy as np

from ..._utils.arrays import ceil_div, to_device, to_indices, traced
from ..._utils.points import Points
from ..plan import DENSE, SET_UP, seconds
from ..readings.expectation_propagation import FEW_ENTRIES
from ..readings.observations import Data

# For few evaluations. One is `FEW_ENTRIES`, so that padding takes no data past it. Up to that size,
# all the evaluations of a fit take less time than compiling one.
COARSE_SIZES = (FEW_ENTRIES // 16, FEW_ENTRIES // 4, FEW_ENTRIES)
BINARY_DIGITS = 5  # of any other size, which so adds at most 6%. `FEW_ENTRIES` has as many.


def padded_size(count: int, sizes: Sequence[int] = ()) -> int:
    """The first of these sizes that is large enough, or else a round number just above `count`."""
    step = 2 ** max(count.bit_length() - BINARY_DIGITS, 0)
    return next((size for size in sizes if count <= size), step * ceil_div(count, step))


def shared_size(count: int, others: Sequence[int], evaluations: int) -> int:
    """The largest size of the others that makes these evaluations less slow than compiling is."""

    def is_cheap(size: int) -> bool:
        extra = evaluations * (seconds(size, 1, DENSE) - seconds(count, 1, DENSE))
        return size <= 2 * count and extra < SET_UP and not count <= FEW_ENTRIES < size

    return max([padded_size(count), *filter(is_cheap, map(padded_size, others))])


def padded(data: Data, sizes: Sequence[int] = ()) -> Data:
    """The same data in a larger table, with further entries after their own."""
    if traced(data) or not data.screened:
        return data
    count, n = data.values.shape
    rows = padded_size(count * n, sizes) // n
    entries = np.asarray(data.entries)
    values = np.full(rows * n, np.nan)
    values[entries] = np.asarray(data.values).ravel()[entries]
    if data.uppers is not None:
        uppers = np.asarray(data.uppers)
        limits = (n * uppers + np.arange(n))[uppers >= 0]
        values[limits] = np.asarray(data.values).ravel()[limits]
    spare = np.flatnonzero(np.isnan(values))[: padded_size(len(entries), sizes) - len(entries)]
    noisy = np.asarray(data.noisy)
    # Each noisy entry costs much, so a few of them do not take the size of the whole table.
    noisy = np.resize(noisy, padded_size(len(noisy), sizes if 2 * len(noisy) >= count else ()))
    noise = np.asarray(data.noise)
    return Data(
        Points(data.sites.origin, to_device(with_rows(data.sites.offsets, rows, mode="edge"))),
        to_device(values.reshape(rows, n)),
        to_device(with_rows(noise, rows) if noise.ndim == 2 else noise),
        to_indices(np.append(entries, spare)),
        to_indices(noisy),
        data.screened,
        None if data.censored is None else to_indices(with_rows(data.censored, rows)),
        None if data.uppers is None else to_indices(with_rows(uppers, rows, constant_values=-1)),
        bounds=0,  # Only sampling counts them, and each count would be a program of its own.
        has_noise=data.has_noise,
        relative=data.relative,
    )


def with_rows(table: object, rows: int, **filling: object) -> np.ndarray:
    """The table with this many rows. The keywords are those of `numpy.pad`."""
    array = np.asarray(table)
    return np.pad(array, [(0, rows - len(array)), (0, 0)], **filling)  # type: ignore[call-overload]
