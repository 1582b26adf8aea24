"""Series systems, as columns and as a `min`, against closed forms and a Markov recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from benchmarks import weakest_links
from benchmarks.problems import Problem
from benchmarks.weakest_links import as_minimum
from rfjax.reliability import FailedRuns, external, form, importance, subset

TWO_UNITS = 1 - stats.norm.cdf(4.5) * stats.norm.cdf(3.7)


def two_units(u):
    return jnp.stack([4.5 - u[:, 0], 100 * (3.7 - u[:, 1])], axis=1)


def assert_right(result, truth, error=0.0):
    assert result.converged
    assert abs(np.log(result.probability / truth)) < 3.5 * np.hypot(result.cov, error)


def points_ten_apart():
    field = rf.RandomField(rf.Exponential(10.0), mean=50, std=4)
    sampler = rf.sampler(field, 10.0 * np.arange(600))
    truth = weakest_links.markov_maximum(600, np.exp(-1), 5)
    return Problem(jax.jit(lambda xi: sampler(xi)[..., 0] - 30), sampler.terms, truth)


PLANES = {
    "60 links": lambda: weakest_links.equal(60, 4.0),
    "200 links": lambda: weakest_links.equal(200),
    "500 links": lambda: weakest_links.equal(500),
    "200 depths": lambda: weakest_links.line(200),
    "600 points": points_ten_apart,
}


def test_the_markov_recursion_against_the_normal_distribution():
    matrix = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    safe = stats.multivariate_normal.cdf([1.5] * 3, cov=matrix, abseps=1e-7)
    assert weakest_links.markov_maximum(3, 0.6, 1.5) == pytest.approx(1 - safe, rel=1e-4)
    assert weakest_links.line(200).probability == pytest.approx(6.65e-4, rel=0.01)
    assert points_ten_apart().probability == pytest.approx(1.719e-4, rel=0.002)


@pytest.mark.parametrize("name", PLANES)
def test_columns_take_hundreds_of_calls(name):
    g, terms, truth, _ = PLANES[name]()
    result = importance(0, g, terms)
    assert_right(result, truth)
    assert result.calls < 1000


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANES)
def test_a_minimum_hides_no_mode(name):
    g, terms, truth, _ = as_minimum(PLANES[name]())
    assert_right(importance(0, g, terms), truth)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [20, 200])
@pytest.mark.parametrize("written", [lambda problem: problem, as_minimum])
def test_curved_modes_of_a_lognormal_field(modes, written):
    g, terms, truth, error = written(weakest_links.curved(modes))
    assert_right(importance(0, g, terms), truth, error)


@pytest.mark.slow
def test_memory_holds_no_jacobian():
    """That of these columns would take 20 GB."""
    g, terms, truth, _ = weakest_links.equal(50_000, 5.5)
    result = importance(0, g, terms)
    assert_right(result, truth)
    assert result.calls < 1500


@pytest.mark.parametrize("wide", [True, False])
def test_columns_in_any_units_have_their_shares(wide):
    betas = np.array([3.0, 3.3, 3.6, 9.0])
    units = np.array([1e6, 1, 1e-6, 1e-9])
    truth = 1 - stats.norm.cdf(betas).prod()
    shares = stats.norm.sf(betas) / stats.norm.sf(betas).sum()

    def g(u):
        return units * (betas - u)

    with jax.enable_x64(wide):
        sampled = importance(0, g, 4)
        first_order = form(g, 4)
    assert_right(sampled, truth)
    np.testing.assert_allclose(sampled.column_shares, shares, atol=3.5 * 0.5 / 200**0.5)
    assert first_order.probability == pytest.approx(truth, rel=2e-3)
    np.testing.assert_allclose(first_order.column_shares, shares, atol=2e-3)
    assert "share of column 0" in str(first_order)
    assert "share of column 3" not in str(first_order)


def test_form_counts_the_overlap_of_its_planes():
    g, terms, truth, _ = weakest_links.line(200)
    assert form(g, terms).probability == pytest.approx(truth, rel=0.02)
    repeated = form(lambda u: jnp.tile(3 - u[:, :1], 5), 2)
    assert repeated.probability == pytest.approx(stats.norm.sf(3))


def test_columns_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def g(u):
        return 4 - u

    g.defvjp(lambda u: (4 - u, None), lambda _, weights: (-weights,))
    assert_right(importance(0, g, 150), 1 - stats.norm.cdf(4) ** 150)


def test_subset_simulation_puts_columns_on_one_scale():
    results = [subset(seed, two_units, 2) for seed in range(20)]
    ratios = np.array([result.probability for result in results]) / TWO_UNITS
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 20**0.5
    assert ratios.min() > 0.2
    assert all(result.column_shares.argmax() == 1 for result in results)


def test_subset_simulation_finds_a_column_that_a_minimum_hides():
    g = jax.jit(lambda u: two_units(u).min(axis=1))
    ratios = np.array([subset(seed, g, 2).probability for seed in range(10)]) / TWO_UNITS
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 10**0.5
    assert ratios.min() > 1 / 3


def test_an_external_solver_may_return_columns():
    solver = external(lambda u: [4.5 - u[0], 100 * (3.7 - u[1])])
    assert_right(subset(0, solver, 2), TWO_UNITS)


@pytest.mark.parametrize("method", [importance, subset])
def test_nan_in_one_column_is_never_taken_as_safe(method):
    def g(u):
        return jnp.stack([3 - u[:, 0], jnp.where(u[:, 1] > 2, jnp.nan, 5.0)], axis=1)

    with pytest.raises(FailedRuns, match="column 1 of g is nan"):
        method(0, g, 2)


@pytest.mark.parametrize(
    ("g", "cure"),
    [
        (lambda u: (3 - u[:, 0], 4 - u[:, 1]), "jnp.stack"),
        (lambda u: 3 - u[:, :, None], "Pick a component"),
        (lambda u: 3 - u[:, :1] - u[:, 1], "broadcasts"),
    ],
)
@pytest.mark.parametrize("method", [importance, subset])
def test_columns_in_the_wrong_shape_get_the_cure(method, g, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        method(0, g, 2)


@pytest.mark.parametrize("squashed", [lambda x: jnp.tanh(2 * x), lambda x: jnp.minimum(x, 1)])
def test_subset_simulation_follows_a_column_that_levels_off_among_many(squashed):
    g = jax.jit(lambda u: jnp.hstack([4.5 - u[:, 1:], squashed(3.5 - u[:, :1])]))
    truth = 1 - stats.norm.cdf(4.5) ** 19 * stats.norm.cdf(3.5)
    ratios = np.array([subset(seed, g, 20).probability for seed in range(10)]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 10**0.5
    assert ratios.min() > 1 / 3


def test_the_error_holds_for_a_column_that_is_clipped_at_failure():
    g = jax.jit(lambda u: jnp.stack([3 - u[:, 0], jnp.maximum(3.6 - u[:, 1], 0)], axis=1))
    for seed in range(10):
        assert_right(importance(seed, g, 2), 1 - stats.norm.cdf(3) * stats.norm.cdf(3.6))
