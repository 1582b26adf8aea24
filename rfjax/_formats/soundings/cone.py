"""A cone's readings at their depths, which are less than the length of rod if the cone leans."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from ..._utils.messages import warn
from .sounding import QUANTITIES, Location, Sounding

Column = Float[np.ndarray, " L"]

MAX_INCLINATION = 60.0  # in degrees. A larger one is a code for a void.
# A depth is no more than the length of rod, and hardly less than this share of it.
LEAST_COSINE = 0.7
SLACK = 0.2  # in m


def cone_sounding(
    location: Location,
    lines: Int[np.ndarray, " L"],
    columns: Mapping[str, Column],
    excavated: float,
    notes: list[str],
) -> Sounding:
    """Without the readings above the excavated depth, where the cone was in a hole or in its fill.

    Beside quantities, the columns have "depth" or "length", and perhaps in degrees "inclination" or
    its parts "inclination_x" and "inclination_y". A void is NaN, and no column is all voids.
    """
    values = {name: column for name, column in columns.items() if name in QUANTITIES}
    sounding = Sounding(location, _depth(columns, excavated, location.path, notes), lines, values)
    # A leaning cone's first depth may be a little less than the length of rod in the hole.
    reach = np.fmax(sounding.depth, _downward(columns.get("length", sounding.depth)))
    above = (reach < excavated - 1e-9) & (excavated > 0)
    if count := np.isfinite([x[above] for x in values.values()]).any(axis=0).sum():
        notes.append(
            f"{location.path}: {count:,} readings above the pre-excavated depth of "
            f"{excavated:g} m are left out."
        )
    return sounding.take(~above)


def _depth(known: Mapping[str, Column], excavated: float, path: Path, notes: list[str]) -> Column:
    """If the depths are not the file's own, `notes` gets a line."""
    if "length" not in known:
        return _downward(known["depth"])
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
    # The rod is vertical in a hole, and is taken to be so down to the first inclination.
    start = max(excavated, length[measured[0]])
    leaning = np.diff(np.maximum(length[order], start), prepend=start)
    depth = np.full(len(length), np.nan)
    depth[order] = np.minimum(length[order], start) + np.cumsum(leaning * cosines)
    notes.append(f"{path}: the depths are computed from the length of rod and the inclination.")
    return depth


def _downward(column: Column) -> Column:
    """Some programs write depths as negative numbers."""
    return -column if np.nanmax(column) <= 0 else column
