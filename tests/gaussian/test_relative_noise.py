"""A reading that is the value times exp(ε)."""

import numpy as np
import pytest
import scipy.stats

import rfjax as rf

X = np.array([0.0, 0.4, 1.5, 3.0])
Y = np.array([31.0, 55.0, 18.0, 42.0])
LOG_VARIANCE = np.log1p(0.3**2)
LOG_MEAN = np.log(40) - LOG_VARIANCE / 2


def clay():
    return rf.RandomField(rf.Exponential(2.0), marginals=rf.Lognormal(40, 12), gaussian_kernel=True)


def test_under_a_lognormal_it_is_normal_noise_on_the_logarithm():
    prior = LOG_VARIANCE * np.exp(-np.abs(X[:, None] - X) / 2)
    total = prior + 0.25**2 * np.eye(4)
    data = rf.Observations(X, Y, relative_noise=0.25)
    logs = scipy.stats.multivariate_normal(np.full(4, LOG_MEAN), total).logpdf(np.log(Y))
    assert float(rf.log_likelihood(clay(), data)) == pytest.approx(logs - np.log(Y).sum())
    mean = LOG_MEAN + prior @ np.linalg.solve(total, np.log(Y) - LOG_MEAN)
    variance = np.diag(prior - prior @ np.linalg.solve(total, prior))
    np.testing.assert_allclose(rf.krige(clay(), data, X)[0][:, 0], np.exp(mean + variance / 2))


def test_two_sets_of_readings_keep_their_kinds_of_noise():
    field = rf.RandomField(
        rf.Separable(rf.Exponential(2.0), 0.5), marginals=[rf.Lognormal(40, 12), rf.Normal(0, 1)]
    )
    values = np.column_stack([Y, [0.3, -1.0, 0.2, 0.8]])

    def part(rows):
        return rf.Observations(X[rows], values[rows], [0, 0.5], relative_noise=[0.2, 0])

    whole = field.condition(part(slice(4))).covariance(X)
    in_turn = field.condition(part(slice(2))).condition(part(slice(2, 4))).covariance(X)
    np.testing.assert_allclose(in_turn, whole)


def test_readings_of_zero_or_less_and_both_kinds_are_refused():
    with pytest.raises(ValueError, match=r"Rows 1 and 2: .* above 0.* upper bound"):
        rf.Observations(X, [3.0, 0.0, -1.0, 2.0], relative_noise=0.1)
    with pytest.raises(ValueError, match="both a noise and a relative_noise"):
        rf.Observations(X, Y, 2.0, relative_noise=0.1)
    with pytest.raises(ValueError, match="relative_noise must be finite and not negative"):
        rf.Observations(X, Y, relative_noise=-0.1)
