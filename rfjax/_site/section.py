"""A vertical section: a 2-D mesh that stands upright on a line of a 3-D site."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._domains.mesh import Mesh, with_points


class Section(NamedTuple):
    """Its x runs from `start` along `direction`, and its y is the site's level."""

    start: Float[np.ndarray, " 2"]
    direction: Float[np.ndarray, " 2"]
    length: float

    @classmethod
    def of(cls, ends: Any) -> "Section":
        try:
            start, end = np.array(ends, float).reshape(2, 2)
        except (ValueError, TypeError):
            start = end = np.zeros(2)
        if not 0 < (length := float(np.linalg.norm(end - start))) < np.inf:
            raise ValueError(
                "A section takes two different points on the map, as four numbers E1,N1,E2,N2; "
                f"got {ends}."
            )
        return cls(start, (end - start) / length, length)

    def check_model(self, dimension: int | None) -> None:
        if dimension not in (None, 3):
            raise ValueError(
                f"With a section the model is in 3-D, and this one has {dimension} axes. Give its "
                "lengths and gradients for x, y and z, or drop the section."
            )

    def upright(self, where: Mesh | np.ndarray) -> Mesh | np.ndarray:
        """A 2-D mesh or 2-D points, in the site's coordinates."""
        flat = where.points if isinstance(where, Mesh) else where
        if flat.shape[1] != 2:
            raise ValueError(
                f"A section needs a 2-D mesh or points, and these have {flat.shape[1]} axes."
            )
        if flat[:, 0].min() > 10 * self.length or flat[:, 0].max() < -10 * self.length:
            raise ValueError(
                f"The mesh's x runs from {flat[:, 0].min():.6g} to {flat[:, 0].max():.6g}, far "
                f"off the section's {self.length:.4g} m. Its x must be the distance from the "
                "first point."
            )
        points = np.column_stack([self.start + flat[:, :1] * self.direction, flat[:, 1]])
        return with_points(where, points) if isinstance(where, Mesh) else points

    def projected(self, points: Float[np.ndarray, "P 3"]) -> Float[np.ndarray, "P 2"]:
        """The nearest points on the section, in its own axes."""
        return np.column_stack([(points[:, :2] - self.start) @ self.direction, points[:, 2]])

    def offsets(self, points: Float[np.ndarray, "P 3"]) -> Float[np.ndarray, " P"]:
        """The distances from the section, positive on its left."""
        east, north = self.direction
        return (points[:, :2] - self.start) @ np.array([-north, east])
