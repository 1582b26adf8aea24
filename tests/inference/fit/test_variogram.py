import importlib
import itertools

import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy import stats

import rfjax as rf

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((30, 2))
VALUES = np.where(RANDOM.random((30, 2)) < 0.15, np.nan, RANDOM.normal(size=(30, 2)))
DATA = rf.Observations(POINTS, VALUES)


@pytest.mark.parametrize("direction", [None, [2, -2]])
def test_against_a_loop_over_pairs(direction):
    edges = [0, 0.2, 0.5, 0.6]
    result = rf.variogram(DATA, edges, direction=direction, tolerance=0.5)
    for k, (low, high) in enumerate(itertools.pairwise(edges)):
        products, lags = [], []
        for a, b in itertools.combinations(range(30), 2):
            x, y = POINTS[a] - POINTS[b]
            along = abs(np.arctan(y / x) + np.pi / 4) < 0.5
            if low < np.hypot(x, y) <= high and (direction is None or along):
                products.append(np.outer(VALUES[a] - VALUES[b], VALUES[a] - VALUES[b]))
                lags.append(np.hypot(x, y))
        np.testing.assert_allclose(result.values[k], np.nanmean(products, axis=0) / 2)
        np.testing.assert_array_equal(result.counts[k], np.isfinite(products).sum(axis=0))
        assert result.lags[k] == pytest.approx(np.mean(lags))


def test_the_model_is_the_closed_form_with_a_trend_or_without():
    grid = rf.Box([0, 0], [4, 4]).grid(5)
    kernel = rf.Separable(rf.Exponential([5, 2]), 0.5)
    field = rf.RandomField(kernel, rf.LinearTrend([0, 0], [[0, 3], [0, 0]]), [2, 1])
    data = rf.Observations(grid, np.asarray(grid)[:, 1:] * [3, 0])
    options = {"bins": [0, 0.5, 1.5, 2.5], "direction": [0, 1], "tolerance": 0.1}
    lag = np.array([np.nan, 1, 2])[:, None, None]
    expected = [[4, 1], [1, 1]] * (1 - np.exp(-lag / 2)) + np.diag([0.09, 0.01])
    detrended, raw = rf.variogram(data, trend=field, **options), rf.variogram(data, **options)
    np.testing.assert_allclose(detrended.values, 0 * expected, atol=1e-12)
    np.testing.assert_allclose(detrended.model(field, [0.3, 0.1]), expected)
    np.testing.assert_allclose(raw.model(field, [[0.3, 0.1]] * 25), expected + raw.values)


def test_the_model_of_a_lognormal_field_is_the_mean_of_its_variograms():
    distance = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)
    logs = RANDOM.multivariate_normal(np.zeros(30), 0.25 * np.exp(-distance / 0.3), 400)
    results = [rf.variogram(rf.Observations(POINTS, np.exp(each)), 4) for each in logs]
    marginal = rf.Lognormal(np.exp(0.125), np.exp(0.125) * np.expm1(0.25) ** 0.5)
    field = rf.RandomField(rf.Exponential(0.3), marginals=marginal, gaussian_kernel=True)
    assert_within_sampling_error([each.values for each in results], results[0].model(field))


def test_many_pairs_are_sampled(monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("rfjax._inference.fit.variogram"), "MAX_PAIRS", 10**5
    )
    line = np.linspace(0, 1, 2000)
    result = rf.variogram(rf.Observations(line, line), 50)
    assert result.counts.sum() < 10**5
    np.testing.assert_allclose(result.values[:, 0, 0], result.lags**2 / 2, atol=0.01**2 / 12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"direction": [0, 0, 1]}, "vector of 2 numbers"),
        ({"bins": [1, 0.5]}, "rising edges"),
        ({"max_lag": 1e-6}, "No pair"),
        ({"tolerance": 22.5}, "radians"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rf.variogram(DATA, **options)


def test_the_band_holds_nine_variograms_in_ten():
    random, x = np.random.default_rng(0), np.linspace(0, 20, 60)
    factor = np.linalg.cholesky(4 * np.exp(-np.abs(x[:, None] - x) / 2) + 0.25 * np.eye(60))
    curves = [
        rf.variogram(rf.Observations(x, factor @ random.normal(size=60)), 4) for _ in range(400)
    ]
    low, high = curves[0].band(rf.RandomField(rf.Exponential(2), std=2), 0.5)
    inside = np.mean([(low < each.values) & (each.values < high) for each in curves], axis=0)
    np.testing.assert_allclose(inside, 0.9, atol=4.5 * np.sqrt(0.09 / 400 + 0.09 / 200))
    assert (inside < 0.99).all()


def test_a_band_of_a_high_level_is_as_wide_as_chi_squared_has_it():
    """Pairs that are far from each other give a mean of independent squares."""
    x = np.ravel(100 * np.arange(10)[:, None] + [0, 1])
    curve = rf.variogram(rf.Observations(x, np.zeros(20)), [0.5, 1.5])
    ends = curve.band(rf.RandomField(rf.Exponential(1e-3)), level=0.999).ravel()
    outside = stats.chi2(10).cdf(10 * ends[0]) + stats.chi2(10).sf(10 * ends[1])
    assert outside == pytest.approx(0.001, abs=4 * np.sqrt(0.001 / 20_000))
    with pytest.raises(ValueError, match="at most 0.999"):
        curve.band(rf.RandomField(rf.Exponential(1e-3)), level=0.99999)
