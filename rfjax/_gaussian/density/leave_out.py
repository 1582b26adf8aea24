"""The Gaussian field along each hole, given the readings of the other holes.

To leave readings out is to give each an unknown mean. On whitened data that is a projection, so one
factorization serves all holes (Dubrule 1983).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from ..._model.kernels.covariance import Covariance, entries_of
from ..._numerics.neighbours.groups import halved, surroundings
from ..._utils.arrays import epsilon, to_argument, to_indices
from ..._utils.compiling import MODERATE_WORK, jit
from ..._utils.messages import precision_hint
from ..._utils.points import Points, as_points
from ..plan import DENSE, ladder
from .padding import COARSE_SIZES, padded_size

# With m neighbours, each group of about 4m values is predicted from 11m around it. That costs about
# what a system of its neighbours for each value would.
NEIGHBOURS = 60
GROUP = 4
SURROUNDING = 11
JITTER = 100  # in units of the round-off, on the diagonal
LEAST_VARIANCE = 5 * JITTER  # of a reading given others. Below it the jitter acts as a noise.
VAGUE = 1e6  # the variance of a term of an unknown mean: a std of a thousand times the field's

Indices = Int[np.ndarray, " k"]
Matrix = Float[np.ndarray, "k k"]


class Entries(NamedTuple):
    """Where some values are."""

    points: Float[np.ndarray, "E d"]
    components: Int[np.ndarray, " E"]
    holes: Int[np.ndarray, " E"]


class Hole(NamedTuple):
    """What one system predicts of one hole."""

    targets: Indices
    columns: slice  # their place among the system's targets
    own: Indices  # its data, among the last of the system


class System(NamedTuple):
    """Data that are factorized together, and the holes that they predict."""

    given: Indices  # The last `left_out` of them are in those holes.
    left_out: int
    targets: Indices
    holes: list[Hole]
    sites: Points  # the distinct places of both, padded
    components: Int[Array, " k"]
    at_given: Indices  # their places among the sites
    at_targets: Indices

    @property
    def work(self) -> int:
        """In cubed values of factorization."""
        return len(self.given) ** 2 * (len(self.given) + len(self.targets)) // 2


def systems(
    data: Entries,
    targets: Entries,
    stretches: list[Indices],
    metric: Callable[[np.ndarray], np.ndarray],
) -> list[System]:
    """Each stretch of targets stays in one system. `metric` makes the kernel isotropic."""
    count = len(data.holes)
    both = [np.column_stack([x.points, x.components]) for x in (data, targets)]
    distinct, index = np.unique(np.concatenate(both), axis=0, return_inverse=True)
    of_data, of_targets = np.split(index.ravel(), [count])
    neighbours = ladder("validation", count, 1, NEIGHBOURS)[0] if count else DENSE
    if neighbours is DENSE:  # The matrix may grow to twice the order of the data's.
        is_new = ~np.isin(of_targets, of_data)
        turns = np.cumsum([is_new[own].sum() for own in stretches]) // max(count, COARSE_SIZES[-1])
        groups = [np.flatnonzero(turns == turn) for turn in np.unique(turns)]
        parts = [(np.arange(count), np.concatenate([stretches[k] for k in x])) for x in groups]
    else:
        places = metric(distinct[:, :-1])
        at_data, at_targets = places[of_data], places[of_targets]
        parts = list(_nearby(data, at_data, targets, at_targets, stretches, neighbours))
    used = [np.union1d(of_data[given], of_targets[own]) for given, own in parts]
    size = padded_size(max(map(len, used)), COARSE_SIZES)
    points = as_points(distinct[:, :-1])
    found = []
    for (given, own), sites in zip(parts, used):
        is_left_out = np.isin(data.holes[given], targets.holes[own])
        last = given[is_left_out]
        given = np.append(given[~is_left_out], last)
        own = own[np.argsort(targets.holes[own], kind="stable")]
        names, starts = np.unique(targets.holes[own], return_index=True)
        holes = [
            Hole(own[start:end], slice(start, end), np.flatnonzero(data.holes[last] == name))
            for name, start, end in zip(names, starts, [*starts[1:], len(own)])
        ]
        padded = np.resize(sites, size)
        where = Points(points.origin, to_argument(np.asarray(points.offsets)[padded]))
        components = to_indices(distinct[padded, -1])
        at = (np.searchsorted(sites, x) for x in (of_data[given], of_targets[own]))
        found.append(System(given, len(last), own, holes, where, components, *at))
    return found


def _nearby(
    data: Entries,
    at_data: Float[np.ndarray, "E d"],
    targets: Entries,
    at_targets: Float[np.ndarray, "T d"],
    stretches: list[Indices],
    neighbours: int,
) -> Iterator[tuple[Indices, Indices]]:
    """Compact groups of stretches, each as the data around it and its targets."""
    centres = np.array([at_targets[own].mean(axis=0) for own in stretches])
    size = max(GROUP * neighbours * len(stretches) // len(at_targets), 1)
    by_nearness = surroundings(at_data)
    for group in halved(centres, np.arange(len(stretches)), size):
        own = np.concatenate([stretches[k] for k in group])
        order = by_nearness(at_targets[own])
        holes = np.unique(targets.holes[own])
        if len(holes) == 1:
            yield order[data.holes[order] != holes[0]][: SURROUNDING * neighbours], own
        else:  # They also predict each other.
            yield order[: SURROUNDING * neighbours + len(own)], own


class Evidence(NamedTuple):
    """The data as Gaussian data on Z."""

    values: Float[np.ndarray, " E"]
    variances: Float[np.ndarray, " E"]  # of their noise
    is_hidden: Bool[np.ndarray, " E"]
    drawn_variances: Float[np.ndarray, " E"]  # the part of those that is drawn with a hidden value
    drifts: tuple[Float[np.ndarray, "E p"], Float[np.ndarray, "T p"]] | None  # and at the targets


class Unseen(NamedTuple):
    """The hidden values near one hole, and then Z at its targets, given the other holes."""

    near: Indices
    targets: Indices
    mean: Float[np.ndarray, " k"]
    covariance: Matrix


def leave_holes_out(
    kernel: Covariance, system: System, evidence: Evidence, most_near: int
) -> Iterator[Unseen]:
    """The near values are those hidden ones of other holes that are most correlated with it."""
    given = system.given
    found = jit(entries_of, MODERATE_WORK)(kernel, system.sites, system.components)
    matrix = correlation = np.asarray(found, np.float64)
    if evidence.drifts is not None:
        terms = np.zeros((len(matrix), evidence.drifts[0].shape[1]))
        terms[system.at_given] = evidence.drifts[0][given]
        terms[system.at_targets] = evidence.drifts[1][system.targets]
        matrix = matrix + VAGUE * terms @ terms.T
    hidden = np.flatnonzero(evidence.is_hidden[given])
    drawn = evidence.drawn_variances[given[hidden]]
    wanted = np.append(system.at_targets, system.at_given[hidden])
    # Columns are contiguous, as LAPACK takes them.
    to_given = matrix.take(system.at_given, axis=1)
    factor = _factor(to_given[system.at_given].T, evidence.variances[given])
    right = np.vstack([to_given[wanted], evidence.values[given]]).T
    right[hidden, len(system.targets) + np.arange(len(hidden))] += drawn
    white = _solve(factor, right)
    first = len(given) - system.left_out
    units = scipy.linalg.lapack.dtrtri(factor[first:, first:], 1)[0] if system.left_out else None
    for hole in system.holes:
        near = np.flatnonzero(~np.isin(hidden, first + hole.own)) if len(hidden) else hidden
        if len(near):
            pairs = np.ix_(system.at_given[hidden[near]], system.at_targets[hole.columns])
            likeness = np.abs(correlation[pairs]).max(axis=1).round(4)
            near = np.sort(near[np.argsort(-likeness, kind="stable")[:most_near]])
        columns = np.r_[len(system.targets) + near, hole.columns, -1]
        own = white[:, columns]
        explained = own.T @ own
        if units is not None and len(hole.own):
            directions = units[:, hole.own]
            lost = _solve(np.linalg.cholesky(directions.T @ directions), directions.T @ own[first:])
            explained -= lost.T @ lost
        sites = wanted[columns[:-1]]
        covariance = matrix[sites].take(sites, axis=1) - explained[:-1, :-1]
        covariance[np.diag_indices(len(near))] += drawn[near]
        yield Unseen(given[hidden[near]], hole.targets, explained[-1, :-1], covariance)


def _factor(matrix: Matrix, variances: Float[np.ndarray, " k"]) -> Matrix:
    """The Cholesky factor of the matrix with this noise. It overwrites the matrix."""
    matrix[np.diag_indices_from(matrix)] += variances + JITTER * epsilon()
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed or not np.isfinite(np.diagonal(factor)).all():
        raise ValueError(
            "The covariance matrix of the data is singular. Give the data a small noise, thin "
            f"them, or use a rougher kernel.{precision_hint()}"
        )
    if (np.diagonal(factor) ** 2 < LEAST_VARIANCE * epsilon()).any():
        raise ValueError(
            "Some readings are all but fixed by their neighbours, so round-off would change the "
            f"predictions. Give the data a small noise, or thin them.{precision_hint()}"
        )
    return factor


def _solve(factor: Matrix, right: Float[np.ndarray, "k m"]) -> Float[np.ndarray, "k m"]:
    if not len(factor):
        return right
    return scipy.linalg.blas.dtrsm(1.0, factor, right, lower=True, overwrite_b=True)
