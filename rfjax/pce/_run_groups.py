"""Runs that predict each other too well, and so must be left out together."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Float, Int
from scipy.spatial import KDTree

# With fewer groups than the folds of the cross-validation, the runs are not grouped.
FEWEST_GROUPS = 5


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
