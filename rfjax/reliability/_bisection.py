"""Finding where straight lines leave a region, and whether `g` jumps there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ._limit_state import Rows, Values

# Over the second half of these steps, the gap in a continuous g shrinks 64 times. A jump stays.
# Over the second half of the steps a continuous g closes its gap 64-fold, and a jump stays.
HALVINGS = 12
LEAST_JUMP = 0.01  # of the change of g along the whole line; a smaller one may be round-off


class Crossings(NamedTuple):
    """Where each line leaves the region."""

    inside: Rows  # the last point of each line that is in the region
    fractions: Values  # how far along the line that is, from 0 to 1
    jumps: Bool[np.ndarray, " S"]


def bisect(
    function: Callable[[Rows], Values],
    inside: Rows,
    outside: Rows,
    end_values: tuple[Values, Values],
    in_region: Callable[[Values], np.ndarray] = lambda values: values <= 0,
    halvings: int = HALVINGS,
) -> Crossings:
    """Halve each line from a point inside the region to one outside.

    `end_values` are those of `function` at the two ends. The region is by default that of failure.
    """
    inner, outer = end_values
    fractions = np.zeros(len(inside))
    gaps = [np.abs(outer - inner)]
    for step in range(1, halvings + 1):
        middle = fractions + 0.5**step
        values = function(inside + middle[:, None] * (outside - inside))
        within = in_region(values)
        fractions = np.where(within, middle, fractions)
        inner = np.where(within, values, inner)
        outer = np.where(within, outer, values)
        with np.errstate(invalid="ignore"):
            gaps.append(np.abs(outer - inner))
    jumps = (gaps[-1] > gaps[halvings // 2] / 2) & (gaps[-1] > LEAST_JUMP * gaps[0])
    return Crossings(inside + fractions[:, None] * (outside - inside), fractions, jumps)
