"""Block Davidson iteration (Davidson 1975), for a matrix whose every product is costly.

Some of its columns give a Nyström approximation of low rank. That has nearly the same leading
modes, so it gives the start and preconditions the corrections. A few wide products then suffice.

A small residual shows that a vector is a mode, but not that it is a leading one. So a power
iteration runs alongside on the error of the approximation, to bound any mode that it has missed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._utils.arrays import epsilon
from ..linalg.arithmetic import dot, hash_noise, safe_divide
from ..linalg.batched import cholesky, orthonormal, solve_lower
from ..linalg.operators import Eigenpairs, Operator
from .ties import round_off

# All of these were set by trial. If the iteration fails, the caller falls back on Lanczos.
COLUMNS_PER_MODE = 15  # of the Nyström approximation
MAX_COLUMNS = 3000  # since its setup is cubic in them
MIN_PASSES = 4  # which the power iteration needs to give a useful bound
MAX_PASSES = 14
PROBES = 6  # vectors of the power iteration
# The bound on missed modes must be under 1. A few power steps underestimate it, hence the margin.
MAX_MISSED = 0.85


class _State(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    probes: Float[Array, "N p"]  # of the power iteration
    residual: Float[Array, ""]  # the largest, over its bound
    missed: Float[Array, ""]  # under 1 if no leading mode is missing
    exact: Bool[Array, ""]  # whether the last product was in full precision
    passes: Int[Array, ""]


def davidson(operator: Operator, wanted: int, returned: int, tolerance: float) -> Eigenpairs | None:
    """`returned` eigenpairs, of which the first `wanted` are tested against `tolerance`.

    It is None if the operator has no cheap columns, or is too small for the method to save work.
    """
    size = operator.size
    k = max(returned, int(1.2 * wanted) + 2)
    count = min(COLUMNS_PER_MODE * max(wanted, 40), MAX_COLUMNS)
    if count < 3 * k or size < 6 * count:
        return None
    index = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
    if (columns := operator.columns(jnp.asarray(index))) is None:
        return None
    approximate_values, approximate_modes = _nystrom(columns, index)
    later = jnp.arange(count)[:, None] >= k

    def in_approximate_modes(gains: Array, x: Array) -> Array:
        """`Φ diag(gains) Φᵀ x`, with the modes Φ of the approximation."""
        weights = gains * dot(approximate_modes.T, x.astype(approximate_modes.dtype))
        return dot(approximate_modes, weights.astype(approximate_modes.dtype))

    def whitened(cut: Array, x: Array) -> Array:
        """`(cut − approximation)^(−1/2) x`, without its first k modes."""
        gains = jnp.where(later, jnp.abs(cut - approximate_values[:, None]) ** -0.5, 0)
        return x / jnp.sqrt(cut) + in_approximate_modes(gains - cut**-0.5, x)

    def step(state: _State) -> _State:
        cut = state.values[wanted - 1]
        probes = whitened(cut, state.probes)
        both = jnp.hstack([state.vectors, probes])
        # Products are in float32 until the residual is nearly small enough.
        exact = state.exact | (state.residual < 2) | (state.passes >= MAX_PASSES - 4)
        image = jax.lax.cond(
            exact, lambda: operator.apply(both), lambda: operator.apply_in_float32(both)
        )
        # Outside those modes, all eigenvalues are under the cut if this operator's norm is under 1.
        error_image = whitened(
            cut, image[:, k:] - in_approximate_modes(approximate_values[:, None], probes)
        )
        missed = jnp.where(
            approximate_values[k] < cut, jnp.linalg.norm(error_image, axis=0).max(), jnp.inf
        )

        # Rayleigh-Ritz on the current vectors.
        values, rotation = jnp.linalg.eigh(dot(state.vectors.T, image[:, :k]))
        values = values[::-1]
        rotation = rotation[:, ::-1]
        vectors = dot(state.vectors, rotation)
        residuals = dot(image[:, :k], rotation) - vectors * values
        bound = tolerance * jnp.abs(values) + round_off(values)
        worst = (jnp.linalg.norm(residuals, axis=0) / bound)[:wanted].max()
        # Davidson's correction. The approximation's error has eigenvalues from 0 to about
        # `missed * cut`, so the shifts allow for half of that.
        shifts = values - jnp.minimum(missed * cut, values / 2) / 2
        gaps = jnp.maximum(
            shifts - approximate_values[:, None], 0.75 * (values - approximate_values[:, None])
        )
        gains = jnp.where(later, 1 / jnp.maximum(gaps, values / 10), 1 / shifts)
        vectors = orthonormal(
            vectors + residuals / shifts + in_approximate_modes(gains - 1 / shifts, residuals)
        )
        probes = orthonormal(error_image)
        return _State(values, vectors, probes, worst, missed, exact, state.passes + 1)

    def passed(state: _State) -> Array:
        return state.exact & (state.residual <= 1) & (state.passes >= MIN_PASSES)

    def continues(state: _State) -> Array:
        return ~passed(state) & (state.missed < MAX_MISSED) & (state.passes < MAX_PASSES)

    vectors = orthonormal(approximate_modes[:, :k].astype(float))
    probes = orthonormal(hash_noise(size * PROBES).reshape(size, PROBES))
    start = _State(
        values=approximate_values[:k],
        vectors=vectors,
        probes=probes,
        residual=jnp.array(np.inf),
        missed=jnp.array(0.0),
        exact=jnp.array(False),
        passes=jnp.array(0),
    )
    state = jax.lax.while_loop(continues, step, start)
    converged = passed(state) & (state.missed < MAX_MISSED)
    return Eigenpairs(
        state.values[:returned], state.vectors[:, :returned], converged, jnp.zeros(())
    )


def _nystrom(columns: Float[Array, "N M"], index: np.ndarray) -> tuple[Array, Array]:
    """The eigenvalues (descending) and modes of the Nyström approximation from these columns.

    Float32 is enough for a preconditioner.
    """
    corner = columns[index]
    jitter = max(1e-6, 100 * epsilon()) * jnp.trace(corner) / len(index) ** 0.5
    identity = jnp.eye(len(index))
    whitening = solve_lower(cholesky(corner + jitter * identity), identity).astype("float32")
    factor = dot(columns.astype("float32"), whitening.T)
    approximate_values, rotation = jnp.linalg.eigh(dot(factor.T, factor))
    approximate_values = jnp.maximum(approximate_values[::-1], 0)
    rotation = rotation[:, ::-1]
    return approximate_values.astype(float), dot(
        factor, rotation * safe_divide(1, jnp.sqrt(approximate_values))
    )
