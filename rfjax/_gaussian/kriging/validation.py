"""Saying which data a field cannot be conditioned on, and why."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..._model.kernels.covariance import Covariance
from ..._model.marginals.custom import has_steps
from ..._model.marginals.distributions import ByMoments, Marginal
from ..._model.marginals.nataf import Corrected
from ..._model.marginals.transform import Transform
from ..._utils.arrays import to_device, traced
from ..._utils.checks import only_if_concrete
from ..._utils.compiling import jit
from ..._utils.messages import precision_hint, show, show_point, warn
from ..readings.data_covariance import data_covariance
from ..readings.hidden import HiddenValues
from ..readings.observations import Data, DataError
from .drift import UnknownMeanOption, check_covariates

IMPOSSIBLE_RESIDUAL = 8  # in stds. A normal variable passes it once in 1e15.


def check_places(transform: Transform, data: Data, unknown_mean: UnknownMeanOption) -> None:
    """Raise if the field is not valid at the data, or they cannot fix its unknown mean."""
    transform.check(data.sites)
    if not unknown_mean or traced(data.values, data.sites, data.censored):
        return
    covariates = check_covariates(unknown_mean, data.sites, data.sites)
    terms = data.points if covariates is None else covariates
    values = np.array(data.values)
    if data.censored is not None:  # A bound leaves the mean free to go as far as it likes.
        is_interval = False if data.uppers is None else np.asarray(data.uppers) >= 0
        values[(np.asarray(data.censored) != 0) & ~np.asarray(is_interval)] = np.nan
    for name, column in zip(transform.names, values.T):
        if np.isnan(column).all():
            raise ValueError(
                f"{name} has no data, or only bounds, so its mean cannot be estimated. Add some "
                "measured values, or take the field's own mean as known."
            )
        if unknown_mean is True or traced(terms):
            continue
        own = np.asarray(terms)[~np.isnan(column)]
        spread = np.ptp(np.asarray(terms), axis=0)
        lag = (own - own.mean(axis=0)) / np.where(spread > 0, spread, 1)
        if np.linalg.matrix_rank(lag, tol=1e-6) == own.shape[1]:
            continue
        if covariates is not None:
            raise ValueError(
                f"At the data of {name}, a covariate of unknown_mean is constant or follows from "
                "the others. Drop it: a constant is added anyway."
            )
        raise ValueError(
            f"The data of {name} lie on a line or a plane, so they cannot fix a linear trend "
            "on every axis. Use unknown_mean=True, or give the field a known trend."
        )


@only_if_concrete
def warn_of_conflicts(data: Data, residuals: Array, names: tuple[str, ...]) -> None:
    """The warning also gives a place, since a layer's rows are not those of the user's table."""
    is_wild = np.abs(np.nan_to_num(np.asarray(residuals))) > IMPOSSIBLE_RESIDUAL
    if (entries := np.asarray(data.entries)[is_wild]).size:
        rows, components = np.divmod(entries, len(names))
        text = (
            f"{{rows}} of the data may be outliers: the model and the other readings miss them by "
            f"over {IMPOSSIBLE_RESIDUAL} stds. Check the values and their noise, or drop them."
        )
        first = f"{names[components[0]]} at {show_point(data.points[rows[0]])}"
        warn(f"{DataError(text, np.unique(rows))} The first such value is {first}.")


@only_if_concrete
def check_bounds(data: Data, hidden: HiddenValues | None) -> None:
    """Raise if round-off would decide the field at some bounds."""
    if hidden is not None and (is_blurred := hidden.is_blurred()).any():
        entries = np.asarray(data.entries)[np.asarray(hidden.own)[is_blurred]]
        raise DataError(
            "{rows}: round-off would decide the field at these bounds, since they lie too close "
            "together for this kernel. Give them a small noise, "
            f"thin them, or use a rougher kernel.{precision_hint()}",
            np.unique(entries // data.values.shape[1]),
        )


def check_support(transform: Transform, data: Data, standardized: Any) -> None:
    """Raise if a standardized value is not finite, and name its rows."""
    rows, components = np.divmod(np.asarray(data.entries), data.values.shape[1])
    if (bad := ~np.isfinite(np.asarray(standardized))).any():
        i = components[bad][0]
        rows = rows[bad & (components == i)]
        values = np.asarray(data.values)[rows, i]
        cause = "at points where its std is 0. Drop them"
        if transform.marginals:
            cause = _why_outside(transform.marginals[i], values)
        if data.censored is not None and np.asarray(data.censored)[rows, i].all():
            cause = (
                "bounds that no value in the support of its marginal meets, or that lie on one of "
                "its steps. Correct them, or change the marginal"
            )
        raise DataError(
            f"{{rows}}: the values {show(values)} of {transform.names[i]} are {cause}.", rows
        )


def _why_outside(marginal: Marginal, values: np.ndarray) -> str:
    """The cause and the cure, for values that a marginal cannot give."""
    name = f"its {type(marginal).__name__} marginal"
    support = np.array(marginal.support, float)
    if not isinstance(marginal, ByMoments):
        low, high = np.asarray(marginal.from_normal(to_device([-4, 4])))
        if has_steps(marginal):
            return (
                f"data on a step or between two steps of {name}, which fix only a range of the "
                "Gaussian field. Leave them out, or use a continuous marginal"
            )
        if ((low <= values) & (values <= high)).any():
            return (
                f"on an atom of {name}, where an exact value fixes only a range of the Gaussian "
                "field. Give them a noise"
            )
    if np.isin(values, support).all():
        return (
            f"on a bound of {name}, just outside the support: the field comes close to it, but "
            "never reaches it. Give them a noise, leave them out, or change the marginal"
        )
    return (
        f"outside the support {show(support)} of {name}, or too far out in a tail, by more than "
        "any noise explains. Correct or drop them, give them a noise, or change the marginal"
    )


def singular_data_error(kernel: Covariance, data: Data, noise: Array) -> DataError:
    """Name the first entry that the earlier ones already determine, and the nearest of those."""
    matrix = np.asarray(jit(data_covariance)(kernel, data, noise), np.float64)
    factor, info = scipy.linalg.lapack.dpotrf(np.nan_to_num(matrix), lower=True)
    entry = info - 1 if info else np.diagonal(factor).argmin()
    others = np.where(np.arange(len(matrix)) == entry, -1, np.abs(matrix[entry]))
    rows = np.asarray(data.entries)[[others.argmax(), entry]] // data.values.shape[1]
    nataf = ""
    if isinstance(kernel, Corrected) and not kernel.stationary:
        nataf = " The Nataf correction may be the cause: gaussian_kernel=True turns it off."
    return DataError(
        "The covariance matrix of the data is singular. {rows}: under this kernel one value is "
        "already fixed by the others. Give the data a small noise, thin them, or use a rougher "
        f"kernel.{nataf}{precision_hint()}",
        np.unique(rows),
    )
