"""Checks of a table of readings that need no model, and the entries that remain.

An argument that is None is traced, and so cannot be checked.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._utils.messages import show, show_point

Table = Float[np.ndarray, "L n"]
Mask = Bool[np.ndarray, "L n"]


class DataError(ValueError):
    """A fault in certain rows of the data. A reader of files can restate it with line numbers."""

    def __init__(self, template: str, rows: Any) -> None:
        self.template = template
        self.rows = [int(row) for row in rows]
        super().__init__(self.restate("Row", self.rows))

    def restate(self, word: str, numbers: list[int]) -> str:
        """The message with these numbers, such as a file's lines, in the place of the rows."""
        shown = [str(number) for number in numbers[:8]]
        if len(numbers) > 8:
            shown.append("others")
        listed = f"s {', '.join(shown[:-1])} and {shown[-1]}" if shown[1:] else f" {shown[0]}"
        return self.template.replace("{rows}", word + listed)


def measured(values: Table | None, shape: tuple[int, ...]) -> Mask:
    """Which values were measured."""
    if values is None:
        return np.ones(shape, bool)
    if np.isinf(values).any():
        rows = np.flatnonzero(np.isinf(values).any(axis=1))
        raise ValueError(f"values are infinite in rows {show(rows)}. Use NaN for not measured.")
    if np.isnan(values).all():
        raise ValueError("values holds no measurement: every entry is NaN.")
    return ~np.isnan(values)


def relative_components(
    values: Table | None, noise: Any, relative_noise: Any, shape: tuple[int, ...]
) -> tuple[int, ...]:
    """The components whose noise is relative."""
    for name, own in (("noise", noise), ("relative_noise", relative_noise)):
        if own is not None and not (np.isfinite(own) & (own >= 0)).all():
            raise ValueError(f"{name} must be finite and not negative, got {show(own)}.")
    if relative_noise is None and noise is None:
        raise TypeError(
            "noise and relative_noise cannot both be traced, since they tell which kind each "
            "component has. Make the Observations outside jit, and change them with eqx.tree_at."
        )
    absolute = np.broadcast_to(False if noise is None else noise > 0, shape).any(axis=0)
    if relative_noise is None:
        return tuple(np.flatnonzero(~absolute).tolist())
    relative = np.broadcast_to(relative_noise > 0, shape).any(axis=0)
    if (both := np.flatnonzero(absolute & relative)).size:
        raise ValueError(
            f"Component {both[0]} has both a noise and a relative_noise. Give all of it as one "
            "kind: a small noise over its reading is about the same relative noise."
        )
    if values is not None and (rows := np.flatnonzero((values[:, relative] <= 0).any(axis=1))).size:
        raise DataError(
            "{rows}: a reading with a relative noise must be above 0. If it only means a value "
            "too small to measure, give it as an upper bound. Else give a noise in its own units.",
            rows,
        )
    return tuple(np.flatnonzero(relative).tolist())


def without_repeats(
    points: Float[np.ndarray, "L d"], values: Table, has_noise: Mask, sides: Int[np.ndarray, "L n"]
) -> tuple[Mask, Int[np.ndarray, "L n"]]:
    """The values that say something new, and for each interval the row of its upper bound."""
    used = ~np.isnan(values)
    uppers = np.full(values.shape, -1)
    for i in range(values.shape[1]):
        rows = np.flatnonzero(used[:, i] & (~has_noise[:, i] | (sides[:, i] != 0)))
        _, group, counts = np.unique(points[rows], axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(group.ravel(), kind="stable")
        repeated = rows[order][counts[group.ravel()[order]] > 1]
        for own in np.split(repeated, np.cumsum(counts[counts > 1]))[:-1]:
            place = f"for component {i} at {show_point(points[own[0]])}"
            kept, intervals = _at_one_point(own, values[:, i], has_noise[:, i], sides[:, i], place)
            used[own, i] = np.isin(own, kept)
            for lower, upper in intervals:
                uppers[lower, i] = upper
    return used, uppers


def _at_one_point(
    rows: np.ndarray, values: np.ndarray, has_noise: np.ndarray, sides: np.ndarray, place: str
) -> tuple[list[int], list[tuple[int, int]]]:
    """Of the exact values and the bounds in these rows: those to keep, and the intervals.

    A bound with a noise is a reading of its own. Of the others only the tightest counts.
    """
    exact = [k for k in rows if not has_noise[k]]
    lows = sorted((k for k in exact if sides[k] >= 0), key=lambda k: -values[k])[:1]
    highs = sorted((k for k in exact if sides[k] <= 0), key=lambda k: values[k])[:1]
    known = [k for k in exact if sides[k] == 0][:1]
    if known and values[lows[0]] == values[highs[0]]:
        lows, highs = [], []
    noisy_lows, noisy_highs = ([k for k in rows if has_noise[k] and sides[k] == s] for s in (1, -1))
    intervals = [*zip(lows, highs), *zip(noisy_lows, noisy_highs)]
    for low, high in intervals:
        if values[low] >= values[high]:
            a, b = sorted([low, high])
            what = "different exact values" if sides[a] == sides[b] else "readings that conflict"
            first, second = (f"{' ><'[sides[k]].strip()}{values[k]:.8g}" for k in (a, b))
            cure = "Remove one, or give the data a noise" if known else "Correct or remove one"
            raise DataError(f"{{rows}} give {what}, {first} and {second}, {place}. {cure}.", [a, b])
    kept = {*known, *lows, *highs, *noisy_lows, *noisy_highs} - {high for _, high in intervals}
    return sorted(kept), intervals
