"""Importance sampling of a series system, one column at a time.

The probability is the sum, over the columns, of that of failing in the column, with each failure
divided by the number of columns that it fails (Au and Beck 2001; Owen, Maximov and Chertkov 2019).
So a draw picks one column, and needs the design point of that column alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ._design_point_search import run_searches
from ._failures import Failures, added
from ._known_modes import is_design_point, rough_search
from ._limit_state import Indices, Point, Rows, Values, pick
from ._linearization import Columns, Linearization, Survey
from ._union import beyond

BATCH = 100  # the columns that are picked at once: one call of g
FIRST_STRATUM = 20  # columns; each later stratum is as large as all before it
SOLVED_PER_STRATUM = 10  # at the start, to estimate the probabilities of the others
DEFENSIVE = 0.1  # the share of the draws that allows for a wrong estimate of a column or its root
CURVED_DRAWS = 8  # for each pick, so that they cost about as much as the search does
FARTHEST = 30.0  # a reliability index whose probability can still be divided by
KEPT_NUMBERS = 2**24  # in the normals that are kept for later picks: 130 MB


class Mode(NamedTuple):
    """A failure mode: one column fails beyond the distance `beta` along `normal`.

    A column without a design point has a normal of zeros, and is sampled by plain Monte Carlo.
    """

    normal: Point
    beta: float
    safe_beta: float | None  # for a plane: the distance up to which it is known to be safe


class ColumnSampler:
    """Picks columns in proportion to their probabilities, as far as those are known.

    The survey sorts the columns into strata. A column that has not been solved yet counts as
    the root mean square of the solved ones in its stratum.
    """

    def __init__(self, origin: Linearization, survey: Survey, random: np.random.Generator) -> None:
        self.origin = origin
        self.survey = survey
        self.random = random
        self.limit = origin.limit
        self.draws_per_pick = 1 if survey.plane.all() else CURVED_DRAWS
        self.betas: Columns = np.full(self.limit.columns, np.nan)  # NaN until it is solved
        self.kept: dict[int, Mode] = {}
        self.squares = np.zeros(self.limit.terms)  # of the normals, summed with the weights
        self.overlaps = np.zeros(2)  # the weights summed before and after dividing by the count

        ranks = np.argsort(np.argsort(survey.betas, kind="stable"))
        self.strata = np.ceil(np.log2(ranks // FIRST_STRATUM + 1)).astype(int)
        first = [np.flatnonzero(self.strata == 0)]
        for stratum in range(1, self.strata.max() + 1):
            members = np.flatnonzero(self.strata == stratum)
            first.append(random.permutation(members)[:SOLVED_PER_STRATUM])
        self.modes(np.concatenate(first))

    @property
    def batch_size(self) -> int:
        return BATCH * self.draws_per_pick

    @property
    def overlap(self) -> float:
        """The mean number of columns that a failure fails."""
        return float(self.overlaps[0] / self.overlaps[1]) if self.overlaps[1] else np.inf

    @property
    def probabilities(self) -> Columns:
        """Each column's first-order probability: known, or estimated from its stratum."""
        solved = ~np.isnan(self.betas)
        known = ndtr(-self.betas[solved])
        largest = known.max() or 1  # the squares of small probabilities underflow
        squares = np.bincount(self.strata[solved], (known / largest) ** 2)
        estimated = largest * np.sqrt(squares / np.bincount(self.strata[solved]))[self.strata]
        estimated[solved] = known
        return estimated

    @property
    def shares(self) -> Columns:
        """The probability of picking each column."""
        probabilities = self.probabilities
        by_stratum = 1 / (np.bincount(self.strata)[self.strata] * (self.strata.max() + 1))
        if not probabilities.any():
            return by_stratum
        return (1 - DEFENSIVE) * probabilities / probabilities.sum() + DEFENSIVE * by_stratum

    def draw(self) -> Failures:
        """A batch of draws. The weights of its failures estimate the probability."""
        shares = self.shares
        picks = self.random.choice(len(shares), BATCH, p=shares)
        modes = self.modes(picks)
        parts = []
        # The draws of one pick are stratified along its normal.
        for stratum in range(self.draws_per_pick):
            uniform = (stratum + 1 - self.random.random(BATCH)) / self.draws_per_pick
            parts.append(self._draw_once(picks, modes, shares[picks], uniform))
        failures = added(parts)
        return failures._replace(families=failures.families % BATCH, family_count=BATCH)

    def _draw_once(
        self, picks: Indices, modes: list[Mode], shares: Values, uniform: Values
    ) -> Failures:
        """One draw for each pick, at the quantiles `uniform` along the normals."""
        normals = np.array([mode.normal for mode in modes])
        distances = np.array([self._distance(mode, u) for mode, u in zip(modes, uniform)])
        xi = self.random.standard_normal(normals.shape)
        xi += (distances - np.vecdot(xi, normals))[:, None] * normals
        margins = self.limit(xi)
        failed = pick(margins, picks) <= 0
        ratios = np.array([_density_ratio(*each) for each in zip(modes, distances)])
        undivided = np.where(failed, ratios, 0) / shares / self.batch_size
        weights = undivided / np.maximum(np.sum(margins <= 0, axis=1), 1)
        self.overlaps += undivided.sum(), weights.sum()
        self.squares += weights @ normals**2
        found = Failures.among(self.limit, xi, margins, weights, np.arange(BATCH), BATCH)
        return found.take(found.weights > 0)

    def _distance(self, mode: Mode, uniform: float) -> float:
        """The quantile of the sampling density along the normal."""
        if mode.safe_beta is None:
            return mode.beta + ndtri(min(uniform, 1 - 1e-16))
        start = mode.safe_beta if self.random.random() < DEFENSIVE else mode.beta
        return beyond(start, uniform)

    def density_ratios(self, xi: Rows) -> Values:
        """The weight that each failing row would get as a draw, for one of its failing columns."""
        failing = self.limit(xi) <= 0
        picks = np.argmax(failing * self.random.uniform(1, 2, failing.shape), axis=1)
        ratios = [_density_ratio(mode, mode.normal @ x) for mode, x in zip(self.modes(picks), xi)]
        return np.array(ratios) / self.shares[picks] / np.maximum(failing.sum(axis=1), 1)

    def design_point(self) -> Point:
        """That of the most probable column that was solved."""
        [start] = self.origin.tangents(np.array([np.nanargmin(self.betas)]))
        return run_searches(self.limit, [rough_search(start)], [start.column])[0].last.xi

    def modes(self, columns: Indices) -> list[Mode]:
        """The mode of each column, from the store or from a new search."""
        new = np.setdiff1d(columns, list(self.kept))
        found = dict(zip(new.tolist(), self._solve(new)))
        for column, mode in found.items():
            self.betas[column] = mode.beta if mode.normal.any() else np.inf
            if len(self.kept) * self.limit.terms < KEPT_NUMBERS:
                self.kept[column] = mode
        return [found.get(column) or self.kept[column] for column in columns.tolist()]

    def _solve(self, columns: Indices) -> list[Mode]:
        starts = self.origin.tangents(columns)
        curved = [start for start in starts if not self.survey.plane[start.column]]
        searches = [rough_search(start) for start in curved]
        outcomes = run_searches(self.limit, searches, [start.column for start in curved])
        ends = {outcome.last.column: outcome.last for outcome in outcomes}
        modes = []
        for start in starts:
            end = ends.get(start.column, start)
            if start.column in ends and is_design_point(end):
                modes.append(Mode(end.normal, end.beta, None))
            elif start.column in ends or not start.is_sloped:
                modes.append(Mode(np.zeros(self.limit.terms), 0.0, None))
            else:
                drops = self.survey.failing_drop[end.column], self.survey.safe_drop[end.column]
                betas = end.normal @ end.xi + np.array(drops) / np.linalg.norm(end.gradient)
                modes.append(Mode(end.normal, *np.minimum(betas, FARTHEST)))
        return modes


def _density_ratio(mode: Mode, distance: float) -> float:
    """The standard normal density along the normal, over the one that is sampled."""
    if mode.safe_beta is None:
        return float(np.exp(min(mode.beta**2 / 2 - mode.beta * distance, 700)))
    if distance < mode.safe_beta:
        return np.inf
    inverse = DEFENSIVE / ndtr(-mode.safe_beta)
    if distance >= mode.beta:
        inverse += (1 - DEFENSIVE) / ndtr(-mode.beta)
    return float(1 / inverse)
