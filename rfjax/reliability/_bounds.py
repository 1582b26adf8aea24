"""Bounds on a failure probability, for a model that gives no number in some runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ._limit_state import FailedRuns
from ._result import Result
from ._subset import subset

# A run without a number gets a margin of this many times the largest that the first batch had.
FAR_MARGIN = 2.0


def bounds(
    key: Any, g: Callable[..., Any], terms: Any, count: int = 1000, *, progress: bool = True
) -> tuple[Result, Result]:
    """A lower and an upper failure probability, where some runs of `g` give no number.

    It runs `subset` with those runs counted as failures. If there were any, it runs it again with
    them counted as safe. No ξ is run twice.

    Args:
        key: A seed or a JAX key.
        g: The limit state, as for `subset`. It may return NaN, or be an `external` model whose runs
            raise or time out.
        terms: The number m of variables, or the expansion, sampler or `Inputs` that has it.
        count: The samples in each level, at least 100.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        The lower and the upper `Result`, each with its own sampling error. They are the same object
        if every run gave a number. Judge safety by the upper one.

    Raises:
        FailedRuns: If no run of the first batch gives a number.
        ValueError: If no failure is within reach when those runs are counted as safe. The message
            gives the upper probability.

    Example:
        >>> import numpy as np
        >>> import rfjax as rf
        >>> def g(xi):
        ...     return np.where(xi[:, 1] > 2, np.nan, 2 - xi[:, 0])
        >>> lower, upper = rf.reliability.bounds(0, g, 2, count=4000)
        >>> round(lower.probability, 2), 0.03 < upper.probability < 0.06
        (0.02, True)
    """
    runs = _Runs(g)
    upper = subset(key, lambda xi: runs.margins(xi, -1), terms, count, progress=progress)
    if not runs.has_gaps:
        return upper, upper
    try:
        lower = subset(key, lambda xi: runs.margins(xi, 1), terms, count, progress=progress)
    except ValueError as error:
        raise ValueError(
            f"The upper probability is {upper.probability:.3g} ± {upper.cov:.0%}. The lower one "
            f"may be 0, with the runs that gave no number counted as safe. {error}"
        ) from error
    return lower, upper


class _Runs:
    """The results of `g` so far, with NaN where it gave no number."""

    def __init__(self, g: Callable[..., Any]) -> None:
        self.g = g
        self.results: dict[int, np.ndarray] = {}
        self.far: np.ndarray | None = None  # for each column
        self.has_gaps = False

    def margins(self, xi: Array, sign: int) -> np.ndarray:
        """With a margin of this sign in each gap."""
        rows = np.asarray(xi)
        keys = [hash(row.tobytes()) for row in rows]
        if new := [k for k, key in enumerate(keys) if key not in self.results]:
            values = self._evaluated(xi[np.array(new)])
            self.results.update(zip([keys[k] for k in new], values, strict=True))
        table = np.array([self.results[key] for key in keys])
        is_number = np.isfinite(table)
        if self.far is None:
            if not is_number.any():
                raise FailedRuns(rows, "g is nan")
            largest = np.where(is_number, np.abs(table), 0).max(axis=0)
            self.far = FAR_MARGIN * np.where(largest > 0, largest, 1)
        self.has_gaps |= not is_number.all()
        return np.where(is_number, table, sign * self.far)

    def _evaluated(self, xi: Any) -> np.ndarray:
        try:
            values = self.g(xi)
        except FailedRuns as error:
            if error.results is not None and len(error.results) == len(xi):
                return error.results
            if self.far is None or len(error.xi) < len(np.unique(xi, axis=0)):
                raise
            return np.full((len(xi), *self.far.shape), np.nan)
        if isinstance(values, tuple) or np.asarray(values).dtype.kind not in "fiu":
            raise TypeError("g must return one array of margins, which are 0 or less at failure.")
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
