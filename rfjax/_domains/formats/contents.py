"""What a reader finds in a mesh file."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..blocks import rank

Regions = dict[str, Int[np.ndarray, " members"]]


class Contents(NamedTuple):
    """Regions and labels count the cells through all blocks."""

    points: Float[np.ndarray, "nodes d"]
    cells: list[tuple[str, Int[np.ndarray, "block k"]]]
    regions: Regions
    labels: Shaped[np.ndarray, " cells"] | None = None
    node_labels: Shaped[np.ndarray, " nodes"] | None = None
    aliases: Regions | None = None  # unlisted names in small letters, which serve in any case

    def highest(self) -> "Contents":
        """Without the cells of lower dimensions, and the regions that hold only those."""
        ranks = [rank(kind) for kind, _ in self.cells]
        top = np.equal(ranks, max(ranks, default=0))
        kept = np.repeat(top, [len(nodes) for _, nodes in self.cells]) if ranks else top
        place = np.cumsum(kept) - 1

        def among(regions: Regions) -> Regions:
            return {name: place[i[kept[i]]] for name, i in regions.items() if kept[i].any()}

        return self._replace(
            cells=[block for block, keep in zip(self.cells, top) if keep],
            regions=among(self.regions),
            labels=None if self.labels is None else self.labels[kept],
            aliases=among(self.aliases or {}),
        )


def positions(numbers: Int[np.ndarray, " n"], wanted: Int[np.ndarray, "*shape"]) -> np.ndarray:
    """Where each of `wanted` stands among `numbers`, or −1."""
    if not len(numbers):
        return np.full(np.shape(wanted), -1)
    order = np.argsort(numbers, kind="stable")
    found = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def by_tag(tags: Int[np.ndarray, " cells"]) -> Regions:
    return {str(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags)}
