"""Co-kriging in the standardized Gaussian space (Schöbi and Sudret 2015, Eqs. 9-11)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._model.kernels.covariance import Covariance, matrix_of, product_with
from ..._model.marginals.transform import Transform
from ..._numerics.linalg.arithmetic import dot, einsum, qr
from ..._numerics.neighbours.local_systems import is_regular
from ..._utils.arrays import epsilon
from ..._utils.checks import only_if_concrete
from ..._utils.compiling import jit
from ..._utils.limits import require_memory
from ..._utils.points import Points
from ..._utils.progress import announce
from ..readings.data_covariance import data_covariance
from ..readings.expectation_propagation import FEW_ENTRIES, standardize
from ..readings.hidden import Blocks, HiddenValues, hidden_blocks, hidden_values
from ..readings.observations import Data
from .drift import Drift, UnknownMeanOption, drift_of
from .shape_functions import NodalShapes, Shapes, ShapeSum
from .validation import (
    check_bounds,
    check_places,
    check_support,
    singular_data_error,
    warn_of_conflicts,
)


class Kriging(eqx.Module):
    """The factorized covariance of the data."""

    kernel: Covariance
    data: Data
    drift: Drift | None
    active: Bool[Array, " E"]
    values: Float[Array, " E"]
    noise: Float[Array, " E"]
    cholesky: Float[Array, "E E"]
    drift_qr: tuple[Float[Array, "E p"], Float[Array, "p p"]] | None  # of the whitened drift
    hidden: HiddenValues | None = None  # how some of the values vary, if they are not known

    def whiten(self, values: Float[Array, "E k"]) -> Float[Array, "E k"]:
        """`L⁻¹ values`, where L is the Cholesky factor."""
        return solve_triangular(self.cholesky, values * self.active[:, None], lower=True)

    def interpolate(self, values: Float[Array, "E k"], constraints: Array | None = None) -> Shapes:
        """The kriged function of each column of values at the entries.

        `constraints` is the right-hand side of the unbiasedness constraints, if it is not 0.
        """
        white = self.whiten(values)
        if self.drift is None or self.drift_qr is None:
            return self._nodal(white)
        q, r = self.drift_qr
        projection = dot(q.T, white)
        if constraints is not None:
            projection -= solve_triangular(r, constraints, trans="T")
        return ShapeSum(
            self._nodal(white - dot(q, projection)),
            self.drift.combine(solve_triangular(r, projection)),
        )

    def solve(self, values: Float[Array, "E k"]) -> Float[Array, "E k"]:
        """The inverse of the data's covariance times the values, less any unknown mean."""
        white = self.whiten(values)
        if self.drift_qr is not None:
            q, _ = self.drift_qr
            white -= dot(q, dot(q.T, white))
        return solve_triangular(self.cholesky, white, lower=True, trans="T")

    def hidden_shapes(self) -> Shapes:
        """The change in the kriged field for a change of 1 in each hidden value."""
        assert self.hidden is not None
        return self.interpolate(self.hidden.at_entries(jnp.eye(self.hidden.own.size)))

    def _nodal(self, white: Float[Array, "E k"]) -> Shapes:
        """The simple kriging estimate from whitened values, in its dual form."""
        weights = solve_triangular(self.cholesky, white, lower=True, trans="T")
        count, n = self.data.values.shape
        rows, components = self.data.places()
        table = jnp.zeros((n, count, white.shape[1])).at[components, rows].set(weights)
        return NodalShapes(self.kernel, self.data.sites, table)

    def update(self, points: Points) -> tuple[Float[Array, "P n r"], Float[Array, " r"]]:
        """`U` and signs such that the conditional covariance is the prior plus `U signs Uᵀ`."""
        cross = self.data.gather(matrix_of(self.kernel, self.data.sites, points))
        features = None if self.drift is None else self.drift(points).reshape(cross[0].size, -1).T
        factor, signs = self._update(cross.reshape(len(cross), -1), features)
        return factor.T.reshape(*cross.shape[1:], -1), signs

    def change(self, points: Points, sums: Float[Array, "n P k"]) -> Float[Array, "k k"]:
        """What the data add to the covariance of k weighted sums of the field at the points."""
        cross = self.data.gather(product_with(self.kernel, self.data.sites, points, sums))
        features = None if self.drift is None else einsum("qip,iqk->pk", self.drift(points), sums)
        factor, signs = self._update(cross, features)
        return dot(factor.T * signs, factor)

    def _update(self, cross: Float[Array, "E k"], features: Array | None) -> tuple[Array, Array]:
        """`Uᵀ` and its signs: the data remove variance, and an unknown mean gives some back."""
        factor = self.whiten(cross)
        signs = -jnp.ones(len(factor))
        if features is None or self.drift_qr is None:
            return factor, signs
        q, r = self.drift_qr
        extra = solve_triangular(r, features, trans="T") - dot(q.T, factor)
        return jnp.vstack([factor, extra]), jnp.append(signs, jnp.ones(len(extra)))

    @property
    def width(self) -> int:
        """About how many numbers one point needs."""
        return self.data.values.size * self.data.values.shape[1]


def _factorize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: UnknownMeanOption,
    blocks: Blocks | None,
) -> tuple[Kriging, Shapes, Array, Array]:
    """The system, the kriged mean, its error at the exact data, and the residuals of bounds."""
    active = data.active()
    drift = features = drift_qr = None
    if unknown_mean:
        drift = drift_of(transform, data.sites, unknown_mean)
        features = data.gather(drift(data.sites)) * active[:, None]
    found = standardize(kernel, transform, data, bool(unknown_mean), None, features)
    hidden, values, noise = hidden_values(kernel, transform, data, found, features, blocks)
    cholesky = jnp.linalg.cholesky(data_covariance(kernel, data, noise))
    if features is not None:
        q, r = qr(solve_triangular(cholesky, features, lower=True))
        drift_qr = q, r
    kriging = Kriging(kernel, data, drift, active, values, noise, cholesky, drift_qr, hidden)
    mean = kriging.interpolate(values[:, None])
    error = data.gather(mean(data.sites))[:, 0] - values
    return kriging, mean, jnp.where(active & (noise == 0), error, 0), found.residuals


def factorize(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: UnknownMeanOption,
    earlier: HiddenValues | None = None,
) -> tuple[Kriging, Shapes]:
    """The kriging system and its conditional mean. Raises on concrete data that cannot be used.

    Traced data take the blocks of their hidden values from an `earlier` system.
    """
    count = len(data.entries)
    cure = "Outside jit, rf.sampler and rf.krige take any number, by working from neighbours."
    require_memory(4 * count**2, f"Exact kriging with {count:,} values", cure)
    check_places(transform, data, unknown_mean)
    if count > FEW_ENTRIES:
        announce(f"factorizing the covariance of {count:,} measured values")
    work = count**2 if count <= FEW_ENTRIES else np.inf
    arguments = kernel, transform, data, unknown_mean, hidden_blocks(transform, data, earlier)
    kriging, mean, error, residuals = jit(_factorize, work)(*arguments)
    _check_solution(error, kriging, transform, residuals)
    return kriging, mean


@only_if_concrete
def _check_solution(error: Array, kriging: Kriging, transform: Transform, residuals: Array) -> None:
    """Raise unless the system is regular and its mean passes through the exact data."""
    check_bounds(kriging.data, kriging.hidden)
    check_support(transform, kriging.data, kriging.values)
    allowed = 10 * epsilon() ** 0.5 * max(1, np.abs(np.asarray(kriging.values)).max())
    pivots = np.diagonal(np.asarray(kriging.cholesky))
    if not (is_regular(pivots) and np.abs(np.asarray(error)).max() < allowed):
        raise singular_data_error(kriging.kernel, kriging.data, kriging.noise)
    warn_of_conflicts(kriging.data, residuals, transform.names)
