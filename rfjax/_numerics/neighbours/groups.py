"""Compact groups of points, each with the points around it that tell most about it."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .lattice import Positions
from .nearest import nearest_preceding
from .ordering import maximin_order

Indices = Int[np.ndarray, " k"]


def surrounded_groups(
    places: Positions, members: Indices, size: int, total: int
) -> list[tuple[Indices, Indices]]:
    """Groups of up to `size` of the members, each with others that make up the `total`."""
    groups = list(halved(places, members, size))
    if len(places) <= total:
        return [(group, np.setdiff1d(np.arange(len(places)), group)) for group in groups]
    by_nearness = surroundings(places)
    orders = (by_nearness(places[group]) for group in groups)
    return [(x, order[~np.isin(order, x)][: total - len(x)]) for x, order in zip(groups, orders)]


def surroundings(places: Positions) -> Callable[[Positions], Indices]:
    """A function that orders the places by how much they tell about a group of points.

    Around the group they are taken ever more thinly, in proportion to their distance (Schäfer,
    Katzfuss and Owhadi 2021). So a densely read hole does not crowd out its neighbours.
    """
    distinct, index = np.unique(places, axis=0, return_inverse=True)
    spacing = _spacing(distinct)[index.ravel()]
    return lambda group: np.argsort(KDTree(group).query(places)[0] / spacing, kind="stable")


def _spacing(places: Positions) -> Float[np.ndarray, " P"]:
    """Each point's distance to those before it in the maximin order."""
    order = maximin_order(places)
    ordered = places[order]
    spacing = np.full(len(places), np.inf)
    if len(places) > 1:
        nearest = ordered[nearest_preceding(ordered, 1, first=1)[:, 0]]
        spacing[order[1:]] = np.linalg.norm(ordered[1:] - nearest, axis=1)
    return spacing


def halved(places: Positions, members: Indices, size: int) -> Iterator[Indices]:
    """Groups of up to this size, by halving along the longest axis."""
    if len(members) <= size:
        yield members
        return
    own = places[members]
    order = np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")
    for half in np.array_split(members[order], 2):
        yield from halved(places, half, size)
