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
from .ags_groups import Row, read_groups
from .ags_spt import blow_count
from .sounding import Location, Sounding, ground_level, in_table_unit

_CONE = {"qc": "SCPT_RES", "qt": "SCPT_QT", "fs": "SCPT_FRES", "u2": "SCPT_PWP2"}
_SPECIMEN = ("LOCA_ID", "SAMP_TOP", "SAMP_REF", "SAMP_TYPE", "SAMP_ID", "SPEC_REF", "SPEC_DPTH")
_SYSTEMS = {"RD": "EPSG:28992", "OSGB": "EPSG:27700", "OSGB36": "EPSG:27700"}
NEAR_VERTICAL = 5.0  # in degrees. The depth along such a hole is right to 0.4%.
SHORT_OF_FINAL_DEPTH = 0.9  # A cone that ends above this share of its hole's depth may be cut off.

Groups = dict[str, list[Row]]


class Reading(NamedTuple):
    row: Row
    depth: float
    values: dict[str, tuple[float, int]]  # each with the side on which it is censored


def read_ags(path: Path, notes: list[str]) -> list[Sounding]:
    """A sounding for each hole's cone readings, and one for its other tests."""
    groups = read_groups(path)
    places = _places(groups)
    inclined = {row.text("LOCA_ID") for row in groups.get("HORN", ()) if _is_inclined(row)}
    by_hole = collections.defaultdict(list)
    lines: dict[tuple[tuple[str, str], ...], int] = {}
    for reading in (*_cones(groups), *_penetration_tests(groups), *_strengths(groups, notes)):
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
    return soundings


def _places(groups: Groups) -> dict[str, Row]:
    places: dict[str, Row] = {}
    for row in groups.get("LOCA", ()):
        hole = row.text("LOCA_ID")
        if places.setdefault(hole, row).cells != row.cells:
            raise row.error(f"the hole {hole!r} is in LOCA twice. Rename or remove one.")
    return places


def _is_inclined(row: Row) -> bool:
    """The angle is from the horizontal, though some files write 0 for a vertical hole."""
    angle = abs(row.number("HORN_INCL"))
    return angle > 0 and abs(angle - 90) > NEAR_VERTICAL


def _location(row: Row) -> Location:
    headings = ("LOCA_NATE", "LOCA_NATN", "LOCA_GL")
    system = row.text("LOCA_GREF").upper()
    if not row.text("LOCA_NATE") and row.text("LOCA_LOCX"):
        headings = ("LOCA_LOCX", "LOCA_LOCY", "LOCA_LOCZ" if row.text("LOCA_LOCZ") else "LOCA_GL")
        system = f"local {row.text('LOCA_LREF')}".strip()
    x, y, level = (row.number(heading, "length") for heading in headings)
    hole = row.text("LOCA_ID")
    if math.isnan(x + y):
        raise row.error(f"{hole} has no position. Fill in LOCA_NATE and LOCA_NATN.")
    system = _SYSTEMS.get(system, system)
    datum = row.text("LOCA_DATM").upper()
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
    legends = {
        row.text("ABBR_CODE"): row.text("ABBR_DESC")
        for row in groups.get("ABBR", ())
        if row.text("ABBR_HDNG") == "GEOL_LEG"
    }
    strata = collections.defaultdict(list)
    for row in groups.get("GEOL", ()):
        name = row.text("GEOL_GEOL") or legends.get(row.text("GEOL_LEG")) or row.text("GEOL_LEG")
        top, base = (row.number(heading, "length") for heading in ("GEOL_TOP", "GEOL_BASE"))
        if top < base:
            strata[row.text("LOCA_ID")].append((top, base, name))
    return strata


def _pressure(row: Row, heading: str, name: str, share: float = 1.0) -> tuple[float, int]:
    kilopascals, side = row.reading(heading, "pressure")
    return in_table_unit(name, share * kilopascals), side


def _cones(groups: Groups) -> Iterator[Reading]:
    for row in groups.get("SCPT", ()):
        values = {name: _pressure(row, heading, name) for name, heading in _CONE.items()}
        yield Reading(row, row.number("SCPT_DPTH", "length"), values)


def _penetration_tests(groups: Groups) -> Iterator[Reading]:
    for row in groups.get("ISPT", ()):
        yield Reading(row, row.number("ISPT_TOP", "length"), {"spt_n": blow_count(row)})


def _strengths(groups: Groups, notes: list[str]) -> Iterator[Reading]:
    """Peak undrained strengths of soil that was not remoulded."""
    for row in groups.get("IVAN", ()):
        yield Reading(
            row, row.number("IVAN_DPTH", "length"), {"su": _pressure(row, "IVAN_IVAN", "su")}
        )
    for row in groups.get("LVAN", ()):
        yield Reading(row, _specimen_depth(row), {"su": _pressure(row, "LVAN_VNPK", "su")})
    remoulded = {
        tuple(map(row.text, _SPECIMEN))
        for row in groups.get("TRIG", ())
        if re.search("remou?ld|compact|reconst", row.text("TRIG_COND"), re.IGNORECASE)
    }
    tests = groups.get("TRIT", [])
    kept = [row for row in tests if tuple(map(row.text, _SPECIMEN)) not in remoulded]
    if count := len(tests) - len(kept):
        notes.append(
            f"{tests[0].group.path}: {count} triaxial tests of remoulded soil are left out."
        )
    for row in kept:
        strength = _pressure(row, "TRIT_CU", "su")
        if math.isnan(strength[0]):  # It is half the deviator stress at failure, by definition.
            strength = _pressure(row, "TRIT_DEVF", "su", 0.5)
        yield Reading(row, _specimen_depth(row), {"su": strength})


def _specimen_depth(row: Row) -> float:
    return row.number("SPEC_DPTH" if row.text("SPEC_DPTH") else "SAMP_TOP", "length")
