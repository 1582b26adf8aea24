"""The depth of a cone's readings. It is less than the length of rod if the cone leans."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " L"]

MAX_INCLINATION = 60.0  # in degrees. A larger one is a code for a void.


def cone_depth(columns: Mapping[str, Column]) -> tuple[Column | None, str | None]:
    """The depths, and a note if they are not the file's own.

    The columns may be "depth", "length", and in degrees "inclination" or its parts "inclination_x"
    and "inclination_y". A void is NaN. The depths are None if no column gives them.
    """
    known = {name: column for name, column in columns.items() if np.isfinite(column).any()}
    if "depth" in known:
        return _downward(known["depth"]), None
    if "length" not in known:
        return None, None
    length = _downward(known["length"])
    angle = known.get("inclination")
    if angle is None and {"inclination_x", "inclination_y"} <= set(known):
        slopes = np.tan(np.radians([known["inclination_x"], known["inclination_y"]]))
        angle = np.degrees(np.arctan(np.hypot(*slopes)))
    if angle is None or not (usable := np.isfinite(length) & (abs(angle) < MAX_INCLINATION)).any():
        return length, "it has no depth or inclination, so the length of rod is taken as the depth"
    order = np.argsort(length)[: np.isfinite(length).sum()]
    measured = order[usable[order]]
    cosines = np.cos(np.radians(np.interp(length[order], length[measured], angle[measured])))
    depth = np.full(len(length), np.nan)
    depth[order] = length[order[0]] + np.cumsum(
        np.diff(length[order], prepend=length[order[0]]) * cosines
    )
    return depth, "the depths are computed from the length of rod and the inclination"


def _downward(column: Column) -> Column:
    """Some programs write depths as negative numbers."""
    return -column if np.nanmax(column) <= 0 else column
