"""Where each layer of uncertain strata must be drawn.

A layer is drawn at all points that it holds with a chance above half the tolerance. Farther out it
is drawn at all points too if that is cheap, and else at some. A point at which it is not drawn
takes its value from the nearest that is. So no layer is cut off, however far its boundary goes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from .._domains.subcells import Columns
from .._numerics.neighbours.lattice import ROUND_UP_FROM, steps_in, untied
from .._numerics.neighbours.nearest import tree_of

MOST_CHANCE = 0.01  # that counts as far out, however loose the tolerance
FAR = 6.0  # in stds of a boundary: a chance of 1e-9
SURVEY_SCORE = 2.5  # Its std is measured this far out, since a posterior has heavy tails.
SURVEY_SAMPLES = 1000
# A boundary's range is found for a few tiles of the plan, in steps of this share of the domain's
# height. So round-off hardly ever changes which points are drawn.
TILES = 32
STEP = 1 / 128
BUDGET = 1.4  # the points of all layers over the domain's, up to which none is left out
FEW_POINTS = 1000  # which are always cheap
THINNING = 8  # One in this many of the far points is drawn, if not all are.

# Near and far, the lowest and the highest level of one bottom at each place.
Ranges = Float[np.ndarray, "2 2 places"]


class Reach(NamedTuple):
    """Masks of what must be drawn."""

    layers: list[Bool[np.ndarray, " P"]]
    bottoms: list[Bool[np.ndarray, " C"]]  # of the columns


def ranges_of(levels: Float[np.ndarray, "S places"], tolerance: float) -> Ranges:
    """From samples of a bottom."""
    low, median, high = np.quantile(levels, ndtr([-SURVEY_SCORE, 0, SURVEY_SCORE]), axis=0)
    stds = np.array([low - median, high - median]) / SURVEY_SCORE
    near = min(-ndtri(min(tolerance / 2, MOST_CHANCE)), FAR)
    return median + np.array([near, FAR])[:, None, None] * stds


def widest(ranges: Sequence[Ranges]) -> Ranges:
    return np.stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]], axis=1)


def by_tile(surveyed: Ranges, shares: Float[np.ndarray, " C"], tiles: int, height: float) -> Ranges:
    """The ranges at the columns. `shares` are their places along the line of the survey."""
    parts = np.array_split(surveyed, min(tiles, surveyed.shape[2]), axis=2)
    ends = np.cumsum([part.shape[2] for part in parts]) / surveyed.shape[2]
    ranges = np.stack([widest(list(np.moveaxis(part, 2, 0))) for part in parts], axis=2)
    if step := STEP * height:
        ranges = step * (steps_in(ranges, step) + np.array([[-1], [1]]) * ROUND_UP_FROM)
    return ranges[..., np.searchsorted(ends, shares)]


def reach_of(columns: Columns, bottoms: Sequence[Ranges], is_thinned: bool) -> Reach:
    """What the layers and the bottoms with these ranges at the columns can touch."""
    # As float32 holds them, so that a point on a fixed level is on it in both precisions.
    low, high = (columns.levels + np.array([[-0.5], [0.5]]) * columns.heights).astype("f4")
    count = columns.cell.max() + 1
    chosen = np.random.default_rng(0).integers(THINNING if is_thinned else 1, size=count) == 0

    def drawn(near_and_far: Bool[np.ndarray, "2 C"]) -> Bool[np.ndarray, " C"]:
        return near_and_far[0] | (near_and_far[1] & chosen[columns.cell])

    layers = []
    cuts = []
    may_be_below = np.ones((2, len(low)), bool)  # all earlier bottoms
    for ranges in (own.astype("f4") for own in bottoms):
        inside = may_be_below & (high > ranges[:, 0])
        may_be_below = may_be_below & (low <= ranges[:, 1])
        layers.append(drawn(inside))
        cuts.append(drawn(inside & may_be_below))
    layers.append(drawn(may_be_below))
    return Reach([np.bincount(columns.cell, mask, count) > 0 for mask in layers], cuts)


def is_cheap(reach: Reach) -> bool:
    return np.sum(reach.layers) <= max(BUDGET * len(reach.layers[0]), FEW_POINTS)


def nearest(
    places: Float[np.ndarray, "P e"], drawn: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " P"]:
    """For each place, its own position in `drawn`, or else that of the nearest one there."""
    sources = np.full(len(places), -1)
    sources[drawn] = np.arange(len(drawn))
    places = untied(places)
    sources[sources < 0] = tree_of(places[drawn]).query(places[sources < 0])[1]
    return sources
