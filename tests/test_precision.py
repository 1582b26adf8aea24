"""Second derivatives, float32 and other kinds of key are right, or say that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from rfjax._gaussian.kriging.drift import Coordinates

U = stats.norm.cdf(1.5)


def beta(std):
    total = 200 / std**2 - 1
    return 30 * stats.beta.ppf(U, total / 3, 2 * total / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "marginal, reference",
    [
        (lambda s: rf.Gamma(10, s), lambda s: stats.gamma.ppf(U, 100 / s**2, scale=s**2 / 10)),
        (lambda s: rf.Beta(10, s, 0, 30), beta),
        (lambda s: rf.TruncatedNormal(10, s, 4), None),
        (lambda s: rf.Weibull(10, s), None),
    ],
    ids=["gamma", "beta", "truncated", "weibull"],
)
def test_second_derivatives_of_marginals(marginal, reference):
    def quantile(std):
        return marginal(std).from_normal(1.5)

    values = [(reference or quantile)(3 + 0.01 * k) for k in (-1, 0, 1)]
    expected = np.diff(values, 2).item() / 0.01**2
    assert jax.jit(jax.jacfwd(jax.jacfwd(quantile)))(3.0) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "kernel, variance",
    [
        (rf.Matern(2.0, 1.5), 1 / 4),
        (rf.Matern(2.0, 3.0), 1 / 16),
        (rf.PoweredExponential(2.0, 2), 1 / 2),
    ],
)
def test_the_variance_of_a_smooth_fields_slope(kernel, variance):
    mixed = jax.grad(jax.grad(lambda t, s: kernel.evaluate(t[None], s[None]), 0), 1)
    assert jax.jit(mixed)(jnp.array(1.0), jnp.array(1.0)) == pytest.approx(variance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["expansion", "sampler"])
def test_a_file_that_float32_cannot_hold_says_so(tmp_path, kind):
    x = np.linspace(0, 10, 101)
    field = rf.RandomField(rf.Matern(2, 2.5), std=3).condition(rf.Observations(x, np.sin(x)))
    between = x[:-1] + 0.05
    rf.save(
        tmp_path / "a",
        rf.eole(field, between, 100) if kind == "expansion" else rf.sampler(field, between),
    )
    with jax.enable_x64(False), pytest.warns(rf.RandomFieldWarning, match="round-off.*float64"):
        rf.load(tmp_path / "a")


@pytest.mark.slow
def test_a_float32_gradient_at_single_points_is_right_or_refused():
    random = np.random.default_rng(0)
    nodes, points = (random.random((count, 2)) * [40, 10] for count in (900, 10))

    def errors(length):
        field = rf.RandomField(rf.Exponential(jnp.array([length, 2.0])))
        return rf.pointwise_error(rf.eole(field, nodes, 300), points).ravel()

    slopes, lengths = jax.jit(jax.jacfwd(errors)), np.linspace(8, 12, 24)[[0, 1, 6, 7, 13, 22]]
    exact = np.array([slopes(x) for x in lengths])
    with jax.enable_x64(False):
        found = np.array([slopes(x) for x in lengths])
    misses = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert (misses[:2] < 0.03).all() and not (misses > 0.03).any()


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key(kind):
    key, sampler = (
        jax.random.key(0, impl=kind),
        rf.sampler(rf.RandomField(rf.Exponential(1)), [0, 1]),
    )
    xi = np.asarray(rf.draw(key, 6, 3, "antithetic"))
    np.testing.assert_array_equal(xi[1::2], -xi[::2])
    assert len(np.unique(xi)) == xi.size
    batches = np.concatenate(list(sampler.batches(key, 7, batch_size=3)))
    np.testing.assert_allclose(batches, sampler.sample(key, 7))


NORTH = 5812345.0
UTM = np.column_stack([np.full(6, 570850.0), NORTH + 0.2 * np.arange(6)])
CORNER = np.array([570850.0, NORTH])


class Undeclared(rf.Kernel):
    """It does not say that it is stationary, so it gets whole coordinates."""

    length: float

    def evaluate(self, t, s):
        return rf.Exponential(self.length).evaluate(t, s)


def with_covariate(function):
    data = rf.Observations(UTM[::2], [1.0, 2.0, 4.0])
    return rf.RandomField(rf.Exponential(1.0)).condition(data, unknown_mean=function)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rf.RandomField(rf.Exponential(1.0), mean=lambda t: 10 + 20 * (t[1] - NORTH)),
        lambda: rf.RandomField(rf.Exponential(1.0), std=lambda t: 1 + (t - CORNER)[1]),
        lambda: rf.RandomField(
            rf.Separable(rf.Exponential(1.0), 0.5),
            mean=[None, lambda t: 10 + 20 * (t[1] - NORTH)],
            marginals=[rf.Gamma(5, 1), rf.Lognormal(10, 2)],
        ),
        lambda: with_covariate(lambda t: t[1] - NORTH),
        lambda: rf.RandomField(Undeclared(1.0)),
    ],
    ids=["mean", "std", "marginals", "covariate", "kernel"],
)
def test_a_function_that_float32_coordinates_spoil_is_refused(make):
    with jax.enable_x64(False):
        for method in (lambda: rf.sampler(make(), UTM), lambda: rf.eole(make(), UTM, 6)):
            with pytest.raises(ValueError, match=r"off by .* steps of 0.5.*float64.*subtract"):
                method()


def test_a_steep_mean_at_map_coordinates_has_two_cures():
    def means(mean):
        sampler = rf.sampler(rf.RandomField(rf.Exponential(1.0), mean=mean), UTM)
        return sampler(np.zeros(6))[:, 0]

    expected = [10, 14, 18, 22, 26, 30]
    np.testing.assert_allclose(means(lambda t: 10 + 20 * (t[1] - NORTH)), expected)
    with jax.enable_x64(False):
        np.testing.assert_allclose(means(rf.LinearTrend(10, [0, 20], CORNER)), expected, 1e-6)


def test_a_function_that_hardly_feels_the_rounding_passes(float32):
    field = rf.RandomField(
        Undeclared(200.0), mean=lambda t: 10 + 0.01 * (t - CORNER)[1], std=lambda t: 2.0
    )
    means = rf.sampler(field, UTM)(np.zeros(6))[:, 0]
    assert means.dtype == np.float32
    np.testing.assert_allclose(means, 10 + 0.002 * np.arange(6), atol=0.01 * 2)


def test_a_model_files_drift_along_an_axis_loses_no_digits():
    def means(covariate):
        sampler = rf.sampler(with_covariate(covariate), UTM)
        return np.asarray(sampler(np.zeros(sampler.terms)))

    expected = means(lambda t: t[1])
    with jax.enable_x64(False):
        np.testing.assert_allclose(means(Coordinates((1,))), expected, atol=1e-4)
