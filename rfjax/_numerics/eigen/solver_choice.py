"""The eigensolvers, and the choice between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..linalg.arithmetic import dot, safe_divide
from ..linalg.batched import orthonormal
from ..linalg.operators import CoarseSpace, Eigenpairs, Matrix, Operator
from .davidson import davidson
from .lanczos import block_lanczos, krylov_size, largest_remaining
from .ties import SPARE, round_off

SOLVERS = ("auto", "dense", "krylov")

# The relative residual that the coarse space and Davidson must reach. Such a residual is made of
# modes with far smaller eigenvalues, so the eigenvalue is right to its square.
COARSE_RESIDUAL = 1e-4
DENSE_BLOCK = 900  # Up to about this order, the dense solver is faster than Lanczos.
MAX_POWER_STEPS = 6  # More would cost as much as the fallback to Lanczos.
TEST_VECTORS = 6  # random combinations of modes, whose residuals stand for those of all modes


def choose_solver(size: int, wanted: int, solver: str) -> str:
    """Resolve "auto".

    The dense solver is also taken if a Krylov space would fill the whole space.
    """
    krylov = krylov_size(wanted)
    if solver == "auto":
        return "krylov" if size > max(2 * krylov, 1000) else "dense"
    return solver if size >= 1.25 * krylov else "dense"


def solve(operator: Operator, wanted: int, returned: int, solver: str) -> Eigenpairs:
    """Eigenpairs by the fastest method that applies, with Lanczos as the fallback.

    The dense solver returns every pair, the others `returned` of them.
    """
    if solver == "dense":
        values, vectors = jnp.linalg.eigh(operator.dense(), symmetrize_input=False)
        negative = jnp.minimum(values, 0).sum()
        return Eigenpairs(values[::-1], vectors[:, ::-1], jnp.isfinite(values).all(), negative)
    operator = operator.prepared()
    if (space := operator.coarse_space()) is None:
        fast = davidson(operator, wanted, returned, COARSE_RESIDUAL)
    else:
        fast = _rayleigh_ritz(operator, space, wanted, returned)
    if fast is None:
        return block_lanczos(operator, wanted, returned)

    def failed(carry: tuple[Eigenpairs, Array]) -> Array:
        pairs, passes = carry
        return ~pairs.converged & (passes == 0)

    def fall_back(carry: tuple[Eigenpairs, Array]) -> tuple[Eigenpairs, Array]:
        _, passes = carry
        return block_lanczos(operator, wanted, returned, seed=passes), passes + 1

    # A loop of at most one pass, because vmap would run both branches of a `cond`. The seed ties
    # the body to the loop, or the compiler would hoist it out and run it always.
    return jax.lax.while_loop(failed, fall_back, (fast, jnp.array(0)))[0]


def _rayleigh_ritz(
    operator: Operator, space: CoarseSpace, wanted: int, returned: int
) -> Eigenpairs:
    """The leading eigenpairs of the coarse space, refined and tested in the whole space."""

    def leading_pairs(matrix: Array) -> Eigenpairs:
        small = "dense" if len(matrix) <= DENSE_BLOCK else "krylov"
        pairs = solve(Matrix(matrix), wanted, returned, choose_solver(len(matrix), wanted, small))
        return pairs._replace(values=pairs.values[:returned], vectors=pairs.vectors[:, :returned])

    parts = space.map(leading_pairs)
    blocks, per_block = parts.values.shape
    order = jnp.argsort(-parts.values.ravel())[:returned]
    block, place = jnp.divmod(order, per_block)
    in_block = (block[:, None] == jnp.arange(blocks))[..., None]
    vectors = space.lift(in_block * parts.vectors[block, :, place][:, None])
    values = parts.values[block, place]
    count = min(wanted + SPARE, returned)
    found, leading, passed, _ = _subspace_iteration(
        operator, values[:count], vectors[:, :count], wanted
    )
    values = values.at[:count].set(found)
    vectors = vectors.at[:, :count].set(leading)
    # A small residual shows a mode, but not that it is a leading one: the space may lack a mode of
    # shorter waves.
    passed &= largest_remaining(operator, leading) <= 1.001 * values[wanted - 1] + round_off(values)
    return Eigenpairs(values, vectors, parts.converged.all() & passed, parts.negative.sum())


class _Ritz(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    passed: Bool[Array, ""]
    steps: Int[Array, ""]


def _subspace_iteration(operator: Operator, values: Array, vectors: Array, wanted: int) -> _Ritz:
    """Refine Ritz pairs until they pass. A coarse space is least accurate at edges and corners."""

    def bounds(values: Array) -> Array:
        return COARSE_RESIDUAL * jnp.abs(values) + round_off(values)

    def step(last: _Ritz) -> _Ritz:
        image = operator.apply(last.vectors)
        values, rotation = jnp.linalg.eigh(dot(last.vectors.T, image))
        values = values[::-1]
        rotation = rotation[:, ::-1]
        vectors = dot(last.vectors, rotation)
        residuals = dot(image, rotation) - vectors * values
        passed = jnp.all((jnp.linalg.norm(residuals, axis=0) <= bounds(values))[:wanted])
        gains = jnp.where(values > 1e4 * round_off(values), safe_divide(1, values), 0)
        return _Ritz(values, orthonormal(vectors + residuals * gains), passed, last.steps + 1)

    # The squared residual of a combination with random signs is on average the sum of the modes'
    # squared residuals. So a few products test all modes, and often no step is needed.
    combinations = np.random.default_rng(0).choice([-1.0, 1.0], (len(values), TEST_VECTORS))
    combinations = (
        combinations * (jnp.arange(len(values)) < wanted)[:, None] / bounds(values)[:, None]
    )
    combined, scaled = jnp.split(
        dot(vectors, jnp.hstack([combinations, values[:, None] * combinations])), 2, axis=1
    )
    passed = jnp.sum((operator.apply(combined) - scaled) ** 2) <= TEST_VECTORS
    start = _Ritz(values, vectors, passed, jnp.array(0))
    return jax.lax.while_loop(lambda x: ~x.passed & (x.steps < MAX_POWER_STEPS), step, start)
