"""All the errors that are measured of a sampler, and its report."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._gaussian.errors.averages import AverageErrors, Regions, average_errors
from .._gaussian.errors.entries import EntryErrors, Patches, patch_errors, prior_errors
from .._gaussian.errors.worst_pair import SearchSet, worst_pair_error
from .._gaussian.factors.dense import pair_work
from .._gaussian.factors.kernel_parts import PartLags
from .._gaussian.linear_map import LinearMap
from .._gaussian.matheron import LocalKrigingMap
from .._model.kernels.covariance import Covariance
from .._utils.arrays import stop_gradient, to_device, traced
from .._utils.compiling import jit, jit_small
from .._utils.modules import replace
from .._utils.points import Points
from .base import SamplerReport

# A factor's error below this is under 1% of the least conditional variance that errors refer to.
# Only float64 reaches it.
ROUND_OFF = 4e-10
LEAST_PIVOT = 0.03  # the std of a datum given the earlier ones


class Checks(eqx.Module):
    """Where the errors are measured, and what bounds them."""

    rows: Int[Array, " k"]
    patches: Patches | None
    lags: Points | PartLags | None  # set if a substitute is drawn in place of the kernel
    tolerance: float = eqx.field(static=True)
    regions: Regions | None = None
    searched: SearchSet | None = None  # set if there are data, and the factor is not exact


class AllErrors(NamedTuple):
    entries: EntryErrors  # in the rows and the patches
    pair: Float[Array, ""]  # the worst that a search found, or 0 if there was none
    averages: AverageErrors

    @property
    def worst(self) -> float:
        return largest(*self.entries, self.pair, *self.averages)


def largest(*errors: Float[Array, ""] | float) -> float:
    """The largest of the errors. It is infinite if one of them is NaN."""
    return float(np.nan_to_num(np.asarray(errors).max(), nan=np.inf, posinf=np.inf))


def entry_errors(
    linear: LinearMap, asked: Covariance, drawn: Covariance, checks: Checks
) -> EntryErrors:
    """The errors of single entries.

    The prior is compared with the kernel that was `asked` for. Cells and data are compared with the
    one that is `drawn`, which may be its substitute.
    """
    linear, asked, drawn = stop_gradient((linear, asked, drawn))
    work = pair_work(asked, linear.sites)
    bound = linear.factor.error_bound
    # A dense factor's work is in its matrix products, which do not gain from optimizing.
    row_work = work if bound is None else len(checks.rows) * linear.factor.terms
    errors = jit(prior_errors, row_work)(linear.factor, asked, linear.sites, checks.rows)
    if bound is not None and not linear.factor.exact:
        errors = _larger(errors, EntryErrors(to_device(0), jnp.asarray(bound)))
    if checks.patches is None or is_bounded(linear, errors):
        return errors
    in_patches = jit(patch_errors, work)(linear, drawn, checks.patches)
    return _larger(errors, in_patches)


@jit_small
def _larger(first: EntryErrors, second: EntryErrors) -> EntryErrors:
    return EntryErrors(*map(jnp.maximum, first, second))


def is_bounded(linear: LinearMap, errors: EntryErrors) -> bool:
    """Whether the factor's own bound covers every step, and the rows show only round-off beside it.

    The other checks could then find nothing more.
    """
    bound = linear.factor.error_bound
    is_local = isinstance(linear.kriging, LocalKrigingMap)
    if bound is None or linear.cells is not None or is_local or traced(linear, errors):
        return False
    # Data that are nearly singular have large weights, which magnify the round-off.
    pivots = np.asarray(linear.kriging.system.cholesky).diagonal() if linear.kriging else np.ones(1)
    is_round_off = largest(errors.variance) < ROUND_OFF and errors.worst < ROUND_OFF + float(bound)
    return is_round_off and bool(pivots.min() > LEAST_PIVOT)


def all_errors(
    entries: EntryErrors, linear: LinearMap, asked: Covariance, drawn: Covariance, checks: Checks
) -> AllErrors:
    """The errors of averages and of the worst pair, beside those of `entries`."""
    linear, asked, drawn = stop_gradient((linear, asked, drawn))
    assert checks.regions is not None
    if is_bounded(linear, entries):
        zero = to_device(0)
        return AllErrors(entries, zero, AverageErrors(entries.covariance, zero))
    work = pair_work(asked, linear.sites)
    kernel = asked if linear.kriging is None else drawn
    averages = jit(average_errors, work)(linear, kernel, checks.regions)
    if linear.kriging is not None and checks.lags is not None:
        # The kernel asked for is indefinite, so only its prior can be compared.
        prior = replace(linear, kriging=None, data_sites=None)
        departure = jit(average_errors, work)(prior, asked, checks.regions).drawing
        averages = averages._replace(drawing=jnp.maximum(averages.drawing, departure))
    if checks.searched is None:
        return AllErrors(entries, to_device(0), averages)
    return AllErrors(entries, jit(worst_pair_error, work)(linear, drawn, checks.searched), averages)


def report_of(linear: LinearMap, checks: Checks, errors: AllErrors) -> SamplerReport:
    covariance, average = _combined(errors)
    variance = errors.entries.variance
    rows = f"{len(checks.rows)} rows of the covariance"
    if not is_bounded(linear, errors.entries):
        checked = ", ".join([rows, *_further_checks(checks)])
    elif linear.factor.exact:
        checked = f"{rows}, which show that the factor is exact"
    else:
        checked = f"{rows}, and a bound for every value and average"
        variance = covariance
    return SamplerReport(linear.factor.name, variance, covariance, average, checked)


def _further_checks(checks: Checks) -> list[str]:
    """In words, where else than in the rows the errors were measured."""
    assert checks.regions is not None
    parts = []
    if checks.patches is not None:
        parts.append(f"{len(checks.patches.outputs)} patches")
    if checks.searched is not None:
        parts.append(f"a search for the worst pair among {checks.searched.outputs:,} points")
    parts.append(f"the averages over {len(checks.regions)} regions")
    return parts


@jit_small
def _combined(errors: AllErrors) -> tuple[Array, Array]:
    return jnp.maximum(errors.entries.covariance, errors.pair), jnp.maximum(*errors.averages)
