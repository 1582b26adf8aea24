"""What a reader finds in a mesh file."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._utils.limits import require_bytes
from ..blocks import rank
from ..elements import ELEMENTS, linear_kind

Regions = dict[str, Int[np.ndarray, " members"]]

# The memory that reading takes, from benchmarks/mesh_files.py: for each byte of a text file, and
# for each cell of a file that may be compressed.
BYTES_PER_BYTE = 15
BYTES_PER_CELL = 1200
TOO_LARGE = "Read it on a larger machine, or export only the part that needs a field."
SAMPLED = 1000  # cells of each kind, which decide the order of the nodes for all


class Contents(NamedTuple):
    """Regions and labels count the cells through all blocks."""

    points: Float[np.ndarray, "nodes d"]
    cells: list[tuple[str, Int[np.ndarray, "block k"]]]
    regions: Regions
    labels: Shaped[np.ndarray, " cells"] | None = None
    node_labels: Shaped[np.ndarray, " nodes"] | None = None
    aliases: Regions | None = None  # unlisted names in small letters, which serve in any case
    partial_sets: frozenset[str] = frozenset()  # in small letters: those with elements left out

    def highest(self) -> "Contents":
        """Without the cells of lower dimensions, and the regions that hold only those.

        Blocks of one kind that follow each other are joined.
        """
        ranks = [rank(kind) for kind, _ in self.cells]
        top = np.equal(ranks, max(ranks, default=0))
        runs = itertools.groupby(itertools.compress(self.cells, top), lambda block: block[0])
        cells = [(kind, _joined([nodes for _, nodes in run])) for kind, run in runs]
        if top.all() and all(map(len, [*self.regions.values(), *(self.aliases or {}).values()])):
            return self._replace(cells=cells)
        kept = np.repeat(top, [len(nodes) for _, nodes in self.cells])
        place = np.cumsum(kept) - 1

        def among(regions: Regions) -> Regions:
            return {name: place[i[kept[i]]] for name, i in regions.items() if kept[i].any()}

        return self._replace(
            cells=cells,
            regions=among(self.regions),
            labels=None if self.labels is None else self.labels[kept],
            aliases=among(self.aliases or {}),
        )


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    """Polygons of several sizes are not joined, since a mesh refuses them anyway."""
    widths = {len(nodes[0]) for nodes in blocks if len(nodes)}
    return np.concatenate(blocks) if len(blocks) > 1 and len(widths) == 1 else blocks[0]


def in_order(contents: Contents) -> Contents:
    """With the nodes that follow a solid's corners in order, by where they lie.

    Writers agree on the corners of a solid of second order, and differ in the rest.
    """
    orders = {}
    for kind in {kind for kind, _ in contents.cells}:
        if kind in ELEMENTS and kind != linear_kind(kind) and ELEMENTS[kind].dimension == 3:
            nodes = np.concatenate([nodes for own, nodes in contents.cells if own == kind])
            orders[kind] = _order(kind, contents.points[nodes[:: 1 + len(nodes) // SAMPLED]])
    cells = [
        (kind, nodes[:, orders[kind]] if kind in orders else nodes)
        for kind, nodes in contents.cells
    ]
    return contents._replace(cells=cells)


def _order(kind: str, x: np.ndarray) -> list[int]:
    from scipy.optimize import linear_sum_assignment  # slow to import

    k = ELEMENTS[kind].corners
    expected = ELEMENTS[linear_kind(kind)].shape(ELEMENTS[kind].nodes[k:]) @ x[:, :k]
    misses = np.sum((expected[:, :, None] - x[:, None, k:]) ** 2, axis=(0, 3))
    return [*range(k), *(k + linear_sum_assignment(misses)[1])]


class Numbering:
    """A file's numbers of its nodes or elements, sorted once for many searches."""

    def __init__(self, numbers: Int[np.ndarray, " n"]) -> None:
        self.numbers = numbers
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]

    def positions(self, wanted: Int[np.ndarray, "*shape"]) -> np.ndarray:
        """Where each of `wanted` first stands among the numbers, or −1."""
        if not len(self.numbers):
            return np.full(np.shape(wanted), -1)
        found = np.minimum(self.sorted.searchsorted(wanted), len(self.sorted) - 1)
        return np.where(self.sorted[found] == wanted, self.order[found], -1)

    def within(self, wanted: range) -> Int[np.ndarray, " k"]:
        """The positions of the numbers that are in a range."""
        start, stop = self.sorted.searchsorted([wanted.start, wanted.stop])
        return self.order[start:stop][(self.sorted[start:stop] - wanted.start) % wanted.step == 0]

    def first_repeat(self) -> int | None:
        """The position of the first number that has come before."""
        again = self.order[1:][self.sorted[1:] == self.sorted[:-1]]
        return int(again.min()) if again.size else None


def check_numbers(nodes: Numbering, points: np.ndarray, elements: Numbering | None) -> None:
    """Raise if a node is at two places, or an element is defined twice."""
    if (moved := (points != points[nodes.positions(nodes.numbers)]).any(axis=1)).any():
        raise ValueError(f"node {nodes.numbers[moved][0]} is at two places. Renumber one.")
    if elements is not None and (repeat := elements.first_repeat()) is not None:
        raise ValueError(f"element {elements.numbers[repeat]} is defined twice. Renumber one.")


def by_tag(tags: Int[np.ndarray, " cells"]) -> Regions:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(map(str, values.tolist()), np.split(order, starts[1:])))


def require_text(size: float) -> None:
    """Raise if a text file of this many bytes cannot be read in the memory that there is."""
    require_bytes(BYTES_PER_BYTE * size, "reading it", TOO_LARGE)


def require_cells(count: int) -> None:
    require_bytes(BYTES_PER_CELL * count, f"reading its {count:,} cells", TOO_LARGE)
