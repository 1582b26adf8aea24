"""Building a sampler: try what the structure suggests, measure it, and tighten it."""

from typing import NamedTuple

import numpy as np

from .._arrays import Numbers, to_indices, traced, under_jit
from .._checks import as_count, as_tolerance
from .._domains.mesh import Mesh
from .._fields import tiling
from .._fields.averages import Subdivision, subdivide
from .._fields.definite import check_at_a_point, departure, fitting_lags, is_mendable, negative_part
from .._fields.field import RandomField, expect_field
from .._fields.latent import Latent
from .._fields.local import prepare
from .._fields.nataf import Corrected
from .._fields.neighbourhoods import Finder
from .._fields.preparation import checked_prior, data_of, has_many_data, latent_of, unconditioned
from .._kernels.anisotropy import Metric, measure
from .._kernels.structure import factors
from .._limits import MAX_TERMS, require_memory
from .._linalg.krylov import capacity
from .._messages import announce, precision_hint
from .._points import Points, as_points, coordinates
from .accuracy import Errors, Patches, choose_patches, probe_rows
from .choice import SMALL, candidates
from .correction import FromAll, FromNeighbours, Kriger
from .linear import Linear
from .sampler import Checks, OneField, assemble, fit_root, measured, mended
from .sites import Sites, gather

# Probes see only part of the covariance, so a candidate must stay this far below the tolerance.
MARGIN = 0.7


class _Trial(NamedTuple):
    linear: Linear
    checks: Checks
    errors: Errors


def build(
    field: RandomField,
    where: Mesh | Numbers,
    tolerance: float,
    leading: int,
    averages: bool,
    order: int | None = None,
) -> OneField:
    """`order` asks for that many Gauss points per axis of a cell."""
    expect_field(field)
    if traced(field, where, tolerance) or under_jit():
        raise TypeError(
            "A sampler's structure depends on values, so rf.sampler cannot be used under jit, grad "
            "or vmap. Call it once outside, and use sampler.with_field(field) inside."
        )
    tolerance, leading = as_tolerance(tolerance, 0.02), as_count("leading", leading, 0)
    if averages and not isinstance(where, Mesh):
        raise TypeError("averages=True needs a Mesh, whose cells it averages over.")
    centres = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    check_leading(leading, len(centres) * field.components)
    points = as_points(centres)
    prior = checked_prior(field, points)
    check_at_a_point(prior.kernel, points, tolerance / 10)
    outline = where.points if averages else centres
    data = [] if field.observations is None else [field.observations.points]
    metric = measure(prior.kernel, np.concatenate([outline, *data]) if data else outline)
    builder = _Builder(field, prior, centres, metric, tolerance)
    best = builder.averaged(where, order) if averages else builder.tightened(None)
    if leading:
        announce(f"finding the {leading} leading modes of {best.linear.terms:,} variables")
    return assemble(prior.transform, *best, leading, builder.cure(best))


def check_leading(leading: int, size: int) -> None:
    if leading > min(size, MAX_TERMS):
        raise ValueError(
            f"leading must be at most the {size:,} values of one sample, and at most "
            f"{MAX_TERMS:,}; got {leading}."
        )
    if leading:
        work = f"Finding {leading:,} modes of {size:,} values"
        require_memory(3 * size * min(capacity(leading), size), work, "Lower leading.")


class _Builder(NamedTuple):
    field: RandomField
    prior: Latent
    centres: np.ndarray
    metric: Metric
    tolerance: float

    def averaged(self, mesh: Mesh, order: int | None) -> _Trial:
        """Take more points in the cells for as long as they may be what is short."""
        if order is not None:
            return self.tightened(Subdivision.gauss(mesh, self.metric, order))
        trials, size = [], 0
        for aim in self.tolerance / np.array([2, 6, 18]):
            cells = subdivide(mesh, self.prior.kernel, self.metric, aim)
            if len(cells.points) <= size:
                break
            trials.append(self.tightened(cells))
            size = len(cells.points)
            if trials[-1].errors.worst <= self.tolerance:
                break
        return min(trials, key=lambda trial: trial.errors.worst)

    def tightened(self, cells: Subdivision | None) -> _Trial:
        """The first candidate that is accurate enough, or else the best."""
        field, data, n = self.field, data_of(self.field), self.field.components
        host = self.centres if cells is None else cells.points
        sites = gather(host, data.points if data else None)
        if cells is not None:
            latent_of(unconditioned(field), as_points(host))
        lags = fitting_lags(self.metric) if self._needs_stand_in(sites) else None
        drawn = mended(self.prior, lags)
        kriger, patches = self._conditioning(drawn, host, cells)
        ladder = candidates(drawn.kernel, sites, self.metric, self.tolerance)
        candidate, best = next(ladder), None
        while True:
            places, index = sites.points, sites.site_of
            if candidate.order is not None:
                places, index = places[candidate.order], np.argsort(candidate.order)[index]
            points, in_order = as_points(places), np.array_equal(index, np.arange(len(places)))
            linear = Linear(
                fit_root(candidate.root, drawn.kernel, points),
                points,
                None if in_order and data is None else to_indices(index[: len(host)]),
                None if cells is None else cells.rule(),
                kriger,
                to_indices(index[len(host) :]) if data else None,
            )
            checks = Checks(probe_rows(places, n, candidate.inner), patches, lags, self.tolerance)
            trial = _Trial(
                linear, checks, measured(linear, self.prior.kernel, drawn.kernel, checks)
            )
            announce(f"largest error found: {trial.errors.worst:.2g} of the variance")
            best = trial if best is None or trial.errors.worst < best.errors.worst else best
            if best.errors.worst <= self._aim(best) or best.errors.worst == np.inf:
                return best
            try:
                candidate = ladder.send(trial.errors.worst / self._aim(trial))
            except StopIteration:
                return best

    def cure(self, trial: _Trial) -> str:
        if negative_part(self.prior.kernel, self.centres, self.metric)[0] > self.tolerance / 10:
            cause = (
                "No Gaussian field gives these marginals this correlation exactly: the Nataf "
                "correction makes the kernel indefinite. Use a rougher kernel, weaker "
                "cross-correlations or gaussian_kernel=True"
            )
        elif trial.linear.cells is not None:
            cause = (
                "The cells need more points each. Use smaller cells, or sample a region at a time"
            )
        elif isinstance(trial.linear.kriger, FromNeighbours):
            cause = "More neighbours would take too long. Average dense noisy readings into fewer"
        else:
            cause = "More neighbours would not help or take too long. Use fewer points"
        return f"{cause}; or accept this with a larger tolerance.{precision_hint()}"

    def _needs_stand_in(self, sites: Sites) -> bool:
        """For an indefinite kernel; or to win back a structure that the Nataf correction broke."""
        kernel, grid = self.prior.kernel, sites.grid
        if is_mendable(kernel, sites.points, self.metric):
            return True
        large = len(sites.points) * kernel.components > SMALL
        if not (isinstance(kernel, Corrected) and large and self.field.observations is None):
            return False
        _, cross, axes = factors(kernel.kernel, len(grid.axes) if grid else 0)
        quicker = axes is not None or (cross is not None and not (grid and grid.evenly_spaced))
        return quicker and departure(kernel, fitting_lags(self.metric)) <= self.tolerance / 3

    def _aim(self, trial: _Trial) -> float:
        """Errors from cells are the same everywhere, and need less margin."""
        return self.tolerance * (MARGIN if trial.linear.cells is None else 0.9)

    def _conditioning(
        self, prior: Latent, host: np.ndarray, cells: Subdivision | None
    ) -> tuple[Kriger | None, Patches | None]:
        data, unknown_mean = data_of(self.field), self.field.unknown_mean
        if data is None and cells is None:
            return None, None
        if data is None:
            return None, choose_patches(self.centres, self.metric, cells, None, None)
        points, finder = as_points(host), Finder(prior.kernel, data, self.metric)
        kriger, count = self._kriger(prior, finder, points)
        more = None if count is None else 3 * count
        patches = choose_patches(self.centres, self.metric, cells, finder, more)
        return kriger.fitted(prior, data, unknown_mean, points), patches

    def _kriger(self, prior: Latent, finder: Finder, points: Points) -> tuple[Kriger, int | None]:
        data, spread = data_of(self.field), finder.spread(tiling.MEAN_FROM)
        if data is None or not has_many_data(self.field):
            return FromAll(), None
        near = finder.near(prior.transform)
        local = prepare(prior.kernel, prior.transform, data, False, spread, near)
        tiles, count, _ = tiling.choose(local, finder, points, self.tolerance / 4)
        work = f"Kriging {len(points):,} points from {tiles.order:,} values each"
        numbers = 2 * tiles.members.size * tiles.order * self.field.components
        require_memory(numbers, work, "Use fewer points, or a larger tolerance.")
        announce(f"kriging {len(points):,} points from up to {tiles.order:,} values each")
        return FromNeighbours(tiles, spread, near), count
