"""Markov chains that stay in a region: adaptive conditional sampling (Papaioannou et al. 2015)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._limit_state import Indices, Margins, Rows

CHAIN_LENGTH = 10  # of a chain, and so the ratio of one level's probability to the next one's
FIRST_STEP_STD = 0.6  # the paper's first std of a step
ACCEPTED = 0.44  # the paper's share of accepted steps, to which that std adapts


class Level(NamedTuple):
    """The samples of one level."""

    xi: Rows
    margins: Margins
    families: Indices  # each sample's ancestor in the first level

    def take(self, index: np.ndarray) -> "Level":
        return Level(*(each[index] for each in self))


def run_chains(
    level: Level,
    evaluate: Callable[[Rows], Margins],
    in_region: Callable[[Rows, Margins], np.ndarray],
    step_std: float,
    random: np.random.Generator,
) -> tuple[Level, float]:
    """As many samples again, all in the region, from chains that start at those already in it.

    A step keeps the standard normal distribution in any dimension. The adapted `step_std` is
    returned too.
    """
    members = np.flatnonzero(in_region(level.xi, level.margins))
    states = [level.take(np.resize(random.permutation(members), len(level.xi) // CHAIN_LENGTH))]
    for step in range(1, CHAIN_LENGTH):
        xi, margins, families = states[-1]
        moved = math.sqrt(1 - step_std**2) * xi + step_std * random.standard_normal(xi.shape)
        found = evaluate(moved)
        taken = in_region(moved, found)[:, None]
        states.append(Level(np.where(taken, moved, xi), np.where(taken, found, margins), families))
        step_std = min(step_std * math.exp((taken.mean() - ACCEPTED) / math.sqrt(step)), 1)
    return Level(*map(np.concatenate, zip(*states))), step_std
