import numpy as np
from helpers import assert_within_sampling_error

from rfjax._inference.posterior.importance_sampling import Component, importance_sample

SLOPE = 0.3


def funnel(x):
    """The last of twelve variables has a std that grows with the first, as a mean's does."""
    log_std = SLOPE * x[:, 0]
    return -(np.sum(x[:, :-1] ** 2, axis=1) + (x[:, -1] / np.exp(log_std)) ** 2) / 2 - log_std


def test_adapting_to_the_draws_does_not_narrow_them():
    start = [Component(1.0, np.zeros(12), np.eye(12))]
    exact = np.append(np.ones(11), np.exp(2 * SLOPE**2))
    ratios = []
    for seed in range(20):
        sample = importance_sample(funnel, start, 300, np.random.default_rng(seed), lambda _: None)
        assert sample.fault is None
        own = sample.weights @ sample.x**2 / exact
        ratios.append([own[:-1].mean(), own[-1]])
    assert_within_sampling_error(ratios, 1)
