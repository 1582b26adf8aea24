"""Making the linear map of a candidate factor, and measuring it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._gaussian.cell_averages import CellRule
from .._gaussian.errors.averages import Regions
from .._gaussian.errors.entries import EntryErrors, Patches, probe_rows
from .._gaussian.errors.worst_pair import choose_searched
from .._gaussian.factors.dense import fit_factor
from .._gaussian.factors.kernel_parts import PartLags, with_substitute
from .._gaussian.kriging.drift import UnknownMeanOption
from .._gaussian.kriging.neighbour_selection import NeighbourSearch
from .._gaussian.latent import Latent
from .._gaussian.linear_map import LinearMap
from .._gaussian.matheron import KrigingMap
from .._gaussian.readings.observations import Data
from .._gaussian.sites import Sites
from .._model.kernels.anisotropy import Metric
from .._model.kernels.covariance import Covariance
from .._model.marginals.transform import Transform
from .._utils.arrays import to_device, to_indices
from .._utils.cache import LastResult
from .._utils.modules import replace
from .._utils.points import Points, as_points
from .all_errors import AllErrors, Checks, all_errors, entry_errors
from .factor_choice import Candidate

# The checks see only part of the covariance, so an error must be under this share of the tolerance.
MARGIN = 0.7
# For errors that are the same everywhere, or that were sought where they are largest.
NARROW_MARGIN = 0.9


class Variant(NamedTuple):
    """Other parameter values, for which a sampler's structure must be accurate too."""

    kernel: Covariance
    transform: Transform
    data: Data | None


class Problem(NamedTuple):
    """What all the candidates for one sampler share."""

    prior: Latent  # with the kernel asked for
    drawn: Covariance  # that kernel, or its substitute if there are `lags`
    lags: Points | PartLags | None
    centres: np.ndarray  # of the outputs
    sites: Sites
    metric: Metric
    tolerance: float
    regions: Regions
    cells: CellRule | None = None
    patches: Patches | None = None
    kriging: KrigingMap | None = None
    search: NeighbourSearch | None = None
    unknown_mean: UnknownMeanOption = False
    variants: tuple[Variant, ...] = ()

    @property
    def asked(self) -> Covariance:
        return self.prior.kernel

    @property
    def point_count(self) -> int:
        """The number of points: those that are asked for, or those in the cells."""
        return len(self.centres if self.cells is None else self.cells.cell)

    @property
    def aim(self) -> float:
        """The error that single entries should stay under."""
        return self.tolerance * (MARGIN if self.cells is None else NARROW_MARGIN)

    def changed(self, lags: Points | PartLags | None, kriging: KrigingMap | None) -> "Problem":
        """The problem with another substitute or another way of kriging."""
        drawn = with_substitute(self.prior, lags)
        if kriging is not None and self.search is not None:
            points = as_points(self.sites.points[self.sites.site_of[: self.point_count]])
            kriging = kriging.fitted(drawn, self.search.data, self.unknown_mean, points)
        return self._replace(drawn=drawn.kernel, lags=lags, kriging=kriging)


class Fitted(NamedTuple):
    """A linear map, the kernel that is asked of it, and the one that it draws."""

    linear: LinearMap
    asked: Covariance
    drawn: Covariance


class Trial(NamedTuple):
    """A candidate with its numbers, and the errors of its single entries."""

    problem: Problem
    candidate: Candidate
    linear: LinearMap
    checks: Checks
    entries: EntryErrors
    fitted: list[Fitted]  # `linear`, and then one for each variant


class MeasuredTrial(NamedTuple):
    trial: Trial
    errors: AllErrors


def try_candidate(problem: Problem, candidate: Candidate) -> Trial:
    """Fit a candidate, and measure the errors of single entries, which is quick."""
    places, outline = problem.sites.points, problem.sites.outline
    index = problem.sites.site_of
    if candidate.order is not None:
        places, outline = places[candidate.order], outline[candidate.order]
        index = np.argsort(candidate.order)[index]
    points = as_points(places)
    count = problem.point_count
    has_data = problem.kriging is not None
    in_order = not has_data and np.array_equal(index, np.arange(len(places)))
    linear = LinearMap(
        fit_factor(candidate.factor, problem.drawn, points),
        points,
        None if in_order else to_indices(index[:count]),
        problem.cells,
        problem.kriging,
        to_indices(index[count:]) if has_data else None,
    )
    rows = probe_rows(outline, problem.drawn.components, candidate.inner)
    checks = Checks(rows, problem.patches, problem.lags, problem.tolerance, problem.regions)
    fitted = [Fitted(linear, problem.asked, problem.drawn)]
    for variant in problem.variants:
        prior = replace(problem.prior, kernel=variant.kernel, transform=variant.transform)
        drawn = with_substitute(prior, problem.lags)
        other = refitted(linear, drawn, variant.data, problem.unknown_mean)
        fitted.append(Fitted(other, variant.kernel, drawn.kernel))
    entries = _largest([entry_errors(*each, checks) for each in fitted])
    return Trial(problem, candidate, linear, checks, entries, fitted)


def refitted(
    linear: LinearMap,
    drawn: Latent,
    data: Data | None,
    unknown_mean: UnknownMeanOption,
    cache: LastResult | None = None,
) -> LinearMap:
    """The same structure, with the numbers of another kernel and other data."""
    linear = replace(linear, factor=fit_factor(linear.factor, drawn.kernel, linear.sites))
    if linear.kriging is None or data is None:
        return linear
    kriging = linear.kriging.fitted(drawn, data, unknown_mean, linear.points, cache)
    return replace(linear, kriging=kriging)


def _largest(errors: list[Any]) -> Any:
    """The largest of each kind of error."""
    return jax.tree.map(lambda *x: to_device(np.max(x)), *errors)


def measure_all(trial: Trial) -> MeasuredTrial:
    """Measure the averages and the worst pair too."""
    problem = trial.problem
    if problem.search is not None and trial.linear.factor.error_bound is None:
        searched = choose_searched(
            trial.linear, problem.metric(problem.centres), problem.search.places
        )
        trial = trial._replace(checks=replace(trial.checks, searched=searched))
    errors = [all_errors(trial.entries, *each, trial.checks) for each in trial.fitted]
    return MeasuredTrial(trial, _largest(errors))
