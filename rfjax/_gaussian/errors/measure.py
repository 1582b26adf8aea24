"""All the errors that are measured of a linear map, and where."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._model.marginals.nataf import may_be_indefinite
from ..._utils.arrays import backend, stop_gradient, to_device, traced
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..factors.dense import pair_work
from ..factors.kernel_parts import Lags
from ..linear_map import LinearMap
from ..matheron import LocalKrigingMap
from .averages import Regions, average_errors
from .entries import Patches, patch_errors, prior_errors
from .grid_averages import is_stationary_on_grid
from .search import SearchSet, search_errors

# A factor's error below this is under 1% of the least conditional variance that errors refer to.
# Only float64 reaches it.
ROUND_OFF = 4e-10
LEAST_PIVOT = 0.03  # the std of a datum given the earlier ones

Error = Float[Array, ""] | float


class Checks(eqx.Module):
    """Where the errors are measured, and what bounds them."""

    rows: Int[Array, " k"]
    patches: Patches | None  # set if there are cells, or data that no search covers
    lags: Lags
    tolerance: float = eqx.field(static=True)
    regions: Regions | None = None
    searched: SearchSet | None = None


class Errors(NamedTuple):
    """The largest that were found, as shares of the variance. One that was not sought is 0."""

    variance: Error = 0.0
    entry: Error = 0.0  # among a sample of the covariances
    pair: Error = 0.0  # among the covariances, by a search for the worst
    average: Error = 0.0  # in the variance of an average, from the factor
    kriging: Error = 0.0  # the same, from taking neighbours in place of all the data

    @property
    def worst(self) -> float:
        return largest(*self)

    def joined(self, other: "Errors") -> "Errors":
        return Errors(*map(larger, self, other))


def largest(*errors: Error) -> float:
    """The largest of the errors. It is infinite if one of them is NaN."""
    return float(np.nan_to_num(np.asarray(errors).max(), nan=np.inf, posinf=np.inf))


def larger(first: Error, second: Error) -> Float[Array, ""]:
    """`jnp.maximum`, which is not compiled if both are concrete."""
    xp, _, one, other = backend(first, second)
    return to_device(xp.maximum(one, other))


def measure(
    linear: LinearMap, asked: Covariance, drawn: Covariance, checks: Checks
) -> Iterator[tuple[str, Errors]]:
    """One check after another, the quickest first: in words where it looked, and what it found.

    The prior is compared with the kernel that was `asked` for. Cells and data are compared with the
    one that is `drawn`, which may be its substitute.
    """
    linear, asked, drawn = stop_gradient((linear, asked, drawn))
    if traced(linear, asked) and _is_exact_by_form(linear, asked, checks):
        # Only a jitter can then be wrong, and any row shows it.
        first = checks.rows[: asked.components]
        row = prior_errors(linear.factor, asked, linear.sites, first)
        yield "a row of the covariance", Errors(*row, average=row.covariance)
        return
    regions = checks.regions
    assert regions is not None
    in_regions = f"the averages over {len(regions)} regions"
    work = pair_work(asked, linear.sites)
    kernel = asked if linear.kriging is None else drawn
    # A substitute stands for an indefinite kernel, of which only the prior can be compared.
    has_other_prior = linear.kriging is not None and checks.lags is not None
    # If the error depends on the lag alone, the corners' rows hold every pair's.
    searched = None if is_stationary_on_grid(linear, asked) else checks.searched
    is_whole = _covers_all(searched, linear) and not has_other_prior
    if not is_whole:
        # A dense factor's work is in its matrix products, which do not gain from optimizing.
        row_work = len(checks.rows) * linear.factor.terms if linear.factor.exact else work
        rows = jit(prior_errors, row_work)(linear.factor, asked, linear.sites, checks.rows)
        yield f"{len(checks.rows)} rows of the covariance", Errors(*rows)
        if _is_exact(linear, Errors(*rows)):
            yield "which show that the factor is exact", Errors(average=rows.covariance)
            return
    if checks.patches is not None:
        in_patches = jit(patch_errors, work)(linear, drawn, checks.patches)
        yield f"{len(checks.patches.outputs)} patches", Errors(*in_patches)
    if searched is not None:
        found = search_errors(linear, kernel, searched, regions if is_whole else None)
        place = f"a search for the worst pair among {searched.outputs:,} points"
        errors = Errors(found.variance, pair=found.covariance, average=found.average)
        yield f"{place}, {in_regions}" if is_whole else place, errors
    if not is_whole:
        drawing, kriging = jit(average_errors, work)(linear, kernel, regions)
        if has_other_prior:
            prior = replace(linear, kriging=None, data_sites=None)
            drawing = larger(drawing, jit(average_errors, work)(prior, asked, regions).drawing)
        yield in_regions, Errors(average=drawing, kriging=kriging)


def _covers_all(searched: SearchSet | None, linear: LinearMap) -> bool:
    """Whether the search finds all that rows and sampled averages would."""
    is_local = isinstance(linear.kriging, LocalKrigingMap)
    return searched is not None and searched.outputs == linear.outputs and not is_local


def _has_exact_steps(linear: LinearMap) -> bool:
    is_local = isinstance(linear.kriging, LocalKrigingMap)
    return linear.factor.exact and linear.cells is None and not is_local


def _is_exact_by_form(linear: LinearMap, asked: Covariance, checks: Checks) -> bool:
    """Not if data could magnify the jitter that an indefinite kernel takes."""
    is_magnified = linear.kriging is not None and may_be_indefinite(asked)
    return _has_exact_steps(linear) and checks.lags is None and not is_magnified


def _is_exact(linear: LinearMap, rows: Errors) -> bool:
    """Whether every step is exact, and the rows show only round-off.

    The other checks could then find nothing more.
    """
    if not _has_exact_steps(linear) or traced(linear, rows):
        return False
    # Data that are nearly singular have large weights, which magnify the round-off.
    pivots = np.asarray(linear.kriging.system.cholesky).diagonal() if linear.kriging else np.ones(1)
    return rows.worst < ROUND_OFF and bool(pivots.min() > LEAST_PIVOT)
