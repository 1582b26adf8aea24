"""Noisy readings of non-normal fields, against quadrature and importance sampling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import few_terms, finite_difference
from scipy import special, stats

import rfjax as rf
from benchmarks.fits import noisy_readings

F, Data = rf.RandomField, rf.Observations
CLAY = F(rf.Exponential(1.0), marginals=rf.Lognormal(10, 3))
Z = np.linspace(-9, 9, 90_001)


def lognormal(z, mean=10, std=3):
    zeta = np.sqrt(np.log1p((std / mean) ** 2))
    return mean * np.exp(zeta * (z - zeta / 2))


def by_quadrature(quantile, reading, noise):
    """The density of one reading, and the mean and the variance of Z given it."""
    joint = stats.norm.pdf(Z) * stats.norm.pdf(reading, quantile(Z), noise) * (Z[1] - Z[0])
    mean = Z @ joint / joint.sum()
    return joint.sum(), mean, (Z - mean) ** 2 @ joint / joint.sum()


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    "reading, mean, std",
    [(0.5, 5.4, 1.06), (4, 6.56, 1.26), (10, 9.72, 1.63), (20, 18.17, 1.96), (-1, 5.01, 0.98)],
)
def test_one_reading(reading, mean, std, precision):
    with jax.enable_x64(precision == "float64"):
        field, data = F(rf.Exponential(1.0), marginals=rf.Lognormal(10, 3)), Data([0], [reading], 2)
        found, variance = rf.krige(field, data, [0])
        density = np.exp(rf.log_likelihood(field, data))
    assert found.item() == pytest.approx(mean, rel=0.003)
    assert variance.item() ** 0.5 == pytest.approx(std, rel=0.04)
    assert density == pytest.approx(by_quadrature(lognormal, reading, 2)[0], rel=1e-4)


@few_terms
@pytest.mark.parametrize(
    "draw",
    [
        lambda data: rf.sampler(CLAY.condition(data), [0, 1]),
        lambda data: rf.ole(CLAY.condition(data), [0, 1]).at([0]),
        lambda data: rf.ole(CLAY, [0, 1]).condition(data).at([0]),
    ],
    ids=["sampler", "field", "expansion"],
)
def test_every_route_draws_from_the_posterior(draw):
    _, mean, variance = by_quadrature(lognormal, 0.5, 2)
    result = draw(Data([0], [0.5], 2))
    # The field is linear in all variables but the last, which gives the value at the reading.
    scores = np.linspace(-6, 6, 241)
    xi = np.vstack([np.outer(scores, np.eye(result.terms)[-1]), np.eye(result.terms)[:-1]])
    z, others = np.split(CLAY.marginals[0].to_normal(result(xi)[:, 0, 0]), [241])
    weights = special.softmax(-(scores**2) / 2)
    spread = weights @ (z - weights @ z) ** 2 + np.sum((others - z[120]) ** 2)
    assert weights @ z == pytest.approx(mean, abs=0.003)
    assert spread == pytest.approx(variance, rel=0.01)


def test_a_warning_of_a_reading_gives_its_place_in_map_coordinates():
    field = F(rf.Exponential(1.0), marginals=rf.Lognormal(50, 5), names="su")
    points = np.array([[571000.0, 7018200.0], [571012.5, 7018234.5]])
    data = Data(points, [50.0, 15.0], [0.5, 0.5])
    place = r"Row 1 of the data may be outliers.* is su at \[571012.5, 7018234.5\]"
    with pytest.warns(rf.RandomFieldWarning, match=place):
        field.condition(data)


@pytest.mark.slow
def test_the_likelihood_is_a_density():
    y = np.linspace(-7, 50, 96)
    pairs = np.stack(np.meshgrid(y, y), -1).reshape(-1, 2)
    one, two = (
        jax.jit(jax.vmap(lambda x, at=at: rf.log_likelihood(CLAY, Data(at, x, 2))))
        for at in ([0.0], [0.0, 0.3])
    )
    assert np.exp(one(y[:, None])).sum() * 0.6 == pytest.approx(1, abs=1e-4)
    assert np.exp(two(pairs)).sum() * 0.6**2 == pytest.approx(1, abs=3e-3)


FAMILIES = {
    "lognormal": (rf.Lognormal(10, 8), lambda z: lognormal(z, 10, 8)),
    "gumbel": (
        rf.Gumbel(10, 3),
        lambda z: 10 - 3 * 6**0.5 / np.pi * (np.log(-special.log_ndtr(z)) + np.euler_gamma),
    ),
    "uniform": (rf.Uniform(4, 16), lambda z: 4 + 12 * special.ndtr(z)),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.usefixtures("optimized")
def test_random_sites_against_importance_sampling(family, seed):
    random, (marginal, quantile) = np.random.default_rng(seed), FAMILIES[family]
    x, length, noise = random.random((20, 2)), random.uniform(0.1, 1), random.uniform(0.2, 2)
    h = np.linalg.norm(x[:, None] - x, axis=-1) / length
    nu, matrix = [(0.5, np.exp(-h)), (1.5, (1 + h) * np.exp(-h))][seed % 2]
    prior = stats.multivariate_normal(cov=matrix, seed=seed)
    y = quantile(prior.rvs()) + noise * random.normal(size=20)
    field, data = (
        F(rf.Matern(length, nu), marginals=marginal, gaussian_kernel=True),
        Data(x, y, noise),
    )
    sampler = rf.sampler(field.condition(data), x)
    centre = marginal.to_normal(sampler(np.zeros(sampler.terms)))[:, 0]
    # The proposal only has to be wide enough: the weights make the reference exact.
    proposal = stats.multivariate_t(
        centre, sampler.covariance(np.arange(20))[:, 0, :, 0], 12, seed=1
    )
    z = proposal.rvs(150_000)
    logs = prior.logpdf(z) + stats.norm.logpdf(y, quantile(z), noise).sum(1) - proposal.logpdf(z)
    weights = special.softmax(logs)
    mean = weights @ quantile(z)
    std, error = np.sqrt(weights @ (quantile(z) - mean) ** 2), 4.5 * np.sqrt(weights @ weights)
    found, variance = rf.krige(field, data, x)
    assert error < 0.1
    np.testing.assert_array_less(np.abs(found[:, 0] - mean) / std, 0.05 + error)
    np.testing.assert_array_less(0.97 - error, np.sqrt(variance[:, 0, 0]) / std)
    np.testing.assert_array_less(np.sqrt(variance[:, 0, 0]) / std, 1.05 + error)
    evidence = special.logsumexp(logs) - np.log(len(z))
    assert rf.log_likelihood(field, data) == pytest.approx(evidence, abs=0.01 * 20 + error)


def site(count=40):
    random, x = np.random.default_rng(0), np.linspace(0, 10, count)
    z = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x))) @ random.normal(size=count)
    return x, lognormal(z) + 2 * random.normal(size=count)


@pytest.mark.slow
def test_neighbours_agree_with_all_the_data():
    data, points = Data(*site(), 2), np.linspace(0, 10, 7)
    whole, local = (rf.krige(CLAY, data, points, True, exact=exact) for exact in (True, False))
    np.testing.assert_allclose(local[0], whole[0], rtol=2e-3)
    np.testing.assert_allclose(local[1], whole[1], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [None, 20])
def test_the_likelihood_of_a_sounding_against_a_markov_recursion(neighbours):
    (x, y), z, shifts = site(), np.linspace(-7, 7, 701), np.linspace(-1, 1, 41)
    rho, belief, logs = np.exp(x[0] - x[1]), stats.norm.pdf(z)[:, None], 0
    step, values = stats.norm.pdf(z[:, None], rho * z, np.sqrt(1 - rho**2)), lognormal(z)[:, None]
    for reading in y:  # a column for each shift of the mean's logarithm
        joint = belief * stats.norm.pdf(reading, values * np.exp(shifts), 2) * (z[1] - z[0])
        belief, logs = step @ joint / joint.sum(axis=0), logs + np.log(joint.sum(axis=0))
    for reml, expected in ((False, logs[20]), (True, special.logsumexp(logs, b=0.05))):
        found = float(rf.log_likelihood(CLAY, Data(x, y, 2), reml=reml, neighbours=neighbours))
        assert found == pytest.approx(expected, abs=0.01 * len(y))  # 1% in each reading's density


@pytest.mark.slow
def test_reml_against_an_integral_over_the_mean():
    data, logs = Data(*site(), 2), np.log(10) + np.linspace(-1, 1, 41)

    def at(mean):
        return rf.log_likelihood(F(CLAY.kernel, marginals=rf.Lognormal(mean, 0.3 * mean)), data)

    integral = special.logsumexp([at(mean) for mean in np.exp(logs)]) + np.log(0.05)
    assert rf.log_likelihood(CLAY, data, reml=True) == pytest.approx(integral, abs=0.1)


@pytest.mark.slow
def test_first_and_second_derivatives():
    x, y = site(6)

    def total(p):
        field = F(rf.Exponential(p[0]), marginals=rf.Lognormal(p[1], p[2]))
        data = Data(x, y - p[4], p[3])
        return rf.log_likelihood(field, data) + sum(map(jnp.sum, rf.krige(field, data, [1.0])))

    p, both = np.array([3.0, 10, 3, 2, 8]), jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(both(p)[1], finite_difference(lambda p: both(p)[0], p), rtol=1e-4)
    second = jax.jit(lambda p: jax.jvp(jax.grad(total), (p,), (p,))[1])(p)
    np.testing.assert_allclose(second, finite_difference(lambda p: both(p)[1], p) @ p, rtol=1e-3)


@pytest.mark.slow
def test_aic_prefers_the_true_marginal():
    y = np.random.default_rng(0).normal(10, np.hypot(2.5, 1), 300)
    data = Data(100.0 * np.arange(300), y, 1.0)
    normal, skewed = (
        rf.calibrate(F(CLAY.kernel, marginals=kind(10, 2)), data, ["length", "noise"], neighbours=1)
        for kind in (rf.Normal, rf.Lognormal)
    )
    values = lognormal(Z[::30], skewed.estimates["mean"], skewed.estimates["std"])
    density = stats.norm.pdf(y[:, None], values) @ stats.norm.pdf(Z[::30]) * 30 * (Z[1] - Z[0])
    assert skewed.log_likelihood == pytest.approx(np.log(density).sum(), abs=1e-3)
    assert normal.aic < skewed.aic


def test_a_reading_that_may_be_noise_or_field_keeps_both():
    field = F(rf.Exponential(1.0), marginals=rf.Lognormal(10, 10))
    values = lognormal(Z, 10, 10)
    weights = stats.norm.pdf(Z) * stats.norm.pdf(100, values, 30)
    expected = np.average(values, weights=weights)
    mean, variance = rf.krige(field, Data([0], [100], 30), [0])
    assert mean.item() == pytest.approx(expected, rel=0.02)
    std = np.sqrt(np.average((values - expected) ** 2, weights=weights))
    assert np.sqrt(variance.item()) == pytest.approx(std, rel=0.04)


def classes(xp):
    return lambda u: xp.where(u < 0.5, 0.0, xp.where(u < 0.8, 1.0, 2.0))


class Censored(rf.Marginal):
    def from_normal(self, z):
        return 5 * jnp.maximum(z, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "marginal, value, noise, message",
    [
        (classes(jnp), 0, 0, "on a step"),
        (classes(np), 1, 0, "on a step"),
        (classes(jnp), 0.5, 0, "between two steps"),
        (classes(jnp), 1, 0.1, "on a step"),
        (Censored(), 0, 0, "on an atom"),
        (rf.Uniform(0, 1), 1, 0, "on a bound .* never reaches"),
        (rf.Lognormal(10, 3), -999, 2, "outside the support"),
    ],
)
def test_values_that_fix_no_gaussian_value_are_refused(marginal, value, noise, message):
    field = F(rf.Exponential(3.0), marginals=marginal, gaussian_kernel=True)
    with pytest.raises(ValueError, match=f"Row 0: .*{message}"):
        field.condition(Data([0], [value], noise))


def test_values_beside_an_atom_and_noisy_ones_on_it_are_taken():
    field = F(rf.Exponential(3.0), marginals=Censored(), gaussian_kernel=True)
    assert rf.krige(field, Data([0], [4]), [0])[0].item() == pytest.approx(4)
    density, _, _ = by_quadrature(lambda z: 5 * np.maximum(z, 0), 0, 1)
    assert np.exp(rf.log_likelihood(field, Data([0], [0], 1))) == pytest.approx(density, rel=0.01)


@pytest.mark.parametrize("xp", [np, jnp])
def test_classes_are_all_that_is_sampled_and_have_the_correlation_asked_for(xp):
    x = rf.sampler(F(rf.Exponential(1.0), marginals=classes(xp)), [0, 0.7]).sample(0, 40_000)
    values, counts = np.unique(x[:, 0], return_counts=True)
    assert values.tolist() == np.unique(x).tolist() == [0, 1, 2]
    np.testing.assert_allclose(counts / 40_000, [0.5, 0.3, 0.2], atol=4.5 * 0.5 / 200)
    assert np.corrcoef(x[..., 0].T)[0, 1] == pytest.approx(np.exp(-0.7), abs=4.5 / 200)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_dense_readings_with_much_noise_keep_their_spread(precision):
    """Under a long correlation, the nearest readings say little of what all of them do."""
    for noise, variation, seed in itertools.product((2.5, 4.0), (0.3, 0.6), range(3)):
        readings = noisy_readings.simulate(100, 100.0, variation, noise, seed)
        with jax.enable_x64(precision == "float64"):
            mean, std = noisy_readings.kriged(readings, 100.0, variation, noise)
        true_mean, true_std = noisy_readings.posterior(readings, 100.0, variation, noise)
        np.testing.assert_array_less(0.98, std / true_std)
        np.testing.assert_array_less(std / true_std, 1.05)
        np.testing.assert_array_less(np.abs(mean - true_mean), 0.1 * true_std)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_kriging_from_neighbours_keeps_the_spread_of_dense_noisy_readings():
    readings = noisy_readings.simulate(100, 100.0, 0.6, 4.0, 4)
    _, std = noisy_readings.kriged(readings, 100.0, 0.6, 4.0, exact=False)
    np.testing.assert_allclose(std, noisy_readings.posterior(readings, 100.0, 0.6, 4.0)[1], 0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_the_gradient_through_the_hidden_values():
    readings = noisy_readings.simulate(30, 50.0, 0.6, 3.0, 1)

    def total(p):
        field = F(rf.Exponential(p[0]), marginals=rf.Lognormal(10, p[1]), gaussian_kernel=True)
        return sum(map(jnp.sum, rf.krige(field, Data(np.arange(30.0), readings, p[2]), [7.5])))

    both = jax.jit(jax.value_and_grad(total))
    p = np.array([50.0, 6, 3])
    np.testing.assert_allclose(both(p)[1], finite_difference(lambda p: both(p)[0], p), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "quantile"),
    [
        ({"marginals": rf.Lognormal(10, 3)}, lambda z: lognormal(z, 40, 12)),
        (
            {"marginals": rf.Gumbel(0, 1), "std": rf.LinearTrend(8.0, [2.0])},
            lambda z: 40 + 12 * (-np.log(-special.log_ndtr(z)) - np.euler_gamma) * 6**0.5 / np.pi,
        ),
    ],
    ids=["mean", "std"],
)
@pytest.mark.slow
def test_the_density_of_a_reading_under_a_trend(options, quantile):
    field = F(rf.Exponential(1.0), mean=rf.LinearTrend(30.0, [5.0]), **options)
    density = np.exp(rf.log_likelihood(field, Data([2.0], [31.0], 3)))
    assert density == pytest.approx(by_quadrature(quantile, 31, 3)[0], rel=1e-4)
