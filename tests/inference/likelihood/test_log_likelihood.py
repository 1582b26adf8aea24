import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import Lagged, exponential_matrix, finite_difference, paper_field
from scipy import stats

import rfjax as rf
from rfjax._gaussian.readings.observations import DataError
from rfjax._numerics.neighbours.nearest import earlier_neighbours

RANDOM = np.random.default_rng(0)
POINTS = 20 * RANDOM.random((20, 2))
VALUES = RANDOM.normal([3, -1], [2, 0.5], (20, 2))
VALUES[[1, 4, 7], [0, 1, 0]] = np.nan
USED = ~np.isnan(VALUES.ravel())
THETA = np.array([10, 5, 0.7, 3, -1, 2, 0.5, 0.4, 0.1])
LINE = np.sort(10 * RANDOM.random(12))
POSITIVE = RANDOM.lognormal(1, 0.3, 12)
DISTANCE = np.abs(LINE[:, None] - LINE)


def ours(theta, values=VALUES, points=POINTS, **options):
    field = paper_field(*theta[:3], mean=theta[3:5], std=theta[5:7])
    return rf.log_likelihood(field, rf.Observations(points, values, theta[7:]), **options)


def moments(theta, points=POINTS):
    mean, std, noise = (np.tile(theta[k : k + 2], len(points)) for k in (3, 5, 7))
    matrix = exponential_matrix(points, points, theta[:2], theta[2]).reshape(len(std), -1)
    return mean, matrix * np.outer(std, std) + np.diag(noise**2)


def reference(theta, values=VALUES, points=POINTS):
    (mean, covariance), used = moments(theta, points), ~np.isnan(values.ravel())
    return stats.multivariate_normal(mean[used], covariance[used][:, used]).logpdf(
        values.ravel()[used]
    )


def restricted(y, design, covariance):
    inverse = np.linalg.inv(covariance)
    information = design.T @ inverse @ design
    best = design @ np.linalg.solve(information, design.T @ inverse @ y)
    volume = np.linalg.slogdet(information / (2 * np.pi))[1]
    return stats.multivariate_normal(best, covariance).logpdf(y) - volume / 2


def test_value_and_gradient_with_missing_values():
    assert ours(THETA) == pytest.approx(reference(THETA), rel=1e-12)
    gradient = jax.jit(jax.grad(ours))(THETA)
    np.testing.assert_allclose(gradient, finite_difference(reference, THETA), rtol=1e-5)


def test_gradient_past_the_size_at_which_the_inverse_is_split():
    points, values = 50 * RANDOM.random((131, 2)), RANDOM.normal(size=(131, 2))
    gradient = jax.jit(jax.grad(lambda theta: ours(theta, values, points)))(THETA)
    expected = finite_difference(lambda theta: reference(theta, values, points), THETA)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradient_in_the_points_when_the_first_and_last_values_are_missing(mode):
    points, values = POINTS[:8], VALUES[8:16].copy()
    values[[0, 3, 3, 7], [0, 0, 1, 1]] = np.nan
    gradient = jax.jit(mode(lambda x: ours(THETA, values, x)))(points)
    expected = finite_difference(lambda x: reference(THETA, values, x), points, step=1e-5)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("n, separable", [(3, True), (5, True), (5, False)])
def test_gradient_in_the_correlations_of_many_components(n, separable):
    values = np.random.default_rng(n).normal(size=(12, n))
    values[[0, 5, 11], [0, 1, n - 1]] = np.nan
    used, correlation = ~np.isnan(values.ravel()), 0.6 ** np.abs(np.arange(n) - np.c_[:n])

    def expected(x):
        matrix = np.kron(np.exp(-DISTANCE / 2), (x + x.T) / 2 * (1 - np.eye(n)) + np.eye(n))
        return stats.multivariate_normal(cov=matrix[used][:, used]).logpdf(values.ravel()[used])

    kernel = rf.Separable(rf.Exponential(2.0), correlation)
    field = rf.RandomField(
        kernel if separable else rf.MultivariateExponential([2] * n, correlation)
    )
    slope = eqx.filter_jit(eqx.filter_grad(rf.log_likelihood))(field, rf.Observations(LINE, values))
    np.testing.assert_allclose(
        slope.kernel.correlation, finite_difference(expected, correlation), rtol=1e-5
    )


def test_traced_values_may_hold_nan():
    tables = np.stack([VALUES, VALUES[::-1]])
    batch = jax.jit(jax.vmap(lambda values: ours(THETA, values)))(tables)
    np.testing.assert_allclose(batch, [reference(THETA, each) for each in tables], rtol=1e-12)


def test_a_lagged_kernel_keeps_its_orientation():
    kernel, values = Lagged(), VALUES[8:]
    shift = LINE[:, None] - LINE
    own, across = ((1 + np.abs(h) / 2) * np.exp(-np.abs(h) / 2) for h in (shift, shift + 1))
    matrix = np.block([[own, 0.6 * across], [0.6 * across.T, own]]) + 0.25 * np.eye(24)
    value = rf.log_likelihood(rf.RandomField(kernel), rf.Observations(LINE, values, 0.5))
    assert value == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(values.T.ravel()))


def test_realizations_add_up_whatever_their_designs():
    sets = [(VALUES, POINTS), (VALUES[:9], POINTS[:9]), (2 * VALUES, POINTS), (VALUES, POINTS / 2)]
    sets += [(-VALUES, POINTS / 2)]
    field = paper_field(mean=THETA[3:5], std=THETA[5:7])
    value = rf.log_likelihood(field, [rf.Observations(t, x, THETA[7:]) for x, t in sets])
    assert value == pytest.approx(sum(reference(THETA, *each) for each in sets), rel=1e-12)


def test_reml_integrates_out_a_trend():
    field = rf.RandomField(rf.Exponential(2.0), rf.LinearTrend(5.0, -1.0), 1.5)
    value = rf.log_likelihood(field, rf.Observations(LINE, POSITIVE), reml=True)
    expected = restricted(POSITIVE, np.vander(LINE, 2), 1.5**2 * np.exp(-DISTANCE / 2))
    assert value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("reml", [False, True])
def test_lognormal_has_the_nataf_correlation_and_the_jacobian(reml):
    field = rf.RandomField(rf.Exponential(2.0), marginals=rf.Lognormal(3.0, 1.2))
    covariance, logs = np.log1p(0.4**2 * np.exp(-DISTANCE / 2)), np.log(POSITIVE)
    mean = np.log(3) - np.diag(covariance) / 2
    expected = stats.multivariate_normal(mean, covariance).logpdf(logs)
    if reml:
        expected = restricted(logs, np.ones((12, 1)), covariance)
    value = rf.log_likelihood(field, rf.Observations(LINE, POSITIVE), reml=reml)
    assert value == pytest.approx(expected - logs.sum(), rel=1e-10)


@pytest.mark.parametrize("count", [5, 30])
def test_vecchia_is_the_product_of_its_conditionals(count):
    table = earlier_neighbours(np.repeat(POINTS - POINTS.mean(axis=0), 2, axis=0)[USED], count)

    def product(theta):
        mean, covariance = moments(theta)
        y, covariance = (VALUES.ravel() - mean)[USED], covariance[USED][:, USED]
        total = 0
        for i, near in enumerate(table):
            near = near[near >= 0]
            weights = np.linalg.solve(covariance[near][:, near], covariance[near, i])
            variance = covariance[i, i] - weights @ covariance[near, i]
            total += stats.norm(weights @ y[near], np.sqrt(variance)).logpdf(y[i])
        return total

    value, gradient = jax.jit(jax.value_and_grad(lambda x: ours(x, neighbours=count)))(THETA)
    assert value == pytest.approx(product(THETA), rel=1e-12)
    np.testing.assert_allclose(gradient, finite_difference(product, THETA), rtol=1e-5)


def test_neighbours_are_the_nearest_earlier_ones():
    places = RANDOM.random((300, 2)) ** 3
    table, order = earlier_neighbours(places, 7), np.random.default_rng(0).permutation(300)
    for rank, i in enumerate(order):
        distances = np.linalg.norm(places[order[:rank]] - places[i], axis=1)
        assert set(table[i]) - {-1} == set(order[np.argsort(distances)[:7]])


def test_weather_value_at_the_published_parameters(data):
    rows = np.genfromtxt(data / "weather_pnw.csv", delimiter=",", names=True)
    lat, lon = np.radians(rows["lat"]), np.radians(rows["lon"])
    ring = 6378.1 * np.cos(lat)
    points = np.c_[ring * np.cos(lon), ring * np.sin(lon), 6356.8 * np.sin(lat)]
    kernel = rf.MultivariateMatern([96.094259] * 2, [1.561830, 0.586660], -0.510135)
    values = np.c_[rows["pressure"], rows["temperature"]]
    value = rf.log_likelihood(
        rf.RandomField(kernel, std=[259.33864, 2.638318]),
        rf.Observations(points, values, [69.635549, 0.019221]),
    )
    assert value == pytest.approx(-1265.73708, abs=1e-5)


def test_a_value_outside_the_support_names_its_row():
    field = rf.RandomField(rf.Exponential(2.0), marginals=rf.Lognormal(3.0, 1.2))
    with pytest.raises(DataError, match="Row 4: .* outside the support"):
        rf.log_likelihood(field, rf.Observations(LINE, np.where(np.arange(12) == 4, -1, POSITIVE)))


def test_a_singular_system_is_an_error_or_minus_infinity():
    field, data = rf.RandomField(rf.SquaredExponential(500.0)), rf.Observations(LINE, POSITIVE)
    with pytest.raises(DataError, match="singular. Rows .* small noise"):
        rf.log_likelihood(field, data)
    assert eqx.filter_jit(rf.log_likelihood)(field, data) == -np.inf


def test_an_exact_likelihood_too_large_for_memory_points_to_vecchia(monkeypatch):
    monkeypatch.setenv("RFJAX_MEMORY_GB", "0.1")
    data = rf.Observations(np.arange(5000), np.ones(5000))
    with pytest.raises(ValueError, match="neighbours=30"):
        rf.log_likelihood(rf.RandomField(rf.Exponential(1.0)), data)


@pytest.mark.parametrize("std", [1.0, 5.0])
@pytest.mark.parametrize("neighbours", [None, 30])
@pytest.mark.filterwarnings("ignore:30 neighbours are too few")
def test_float32_is_right_or_refuses_close_readings_of_a_smooth_field(std, neighbours):
    x = 0.02 * np.arange(300)
    matrix = std**2 * np.exp(-((x[:, None] - x) ** 2)) + 0.01**2 * np.eye(300)
    values = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=300)

    def ours(std):
        field = rf.RandomField(rf.SquaredExponential(1.0), std=std)
        return rf.log_likelihood(field, rf.Observations(x, values, 0.01), neighbours=neighbours)

    wide = float(ours(std))
    if neighbours is None:
        assert wide == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(values))
    with jax.enable_x64(False):
        if std == 1:
            assert ours(std) == pytest.approx(wide, abs=0.5)
            return
        with pytest.raises(ValueError, match="noise.*turn on float64"):
            ours(std)
        assert jax.jit(ours)(std) == -np.inf
