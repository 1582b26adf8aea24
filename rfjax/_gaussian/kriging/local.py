"""Co-kriging from neighbours, in the standardized Gaussian space.

The estimate is a linear function of the data, and the covariance given is exactly that of its
error. So it is never below that of kriging from all the data.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._model.kernels.covariance import Covariance, blocks_of, diagonal_of, matrix_of, product_with
from ..._model.marginals.transform import Transform
from ..._numerics.linalg.arithmetic import dot, einsum, qr
from ..._numerics.linalg.batched import solve_lower
from ..._numerics.neighbours.local_systems import factor_or_nan, with_noise
from ..._utils.arrays import to_indices, traced
from ..._utils.backend import device_block_size
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..._utils.points import BLOCK_NUMBERS, Points, map_rows
from ..readings.expectation_propagation import NearEntries, standardize
from ..readings.hidden import Blocks, HiddenValues, hidden_blocks, hidden_values
from ..readings.observations import Data
from .drift import Drift, UnknownMeanOption, drift_of
from .neighbour_selection import Entries, PointGroups
from .shape_functions import NodalShapes
from .validation import check_bounds, singular_data_error, warn_of_conflicts


class UnknownMean(eqx.Module):
    """The generalized least squares estimate of the drift, from some of the data."""

    drift: Drift
    entries: Array
    estimator: Float[Array, "C p"]
    covariance: Float[Array, "p p"]
    with_field: NodalShapes  # the estimate's covariance with the field
    at_data: Float[Array, "E 2p"]  # the drift, and the estimate's covariance with each value

    def coefficients(self, values: Float[Array, "E k"]) -> Float[Array, "p k"]:
        """The estimated coefficients of the drift, for each column of values."""
        return dot(self.estimator.T, values[self.entries])

    def at(self, points: Points) -> Float[Array, "P n 2p"]:
        """The drift's terms at the points, and the estimate's covariance with the field there."""
        return jnp.concatenate([self.drift(points), self.with_field(points)], axis=-1)

    def change(self, unexplained: Float[Array, "k 2p"]) -> Float[Array, "k k"]:
        """What the estimate adds to the errors, given `at` less its own kriged value."""
        drift, with_estimate = jnp.split(unexplained, 2, axis=1)
        half = dot(dot(drift, self.covariance) / 2 - with_estimate, drift.T)
        return half + half.T


class LocalKriging(eqx.Module):
    """The standardized data, ready to krige from any subset of their entries."""

    kernel: Covariance
    data: Data
    values: Float[Array, " E"]
    noise: Float[Array, " E"]
    mean: UnknownMean | None
    hidden: HiddenValues | None = None  # how some of the values vary, if they are not known

    def _places(self, entries: Array) -> Points:
        return self.data.sites.take(self.data.entries[entries] // self.data.values.shape[1])

    def factor(self, entries: Entries) -> Float[Array, "m m"]:
        """The Cholesky factor of the entries' covariance. It is NaN if that is singular."""
        measured = [(i, self._places(own)) for i, own in _measured_components(entries)]
        blocks = [[blocks_of(self.kernel, t, s)[i][j] for j, s in measured] for i, t in measured]
        index = jnp.concatenate(entries)
        return factor_or_nan(with_noise(jnp.block(blocks), self.noise[index], index >= 0))

    def cross(self, entries: Entries, points: Points) -> Float[Array, "m t n"]:
        """The entries' covariance with the field at the points."""
        rows = [
            matrix_of(self.kernel, self._places(own), points)[:, i]
            for i, own in _measured_components(entries)
        ]
        return jnp.where(jnp.concatenate(entries)[:, None, None] >= 0, jnp.concatenate(rows), 0)

    def weights(self, entries: Entries, points: Points) -> Float[Array, "m t n"]:
        """The simple kriging weights of the entries for the points."""
        cross = self.cross(entries, points)
        factor = self.factor(entries)
        white = solve_lower(factor, cross.reshape(len(cross), -1))
        return solve_lower(factor, white, transpose=True).reshape(cross.shape)

    def kriged(
        self, entries: Entries, points: Points, values: Float[Array, "E S"]
    ) -> Float[Array, "t n S"]:
        """At the points of one group, for S columns of values at the data."""
        weights = self.weights(entries, points)
        index = jnp.concatenate(entries)
        found = einsum("mti,ms->tis", weights, values[index])
        if self.mean is None:
            return found
        drift = self.mean.drift(points)
        drift -= einsum("mti,mp->tip", weights, self.mean.at_data[index, : drift.shape[-1]])
        return found + dot(drift, self.mean.coefficients(values))

    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        """What the data add to the covariance of k weighted sums of the field at the points."""
        rows = [
            product_with(self.kernel, self._places(own), points, sums)[:, i]
            for i, own in _measured_components(entries)
        ]
        white, columns = self._whitened(entries, jnp.concatenate(rows))
        change = -dot(white.T, white)
        if self.mean is None:
            return change
        own = einsum("qip,iqk->kp", self.mean.at(points), sums)
        return change + self.mean.change(own - dot(white.T, columns[:, 1:]))

    def moments(self, entries: Entries, points: Points) -> tuple[Array, Array]:
        """The mean `(t, n)` and the covariance `(t, n, n)` at the points of one group."""
        cross = self.cross(entries, points)
        white, columns = self._whitened(entries, cross.reshape(len(cross), -1))
        kriged = dot(white.T, columns).reshape(*cross.shape[1:], -1)
        white = white.reshape(cross.shape)
        explained = jnp.sum(white[..., None] * white[:, :, None], 0)
        covariance = diagonal_of(self.kernel, points) - explained
        if self.mean is None:
            return kriged[..., 0], covariance
        unexplained = self.mean.at(points) - kriged[..., 1:]
        coefficients = self.mean.coefficients(self.values[:, None])
        trend = dot(unexplained[..., : len(coefficients)], coefficients)
        added = jax.vmap(self.mean.change)(unexplained)
        return kriged[..., 0] + trend[..., 0], covariance + added

    def _whitened(self, entries: Entries, cross: Float[Array, "m k"]) -> list[Array]:
        """Whiten `cross`, and beside it the entries' values and their terms of the unknown mean."""
        index = jnp.concatenate(entries)
        columns = [cross, self.values[index, None]]
        if self.mean is not None:
            columns.append(self.mean.at_data[index])
        right = jnp.where(index[:, None] >= 0, jnp.hstack(columns), 0)
        white = solve_lower(self.factor(entries), right)
        return jnp.split(white, [cross.shape[1]], axis=1)

    def check(self, entries: Entries, results: Array) -> None:
        """Raise if the system of some group was singular, which leaves NaN in its results."""
        if traced(results):
            return
        failed = np.isnan(np.asarray(results).reshape(len(results), -1)).any(axis=1)
        if failed.any():
            index = np.concatenate([np.atleast_2d(own)[failed.argmax()] for own in entries])
            index = np.sort(index[index >= 0])
            part = replace(self.data, entries=to_indices(np.asarray(self.data.entries)[index]))
            raise singular_data_error(self.kernel, part, self.noise[index])


def _measured_components(entries: Entries) -> list[tuple[int, Array]]:
    return [(i, own) for i, own in enumerate(entries) if len(own)]


def local_kriging(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: UnknownMeanOption,
    mean_entries: Entries,
    near: NearEntries | None,
    earlier: HiddenValues | None = None,
) -> LocalKriging:
    """Standardize the data, and estimate any unknown mean from `mean_entries`.

    `near` gives the neighbours for expectation propagation. Traced data take the blocks of their
    hidden values from an `earlier` system.
    """
    blocks = hidden_blocks(transform, data, earlier)
    local, residuals = _prepare(kernel, transform, data, unknown_mean, mean_entries, near, blocks)
    check_bounds(data, local.hidden)
    warn_of_conflicts(data, residuals, transform.names)
    if local.mean is not None:
        local.check(mean_entries, local.mean.covariance[None])
    return local


@jit
def _prepare(
    kernel: Covariance,
    transform: Transform,
    data: Data,
    unknown_mean: UnknownMeanOption,
    mean_entries: Entries,
    near: NearEntries | None,
    blocks: Blocks | None,
) -> tuple[LocalKriging, Array]:
    drift = drift_of(transform, data.sites, unknown_mean) if unknown_mean else None
    features = None if drift is None else data.gather(drift(data.sites))
    found = standardize(kernel, transform, data, bool(unknown_mean), near, features)
    hidden, values, noise = hidden_values(kernel, transform, data, found, features, blocks)
    local = LocalKriging(kernel, data, values, noise, None, hidden)
    if drift is None or features is None:
        return local, found.residuals
    # Generalized least squares, by the QR factors of the whitened drift.
    index = jnp.concatenate(mean_entries)
    factor = local.factor(mean_entries)
    q, r = qr(solve_lower(factor, features[index]))
    white = solve_triangular(r, q.T).T
    estimator = solve_lower(factor, white, transpose=True)
    own = data.places()[1][index] == jnp.arange(kernel.components)[:, None]
    with_field = NodalShapes(kernel, local._places(index), own[..., None] * estimator)
    with_estimate = (
        data.gather(with_field(data.sites)).at[index].add(noise[index, None] ** 2 * estimator)
    )
    at_data = jnp.hstack([features, with_estimate])
    mean = UnknownMean(drift, index, estimator, dot(white.T, white), with_field, at_data)
    return replace(local, mean=mean), found.residuals


def map_groups(
    function: Callable[[Entries, Points], Any],
    groups: PointGroups,
    points: Points,
    columns: int = 0,
) -> Any:
    """`function(entries, points)` for each group of points, in bounded memory.

    `columns` is how many sets of values it kriges.
    """

    def one(group: Array) -> Any:
        return function(
            tuple(own[group] for own in groups.entries), points.take(groups.members[group])
        )

    numbers_each = (groups.order + columns) * (groups.order + groups.members.shape[1])
    most = max(device_block_size(BLOCK_NUMBERS) // numbers_each, 1)
    return map_rows(jax.vmap(one), jnp.arange(len(groups.members)), most)
