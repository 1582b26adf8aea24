"""The readings that expectation propagation cannot match well, and the warnings of them."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Int

from ..._utils.arrays import traced
from ..._utils.messages import show_point, warn
from .observations import Data, DataError

# The flags of a reading.
OUTLYING = 1  # No Gaussian datum has its effect.
FAR_REACHING = 2  # Its datum would differ if the cavity came from all the data.
LONG_TAILED = 3  # The field given it is far from normal.

_WARNINGS = {
    OUTLYING: (
        "{rows} of the data may be outliers, and the spread near there may be too small. Check the "
        "values and their noise, or drop them."
    ),
    FAR_REACHING: (
        "{rows} of the data are so noisy and so dense that their nearest neighbours do not tell "
        "how to pass them through the marginal: stds near there may be too small by 5% or more. "
        "Average dense readings into fewer, with a smaller noise."
    ),
    LONG_TAILED: (
        "{rows} of the data: the noise is large for this marginal. Within a correlation length of "
        "such a reading, values with a probability of 1e-3 can come 5 times too seldom, or far "
        "more. For a lognormal quantity those are the low ones. If they cause failure, also try "
        "readings that are lower by their noise."
    ),
}
_WARNS_OF_TAILS = contextvars.ContextVar("warns_of_tails", default=True)


@contextlib.contextmanager
def without_tail_warning() -> Iterator[None]:
    """For a block that gives only means and covariances, or whose tails are checked elsewhere."""
    token = _WARNS_OF_TAILS.set(False)
    try:
        yield
    finally:
        _WARNS_OF_TAILS.reset(token)


def warn_of_flags(data: Data, flags: Int[Array, " E"], names: tuple[str, ...]) -> None:
    """The warnings also give a place, since a layer's rows are not those of the user's table."""
    if traced(flags):
        return
    for flag, text in _WARNINGS.items():
        if flag == LONG_TAILED and not _WARNS_OF_TAILS.get():
            continue
        if (entries := np.asarray(data.entries)[np.asarray(flags) == flag]).size:
            rows, components = np.divmod(entries, len(names))
            first = f"{names[components[0]]} at {show_point(data.points[rows[0]])}"
            warn(f"{DataError(text, np.unique(rows))} The first such value is {first}.")
