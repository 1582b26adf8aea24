"""A surrogate's error and moments are right, or its stated error covers them."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from rfjax.pce._regression import Nested, group_runs

RANDOM = np.random.default_rng(0)
BASE = RANDOM.standard_normal((50, 30))
DESIGNS = {
    "mirrored": np.vstack([BASE, -BASE]),
    "repeated": np.vstack([BASE, BASE + 1e-3 * RANDOM.standard_normal(BASE.shape)]),
    "one variable changed": np.vstack([BASE, np.c_[BASE[:, :-1], RANDOM.standard_normal(50)]]),
}


def fitted(xi, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return rf.pce.fit(xi, y), bool(caught)


@pytest.mark.parametrize("design", DESIGNS)
def test_twins_do_not_flatter_the_error(design):
    def response(xi):
        return np.tanh(2 * xi[:, :-1].sum(axis=1) / np.sqrt(30))

    xi, fresh = DESIGNS[design], np.random.default_rng(1).standard_normal((2000, 30))
    np.testing.assert_array_equal(group_runs(xi), np.tile(np.arange(50), 2))
    surrogate, warned = fitted(xi, response(xi))
    assert warned and surrogate.loo_error > surrogate.validation_error(fresh, response(fresh)) / 3


def test_groups_are_left_out_as_a_refit_would():
    a, y = np.c_[np.ones(30), BASE[:30, :3]], BASE[:30, 4]
    labels = np.r_[np.arange(12), np.arange(12), np.arange(3), 12, 13, 14]
    fits = [np.linalg.lstsq(a[labels != own], y[labels != own])[0] for own in labels]
    correction = 15 / (15 - 4) * (1 + np.trace(np.linalg.inv(a.T @ a)))
    expected = np.mean((y - np.sum(a * fits, axis=1)) ** 2) * correction
    assert Nested(a.T, np.arange(4), labels).errors(y)[-1] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_moments_do_not_come_from_tails_without_runs(seed):
    xi = np.asarray(rf.draw(seed, 100, 2, "latin_hypercube"))
    surrogate, warned = fitted(xi, np.sin(2 * xi[:, 0]) + xi[:, 1])
    assert surrogate.std == pytest.approx(1.5**0.5, rel=0.2 if warned else 0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tail_that_is_real_is_kept(seed):
    xi = np.asarray(rf.draw(seed, 100, 2, "latin_hypercube"))
    surrogate = rf.pce.fit(xi, np.exp(xi[:, 0]) + xi[:, 1])
    assert surrogate.variance == pytest.approx(np.e * (np.e - 1) + 1, rel=0.02)


def lognormal_surrogate(spread, runs, seed):
    xi = np.random.default_rng(seed).normal(size=(runs, 5))
    return rf.pce.fit(xi, np.exp(spread * xi.sum(axis=1) / np.sqrt(5)))


@pytest.mark.parametrize("seed", range(5))
def test_the_error_covers_a_tail_that_the_surrogate_misses(seed):
    xi = np.random.default_rng(seed).normal(size=(50, 10))
    surrogate, _ = fitted(xi, np.exp(0.3 * xi.sum(axis=1) / np.sqrt(10)))
    probability, error = surrogate.exceedance(0, np.exp(0.3 * stats.norm.isf(1e-3)))
    assert probability < 0.5e-3 and probability + 2 * error > 1e-3
    with pytest.raises(ValueError, match="own error.*more than double"):
        surrogate.quantile(0, 0.999)
    assert np.isnan(jax.jit(lambda: surrogate.quantile(0, [0.5, 0.999]))()).tolist() == [
        False,
        True,
    ]


def test_a_tail_that_the_surrogate_has_right_has_a_small_error():
    surrogate = lognormal_surrogate(0.3, 200, 2)
    threshold = np.exp(0.3 * stats.norm.isf(1e-3))
    probability, error = surrogate.exceedance(0, threshold)
    assert abs(probability - 1e-3) < 4 * error < 1e-3
    assert surrogate.quantile(0, 0.999) == pytest.approx(threshold, rel=0.04)  # four errors
    with pytest.raises(ValueError, match="fewer than 10 lie beyond a quantile"):
        surrogate.quantile(0, 1e-7)


def test_the_error_counts_the_variance_in_heavy_tails():
    with pytest.warns(rf.RandomFieldWarning, match="rests on tails.*logarithm"):
        surrogate = lognormal_surrogate(1.0, 200, 1)
    missing = 1 - surrogate.variance / (np.e * (np.e - 1))
    assert 0.2 < missing < 2 * surrogate.loo_error
