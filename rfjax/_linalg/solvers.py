"""The eigensolvers, and the choice between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .krylov import block_lanczos, capacity, largest_beside
from .operators import CoarseSpace, Eigenpairs, Matrix, Operator
from .spectra import round_off

SOLVERS = ("auto", "dense", "krylov")

# A residual outside the coarse space is made of modes with far smaller eigenvalues, so the
# eigenvalue is right to its square, and Nyström interpolation damps it once more.
COARSE_RESIDUAL = 1e-4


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
    space = operator.coarse(wanted)
    if space is None:
        return block_lanczos(operator, wanted, returned)
    pairs = _rayleigh_ritz(operator, space, wanted, returned)

    def fall_back(carry: tuple[Eigenpairs, Array]) -> tuple[Eigenpairs, Array]:
        return block_lanczos(operator, wanted, returned, seed=carry[1]), carry[1] + 1

    # A loop of at most one pass, because vmap would run both branches of a `cond`. The seed ties
    # the body to the loop, or the compiler would hoist it out and run it always.
    return jax.lax.while_loop(
        lambda carry: ~carry[0].converged & (carry[1] == 0), fall_back, (pairs, jnp.array(0))
    )[0]


def _rayleigh_ritz(
    operator: Operator, space: CoarseSpace, wanted: int, returned: int
) -> Eigenpairs:
    small = Matrix(space.matrix)
    pairs = solve(small, wanted, returned, choose_solver(small.size, wanted, "krylov"))
    values, vectors = pairs.values[:returned], space.lift(pairs.vectors[:, :returned])
    leading = vectors[:, :wanted]
    residuals = jnp.linalg.norm(operator.apply(leading) / values[:wanted] - leading, axis=0)
    passed = jnp.all(residuals <= COARSE_RESIDUAL + round_off(values) / jnp.abs(values[:wanted]))
    # A small residual shows a mode, but not that it leads: the space may lack shorter waves.
    passed &= largest_beside(operator, leading) <= 1.001 * values[wanted - 1] + round_off(values)
    return Eigenpairs(values, vectors, pairs.converged & passed, pairs.negative)
