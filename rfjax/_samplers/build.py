"""Building a sampler: try the factor that the structure suggests, measure it, and improve it."""

from typing import NamedTuple

import numpy as np

from .._domains.mesh import Mesh
from .._fields.field import RandomField, expect_field
from .._fields.preparation import checked_prior, data_of, has_many_data, latent_of, unconditioned
from .._gaussian.cell_averages import Subdivision, subdivide
from .._gaussian.errors.averages import regions_for
from .._gaussian.errors.entries import Patches, choose_patches
from .._gaussian.factors.kernel_parts import with_substitute
from .._gaussian.kriging import neighbour_count
from .._gaussian.kriging.local import local_kriging
from .._gaussian.kriging.neighbour_selection import NeighbourSearch
from .._gaussian.latent import Latent
from .._gaussian.matheron import ExactKrigingMap, KrigingMap, LocalKrigingMap
from .._gaussian.sites import Sites, distinct_sites
from .._model.kernels.anisotropy import Metric, measure_anisotropy
from .._model.kernels.grid_structure import kernel_factors
from .._model.marginals.nataf import Corrected
from .._model.marginals.nataf_checks import (
    check_at_a_point,
    departure,
    most_negative_eigenvalue,
    needs_substitute,
)
from .._model.marginals.nataf_repair import fitting_lags
from .._numerics.eigen.lanczos import krylov_size
from .._utils.arrays import ArrayLike, traced, under_jit
from .._utils.checks import as_count, as_tolerance
from .._utils.limits import MAX_TERMS, require_memory
from .._utils.messages import precision_hint
from .._utils.points import Points, as_points, coordinates
from .._utils.progress import announce
from .all_errors import largest
from .factor_choice import SMALL, candidates, quick_decorrelated
from .one_field import OneField, assemble
from .refinement import refined
from .request import Request
from .trials import MeasuredTrial, Problem, Trial, Variant, measure_all, try_candidate

# One ordering must serve all the variants, so the tolerance is divided by this. They then start
# with 1.5 times the neighbours.
STRICTER = 2.25


def build(
    field: RandomField,
    where: Mesh | ArrayLike,
    request: Request,
    variants: tuple[Variant, ...] = (),
) -> OneField:
    """A sampler for one field. Its structure is made accurate for the `variants` too."""
    tolerance, leading, averages, order, quick_start = request
    expect_field(field)
    if traced(field, where, tolerance) or under_jit():
        raise TypeError(
            "A sampler's structure depends on values, so rf.sampler cannot be used under jit, grad "
            "or vmap. Call it once outside, and use sampler.with_field(field) inside."
        )
    tolerance = as_tolerance(tolerance, 0.02)
    leading = as_count("leading", leading, 0)
    if averages and not isinstance(where, Mesh):
        raise TypeError("averages=True needs a Mesh, whose cells it averages over.")
    centres = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    check_leading(leading, len(centres) * field.components)
    points = as_points(centres)
    prior = checked_prior(field, points)
    check_at_a_point(prior.kernel, points, tolerance / 10)
    mesh = where if averages and isinstance(where, Mesh) else None
    extent = centres if mesh is None else mesh.points
    if (data := data_of(field)) is not None:
        extent = np.concatenate([extent, data.sites.as_in_float32()])
    metric = measure_anisotropy(prior.kernel, extent)
    builder = _Builder(field, prior, centres, metric, tolerance, variants, quick_start)
    trial = (
        builder.first_accurate(None) if mesh is None else builder.with_cell_averages(mesh, order)
    )
    best = refined(measure_all(trial))
    linear = best.trial.linear
    if leading:
        announce(f"finding the {leading} leading modes of {linear.terms:,} variables")
    cure = builder.cure(best) if best.errors.worst > tolerance else ""
    return assemble(prior.transform, linear, best.trial.checks, best.errors, leading, cure)


def check_leading(leading: int, size: int) -> None:
    if leading > min(size, MAX_TERMS):
        raise ValueError(
            f"leading must be at most the {size:,} values of one sample, and at most "
            f"{MAX_TERMS:,}; got {leading}."
        )
    if leading:
        work = f"Finding {leading:,} modes of {size:,} values"
        require_memory(3 * size * min(krylov_size(leading), size), work, "Lower leading.")


class _Builder(NamedTuple):
    """The steps of `build` that share its arguments."""

    field: RandomField
    prior: Latent
    centres: np.ndarray
    metric: Metric
    tolerance: float
    variants: tuple[Variant, ...]
    quick_start: bool

    def with_cell_averages(self, mesh: Mesh, order: int | None) -> Trial:
        """Take more points in the cells until the entries are accurate, or no more can be added."""
        if order is not None:
            return self.first_accurate(Subdivision.gauss(mesh, self.metric, order))
        trials = []
        size = 0
        # The points suit the central kernel, and a variant may be far shorter.
        for aim in self.tolerance / 2 / 3 ** np.arange(5 if self.variants else 3):
            cells = subdivide(mesh, self.prior.kernel, self.metric, aim)
            if len(cells.points) <= size:
                break
            trials.append(self.first_accurate(cells))
            size = len(cells.points)
            if trials[-1].entries.worst <= self.tolerance:
                break
        return min(trials, key=lambda trial: trial.entries.worst)

    def first_accurate(self, cells: Subdivision | None) -> Trial:
        """The first candidate whose single entries are accurate enough, or else the best."""
        problem = self._problem(cells)
        tolerance = self.tolerance / (STRICTER if self.variants else 1)
        sequence = candidates(
            problem.drawn, problem.sites, self.metric, tolerance, self.quick_start
        )
        best = trial = try_candidate(problem, next(sequence))
        while problem.aim < best.entries.worst < np.inf:
            try:
                candidate = sequence.send(trial.entries.worst / problem.aim)
            except StopIteration:
                break
            trial = try_candidate(problem, candidate)
            best = min(best, trial, key=lambda each: each.entries.worst)
        return best

    def cure(self, result: MeasuredTrial) -> str:
        """The likely cause of an error above the tolerance, and what the user can do."""
        linear = result.trial.linear
        errors = result.errors
        of_factor = largest(errors.pair, errors.averages.drawing)
        negative, _ = most_negative_eigenvalue(self.prior.kernel, self.centres, self.metric)
        if negative > self.tolerance / 10 or (negative and result.trial.problem.lags is not None):
            cause = (
                "No Gaussian field gives these marginals this correlation exactly: the Nataf "
                "correction makes the kernel indefinite. Use a rougher kernel, weaker "
                "cross-correlations or gaussian_kernel=True"
            )
        elif errors.averages.kriging >= errors.worst:
            cause = (
                "There are too many data to krige from all, and neighbours leave the variance of "
                "averages too large. Average dense readings into fewer"
            )
        elif linear.cells is not None and errors.entries.worst > of_factor:
            cause = (
                "The cells need more points each. Use smaller cells, or sample a region at a time"
            )
        elif errors.averages.drawing >= errors.worst:
            cause = (
                "Near neighbours cannot hold a weak correlation that reaches far, so probabilities "
                "that rest on averages may be too small. Write the kernel as a sum with +, whose "
                "terms are drawn apart, or use an even grid or fewer points"
            )
        elif isinstance(linear.kriging, LocalKrigingMap):
            cause = "More neighbours would take too long. Average dense noisy readings into fewer"
        else:
            cause = "More neighbours would not help or take too long. Use fewer points"
        return f"{cause}; or accept this with a larger tolerance.{precision_hint()}"

    def _problem(self, cells: Subdivision | None) -> Problem:
        """What all candidate factors share: the sites, the kernel to draw, and the kriging."""
        data = data_of(self.field)
        readings = data.sites.as_in_float32() if data else None
        host = self.centres if cells is None else cells.points
        sites = distinct_sites(host, data.sites if data else None)
        if cells is not None:
            latent_of(
                unconditioned(self.field), as_points(host)
            )  # checks the field at these points
        lags = fitting_lags(self.metric) if self._needs_substitute(sites) else None
        drawn = with_substitute(self.prior, lags)
        search = NeighbourSearch(drawn.kernel, data, self.metric) if data else None
        kriging, patches = self._conditioning(drawn, search, host, cells)
        return Problem(
            prior=self.prior,
            drawn=drawn.kernel,
            lags=lags,
            centres=self.centres,
            sites=sites,
            metric=self.metric,
            tolerance=self.tolerance,
            regions=regions_for(self.centres, readings, len(sites.points), self.field.components),
            cells=None if cells is None else cells.rule(),
            patches=patches,
            kriging=kriging,
            search=search,
            unknown_mean=self.field.unknown_mean,
            variants=self.variants,
        )

    def _needs_substitute(self, sites: Sites) -> bool:
        """Whether the kernel is indefinite, or a close substitute would allow a faster factor."""
        kernel = self.prior.kernel
        grid = sites.grid
        kernels = [kernel, *(variant.kernel for variant in self.variants)]
        if any(needs_substitute(each, sites.points, self.metric) for each in kernels):
            return True
        large = len(sites.points) * kernel.components > SMALL
        if not (isinstance(kernel, Corrected) and large and self.field.observations is None):
            return False
        _, cross, axes = kernel_factors(kernel.kernel, len(grid.axes) if grid else 0)
        arguments = (kernel, len(sites.points), self.metric, self.tolerance)
        if self.quick_start and axes is None and quick_decorrelated(*arguments):
            return False  # That factor bounds its own error, so it is ready sooner.
        faster = axes is not None or (cross is not None and not (grid and grid.evenly_spaced))
        return faster and departure(kernel, fitting_lags(self.metric)) <= self.tolerance / 3

    def _conditioning(
        self,
        prior: Latent,
        search: NeighbourSearch | None,
        host: np.ndarray,
        cells: Subdivision | None,
    ) -> tuple[KrigingMap | None, Patches | None]:
        """The kriging map, and the patches in which it and the cell averages are checked."""
        data = data_of(self.field)
        unknown_mean = self.field.unknown_mean
        if data is None and cells is None:
            return None, None
        if data is None or search is None:
            return None, choose_patches(self.centres, self.metric, cells, None, None)
        points = as_points(host)
        kriging, count = self._kriging(prior, search, points)
        more = None if count is None else 3 * count
        patches = choose_patches(self.centres, self.metric, cells, search, more)
        return kriging.fitted(prior, data, unknown_mean, points, self.field._factorization), patches

    def _kriging(
        self, prior: Latent, search: NeighbourSearch, points: Points
    ) -> tuple[KrigingMap, int | None]:
        """The kriging map without its numbers, and its count of neighbours if it has any."""
        data = data_of(self.field)
        mean_entries = search.spread_over_site(neighbour_count.MEAN_FROM)
        if data is None or not has_many_data(self.field):
            return ExactKrigingMap(), None
        near = search.near(prior.transform)
        local = local_kriging(prior.kernel, prior.transform, data, False, mean_entries, near)
        groups, count, _ = neighbour_count.choose_neighbourhoods(
            local, search, points, self.tolerance / 4
        )
        work = f"Kriging {len(points):,} points from {groups.order:,} values each"
        numbers = 2 * groups.members.size * groups.order * self.field.components
        require_memory(numbers, work, "Use fewer points, or a larger tolerance.")
        announce(f"kriging {len(points):,} points from up to {groups.order:,} values each")
        return LocalKrigingMap(groups, mean_entries, near), count
