"""Choosing how many neighbours kriging takes, by what more of them would change."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import epsilon, to_indices
from ..._utils.compiling import jit
from ..._utils.limits import TooLarge
from ..._utils.points import Points
from ..._utils.progress import announce
from ..plan import DENSE, LARGE_FLOP, LONGEST, Neighbours, first_accurate, ladder
from .local import LocalKriging, map_groups
from .neighbour_selection import NeighbourSearch, PointGroups

FIRST_COUNT = 16  # neighbours at each scale, which is enough for exact data and a rough kernel
MEAN_FROM = 4000  # the values that estimate an unknown mean: as many as one system holds
REFERENCE = 3  # A check takes this many times the neighbours.
SHARE = 0.25  # of the tolerance. Few points are checked, and a sampler's factor has errors too.


class Neighbourhoods(NamedTuple):
    """The groups that were chosen, and how accurate they are."""

    groups: PointGroups | None  # None is all the data for each point
    neighbours: Neighbours  # at each scale
    error: float  # the largest share of a variance that more neighbours would remove
    excess: float


def variance_floor() -> float:
    """Errors are relative to a conditional variance plus this, since exact data leave round-off."""
    return 3 * epsilon() ** 0.5


def test_points(points: np.ndarray, search: NeighbourSearch, count: int) -> np.ndarray:
    """The indices of some points, from the closest to the data to the farthest."""
    some = np.random.default_rng(0).permutation(len(points))[:20_000]
    some = some[np.argsort(search.distances_to_data(points[some]), kind="stable")]
    return some[np.unique((np.linspace(0, 1, count) ** 2 * (len(some) - 1)).astype(int))]


@jit
def moments(local: LocalKriging, groups: PointGroups, points: Points) -> tuple[Array, Array]:
    """The kriged mean and covariance at each member of each group."""
    return map_groups(local.moments, groups, points)


def per_point(groups: PointGroups, values: Float[Array, "groups t ..."]) -> Float[Array, "P ..."]:
    """Values by group, put back in the order of the points."""
    return values.reshape(-1, *values.shape[2:])[groups.slots]


def choose_neighbourhoods(
    local: LocalKriging,
    search: NeighbourSearch,
    points: Points,
    tolerance: float,
    dense: bool = True,
) -> Neighbourhoods:
    """The first plan whose variances are within a share of the tolerance of a reference's.

    With `dense`, the last plan is all the data if they are not too many.
    """
    host = points.as_in_float32()
    index = test_points(host, search, 48)
    plans = ladder("kriging", len(local.values), 1, FIRST_COUNT, dense=dense)

    def variances(entries: tuple[Array, ...]) -> np.ndarray:
        alone = PointGroups(to_indices(index[:, None]), to_indices(np.arange(len(index))), entries)
        _, covariance = moments(local, alone, points)
        local.check(entries, covariance)
        return np.diagonal(np.asarray(covariance)[:, 0], axis1=1, axis2=2)

    def attempt(count: Neighbours) -> Neighbourhoods:
        if count is DENSE:
            return Neighbourhoods(None, DENSE, 0.0, 0.0)
        announce(f"kriging {len(host):,} points from {count} neighbours at each scale")
        groups = search.groups(host, count)
        number, size = groups.members.shape
        work = number * groups.order**2 * (groups.order / 3 + size * len(groups.entries))
        if count != plans[0] and LARGE_FLOP * work > LONGEST:
            raise TooLarge
        own = np.asarray(groups.slots)[index] // size
        found = variances(tuple(jnp.asarray(np.asarray(each)[own]) for each in groups.entries))
        better = variances(search.for_small_groups(host[index, None], REFERENCE * count))
        error = float(np.max((found - better) / (np.abs(better) + variance_floor())))
        return Neighbourhoods(groups, count, error, error / (SHARE * tolerance))

    sparse = [each for each in plans if each is not DENSE]
    return first_accurate([sparse, plans[len(sparse) :]], attempt)
