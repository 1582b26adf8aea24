"""The means and their trends, given each parameter set.

They need no factorization of their own, so a sampler draws them continuously. For a normal or a
lognormal field under the default priors, their distribution is normal. Else tables bend it.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..._fields.preparation import needs_correction
from ..._fields.uncertain import KNOTS, Moments, TriangularMap
from ..._model.marginals.nataf import ClosedForm, Correction
from ..._model.parameters.names import flat_index
from ..._model.parameters.selection import Selection
from ..._utils.arrays import to_argument, to_device
from ..fit.fit_problem import corrected_kernel
from .density import Density, Point, Rows, Steps
from .parameter_sets import TOLERANCE

Factors = Float[np.ndarray, "K p p"]  # of the covariance along the steps

# A mean is part of the sets if two stds of it change the Gaussian correlations by this share, as it
# can through the Nataf correction.
LARGEST_CHANGE = 0.05
WEAK = 0.05  # a correlation
NEWTON_STEPS = 20  # at most; a normal density takes one
NODES = np.array([-12, -8, -5, -3, -2, -1, 0, 1, 2, 3, 5, 8, 12.0])  # of the tables, in stds
# Few data can give a mean two peaks, against its prior. Their likelihood is cheap, so each step
# between those nodes gets as many parts as this much `Density.work` buys, up to this number.
TABLE_WORK = 2e6
MOST_PARTS = 8
DEEPEST = 12.0  # the stds that a normal density needs to fall as far as any node counts


def continuous_steps(
    density: Density, selection: Selection, peak: Point, precision: Float[np.ndarray, "k k"]
) -> Steps:
    """For the means that leave the correlations as they are."""
    slots = sorted({x for x, entry in zip(selection.slots, selection.free) if entry.under("mean")})
    steps = np.diag(np.diagonal(precision) ** -0.5)[:, slots]
    if not needs_correction(selection.module.field):
        return steps
    gains = []
    for x in [peak, *(peak + 2 * steps.T)]:
        kernel: Any = corrected_kernel(density.parameters, to_argument(density.unconstrained(x)[0]))
        gains.append([_weak_gain(kernel.corrections[i, i]) for i in range(kernel.components)])
    changes = np.abs(np.divide(gains, gains[0]) - 1).max(axis=1)
    return steps[:, ~(changes[1:] > LARGEST_CHANGE)]


def _weak_gain(correction: Correction) -> float:
    """The factor by which a Nataf correction raises a weak correlation, which it changes most."""
    if isinstance(correction, ClosedForm):
        return correction.series()[0]
    return float(correction(to_device(WEAK))) / WEAK


def given_each_set(
    density: Density, selection: Selection, x: Rows, steps: Steps, widening: float
) -> tuple[Rows, Moments]:
    """The sets with their means at the peak, and the distribution around that, `widening` times."""
    x, factors = _peaks(density, x, steps)
    # If the tables of the set with the least certain means are straight, all are.
    widest = [np.linalg.det(factors).argmax()]
    tables = _tables(density, x[widest], steps @ factors[widest])[0]
    if np.abs(tables - KNOTS)[:, np.abs(KNOTS) <= 4].max() > TOLERANCE / 2:
        tables = _tables(density, x, steps @ factors)
    else:
        tables = np.broadcast_to(KNOTS, tables.shape)
    none = to_device(np.zeros((*tables.shape[:-2], 0, *tables.shape[-2:])))

    mixing = np.asarray(density.prior.mixing, np.float64)
    places = np.flatnonzero((mixing @ steps).any(axis=1)).tolist()
    places += [std for mean, std in density.prior.quantiles.pairs if mean in places]
    leaves = jax.tree.leaves(selection.module)
    entries = [selection.free[i] for i in places]
    return x, Moments(
        places=tuple((each.leaf, flat_index(each, leaves[each.leaf])) for each in entries),
        priors=density.prior.quantiles.take(places),
        modes=to_device(x @ mixing[places].T),
        directions=to_device(mixing[places] @ steps),
        factors=to_device(widening * factors),
        shape=TriangularMap(to_device(tables), none, none),
    )


def _logs(
    density: Density, x: Rows, axes: Float[np.ndarray, "K k p"], places: Float[np.ndarray, "m p"]
) -> Float[np.ndarray, "K m"]:
    """The log density at the same places along each set's own axes."""
    points = x[:, None] + places @ axes.mT
    return density.log_densities(points.reshape(-1, x.shape[1])).reshape(len(x), -1)


def _peaks(density: Density, x: Rows, steps: Steps) -> tuple[Rows, Factors]:
    """By Newton's method, with differences over one std."""
    x = x.copy()
    unit = np.eye(p := steps.shape[1])
    first, second = np.triu_indices(p, 1)
    stencil = np.vstack([np.zeros(p), unit, -unit, unit[first] + unit[second]])
    factors = np.tile(unit, (len(x), 1, 1))
    left = np.arange(len(x))
    for _ in range(NEWTON_STEPS):
        logs = _logs(density, x[left], axes := steps @ factors[left], stencil)
        is_valid = np.isfinite(logs).all(axis=1)
        rises = np.where(is_valid[:, None], logs - logs[:, :1], 0)
        ahead, behind, across = np.split(rises[:, 1:], [p, 2 * p], axis=1)
        hessians = -(ahead + behind)[:, None] * unit
        hessians[:, second, first] = ahead[:, first] + ahead[:, second] - across
        curvatures, directions = np.linalg.eigh(hessians)
        # No direction is much wider than the prior. Beside an invalid model, take shorter steps.
        curvatures = np.maximum(curvatures, np.sum((axes @ directions) ** 2, axis=1) / 2)
        curvatures[~is_valid] = 9
        covariances = directions / curvatures[:, None] @ directions.mT
        slopes = (ahead - behind) / 2
        moves = np.einsum("kij,kj->ki", covariances, slopes)
        expected = np.sum(moves * slopes, axis=1) / 2
        trials = x[left] + np.einsum("kij,kj->ki", axes, moves)
        gains = density.log_densities(trials) - logs[:, 0]
        x[left] += np.where(gains[:, None] > 0, trials - x[left], 0)
        factors[left] = factors[left] @ np.linalg.cholesky(covariances)
        for k in left[is_valid & (gains < -0.1)]:
            x[k] = _best_between(density, x[k], trials[left == k][0])
        is_done = (np.abs(gains - expected) < 0.1) & (np.abs(np.log(curvatures)) < 2).all(axis=1)
        if not (left := left[~is_done]).size:
            break
    return x, factors


def _best_between(density: Density, start: Point, end: Point) -> Point:
    points = start + np.array([0, 0.03, 0.1, 0.3, 0.6])[:, None] * (end - start)
    return points[density.log_densities(points).argmax()]


def _tables(
    density: Density, x: Rows, axes: Float[np.ndarray, "K k p"]
) -> Float[np.ndarray, "K p knots"]:
    """The quantiles along each axis, at the normal scores `KNOTS`."""
    p = axes.shape[-1]
    parts = int(np.clip(TABLE_WORK / (density.work * p * len(NODES)), 1, MOST_PARTS))
    nodes = np.interp(np.arange(parts * (len(NODES) - 1) + 1) / parts, range(len(NODES)), NODES)
    logs = _logs(density, x, axes, np.kron(np.eye(p), nodes[:, None])).reshape(len(x), p, -1)
    return np.apply_along_axis(_quantiles, -1, logs, nodes)


def _quantiles(
    logs: Float[np.ndarray, " nodes"], nodes: Float[np.ndarray, " nodes"]
) -> Float[np.ndarray, " knots"]:
    """The root of the log density's drop is about straight, so that is interpolated."""
    drops = np.sqrt(2 * (logs.max() - logs)).clip(0, DEEPEST)
    roots = np.sign(nodes - nodes[logs.argmax()]) * drops
    edges = np.linspace(NODES[0], NODES[-1], 1201)
    masses = np.exp(-(np.interp((edges[1:] + edges[:-1]) / 2, nodes, roots) ** 2) / 2)
    below = np.cumsum(masses)[:-1] / masses.sum()
    return np.interp(KNOTS, ndtri(below.clip(1e-15, 1 - 1e-15)), edges[1:-1])
