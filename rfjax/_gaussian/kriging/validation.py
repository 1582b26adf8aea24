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
from ..._utils.compiling import jit
from ..._utils.messages import precision_hint, show, show_point, warn
from ..readings.data_covariance import data_covariance
from ..readings.observations import Data, DataError, Observations, as_data
from .drift import UnknownMeanOption, check_covariates


def check_places(transform: Transform, data: Data, unknown_mean: UnknownMeanOption) -> None:
    """Raise if the field is not valid at the data, or they cannot fix its unknown mean."""
    transform.check(data.sites)
    if not unknown_mean or traced(data.values, data.sites):
        return
    covariates = check_covariates(unknown_mean, data.sites, data.sites)
    terms = data.points if covariates is None else covariates
    for name, column in zip(transform.names, np.asarray(data.values).T):
        if np.isnan(column).all():
            raise ValueError(f"{name} has no data, so its mean cannot be estimated. Add some.")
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


def warn_of_bounds(observations: Observations, names: tuple[str, ...]) -> None:
    """The field given a bound is taken as normal, which thins the tail on its permitted side."""
    censored = as_data(observations).censored
    if censored is None or traced(observations):
        return
    sides = np.asarray(censored)
    for side, kind, tail in ((-1, "upper", "low"), (1, "lower", "high")):
        rows, components = np.nonzero(sides == side)
        if rows.size:
            first = f"{names[components[0]]} at {show_point(observations.points[rows[0]])}"
            warn(
                f"The data hold {kind} bounds: {len(rows):,}, the first of {first}. Within a "
                f"correlation length of them, very {tail} values come too seldom: 20 times, at "
                f"three stds. That is safe unless {tail} values cause failure. If they do, also "
                f"try a {tail} value there."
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
