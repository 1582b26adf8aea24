"""Starting values and the scaling of a fit, estimated from the data."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._fields.field import RandomField
from ..._model.kernels.base import Sum
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.cross import Coregionalization
from ..._model.kernels.multivariate import MaternFamily
from ..._model.kernels.warped import in_own_coordinates
from ..._model.marginals.distributions import Marginal
from ..._model.marginals.trend import trend_of, varies
from ..._model.parameters.names import Entry, list_entries
from ..._model.parameters.selection import Selection
from ..._model.parameters.vector import Parameters, Vector
from ..likelihood.reml import mean_profile
from .exponential_trends import ExponentialTrends, without_exponential
from .noise import NOISE
from .regression import PooledData, Regression

_SCALES = ("lengths", "anisotropy")


class StartingValues:
    """Proposes values for the free entries of a `Model`."""

    def __init__(self, parameters: Parameters, selection: Selection, pool: PooledData) -> None:
        self.parameters = parameters
        self.selection = selection
        self.free = selection.free
        self.pool = pool
        self.given = np.array([entry.value for entry in self.free])
        self.field: RandomField = parameters.module.field
        self.places = in_own_coordinates(self.field.kernel, pool.points)  # for the lengths
        self.exponential = ExponentialTrends(self.free, pool)
        self.start = self.exponential.with_fitted_means(self.given)
        field = parameters.filled(self.start).field if self.exponential.places else self.field
        numbered = without_exponential(parameters.numbered().field)
        self.mean = Regression.of(mean_profile(field), mean_profile(numbered), pool)
        self.std = Regression.of(field.std, numbered.std, pool)

    def scaling(self) -> Float[np.ndarray, "free k"]:
        """Steps in the unconstrained vector that have about the same effect, whatever the units."""
        scaling = np.eye(len(self.free))
        scales = self.pool.scales()
        for i, entry in enumerate(self.free):
            if entry.link.kind == "real" and isinstance(entry.owner, Marginal):
                scaling[i, i] = scales[entry.component or 0]
            elif entry.link.kind == "real" and i in self.exponential.places:
                scaling[i, i] = self.exponential.step(entry)
            elif entry.link.kind == "real" and entry.name != "angles":
                scaling[i, i] = abs(self.given[i]) or 1
        for part in (self.mean, self.std):
            linear = np.array([self.free[i].link.kind == "real" for i in part.places], bool)
            scaling[np.ix_(part.places[linear], part.places[linear])] = part.scaling[linear][
                :, linear
            ]
        alone = np.bincount(self.selection.slots)[self.selection.slots] == 1
        tied = np.diag(self.selection.shared(np.abs(scaling.diagonal())))
        return np.where(alone & alone[:, None], scaling, tied) @ self.selection.copies().toarray()

    def rounds(self) -> Iterator[Iterator[Vector]]:
        """Unconstrained vectors to try. A later round is for when the earlier ones all fail."""
        for guess in itertools.chain(self.moments(), [self.given]):
            candidates = [self.given, guess, *self._lengths(guess)]
            yield (self.selection.shared(self.parameters.encode(each)) for each in candidates)

    def moments(self) -> Iterator[Vector]:
        """The given values with means, stds, correlations and noise from the data."""
        values = np.ma.masked_invalid(self.pool.values)
        # A fitted trend may be negative somewhere, which a positive marginal cannot have.
        level = [values.mean(axis=0).filled(0)] if varies(self.field.mean) else []
        for target in [values.filled(0), *level]:
            guess = self.start.copy()
            change = self.mean.towards(target, self.pool)
            guess[self.mean.places] += change
            mean = self.mean.table + self.mean.basis @ change
            residuals = values - mean
            std = np.sqrt((residuals**2).mean(axis=0)).filled(0)
            std = np.where(std > 0, std, self.pool.scales())
            if varies(self.field.std):
                guess[self.std.places] += self.std.towards(std, self.pool)
            guess = self.exponential.with_fitted_stds(guess, residuals)
            z = (residuals / std).filled(0)
            correlation = z.T @ z / len(z)
            for i, entry in enumerate(self.free):
                if (value := self._moment(entry, mean, std, correlation)) is not None:
                    guess[i] = value
            yield guess

    def _moment(self, entry: Entry, mean: Any, std: Any, correlation: Any) -> float | None:
        """One entry's starting value from the data's moments, or None if those do not give it."""
        i = entry.component or 0
        owner = entry.owner
        if entry.link is NOISE:
            return 0.3 * std[i] / self.pool.noise_units()[i]
        if entry.link.kind == "correlation":
            return 0.8 * correlation[entry.position]
        if isinstance(owner, Coregionalization):
            _, a, b = entry.position
            own = np.abs(self.std.table).mean(axis=0)
            scale = std / np.where(own > 0, own, 1)
            if self.field.marginals or self.std.places.size:
                scale = np.sqrt(np.diagonal(np.asarray(owner.sills)[0]) * len(owner.kernels))
            share = 0.8 * correlation[a, b] if entry.link.kind == "sill" else 1
            return share * scale[a] * scale[b] / len(owner.kernels)
        if entry.name != "std" or entry.link.kind != "positive" or isinstance(owner, Covariance):
            return None
        is_positive = isinstance(owner, Marginal) and owner._trend == "scale"
        if is_positive and trend_of(self.field.mean, i):  # only the coefficient of variation counts
            return std[i] * float(owner._moments()[0]) / np.abs(mean[:, i]).mean()
        return std[i]

    def _lengths(self, guess: Vector) -> Iterator[Vector]:
        """The guess with a range of lengths: isotropic, and in proportion to the data's extent."""
        extents = np.ptp(self.places, axis=0)
        if not extents.any() or not any(map(is_length, self.free)):
            return
        extents = np.where(extents > 0, extents, extents.max())
        shapes = [np.full(len(extents), extents.max())]
        if any(entry.axis is not None and is_length(entry) for entry in self.free):
            shapes.append(extents)
        for shape in shapes:
            for share in np.geomspace(0.5, 0.5 / max(len(self.pool.points), 16) ** 0.75, 6):
                yield np.array(
                    [
                        self.length(entry, share * shape) if is_length(entry) else value
                        for entry, value in zip(self.free, guess)
                    ]
                )

    def length(self, entry: Entry, lengths: Float[np.ndarray, " d"]) -> float:
        """The entry's value in a kernel with about these lengths along the axes."""
        owner = entry.owner
        axis = entry.axis
        if isinstance(owner, MaternFamily) and owner.anisotropy is not None:
            fixed = [x for x in self.selection.fixed if x.owner is owner and x.name in _SCALES]
            unit = lengths[0]  # what `owner.lengths` should be, given the first fixed scale
            if fixed:
                unit = (
                    fixed[0].value
                    if fixed[0].axis is None
                    else lengths[fixed[0].axis] / fixed[0].value
                )
            return unit if axis is None else lengths[axis] / unit
        length = lengths.max() if axis is None or axis >= len(lengths) else lengths[axis]
        for node in entry.nodes:
            # Structures start a factor of 5 apart, since equal ones would stay equal.
            if isinstance(node, Coregionalization | Sum):
                given = [[x.value for x in list_entries(k) if is_length(x)] for k in node.kernels]
                own = next(k for k, kernel in enumerate(node.kernels) if entry.inside(kernel))
                order = sorted((np.mean(x), k) for k, x in enumerate(given) if x or k == own)
                length *= 5.0 ** ([k for _, k in order].index(own) - (len(order) - 1) / 2)
        return length if entry.scales == "length" else 2 / length


def is_length(entry: Entry) -> bool:
    return entry.scales is not None and entry.link.kind == "positive"
