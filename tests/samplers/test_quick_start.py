"""The shortcuts of a first run give what the long way gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._fields.preparation import prior_of
from rfjax._gaussian.errors.grid_averages import grid_average_error
from rfjax._gaussian.factors.circulant import CirculantFactor
from rfjax._gaussian.linear_map import LinearMap
from rfjax._model.marginals.nataf_repair import _shrinkage, is_surely_definite
from rfjax._numerics.special.logarithm import log1p
from rfjax._samplers import factor_choice
from rfjax._samplers.build import build
from rfjax._samplers.request import Request
from rfjax._utils.points import as_points


@pytest.mark.slow
def test_the_default_choice_is_dense_where_the_sampler_keeps_its_sparse_factor(monkeypatch):
    monkeypatch.setattr(factor_choice, "SMALL", 100)
    monkeypatch.setattr(factor_choice, "LARGEST_HEAD", 50)
    points = np.random.default_rng(0).uniform(0, 400, (500, 1))
    field = rf.RandomField(0.9 * rf.Exponential(1.0) + 0.1 * rf.Nugget())
    quick = rf.choose_method(field, points).result
    assert quick.report.method == "cholesky" and "is exact" in quick.report.checked
    expected = 0.9 * np.exp(-cdist(points[:3], points)) + 0.1 * np.eye(3, 500)
    np.testing.assert_allclose(quick.covariance([0, 1, 2])[:, 0, :, 0], expected, atol=1e-10)
    assert "sparse" in rf.choose_method(field, points, "full").result.report.method


def test_an_exact_factor_with_jitter_gets_every_check(float32):
    sampler = rf.sampler(rf.RandomField(rf.SquaredExponential(3.0)), np.linspace(0, 1, 30))
    assert "averages over" in sampler.report.checked


def test_a_kernel_that_is_surely_definite_needs_no_repair():
    random = np.random.default_rng(0)
    verdicts = []
    for variations, cross in zip(
        random.uniform(0.05, 0.9, (60, 2)), random.uniform(-0.5, 0.95, 60)
    ):
        marginals = [rf.Lognormal(1, variation) for variation in variations]
        field = rf.RandomField(rf.Separable(rf.Exponential([3.0, 1.0]), 0.1), marginals=marginals)
        kernel, _ = prior_of(field)
        matrix = jnp.array([[1, cross], [cross, 1]])
        kernel = jax.tree.map(lambda x, new=matrix: new if x.shape == (2, 2) else x, kernel)
        verdicts.append((is_surely_definite(kernel, 2), float(_shrinkage(kernel, 2)[2]) == 0))
    assert (True, False) not in verdicts
    assert {(True, True), (False, False)} <= set(verdicts)


@pytest.mark.parametrize("counts, periods", [((9, 6), (12, 8)), ((10, 1), (12, 1))])
def test_the_error_of_averages_on_a_grid_is_that_of_dense_algebra(counts, periods):
    """The periods are too short, so that there is an error to find."""
    points = np.indices(counts).reshape(2, -1).T.astype(float)
    kernel = rf.MultivariateExponential([3.0, 2.0], 0.5)
    sites = as_points(points)
    index = np.random.default_rng(0).permutation(len(points))
    factor = jax.jit(CirculantFactor(counts, periods).fitted)(kernel, sites)
    linear = LinearMap(factor, sites, jnp.asarray(index), None)
    columns = np.asarray(jax.jit(lambda xi: linear(xi))(jnp.eye(linear.terms)))
    inside = points[index, 0] < 8
    sums = columns[inside].mean(axis=0)
    asked = np.asarray(kernel.matrix(points[index][inside])).mean(axis=(0, 2))
    expected = np.abs(scipy.linalg.eigvalsh(sums @ sums.T, asked) - 1)
    regions = np.packbits(inside[None], axis=1)
    program = jax.jit(lambda regions: grid_average_error(linear, kernel, regions))
    assert expected.max() > 0.005
    assert program(regions) == pytest.approx(expected.max(), rel=1e-4)
    assert jax.export.export(program, platforms=["cuda", "tpu"])(regions).mlir_module()


def skewed_field(kernel, cross=-0.5):
    marginals = [rf.Lognormal(10, 4), rf.Lognormal(30, 3)]
    return rf.RandomField(rf.Separable(kernel, cross), marginals=marginals)


def nataf_matrix(correlations, cross=-0.5):
    """The closed form for the two lognormal components, ordered by point."""
    products = np.outer([0.4, 0.1], [0.4, 0.1])
    log_stds = np.sqrt(np.log1p(np.diagonal(products)))
    physical = np.kron(correlations, products * [[1, cross], [cross, 1]])
    return np.log1p(physical) / np.tile(np.outer(log_stds, log_stds), correlations.shape)


def quick_sampler(monkeypatch, field, points):
    monkeypatch.setattr(factor_choice, "SMALL", 100)
    return build(field, points, Request(quick_start=True))


def whole_covariance(sampler, count):
    return np.asarray(sampler.covariance(np.arange(count))).reshape(2 * count, 2 * count)


def test_the_bound_of_decorrelated_factors_holds_for_every_sum_given_data(monkeypatch, tmp_path):
    places = np.random.default_rng(0).uniform(0, 10, (150, 2))
    field = skewed_field(rf.Exponential([8.0, 1.0]))
    data = rf.Observations(places[120:], np.tile([9.0, 31.0], (30, 1)))
    sampler = quick_sampler(monkeypatch, field.condition(data), places[:120])
    assert sampler.report.method == "decorrelated(cholesky)"
    assert "a bound for every value" in sampler.report.checked

    prior = nataf_matrix(np.exp(-cdist(*[places / [8, 1]] * 2)))
    explained = prior[:240, 240:] @ np.linalg.solve(prior[240:, 240:], prior[240:, :240])
    drawn = whole_covariance(sampler, 120)
    ratios = scipy.linalg.eigvalsh(drawn, prior[:240, :240] - explained)
    assert 1e-6 < np.abs(ratios - 1).max() <= sampler.report.variance_error < 0.005

    rf.save(tmp_path / "sampler.npz", sampler)
    np.testing.assert_array_equal(rf.load(tmp_path / "sampler.npz").sample(0), sampler.sample(0))


@pytest.mark.slow
def test_decorrelated_factors_go_before_a_separable_substitute(monkeypatch):
    monkeypatch.setattr("rfjax._samplers.build.SMALL", 100)
    places = np.random.default_rng(0).uniform(0, 10, (80, 2))
    marginals = [rf.Lognormal(10, 1), rf.Lognormal(30, 2)]
    field = rf.RandomField(rf.Separable(rf.Exponential(2.0), -0.3), marginals=marginals)
    assert quick_sampler(monkeypatch, field, places).report.method == "decorrelated(cholesky)"
    assert rf.sampler(field, places).report.method == "separable(cholesky)"


@pytest.mark.slow
def test_a_smooth_kernel_whose_factors_stay_correlated_gets_one_dense_factor(monkeypatch):
    places = np.random.default_rng(0).uniform(0, 10, (150, 2))
    field = skewed_field(rf.SquaredExponential(2.0), -0.1)
    assert "decorrelated" not in quick_sampler(monkeypatch, field, places).report.method


@pytest.mark.slow
def test_decorrelated_factors_follow_other_parameters_and_have_a_gradient(monkeypatch):
    places = np.random.default_rng(0).uniform(0, 10, (80, 2))
    sampler = quick_sampler(monkeypatch, skewed_field(rf.Exponential(2.0)), places)
    assert sampler.report.method == "decorrelated(cholesky)"

    def covariance(length):
        return sampler.with_field(skewed_field(rf.Exponential(length))).covariance(0).ravel()

    def closed_form(length):
        return nataf_matrix(np.exp(-cdist(places, places) / length))[:2].ravel()

    np.testing.assert_allclose(covariance(3.0), closed_form(3.0), atol=1e-3)
    slope = jax.jit(jax.grad(lambda length: covariance(length).sum()))
    expected = (closed_form(3.001) - closed_form(2.999)).sum() / 0.002
    assert slope(3.0) == pytest.approx(expected, rel=1e-3)
    assert jax.export.export(slope, platforms=["cuda", "tpu"])(3.0).mlir_module()


def test_the_vectorized_logarithm_is_that_of_numpy():
    x = np.concatenate([-np.logspace(-20, -1e-9, 2000), [0], np.logspace(-20, 8, 2000)])
    np.testing.assert_allclose(log1p(jnp.asarray(x)), np.log1p(x), rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(log1p))(x), 1 / (1 + x), rtol=1e-14)


@pytest.mark.slow
def test_the_average_of_a_sum_of_opposed_components_keeps_its_variance(monkeypatch):
    """Each entry of a separable substitute is within 1%, but this variance is 13% too small."""
    monkeypatch.setattr("rfjax._samplers.build.SMALL", 100)
    places = np.random.default_rng(0).random((200, 2)) * [20, 5]
    kernel = rf.Separable(rf.Exponential([4.0, 1.0]), -0.95)
    sampler = rf.sampler(rf.RandomField(kernel, marginals=[rf.Lognormal(10, 1)] * 2), places)
    correlations = np.exp(-cdist(*[places / [4, 1]] * 2))
    exact = np.log1p(np.kron(correlations, [[0.01, -0.0095], [-0.0095, 0.01]])) / np.log1p(0.01)
    assert whole_covariance(sampler, 200).mean() == pytest.approx(exact.mean(), rel=0.02)
