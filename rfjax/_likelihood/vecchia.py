"""The density of many values: a part of low rank, and Vecchia's approximation for the rest.

Near neighbours cannot carry an effect that many values share, such as an offset for each sounding
or a weak, long structure. So the covariance is split as `K = U Uᵀ + R`. `U Uᵀ` is what the values
of each structure at its inducing points explain, and it is treated exactly. Only `R` is
approximated from neighbours (Vecchia 1988), as `R⁻¹ ≈ Wᵀ W` with a sparse `W`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kernels.covariance import Covariance, matrix_of
from .._kriging.data_covariance import between_entries, with_noise
from .._kriging.observations import Data
from .._linalg.arithmetic import dot
from .._linalg.batched import cholesky, solve_lower
from .._linalg.cholesky import cholesky_with_jitter
from .._neighbours.conditional_normal import KEEP_SOLVED, Columns, innovation
from .._utils.arrays import epsilon
from .._utils.backend import device_block_size
from .._utils.modules import replace
from .._utils.points import BLOCK_NUMBERS, map_rows
from .structures import gaussian_structures

# The noise of an inducing value, as a share of its variance. Without it, `R` would be singular at
# an exact datum that is an inducing point too.
INDUCING_NOISE = 1e-3


class Inducing(eqx.Module):
    """The points at which one structure of the kernel is treated exactly."""

    rows: Int[Array, " G"]  # of the data
    structure: int = eqx.field(static=True)
    complete: bool = eqx.field(static=True)  # whether they fix the structure at all the data


class Factor(NamedTuple):
    """The approximate covariance of the entries, ready to solve with."""

    members: Int[Array, "E m+1"]  # each entry's neighbours and then itself; −1 is none
    weights: Float[Array, "E m+1"]  # the nonzero entries of W
    basis: Float[Array, "E r"]  # U
    white_basis: Float[Array, "E r"]  # W U
    capacitance: Float[Array, "r r"]  # the Cholesky factor of I + (W U)ᵀ (W U)
    log_determinant: Float[Array, ""]

    def gram(self, columns: Columns) -> Float[Array, "k k"]:
        """`columnsᵀ K⁻¹ columns`, as a sum of squares. Woodbury's own form is a difference."""
        white = _sparse_product(self.members, self.weights, columns)
        half = solve_lower(self.capacitance, dot(self.white_basis.T, white))
        coefficients = solve_lower(self.capacitance, half, transpose=True)
        left = white - dot(self.white_basis, coefficients)
        return dot(left.T, left) + dot(coefficients.T, coefficients)


def factorize(
    kernel: Covariance,
    data: Data,
    noise: Float[Array, " E"],
    neighbours: Int[Array, "E m"],
    inducing: tuple[Inducing, ...],
) -> Factor:
    """`kernel` is the correlation of the standardized Gaussian field."""
    count = len(neighbours)
    size = neighbours.shape[1] + 1
    terms = gaussian_structures(kernel)
    bases = [_basis(terms[each.structure], data, each) for each in inducing]

    def one(members: Int[Array, " size"]) -> tuple[Array, Array]:
        used = members >= 0
        local = replace(data, entries=data.entries[members], screened=True)
        matrix = between_entries(kernel, local)
        for each, basis in zip(inducing, bases):
            if each.complete:  # the same as below, at less cost
                matrix -= between_entries(terms[each.structure], local)
            else:
                matrix -= dot(basis[members], basis[members].T)
        matrix = with_noise(matrix, noise[members], used & local.active())
        weights, log_variance = innovation(matrix, jnp.eye(size))
        return jnp.where(used, weights, 0), log_variance

    members = jnp.column_stack([neighbours, jnp.arange(count)])
    most = max(device_block_size(BLOCK_NUMBERS) // (4 * size**2), 1)
    weights, log_variances = map_rows(jax.vmap(one), members, most, KEEP_SOLVED)
    basis = jnp.hstack([jnp.zeros((count, 0)), *bases])
    white_basis = _sparse_product(members, weights, basis)
    capacitance = jnp.eye(basis.shape[1]) + dot(white_basis.T, white_basis)
    if inducing:
        capacitance = cholesky(capacitance)
    log_determinant = log_variances.sum() + 2 * jnp.log(jnp.diagonal(capacitance)).sum()
    return Factor(members, weights, basis, white_basis, capacitance, log_determinant)


def _basis(term: Covariance, data: Data, inducing: Inducing) -> Float[Array, "E r"]:
    """The covariance of the entries with the term's whitened values at the inducing points."""
    points = data.sites.take(inducing.rows)
    rank = len(points) * term.components
    cross = matrix_of(term, data.sites, points).reshape(len(data.sites), -1, rank)
    among = cross[inducing.rows].reshape(rank, rank)
    share = epsilon() ** 0.75 if inducing.complete else INDUCING_NOISE
    factor = cholesky_with_jitter(among + share * jnp.diag(jnp.diagonal(among)))
    whitening = solve_lower(factor, jnp.eye(rank)).T
    return dot(jnp.where(data.active()[:, None], data.gather(cross), 0), whitening)


def _sparse_product(
    members: Int[Array, "E size"], weights: Float[Array, "E size"], columns: Columns
) -> Columns:
    @jax.checkpoint  # or reverse mode would keep a copy of the columns for each neighbour
    def add(total: Columns, neighbour: tuple[Array, Array]) -> tuple[Columns, None]:
        index, weight = neighbour
        return total + weight[:, None] * columns[index], None

    return jax.lax.scan(add, jnp.zeros_like(columns), (members.T, weights.T))[0]
