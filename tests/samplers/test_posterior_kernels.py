"""A posterior's sampler on a site too large for dense factors, against dense algebra in NumPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._cli.main import main
from rfjax._gaussian.linear_map import covariance_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The README's files."""
    folder = tmp_path_factory.mktemp("site")
    table, start, mesh, model = (
        str(folder / name) for name in ("layers.csv", "layers.toml", "layers.msh", "soil.toml")
    )
    assert main(["demo", "--out", str(folder)]) == 0
    assert main(["fit", table, "--model", start, "--mesh", mesh, "--out", model]) == 0
    return model, mesh, table


def given_the_data(field, points, readings):
    """The Gaussian correlation of two lognormals, given both at the readings."""
    length = field.kernel.kernel.length
    cross = np.asarray(field.kernel.correlation)
    variations = np.array([each.std / each.mean for each in field.marginals])
    log_stds = np.sqrt(np.log1p(variations**2))

    def between(t, s):
        spatial = np.exp(-cdist(t / length, s / length))
        gaussian = np.log1p(np.kron(spatial, cross * np.outer(variations, variations)))
        return gaussian / np.tile(np.outer(log_stds, log_stds), spatial.shape)

    with_data = between(readings, points)
    explained = with_data.T @ np.linalg.solve(between(readings, readings), with_data)
    return between(points, points) - explained


def test_every_parameter_set_of_the_readme_meets_the_tolerance(site):
    sampler = rf.read_sampler(*site)
    report = sampler.report
    assert max(report.variance_error, report.covariance_error, report.average_error) < 0.02
    clay = sampler._parts[0]
    points = rf.Mesh.read(site[1]).region("clay").centroids
    readings = clay._centre._linear.data.points
    # The values nearest to the readings, the lowest ones, and some of the others.
    nearest = np.argsort(cdist(points, readings).min(axis=1))
    rows = np.concatenate([nearest[:30], np.argsort(points[:, 1])[:120:4], nearest[::60]])
    entries = 2 * rows + np.arange(len(rows)) % 2

    @jax.jit
    def drawn(index):
        linear = clay._linear(index, None)
        return covariance_rows(linear.at_outputs, linear.terms, (len(points), 2), entries)

    for index in range(len(clay._edges) + 1):
        field = jax.tree.map(lambda x, k=index: np.asarray(x)[k], clay._draws.field)
        exact = given_the_data(field, points, readings)
        std = np.sqrt(np.diagonal(exact))
        error = np.asarray(drawn(index)).reshape(len(exact), -1) - exact[:, entries]
        assert np.abs(error / std[:, None] / std[entries]).max() < 0.02


def test_its_memory_does_not_follow_the_machines(site, monkeypatch):
    """A dense factor of the clay would take 210 MB for each parameter set."""
    monkeypatch.setenv("RFJAX_MEMORY_GB", "1000")
    sampler = rf.read_sampler(*site)
    sets = sum(len(part._edges) + 1 for part in sampler._parts)
    assert sum(np.asarray(x).nbytes for x in jax.tree.leaves(sampler)) < sets * 15e6
