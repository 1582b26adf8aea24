"""Subset simulation with adaptive conditional sampling (Papaioannou et al. 2015)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import ndtri

from .._checks import as_count
from .._limits import require_memory
from ._limit_state import LimitState, Point, Rows, Values, generator
from ._result import Failures, Result

LENGTH = 10  # of a chain, and so the ratio of one level's probability to the next one's
ACCEPTED = 0.44
LEAST_PROBABILITY = 1e-20
MOST_COV, MOST_FLATTENING = 1.0, 2.5


class _Level(NamedTuple):
    xi: Rows
    values: Values
    families: Int[np.ndarray, " S"]  # the first level's sample that each descends from

    def take(self, index: np.ndarray) -> "_Level":
        return _Level(*(each[index] for each in self))


def subset(
    key: Any, g: Callable[..., Any], terms: Any, count: int = 1000, *, progress: bool = True
) -> Result:
    """The probability as a product of levels of about 0.1, with `count` samples in each.

    It needs no gradient, and `g` need not be JAX. All chains of a level step together, so `g` gets
    `count` rows first, then `count / 10` a step, and last 10 for the design point.
    """
    limit, random = LimitState(g, terms, progress), generator(key)
    chains = math.ceil(as_count("count", count, 10 * LENGTH) / LENGTH)
    count = chains * LENGTH
    work = f"Subset simulation with {count:,} samples of {limit.terms:,} variables"
    require_memory(6 * count * limit.terms, work, "Lower count, or sample fewer points.")
    xi = random.standard_normal((count, limit.terms))
    level, probability, spread = _Level(xi, limit(xi), np.arange(count)), 1.0, 0.6
    betas, bounds = [], []
    while np.sum(level.values <= 0) < chains:
        bound = np.sort(level.values)[chains]
        if bound == level.values.min():  # a plateau: keep all of it
            bound = np.nextafter(bound, np.inf)
        below = np.flatnonzero(level.values < bound)
        probability *= len(below) / count
        if len(below) == count or probability < LEAST_PROBABILITY:
            raise ValueError(
                f"No failure is within reach: g gets no lower than {level.values.min():.3g}, down "
                f"to a probability of {probability:.1g}. Failure is g <= 0: check its sign and the "
                "loads. g must also fall as failure comes nearer, and not stay flat."
            )
        betas.append(-ndtri(probability))
        bounds.append(bound)
        limit.report(f"level {len(bounds)}, g < {bound:.3g}", probability)
        seeds = level.take(np.resize(random.permutation(below), chains))
        level, spread = _grown(limit, seeds, bound, spread, random)

    failed = level.take(level.values <= 0)
    weights = np.full(len(failed.xi), probability / count)
    probability *= len(failed.xi) / count
    failures, cov = Failures(*failed[:2], weights, failed.families), _cov(failed.families, count)
    design_point = _nearest_failure(limit, failed.xi)
    return Result(
        method="Subset simulation",
        probability=probability,
        cov=cov * (1 + cov),  # the estimate is skewed, and most often too low
        design_point=design_point,
        calls=limit.calls,
        notes=_doubts(cov, -np.diff(bounds) / np.diff(betas)),
        _squares=_squares(failed, -ndtri(probability)),
        _inputs=limit.inputs,
        _failures=failures,
    )


def _grown(
    limit: LimitState, seeds: _Level, bound: float, spread: float, random: np.random.Generator
) -> tuple[_Level, float]:
    """A chain from each seed. A step keeps the standard normal law in any dimension."""
    states = [seeds]
    for step in range(1, LENGTH):
        xi, values, families = states[-1]
        moved = math.sqrt(1 - spread**2) * xi + spread * random.standard_normal(xi.shape)
        taken = (found := limit(moved)) < bound
        xi, values = np.where(taken[:, None], moved, xi), np.where(taken, found, values)
        states.append(_Level(xi, values, families))
        spread = min(spread * math.exp((taken.mean() - ACCEPTED) / math.sqrt(step)), 1)
    return _Level(*map(np.concatenate, zip(*states))), spread


def _cov(families: Int[np.ndarray, " S"], count: int) -> float:
    """From the chance that two failures are kin, which covers the dependence between levels too."""
    kin = np.sum((np.bincount(families) / len(families)) ** 2)
    return math.sqrt(max((kin - 1 / count) / max(1 - kin, 0.01), 0))


def _doubts(cov: float, slopes: np.ndarray) -> tuple[str, ...]:
    """`slopes` is how fast g falls with the reliability index, from level to level."""
    notes = []
    if cov > MOST_COV:
        notes.append(
            "The probability cannot be trusted: the failures descend from very few of the first "
            "samples. Raise count, or use rf.reliability.importance."
        )
    if (slopes[:-1] > MOST_FLATTENING * slopes[1:]).any():
        notes.append(
            "The probability cannot be trusted, and may be far too low: g flattens sharply on the "
            "way that the samples took, so a steeper way to failure may have been lost. Use "
            "rf.reliability.importance, or take each mode of failure by itself."
        )
    return tuple(notes)


def _nearest_failure(limit: LimitState, xi: Rows) -> Point:
    """In many variables a sample is mostly noise, so also try along the way to their mean."""
    ray = np.linspace(0.6, 1.5, 10)[:, None] * xi.mean(axis=0)
    failing = np.vstack([xi, ray[limit(ray) <= 0]])
    return failing[np.linalg.norm(failing, axis=1).argmin()]


def _squares(failed: _Level, beta: float) -> Point:
    """The squared mean, from pairs that are no kin and so share no noise."""
    families, index = np.unique(failed.families, return_inverse=True)
    sums = np.zeros((len(families), failed.xi.shape[1]))
    np.add.at(sums, index, failed.xi / len(index))
    squares = sums.sum(axis=0) ** 2 - np.sum(sums**2, axis=0)
    if squares.sum() < max(beta, 0) ** 2 / 2:  # regions on opposite sides cancel in the mean
        return np.mean(failed.xi**2, axis=0) - 1
    return squares
