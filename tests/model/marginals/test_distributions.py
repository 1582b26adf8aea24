import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_difference
from scipy import optimize, special, stats

import rfjax as rf
from rfjax._model.marginals.distributions import coarsely_tabulated

Z = np.array([-9, -5, -1.3, 0, 0.4, 5, 9])


def weibull(mean, std):
    def variation(k):
        return stats.weibull_min(k).std() / stats.weibull_min(k).mean() - std / mean

    k = optimize.brentq(variation, 0.3, 200, xtol=1e-14)
    return stats.weibull_min(k, scale=mean / special.gamma(1 + 1 / k))


def beta(mean, std):
    share, total = (mean - 1) / 19, (mean - 1) * (20 - mean) / std**2 - 1
    return stats.beta(share * total, (1 - share) * total, 1, 19)


def truncated(mean, std):
    def frozen(p):
        return stats.truncnorm((5 - p[0]) / p[1], (30 - p[0]) / p[1], *p)

    def miss(p):
        return frozen(p).mean() - mean, frozen(p).std() - std

    return frozen(optimize.root(miss, [mean, std], tol=1e-13).x)


PAIRS = {
    "normal": (rf.Normal, stats.norm),
    "lognormal": (
        rf.Lognormal,
        lambda m, s: stats.lognorm(np.sqrt(np.log1p((s / m) ** 2)), scale=m / np.hypot(1, s / m)),
    ),
    "gumbel": (
        rf.Gumbel,
        lambda m, s: stats.gumbel_r(m - np.euler_gamma * s * 6**0.5 / np.pi, s * 6**0.5 / np.pi),
    ),
    "gamma": (rf.Gamma, lambda m, s: stats.gamma((m / s) ** 2, scale=s**2 / m)),
    "weibull": (rf.Weibull, weibull),
    "beta": (lambda m, s: rf.Beta(m, s, 1, 20), beta),
    "uniform": (rf.Uniform, lambda a, b: stats.uniform(a, b - a)),
    "truncated": (lambda m, s: rf.TruncatedNormal(m, s, 5, 30), truncated),
}


def quantile(frozen, z=Z):
    if frozen.dist.name == "truncnorm":  # SciPy is accurate in its lower tail only, so mirror it
        a, b, location, scale = frozen.args
        upper = -stats.truncnorm.ppf(special.ndtr(-z), -b, -a, -location, scale)
        return np.where(z < 0, frozen.ppf(special.ndtr(z)), upper)
    return np.where(z < 0, frozen.ppf(special.ndtr(z)), frozen.isf(special.ndtr(-z)))


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_quantiles_their_inverse_and_gradients_against_scipy(name):
    make, reference = PAIRS[name]
    parameters = np.array([3.0, 10.0] if name == "uniform" else [10.0, 3.0])

    @jax.jit
    def run(p):
        values = make(*p).from_normal(Z)
        slopes = jax.jacrev(lambda p: make(*p).from_normal(Z))(p)
        return values, slopes, make(*p).to_normal(values[1:-1])

    values, slopes, back = run(parameters)
    np.testing.assert_allclose(values, quantile(reference(*parameters)), rtol=1e-9)
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(back, Z[1:-1], atol=1e-8)
    expected = finite_difference(lambda p: quantile(reference(*p)), parameters, 1e-4)
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["gumbel", "gamma", "weibull", "beta", "truncated"])
def test_tails_in_float32(name, float32):
    make, reference = PAIRS[name]
    values = eqx.filter_jit(lambda g: g.from_normal(Z.tolist()))(make(10.0, 3.0))
    np.testing.assert_allclose(values, quantile(reference(10.0, 3.0)), rtol=2e-4)


@pytest.mark.parametrize("variation", [0.01, 0.05, 1.0, 2.0])
def test_moments_are_the_physical_ones_at_any_spread(variation):
    z, weights = special.roots_hermitenorm(150)
    for make in (rf.Weibull, rf.Gamma):
        values = np.asarray(eqx.filter_jit(lambda g: g.from_normal(z))(make(4, 4 * variation)))
        mean = np.average(values, weights=weights)
        assert mean == pytest.approx(4, rel=1e-7)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert std == pytest.approx(4 * variation, rel=1e-6)


def double_integral(a, b, r):
    z, w = special.roots_hermitenorm(60)
    x, y = (
        quantile(a, z)[:, None],
        quantile(b, np.clip(r * z[:, None] + np.sqrt(1 - r * r) * z, -12, 12)),
    )
    return (w @ (x * y) @ w / w.sum() ** 2 - a.mean() * b.mean()) / (a.std() * b.std())


@pytest.mark.parametrize(
    "first, second",
    [("gamma", "weibull"), ("gumbel", "lognormal"), ("normal", "gamma"), ("normal", "lognormal")],
)
def test_nataf_solves_the_double_integral(first, second):
    targets = np.array([-0.6, 0.1, 0.85])
    gaussian = rf.nataf(PAIRS[first][0](10, 6), PAIRS[second][0](5, 2), targets)
    a, b = PAIRS[first][1](10, 6), PAIRS[second][1](5, 2)
    np.testing.assert_allclose(
        [double_integral(a, b, float(r)) for r in gaussian], targets, atol=1e-7
    )


def test_nataf_closed_forms():
    assert rf.nataf(rf.Lognormal(1, 1), rf.Lognormal(1, 1), np.exp(-1)) == pytest.approx(
        0.4519, abs=5e-5
    )
    assert rf.nataf(rf.Lognormal(10, 3), rf.Lognormal(30, 6), -0.5) == pytest.approx(
        -0.5239, abs=5e-5
    )
    rho = np.array([-1, 0.5, 1])
    uniform = rf.Uniform(0, 1)
    np.testing.assert_allclose(
        rf.nataf(uniform, uniform, rho), 2 * np.sin(np.pi * rho / 6), atol=1e-9
    )


def test_nataf_gradient():
    @jax.jit
    def gaussian(p):
        return rf.nataf(rf.Gumbel(10, 3), rf.Weibull(4, p[0]), p[1])

    p = np.array([1.5, 0.6])
    np.testing.assert_allclose(
        jax.jit(jax.grad(gaussian))(p), finite_difference(gaussian, p), rtol=1e-6
    )


def test_an_unattainable_correlation_gives_the_attainable_range():
    wide = rf.Lognormal(1, 1)
    with pytest.raises(ValueError, match=r"attainable range is \[-0.5, 1\]"):
        rf.nataf(wide, wide, -0.7)
    with pytest.raises(ValueError, match=r"attainable range is \[-0.5, 1\]"):
        rf.RandomField(rf.Separable(rf.Exponential(1), -0.7), marginals=wide)
    with pytest.raises(ValueError, match="X1 itself"):
        rf.RandomField(rf.CardinalSine(1), marginals=rf.Lognormal(1, 3))


class Own(rf.Marginal):
    def from_normal(self, z):
        return -jax.scipy.special.log_ndtr(-z)


@pytest.mark.parametrize(
    "marginal",
    [stats.expon(), lambda u: -np.log1p(-u), lambda u: -jnp.log1p(-u), Own()],
    ids=["scipy", "numpy", "jax", "subclass"],
)
def test_a_users_own_marginal(marginal):
    [converted] = rf.RandomField(rf.Exponential(1), marginals=marginal).marginals
    values, back = eqx.filter_jit(
        lambda g: (g.from_normal(Z), g.to_normal(g.from_normal(Z[1:-1])))
    )(converted)
    np.testing.assert_allclose(values[1:-1], quantile(stats.expon())[1:-1], rtol=1e-8)
    np.testing.assert_allclose(back, Z[1:-1], atol=1e-7)
    assert np.isfinite(values).all() and (np.diff(values) > 0).all()
    gaussian = float(rf.nataf(marginal, marginal, 0.5))
    assert double_integral(stats.expon(), stats.expon(), gaussian) == pytest.approx(0.5, abs=1e-6)


KERNEL = rf.Exponential(1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.Lognormal(-1, 1), "mean of Lognormal must be positive"),
        (lambda: rf.Gamma(1, 0), "std of Gamma must be positive"),
        (lambda: rf.Lognormal(lambda t: 1, 1), "give the function to the field"),
        (lambda: rf.Beta(0.5, 0.6, 0, 1), "std below 0.5"),
        (lambda: rf.Uniform(2, 1), "below upper"),
        (lambda: rf.TruncatedNormal(1, 1.5, lower=0), "No normal distribution"),
        (lambda: rf.TruncatedNormal(0.5, 0.3, 0, 1), "No normal distribution"),
        (lambda: rf.RandomField(KERNEL, marginals=stats.poisson(3)), "continuous"),
        (lambda: rf.RandomField(KERNEL, marginals=stats.cauchy()), "finite variance"),
        (lambda: rf.RandomField(KERNEL, marginals=stats.norm), "needs its parameters"),
        (lambda: rf.RandomField(KERNEL, marginals=lambda u: -u), "rising"),
        (lambda: rf.RandomField(KERNEL, marginals="lognormal"), "must be one of rfjax's"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("variation", [0.02, 0.1, 0.3, 0.6, 1.0, 1.5])
def test_the_coarse_tables_of_a_posteriors_samples_match_scipy(variation):
    z = np.linspace(-5, 5, 41)
    total = 0.8 / (0.2 * variation**2) - 1
    pairs = [
        (rf.Gamma(3, 3 * variation), stats.gamma(variation**-2, scale=3 * variation**2)),
        (rf.Beta(0.2, 0.2 * variation), stats.beta(0.2 * total, 0.8 * total)),
    ]
    for marginal, reference in pairs:
        found = coarsely_tabulated(marginal).from_normal(z)
        np.testing.assert_allclose(found, reference.ppf(stats.norm.cdf(z)), rtol=2e-3)
