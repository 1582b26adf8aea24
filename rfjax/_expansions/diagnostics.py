"""How well a set of samples represents a field (Vořechovský 2008, section 6)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._fields.designs.field_map import as_variables
from .._numerics.linalg.arithmetic import dot, safe_divide, safe_sqrt
from .._utils.arrays import ArrayLike
from .._utils.checks import expect
from .._utils.compiling import jit
from .._utils.limits import require_memory
from .expansion import Expansion


class Diagnostics(eqx.Module):
    """How well a set of samples stands for a field, as `rf.diagnose` returns it.

    Equation numbers are those of Vořechovský (2008).

    Attributes:
        mean: The samples' mean of the physical field, `(P, n)`.
        std: Their standard deviation, `(P, n)`.
        spurious_max: The largest correlation between two of the variables.
        spurious_rms: The root mean square of those correlations.
        error_max: The largest error in the Gaussian field's correlation, for each pair of
            components (Eqs. 46 and 47).
        error_rms: The root mean square of that error (Eq. 48).

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> rf.diagnose(expansion, rf.draw(0, 100, 2), [1.0, 7.0]).error_max.shape
        (1, 1)
    """

    mean: Float[Array, "P n"]
    std: Float[Array, "P n"]
    spurious_max: Float[Array, ""]  # the largest correlation between two of the variables
    spurious_rms: Float[Array, ""]
    error_max: Float[Array, "n n"]  # the error matrix of Eq. 46, by Eq. 47
    error_rms: Float[Array, "n n"]  # and by Eq. 48


def diagnose(expansion: Expansion, xi: ArrayLike, points: ArrayLike) -> Diagnostics:
    """Compare the statistics of the samples `expansion(xi, points)` with the field's own.

    Args:
        expansion: The expansion.
        xi: Its variables, of shape `(S, m)`, with at least two rows.
        points: At least two points, of shape `(P, d)`.

    Returns:
        The `Diagnostics`.

    Raises:
        ValueError: If there are too few samples or points, or too many points for the memory.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> xi = rf.draw(0, 100, 2, "latin_hypercube_controlled")
        >>> bool(rf.diagnose(expansion, xi, [1.0, 7.0]).spurious_max < 0.05)
        True
    """
    expect("expansion", expansion, Expansion, "an Expansion, as from rf.discretize")
    xi = as_variables(xi, expansion.terms)
    targets = expansion._points(points)
    if xi.ndim != 2 or len(xi) < 2 or len(targets) < 2:
        raise ValueError(
            f"Statistics need xi of shape (S, m) with at least 2 samples, and at least 2 points; "
            f"got {xi.shape} and {len(targets)}."
        )
    order = len(targets) * expansion.field.components
    require_memory(4 * order**2, f"Comparing correlations at {len(targets):,} points", "Use fewer.")
    kept = expansion.at(points)
    return _diagnose(kept(xi), xi, kept.basis(), expansion.field.covariance(points))


def _correlation(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    std = safe_sqrt(jnp.diagonal(covariance))
    return safe_divide(safe_divide(covariance, std), std[:, None])


def _upper_norms(difference: Float[Array, "... k k"]) -> tuple[Array, Array]:
    """The largest and the root mean square of the entries above the diagonal."""
    upper = jnp.abs(jnp.triu(difference, 1))
    k = difference.shape[-1]
    return upper.max((-2, -1)), safe_sqrt(jnp.sum(upper**2, (-2, -1)) * 2 / max(k * (k - 1), 1))


@jit
def _diagnose(samples: Array, xi: Array, basis: Array, target: Array) -> Diagnostics:
    centred = xi - xi.mean(axis=0)
    scatter = dot(centred.T, centred)
    flat = basis.reshape(-1, basis.shape[-1])
    estimated = _correlation(dot(flat, dot(scatter, flat.T)))
    difference = _correlation(target.reshape(estimated.shape)) - estimated
    errors = _upper_norms(difference.reshape(target.shape).transpose(1, 3, 0, 2))
    errors = tuple(jnp.triu(e) + jnp.triu(e, 1).T for e in errors)  # type: ignore[assignment]
    profiles = samples.mean(axis=0), samples.std(axis=0, ddof=1)
    return Diagnostics(*profiles, *_upper_norms(_correlation(scatter)), *errors)
