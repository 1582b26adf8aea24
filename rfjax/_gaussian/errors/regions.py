"""Regions of a site, over which the variance of an average is checked."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

Coordinates = Float[np.ndarray, "P d"]
Distances = Float[np.ndarray, " P"]

# The regions' sizes, as shares of the points. Their number is a prime, so that cycling through
# sizes and shapes gives each shape each size.
SHARES = (1 / 4, 1 / 128, 1 / 2, 1 / 32, 1 / 10)
QUANTILE_POINTS = 20_000  # enough to find the width of the smallest region to a tenth


def choose_regions(
    points: Coordinates, data: Coordinates | None, count: int
) -> Bool[np.ndarray, "R P"]:
    """The whole site, and `count − 1` blocks, strips and arcs of several sizes.

    With data, three of the regions are the points near to them and far from them.
    """
    lower = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    rng = np.random.default_rng(0)
    some = rng.integers(len(points), size=QUANTILE_POINTS)

    def nearest(distances: Distances, share: float) -> Bool[np.ndarray, " P"]:
        return distances <= np.quantile(distances[some], share)

    regions = [np.ones(len(points), bool)]
    if data is not None:
        gaps = KDTree(data).query(points, workers=-1)[0]
        regions += [nearest(gaps, 1 / 32), nearest(gaps, 1 / 4), nearest(-gaps, 1 / 8)]
    if not extent.any():
        return np.array(regions[:1])
    # One row for each axis, in single precision: this takes a third of the time.
    axes = np.array((points - lower).T[extent > 0] / extent.max(), np.float32, order="C")
    shapes = itertools.islice(_shapes(axes, rng), count - len(regions))
    regions += map(nearest, shapes, itertools.cycle(SHARES))
    return np.array(regions)


def _shapes(axes: Float[np.ndarray, "d P"], rng: np.random.Generator) -> Iterator[Distances]:
    """The distances of the points from one shape after another."""
    unit = axes / axes.max(axis=1, keepdims=True)
    dimension = len(axes)
    for turn in itertools.count():
        # A random place in the bounding box can find the coarse part of a graded mesh. A corner has
        # the fewest neighbours, and data on one side only.
        anywhere = rng.random((dimension, 1), np.float32)
        centres = (anywhere.round(), unit[:, rng.integers(unit.shape[1]), None], anywhere)
        lags = unit - centres[turn % 3]
        gaps = np.abs(lags)
        yield from gaps  # a strip across each axis
        yield gaps.max(axis=0)  # a block
        if dimension > 1:
            yield _from_arc(axes, rng)
            yield np.abs(rng.standard_normal(dimension, np.float32) @ lags)  # an inclined strip
        if dimension > 2:
            yield np.delete(gaps, -1 - turn % dimension, axis=0).max(axis=0)  # a column


def _from_arc(axes: Float[np.ndarray, "d P"], rng: np.random.Generator) -> Distances:
    """The circle or sphere has its centre at one of the points, and passes through another."""
    centre, on_arc = rng.integers(axes.shape[1], size=2)
    radii = np.sqrt(np.sum((axes - axes[:, centre, None]) ** 2, axis=0))
    return np.abs(radii - radii[on_arc])
