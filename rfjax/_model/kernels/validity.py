"""Which cross-correlations make a valid covariance."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.batched import for_each_matrix
from ..._utils.arrays import ArrayLike, backend, to_device, traced, validity_tolerance
from ..._utils.checks import as_numbers
from ..._utils.messages import show


def as_symmetric(name: str, value: Any, size: int | None, diagonal: Any) -> Any:
    """A symmetric matrix; a lone number is the off-diagonal entry of a 2 × 2 one."""
    xp, _, value, diagonal = backend(value, diagonal)
    if value.ndim == 0 and size in (None, 2):
        return xp.where(np.eye(2, dtype=bool), diagonal, value)
    if value.ndim != 2 or value.shape != (size or len(value),) * 2:
        order = size or "n"
        raise ValueError(
            f"{name} must be a ({order}, {order}) matrix, or a number for two components; "
            f"got shape {value.shape}."
        )
    if not traced(value) and np.abs(value - value.T).max() > 1e-6 * np.abs(value).max():
        raise ValueError(f"{name} must be symmetric, got {show(value)}.")
    return value


def as_correlation(correlation: ArrayLike | None, size: int | None = None) -> Float[Array, "n n"]:
    """A checked correlation matrix, from a matrix or from one number for two components."""
    matrix = as_symmetric("correlation", as_numbers("correlation", correlation), size, 1.0)
    if not traced(matrix) and np.abs(np.diagonal(matrix) - 1).max() > 1e-6:
        raise ValueError(
            f"correlation must have ones on its diagonal, got {show(np.diagonal(matrix))}. "
            "Standard deviations belong in RandomField(std=)."
        )
    return to_device(matrix)


def symmetrized(correlation: Any) -> Any:
    """The matrix made symmetric with a unit diagonal, whatever a gradient step has done to it."""
    xp, _, correlation = backend(correlation)
    own = np.eye(len(correlation) if correlation.ndim else 2, dtype=bool)
    return xp.where(own, 1, (correlation + correlation.T) / 2)


def validity_ratio(correlation: Any, coherence: Any = 1.0) -> Any:
    """The off-diagonal entries over the largest valid ones in the same proportions.

    The matrix is valid if this is at most 1.
    """
    xp, _, correlation, coherence = backend(correlation, coherence)
    cross = (correlation - np.eye(len(correlation))) * coherence
    if len(correlation) == 2:
        return abs(cross[..., 0, 1])
    values = np.linalg.eigvalsh(cross) if xp is np else for_each_matrix(xp.linalg.eigvalsh, cross)
    return -values[..., 0]


def check_correlation(correlation: Array, ratio: float, model: str, cure: str = "") -> None:
    """Raise if the `validity_ratio` is above 1, and give the admissible range."""
    if ratio <= 1 + validity_tolerance():
        return
    matrix = np.asarray(correlation, np.float64)
    if len(matrix) == 2:
        bound = abs(matrix[0, 1]) / ratio
        raise ValueError(
            f"correlation {matrix[0, 1]:.6g} is not valid for {model}: the admissible range is "
            f"[{-bound:.6f}, {bound:.6f}].{cure}"
        )
    raise ValueError(
        f"correlation {show(matrix)} is not valid for {model}: it is admissible with its "
        f"off-diagonal entries scaled by a factor in [0, {1 / ratio:.6f}].{cure}"
    )


def matern_coherence(rates: Any, nu: Any, dimension: int, log_frequency: Any) -> Any:
    """`f_ij / √(f_ii f_jj)` of a multivariate Matérn with unit correlations, shape `(F, n, n)`.

    The model is valid when the correlation times this is positive semi-definite at every frequency
    (Gneiting, Kleiber and Schlather 2010). Frequencies are in units of the mean rate `1/ℓ`.
    """
    xp, special, rates, nu, log_frequency = backend(rates, nu, log_frequency)
    log_rates = xp.log(rates) - xp.log(rates).mean()
    power = nu + dimension / 2
    log_density = special.gammaln(power) - special.gammaln(nu) + 2 * nu * log_rates
    log_density = log_density - power * xp.logaddexp(
        2 * log_rates, 2 * log_frequency[:, None, None]
    )
    own = xp.diagonal(log_density, axis1=1, axis2=2)
    return xp.exp(xp.minimum(log_density - (own[:, None] + own[:, :, None]) / 2, 60))


def matern_validity_ratio(correlation: Any, rates: Any, nu: Any, dimension: int) -> float:
    """The largest `validity_ratio` over all frequencies, for concrete parameters."""
    own = np.diagonal(nu)
    if np.any((nu < (own[:, None] + own) / 2 * (1 - 1e-6)) & (correlation != 0)):
        return np.inf  # the cross spectrum decays more slowly than the direct ones allow
    # Three grids in log frequency, each over the two steps around the worst point of the last.
    centre = 0.0
    half_width = 20.0
    for _ in range(3):
        grid = centre + np.linspace(-half_width, half_width, 121)
        ratio = validity_ratio(correlation, matern_coherence(rates, nu, dimension, grid))
        centre = grid[ratio.argmax()]
        half_width = half_width / 60
    return float(ratio.max())
