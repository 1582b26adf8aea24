"""Measured values of a field."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._utils.arrays import ArrayLike, backend, stop_gradient, to_device, to_indices, traced
from ..._utils.checks import on_host
from ..._utils.messages import show, show_point
from ..._utils.modules import replace
from ..._utils.points import Points, as_points, coordinates


class Observations(eqx.Module):
    """Measured values of a field. Messages count their rows from 0.

    Args:
        points: Where they were measured, of shape `(L, d)`. A flat array is points on a line.
        values: Of shape `(L, n)`, or `(L,)` for one component. NaN means not measured.
        noise: The standard deviation of the measurement error, in the values' units: one number,
            one for each component, or one for each value. It belongs to the data, and is no nugget
            of the field.
        censored: In the shape of `values`: +1 where the reading is only known to lie above its
            value, as at the refusal of a penetration test, −1 where below, and else 0.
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
    _entries: Int[Array, " E"]  # this and the next three are as in `Data`
    _noisy: Int[Array, " noisy"]
    _screened: bool = eqx.field(static=True)
    _censored: Int[Array, "L n"] | None
    _holes: Int[Array, " L"] | None  # each row's place in `_hole_names`
    _hole_names: tuple[str, ...] = eqx.field(static=True)
    _is_data: ClassVar[bool] = True  # and so no parameters

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        censored: ArrayLike | None = None,
        holes: ArrayLike | None = None,
    ) -> None:
        where = coordinates(points)
        values, noise = (
            to_device(x) if traced(x) else on_host(name, x, finite=False)
            for name, x in (("values", values), ("noise", noise))
        )
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.ndim != 2 or len(values) != len(where):
            raise ValueError(
                f"values must have shape (L, n), one row for each of the {len(where)} points; "
                f"got {values.shape}."
            )
        if noise.shape == values.shape[:1] != values.shape[1:] and values.shape[1] == 1:
            noise = noise[:, None]
        if noise.shape not in ((), values.shape[1:], values.shape):
            raise ValueError(
                f"noise must be one number, one per component {values.shape[1:]} or one per value "
                f"{values.shape}; got shape {noise.shape}."
            )
        if noise.ndim == 2 and not traced(noise, values):
            noise = np.where(np.isnan(values), 0, noise)
        self._points = as_points(where)
        self.values = to_device(values)
        self.noise = to_device(noise)
        seen = _concrete_or_none(where), _concrete_or_none(values), _concrete_or_none(noise)
        self._censored = _as_censored(censored, seen[1], values.shape)
        self._holes, self._hole_names = _as_holes(holes, len(where))
        entries, noisy, self._screened = _screen(*seen, self._censored, values.shape)
        self._entries = to_indices(entries)
        self._noisy = to_indices(noisy)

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
    noise: Float[Array, "..."]
    entries: Int[Array, " E"]  # flat indices into `values`
    noisy: Int[Array, " noisy"]  # which of the entries have noise or are censored
    screened: bool = eqx.field(static=True)  # whether NaNs and repeats are already left out
    censored: Int[Array, "L n"] | None = None  # None if no value is

    @property
    def points(self) -> Float[Any, "L d"]:
        return self.sites.absolute if traced(self.sites) else self.sites.to_host()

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
    return Data(
        observations._points,
        observations.values,
        observations.noise,
        observations._entries,
        observations._noisy,
        observations._screened,
        observations._censored,
    )


def with_other_noise(observations: Observations, noise: ArrayLike) -> Observations:
    """The same readings, screened for this noise."""
    return rescreened(replace(observations, noise=to_device(noise)))


def rescreened(observations: Observations) -> Observations:
    """Check again at use, since an optimizer or `tree_at` goes around the constructor."""
    if traced(observations):
        return observations
    seen = observations.points, np.asarray(observations.values), np.asarray(observations.noise)
    entries, noisy, screened = _screen(*seen, observations._censored, observations.values.shape)
    return replace(
        observations, _entries=to_indices(entries), _noisy=to_indices(noisy), _screened=screened
    )


def joined(first: Observations, other: Observations) -> Observations:
    """The rows of both, as one set of observations."""
    xp, _, *arrays = backend(first.values, other.values, first.noise, other.noise)
    values = arrays[:2]
    noises = [xp.broadcast_to(noise, own.shape) for noise, own in zip(arrays[2:], values)]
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
    return Observations(
        points, xp.concatenate(values), xp.concatenate(noises), censored=censored, holes=holes
    )


def hole_names(points: Float[np.ndarray, "L d"]) -> Shaped[np.ndarray, " L"]:
    """A name for each row, which the rows on one vertical share."""
    verticals, index = np.unique(points[:, :-1], axis=0, return_inverse=True)
    names = [f"({', '.join(f'{x:.10g}' for x in vertical)})" for vertical in verticals]
    return np.array(names)[index.ravel()]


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


def _screen(
    points: Any, values: Any, noise: Any, censored: Any, shape: tuple[int, ...]
) -> tuple[Any, Any, bool]:
    """Refuse bad data. Return the entries to use, the noisy ones, and whether all could be checked.

    A repeat of an exact value is left out. An argument that is None is traced.
    """
    if noise is not None and not (np.isfinite(noise) & (noise >= 0)).all():
        raise ValueError(f"noise must be finite and not negative, got {show(noise)}.")
    noisy = np.broadcast_to(True if noise is None else noise > 0, shape)
    if censored is not None:
        noisy = noisy | (np.asarray(censored) != 0)
    used = np.ones(shape, bool) if values is None else ~np.isnan(values)
    if values is not None and np.isinf(values).any():
        rows = np.flatnonzero(np.isinf(values).any(axis=1))
        raise ValueError(f"values are infinite in rows {show(rows)}. Use NaN for not measured.")
    if not used.any():
        raise ValueError("values holds no measurement: every entry is NaN.")
    screened = all(x is not None for x in (points, values, noise))
    for i in range(shape[1] if screened else 0):
        rows = np.flatnonzero(used[:, i] & ~noisy[:, i])
        _, first, group = np.unique(points[rows], axis=0, return_index=True, return_inverse=True)
        originals = rows[first[group.ravel()]]
        if (conflicts := np.flatnonzero(values[rows, i] != values[originals, i])).size:
            a = originals[conflicts[0]]
            b = rows[conflicts[0]]
            raise DataError(
                f"{{rows}} give different exact values, {values[a, i]:.8g} and {values[b, i]:.8g}, "
                f"for component {i} at {show_point(points[a])}. "
                "Remove one, or give the data a noise.",
                [a, b],
            )
        used[rows[rows != originals], i] = False
    entries = np.flatnonzero(used)
    return entries, np.flatnonzero(noisy.ravel()[entries]), screened


class DataError(ValueError):
    """A fault in certain rows of the data. A reader of files can restate it with line numbers."""

    def __init__(self, template: str, rows: Any) -> None:
        self.template = template
        self.rows = [int(row) for row in rows]
        super().__init__(self.restate("Row", self.rows))

    def restate(self, word: str, numbers: list[int]) -> str:
        """The message with these numbers, such as a file's lines, in the place of the rows."""
        shown = [str(number) for number in numbers[:8]]
        if len(numbers) > 8:
            shown.append("others")
        listed = f"s {', '.join(shown[:-1])} and {shown[-1]}" if shown[1:] else f" {shown[0]}"
        return self.template.replace("{rows}", word + listed)
