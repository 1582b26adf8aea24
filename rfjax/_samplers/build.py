"""Building the sampler of one field: check the request, plan its linear map, or refuse."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._domains.mesh import Mesh
from .._fields.field import RandomField, expect_field
from .._fields.preparation import checked_prior, data_of, latent_of, unconditioned
from .._gaussian.accurate_map import accurate_map
from .._gaussian.cell_averages import Subdivision, subdivide
from .._gaussian.errors.averages import regions_for
from .._gaussian.errors.measure import largest
from .._gaussian.matheron import LocalKrigingMap
from .._gaussian.plan import first_accurate
from .._gaussian.sites import distinct_sites
from .._gaussian.trials import Problem, Trial, Variant, try_structure
from .._model.kernels.anisotropy import Metric, measure_anisotropy
from .._model.kernels.covariance import Covariance
from .._model.marginals.nataf_checks import check_at_a_point, most_negative_eigenvalue
from .._model.parameters.vector import half_way
from .._numerics.eigen.lanczos import krylov_size
from .._utils.arrays import ArrayLike, traced, under_jit
from .._utils.checks import as_count, as_tolerance, expect
from .._utils.limits import MAX_TERMS, require_memory
from .._utils.messages import precision_hint
from .._utils.points import Points, as_points, coordinates
from .._utils.progress import announce
from .one_field import OneField, assemble, matched_data

# The shares of the tolerance that the points in the cells aim at, in turn. They suit the central
# kernel, and a variant may be far shorter.
CELL_SHARES = 0.5 / 3 ** np.arange(5)


class Request(NamedTuple):
    """What a user asks for beside the field and the points. See `rf.sampler`."""

    tolerance: float = 0.02
    leading: int = 0
    averages: bool = False
    order: int | None = None  # the Gauss points on each axis of a cell, if the user sets them
    valid_for: tuple[Any, ...] = ()  # other fields, or dicts of them for layers


def build(
    field: RandomField,
    where: Mesh | ArrayLike,
    request: Request,
    variants: tuple[Variant, ...] = (),
    copies: int = 1,
) -> OneField:
    """A sampler for one field.

    Its structure is checked for the `variants` if there are any. It is filled in `copies` times.
    """
    expect_field(field)
    check_request(field, where, request)
    tolerance = as_tolerance(request.tolerance, 0.02)
    leading = as_count("leading", request.leading, 0)
    mesh = where if request.averages and isinstance(where, Mesh) else None
    centres = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    check_leading(leading, len(centres) * field.components)
    points = as_points(centres)
    prior = checked_prior(field, points)
    check_at_a_point(prior.kernel, points, tolerance / 10)
    data = data_of(field)
    variants = variants or tuple(_variants(field, request.valid_for, points))
    readings = None if data is None else data.sites.as_in_float32()
    extent = centres if mesh is None else mesh.points
    metric = measure_anisotropy(
        prior.kernel, extent if readings is None else np.concatenate([extent, readings])
    )

    def attempt(cells: Subdivision | None) -> Trial:
        if cells is not None:  # The field must be valid at their points too.
            latent_of(unconditioned(field), as_points(cells.points))
        host = centres if cells is None else cells.points
        sites = distinct_sites(host, None if data is None else data.sites)
        regions = regions_for(centres, readings, len(sites.points), field.components)
        problem = Problem(prior, centres, cells, sites, metric, tolerance, regions)
        return accurate_map(
            problem._replace(
                data=data, unknown_mean=field.unknown_mean, variants=variants, copies=copies
            )
        )

    subdivisions = _subdivisions(mesh, prior.kernel, metric, tolerance, request.order)
    best = first_accurate([subdivisions], attempt)
    if tolerance < best.errors.worst < np.inf:
        raise ValueError(_refusal(best))
    if leading:
        announce(f"finding the {leading} leading modes of {best.linear.terms:,} variables")
    return assemble(prior.transform, best.linear, best.checks, best.errors, best.checked, leading)


def check_request(field: Any, where: Mesh | ArrayLike, request: Request) -> None:
    if traced(field, where, request.tolerance, request.valid_for) or under_jit():
        raise TypeError(
            "A sampler's structure depends on values, so rf.sampler cannot be used under jit, grad "
            "or vmap. Call it once outside, and use sampler.with_field(field) inside."
        )
    if request.averages and not isinstance(where, Mesh):
        raise TypeError("averages=True needs a Mesh, whose cells it averages over.")


def _variants(field: RandomField, others: Sequence[Any], points: Points) -> Iterator[Variant]:
    """The field itself, the others, and those half-way: errors can peak between two fields."""
    if not others:
        return
    for other in others:
        expect("Each of valid_for", other, RandomField, "a RandomField of the field's own form")
        if other.components != field.components:
            raise ValueError(f"Each of valid_for needs the field's {field.components} components.")
    fields = [field, *others]
    for own in fields:
        data = data_of(field)
        if own.observations is not None:
            data, _ = matched_data(data_of(own), data)
        prior = checked_prior(unconditioned(own), points)
        yield Variant(prior.kernel, prior.transform, data)
    pairs = [*((field, other) for other in others), *itertools.pairwise(others)]
    for pair in pairs:
        with contextlib.suppress(ValueError):  # two forms, or nothing valid half-way
            prior = checked_prior(half_way(*map(unconditioned, pair)), points)
            yield Variant(prior.kernel, prior.transform, data_of(field))


def check_leading(leading: int, size: int) -> None:
    if leading > min(size, MAX_TERMS):
        raise ValueError(
            f"leading must be at most the {size:,} values of one sample, and at most "
            f"{MAX_TERMS:,}; got {leading}."
        )
    if leading:
        work = f"Finding {leading:,} modes of {size:,} values"
        require_memory(3 * size * min(krylov_size(leading), size), work, "Lower leading.")


def _subdivisions(
    mesh: Mesh | None, kernel: Covariance, metric: Metric, tolerance: float, order: int | None
) -> Iterator[Subdivision | None]:
    """Ever more points in the cells, or the user's Gauss rule; None if there are no cells."""
    if mesh is None or order is not None:
        yield None if mesh is None or order is None else Subdivision.gauss(mesh, metric, order)
        return
    size = 0
    for share in CELL_SHARES:
        cells = subdivide(mesh, kernel, metric, share * tolerance)
        if len(cells.points) > size:
            size = len(cells.points)
            yield cells


def _refusal(trial: Trial) -> str:
    """The error that is left, its likely cause, and what the user can do."""
    problem = trial.setting.problem
    # Without a tolerance, no failed check ends the others.
    lenient = trial.setting._replace(problem=problem._replace(tolerance=np.inf))
    trial = try_structure(lenient, trial.structure)._replace(setting=trial.setting)
    worst = trial.errors.worst
    step = 10.0 ** math.floor(math.log10(worst) - 1)
    return (
        f"No sampler meets the tolerance of {problem.tolerance:g}: the closest is off by "
        f"{worst:.2g} of the variance. {_cause(trial)}; or accept that with "
        f"tolerance={step * math.ceil(1.2 * worst / step):.2g} (in a model file, under "
        f'[discretization] with method = "full").{precision_hint()}'
    )


def _cause(trial: Trial) -> str:
    problem = trial.setting.problem
    errors = trial.errors
    negative, _ = most_negative_eigenvalue(problem.prior.kernel, problem.centres, problem.metric)
    if negative > problem.tolerance / 10 or (negative and trial.setting.lags is not None):
        return (
            "No Gaussian field gives these marginals this correlation exactly: the Nataf "
            "correction makes the kernel indefinite. Use a rougher kernel, weaker "
            "cross-correlations or gaussian_kernel=True"
        )
    if errors.kriging >= errors.worst:
        return (
            "There are too many data to krige from all, and neighbours leave the variance of "
            "averages too large. Average dense readings into fewer"
        )
    of_factor = largest(errors.pair, errors.average)
    if problem.cells is not None and errors.entry > of_factor:
        return "The cells need more points each. Use smaller cells, or sample a region at a time"
    if largest(errors.entry, errors.pair) <= problem.tolerance:
        return (
            "Near neighbours cannot hold a weak correlation that reaches far. Write the kernel as "
            "a sum with +, whose terms are drawn apart, or use an even grid or fewer points"
        )
    if isinstance(trial.linear.kriging, LocalKrigingMap):
        return "More neighbours would take too long. Average dense noisy readings into fewer"
    return "More neighbours would not help or take too long. Use fewer points"
