"""Censored values, against truncated normals, quadrature and rejection sampling."""

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error, finite_difference
from scipy import integrate, optimize, stats

import rfjax as rf
from rfjax._fields.preparation import transform_of
from rfjax._gaussian.readings.observations import as_data
from rfjax._gaussian.readings.readings import Readings
from rfjax._gaussian.readings.tilted_moments import Cavity, tilted
from rfjax._numerics.special.truncated import truncated_moments, truncated_quantile

SAND = rf.RandomField(rf.Exponential(3.0), mean=30, std=10)
REFUSAL = rf.Observations([0.0], [50.0], censored=[1])


def test_one_refusal_gives_a_truncated_normal():
    truncated = stats.truncnorm(2, np.inf, 30, 10)
    rho = np.exp([0, -1 / 3])
    mean, covariance = rf.krige(SAND, REFUSAL, [0.0, 1.0])
    np.testing.assert_allclose(mean.ravel(), 30 + rho * (truncated.mean() - 30), rtol=1e-5)
    variances = 100 + rho**2 * (truncated.var() - 100)
    np.testing.assert_allclose(covariance.ravel(), variances, rtol=1e-4)
    assert rf.log_likelihood(SAND, REFUSAL) == pytest.approx(stats.norm.logsf(2), rel=1e-6)
    samples = rf.sampler(SAND.condition(REFUSAL), [0.0, 1.0]).sample(0, 4000)[..., 0]
    assert_within_sampling_error((samples - mean.ravel()) ** 2, variances)


@pytest.mark.parametrize("gap", [-12, -3, 0, 3, 7.9, 8.1, 30])
@pytest.mark.parametrize("width", [0.01, 60])
def test_a_truncated_normal_holds_in_both_tails(gap, width):
    limits = np.array([gap, gap + width], float)
    x = np.linspace(gap, gap + min(width, max(-gap, 0) + 9), 200_001)
    weights = np.exp(-(x**2) / 2 + np.clip(0, *limits) ** 2 / 2)
    weights[[0, -1]] /= 2
    expected = np.average(x, weights=weights)
    mean, variance, _ = truncated_moments(*limits)
    assert mean == pytest.approx(expected, rel=1e-5, abs=1e-9)
    assert variance == pytest.approx(np.average((x - expected) ** 2, weights=weights), rel=2e-3)
    for score in (-4.0, 0.3, 4.0):
        exact = stats.truncnorm.ppf(stats.norm.cdf(score), *limits)
        # Past 7.5 stds a quantile's distance from the limit may be off by up to an eighth.
        allowed = 1e-8 if -7.5 < gap < 7.5 else np.abs(exact - limits).min() / 8
        assert truncated_quantile(*limits, score) == pytest.approx(exact, abs=allowed)


def test_the_quadrature_of_a_noisy_bound_against_a_fine_grid():
    marginal = rf.Lognormal(30, 25)
    grid = np.meshgrid([5, 50.0], [0.05, 3, 30.0], [1, -1], [-2, 0.5, 2.0], [0.02, 1.0])
    value, noise, side, mean, variance = (x.ravel() for x in grid)
    data = as_data(rf.Observations(np.arange(len(value)), value, noise, censored=side))
    transform = transform_of(rf.RandomField(rf.Nugget(), marginals=marginal))
    found = jax.jit(lambda: tilted(Readings.of(transform, data), Cavity(mean, variance)))()
    z = np.linspace(-10, 10, 60_001)[:, None]
    margin = side * (np.asarray(marginal.from_normal(z)) - value) / noise
    mass = stats.norm.pdf(z, mean, np.sqrt(variance)) * stats.norm.cdf(margin) * (z[1] - z[0])
    likely = mass.sum(axis=0) > 1e-9
    total = mass[:, likely].sum(axis=0)
    centre = (z * mass[:, likely]).sum(axis=0) / total
    spread = ((z - centre) ** 2 * mass[:, likely]).sum(axis=0) / total
    np.testing.assert_allclose(found.log_density[likely], np.log(total), atol=2e-3)
    np.testing.assert_array_less(np.abs(found.mean[likely] - centre), 0.005 * np.sqrt(spread))
    np.testing.assert_allclose(found.variance[likely], spread, rtol=0.01)


@pytest.mark.parametrize(
    "length, step, noise", [(3, 1, 0), (3, 0.02, 0), (3, 0.1, 0.2), (300, 0.1, 0)]
)
def test_many_bounds_close_together_keep_the_spread_of_an_average(length, step, noise):
    x = step * np.arange(12)
    random = np.random.default_rng(0)
    factor = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / length))
    fields = random.standard_normal((400_000, len(x))) @ factor.T
    kept = fields[(fields + noise * random.standard_normal(fields.shape) > 0.3).all(axis=1)]
    data = rf.Observations(x, np.full(len(x), 0.3), noise, censored=np.ones(len(x)))
    covariance = rf.RandomField(rf.Exponential(float(length))).condition(data).covariance(x)
    # The covariance comes from 4,096 samples, which give a std to 1.3%.
    assert np.sqrt(covariance.mean()) == pytest.approx(kept.mean(axis=1).std(), rel=0.03)


@pytest.mark.slow
def test_the_likelihood_of_a_noisy_lognormal_bound_and_its_gradient():
    data = rf.Observations([0.0, 50.0], [50.0, 0.0], 4.0, censored=[1, 1])

    @jax.jit
    def log_likelihood(moments):
        field = rf.RandomField(
            rf.Triangular(1.0), marginals=rf.Lognormal(*moments), gaussian_kernel=True
        )
        return rf.log_likelihood(field, data)

    def by_quadrature(moments):
        sigma = np.sqrt(np.log1p((moments[1] / moments[0]) ** 2))
        soil = stats.lognorm(sigma, scale=moments[0] * np.exp(-(sigma**2) / 2))
        parts = (
            integrate.quad(
                lambda x, bound=bound: soil.pdf(x) * stats.norm.sf(bound, x, 4), 0, 900, points=[50]
            )[0]
            for bound in (50, 0)
        )
        return sum(map(np.log, parts))

    moments = np.array([30.0, 15.0])
    assert log_likelihood(moments) == pytest.approx(by_quadrature(moments), abs=1e-4)
    slopes = finite_difference(by_quadrature, moments, 1e-3)
    np.testing.assert_allclose(jax.grad(log_likelihood)(moments), slopes, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_and_a_posterior_with_refusals_agree_with_the_tobit_model():
    truth = np.random.default_rng(1).normal(52, 12, 60)
    refused = truth > 50
    data = rf.Observations(np.arange(60), np.minimum(truth, 50), censored=refused * 1)

    def log_likelihood(mean, std):
        exact = stats.norm.logpdf(truth[~refused, None, None], mean, std).sum(axis=0)
        return exact + refused.sum() * stats.norm.logsf(50, mean, std)

    best = optimize.minimize(lambda x: -log_likelihood(*x).item(), [50, 10], method="Nelder-Mead").x
    field = rf.RandomField(rf.Nugget())
    fit = rf.calibrate(field, data)
    np.testing.assert_allclose([fit.estimates["mean"], fit.estimates["std"]], best, rtol=1e-3)

    mean, std = np.meshgrid(np.linspace(30, 90, 200), np.geomspace(4, 50, 200))
    weights = np.exp(log_likelihood(mean, std))  # with priors that are flat in the mean and log std
    centre = np.average(mean, weights=weights)
    variance = np.average((mean - centre) ** 2 + std**2, weights=weights)
    samples = rf.sampler(rf.posterior(field, data), [500.0]).sample(0, 20_000).ravel()
    # The posterior is worth about 1,000 draws, which give its mean to 3% of its std of 2.
    assert_within_sampling_error(samples, centre, bias=0.3)
    assert_within_sampling_error((samples - centre) ** 2, variance, bias=0.05 * variance)


@pytest.mark.slow
def test_bounds_that_say_nothing_or_the_impossible():
    field = rf.RandomField(rf.Exponential(3.0), marginals=rf.Lognormal(30, 10))
    assert rf.log_likelihood(field, rf.Observations([0.0], [0.0], censored=[1])) == pytest.approx(
        0, abs=1e-9
    )
    with pytest.raises(ValueError, match="Row 0.*support"):
        field.condition(rf.Observations([0.0], [-1.0], censored=[-1]))
    with pytest.warns(rf.RandomFieldWarning, match="Row 1 .*outlier"):
        SAND.condition(rf.Observations([0.0, 0.001], [20.0, 50.0], censored=[0, 1]))
    with pytest.raises(ValueError, match="only a bound"):
        rf.calibrate(SAND, rf.Observations([0, 5, 9], [50, 51, 50], censored=[1, 1, 1]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"censored": [True, False]}, "give the side"),
        ({"censored": [2, 0]}, r"\+1, −1 or 0"),
        ({"censored": [1]}, "shape"),
        ({"censored": [0, 1]}, "Row 1: a censored value is NaN"),
        ({"holes": ["a"]}, "one name for each"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rf.Observations([0, 1], [5.0, np.nan], **options)


def test_a_table_gives_bounds_and_holes(tmp_path):
    (tmp_path / "a.csv").write_text("Borehole;x;y;N\nBH1;0;-1;> 50\n;0;-2;12,5\nBH2;9;-1;<=0,5\n")
    data = rf.read_observations(tmp_path / "a.csv", ["N"])
    assert data.values.ravel().tolist() == [50, 12.5, 0.5]
    assert data.censored.ravel().tolist() == [1, 0, -1]
    assert data.holes.tolist() == ["BH1", "BH1", "BH2"]
