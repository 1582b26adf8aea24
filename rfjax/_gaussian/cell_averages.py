"""Averages over cells, and the points in each cell that they take."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._domains.mesh import Mesh
from .._domains.subcells import Rule, pieces, spans
from .._model.kernels.anisotropy import Metric
from .._model.kernels.covariance import Covariance, blocks_of
from .._model.marginals.distributions import Lognormal
from .._model.marginals.transform import Transform
from .._numerics.neighbours.lattice import steps_in
from .._utils.arrays import to_device, to_indices
from .._utils.compiling import jit
from .._utils.points import Points, as_points, map_rows
from .._utils.progress import announce

# Budgets for the points in all cells (over the number of components) and in one cell. They keep a
# sampler's setup to minutes. If they are too small, the measured error says so.
MAX_POINTS = 1_000_000
MAX_IN_CELL = 2**12


def cell_means(
    transform: Transform, values: Float[Array, "S Q n"], average: Callable[[Array], Array]
) -> Float[Array, "S cells n"]:
    """Geometric means for lognormal components, and arithmetic ones for all others."""
    geometric = np.array([isinstance(g, Lognormal) for g in transform.marginals or [None]])
    means = average(jnp.where(geometric, jnp.log(jnp.where(geometric, values, 1)), values))
    return jnp.where(geometric, jnp.exp(jnp.where(geometric, means, 0)), means)


class CellRule(eqx.Module):
    """A weighted average over each cell. Point q lies in `cell[q]`, with the weight `shares[q]`."""

    cell: Int[Array, " Q"]
    shares: Float[Array, " Q"]
    count: int = eqx.field(static=True)

    def __call__(self, values: Float[Array, "Q ..."]) -> Float[Array, "cells ..."]:
        return jax.ops.segment_sum((values.T * self.shares).T, self.cell, self.count)


class Subdivision(NamedTuple):
    """Weighted points in the cells of a mesh, as many in each as it needs."""

    mesh: Mesh
    metric: Metric
    points: Float[np.ndarray, "Q d"]
    cell: Int[np.ndarray, " Q"]
    weights: Float[np.ndarray, " Q"]

    @classmethod
    def gauss(cls, mesh: Mesh, metric: Metric, order: int) -> "Subdivision":
        """The same Gauss rule in every cell."""
        return cls.joined(mesh, metric, [(np.arange(len(mesh.centroids)), mesh._gauss(order))])

    @classmethod
    def joined(
        cls, mesh: Mesh, metric: Metric, parts: list[tuple[np.ndarray, Rule]]
    ) -> "Subdivision":
        """From groups of cells, each with its rule."""
        points = [x.reshape(w.size, -1) for _, (x, w) in parts]
        cell = [np.repeat(cells, w.shape[1]) for cells, (_, w) in parts]
        weights = [(w / w.sum(axis=1, keepdims=True)).ravel() for _, (_, w) in parts]
        return cls(
            mesh, metric, np.concatenate(points), np.concatenate(cell), np.concatenate(weights)
        )

    @property
    def counts(self) -> Int[np.ndarray, " cells"]:
        return np.bincount(self.cell)

    def rule(self) -> CellRule:
        return CellRule(to_indices(self.cell), to_device(self.weights), len(self.mesh.centroids))

    @staticmethod
    def finer(count: int) -> int:
        """A reference rule's size for a rule of `count` points: 4 to 8 times that, at least 64."""
        return max(2 ** (int(count - 1).bit_length() + (3 if count <= 512 else 2)), 64)

    def reference(self, cells: Int[np.ndarray, "..."]) -> Rule:
        """A much finer rule in these cells."""
        index, place = np.unique(cells, return_inverse=True)
        rule = pieces(self.mesh, index, self.metric.stretch, self.finer(self.counts[index].max()))
        return rule[0][place.reshape(cells.shape)], rule[1][place.reshape(cells.shape)]


@jit
def _variances(kernel: Covariance, points: Points, shares: Float[Array, "cells q"]) -> Array:
    """The variance `(cells, n)` of each cell's weighted sum of its points."""
    count, size = shares.shape

    def against_own_cell(index: Array) -> Array:
        own = points.take(index // size * size + jnp.arange(size))
        blocks = blocks_of(kernel, points.take(index[None]), own)
        return jnp.array([jnp.sum(row[i] * shares[index // size]) for i, row in enumerate(blocks)])

    sums = map_rows(jax.vmap(against_own_cell), jnp.arange(shares.size), max(2**19 // size, 1))
    return jnp.sum(sums.reshape(count, size, -1) * shares[..., None], axis=1)


def subdivide(mesh: Mesh, kernel: Covariance, metric: Metric, aim: float) -> Subdivision:
    """Double each cell's points until its average's variance has the relative error `aim`.

    Cells of similar size and shape in the kernel's metric form a class. Only the largest of each
    class is tested.
    """
    sizes = spans(mesh, metric.stretch)
    _, class_of = np.unique(np.round(2 * np.log2(sizes + 0.1)), axis=0, return_inverse=True)
    by_size = np.lexsort((steps_in(sizes.sum(axis=1), 1e-3), class_of))  # equal ones stay in order
    largest = by_size[np.diff(class_of[by_size], append=-1) != 0]
    class_sizes = np.bincount(class_of)
    budget = max(MAX_POINTS // kernel.components, len(class_of))
    announce(f"choosing points in {len(class_of):,} cells")

    @functools.cache
    def variance(example: int, count: int) -> np.ndarray:
        points, shares = pieces(mesh, largest[[example]], metric.stretch, count)
        # Padding to a few sizes saves compilations.
        padding = 256 if count <= 256 else count
        padded = as_points(np.resize(points[0], (padding, points.shape[-1])))
        weights = to_device(np.pad(shares, ((0, 0), (0, padding - count))))
        return np.asarray(_variances(kernel, padded, weights))[0]

    def error(example: int, count: int) -> float:
        wanted = variance(example, Subdivision.finer(count))
        return np.max(np.abs(variance(example, count) - wanted) / np.maximum(wanted, 1e-30))

    counts = np.ones(len(largest), int)
    errors = np.array([error(k, 1) for k in range(len(largest))])
    while errors.max() > aim:  # the worst first, so that a budget is well spent
        k = int(errors.argmax())
        if counts[k] == MAX_IN_CELL or counts @ class_sizes + counts[k] * class_sizes[k] > budget:
            errors[k] = 0
        else:
            counts[k] *= 2
            errors[k] = error(k, int(counts[k]))
    groups = {int(count): np.flatnonzero(counts[class_of] == count) for count in np.unique(counts)}
    parts = [(cells, pieces(mesh, cells, metric.stretch, count)) for count, cells in groups.items()]
    return Subdivision.joined(mesh, metric, parts)
