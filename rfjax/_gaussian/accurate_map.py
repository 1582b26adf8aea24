"""The first linear map whose errors meet the tolerance.

There are two choices, and `first_accurate` makes each: the kernel that is drawn, and its factor.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.covariance import Covariance
from .._model.kernels.derived import standard_deviations
from .._model.kernels.grid_structure import kernel_factors
from .._model.marginals.nataf import Corrected
from .._model.marginals.nataf_checks import average_departure, departure, needs_substitute
from .._model.marginals.nataf_repair import fitting_lags
from .._utils.arrays import to_indices
from .._utils.modules import replace
from .._utils.points import as_points
from .._utils.progress import announce
from .errors.measure import largest
from .factors.choice import Families, Family, Structure, families
from .factors.kernel_parts import Lags, parts_of
from .factors.sum_factor import SumFactor, part_lags, term_groups
from .plan import DENSE, first_accurate, is_small, ladder
from .trials import MARGIN, Problem, Setting, Trial, try_structure

# The shares of the tolerance that each term of a sum gets, in turn. Data can magnify their errors.
TERM_SHARES = (1, 1 / 3, 1 / 9)


def accurate_map(problem: Problem) -> Trial:
    """The first map that is accurate, or else the closest."""
    best = first_accurate(
        ([lags] for lags in _kernels_to_draw(problem)),
        lambda lags: _with_best_factor(Setting.of(problem, lags)),
    )
    # A weak, long term shows only in the mean of thousands of readings, and so only in averages.
    if problem.data is None or float(best.errors.kriging) <= MARGIN * problem.tolerance:
        return best
    if ladder("kriging", len(problem.data.entries), 1, 1)[-1] is not DENSE:
        return best
    return try_structure(Setting.of(problem, best.setting.lags, from_all=True), best.structure)


def _kernels_to_draw(problem: Problem) -> Iterator[Lags]:
    """The lags at which to fit a substitute, or None for the kernel that was asked for.

    Only a Nataf-corrected kernel has a substitute. It is taken where the correction has made the
    kernel indefinite, or has ended a structure that allows a quicker factor.
    """
    kernel = problem.prior.kernel
    sites = problem.sites
    kernels = [kernel, *(variant.kernel for variant in problem.variants)]
    indefinite = any(needs_substitute(each, sites.points, problem.metric) for each in kernels)
    if not indefinite:
        if _has_quicker_substitute(problem):
            yield fitting_lags(problem.metric)
        yield None
    # The correction can make one term indefinite, even where their sum is not.
    may_split = isinstance(kernel, Corrected) and kernel.stationary
    if may_split and len(groups := term_groups(kernel, sites.outline)) > 1:
        yield part_lags(kernel, sites.outline, groups)
    if indefinite:
        yield fitting_lags(problem.metric)


def _has_quicker_substitute(problem: Problem) -> bool:
    """Not with data: near them, a small change in the kernel is a large share of the variance."""
    kernel = problem.prior.kernel
    if not isinstance(kernel, Corrected) or problem.data is not None or _is_small(problem):
        return False
    grid = problem.sites.grid
    _, cross, axes = kernel_factors(kernel.kernel, len(grid.axes) if grid else 0)
    if axes is None and (cross is None or (grid and grid.evenly_spaced)):
        return False
    lags = fitting_lags(problem.metric)
    in_averages = average_departure(kernel, lags, problem.sites.points, problem.metric)
    return max(2 * departure(kernel, lags), in_averages) <= MARGIN * problem.tolerance


def _is_small(problem: Problem, approximations: int = 1) -> bool:
    values = len(problem.sites.points) * problem.prior.components
    return is_small("sampling", values, approximations)


def _families(setting: Setting) -> Families:
    problem = setting.problem
    metrics = [problem.metric]
    for variant in problem.variants:
        other = measure_anisotropy(variant.kernel, problem.sites.outline)
        if all(other.differs_from(each) for each in metrics):
            metrics.append(other)
    return families(setting.drawn, problem.sites, metrics, problem.tolerance, problem.copies)


def _with_best_factor(setting: Setting) -> Trial:
    """More neighbours seldom bring back a weak, long term, so its own factor comes before them."""
    grid, sparse, dense = _families(setting)
    first_sparse = itertools.islice(sparse, 0 if setting.problem.sites.grid else 1)
    in_turn = grid, first_sparse, _sums(setting), sparse, dense
    return first_accurate(in_turn, functools.partial(try_structure, setting))


def _sums(setting: Setting) -> Family:
    """A factor for each term of a sum, which is accurate for that term by itself."""
    problem = setting.problem
    outline = problem.sites.outline
    if _is_small(problem) or len(groups := term_groups(setting.drawn, outline)) < 2:
        return
    if _is_small(problem, len(groups) + 1):  # Each term is checked, and then their sum.
        return
    announce(f"drawing {len(groups)} terms of the kernel apart")
    point = as_points(outline[:1])
    parts = parts_of(setting.drawn, point, groups)
    stds = [float(np.max(standard_deviations(part, point))) for part in parts]
    for share in TERM_SHARES:
        terms = [_accurate_term(problem, *each, share) for each in zip(parts, stds)]
        orders = [np.arange(len(outline)) if x.order is None else x.order for x in terms]
        factor = SumFactor(tuple(x.factor for x in terms), tuple(map(to_indices, orders)), groups)
        yield Structure(factor, None, orders[np.argmax(stds)])


def _accurate_term(whole: Problem, kernel: Covariance, std: float, share: float) -> Structure:
    """If each term's averages have a relative error, the sum's have no more.

    The worst entries of different terms lie in different places, so those errors add up as squares.
    """
    sites = whole.sites._replace(site_of=whole.sites.site_of[: len(whole.points)])
    metric = measure_anisotropy(kernel, sites.outline)
    prior = replace(whole.prior, kernel=kernel)
    tolerance = share * whole.tolerance
    problem = Problem(prior, whole.centres, whole.cells, sites, metric, tolerance, whole.regions)
    setting = Setting(problem, None, kernel, None, None, None)

    def attempt(structure: Structure) -> Trial:
        trial = try_structure(setting, structure)
        entries = largest(trial.errors.entry, trial.errors.pair) / max(std, 1e-6)
        error = largest(entries, trial.errors.average)
        return trial._replace(excess=error / (MARGIN * tolerance))

    return first_accurate(_families(setting), attempt).structure
