"""Importance sampling around every design point that gradients can find."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from .._checks import as_count, as_fraction
from .._limits import require_memory
from ._form import REACH, Tangent, checked_tangent, jitter, search, tangent
from ._limit_state import NO_GRADIENT, LimitState, Point, Rows, Values, generator
from ._result import Failures, Result

BATCH, LEAST_DRAWS = 100, 400
SCOUTS = (1.5, 2.0, 3.0, 3.0, 4.5, 6.0)  # the std of each batch that looks for failure regions
ENOUGH_SCOUTS, PATIENCE, MOST_REGIONS = 40, 6, 100


class _Regions:
    """Design points, and the mixture of unit normal densities at them and at the origin."""

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit
        self.normals, self.betas = np.zeros((0, limit.terms)), np.zeros(0)
        self.points = np.zeros((0, limit.terms))

    @property
    def centres(self) -> Rows:
        return np.vstack([np.zeros(self.limit.terms), self.points * (self.betas > 0)[:, None]])

    @property
    def shares(self) -> Values:
        """Flatter than the regions' first-order probabilities, since those may be well off."""
        plain = min(2 * ndtr(-self.betas).sum(), 0.5)
        return np.append(plain, (1 - plain) * softmax(log_ndtr(-self.betas) / 2))

    def explain(self, xi: Point) -> bool:
        return bool((self.normals @ xi > self.betas).any())

    def add_from(self, start: Tangent) -> bool:
        """Search from here, and say whether that found a new design point."""
        if not start.is_sloped or len(self.betas) >= MOST_REGIONS:
            return False
        found, _ = search(self.limit, start, 0.1, 15)
        known = (np.linalg.norm(self.points - found.xi, axis=1) < 0.7).any()
        if known or abs(found.gap) > 0.3 or found.beta > REACH:
            return False
        self.points = np.vstack([self.points, found.xi])
        self.normals = np.vstack([self.normals, found.normal])
        self.betas = np.append(self.betas, math.copysign(np.linalg.norm(found.xi), found.beta))
        return True

    def scout(self, random: np.random.Generator) -> int:
        """Search from the failures among ever wider samples, and return how many there were."""
        failures = idle = 0
        for std in SCOUTS:
            xi = std * random.standard_normal((BATCH, self.limit.terms))
            for row in xi[self.limit.unchecked(xi) <= 0]:
                failures += 1
                if idle < PATIENCE and not self.explain(row):
                    idle = 0 if self.add_from(tangent(self.limit, row)) else idle + 1
            if failures >= ENOUGH_SCOUTS:
                break
        return failures


def importance(
    key: Any,
    g: Callable[..., Any],
    terms: Any,
    cov: float = 0.05,
    *,
    max_calls: int = 100_000,
    progress: bool = True,
) -> Result:
    """The probability to the coefficient of variation `cov`, from a `g` that JAX differentiates.

    Searches from the origin and from widely scattered failures find the design points. Samples are
    drawn around them all, and one that none of them explains starts a further search.
    """
    limit, random = LimitState(g, terms, progress), generator(key)
    cov = as_fraction("cov", cov, 0.05)
    max_calls, regions = as_count("max_calls", max_calls), _Regions(limit)
    first = checked_tangent(limit, 1e-3 * jitter(limit.terms))
    regions.add_from(first)
    failed_scouts = regions.scout(random)
    if not len(regions.betas):
        if failed_scouts or not first.is_sloped:
            raise ValueError(f"The gradient of g leads to no point where g is 0. {NO_GRADIENT}")
        raise _out_of_reach(limit)
    failures, reached = _sample(regions, random, cov, max_calls)
    note = (
        f"The probability cannot be trusted: after max_calls={max_calls:,} its error is "
        f"{reached:.0%} and not {cov:.0%}, so the design points describe the failures poorly. "
        "Use rf.reliability.subset, or raise max_calls."
    )
    nearest = (failures.xi @ regions.normals.T - regions.betas).argmax(axis=1)
    return Result(
        method="Importance sampling",
        probability=min(float(failures.weights.sum()), 1.0),
        cov=reached,
        design_point=regions.points[regions.betas.argmin()],
        calls=limit.calls,
        notes=() if reached <= cov else (note,),
        _squares=np.bincount(nearest, failures.weights, len(regions.betas)) @ regions.normals**2,
        _inputs=limit.inputs,
        _failures=failures,
    )


def _sample(
    regions: _Regions, random: np.random.Generator, cov: float, max_calls: int
) -> tuple[Failures, float]:
    """The failures, each weighed against the mixture of all the batches, and the error."""
    limit, batches, drawn, idle = regions.limit, [], 0, 0
    centres, expected, overlaps = regions.centres, np.zeros(0), []
    while True:
        xi = centres[random.choice(len(centres), BATCH, p=regions.shares)]
        xi = xi + random.standard_normal(xi.shape)
        failed = np.flatnonzero((values := limit(xi)) <= 0)
        batches.append((xi[failed], values[failed], drawn + failed))
        overlaps.append(xi[failed] @ centres.T)
        drawn += BATCH
        expected = np.pad(expected, (0, len(centres) - len(expected))) + BATCH * regions.shares
        exponents = np.vstack(overlaps) - np.sum(centres**2, axis=1) / 2
        logs = -logsumexp(exponents, axis=1, b=expected) if len(exponents) else np.zeros(0)
        require_memory(3 * len(logs) * limit.terms, "Keeping the failures", "Raise cov.")
        reached = _cov(logs, drawn)
        limit.report(f"{limit.calls:,} calls, error {reached:.1%}", np.exp(logs).sum())
        if limit.calls >= max_calls or (reached <= cov and drawn >= LEAST_DRAWS):
            break
        # A new failure of great weight lies where too few samples go.
        new = logs[len(logs) - len(failed) :]
        if len(new) and new.max() >= np.sort(logs)[-5:][0] and idle < PATIENCE:
            row = xi[failed[new.argmax()]]
            if regions.explain(row):
                continue
            idle = 0 if regions.add_from(tangent(limit, row)) else idle + 1
            if not idle:
                centres = regions.centres
                overlaps = [batch[0] @ centres.T for batch in batches]
    if not len(logs):
        raise _out_of_reach(limit)
    rows, values, families = map(np.concatenate, zip(*batches))
    return Failures(rows, values, np.exp(logs), families), reached


def _cov(log_weights: Values, drawn: int) -> float:
    if not len(log_weights):
        return math.inf
    return math.sqrt(max(np.sum(softmax(log_weights) ** 2) - 1 / drawn, 0))


def _out_of_reach(limit: LimitState) -> ValueError:
    return ValueError(
        f"No failure is within reach in {limit.calls:,} calls. Failure is g <= 0: check its sign "
        "and the loads."
    )
