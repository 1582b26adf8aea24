"""A lognormal whose coefficient of variation changes with depth, against SciPy's."""

import numpy as np
import pytest
from helpers import assert_within_sampling_error, written_back
from scipy import stats

import rfjax as rf
from rfjax._formats.models.model import read_model

Z = np.array([0.0, -5.0, -10.0])
MEAN, STD = 20 * np.exp(-0.1 * Z), 12 * np.exp(0.05 * Z)


def soil(kernel):
    trends = rf.ExponentialTrend(20, [-0.1]), rf.ExponentialTrend(12, [0.05])
    return rf.RandomField(kernel, *trends, rf.Lognormal(1, 1), gaussian_kernel=True)


def lognormal(mean, std):
    sigma = np.sqrt(np.log1p((std / mean) ** 2))
    return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))


@pytest.mark.slow
def test_samples_kriging_and_the_likelihood_have_each_depths_distribution():
    field = soil(rf.Triangular(1.0))
    for source in (rf.sampler(field, Z), rf.eole(field, Z, terms=3).at(Z)):
        shares = lognormal(MEAN, STD).cdf(source.sample(0, count=4000)[..., 0])
        assert_within_sampling_error(shares < 0.1, 0.1)
        assert_within_sampling_error(shares, 0.5)
    mean, covariance = rf.krige(field, rf.Observations([-2.5], [30.0], 3.0), Z)
    np.testing.assert_allclose([mean.ravel(), np.sqrt(covariance.ravel())], [MEAN, STD], rtol=1e-6)
    values = np.array([9.0, 40, 50])
    expected = lognormal(MEAN, STD).logpdf(values).sum()
    assert rf.log_likelihood(field, rf.Observations(Z, values)) == pytest.approx(expected)
    x = np.linspace(1e-3, 400, 40_000)[:, None]
    densities = lognormal(MEAN, STD).pdf(x) * stats.norm.pdf(values, x, 4) * (x[1] - x[0])
    noisy = rf.log_likelihood(field, rf.Observations(Z, values, 4.0))
    assert noisy == pytest.approx(np.log(densities.sum(axis=0)).sum(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_a_fit_from_placeholders_finds_both_trends(reml):
    z = np.linspace(-10, 0, 300)
    values = lognormal(20 * np.exp(-0.1 * z), 12 * np.exp(0.05 * z)).rvs(random_state=0)
    flat = rf.ExponentialTrend(1, [0])
    start = rf.RandomField(rf.Nugget(), flat, flat, rf.Lognormal(1, 1), gaussian_kernel=True)
    fit = rf.calibrate(start, rf.Observations(z, values), reml=reml)
    for name, truth in zip(fit.estimates, [20, -0.1, 12, 0.05], strict=True):
        assert abs(fit.estimates[name] - truth) < 3.5 * fit.standard_errors[name]
    with pytest.raises(ValueError, match="far from the data"):
        rf.calibrate(start, rf.Observations(z + 300, values))


def test_the_kernel_must_be_that_of_the_gaussian_field():
    with pytest.warns(rf.RandomFieldWarning, match="gaussian_kernel=True"):
        field = rf.RandomField(
            rf.Exponential(1), std=rf.LinearTrend(3, [1]), marginals=rf.Lognormal(9, 1)
        )
    with pytest.raises(ValueError, match="not valid at"):
        rf.sampler(field, [-5.0])


def test_a_model_file_keeps_its_trends_and_its_unit(tmp_path):
    (tmp_path / "a.toml").write_text(
        'correlation = { kernel = "exponential", length = 1.0, gaussian = true }\n[[component]]\n'
        'name = "qc"\ndistribution = "lognormal"\nmean = 20\nstd = 12\nunit = "MPa"\n'
        "log_mean_gradient = [-0.1]\nlog_std_gradient = [0.05]\n"
    )
    (tmp_path / "b.toml").write_text(written_back(read_model(tmp_path / "a.toml"), 1))
    [layer] = read_model(tmp_path / "b.toml").layers
    found = [[trend[0]([z]) for z in Z] for trend in (layer.field.mean, layer.field.std)]
    np.testing.assert_allclose(found, [MEAN, STD])
    assert layer.units == ["MPa"]
