"""The eigensolvers, and the choice between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.arithmetic import dot, safe_divide
from .._linalg.batched import orthonormal
from .._linalg.operators import CoarseSpace, Eigenpairs, Matrix, Operator
from .davidson import preconditioned
from .lanczos import block_lanczos, capacity, largest_beside
from .ties import SPARE, round_off

SOLVERS = ("auto", "dense", "krylov")

# A residual outside the coarse space is made of modes with far smaller eigenvalues, so the
# eigenvalue is right to its square, and Nyström interpolation damps it once more.
COARSE_RESIDUAL = 1e-4
DENSE_BLOCK = 900
POLISHING_STEPS = 6
MIXES = 6


def choose_solver(size: int, wanted: int, solver: str) -> str:
    """Resolve "auto". A Krylov space that would fill the whole space is the dense solver."""
    room = capacity(wanted)
    if solver == "auto":
        return "krylov" if size > max(2 * room, 1000) else "dense"
    return solver if size >= 1.25 * room else "dense"


def solve(operator: Operator, wanted: int, returned: int, solver: str) -> Eigenpairs:
    """The dense solver returns every pair, the others `returned` of them."""
    if solver == "dense":
        values, vectors = jnp.linalg.eigh(operator.dense(), symmetrize_input=False)
        negative = jnp.minimum(values, 0).sum()
        return Eigenpairs(values[::-1], vectors[:, ::-1], jnp.isfinite(values).all(), negative)
    operator = operator.prepared()
    if (space := operator.coarse()) is None:
        quick = preconditioned(operator, wanted, returned, COARSE_RESIDUAL)
    else:
        quick = _rayleigh_ritz(operator, space, wanted, returned)
    if quick is None:
        return block_lanczos(operator, wanted, returned)

    def failed(carry: tuple[Eigenpairs, Array]) -> Array:
        pairs, passes = carry
        return ~pairs.converged & (passes == 0)

    def fall_back(carry: tuple[Eigenpairs, Array]) -> tuple[Eigenpairs, Array]:
        _, passes = carry
        return block_lanczos(operator, wanted, returned, seed=passes), passes + 1

    # A loop of at most one pass, because vmap would run both branches of a `cond`. The seed ties
    # the body to the loop, or the compiler would hoist it out and run it always.
    return jax.lax.while_loop(failed, fall_back, (quick, jnp.array(0)))[0]


def _rayleigh_ritz(
    operator: Operator, space: CoarseSpace, wanted: int, returned: int
) -> Eigenpairs:
    def leading_pairs(matrix: Array) -> Eigenpairs:
        small = "dense" if len(matrix) <= DENSE_BLOCK else "krylov"
        pairs = solve(Matrix(matrix), wanted, returned, choose_solver(len(matrix), wanted, small))
        return pairs._replace(values=pairs.values[:returned], vectors=pairs.vectors[:, :returned])

    parts = space.map(leading_pairs)
    (blocks, each) = parts.values.shape
    order = jnp.argsort(-parts.values.ravel())[:returned]
    block, place = jnp.divmod(order, each)
    own = (block[:, None] == jnp.arange(blocks))[..., None]
    vectors = space.lift(own * parts.vectors[block, :, place][:, None])
    values = parts.values[block, place]
    count = min(wanted + SPARE, returned)
    found, leading, passed, _ = _polished(operator, values[:count], vectors[:, :count], wanted)
    values = values.at[:count].set(found)
    vectors = vectors.at[:, :count].set(leading)
    # A small residual shows a mode, but not that it leads: the space may lack shorter waves.
    passed &= largest_beside(operator, leading) <= 1.001 * values[wanted - 1] + round_off(values)
    return Eigenpairs(values, vectors, parts.converged.all() & passed, parts.negative.sum())


class _Ritz(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "N k"]
    passed: Bool[Array, ""]
    steps: Int[Array, ""]


def _polished(operator: Operator, values: Array, vectors: Array, wanted: int) -> _Ritz:
    """The power method, which soon removes what a coarse space lacks at edges and corners."""

    def bounds(values: Array) -> Array:
        return COARSE_RESIDUAL * jnp.abs(values) + round_off(values)

    def step(last: _Ritz) -> _Ritz:
        image = operator.apply(last.vectors)
        values, turn = jnp.linalg.eigh(dot(last.vectors.T, image))
        values = values[::-1]
        turn = turn[:, ::-1]
        vectors = dot(last.vectors, turn)
        residuals = dot(image, turn) - vectors * values
        passed = jnp.all((jnp.linalg.norm(residuals, axis=0) <= bounds(values))[:wanted])
        gains = jnp.where(values > 1e4 * round_off(values), safe_divide(1, values), 0)
        return _Ritz(values, orthonormal(vectors + residuals * gains), passed, last.steps + 1)

    # The residual of a random mix has the sum of their squares, so a few products test them all.
    mixes = np.random.default_rng(0).choice([-1.0, 1.0], (len(values), MIXES))
    mixes = mixes * (jnp.arange(len(values)) < wanted)[:, None] / bounds(values)[:, None]
    mixed, scaled = jnp.split(dot(vectors, jnp.hstack([mixes, values[:, None] * mixes])), 2, axis=1)
    passed = jnp.sum((operator.apply(mixed) - scaled) ** 2) <= MIXES
    start = _Ritz(values, vectors, passed, jnp.array(0))
    return jax.lax.while_loop(lambda x: ~x.passed & (x.steps < POLISHING_STEPS), step, start)
