"""Conditioning by kriging: add to a draw of the prior its kriged misfit at the data."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._fields.latent import Latent
from .._kriging.drift import Unknown
from .._kriging.exact import factorize
from .._kriging.expectation_propagation import Near
from .._kriging.local import map_tiles, prepare
from .._kriging.moving_neighbourhood import Entries, Tiles
from .._kriging.neighbour_count import per_point
from .._kriging.observations import Data
from .._linalg.arithmetic import dot, einsum
from .._utils.modules import replace
from .._utils.points import Points, map_blocks


class Kriger(eqx.Module):
    """A linear map from values at the data to the points. `fitted` fills in its numbers."""

    system: Any = eqx.field(default=None, kw_only=True)  # with the standardized data

    @abc.abstractmethod
    def fitted(
        self, prior: Latent, data: Data, unknown_mean: Unknown, points: Points
    ) -> "Kriger": ...

    @abc.abstractmethod
    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]: ...

    def at_some(
        self, values: Float[Array, "E S"], points: Points, some: Int[Array, " q"]
    ) -> Float[Array, "q n S"]:
        return self(values, points)[some]

    @abc.abstractmethod
    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        """What the data should add to the covariance of k sums, given `entries` near them."""


class FromAll(Kriger):
    def fitted(self, prior: Latent, data: Data, unknown_mean: Unknown, points: Points) -> "FromAll":
        return FromAll(system=factorize(prior.kernel, prior.transform, data, unknown_mean)[0])

    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]:
        return self.system.interpolate(values)(points)

    def at_some(
        self, values: Float[Array, "E S"], points: Points, some: Int[Array, " q"]
    ) -> Float[Array, "q n S"]:
        return self(values, points.take(some))

    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        return self.system.change(points, sums)


class FromNeighbours(Kriger):
    tiles: Tiles
    spread: Entries
    near: Near | None
    weights: Float[Array, "tiles m t n"] | None = None
    drift: Float[Array, "P n p"] | None = None  # the part of it that the weights leave over

    def fitted(
        self, prior: Latent, data: Data, unknown_mean: Unknown, points: Points
    ) -> "FromNeighbours":
        local = prepare(prior.kernel, prior.transform, data, unknown_mean, self.spread, self.near)
        fitted, totals = _with_weights(
            replace(self, system=local, weights=None, drift=None), points
        )
        local.check(self.tiles.entries, totals)
        return fitted

    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]:
        assert self.weights is not None
        near = values[jnp.hstack(self.tiles.entries)]
        kriged = per_point(self.tiles, einsum("gmti,gms->gtis", self.weights, near))
        if self.drift is None or self.system.mean is None:
            return kriged
        return kriged + dot(self.drift, self.system.mean.coefficients(values))

    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        return self.system.change(entries, points, sums)


@eqx.filter_jit
def _with_weights(kriger: FromNeighbours, points: Points) -> tuple[FromNeighbours, Array]:
    local = kriger.system
    weights = map_tiles(local.weights, kriger.tiles, points)
    kriger = replace(kriger, weights=weights)
    if local.mean is not None:
        drift = map_blocks(local.mean.drift, points, local.mean.drift.width)
        drift -= kriger(local.mean.at_data[:, : drift.shape[-1]], points)
        kriger = replace(kriger, drift=drift)
    return kriger, weights[:, 0, 0, 0]
