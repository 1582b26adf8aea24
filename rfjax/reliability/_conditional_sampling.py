"""Markov chains that stay in a region: adaptive conditional sampling (Papaioannou et al. 2015)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._limit_state import Indices, Margins, Rows

LENGTH = 10  # of a chain, and so the ratio of one level's probability to the next one's
FIRST_SPREAD = 0.6  # the paper's first std of a step
ACCEPTED = 0.44  # the paper's share of accepted steps, to which that std adapts


class Level(NamedTuple):
    xi: Rows
    margins: Margins
    families: Indices  # the first level's sample that each descends from

    def take(self, index: np.ndarray) -> "Level":
        return Level(*(each[index] for each in self))


def grow(
    level: Level,
    evaluate: Callable[[Rows], Margins],
    in_region: Callable[[Rows, Margins], np.ndarray],
    spread: float,
    random: np.random.Generator,
) -> tuple[Level, float]:
    """As many samples again, all in the region, from chains that start at those already in it.

    A step keeps the standard normal law in any dimension. The adapted `spread` is returned too.
    """
    members = np.flatnonzero(in_region(level.xi, level.margins))
    states = [level.take(np.resize(random.permutation(members), len(level.xi) // LENGTH))]
    for step in range(1, LENGTH):
        xi, margins, families = states[-1]
        moved = math.sqrt(1 - spread**2) * xi + spread * random.standard_normal(xi.shape)
        found = evaluate(moved)
        taken = in_region(moved, found)[:, None]
        states.append(Level(np.where(taken, moved, xi), np.where(taken, found, margins), families))
        spread = min(spread * math.exp((taken.mean() - ACCEPTED) / math.sqrt(step)), 1)
    return Level(*map(np.concatenate, zip(*states))), spread
