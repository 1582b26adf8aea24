"""Means and stds: numbers, or functions of position."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._utils.arrays import ArrayLike, backend, float_dtype, to_device
from ..._utils.checks import as_numbers, as_parameter, check_indexing, expect, on_host
from ..._utils.points import Points
from ..parameters.declared import Declared, parameter, with_array_leaves
from ..surface import Surface, flattened

# One number per component; one function for all; or a number, function or None for each.
Profile = Float[Array, " n"] | Callable[[Array], Array] | tuple[Any, ...] | None


class _FromOrigin(Declared):
    """A function of the lag from an origin."""

    origin: eqx.AbstractVar[tuple[float, ...]]
    surface: eqx.AbstractVar[Surface | None]

    def __check_init__(self) -> None:
        expect("surface", self.surface, Surface | None, "rf.Surface(points), or None")

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """The trend at one point.

        Args:
            t: The point, of shape `(d,)`.

        Returns:
            A value with the shape of `intercept`.
        """
        t = jnp.atleast_1d(to_device(t))
        return self._at(Points(jnp.zeros_like(t), t[None]))[0]

    @abc.abstractmethod
    def _at(self, points: Points) -> Float[Array, "P ..."]:
        """The trend at each of the points."""

    def _from_origin(self, points: Points) -> Float[Array, "P d"]:
        if points.dimension != len(self.origin):
            raise ValueError(
                f"{type(self).__name__} has a gradient on {len(self.origin)} axes, but the points "
                f"have {points.dimension}."
            )
        points = flattened(self.surface, points)
        # Subtract the origin in two parts, so that float32 keeps the digits of large coordinates.
        coarse = np.array(self.origin, float_dtype())
        rest = np.array(self.origin) - coarse
        return points.relative_to(Points(to_device(coarse), points.offsets)) - rest


class LinearTrend(_FromOrigin):
    """A mean or a std that changes linearly: `intercept + gradient · (t − origin)`.

    Unlike a plain function, it can be fitted and saved.

    Args:
        intercept: The value at the origin: a number, or `(n,)` for all components at once.
        gradient: The change along each axis: `(d,)`, or `(n, d)` for all components.
        origin: A point `(d,)`. By default, 0. Put it near the data if the coordinates are large.
        surface: A `Surface`, such as the ground. The last coordinate of t and of the origin is then
            the height above it.

    Raises:
        ValueError: If the shapes do not agree.

    Example:
        >>> import rfjax as rf
        >>> strength = rf.LinearTrend(20, gradient=[0, -2])
        >>> float(strength([5, -10]))
        40.0
    """

    file_name = "linear_trend"

    intercept: Float[Array, "..."] = parameter(over="components")
    gradient: Float[Array, "... d"] = parameter(over=("components", "axes"))
    origin: tuple[float, ...] = eqx.field(static=True)
    surface: Surface | None

    def __init__(
        self,
        intercept: ArrayLike,
        gradient: ArrayLike,
        origin: ArrayLike | None = None,
        surface: Surface | None = None,
    ) -> None:
        self.intercept = as_parameter("intercept", intercept, max_ndim=1)
        xp, _, gradient = backend(as_parameter("gradient", gradient, max_ndim=2))
        self.gradient = to_device(xp.atleast_1d(gradient))
        d = self.gradient.shape[-1]
        origin = np.zeros(d) if origin is None else np.atleast_1d(on_host("origin", origin))
        if self.gradient.shape[:-1] != self.intercept.shape or origin.shape != (d,):
            raise ValueError(
                "LinearTrend needs one gradient row per intercept, and one origin entry per axis; "
                f"got shapes {self.intercept.shape}, {self.gradient.shape} and {origin.shape}."
            )
        self.origin = tuple(origin.tolist())
        self.surface = surface

    def _at(self, points: Points) -> Float[Array, "P ..."]:
        lag = self._from_origin(points)
        return jax.vmap(lambda h: self.intercept + jnp.sum(self.gradient * h, axis=-1))(lag)


class ExponentialTrend(_FromOrigin):
    """A mean or a std whose logarithm is linear: `intercept · exp(gradient · (t − origin))`.

    It is positive everywhere, so it suits a lognormal quantity. It can be fitted and saved. For
    several components, give a list with one for each.

    Args:
        intercept: The value at the origin, above 0.
        gradient: The change of the logarithm along each axis, of shape `(d,)`.
        origin: A point `(d,)`. By default, 0. For a fit it must be near the data.
        surface: A `Surface`, such as the ground. The last coordinate of t and of the origin is then
            the height above it.

    Raises:
        ValueError: If the shapes do not agree, or the intercept is not positive.

    Example:
        >>> import rfjax as rf
        >>> strength = rf.ExponentialTrend(20, gradient=[0, -0.1])
        >>> round(float(strength([5, -10])), 1)
        54.4
    """

    file_name = "exponential_trend"

    intercept: Float[Array, ""] = parameter("positive")
    gradient: Float[Array, " d"] = parameter(over="axes")
    origin: tuple[float, ...] = eqx.field(static=True)
    surface: Surface | None

    def __init__(
        self,
        intercept: ArrayLike,
        gradient: ArrayLike,
        origin: ArrayLike | None = None,
        surface: Surface | None = None,
    ) -> None:
        self.intercept = as_parameter("intercept", intercept, positive=True)
        xp, _, gradient = backend(as_parameter("gradient", gradient, max_ndim=1))
        self.gradient = to_device(xp.atleast_1d(gradient))
        d = len(self.gradient)
        origin = np.zeros(d) if origin is None else np.atleast_1d(on_host("origin", origin))
        if origin.shape != (d,):
            raise ValueError(
                f"ExponentialTrend needs an origin with the gradient's {d} axes; got "
                f"{origin.shape}."
            )
        self.origin = tuple(origin.tolist())
        self.surface = surface

    def _at(self, points: Points) -> Float[Array, " P"]:
        lag = self._from_origin(points)
        return self.intercept * jnp.exp(jnp.sum(self.gradient * lag, axis=-1))


Trend = LinearTrend | ExponentialTrend


def trend_of(profile: Profile, component: int) -> Any:
    """The function of position that a component has in this mean or std, or None."""
    own = profile[component] if isinstance(profile, tuple) else profile
    return own if callable(own) else None


def as_profile(name: str, value: Any, n: int, positive: bool) -> Profile:
    """A user's `mean` or `std`, checked, for n components."""
    if callable(value):
        return with_array_leaves(value)
    if isinstance(value, list | tuple) and any(callable(x) or x is None for x in value):
        profile: Any = tuple(
            with_array_leaves(x)
            if callable(x) or x is None
            else as_parameter(name, x, positive=positive)
            for x in value
        )
    else:
        xp, _, array = backend(as_numbers(name, value, positive=positive))
        profile = to_device(xp.broadcast_to(array, (n,)) if array.shape in ((), (1,)) else array)
    if len(profile) != n or getattr(profile, "ndim", 1) != 1:
        raise ValueError(
            f"{name} must be one value or one per component, and the kernel has {n}; got "
            f"{len(profile)}. For several components, use a cross kernel such as rf.Separable."
        )
    return profile


def varies(profile: Profile) -> bool:
    """Whether it depends on position."""
    return callable(profile) or (isinstance(profile, tuple) and any(map(callable, profile)))


def evaluate(
    name: str, profile: Profile, points: Points, n: int
) -> list[Float[Array, " P"] | None]:
    """Each component's value at the points, or None where it has none."""
    if profile is None:
        return [None] * n
    if isinstance(profile, tuple):
        return [evaluate(name, each, points, 1)[0] for each in profile]
    if callable(profile):
        values = at_points(name, profile, points)
    else:
        values = jnp.broadcast_to(profile, (len(points), *profile.shape))
    if values.shape[1:] not in ((), (1,), (n,)):
        raise ValueError(
            f"The {name} function must return one number or {n} for a point, got shape "
            f"{values.shape[1:]}."
        )
    return list(jnp.broadcast_to(values.reshape(len(points), -1), (len(points), n)).T)


def at_points(name: str, function: Callable[[Array], Any], points: Points) -> Float[Array, "P ..."]:
    """A user's function of one point, at each of the points."""
    if isinstance(function, Trend):
        return function._at(points)
    check_indexing(f"The {name} function", function, np.ones(points.dimension))
    try:
        return jax.vmap(lambda t: jnp.asarray(function(t), float_dtype()))(points.absolute)
    except (TypeError, IndexError) as error:
        raise TypeError(
            f"The {name} function must take one point of shape ({points.dimension},) and use "
            "jax.numpy, as in lambda t: 10 + 2 * t[-1]. It failed with: "
            + str(error).splitlines()[0]
        ) from error
