"""Checks on a design and the responses that a solver gave for it."""

import numpy as np
from jaxtyping import Float

from .._utils.arrays import ArrayLike
from .._utils.checks import on_host
from .._utils.messages import show, warn


def as_runs(
    xi: ArrayLike, y: ArrayLike
) -> tuple[Float[np.ndarray, "S m"], Float[np.ndarray, "S ..."]]:
    xi = on_host("xi", xi)
    y = on_host("y", y, finite=False)
    if xi.ndim != 2 or xi.size == 0:
        raise ValueError(
            "xi must have shape (S, m), one row per run, as rf.draw gives it; got shape "
            f"{xi.shape}."
        )
    if y.shape[:1] != xi.shape[:1] or y.size == 0:
        raise ValueError(
            f"y must have shape ({len(xi)},) or ({len(xi)}, ...), one row for each row of xi; got "
            f"shape {y.shape}."
        )
    failed = np.flatnonzero(~np.isfinite(y).reshape(len(y), -1).all(axis=1))
    if failed.size:
        raise ValueError(
            f"y is NaN or infinite in {failed.size} of {len(y)} runs, at rows {show(failed)}. "
            "Repeat those runs, or drop their rows from both xi and y; dropping biases the result "
            "if the solver fails where the response is extreme."
        )
    return xi, y


def check_design(xi: Float[np.ndarray, "S m"]) -> None:
    """Moments and indices come from the coefficients only if the variables are standard normal."""
    mean = xi.mean(axis=0)
    std = xi.std(axis=0, ddof=1)
    margin = 0.1 + 6 / np.sqrt(len(xi))  # far outside sampling error, for any number of columns
    # The cube root of a sample variance is close to normal, with the std sqrt(2 / 9S).
    odd = (np.abs(mean) > margin) | (np.abs(std ** (2 / 3) - 1) > margin * np.sqrt(2 / 9))
    if odd.any():
        j = int(odd.argmax())
        warn(
            f"Column {j} of xi has mean {mean[j]:.3g} and std {std[j]:.3g}, but the surrogate's "
            "statistics take it as standard normal. Pass the design from rf.draw, not the "
            "physical inputs."
        )
