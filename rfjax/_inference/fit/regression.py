"""The data of all realizations on the host, and least-squares fits of a mean or std to them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._gaussian.readings.observations import Data
from ..._model.marginals.trend import varies
from ..._utils.arrays import epsilon
from ..._utils.points import as_points
from ..likelihood.reml import coefficients, linearize
from .noise import relative_kinds


class PooledData(NamedTuple):
    """The rows of all realizations."""

    points: Float[np.ndarray, "L d"]
    values: Float[np.ndarray, "L n"]
    censored: Int[np.ndarray, "L n"]
    is_relative: Bool[np.ndarray, " n"]  # each component's noise

    @classmethod
    def of(cls, realizations: list[Data]) -> "PooledData":
        points = np.concatenate([data.points for data in realizations])
        values = np.concatenate([np.asarray(data.values, np.float64) for data in realizations])
        sides = [
            np.zeros(data.values.shape, int) if data.censored is None else data.censored
            for data in realizations
        ]
        return cls(points, values, np.concatenate(sides), relative_kinds(realizations))

    def scales(self) -> Float[np.ndarray, " n"]:
        """A positive number on the scale of each component: its std, if that is not 0."""
        columns = [column[~np.isnan(column)] for column in self.values.T]
        return np.array([(x.std() or np.abs(x).max() or 1) if x.size else 1 for x in columns])

    def noise_units(self) -> Float[np.ndarray, " n"]:
        """What a noise of 1 is in the units of each component's values."""
        return np.where(self.is_relative, np.ma.masked_invalid(self.values).mean(axis=0), 1)


class Regression(NamedTuple):
    """A mean or std as a linear function of its free numbers, at the measured entries."""

    places: np.ndarray  # of those numbers in the vector
    table: Float[np.ndarray, "L n"]
    basis: Float[np.ndarray, "L n p"]
    scaling: Float[np.ndarray, "p p"]  # uncorrelated steps that each move it by one std of the data
    repeated: np.ndarray  # the places of terms that depend linearly on earlier ones at these points

    @classmethod
    def of(cls, profile: Any, numbered: Any, pool: PooledData) -> "Regression":
        """`numbered` is the profile with each free number's place in the vector, or else −1."""
        count, n = pool.values.shape
        places = coefficients(numbered).astype(int)
        if varies(profile):
            table, basis = map(np.asarray, linearize(profile, as_points(pool.points), n))
        else:
            parts = profile if isinstance(profile, tuple) else [profile] * n
            basis = np.eye(n)[:, [part is not None for part in parts]]
            table = basis @ coefficients(profile)
            basis = np.tile(basis, (count, 1, 1))
        basis = basis[..., places >= 0].astype(np.float64)
        rows = (basis / pool.scales()[:, None])[~np.isnan(pool.values)] / np.sqrt(count)
        norms = np.linalg.norm(rows, axis=0)
        norms = np.where(norms > 0, norms, 1)
        ridge = 100 * epsilon() * np.eye(len(norms))
        pivots = np.diagonal(np.linalg.qr(np.vstack([rows / norms, ridge]), mode="r"))
        repeated = np.abs(pivots) < 1000 * epsilon()
        triangle = np.linalg.qr(np.vstack([rows / norms, np.diag(repeated)]), mode="r")
        scaling = np.linalg.inv(triangle) / norms[:, None]
        places = places[places >= 0]
        return cls(places, np.broadcast_to(table, (count, n)), basis, scaling, places[repeated])

    def towards(self, target: np.ndarray, pool: PooledData) -> np.ndarray:
        """The change in the numbers that brings the table closest to the target."""
        used = ~np.isnan(pool.values)
        scales = pool.scales()
        rows = (self.basis / scales[:, None])[used] @ self.scaling
        misfit = ((target - self.table) / scales)[used]
        return self.scaling @ np.linalg.lstsq(rows, misfit, rcond=1e-6)[0]
