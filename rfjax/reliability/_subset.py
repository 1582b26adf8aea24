"""Subset simulation, for any `g`."""

import math
from collections.abc import Callable
from typing import Any

from .._utils.checks import as_count
from .._utils.messages import ConvergenceError
from ._failures import Failures, nearest_failure, out_of_reach, squares_of
from ._given import other_explanation
from ._levels import CHAIN_LENGTH, simulate
from ._limit_state import LimitState, generator
from ._particles import Prior
from ._result import Result
from ._update import Update, Updated

MAX_COV = 1.0  # Beyond it, the failures descend from two or three of the first samples.
ONE_FAMILY = 0.95  # the concentration of failures that all descend from one


def subset(
    key: Any,
    g: Callable[..., Any],
    terms: Any,
    count: int = 1000,
    *,
    given: Update | None = None,
    progress: bool = True,
) -> Result:
    """A failure probability by subset simulation: a product of levels of about 0.1.

    It needs no gradient, and `g` need not be JAX. All chains of a level step together, so `g` gets
    `count` rows first, and then `count / 10` or 10 at a time. It checks for ways to fail that the
    margins hide, and counts them.

    Args:
        key: A seed or a JAX key.
        g: The limit state, from `(S, m)` standard normal variables to `(S,)` margins, or to
            `(S, k)` with one column for each way to fail, in any units. Failure is any margin ≤ 0.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        count: The samples in each level, at least 100.
        given: What `rf.update` returned, for the probability given its readings. Its model is run
            at least as often as `g`, and the error covers both steps.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result`. It warns, and is not `converged`, if `count` is too small for more than the
        order of magnitude.

    Raises:
        FailedRuns: If `g` gives no number at a sample.
        ValueError: If no failure is within reach, or `g` returns another shape.
        ConvergenceError: If the failures that it finds tell nothing of their probability.

    Example:
        >>> import rfjax as rf
        >>> result = rf.reliability.subset(0, lambda xi: 2 - xi[:, 0], 5)
        >>> 0.015 < result.probability < 0.03
        True
    """
    limit = LimitState(g, terms, progress)
    count = CHAIN_LENGTH * math.ceil(as_count("count", count, 10 * CHAIN_LENGTH) / CHAIN_LENGTH)
    random = generator(key)
    source = Prior(limit.terms, random) if given is None else Updated(given, limit.terms, random)
    failures = simulate(limit, source, count)
    other = (
        other_explanation(limit, source, failures, count) if isinstance(source, Updated) else None
    )
    failures, cov = other or (failures, _error(limit, source, failures, count))
    stated = cov * (1 + cov)  # The estimate is skewed, and most often too low.
    note = f"count={count:,} gives an error of {stated:.0%}. Raise count."
    return Result(
        method="Subset simulation",
        probability=min(failures.probability, 1.0),
        cov=stated,
        design_point=nearest_failure(limit, failures.xi, source.mean),
        calls=limit.calls,
        notes=(note,) if cov > MAX_COV else (),
        column_shares=failures.column_shares(limit),
        _contributions=squares_of(failures, source.mean),
        _inputs=limit.inputs,
        _failures=failures if given is None else None,
    )


def _error(limit: LimitState, source: Prior | Updated, failures: Failures, count: int) -> float:
    """The relative error. Raises if the failures give none."""
    if not failures.probability:
        raise out_of_reach(limit)
    if failures.concentration > ONE_FAMILY:
        joined = (
            " Or, if g joins a limit state to readings, its region of failure is too thin for the "
            "chains: pass the readings to rf.update, and its result as given=."
        )
        raise ConvergenceError(
            "g does fail, but no probability can be given: all the failures descend from one "
            f"sample. Raise count.{joined * isinstance(source, Prior)}"
        )
    return failures.relative_error if isinstance(source, Prior) else source.error(failures, count)
