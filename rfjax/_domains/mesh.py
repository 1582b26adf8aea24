"""Finite-element meshes."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from .._arrays import Numbers
from .._checks import as_choice, as_count, on_host
from .._linalg.ordering import z_curve
from .._messages import show, suggestion
from .base import RULES, Domain, Quadrature, lattice
from .elements import ELEMENTS, Element, linear_kind
from .mesh_files import read_mesh

Cells = tuple[tuple[str, Int[np.ndarray, "cells k"]], ...]


@jax.tree_util.register_static
class Mesh(Domain):
    """Lines, triangles, quads, tetrahedra, wedges and hexahedra, of first or second order.

    `cells` maps meshio's cell names to node indices, or lists such pairs. Only the cells of the
    highest dimension are kept, in the order given. Trailing coordinates that are all zero are
    dropped, so a flat mesh stored with z = 0 is 2-D. `regions` maps names to indices of kept cells.
    """

    def __init__(
        self,
        points: Numbers,
        cells: Mapping[str, Numbers] | Sequence[tuple[str, Numbers]],
        regions: Mapping[str, Numbers] | None = None,
    ) -> None:
        points = on_host("The mesh's points", points)
        if points.ndim not in (1, 2) or not points.size:
            raise ValueError(f"The mesh's points must have shape (nodes, d), got {points.shape}.")
        points = points.reshape(len(points), -1)
        self._cells = _highest_cells(list(cells.items() if isinstance(cells, Mapping) else cells))
        for kind, nodes in self._cells:
            if nodes.min() < 0 or nodes.max() >= len(points):
                raise ValueError(
                    f"The {kind} cells refer to nodes {nodes.min()} to {nodes.max()}, but the mesh "
                    f"has nodes 0 to {len(points) - 1}."
                )
        if points.shape[1] < self._rank:
            raise ValueError(f"{kind} cells need {self._rank} coordinates, got {points.shape[1]}.")
        flat = 1e-12 * np.ptp(points, axis=0).max()
        while points.shape[1] > self._rank and np.abs(points[:, -1]).max() <= flat:
            points = points[:, :-1]
        self._points = _frozen(points)
        self._regions = {name: _frozen(np.unique(i)) for name, i in (regions or {}).items()}
        for name, index in self._regions.items():
            if not index.size or not np.isin(index, np.arange(len(self.cell_measures))).all():
                raise ValueError(
                    f"The region {name!r} must list cells from 0 to {len(self.cell_measures) - 1}, "
                    f"got {show(index)}."
                )
        if (empty := np.flatnonzero(self.cell_measures <= 0)).size:
            raise ValueError(f"Mesh cells {show(empty)} have no extent. Remove or repair them.")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """Read any format that meshio does. Gmsh's physical groups and cell sets become regions."""
        contents = read_mesh(path)
        try:
            return cls(*contents)
        except ValueError as error:
            raise ValueError(f"Cannot use the mesh {path}: {error}") from None

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(nodes)} {kind}" for kind, nodes in self.cells)
        return f"Mesh({self.dimension}-D, {len(self.points)} points, {cells})"

    @property
    def points(self) -> Float[np.ndarray, "nodes d"]:
        return self._points

    @property
    def cells(self) -> Cells:
        return self._cells

    @property
    def regions(self) -> dict[str, Int[np.ndarray, " cells"]]:
        return dict(self._regions)

    @property
    def dimension(self) -> int:
        return self._points.shape[1]

    @property
    def centroids(self) -> Float[np.ndarray, "cells d"]:
        return self._moments[1]

    @property
    def cell_measures(self) -> Float[np.ndarray, " cells"]:
        """The length, area or volume of each cell."""
        return self._moments[0]

    @property
    def measure(self) -> float:
        return float(self.cell_measures.sum())

    def region(self, name: str) -> "Mesh":
        """The cells of one region and the nodes that they use, both in their present order."""
        if name not in self._regions:
            known = suggestion(name, self._regions) if self._regions else "It has no regions."
            raise ValueError(f"The mesh has no region {name!r}. {known}")
        return self._subset(self._regions[name])

    def quadrature(self, order: int = 2, rule: str = "gauss") -> Quadrature:
        """Gauss with `order` points per axis of a cell, "midpoint" or (corners) "trapezoid"."""
        if as_choice("rule", rule, RULES) == "midpoint":
            return Quadrature(self.centroids, self.cell_measures)
        if rule == "gauss":
            points, weights = self._gauss(as_count("order", order))
            return Quadrature(points.reshape(-1, self.dimension), weights.ravel())
        weights = np.zeros(len(self.points))
        for (kind, nodes), measures in zip(self.cells, self._by_block(self.cell_measures)):
            corners = ELEMENTS[kind].corners
            np.add.at(weights, nodes[:, :corners], measures[:, None] / corners)
        return Quadrature(self.points[weights > 0], weights[weights > 0])

    @property
    def _rank(self) -> int:
        return ELEMENTS[self.cells[0][0]].dimension

    def _by_block(self, per_cell: np.ndarray) -> list[np.ndarray]:
        return np.split(per_cell, np.cumsum([len(nodes) for _, nodes in self.cells])[:-1])

    def _subset(self, index: np.ndarray | slice) -> "Mesh":
        chosen = np.zeros(len(self.cell_measures), dtype=bool)
        chosen[index] = True
        cells = [(kind, nodes[m]) for (kind, nodes), m in zip(self.cells, self._by_block(chosen))]
        used = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
        part = Mesh(self.points[used], [(k, np.searchsorted(used, nodes)) for k, nodes in cells])
        if part.dimension != self.dimension:  # a flat part of a shell still lies in the same space
            part._points = _frozen(self.points[used])
            del part._moments
        return part

    def _gauss(self, order: int) -> tuple[Float[np.ndarray, "cells q d"], np.ndarray]:
        return self._mapped(lambda element: element.gauss(order))

    def _mapped(
        self, rule: Callable[[Element], Quadrature], index: np.ndarray | None = None
    ) -> tuple[Float[np.ndarray, "cells q d"], Float[np.ndarray, "cells q"]]:
        """A rule of the reference element in each cell, or in the cells of a rising `index`."""
        points, weights, first = [], [], 0
        for kind, block in self.cells:
            element, nodes = ELEMENTS[kind], block
            if index is not None:
                nodes = block[index[(index >= first) & (index < first + len(block))] - first]
            first += len(block)
            x, w = rule(element)
            for chunk in np.array_split(nodes, 1 + len(nodes) * len(w) // 500_000):
                corners = self.points[chunk]
                points.append(element.shape(x) @ corners)
                weights.append(w * _stretch(element.gradient(x) @ _centred(corners)[:, None]))
        return np.concatenate(points), np.concatenate(weights)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        kinds = {kind for kind, _ in self.cells}
        curved = any(kind != linear_kind(kind) for kind in kinds)
        order = 1 if kinds <= {"line", "triangle", "tetra"} else 4 if curved else 2
        points, weights = self._gauss(order)
        measures = weights.sum(axis=1)
        shares = weights / np.where(measures > 0, measures, 1)[:, None]
        return _frozen(measures), _frozen(np.einsum("cq,cqd->cd", shares, points))

    @functools.cached_property
    def _walk(self) -> np.ndarray:
        """The cells along a Z-order curve."""
        return np.argsort(z_curve(self.centroids, 16), kind="stable")

    def _scatter(self, count: int) -> Quadrature:
        # Walk the cells along a space-filling curve, dropping a point at equal steps of measure.
        walk, cube = self._walk, lattice(count, self._rank + 1)
        ends = np.cumsum(self.cell_measures[walk])
        cell = walk[np.searchsorted(ends, cube[:, 0] * ends[-1])]
        points, weights, first = [], [], 0
        for kind, nodes in self.cells:
            inside = (cell >= first) & (cell < first + len(nodes))
            element, corners = ELEMENTS[kind], self.points[nodes[cell[inside] - first]]
            x = element.spread(cube[inside, 1:])
            points.append(np.einsum("pk,pkd->pd", element.shape(x), corners))
            stretch = _stretch(element.gradient(x) @ _centred(corners)) * _volume(element)
            weights.append(stretch / self.cell_measures[cell[inside]])
            first += len(nodes)
        share = np.concatenate(weights)
        return Quadrature(np.concatenate(points), share * self.measure / share.sum())

    def _extremes(self) -> Float[np.ndarray, "P d"]:
        corners = self.quadrature(rule="trapezoid").points
        hull = corners[np.concatenate([corners.argmin(axis=0), corners.argmax(axis=0)])]
        both = np.concatenate([corners, self.centroids])
        return np.concatenate([hull, both[:: 1 + len(both) // 20_000]])


def _highest_cells(cells: list[tuple[str, Numbers]]) -> Cells:
    blocks = [(kind, np.array(nodes)) for kind, nodes in cells if kind != "vertex" and len(nodes)]
    if not blocks:
        raise ValueError("The mesh has no cells. For bare points, pass them as an array.")

    def rank(kind: str) -> int:
        return ELEMENTS[linear_kind(kind)].dimension if linear_kind(kind) in ELEMENTS else 3

    highest = max(rank(kind) for kind, _ in blocks)
    blocks = [(kind, nodes) for kind, nodes in blocks if rank(kind) == highest]
    for kind, nodes in blocks:
        width = len(ELEMENTS[as_choice("cell type", kind, ELEMENTS)].nodes)
        if nodes.ndim != 2 or nodes.shape[1] != width or nodes.dtype.kind not in "iu":
            raise ValueError(
                f"{kind} cells must be integers of shape (cells, {width}), got {nodes.dtype} of "
                f"shape {nodes.shape}."
            )
    return tuple((kind, _frozen(nodes.astype(np.int64))) for kind, nodes in blocks)


def _frozen(array: np.ndarray) -> np.ndarray:
    array = np.array(array)
    array.flags.writeable = False
    return array


def _centred(corners: np.ndarray) -> np.ndarray:
    return corners - corners[:, :1]


def _volume(element: Element) -> float:
    return element.gauss(1).weights[0]


def _stretch(jacobian: np.ndarray) -> np.ndarray:
    if jacobian.shape[-1] == jacobian.shape[-2]:
        return np.abs(np.linalg.det(jacobian))
    return np.sqrt(np.maximum(np.linalg.det(jacobian @ jacobian.mT), 0))
