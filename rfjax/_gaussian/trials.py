"""Making the linear map of one structure, and measuring it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.kernels.anisotropy import Metric
from .._model.kernels.covariance import Covariance
from .._model.marginals.transform import Transform
from .._utils.arrays import to_indices
from .._utils.modules import replace
from .._utils.points import as_points
from .cell_averages import Subdivision
from .errors.averages import Regions
from .errors.entries import Patches, choose_patches, probe_rows
from .errors.measure import Checks, Errors, largest, measure
from .errors.search import choose_searched
from .factors.choice import Structure
from .factors.dense import fit_factor
from .factors.kernel_parts import Lags, with_substitute
from .kriging.drift import UnknownMeanOption
from .kriging.neighbour_count import REFERENCE
from .kriging.neighbour_selection import NeighbourSearch
from .latent import Latent
from .linear_map import LinearMap
from .matheron import KrigingMap, LocalKrigingMap, choose_kriging
from .readings.observations import Data
from .sites import Sites

# The checks see only part of the covariance, so an error must be under this share of the tolerance.
MARGIN = 0.7
# For errors that are the same everywhere, or that were sought where they are largest.
NARROW_MARGIN = 0.9


class Variant(NamedTuple):
    """Parameter values for which the structure is checked, in place of the problem's own."""

    kernel: Covariance
    transform: Transform
    data: Data | None


class Problem(NamedTuple):
    """What is asked of a linear map."""

    prior: Latent
    centres: Float[np.ndarray, "P d"]  # of the outputs
    cells: Subdivision | None  # if the outputs are averages
    sites: Sites
    metric: Metric
    tolerance: float
    regions: Regions
    data: Data | None = None
    unknown_mean: UnknownMeanOption = False
    variants: tuple[Variant, ...] = ()
    copies: int = 1  # how many kernels will be factored on its structure

    @property
    def points(self) -> Float[np.ndarray, "Q d"]:
        """Those that are asked for, or those in the cells."""
        return self.centres if self.cells is None else self.cells.points


class Setting(NamedTuple):
    """All of a linear map but its factor."""

    problem: Problem
    lags: Lags
    drawn: Covariance  # the kernel that is asked for, or its substitute if there are `lags`
    kriging: KrigingMap | None
    search: NeighbourSearch | None
    patches: Patches | None  # in which the kriging and the cell averages are checked

    @classmethod
    def of(cls, problem: Problem, lags: Lags = None, from_all: bool = False) -> "Setting":
        """`from_all` kriges from all the data, however many they are."""
        drawn = with_substitute(problem.prior, lags)
        kriging = search = count = patches = None
        if (data := problem.data) is not None:
            points = as_points(problem.points)
            search = NeighbourSearch(drawn.kernel, data, problem.metric)
            kriging, count = choose_kriging(drawn, search, points, problem.tolerance, from_all)
            kriging = kriging.fitted(drawn, data, problem.unknown_mean, points)
        if data is not None or problem.cells is not None:
            more = count and REFERENCE * count
            patches = choose_patches(problem.centres, problem.metric, problem.cells, search, more)
        return cls(problem, lags, drawn.kernel, kriging, search, patches)


class Trial(NamedTuple):
    """A structure with its numbers, and its errors."""

    setting: Setting
    structure: Structure
    linear: LinearMap
    checks: Checks
    errors: Errors
    checked: str  # in words, where they were measured
    excess: float  # of the errors that a better factor could lower


def try_structure(setting: Setting, structure: Structure) -> Trial:
    problem = setting.problem
    places, outline = problem.sites.points, problem.sites.outline
    index = problem.sites.site_of
    if structure.order is not None:
        places, outline = places[structure.order], outline[structure.order]
        index = np.argsort(structure.order)[index]
    sites = as_points(places)
    count = len(problem.points)
    has_data = problem.data is not None
    in_order = not has_data and np.array_equal(index, np.arange(len(places)))
    linear = LinearMap(
        fit_factor(structure.factor, setting.drawn, sites),
        sites,
        None if in_order else to_indices(index[:count]),
        None if problem.cells is None else problem.cells.rule(),
        setting.kriging,
        to_indices(index[count:]) if has_data else None,
    )
    rows = probe_rows(outline, setting.drawn.components, structure.inner)
    searched = None
    if not linear.factor.exact:
        n = problem.prior.components
        data_places = None if setting.search is None else setting.search.places
        searched = choose_searched(linear, n, problem.metric(problem.centres), data_places)
    # Patches show what cells and neighbours change. Else a search sees all that they would.
    is_plain = problem.cells is None and not isinstance(setting.kriging, LocalKrigingMap)
    patches = None if is_plain and searched is not None else setting.patches
    checks = Checks(rows, patches, setting.lags, problem.tolerance, problem.regions, searched)
    errors = Errors()
    checked: dict[str, None] = {}
    for place, found in _measurements(setting, linear, checks):
        errors = errors.joined(found)
        checked[place] = None
        if largest(errors.entry, errors.pair) > problem.tolerance:
            break  # It has failed, and the other checks take time.
    entry_margin = MARGIN if problem.cells is None and searched is None else NARROW_MARGIN
    others = largest(errors.pair, errors.average) / NARROW_MARGIN
    excess = max(largest(errors.entry) / entry_margin, others) / problem.tolerance
    return Trial(setting, structure, linear, checks, errors, ", ".join(checked), excess)


def _measurements(
    setting: Setting, linear: LinearMap, checks: Checks
) -> Iterator[tuple[str, Errors]]:
    """For each variant, or else for the problem's own kernel."""
    problem = setting.problem
    if not problem.variants:
        yield from measure(linear, problem.prior.kernel, setting.drawn, checks)
    for variant in problem.variants:
        prior = replace(problem.prior, kernel=variant.kernel, transform=variant.transform)
        drawn = with_substitute(prior, setting.lags)
        other = refitted(linear, drawn, variant.data, problem.unknown_mean)
        yield from measure(other, variant.kernel, drawn.kernel, checks)


def refitted(
    linear: LinearMap, drawn: Latent, data: Data | None, unknown_mean: UnknownMeanOption
) -> LinearMap:
    """The same structure, with the numbers of another kernel and other data."""
    linear = replace(linear, factor=fit_factor(linear.factor, drawn.kernel, linear.sites))
    if linear.kriging is None or data is None:
        return linear
    kriging = linear.kriging.fitted(drawn, data, unknown_mean, linear.points)
    return replace(linear, kriging=kriging)
