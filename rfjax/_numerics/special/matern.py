"""The Matérn correlation `M(r) = 2^(1−ν) r^ν K_ν(r) / Γ(ν)`, differentiable in r and ν.

Half-integer orders up to 7/2 use their closed forms. Other orders go through a table of
`log(−log M)` against `log r`, which is almost straight at both ends and keeps the relative accuracy
of `1 − M` near 0 and of `M` far away.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..._utils.arrays import backend, stop_gradient, to_device, traced
from ..linalg.arithmetic import first_order_only, keep_positive, safe_divide, safe_sqrt
from .table import Table, tabulate

MaternTables = tuple[Table, Table]  # the table, and its derivative in ν

# The coefficients of Stirling's series for log Γ, from x¹³ down to x (DLMF 5.11.1).
_STIRLING = np.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])


def _log_minus_log(nu: Any, log_r: Any) -> Any:
    """`log(−log M)`, from `M = E[exp(−r²/4S)]` with `S ~ Gamma(ν)`.

    The expectation is taken by the trapezoid rule in `w = log(S/ν)`. It is the integral `K_ν(r) = ∫
    exp(−r cosh u) cosh(νu) du` after a shift of `u`. Each grid ends where the integrand has fallen
    by e⁻⁴⁰, which is below round-off.
    """
    xp, special, nu, log_r = backend(nu, log_r)
    grid_nu = stop_gradient(nu)  # the grids do not move with ν
    log_q = 2 * log_r[..., None] - xp.log(4 * nu)
    # For a large ν the terms of the normalizer cancel, so Stirling's series gives their sum.
    x = 1 / xp.maximum(nu, 9)
    stirling = xp.log(2 * np.pi * x) / 2 + x * sum(
        c * x ** (12 - 2 * k) for k, c in enumerate(_STIRLING)
    )
    log_normalizer = xp.where(nu > 10, stirling, special.gammaln(nu) - nu * xp.log(nu) + nu)

    def log_density(w: Any) -> Any:
        return nu * (w - xp.expm1(w)) - log_normalizer

    # 1 − M, on one grid for all r. Below the grid the integrand is geometric, and sums exactly.
    step = xp.minimum(0.22, 0.5 / xp.sqrt(grid_nu))
    w = xp.log1p(40 / grid_nu + 9 / xp.sqrt(grid_nu)) - step * xp.arange(320)
    terms = xp.exp(log_density(w)) * -xp.expm1(-xp.exp(xp.minimum(log_q - w, 5)))
    deficit = step * (terms.sum(-1) + terms[..., -1] / xp.expm1(nu * step))

    # log M, on a grid over the peak of each r's integrand.
    r = xp.exp(log_r)[..., None]
    curvature = xp.hypot(grid_nu, r)
    left = xp.arccosh(1 + 40 * (curvature + grid_nu) / r**2)
    left = xp.minimum(left, 40 / grid_nu + 10 / xp.sqrt(grid_nu))
    span = left + xp.arccosh(1 + 40 / curvature)
    w = xp.log((curvature + grid_nu) / (2 * grid_nu)) - left + span * xp.linspace(0, 1, 256)
    log_m = special.logsumexp(log_density(w) - xp.exp(log_q - w), -1) + xp.log(span[..., 0] / 255)

    near = deficit < 0.5
    return xp.log(xp.where(near, -xp.log1p(-xp.where(near, deficit, 0)), -log_m))


def _table(nu: Any) -> Table:
    """The table for `log r` from −24 to 8. Beyond these ends the function is straight."""
    return tabulate(functools.partial(_log_minus_log, nu), -24.0, 8.0, 80)


@jax.jit
def _traced_tables(nu: Array) -> MaternTables:
    return jax.jvp(_table, (nu,), (jnp.ones_like(nu),))


def matern_tables(nu: Float[Array, ""]) -> MaternTables:
    """The table of `log(−log M)` for this ν, and the table of its derivative in ν."""
    if traced(nu):
        return _traced_tables(jax.lax.stop_gradient(nu))
    table = _table(nu)  # a concrete ν is not being differentiated
    return table, jax.tree.map(lambda x: to_device(np.zeros(x.shape)), table)


def _tabulated(r: Array, table: Table) -> tuple[Array, Array]:
    """M and dM/dr from the table."""
    safe = keep_positive(r)
    g, slope = table.with_slope(jnp.log(safe))
    minus_log = jnp.exp(jnp.minimum(g, 20))
    value = jnp.exp(-minus_log)
    return jnp.where(r == 0, 1, value), jnp.where(r == 0, 0, -value * minus_log * slope / safe)


def _closed_form(r: Array, nu: Array) -> tuple[Array, Array]:
    """M and dM/dr for ν = 1/2, 3/2, 5/2 or 7/2, where `M = (1 + a r + b r² + c r³) exp(−r)`."""
    order = nu - 0.5
    a = jnp.minimum(order, 1)
    b = jnp.where(order > 1, (order - 1) / (2 * order - 1), 0)
    c = jnp.where(order > 2, 1 / 15, 0)
    r = jnp.minimum(r, 1e4)  # or r³ could overflow, and give ∞ · 0
    decay = jnp.exp(-r)
    slope = (a - 1) + r * ((2 * b - a) + r * ((3 * c - b) - r * c))
    return (1 + r * (a + r * (b + r * c))) * decay, slope * decay


def _value_and_slope(r: Array, nu: Array, table: Table) -> tuple[Array, Array]:
    half_integer = (nu % 1 == 0.5) & (nu < 4)
    return jax.lax.cond(half_integer, lambda: _closed_form(r, nu), lambda: _tabulated(r, table))


@jax.custom_jvp
def matern(
    r: Float[Array, "*shape"], nu: Float[Array, ""], tables: MaternTables
) -> Float[Array, "*shape"]:
    """M(r). `tables` comes from `matern_tables(nu)`."""
    return _value_and_slope(r, nu, tables[0])[0]


@functools.partial(matern.defjvp, symbolic_zeros=True)
def _matern_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Written out so that reverse mode reads two tables instead of scattering into one.
    dr, dnu, _ = tangents
    value, by_r, by_nu = _with_slopes(*primals)
    tangent = jnp.zeros_like(value) if isinstance(dr, SymbolicZero) else by_r * dr
    return value, tangent if isinstance(dnu, SymbolicZero) else tangent + by_nu * dnu


def _by_nu(r: Array, value: Array, tables: MaternTables) -> Array:
    """dM/dν, given M."""
    log_r = jnp.log(keep_positive(r))
    minus_log = jnp.exp(jnp.minimum(tables[0](log_r), 20))
    return jnp.where(r == 0, 0, -value * minus_log * tables[1](log_r))


@jax.custom_jvp
def _with_slopes(r: Array, nu: Array, tables: MaternTables) -> tuple[Array, Array, Array]:
    """M, dM/dr and dM/dν."""
    value, slope = _value_and_slope(r, nu, tables[0])
    return value, slope, _by_nu(r, value, tables)


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _with_slopes_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # Closed forms hold at single values of ν, so the tables give each derivative in it.
    r, nu, tables = primals
    dr, dnu, _ = tangents
    nu = first_order_only(nu, "A Matérn kernel has derivatives in nu up to the second only.")
    dr = jnp.zeros_like(r) if isinstance(dr, SymbolicZero) else dr
    results, changes = jax.jvp(lambda r: _with_slopes.fun(r, nu, tables), (r,), (dr,))
    if isinstance(dnu, SymbolicZero):
        return results, changes

    def from_tables(tables: MaternTables) -> tuple[Array, Array, Array]:
        value, slope = _tabulated(r, tables[0])
        return value, slope, _by_nu(r, value, tables)

    d_tables = jax.jvp(_traced_tables, (nu,), (jnp.ones_like(nu),))[1]
    by_nu = jax.jvp(from_tables, (tables,), (d_tables,))[1]
    return results, tuple(change + each * dnu for change, each in zip(changes, by_nu))


def matern_of_square(
    r2: Float[Array, "*shape"], nu: Float[Array, ""], tables: MaternTables
) -> Float[Array, "*shape"]:
    """M as a function of r². For ν > 1 it has the right second derivative at r = 0."""
    curvature = safe_divide(1, 4 * jnp.maximum(nu - 1, 0))
    return matern(safe_sqrt(r2), nu, tables) - jnp.where(r2 == 0, curvature * r2, 0)
