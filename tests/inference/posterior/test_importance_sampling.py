import numpy as np
from helpers import assert_within_sampling_error
from scipy import special

from rfjax._inference.posterior.importance_sampling import Component, importance_sample

SLOPE = 0.3


def funnel(x):
    """The last of twelve variables has a std that grows with the first, as a mean's does."""
    log_std = SLOPE * x[:, 0]
    return -(np.sum(x[:, :-1] ** 2, axis=1) + (x[:, -1] / np.exp(log_std)) ** 2) / 2 - log_std


def sample_of(log_density, log_std, size, least, seed):
    """With one response, whose mean is 0."""

    def target(x):
        return x, log_density(x), np.stack([0 * x[:, :1], np.exp(log_std(x))[:, None]], axis=1)

    start = [Component(1.0, np.zeros(size), np.eye(size))]
    random = np.random.default_rng(seed)
    return importance_sample(target, start, least, 20_000, random, lambda _: None)


def test_adapting_to_the_draws_does_not_narrow_them():
    exact = np.append(np.ones(11), np.exp(2 * SLOPE**2))
    ratios = []
    for seed in range(20):
        sample = sample_of(funnel, lambda x: 0.1 * x[:, 0], 12, 300, seed)
        assert sample.converged
        own = sample.weights @ sample.x**2 / exact
        ratios.append([own[:-1].mean(), own[-1]])
    assert_within_sampling_error(ratios, 1)


def test_the_draws_follow_a_bent_ridge_with_a_heavy_tail():
    """The first variable is the logarithm of an inverse gamma one, and the others bend with it."""

    def log_density(x):
        across = x[:, 1:] - 0.1 * x[:, :1] ** 2
        return -2 * x[:, 0] - 2 * np.exp(-x[:, 0]) - np.sum(across**2, axis=1) / 2

    grid = np.linspace(-3, 15, 2000)
    exact = special.softmax(-2 * grid - 2 * np.exp(-grid)) @ special.ndtr(-12 * np.exp(-grid / 2))
    assert exact < 2e-4
    for seed in range(10):
        sample = sample_of(log_density, lambda x: x[:, 0] / 2, 4, 150, seed)
        found = sample.weights @ special.ndtr(-12 * np.exp(-sample.x[:, 0] / 2))
        assert abs(special.ndtri(found) - special.ndtri(exact)) < 3 * sample.errors.max() < 0.13
