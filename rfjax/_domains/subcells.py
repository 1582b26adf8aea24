"""Cutting cells into compact pieces, in a metric."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .base import Quadrature
from .elements import Element
from .mesh import Mesh

Rule = tuple[Float[np.ndarray, "cells q d"], Float[np.ndarray, "cells q"]]

# A regular cell has equal axes, and points that lie on a cut. A slight preference among the axes
# and a slight tilt of the cuts decide those ties, where round-off would differ between processors.
TIE_BREAK = 1e-4
# The fewest and the most columns in a cell. With the fewest, the share of a tetrahedron above a
# plane that dips by 18° is off by 0.02 at the worst level, or by 0.06 for the worst shape.
COLUMNS = (8, 256)
ALL_COLUMNS = 2**18  # in a mesh, past which flat cells get fewer, down to the fewest
IN_COLUMN = 32  # points, from which its moments are taken
FLAT = 1e-6  # a length that counts as none, over the others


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


def _cut(
    mesh: Mesh, cells: np.ndarray, stretch: Float[np.ndarray, "d d"], count: int, fine: int
) -> Iterator[tuple[Int[np.ndarray, " chunk"], Float[np.ndarray, "pieces d+1 q"]]]:
    """For some of the cells at a time, `fine` points of each in `count` pieces.

    A piece has rows of its points' coordinates in the metric, from the centroid, and then their
    weights. Each cut halves a piece across its longest axis, so a cell that is long in one
    direction only is cut into slices.
    """
    tilt = np.pi ** -np.arange(len(stretch))
    for chunk in np.array_split(cells, min(1 + len(cells) * fine // 2**20, len(cells))):
        points, weights = mesh._mapped(lambda element: _even(element, fine), chunk)
        weights /= weights.sum(axis=1, keepdims=True)
        lags = points - np.einsum("cq,cqd->cd", weights, points)[:, None]
        table = np.concatenate([(lags @ stretch).mT, weights[:, None]], axis=1)
        while table.shape[2] * count > fine:
            spreads = table[:, :-1].var(axis=2)
            axis = (spreads * (1 - TIE_BREAK * np.arange(spreads.shape[1]))).argmax(axis=1)
            along = table[np.arange(len(table)), axis] + TIE_BREAK * (tilt @ table[:, :-1])
            half = table.shape[2] // 2
            table = np.take_along_axis(table, np.argpartition(along, half)[:, None], axis=2)
            table = np.stack(np.split(table, 2, axis=2), axis=1).reshape(-1, table.shape[1], half)
        yield chunk, table


def pieces(
    mesh: Mesh, cells: Int[np.ndarray, " cells"], stretch: Float[np.ndarray, "d d"], count: int
) -> Rule:
    """The centroids and shares of `count` pieces, a power of 2, of each of the rising `cells`."""
    rules = []
    for chunk, table in _cut(mesh, cells, stretch, count, max(8 * count, 64)):
        shares = table[:, -1].sum(axis=1)
        centroids = (table[:, :-1] * table[:, -1:]).sum(axis=2) / shares[:, None]
        lags = centroids @ np.linalg.inv(stretch)
        centres = mesh.centroids[chunk, None] + lags.reshape(len(chunk), count, -1)
        rules.append((centres, shares.reshape(-1, count)))
    return np.concatenate([x for x, _ in rules]), np.concatenate([w for _, w in rules])


class Columns(NamedTuple):
    """Upright pieces of cells, each taken as a vertical line with the same mean and variance."""

    cell: Int[np.ndarray, " C"]
    shares: Float[np.ndarray, " C"]  # of the cell
    plan: Float[np.ndarray, "C d-1"]
    levels: Float[np.ndarray, " C"]  # of the middle
    heights: Float[np.ndarray, " C"]

    @classmethod
    def of_points(cls, points: Float[np.ndarray, "P d"]) -> "Columns":
        ones = np.ones(len(points))
        return cls(np.arange(len(points)), ones, points[:, :-1], points[:, -1], 0 * ones)


def extents(mesh: Mesh) -> Float[np.ndarray, "cells d"]:
    """The sides of the box that has each cell's variance along each axis."""
    points, weights = mesh._gauss(2)
    squares = np.einsum("cq,cqd->cd", weights, (points - mesh.centroids[:, None]) ** 2)
    return np.sqrt(12 * squares / weights.sum(axis=1, keepdims=True))


def columns(mesh: Mesh, widest: float) -> Columns:
    """Each cell in columns of at most half its height and this width, within the limits."""
    sizes = extents(mesh)
    width = np.minimum(sizes[:, -1:] / 2, widest) + FLAT * sizes.max(axis=1, keepdims=True)
    across = -np.sort(-sizes[:, :-1])[:, : max(mesh._rank - 1, 1)]  # A section has one such axis.
    needed = np.ceil(np.log2(np.maximum(across / width, 1)).sum(axis=1) - TIE_BREAK)
    affordable = np.floor(np.log2(ALL_COLUMNS / len(sizes)))
    counts = np.clip(2 ** np.minimum(needed, affordable), *COLUMNS).astype(int)
    stretch = np.append(np.ones(mesh.dimension - 1), FLAT)
    found = []
    for count in np.unique(counts).tolist():
        cells = np.flatnonzero(counts == count)
        for chunk, table in _cut(mesh, cells, np.diag(stretch), count, IN_COLUMN * count):
            cell = np.repeat(chunk, count)
            shares = table[:, -1].sum(axis=1)
            lags = table[:, :-1] / stretch[:, None]
            weights = table[:, -1] / shares[:, None]
            means = np.einsum("cdq,cq->cd", lags, weights)
            variances = np.einsum("cq,cq->c", (lags[:, -1] - means[:, -1:]) ** 2, weights)
            centres = mesh.centroids[cell] + means
            found.append((cell, shares, centres[:, :-1], centres[:, -1], np.sqrt(12 * variances)))
    return Columns(*map(np.concatenate, zip(*found)))
