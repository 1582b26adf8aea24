"""An expansion keeps the variance that it claims, or says that it does not."""

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._domains.base import lattice
from rfjax._domains.point_location import as_mesh
from rfjax._expansions.errors import ERROR_POINTS

CASES = {
    "boreholes": (
        rf.Matern([10, 2], 1.5),
        rf.Box([0, 0], [40, 10]),
        np.array([(x, y + 0.5) for x in (5, 15, 25, 35) for y in range(10)]),
        lambda t, s: (1 + (r := cdist(t / [10, 2], s / [10, 2]))) * np.exp(-r),
    ),
    "line": (
        rf.Exponential(10),
        rf.Box([0], [50]),
        np.linspace(0, 50, 11)[:, None],
        lambda t, s: np.exp(-cdist(t, s) / 10),
    ),
}


def setting(name):
    """The field, its domain, its data, fair points, and kriging's mean variance on them."""
    kernel, box, where, covariance = CASES[name]
    points = box.quadrature([4000] if name == "line" else [130, 70], "midpoint").points
    cross = covariance(where, points)
    left = 1 - np.sum(cross * np.linalg.solve(covariance(where, where), cross), axis=0).mean()
    return rf.RandomField(kernel), box, rf.Observations(where, np.zeros(len(where))), points, left


def variance(expansion, points):
    return np.sum(np.asarray(expansion.basis(points)) ** 2, axis=-1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("name, published", [("boreholes", 0.0289), ("line", 0.1645)])
def test_the_tolerance_is_a_share_of_the_conditional_variance(name, published):
    field, box, data, points, left = setting(name)
    assert left == pytest.approx(published, rel=0.02)  # which was found on other points
    expansion = rf.discretize(field.condition(data), box)
    assert 0.945 < variance(expansion, points) / left < 0.98
    lost = left - variance(expansion, points)
    assert expansion.report.mean_error[0] == pytest.approx(lost, rel=0.05)


@pytest.mark.parametrize("name", CASES)
def test_conditioning_an_expansion_reports_what_it_keeps(name):
    field, box, data, points, left = setting(name)
    with pytest.warns(rf.RandomFieldWarning, match="keeps only .* rf.sampler"):
        expansion = rf.discretize(field, box).condition(data)
    assert expansion.report.captured == pytest.approx(variance(expansion, points) / left, abs=0.03)


@pytest.mark.slow
def test_a_datum_outside_the_domain():
    field, data = rf.RandomField(rf.Matern(3, 1.5)), rf.Observations([-2.0], [0.0])
    with pytest.warns(rf.RandomFieldWarning, match="too alike.*rf.sampler"):
        rf.discretize(field, rf.Box([0], [10]), 0.01).condition(data)
    cured = rf.sampler(field.condition(data), [0.0, 1, 2]).covariance([0, 1, 2])
    np.testing.assert_allclose(np.diagonal(cured[:, 0, :, 0]), [0.268, 0.459, 0.622], atol=1e-3)


def test_past_the_limits_the_tolerance_is_refused(monkeypatch):
    monkeypatch.setattr("rfjax._expansions.discretize.MAX_TERMS", 60)
    field, box, data, *_ = setting("line")
    with pytest.raises(ValueError, match=r"above the limit of 60.*rf.sampler"):
        rf.discretize(field.condition(data), box)


def test_nodes_that_cannot_resolve_the_kernel():
    box = rf.Box([0, 0], [200, 200])
    with pytest.warns(rf.RandomFieldWarning) as caught:
        expansion = rf.discretize(rf.RandomField(rf.Exponential(1)), box, terms=100)
    assert "cannot resolve this kernel" in str(caught[0].message)
    points = np.random.default_rng(0).random((40_000, 2)) * 200
    assert variance(expansion, points) == pytest.approx(0.0043, rel=0.1)
    assert expansion.report.captured == pytest.approx(0.0043, rel=0.1)
    assert variance(expansion.rescaled(), points) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    "scales, upper", [([20, 1], [60, 20]), ([20, 20, 1], [60, 30, 20]), ([40, 40], [1000, 1000])]
)
@pytest.mark.slow
def test_refusals_point_to_the_sampler_which_works(scales, upper):
    field = rf.RandomField(rf.Separable(rf.Exponential(scale_of_fluctuation=scales), -0.5))
    box = rf.Box(np.zeros(len(upper)), upper)
    with pytest.raises(ValueError, match="above the limit.*rf.sampler"):
        rf.discretize(field, box)
    points = box.grid([120, 80] if len(upper) == 2 else [20, 12, 50])
    wanted = np.exp(-2 * np.linalg.norm((points - points[777]) / scales, axis=1))
    drawn = rf.sampler(field, points).covariance(777)[0, 0]
    np.testing.assert_allclose(drawn, np.outer(wanted, [1, -0.5]), atol=0.02)


def test_few_terms_warn_of_what_they_lose():
    with pytest.warns(rf.RandomFieldWarning, match="too alike.*leading=4"):
        rf.discretize(rf.RandomField(rf.Exponential(1)), rf.Box([0], [10]), terms=4)


def test_cell_averages_choose_their_order():
    mesh = as_mesh(rf.Box([0], [100]), 5)
    expansion = rf.discretize(rf.RandomField(rf.Exponential(2)), mesh)
    found = np.sum(np.asarray(expansion.cell_averages(mesh).basis()) ** 2, axis=-1)
    np.testing.assert_allclose(found, 2 * (10 - 1 + np.exp(-10)) / 10**2, rtol=0.02)
    with pytest.raises(TypeError, match="cannot choose its order.*order="):
        jax.jit(lambda traced: traced.cell_averages(mesh).basis()).lower(expansion)


@pytest.mark.slow
def test_errors_are_not_measured_at_the_nodes():
    box = rf.Box([0, 0], [10, 10])
    mesh = as_mesh(box, [10, 10])
    expansion = rf.karhunen_loeve(rf.RandomField(rf.Exponential(1)), mesh, 512)
    points = 10 * np.random.default_rng(0).random((4000, 2))
    lost = 1 - np.sum(np.asarray(expansion.basis(points)) ** 2, axis=(1, 2))
    assert_within_sampling_error(lost, rf.mean_error(expansion, mesh).item())
    assert len(lattice(ERROR_POINTS // 4 * 4, 1)) < ERROR_POINTS == len(lattice(ERROR_POINTS, 1))


def test_sampling_far_outside_the_nodes_warns():
    expansion = rf.discretize(rf.RandomField(rf.Matern(2, 1.5)), rf.Box([0], [10]))
    expansion.sample(0, [0, 10.2])
    with pytest.warns(rf.RandomFieldWarning, match=r"At \[20\], outside .* too alike"):
        expansion.sample(0, [5, 20])
