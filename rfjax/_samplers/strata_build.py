"""Building a `Stratified`: survey the bottoms, and draw each part only where it can matter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._domains.mesh import Mesh, with_points
from .._domains.nodes import find_grid
from .._domains.subcells import FLAT, Columns, columns, extents
from .._fields.field import RandomField
from .._fields.posterior import unwrapped
from .._fields.strata import Source, Strata, bottom_name
from .._fields.uncertain import UncertainField
from .._gaussian.cell_averages import CellRule
from .._gaussian.sites import GRID_SLACK
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.covariance import Covariance
from .._numerics.neighbours.lattice import steps_in
from .._numerics.neighbours.ordering import z_curve
from .._utils.arrays import ArrayLike, to_device, to_indices
from .._utils.compiling import jit_small
from .._utils.messages import in_layer, silenced
from .._utils.points import coordinates
from .._utils.threads import in_parallel
from . import reach
from .build import Request, check_request
from .layers import Part, build_part, joined, worst
from .stratified import Boundaries, Placement, Stratified, central, check_same_form, sources_of

SURVEYED = 512  # places in plan. If there are no more, the survey's sampler is the bottom's own.
# A cell's columns are at most this wide in a bottom's metric. The variance of its mean level is
# then right to about 1%.
COLUMN_WIDTH = 0.5


class Plan(NamedTuple):
    """The distinct places of the columns on the map, along a curve that fills it."""

    places: Float[np.ndarray, "places d-1"]
    place_of: Int[np.ndarray, " C"]

    @classmethod
    def of(cls, plan: Float[np.ndarray, "C d-1"]) -> "Plan":
        if not plan.shape[1]:
            return cls(plan[:1], np.zeros(len(plan), int))
        steps = steps_in(plan - plan.min(axis=0), GRID_SLACK * (np.ptp(plan, axis=0).max() or 1))
        _, first, index = np.unique(steps, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(z_curve(steps[first]), kind="stable")
        return cls(plan[first[order]], np.argsort(order)[index.ravel()])


class Bottom(NamedTuple):
    """One bottom, with the same of each of `valid_for`."""

    name: str
    source: Any  # a level, or what `build_part` takes
    others: tuple[Any, ...]
    tolerance: float

    @property
    def is_drawn(self) -> bool:
        return isinstance(self.source, Source)

    def sampler(self, places: Float[np.ndarray, "places d-1"]) -> Part:
        with in_layer(self.name):
            return build_part(self.source, places, Request(self.tolerance, valid_for=self.others))

    def survey(self, plan: Plan) -> tuple[Part | None, reach.Ranges]:
        """Its ranges at places that are spread evenly along the plan's, and its sampler there."""
        if not self.is_drawn:
            return None, reach.widest([np.full((2, 2, 1), x) for x in (self.source, *self.others)])
        count = min(len(plan.places), SURVEYED)
        part = self.sampler(plan.places[np.linspace(0, len(plan.places) - 1, count).astype(int)])
        xi = to_device(np.random.default_rng(0).standard_normal((reach.SURVEY_SAMPLES, part.terms)))
        parts = [part, *map(part.with_field, self.others)]
        samples = (np.asarray(_levels(x, xi)) for x in parts)
        return part, reach.widest([reach.ranges_of(x, self.tolerance) for x in samples])


@jit_small
def _levels(bottom: Part, xi: Float[Array, "S m"]) -> Float[Array, "S places"]:
    return bottom._values(xi)[..., 0]


def build_strata(strata: Strata, where: Mesh | ArrayLike, request: Request) -> Stratified:
    check_request(strata, where, request)
    layers = unwrapped(strata.layers)
    bottoms = _bottoms(strata, request)
    mesh = where if request.averages and isinstance(where, Mesh) else None
    centres = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    for bottom in bottoms:
        _check_axes(bottom, centres.shape[1])
    lines = Columns.of_points(centres) if mesh is None else columns(mesh, _widest(bottoms, mesh))
    plan = Plan.of(lines.plan)
    surveys = in_parallel(lambda bottom: bottom.survey(plan), bottoms)
    found, ranges = _reach(bottoms, [x for _, x in surveys], lines, plan, centres)

    def on_columns(k: int) -> tuple[Part | None, Any]:
        return _on_columns(bottoms[k], surveys[k][0], found.bottoms[k], plan)

    drawn = in_parallel(on_columns, range(len(bottoms)))
    chosen, shifts = zip(*(_outputs(x, k, lines, ranges) for k, x in enumerate(found.layers)))
    places = [_some(centres if mesh is None else mesh, *own) for own in zip(chosen, shifts)]
    of_layers = request._replace(valid_for=tuple(other.layers for other in request.valid_for))
    parts, variables = joined(layers, places, of_layers, [x for x, _ in drawn if x is not None])
    placements = tuple(
        Placement(to_indices(own), _sources(field, centres, own), _spans(part, place))
        for field, own, part, place in zip(layers.values(), chosen, parts, places)
    )
    boundaries = _boundaries(tuple(x for _, x in drawn), lines, mesh)
    report = worst(sources_of(strata), parts)
    return Stratified(report, parts, variables, tuple(layers), boundaries, placements, to_device(1))


def _bottoms(strata: Strata, request: Request) -> list[Bottom]:
    drawn = [isinstance(bottom, Source) for bottom in strata.bottoms]
    for other in request.valid_for:
        check_same_form("Each of valid_for", other, list(strata.layers), drawn)
    others = (tuple(x.bottoms[k] for x in request.valid_for) for k in range(len(drawn)))
    return [
        Bottom(bottom_name(name), unwrapped(bottom), own, request.tolerance)
        for name, bottom, own in zip(strata.layers, strata.bottoms, others)
    ]


def _kernel(source: RandomField | UncertainField) -> Covariance:
    return source.kernel if isinstance(source, RandomField) else source.centre.field.kernel


def _check_axes(bottom: Bottom, dimension: int) -> None:
    if not bottom.is_drawn:
        return
    if dimension == 1:
        raise ValueError(
            f"The points have one axis, the level, so the {bottom.name} can only be a number. For "
            "an uncertain one, give the points a first coordinate too."
        )
    data = bottom.source.observations
    own = _kernel(bottom.source).dimension if data is None else data.points.shape[1]
    if own not in (None, dimension - 1):
        raise ValueError(
            f"The {bottom.name} must be a field over all axes but the last, so {dimension - 1} "
            f"here; it has {own}. Its value is the level."
        )


def _widest(bottoms: Sequence[Bottom], mesh: Mesh) -> float:
    """The width of a column over which every bottom is nearly plane."""
    plan = mesh.points[:, :-1]
    metrics = (measure_anisotropy(_kernel(x.source), plan) for x in bottoms if x.is_drawn)
    return min((COLUMN_WIDTH / np.abs(x.stretch).max() for x in metrics), default=np.inf)


def _reach(
    bottoms: Sequence[Bottom],
    surveyed: Sequence[reach.Ranges],
    lines: Columns,
    plan: Plan,
    centres: Float[np.ndarray, "P d"],
) -> tuple[reach.Reach, list[reach.Ranges]]:
    """What is drawn, and the ranges at the columns. Whole levels of a grid keep it one."""
    along = (plan.place_of + 0.5) / len(plan.places)
    height = np.ptp(lines.levels) + lines.heights.max()
    options = [(1, False)] * bool(find_grid(centres, GRID_SLACK))
    for tiles, is_thinned in [*options, (reach.TILES, False), (reach.TILES, True)]:
        ranges = [
            reach.by_tile(own, along, tiles, height * bottom.is_drawn)
            for bottom, own in zip(bottoms, surveyed)
        ]
        if reach.is_cheap(found := reach.reach_of(lines, ranges, is_thinned)):
            break
    return found, ranges


def _on_columns(
    bottom: Bottom, surveyed: Part | None, needed: Bool[np.ndarray, " C"], plan: Plan
) -> tuple[Part | None, Any]:
    """The bottom's sampler if it has one, and its entry in `Boundaries.bottoms`."""
    if surveyed is None:
        return None, bottom.source
    if len(plan.places) <= SURVEYED:
        return surveyed, to_indices(plan.place_of)
    drawn = np.unique(plan.place_of[needed]) if needed.any() else np.zeros(1, int)
    with silenced():  # The survey has warned.
        part = bottom.sampler(plan.places[drawn])
    return part, to_indices(reach.nearest(plan.places, drawn)[plan.place_of])


def _outputs(
    reached: Bool[np.ndarray, " P"], k: int, lines: Columns, ranges: Sequence[reach.Ranges]
) -> tuple[Int[np.ndarray, " p"], float]:
    """Where layer k is drawn, and a shift in level.

    If it reaches no output, it is drawn at one that is moved into it, where its trends are valid.
    """
    if reached.any():
        return np.flatnonzero(reached), 0.0
    middles = [own[0].mean(axis=0) for own in ranges]
    top = np.min(middles[:k], axis=0) if k else np.inf
    bottom = middles[k] if k < len(middles) else -np.inf
    half = lines.heights / 2
    shifts = np.clip(lines.levels, bottom + half, top - half) - lines.levels
    nearest = np.abs(shifts).argmin()
    return lines.cell[[nearest]], float(shifts[nearest])


def _some(where: Mesh | np.ndarray, index: Int[np.ndarray, " p"], shift: float) -> Any:
    points = where.points if isinstance(where, Mesh) else where
    up = shift * np.eye(points.shape[1])[-1]
    if not isinstance(where, Mesh):
        return points[index] + up
    part = where._subset(index)
    return with_points(part, part.points + up) if shift else part


def _sources(field: Any, centres: Float[np.ndarray, "P d"], drawn: Int[np.ndarray, " p"]) -> Any:
    metric = measure_anisotropy(_kernel(field), centres[drawn] if len(drawn) > 1 else centres)
    return to_indices(reach.nearest(metric(centres), drawn))


def _spans(part: Part, mesh: Any) -> Any:
    """See `Placement`. The pieces of a cell have the variance in level that their points lack."""
    linear = central(part)._linear
    if linear.cells is None:
        return None
    cell = np.asarray(linear.cells.cell)
    sizes = extents(mesh)[cell]
    depths = mesh.centroids[cell, -1] - linear.points.to_host()[:, -1]
    depths /= sizes[:, -1] + FLAT * sizes.max(axis=1)
    between = 12 * np.bincount(cell, np.asarray(linear.cells.shares) * depths**2)
    half = np.sqrt(np.maximum(1 - between, np.bincount(cell) ** -2.0))[cell] / 2
    return to_device(np.clip(0.5 + depths, half, 1 - half) + np.array([-half, half]))


def _boundaries(bottoms: tuple[Any, ...], lines: Columns, mesh: Mesh | None) -> Boundaries:
    if mesh is None:
        return Boundaries(bottoms, to_device(lines.levels), None, None)
    heights = np.maximum(lines.heights, FLAT**2 * np.ptp(mesh.points, axis=0).max())
    cells = CellRule(to_indices(lines.cell), to_device(lines.shares), len(mesh.labels))
    return Boundaries(bottoms, to_device(lines.levels), to_device(heights), cells)
