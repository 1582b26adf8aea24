"""The blow count N of a standard penetration test, from a row of the AGS4 group ISPT."""

import math
import re

import numpy as np

from .ags_groups import Row

# The two drives, in mm, and the blows at which each is usually stopped.
SEATING_DRIVE = 150
TEST_DRIVE = 300
SEATING_REFUSAL = 25
REFUSAL = 50

# In the reported result: "50/150", "50/150mm" or "50 for 150mm", but not the seating drive's.
_BLOWS_FOR = re.compile(r"(?<![\d,])(\d+)\s*(?:/|for)\s*(\d+)\s*(?:mm)?\s*(?:$|[()])")
_WHOLE = re.compile(r"N?\s*=?\s*(>?)\s*(\d+)\s*($|\()")


def blow_count(row: Row) -> tuple[float, int]:
    """N, and +1 if it is only a lower bound since the test drive was stopped short."""
    stated, side = row.reading("ISPT_NVAL")
    counted = row.number("ISPT_MAIN")
    if math.isnan(counted):
        counted = _sum([row.number(f"ISPT_INC{k}") for k in range(3, 7)])
    report = row.text("ISPT_REP")
    reported = math.nan
    is_short = False
    if (partial := _BLOWS_FOR.search(report)) and int(partial[2]) < TEST_DRIVE:
        reported = float(partial[1])
        is_short = True
    elif whole := _WHOLE.match(report):
        reported = float(whole[2])
        is_short = bool(whole[1])
    # The N that is stated for a short drive may be extrapolated, so the blows themselves go first.
    blows = next((x for x in (counted, reported, stated) if not math.isnan(x)), math.nan)
    if is_short or _is_short(row, blows, has_n=not math.isnan(stated)):
        return blows, int(not math.isnan(blows))
    return (blows, 0) if math.isnan(stated) else (stated, side)


def _is_short(row: Row, blows: float, has_n: bool) -> bool:
    """By the penetrations or, where those do not tell, by the blows."""
    driven = _sum([_millimetres(row, f"ISPT_PEN{k}") for k in range(3, 7)])
    if not math.isnan(driven):
        return driven < TEST_DRIVE
    total = _millimetres(row, "ISPT_NPEN")
    if total < TEST_DRIVE or total >= SEATING_DRIVE + TEST_DRIVE:
        return total < TEST_DRIVE
    if not math.isnan(total):  # It may be without the seating drive, or that may have been short.
        return blows >= REFUSAL or (not has_n and total > TEST_DRIVE)
    return not has_n and (blows >= REFUSAL or row.number("ISPT_SEAT") >= SEATING_REFUSAL)


def _millimetres(row: Row, heading: str) -> float:
    return float(np.round(1000 * row.number(heading, "length")))


def _sum(numbers: list[float]) -> float:
    """Of those that are given, or NaN if none is."""
    return math.nan if np.isnan(numbers).all() else float(np.nansum(numbers))
