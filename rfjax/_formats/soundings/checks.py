"""Checking that soundings are possible, and that they belong to one site."""

import collections
import dataclasses
import itertools
import math
import re

import numpy as np

from ..._utils.messages import warn
from .sounding import QUANTITIES, LineError, Location, Sounding

_DEGREES = re.compile(r"EPSG:4[23]\d\d")
_GLOBAL = re.compile(r"(WGS|ETRS)[\s\d-]*")  # Files also name a map grid by the datum under it.
MAX_DEPTH = 900.0  # in m. A larger one is a code for a void.
SAME_PLACE = 0.5  # in m: how far apart two files may put one hole
# Holes that are farther apart than this, in m, are taken to be in different coordinate systems,
# unless their files name the same one.
MAX_DISTANCE = 30_000
CHANCE = 3  # exact readings that two holes at one place may well have in common


def possible_readings(sounding: Sounding, notes: list[str]) -> Sounding:
    """Without impossible values, and without the rows that have no depth or no value."""
    path = sounding.location.path
    hole = sounding.location.hole
    values = {}
    for name, column in sounding.values.items():
        unit, lower, upper = QUANTITIES[name]
        if (impossible := (column < lower) | (column > upper)).any():
            first = impossible.argmax()
            line = int(sounding.lines[first])
            problem = f"{name} is {column[first]:g} {unit}, which no test gives".replace(" ,", ",")
            if impossible.sum() > max(np.isfinite(column).sum() / 4, 1):
                raise LineError(path, line, f"{problem}. Correct the column's unit, or its void.")
            warn(f"{path}, line {line}: {problem}. {impossible.sum()} such values are left out.")
        values[name] = np.where(impossible, np.nan, column)
    has_value = np.isfinite([np.full(len(sounding.depth), np.nan), *values.values()]).any(axis=0)
    has_depth = (sounding.depth >= 0) & (sounding.depth < MAX_DEPTH)
    if (lost := has_value & ~has_depth).any():
        line = sounding.lines[lost][0]
        warn(
            f"{path}, line {line}: {lost.sum():,} readings of {hole} have no depth or an "
            "impossible one, and are left out. Depths are positive downward."
        )
    if count := np.sum(~has_value):
        notes.append(f"{path}: {count:,} rows of {hole} hold no value, and are left out.")
    return dataclasses.replace(sounding, values=values).take(has_value & has_depth)


def check_one_site(soundings: list[Sounding]) -> None:
    places = list(dict.fromkeys(sounding.location for sounding in soundings))
    in_degrees = _seem_degrees(places)
    for place in places:
        is_small = max(abs(place.x), abs(place.y)) <= 360
        is_global = is_small and _GLOBAL.fullmatch(place.system)
        if in_degrees or is_global or _DEGREES.fullmatch(place.system):
            raise _error(place, "has its position in degrees. Convert it to a map grid in metres.")
    if len(unplaced := {x.hole: x for x in places if x.x == x.y == 0}) > 1:
        raise _error(
            list(unplaced.values())[1], "is at (0, 0), as another is. Give their positions."
        )
    for kind, attribute in (("coordinate system", "system"), ("datum of levels", "datum")):
        named = {getattr(place, attribute): place for place in places if getattr(place, attribute)}
        if len(named) > 1:
            (first, one), (second, other), *_ = named.items()
            raise _error(
                other,
                f"has the {kind} {second}, and {one.hole} in {one.path} has {first}. Convert one, "
                "or import them apart. If they are the same, give them one name.",
            )
    _check_distances(places)
    _check_repeats(soundings)


def _seem_degrees(places: list[Location]) -> bool:
    """No site in metres has all its holes within a hand's breadth."""
    points = np.array([(place.x, place.y) for place in places])
    return bool(np.abs(points).max() <= 180 and 0 < np.ptp(points, axis=0).max() < 0.1)


def _check_distances(places: list[Location]) -> None:
    centre = np.median([(place.x, place.y) for place in places], axis=0)
    central = min(places, key=lambda place: math.dist((place.x, place.y), centre))
    for place in places:
        distance = math.dist((place.x, place.y), (central.x, central.y))
        is_named = place.system and central.system and place.x and place.y
        if distance > MAX_DISTANCE and not is_named:
            raise _error(
                place,
                f"is {distance / 1000:,.0f} km from {central.hole} in {central.path}, so they seem "
                "to be in different coordinate systems. Correct its position, or import it apart.",
            )


def _check_repeats(soundings: list[Sounding]) -> None:
    """A reading that counts twice would make the spread too small."""
    by_hole = collections.defaultdict(list)
    for sounding in soundings:
        by_hole[sounding.location.hole].append(sounding)
    for own in by_hole.values():
        for first, second in itertools.combinations(own, 2):
            a = first.location
            b = second.location
            if math.dist((a.x, a.y), (b.x, b.y)) > SAME_PLACE:
                raise _error(b, f"is also the name of another hole, in {a.path}. Rename one.")
    seen: dict[tuple[object, ...], Location] = {}
    for sounding in soundings:
        place = sounding.location
        first_place = by_hole[place.hole][0].location
        readings = {
            (round(first_place.x), round(first_place.y), name, depth, value): side
            for name, column in sounding.values.items()
            for depth, value, side in zip(
                sounding.depth.round(2).tolist(),
                column.round(3).tolist(),
                sounding.censored.get(name, itertools.repeat(0)),
            )
            if not math.isnan(value)
        }
        earlier = [(seen[key], side) for key, side in readings.items() if key in seen]
        if len(earlier) > len(readings) / 2:
            other = earlier[0][0]
            # Two holes that meet the same rock have the same refusals.
            if other.hole == place.hole or sum(not side for _, side in earlier) > CHANCE:
                problem = f"repeats the readings of {other.hole} in {other.path}. Leave one out."
                raise _error(place, problem)
        seen |= dict.fromkeys(readings, place)


def _error(place: Location, problem: str) -> LineError:
    return LineError(place.path, place.line, f"{place.hole} {problem}")
