"""Leading eigenpairs in a few wide products, for a matrix whose every product is costly.

Some of its columns give a low-rank stand-in (Nyström). That has nearly the same leading modes, and
preconditions the corrections to them (Davidson 1975).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import epsilon
from .arithmetic import dot, hash32, safe_divide
from .dense import cholesky, orthonormal, solve_lower
from .operators import Eigenpairs, Operator
from .spectra import round_off

COLUMNS_PER_MODE, MOST_COLUMNS = 15, 3000
ROUGH_PASSES, MOST_PASSES = 2, 8
PROBES = 6


class _State(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    probes: Float[Array, "N p"]  # a power iteration on what the stand-in misses
    residual: Float[Array, ""]  # the largest, over its bound
    leading: Bool[Array, ""]
    passes: Int[Array, ""]


def preconditioned(
    operator: Operator, wanted: int, returned: int, tolerance: float
) -> Eigenpairs | None:
    """None if the operator has no cheap columns, or too few."""
    size, k = operator.size, max(returned, int(1.2 * wanted) + 2)
    count = min(COLUMNS_PER_MODE * max(wanted, 40), MOST_COLUMNS)
    if count < 3 * k or size < 6 * count:
        return None
    index = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
    if (columns := operator.columns(jnp.asarray(index))) is None:
        return None
    levels, modes = _stand_in(columns, index)

    def near(gains: Array, x: Array) -> Array:
        weights = gains * dot(modes.T, x.astype(modes.dtype))
        return dot(modes, weights.astype(modes.dtype))

    def step(state: _State) -> _State:
        both = jnp.hstack([state.vectors, state.probes])
        image = jax.lax.cond(
            state.passes < ROUGH_PASSES, lambda: operator.rough(both), lambda: operator.apply(both)
        )
        values, turn = jnp.linalg.eigh(dot(state.vectors.T, image[:, :k]))
        values, turn = values[::-1], turn[:, ::-1]
        vectors = dot(state.vectors, turn)
        residuals = dot(image[:, :k], turn) - vectors * values
        bound = tolerance * jnp.abs(values) + round_off(values)
        gaps = jnp.maximum(values - levels[:, None], values / 10)
        gains = jnp.where(jnp.arange(count)[:, None] < k, 0, 1 / gaps - 1 / values)
        vectors = orthonormal(vectors + residuals / values + near(gains, residuals))
        missed = image[:, k:] - near(levels[:, None], state.probes)
        # By Weyl's inequality no further eigenvalue passes the stand-in's by more than it misses.
        leading = levels[k] + 1.5 * jnp.linalg.norm(missed, axis=0).max() < values[wanted - 1]
        worst = (jnp.linalg.norm(residuals, axis=0) / bound)[:wanted].max()
        return _State(values, vectors, orthonormal(missed), worst, leading, state.passes + 1)

    def goes_on(state: _State) -> Array:
        unsure = (state.passes <= ROUGH_PASSES) | (state.residual > 1)
        return unsure & state.leading & (state.passes < MOST_PASSES)

    noise = hash32(jnp.arange(size * PROBES, dtype="uint32")).astype(float) / 2.0**32 - 0.5
    vectors, probes = map(orthonormal, (modes[:, :k].astype(float), noise.reshape(size, PROBES)))
    state = _State(jnp.zeros(k), vectors, probes, jnp.array(jnp.inf), jnp.array(True), jnp.array(0))
    state = jax.lax.while_loop(goes_on, step, state)
    converged = state.leading & (state.residual <= 1)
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
    levels, turn = jnp.maximum(levels[::-1], 0), turn[:, ::-1]
    return levels.astype(float), dot(factor, turn * safe_divide(1, jnp.sqrt(levels)))
