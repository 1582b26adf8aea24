"""The leading modes of a covariance operator, with a derivative that holds at tied eigenvalues.

An expansion needs `B = Φ Λ^(−1/2)`. With `E_ij = φ_iᵀ dK φ_j`, the derivative is `dB = Φ G`:

    G_ij = E_ij λ_j^(−1/2) / (λ_j − λ_i)                  λ_i apart from λ_j, kept or not
    G_ij = E_ij (λ_i^(−1/2) − λ_j^(−1/2)) / (λ_i − λ_j)   i and j in one cluster, i = j included

This is the usual derivative at simple eigenvalues, and gives the exact derivative of `B Bᵀ` at
tied ones, where differentiating `eigh` does not. An iterative solver has no discarded modes; their
share comes from a linear solve on the complement of the kept ones.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._utils.arrays import epsilon, module_of, traced
from ..linalg.arithmetic import dot, first_order_only, safe_divide
from ..linalg.operators import Eigenpairs, Matrix, Operator
from .solver_choice import solve
from .ties import SPARE, clusters, significant

# Of conjugate gradients in the derivative. Beyond it the derivative is NaN.
MAX_ITERATIONS = 500
_NO_SECOND_DERIVATIVE = (
    "An eigenproblem has first derivatives only. Build the expansion once, outside, and call its "
    "with_field inside, which has them all."
)


class Modes(NamedTuple):
    values: Float[Array, " k"]  # descending, and 0 where at round-off or negative
    whitening: Float[Array, "N k"]  # Φ Λ^(−1/2), and 0 where the value is
    converged: Bool[Array, ""]
    negative: Float[Array, ""]  # the sum of the negative eigenvalues that the solver saw


def leading_modes(operator: Operator, wanted: int, solver: str) -> Modes:
    """The first `wanted` modes and up to `SPARE` more, which are exact only if tied to those."""
    dynamic, static = eqx.partition(operator, eqx.is_inexact_array)
    values, whitening, converged, negative = _modes(
        dynamic, static=static, wanted=wanted, solver=solver
    )
    return Modes(values, whitening, converged > 0, negative)


def matrix_modes(matrix: Float[Array, "n n"]) -> Modes:
    """All modes of a small matrix, on the host if it is concrete."""
    if traced(matrix):
        return leading_modes(Matrix(matrix), len(matrix), "dense")
    values, vectors = np.linalg.eigh(np.asarray(matrix, np.float64))
    pairs = Eigenpairs(values[::-1], vectors[:, ::-1], np.True_, np.minimum(values, 0).sum())  # type: ignore[arg-type]
    return Modes(*_truncate(pairs, len(values)))


def _truncate(pairs: Eigenpairs, count: int) -> tuple[Array, ...]:
    """The fields of `Modes`. All are floats, as a custom derivative needs."""
    xp = module_of(pairs.values)
    values = pairs.values[:count]
    values = xp.where(significant(values) | xp.isnan(values), values, 0)
    whitening = pairs.vectors[:, :count] * safe_divide(1, xp.sqrt(values))
    return values, whitening, pairs.converged.astype(values.dtype), pairs.negative


@eqx.filter_custom_jvp
def _modes(dynamic: Any, *, static: Any, wanted: int, solver: str) -> tuple[Array, ...]:
    operator = eqx.combine(dynamic, static)
    count = min(wanted + SPARE, operator.size)
    return _truncate(solve(operator, wanted, count, solver), count)


@_modes.def_jvp
def _modes_jvp(primals: Any, tangents: Any, *, static: Any, wanted: int, solver: str) -> Any:
    dynamic = first_order_only(primals[0], _NO_SECOND_DERIVATIVE)
    operator = eqx.combine(dynamic, static)
    count = min(wanted + SPARE, operator.size)
    prepared = operator if solver == "dense" else operator.prepared()
    # The extra Ritz pairs precondition the solve on the complement.
    pairs = solve(prepared, wanted, 5 * count // 2, solver)
    result = _truncate(pairs, count)
    values = result[0]
    vectors = pairs.vectors[:, :count]

    def product(dynamic: Any) -> Array:
        return eqx.combine(dynamic, static).apply(vectors)

    _, change = eqx.filter_jvp(product, (dynamic,), tangents)
    change = jnp.zeros_like(vectors) if change is None else change

    # The modes that are exact: the wanted ones, and those tied to them.
    label = clusters(pairs.values)
    exact = label <= label[wanted - 1]
    kept = exact[:count] & (values > 0)
    known = pairs.vectors if solver == "dense" else vectors * exact[:count]
    others = pairs.values[: known.shape[1], None]
    root = jnp.sqrt(jnp.where(kept, values, 1))
    other_root = jnp.sqrt(jnp.where(others > 0, others, 1))
    # G / E, by the two formulas at the top of this file.
    factor = jnp.where(
        label[: len(others), None] == label[:count],
        -1 / (other_root * root) / (other_root + root),
        safe_divide(1 / root, values - others),
    )
    coupling = dot(known.T, change)
    d_whitening = dot(known, coupling * jnp.where(kept, factor, 0))
    if solver != "dense":
        # A cluster that runs past the spare modes is incomplete, so it has no exact derivative.
        solvable = kept & (label[:count] < label[count])
        rest = (change - dot(known, coupling)) * solvable
        share = _solve_complement(prepared, pairs, exact, jnp.where(solvable, values, 0), rest)
        d_whitening += share / root
    d_values = jnp.where(kept, jnp.diagonal(coupling), 0)
    # Without convergence the rule would give a wrong number. A derivative can only signal NaN.
    one_or_nan = jnp.where(pairs.converged, 1, jnp.nan)
    return result, (
        d_values * one_or_nan,
        d_whitening * one_or_nan,
        *map(jnp.zeros_like, result[2:]),
    )


def _solve_complement(
    operator: Operator,
    pairs: Eigenpairs,
    exact: Bool[Array, " r"],
    shifts: Float[Array, " k"],
    right: Float[Array, "N k"],
) -> Float[Array, "N k"]:
    """Solve `(λ_j − K) x_j = right_j` on the complement of the exact modes, by conjugate gradients.

    The system is definite there. The remaining Ritz pairs are the preconditioner.
    """
    ritz = pairs.vectors
    active = shifts > 0
    # The rest of the spectrum lies between 0 and about the last Ritz value.
    inverse = safe_divide(1, shifts - jnp.clip(pairs.values[-1], 0, shifts) / 2)
    gains = jnp.where(exact[:, None], 0, safe_divide(1, shifts - pairs.values[:, None])) * active
    tolerance = max(1e-6, 300 * epsilon())

    def precondition(residual: Array) -> Array:
        return residual * inverse + dot(ritz, (gains - inverse) * dot(ritz.T, residual))

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=0)

    def conjugate_gradients(_: Any, right: Array) -> Array:
        scale = jnp.abs(right).max(axis=0)
        right = right * safe_divide(1, scale)
        floor = (32 * epsilon()) ** 2 * inner(right, right) * inverse
        # In reverse mode most of `right` lies in the exact modes. Remove that part, since its
        # round-off would be larger than the rest.
        right -= dot(ritz, exact[:, None] * dot(ritz.T, right))
        direction = precondition(right)
        start = inner(right, direction)
        goal = tolerance**2 * start + floor

        def step(carry: Any) -> Any:
            x, residual, direction, energy, iteration = carry
            image = shifts * direction - operator.apply(direction)
            length = jnp.where(energy > goal, safe_divide(energy, inner(direction, image)), 0)
            residual -= length * image
            search = precondition(residual)
            new = inner(residual, search)
            update = search + safe_divide(new, energy) * direction
            return x + length * direction, residual, update, new, iteration + 1

        def continues(carry: Any) -> Array:
            *_, energy, iteration = carry
            return jnp.any(energy > goal) & (iteration < MAX_ITERATIONS)

        first = jnp.zeros_like(right), right, direction, start, jnp.array(0)
        x, _, _, energy, _ = jax.lax.while_loop(continues, step, first)
        return jnp.where(energy <= goal, x * scale, jnp.nan)

    return jax.lax.custom_linear_solve(
        lambda x: shifts * x - operator.apply(x), right, conjugate_gradients, symmetric=True
    )
