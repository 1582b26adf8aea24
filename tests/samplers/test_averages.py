import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._domains.point_location import as_mesh


def line_variance(h):
    """Of the average over h exponential lengths (Vanmarcke 1983)."""
    return 2 * (h - 1 + np.exp(-h)) / h**2


def segments(*ends):
    return rf.Mesh(ends, {"line": [[k, k + 1] for k in range(len(ends) - 1)]})


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, variance", [([0.1, 2], 0.5651), ([0.2, 4], 0.3730), ([50, 50], 0.00239)]
)
def test_rectangles(size, variance):
    mesh = as_mesh(rf.Box([0, 0], 2 * np.array(size)), 2)
    sampler = rf.sampler(rf.RandomField(rf.Exponential(1)), mesh, averages=True)
    found = np.diagonal(sampler.covariance(np.arange(4))[:, 0, :, 0])
    np.testing.assert_allclose(found, variance, rtol=0.02)


@pytest.mark.slow
def test_short_and_long_cells_in_one_mesh():
    sizes = np.array([0.01, 2, 20, 200])
    mesh = segments(0, *np.cumsum(sizes))
    found = rf.sampler(rf.RandomField(rf.Exponential(2), std=3), mesh, averages=True)
    found = found.covariance(np.arange(4))[:, 0, :, 0] / 9
    np.testing.assert_allclose(np.diagonal(found), line_variance(sizes / 2), rtol=0.02)
    assert found[1, 2] == pytest.approx((1 - np.exp(-1)) * (1 - np.exp(-10)) / 10, rel=0.02)


@pytest.mark.slow
def test_tetrahedra_against_random_pairs():
    corners = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 3], [3, 3, 3]])
    mesh = rf.Mesh(corners, {"tetra": [[0, 1, 2, 3], [1, 2, 3, 4]]})
    sampler = rf.sampler(rf.RandomField(rf.Exponential([10, 10, 0.5])), mesh, averages=True)
    shares = np.random.default_rng(0).dirichlet(np.ones(4), (3, 200_000))
    a, b, c = (w @ corners[k : k + 4] / [10, 10, 0.5] for w, k in zip(shares, (0, 0, 1)))
    pairs = np.exp(-np.linalg.norm([a - b, a - c], axis=-1)).T
    found = sampler.covariance(0)[0, 0, :, 0]
    assert_within_sampling_error(pairs, found, bias=0.02 * found[0])


@pytest.mark.slow
def test_lognormal_averages_are_geometric_and_others_arithmetic():
    kernel = rf.Separable(rf.Exponential(2), 0.0)
    field = rf.RandomField(kernel, marginals=[rf.Lognormal(10, 5), rf.Gamma(10, 5)])
    x = np.asarray(rf.sampler(field, segments(0, 20), averages=True).sample(0, 20_000))[:, 0]
    assert_within_sampling_error(np.log(x[:, 0]), np.log(10 / 1.25**0.5))
    assert_within_sampling_error(x[:, 1], 10)
    assert_within_sampling_error((x[:, 1] - 10) ** 2, 25 * 0.180, bias=0.02 * 25 * 0.180)


@pytest.mark.slow
def test_conditioned_averages():
    where = np.array([[1.0], [3.3], [5], [7]])
    field = rf.RandomField(rf.Exponential(4)).condition(rf.Observations(where, [1, 2, 0, -1]))
    sampler = rf.sampler(field, segments(0, 4, 8), averages=True)
    x = (np.arange(2000)[:, None] + 0.5) / 250
    prior, cross, data = (np.exp(-cdist(a, b) / 4) for a, b in ((x, x), (x, where), (where, where)))
    wanted = (prior - cross @ np.linalg.solve(data, cross.T)).reshape(2, 1000, 2, 1000).mean((1, 3))
    np.testing.assert_allclose(
        sampler.covariance([0, 1])[:, 0, :, 0], wanted, atol=0.02 * np.diagonal(wanted).min()
    )


def test_cells_too_long_for_the_budget_are_refused(monkeypatch):
    monkeypatch.setattr("rfjax._gaussian.cell_averages.MAX_POINTS", 8)
    with pytest.raises(ValueError, match="cells need more points"):
        rf.sampler(rf.RandomField(rf.Exponential(2)), segments(0, 20, 40), averages=True)
