"""Measured values of a field."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._utils.arrays import ArrayLike, backend, stop_gradient, to_device, to_indices, traced
from ..._utils.checks import on_host
from ..._utils.messages import show
from ..._utils.modules import replace
from ..._utils.points import Points, as_points, coordinates
from .screening import DataError, measured, relative_components, without_repeats


class Observations(eqx.Module):
    """Measured values of a field. Messages count their rows from 0.

    Args:
        points: Where they were measured, of shape `(L, d)`. A flat array is points on a line.
        values: Of shape `(L, n)`, or `(L,)` for one component. NaN means not measured.
        noise: The standard deviation of the measurement error, in the values' units: one number,
            one for each component, or one for each value. It belongs to the data, and is no nugget
            of the field.
        relative_noise: In the forms of `noise`, for an error that grows with the value: the reading
            is the value times `exp(ε)`, and this is the standard deviation of the normal ε. So 0.1
            is about 10%. Such readings must be above 0. A component has one kind of noise.
        censored: In the shape of `values`: +1 where the reading is only known to lie above its
            value, as at the refusal of a penetration test, −1 where below, and else 0. A lower and
            an upper bound at one point are an interval.
        holes: The name of each row's borehole, for `cross_validate`. By default, the rows on one
            vertical are a hole. The last axis is the vertical.

    Raises:
        ValueError: If the shapes do not agree, or the numbers cannot be data.

    Example:
        >>> import rfjax as rf
        >>> nan = float("nan")
        >>> data = rf.Observations([[0, -1], [0, -2]], [[12, 31], [14, nan]], noise=[1, 2])
        >>> data.values.shape
        (2, 2)
        >>> rf.Observations([-1, -2], [38, 50], censored=[0, 1]).censored.tolist()
        [[0], [1]]
    """

    _points: Points
    values: Float[Array, "L n"]
    noise: Float[Array, "..."]
    relative_noise: Float[Array, "..."]
    _entries: Int[Array, " E"]  # this and the next seven are as in `Data`
    _noisy: Int[Array, " noisy"]
    _screened: bool = eqx.field(static=True)
    _censored: Int[Array, "L n"] | None
    _uppers: Int[Array, "L n"] | None
    _bounds: int = eqx.field(static=True)
    _has_noise: bool = eqx.field(static=True)
    _relative: tuple[int, ...] = eqx.field(static=True)
    _holes: Int[Array, " L"] | None  # each row's place in `_hole_names`
    _hole_names: tuple[str, ...] = eqx.field(static=True)
    _is_data: ClassVar[bool] = True  # and so no parameters

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        relative_noise: ArrayLike = 0.0,
        censored: ArrayLike | None = None,
        holes: ArrayLike | None = None,
    ) -> None:
        where = coordinates(points)
        values = to_device(values) if traced(values) else on_host("values", values, finite=False)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.ndim != 2 or len(values) != len(where):
            raise ValueError(
                f"values must have shape (L, n), one row for each of the {len(where)} points; "
                f"got {values.shape}."
            )
        noise = _as_noise("noise", noise, values)
        relative_noise = _as_noise("relative_noise", relative_noise, values)
        self._points = as_points(where)
        self.values = to_device(values)
        self.noise = to_device(noise)
        self.relative_noise = to_device(relative_noise)
        self._censored = _as_censored(censored, _concrete_or_none(values), values.shape)
        self._holes, self._hole_names = _as_holes(holes, len(where))
        seen = map(_concrete_or_none, (where, values, noise, relative_noise))
        for name, value in _screening(values.shape, self._censored, *seen).items():
            setattr(self, name, value)

    @property
    def points(self) -> Float[Any, "L d"]:
        """Where the values were measured, of shape `(L, d)`."""
        return as_data(self).points

    @property
    def censored(self) -> Int[Array, "L n"]:
        """+1 where a value is a lower bound, −1 where it is an upper bound, and else 0."""
        return to_indices(np.zeros(self.values.shape)) if self._censored is None else self._censored

    @property
    def holes(self) -> Shaped[np.ndarray, " L"]:
        """The name of each row's borehole. A hole without a name is called by its position."""
        if self._holes is None:
            return hole_names(self.points)
        return np.array(self._hole_names)[np.asarray(self._holes)]


class Data(eqx.Module):
    """Observations as the library computes with them: a list of the entries that take part."""

    sites: Points
    values: Float[Array, "L n"]
    noise: Float[Array, "..."]  # of either kind
    entries: Int[Array, " E"]  # flat indices into `values`
    noisy: Int[Array, " noisy"]  # which of the entries have noise or are censored
    screened: bool = eqx.field(static=True)  # whether NaNs and repeats are already left out
    censored: Int[Array, "L n"] | None = None  # None if no value is
    # For the lower bound of an interval, the row of its upper bound, which is no entry; else −1.
    uppers: Int[Array, "L n"] | None = None
    bounds: int = eqx.field(static=True, default=0)  # how many of the entries are censored
    has_noise: bool = eqx.field(static=True, default=True)  # False if no entry can have one
    relative: tuple[int, ...] = eqx.field(static=True, default=())  # components with such noise

    @property
    def points(self) -> Float[Any, "L d"]:
        return self.sites.absolute if traced(self.sites) else self.sites.to_host()

    @property
    def is_relative(self) -> Bool[np.ndarray, " n"]:
        """For each component, whether its noise is relative."""
        return np.isin(np.arange(self.values.shape[1]), self.relative)

    def noise_in_units(self) -> Float[Array, "..."]:
        """A relative noise is taken at the reading, which is exact on a logarithmic scale."""
        if not self.relative:
            return self.noise
        xp, _, values, noise = backend(self.values, self.noise)
        return noise * xp.where(self.is_relative & ~xp.isnan(values), values, 1)

    def gather(self, table: Array) -> Float[Array, "E ..."]:
        """The entries' rows of an `(L, n, ...)` table."""
        return table.reshape(self.values.size, *table.shape[2:])[self.entries]

    def places(self) -> tuple[Int[Array, " E"], Int[Array, " E"]]:
        """Each entry's row and component."""
        return jnp.divmod(self.entries, self.values.shape[1])

    def select(self, members: Int[Array, " m"]) -> "Data":
        """Only these of the entries, such as one entry's neighbours."""
        return replace(self, entries=self.entries[members])

    def active(self) -> Bool[Array, " E"]:
        """False for the entries that screening would have left out, had it seen the numbers."""
        active = ~jnp.isnan(self.gather(self.values))
        if self.screened:
            return active
        rows, components = self.places()
        exact = active & (self.gather(jnp.broadcast_to(self.noise, self.values.shape)) == 0)
        if self.censored is not None:
            exact &= self.gather(self.censored) == 0
        x = self.sites.offsets[rows]
        same = (x[:, None] == x).all(axis=-1) & (components[:, None] == components)
        return active & ~(exact & jnp.tril(same & exact, -1).any(axis=1))


def as_data(observations: Observations) -> Data:
    """The internal form of a user's observations."""
    noise = observations.noise
    if observations._relative:
        _, _, absolute, relative = backend(noise, observations.relative_noise)
        noise = to_device(absolute + relative)
    return Data(
        observations._points,
        observations.values,
        noise,
        observations._entries,
        observations._noisy,
        observations._screened,
        observations._censored,
        observations._uppers,
        observations._bounds,
        observations._has_noise,
        observations._relative,
    )


def with_other_noise(observations: Observations, noise: ArrayLike) -> Observations:
    """The same readings, screened for this noise. It is of each component's own kind."""
    if not observations._relative:
        return rescreened(replace(observations, noise=to_device(noise)))
    _, _, noise = backend(noise)
    relative = noise * np.isin(np.arange(observations.values.shape[1]), observations._relative)
    parts = {"noise": to_device(noise - relative), "relative_noise": to_device(relative)}
    return replace(rescreened(replace(observations, **parts)), _relative=observations._relative)


def rescreened(observations: Observations) -> Observations:
    """Check again at use, since an optimizer or `tree_at` goes around the constructor."""
    if traced(observations):
        return observations
    arrays = observations.values, observations.noise, observations.relative_noise
    seen = observations.points, *map(np.asarray, arrays)
    found = _screening(observations.values.shape, observations._censored, *seen)
    return replace(observations, **found)


def joined(first: Observations, other: Observations) -> Observations:
    """The rows of both, as one set of observations."""

    def rows(name: str) -> Any:
        xp, _, *arrays = backend(getattr(first, name), getattr(other, name))
        shapes = first.values.shape, other.values.shape
        return xp.concatenate(list(map(xp.broadcast_to, arrays, shapes)))

    points: Any
    if not traced(first._points, other._points):
        points = np.concatenate([first.points, other.points])
    else:
        points = jnp.concatenate([first._points.absolute, other._points.absolute])
    censored = holes = None
    if first._censored is not None or other._censored is not None:
        censored = np.concatenate([first.censored, other.censored])
    if first._holes is not None and not traced(first, other):
        holes = np.concatenate([first.holes, other.holes])
    relative = {*first._relative, *other._relative}
    return Observations(
        points,
        rows("values"),
        rows("noise") if len(relative) < first.values.shape[1] else _alone(rows("noise")),
        relative_noise=rows("relative_noise") if relative else 0.0,
        censored=censored,
        holes=holes,
    )


def _alone(noise: Any) -> Any:
    """Beside relative noise in all components, a traced noise can only be 0."""
    return 0.0 if traced(noise) else noise


def hole_names(points: Float[np.ndarray, "L d"]) -> Shaped[np.ndarray, " L"]:
    """A name for each row, which the rows on one vertical share."""
    verticals, index = np.unique(points[:, :-1], axis=0, return_inverse=True)
    names = [f"({', '.join(f'{x:.10g}' for x in vertical)})" for vertical in verticals]
    return np.array(names)[index.ravel()]


def _as_noise(name: str, noise: Any, values: Any) -> Any:
    noise = to_device(noise) if traced(noise) else on_host(name, noise, finite=False)
    if noise.shape == values.shape[:1] != values.shape[1:] and values.shape[1] == 1:
        noise = noise[:, None]
    if noise.shape not in ((), values.shape[1:], values.shape):
        raise ValueError(
            f"{name} must be one number, one per component {values.shape[1:]} or one per value "
            f"{values.shape}; got shape {noise.shape}."
        )
    if noise.ndim == 2 and not traced(noise, values):
        return np.where(np.isnan(values), 0, noise)
    return noise


def _as_censored(censored: Any, values: Any, shape: tuple[int, ...]) -> Int[Array, "L n"] | None:
    """None if no value is censored. `values` is None if it is traced."""
    if censored is None:
        return None
    if traced(censored):
        raise TypeError("censored must be concrete. Close over it instead of passing it into jit.")
    if np.asarray(censored).dtype == bool:
        raise TypeError("censored must give the side: +1 for above the value, and −1 for below.")
    sides = on_host("censored", censored)
    sides = sides.reshape(-1, 1) if sides.ndim < 2 else sides
    if sides.shape != shape or not np.isin(sides, (-1, 0, 1)).all():
        raise ValueError(
            f"censored must be +1, −1 or 0 for each value, in the shape {shape}; got {show(sides)}."
        )
    if values is not None and (unbounded := (sides != 0) & np.isnan(values)).any():
        rows = np.flatnonzero(unbounded.any(axis=1))
        raise DataError("{rows}: a censored value is NaN. Give its bound as the value.", rows)
    return to_indices(sides) if sides.any() else None


def _as_holes(holes: Any, count: int) -> tuple[Int[Array, " L"] | None, tuple[str, ...]]:
    if holes is None:
        return None, ()
    if np.shape(holes) != (count,):
        raise ValueError(
            f"holes must have one name for each of the {count} rows, got shape {np.shape(holes)}."
        )
    names, index = np.unique(np.asarray(holes).astype(str), return_inverse=True)
    return to_indices(index), tuple(names.tolist())


def _concrete_or_none(array: Any) -> np.ndarray | None:
    """The array's values if they are known.

    Under `grad` alone they are; under `jit` they are not.
    """
    array = stop_gradient(array)
    return None if traced(array) else np.asarray(array)


def _screening(
    shape: tuple[int, ...], censored: Any, points: Any, values: Any, noise: Any, relative_noise: Any
) -> dict[str, Any]:
    """The fields of `Observations` that screening sets. An argument that is None is traced."""
    relative = relative_components(values, noise, relative_noise, shape)
    total = None if noise is None or relative_noise is None else noise + relative_noise
    sides = np.zeros(shape, int) if censored is None else np.asarray(censored)
    has_noise = np.broadcast_to(True if total is None else total > 0, shape)
    used = measured(values, shape)
    uppers = np.full(shape, -1)
    screened = all(x is not None for x in (points, values, total))
    if screened:
        used, uppers = without_repeats(points, values, has_noise, sides)
    entries = np.flatnonzero(used)
    return {
        "_entries": to_indices(entries),
        "_noisy": to_indices(np.flatnonzero((has_noise | (sides != 0))[used])),
        "_screened": screened,
        "_uppers": to_indices(uppers) if (uppers >= 0).any() else None,
        "_bounds": int(np.count_nonzero(sides[used])),
        "_has_noise": bool(has_noise[used].any()),
        "_relative": relative,
    }
