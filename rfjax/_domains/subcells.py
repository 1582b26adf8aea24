"""Cutting cells into compact pieces, in a metric."""

import functools

import numpy as np
from jaxtyping import Float, Int

from .base import Quadrature
from .elements import Element
from .mesh import Mesh

Rule = tuple[Float[np.ndarray, "cells q d"], Float[np.ndarray, "cells q"]]

# A regular cell has equal axes, and points that lie on a cut. A slight preference among the axes
# and a slight tilt of the cuts decide those ties, where round-off would differ between processors.
TIE_BREAK = 1e-4


def spans(mesh: Mesh, stretch: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "cells d"]:
    """The length of each cell along its own principal axes, shortest first."""
    points, weights = mesh._gauss(2)
    lags = (points - mesh.centroids[:, None]) @ stretch
    moments = (lags * (weights / weights.sum(axis=1, keepdims=True))[..., None]).mT @ lags
    return np.sqrt(12 * np.maximum(np.linalg.eigvalsh(moments), 0))


@functools.lru_cache(maxsize=32)
def _even(element: Element, count: int) -> Quadrature:
    from scipy.stats import qmc  # slow to import

    cube = qmc.Sobol(element.dimension, scramble=False).random(count) + 0.5 / count
    return Quadrature(element.spread(cube), np.ones(count))


def pieces(
    mesh: Mesh, cells: Int[np.ndarray, " cells"], stretch: Float[np.ndarray, "d d"], count: int
) -> Rule:
    """The centroids and shares of `count` pieces, a power of 2, of each of the rising `cells`.

    Each cut halves a piece across its longest axis, so a cell that is long in one direction only
    is cut into slices.
    """
    fine = max(8 * count, 64)
    tilt = np.pi ** -np.arange(len(stretch))
    rules = []
    for chunk in np.array_split(cells, min(1 + len(cells) * fine // 2**20, len(cells))):
        points, weights = mesh._mapped(lambda element: _even(element, fine), chunk)
        weights /= weights.sum(axis=1, keepdims=True)
        lags = points - np.einsum("cq,cqd->cd", weights, points)[:, None]
        # For each piece, rows of its points' coordinates in the metric, and then their weights.
        table = np.concatenate([(lags @ stretch).mT, weights[:, None]], axis=1)
        while table.shape[2] * count > fine:
            spreads = table[:, :-1].var(axis=2)
            axis = (spreads * (1 - TIE_BREAK * np.arange(spreads.shape[1]))).argmax(axis=1)
            along = table[np.arange(len(table)), axis] + TIE_BREAK * (tilt @ table[:, :-1])
            half = table.shape[2] // 2
            table = np.take_along_axis(table, np.argpartition(along, half)[:, None], axis=2)
            table = np.stack(np.split(table, 2, axis=2), axis=1).reshape(-1, table.shape[1], half)
        shares = table[:, -1].sum(axis=1)
        centroids = (table[:, :-1] * table[:, -1:]).sum(axis=2) / shares[:, None]
        lags = centroids @ np.linalg.inv(stretch)
        centres = mesh.centroids[chunk, None] + lags.reshape(len(chunk), count, -1)
        rules.append((centres, shares.reshape(-1, count)))
    return np.concatenate([x for x, _ in rules]), np.concatenate([w for _, w in rules])
