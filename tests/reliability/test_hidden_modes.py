"""Failures that no gradient leads to, and that one design point does not describe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rfjax as rf
from rfjax.reliability import form, importance


def assert_right(result, truth):
    assert result.converged
    assert abs(np.log(result.probability / truth)) < 3.5 * result.cov


@jax.jit
def cliff(u):
    return jnp.where(u[:, 1] > 3, -1, 4.2 - u[:, 0])


@jax.jit
def parabola_behind_a_plane(u):
    return jnp.minimum(8 - u[:, 0] ** 2 - u[:, 1], 6 - u[:, 0] / 5 - u[:, 1])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_a_failure_behind_a_jump_is_counted(seed):
    truth = 1 - stats.norm.cdf(3) * stats.norm.cdf(4.2)
    assert_right(importance(seed, cliff, 2), truth)


def test_form_warns_of_a_failure_behind_a_jump():
    with pytest.warns(rf.RandomFieldWarning, match="also jumps to failure"):
        form(cliff, 2)


def test_form_finds_a_nearer_point_and_warns_of_its_twin():
    with pytest.warns(rf.RandomFieldWarning, match="other design points"):
        result = form(parabola_behind_a_plane, 2)
    assert result.beta == pytest.approx(np.sqrt(7.75), abs=2e-3)
    assert not result.converged


def test_importance_sampling_finds_a_parabola_behind_a_plane():
    def density(x):
        return stats.norm.pdf(x) * stats.norm.sf(min(8 - x**2, 6 - x / 5))

    truth = integrate.quad(density, -9, 9, points=[-3, 3])[0]
    assert truth == pytest.approx(5.47e-3, rel=2e-3)
    assert_right(importance(0, parabola_behind_a_plane, 2), truth)


def test_form_warns_of_a_weakest_link_and_of_a_surface_that_bends_inwards():
    with pytest.warns(rf.RandomFieldWarning, match="other design points"):
        form(lambda u: 4.5 - u.max(axis=1), 200)
    with pytest.warns(rf.RandomFieldWarning, match="bends towards the origin"):
        form(lambda u: 4 - u[:, 0] - 0.02 * jnp.sum(u[:, 1:] ** 2, axis=1), 50)


@pytest.mark.slow
def test_a_corner_where_all_of_five_must_fail():
    result = importance(0, jax.jit(lambda u: jnp.max(1.2 - u, axis=1)), 5)
    assert_right(result, stats.norm.sf(1.2) ** 5)


def test_a_bounded_input_that_always_fails():
    capacity = rf.Uniform(1, 2)
    result = importance(0, lambda u: capacity.from_normal(u[:, 0]) - 3, 1)
    assert result.probability == pytest.approx(1)
    assert result.converged
