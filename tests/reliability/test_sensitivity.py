import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rfjax as rf
from rfjax.reliability import form, importance, sensitivity, subset

POINTS = np.linspace(0, 10, 30)
LAGS = np.abs(POINTS[:, None] - POINTS)
VALUES = {"length": 3.0, "cross": 0.4, "limit": 3}


def field(values):
    return rf.RandomField(rf.Separable(rf.Exponential(values["length"]), values["cross"]))


@pytest.mark.parametrize("method", ["form", "subset", "importance"])
def test_a_length_and_a_cross_correlation_against_the_closed_form(method):
    def exact(x):
        variance = (2 + 2 * x["cross"]) * jnp.exp(-LAGS / x["length"]).mean()
        return jax.scipy.special.ndtr(-x["limit"] / jnp.sqrt(variance))

    sampler = rf.sampler(field(VALUES), POINTS)

    def h(values, xi):
        return values["limit"] - sampler.with_field(field(values))(xi).mean(axis=1).sum(axis=1)

    def g(xi):
        return 3 - sampler(xi).mean(axis=1).sum(axis=1)

    result = {
        "form": lambda: form(g, sampler),
        "subset": lambda: subset(0, g, sampler, 20_000),
        "importance": lambda: importance(0, g, sampler, 0.02),
    }[method]()
    derivative, error = sensitivity(h, VALUES, result)
    for name, expected in jax.grad(exact)(jax.tree.map(float, VALUES)).items():
        assert abs(derivative[name] - expected) <= 3.5 * error[name] + 1e-5 * abs(expected)
        assert error[name] < 0.15 * abs(expected)


@pytest.mark.slow
def test_stated_errors_cover_a_curved_surface_with_two_regions():
    def h(bend, u):
        return 5 - u[:, 1] - bend * (u[:, 0] - 0.1) ** 2

    def density(u):
        return stats.norm.pdf(u) * stats.norm.pdf(5 - 0.5 * (u - 0.1) ** 2) * (u - 0.1) ** 2

    truth, g = integrate.quad(density, -8, 8)[0], jax.jit(lambda u: h(0.5, u))
    found, errors = np.array([sensitivity(h, 0.5, importance(k, g, 2)) for k in range(25)]).T
    assert np.sum(np.abs(found - truth) < 2 * errors) >= stats.binom.ppf(1e-3, 25, 0.95)
    assert abs(found.mean() - truth) < 3.5 * errors.mean() / 5


@pytest.mark.slow
def test_the_weakest_of_many_points_against_finite_differences():
    def probability(length):
        """By the recursion of a Markov chain, on midpoints below the limit."""
        z, rho = 2.2 - (np.arange(1600) + 0.5) / 200, np.exp(-LAGS[0, 1] / length)
        step, alive = stats.norm.pdf(z[:, None], rho * z, (1 - rho**2) ** 0.5), stats.norm.pdf(z)
        for _ in POINTS[1:]:
            alive = step @ alive / 200
        return 1 - alive.sum() / 200

    kernel = rf.Exponential(1.0)
    sampler = rf.sampler(rf.RandomField(kernel), POINTS)

    def h(kernel, xi):
        return 2.2 - sampler.with_field(rf.RandomField(kernel))(xi).max(axis=(1, 2))

    result = subset(0, lambda xi: 2.2 - sampler(xi).max(axis=(1, 2)), sampler, 100_000)
    derivative, error = sensitivity(h, kernel, result)
    expected = (probability(1.01) - probability(0.99)) / 0.02
    assert abs(derivative.length - expected) < 3.5 * error.length
    assert error.length < 0.1 * abs(expected)


@pytest.mark.parametrize("run", [form, lambda *x: subset(0, *x)])
def test_other_parameters_than_the_results_are_refused(run):
    result = run(lambda u: 3 - u[:, 0], 2)
    with pytest.raises(ValueError, match="not the g that gave this result"):
        sensitivity(lambda x, u: x - u[:, 0], 3.2, result)
    with pytest.raises(TypeError, match="cannot differentiate"):
        sensitivity(lambda x, u: x - np.asarray(u)[:, 0], 3.0, result)


WAYS_TO_WRITE = {
    "linear": lambda t, u: t - u[:, 0],
    "tanh": lambda t, u: jnp.tanh(5 * (t - u[:, 0])),
    "exp": lambda t, u: jnp.exp(3 * (t - u[:, 0])) - 1,
    "columns": lambda t, u: jnp.stack([1e6 * (t - u[:, 0]), 9 - u[:, 1]], axis=1),
}


@pytest.mark.parametrize("h", WAYS_TO_WRITE.values(), ids=WAYS_TO_WRITE)
@pytest.mark.parametrize("method", ["form", "subset", "importance"])
def test_the_derivative_does_not_depend_on_how_g_is_written(h, method):
    def g(u):
        return h(2.0, u)

    result = {
        "form": lambda: form(g, 2),
        "subset": lambda: subset(0, g, 2, 20_000),
        "importance": lambda: importance(0, g, 2, 0.015),
    }[method]()
    derivative, error = sensitivity(h, 2.0, result)
    expected = -stats.norm.pdf(2)
    assert abs(derivative - expected) <= 3.5 * error + 1e-3 * abs(expected)
    assert error < 0.1 * abs(expected)


@pytest.mark.slow
def test_the_error_covers_the_bias_of_a_squashed_g():
    h = WAYS_TO_WRITE["tanh"]
    g = jax.jit(lambda u: h(2.0, u))
    found, errors = np.array([sensitivity(h, 2.0, importance(k, g, 2)) for k in range(40)]).T
    misses = found + stats.norm.pdf(2)
    assert np.sum(np.abs(misses) < 2 * errors) >= stats.binom.ppf(1e-3, 40, 0.95)
    assert abs(misses.mean()) < 3.5 * errors.mean() / 40**0.5


def test_a_jump_that_moves_is_refused():
    def h(t, u):
        return jnp.where(u[:, 1] > t, 2, 4) - u[:, 0]

    result = importance(0, jax.jit(lambda u: h(1.0, u)), 2)
    with pytest.raises(ValueError, match="g jumps"):
        sensitivity(h, 1.0, result)


def test_a_jump_that_stays_in_place_adds_nothing():
    def h(t, u):
        return jnp.where(u[:, 1] > 1, t, 2 * t) - u[:, 0]

    found = sensitivity(h, 2.0, importance(0, jax.jit(lambda u: h(2.0, u)), 2, cov=0.04))
    exact = -stats.norm.sf(1) * stats.norm.pdf(2) - 2 * stats.norm.cdf(1) * stats.norm.pdf(4)
    assert abs(found.derivative - exact) < 3.5 * found.error < abs(exact) / 2


LIMITS = np.array([2.5, 2.0])
EITHER = -stats.norm.pdf(LIMITS) * stats.norm.cdf(LIMITS[::-1])
BOTH = -stats.norm.pdf(LIMITS) * stats.norm.sf(LIMITS[::-1])
FACES = {
    "a min in two units": (lambda t, u: jnp.min((t - u) * np.array([1e3, 1e-3]), axis=1), EITHER),
    "a max in two units": (lambda t, u: jnp.max((t - u) * np.array([1e3, 1]), axis=1), BOTH),
    "a clipped column": (lambda t, u: jnp.maximum(t - u, np.array([-np.inf, 0])), EITHER),
    "a drop past the surface": (lambda t, u: t - u - (u > t), EITHER),
}


@pytest.mark.parametrize("name", FACES)
def test_every_face_of_the_surface_counts(name):
    h, expected = FACES[name]
    result = importance(0, jax.jit(lambda u: h(LIMITS, u)), 2)
    derivative, error = sensitivity(h, LIMITS, result)
    assert (np.abs(derivative - expected) < 3.5 * error).all()
    assert (error < 0.2 * np.abs(expected)).all()


def test_nearly_certain_failure_leaves_too_few_samples_at_the_surface():
    h = WAYS_TO_WRITE["linear"]
    result = importance(0, lambda u: h(-3.5, u), 2)
    with pytest.raises(ValueError, match="too few independent samples"):
        sensitivity(h, -3.5, result)
