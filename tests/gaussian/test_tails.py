"""The tails of samples given bounds and noisy readings, against quadrature and rejection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import few_terms, finite_difference
from scipy import special, stats

import rfjax as rf
from benchmarks import tails
from rfjax._gaussian.plan import forcing
from rfjax._gaussian.readings import hidden

F, Data = rf.RandomField, rf.Observations
CLAY = F(rf.Exponential(2.0), marginals=rf.Lognormal(40, 10))
Z = np.linspace(-9, 9, 90_001)


def assert_rate(events, probability, count=None, factor=1.0):
    """Within four sampling errors, beyond this factor."""
    error = 4 * np.sqrt(probability / (count or len(events)))
    assert probability / factor - error < np.mean(events) < probability * factor + error


def lognormal(mean, std):
    sigma = np.sqrt(np.log1p((std / mean) ** 2))
    return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))


def at_scores(result, scores):
    """The values at one reading, whose variable is the last."""
    return np.ravel(result(np.outer(scores, np.eye(result.terms)[-1]))[:, 0])


@few_terms
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    "route",
    [
        lambda field, data: rf.sampler(field.condition(data), [0, 1]),
        lambda field, data: rf.ole(field.condition(data), [0, 1]).at([0]),
        lambda field, data: rf.ole(field, [0, 1]).condition(data).at([0]),
    ],
    ids=["sampler", "field", "expansion"],
)
def test_one_bound_gives_the_truncated_distribution(route, precision):
    with jax.enable_x64(precision == "float64"):
        field = F(rf.Exponential(2.0), marginals=rf.Lognormal(40, 10))
        result = route(field, Data([0.0], [25.0], censored=[-1]))
        found = at_scores(result, special.ndtri([1e-2, 1e-3, 1e-6]))
        samples = np.asarray(result.sample(0, 20_000)[:, 0])
    soil = lognormal(40, 10)
    np.testing.assert_allclose(found[:2], [16.91, 14.63], atol=0.006)
    np.testing.assert_allclose(soil.cdf(found) / soil.cdf(25), [1e-2, 1e-3, 1e-6], rtol=0.01)
    assert samples.max() < 25


@pytest.mark.parametrize(
    "marginal, reading, options",
    [
        (rf.Lognormal(40, 12), 40, {"noise": 4}),
        (rf.Lognormal(40, 24), 90, {"noise": 20}),
        pytest.param(rf.Lognormal(40, 24), 15, {"noise": 5}, marks=pytest.mark.slow),
        (rf.Normal(40, 12), 30, {"relative_noise": 0.3}),
        pytest.param(rf.Gamma(40, 20), 30, {"relative_noise": 0.2}, marks=pytest.mark.slow),
        (rf.Lognormal(40, 12), 30, {"noise": 3, "censored": [-1]}),
        pytest.param(
            rf.Lognormal(40, 12), 50, {"noise": 0.6, "censored": [1]}, marks=pytest.mark.slow
        ),
    ],
)
def test_one_noisy_reading_has_both_its_tails(marginal, reading, options):
    values = np.asarray(marginal.from_normal(Z))
    if "noise" in options:
        errors = (reading - values) / options["noise"]
        scale = options["noise"]
    else:
        errors = np.log(reading / np.maximum(values, 1e-99)) / options["relative_noise"]
        scale = reading * options["relative_noise"]
    side = options.get("censored", [0])[0]
    likelihood = stats.norm.cdf(-side * errors) if side else stats.norm.pdf(errors) / scale
    masses = stats.norm.pdf(Z) * likelihood * (Z[1] - Z[0])
    field, data = F(rf.Exponential(2.0), marginals=marginal), Data([0], [reading], **options)
    assert np.exp(rf.log_likelihood(field, data)) == pytest.approx(masses.sum(), rel=1e-3)
    levels = np.array([1e-3, 1e-4, 1e-5])
    sampler = rf.sampler(field.condition(data), [0])
    limits = np.interp([*levels, *(1 - levels)], np.cumsum(masses) / masses.sum(), Z)
    # Z is linear in all variables but the last.
    scores = np.linspace(-6, 6, 2401)
    z = np.asarray(marginal.to_normal(at_scores(sampler, scores)))
    spread = np.linalg.norm(marginal.to_normal(sampler(np.eye(sampler.terms)[:-1])) - z[1200])
    below = special.ndtr((limits[:, None] - z) / spread) @ special.softmax(-(scores**2) / 2)
    np.testing.assert_allclose([below[:3], 1 - below[3:]], [levels, levels], rtol=0.2)


@pytest.mark.usefixtures("optimized")
def test_the_mean_of_ten_close_bounds():
    x = 0.2 * np.arange(10)
    data = Data(x, np.full(10, 30.0), censored=np.full(10, -1))
    samples = np.asarray(rf.sampler(CLAY.condition(data), x).sample(0, 200_000))[..., 0]
    assert_rate(samples.mean(axis=1) < 16.38, 1e-3)
    assert samples.max() < 30


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("site", [tails.Site(30, 24, 30, 0), tails.Site(12, 0, 20, 0.4, 0.5)])
def test_points_averages_and_extremes_along_a_sounding(site):
    for ratios, errors in tails.ratios(site, 8000 if site.noise else 4000).values():
        np.testing.assert_array_less(np.abs(ratios - 1), 0.1 + 4 * errors / np.sqrt(ratios))


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_bounds_of_two_components_in_a_smooth_field_against_rejection():
    random = np.random.default_rng(0)
    points = np.vstack([random.uniform(0, 3, (24, 2)), [[4.0, 1.0]]])
    field = F(rf.Separable(rf.SquaredExponential(5.0), -0.6))
    prior = np.asarray(field.covariance(points)).reshape(50, 50)
    draws = random.multivariate_normal(np.zeros(50), prior, 600_000, method="eigh").reshape(
        -1, 25, 2
    )
    kept = draws[(draws[:, :24, 0] < 0).all(axis=1) & (draws[:, :24, 1] > -0.5).all(axis=1)]
    data = Data(points[:24], np.tile([0, -0.5], (24, 1)), censored=np.tile([-1, 1], (24, 1)))
    samples = np.asarray(rf.sampler(field.condition(data), points).sample(0, 60_000))
    assert samples[:, :24, 0].max() < 0 < samples[:, :24, 1].min() + 0.5
    for of in (lambda z: z[:, 24, 0], lambda z: z[..., 0].mean(1), lambda z: -z[..., 1].max(1)):
        assert_rate(of(samples) < np.quantile(of(kept), 3e-3), 3e-3, 1 / (1 / 6e4 + 1 / len(kept)))


@pytest.mark.usefixtures("optimized")
def test_float32_has_the_tail_at_close_bounds_or_refuses_them(float32):
    x = np.linspace(0, 5, 21)
    data = Data(x, np.full(21, 45.0), censored=np.ones(21))
    with pytest.raises(ValueError, match="Rows .*round-off would decide.*float64"):
        F(rf.Matern(3.0, 2.5), mean=40, std=10).condition(data)
    field = F(rf.Matern(2.0, 1.5), mean=40, std=10)
    prior = np.asarray(field.covariance(x), np.float64)[:, 0, :, 0]
    draws = 40 + np.random.default_rng(0).normal(size=(10**6, 21)) @ np.linalg.cholesky(prior).T
    kept = draws[(draws > 45).all(axis=1)]
    samples = np.asarray(rf.sampler(field.condition(data), x).sample(0, 40_000))[..., 0]
    assert samples.min() > 45
    for of in (np.mean, np.min):
        events = of(samples, axis=1) < np.quantile(of(kept, axis=1), 0.01)
        assert_rate(events, 0.01, 1 / (1 / len(samples) + 1 / len(kept)))


def test_float32_keeps_within_a_narrow_interval(float32):
    field = F(rf.Exponential(2.0), mean=40, std=10)
    given = field.condition(Data([0, 0], [50, 50.1], censored=[1, -1]))
    samples = np.asarray(rf.sampler(given, [0, 0.5, 1, 3]).sample(0, 20_000)[:, 0])
    assert 50 <= samples.min() < 50.002 and 50.098 < samples.max() <= 50.1


def test_a_drift_goes_on_past_its_bounds():
    z = np.arange(1.0, 11)
    values = np.array([9, 12, 22.5, 26, 29, 39, 43, 50, 50, 50])
    field, data = F(rf.Exponential(0.5), mean=35, std=3), Data(z, values, censored=1 * (z > 7))
    mean, variance = rf.krige(field, data, [10.0], "linear")
    # By rejection, under a prior on the drift that is as good as flat.
    prior = 9 * np.exp(-np.abs(z[:, None] - z) / 0.5) + 1e7 * (1 + np.outer(z, z))
    weights = np.linalg.solve(prior[:7, :7], prior[:7, 7:]).T
    spread = prior[7:, 7:] - weights @ prior[:7, 7:]
    given = stats.multivariate_normal(weights @ values[:7], (spread + spread.T) / 2)
    draws = given.rvs(400_000, np.random.default_rng(0))
    kept = draws[(draws > 50).all(axis=1), 2]
    assert mean.item() == pytest.approx(kept.mean(), abs=0.1)
    assert np.sqrt(variance.item()) == pytest.approx(kept.std(), rel=0.02)
    with pytest.raises(ValueError, match="only bounds"):
        field.condition(Data(z, values, censored=np.ones(10)), unknown_mean=True)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [True, False])
def test_a_drift_far_from_the_mean_through_noisy_readings(exact):
    values = [14, 16.5, 28, 33, 38.5, 63.5, 77.5, 110, 156.5, 191]
    field = F(rf.Exponential(0.5), marginals=rf.Lognormal(50, 5), gaussian_kernel=True)
    mean, variance = rf.krige(
        field, Data(np.arange(1.0, 11), values, 3), [1.0], "linear", exact=exact
    )
    # By importance sampling from a wide distribution at the readings.
    z, sigma = np.arange(1.0, 11), np.sqrt(np.log1p(0.01))
    prior = sigma**2 * np.exp(-np.abs(z[:, None] - z) / 0.5) + 1e4 * (1 + np.outer(z, z))
    precision = np.diag((np.array(values) / 3) ** 2)
    spread = np.linalg.inv(np.linalg.inv(prior) + precision)
    proposal = stats.multivariate_t(spread @ precision @ np.log(values), 1.2 * spread, 10, seed=0)
    logs = proposal.rvs(200_000)
    weights = stats.multivariate_normal(cov=prior).logpdf(logs) - proposal.logpdf(logs)
    weights = special.softmax(weights + stats.norm.logpdf(values, np.exp(logs), 3).sum(axis=1))
    expected = weights @ np.exp(logs[:, 0])
    assert mean.item() == pytest.approx(expected, abs=0.05)
    assert variance.item() == pytest.approx(
        weights @ (np.exp(logs[:, 0]) - expected) ** 2, rel=0.04
    )


def test_a_hole_between_holes_that_all_met_refusal():
    points = np.array([[x, z] for x in range(0, 13, 3) for z in (1, 2, 3)], float)
    is_bound = points[:, 0] != 6
    field = F(rf.Exponential([60.0, 4.0]), mean=45, std=10)
    result = rf.cross_validate(
        field, Data(points, np.where(is_bound, 50, 58), censored=1 * is_bound)
    )
    lags = (points[:, None] - points) / [60, 4]
    prior = stats.multivariate_normal(np.full(15, 45), 100 * np.exp(-np.linalg.norm(lags, axis=-1)))
    draws = prior.rvs(500_000, np.random.default_rng(0))
    kept = draws[(draws[:, is_bound] > 50).all(axis=1), 6]
    found = [table[6, 0] for table in (result.lower, result.median, result.upper)]
    # 4,096 samples give the upper quantile to 0.25.
    np.testing.assert_allclose(found, np.quantile(kept, [0.05, 0.5, 0.95]), atol=0.6)
    assert result.probabilities[6, 0] == pytest.approx(np.mean(kept < 58), abs=0.02)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_two_bounds_at_one_point_are_an_interval(precision):
    between = stats.truncnorm(1.4, 1.6, 30, 10)
    with jax.enable_x64(precision == "float64"):
        field = F(rf.Exponential(2.0), mean=30, std=10)
        data = Data([0, 0, 0], [46.0, 44.0, 40.0], censored=[-1, 1, 1])
        _, variance = rf.krige(field, data, [0])
        samples = np.asarray(rf.sampler(field.condition(data), [0]).sample(0, 5000))
        density = np.exp(rf.log_likelihood(field, data))
    assert np.sqrt(variance.item()) == pytest.approx(between.std(), rel=0.03)
    assert 44 < samples.min() < samples.max() < 46
    assert density == pytest.approx(np.diff(stats.norm.cdf([1.4, 1.6])).item(), rel=1e-4)


@pytest.mark.slow
def test_a_noisy_interval_is_one_reading():
    values = lognormal(40, 10).ppf(special.ndtr(Z[20_000:-20_000]))
    masses = stats.norm.pdf(Z[20_000:-20_000]) * (Z[1] - Z[0])
    masses *= stats.norm.cdf(30, values, 2) - stats.norm.cdf(26, values, 2)
    data = Data([0, 0], [26.0, 30.0], 2, censored=[1, -1])
    assert np.exp(rf.log_likelihood(CLAY, data)) == pytest.approx(masses.sum(), rel=1e-3)
    mean, _ = rf.krige(CLAY, data, [0])
    assert mean.item() == pytest.approx(np.average(values, weights=masses), rel=1e-3)


@pytest.mark.parametrize(
    "values, sides, shown",
    [([35, 30], [1, -1], ">35 and <30"), ([35, 30], [1, 0], ">35 and 30")],
)
def test_readings_at_one_point_that_conflict_are_refused(values, sides, shown):
    with pytest.raises(ValueError, match=f"Rows 0 and 1 give readings that conflict, {shown}"):
        Data([0, 0], values, censored=sides)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_readings_in_blocks_and_from_neighbours(monkeypatch):
    monkeypatch.setattr(hidden, "ONE_BLOCK", 16)
    monkeypatch.setattr(hidden, "BLOCK", 16)
    with forcing(kriging=[16]):
        found = tails.ratios(tails.Site(120, 50, 4, 0, 0.3, 5), 2000)
    for ratios, errors in found.values():
        np.testing.assert_array_less(np.abs(ratios - 1), 0.2 + 4 * errors / np.sqrt(ratios))


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("noise", [0.0, 4.0])
def test_a_posterior_draws_the_value_at_a_bound_under_each_mean(noise):
    values, sides = np.array([31.0, 44, 38, 52, 27, 25]), np.array([0, 0, 0, 0, 0, -1])
    field = F(rf.Nugget(), marginals=rf.Lognormal(40, 12), gaussian_kernel=True)
    data = Data(np.arange(6.0), values, noise, censored=sides)
    priors = {"mean": rf.Lognormal(40, 20), "std": rf.Lognormal(12, 6)}
    posterior = rf.posterior(field, data, ["noise"], priors=priors)
    samples = np.asarray(rf.sampler(posterior, [5.0]).sample(0, 40_000)).ravel()

    scores = np.linspace(-4, 4, 41)
    mean, std = np.meshgrid(*(each.from_normal(scores) for each in priors.values()))
    soil = lognormal(mean.ravel(), std.ravel())
    x = np.arange(0.05, 120, 0.1)
    densities = soil.pdf(x[:, None])
    measured, below = soil.pdf(values[:5, None]), x < 25
    if noise:
        measured, below = (
            stats.norm.pdf(values[:5, None], x, noise) @ densities,
            special.ndtr((25 - x) / noise),
        )
    weights = measured.prod(axis=0) * np.outer(*[stats.norm.pdf(scores)] * 2).ravel()
    masses = np.cumsum(below * (densities @ weights))
    low, high = np.interp([1e-3, 0.99], masses / masses[-1], x + 0.05)
    assert_rate(samples < low, 1e-3, factor=1.3)
    assert_rate(samples > high, 1e-2)
    assert noise or samples.max() < 25


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_sample_is_differentiable_in_its_variables_and_in_the_field(noise):
    x = np.linspace(0, 3, 6)
    data = Data(x, [30.0, 30, 41, 36, 30, 50], noise, censored=[-1, -1, 0, 0, -1, 1])
    sampler = rf.sampler(CLAY.condition(data), x + 0.1)
    xi, direction = np.random.default_rng(0).normal(size=(2, sampler.terms))

    def total(p):
        field = F(rf.Exponential(p[0]), marginals=rf.Lognormal(p[1], 10))
        return jnp.sum(sampler.with_field(field.condition(data))(xi + p[2] * direction) ** 2)

    both, p = jax.jit(jax.value_and_grad(total)), np.array([2.0, 40, 0])
    assert both(p)[0] == pytest.approx(np.sum(sampler(xi) ** 2))
    np.testing.assert_allclose(both(p)[1], finite_difference(lambda p: both(p)[0], p), rtol=1e-3)
