"""Samplers that were accurate in the release of commit 09572f1 give the same values for a seed.

Running this file with that release on the path prints `RELEASED`.
"""

import jax
import numpy as np
import pytest

import rfjax as rf

SITE = rf.Box([0, 0], [60, 20])
CLOUD = np.random.default_rng(0).random((4000, 2)) * SITE.upper


def rough():
    return rf.RandomField(rf.Exponential([8, 1]))


def with_data(field):
    """No two distances are equal, since round-off would break that tie by the version of JAX."""
    random = np.random.default_rng(1)
    values = random.normal(size=30)
    return field.condition(rf.Observations(random.random((30, 2)) * SITE.upper, values, 0.1))


CASES = {
    "dense, with data": lambda: rf.sampler(with_data(rough()), CLOUD[:200]),
    "circulant": lambda: rf.sampler(rough(), SITE.grid([100, 50])),
    "per axis": lambda: rf.sampler(
        rf.RandomField(rf.AxisProduct([rf.Exponential(8), rf.Exponential(1)])), SITE.grid([90, 40])
    ),
    "sparse": lambda: rf.sampler(rough(), CLOUD),
    "sparse, with data": lambda: rf.sampler(with_data(rough()), CLOUD),
    "two components": lambda: rf.sampler(rf.RandomField(rf.Separable(rough().kernel, -0.5)), CLOUD),
}

RELEASED = {
    "dense, with data": [-1.76515398, -0.24402955, 0.574412],
    "circulant": [0.11884508, 1.0142353, 2.3158185],
    "per axis": [0.35160447, -1.37152672, -0.92101241],
    "sparse": [-1.04096115, -0.58459263, -0.44479231],
    "sparse, with data": [-0.99580053, -0.16967407, -0.78951131],
    "two components": [0.36255613, 1.25809181, -0.60943229],
}


def some_values(name):
    return np.asarray(CASES[name]().sample(7)).ravel()[[0, 100, -1]]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_seed_gives_the_released_values(name):
    np.testing.assert_allclose(some_values(name), RELEASED[name], atol=1e-7)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print({name: some_values(name).round(8).tolist() for name in CASES})
