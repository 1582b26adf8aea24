"""Batches of random points from which to search for design points."""

from collections.abc import Iterator

import numpy as np

from ._limit_state import LimitState, Rows, fails
from ._wide_sampling import STDS, WideSamples

STARTS = 100  # in a batch
FAILING_SHARE = 1 / 3  # of the samples; most of those then fail in one mode only
# The change in the log of the std, for each unit by which the failing share is off its aim.
ADAPTATION = 0.25


def plain_starts(limit: LimitState, random: np.random.Generator) -> Iterator[Rows]:
    """Standard normal samples. They serve where a larger std brings no failure, as for averages."""
    while True:
        yield random.standard_normal((STARTS, limit.terms))


def failing_starts(
    limit: LimitState, wide_samples: WideSamples, random: np.random.Generator
) -> Iterator[Rows]:
    """Failing samples with a larger std. A mode that fails alone is the weakest, in any units."""
    stds = np.unique(STDS)
    shares = [fails(wide_samples.margins[wide_samples.stds == std]).mean() for std in stds]
    rising = np.maximum.accumulate(shares) + 1e-9 * stds
    std = float(np.interp(FAILING_SHARE, rising, stds))
    while True:
        found = []
        for _ in range(round(1 / FAILING_SHARE)):
            xi = std * random.standard_normal((STARTS, limit.terms))
            failed = fails(limit.unchecked(xi))
            found.append(xi[failed])
            std = np.clip(std * np.exp(ADAPTATION * (FAILING_SHARE - failed.mean())), 1, stds[-1])
        yield np.vstack(found)
