"""Finite-element meshes."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._numerics.neighbours.ordering import z_curve
from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice, as_count, on_host
from .._utils.limits import require_readable
from .._utils.messages import show, suggestion
from .._utils.points import coordinates
from .._utils.text import Decoder
from .base import RULES, Domain, Quadrature, lattice
from .blocks import Cells, as_labels, as_region, frozen, highest_cells
from .elements import ELEMENTS, Element, linear_kind
from .formats.contents import TOO_LARGE
from .formats.reading import read_mesh
from .inside import distances

_POINTS_AT_ONCE = 500_000  # of a rule, which bounds the memory
_LISTED_REGIONS = 40  # in a message


@jax.tree_util.register_static
class Mesh(Domain):
    """A finite-element mesh.

    It takes lines, triangles, quads, tetrahedra, wedges and hexahedra, of first or second order.
    Only the cells of the highest dimension are kept, in the order given.

    Args:
        points: The nodes, of shape `(nodes, d)`. Trailing coordinates that are all 0 are dropped,
            so a flat mesh that is stored with z = 0 is 2-D.
        cells: A dict from meshio's cell names to the indices of each cell's nodes, or a list of
            such pairs.
        regions: A dict from names to indices of the kept cells.
        labels: Your own number or name for each kept cell. By default, its index.
        node_labels: Likewise for each node.

    Raises:
        ValueError: If an index is out of range, or a cell has no extent.

    Example:
        >>> import rfjax as rf
        >>> mesh = rf.Mesh([[0, 0], [3, 0], [0, 3]], {"triangle": [[0, 1, 2]]})
        >>> mesh.centroids.round(6).tolist()
        [[1.0, 1.0]]
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: Mapping[str, ArrayLike] | Sequence[tuple[str, ArrayLike]],
        regions: Mapping[str, ArrayLike] | None = None,
        *,
        labels: ArrayLike | None = None,
        node_labels: ArrayLike | None = None,
    ) -> None:
        points = on_host("The mesh's points", points)
        if points.ndim not in (1, 2) or not points.size:
            raise ValueError(f"The mesh's points must have shape (nodes, d), got {points.shape}.")
        points = points.reshape(len(points), -1)
        self._cells = highest_cells(list(cells.items() if isinstance(cells, Mapping) else cells))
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
        self._points = frozen(points)
        self._labels = as_labels("labels", labels, len(self.cell_measures))
        self._node_labels = as_labels("node_labels", node_labels, len(points))
        self._aliases: dict[str, np.ndarray] = {}
        self._partial_sets: frozenset[str] = frozenset()  # those with elements that are no cells
        self._source: Mesh | None = None  # the mesh that was read, if this is that one's part
        self._lacks_numbers = False  # whether it is from a file that gave no element numbers
        self._encoding_hint = ""  # for a region that is not found
        count = len(self._labels)
        self._regions = {name: as_region(name, i, count) for name, i in (regions or {}).items()}
        if (empty := self.labels[~(self.cell_measures > 0)]).size:
            raise ValueError(f"Mesh cells {show(empty)} have no extent. Remove or repair them.")

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, encoding: str | None = None) -> "Mesh":
        r"""Read a mesh of Abaqus, CalculiX, Gmsh, Exodus, MED, Nastran, Kratos, FLAC3D or VTK.

        meshio's other formats are read with a warning, since their cells are not counted.

        Args:
            path: The file. Its suffix gives the format.
            encoding: The code page of a file that is not Unicode, such as "cp1251". By default it
                is detected.

        Returns:
            The mesh. Physical groups, element sets and material numbers become its regions.

        Raises:
            ValueError: If the file cannot be read as a mesh.

        Example:
            >>> import rfjax as rf
            >>> import pathlib, tempfile
            >>> folder = pathlib.Path(tempfile.mkdtemp())
            >>> deck = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPE3\n7, 1, 2, 3\n"
            >>> _ = (folder / "mesh.inp").write_text(deck)
            >>> rf.Mesh.read(folder / "mesh.inp").labels.tolist()
            [7]
        """
        path = require_readable(path, "mesh")
        decode = Decoder(encoding)
        try:
            contents = read_mesh(path, decode)
            points, cells, regions, labels, node_labels, aliases, partial_sets = contents
            mesh = cls(points, cells, regions, labels=labels, node_labels=node_labels)
        except ValueError as error:
            raise ValueError(f"Cannot read the mesh {path}: {error}") from None
        except MemoryError:
            raise ValueError(f"Cannot read the mesh {path}: memory ran out. {TOO_LARGE}") from None
        mesh._aliases = aliases or {}
        mesh._partial_sets = partial_sets
        mesh._lacks_numbers = labels is None
        mesh._encoding_hint = decode.hint
        return mesh

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(nodes)} {kind}" for kind, nodes in self.cells)
        return f"Mesh({self.dimension}-D, {len(self.points)} points, {cells})"

    @property
    def points(self) -> Float[np.ndarray, "nodes d"]:
        """The nodes, of shape `(nodes, d)`."""
        return self._points

    @property
    def cells(self) -> Cells:
        """Pairs of a cell name and the indices of each such cell's nodes."""
        return self._cells

    @property
    def regions(self) -> dict[str, Int[np.ndarray, " cells"]]:
        """The indices of each region's cells, by its name."""
        return dict(self._regions)

    @property
    def labels(self) -> Shaped[np.ndarray, " cells"]:
        """The file's own element numbers, or else each cell's index. A region keeps them."""
        return self._labels

    @property
    def node_labels(self) -> Shaped[np.ndarray, " nodes"]:
        """The file's own node numbers, or else each node's index."""
        return self._node_labels

    @property
    def dimension(self) -> int:
        return self._points.shape[1]

    @property
    def centroids(self) -> Float[np.ndarray, "cells d"]:
        """The centroid of each cell, of shape `(cells, d)`."""
        return self._moments[1]

    @property
    def cell_measures(self) -> Float[np.ndarray, " cells"]:
        """The length, area or volume of each cell."""
        return self._moments[0]

    @property
    def measure(self) -> float:
        return float(self.cell_measures.sum())

    def region(self, name: str) -> "Mesh":
        """One region as a mesh by itself.

        Args:
            name: The region's name.

        Returns:
            A mesh of its cells and the nodes that they use, both in their present order.

        Raises:
            ValueError: If there is no such region.

        Example:
            >>> import rfjax as rf
            >>> mesh = rf.Mesh([0.0, 1.0, 3.0], {"line": [[0, 1], [1, 2]]}, {"sand": [1]})
            >>> mesh.region("sand").points.tolist()
            [[1.0], [3.0]]
        """
        return self._subset(cells_of(self, name))

    def contains(self, points: ArrayLike) -> Bool[np.ndarray, " P"]:
        """Whether points lie in the mesh.

        Args:
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.

        Returns:
            For each point, whether it is in a cell, or within a thousandth of that cell's size of
            it.

        Example:
            >>> import rfjax as rf
            >>> mesh = rf.Mesh([0.0, 1.0, 3.0], {"line": [[0, 1], [1, 2]]}, {"sand": [1]})
            >>> mesh.contains([2.0, 4.0]).tolist()
            [True, False]
        """
        return np.isfinite(distances(self.points, cells_by_kind(self), coordinates(points)))

    def quadrature(self, order: int = 2, rule: str = "gauss") -> Quadrature:
        """A rule for integrals over the mesh.

        Args:
            order: The number of Gauss points along each axis of a cell.
            rule: "gauss", "midpoint" for the centroids, or "trapezoid" for the corners.

        Returns:
            A `Quadrature`.

        Example:
            >>> import rfjax as rf
            >>> mesh = rf.Mesh([0.0, 1.0, 3.0], {"line": [[0, 1], [1, 2]]}, {"sand": [1]})
            >>> mesh.quadrature(rule="trapezoid").weights.round(6).tolist()
            [0.5, 1.5, 1.0]
        """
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
        """The dimension of the cells, which may be lower than that of space."""
        return ELEMENTS[self.cells[0][0]].dimension

    def _by_block(self, per_cell: np.ndarray) -> list[np.ndarray]:
        """An array over all cells, split by the blocks of `cells`."""
        return np.split(per_cell, np.cumsum([len(nodes) for _, nodes in self.cells])[:-1])

    def _subset(self, index: np.ndarray | slice) -> "Mesh":
        chosen = np.zeros(len(self.cell_measures), dtype=bool)
        chosen[index] = True
        cells = [(kind, nodes[m]) for (kind, nodes), m in zip(self.cells, self._by_block(chosen))]
        used = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
        cells = [(kind, np.searchsorted(used, nodes)) for kind, nodes in cells]
        labels = self.labels[chosen]
        node_labels = self.node_labels[used]
        part = Mesh(self.points[used], cells, labels=labels, node_labels=node_labels)
        if part.dimension != self.dimension:  # a flat part of a shell still lies in the same space
            part._points = frozen(self.points[used])
            del part._moments
        part._source = self._source or self
        return part

    def _gauss(self, order: int) -> tuple[Float[np.ndarray, "cells q d"], np.ndarray]:
        return self._mapped(lambda element: element.gauss(order))

    def _mapped(
        self, rule: Callable[[Element], Quadrature], index: np.ndarray | None = None
    ) -> tuple[Float[np.ndarray, "cells q d"], Float[np.ndarray, "cells q"]]:
        """A rule of the reference element in each cell, or in the cells of a rising `index`."""
        points = []
        weights = []
        places = []
        for kind, (own, nodes) in self._by_kind.items():
            if index is not None:
                chosen = np.isin(own, index)
                own = own[chosen]
                nodes = nodes[chosen]
            element = ELEMENTS[kind]
            x, w = rule(element)
            places.append(own)
            for chunk in np.array_split(nodes, 1 + len(nodes) * len(w) // _POINTS_AT_ONCE):
                corners = self.points[chunk]
                jacobian = element.gradient(x) @ _centred(corners)[:, None]
                # From one corner, so that map coordinates round alike on every processor.
                points.append(corners[:, :1] + element.shape(x) @ _centred(corners))
                weights.append(w * _jacobian_determinant(jacobian))
        order = np.argsort(np.concatenate(places)) if len(places) > 1 else slice(None)
        return np.concatenate(points)[order], np.concatenate(weights)[order]

    @functools.cached_property
    def _by_kind(self) -> dict[str, tuple[Int[np.ndarray, " cells"], Int[np.ndarray, "cells k"]]]:
        """The indices and the nodes of each kind's cells.

        A file may change kinds with each cell.
        """
        kinds = [kind for kind, _ in self.cells]
        names, codes = np.unique(kinds, return_inverse=True)
        code_of_cell = np.repeat(codes, [len(nodes) for _, nodes in self.cells])
        found = {}
        for code, name in enumerate(names.tolist()):
            blocks = [nodes for kind, nodes in self.cells if kind == name]
            nodes = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            found[name] = np.flatnonzero(code_of_cell == code), nodes
        return found

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The measures and the centroids of the cells."""
        kinds = {kind for kind, _ in self.cells}
        curved = any(kind != linear_kind(kind) for kind in kinds)
        straight_order = 1 if kinds <= {"line", "triangle", "tetra"} else 2
        points, weights = self._gauss(4 if curved else straight_order)
        measures = weights.sum(axis=1)
        shares = weights / np.where(measures > 0, measures, 1)[:, None]
        centroids = points[:, 0] + np.einsum("cq,cqd->cd", shares, _centred(points))
        return frozen(measures), frozen(centroids)

    @functools.cached_property
    def _along_curve(self) -> np.ndarray:
        """The cells along a Z-order curve."""
        return np.argsort(z_curve(self.centroids, 16), kind="stable")

    def _scatter(self, count: int) -> Quadrature:
        # Walk the cells along a space-filling curve, dropping a point at equal steps of measure.
        walk = self._along_curve
        cube = lattice(count, self._rank + 1)
        ends = np.cumsum(self.cell_measures[walk])
        cell = walk[np.searchsorted(ends, cube[:, 0] * ends[-1])]
        points = []
        weights = []
        first = 0
        for kind, nodes in self.cells:
            inside = (cell >= first) & (cell < first + len(nodes))
            element = ELEMENTS[kind]
            corners = self.points[nodes[cell[inside] - first]]
            x = element.spread(cube[inside, 1:])
            points.append(np.einsum("pk,pkd->pd", element.shape(x), corners))
            determinant = _jacobian_determinant(element.gradient(x) @ _centred(corners)) * _volume(
                element
            )
            weights.append(determinant / self.cell_measures[cell[inside]])
            first += len(nodes)
        share = np.concatenate(weights)
        return Quadrature(np.concatenate(points), share * self.measure / share.sum())

    def _extremes(self) -> Float[np.ndarray, "P d"]:
        corners = self.quadrature(rule="trapezoid").points
        hull = corners[np.concatenate([corners.argmin(axis=0), corners.argmax(axis=0)])]
        both = np.concatenate([corners, self.centroids])
        return np.concatenate([hull, both[:: 1 + len(both) // 20_000]])


def cells_by_kind(mesh: Mesh) -> Cells:
    """The cells in one block for each kind, for work to which their order does not matter."""
    return tuple((kind, nodes) for kind, (_, nodes) in mesh._by_kind.items())


def with_points(mesh: Mesh, points: Float[np.ndarray, "nodes d"]) -> Mesh:
    """The same cells, labels and regions on other nodes."""
    moved = Mesh(points, mesh.cells, mesh.regions, labels=mesh.labels, node_labels=mesh.node_labels)
    moved._aliases = mesh._aliases
    return moved


def cells_of(mesh: Mesh, name: str) -> Int[np.ndarray, " cells"]:
    """The cells of a region, by its name or an alias."""
    known = collections.ChainMap(mesh._regions, mesh._aliases)
    folded = str(name).casefold()
    if name in known or folded in mesh._aliases:
        return np.unique(known[name if name in known else folded])
    if same := [x for x in mesh._regions if x.casefold().endswith(f".{folded}")]:
        raise ValueError(f"The region {name!r} is ambiguous. Choose from: {', '.join(same)}.")
    if not mesh._regions:
        raise ValueError(
            f"The mesh has no region {name!r}. It has no regions: save it with its element sets or "
            "physical groups, which Gmsh drops from format 2.2 if SaveAll is on."
        )
    listed = list(itertools.islice(mesh._regions, _LISTED_REGIONS))
    more = f" It has {len(mesh._regions):,} in all." if len(listed) < len(mesh._regions) else ""
    more += mesh._encoding_hint
    raise ValueError(f"The mesh has no region {name!r}. {suggestion(name, listed)}{more}")


def _centred(corners: np.ndarray) -> np.ndarray:
    return corners - corners[:, :1]


def _volume(element: Element) -> float:
    return element.gauss(1).weights[0]


def _jacobian_determinant(jacobian: np.ndarray) -> np.ndarray:
    """The measure that a unit of the reference element has, also for a surface in space."""
    if jacobian.shape[-1] == jacobian.shape[-2]:
        return np.abs(np.linalg.det(jacobian))
    return np.sqrt(np.maximum(np.linalg.det(jacobian @ jacobian.mT), 0))


def lacks_numbers(mesh: Mesh) -> bool:
    """Whether its labels are only a count, since its file gave no element numbers."""
    return (mesh._source or mesh)._lacks_numbers


def set_has_others(mesh: Mesh, name: str, label: int | str) -> bool:
    """Whether the deck has an element set of this name with any element but this one."""
    deck = mesh._source or mesh
    key = "".join(name.split()).casefold()
    members = deck._aliases.get(key, np.zeros(0, int))
    return key in deck._partial_sets or bool((deck.labels[members] != label).any())
