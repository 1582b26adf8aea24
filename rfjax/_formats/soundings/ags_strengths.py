"""Peak undrained strengths of undisturbed soil, from the vane and triaxial tests of AGS4."""

import collections
import math
import re
from collections.abc import Iterator

from ..._utils.messages import warn
from .ags_groups import Groups, Row
from .sounding import number

_SPECIMEN = ("LOCA_ID", "SAMP_TOP", "SAMP_REF", "SAMP_TYPE", "SAMP_ID", "SPEC_REF", "SPEC_DPTH")
_INITIAL_STATE = ("TRIT_SDIA", "TRIT_SLEN", "TRIT_IMC", "TRIT_BDEN")
_DISTURBED = re.compile(r"\b(remou?ld|(re-?)?compact|reconst|disturbed)")
_DRAINED = re.compile(r"(?<!un-)\bdrained")

Strength = tuple[Row, float, tuple[float, int]]  # with its depth, and its kPa and side


def strengths(groups: Groups, notes: list[str]) -> Iterator[Strength]:
    left_out: collections.Counter[str] = collections.Counter()
    for row in groups.rows("IVAN"):
        yield row, row.number("IVAN_DPTH", "length"), _vane(row, "IVAN_IVAN")
    for row in groups.rows("LVAN"):
        if _DISTURBED.search(groups.meaning(row, "SAMP_TYPE")):
            left_out["vane tests of disturbed samples"] += 1
        else:
            yield row, _depth(row), _vane(row, "LVAN_VNPK")
    general = {_specimen(row): row for row in groups.rows("TRIG")}
    tests = collections.defaultdict(list)
    for row in groups.rows("TRIT"):
        tests[_specimen(row)].append(row)
    for specimen, rows in tests.items():
        about = general.get(specimen, rows[0])
        kind = groups.meaning(about, "TRIG_TYPE")
        condition = groups.meaning(about, "TRIG_COND") or groups.meaning(about, "SAMP_TYPE")
        if _DISTURBED.search(f"{kind} {condition}"):
            left_out["triaxial tests of remoulded soil"] += len(rows)
        elif _DRAINED.search(kind):
            left_out["drained triaxial tests"] += len(rows)
        else:
            kept = _first_stages(rows, kind)
            left_out["later stages of triaxial tests"] += len(rows) - len(kept)
            yield from ((row, _depth(row), _triaxial(row)) for row in kept)
    notes += [f"{groups.path}: {n} {what} are left out." for what, n in left_out.items() if n]


def _vane(row: Row, heading: str) -> tuple[float, int]:
    """The dictionary allows words here, such as why there is no result."""
    if row.is_words(heading):
        warn(str(row.error(f"{heading} is {row.text(heading)!r}, and is left out.")))
        return math.nan, 0
    return row.reading(heading, "pressure")


def _triaxial(row: Row) -> tuple[float, int]:
    strength, side = row.reading("TRIT_CU", "pressure")
    if math.isnan(strength):  # It is half the deviator stress at failure, by definition.
        deviator, side = row.reading("TRIT_DEVF", "pressure")
        strength = deviator / 2
    return strength, side


def _first_stages(rows: list[Row], kind: str) -> list[Row]:
    """The rows under one key are the stages of one specimen, or a set of small specimens.

    Each of a set has a size and a water content of its own.
    """
    first, *others = sorted(rows, key=_order)
    if "multi" in kind:
        return [first]
    if not any(map(first.text, _INITIAL_STATE)):
        return rows if re.search("single|unconfined", kind) else [first]
    return [
        first,
        *(x for x in others if any(x.text(y) not in ("", first.text(y)) for y in _INITIAL_STATE)),
    ]


def _order(row: Row) -> tuple[list[float], float, str]:
    """By the stage's number, or else by the cell pressure, which rises from stage to stage."""
    stage = [float(x) for x in re.findall(r"\d+", row.text("TRIT_TESN"))]
    pressure = number(row.text("TRIT_CELL"))
    return stage or [math.inf], math.inf if pressure is None else pressure, row.text("TRIT_TESN")


def _specimen(row: Row) -> tuple[str | float | None, ...]:
    """Its key, in which the depths 4.1 and 4.10 are the same."""
    return tuple(
        number(row.text(x)) if x in ("SAMP_TOP", "SPEC_DPTH") else row.text(x) for x in _SPECIMEN
    )


def _depth(row: Row) -> float:
    return row.number("SPEC_DPTH" if row.text("SPEC_DPTH") else "SAMP_TOP", "length")
