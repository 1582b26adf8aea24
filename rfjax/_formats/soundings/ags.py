"""Cones, standard penetration tests, vane and triaxial strengths, and strata from AGS4 files."""

import collections
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.messages import warn
from .ags_groups import Groups, Row, read_groups
from .ags_spt import blow_count
from .ags_strengths import strengths
from .sounding import Location, Sounding, ground_level, in_table_unit

_CONE = {"qc": "SCPT_RES", "qt": "SCPT_QT", "fs": "SCPT_FRES", "u2": "SCPT_PWP2"}
_SYSTEMS = {"RD": "EPSG:28992", "OSGB": "EPSG:27700", "OSGB36": "EPSG:27700", "ITM": "EPSG:2157"}
_NEWLYN = re.compile(r".*NEWLYN.*|M?A?ODN?|ORDNANCEDATUM")  # one datum, without spaces and dots
NEAR_VERTICAL = 5.0  # in degrees. The depth along such a hole is right to 0.4%.
SHORT_OF_FINAL_DEPTH = 0.9  # A cone that ends above this share of its hole's depth may be cut off.


class Reading(NamedTuple):
    row: Row
    depth: float
    values: dict[str, tuple[float, int]]  # each with the side on which it is censored


def read_ags(path: Path, text: str, notes: list[str]) -> list[Sounding]:
    """A sounding for each hole's cone readings, and one for its other tests."""
    groups = read_groups(path, text, notes)
    places = _places(groups)
    inclined = _inclined(groups, notes)
    by_hole = collections.defaultdict(list)
    lines: dict[tuple[tuple[str, str], ...], int] = {}
    for reading in _readings(groups, notes):
        if (hole := reading.row.text("LOCA_ID")) not in places:
            raise reading.row.error(f"the hole {hole!r} is not in the group LOCA. Add it there.")
        first = lines.setdefault(tuple(reading.row.cells.items()), reading.row.line)
        if first != reading.row.line:
            raise reading.row.error(f"it repeats line {first}, and would count twice. Remove one.")
        by_hole[hole, reading.row.group.name == "SCPT"].append(reading)
    strata = _strata(groups)
    soundings = []
    for hole, is_cone in filter(by_hole.__contains__, itertools.product(places, (True, False))):
        readings = by_hole[hole, is_cone]
        if hole in inclined:
            warn(f"{path}: {hole} is not vertical (HORN_INCL), so its readings are left out.")
            continue
        soundings.append(_sounding(places[hole], readings, strata.get(hole), is_cone))
        if is_cone and (hole, False) not in by_hole:
            _check_final_depth(places[hole], readings[-1], np.nanmax([0, *soundings[-1].depth]))
    if unused := sorted(set(places) - {hole for hole, _ in by_hole}):
        notes.append(
            f"{path}: these holes have none of the tests that are read: {', '.join(unused)}."
        )
    if assumed := {heading: x for group in groups.groups for heading, x in group.assumed.items()}:
        listed = ", ".join(f"{heading} in {unit}" for heading, unit in assumed.items())
        notes.append(f"{path}: where it gives no unit, the standard one is taken: {listed}.")
    return soundings


def _places(groups: Groups) -> dict[str, Row]:
    places: dict[str, Row] = {}
    for row in groups.rows("LOCA"):
        hole = row.text("LOCA_ID")
        if places.setdefault(hole, row).cells != row.cells:
            raise row.error(f"the hole {hole!r} is in LOCA twice. Rename or remove one.")
    return places


def _inclined(groups: Groups, notes: list[str]) -> set[str]:
    """The angle is down from the horizontal, though some files write 0 for a vertical hole."""
    angles = [(row.text("LOCA_ID"), row.number("HORN_INCL")) for row in groups.rows("HORN")]
    if level := ", ".join(dict.fromkeys(hole for hole, angle in angles if angle == 0)):
        notes.append(f"{groups.path}: these holes have HORN_INCL 0, taken as vertical: {level}.")
    return {hole for hole, angle in angles if angle and abs(angle - 90) > NEAR_VERTICAL}


def _location(row: Row) -> Location:
    """LOCA_GL is on the national datum LOCA_NATD, and LOCA_LOCZ on the local one LOCA_DATM."""
    headings = ["LOCA_NATE", "LOCA_NATN", "LOCA_GL"]
    system = f"EPSG:{code}" if (code := row.text("LOCA_NSRI")) else row.text("LOCA_GREF").upper()
    datum = row.text("LOCA_NATD").upper()
    datum = "OD NEWLYN" if _NEWLYN.fullmatch(re.sub(r"\W", "", datum)) else datum
    if not row.text("LOCA_NATE") and row.text("LOCA_LOCX"):
        headings[:2] = "LOCA_LOCX", "LOCA_LOCY"
        system = f"local {row.text('LOCA_LREF')}".strip()
        if row.text("LOCA_LOCZ"):
            headings[2] = "LOCA_LOCZ"
            datum = f"local {row.text('LOCA_DATM').upper()}".strip()
    x, y, level = (row.number(heading, "length") for heading in headings)
    hole = row.text("LOCA_ID")
    if math.isnan(x + y):
        raise row.error(f"{hole} has no position. Fill in LOCA_NATE and LOCA_NATN.")
    system = _SYSTEMS.get(system, system)
    return Location(hole, row.group.path, row.line, x, y, ground_level(level), system, datum)


def _sounding(
    place: Row,
    readings: list[Reading],
    strata: list[tuple[float, float, str]] | None,
    is_cone: bool,
) -> Sounding:
    names = dict.fromkeys(name for reading in readings for name in reading.values)
    pairs = {x: np.array([each.values.get(x, (math.nan, 0)) for each in readings]) for x in names}
    depth = np.array([reading.depth for reading in readings])
    layers = None
    if strata:
        layers = np.full(len(depth), "", object)
        # A reading on a boundary goes to the lower stratum, since a test runs down from its depth.
        for top, base, name in sorted(strata):
            layers[(top <= depth) & (depth <= base)] = name
    return Sounding(
        location=_location(place),
        depth=depth,
        lines=np.array([reading.row.line for reading in readings]),
        values={name: pair[:, 0] for name, pair in pairs.items()},
        censored={name: pair[:, 1].astype(int) for name, pair in pairs.items()},
        layers=layers,
        is_cone=is_cone,
    )


def _check_final_depth(place: Row, last: Reading, depth: float) -> None:
    if depth < SHORT_OF_FINAL_DEPTH * (final := place.number("LOCA_FDEP", "length")):
        warn(
            f"{place.group.path}, line {last.row.line}: the readings of {place.text('LOCA_ID')} "
            f"end at {depth:g} m, and the hole at {final:g} m. Check that the file is not cut."
        )


def _strata(groups: Groups) -> dict[str, list[tuple[float, float, str]]]:
    """Each hole's strata, named by their geology code or else by their legend."""
    strata = collections.defaultdict(list)
    for row in groups.rows("GEOL"):
        legend = row.text("GEOL_LEG")
        name = row.text("GEOL_GEOL") or groups.codes.get(("GEOL_LEG", legend.upper())) or legend
        top, base = (row.number(heading, "length") for heading in ("GEOL_TOP", "GEOL_BASE"))
        if top < base:
            strata[row.text("LOCA_ID")].append((top, base, name))
    return strata


def _readings(groups: Groups, notes: list[str]) -> Iterator[Reading]:
    for row in groups.rows("SCPT"):
        pairs = {name: row.reading(heading, "pressure") for name, heading in _CONE.items()}
        values = {name: (in_table_unit(name, x), side) for name, (x, side) in pairs.items()}
        yield Reading(row, row.number("SCPT_DPTH", "length"), values)
    for row in groups.rows("ISPT"):
        yield Reading(row, row.number("ISPT_TOP", "length"), {"spt_n": blow_count(row)})
    for row, depth, strength in strengths(groups, notes):
        yield Reading(row, depth, {"su": strength})
