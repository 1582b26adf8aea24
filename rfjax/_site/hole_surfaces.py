"""The surfaces that a site's holes show: the ground, a layer's top and bottom, and its bedding."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._formats.tables.names_and_numbers import possible_values
from .._formats.tables.table import Table
from .._model.surface import MAX_POINTS, Surface, spread_directions
from .._utils.arrays import rows_by_name
from .trial_fit import Profiles

DECIMALS = 3  # of a stored level
STEEPEST = 0.6  # the slope of a bedding: about 30°
LARGEST_SHIFT = 1 / 3  # of the profiles' height, between neighbouring holes, so that they overlap
DIPS = 81  # that are tried along each direction
LEVELS = 240  # at which profiles are compared: two for each step between those dips
NEIGHBOURS = 4  # with which each hole is compared


class Frame(NamedTuple):
    """What heights are measured from. With no surface they are levels."""

    name: str  # in the model file
    title: str
    surface: Surface | None = None
    # If it was found from the values: for each hole, the surface that the others' values give.
    unseen: tuple[Surface, ...] = ()


def known_frames(layer: Table, whole: Table) -> list[Frame]:
    """The ground, and the layer's boundaries where its rows meet the other rows of a hole."""
    is_own = np.isin(whole.lines, layer.lines)
    found: dict[str, list[np.ndarray]] = {"ground": [], "top": [], "bottom": []}
    for rows in rows_by_name(whole.holes).values():
        rows = rows[np.argsort(-whole.points[rows, -1], kind="stable")]
        points = whole.points[rows]
        depth = 0.0 if whole.depths is None else _depth(whole.depths[rows[0]])
        if depth is not None:
            found["ground"].append(np.append(points[0, :-1], points[0, -1] + depth))
        own = np.flatnonzero(is_own[rows])
        if own.size and own[0] > 0:
            found["top"].append(points[own[0] - 1 : own[0] + 1].mean(axis=0))
        if own.size and own[-1] < len(rows) - 1:
            found["bottom"].append(points[own[-1] : own[-1] + 2].mean(axis=0))
    titles = {
        "ground": "the tops of the holes" if whole.depths is None else "the ground",
        "top": "the layer's top",
        "bottom": "the layer's bottom",
    }
    return [Frame(key, titles[key], _surface(np.array(x))) for key, x in found.items() if x]


def _depth(cell: str) -> float | None:
    """A cell such as 1,200 is 1.2."""
    return min(possible_values(cell).values(), key=abs, default=None)


def _surface(points: Float[np.ndarray, "H d"]) -> Surface:
    """Of holes at one place, the first counts."""
    points = points.round(DECIMALS) + 0.0
    firsts = np.unique(points[:, :-1], axis=0, return_index=True)[1]
    return Surface(points[firsts[:: -(-len(firsts) // MAX_POINTS)]])


def bedding(profiles: Profiles, holes: int) -> Frame | None:
    """The plane along which neighbouring profiles are most alike, if there are enough of them."""
    own, firsts = np.unique(profiles.holes, return_index=True)
    places = profiles.points[firsts, :-1]
    if len(np.unique(places, axis=0)) < 3:
        return None
    distances, nearest = KDTree(places).query(places, range(2, min(NEIGHBOURS + 2, len(own) + 1)))
    pairs = np.unique(np.sort([(a, b) for a, row in enumerate(nearest) for b in row]), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    height = np.median([np.ptp(x) for x in np.split(profiles.points[:, -1], firsts[1:])])
    if not height:
        return None
    steepest = min(STEEPEST, LARGEST_SHIFT * height / np.median(distances[distances > 0]))
    directions = spread_directions(places)
    steps = np.linspace(-steepest, steepest, DIPS)
    dips = np.array([*itertools.product(steps, repeat=len(directions))]) @ directions
    shifts = (places[pairs[:, 1]] - places[pairs[:, 0]]) @ dips.T
    likeness = _likeness(profiles, firsts, pairs, shifts, height / LEVELS)

    def plane(without: int) -> tuple[np.ndarray, Surface]:
        dip = dips[likeness[(own[pairs] != without).all(axis=1)].sum(axis=0).argmax()]
        levels = profiles.points[:, -1].mean() + (places - places.mean(axis=0)) @ dip
        return dip, _surface(np.column_stack([places, levels]))

    dip, surface = plane(-1)
    title = f"a bedding that dips by {np.degrees(np.arctan(np.linalg.norm(dip))):.2g}°"
    return Frame("bedding", title, surface, tuple(plane(k)[1] for k in range(holes)))


def _likeness(
    profiles: Profiles,
    firsts: Int[np.ndarray, " H"],
    pairs: Int[np.ndarray, "pairs 2"],
    shifts: Float[np.ndarray, "pairs dips"],
    step: float,
) -> Float[np.ndarray, "pairs dips"]:
    """The sum of the products of two profiles about their trends, if the second lies higher."""
    levels = profiles.points[:, -1]
    residuals = profiles.values - np.polynomial.Polynomial.fit(levels, profiles.values, 1)(levels)
    curves = []
    for z, values in zip(np.split(levels, firsts[1:]), np.split(residuals, firsts[1:])):
        curve = np.interp(np.arange(z[-1], z[0] + step / 2, step), z[::-1], values[::-1])
        curves.append((z[-1], curve - curve.mean()))
    rows = []
    for (a, b), own in zip(pairs, shifts):
        (first_bottom, first), (second_bottom, second) = curves[a], curves[b]
        lags = second_bottom - first_bottom + step * np.arange(1 - len(first), len(second))
        rows.append(np.interp(own, lags, np.correlate(second, first, "full"), 0, 0))
    return np.array(rows)
