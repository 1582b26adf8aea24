"""Leading eigenpairs in a few wide products, for a matrix whose every product is costly.

Some of its columns give a low-rank stand-in (Nyström). That has nearly the same leading modes, and
preconditions the corrections to them (Davidson 1975).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.arithmetic import dot, hash_noise, safe_divide
from .._linalg.batched import cholesky, orthonormal, solve_lower
from .._linalg.operators import Eigenpairs, Operator
from .._utils.arrays import epsilon
from .ties import round_off

COLUMNS_PER_MODE = 15
MOST_COLUMNS = 3000
LEAST_PASSES = 4
MOST_PASSES = 14
# a few steps of the power method fall a little short
PROBES = 6
MOST_RIVAL = 0.85


class _State(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    probes: Float[Array, "N p"]  # a power iteration on what the stand-in misses
    residual: Float[Array, ""]  # the largest, over its bound
    rival: Float[Array, ""]  # under 1 if no mode outside the stand-in's first is a leading one
    exact: Bool[Array, ""]  # whether the last product was in full precision
    passes: Int[Array, ""]


def preconditioned(
    operator: Operator, wanted: int, returned: int, tolerance: float
) -> Eigenpairs | None:
    """None if the operator has no cheap columns, or too few."""
    size = operator.size
    k = max(returned, int(1.2 * wanted) + 2)
    count = min(COLUMNS_PER_MODE * max(wanted, 40), MOST_COLUMNS)
    if count < 3 * k or size < 6 * count:
        return None
    index = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
    if (columns := operator.columns(jnp.asarray(index))) is None:
        return None
    levels, modes = _stand_in(columns, index)
    later = jnp.arange(count)[:, None] >= k

    def near(gains: Array, x: Array) -> Array:
        weights = gains * dot(modes.T, x.astype(modes.dtype))
        return dot(modes, weights.astype(modes.dtype))

    def whitened(cut: Array, x: Array) -> Array:
        """`(cut − stand-in)^(−1/2) x`, away from its first k modes."""
        gains = jnp.where(later, jnp.abs(cut - levels[:, None]) ** -0.5, 0)
        return x / jnp.sqrt(cut) + near(gains - cut**-0.5, x)

    def step(state: _State) -> _State:
        cut = state.values[wanted - 1]
        probes = whitened(cut, state.probes)
        both = jnp.hstack([state.vectors, probes])
        exact = state.exact | (state.residual < 2) | (state.passes >= MOST_PASSES - 4)
        image = jax.lax.cond(exact, lambda: operator.apply(both), lambda: operator.rough(both))
        # Away from those modes the matrix is under the cut just if this operator is under 1.
        missed = whitened(cut, image[:, k:] - near(levels[:, None], probes))
        rival = jnp.where(levels[k] < cut, jnp.linalg.norm(missed, axis=0).max(), jnp.inf)

        values, turn = jnp.linalg.eigh(dot(state.vectors.T, image[:, :k]))
        values = values[::-1]
        turn = turn[:, ::-1]
        vectors = dot(state.vectors, turn)
        residuals = dot(image[:, :k], turn) - vectors * values
        bound = tolerance * jnp.abs(values) + round_off(values)
        worst = (jnp.linalg.norm(residuals, axis=0) / bound)[:wanted].max()
        # What the stand-in misses lies between 0 and about `rival * cut`, so allow for half of it.
        shifts = values - jnp.minimum(rival * cut, values / 2) / 2
        gaps = jnp.maximum(shifts - levels[:, None], 0.75 * (values - levels[:, None]))
        gains = jnp.where(later, 1 / jnp.maximum(gaps, values / 10), 1 / shifts)
        vectors = orthonormal(vectors + residuals / shifts + near(gains - 1 / shifts, residuals))
        return _State(values, vectors, orthonormal(missed), worst, rival, exact, state.passes + 1)

    def passed(state: _State) -> Array:
        return state.exact & (state.residual <= 1) & (state.passes >= LEAST_PASSES)

    def goes_on(state: _State) -> Array:
        return ~passed(state) & (state.rival < MOST_RIVAL) & (state.passes < MOST_PASSES)

    vectors = orthonormal(modes[:, :k].astype(float))
    probes = orthonormal(hash_noise(size * PROBES).reshape(size, PROBES))
    start = _State(levels[:k], vectors, probes, *map(jnp.array, (np.inf, 0.0, False, 0)))
    state = jax.lax.while_loop(goes_on, step, start)
    converged = passed(state) & (state.rival < MOST_RIVAL)
    return Eigenpairs(
        state.values[:returned], state.vectors[:, :returned], converged, jnp.zeros(())
    )


def _stand_in(columns: Float[Array, "N M"], index: np.ndarray) -> tuple[Array, Array]:
    """Its falling eigenvalues and its modes. Float32 does, since it only points the way."""
    corner = columns[index]
    ridge = max(1e-6, 100 * epsilon()) * jnp.trace(corner) / len(index) ** 0.5
    identity = jnp.eye(len(index))
    whitening = solve_lower(cholesky(corner + ridge * identity), identity).astype("float32")
    factor = dot(columns.astype("float32"), whitening.T)
    levels, turn = jnp.linalg.eigh(dot(factor.T, factor))
    levels = jnp.maximum(levels[::-1], 0)
    turn = turn[:, ::-1]
    return levels.astype(float), dot(factor, turn * safe_divide(1, jnp.sqrt(levels)))
