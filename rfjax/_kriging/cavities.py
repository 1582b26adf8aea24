"""The cavity of each noisy entry: what the other Gaussian data say of Z there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kernels.covariance import Covariance
from .._linalg.arithmetic import dot
from .._linalg.batched import cholesky, solve_lower
from .._neighbours.conditional_normal import innovation
from .._utils.arrays import epsilon
from .._utils.backend import device_block_size
from .._utils.modules import replace
from .._utils.points import BLOCK_NUMBERS, map_rows
from .data_covariance import between_entries, with_noise
from .observations import Data
from .tilted_moments import Cavity

VAGUE = 9.0  # the variance that stands for an unknown mean

Entries = Float[Array, " E"]


class Surroundings(NamedTuple):
    """For each noisy entry, its neighbours and then itself, with their covariance."""

    data: Data
    members: Int[Array, "noisy k"]
    matrices: Float[Array, "noisy k k"]
    unknown_mean: bool

    @classmethod
    def of(cls, kernel: Covariance, data: Data, near: Array, unknown_mean: bool) -> "Surroundings":
        members = jnp.column_stack([near, data.noisy])
        members = jnp.where(data.active()[members], members, -1)

        def matrix(members: Array) -> Array:
            local = replace(data, entries=data.entries[members])
            used = members >= 0
            entries = _covariance(kernel, local, unknown_mean)
            ridge = jnp.where(used, epsilon() ** 0.5, 1)
            return jnp.where(used[:, None] & used, entries, 0) + jnp.diag(ridge)

        most = device_block_size(BLOCK_NUMBERS) // (members.shape[1] * kernel.components) ** 2
        return cls(data, members, map_rows(jax.vmap(matrix), members, max(most, 1)), unknown_mean)

    def nearer_half(self) -> "Surroundings":
        size = self.members.shape[1]
        kept = jnp.array([*range((size - 1) // 2), size - 1])
        matrices = self.matrices[:, kept[:, None], kept]
        return self._replace(members=self.members[:, kept], matrices=matrices)

    def squared_correlations(self) -> Float[Array, "noisy k-1"]:
        """Of the field at each noisy entry and at its neighbours; 0 where there is none."""
        components = self.data.places()[1][self.members]
        vague = VAGUE * self.unknown_mean * (components[:, :-1] == components[:, -1:])
        used = (self.members[:, :-1] >= 0) & (self.members[:, -1:] >= 0)
        return jnp.where(used, self.matrices[:, -1, :-1] - vague, 0) ** 2

    def cavities(self, values: Entries, noise: Entries) -> Cavity:
        """From the neighbours alone."""
        others = (self.members >= 0).at[:, -1].set(False)
        others &= jnp.isfinite(values)[self.members]
        values = jnp.where(others, values[self.members], 0)
        noise = jnp.where(others, noise[self.members], 0)
        matrices = self.matrices + noise[..., None] ** 2 * jnp.eye(noise.shape[1])
        white, log_variance = jax.vmap(innovation)(matrices, values[..., None])
        std = jnp.exp(log_variance / 2)
        return _as_tables(self.data, -white[:, 0] * std, std**2)


def from_all(
    kernel: Covariance, data: Data, unknown_mean: bool, values: Entries, noise: Entries
) -> Cavity:
    """Each value is predicted from all the others, with one factorization (Dubrule 1983)."""
    used = data.active() & jnp.isfinite(values)
    values = jnp.where(used, values, 0)
    noise = jnp.sqrt(jnp.where(used, noise, 0) ** 2 + epsilon() ** 0.5)
    factor = cholesky(with_noise(_covariance(kernel, data, unknown_mean), noise, used))
    root = solve_lower(factor, jnp.eye(len(factor)))
    variance = 1 / jnp.sum(root**2, axis=0)
    mean = values - variance * dot(root.T, dot(root, values))
    variance = jnp.maximum(variance - noise**2, epsilon() ** 0.5)
    return _as_tables(data, mean[data.noisy], variance[data.noisy])


def _covariance(kernel: Covariance, data: Data, unknown_mean: bool) -> Float[Array, "E E"]:
    components = data.places()[1]
    same = components[:, None] == components
    return between_entries(kernel, data) + VAGUE * unknown_mean * same


def _as_tables(
    data: Data, mean: Float[Array, " noisy"], variance: Float[Array, " noisy"]
) -> Cavity:
    """In the shape of the values, with the prior at the entries that are not noisy."""
    index = data.entries[data.noisy]
    means = jnp.zeros(data.values.size).at[index].set(mean)
    variances = jnp.ones(data.values.size).at[index].set(variance)
    return Cavity(means.reshape(data.values.shape), variances.reshape(data.values.shape))
