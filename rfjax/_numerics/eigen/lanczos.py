"""Leading eigenpairs by thick-restart block Lanczos with full reorthogonalization."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..._utils.arrays import epsilon
from ..._utils.backend import on_cpu
from ..linalg.arithmetic import dot, hash_noise, safe_divide
from ..linalg.operators import Eigenpairs, Operator
from .ties import clusters, residual_bound, significant

MAX_CYCLES = 60  # A covariance needs one or two, so this many means that it will not converge.
PROBE_STEPS = 20  # of `largest_remaining`: enough to find an eigenvalue that stands out
# Pairs of a number of modes and the block width below it. Wider blocks multiply faster, but need a
# larger Krylov space. The pairs were set by trial.
WIDTHS = ((300, 16), (1000, 32), (math.inf, 64))


def block_layout(wanted: int) -> tuple[int, int]:
    """The block width, and the blocks in one cycle: by trial, enough for most covariances."""
    width = next(width for below, width in WIDTHS if wanted < below)
    if not on_cpu():  # On an accelerator, a narrow product takes as long as the widest.
        width = WIDTHS[-1][1]
    return width, math.ceil(2.55 * wanted / width) + 5


def krylov_size(wanted: int) -> int:
    """The number of vectors that are held at once. The operator's order must be well above it."""
    width, steps = block_layout(wanted)
    return width * (steps + 1)


class _State(NamedTuple):
    basis: Float[Array, "steps+1 b N"]  # by rows; the last block is where the next cycle starts
    values: Float[Array, " c"]
    ritz: Float[Array, "c c"]  # Ritz vectors as coefficients on the basis
    passed: Bool[Array, ""]  # the residual test
    done: Bool[Array, ""]  # passed, and no further copy of a tied eigenvalue can be missing
    cycle: Int[Array, ""]
    starts: Int[Array, ""]  # random blocks fed in so far


def _orthonormalize(block: Array) -> tuple[Array, Array]:
    """`block = r · rows`: by Cholesky, which is faster, or by QR if the rank is low."""
    factor = jnp.linalg.cholesky(dot(block, block.T))
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    well_conditioned = jnp.abs(factor).max() * jnp.abs(inverse).max() < epsilon() ** -0.25
    return jax.lax.cond(
        well_conditioned,
        lambda: (dot(inverse, block), factor),
        lambda: tuple(x.T for x in jnp.linalg.qr(block.T)),
    )


def _project_out(basis: Array, block: Array, first: Array | int, last: Array) -> tuple[Array, ...]:
    """Remove basis blocks `first` to `last` from `block`; also return what was removed."""
    steps, width, size = basis.shape
    if not on_cpu():  # One wide product takes less time than a few of the narrow ones below.
        index = jnp.arange(steps * width) // width
        rows = basis.reshape(-1, size)
        removed = jnp.where((first <= index) & (index <= last), dot(block, rows.T), 0)
        return block - dot(removed, rows), removed

    def body(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        block, removed = carry
        overlap = dot(block, basis[i].T)
        return block - dot(overlap, basis[i]), removed.at[:, i].set(overlap)

    block, removed = jax.lax.fori_loop(
        first, last + 1, body, (block, jnp.zeros((width, steps, width)))
    )
    return block, removed.reshape(width, -1)


def _extend(basis: Array, block: Array, recent: Array, last: Array) -> tuple[Array, Array, Array]:
    """Split `block` into `c · basis + r · new`, with `new` orthonormal and orthogonal to the basis.

    The first pass removes the recent blocks, which is enough in exact arithmetic. Full passes
    follow until one changes little: usually one, and more when the Krylov space is exhausted.
    """

    def sweep(carry: Any) -> Any:
        block, c, r, _, passes = carry
        block, removed = _project_out(basis, block, jnp.where(passes == 0, recent, 0), last)
        block, step = _orthonormalize(block)
        unsettled = (passes == 0) | (jnp.sum(removed**2) > 0.25)
        return block, c + dot(r, removed), dot(r, step), unsettled, passes + 1

    def continues(carry: Any) -> Array:
        *_, unsettled, passes = carry
        return unsettled & (passes < 8)

    width = len(block)
    c = jnp.zeros((width, len(basis) * width))
    r = jnp.eye(width)
    start = block, c, r, jnp.array(True), jnp.array(0)
    new, c, r, unsettled, _ = jax.lax.while_loop(continues, sweep, start)
    return new, jnp.where(unsettled, jnp.nan, c), r


def _combine(basis: Array, coefficients: Array) -> Array:
    """The Ritz vectors with these coefficients, as rows."""
    return dot(
        jax.lax.optimization_barrier(coefficients.T), basis[:-1].reshape(len(coefficients), -1)
    )


def block_lanczos(
    operator: Operator, wanted: int, returned: int, seed: Array | int = 0
) -> Eigenpairs:
    """`returned` Ritz pairs, of which the first `wanted` must pass the residual test."""
    width, steps = block_layout(wanted)
    size = operator.size
    order = width * steps
    kept = (2 * steps) // 3

    def noise(index: Array) -> Array:
        return hash_noise(size * width, seed + index).reshape(width, size)

    def restart(state: _State) -> tuple[Array, Array]:
        """Keep the leading Ritz vectors as the first blocks (Wu and Simon 2000)."""
        vectors = _combine(state.basis, state.ritz[:, : kept * width])
        blocks = vectors.reshape(kept, width, size)
        values = jnp.where(jnp.arange(order) < kept * width, state.values, 0)
        return state.basis.at[:kept].set(blocks).at[kept].set(state.basis[-1]), jnp.diag(values)

    def cycle(state: _State) -> _State:
        first = jnp.where(state.cycle == 0, 0, kept)
        basis, projected = jax.lax.cond(
            state.cycle == 0,
            lambda: (state.basis, jnp.zeros((order, order))),
            lambda: restart(state),
        )

        def step(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Make block j + 1 from block j, or from random numbers if the cycle starts anew."""
            basis, projected, _ = carry
            fresh = j < first
            random = noise(state.cycle * (steps + 1) + j + 2)
            product = jax.lax.cond(fresh, lambda: random, lambda: operator.apply(basis[j].T).T)
            # Noise at round-off keeps the block's rank full when the Krylov space is exhausted.
            scale = jnp.abs(product).max()
            block = product * safe_divide(1, scale) + epsilon() * random
            block, row, r = _extend(basis, block, jnp.where(j <= first, 0, j - 1), j)
            row = jnp.where(fresh, 0, scale * row[:, :order])
            place = jnp.where(fresh, first, j) * width
            projected = jax.lax.dynamic_update_slice_in_dim(projected, row, place, axis=0)
            return basis.at[j + 1].set(block), projected, scale * r.T

        begin = first - ((state.cycle == 0) | state.passed)
        basis, projected, coupling = jax.lax.fori_loop(
            begin, steps, step, (basis, projected, jnp.zeros((width, width)))
        )
        values, ritz = jnp.linalg.eigh(projected, UPLO="L", symmetrize_input=False)
        values = values[::-1]
        ritz = ritz[:, ::-1]
        residuals = jnp.linalg.norm(dot(safe_divide(coupling, values[0]), ritz[-width:]), axis=0)
        label = clusters(values)
        passed = jnp.all(
            (values[0] * residuals <= residual_bound(values)) | (label > label[wanted - 1])
        )

        # One random block finds at most `width` copies of an eigenvalue. If that many were found
        # above the cut, there may be more, and the next cycle starts from a new random block.
        starts = state.starts + state.passed
        above = (label < label[wanted - 1]) & significant(values)
        copies = jnp.sum((label[:wanted, None] == label[:wanted]) & above[:wanted], axis=1).max()
        done = passed & (copies < starts * width)
        return _State(basis, values, ritz, passed, done, state.cycle + 1, starts)

    def continues(state: _State) -> Array:
        return ~state.done & (state.cycle < MAX_CYCLES) & jnp.isfinite(state.values[0])

    start = _State(
        basis=jnp.zeros((steps + 1, width, size)),
        values=jnp.zeros(order),
        ritz=jnp.zeros((order, order)),
        passed=jnp.array(False),
        done=jnp.array(False),
        cycle=jnp.array(0),
        starts=jnp.array(0) + 1,
    )
    state = jax.lax.while_loop(continues, cycle, start)
    vectors = _combine(state.basis, state.ritz[:, :returned]).T
    return Eigenpairs(
        state.values[:returned], vectors, state.done, jnp.minimum(state.values, 0).sum()
    )


def largest_remaining(operator: Operator, known: Float[Array, "N k"]) -> Float[Array, ""]:
    """A lower bound on the largest eigenvalue outside the orthonormal `known`, by plain Lanczos.

    The start is random, so an eigenvalue that stands out from the rest is very rarely missed
    (Kuczyński and Woźniakowski 1992).
    """

    def deflated(x: Array) -> Array:
        return x - dot(known, dot(x, known))

    def step(carry: Any, _: None) -> Any:
        earlier, x, coupling = carry
        image = operator.apply(x[:, None])[:, 0]
        alpha = jnp.sum(x * image)
        image = deflated(image - alpha * x - coupling * earlier)
        coupling = jnp.linalg.norm(image)
        return (x, safe_divide(image, coupling), coupling), (alpha, coupling)

    start = deflated(hash_noise(operator.size))
    carry = 0 * start, start / jnp.linalg.norm(start), jnp.zeros(())
    _, (diagonal, couplings) = jax.lax.scan(step, carry, length=PROBE_STEPS)
    matrix = jnp.diag(diagonal) + jnp.diag(couplings[:-1], -1)
    return jnp.linalg.eigvalsh(matrix, symmetrize_input=False)[-1]
