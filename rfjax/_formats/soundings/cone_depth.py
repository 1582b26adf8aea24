"""The depth of a cone's readings. It is less than the length of rod if the cone leans."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._utils.messages import warn

Column = Float[np.ndarray, " L"]

MAX_INCLINATION = 60.0  # in degrees. A larger one is a code for a void.
# A depth is no more than the length of rod, and hardly less than this share of it.
LEAST_COSINE = 0.7
SLACK = 0.2  # in m


def cone_depth(columns: Mapping[str, Column], path: Path, notes: list[str]) -> Column | None:
    """The depths. If they are not the file's own, `notes` gets a line.

    The columns may be "depth", "length", and in degrees "inclination" or its parts "inclination_x"
    and "inclination_y". A void is NaN. The depths are None if no column gives them.
    """
    known = {name: column for name, column in columns.items() if np.isfinite(column).any()}
    if "length" not in known:
        return _downward(known["depth"]) if "depth" in known else None
    length = _downward(known["length"])
    if "depth" in known and np.nan_to_num(known["depth"]).any():
        depth = _downward(known["depth"])
        if (odd := (depth > length + SLACK) | (depth < LEAST_COSINE * length - SLACK)).any():
            warn(
                f"{path}: the depth is {depth[odd][0]:g} m where the length of rod is "
                f"{length[odd][0]:g} m. Check that its column holds depths, and not levels."
            )
        return depth
    angle = known.get("inclination")
    if angle is None and {"inclination_x", "inclination_y"} <= set(known):
        slopes = np.tan(np.radians([known["inclination_x"], known["inclination_y"]]))
        angle = np.degrees(np.arctan(np.hypot(*slopes)))
    if angle is None or not (usable := np.isfinite(length) & (abs(angle) < MAX_INCLINATION)).any():
        notes.append(
            f"{path}: it has no depth or inclination, so the length of rod is taken as the depth."
        )
        return length
    order = np.argsort(length)[: np.isfinite(length).sum()]
    measured = order[usable[order]]
    cosines = np.cos(np.radians(np.interp(length[order], length[measured], angle[measured])))
    depth = np.full(len(length), np.nan)
    depth[order] = length[order[0]] + np.cumsum(
        np.diff(length[order], prepend=length[order[0]]) * cosines
    )
    notes.append(f"{path}: the depths are computed from the length of rod and the inclination.")
    return depth


def _downward(column: Column) -> Column:
    """Some programs write depths as negative numbers."""
    return -column if np.nanmax(column) <= 0 else column
