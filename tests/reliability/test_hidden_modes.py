"""Failures that no gradient leads to, and that one design point does not describe."""

import warnings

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


def assert_form_states_its_error(g, terms, truth):
    """Its own probability is too low by about the stated error, and it warns if that is far."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = form(g, terms)
    assert 0.5 < (truth / result.probability - 1) / result.cov < 2
    if truth > 3 * result.probability:
        assert "does not suit" in str(caught[0].message) and not result.converged
    return result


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


def test_form_and_subset_simulation_count_a_failure_behind_a_jump():
    truth = 1 - stats.norm.cdf(3) * stats.norm.cdf(4.2)
    assert_form_states_its_error(cliff, 2, truth)
    assert_right(subset(0, cliff, 2), truth)


def test_form_finds_a_nearer_point_and_counts_its_twin():
    result = assert_form_states_its_error(parabola_behind_a_plane, 2, 5.47e-3)
    assert result.beta == pytest.approx(np.sqrt(7.75), abs=2e-3)


def test_importance_sampling_finds_a_parabola_behind_a_plane():
    def density(x):
        return stats.norm.pdf(x) * stats.norm.sf(min(8 - x**2, 6 - x / 5))

    truth = integrate.quad(density, -9, 9, points=[-3, 3])[0]
    assert truth == pytest.approx(5.47e-3, rel=2e-3)
    assert_right(importance(0, parabola_behind_a_plane, 2), truth)


def test_form_counts_a_weakest_link_and_a_surface_that_bends_inwards():
    assert_form_states_its_error(lambda u: 4.5 - u.max(axis=1), 200, 200 * stats.norm.sf(4.5))
    truth = stats.chi2(49).expect(lambda squares: stats.norm.sf(4 - 0.02 * squares))
    bent = jax.jit(lambda u: 4 - u[:, 0] - 0.02 * jnp.sum(u[:, 1:] ** 2, axis=1))
    assert_form_states_its_error(bent, 50, truth)


@jax.jit
def corner_of_four(u):
    return jnp.minimum(5 - u[:, 0], 1000 * jnp.max(1.6 - u[:, 1:], axis=1))


def test_every_method_finds_a_corner_of_four_behind_a_plane():
    truth = stats.norm.sf(5) + stats.norm.sf(1.6) ** 4
    assert_form_states_its_error(corner_of_four, 5, truth)
    assert_right(importance(0, corner_of_four, 5, 0.15), truth)
    results = [subset(seed, corner_of_four, 5) for seed in range(10)]
    ratios = np.array([result.probability for result in results]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 10**0.5
    assert ratios.min() > 0.2  # The plane alone has 0.03.


@pytest.mark.parametrize(
    "g",
    [
        lambda u: jnp.tanh(3 * (4 - u[:, 0])),
        lambda u: np.exp(4) - jnp.exp(u[:, 0]),
        lambda u: 170 - jnp.sum(u**2, axis=1),
    ],
)
def test_a_margin_that_is_only_steep_costs_subset_simulation_no_more(g):
    assert subset(0, g, 100).calls < 6000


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
    for seed in range(2):  # Without the corner it has a sixth of the truth, or less.
        assert_right(subset(seed, g, 4 + others), truth)


def test_subset_simulation_finds_a_corner_in_other_units():
    assert_right(subset(0, jax.jit(settlement_or_three_anchors), 4), SETTLEMENT_OR_ANCHORS)


@pytest.mark.parametrize(
    ("g", "terms", "truth"),
    [
        (lambda u: jnp.stack([3 - u[:, 0], 0 * u[:, 0] - 1], axis=1), 2, 1),
        (
            lambda u: jnp.minimum(-0.1 - u[:, 0], 1 - u[:, 1:].max(axis=1)),
            20,
            1 - stats.norm.cdf(-0.1) * stats.norm.cdf(1) ** 19,
        ),
        (lambda u: 4 - jnp.abs(u), 120, 240 * stats.norm.sf(4)),
    ],
)
def test_form_counts_what_its_planes_leave_out(g, terms, truth):
    assert_form_states_its_error(g, terms, truth)


def test_subset_simulation_keeps_narrow_ways_to_fail_that_a_larger_std_steps_over():
    """The first variable picks a std, as it does for a posterior."""
    edges = np.array([-2.7, -1.6, 0.0, 1.45, 1.65, 2.49, 2.57, 2.6, 2.68, 2.95])
    stds = np.array([1.5, 12, 3, 2, 16, 4, 21, 3.5, 33, 5, 10])
    truth = np.diff(stats.norm.cdf(edges), prepend=0, append=1) @ stats.norm.sf(39 / stds)

    def g(u):
        return 39 - stds[np.searchsorted(edges, np.asarray(u)[:, 0])] * np.asarray(u)[:, 1]

    ratios = np.array([subset(seed, g, 12).probability for seed in range(8)]) / truth
    assert abs(np.log(ratios).mean()) < 3.5 * np.log(ratios).std(ddof=1) / 8**0.5
