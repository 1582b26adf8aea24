"""A known surface, such as the ground, from which trends and correlations may be measured."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from .._numerics.linalg.arithmetic import safe_sqrt
from .._utils.arrays import ArrayLike, module_of, to_device
from .._utils.checks import on_host
from .._utils.messages import show_point
from .._utils.points import Points, block_size
from .parameters.declared import Declared

# Holes tell the slope across their line if they spread that way by this share of their spread
# along it. Holes that are only a little off a line would give any slope.
LEAST_SPREAD = 0.1
# The factors that are tried on distances along a ridge, and the log-likelihood that one must gain.
SHORTENINGS = 3.0 ** -np.arange(1, 7)
RIDGE_GAIN = 8.0
RIDGE_POINTS = 200  # from which it is sought
MAX_POINTS = 2000  # Each level takes a distance to all of them.


class Surface(Declared):
    """A known surface through some points, such as the ground or a boundary between layers.

    Give it to `Warped` for a correlation that follows it, and to a trend as `surface`. Their last
    coordinate is then the height above it, so a depth of 3 is −3. It has no parameters.

    It is a plane plus a weighted sum of the distances to the points. So it is straight between
    points on a line, and is the plane through points that lie on one. Far from the points it keeps
    their overall slope. Across a line of points it is level. If the points show a ridge or a
    valley, as sections through a dike do, distances along it count for less.

    Args:
        points: Points on the surface, of shape `(H, d)`, with the level last. At most 2,000.

    Raises:
        ValueError: If there are too many points, or two give different levels at one place.

    Example:
        >>> import rfjax as rf
        >>> ground = rf.Surface([[0, 6], [20, 6], [40, 0], [60, 0]])
        >>> strength = rf.LinearTrend(10, gradient=[0, -2], surface=ground)
        >>> round(float(strength([30, 2])), 3)  # 1 m under the slope
        12.0
        >>> soil = rf.RandomField(rf.Warped(rf.Exponential([20.0, 0.5]), ground), strength, std=2)
    """

    file_name = "surface"

    points: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(self, points: ArrayLike) -> None:
        array = on_host("A surface's points", points)
        if array.ndim != 2 or array.shape[1] < 2 or not 0 < len(array) <= MAX_POINTS:
            raise ValueError(
                f"A surface takes 1 to {MAX_POINTS:,} points such as [[x, y, level], ...], or "
                f"[[x, level], ...] in 2-D; got shape {array.shape}."
            )
        array = np.unique(array, axis=0)
        if (twice := (array[1:, :-1] == array[:-1, :-1]).all(axis=1)).any():
            raise ValueError(
                f"A surface has two levels at {show_point(array[twice.argmax(), :-1])}. Keep one, "
                "or for a step move one a little aside."
            )
        self.points = tuple(map(tuple, array.tolist()))

    def __call__(self, t: ArrayLike) -> Float[Array, " d"]:
        """One point in the surface's coordinates.

        Args:
            t: The point, of shape `(d,)`.

        Returns:
            The same point, with its height above the surface in the place of its level.
        """
        t = jnp.atleast_1d(to_device(t))
        return flattened(self, Points(jnp.zeros_like(t), t[None])).absolute[0]


class _Spline(NamedTuple):
    """Its places and levels are measured from `centre`, which float32 holds exactly."""

    centre: Float[np.ndarray, " d"]
    metric: Float[np.ndarray, "e e"]  # to the coordinates of the `places`
    places: Float[np.ndarray, "H e"]
    weights: Float[np.ndarray, " H"]
    slope: Float[np.ndarray, " e"]
    constant: float

    def heights(self, lags: Any) -> Any:
        """Of points that are measured from the centre."""
        xp = module_of(lags)
        own = xp.sum(lags[:, :-1, None] * self.metric, axis=1)
        squares = sum((own[:, k, None] - x) ** 2 for k, x in enumerate(self.places.T))
        plane = self.constant + xp.sum(lags[:, :-1] * self.slope, axis=1)
        return lags[:, -1] - plane - xp.sum(safe_sqrt(squares) * self.weights, axis=1)


def spread_directions(places: Float[np.ndarray, "H e"]) -> Float[np.ndarray, "k e"]:
    """Orthogonal unit vectors along which the places spread enough to tell a slope."""
    _, spreads, directions = np.linalg.svd(places - places.mean(axis=0), full_matrices=False)
    return directions[spreads > LEAST_SPREAD * spreads[0]]


@functools.lru_cache(maxsize=64)
def _spline(points: tuple[tuple[float, ...], ...]) -> _Spline:
    centre = np.mean(points, axis=0).astype(np.float32).astype(np.float64)
    places, levels = np.split(points - centre, [-1], axis=1)
    directions = spread_directions(places)
    basis = np.column_stack([np.ones(len(places)), places @ directions.T])
    terms = basis.shape[1]
    metric = _ridge_metric(places, levels[:, 0], basis)
    places = places @ metric
    system = np.block([[cdist(places, places), basis], [basis.T, np.zeros((terms, terms))]])
    solution = np.linalg.solve(system, np.append(levels, np.zeros(terms)))
    weights, plane = np.split(solution, [len(places)])
    return _Spline(centre, metric, places, weights, plane[1:] @ directions, float(plane[0]))


def _ridge_metric(
    places: Float[np.ndarray, "H e"], levels: Float[np.ndarray, " H"], basis: np.ndarray
) -> Float[np.ndarray, "e e"]:
    """By restricted maximum likelihood: the spline is kriging with a linear variogram."""
    some = np.random.default_rng(0).permutation(len(places))[:RIDGE_POINTS]
    contrasts = null_space(basis[some].T)
    residuals = levels[some] @ contrasts
    best = np.eye(places.shape[1])
    if len(best) != 2 or np.linalg.norm(residuals) <= 1e-9 * np.linalg.norm(levels):
        return best

    def metric(angle: float, shortening: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [
            shortening,
            1,
        ]

    def likelihood(metric: np.ndarray) -> float:
        own = places[some] @ metric
        covariance = -contrasts.T @ cdist(own, own) @ contrasts
        square = residuals @ np.linalg.solve(covariance, residuals)
        return -(np.linalg.slogdet(covariance)[1] + len(residuals) * np.log(square)) / 2

    highest = likelihood(best) + RIDGE_GAIN
    angle = 0.0
    for shortening in SHORTENINGS:  # Each step looks at a third as wide a range of angles.
        angles = angle + np.linspace(-1.5, 1.5, 13) * np.pi * shortening
        found = [likelihood(metric(each, shortening)) for each in angles]
        angle = angles[np.argmax(found)]
        if max(found) > highest:
            highest, best = max(found), metric(angle, shortening)
    return best


def _spline_for(surface: Surface, dimension: int) -> _Spline:
    if dimension != len(surface.points[0]):
        raise ValueError(
            f"The surface's points have {len(surface.points[0])} coordinates, but the field's have "
            f"{dimension}. Give them the same axes, with the level last."
        )
    return _spline(surface.points)


def flattened(surface: Surface | None, points: Points) -> Points:
    """The points with their heights above the surface, if any. They lose no digits."""
    if surface is None:
        return points
    spline = _spline_for(surface, points.dimension)
    lags = jnp.asarray(points.relative_to(Points(to_device(spline.centre), points.offsets)))
    heights = _Spline(*map(to_device, spline)).heights(lags)  # type: ignore[arg-type]
    origin = jnp.asarray(points.origin).at[-1].set(0)
    return Points(origin, jnp.column_stack([points.offsets[:, :-1], heights]))


def flattened_on_host(
    surface: Surface | None, points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, "P d"]:
    """As `flattened`, in float64."""
    if surface is None:
        return points
    spline = _spline_for(surface, points.shape[1])
    blocks = np.array_split(
        points - spline.centre, 1 + len(points) // block_size(len(spline.places))
    )
    return np.column_stack([points[:, :-1], np.concatenate([*map(spline.heights, blocks)])])
