"""The posterior and its samples against a closed form, quadrature and an independent chain."""

import functools
import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_within_sampling_error
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import rfjax as rf
from benchmarks.fits import oysand, posterior_tails
from benchmarks.fits.posterior_tails import around


def assert_share(hits, expected, bias, error_of_draws):
    error = np.sqrt(expected * (1 - expected) / len(hits) + error_of_draws**2)
    bound = 3 * error + bias * expected
    assert abs(np.mean(hits) - expected) < bound


def tail_of_the_average(sampler):
    """Terms whose mean is the probability below a limit. Each draw's field is normal."""
    parameters = sampler._parameter_terms
    first = 1.6 * np.asarray(rf.draw(0, 40_000, parameters))
    weights = np.prod(stats.norm.pdf(first) / stats.norm.pdf(first, scale=1.6), axis=1)

    @jax.jit
    def moments(rest):
        means, pull_back = jax.vjp(
            lambda x: sampler(jnp.hstack([first, x])).mean(axis=(1, 2)), rest
        )
        return means, jnp.linalg.norm(pull_back(jnp.ones_like(means))[0], axis=1)

    means, stds = moments(np.zeros((len(first), sampler.terms - parameters)))
    return lambda limit: weights * stats.norm.cdf(limit, means, stds)


@pytest.mark.parametrize(
    ("count", "five_percent", "rare"),
    [
        (5, 2.335, 7.858),
        pytest.param(10, 1.923, 4.507, marks=pytest.mark.slow),
        pytest.param(20, 1.772, 3.668, marks=pytest.mark.slow),
    ],
)
def test_a_new_value_follows_students_t(count, five_percent, rare):
    values = np.random.default_rng(count).normal(30, 4, count)
    mean, std = values.mean(), values.std(ddof=1)
    flat = {"mean": rf.Normal(30, 1e4), "std": around(std, 12)}
    posterior = rf.posterior(
        rf.RandomField(rf.Nugget()), rf.Observations(np.arange(count), values), priors=flat
    )
    below = tail_of_the_average(rf.sampler(posterior, [-1.0]))
    rarest = stats.t(count - 1).isf(1e-4) * np.sqrt(1 + 1 / count)
    for stds, probability in ((five_percent, 0.05), (rare, 1e-3), (rarest, 1e-4)):
        assert_within_sampling_error(below(mean - stds * std) / probability, 1, bias=0.02)
    low, high = posterior.intervals(0.9)["mean"]
    inside = np.diff(stats.t(count - 1, mean, std / np.sqrt(count)).cdf([low, high]))
    assert abs(inside - 0.9) < 4 * np.sqrt(0.09 / 1500)


SITES = np.array([0.0, 1, 2, 3, 10, 11, 12, 30, 31])[:, None]
VALUES = np.array([28.1, 29.5, 31.9, 30.6, 24.2, 25.9, 25.1, 33.4, 31.0])
REGION = np.linspace(14, 28, 8)[:, None]
PRIORS = {"length": around(4, 1.0), "mean": rf.Normal(30, 20), "std": around(3, 1.0)}


class Quadrature:
    """On a grid of the logarithms of the length and the std. The mean is integrated exactly."""

    def __init__(self, noise):
        scores = np.linspace(-6, 6, 81)
        self.lengths, self.stds = (
            x.ravel() for x in np.meshgrid(4 * np.exp(scores), 3 * np.exp(scores))
        )
        logs, self.centres, self.spreads = np.array(
            [self.given(length, std, noise) for length, std in zip(self.lengths, self.stds)]
        ).T
        logs -= (np.log(self.lengths / 4) ** 2 + np.log(self.stds / 3) ** 2) / 2
        self.weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    @staticmethod
    def given(length, std, noise):
        """The log-likelihood, and the mean and the std of the region's average."""

        def covariance(a, b):
            return std**2 * np.exp(-cdist(a, b) / length) + 20**2

        data = covariance(SITES, SITES) + noise**2 * np.eye(len(SITES))
        cross = covariance(SITES, REGION).mean(axis=1)
        weights, solved = np.linalg.solve(data, np.array([cross, VALUES - 30]).T).T
        log = -(np.linalg.slogdet(data)[1] + solved @ (VALUES - 30)) / 2
        variance = covariance(REGION, REGION).mean() - weights @ cross
        return log, 30 + weights @ (VALUES - 30), np.sqrt(variance)

    def below(self, limit):
        return self.weights @ stats.norm.cdf(limit, self.centres, self.spreads)

    def quantile(self, probability):
        return optimize.brentq(lambda limit: self.below(limit) - probability, -100, 100)


@functools.cache
def line(noise):
    data = rf.Observations(SITES, VALUES, noise)
    posterior = rf.posterior(rf.RandomField(rf.Exponential(1.0)), data, "noise", priors=PRIORS)
    return posterior, rf.sampler(posterior, REGION), Quadrature(noise)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 1.5])
def test_draws_and_the_tail_of_an_average_match_quadrature(noise):
    posterior, sampler, exact = line(noise)
    assert posterior.converged
    for name, grid in (("length", exact.lengths), ("std", exact.stds)):
        mean = exact.weights @ np.log(grid)
        std = np.sqrt(exact.weights @ (np.log(grid) - mean) ** 2)
        logs = np.log(posterior.draws[name])
        assert abs(logs.mean() - mean) < 4 * std / np.sqrt(1500)
        assert abs(logs.std() / std - 1) < 4 / np.sqrt(2 * 1500)
    below = tail_of_the_average(sampler)
    # The bias is that of a few dozen draws of the length.
    for probability, bias in ((0.05, 0.05), (1e-3, 0.15), (1e-4, 0.2)):
        assert_within_sampling_error(below(exact.quantile(probability)) / probability, 1, bias)


@pytest.mark.slow
def test_a_sill_with_a_prior_keeps_the_tail_of_the_std():
    kernel = rf.Coregionalization([rf.Exponential(1.0)], [1.0])
    priors = {"length": PRIORS["length"], "mean": PRIORS["mean"], "sills": around(9, 2.0)}
    posterior = rf.posterior(rf.RandomField(kernel), rf.Observations(SITES, VALUES), priors=priors)
    below = tail_of_the_average(rf.sampler(posterior, REGION))
    exact = line(0.0)[2]
    for probability, bias in ((1e-3, 0.15), (1e-4, 0.2)):
        assert_within_sampling_error(below(exact.quantile(probability)) / probability, 1, bias)


@pytest.mark.slow
def test_tails_with_a_length_for_each_axis_match_quadrature():
    """Here rare failures come from one long and one short length."""
    site = posterior_tails.Site(holes=3, readings=10, dimension=2, noise=0.0, seed=1)
    limits = posterior_tails.exact_limits(site)
    samplers = [posterior_tails.sampler_of(site, key) for key in range(6)]
    found = np.array([posterior_tails.probabilities(each, limits) for each in samplers])
    assert_within_sampling_error(found / posterior_tails.PROBABILITIES, 1, bias=0.1)

    g = jax.jit(lambda xi: samplers[0](xi)[:, 0, 0] - limits[0, 2])
    results = [rf.reliability.subset(seed, g, samplers[0]) for seed in range(8)]
    assert_within_sampling_error([x.probability / found[0, 0, 2] for x in results], 1, bias=0.05)


@pytest.mark.slow
def test_tails_of_30_noisy_values_match_quadrature_for_every_key():
    """In a part of this posterior the noise explains the data, and the std is close to 0."""
    site = posterior_tails.Site(holes=3, readings=10, dimension=2, noise=1.5, seed=13)
    limits = posterior_tails.exact_limits(site)
    for key in range(3):
        found = posterior_tails.probabilities(posterior_tails.sampler_of(site, key), limits)
        assert (
            np.abs(np.log(found / posterior_tails.PROBABILITIES)) < np.log([1.3, 1.3, 1.5])
        ).all()


def tail_ratios(sampler, responses, logs, means, stds, probability):
    """The sampler's probabilities over those of a quadrature, in both tails of each response."""
    weights = special.softmax(logs)
    shares, own_means, own_stds = posterior_tails.as_mixture(sampler, responses)
    ratios = []
    for i, sign in itertools.product(range(means.shape[1]), (1, -1)):
        exact = stats.norm(sign * means[:, i], stds[:, i])
        limit = optimize.brentq(lambda x, f=exact: weights @ f.cdf(x) - probability, -1e3, 1e3)
        ratios.append(shares @ stats.norm.cdf(limit, sign * own_means[:, i], own_stds[:, i]))
    return np.array(ratios) / probability


def kriged(covariance, centres, values, noise=0.0):
    """For a stack of normal models of the data and some targets: the log-likelihood, and the means
    and stds of the first target and of the average of the others."""
    count = len(values)
    sums = scipy.linalg.block_diag([[1]], np.ones((covariance.shape[1] - count - 1, 1)))
    sums /= sums.sum(axis=0)
    among = covariance[:, :count, :count] + noise**2 * np.eye(count)
    cross = covariance[:, :count, count:] @ sums
    residuals = values - centres[:, None]
    solved = np.linalg.solve(among, np.dstack([residuals, cross]))
    logs = -(np.linalg.slogdet(among)[1] + np.sum(residuals * solved[..., 0], axis=1)) / 2
    variances = np.sum(covariance[:, count:, count:] @ sums * sums, axis=1)
    variances -= np.sum(cross * solved[..., 1:], axis=1)
    return logs, centres[:, None] + np.sum(cross * solved[..., :1], axis=1), np.sqrt(variances)


def first_and_average(values):
    return np.column_stack([values[:, 0, 0], values[:, 1:, 0].mean(axis=1)])


def on_a_grid(*axes):
    return [x.ravel() for x in np.meshgrid(*axes)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "priors",
    [
        {"length": stats.invgamma(1.5, scale=3), "std": stats.halfcauchy(scale=3)},
        {"mean": rf.Uniform(22, 34)},
        {"scale_of_fluctuation": stats.halfcauchy(scale=8), "mean": rf.Lognormal(25, 10)},
    ],
    ids=["heavy tails", "a bounded mean", "a skewed mean"],
)
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_any_proper_prior_gives_the_tails_of_quadrature(priors, noise):
    """With the larger noise, which is known, that may explain all of the data."""
    logs = {"length": stats.lognorm(1, scale=4), "std": stats.lognorm(1, scale=3)}
    exact = logs | {"mean": stats.norm(30, 20)} | priors
    if "scale_of_fluctuation" in priors:
        exact |= {"length": stats.halfcauchy(scale=4), "mean": stats.lognorm(0.38525, scale=23.212)}
    elif "mean" in priors:
        exact["mean"] = stats.uniform(22, 12)
    axes = np.geomspace(0.02, 2e4, 36), np.geomspace(0.02, 300, 36), np.linspace(-40, 100, 141)
    if "mean" in priors:
        axes = *axes[:2], np.linspace(*exact["mean"].ppf([1e-6, 1 - 1e-4]), 201)[1::2]
    lengths, stds, means = on_a_grid(*axes)
    points = np.vstack([SITES, [[2.2]], REGION[::2] + 40])
    covariance = stds[:, None, None] ** 2 * np.exp(-cdist(points, points) / lengths[:, None, None])
    logs, *moments = kriged(covariance, means, VALUES, noise)
    logs += exact["length"].logpdf(lengths) + exact["std"].logpdf(stds) + np.log(lengths * stds)
    logs += exact["mean"].logpdf(means)
    kept = logs > logs.max() - 25

    given = {x: PRIORS[x] for x in PRIORS if x != "length" or "scale_of_fluctuation" not in priors}
    data = rf.Observations(SITES, VALUES, noise)
    posterior = rf.posterior(
        rf.RandomField(rf.Exponential(1)), data, "noise", priors=given | priors
    )
    sampler = rf.sampler(posterior, points[len(SITES) :])
    reference = logs[kept], *(x[kept] for x in moments)
    for probability, factor in ((1e-3, 1.3), (1e-4, 1.5)):
        ratios = tail_ratios(sampler, first_and_average, *reference, probability)
        assert np.abs(np.log(ratios)).max() < np.log(factor)


@pytest.mark.slow
@pytest.mark.parametrize("unknown", ["by default", "by given priors", "only the mean"])
def test_twelve_very_skewed_values_have_the_tails_of_their_own_nataf_corrections(unknown):
    values = np.array([14.4, 11.9, 81.9, 57.1, 8.9, 5.4, 143.1, 46.0, 11.0, 2.0, 3.5, 21.0])
    sites = np.arange(0.0, 24, 2)[:, None]
    points = np.vstack([sites, [[4.3]], np.linspace(26, 60, 8)[:, None]])
    a, b, c = on_a_grid(*(np.linspace(-4, 4, count) for count in (21, 61, 41)))
    lengths = 4 * np.exp(a)
    priors = {"length": around(4, 1.0), "mean": around(30, 1.0), "std": around(40, 1.0)}
    means = 30 * np.exp(b)
    variations = 40 * np.exp(c * (unknown != "only the mean")) / means
    if unknown == "by default":  # as the manual has them
        variation = values.std() / values.mean()
        variations = variation * np.exp(1.5 * c)
        b /= 1.5
        means = values.mean() * np.exp(3 * b) * np.hypot(1, variations) / np.hypot(1, variation)
        priors = {"length": priors["length"]}
    correlations = np.exp(-cdist(points, points) / lengths[:, None, None])
    covariance = np.log1p(variations[:, None, None] ** 2 * correlations)
    logs, *moments = kriged(covariance, np.log(means / np.hypot(1, variations)), np.log(values))
    logs -= (a**2 + b**2 + c**2) / 2

    fixed = ["std"] if unknown == "only the mean" and priors.pop("std") else []
    field = rf.RandomField(rf.Exponential(2.0), marginals=rf.Lognormal(30, 40))
    posterior = rf.posterior(field, rf.Observations(sites, values), fixed, priors=priors)
    sampler = rf.sampler(posterior, points[len(sites) :])
    ratios = tail_ratios(sampler, lambda x: first_and_average(np.log(x)), logs, *moments, 1e-3)
    assert np.abs(np.log(ratios)).max() < np.log(1.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lower bounds")
def test_the_default_priors_take_bounds_for_bounds():
    """Taken as values, they would give a mean of 51.4 to 57.5, in the place of about 52 to 78."""
    data = rf.Observations(range(24), [48, 49] + 22 * [50], censored=[0, 0] + 22 * [1])
    low, high = rf.posterior(rf.RandomField(rf.Nugget()), data).intervals(0.9)["mean"]
    means, stds = on_a_grid(np.linspace(45, 300, 2000), np.geomspace(0.2, 300, 200))
    normal = stats.norm(means, stds)
    logs = normal.logpdf(48) + normal.logpdf(49) + 22 * normal.logsf(50)
    mean, std = means[logs.argmax()], stds[logs.argmax()]
    logs += stats.norm.logpdf(means, mean, 10 * std) + stats.norm.logpdf(np.log(stds / std), 0, 2)
    weights = special.softmax(logs)
    assert [weights @ (means < low), weights @ (means > high)] == pytest.approx(
        [0.05] * 2, abs=0.02
    )


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_the_ridge_of_real_soundings_matches_a_long_chain(data, tmp_path):
    table = data / "cpt_oysand_silt.csv"
    model = tmp_path / "soil.toml"
    oysand.fit_along_levels(table, model)
    for found, chains in oysand.shares(model, table, steps=1500).values():
        assert_within_sampling_error(chains / found, 1, bias=0.2)


@pytest.mark.slow
def test_many_vague_parameters_of_the_kernel_give_the_same_tails_for_each_key():
    site = posterior_tails.Site(holes=4, readings=10, dimension=3, noise=0.0, seed=1)
    field = rf.RandomField(0.5 * rf.Exponential([1, 1, 1]) + 0.5 * rf.Exponential([5, 5, 5]))
    data = rf.Observations(site.points, site.values)
    first, other = (rf.sampler(rf.posterior(field, data, key=k), site.targets[2:]) for k in (0, 1))
    weights, *moments = posterior_tails.as_mixture(first, first_and_average)
    ratios = tail_ratios(other, first_and_average, np.log(weights), *moments, 1e-3)
    assert np.abs(np.log(ratios)).max() < np.log(1.3)


def margin(sampler, limit):
    return jax.jit(lambda xi: sampler(xi).mean(axis=(1, 2)) - limit)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "subset"])
def test_failure_probabilities_match_quadrature(method):
    _, sampler, exact = line(0.0)
    g = margin(sampler, exact.quantile(1e-4))
    results = [getattr(rf.reliability, method)(seed, g, sampler) for seed in range(8)]
    assert_within_sampling_error([x.probability / 1e-4 for x in results], 1, bias=0.2)
    shares = results[0].shares()
    assert list(shares) == ["parameters", "field"]
    assert 0.3 < shares["parameters"] < 0.9


@pytest.mark.slow
def test_form_warns_that_it_cannot_move_the_lengths():
    _, sampler, exact = line(0.0)
    with pytest.warns(rf.RandomFieldWarning, match="FORM does not suit"):
        result = rf.reliability.form(margin(sampler, exact.quantile(1e-4)), sampler.terms)
    assert not result.converged


@pytest.mark.slow
def test_the_derivative_in_a_load_matches_quadrature():
    _, sampler, exact = line(0.0)
    limit = exact.quantile(1e-3)
    result = rf.reliability.importance(0, margin(sampler, limit), sampler)
    found = rf.reliability.sensitivity(
        lambda load, xi: sampler(xi).mean(axis=(1, 2)) - load, jnp.array(limit), result
    )
    slope = (exact.below(limit + 1e-3) - exact.below(limit - 1e-3)) / 2e-3
    assert abs(found.derivative - slope) < 3 * found.error + 0.15 * slope


HOLES = np.array([(x, z) for x in (0.0, 8, 20) for z in np.arange(0.5, 6)])
TARGETS = np.array([(x, z) for x in (12.0, 16) for z in (1.0, 2, 3, 4)])
LOGS = {
    "length[x]": (10, 0.8),
    "length[y]": (1, 0.8),
    "mean[c]": (10, 0.5),
    "mean[phi]": (30, 0.5),
    "std[c]": (3, 0.7),
    "std[phi]": (5, 0.7),
    "noise[c]": (0.6, 0.4),
    "noise[phi]": (1.0, 0.4),
}
MEDIANS, WIDTHS = np.array(list(LOGS.values())).T


def exact_model(scores, a, b):
    """The means and the covariance of the logarithms, by the closed form of the Nataf model."""
    lengths, means, stds, _ = (MEDIANS * jnp.exp(WIDTHS * scores[:8])).reshape(4, 2)
    cross = -0.8 + 1.2 * jax.scipy.special.ndtr(scores[8])
    variation = stds / means
    spatial = jnp.exp(-jnp.sqrt(jnp.sum(((a[:, None] - b) / lengths) ** 2, axis=-1) + 1e-300))
    products = jnp.outer(variation, variation) * jnp.array([[1, cross], [cross, 1]])
    return jnp.log(means) - jnp.log1p(variation**2) / 2, jnp.log1p(jnp.kron(spatial, products))


def true_logs(position, readings):
    noise = MEDIANS[6:] * jnp.exp(WIDTHS[6:] * position[6:8])
    return jnp.log(readings + noise * position[9:].reshape(-1, 2))


def exact_chain(readings):
    """Over the parameters and each reading's error, so that no noise is approximated."""

    def log_density(position):
        logs = true_logs(position, readings)
        means, covariance = exact_model(position, HOLES, HOLES)
        field = jax.scipy.stats.multivariate_normal.logpdf(
            (logs - means).ravel(), jnp.zeros(logs.size), covariance
        )
        total = field - logs.sum() - jnp.sum(position**2) / 2
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, tuned), _ = adaptation.run(jax.random.key(0), jnp.zeros(9 + readings.size), 600)
    step = blackjax.nuts(log_density, **tuned).step

    def advance(state, key):
        state, _ = step(key, state)
        return state, state.position

    return jax.lax.scan(advance, state, jax.random.split(jax.random.key(1), 6000))[1]


def exact_samples(chain, readings):
    both = np.vstack([HOLES, TARGETS])

    def samples(pair):
        position, key = pair
        means, covariance = exact_model(position, both, both)
        white = jnp.linalg.solve(
            (factor := jnp.linalg.cholesky(covariance))[: readings.size, : readings.size],
            (true_logs(position, readings) - means).ravel(),
        )
        fresh = jax.random.normal(key, (20, 2 * len(TARGETS)))
        rows = jnp.hstack([jnp.tile(white, (20, 1)), fresh]) @ factor[readings.size :].T
        return jnp.exp(means + rows.reshape(20, -1, 2))

    keys = jax.random.split(jax.random.key(2), len(chain))
    return np.concatenate(jax.lax.map(samples, (chain, keys)))


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_two_lognormals_with_noise_match_a_long_chain():
    kernel = rf.Separable(rf.Exponential([10.0, 1.0]), -0.5)
    soil = rf.RandomField(
        kernel, marginals=[rf.Lognormal(10, 3), rf.Lognormal(30, 5)], names=["c", "phi"]
    )
    readings = np.asarray(rf.sampler(soil, HOLES).sample(3)[0])
    readings = readings + [0.6, 1.0] * np.random.default_rng(0).standard_normal(readings.shape)
    priors = {name: around(*numbers) for name, numbers in LOGS.items()}
    priors["correlation"] = rf.Uniform(-0.8, 0.4)
    posterior = rf.posterior(soil, rf.Observations(HOLES, readings, [0.6, 1.0]), priors=priors)
    chain = exact_chain(readings)

    # Each side is worth a few hundred draws or more.
    error = np.sqrt(2 / 300)
    for name, wanted in zip(priors, np.asarray(chain).T):
        found = np.asarray(priors[name].to_normal(posterior.draws[name]))
        assert abs(found.mean() - wanted.mean()) < 3 * error * wanted.std(), name
        assert abs(found.std() / wanted.std() - 1) < 3 * error / np.sqrt(2), name
    wanted = exact_samples(chain, readings)
    found = np.asarray(rf.sampler(posterior, TARGETS).sample(0, 40_000))
    for summary in (np.mean, np.min):
        for probability, bias in ((0.95, 0.01), (0.05, 0.15), (0.005, 0.3)):
            limits = np.quantile(summary(wanted, axis=1), probability, axis=0)
            # The 20 samples of each step show how the probability varies with the parameters.
            shares = (summary(wanted, axis=1) < limits).reshape(len(chain), 20, 2).mean(axis=1)
            spreads = np.sqrt(np.abs(shares.var(axis=0) - probability * (1 - probability) / 20))
            for hits, spread in zip((summary(found, axis=1) < limits).T, spreads):
                assert_share(hits, probability, bias, error * spread)


@pytest.mark.slow
def test_a_sites_average_has_its_tails_under_a_prior_that_the_data_contradict():
    """Either the mean is far out in its prior, or the std and the length are large."""
    x, far = 3.0 * np.arange(8), np.linspace(40, 400, 24)
    y = 30 + 4 * np.random.default_rng(1).normal(size=8)
    priors = {
        "mean": stats.t(3, 24, 1),
        "std": stats.lognorm(1, scale=4),
        "length": stats.lognorm(1, scale=2),
    }
    posterior = rf.posterior(
        rf.RandomField(rf.Exponential(1.0)), rf.Observations(x, y), priors=priors
    )
    averages = rf.sampler(posterior, far).map(lambda fields: fields.mean(axis=(1, 2)), 0, 300_000)
    levels = np.array([1e-3, 1e-2, 1 - 1e-2, 1 - 1e-3])
    limits = np.quantile(averages, levels)[:, None, None]

    scores = np.linspace(-5, 5, 61)
    mean, std = np.meshgrid(np.linspace(0, 55, 441), 4 * np.exp(scores))
    prior = priors["mean"].pdf(mean) * stats.norm.pdf(scores)[:, None]
    total = below = 0
    for score in scores:
        points = np.append(x, far)
        matrix = np.exp(-np.abs(points[:, None] - points) / (2 * np.exp(score)))
        inverse, cross = np.linalg.inv(matrix[:8, :8]), matrix[:8, 8:].mean(axis=1)
        residuals = y - mean[..., None]
        squares = np.sum(residuals @ inverse * residuals, axis=-1)
        likelihood = np.linalg.det(inverse) ** 0.5 / std**8 * np.exp(-squares / (2 * std**2))
        weights = stats.norm.pdf(score) * prior * likelihood
        spread = std * (matrix[8:, 8:].mean() - cross @ inverse @ cross) ** 0.5
        shares = stats.norm.cdf(limits, mean + residuals @ inverse @ cross, spread)
        total, below = total + weights.sum(), below + np.sum(weights * shares, axis=(1, 2))
    ratios = np.minimum(below / total, 1 - below / total) / np.minimum(levels, 1 - levels)
    # The promised factor of 1.3, and two errors of 300 samples.
    np.testing.assert_array_less(np.abs(np.log(ratios)), np.log(1.3) + 2 / 300**0.5)
