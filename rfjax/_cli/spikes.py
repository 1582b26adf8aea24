"""Spikes: single values that are far from what their neighbours predict."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from .._formats.tables.table import Table
from .._inference.fit.result import Calibration
from .._inference.validation.result import rows_by_name

SPIKE = 5.0  # in stds. A right model gives such a residual once in two million values.
REACH = 2  # A spike also raises the residuals of this many readings above and below it.
LISTED = 8
CHANGE = 0.1  # A parameter that changes by this share is listed.


def find_spikes(table: Table, fit: Calibration) -> Bool[np.ndarray, "L n"]:
    """The values whose residual is too large, and larger than their neighbours' in the hole."""
    sizes = np.abs(np.nan_to_num(fit.residuals))
    spikes = (sizes > SPIKE) & (table.censored == 0)
    for rows in rows_by_name(table.holes).values() if spikes.any() else ():
        rows = rows[np.argsort(table.points[rows, -1], kind="stable")]
        padded = np.pad(sizes[rows], ((REACH, REACH), (0, 0)))
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * REACH + 1, axis=0)
        spikes[rows] &= sizes[rows] >= around.max(axis=-1)
    return spikes


def without(table: Table, spikes: Bool[np.ndarray, "L n"]) -> Table:
    return table._replace(values=np.where(spikes, np.nan, table.values))


def spike_report(
    table: Table,
    spikes: Bool[np.ndarray, "L n"],
    fit: Calibration,
    others: dict[str, float],
    are_dropped: bool,
) -> str:
    """`others` are the estimates without the spikes."""
    names = fit.field.names
    residuals = np.asarray(fit.residuals)
    found = sorted(zip(*np.nonzero(spikes)), key=lambda at: -abs(residuals[at]))
    lines = [
        f"  {residuals[row, i]:+5.1f} stds  {names[i]} = {table.values[row, i]:.4g} "
        f"in {table.place(row)}"
        for row, i in found[:LISTED]
    ]
    lines += [f"  and {len(found) - LISTED} more"] if len(found) > LISTED else []
    count = f"{len(found)} value{'s are spikes' if len(found) > 1 else ' is a spike'}"
    head = f"{count}, over {SPIKE:g} stds from what the neighbours predict:"
    cure = "They are kept, since a low one may be a weak seam. --drop-spikes fits without them."
    if are_dropped:
        cure = (
            "The fit is without them, as asked. Samples are still conditioned on all of the table."
        )
    return "\n".join([head, *lines, f"{_effect(fit, others)} {cure}"])


def _effect(fit: Calibration, others: dict[str, float]) -> str:
    changes: Sequence[str] = [
        f"{name} from {old:.3g} to {new:.3g}"
        for name, old in fit.estimates.items()
        if abs((new := others[name]) - old) > max(CHANGE * abs(old), fit.standard_errors[name] / 4)
    ]
    if not changes:
        return "Leaving them out changes no parameter much."
    return f"Leaving them out changes {', '.join(changes)}."
