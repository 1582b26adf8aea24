import functools
import logging
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_within_sampling_error, exponential_matrix, finite_difference
from scipy import stats

import rfjax as rf
from rfjax._gaussian import plan
from rfjax._gaussian.readings.observations import DataError
from rfjax._utils.progress import Progress

COUNT = 100
POINTS = np.random.default_rng(0).random((COUNT, 2))
DISTANCE = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)
TRUTH = {"length": 0.12, "mean": 10.0, "std": 2.0, "noise": 0.7}
START = rf.RandomField(rf.Exponential(1.0))


def covariance(length, std, noise):
    return std**2 * np.exp(-DISTANCE / length) + noise**2 * np.eye(COUNT)


def draw(matrix, seed, count=()):
    normals = np.random.default_rng(seed).normal(size=(*count, len(matrix)))
    return normals @ np.linalg.cholesky(matrix).T


VALUES = 10 + draw(covariance(0.12, 2, 0.7), 2)
DATA = rf.Observations(POINTS, VALUES, 1.0)


def reference(theta):
    length, mean, std, noise = theta
    return stats.multivariate_normal(cov=covariance(length, std, noise)).logpdf(VALUES - mean)


def numbers(table):
    return np.array(list(table.values()))


@pytest.fixture(scope="module")
def fit():
    return rf.calibrate(START, DATA)


def test_the_optimum_is_scipys(fit):
    best = scipy.optimize.minimize(lambda x: -reference(np.exp(x)), np.log(numbers(TRUTH)))
    assert fit.converged and list(fit.estimates) == list(TRUTH)
    np.testing.assert_allclose(numbers(fit.estimates), np.exp(best.x), rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert fit.aic == pytest.approx(8 + 2 * best.fun, abs=1e-4)
    assert (np.diff(fit.history) > 0).all() and fit.history[-1] == fit.log_likelihood
    again = rf.log_likelihood(fit.field, rf.Observations(POINTS, VALUES, fit.noise))
    assert again == pytest.approx(fit.log_likelihood, rel=1e-12)


def test_standard_errors_come_from_the_observed_information(fit):
    slope = functools.partial(finite_difference, reference, step=1e-4)
    hessian = finite_difference(slope, numbers(fit.estimates), 1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(numbers(fit.standard_errors), expected, rtol=2e-3)


def test_a_noise_of_zero_is_an_ordinary_optimum_with_a_standard_error():
    values = draw(np.exp(-((DISTANCE / 0.12) ** 2)), 9)
    result = rf.calibrate(START, rf.Observations(POINTS, values, 1.0))
    length, mean, std, noise = numbers(result.estimates)
    precision = np.linalg.inv(covariance(length, std, 0))
    curvature = np.trace(precision) - np.sum((precision @ (values - mean)) ** 2)
    assert result.converged and noise < 1e-3
    assert result.standard_errors["noise"] == pytest.approx(curvature**-0.5, rel=0.06)


def test_residuals_are_those_of_leaving_each_value_out(fit):
    length, mean, std, noise = numbers(fit.estimates)
    matrix = covariance(length, std, noise)
    for i in (0, 17, 99):
        rest = np.arange(COUNT) != i
        weights = np.linalg.solve(matrix[rest][:, rest], matrix[rest, i])
        error = VALUES[i] - mean - weights @ (VALUES[rest] - mean)
        spread = np.sqrt(matrix[i, i] - weights @ matrix[rest, i])
        assert fit.residuals[i, 0] == pytest.approx(error / spread)


def test_the_table_shows_every_parameter(fit):
    lines = str(fit).splitlines()
    assert "100 values: converged" in lines[0]
    for name, value in fit.estimates.items():
        [line] = [line for line in lines if line.startswith(name + " ")]
        assert float(line.split()[1]) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("metre, unit, length", [(1e3, 1e6, 1), (1e-3, 1e-5, 1), (1, 1, 1e-9)])
def test_units_and_poor_starts_change_nothing_and_compile_nothing(fit, metre, unit, length, caplog):
    field = rf.RandomField(rf.Exponential(length))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        other = rf.calibrate(field, rf.Observations(metre * POINTS, unit * VALUES, 1.0))
    expected = numbers(fit.estimates) * [metre, unit, unit, unit]
    np.testing.assert_allclose(numbers(other.estimates), expected, rtol=1e-3)
    assert "Compiling" not in caplog.text


def test_float32_finds_the_same_optimum_at_utm_coordinates(fit, float32):
    other = rf.calibrate(START, rf.Observations(POINTS + [5e5, 7e6], VALUES, 1.0))
    errors = numbers(fit.standard_errors)
    assert other.converged and other.field.std.dtype == np.float32
    np.testing.assert_array_less(
        abs(numbers(other.estimates) - numbers(fit.estimates)), errors / 10
    )
    np.testing.assert_allclose(numbers(other.standard_errors), errors, rtol=0.05)


@pytest.mark.slow
def test_intervals_cover_as_often_as_claimed():
    """Ten realizations per fit, so that the asymptotic intervals hold."""
    hits = []
    for tables in 10 + draw(covariance(0.12, 2, 0.7), 3, (40, 10)):
        result = rf.calibrate(START, [rf.Observations(POINTS, each, 1.0) for each in tables])
        low, high = numbers(result.intervals(0.7)).T
        hits.append((low < numbers(TRUTH)) & (numbers(TRUTH) < high))
    assert np.shape(result.residuals) == (10, COUNT, 1)
    assert_within_sampling_error(hits, 0.7)
    assert_within_sampling_error(np.mean(hits, axis=1), 0.7)


def test_reml_with_a_depth_trend_far_from_the_origin_is_generalized_least_squares():
    points, values = POINTS + [0, 1e4], VALUES + 5 * POINTS[:, 1]
    field = rf.RandomField(rf.Exponential(0.12), rf.LinearTrend(0, [0, 0]))
    fixed = ["length", "gradient[x]"]
    result = rf.calibrate(field, rf.Observations(points, values), fixed, reml=True)
    white = np.linalg.inv(np.linalg.cholesky(covariance(0.12, 1, 0)))
    design = white @ np.vander(points[:, 1], 2, increasing=True)
    beta, [squares], *_ = np.linalg.lstsq(design, white @ values)
    std = np.sqrt(squares / (COUNT - 2))
    np.testing.assert_allclose(numbers(result.estimates), [*beta, std], rtol=1e-3)
    errors = std * np.linalg.norm(np.linalg.pinv(design), axis=1)
    np.testing.assert_allclose(numbers(result.standard_errors)[:2], errors, rtol=1e-3)
    assert result.field.kernel.length == 0.12 and result.field.mean.gradient[0] == 0


def test_a_prior_on_the_mean_gives_the_conjugate_posterior_and_steps_past_nan():
    def log_prior(field, noise):
        mean = field.mean[0]
        return jnp.where(mean < 8.9, jnp.nan, -((mean - 9) ** 2) / (2 * 0.1**2))

    field = rf.RandomField(rf.Exponential(0.12), 12, 2)
    data = rf.Observations(POINTS, VALUES)
    result = rf.calibrate(field, data, ["length", "std"], log_prior=log_prior)
    weights = np.linalg.solve(covariance(0.12, 2, 0), np.ones(COUNT))
    precision = weights.sum() + 100
    assert result.estimates["mean"] == pytest.approx((weights @ VALUES + 900) / precision)
    assert result.standard_errors["mean"] == pytest.approx(precision**-0.5)


def test_noise_per_value_keeps_its_pattern():
    pattern = np.where(np.arange(COUNT) % 2, 3.0, 1.0)
    values = draw(covariance(0.12, 2, 0) + np.diag(pattern**2), 4)
    result = rf.calibrate(START, rf.Observations(POINTS, values, pattern / 100), free=["noise"])
    factors = result.noise[:, 0] / pattern
    np.testing.assert_allclose(factors, factors[0])
    low, high = result.intervals(0.9999)["noise"]
    assert low < np.sqrt(np.mean(pattern**2)) < high


def test_a_weibull_marginal_of_independent_values_is_scipys_fit():
    values = 3 * np.random.default_rng(5).weibull(2.5, COUNT)
    field = rf.RandomField(rf.Exponential(1e-6), marginals=rf.Weibull(1, 1), gaussian_kernel=True)
    result = rf.calibrate(field, rf.Observations(POINTS, values), ["length"])
    best = stats.weibull_min(*stats.weibull_min.fit(values, floc=0))
    np.testing.assert_allclose(numbers(result.estimates), [best.mean(), best.std()], rtol=1e-3)
    assert result.log_likelihood == pytest.approx(best.logpdf(values).sum(), abs=1e-4)


def assert_recovers(result, truth):
    assert result.converged
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 4 * result.standard_errors[name], name


@pytest.mark.slow
def test_two_components_with_gaps_and_tied_noise():
    matrix = exponential_matrix(POINTS, POINTS, (0.1, 0.2), 0.6).reshape(2 * COUNT, -1)
    tables = draw(matrix + 0.09 * np.eye(2 * COUNT), 6, (20,)).reshape(20, COUNT, 2) + [1, 2]
    tables[:, :15, 0] = np.nan
    field = rf.RandomField(rf.MultivariateExponential([5, 5], -0.9), names=["a", "b"])
    data = [rf.Observations(POINTS, each) for each in tables]
    result = rf.calibrate(field, data, free=["noise"], tied=["noise"])
    truth = {"lengths[a]": 0.1, "lengths[b]": 0.2, "correlation": 0.6, "noise[a]": 0.3}
    assert_recovers(result, {**truth, "mean[b]": 2, "std[a]": 1})
    assert result.noise[0] == result.noise[1]
    assert result.aic == pytest.approx(2 * 8 - 2 * result.log_likelihood)
    np.testing.assert_array_equal(np.isnan(result.residuals), np.isnan(tables))


@pytest.mark.slow
def test_smoothness_and_rotated_anisotropy_from_an_isotropic_start():
    cos, sin = np.cos(0.5), np.sin(0.5)
    turned = POINTS @ [[cos, -sin], [sin, cos]] / [0.15, 0.05]
    r = np.linalg.norm(turned[:, None] - turned, axis=-1)
    data = [rf.Observations(POINTS, each) for each in draw((1 + r) * np.exp(-r), 7, (10,))]
    result = rf.calibrate(rf.RandomField(rf.Matern(1, 0.5)), data, free=["nu", "angles"])
    assert_recovers(result, {"length[x]": 0.15, "length[y]": 0.05, "angles": 0.5, "nu": 1.5})


def test_nested_structures_part_from_equal_starts():
    matrix = 4 * np.exp(-DISTANCE / 0.04) + 9 * np.exp(-DISTANCE / 0.6)
    data = [rf.Observations(POINTS, each) for each in draw(matrix, 8, (50,))]
    kernel = rf.Coregionalization([rf.Exponential(1), rf.Exponential(1)], [1, 1])
    truth = {"kernels[0].length": 0.04, "kernels[1].length": 0.6, "sills[0]": 4, "sills[1]": 9}
    assert_recovers(rf.calibrate(rf.RandomField(kernel), data), truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_structure_of_rank_one_converges_to_scipys_optimum(seed):
    near = DISTANCE[:20, :20]
    shapes, rows, columns = [np.exp(-near / 0.05), np.exp(-near / 0.5)], *np.tril_indices(4)

    def matrix(x):
        roots = np.zeros((2, 4, 4))
        roots[:, rows, columns] = x.reshape(2, -1)
        return sum(np.kron(shape, root @ root.T) for shape, root in zip(shapes, roots))

    truth = np.array([np.eye(4) + 0.2, np.outer([1, 0.8, -0.6, 1], [1, 0, 0, 0])])[
        :, rows, columns
    ].ravel()
    values = draw(matrix(truth), seed, (4,))
    best = scipy.optimize.minimize(
        lambda x: -stats.multivariate_normal(cov=matrix(x)).logpdf(values).sum(), truth + 0.1
    )
    kernel = rf.Coregionalization([rf.Exponential(0.05), rf.Exponential(0.5)], [np.eye(4)] * 2)
    data = [rf.Observations(POINTS[:20], each.reshape(20, 4)) for each in values]
    with pytest.warns(rf.RandomFieldWarning):
        result = rf.calibrate(rf.RandomField(kernel), data, ["length", "mean"])
    assert result.converged and "sills[1,X3,X4] is at the edge" in result.notes[0]
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)


def test_noisy_copies_of_one_quantity_converge_to_correlations_of_one():
    near = np.exp(-DISTANCE[:20, :20] / 0.2)
    errors = np.random.default_rng(1).normal(size=(20, 4))
    values = draw(near, 0)[:, None] * [1, -1, 1, 1] + 0.1 * errors
    field = rf.RandomField(rf.Separable(rf.Exponential(0.2), np.eye(4)))
    data = rf.Observations(POINTS[:20], values, 0.3)
    with pytest.warns(rf.RandomFieldWarning, match="edge of the valid range"):
        result = rf.calibrate(field, data, ["length", "mean", "noise"])

    def loss(std):
        matrix = np.kron(near, np.outer(std, std)) + 0.09 * np.eye(80)
        return -stats.multivariate_normal(cov=matrix).logpdf(values.ravel())

    best = scipy.optimize.minimize(loss, [1, -1, 1, 1])
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(result.field.kernel.correlation[0], [1, -1, 1, 1], atol=1e-4)


@pytest.mark.slow
def test_a_multivariate_kernel_that_ends_at_the_edge_says_so():
    random = np.random.default_rng(0)
    common = np.linalg.cholesky(np.exp(-DISTANCE[:30, :30] / 0.2)) @ random.normal(size=30)
    data = rf.Observations(POINTS[:30], common[:, None] + 0.2 * random.normal(size=(30, 3)), 0.3)
    with pytest.warns(rf.RandomFieldWarning):
        result = rf.calibrate(rf.RandomField(rf.MultivariateExponential([1] * 3, np.eye(3))), data)
    assert "correlation[X2,X3] is at the edge" in str(result)
    assert not result.converged and "stuck at the edge" in result.notes[0]
    # With equal lengths it is the separable model, which it must have passed on the way.
    with pytest.warns(rf.RandomFieldWarning, match="edge of the valid range"):
        nested = rf.calibrate(rf.RandomField(rf.Separable(rf.Exponential(1), np.eye(3))), data)
    assert nested.converged and result.log_likelihood > nested.log_likelihood


def test_vecchia_agrees_with_the_exact_fit(fit):
    approximate = rf.calibrate(START, DATA, neighbours=15)
    assert approximate.converged and "Vecchia, 15 neighbours" in str(approximate)
    difference = np.abs(numbers(approximate.estimates) - numbers(fit.estimates))
    np.testing.assert_array_less(difference, numbers(fit.standard_errors) / 2)
    assert np.corrcoef(approximate.residuals[:, 0], fit.residuals[:, 0])[0, 1] > 0.99


@pytest.mark.slow
def test_jura_reaches_the_greatest_likelihood(data):
    files = (data / f"jura_{part}.csv" for part in ("prediction", "validation"))
    rows = np.concatenate([np.genfromtxt(file, delimiter=",", names=True) for file in files])
    values = np.log(np.c_[rows["Cd"], rows["Ni"], rows["Zn"]])
    values[259:, 0] = np.nan
    observations = rf.Observations(np.c_[rows["Xloc"], rows["Yloc"]], values, 0.1)
    result = rf.calibrate(rf.RandomField(rf.Separable(rf.Exponential(1), np.eye(3))), observations)
    assert result.converged and result.log_likelihood == pytest.approx(-257.926, abs=1e-3)
    assert result.estimates["length"] == pytest.approx(0.1742, abs=1e-4)


def test_data_without_correlation_cannot_pin_the_length_down():
    signs = np.where(np.indices((10, 10)).sum(axis=0) % 2, 1.0, -1.0).ravel()
    data = rf.Observations(rf.Box([0, 0], [1, 1]).grid(10), signs, 1.0)
    with pytest.warns(rf.RandomFieldWarning, match="cannot pin down"):
        result = rf.calibrate(START, data)
    assert "length" in result.notes[-1] and result.notes[-1] in str(result)


def test_exact_smooth_data_end_in_a_warning_that_names_the_cure():
    field = rf.RandomField(rf.SquaredExponential(1))
    with pytest.warns(rf.RandomFieldWarning) as caught:
        result = rf.calibrate(field, rf.Observations(POINTS, np.sin(POINTS.sum(axis=1))))
    assert not result.converged and "give the data a noise" in str(caught[0].message)
    assert np.isfinite(result.log_likelihood) and (numbers(result.standard_errors) > 0).all()


def test_running_out_of_steps_is_reported_and_progress_shown(monkeypatch, capsys):
    monkeypatch.setattr(Progress, "interval", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rf.calibrate(START, DATA, max_steps=1)
    assert "Raise max_steps" in str(caught[0].message)
    assert not result.converged and "NOT converged" in str(result)
    assert "step 1: log-likelihood" in capsys.readouterr().err


@pytest.mark.slow
def test_bad_data():
    pair = rf.RandomField(rf.Separable(rf.Exponential(1), 0), names=["qc", "fs"])
    with pytest.raises(ValueError, match=r"fs has no data.*fixed=\['fs'\]"):
        rf.calibrate(pair, rf.Observations(POINTS, np.c_[VALUES, np.nan * VALUES]))
    with pytest.raises(ValueError, match="Every value of fs is 3"):
        rf.calibrate(pair, rf.Observations(POINTS, np.c_[VALUES, np.full(COUNT, 3)]))
    with pytest.raises(ValueError, match="Every parameter is fixed"):
        rf.calibrate(START, DATA, list(TRUTH))
    with pytest.raises(TypeError, match="outside jit"):
        eqx.filter_jit(rf.calibrate)(START, DATA)
    sloping = rf.RandomField(rf.Exponential(1), rf.LinearTrend(0, [0, 0]))
    with pytest.raises(ValueError, match=r"fixed=\['mean.gradient\[x\]'\]"):
        rf.calibrate(sloping, rf.Observations(POINTS * [0, 1] + 5, VALUES))
    positive = rf.RandomField(rf.Exponential(1), marginals=rf.Lognormal(1, 1))
    with pytest.raises(DataError, match="Row 3: .* outside the support"):
        rf.calibrate(positive, rf.Observations(POINTS, np.where(np.arange(COUNT) == 3, 0, VALUES)))


def test_a_start_by_scoring_leads_to_the_exact_peak(fit):
    with plan.forcing(likelihood=[30]):
        rehearsed = rf.calibrate(START, DATA, neighbours=COUNT)
    assert rehearsed.converged and rehearsed.history[0] != fit.history[0]
    assert rehearsed.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert rehearsed.log_likelihood == pytest.approx(reference(numbers(rehearsed.estimates)))
    errors = (numbers(x.standard_errors) for x in (rehearsed, fit))
    np.testing.assert_allclose(*errors, rtol=0.02)


def soundings_with_offsets():
    """Layers across the site, and an offset for each sounding: two structures, turned crosswise."""
    points = rf.Box([0, 0], [11, 5]).grid([12, 20])
    field = rf.RandomField(0.5 * rf.Exponential([40, 0.3]) + 0.5 * rf.Exponential([0.4, 40]))
    matrix = np.asarray(field.covariance(points))[:, 0, :, 0] + 0.01 * np.eye(240)
    values = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=240)
    return field, rf.Observations(points, values, 0.1)


@pytest.mark.slow
def test_enough_neighbours_serve_every_structure_and_too_few_are_named():
    (field, data), fixed = soundings_with_offsets(), ["mean", "noise"]
    peak = rf.calibrate(field, data, fixed).log_likelihood
    near = rf.calibrate(field, data, fixed, neighbours=30)
    assert rf.log_likelihood(near.field, data) > peak - len(near.estimates) / 2
    with pytest.warns(rf.RandomFieldWarning) as caught:
        poor = rf.calibrate(field, data, fixed, neighbours=1)
    assert abs(poor.log_likelihood - rf.log_likelihood(poor.field, data)) > 1
    assert any("1 neighbours are too few" in str(each.message) for each in caught)
    with plan.forcing(likelihood=[1, plan.DENSE]):
        mended = rf.calibrate(field, data, fixed)
    assert mended.converged and mended.log_likelihood == pytest.approx(peak, abs=0.005)


def test_a_std_far_above_that_of_the_data_gets_a_note():
    x = np.linspace(0, 1, 30)
    data = rf.Observations(x, np.random.default_rng(0).normal(size=30))
    with pytest.warns(rf.RandomFieldWarning, match="times the std of the data"):
        rf.calibrate(rf.RandomField(rf.Exponential(50.0)), data, ["length", "mean"])


@pytest.mark.slow
def test_the_cross_length_that_is_reported_is_the_fitted_one():
    points = np.random.default_rng(0).uniform(0, 200, (250, 1))
    distance = np.abs(points - points.T)

    def matrix(first, second, correlation, cross):
        between = correlation * np.exp(-distance / cross)
        return np.block(
            [[np.exp(-distance / first), between], [between, np.exp(-distance / second)]]
        )

    values = draw(matrix(2, 4, 0.7, 3), 1)
    start = rf.RandomField(rf.MultivariateExponential([1.0, 1.5], 0.2, cross_lengths=1.3))
    data = rf.Observations(points, values.reshape(2, -1).T)
    fit = rf.calibrate(start, data, fixed=["mean", "std"])
    best = scipy.optimize.minimize(
        lambda theta: -stats.multivariate_normal(cov=matrix(*theta)).logpdf(values),
        [2, 4, 0.7, 3],
        method="Nelder-Mead",
    )
    np.testing.assert_allclose(numbers(fit.estimates), best.x, rtol=1e-2)
    assert fit.estimates["cross_lengths"] == pytest.approx(fit.field.kernel.cross_lengths[0, 1])
    assert fit.aic == pytest.approx(2 * 4 + 2 * best.fun, abs=1e-2)


@pytest.mark.slow
def test_with_two_tied_lengths_the_angle_between_them_stays_fixed(data):
    """It has no effect, and gave the dip of these soundings an error of 2.4 radians."""
    table = rf.read_observations(data / "cpt_oysand_silt.csv", "qc")
    start = rf.RandomField(rf.Exponential([3, 3, 0.4]), marginals=rf.Lognormal(3, 1))
    options = {"free": "angles", "tied": [["length[x]", "length[y]"]]}
    fit = rf.calibrate(start, table, **options)
    assert "angles[0]" in fit.fixed
    # The likelihood falls by about a half at one standard error from the peak.
    for i in (1, 2):
        step = fit.standard_errors[f"angles[{i}]"]
        assert step < 0.1
        angles = fit.field.kernel.angles + step * np.eye(3)[i]
        turned = eqx.tree_at(lambda x: x.kernel.angles, fit.field, angles)
        assert 0.3 < fit.log_likelihood - rf.log_likelihood(turned, table) < 1
