"""Choosing the neighbours that tell most of a point (Huan and others 2023).

The nearest points can all lie in one row of a mesh, or on one side at a face of the site. They then
repeat each other, and a farther one tells more.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .lattice import Positions, lattice_step, untied
from .nearest import NeighbourTable, nearest_preceding

CANDIDATES = 3  # for each neighbour that is taken
# The choice is made for an exponential correlation, which falls by a third at distance 1. The
# kernel's own values would bring in their round-off, which differs between devices.
RATE = 0.4
NUGGET = 1e-6  # It keeps the variances above their round-off.
NEARER = 1e-10  # the gain that decides for the nearer of two points that tell as much
ROWS = 256  # that are worked on at once, which stay in the cache


def informative_preceding(views: Sequence[Positions], count: int, first: int) -> NeighbourTable:
    """For each position from `first` on, `count` of those before it.

    `views` has the positions in the metric of each kernel that the neighbours must serve. Some are
    the nearest in the first of them, which suit any kernel. Each further one is that which most
    lowers the variances of the position, given those that are taken.
    """
    candidates = nearest_preceding(views[0], min(CANDIDATES * count, first), first)
    members = np.column_stack([candidates, np.arange(first, len(views[0]))])
    axes = np.stack([(RATE * lattice_step(each) * untied(each)).T for each in views], axis=1)
    blocks = np.array_split(members, 1 + len(views) * len(members) // ROWS)
    nearest = count // (2 * len(views))
    chosen = np.vstack([_greedy(axes[..., block], count, nearest) for block in blocks])
    return np.take_along_axis(candidates, chosen, axis=1)


def _greedy(
    axes: Float[np.ndarray, "d views rows c+1"], count: int, nearest: int
) -> NeighbourTable:
    """The steps of a pivoted Cholesky factorization. Each row has its candidates, then itself."""
    axes = np.ascontiguousarray(axes)
    _, views, size, width = axes.shape
    rows = np.arange(size)

    def correlations(columns: np.ndarray) -> Float[np.ndarray, "views rows c+1"]:
        lags = axes - axes[..., rows, columns, None]
        return np.exp(-np.sqrt(np.einsum("dvrc,dvrc->vrc", lags, lags)))

    with_itself = correlations(np.full(size, width - 1))
    variances = np.full(with_itself.shape, 1 + NUGGET)
    bonus = np.tile(NEARER * np.arange(width, 0, -1), (size, 1))
    bonus[:, -1] = -np.inf
    factor = np.zeros((count, views, size, width))
    chosen = np.tile(np.arange(count), (size, 1))
    for k in range(count):
        if k >= nearest:
            shares = with_itself**2 / variances / variances[..., -1:]
            chosen[:, k] = np.argmax(shares.sum(axis=0) + bonus, axis=1)
        taken = chosen[:, k]
        known = np.einsum("kvr,kvrc->vrc", factor[:k, :, rows, taken], factor[:k])
        column = factor[k] = (correlations(taken) - known) / variances[:, rows, taken, None] ** 0.5
        variances = np.maximum(variances - column**2, NUGGET)
        with_itself -= column * column[..., -1:]
        bonus[rows, taken] = -np.inf
    return chosen
