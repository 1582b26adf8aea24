"""The means and stds given the other parameters, by Laplace's method (Tierney and Kadane 1986).

Each draw of the others gets its own mode and covariance. The departure from a normal distribution
is tabulated once for all draws whose stds have about the same distribution. For a normal field with
flat priors and no noise, one table is exact for all. Where noise may explain the data, a std can be
close to 0, and its distribution has quite another shape.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy  # whose `integrate` and `interpolate` then load on first use
from jaxtyping import Float
from scipy.special import ndtri

from ..._fields.uncertain import KNOTS, TriangularMap
from ..._utils.arrays import epsilon, to_device
from ..optimize.lbfgs import Objective
from .density import Density, Point

Steps = Float[np.ndarray, "k p"]  # directions in which the posterior has about a std of 1

NEWTON_STEPS = 20  # at most; a start from the sample's regression needs one or two
STD_CHANGE = 0.02  # by which the last step may change a std, and so the Hessian
NORMAL_BELOW = 0.03  # the relative uncertainty of a std with over 500 degrees of freedom
# Draws share tables if the uncertainties of their stds, and the drops of the log density in the
# stds' upper tails, differ by less than this share.
ALIKE = 0.1
TAIL_AT = 3.0  # stds above the mode, where those tails are compared. Such values cause failures.
LATER_WIDTH = 0.1  # The later coordinates are mostly means, in which the density is about normal.
LAST_DROP = 16.0  # of the log density. A normal one has it at 5.7 stds, past the last knot.
MAX_NODES = 14  # on each side of a table; about four reach that drop if the density is normal


class Mode(NamedTuple):
    x: Point
    value: float  # minus the log density
    factor: Float[np.ndarray, "p p"]  # the Cholesky factor of the covariance, along the steps


def conditional_mode(density: Density, x: Point, steps: Steps, width: float) -> Mode | None:
    """The peak along `steps` by Newton's method, or None if the density is 0 at `x`.

    `width` is the largest share by which one of the steps changes a std of the field.
    """
    stop = np.clip((STD_CHANGE / max(width, 1e-3)) ** 2 / 2, 1e-3, 2)
    if not steps.size:
        value = -density.log_density(x)
        return Mode(x, value, np.zeros((0, 0))) if value < np.inf else None
    objective = density.objective
    at = objective(x)
    if at.value == np.inf:
        return None
    for _ in range(NEWTON_STEPS):
        covariance = _inverse_hessian(objective, x, at.gradient, steps)
        slopes = at.gradient @ steps
        move = -steps @ covariance @ slopes
        gain = slopes @ covariance @ slopes / 2
        if gain < stop:
            return Mode(x + move, at.value - gain, np.linalg.cholesky(covariance))
        for share in 0.5 ** np.arange(12):
            if (trial := objective(x + share * move)).value < at.value:
                break
        else:
            break
        x = x + share * move
        at = trial
    return Mode(x, at.value, np.linalg.cholesky(covariance))


def _inverse_hessian(objective: Objective, x: Point, gradient: Point, steps: Steps) -> np.ndarray:
    """The covariance along the steps, by differences of the gradient."""
    width = epsilon() ** 0.2
    rows = []
    for step in steps.T:
        for signed in (width, -width):
            if (at := objective(x + signed * step)).value < np.inf:
                rows.append((at.gradient - gradient) @ steps / signed)
                break
        else:
            rows.append(step @ steps / (step @ step))
    hessian = np.array(rows)
    # Measured against the prior's, the curvature is at least about 1 near a peak.
    whitening = np.linalg.inv(np.linalg.cholesky(steps.T @ steps))
    values, axes = np.linalg.eigh(whitening @ (hessian + hessian.T) / 2 @ whitening.T)
    return whitening.T @ (axes / np.maximum(np.abs(values), 0.5)) @ axes.T @ whitening


class Node(NamedTuple):
    """One coordinate at a value `t`, with the later ones integrated out."""

    t: float
    log_density: float
    shifts: Float[np.ndarray, " p"]
    log_stretches: Float[np.ndarray, " p"]


def triangular_maps(
    density: Density, modes: list[Mode], middle: int, steps: Steps, stds: int, width: float
) -> TriangularMap:
    """The map of each mode, stacked; or that of the `middle` one, if it serves all."""
    if width <= NORMAL_BELOW:
        return _map_around(density, modes[middle], steps, stds, width)
    shapes = np.array(density.map(lambda mode: _shape_of_stds(density, mode, steps, stds), modes))
    tabulated = [middle]
    for k, own in enumerate(shapes):
        if _distances(shapes[tabulated], own).min() > ALIKE:
            tabulated.append(k)
    maps = [_map_around(density, modes[k], steps, stds, width) for k in tabulated]
    if len(maps) == 1:
        return maps[0]
    nearest = [maps[_distances(shapes[tabulated], own).argmin()] for own in shapes]
    return jax.tree.map(lambda *tables: to_device(np.stack(tables)), *nearest)


def _shape_of_stds(density: Density, mode: Mode, steps: Steps, stds: int) -> np.ndarray:
    """The logarithms of each std's uncertainty, and of the drop of the log density in its tail."""
    tails = mode.x + TAIL_AT * (steps @ mode.factor[:, :stds]).T
    drops = np.nan_to_num([-density.log_density(x) - mode.value for x in tails]).clip(min=epsilon())
    return np.log(np.append(np.diagonal(mode.factor)[:stds], drops))


def _distances(rows: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.abs(rows - row).max(axis=1, initial=0)


def _map_around(
    density: Density, mode: Mode, steps: Steps, stds: int, width: float
) -> TriangularMap:
    """The map that gives the density's shape around a mode.

    The first `stds` of the steps change a std, and the others a mean.
    """
    count = steps.shape[1]
    quantiles = np.tile(KNOTS, (count, 1))
    shifts = np.zeros((stds, count, len(KNOTS)))
    log_stretches = np.zeros_like(shifts)
    bent = range(count if width > NORMAL_BELOW else 0)
    tables = density.map(lambda i: _nodes(density, mode, steps, i, integrate=i < stds), bent)
    for i, nodes in enumerate(tables):
        if len(nodes) < 3:
            continue
        t, logs, shift, log_stretch = map(np.array, zip(*nodes))
        quantiles[i] = _quantiles(t, logs)
        if i < stds:
            shifts[i] = scipy.interpolate.CubicSpline(t, shift)(quantiles[i]).T
            log_stretches[i] = scipy.interpolate.CubicSpline(t, log_stretch)(quantiles[i]).T
    return TriangularMap(*map(to_device, (quantiles, shifts, log_stretches)))


def _nodes(density: Density, mode: Mode, steps: Steps, i: int, integrate: bool) -> list[Node]:
    """The density along coordinate i, outward from the mode in steps that each lower it alike."""
    count = steps.shape[1]
    later = slice(i + 1 if integrate else count, count)
    factor = mode.factor[later, later]
    stds = np.linalg.norm(factor, axis=1)
    zeros = np.zeros(count)
    nodes = [Node(0.0, -mode.value + np.log(np.diagonal(factor)).sum(), zeros, zeros)]
    for sign in (-1, 1):
        last = nodes[0]
        stride = 1.0
        for _ in range(MAX_NODES):
            t = last.t + sign * stride
            line = mode.x + t * steps @ mode.factor[:, i]
            start = line + steps[:, later] @ (stds * last.shifts[later])
            found = conditional_mode(density, start, steps[:, later], LATER_WIDTH)
            if found is None:
                stride /= 2
                continue
            shifts = zeros.copy()
            log_stretches = zeros.copy()
            shifts[later] = np.linalg.lstsq(steps[:, later], found.x - line)[0] / stds
            log_stretches[later] = np.log(np.linalg.norm(found.factor, axis=1) / stds)
            log_density = -found.value + np.log(np.diagonal(found.factor)).sum()
            drops = np.maximum(nodes[0].log_density - np.array([last.log_density, log_density]), 0)
            before, after = np.sqrt(2 * drops)  # the stds that a normal density needs for them
            if after > before + 3 and stride > 0.1:  # a spline would overshoot beside such a cliff
                stride /= 2
                continue
            nodes.append(last := Node(t, log_density, shifts, log_stretches))
            if drops[1] > LAST_DROP:
                break
            stride *= np.clip(1.4 / max(after - before, 0.1), 0.5, 1.6)
    return sorted(nodes, key=lambda node: node.t)


def _quantiles(t: np.ndarray, logs: np.ndarray) -> Float[np.ndarray, " knots"]:
    """Those at the normal scores `KNOTS`. Each tail is summed from its own end."""
    grid = np.linspace(t[0], t[-1], 4001)
    density = np.exp(scipy.interpolate.CubicSpline(t, logs - logs.max())(grid))
    below = scipy.integrate.cumulative_trapezoid(density, initial=0)
    above = scipy.integrate.cumulative_trapezoid(density[::-1], initial=0)[::-1]
    shares = np.maximum(np.minimum(below, above) / below[-1], 1e-30)
    return np.interp(KNOTS, np.where(below < above, 1, -1) * ndtri(shares), grid)
