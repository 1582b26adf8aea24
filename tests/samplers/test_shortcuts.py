"""Each shortcut gives what the long way gives."""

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
from rfjax._gaussian.plan import DENSE, forcing
from rfjax._model.marginals.nataf_repair import _shrinkage, is_surely_definite
from rfjax._numerics.special.logarithm import log1p
from rfjax._utils.points import as_points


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


def whole_covariance(sampler, count):
    return np.asarray(sampler.covariance(np.arange(count))).reshape(2 * count, 2 * count)


def test_the_vectorized_logarithm_is_that_of_numpy():
    x = np.concatenate([-np.logspace(-20, -1e-9, 2000), [0], np.logspace(-20, 8, 2000)])
    np.testing.assert_allclose(log1p(jnp.asarray(x)), np.log1p(x), rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(log1p))(x), 1 / (1 + x), rtol=1e-14)


@pytest.mark.slow
def test_the_average_of_a_sum_of_opposed_components_keeps_its_variance():
    """Each entry of a separable substitute is within 1%, but this variance is 13% too small."""
    places = np.random.default_rng(0).random((200, 2)) * [20, 5]
    kernel = rf.Separable(rf.Exponential([4.0, 1.0]), -0.95)
    with forcing(sampling=[32, DENSE]):
        sampler = rf.sampler(rf.RandomField(kernel, marginals=[rf.Lognormal(10, 1)] * 2), places)
    correlations = np.exp(-cdist(*[places / [4, 1]] * 2))
    exact = np.log1p(np.kron(correlations, [[0.01, -0.0095], [-0.0095, 0.01]])) / np.log1p(0.01)
    assert whole_covariance(sampler, 200).mean() == pytest.approx(exact.mean(), rel=0.02)
