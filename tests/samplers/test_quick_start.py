"""The shortcuts of a first run give what the long way gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._fields.preparation import prior_of
from rfjax._marginals.nataf_repair import _shrinkage, is_surely_definite
from rfjax._samplers import factor_choice
from rfjax._samplers.circulant import CirculantFactor
from rfjax._samplers.grid_averages import grid_average_error
from rfjax._samplers.linear_map import LinearMap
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
    expected = np.abs(sums @ sums.T - asked) / np.sqrt(np.outer(*[np.diagonal(asked)] * 2))
    regions = np.packbits(inside[None], axis=1)
    program = jax.jit(lambda regions: grid_average_error(linear, kernel, regions))
    assert expected.max() > 0.005
    assert program(regions) == pytest.approx(expected.max(), rel=1e-4)
    assert jax.export.export(program, platforms=["cuda", "tpu"])(regions).mlir_module()
