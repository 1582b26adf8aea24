"""Holes that are left out of strata, against the mixture over their boundary."""

import numpy as np
import pytest
from scipy import stats

import rfjax as rf

X = np.array([0.0, 7, 15, 30])
PICKS = np.array([-1.1, -1.9, -0.9, -2.1])
LEVELS = -0.25 - 0.5 * np.arange(6)
POINTS = np.array([(x, z) for x in X for z in LEVELS])
IS_CLAY = POINTS[:, 1] > PICKS.repeat(6)
VALUES = np.where(IS_CLAY, 2, 10) + np.random.default_rng(0).normal(size=24)
CLAY, SAND = stats.norm(2, 1), stats.norm(10, 2)


def strata(names=None, **options):
    layers = {}
    for name, rows, truth in (("clay", IS_CLAY, CLAY), ("sand", ~IS_CLAY, SAND)):
        holes = None if names is None else names.repeat(6)[rows]
        field = rf.RandomField(rf.Nugget(), mean=truth.mean(), std=truth.std())
        layers[name] = field.condition(rf.Observations(POINTS[rows], VALUES[rows], holes=holes))
    bottom = rf.RandomField(rf.Exponential(10.0), mean=-1.5, std=0.6)
    picks = rf.Observations(X, PICKS, holes=names)
    return rf.Strata(layers, [bottom.condition(picks, **options)])


def boundary(x, others, unknown_mean=False):
    """By simple or ordinary kriging."""
    matrix = np.exp(-np.abs(X[others, None] - X[others]) / 10)
    right = np.exp(-np.abs(X[others] - x) / 10)
    lags = PICKS[others] + 1.5
    if unknown_mean:
        matrix = np.pad(matrix, (0, 1), constant_values=1)
        matrix[-1, -1] = 0
        right, lags = np.append(right, 1), np.append(lags, 0)
    weights = np.linalg.solve(matrix, right)
    return stats.norm(-1.5 + weights @ lags, 0.6 * np.sqrt(1 - weights @ right))


def check_hole(result, k, level, values):
    """4,096 samples give a chance to 0.008."""
    chance = level.cdf(LEVELS)
    expected = chance * CLAY.cdf(values) + (1 - chance) * SAND.cdf(values)
    np.testing.assert_allclose(result.probabilities[6 * k : 6 * k + 6, 0], expected, atol=0.025)
    density = chance * CLAY.pdf(values) + (1 - chance) * SAND.pdf(values)
    found = np.exp(result.log_densities[6 * k : 6 * k + 6, 0])
    np.testing.assert_allclose(found, density, atol=0.025 * CLAY.pdf(2))
    clay = np.arange(7)  # the number of readings above the boundary
    weights = -np.diff([1, *chance, 0])
    sums = stats.norm(2 * clay + 10 * (6 - clay), np.sqrt(clay + 4 * (6 - clay)))
    averages = result.averages
    assert averages.probabilities[k, 0] == pytest.approx(weights @ sums.cdf(sum(values)), abs=0.025)
    assert weights @ sums.cdf(6 * averages.lower[k, 0]) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize(("names", "unknown_mean"), [(None, False), (np.array([*"dcba"]), True)])
def test_a_hole_is_told_neither_its_layers_nor_its_boundary(names, unknown_mean):
    data = rf.Observations(POINTS, VALUES, holes=None if names is None else names.repeat(6))
    result = rf.cross_validate(strata(names, unknown_mean=unknown_mean), data)
    for k, x in enumerate(X):
        check_hole(result, k, boundary(x, x != X, unknown_mean), VALUES[6 * k : 6 * k + 6])


def test_a_blind_hole_has_all_the_boundaries():
    hole = rf.Observations([(22, z) for z in LEVELS], VALUES[:6])
    result = rf.cross_validate(strata(), rf.Observations(POINTS, VALUES), blind=hole)
    check_hole(result, 0, boundary(22, X >= 0), VALUES[:6])
    assert str(result).startswith("Blind test: 1 hole ")


def test_a_layer_that_cannot_give_a_reading_counts_on_its_side():
    above = rf.RandomField(rf.Nugget(), marginals=rf.Uniform(0, 1))
    below = rf.RandomField(rf.Nugget(), mean=5, std=2)
    site = rf.Strata({"a": above, "b": below}, [rf.RandomField(rf.Nugget())])
    with pytest.warns(rf.RandomFieldWarning, match="hold no data"):
        result = rf.cross_validate(site, rf.Observations([[0, 0], [9, 0]], [3.0, -1.0]))
    expected = np.array([1, 0]) / 2 + stats.norm(5, 2).cdf([3, -1]) / 2
    np.testing.assert_allclose(result.probabilities[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(
        result.log_densities[:, 0], np.log(stats.norm(5, 2).pdf([3, -1]) / 2)
    )
