"""The Gaussian field at each hole's readings, given the other holes' readings.

With Q the inverse of the data's covariance, a block H has the covariance `(Q_HH)⁻¹` given the rest,
and the residuals `(Q_HH)⁻¹ (Q y)_H` (Dubrule 1983). So one factorization serves all holes.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from ..._model.kernels.covariance import Covariance
from ..._numerics.neighbours.nearest import nearest_preceding
from ..._numerics.neighbours.ordering import maximin_order
from ..._utils.arrays import epsilon
from ..._utils.compiling import MODERATE_WORK, jit
from ..._utils.messages import precision_hint, warn
from ..plan import DENSE, ladder
from ..readings.data_covariance import between_entries
from ..readings.observations import Data
from .padding import COARSE_SIZES, padded_size

# With m neighbours, each group of 4m values is predicted from itself and 11m others. For 100, that
# costs about what a system of its neighbours for each value would.
NEIGHBOURS = 100
GROUP = 4
SURROUNDING = 11
JITTER = 100  # in units of the round-off, on the diagonal
LEAST_VARIANCE = 5 * JITTER  # of a reading given others. Below it the jitter acts as a noise.

Indices = Int[np.ndarray, " k"]
Entries = Float[np.ndarray, " E"]
Matrix = Float[np.ndarray, "k k"]


class System(NamedTuple):
    """Entries that are factorized together. The first `targets` of them are predicted."""

    entries: Indices
    targets: int


def systems(count: int, find_places: Callable[[], Float[np.ndarray, "E d"]]) -> list[System]:
    """The systems for this many entries. Their places are their points in the kernel's metric.

    Around a group the data are taken ever more thinly, in proportion to their distance (Schäfer,
    Katzfuss and Owhadi 2021). So a densely read hole does not crowd out its neighbours.
    """
    neighbours = ladder("validation", count, 1, NEIGHBOURS)[0]
    if neighbours is DENSE:
        return [System(np.arange(count), count)]
    places = find_places()
    distinct, index = np.unique(places, axis=0, return_inverse=True)
    spacing = _spacing(distinct)[index.ravel()]
    found = []
    for group in _groups(places, np.arange(count), GROUP * neighbours):
        ratios = KDTree(places[group]).query(places)[0] / spacing
        ratios[group] = np.inf
        others = np.argsort(ratios, kind="stable")[
            : (GROUP + SURROUNDING) * neighbours - len(group)
        ]
        found.append(System(np.concatenate([group, others]), len(group)))
    return found


def _spacing(places: Float[np.ndarray, "P d"]) -> Float[np.ndarray, " P"]:
    """Each point's distance to those before it in the maximin order."""
    order = maximin_order(places)
    ordered = places[order]
    spacing = np.full(len(places), np.inf)
    if len(places) > 1:
        nearest = ordered[nearest_preceding(ordered, 1, first=1)[:, 0]]
        spacing[order[1:]] = np.linalg.norm(ordered[1:] - nearest, axis=1)
    return spacing


def _groups(places: Float[np.ndarray, "E d"], members: Indices, size: int) -> Iterator[Indices]:
    """Compact groups of up to this size, by halving along the longest axis."""
    if len(members) <= size:
        yield members
        return
    own = places[members]
    order = np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")
    for half in np.array_split(members[order], 2):
        yield from _groups(places, half, size)


def leave_holes_out(
    kernel: Covariance,
    data: Data,
    values: Entries,
    noise: Entries,
    holes: Indices,
    parts: list[System],
) -> tuple[Entries, Entries]:
    """The mean and the variance of Z at each entry. `values` and `noise` are Gaussian data on Z.

    An entry that is in none of the parts keeps the prior's.
    """
    mean = np.zeros(len(values))
    variance = np.ones(len(values))
    between = jit(_covariance, MODERATE_WORK)
    for part in parts:
        targets = part.entries[: part.targets]
        own_holes = np.unique(holes[targets])
        is_own = np.isin(holes[part.entries], own_holes)
        # A hole's other entries matter only for predicting another hole.
        own = part.entries[is_own] if len(own_holes) > 1 else targets
        entries = np.append(part.entries[~is_own], own)
        size = len(entries)
        padded = np.resize(
            entries, padded_size(size, COARSE_SIZES) if len(parts) == 1 else len(part.entries)
        )
        matrix = np.asarray(between(kernel, data, padded.astype(np.int32)))[:size, :size]
        nugget = noise**2 + JITTER * epsilon()
        precision, weights = _last_block(matrix, nugget[entries], values[entries], len(own))
        for hole in own_holes:
            block = np.flatnonzero(holes[own] == hole)
            covariance = _inverse(_factor(precision[np.ix_(block, block)]))
            change = scipy.linalg.blas.dsymv(1.0, covariance, weights[block], lower=True)
            wanted = block < len(targets)
            predicted = own[block[wanted]]
            mean[predicted] = values[predicted] - change[wanted]
            variance[predicted] = np.diagonal(covariance)[wanted] - nugget[predicted]
    return mean, np.maximum(variance, JITTER * epsilon())


def _last_block(
    matrix: Matrix, nugget: Entries, values: Entries, count: int
) -> tuple[Matrix, Entries]:
    """The last `count` rows and columns of Q, as a lower triangle, and those rows of `Q y`."""
    with_nugget = np.array(matrix, np.float64).T
    with_nugget[np.diag_indices_from(with_nugget)] += nugget
    factor = _factor(with_nugget)
    if np.diagonal(factor).min() ** 2 < LEAST_VARIANCE * epsilon():
        warn(
            "Some readings are all but fixed by their neighbours, so round-off changes these "
            f"predictions. Give the data a small noise, or thin them.{precision_hint()}"
        )
    weights = scipy.linalg.cho_solve((factor, True), values, check_finite=False)
    return _inverse(factor[-count:, -count:]), weights[-count:]


def _covariance(kernel: Covariance, data: Data, entries: Int[Any, " k"]) -> Float[Array, "k k"]:
    return between_entries(kernel, data.select(entries))


def _factor(matrix: Matrix) -> Matrix:
    """The Cholesky factor, from the lower triangle of the matrix, which it may overwrite."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
    if failed or not np.isfinite(np.diagonal(factor)).all():
        raise ValueError(
            "The covariance matrix of the data is singular. Give the data a small noise, thin "
            f"them, or use a rougher kernel.{precision_hint()}"
        )
    return factor


def _inverse(factor: Matrix) -> Matrix:
    """The lower triangle of a matrix's inverse, from its factor, which it may overwrite."""
    return scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
