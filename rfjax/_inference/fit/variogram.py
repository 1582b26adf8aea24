"""Empirical direct and cross variograms, and what a field predicts for them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._fields.field import RandomField, check_observations, expect_field
from ..._fields.preparation import as_known, latent_of, prior_of
from ..._gaussian.readings.observations import Observations
from ..._model.kernels.covariance import matrix_of
from ..._model.kernels.warped import in_own_coordinates
from ..._model.marginals.distributions import NORMAL_NODES
from ..._model.marginals.nataf import hermite_series, power_series
from ..._samplers.build import Request, build
from ..._utils.arrays import ArrayLike, to_device
from ..._utils.checks import as_choice, as_count, as_fraction, as_positive, expect, on_host
from ..._utils.compiling import jit_small
from ..._utils.messages import show, warn
from ..._utils.modules import replace
from ..._utils.points import BLOCK_NUMBERS, Points, as_points

# More pairs would take long, and change a variogram little. Beyond this, a random sample is used.
MAX_PAIRS = 30_000_000
_KEPT_PAIRS = 256  # per bin, to average a model over; 16 times as many to simulate
_SIMULATED = 200  # at a time, which leaves 10 on either side of a band of 90%
_MOST_SIMULATED = 20_000  # enough for a band of 99.9%


class Variogram(eqx.Module):
    """Empirical variograms, as `rf.variogram` returns them.

    Attributes:
        lags: The mean distance in each bin.
        values: At `[b, i, j]`, half the mean of `ΔX_i ΔX_j` over the pairs in bin b. It is NaN
            where there is no pair.
        counts: The number of those pairs, in the same shape.
        direction: A unit vector, or None for all directions or all horizontal ones.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0])
        >>> rf.variogram(data, bins=[0, 1.5, 2.5]).counts[:, 0, 0].tolist()
        [3, 2]
    """

    lags: Float[np.ndarray, " bins"]
    values: Float[np.ndarray, "bins n n"]
    counts: Int[np.ndarray, "bins n n"]
    direction: Float[np.ndarray, " d"] | None
    _points: Float[np.ndarray, "L d"] = eqx.field(repr=False)
    _rows: list[Int[np.ndarray, "pairs 2"]] = eqx.field(repr=False)  # a sample of each bin's
    _measured: Bool[np.ndarray, "L n"] = eqx.field(repr=False)
    _detrended: bool = eqx.field(static=True, repr=False)

    def model(self, field: RandomField, noise: ArrayLike = 0.0) -> Float[np.ndarray, "bins n n"]:
        """What `values` is expected to be under a field.

        It averages over pairs of the data, so it allows for their directions and for any trend.

        Args:
            field: The model, not conditioned on data.
            noise: The standard deviation of the measurement errors, as in `Observations`.

        Returns:
            An array with the shape of `values`.

        Raises:
            ValueError: If the field or the noise does not suit the data.

        Example:
            >>> import rfjax as rf
            >>> data = rf.Observations([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0])
            >>> curve = rf.variogram(data, bins=[0, 1.5])
            >>> round(curve.model(rf.RandomField(rf.Triangular(2.0))).item(), 2)
            0.5
        """
        noise = self._as_noise(field, noise)
        field = as_known(field)
        pairs = np.stack([_spread_by_lag(self._points, each) for each in self._rows], axis=1)
        nugget = (noise**2 * self._measured).sum(axis=0) / np.maximum(self._measured.sum(axis=0), 1)
        latent_of(field, as_points(np.concatenate(pairs[0])))
        # A bin at a time, so that one program serves any number of them.
        expected = [
            _expected(field, as_points(t), as_points(s), self._detrended) for t, s in zip(*pairs)
        ]
        values = np.asarray(expected, np.float64).mean(axis=1) + np.diag(nugget)
        return np.where(self.counts.any(axis=(1, 2), keepdims=True), values, np.nan)

    def band(
        self, field: RandomField, noise: ArrayLike = 0.0, level: float = 0.9
    ) -> Float[np.ndarray, "2 bins n n"]:
        """The range in which each of `values` lies with probability `level`, by simulation.

        Args:
            field: The model, not conditioned on data.
            noise: The standard deviation of the measurement errors, as in `Observations`.
            level: The probability, for each bin by itself. A level above 0.9 takes more
                simulations. It may be at most 0.999.

        Returns:
            The lower and the upper ends, each with the shape of `values`.

        Raises:
            ValueError: If the field or the noise does not suit the data.

        Example:
            >>> import rfjax as rf
            >>> curve = rf.variogram(rf.Observations([0, 1, 2, 3], [0.1, 0.4, -0.3, 0.9]), 1)
            >>> curve.band(rf.RandomField(rf.Exponential(1.0))).shape
            (2, 1, 1, 1)
        """
        return bands([self], field, noise, level)[0]

    def _as_noise(self, field: RandomField, noise: ArrayLike) -> np.ndarray:
        expect_field(field)
        n = self.values.shape[-1]
        noise = on_host("noise", noise)
        if field.components != n or field.observations is not None:
            raise ValueError(f"field must be unconditioned, with the data's {n} components.")
        if noise.shape not in ((), (n,), self._measured.shape):
            raise ValueError(
                f"noise must be one number, one per component ({n}) or one per value; got shape "
                f"{noise.shape}."
            )
        return noise


def about_trend(
    field: RandomField, points: Float[np.ndarray, "L d"], values: Any, **options: Any
) -> Variogram:
    """With distances and directions in the kernel's own coordinates, as along a bedding."""
    residuals = values - _mean_at(field, points)
    # With a noise, repeated rows are no fault.
    data = Observations(in_own_coordinates(field.kernel, points), residuals, 1.0)
    return replace(variogram(data, **options), _points=points, _detrended=True)


def bands(
    curves: Sequence[Variogram], field: RandomField, noise: ArrayLike, level: float = 0.9
) -> list[Float[np.ndarray, "2 bins n n"]]:
    """`Variogram.band` for several variograms of the same data, from the same simulations."""
    first = curves[0]
    noise = first._as_noise(field, noise)
    level = as_fraction("level", level, 0.9)
    rounds = math.ceil(round(0.1 / (1 - level), 6))
    if rounds * _SIMULATED > _MOST_SIMULATED:
        raise ValueError(f"level must be at most 0.999, or the band takes too long; got {level}.")
    kept = [pairs for curve in curves for pairs in curve._rows]
    used = np.unique(np.concatenate(kept))
    bins = [np.searchsorted(used, pairs) for pairs in kept]
    source = build(as_known(field), first._points[used], Request(tolerance=0.05))
    noise = np.broadcast_to(noise, first._measured.shape)[used]
    mean = _mean_at(field, first._points)[used] if first._detrended else 0
    random = np.random.default_rng(0)
    simulated = []
    for _ in range(rounds):
        values = np.array(source(random.standard_normal((_SIMULATED, source.terms))), float)
        values += noise * random.standard_normal(values.shape) - mean
        simulated.append([_gammas(values, first._measured[used], pairs) for pairs in bins])
    levels = [(1 - level) / 2, (1 + level) / 2]
    ends = np.quantile(np.concatenate(simulated, axis=1), levels, axis=1)
    return np.split(ends, np.cumsum([len(curve.lags) for curve in curves])[:-1], axis=1)


def variogram(
    observations: Observations,
    bins: int | ArrayLike = 15,
    *,
    max_lag: float | None = None,
    direction: ArrayLike | str | None = None,
    tolerance: float = math.pi / 8,
    trend: RandomField | None = None,
) -> Variogram:
    """The empirical direct and cross variograms of data, by Matheron's estimator.

    A cross variogram uses the rows that hold both components. Past 30 million pairs, a fixed random
    share of them is used. The bound of a censored value stands for it, with a warning.

    Args:
        observations: The measured values.
        bins: The number of bins of the distance, or a list of their edges.
        max_lag: The largest distance. By default, half the extent of the data.
        direction: A vector `(d,)`. Only pairs along it then count. Or "horizontal", for the pairs
            across the last axis, on any bearing.
        tolerance: The largest angle between a pair and `direction`, in radians, up to π/2.
        trend: A field whose mean is subtracted first.

    Returns:
        A `Variogram`.

    Raises:
        ValueError: If no pair of values lies in any bin.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 1, 2, 3], [0.0, 1.0, 0.0, 1.0])
        >>> rf.variogram(data, bins=[0, 1.5, 2.5]).values[:, 0, 0].tolist()
        [0.5, 0.0]
    """
    expect("observations", observations, Observations, "rf.Observations(points, values)")
    points = on_host("The points", observations.points)
    values = on_host("The values", observations.values, finite=False)
    if trend is not None:
        expect("trend", trend, RandomField, "a RandomField, whose mean is subtracted")
        check_observations(trend, observations)
        values = values - _mean_at(trend, points)
    if np.asarray(observations.censored).any():
        warn(
            "Bounds stand for the censored values, so the variogram is too low. Trust a fit "
            "instead."
        )
    is_horizontal = isinstance(direction, str) and bool(
        as_choice("direction", direction, ["horizontal"])
    )
    unit = None if isinstance(direction, str) else _as_direction(direction, points.shape[1])
    angle = on_host("tolerance", tolerance)
    if angle.size != 1 or not 0 < angle <= math.pi / 2:
        raise ValueError(f"tolerance must be an angle in (0, π/2] radians, got {tolerance}.")
    along = points[:, :-1] if is_horizontal else points
    edges = _as_edges(bins, max_lag, along if unit is None else points @ unit[:, None])
    count = len(edges) - 1
    n = values.shape[1]
    sums, counts = np.zeros((2, count, n, n))
    distances, totals = np.zeros((2, count))
    random = np.random.default_rng(0)
    kept = [np.zeros((0, 3))] * count
    for a, b, lag in _pairs(points, unit, is_horizontal, tolerance, edges):
        slot = np.searchsorted(edges, lag) - 1
        change = values[a] - values[b]
        distances += np.bincount(slot, lag, count)
        totals += np.bincount(slot, minlength=count)
        for i, j in np.ndindex(n, n):
            product = change[:, i] * change[:, j]
            sums[:, i, j] += np.bincount(slot, np.nan_to_num(product), count)
            counts[:, i, j] += np.bincount(slot, ~np.isnan(product), count)
        rows = np.column_stack([random.random(len(a)), a, b])
        for k in range(count):  # the lowest random keys are a uniform sample of the bin
            both = np.vstack([kept[k], rows[slot == k]])
            kept[k] = both[np.argsort(both[:, 0])[: 16 * _KEPT_PAIRS]]
    if not counts.any():
        raise ValueError(
            f"No pair of values lies at a distance from {edges[0]:.6g} to {edges[-1]:.6g}"
            + ("" if unit is None else f" along {show(unit)}")
            + ". Raise max_lag or tolerance."
        )
    lags = np.where(totals > 0, distances / np.maximum(totals, 1), (edges[1:] + edges[:-1]) / 2)
    gamma = np.where(counts > 0, sums / np.maximum(2 * counts, 1), np.nan)
    sampled = [each[:, 1:].astype(int) for each in kept]
    measured = ~np.isnan(values)
    return Variogram(
        lags, gamma, counts.astype(int), unit, points, sampled, measured, trend is not None
    )


def _gammas(
    values: Float[np.ndarray, "S L n"],
    measured: Bool[np.ndarray, "L n"],
    pairs: Int[np.ndarray, "pairs 2"],
) -> Float[np.ndarray, "S n n"]:
    """One bin of the variogram of each sample."""
    both = measured[pairs].all(axis=1).astype(float)
    change = (values[:, pairs[:, 0]] - values[:, pairs[:, 1]]) * both
    counts = both.T @ both
    return change.mT @ change / np.where(counts > 0, 2 * counts, np.nan)


def _pairs(
    points: np.ndarray,
    unit: np.ndarray | None,
    is_horizontal: bool,
    tolerance: float,
    edges: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In blocks, the two rows and the distance of each pair that falls in a bin."""
    count = len(points)
    order = np.random.default_rng(0).permutation(count)
    first_rows = count if count * (count - 1) <= 2 * MAX_PAIRS else max(MAX_PAIRS // count, 1)
    step = max(BLOCK_NUMBERS // count, 1)
    for start in range(0, first_rows, step):
        first = order[start : min(start + step, first_rows)]
        second = order[start:]
        shift = points[first, None] - points[second]
        lag = np.sqrt(np.einsum("abd,abd->ab", shift, shift))
        keep = np.triu((lag > edges[0]) & (lag <= edges[-1]), 1)
        if unit is not None:
            keep &= np.abs(shift @ unit) >= lag * (math.cos(tolerance) - 1e-12)
        if is_horizontal:
            keep &= np.abs(shift[..., -1]) <= lag * math.sin(tolerance)
        a, b = np.nonzero(keep)
        yield first[a], second[b], lag[keep]


def _spread_by_lag(points: np.ndarray, pairs: np.ndarray) -> Float[np.ndarray, "2 kept d"]:
    """The ends of a fixed number of the pairs, spread evenly over their distances."""
    ends = points[pairs.T] if len(pairs) else points[np.zeros((2, 1), int)]
    order = np.argsort(np.linalg.norm(ends[0] - ends[1], axis=-1))
    return ends[:, order[((np.arange(_KEPT_PAIRS) + 0.5) * len(order) / _KEPT_PAIRS).astype(int)]]


def _as_direction(direction: ArrayLike | None, dimension: int) -> np.ndarray | None:
    if direction is None:
        return None
    vector = np.atleast_1d(on_host("direction", direction))
    if vector.shape != (dimension,) or not vector.any():
        raise ValueError(
            f"direction must be a nonzero vector of {dimension} numbers, such as "
            f"{show(np.eye(dimension)[-1])}; got {show(vector)}."
        )
    return vector / np.linalg.norm(vector)


def _as_edges(bins: Any, max_lag: float | None, points: np.ndarray) -> np.ndarray:
    """The edges of the bins. By default they end at half the diagonal of the data's box."""
    if np.ndim(bins) == 0:
        longest = np.linalg.norm(np.ptp(points, axis=0)) / 2
        if max_lag is not None:
            longest = as_positive("max_lag", max_lag)
        return np.linspace(0, longest, as_count("bins", bins) + 1)
    edges = on_host("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be a count, or rising edges from 0 up; got {show(edges)}.")
    if max_lag is not None:
        raise ValueError("Give max_lag or a list of edges as bins, not both.")
    return edges


def _mean_at(field: RandomField, points: Float[np.ndarray, "L d"]) -> Float[np.ndarray, "L n"]:
    return np.asarray(jit_small(_moments)(field, as_points(points))[0])


def _moments(field: RandomField, points: Points) -> tuple[Array, Array]:
    """The physical mean, and the Hermite coefficients of the rest with shape `(P, n, order)`."""
    _, transform = prior_of(field)
    affine = transform.affine(points)
    shift, scale, *factor = affine
    if not transform.marginals:
        return shift, scale[..., None]
    nodes = to_device(NORMAL_NODES)
    if factor:  # Each point then has a distribution of its own shape.
        table = jnp.broadcast_to(nodes[:, None, None], (len(nodes), *shift.shape))
        return hermite_series(jnp.moveaxis(transform.to_physical(table, affine), 0, -1))
    values = jnp.stack([marginal.from_normal(nodes) for marginal in transform.marginals])
    mean, series = hermite_series(values)
    return shift + scale * mean, scale[..., None] * series


@jit_small
def _expected(field: RandomField, t: Points, s: Points, detrended: bool) -> Float[Array, "P n n"]:
    """The variogram that the field predicts for each pair of points `t[p]` and `s[p]`."""
    kernel, _ = prior_of(field)
    ends = [(points, *_moments(field, points)) for points in (t, s)]

    def covariance(first: Any, second: Any) -> Array:
        t, _, left = first
        s, _, right = second

        def pair(a: Array, b: Array) -> Array:
            return matrix_of(kernel, Points(t.origin, a[None]), Points(s.origin, b[None]))[0, :, 0]

        return power_series(left[:, :, None] * right[:, None], jax.vmap(pair)(t.offsets, s.offsets))

    across = covariance(*ends)
    change = (ends[0][1] - ends[1][1]) * (not detrended)
    own = sum(covariance(end, end) for end in ends)
    return (own - across - across.mT + change[:, :, None] * change[:, None]) / 2
