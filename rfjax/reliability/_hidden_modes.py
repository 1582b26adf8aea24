"""The check for ways to fail that neither gradients nor margins lead to. Every method makes it.

Samples with a larger std fail in every way that matters. Along the line to each, `g` should fall
steadily to the limit surface. If it looks safe until just before, that way to fail is hidden: by a
jump, or by a `min` over margins in different units.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ._limit_state import FailedRuns, Indices, LimitState, Margins, Point, Rows, Values, pick

RAYS = 10  # the lines that are followed at once
HALVINGS = 5  # of a line, which find the surface to 3% of its length
JUST_BEFORE = 0.92  # of the way to the surface
STEEP = 2.5  # the steepness from which g may hide something
# The std, over the reliability index, at which a plane fails in a fifth of the samples, and a
# corner of four margins with the same probability in 2%.
REACH = 1.2


class Crossings(NamedTuple):
    """Where lines to some failures meet the limit surface."""

    xi: Rows
    before: Values  # the margin just before
    steepness: Values  # that over the margin of a plane through the same point. A parabola has 2.


def far_std(probability: float) -> float:
    return float(np.clip(-REACH * ndtri(probability), 2, 10))


def crossings(
    limit: LimitState, centre: Point, at_centre: Values, failing: Rows, columns: Indices
) -> Crossings:
    """Of the lines from the centre, with its margins, to rows that each fail in a column."""

    def at(fractions: Values) -> Rows:
        return centre + fractions[:, None] * (failing - centre)

    def margins(fractions: Values) -> Values:
        return pick(where_defined(limit, at(fractions)), columns)

    safe = bisect(lambda fractions: ~(margins(fractions) <= 0), len(failing), HALVINGS)
    failed = safe + 0.5**HALVINGS
    before = margins(JUST_BEFORE * safe)
    plane = at_centre[columns] * (1 - JUST_BEFORE * safe / failed)
    return Crossings(at(failed), before, before / np.where(plane > 0, plane, np.inf))


def bisect(holds: Callable[[Values], np.ndarray], count: int, halvings: int) -> Values:
    """For several conditions that hold at 0 and not at 1, the last fraction at which each did."""
    fractions = np.zeros(count)
    for step in 0.5 ** np.arange(1, halvings + 1):
        fractions += step * holds(fractions + step)
    return fractions


def where_defined(limit: LimitState, xi: Rows) -> Margins:
    """NaN where the model gives no number: these points lie far out, and do not count."""
    margins = np.full((len(xi), limit.columns), np.nan)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        try:
            margins[:] = limit.unchecked(xi)
        except FailedRuns as error:
            failed = {row.tobytes() for row in error.xi.astype(np.float32)}
            good = np.array([row.tobytes() not in failed for row in xi.astype(np.float32)])
            margins[good] = limit.unchecked(xi[good])
    return margins
