"""Failures that no gradient leads to, and that one design point does not describe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rfjax as rf
from rfjax.reliability import form, importance, subset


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


def settlement_or_three_anchors(u):
    """In m and in kN. So the anchors are the least margin only once they have all failed."""
    settlement = 0.05 - 0.02 * jnp.exp(0.2 * u[:, 0])
    anchors = jnp.max(300 * jnp.exp(0.25 * u[:, 1:4]), axis=1) - 185
    return jnp.minimum(settlement, anchors)


SETTLEMENT_OR_ANCHORS = stats.norm.sf(5 * np.log(2.5)) + stats.norm.cdf(4 * np.log(185 / 300)) ** 3


def test_a_corner_behind_a_plane_in_other_units():
    assert_right(importance(0, jax.jit(settlement_or_three_anchors), 4), SETTLEMENT_OR_ANCHORS)


@pytest.mark.slow
@pytest.mark.parametrize("others", [1, 80])
@pytest.mark.parametrize("as_columns", [True, False])
def test_a_corner_among_other_modes(others, as_columns):
    @jax.jit
    def g(u):
        columns = jnp.column_stack([settlement_or_three_anchors(u), 0.01 * (5.5 - u[:, 4:])])
        return columns if as_columns else columns.min(axis=1)

    truth = SETTLEMENT_OR_ANCHORS + others * stats.norm.sf(5.5)
    assert_right(importance(0, g, 4 + others), truth)


def test_subset_simulation_warns_of_a_corner_that_it_cannot_follow():
    with pytest.warns(rf.RandomFieldWarning, match="looks safe until just before it fails"):
        subset(0, jax.jit(settlement_or_three_anchors), 4)


@pytest.mark.parametrize(
    ("g", "terms", "cause"),
    [
        (lambda u: jnp.stack([3 - u[:, 0], 0 * u[:, 0] - 1], axis=1), 2, "100% of plain samples"),
        (lambda u: jnp.minimum(-0.1 - u[:, 0], 1 - u[:, 1:].max(axis=1)), 20, "plain samples"),
        (lambda u: 4 - jnp.abs(u), 120, "other design points"),
    ],
)
def test_form_warns_of_what_its_planes_leave_out(g, terms, cause):
    with pytest.warns(rf.RandomFieldWarning, match=cause):
        form(g, terms)
