"""Putting the nodes that follow an element's corners in order, by where they lie."""

import numpy as np

from ..elements import ELEMENTS, linear_kind
from .contents import Contents

SAMPLED = 1000  # cells of each kind, which decide the order for all


def in_order(contents: Contents) -> Contents:
    """Writers agree on the corners of a solid of second order, and differ in the rest."""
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
