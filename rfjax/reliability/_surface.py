"""From failing samples to points on the limit surface, with weights for an integral over it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._bisection import bisect
from ._failures import Failures
from ._limit_state import NO_GRADIENT, LimitState, Margins, Rows, Values, pick

BLOCK = 500  # the rows in one call of h, which may rebuild a sampler each time
STEP = 0.3  # of the random steps that look for jumps, in stds
WALL_TRIALS = 2000  # such steps; about a third of them leave the region of failure


class Layer(NamedTuple):
    """The failures close to the limit surface, each moved onto it along its normal.

    With their weights, which hold `1 / |∇g|`, they integrate over surfaces parallel to the limit
    surface, and average over the depth.
    """

    points: Failures
    depths: Values  # from 0 to 1, as shares of the layer's thickness
    jumps: bool  # whether g jumps at any of the points


def layer_of(limit: LimitState, failures: Failures) -> Layer:
    gradients = slopes_at(limit, failures, check=True)
    normals = _normals(failures, gradients)
    distances = np.sum(normals * failures.xi, axis=1)
    shares = failures.weights / failures.probability

    # Behind a plane at distance β the failures thin out as exp(−β depth). The layer holds 60% of
    # them, or less if there are many, so that its bias falls with the sampling error.
    share = 0.6 * min(400 * np.sum(shares**2), 1) ** 0.2
    thickness = -np.log1p(-share) / max(_quantile(distances, 0.5, shares), 1)
    backs = failures.xi - thickness * normals
    least = _least(limit)
    back_values = least(backs)
    near = back_values > 0
    ends = least(failures.xi)[near], back_values[near]
    crossings = bisect(least, failures.xi[near], backs[near], ends)
    depths = np.full(len(near), np.inf)
    depths[near] = thickness * crossings.shares
    # A region of failure may itself be thinner than that.
    thickness = min(thickness, max(_quantile(depths, 1.3 * share, shares), 1e-3 * thickness))

    kept = depths[near] < thickness
    points = failures.take(near)._replace(xi=crossings.inside).take(kept)
    if not len(points.xi):
        return Layer(points, np.zeros(0), jumps=True)
    depths = depths[near][kept]
    points = points._replace(columns=limit.weakest(_margins(limit, points.xi)))
    lengths = np.linalg.norm(slopes_at(limit, points, check=False), axis=1)
    jumps = bool(crossings.jumps.any())
    if not jumps and np.mean(lengths > 0) < 0.8:
        raise ValueError("g is flat where it begins to fail. Let it go on falling below 0.")
    # The standard normal density at the point of the surface, over that at the failure.
    ratios = np.exp(depths * distances[near][kept] - depths**2 / 2)
    factors = ratios / (thickness * np.where(lengths > 0, lengths, np.inf))
    return Layer(points.times(factors), depths / thickness, jumps)


def has_walls(limit: LimitState, failures: Failures) -> bool:
    """Whether `g` jumps on a part of the surface that its normals do not lead to."""
    random = np.random.default_rng(0)
    count = min(WALL_TRIALS, max(4 * len(failures.xi), BLOCK))
    starts = failures.xi[np.resize(random.permutation(len(failures.xi)), count)]
    moved = starts + STEP * random.standard_normal(starts.shape)
    least = _least(limit)
    moved_values = least(moved)
    left = (moved_values > 0) & np.isfinite(moved_values)
    ends = least(starts[left]), moved_values[left]
    return bool(bisect(least, starts[left], moved[left], ends).jumps.any())


def slopes_at(limit: LimitState, points: Failures, *, check: bool) -> Rows:
    """The gradient of each point's column. With `check`, the margins must be those stored."""
    values = np.zeros(len(points.xi))
    gradients = np.zeros(points.xi.shape)
    for rows in _padded_blocks(len(points.xi), 1 if len(points.xi) == 1 else BLOCK):
        margins, gradients_of = limit.linearized(points.xi[rows])
        if points.columns.max() >= limit.columns:
            raise _other_limit_state()
        values[rows] = pick(margins, points.columns[rows])
        gradients[rows] = gradients_of(points.columns[rows])
    if not np.isfinite(gradients).all():
        raise ValueError(f"The gradient of h in xi is not finite at failing samples. {NO_GRADIENT}")
    if check:
        allowed = 0.01 * np.linalg.norm(gradients, axis=1) + 1e-4 * np.abs(points.values)
        if np.mean(np.abs(values - points.values) <= allowed) < 0.9:
            raise _other_limit_state()
        if limit.columns > 1:
            limit.set_scales(_margins(limit, np.zeros((1, limit.terms))))
    return gradients


def _other_limit_state() -> ValueError:
    return ValueError(
        "h(parameters, xi) is not the g that gave this result. Pass the same parameter values, "
        "and compute the result with g = lambda xi: h(parameters, xi)."
    )


def _normals(failures: Failures, gradients: Rows) -> Rows:
    """Towards failure. Where `g` has levelled off, that of the most alike sample serves."""
    lengths = np.linalg.norm(gradients, axis=1)
    sloped = lengths > 0
    if not sloped.any():
        raise ValueError(
            "The gradient of h in xi is 0 at all failing samples. Let h go on falling below 0, "
            "or compare the probabilities at two values of the parameter."
        )
    normals = -gradients / np.where(sloped, lengths, 1)[:, None]
    lenders = np.flatnonzero(sloped)[:: 1 + sloped.sum() // 2000]
    offsets = np.sum(normals[lenders] * failures.xi[lenders], axis=1)
    beyond = failures.xi[~sloped] @ normals[lenders].T - offsets
    normals[~sloped] = normals[lenders[beyond.argmax(axis=1)]]
    return normals


def _quantile(values: Values, share: float, weights: Values) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _padded_blocks(count: int, size: int) -> list[np.ndarray]:
    """Indices in blocks of one size, so that `h` compiles once."""
    return [np.arange(start, start + size) % count for start in range(0, count, size)]


def _margins(limit: LimitState, xi: Rows) -> Margins:
    blocks = [limit.unchecked(xi[rows]) for rows in _padded_blocks(len(xi), BLOCK)]
    return np.concatenate([np.zeros((0, limit.columns)), *blocks])[: len(xi)]


def _least(limit: LimitState) -> Callable[[Rows], Values]:
    return lambda xi: limit.scaled(_margins(limit, xi)).min(axis=1)
