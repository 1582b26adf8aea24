"""The true distribution of the values at some readings, as a function of normal variables.

Expectation propagation gives a normal distribution `mean + factor · η`, which has about the right
mean and covariance and the wrong tails. Each step here draws one entry of η anew, by inverting its
true distribution given the others. So the values move along one column of the factor (Gibbs
sampling along lines). The readings are ordered from coarse to fine, which makes the columns nearly
independent, and a few sweeps enough.

The factor is lower triangular, so a reading's own step is the last that moves its value. That step
keeps its bound strictly, and so the first sweep already ends within all bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg.arithmetic import dot, safe_divide
from ..._numerics.special.logarithm import log1p
from ..._numerics.special.truncated import NO_LIMIT, normal_cdf, truncated_quantile
from ..._utils.arrays import epsilon, stop_gradient, to_device
from .readings import Readings

# Found with `benchmarks.tails`: with one sweep fewer, some probability of 1e-4 is a third too low.
SWEEPS = 2
BOUNDS_FOR_A_SWEEP = 4  # Each factor of this in the number of bounds takes one sweep more.
# Column j moves about one reading in j. So it takes the likelihoods of the `WIDTH / j` share that
# it moves most, and the Gaussian data of the others.
WIDTH = 4
LEAST_WIDTH = 8
# The nodes on a line. Few readings can bend it most, and get more.
LEAST_NODES = 40
MOST_NODES = 96
BULK = 3.0  # in stds of the normal distribution. Past this the nodes spread out.
TABLE_REACH = 24.0  # in stds of the normal distribution, whose tail can be that much too short
LEAST_CURVATURE = 1e-4  # of a log density along a line, which is 0 under an unknown mean

Each = Float[Array, " B"]
Values = Float[Array, "B #S"]
Samples = Float[Array, " S"]


class Columns(eqx.Module):
    """Successive columns of the factor, each with the curved readings that it moves most."""

    near: Int[Array, "c k"]
    shares: Float[Array, "c k"]  # from 1 to 0 toward the last, so that ties change nothing


class Lines(eqx.Module):
    """The lines along which the values at B readings move."""

    factor: Float[Array, "B B"]
    precision: Each  # of the Gaussian data that stand for the readings; 0 for padding
    is_curved: Bool[Array, " B"]
    margin: Each  # by which a value stays inside its bounds
    columns: tuple[Columns, ...]

    @classmethod
    def of(cls, readings: Readings, factor: Array, precision: Each, margin: Each) -> "Lines":
        size = len(factor)
        moved = jnp.abs(factor.T) / jnp.linalg.norm(factor, axis=1)
        moved = jnp.where(readings.is_curved & (precision > 0), moved, 0)
        columns = []
        for start, stop, width in _widths(size) if readings.curves else ():
            largest, near = jax.lax.top_k(moved[start:stop], min(width + 1, size))
            least = largest[:, -1:] if width < size else 0
            shares = jnp.clip(2 * (largest - least) / (least + epsilon()), 0, 1)
            columns.append(Columns(near[:, :width].astype("int32"), shares[:, :width]))
        return cls(factor, precision, readings.is_curved, margin, tuple(columns))

    def draw(
        self,
        readings: Readings,
        data: Values,
        mean: Values,
        xi: Float[Array, "sweeps B S"],
        *,
        shared: bool = True,
    ) -> Values:
        """Samples. `data` are the values of the Gaussian data, and `mean` is that given them.

        Unless the `readings` are `shared`, they have a first axis over the samples. Elsewhere that
        axis is last, where a CPU vectorizes it.
        """
        axis = None if shared else 0
        walls = jax.vmap(_walls, (axis, 1), -1)(readings, mean)
        walls += jnp.outer(jnp.array([1, -1]), self.margin)[..., None]
        is_drawn = self.precision[:, None] > 0
        walls = jnp.where(is_drawn, walls, jnp.array([-NO_LIMIT, NO_LIMIT])[:, None, None])
        # A straight bound is its walls alone, so its Gaussian datum is taken out.
        removed = jnp.where(self.is_curved, 0, self.precision)

        places = np.linspace(0, 1, _nodes(len(self.factor)))[:, None]
        if readings.most_limits:  # By a cosine, more of the nodes lie at the walls.
            places = np.sin(np.pi * places / 2) ** 2

        def log_ratios(column: Columns, z: Float[Array, "k nodes S"]) -> Float[Array, "nodes S"]:
            """Of the likelihoods of a column's curved readings, over their Gaussian data."""
            near = column.near[:, None]

            def likelihoods(readings: Readings, z: Array) -> Array:
                return readings.take(near).log_likelihood(z)

            logs = jax.vmap(likelihoods, (axis, 2), 2)(readings, z)
            gaussian = -self.precision[near, None] * (z - data[near]) ** 2 / 2
            ratios = jnp.maximum(logs, -(NO_LIMIT**2)) - gaussian
            # As a window, since a CPU would fuse a short sum with its terms, and vectorize neither.
            window = len(z) + 1, 1, 1
            terms = column.shares[:, None, None] * ratios
            return jax.lax.reduce_window(terms, 0.0, jax.lax.add, window, window, "SAME")[0]

        def move(values: Values, step: Any) -> tuple[Values, Samples]:
            j, old, score, column = step
            direction = self.factor[:, j]
            low, high = jnp.full((2, 1), NO_LIMIT) * jnp.array([[-1], [1]])
            curvature, slope = jnp.ones(()), jnp.zeros(())
            if readings.most_limits:
                low, high = old + _room(walls, values, direction, j)
                pull = removed * direction
                curvature = 1 - jnp.sum(pull * direction)
                slope = dot(pull, values) - dot(pull, data) - (1 - curvature) * old

            def log_density(t: Float[Array, "nodes S"]) -> Array:
                near = column.near[:, None]
                z = values[near] + direction[near, None] * (t - old)
                return log_ratios(column, z) + t * (slope - curvature * t / 2)

            if column is None:
                std = jax.lax.rsqrt(jnp.maximum(curvature, LEAST_CURVATURE))
                centre = slope * std**2
                found = truncated_quantile((low - centre) / std, (high - centre) / std, score)
                new = jnp.clip(centre + std * found, low, high)
            else:
                new = _quantile(log_density, low, high, score, places)
            return values + direction[:, None] * (new - old), new

        def sweep(state: tuple[Values, Values], scores: Values) -> tuple[Any, None]:
            values, eta = state
            start, found = 0, []
            for columns in self.columns or (None,):
                stop = len(eta) if columns is None else start + len(columns.near)
                steps = jnp.arange(start, stop), eta[start:stop], scores[start:stop], columns
                values, new = jax.lax.scan(jax.checkpoint(move, prevent_cse=False), values, steps)
                start = stop
                found.append(new)
            return (values, jnp.concatenate(found)), None

        # The start is a sample of the normal distribution. One reading alone forgets its start.
        start = mean + dot(self.factor, xi[-1]), xi[-1]
        step = jax.checkpoint(sweep, prevent_cse=False)
        return jax.lax.scan(step, start, xi[: max(len(xi) - 1, 1)][::-1])[0][0]


def variables_for_each(size: int, bounds: int) -> int:
    """Of `size` readings: one for the start, and one for each sweep. One alone is exact at once."""
    more = math.log(max(min(bounds, size), 1), BOUNDS_FOR_A_SWEEP)
    return 1 if size == 1 else 1 + SWEEPS + int(more + 1e-9)


def sweep_work(readings: Readings, size: int) -> int:
    """About how many numbers a sweep over so many readings computes for one sample."""
    pairs = sum((stop - start) * width for start, stop, width in _widths(size))
    tables = 3 * _nodes(size) * (1 + 3 * readings.most_limits) * pairs if readings.curves else 0
    return tables + size * (size + 100)


def _nodes(size: int) -> int:
    return int(np.clip(16 * MOST_NODES // size, LEAST_NODES, MOST_NODES))


def _widths(size: int) -> list[tuple[int, int, int]]:
    """Ranges of columns, and how many readings each takes. Each range is a loop to compile."""
    ends = [0, *(end for k in range(8) if 2 * (end := 2 * WIDTH * 4**k) < size), size]
    widths = [max(WIDTH * size // max(start, WIDTH), LEAST_WIDTH) for start in ends]
    return [(a, b, min(width, size)) for a, b, width in zip(ends, ends[1:], widths)]


def _walls(readings: Readings, mean: Each) -> Float[Array, "2 B"]:
    """The limits that the values cannot pass.

    A curved bound has one where its noise ends, so that a table's nodes meet its steep side. If the
    mean lies past the bound, that side is not steep, and other data may reach beyond the noise.
    """
    no_walls = jnp.array([-NO_LIMIT, NO_LIMIT])
    walls = jnp.where(readings.is_bound[:, None], readings.limits, no_walls)
    if readings.curves is None or readings.curves.reach is None:
        return walls.T
    is_met = jnp.sign(walls - mean[:, None]) == jnp.array([-1, 1])
    reach = jnp.where(is_met & (jnp.abs(walls) < NO_LIMIT), readings.curves.reach, no_walls)
    return jnp.where(readings.is_curved[:, None], reach, walls).T


def _room(
    walls: Float[Array, "2 B S"], values: Values, direction: Each, own: Array
) -> Float[Array, "2 S"]:
    """The steps back and forth that keep all values within their walls.

    In the first sweep a later value may still be past its wall. It may then go as far again, which
    keeps the result continuous. The reading whose step this is comes before all others.
    """
    is_moved = (jnp.abs(direction) > epsilon() ** 2) & (jnp.arange(len(direction)) != own)
    steps = jnp.where(is_moved, safe_divide(1, jnp.abs(direction)), 0)[:, None]
    free = jnp.where(is_moved, 0, NO_LIMIT)[:, None]
    low, high = walls
    rises = direction[:, None] > 0
    back = jnp.abs(jnp.where(rises, low, high) - values) * steps + free
    forth = jnp.abs(jnp.where(rises, high, low) - values) * steps + free
    own_limits = (walls[:, own] - values[own]) / direction[own]
    return jnp.clip(jnp.stack([-back.min(axis=0), forth.min(axis=0)]), *own_limits)


def _quantile(
    log_density: Callable[[Array], Array], low: Any, high: Any, score: Samples, places: np.ndarray
) -> Samples:
    """The quantile at `Φ(score)` of a density that is about standard normal in its bulk.

    Its logarithm is taken as straight between nodes. These lie at `places` from 0 to 1 of a sinh
    map between the limits. They start in the nearer tail, which so keeps its digits.
    """
    centre = jnp.clip(0.0, low, high)
    ends = jnp.arcsinh(jnp.clip(jnp.stack([low, high]) - centre, -TABLE_REACH, TABLE_REACH) / BULK)
    first, last = jnp.where(score > 0, ends[::-1], ends)
    growth = jnp.exp(first + (last - first) * to_device(places))
    nodes = centre + BULK * (growth - 1 / growth) / 2
    logs = log_density(nodes)
    logs = jnp.maximum(logs - stop_gradient(logs.max(axis=0)), -60)
    widths = jnp.abs(jnp.diff(nodes, axis=0)) + epsilon()
    # Chords lie under a bent curve by this much on average.
    bends = -jnp.diff(jnp.diff(logs, axis=0) / widths, axis=0) * (widths[1:] + widths[:-1]) / 24
    logs += jnp.pad(jnp.clip(bends, -0.5, 0.5), ((1, 1), (0, 0)))
    rises = jnp.diff(logs, axis=0)
    rises = jnp.where(jnp.abs(rises) < epsilon() ** 0.5, epsilon() ** 0.5, rises)
    masses = widths * jnp.exp(logs[:-1]) * jnp.expm1(rises) / rises
    before = dot(to_device(np.tri(len(nodes), len(masses), -1)), masses)
    wanted = before[-1] * normal_cdf(jnp.where(score > 0, -score, score))
    k = jnp.sum(before[1:-1] <= wanted, axis=0)

    def at(table: Array, index: Array = k) -> Array:
        return jnp.take_along_axis(table, index[None], 0, mode="promise_in_bounds")[0]

    share = jnp.clip((wanted - at(before)) / at(masses), 0, 1 - epsilon())
    way = log1p(share * jnp.expm1(at(rises))) / at(rises)
    return at(nodes) + way * (at(nodes, k + 1) - at(nodes))
