"""Conditioning by Matheron's rule: add to a sample of the prior its kriged misfit at the data."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.linalg.arithmetic import dot, einsum
from .._utils.compiling import jit
from .._utils.limits import require_memory
from .._utils.modules import replace
from .._utils.points import Points, map_blocks
from .kriging.drift import UnknownMeanOption
from .kriging.exact import factorize
from .kriging.local import local_kriging, map_groups
from .kriging.neighbour_count import MEAN_FROM, choose_neighbourhoods, per_point
from .kriging.neighbour_selection import Entries, NeighbourSearch, PointGroups
from .latent import Latent
from .plan import DENSE, Neighbours, is_small
from .readings.expectation_propagation import NearEntries
from .readings.hidden import HiddenValues
from .readings.observations import Data


class KrigingMap(eqx.Module):
    """A linear map from values at the data to the points. `fitted` fills in its numbers."""

    system: Any = eqx.field(default=None, kw_only=True)  # with the standardized data

    @property
    def hidden(self) -> HiddenValues | None:
        return None if self.system is None else self.system.hidden

    @abc.abstractmethod
    def fitted(
        self, prior: Latent, data: Data, unknown_mean: UnknownMeanOption, points: Points
    ) -> "KrigingMap":
        """The same structure, with the numbers for this prior."""

    @abc.abstractmethod
    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]:
        """The kriged values at the points, for S columns of values at the data."""

    def at_some(
        self, values: Float[Array, "E S"], points: Points, some: Int[Array, " q"]
    ) -> Float[Array, "q n S"]:
        return self(values, points)[some]

    @abc.abstractmethod
    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        """What the data should add to the covariance of k sums, given `entries` near them."""


class ExactKrigingMap(KrigingMap):
    """Kriging from all the data."""

    def fitted(
        self, prior: Latent, data: Data, unknown_mean: UnknownMeanOption, points: Points
    ) -> "ExactKrigingMap":
        system, _ = factorize(prior.kernel, prior.transform, data, unknown_mean, self.hidden)
        return ExactKrigingMap(system=system)

    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]:
        return self.system.interpolate(values)(points)

    def at_some(
        self, values: Float[Array, "E S"], points: Points, some: Int[Array, " q"]
    ) -> Float[Array, "q n S"]:
        return self(values, points.take(some))

    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        return self.system.change(points, sums)


class LocalKrigingMap(KrigingMap):
    """Kriging from moving neighbourhoods, with stored weights."""

    groups: PointGroups
    mean_entries: Entries  # which estimate an unknown mean
    near: NearEntries | None
    weights: Float[Array, "groups m t n"] | None = None
    drift: Float[Array, "P n p"] | None = None  # the part of it that the weights leave over

    def fitted(
        self, prior: Latent, data: Data, unknown_mean: UnknownMeanOption, points: Points
    ) -> "LocalKrigingMap":
        local = local_kriging(
            prior.kernel,
            prior.transform,
            data,
            unknown_mean,
            self.mean_entries,
            self.near,
            self.hidden,
        )
        fitted, first_weights = _with_weights(
            replace(self, system=local, weights=None, drift=None), points
        )
        local.check(self.groups.entries, first_weights)
        return fitted

    def __call__(self, values: Float[Array, "E S"], points: Points) -> Float[Array, "P n S"]:
        assert self.weights is not None
        near = values[jnp.hstack(self.groups.entries)]
        kriged = per_point(self.groups, einsum("gmti,gms->gtis", self.weights, near))
        if self.drift is None or self.system.mean is None:
            return kriged
        return kriged + dot(self.drift, self.system.mean.coefficients(values))

    def change(self, entries: Entries, points: Points, sums: Float[Array, "n P k"]) -> Array:
        return self.system.change(entries, points, sums)


def choose_kriging(
    prior: Latent, search: NeighbourSearch, points: Points, tolerance: float, from_all: bool
) -> tuple[KrigingMap, Neighbours]:
    """The map without its numbers, and its number of neighbours at each scale."""
    if from_all or is_small("kriging", len(search.data.entries)):
        return ExactKrigingMap(), DENSE
    mean_entries = search.spread_over_site(MEAN_FROM)
    near = search.near(prior.transform)
    local = local_kriging(prior.kernel, prior.transform, search.data, False, mean_entries, near)
    groups, count, *_ = choose_neighbourhoods(local, search, points, tolerance)
    if groups is None:
        return ExactKrigingMap(), DENSE
    work = f"Kriging {len(points):,} points from {groups.order:,} values each"
    numbers = 2 * groups.members.size * groups.order * prior.components
    require_memory(numbers, work, "Use fewer points, or a larger tolerance.")
    return LocalKrigingMap(groups, mean_entries, near), count


@jit
def _with_weights(kriging: LocalKrigingMap, points: Points) -> tuple[LocalKrigingMap, Array]:
    """The map with its weights, and one weight of each group, which is NaN if that was singular."""
    local = kriging.system
    weights = map_groups(local.weights, kriging.groups, points)
    kriging = replace(kriging, weights=weights)
    if local.mean is not None:
        drift = map_blocks(local.mean.drift, points, local.mean.drift.width)
        drift -= kriging(local.mean.at_data[:, : drift.shape[-1]], points)
        kriging = replace(kriging, drift=drift)
    return kriging, weights[:, 0, 0, 0]
