"""Rotating a sampler's variables so that the Karhunen-Loève ones come first.

For any Q with orthonormal columns, `η + Q(ξ − Qᵀη)` is standard normal. Here Q holds the leading
right singular vectors of the sampler's linear map.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._gaussian.linear_map import LinearMap, pulled_back
from .._numerics.eigen.leading_modes import leading_modes
from .._numerics.eigen.sign_convention import probe_overlaps, relative_positions
from .._numerics.eigen.solver_choice import choose_solver
from .._numerics.eigen.ties import fix_basis
from .._numerics.linalg.arithmetic import dot
from .._numerics.linalg.operators import Operator
from .._utils.compiling import jit
from .._utils.points import Points, map_rows


class _OutputCovariance(Operator):
    """The covariance of the outputs, component by component."""

    linear: LinearMap
    components: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.components * self.linear.outputs

    def weights(self, rows: Float[Array, "k N"]) -> Float[Array, "k M"]:
        sums = rows.reshape(len(rows), self.components, -1).T
        return pulled_back(self.linear.at_outputs, self.linear.terms, sums)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        def product(rows: Array) -> Array:
            return self.linear.at_outputs(self.weights(rows)).T.reshape(rows.shape)

        return map_rows(product, vectors.T, self.linear.block).T


@jit
def directions(
    linear: LinearMap, n: int, count: int
) -> tuple[Float[Array, "m M"], Bool[Array, ""]]:
    """The rows of Qᵀ, with the signs that `eole` gives its modes, and whether they converged."""
    operator = _OutputCovariance(linear, n)
    points = linear.points
    modes = leading_modes(operator, count, choose_solver(operator.size, count, "auto"))
    centres = Points(points.origin, linear.averaged(points.offsets[..., None])[..., 0])
    overlaps = probe_overlaps(modes, relative_positions(centres), 0)
    whitening = dot(modes.whitening, fix_basis(modes.values, overlaps)[:, :count])
    return map_rows(operator.weights, whitening.T, linear.block), modes.converged


def rotated(xi: Float[Array, "S m+M"], rows: Float[Array, "m M"]) -> Float[Array, "S M"]:
    """`η + Q(ξ − Qᵀη)`, where ξ is the first m columns and η the others."""
    first, rest = jnp.split(xi, [len(rows)], axis=1)
    return rest + dot(first - dot(rest, rows.T), rows)
