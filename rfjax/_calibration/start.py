"""Starting values and natural step sizes, read off the data."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._fields.field import RandomField
from .._fields.marginals import Marginal
from .._fields.observations import Observations
from .._fields.trend import varies
from .._kernels.base import Covariance
from .._kernels.cross import Coregionalization, MaternFamily
from .._points import as_points
from .links import CORRELATION, CROSS_SILL, NOISE, POSITIVE, REAL
from .names import Entry
from .parameters import Parameters, Vector
from .restricted import coefficients, linearize, mean_profile


class Pool(NamedTuple):
    """The rows of all realizations."""

    points: Float[np.ndarray, "L d"]
    values: Float[np.ndarray, "L n"]

    @classmethod
    def of(cls, realizations: list[Observations]) -> "Pool":
        points = np.concatenate([data.points for data in realizations])
        return cls(points, np.concatenate([np.asarray(x.values, np.float64) for x in realizations]))

    def spread(self) -> Float[np.ndarray, " n"]:
        """A positive number on the scale of each component."""
        columns = [column[~np.isnan(column)] for column in self.values.T]
        return np.array([(x.std() or np.abs(x).max() or 1) if x.size else 1 for x in columns])


class Regression(NamedTuple):
    """A mean or std as a linear function of its free numbers, at the measured entries."""

    places: np.ndarray  # of those numbers in the vector
    table: Float[np.ndarray, "L n"]
    basis: Float[np.ndarray, "L n p"]
    frame: Float[np.ndarray, "p p"]  # uncorrelated steps that each move it by one spread

    @classmethod
    def of(cls, profile: Any, numbered: Any, pool: Pool) -> "Regression":
        (count, n), places = pool.values.shape, coefficients(numbered).astype(int)
        if varies(profile):
            table, basis = map(np.asarray, linearize(profile, as_points(pool.points), n))
        else:
            parts = profile if isinstance(profile, tuple) else [profile] * n
            basis = np.eye(n)[:, [part is not None for part in parts]]
            table, basis = basis @ coefficients(profile), np.tile(basis, (count, 1, 1))
        basis = basis[..., places >= 0].astype(np.float64)
        rows = (basis / pool.spread()[:, None])[~np.isnan(pool.values)] / np.sqrt(count)
        norms = np.linalg.norm(rows, axis=0)
        norms = np.where(norms > 0, norms, 1)
        # The ridge keeps terms that the data cannot tell apart from making infinite steps.
        triangle = np.linalg.qr(np.vstack([rows / norms, 1e-8 * np.eye(len(norms))]), mode="r")
        frame = np.linalg.inv(triangle) / norms[:, None]
        return cls(places[places >= 0], np.broadcast_to(table, (count, n)), basis, frame)

    def towards(self, target: np.ndarray, pool: Pool) -> np.ndarray:
        """The change in the numbers that brings the table closest to the target."""
        used, spread = ~np.isnan(pool.values), pool.spread()
        rows = (self.basis / spread[:, None])[used] @ self.frame
        misfit = ((target - self.table) / spread)[used]
        return self.frame @ np.linalg.lstsq(rows, misfit, rcond=1e-6)[0]


class Guide:
    """Proposes values for the free entries of a `Model`."""

    def __init__(self, parameters: Parameters, free: list[Entry], pool: Pool) -> None:
        self.free, self.pool, self.given = free, pool, parameters.values()
        self.field: RandomField = parameters.module.field
        numbered = parameters.numbered().field
        self.mean = Regression.of(mean_profile(self.field), mean_profile(numbered), pool)
        self.std = Regression.of(self.field.std, numbered.std, pool)

    def frame(self) -> Float[np.ndarray, "free free"]:
        """Steps in the unconstrained vector that have about the same effect in any units."""
        frame, spread = np.eye(len(self.free)), self.pool.spread()
        for i, entry in enumerate(self.free):
            if entry.link is REAL and isinstance(entry.owner, Marginal):
                frame[i, i] = spread[entry.component or 0]
            elif entry.link is REAL and entry.name != "angles":
                frame[i, i] = abs(self.given[i]) or 1
        for part in (self.mean, self.std):
            linear = np.array([self.free[i].link is REAL for i in part.places], bool)
            frame[np.ix_(part.places[linear], part.places[linear])] = part.frame[linear][:, linear]
        return frame

    def moments(self) -> Iterator[Vector]:
        """The given values with means, stds, correlations and noise from the data."""
        values = np.ma.masked_invalid(self.pool.values)
        # A fitted trend may be negative somewhere, which a positive marginal cannot have.
        level = [values.mean(axis=0).filled(0)] if varies(self.field.mean) else []
        for target in [values.filled(0), *level]:
            guess, change = self.given.copy(), self.mean.towards(target, self.pool)
            guess[self.mean.places] += change
            mean = self.mean.table + self.mean.basis @ change
            residuals = values - mean
            std = np.sqrt((residuals**2).mean(axis=0)).filled(0)
            std = np.where(std > 0, std, self.pool.spread())
            if varies(self.field.std):
                guess[self.std.places] += self.std.towards(std, self.pool)
            z = (residuals / std).filled(0)
            correlation = z.T @ z / len(z)
            for i, entry in enumerate(self.free):
                if (value := self._moment(entry, mean, std, correlation)) is not None:
                    guess[i] = value
            yield guess

    def _moment(self, entry: Entry, mean: Any, std: Any, correlation: Any) -> float | None:
        i, owner = entry.component or 0, entry.owner
        if entry.link is NOISE:
            return 0.3 * std[i]
        if entry.link is CORRELATION:
            return 0.8 * correlation[entry.index]
        if isinstance(owner, Coregionalization):
            _, a, b = entry.index
            own = np.abs(self.std.table).mean(axis=0)
            scale = std / np.where(own > 0, own, 1)
            if self.field.marginals or self.std.places.size:
                scale = np.sqrt(np.diagonal(np.asarray(owner.sills)[0]) * len(owner.kernels))
            share = 0.8 * correlation[a, b] if entry.link is CROSS_SILL else 1
            return share * scale[a] * scale[b] / len(owner.kernels)
        if entry.name != "std" or entry.link is not POSITIVE or isinstance(owner, Covariance):
            return None
        if isinstance(owner, Marginal) and owner._trend == "scale" and varies(self.field.mean):
            trend = self.field.mean[i] if isinstance(self.field.mean, tuple) else self.field.mean
            if trend is not None:  # only the coefficient of variation counts
                return std[i] * float(owner._moments()[0]) / np.abs(mean[:, i]).mean()
        return std[i]

    def lengths(self, guess: Vector) -> Iterator[Vector]:
        """The guess with a range of lengths, round and also shaped like the cloud of points."""
        extents = np.ptp(self.pool.points, axis=0)
        if not extents.any() or not any(map(_is_length, self.free)):
            return
        extents = np.where(extents > 0, extents, extents.max())
        shaped = any(entry.axis is not None and _is_length(entry) for entry in self.free)
        for shape in [np.full(len(extents), extents.max())] + [extents] * shaped:
            for share in np.geomspace(0.5, 0.5 / max(len(self.pool.points), 16) ** 0.75, 6):
                yield np.array(
                    [
                        self._length(entry, share * shape) if _is_length(entry) else value
                        for entry, value in zip(self.free, guess)
                    ]
                )

    def _length(self, entry: Entry, lengths: Float[np.ndarray, " d"]) -> float:
        owner, axis = entry.owner, entry.axis
        if isinstance(owner, MaternFamily) and owner.anisotropy is not None:
            unit = lengths[0] / np.asarray(owner.anisotropy)[0]
            return unit if axis is None else lengths[axis] / unit
        length = lengths.max() if axis is None else lengths[axis]
        for node in entry.nodes:
            if isinstance(node, Coregionalization):  # equal structures would never part
                given = [np.mean(np.asarray(getattr(x, "length", 1.0))) for x in node.kernels]
                own = next(
                    k for k, x in enumerate(node.kernels) if any(x is y for y in entry.nodes)
                )
                rank = np.argsort(np.argsort(given, kind="stable"))[own]
                length *= 5.0 ** (rank - (len(given) - 1) / 2)
        return length


def _is_length(entry: Entry) -> bool:
    names = ("length", "lengths", "cross_lengths", "anisotropy")
    return entry.name in names and entry.link is POSITIVE


def best_start(guide: Guide, cost: Callable[[Vector], float]) -> Vector:
    """The given values, unless values from the data are better."""
    costs: dict[bytes, float] = {}

    def once(values: Vector) -> float:
        if (key := values.tobytes()) not in costs:
            costs[key] = cost(values)
        return costs[key]

    candidates = [guide.given]
    for guess in guide.moments():
        candidates += [guess, *guide.lengths(guess)]
        if min(map(once, candidates[1:])) < np.inf:
            break
    if min(map(once, candidates)) == np.inf:
        candidates += guide.lengths(guide.given)
    return min(candidates, key=once)
