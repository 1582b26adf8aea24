"""Kernels that the Nataf correction makes indefinite."""

import re

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error, finite_difference

import rfjax as rf

F, Data = rf.RandomField, rf.Observations
quietly = pytest.mark.filterwarnings("ignore:The Nataf correction makes")


def smooth(length, std):
    return F(rf.SquaredExponential(length), marginals=rf.Lognormal(10, std))


@pytest.mark.slow
@pytest.mark.parametrize("length, std, step", [(5, 10, 4), (2, 3, 1)])
def test_kriging_keeps_a_variance_and_says_how_far_the_correlation_is(length, std, step):
    x, field = np.arange(0, 21.0, step), smooth(length, std)
    data = Data(x, 10 + np.sin(x))
    with pytest.warns(rf.RandomFieldWarning, match="Nataf.*gaussian_kernel=True") as caught:
        conditional = field.condition(data)
        used = np.asarray(conditional.covariance(x[:-1] + step / 2))[:, 0, :, 0]
        far = np.asarray(conditional.covariance([100.0], 100 + np.linspace(0, 15, 300))).ravel()
        assert (rf.krige(field, data, x[:-1] + step / 2)[1] > 0).all()
    assert np.linalg.eigvalsh(used)[0] > -1e-12
    # The physical correlation of two lognormals has a closed form.
    physical = np.expm1(far * np.log1p((std / 10) ** 2)) / (std / 10) ** 2
    miss = np.abs(physical - np.exp(-((np.linspace(0, 15, 300) / length) ** 2))).max()
    stated = float(re.search(r"up to ([\d.]*\d)", str(caught[0].message))[1])
    assert stated == pytest.approx(miss, rel=0.1) and miss < 0.02


@quietly
@pytest.mark.slow
def test_the_sampler_and_kriging_agree():
    x, between = np.arange(0, 21.0, 4), np.arange(2, 20.0, 4)
    field, data = smooth(5, 10), Data(x, 10 + np.sin(x))
    mean, variance = rf.krige(field, data, between)
    samples = np.asarray(rf.sampler(field.condition(data), between, 0.05).sample(0, 5000))
    assert_within_sampling_error((samples - mean) ** 2 / variance[..., 0], 1, bias=0.02)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "build",
    [
        lambda p: F(rf.Separable(rf.SquaredExponential(p[0]), p[1]), marginals=rf.Lognormal(10, 3)),
        lambda p: F(rf.Separable(rf.Exponential(p[0]), p[1]), marginals=rf.Lognormal(10, 5)),
    ],
    ids=["all of the stand-in", "a share of it"],
)
def test_the_likelihood_is_the_same_under_jit_and_has_its_gradient(build):
    x, p = np.arange(8.0), np.array([2, -0.7])
    data = Data(x, 10 + np.c_[np.sin(x), -np.sin(x)])
    both = jax.jit(jax.value_and_grad(lambda p: rf.log_likelihood(build(p), data)))
    assert both(p)[0] == pytest.approx(rf.log_likelihood(build(p), data))
    np.testing.assert_allclose(both(p)[1], finite_difference(lambda p: both(p)[0], p), rtol=1e-4)


class Warped(rf.Kernel):
    def evaluate(self, t, s):
        return rf.SquaredExponential(5.0).evaluate(t + t**2 / 1000, s + s**2 / 1000)


EVERY_4 = Data(np.arange(0, 21.0, 4), np.full(6, 8.0))
SILLS = [[[0.4, 0.3], [0.3, 0.4]], [[0.6, -0.5], [-0.5, 0.6]]]


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: rf.krige(
                F(
                    rf.Separable(rf.Exponential(1), 1.4 * np.eye(3) - 0.4),
                    marginals=rf.Lognormal(1, 1),
                ),
                Data([0], [[1, 1, np.nan]]),
                [0],
            ),
            "cannot have all of these cross-correlations at once: the Nataf",
        ),
        (lambda: smooth(5, 50).condition(EVERY_4), "Nataf.*lower the coefficients of variation"),
        (
            lambda: rf.krige(F(Warped(), marginals=rf.Lognormal(10, 10)), EVERY_4, [10]),
            "negative variance.*Nataf.*gaussian_kernel=True",
        ),
        (
            lambda: rf.discretize(smooth(5, 10), rf.Box([0], [20]), 0.001),
            "tolerance=0.001 cannot be met: the Nataf",
        ),
        (
            lambda: F(
                rf.Coregionalization([rf.Exponential(0.5), rf.Exponential(20)], SILLS),
                marginals=rf.Lognormal(1, 1.5),
            ),
            r"-0.449\d* is not attainable",
        ),
    ],
)
def test_the_rest_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_fit_that_needs_the_blend_ends_at_the_peak_of_the_likelihood():
    x = np.linspace(0, 20, 30)
    data = Data(x, 10 * np.exp(0.5 * np.sin(x) + 0.3 * np.cos(2.3 * x)))
    with pytest.warns(rf.RandomFieldWarning, match="Nataf"):
        fit = rf.calibrate(smooth(1.0, 4.0), data, ["mean", "std"])
    at = jax.jit(lambda length: rf.log_likelihood(smooth(length, 4.0), data))
    best = fit.estimates["length"]
    assert at(best) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert at(best) > max(at(0.99 * best), at(1.01 * best))
