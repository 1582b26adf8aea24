"""Starting values for exponential trends, by least squares on the logarithms of the data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._model.marginals.trend import ExponentialTrend
from ..._model.parameters.names import Entry
from ..._model.parameters.vector import Vector
from ..._model.surface import flattened_on_host
from .regression import PooledData

# An origin may lie this many extents of the data outside them. Farther out, the default priors of
# the intercept and the gradient, which are independent, would hold the gradient too firmly.
MAX_ORIGIN_DISTANCE = 1.0


class ExponentialTrends:
    """The free entries of a model's exponential trends."""

    def __init__(self, free: list[Entry], pool: PooledData) -> None:
        self.free = free
        self.pool = pool
        self.places = [i for i, x in enumerate(free) if isinstance(x.owner, ExponentialTrend)]

    def with_fitted_means(self, values: Vector) -> Vector:
        """The values, with each trend of a mean fitted to the positive data."""
        values = values.copy()
        for places in self._trends("mean"):
            column = self.pool.values[:, self.free[places[0]].component or 0]
            used = column > 0
            if not used.any():
                continue
            fixed, basis = (x[used] for x in self._design(places))
            logs = np.log(column[used]) - fixed
            found = np.linalg.lstsq(basis, logs)[0]
            # The fit is of the median. The mean is larger by this factor (Duan 1983).
            factor = np.exp(logs - basis @ found).mean()
            is_intercept = [self.free[i].name == "intercept" for i in places]
            values[places] = np.where(is_intercept, factor * np.exp(found), found)
        return values

    def with_fitted_stds(self, values: Vector, residuals: np.ma.MaskedArray) -> Vector:
        """The values, with each trend of a std parallel to its mean's and scaled to the data."""
        values = values.copy()
        followed = {std: mean for mean, std in self.gradient_pairs()}
        for places in self._trends("std"):
            fixed, basis = self._design(places)
            gradients = [values[followed[i]] if i in followed else 0.0 for i in places]
            component = self.free[places[0]].component or 0
            relative = residuals[:, component] / np.exp(fixed + basis @ gradients)
            scatter = float(np.sqrt((relative**2).mean())) or self.pool.scales()[component]
            is_intercept = [self.free[i].name == "intercept" for i in places]
            values[places] = np.where(is_intercept, scatter, gradients)
        return values

    def gradient_pairs(self) -> list[tuple[int, int]]:
        """The places of a mean's gradient and of its std's, along one axis."""
        gradients = [i for i in self.places if self.free[i].name == "gradient"]
        key = {i: (self.free[i].component or 0, self.free[i].axis) for i in gradients}
        means = {key[i]: i for i in gradients if self.free[i].under("mean")}
        stds = [i for i in gradients if self.free[i].under("std")]
        return [(means[key[i]], i) for i in stds if key[i] in means]

    def step(self, entry: Entry) -> float:
        """The gradient that changes a logarithm by 1 over one std of the data's positions."""
        return 1 / (self._measured(entry)[:, entry.position[0]].std() or 1.0)

    def check(self) -> None:
        """Raise if the data cannot tell a gradient, or lie far from its origin."""
        for places in self._trends("mean") + self._trends("std"):
            entries = [self.free[i] for i in places if self.free[i].name == "gradient"]
            axes = [entry.position[0] for entry in entries]
            if not entries:
                continue
            points = self._measured(entries[0])[:, axes]
            extents = np.ptp(points, axis=0)
            lags = (points - points.mean(axis=0)) / np.where(extents > 0, extents, 1)
            labels = [entry.label for entry in entries]
            if np.linalg.matrix_rank(lags, tol=1e-6) < len(axes):
                raise ValueError(
                    f"The points lie on a line or a plane, so they cannot tell all of {labels}. "
                    "Fix the gradients along the axes on which the data have no extent."
                )
            origin = np.array(entries[0].owner.origin)[axes]
            outside = np.maximum(points.min(axis=0) - origin, origin - points.max(axis=0))
            if (outside > MAX_ORIGIN_DISTANCE * extents).any():
                centre = self._measured(entries[0]).mean(axis=0).round(2).tolist()
                raise ValueError(
                    f"The origin of the trend with {labels[0]} is far from the data. Give it "
                    f"origin = {centre}, and its value at that place."
                )

    def _measured(self, entry: Entry) -> Float[np.ndarray, "L d"]:
        points = self.pool.points[~np.isnan(self.pool.values[:, entry.component or 0])]
        return flattened_on_host(entry.owner.surface, points)

    def _trends(self, moment: str) -> list[list[int]]:
        """The places of the free entries of each trend of the "mean" or the "std"."""
        trends: dict[int | None, list[int]] = {}
        for i in self.places:
            if self.free[i].under(moment):
                trends.setdefault(self.free[i].component, []).append(i)
        return list(trends.values())

    def _design(
        self, places: list[int]
    ) -> tuple[Float[np.ndarray, " L"], Float[np.ndarray, "L p"]]:
        """A trend's logarithm at the data: the part that is fixed, and a column for each entry."""
        trend = self.free[places[0]].owner
        lags = flattened_on_host(trend.surface, self.pool.points) - trend.origin
        columns = np.column_stack([lags, np.ones(len(lags))])
        given = np.append(trend.gradient, np.log(trend.intercept))
        free = [(*self.free[i].position, -1)[0] for i in places]
        given[free] = 0
        return columns @ given, columns[:, free]


def without_exponential(numbered: Any) -> Any:
    """A numbered model in which no entry of an exponential trend counts as free."""

    def is_trend(node: Any) -> bool:
        return isinstance(node, ExponentialTrend)

    def blank(node: Any) -> Any:
        return jax.tree.map(lambda x: np.full(x.shape, -1.0), node) if is_trend(node) else node

    return jax.tree.map(blank, numbered, is_leaf=is_trend)
