"""Choosing how many neighbours kriging takes, by what more of them would change."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import epsilon, to_indices
from .._utils.messages import announce
from .._utils.points import Points
from .local import Local, map_tiles
from .moving_neighbourhood import LARGEST_SYSTEM, Finder, Tiles

FIRST_COUNT = 16
MEAN_FROM = 4000  # the values that estimate an unknown mean
MOST_WORK = 4e12  # in operations, for one pass over the tiles


class Tiling(NamedTuple):
    tiles: Tiles
    neighbours: int  # at each scale
    excess: float  # the largest share of a variance that more neighbours would remove


def variance_floor() -> float:
    """Errors are shares of a conditional variance plus this, since exact data leave round-off."""
    return 3 * epsilon() ** 0.5


def probes(points: np.ndarray, finder: Finder, count: int) -> np.ndarray:
    """The indices of some points, from the closest to the data to the farthest."""
    some = np.random.default_rng(0).permutation(len(points))[:20_000]
    some = some[np.argsort(finder.gaps(points[some]))]
    return some[np.unique((np.linspace(0, 1, count) ** 2 * (len(some) - 1)).astype(int))]


@eqx.filter_jit
def moments(local: Local, tiles: Tiles, points: Points) -> tuple[Array, Array]:
    return map_tiles(local.moments, tiles, points)


def per_point(tiles: Tiles, values: Float[Array, "tiles t ..."]) -> Float[Array, "P ..."]:
    return values.reshape(-1, *values.shape[2:])[tiles.slots]


def choose(local: Local, finder: Finder, points: Points, aim: float) -> Tiling:
    """Double the neighbours until three times as many take less than `aim` off the variances."""
    host = points.to_host()
    index = probes(host, finder, 48)
    count = FIRST_COUNT
    best = None

    def variances(entries: tuple[Array, ...]) -> np.ndarray:
        alone = Tiles(to_indices(index[:, None]), to_indices(np.arange(len(index))), entries)
        _, covariance = moments(local, alone, points)
        local.check(entries, covariance)
        return np.diagonal(np.asarray(covariance)[:, 0], axis1=1, axis2=2)

    while True:
        announce(
            f"finding neighbours among {len(local.values):,} values for {len(host):,} points: "
            f"{count} at each scale"
        )
        tiles = finder.tiles(host, count)
        (number, size) = tiles.members.shape
        order = tiles.order
        if best and number * order**2 * (order / 3 + size * len(tiles.entries)) > MOST_WORK:
            return best
        own = np.asarray(tiles.slots)[index] // size
        found = variances(tuple(jnp.asarray(np.asarray(each)[own]) for each in tiles.entries))
        better = variances(finder.around(host[index, None], 3 * count))
        best = Tiling(tiles, count, np.max((found - better) / (np.abs(better) + variance_floor())))
        if best.excess <= aim or order > 0.7 * LARGEST_SYSTEM or count > len(local.values):
            return best
        count *= 2
