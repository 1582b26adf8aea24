"""Subset simulation (Au and Beck 2001), with the chains of Papaioannou et al. (2015)."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._utils.checks import as_count
from .._utils.limits import require_memory
from ._bisection import bisect
from ._conditional_sampling import CHAIN_LENGTH, FIRST_STEP_STD, Level, run_chains
from ._failures import Failures
from ._limit_state import (
    FailedRuns,
    Indices,
    LimitState,
    Margins,
    Point,
    Rows,
    Values,
    fails,
    generator,
)
from ._result import Result

Thresholds = Float[np.ndarray, " k"]  # a level holds the samples with any margin below its own

LEAST_PROBABILITY = 1e-20  # A g that has not failed by then is taken never to fail.
FEW_COLUMNS = 10  # up to which each column can have a few chains of its own
# A column levels off if its drop to its least first sample is this many times its drop in one std.
# For a plane that ratio is about 3.
LEVELS_OFF = 10.0
MAX_COV = 1.0  # Beyond it, the failures descend from one or two of the first samples.
MAX_FLATTENING = 2.5  # of g from one level to the next; a lognormal's is under 2
RAYS = 10  # the rows of one call in the last steps
FAR_BATCHES = 3  # of samples moved outward; a corner of three margins fails in 3% of them
LEAST_ABRUPT = 2  # rays to those that fail abruptly. The benchmarks that hide no mode have none.


class Stage(NamedTuple):
    """A level, the probability of the region that it samples, and the least threshold of that."""

    level: Level
    probability: float
    bound: float

    @property
    def is_last(self) -> bool:
        return bool(fails(self.level.margins).sum() >= len(self.level.xi) // CHAIN_LENGTH)

    def failures(self, limit: LimitState) -> Failures:
        xi, margins, families = self.level
        weights = np.full(len(xi), self.probability / len(xi))
        return Failures.among(limit, xi, margins, weights, families, len(xi))


def subset(
    key: Any, g: Callable[..., Any], terms: Any, count: int = 1000, *, progress: bool = True
) -> Result:
    """A failure probability by subset simulation: a product of levels of about 0.1.

    It needs no gradient, and `g` need not be JAX. All chains of a level step together, so `g` gets
    `count` rows first, and then `count / 10` or 10 at a time.

    Args:
        key: A seed or a JAX key.
        g: The limit state, from `(S, m)` standard normal variables to `(S,)` margins, or to
            `(S, k)` with one column for each way to fail, in any units. Failure is any margin ≤ 0.
        terms: The number m, or the expansion, sampler or `Inputs` that has it.
        count: The samples in each level, at least 100.
        progress: Whether a run of over five seconds reports on standard error.

    Returns:
        A `Result`. If it cannot be trusted, it warns and is not `converged`.

    Raises:
        FailedRuns: If `g` gives no number at a sample.
        ValueError: If no failure is within reach, or `g` returns another shape.

    Example:
        >>> import rfjax as rf
        >>> result = rf.reliability.subset(0, lambda xi: 2 - xi[:, 0], 5)
        >>> 0.015 < result.probability < 0.03
        True
    """
    limit = LimitState(g, terms, progress, block_sizes=())
    count = CHAIN_LENGTH * math.ceil(as_count("count", count, 10 * CHAIN_LENGTH) / CHAIN_LENGTH)
    bounds = []
    betas = []
    for number, stage in enumerate(stages(limit, count, generator(key))):
        if number == 0:
            first = stage.level
            continue
        bounds.append(stage.bound)
        betas.append(-ndtri(stage.probability))
        limit.report(f"level {number}, g < {stage.bound:.3g}", stage.probability)
    if not stage.is_last:
        raise ValueError(
            f"No failure is within reach: g gets no lower than {stage.level.margins.min():.3g}, "
            f"down to a probability of {stage.probability:.1g}. Failure is g <= 0: check its sign "
            "and the loads. g must also fall as failure comes nearer, and not stay flat."
        )

    failures = stage.failures(limit)
    probability = stage.probability * (len(failures.xi) / count)
    beta = -ndtri(probability)
    cov = coefficient_of_variation(failures)
    notes = [FEW_FAMILIES] if cov > MAX_COV else []
    slopes = -np.diff(bounds) / np.diff(betas)
    if not _has_few_columns(limit) and (slopes[:-1] > MAX_FLATTENING * slopes[1:]).any():
        notes.append(FLATTENS)
    elif len(bounds) > 1 and _fails_abruptly(limit, first, beta):
        notes.append(ABRUPT)
    return Result(
        method="Subset simulation",
        probability=float(probability),
        cov=cov * (1 + cov),  # the estimate is skewed, and most often too low
        design_point=nearest_failure(limit, failures.xi),
        calls=limit.calls,
        notes=tuple(notes),
        column_shares=failures.column_shares(limit),
        _contributions=squares_of(failures, beta),
        _inputs=limit.inputs,
        _failures=failures,
    )


FEW_FAMILIES = (
    "The probability cannot be trusted: the failures descend from very few of the first samples. "
    "Raise count, or use rf.reliability.importance."
)
FLATTENS = (
    "The probability cannot be trusted, and may be far too low: g flattens sharply on the way that "
    "the samples took, so a steeper way to failure may have been lost. Use "
    "rf.reliability.importance, or return one column for each way to fail."
)
ABRUPT = (
    "The probability cannot be trusted, and may be far too low: in some directions g looks safe "
    "until just before it fails, so the samples cannot follow it there. That comes of a jump, or "
    "of a min over margins in different units. Return one column for each way to fail, or use "
    "rf.reliability.importance."
)


def stages(limit: LimitState, count: int, random: np.random.Generator) -> Iterator[Stage]:
    """The levels, until a tenth of one fails or `g` can get no lower."""
    work = f"Subset simulation with {count:,} samples of {limit.terms:,} variables"
    cure = "Lower count, or sample fewer points."
    require_memory(6 * count * limit.terms, work, cure)
    xi = random.standard_normal((count, limit.terms))
    level = Level(xi, limit(xi), np.arange(count))
    require_memory(6 * count * (limit.terms + limit.columns), work, cure)
    limit.set_scales(level.margins)
    stage = Stage(level, 1.0, np.inf)
    thresholds = np.full(limit.columns, np.inf)
    step_std = FIRST_STEP_STD
    own = _own_chains(limit, level.margins)

    def in_level(_: Rows, margins: Margins) -> np.ndarray:
        return np.asarray((margins < thresholds).any(axis=1))

    yield stage
    while not stage.is_last:
        lowered = _thresholds(limit, level.margins, count // CHAIN_LENGTH, own)
        thresholds = np.minimum(thresholds, lowered)
        share = in_level(level.xi, level.margins).mean()
        if not 0 < share < 1 or stage.probability * share < LEAST_PROBABILITY:
            return
        level, step_std = run_chains(level, limit, in_level, step_std, random)
        stage = Stage(level, stage.probability * share, np.min(thresholds / limit.scales))
        yield stage


def _has_few_columns(limit: LimitState) -> bool:
    return 1 < limit.columns <= FEW_COLUMNS


def _own_chains(limit: LimitState, first: Margins) -> Indices:
    """The columns that get chains of their own: all of a few, or else those that level off.

    Such a column falls only just before it fails, so on one scale with others it would be lost.
    """
    if limit.columns == 1:
        return np.zeros(0, int)
    if _has_few_columns(limit):
        return np.arange(limit.columns)
    least, low, median = np.quantile(first, [0, ndtr(-1), 0.5], axis=0)
    level_off = np.flatnonzero(median - least > LEVELS_OFF * (median - low))
    # Those that came nearest to failure are the first.
    nearness = least[level_off] / np.maximum(np.abs(median[level_off]), np.finfo(float).tiny)
    return level_off[np.argsort(nearness)[:FEW_COLUMNS]]


def _thresholds(limit: LimitState, margins: Margins, size: int, own: Indices) -> Thresholds:
    """Those that about `size` of the samples are below.

    Half of those samples are shared evenly among the columns `own`, if there are any. So each keeps
    chains of its own, however it is scaled or squashed.
    """
    least = limit.scaled(margins).min(axis=1)
    bound = max(np.sort(least)[size // 2 if len(own) else size], 0)
    thresholds = bound * limit.scales
    if bound == 0 or bound == least.min():  # a plateau: keep all of it
        rounding = 0 if limit.columns == 1 else 1e-12
        thresholds = np.nextafter(thresholds * (1 + rounding), np.inf)
    if len(own):
        shared = np.sort(margins[:, own], axis=0)[max(size // (2 * len(own)), 1)]
        thresholds[own] = np.maximum(thresholds[own], shared)
    return thresholds


def coefficient_of_variation(failures: Failures) -> float:
    """From how often two failures share an ancestor, which covers the dependence between levels."""
    excess = failures.concentration - 1 / failures.family_count
    return math.sqrt(max(excess / max(1 - failures.concentration, 0.01), 0))


def _fails_abruptly(limit: LimitState, first: Level, beta: float) -> bool:
    """Whether `g` also fails in directions in which the first level saw it as safe.

    Some first samples are moved outwards, so far that a mode with this `beta` fails in a tenth of
    them. Close to a failure that the levels can follow, `g` is in its lowest quarter.
    """

    def least(xi: Rows) -> Values:
        return limit.scaled(_where_defined(limit, xi)).min(axis=1)

    near = first.take(np.arange(FAR_BATCHES * len(first.xi) // CHAIN_LENGTH))
    near_values = limit.scaled(near.margins).min(axis=1)
    far = near.xi * max(beta / ndtri(0.9), 1.5)
    far_margins = np.vstack([_where_defined(limit, rows) for rows in np.split(far, FAR_BATCHES)])
    flat = np.ptp(first.margins, axis=0) == 0
    if fails(far_margins[:, flat]).sum() >= LEAST_ABRUPT:
        return True
    far_values = limit.scaled(far_margins).min(axis=1)
    crossing = (far_values <= 0) & (near_values > 0)
    safest_first = np.lexsort((-near_values, ~crossing))
    rays = safest_first[:RAYS]
    if crossing[rays].sum() < LEAST_ABRUPT:
        return False
    ends = far_values[rays], near_values[rays]
    found = bisect(least, far[rays], near.xi[rays], ends, halvings=5)
    before = _where_defined(limit, 0.85 * found.inside)
    own = _own_chains(limit, first.margins)
    quarter = _thresholds(limit, first.margins, len(first.xi) // 4, own)
    looks_safe = (before >= quarter).all(axis=1)
    return bool(np.sum(looks_safe & crossing[rays]) >= LEAST_ABRUPT)


def _where_defined(limit: LimitState, xi: Rows) -> Margins:
    """NaN where the model gives no number: these points lie far out, and only serve a check."""
    margins = np.full((len(xi), limit.columns), np.nan)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        try:
            margins[:] = limit.unchecked(xi)
        except FailedRuns as error:
            failed = {row.tobytes() for row in error.xi.astype(np.float32)}
            good = np.array([row.tobytes() not in failed for row in xi.astype(np.float32)])
            margins[good] = limit.unchecked(xi[good])
    return margins


def nearest_failure(limit: LimitState, xi: Rows) -> Point:
    """The failure nearest to the origin.

    In many variables a sample is mostly noise, so points toward the samples' mean are tried too.
    """
    ray = np.linspace(0.6, 1.5, RAYS)[:, None] * xi.mean(axis=0)
    failing = np.vstack([xi, ray[fails(limit(ray))]])
    return failing[np.linalg.norm(failing, axis=1).argmin()]


def squares_of(failures: Failures, beta: float) -> Point:
    """The squared mean of the failures, from pairs of different families, which share no noise."""
    weights = failures.weights / failures.probability
    families, index = np.unique(failures.families, return_inverse=True)
    sums = np.zeros((len(families), failures.xi.shape[1]))
    np.add.at(sums, index, weights[:, None] * failures.xi)
    squares = sums.sum(axis=0) ** 2 - np.sum(sums**2, axis=0)
    if squares.sum() < max(beta, 0) ** 2 / 2:  # regions on opposite sides cancel in the mean
        return weights @ failures.xi**2 - 1
    return squares
