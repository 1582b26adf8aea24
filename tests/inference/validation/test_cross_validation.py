"""Holes that are left out, against kriging without them."""

import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from rfjax._gaussian import plan

LENGTHS = np.array([20.0, 1.0])


def site(holes, readings, seed=0):
    """Points in boreholes, and a standard field at them."""
    x, z = np.meshgrid(12.0 * np.arange(holes), -0.25 * np.arange(readings), indexing="ij")
    points = np.column_stack([x.ravel(), z.ravel()])
    correlation = np.exp(-np.linalg.norm((points[:, None] - points) / LENGTHS, axis=-1))
    noise = np.random.default_rng(seed).standard_normal(len(points))
    return points, np.linalg.cholesky(correlation) @ noise, correlation


def by_kriging(points, values, correlation, noise=0.0):
    """Each value's mean and std, given the other holes."""
    covariance = correlation + noise**2 * np.eye(len(points))
    mean, std = np.empty((2, len(points)))
    for x in np.unique(points[:, 0]):
        own = points[:, 0] == x
        weights = np.linalg.solve(covariance[np.ix_(~own, ~own)], covariance[np.ix_(~own, own)])
        mean[own] = values[~own] @ weights
        std[own] = np.sqrt(1 + noise**2 - np.sum(weights * covariance[np.ix_(~own, own)], axis=0))
    return mean, std


def test_it_equals_kriging_without_each_hole():
    points, z, correlation = site(4, 10)
    field = rf.RandomField(rf.Exponential(LENGTHS), mean=30, std=5)
    result = rf.cross_validate(field, rf.Observations(points, 30 + 5 * z, 1.0))
    mean, std = by_kriging(points, z, correlation, 0.2)
    expected = stats.norm(30 + 5 * mean, 5 * std)
    np.testing.assert_allclose(result.probabilities[:, 0], expected.cdf(30 + 5 * z), atol=1e-8)
    np.testing.assert_allclose(result.log_densities[:, 0], expected.logpdf(30 + 5 * z), atol=1e-8)
    np.testing.assert_allclose(expected.cdf(result.lower[:, 0]), 0.05, atol=0.01)
    inside = np.abs(z - mean) < stats.norm.ppf(0.95) * std
    assert result.overall.coverage_90 == pytest.approx(inside.mean())
    assert result.by_hole["(12)"].coverage_90 == pytest.approx(inside[10:20].mean())
    assert sum(band.values[0] for band in result.by_depth.values()) == 40
    assert "hopeful" in str(result)


@pytest.mark.slow
def test_lognormal_values_bounds_and_named_holes():
    points, z, correlation = site(4, 10)
    field = rf.RandomField(
        rf.Exponential(LENGTHS), marginals=rf.Lognormal(30, 15), gaussian_kernel=True
    )
    values = np.asarray(field.marginals[0].from_normal(z))
    censored = np.arange(40) == 3
    data = rf.Observations(points, values, censored=1 * censored, holes=np.repeat(list("abcd"), 10))
    result = rf.cross_validate(field, data)
    mean, std = by_kriging(points, z, correlation)
    below = stats.norm.cdf(z, mean, std)
    np.testing.assert_allclose(result.probabilities[:10, 0], below[:10], atol=1e-6)
    assert result.log_densities[3, 0] == pytest.approx(np.log(1 - below[3]), abs=1e-6)
    inside = 1.0 * (np.abs(below[:10] - 0.5) < 0.45)
    inside[3] = max(0.95 - max(below[3], 0.05), 0) / (1 - below[3])
    assert result.by_hole["a"].coverage_90 == pytest.approx(inside.mean())


@pytest.mark.filterwarnings("ignore:At levels")
def test_many_values_are_predicted_from_their_surroundings():
    points, z, correlation = site(6, 160)
    field = rf.RandomField(rf.Exponential(LENGTHS))
    with plan.forcing(validation=[15]):
        result = rf.cross_validate(field, rf.Observations(points, z))
    mean, std = by_kriging(points, z, correlation)
    scores = stats.norm.ppf(result.probabilities[:, 0])
    assert np.sqrt(np.mean((scores - (z - mean) / std) ** 2)) < 0.1
    assert result.overall.log_score == pytest.approx(
        stats.norm.logpdf(z, mean, std).mean(), abs=0.02
    )


@pytest.mark.parametrize("std, message", [(0.55, "too sure of itself"), (2.2, "too wide")])
def test_it_warns_of_a_wrong_spread(std, message):
    points, z, _ = site(6, 40)
    data = rf.Observations(points, z)
    right = rf.cross_validate(rf.RandomField(rf.Exponential(LENGTHS)), data)
    with pytest.warns(rf.RandomFieldWarning, match=message):
        wrong = rf.cross_validate(rf.RandomField(rf.Exponential(LENGTHS), std=std), data)
    assert wrong.overall.log_score < right.overall.log_score


@pytest.mark.slow
def test_a_posterior_predicts_with_students_t_and_a_fit_with_its_noise():
    values = np.array([31.0, 27, 33, 29, 35, 25, 30, 42])
    data = rf.Observations(np.column_stack([np.arange(8), np.zeros(8)]), values)
    field = rf.RandomField(rf.Nugget())
    expected = stats.t(7, values.mean(), values.std(ddof=1) * np.sqrt(1 + 1 / 8)).cdf(values)
    found = rf.cross_validate(rf.posterior(field, data), data).probabilities[:, 0]
    np.testing.assert_allclose(found, expected, atol=0.02)
    noisy = rf.Observations(data.points, values, 0.01)
    fit = rf.calibrate(field, noisy, fixed="std")
    expected = stats.norm(values.mean(), values.std()).cdf(values)
    np.testing.assert_allclose(
        rf.cross_validate(fit, noisy).probabilities[:, 0], expected, atol=1e-3
    )


def test_a_hole_has_no_part_in_its_own_prediction():
    field = rf.RandomField(rf.Exponential(LENGTHS), mean=30, std=5)
    z, rho = np.arange(0.0005, 9, 0.001), np.exp(-0.1)
    given_z = stats.norm(30 + 5 * rho * z, 5 * np.sqrt(1 - rho**2))
    for own in (29.0, 42.0):
        data = rf.Observations([[0, 0], [2, 0]], [30, own], censored=[1, 0])
        assert rf.cross_validate(field, data).probabilities[1, 0] == pytest.approx(
            np.average(given_z.cdf(own), weights=stats.norm.pdf(z)), abs=1e-4
        )


@pytest.mark.filterwarnings("ignore:The (intervals|model)|At levels")
def test_leaning_holes_without_names_warn():
    points, z, _ = site(4, 10)
    data = rf.Observations(points + points[:, 1:] * [0.01, 0], z)
    with pytest.warns(rf.RandomFieldWarning, match="Name the holes"):
        rf.cross_validate(rf.RandomField(rf.Exponential(LENGTHS)), data)


def test_one_hole_is_refused():
    with pytest.raises(ValueError, match="one hole"):
        rf.cross_validate(rf.RandomField(rf.Exponential(1.0)), rf.Observations([0, 1], [1.0, 2.0]))


def test_readings_that_round_off_would_decide_are_refused(float32):
    points = [(x, z) for x in (0.0, 3.0) for z in np.arange(0, 1, 0.02)]
    data = rf.Observations(points, np.zeros(len(points)))
    with pytest.raises(ValueError, match="round-off would change.*small noise.*float64"):
        rf.cross_validate(rf.RandomField(rf.Matern([10.0, 2.0], 1.5)), data)


@pytest.mark.parametrize(
    ("tested", "count", "ending"),
    [
        ((12, 12), 12, "With this many, that matters little."),
        ((4, 4), 4, "With so few, that matters."),
        ((11, 3), 11, "That matters for su, with values in only 3 of them."),
        ((11, 0), 11, "With this many, that matters little."),
    ],
)
def test_only_holes_with_values_are_counted(tested, count, ending):
    points, _, _ = site(12, 2)
    hole = np.repeat(np.arange(12), 2)
    values = np.where(hole[:, None] < tested, [[-1.0], [0.2]] * 12, np.nan)
    field = rf.RandomField(rf.Separable(rf.Exponential(LENGTHS), np.eye(2)), names=["qc", "su"])
    text = str(rf.cross_validate(field, rf.Observations(points, values)))
    assert f"each of {count} holes" in text
    assert f"fitted to all {count} holes" in text
    assert text.endswith(ending)


def average_given(covariance, values, own, others):
    """The distribution of the mean of some values of a field with mean 0, given others."""
    across = covariance[np.ix_(others, own)].mean(axis=1)
    weights = np.linalg.solve(covariance[np.ix_(others, others)], across)
    variance = covariance[np.ix_(own, own)].mean() - weights @ across
    return stats.norm(weights @ values[others], np.sqrt(variance))


@pytest.mark.parametrize("ladder", [[plan.DENSE], [15]])
def test_averages_equal_block_kriging_without_each_hole(ladder):
    points, z, correlation = site(5, 24)
    field = rf.RandomField(rf.Exponential(LENGTHS))
    with plan.forcing(validation=ladder):
        averages = rf.cross_validate(field, rf.Observations(points, z, 0.5)).averages
    assert len(averages.probabilities) == 10
    for k, own in enumerate(np.arange(120).reshape(10, 12)):
        others = points[:, 0] != points[own[0], 0]
        expected = average_given(correlation + 0.25 * np.eye(120), z, own, others)
        [row] = np.flatnonzero(np.isclose(averages.observations.points, points[own].mean(0)).all(1))
        assert averages.observations.values[row, 0] == pytest.approx(z[own].mean())
        # 4,096 samples give a probability to 0.008 at the median, and to 0.0034 in the tails.
        assert averages.probabilities[row, 0] == pytest.approx(
            expected.cdf(z[own].mean()), abs=0.02
        )
        assert expected.cdf(averages.lower[row, 0]) == pytest.approx(0.05, abs=0.01), k


def test_blind_holes_are_kriged_from_all_the_data_and_not_from_each_other():
    points, z, correlation = site(5, 8)
    is_blind = np.isin(points[:, 0], (12, 24))
    field = rf.RandomField(rf.Exponential(LENGTHS))
    seen, blind = (rf.Observations(points[rows], z[rows]) for rows in (~is_blind, is_blind))
    result = rf.cross_validate(field, seen, blind=blind)
    expected = [
        average_given(correlation, z, [k], ~is_blind).cdf(z[k]) for k in np.flatnonzero(is_blind)
    ]
    np.testing.assert_allclose(result.probabilities[:, 0], expected, atol=1e-8)
    assert result.below(0.3) == pytest.approx(np.mean(np.less(expected, 0.3)))
    assert "Blind test: 2 holes" in str(result) and "hopeful" not in str(result)
    with pytest.raises(ValueError, match=r"holes \(12\), \(24\) .* not blind"):
        rf.cross_validate(field, rf.Observations(points, z), blind=blind)


def test_readings_can_pass_where_their_averages_fail():
    """Half of the variance is common to each hole, and the model takes it for scatter."""
    points, _, _ = site(40, 12)
    random = np.random.default_rng(0)
    values = (np.repeat(random.normal(size=40), 12) + random.normal(size=480)) / np.sqrt(2)
    with pytest.warns(rf.RandomFieldWarning, match="too sure of averages"):
        result = rf.cross_validate(rf.RandomField(rf.Nugget()), rf.Observations(points, values))
    assert len(result.notes) == 1
    inside = np.abs(values.reshape(40, 12).mean(axis=1)) < stats.norm.ppf(0.95) / np.sqrt(12)
    assert result.averages.coverage() == pytest.approx(inside.mean(), abs=1.01 / 40)


def test_weak_seams_show_in_the_lowest_percent():
    points, _, _ = site(30, 12)
    random = np.random.default_rng(0)
    values = np.where(random.random(360) < 0.06, -3, 0.8 * random.normal(size=360))
    with pytest.warns(rf.RandomFieldWarning, match="low tail of .* is too thin"):
        result = rf.cross_validate(rf.RandomField(rf.Nugget()), rf.Observations(points, values))
    assert result.below() == pytest.approx(np.mean(values < stats.norm.ppf(0.01)))


@pytest.mark.slow
def test_a_bound_counts_in_an_average_by_what_may_lie_past_it():
    data = rf.Observations([[0, 0], [0, -1], [9, 0]], [-3.0, 0, 0], censored=[0, 1, 0])
    averages = rf.cross_validate(rf.RandomField(rf.Nugget()), data).averages
    expected = stats.halfnorm.expect(lambda x: stats.norm.cdf((x - 3) / np.sqrt(2)))
    assert averages.probabilities[0, 0] == pytest.approx(expected, abs=0.01)


def test_an_average_takes_close_readings_of_one_hole():
    points = [(0, 0), (1, 0), (1, -50), (2, 0), (3, 0), (3, -1)]
    data = rf.Observations(points, [0.1, 0.2, 0.3, 0.4, 0.5, 0.7])
    averages = rf.cross_validate(rf.RandomField(rf.Nugget()), data).averages.observations
    assert averages.holes.tolist() == ["(3)"] and averages.values.item() == pytest.approx(0.6)
