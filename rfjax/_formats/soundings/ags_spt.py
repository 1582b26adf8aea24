"""The blow count N of a standard penetration test, from a row of the AGS4 group ISPT."""

import math
import re
from typing import NamedTuple

import numpy as np

from ..._utils.messages import warn
from ..tables.names_and_numbers import not_measured
from .ags_groups import Row

# The two drives in mm, and the blows at which a test drive is usually stopped.
SEATING_DRIVE = 150
TEST_DRIVE = 300
REFUSAL = 50

_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4, '"': 25.4, "": 1.0}
# As in "for 150", "/150mm" or "in 6in".
_PENETRATION = re.compile(
    r'\s*(?:(?:for|in)\s*(\d+\.?\d*)|/\s*(\d+\.?\d*)(?=\s*(?:[mci"])))\s*(mm|cm|m|in|"|)[a-z]*'
)
_DRIVES = re.compile(r"([\d,@-]*)/([\d,@-]*)")
# Three or more counts with one mark between them, as in "5-7-9".
_INCREMENTS = re.compile(r"(?<![\d,/@-])\d+([,/-])\d+(?:\1\d+)+(@\d+)?(?![\d,/@-])")
_HEADLINE = re.compile(r"(?:^|\bn[=:]?)(>?)=?(\d+)(\+|@\d+)?(?![\d,/@.])")


class Drive(NamedTuple):
    blows: float = math.nan
    penetration: float = math.nan  # in mm


def blow_count(row: Row) -> tuple[float, int]:
    """N, and +1 if it is only a lower bound since the test was stopped short."""
    has_words = row.is_words("ISPT_NVAL")
    stated, side = (math.nan, 0) if has_words else row.reading("ISPT_NVAL")
    report = row.text("ISPT_NVAL" if has_words and not row.text("ISPT_REP") else "ISPT_REP")
    told_seating, told, is_short = _reported(report)
    is_refusal = bool(re.search("(?<!no )refus", report.lower()))
    # The increments are of 75 mm. If they are of 150 mm, only the first is the seating drive.
    first = 2 if _millimetres(row, "ISPT_PEN1") >= SEATING_DRIVE else 3
    seating = _increments(row, range(1, first))
    main = _increments(row, range(first, 7))
    total = _millimetres(row, "ISPT_NPEN")
    # The N that is stated for a short drive may be extrapolated, so the blows themselves go first.
    blows = _first(row.number("ISPT_MAIN"), main.blows, told, stated)
    if not (blows > 0 or stated > 0):
        seated = _first(row.number("ISPT_SEAT"), seating.blows, told_seating.blows)
        depth = _first(seating.penetration, told_seating.penetration, total or math.nan, math.inf)
        is_hard = seated > 0 and seated * TEST_DRIVE >= REFUSAL * min(depth, SEATING_DRIVE)
        if is_hard or is_refusal:  # The test drive was never begun.
            return REFUSAL, 1
        if math.isnan(blows) and not not_measured(report):
            warn(
                str(row.error(f"the result {report!r} is left out. Write it as N=12 or 50/150mm."))
            )
        return blows, 0
    blows = blows or stated
    if (
        is_short
        or is_refusal
        or _is_short(Drive(blows, main.penetration), total, not math.isnan(stated))
    ):
        return blows, 1
    return (blows, 0) if math.isnan(stated) else (stated, side)


def _is_short(main: Drive, total: float, has_n: bool) -> bool:
    """By the penetrations or, where those do not tell, by the blows.

    A penetration of 0 is real at a refusal, and elsewhere stands for one that was not noted.
    """
    is_refusal = main.blows >= REFUSAL
    if main.penetration > 0:
        return main.penetration < TEST_DRIVE
    if 0 < total < TEST_DRIVE or total >= SEATING_DRIVE + TEST_DRIVE:
        return total < TEST_DRIVE
    if total >= 0:  # It may be without the seating drive, or that may have been short.
        return is_refusal or (not has_n and total > TEST_DRIVE)
    return is_refusal and (not has_n or main.penetration == 0)


def _reported(report: str) -> tuple[Drive, float, bool]:
    """The seating drive, the blows of the test drive, and whether that was short.

    The forms are "N=35", "6,8/8,9,9,9 N=35", "5-7-9", "50/150", "50 blows for 200mm" and
    "50 (25 for 75mm/50 for 150mm)". A penetration is first rewritten as in "50@150".
    """
    text = re.sub(r"\s*blows?", "", report.lower())
    text = _PENETRATION.sub(lambda x: f"@{float(x[1] or x[2]) * _MILLIMETRES[x[3]]:.0f}", text)
    text = re.sub(r"\s*([,/=>:])\s*", r"\1", text)
    text = _INCREMENTS.sub(_as_drives, text)
    whole = headline[2] if (headline := _HEADLINE.search(text)) else ""
    # "50/150" is a penetration too, unless it is the two drives of "N=12 (4/12)".
    text = re.sub(rf"(?<![\d,@/])(\d+)/(?!{whole}\b(?<!/))(\d+)(?![\d,@/])", r"\1@\2", text)
    seating = main = Drive()
    if drives := _DRIVES.search(text):
        seating, main = _drive(drives[1]), _drive(drives[2])
    elif partial := re.search(r"[\d,]+@\d+", text):
        main = _drive(partial[0])
    if main.penetration < TEST_DRIVE:
        return seating, main.blows, True
    if headline := _HEADLINE.search(text):
        is_bound = bool(headline[1]) or headline[3] == "+"
        is_short = is_bound or _drive(headline[0].lstrip("n=:>")).penetration < TEST_DRIVE
        return seating, float(headline[2]), is_short
    return seating, main.blows, False


def _as_drives(increments: re.Match[str]) -> str:
    """Three increments are of 150 mm, and six of 75 mm. Others do not show the seating drive."""
    counts = increments[0].split(increments[1])
    if len(counts) not in (3, 6):
        return increments[0] if increments[1] == "," else ""
    seating = len(counts) // 3
    return f"{','.join(counts[:seating])}/{','.join(counts[seating:])}"


def _drive(text: str) -> Drive:
    """From increments such as "15,20,15@30"."""
    blows, _, penetration = text.partition("@")
    counts = [float(x) for x in re.findall(r"\d+", blows)]
    return Drive(_sum(counts), float(penetration) if penetration.isdecimal() else math.nan)


def _increments(row: Row, numbers: range) -> Drive:
    return Drive(
        _sum([row.number(f"ISPT_INC{k}") for k in numbers]),
        _sum([_millimetres(row, f"ISPT_PEN{k}") for k in numbers]),
    )


def _millimetres(row: Row, heading: str) -> float:
    return float(np.round(1000 * row.number(heading, "length")))


def _first(*numbers: float) -> float:
    return next((x for x in numbers if not math.isnan(x)), math.nan)


def _sum(numbers: list[float]) -> float:
    """Of those that are given, or NaN if none is."""
    return math.nan if np.isnan(numbers).all() else float(np.nansum(numbers))
