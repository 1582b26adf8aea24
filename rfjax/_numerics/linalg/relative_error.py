"""The error of a covariance matrix, as the worst over all weighted sums of its variables."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._utils.arrays import module_of
from .arithmetic import dot

# A sum is taken to have at least this share of the variance that its parts would give if they were
# independent. Components that are the same then do not magnify round-off.
LEAST_VARIANCE = 1e-3


def error_in_sums(covariance: Float[Any, "n n"], error: Float[Any, "n n"]) -> Float[Any, ""]:
    """The largest relative error in the variance of a weighted sum, for NumPy or JAX arrays.

    With a correlation ρ, that can be `1 / (1 − |ρ|)` times the error of any one entry.
    """
    return abs(signed_errors(covariance, error)).max()


def signed_errors(covariance: Float[Any, "n n"], error: Float[Any, "n n"]) -> Float[Any, " n"]:
    """The generalized eigenvalues, between which the relative errors of all sums lie."""
    xp = module_of(covariance, error)
    std = xp.sqrt(xp.abs(xp.diagonal(covariance)))
    scale = std[:, None] * std
    relative = (error + error.T) / 2 / scale
    if len(covariance) == 1 or (xp is np and not np.isfinite(relative).all()):  # NumPy would raise
        return relative.ravel()
    variances, axes = xp.linalg.eigh((covariance + covariance.T) / 2 / scale)
    weights = axes / xp.sqrt(xp.maximum(xp.abs(variances), LEAST_VARIANCE))
    return xp.linalg.eigvalsh(dot(weights.T, dot(relative, weights)))
