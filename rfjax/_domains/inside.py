"""Which points lie in a mesh's cells, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .blocks import Cells
from .elements import ELEMENTS, Element

SLACK = 1e-3  # of a cell's size: a point this near counts as inside, for rounded coordinates
# These bound the memory.
_CELLS_AT_ONCE = 2048
_PAIRS_AT_ONCE = 50_000
_CANDIDATES = 12  # cells, among which the nearest is sought. A flat cell may have a far centre.


def distances(
    nodes: Float[np.ndarray, "nodes d"], cells: Cells, points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, " P"]:
    """From each point to the cells: 0 inside, and infinite past the slack."""
    if points.shape[1] != nodes.shape[1]:
        raise ValueError(
            f"The points have {points.shape[1]} coordinates, and the mesh has {nodes.shape[1]}."
        )
    tree = KDTree(points)
    least = np.full(len(points), np.inf)
    for kind, block in cells:
        for chunk in np.array_split(block, 1 + len(block) // _CELLS_AT_ONCE):
            x = nodes[chunk]
            centre = (x.max(axis=1) + x.min(axis=1)) / 2
            half = np.ptp(x, axis=1) / 2
            size = 2 * half.max(axis=1)
            reach = 1.25 * half + SLACK * size[:, None]  # a curved edge bulges past its nodes
            found = tree.query_ball_point(centre, reach.max(axis=1), p=np.inf)
            cell = np.repeat(np.arange(len(x)), [len(each) for each in found])
            point = np.concatenate(found).astype(int)
            near = np.flatnonzero((np.abs(points[point] - centre[cell]) <= reach[cell]).all(axis=1))
            for pairs in np.array_split(near, 1 + len(near) // _PAIRS_AT_ONCE):
                gap = _gap(ELEMENTS[kind], x[cell[pairs]] - points[point[pairs], None])
                gap[~(gap <= SLACK * size[cell[pairs]])] = np.inf
                gap[gap <= SLACK**2 * size[cell[pairs]]] = 0
                np.minimum.at(least, point[pairs], gap)
    return least


def distances_outside(
    nodes: Float[np.ndarray, "nodes d"], cells: Cells, points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, " P"]:
    """About the distance to the cells, however far: the least to those whose centres are near."""
    least = np.full(len(points), np.inf)
    for kind, block in cells:
        count = min(_CANDIDATES, len(block))
        _, near = KDTree(nodes[block].mean(axis=1)).query(points, range(1, count + 1))
        for cell in near.T:
            least = np.minimum(least, _gap(ELEMENTS[kind], nodes[block[cell]] - points[:, None]))
    return least


def _gap(element: Element, nodes: Float[np.ndarray, "pairs k d"]) -> Float[np.ndarray, " pairs"]:
    """From the origin to each cell, by Newton's method within the reference element."""
    u = np.tile(element.nodes.mean(axis=0), (len(nodes), 1))

    def place(u: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkd->pd", element.shape(u), nodes)

    for _ in range(1 if len(element.nodes) == element.dimension + 1 else 8):
        jacobian = element.gradient(u) @ nodes
        normal = jacobian @ jacobian.mT
        normal += 1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(u.shape[1])
        u = np.maximum(u - np.linalg.solve(normal, jacobian @ place(u)[..., None])[..., 0], 0)
        for part in np.split(u, np.cumsum(element.simplices)[:-1], axis=1):
            part /= np.maximum(part.sum(axis=1, keepdims=True), 1)
    return np.linalg.norm(place(u), axis=1)
