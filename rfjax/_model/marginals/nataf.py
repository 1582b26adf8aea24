"""The Nataf model: the Gaussian correlation that gives two marginals a stated correlation.

With `a_k` the Hermite coefficients of a standardized marginal, the double integral of Liu and Der
Kiureghian (Eq. 30 of Vořechovský 2008) is the power series `ρ = Σ a_k b_k r^k`.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import dot, safe_sqrt
from ..._numerics.special.logarithm import log1p
from ..._numerics.special.roots import solve_increasing
from ..._numerics.special.table import Table, tabulate
from ..._utils.arrays import ArrayLike, backend, to_device, validity_tolerance
from ..._utils.checks import as_numbers, only_if_concrete
from ..._utils.compiling import jit, jit_small
from ..._utils.points import Points
from ..kernels.covariance import (
    Blocks,
    Covariance,
    Pick,
    blocks_of,
    has_symmetric_blocks,
    is_known_valid,
    oscillates,
    true_of_all,
)
from ..kernels.cross import symmetric_entries
from ..kernels.derived import Derived
from ..kernels.multivariate import MaternFamily, MultivariateExponential
from ..kernels.scalar import Exponential, Radial
from ..parameters.declared import modules_in
from .custom import as_marginal
from .distributions import NORMAL_NODES, NORMAL_WEIGHTS, Lognormal, Marginal, Normal, Values

# Terms of the Hermite series. The 241 nodes of the quadrature resolve no higher polynomials.
ORDER = 64


def _hermite_projector() -> np.ndarray:
    """The matrix from values at `NORMAL_NODES` to orthonormal Hermite coefficients."""
    rows = [np.ones_like(NORMAL_NODES), NORMAL_NODES]
    for k in range(1, ORDER):
        rows.append((NORMAL_NODES * rows[k] - math.sqrt(k) * rows[k - 1]) / math.sqrt(k + 1))
    return np.array(rows[1:]).T * NORMAL_WEIGHTS[:, None]


_PROJECTOR = _hermite_projector()


def hermite_series(values: Float[Array, "*batch nodes"]) -> tuple[Array, Array]:
    """The mean, and the coefficients from order 1, of a function given at `NORMAL_NODES`."""
    mean = jnp.sum(values * to_device(NORMAL_WEIGHTS), axis=-1)
    return mean, dot(values - mean[..., None], to_device(_PROJECTOR))


def variance_of(values: Float[Array, "*batch nodes"], mean: Float[Array, "*batch"]) -> Array:
    """By quadrature, since the series of a function with steps converges slowly."""
    return jnp.sum((values - mean[..., None]) ** 2 * to_device(NORMAL_WEIGHTS), axis=-1)


def power_series(products: Float[Array, "*batch order"], r: Values) -> Values:
    """`Σ_k products[k − 1] r^k`."""
    total = jnp.zeros(jnp.broadcast_shapes(products.shape[:-1], r.shape))
    terms = jnp.moveaxis(products, -1, 0)
    return jax.lax.scan(lambda total, c: ((total + c) * r, None), total, terms, reverse=True)[0]


@jit_small
def _coefficients(marginal: Marginal) -> Float[Array, " order"]:
    """The Hermite coefficients `a_k` of the standardized marginal."""
    values = marginal.from_normal(to_device(NORMAL_NODES))
    mean, series = hermite_series(values)
    unit = jnp.abs(series[0])
    series /= unit
    # The series of a marginal with steps misses some variance. That matters only at correlations
    # close to 1, so it is put in the last term.
    missed = variance_of(values / unit, mean / unit) - jnp.sum(series[:-1] ** 2)
    series = series.at[-1].set(jnp.where(missed > 1e-3, safe_sqrt(missed), series[-1]))
    return series / jnp.linalg.norm(series)  # so that equal marginals reach exactly 1


class ClosedForm(eqx.Module):
    """`r = log1p(ρ·product) / logs` for two lognormals, or `r = ρ / upper` with a normal.

    `lower` and `upper` bound the physical correlations ρ that the two marginals can attain.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    product: Float[Array, ""] | None = None
    logs: Float[Array, ""] | None = None

    def __call__(self, rho: Values) -> Values:
        if self.product is None or self.logs is None:
            return rho / self.upper
        return log1p(rho * self.product) / self.logs

    def series(self) -> tuple[float, float]:
        """The slope at 0, and the `product`, which is 0 for a straight line."""
        if self.product is None or self.logs is None:
            return 1 / float(self.upper), 0.0
        return float(self.product) / float(self.logs), float(self.product)


class Inverted(eqx.Module):
    """The Gaussian correlation from a table of the inverted series, between `lower` and `upper`."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    table: Table

    def __call__(self, rho: Values) -> Values:
        return self.table((rho - self.lower) / (self.upper - self.lower))


Correction = ClosedForm | Inverted


def _solve(products: Array, rho: Values) -> Values:
    """The r at which the power series equals ρ."""
    ones = jnp.ones(rho.shape)
    return solve_increasing(lambda r: power_series(products, r) - rho, -ones, ones)


@jit_small
def _invert(a: Array, b: Array) -> Inverted:
    lower, upper = power_series(a * b, jnp.array([-1.0, 1.0]))

    def gaussian(fraction: np.ndarray) -> Array:
        inner = (fraction > 0) & (fraction < 1)
        r = _solve(a * b, lower + (upper - lower) * np.where(inner, fraction, 0.5))
        return jnp.where(inner, r, 2 * fraction - 1)

    return Inverted(lower, upper, tabulate(gaussian, 0.0, 1.0, 128))


def correction(a: Marginal, b: Marginal) -> Correction:
    """The map from physical to Gaussian correlation, on its attainable range."""
    if isinstance(a, Lognormal) and isinstance(b, Lognormal):
        xp, _, v, zeta, w, eta = backend(*a._variation_and_log_std(), *b._variation_and_log_std())
        bounds = (xp.expm1(sign * zeta * eta) / (v * w) for sign in (-1, 1))
        return ClosedForm(*map(to_device, (*bounds, v * w, zeta * eta)))
    if isinstance(b, Normal) and not isinstance(a, Normal):
        return correction(b, a)
    if not isinstance(a, Normal):
        return _invert(_coefficients(a), _coefficients(b))
    if isinstance(b, Lognormal):
        variation, zeta = b._variation_and_log_std()
        upper = zeta / variation
    else:
        upper = 1.0 if isinstance(b, Normal) else _coefficients(b)[0]
    return ClosedForm(to_device(-upper), to_device(upper))


@only_if_concrete
def check_attainable(rho: Any, mapping: Correction, pair: str) -> None:
    """Raise if two marginals, which `pair` names, cannot have these correlations."""
    lower = float(mapping.lower)
    upper = float(mapping.upper)
    for value in (np.min(rho), np.max(rho)):
        if not lower - 10 * validity_tolerance() <= value <= upper + 10 * validity_tolerance():
            raise ValueError(
                f"A correlation of {value:.6g} is not attainable for {pair}: the attainable range "
                f"is [{lower:.4g}, {upper:.4g}]. Weaken the correlation, or lower the coefficients "
                "of variation."
            )


def nataf(a: Any, b: Any, correlation: ArrayLike) -> Values:
    """The Gaussian correlation that gives two marginals a stated correlation (the Nataf model).

    Args:
        a: The first marginal.
        b: The second marginal.
        correlation: The Pearson correlation that they should have: a number or an array.

    Returns:
        The correlation of the two standard normal variables, in the same shape.

    Raises:
        ValueError: If these marginals cannot have that correlation.

    Example:
        >>> import rfjax as rf
        >>> round(float(rf.nataf(rf.Lognormal(1, 1), rf.Lognormal(1, 1), 0.5)), 3)
        0.585
    """
    a = as_marginal(a)._tabulated()
    b = as_marginal(b)._tabulated()
    rho = as_numbers("correlation", correlation)
    mapping = correction(a, b)
    check_attainable(rho, mapping, f"{type(a).__name__} and {type(b).__name__}")
    if isinstance(mapping, Inverted):  # few values, so solve for them instead of interpolating
        return jit(_solve)(_coefficients(a) * _coefficients(b), to_device(rho))
    return mapping(to_device(rho))


class Corrected(Derived):
    """The Gaussian correlation that gives the physical one of `kernel`, entry by entry.

    It can be slightly indefinite: see `nataf_repair`.
    """

    kernel: Covariance
    corrections: dict[tuple[int, int], Correction]  # for i ≤ j

    _is_one_at_zero = true_of_all("_is_one_at_zero", "kernel")

    def _blocks(self, t: Points, s: Points) -> Blocks:
        return self.corrected(blocks_of(self.kernel, t, s))

    def _picked(self, t: Points, s: Points, pick: Pick) -> Float[Array, "P Q"]:
        """With closed forms, pick each entry's constants first and correct only that entry."""
        maps = self.corrections
        n = self.components
        same_form = len({jax.tree.structure(each) for each in maps.values()}) == 1
        if not (same_form and isinstance(maps[0, 0], ClosedForm)):
            return super()._picked(t, s, pick)

        def numbers(*leaves: Array) -> Array:
            by_pair = dict(zip(maps, leaves))
            return pick(symmetric_entries(lambda i, j: by_pair[i, j], n))

        mapping = jax.tree.map(numbers, *maps.values())
        return _correct(mapping, self.kernel._picked(t, s, pick), pick(np.eye(n, dtype=bool)))

    def corrected(self, blocks: Blocks) -> Blocks:
        def entry(i: int, j: int) -> Values:
            mapping = self.corrections[min(i, j), max(i, j)]
            return _correct(mapping, blocks[i][j], i == j, is_attainable=i == j and positive)

        # A marginal can have any correlation from 0 to 1 with itself.
        positive = is_known_valid(self.kernel) and not oscillates(self.kernel)
        n = len(blocks)
        if has_symmetric_blocks(self.kernel):
            return symmetric_entries(entry, n)
        return [[entry(i, j) for j in range(n)] for i in range(n)]


def may_be_indefinite(kernel: Covariance) -> bool:
    """By its form: the correction gives a smooth kernel a negative spectrum at short waves."""
    parts = [part for part in modules_in(kernel) if isinstance(part, Radial | MaternFamily)]
    is_rough = parts and all(isinstance(x, Exponential | MultivariateExponential) for x in parts)
    return isinstance(kernel, Corrected) and not is_rough


def _correct(mapping: Correction, rho: Values, own: Any, is_attainable: bool = False) -> Values:
    """Apply a correction. `own` marks a component's correlation with itself.

    The result is NaN where ρ is not attainable. That happens only to a traced ρ, since a concrete
    one has been checked.
    """
    if is_attainable:
        r = mapping(rho)
    else:
        r = mapping(jnp.where(rho < mapping.lower, mapping.lower, rho))
        r = jnp.where((rho < mapping.lower - 1e-3) | (rho > mapping.upper + 1e-3), jnp.nan, r)
    # The variance is exactly 1, but keeps its slope, which a smooth kernel's curvature needs.
    one = 1 + (r - jax.lax.stop_gradient(r))
    return r if own is False else jnp.where(own & (rho >= 1), one, r)
