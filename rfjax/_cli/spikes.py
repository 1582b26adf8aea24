"""Spikes: single values that are far from what their neighbours predict."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._formats.tables.table import Table
from .._inference.fit.result import Calibration
from .._site.model_choice import robust_std
from .._utils.arrays import rows_by_name

SPIKE = 5.0  # in stds. A right model gives such a residual once in two million values.
REACH = 2  # A spike also raises the residuals of this many readings above and below it.
# A dropout is under this share of its neighbours' values, in data whose usual scatter leaves 0 at
# least this many stds away.
DROPOUT = 0.1
DROPOUT_STDS = 3.0
LISTED = 8
CHANGE = 0.1  # A parameter that changes by this share is listed.


def find_spikes(whole: Table, fitted: Table, fit: Calibration) -> Float[np.ndarray, "L n"]:
    """For the whole table: the residual of each spike, NaN if it was not fitted, and else 0.

    Spikes are dropouts, and the fitted values whose residual is too large and the largest around.
    """
    residuals = np.full(whole.values.shape, np.nan)
    rows = np.isin(whole.lines, fitted.lines)
    residuals[rows] = fit.residuals
    spikes = np.zeros(residuals.shape, bool)
    for i, sizes in enumerate(np.abs(residuals).T):
        around = _around(whole, ~np.isnan(sizes))
        spikes[:, i] = (sizes > SPIKE) & (sizes >= np.append(sizes, 0)[around].max(axis=1))
        values = whole.values[:, i]
        spikes[:, i] |= _dropouts(values, _around(whole, ~np.isnan(values)))
    return np.where(spikes & (whole.censored == 0), residuals, 0)


def _around(table: Table, measured: Bool[np.ndarray, " L"]) -> Int[np.ndarray, "L k"]:
    """For each measured row those above and below it in its hole, padded with −1."""
    around = np.full((len(measured), 2 * REACH + 1), -1)
    order = np.flatnonzero(measured)[np.argsort(table.points[measured, -1], kind="stable")]
    for own in rows_by_name(table.holes[order]).values():
        padded = np.pad(order[own], REACH, constant_values=-1)
        around[order[own]] = np.lib.stride_tricks.sliding_window_view(padded, 2 * REACH + 1)
    return np.delete(around, REACH, axis=1)


def _dropouts(values: Float[np.ndarray, " L"], around: Int[np.ndarray, "L k"]) -> np.ndarray:
    """Where a profile falls to nothing and comes back.

    A few of those raise the fitted noise until their residuals are small, so no fit can show them.
    """
    # The second lowest: one neighbour may be a dropout too, and two may be in a harder bed.
    usual = np.sort(np.where(around >= 0, values[around], np.inf), axis=1)[:, 1]
    is_known = (usual > 0) & (np.sum(around >= 0, axis=1) > REACH)
    if not is_known.any():
        return is_known
    ratios = values / np.where(is_known, usual, np.nan)
    scatter = robust_std(ratios[is_known])
    return ratios < (DROPOUT if DROPOUT_STDS * scatter < 1 else -np.inf)


def without(fitted: Table, whole: Table, spikes: Float[np.ndarray, "L n"]) -> Table:
    own = spikes[np.isin(whole.lines, fitted.lines)]
    return fitted._replace(values=np.where(own != 0, np.nan, fitted.values))


def spike_report(
    table: Table,
    spikes: Float[np.ndarray, "L n"],
    fit: Calibration,
    others: dict[str, float],
    are_dropped: bool,
) -> str:
    """`others` are the estimates without the spikes."""
    names = fit.field.names
    is_far = np.abs(spikes) > SPIKE
    found = sorted(
        zip(*np.nonzero(spikes)), key=lambda at: -abs(spikes[at]) if is_far[at] else -np.inf
    )
    lines = [
        (f"  {spikes[row, i]:+5.1f} stds" if is_far[row, i] else "     dropout")
        + f"  {names[i]} = {table.values[row, i]:.4g} in {table.place(row)}"
        for row, i in found[:LISTED]
    ]
    lines += [f"  and {len(found) - LISTED} more"] if len(found) > LISTED else []
    count = f"{len(found)} value{'s are spikes' if len(found) > 1 else ' is a spike'}"
    head = f"{count}, over {SPIKE:g} stds from what the neighbours predict"
    head += ":" if is_far.sum() == len(found) else f", or under {DROPOUT:.0%} of their values:"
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
        if abs((new := others.get(name, old)) - old)
        > max(CHANGE * abs(old), fit.standard_errors[name] / 4)
    ]
    if not changes:
        return "Leaving them out changes no parameter much."
    return f"Leaving them out changes {', '.join(changes)}."
