"""The README's job as one would write it in SciPy: `python scipy_script.py SITE OUT`.

It fits a separable exponential model to the logs of each layer, and draws 500 conditioned fields.
It gives no standard errors, and checks nothing.
"""

import sys
from pathlib import Path

import meshio
import numpy as np
from numpy import ndarray
from scipy.linalg import cho_factor, cho_solve, cholesky
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist


def profile(log_lengths: ndarray, points: ndarray, logs: ndarray) -> tuple:
    """Minus the log-likelihood at the best means and covariance, and those two."""
    factor = cho_factor(np.exp(-cdist(*[points / np.exp(log_lengths)] * 2)))
    weights = cho_solve(factor, np.ones(len(points)))
    mean = weights @ logs / weights.sum()
    cross = (logs - mean).T @ cho_solve(factor, logs - mean) / len(points)
    cost = 2 * np.log(np.diag(factor[0])).sum() + len(points) / 2 * np.linalg.slogdet(cross)[1]
    return cost, mean, cross


def fit_and_sample(
    points: ndarray, logs: ndarray, cells: ndarray, random: np.random.Generator
) -> ndarray:
    best = minimize(lambda x: profile(x, points, logs)[0], np.log([5, 0.5]), method="L-BFGS-B").x
    _, mean, cross = profile(best, points, logs)
    matrix = np.exp(-cdist(*[np.vstack([points, cells]) / np.exp(best)] * 2))
    matrix[np.diag_indices_from(matrix)] += 1e-10
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    count = len(points)
    kriged = mean + factor[count:, :count] @ np.linalg.solve(factor[:count, :count], logs - mean)
    fields = random.standard_normal((1000, len(cells))) @ factor[count:, count:].T
    return np.exp(kriged + fields.reshape(500, 2, -1).swapaxes(1, 2) @ cholesky(cross))


def main(site: Path, out: Path) -> None:
    mesh = meshio.read(site / "layers.msh")
    kind = max(mesh.cells, key=lambda block: block.dim).type
    centres = mesh.points[mesh.cells_dict[kind], :2].mean(axis=1)
    layers = mesh.cell_data_dict["gmsh:physical"][kind]
    table = np.loadtxt(site / "layers.csv", delimiter=",", skiprows=2)
    points = table[:, :2]
    logs = np.log(table[:, 2:])
    layer_of_row = layers[KDTree(centres).query(points)[1]]
    random = np.random.default_rng(0)
    samples = np.empty((500, len(centres), 2))
    for layer in np.unique(layers):
        rows = layer_of_row == layer
        cells = layers == layer
        samples[:, cells] = fit_and_sample(points[rows], logs[rows], centres[cells], random)
    np.save(out, samples)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
