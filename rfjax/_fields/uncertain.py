"""A field whose parameters are uncertain, as a function of a few standard normal variables.

A change in the correlation, a std or the noise needs a new factorization. So the first variable
picks one of a few dozen sets of those. Means and their trends need none. Given that set, they are
continuous functions of the other variables.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._gaussian.readings.observations import Observations, as_data, rescreened
from .._model.marginals.distributions import Marginal, coarsely_tabulated
from .._numerics.linalg.arithmetic import dot, safe_sqrt
from .._utils.arrays import ArrayLike, stop_gradient, to_device, traced
from .._utils.modules import replace
from .field import RandomField, observed
from .preparation import as_known, unconditioned

# The tables of `TriangularMap` hold at these values of a variable, and go on in straight lines.
KNOTS = np.linspace(-5, 5, 21)


class Quantiles(eqx.Module):
    """Parameter values from their normal scores under the prior.

    In each of `pairs`, the two marginals are for the median and the coefficient of variation of a
    positive quantity. The values are its mean and its std.
    """

    marginals: tuple[Marginal, ...]
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __call__(self, scores: Float[Array, " q"]) -> Float[Array, " q"]:
        values = [marginal.from_normal(z) for marginal, z in zip(self.marginals, scores)]
        for mean, std in self.pairs:
            values[mean] *= jnp.sqrt(1 + values[std] ** 2)
            values[std] *= values[mean]
        return jnp.stack(values)

    def take(self, places: list[int]) -> "Quantiles":
        """The quantiles of only these parameters."""
        pairs = tuple((places.index(a), places.index(b)) for a, b in self.pairs if a in places)
        return Quantiles(tuple(self.marginals[i] for i in places), pairs)


class TriangularMap(eqx.Module):
    """From p standard normal variables to p coordinates, one after another (Rosenblatt 1952).

    With normal tables it is `factor @ xi`. A posterior that an earlier release stored has stds as
    its first s coordinates. Each of those also shifts and stretches the later ones.
    """

    quantiles: Float[Array, "p knots"]
    shifts: Float[Array, "s p knots"]  # in stds of the later coordinates
    log_stretches: Float[Array, "s p knots"]

    def __call__(self, factor: Float[Array, "p p"], xi: Float[Array, " p"]) -> Float[Array, " p"]:
        padding = ((0, len(xi) - len(self.shifts)), (0, 0), (0, 0))
        tables = jnp.pad(jnp.hstack([self.shifts, self.log_stretches]), padding)
        rows = jax.vmap(_interpolate)(jnp.hstack([self.quantiles[:, None], tables]), xi)
        # Row i holds what variable i does to each coordinate.
        own, shifts, log_stretches = jnp.split(rows, [1, 1 + len(xi)], axis=1)
        later = np.triu(np.ones((len(xi), len(xi))), 1)
        later_stds = safe_sqrt(dot(later, factor.T**2))
        stretches = jnp.exp(dot(later.T, log_stretches))
        return jnp.sum(stretches * (own * factor.T + later_stds * shifts), axis=0)


def _interpolate(table: Float[Array, "*rows knots"], x: Float[Array, ""]) -> Float[Array, " *rows"]:
    """A Catmull-Rom spline. Its slope is continuous, which a search for a design point needs."""
    place = (x - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
    piece = jnp.clip(jnp.floor(place), 0, len(KNOTS) - 2).astype("int32")
    t = jnp.where(jnp.abs(place - piece - 0.5) <= 0.5, place - piece, place > piece)
    slopes = jnp.asarray(jnp.gradient(table, axis=-1))
    rise = table[..., piece + 1] - table[..., piece]
    first = slopes[..., piece]
    last = slopes[..., piece + 1]
    bend = t * (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t)
    beyond = (place - piece - t) * jnp.where(place > piece, last, first)
    return table[..., piece] + t * rise + bend + beyond


class Moments(eqx.Module):
    """The posterior of the means, and of what moves with them, given each of K parameter sets."""

    places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # a leaf of the field; an index
    priors: Quantiles
    modes: Float[Array, "K q"]  # as normal scores under the priors
    directions: Float[Array, "q p"]  # from the coordinates of `shape` to those scores
    factors: Float[Array, "K p p"]
    shape: TriangularMap  # one for all draws, or with a first axis over the draws

    @property
    def terms(self) -> int:
        return self.directions.shape[1]

    @property
    def has_shape_for_each_draw(self) -> bool:
        return self.shape.quantiles.ndim == 3

    def of_draw(self, draw: int) -> "Moments":
        """Those of one draw, as draw 0. A program for them serves any posterior of the model."""

        def own(table: Array) -> np.ndarray:
            return np.asarray(table)[draw]

        shape = jax.tree.map(own, self.shape) if self.has_shape_for_each_draw else self.shape
        return replace(
            self, modes=own(self.modes)[None], factors=own(self.factors)[None], shape=shape
        )

    def scores(self, draw: Int[Array, ""], xi: Float[Array, " p"]) -> Float[Array, " q"]:
        """Their normal scores under the priors, for one draw and one value of the variables."""
        shape = self.shape
        if self.has_shape_for_each_draw:
            shape = jax.tree.map(lambda table: table[draw], shape)
        return self.modes[draw] + dot(self.directions, shape(self.factors[draw], xi))

    def field(
        self, at_mode: RandomField, draw: Int[Array, ""], xi: Float[Array, " p"]
    ) -> RandomField:
        """The draw's field with the values that `xi` gives."""
        scores = self.scores(draw, xi)
        # A bounded marginal cannot have every mean and std, and the map can cross that limit. Such
        # a sample takes the mode instead.
        for i, marginal in enumerate(at_mode.marginals or ()):
            if marginal._trend is None:
                tried = (self._put(at_mode, stop_gradient(scores)).marginals or ())[i]
                valid = jnp.isfinite(tried.from_normal(jnp.zeros(())))
                scores = jnp.where(valid, scores, self.modes[draw])
        return self._put(at_mode, scores)

    def _put(self, field: RandomField, scores: Float[Array, " q"]) -> RandomField:
        leaves, structure = jax.tree.flatten(field)
        for (leaf, index), value in zip(self.places, self.priors(scores)):
            array = leaves[leaf]
            leaves[leaf] = jnp.ravel(array).at[index].set(value).reshape(array.shape)
        return with_coarse_tables(jax.tree.unflatten(structure, leaves))


def with_coarse_tables(field: RandomField) -> RandomField:
    if not field.marginals:
        return field
    return replace(field, marginals=tuple(map(coarsely_tabulated, field.marginals)))


class Draw(eqx.Module):
    """One value of each parameter."""

    field: RandomField  # without data
    noise: Float[Array, " n"]  # multiplies that of the observations


class UncertainField(eqx.Module):
    """Parameter sets, each with its means at their mode."""

    centre: Draw
    draws: tuple[Draw, ...]
    edges: Float[Array, " K-1"]  # the values of the first variable at which the next draw begins
    moments: Moments | None
    notes: tuple[str, ...] = eqx.field(static=True, default=())  # its samplers repeat them
    observations: Observations | None = None
    unknown_mean: Any = False
    relative: tuple[int, ...] = eqx.field(static=True, default=())  # components with such noise
    best: Draw | None = None  # the values of the model file that it was read from

    @property
    def names(self) -> tuple[str, ...]:
        return self.centre.field.names

    @property
    def components(self) -> int:
        return len(self.names)

    def draw_at(self, first: ArrayLike) -> Int[np.ndarray, "..."]:
        """The index of the draw that each value of the first variable picks."""
        return np.searchsorted(np.asarray(self.edges), np.asarray(first))

    def conditional(self, draw: Draw) -> RandomField:
        """The draw's field, given the data if there are any."""
        if self.observations is None:
            return draw.field
        own = self.observations
        noise, relative = (
            to_device(np.asarray(x) * np.asarray(draw.noise))
            for x in (own.noise, own.relative_noise)
        )
        data = replace(own, noise=noise, relative_noise=relative)
        return observed(draw.field, data, self.unknown_mean)


def carried_by(field: RandomField) -> UncertainField:
    """The posterior of a field from a model file, with the data that the field has got since."""
    uncertain: UncertainField = field._posterior
    assert uncertain.best is not None
    if traced(field) or not eqx.tree_equal(as_known(unconditioned(field)), uncertain.best.field):
        raise ValueError(
            "The field's values have changed since it was read with its posterior. Find that anew "
            'with rf.posterior, or start from rf.read_field(path, parameters="fixed").'
        )
    if field.observations is None:
        return uncertain
    # A component takes the posterior's noise if it has none, or the file's. Else it keeps its own.
    data = as_data(field.observations)
    own = np.atleast_2d(np.asarray(data.noise))
    is_relative = np.isin(np.arange(field.components), uncertain.relative)
    is_files = np.isclose(own.max(axis=0), np.asarray(uncertain.best.noise), rtol=0.01, atol=0)
    takes = ~own.any(axis=0) | (is_files & (data.is_relative == is_relative))
    takes &= np.asarray(uncertain.centre.noise) > 0
    pattern = np.where(takes, 1, np.asarray(data.noise))
    is_relative = np.where(takes, is_relative, data.is_relative)
    noise, relative = (to_device(pattern * kind) for kind in (~is_relative, is_relative))
    centre, *draws = (
        replace(draw, noise=to_device(np.where(takes, draw.noise, 1)))
        for draw in (uncertain.centre, *uncertain.draws)
    )
    return replace(
        uncertain,
        centre=centre,
        draws=tuple(draws),
        observations=rescreened(replace(field.observations, noise=noise, relative_noise=relative)),
        unknown_mean=field.unknown_mean,
    )
