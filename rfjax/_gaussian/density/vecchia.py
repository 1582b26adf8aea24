"""The density of many values: a part of low rank, and Vecchia's approximation for the rest.

Near neighbours cannot carry an effect that many values share, such as an offset for each sounding
or a weak, long structure. So the covariance is split as `K = U Uᵀ + R`. `U Uᵀ` is what the values
of each structure at its inducing points explain, and it is treated exactly. Only `R` is
approximated from neighbours (Vecchia 1988), as `R⁻¹ ≈ Wᵀ W` with a sparse `W`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance, matrix_of
from ..._numerics.linalg.arithmetic import dot
from ..._numerics.linalg.batched import cholesky, solve_lower
from ..._numerics.linalg.cholesky import cholesky_with_jitter
from ..._numerics.neighbours.local_systems import (
    KEEP_SOLVED,
    Columns,
    Matrix,
    innovation,
    map_systems,
    with_noise,
)
from ..._utils.arrays import epsilon
from ..._utils.modules import replace
from ..readings.data_covariance import between_entries
from ..readings.observations import Data
from .structures import gaussian_structures

# The noise of an inducing value, as a share of its variance. Without it, `R` would be singular at
# an exact datum that is an inducing point too.
INDUCING_NOISE = 1e-3


class Inducing(eqx.Module):
    """The points at which one structure of the kernel is treated exactly."""

    rows: Int[Array, " G"]  # of the data
    structure: int = eqx.field(static=True)
    complete: bool = eqx.field(static=True)  # whether they fix the structure at all the data


class VecchiaCovariance(NamedTuple):
    """The approximate covariance of the entries, ready to solve with."""

    members: Int[Array, "E m+1"]  # each entry's neighbours and then itself; −1 is none
    weights: Float[Array, "E m+1"]  # the nonzero entries of W
    basis: Float[Array, "E r"]  # U
    white_basis: Float[Array, "E r"]  # W U
    capacitance: Float[Array, "r r"]  # the Cholesky factor of I + (W U)ᵀ (W U)
    log_determinant: Float[Array, ""]

    def gram(self, columns: Columns) -> Float[Array, "k k"]:
        """`columnsᵀ K⁻¹ columns`, as a sum of squares.

        Woodbury's usual form, a difference, loses digits.
        """
        white = _sparse_product(self.members, self.weights, columns)
        half = solve_lower(self.capacitance, dot(self.white_basis.T, white))
        coefficients = solve_lower(self.capacitance, half, transpose=True)
        residual = white - dot(self.white_basis, coefficients)
        return dot(residual.T, residual) + dot(coefficients.T, coefficients)


def _map_neighbourhoods(
    function: Callable[[Matrix, Array], Any],
    covariance: Callable[[Data, Array], Matrix],
    data: Data,
    noise: Float[Array, " E"],
    members: Int[Array, "E m+1"],
) -> Any:
    """`function(matrix, members)` for each entry, with the matrix of its neighbours and itself."""
    data = replace(data, screened=True)

    def one(members: Int[Array, " m+1"]) -> Any:
        local = data.select(members)
        used = (members >= 0) & local.active()
        return function(with_noise(covariance(local, members), noise[members], used), members)

    # Reverse mode builds the small matrices again, but does not factorize them again.
    return map_systems(jax.vmap(one), members, members.shape[1], KEEP_SOLVED)


def _with_itself(neighbours: Int[Array, "E m"]) -> Int[Array, "E m+1"]:
    return jnp.column_stack([neighbours, jnp.arange(len(neighbours))])


def innovations(
    kernel: Covariance,
    data: Data,
    noise: Float[Array, " E"],
    columns: Columns,
    neighbours: Int[Array, "E m"],
) -> tuple[Columns, Float[Array, " E"]]:
    """Each entry's standardized residual and log variance given its neighbours; −1 is none.

    This is the whole approximation if there are no inducing points.
    """

    def residual(matrix: Matrix, members: Array) -> tuple[Array, Array]:
        return innovation(matrix, jnp.where(members[:, None] >= 0, columns[members], 0))

    def covariance(local: Data, _: Array) -> Matrix:
        return between_entries(kernel, local)

    return _map_neighbourhoods(residual, covariance, data, noise, _with_itself(neighbours))


def factorize(
    kernel: Covariance,
    data: Data,
    noise: Float[Array, " E"],
    neighbours: Int[Array, "E m"],
    inducing: tuple[Inducing, ...],
) -> VecchiaCovariance:
    """The approximation with inducing points. `kernel` is the standardized Gaussian correlation."""
    count = len(neighbours)
    size = neighbours.shape[1] + 1
    terms = gaussian_structures(kernel)
    bases = [_basis(terms[each.structure], data, each) for each in inducing]

    def remainder(local: Data, members: Array) -> Matrix:
        """R among the members."""
        matrix = between_entries(kernel, local)
        for each, basis in zip(inducing, bases):
            if each.complete:  # the same as below, at less cost
                matrix -= between_entries(terms[each.structure], local)
            else:
                matrix -= dot(basis[members], basis[members].T)
        return matrix

    def row_of_w(matrix: Matrix, members: Array) -> tuple[Array, Array]:
        weights, log_variance = innovation(matrix, jnp.eye(size))
        return jnp.where(members >= 0, weights, 0), log_variance

    members = _with_itself(neighbours)
    weights, log_variances = _map_neighbourhoods(row_of_w, remainder, data, noise, members)
    basis = jnp.hstack([jnp.zeros((count, 0)), *bases])
    white_basis = _sparse_product(members, weights, basis)
    capacitance = jnp.eye(basis.shape[1]) + dot(white_basis.T, white_basis)
    if inducing:
        capacitance = cholesky(capacitance)
    log_determinant = log_variances.sum() + 2 * jnp.log(jnp.diagonal(capacitance)).sum()
    return VecchiaCovariance(members, weights, basis, white_basis, capacitance, log_determinant)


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
    """`W columns`."""

    @jax.checkpoint  # or reverse mode would keep a copy of the columns for each neighbour
    def add(total: Columns, neighbour: tuple[Array, Array]) -> tuple[Columns, None]:
        index, weight = neighbour
        return total + weight[:, None] * columns[index], None

    return jax.lax.scan(add, jnp.zeros_like(columns), (members.T, weights.T))[0]
