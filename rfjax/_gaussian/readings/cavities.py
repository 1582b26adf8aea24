"""Cavity distributions: what the other Gaussian data say of Z at each noisy entry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._numerics.linalg.arithmetic import dot
from ..._numerics.linalg.batched import cholesky, solve_lower
from ..._numerics.neighbours.local_systems import innovation, map_systems, with_noise
from ..._utils.arrays import epsilon
from .data_covariance import between_entries
from .observations import Data
from .tilted_moments import Cavity

# The prior variance that stands for an unknown mean. A std of three times the field's is vague,
# and keeps the matrices well conditioned in float32.
UNKNOWN_MEAN_VARIANCE = 9.0

Entries = Float[Array, " E"]


class CavitySystems(NamedTuple):
    """For each noisy entry, its neighbours and then itself, with their covariance."""

    data: Data
    members: Int[Array, "noisy k"]  # −1 marks a slot that is not used
    matrices: Float[Array, "noisy k k"]
    unknown_mean: bool

    @classmethod
    def of(cls, kernel: Covariance, data: Data, near: Array, unknown_mean: bool) -> "CavitySystems":
        members = jnp.column_stack([near, data.noisy])
        members = jnp.where(data.active()[members], members, -1)
        floor = jnp.full(members.shape[1], _least_noise())

        def matrix(members: Array) -> Array:
            covariance = _covariance(kernel, data.select(members), unknown_mean)
            return with_noise(covariance, floor, members >= 0)

        matrices = map_systems(jax.vmap(matrix), members, members.shape[1] * kernel.components)
        return cls(data, members, matrices, unknown_mean)

    def nearer_half(self) -> "CavitySystems":
        """The same systems with only the nearer half of the neighbours."""
        size = self.members.shape[1]
        kept = jnp.array([*range((size - 1) // 2), size - 1])
        matrices = self.matrices[:, kept[:, None], kept]
        return self._replace(members=self.members[:, kept], matrices=matrices)

    def squared_correlations(self) -> Float[Array, "noisy k-1"]:
        """The squared correlation of each noisy entry with its neighbours; 0 in an unused slot."""
        _, components = self.data.places()
        components = components[self.members]
        vague = (
            UNKNOWN_MEAN_VARIANCE * self.unknown_mean * (components[:, :-1] == components[:, -1:])
        )
        used = (self.members[:, :-1] >= 0) & (self.members[:, -1:] >= 0)
        return jnp.where(used, self.matrices[:, -1, :-1] - vague, 0) ** 2

    def redundancy(self, noise: Entries) -> Float[Array, " noisy"]:
        """About how many censored readings say the same as each one, itself included."""
        assert self.data.censored is not None
        sides = self.data.gather(self.data.censored)[self.members]
        signal = 1 / (1 + noise[self.members] ** 2)
        similarity = (self.squared_correlations() * signal[:, :-1] * signal[:, -1:]) ** 2
        _, components = self.data.places()
        is_same = components[self.members[:, :-1]] == components[self.members[:, -1:]]
        is_alike = is_same & (sides[:, :-1] == sides[:, -1:])
        among_neighbours = 1 + jnp.sum(similarity * is_alike, axis=1)
        # If the similarity falls exponentially along a hole, this share lies beyond the neighbours.
        beyond = jnp.min(jnp.where(is_same, similarity, 1), axis=1) * is_alike.any(axis=1)
        total = among_neighbours / jnp.maximum(1 - beyond, epsilon())
        return jnp.where(
            sides[:, -1] != 0, jnp.minimum(total, jnp.abs(self.data.censored).sum()), 1
        )

    def cavities(self, values: Entries, noise: Entries) -> Cavity:
        """The cavities given the neighbours alone."""
        others = (self.members >= 0).at[:, -1].set(False)
        others &= jnp.isfinite(values)[self.members]
        values = jnp.where(others, values[self.members], 0)
        noise = jnp.where(others, noise[self.members], 0)
        matrices = self.matrices + noise[..., None] ** 2 * jnp.eye(noise.shape[1])
        white, log_variance = jax.vmap(innovation)(matrices, values[..., None])
        # The entry's own value was set to 0, so its residual is minus the predicted mean.
        std = jnp.exp(log_variance / 2)
        return _in_shape_of_values(self.data, -white[:, 0] * std, std**2)


def cavities_from_all(
    kernel: Covariance, data: Data, unknown_mean: bool, values: Entries, noise: Entries
) -> Cavity:
    """Each value is predicted from all the others, with one factorization (Dubrule 1983)."""
    used = data.active() & jnp.isfinite(values)
    values = jnp.where(used, values, 0)
    noise = jnp.sqrt(jnp.where(used, noise, 0) ** 2 + _least_noise() ** 2)
    factor = cholesky(with_noise(_covariance(kernel, data, unknown_mean), noise, used))
    inverse_factor = solve_lower(factor, jnp.eye(len(factor)))
    variance = 1 / jnp.sum(inverse_factor**2, axis=0)
    mean = values - variance * dot(inverse_factor.T, dot(inverse_factor, values))
    variance = jnp.maximum(variance - noise**2, _least_noise() ** 2)
    return _in_shape_of_values(data, mean[data.noisy], variance[data.noisy])


def _least_noise() -> float:
    """The std of a noise that all data get, so that no matrix is singular.

    Its variance is the root of the round-off, which leaves half of the digits.
    """
    return epsilon() ** 0.25


def _covariance(kernel: Covariance, data: Data, unknown_mean: bool) -> Float[Array, "E E"]:
    _, components = data.places()
    same = components[:, None] == components
    return between_entries(kernel, data) + UNKNOWN_MEAN_VARIANCE * unknown_mean * same


def _in_shape_of_values(
    data: Data, mean: Float[Array, " noisy"], variance: Float[Array, " noisy"]
) -> Cavity:
    """In the shape of the values, with the prior at the entries that are not noisy."""
    index = data.entries[data.noisy]
    means = jnp.zeros(data.values.size).at[index].set(mean)
    variances = jnp.ones(data.values.size).at[index].set(variance)
    return Cavity(means.reshape(data.values.shape), variances.reshape(data.values.shape))
