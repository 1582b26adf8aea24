"""The Gaussian field at each hole's readings, given the other holes' readings.

With Q the inverse of the data's covariance, a block H has the covariance `(Q_HH)⁻¹` given the rest,
and the residuals `(Q_HH)⁻¹ (Q y)_H` (Dubrule 1983). So one factorization serves all holes.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from ..._model.kernels.covariance import Covariance
from ..._numerics.neighbours.groups import surrounded_groups
from ..._utils.arrays import epsilon
from ..._utils.compiling import MODERATE_WORK, jit
from ..._utils.messages import precision_hint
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
    """The systems for this many entries. Their places are their points in the kernel's metric."""
    neighbours = ladder("validation", count, 1, NEIGHBOURS)[0]
    if neighbours is DENSE:
        return [System(np.arange(count), count)]
    sizes = GROUP * neighbours, (GROUP + SURROUNDING) * neighbours
    groups = surrounded_groups(find_places(), np.arange(count), *sizes)
    return [System(np.append(group, others), len(group)) for group, others in groups]


class Unseen(NamedTuple):
    """Z at some readings of one hole, and at hidden values near it, given all the other data."""

    predicted: Indices
    near: Indices
    mean: Float[np.ndarray, " k"]  # of both, in that order
    variance: Float[np.ndarray, " predicted"]
    with_near: Float[np.ndarray, "k near"]  # the covariance


def leave_holes_out(
    kernel: Covariance,
    data: Data,
    values: Entries,
    noise: Entries,
    holes: Indices,
    parts: list[System],
    is_hidden: Bool[np.ndarray, " E"],
    most_near: int,
) -> Iterator[Unseen]:
    """Each hole of each system. `values` and `noise` are Gaussian data on Z.

    Of the other holes' hidden values, those that are most correlated with it are left out too.
    """
    between = jit(_covariance, MODERATE_WORK)
    nugget = noise**2 + JITTER * epsilon()
    for part in parts:
        targets = part.entries[: part.targets]
        own_holes = np.unique(holes[targets])
        is_own = np.isin(holes[part.entries], own_holes)
        # A hole's other entries matter only for predicting another hole.
        own = part.entries[is_own] if len(own_holes) > 1 else targets
        own = np.append(own, part.entries[~is_own & is_hidden[part.entries]])
        entries = np.append(part.entries[~is_own & ~is_hidden[part.entries]], own)
        size = len(entries)
        padded = np.resize(
            entries, padded_size(size, COARSE_SIZES) if len(parts) == 1 else len(part.entries)
        )
        matrix = np.asarray(between(kernel, data, padded.astype(np.int32)))[:size, :size]
        precision, weights = _last_block(matrix, nugget[entries], values[entries], len(own))
        for hole in own_holes:
            block = np.flatnonzero(holes[own] == hole)
            wanted = block[block < len(targets)]
            near = np.flatnonzero(is_hidden[own] & (holes[own] != hole))
            likeness = np.abs(matrix[np.ix_(near - len(own), wanted - len(own))]).max(axis=1)
            near = np.sort(near[np.argsort(-likeness.round(4), kind="stable")[:most_near]])
            both = np.union1d(block, near)
            covariance = _inverse(_factor(precision[np.ix_(both, both)]))
            change = scipy.linalg.blas.dsymv(1.0, covariance, weights[both], lower=True)
            covariance[np.diag_indices_from(covariance)] -= nugget[own[both]]
            rows = np.searchsorted(both, np.append(wanted, near))
            rows, columns = rows[:, None], rows[len(wanted) :]
            yield Unseen(
                own[wanted],
                own[near],
                (values[own[both]] - change)[rows[:, 0]],
                np.diagonal(covariance)[rows[: len(wanted), 0]],
                covariance[np.maximum(rows, columns), np.minimum(rows, columns)],
            )


def _last_block(
    matrix: Matrix, nugget: Entries, values: Entries, count: int
) -> tuple[Matrix, Entries]:
    """The last `count` rows and columns of Q, as a lower triangle, and those rows of `Q y`."""
    with_nugget = np.array(matrix, np.float64).T
    with_nugget[np.diag_indices_from(with_nugget)] += nugget
    factor = _factor(with_nugget)
    if np.diagonal(factor).min() ** 2 < LEAST_VARIANCE * epsilon():
        raise ValueError(
            "Some readings are all but fixed by their neighbours, so round-off would change the "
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
