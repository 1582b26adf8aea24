"""Least squares on given regressors, and the choice of a few among many.

Everything here is NumPy in float64. A matrix has one row per term, the constant first, and one
column per run. Responses have mean 0 and variance 1, so that errors are relative.
"""

import functools
import math
import warnings
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._utils.checks import import_extra

Matrix = Float[np.ndarray, "K S"]
Response = Float[np.ndarray, " S"]
Rows = Int[np.ndarray, " k"]
Labels = Int[np.ndarray, " S"]

FIRST_STEPS = 48  # the shortest path that is tried: about as many terms as a sparse fit keeps
FOLDS = 5  # of the cross-validation; each repeats the whole selection
# With fewer groups than the folds of the cross-validation, the runs are not grouped.
FEWEST_GROUPS = 5


class Solution(NamedTuple):
    rows: Rows
    coefficients: Float[np.ndarray, " k"]
    error: float  # corrected leave-one-out


class Nested:
    """The least-squares fits on the first 1, 2, … of some rows, all from one QR factorization.

    With k terms, S runs, residuals r and leverages h, the corrected leave-one-out error is
    `mean((r / (1 − h))²) · S / (S − k) · (1 + tr (ΨᵀΨ)⁻¹)`. The last factor grows when the runs
    do not pin a term down, as happens to high degrees in the tails. Rows that depend on earlier
    ones are left out. Runs with one label are left out together, and count as one in S.
    """

    def __init__(self, matrix: Matrix, rows: Rows, labels: Labels) -> None:
        columns = matrix[rows].T
        q, r = scipy.linalg.qr(columns, mode="economic", check_finite=False)
        independent = np.abs(np.diagonal(r)) > 1e-10 * np.linalg.norm(columns, axis=0)
        if not independent.all():
            q, r = scipy.linalg.qr(columns[:, independent], mode="economic", check_finite=False)
        self.rows = rows[independent]
        self.q = q
        self.inverse = scipy.linalg.lapack.dtrtri(r)[0]
        sizes = np.arange(1, len(r) + 1)
        groups = len(np.unique(labels))
        runs = groups if groups > len(r) else len(q)
        self.correction = runs / (runs - sizes) * (1 + np.cumsum((self.inverse**2).sum(axis=0)))
        self.one_minus_leverage = np.maximum(1 - np.cumsum(q**2, axis=1), 1e-12)
        self.groups = [(members, _inflation(q[members])) for members in by_size(labels)]

    def _left_out(self, residuals: Float[np.ndarray, "S k"], sizes: slice) -> np.ndarray:
        """The corrected leave-one-out error of the fits of these sizes."""
        errors = residuals / self.one_minus_leverage[:, sizes]
        for members, inflation in self.groups:
            errors[members] = np.einsum("gkab,gbk->gak", inflation[:, sizes], residuals[members])
        return np.mean(errors**2, axis=0) * self.correction[sizes]

    def errors(self, y: Response) -> Float[np.ndarray, " k"]:
        return self._left_out(y[:, None] - np.cumsum(self.q * (y @ self.q), axis=1), slice(None))

    def solve(self, y: Response, size: int) -> Solution:
        projection = y @ self.q[:, :size]
        residuals = y - self.q[:, :size] @ projection
        [error] = self._left_out(residuals[:, None], slice(size - 1, size))
        return Solution(self.rows[:size], self.inverse[:size, :size] @ projection, error)

    def best(self, y: Response, floor: float) -> Solution:
        """The fit with the least error, or the first one that is down to round-off."""
        return self.solve(y, int(np.argmin(np.maximum(self.errors(y), floor))) + 1)


def _inflation(q: Float[np.ndarray, "groups size k"]) -> Float[np.ndarray, "groups k size size"]:
    """`(I − H)⁻¹` in each group, which turns its residuals into those of a fit without it."""
    hat = np.cumsum(np.einsum("gak,gbk->gkab", q, q), axis=1)
    return np.linalg.inv((1 + 1e-12) * np.eye(q.shape[1]) - hat)


@functools.cache
def _thread_pools() -> Any:
    import_extra("sklearn.linear_model", "pce")  # which brings threadpoolctl
    return import_extra("threadpoolctl", "pce").ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """The path alternates small calls to NumPy's and SciPy's BLAS, whose idle threads compete."""
    return _thread_pools().limit(limits=1, user_api="blas")


def select(
    matrix: Matrix, y: Response, labels: Labels, floor: float, expected: int = 0
) -> Solution:
    """Order the terms by least-angle regression, refit each leading set, and keep the best.

    The path costs most, so it is followed only until the error has stopped falling; `expected`
    is a guess at the number of terms that takes.
    """
    # A step may also drop a term, so a path has more steps than terms.
    lengths = [min(2 * len(matrix), len(y))]
    while lengths[0] // 4 >= max(FIRST_STEPS, 2 * expected):
        lengths.insert(0, lengths[0] // 4)
    for steps in lengths:
        order = _entry_order(matrix, y, steps)[: len(np.unique(labels)) - 2]
        solution = Nested(matrix, np.append(0, order), labels).best(y, floor)
        if len(solution.rows) < 0.6 * len(order) or solution.error <= floor:
            break
    return _pruned(matrix, y, labels, solution, floor)


def _entry_order(matrix: Matrix, y: Response, steps: int) -> Rows:
    """The rows in the order in which they first join the least-angle path."""
    lars_path = import_extra("sklearn.linear_model", "pce").lars_path
    # Not rescaled: a term that is small at the runs is large in the tails, and should come late.
    centred = matrix[1:] - matrix[1:].mean(axis=1, keepdims=True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The path may break down at round-off, which the refit's error then shows.
        warnings.filterwarnings("ignore", module="sklearn")
        # scikit-learn's plain "lar" leaves the path once a coefficient changes sign, and its
        # stopping test is absolute, at float32's epsilon: hence "lasso", and the scale.
        *_, path = lars_path(
            centred.T, 1e7 * y, Gram="auto", max_iter=steps, method="lasso", copy_X=False
        )
    active = path != 0
    entered = np.flatnonzero(active.any(axis=1))
    return 1 + entered[np.argsort(active[entered].argmax(axis=1), kind="stable")]


def _pruned(
    matrix: Matrix, y: Response, labels: Labels, solution: Solution, floor: float
) -> Solution:
    """Drop the terms that joined the path early but that later ones made needless."""
    order = np.append(0, 1 + np.argsort(-np.abs(solution.coefficients[1:]), kind="stable"))
    return Nested(matrix, solution.rows[order], labels).best(y, floor)


def optimism(candidates: int, chosen: int, runs: int) -> float:
    """About the largest factor by which the best `chosen` of the candidates shrink pure noise."""
    return math.exp(
        min(2 * math.log(math.comb(candidates - 1, chosen - 1)) / max(runs - chosen, 0.01), 99)
    )


def held_out_error(matrix: Matrix, y: Response, labels: Labels, floor: float) -> float:
    """The error on runs that had no say in the choice of terms, by cross-validation."""
    folds = labels % FOLDS
    squares = 0.0
    for held in (folds == fold for fold in range(FOLDS)):
        rows, coefficients, _ = select(matrix[:, ~held], y[~held], labels[~held], floor)
        squares += np.sum((y[held] - coefficients @ matrix[rows][:, held]) ** 2)
    return squares / len(y)


def group_runs(xi: Float[np.ndarray, "S m"]) -> Int[np.ndarray, " S"]:
    """A label for each run, shared by near repeats, mirror images and changes in one variable.

    Where these links join most of the runs, as in a full grid, each run stands alone.
    """
    runs, variables = xi.shape
    spacing = np.sqrt(variables) * runs ** (-1 / variables)
    close = KDTree(np.vstack([xi, -xi])).query_pairs(
        spacing * min(0.1, 0.01 ** (2 / variables)), output_type="ndarray"
    )
    links = close % runs
    labels = np.arange(runs)
    for each in (links, np.vstack([links, *_differing_in_one(xi)])):
        graph = scipy.sparse.coo_array((np.ones(len(each)), tuple(each.T)), (runs, runs))
        _, found = scipy.sparse.csgraph.connected_components(graph, directed=False)
        if np.bincount(found).max() <= runs / FEWEST_GROUPS:
            labels = found
    return labels


def _differing_in_one(xi: Float[np.ndarray, "S m"]) -> list[Int[np.ndarray, "k 2"]]:
    """The pairs of runs that differ in one variable only, found by hashing the others."""
    if xi.shape[1] < 3:
        return []
    random = np.random.default_rng(0)
    codes = [np.unique(column, return_inverse=True)[1] for column in xi.T]
    hashes = np.array([random.integers(2**50, size=len(xi))[code] for code in codes])
    pairs = []
    for others in hashes.sum(axis=0) - hashes:
        order = np.argsort(others)
        pairs.append(np.column_stack([order[:-1], order[1:]])[np.diff(others[order]) == 0])
    return pairs


def by_size(labels: Int[np.ndarray, " S"]) -> list[Int[np.ndarray, "groups size"]]:
    """The runs of the groups with more than one, as a table for each size."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]
