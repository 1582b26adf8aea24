"""Conditioned samples and kriging from neighbours, against the textbook's bordered system."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_within_sampling_error
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._gaussian.plan import forcing

RNG = np.random.default_rng(0)
LENGTHS, CROSS, MEAN, STD = [4, 0.5], np.array([[1, 0.6], [0.6, 1]]), [10, 30], np.array([3, 6])
PROFILES = {0.5: lambda r: np.exp(-r), 1.5: lambda r: (1 + r) * np.exp(-r)}


def field(nu=0.5):
    return rf.RandomField(rf.Separable(rf.Matern(LENGTHS, nu), CROSS), MEAN, STD)


def covariance(t, s, nu):
    return np.kron(PROFILES[nu](cdist(t / LENGTHS, s / LENGTHS)), CROSS * np.outer(STD, STD))


def soundings(xs, count, noise, nu=0.5):
    """Simulated, with a gap in one component and the other only in every second row."""
    points = np.array([(x, y) for x in xs for y in np.linspace(0, 8, count)])
    matrix = covariance(points, points, nu) + 1e-8 * np.eye(2 * len(points))
    values = (np.linalg.cholesky(matrix) @ RNG.standard_normal(len(matrix))).reshape(-1, 2) + MEAN
    values += noise * RNG.standard_normal(values.shape)
    values[::2, 1] = values[count // 4 : count // 2, 0] = np.nan
    return rf.Observations(points, values, noise)


def kriged(data, points, unknown_mean=False, nu=0.5):
    """The mean (P, 2) and the covariance (P, 2, P, 2)."""
    values, where = (np.asarray(data.values) - MEAN).ravel(), data.points
    used, noise = ~np.isnan(values), np.broadcast_to(data.noise, data.values.shape).ravel()

    def drift(t):
        terms = np.c_[np.ones(len(t)), t][:, : {False: 0, True: 1, "linear": 3}[unknown_mean]]
        return np.kron(terms, np.eye(2))

    matrix, f = (
        (covariance(where, where, nu) + np.diag(noise**2))[used][:, used],
        drift(where)[used],
    )
    right = np.vstack([covariance(where, points, nu)[used], drift(points).T])
    weights = scipy.linalg.solve(np.block([[matrix, f], [f.T, 0 * f.T @ f]]), right)
    mean = MEAN + (values[used] @ weights[: used.sum()]).reshape(-1, 2)
    return mean, (covariance(points, points, nu) - right.T @ weights).reshape(-1, 2, len(points), 2)


def stds(covariance):
    return np.sqrt(np.abs(np.einsum("pipi->pi", covariance)))


@pytest.fixture
def from_neighbours(monkeypatch):
    monkeypatch.setattr("rfjax._gaussian.kriging.neighbour_count.MEAN_FROM", 600)
    with forcing(kriging=[16, 32, 64, 128]):
        yield


def assert_matches(sampler, points, data, unknown_mean, nu):
    index = np.argsort(points[:, 0], kind="stable")[:: len(points) // 60]
    mean, wanted = kriged(data, points[index], unknown_mean, nu)
    std = stds(wanted) + 1e-3
    drawn = np.asarray(sampler.covariance(index))[:, :, index]
    assert np.abs((drawn - wanted) / std[:, :, None, None] / std).max() < 0.02
    # Kriging from neighbours adds to the variance the mean square of this difference.
    assert (
        np.sqrt(np.mean(((sampler(np.zeros(sampler.terms))[index] - mean) / std) ** 2)) < 0.02**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "points, nu, unknown_mean, method",
    [
        (RNG.random((200, 2)) * [20, 8], 0.5, "linear", "cholesky"),
        (RNG.random((5000, 2)) * [20, 8], 1.5, False, "sparse"),
        (rf.Box([0, 0], [20, 8]).grid([61, 70]), 0.5, True, "circulant+sparse"),
    ],
    ids=["few", "scattered", "grid"],
)
def test_conditioning_on_all_the_data(points, nu, unknown_mean, method):
    data = soundings([2, 7.1, 11, 18], 100, np.array([0.3, 0.5]), nu)
    sampler = rf.sampler(field(nu).condition(data, unknown_mean=unknown_mean), points)
    assert method in sampler.report.method
    assert_matches(sampler, points, data, unknown_mean, nu)


@pytest.mark.slow
@pytest.mark.parametrize("nu, unknown_mean", [(0.5, False), (0.5, "linear"), (1.5, True)])
def test_dense_soundings_from_neighbours(from_neighbours, nu, unknown_mean):
    data = soundings([2, 4, 7.1, 11], 400, np.array([0.3, 0.5 * (nu > 1)]), nu)
    points = RNG.random((600, 2)) * [30, 8]
    mean, wanted = kriged(data, points, unknown_mean, nu)
    found, spread = rf.krige(field(nu), data, points, unknown_mean)
    ratios = np.einsum("pii->pi", spread) / stds(wanted) ** 2
    assert ratios.min() > 1 - 1e-7 and 1 + 1e-7 < ratios.max() < 1.02
    assert np.abs((found - mean) / stds(wanted)).max() < 4.5 * np.sqrt(ratios.max() - 1)
    sampler = rf.sampler(field(nu).condition(data, unknown_mean=unknown_mean), points)
    assert_matches(sampler, points, data, unknown_mean, nu)


@pytest.mark.slow
def test_the_variance_from_neighbours_is_that_of_the_estimate(from_neighbours, monkeypatch):
    # With too few neighbours and a poor mean, it must still be the error's own variance.
    monkeypatch.setattr("rfjax._gaussian.kriging.neighbour_count.MEAN_FROM", 12)
    where, point = RNG.random((120, 1)) * 20, np.array([[21.0]])
    prior = rf.RandomField(rf.Exponential(3))
    with forcing(kriging=[2]):
        results = [rf.krige(prior, rf.Observations(where, y, 1), point, True) for y in np.eye(120)]
    weights = np.append([-mean.item() for mean, _ in results], 1)
    joint = np.exp(-cdist(*[np.vstack([where, point])] * 2) / 3) + np.diag([1] * 120 + [0])
    assert weights.sum() == pytest.approx(0, abs=1e-12)
    assert results[0][1].item() == pytest.approx(weights @ joint @ weights)


@pytest.mark.slow
@pytest.mark.parametrize("many", [False, True])
def test_lognormal_samples_pass_through_exact_data(many, request):
    if many:
        request.getfixturevalue("from_neighbours")
    prior = rf.RandomField(field().kernel, marginals=[rf.Lognormal(10, 3), rf.Gumbel(30, 6)])
    data = soundings([2, 7], 60, 0.0)
    points = np.vstack([data.points, RNG.random((40, 2)) * [9, 8]])
    samples = np.asarray(rf.sampler(prior.condition(data), points).sample(0, 4000))
    measured = ~np.isnan(data.values)
    np.testing.assert_allclose(samples[:3, :120][:, measured], [data.values[measured]] * 3, 1e-9)
    mean, spread = rf.krige(prior, data, points[120:], exact=True)
    variance = np.einsum("pii->pi", spread)
    assert_within_sampling_error(samples[:, 120:], mean, bias=0.03 * np.sqrt(variance))
    assert_within_sampling_error((samples[:, 120:] - mean) ** 2, variance, bias=0.02 * variance)


def test_a_noisy_datum():
    datum = rf.Observations([0.0], [1.0], noise=0.5)
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2)).condition(datum), [0.0])
    assert sampler(np.zeros(sampler.terms)).item() == pytest.approx(0.8)
    assert sampler.covariance(0).item() == pytest.approx(0.2)


def test_a_component_with_no_data(from_neighbours):
    where = np.linspace(0, 50, 200)[:, None] * [1, 0]
    data = rf.Observations(where, np.c_[np.full(200, np.nan), np.full(200, 36)])
    mean, spread = rf.krige(field(), data, where[:5])
    np.testing.assert_allclose(mean, [[10 + 3 * 0.6, 36]] * 5)
    np.testing.assert_allclose(spread[:, 0, 0], 9 * (1 - 0.36))


@pytest.mark.slow
def test_116_000_values():
    # The exponential field on a line is Markov: only the two values beside a point count.
    x, y = np.arange(116_000.0), RNG.standard_normal(116_000)
    prior, index = rf.RandomField(rf.Exponential(2)), np.arange(0, 115_000, 97)
    data, rho = rf.Observations(x, y), np.exp(-0.25)
    mean, variance = (y[index] + y[index + 1]) * rho / (1 + rho**2), (1 - rho**2) / (1 + rho**2)
    found = rf.krige(prior, data, x[index] + 0.5)
    np.testing.assert_allclose(found[0][:, 0], mean, atol=1e-9)
    np.testing.assert_allclose(found[1], variance)
    sampler = rf.sampler(prior.condition(data), x[index] + 0.5)
    np.testing.assert_allclose(sampler(np.zeros(sampler.terms))[:, 0], mean, atol=1e-9)
    np.testing.assert_allclose(
        sampler.covariance(5)[0, 0, :, 0], variance * (index == 485), atol=1e-4
    )
    with pytest.raises(ValueError, match="rf.sampler and rf.krige take any number"):
        rf.discretize(prior.condition(data), rf.Box([0], [10]))


def test_bad_data_among_many(from_neighbours):
    x = np.arange(200.0)
    with pytest.raises(ValueError, match="Row 7: .*support"):
        rf.RandomField(rf.Exponential(1), marginals=rf.Lognormal(1, 1)).condition(
            rf.Observations(x, np.where(x == 7, -1, 1))
        )
    smooth, data = rf.RandomField(rf.SquaredExponential(30)), rf.Observations(x, np.sin(x))
    for call in (
        lambda: rf.krige(smooth, data, [3.5]),
        lambda: rf.sampler(smooth.condition(data), [3.5]),
    ):
        with pytest.raises(ValueError, match="singular"):
            call()
    with pytest.raises(TypeError, match="with_field"):
        jax.jit(lambda: rf.krige(smooth, data, [3.5], exact=False))()
