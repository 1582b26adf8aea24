"""FORM, subset simulation and importance sampling, against known probabilities."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slope_model
from scipy import optimize, stats
from scipy.special import ndtri

import rfjax as rf
from benchmarks.problems import PROBLEMS
from rfjax._utils.progress import Progress
from rfjax.reliability import FailedRuns, form, importance, subset
from rfjax.reliability._form import Solver
from rfjax.reliability._limit_state import BLOCK_SIZES, LimitState

METHODS = {
    "form": form,
    "subset": functools.partial(subset, 0),
    "importance": functools.partial(importance, 0),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@functools.cache
def problem(name):
    return PROBLEMS[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("diffusion", 5.65e-5),
        ("diffusion, 10 terms", 4.58e-5),
        ("diffusion, 150 terms", 5.62e-5),
        ("plane, 2", stats.norm.sf(3.5)),
        ("plane, 10,000", stats.norm.sf(3.5)),
        ("curved", stats.norm.sf(4)),
    ],
)
def test_form_takes_few_calls_in_any_dimension(name, expected):
    g, terms, truth, _ = problem(name)
    search = LimitState(g, terms, False, BLOCK_SIZES)
    Solver(search, 100).solve(None)
    assert search.calls < 40
    with warnings.catch_warnings(action="ignore", category=rf.RandomFieldWarning):
        result = form(g, terms)
    assert result.calls < 350  # with the checks
    assert abs(truth - result.probability) <= (2 * result.cov + 1e-6) * result.probability
    assert result.converged == (truth < 2 * expected)
    assert result.probability == pytest.approx(expected, rel=3e-3)
    assert np.linalg.norm(result.design_point) == pytest.approx(result.beta, abs=1e-3)


@pytest.mark.parametrize(
    "g",
    [
        lambda u: 5 - u[:, 1] - 0.5 * u[:, 0] ** 2,  # a saddle on the axis
        lambda u: 3 - u[:, 0] * u[:, 1],  # flat at the origin
        lambda u: (10 + 5 * u[:, 0]) ** 4 + 2 * (10 + 5 * u[:, 1]) ** 4 - 20,  # plain steps cycle
        lambda u: jnp.exp(3 * u[:, 0]) - 2 + u[:, 1],  # the origin fails
    ],
)
@pytest.mark.parametrize("wide", [True, False])
def test_form_finds_the_nearest_point(g, wide):
    def distance(start):
        surface = {"type": "eq", "fun": lambda u: float(g(u[None])[0])}
        found = optimize.minimize(lambda u: u @ u, start, constraints=surface, tol=1e-10)
        return found.fun**0.5 if found.success else np.inf

    expected = min(map(distance, np.array([[-1.5, -1.5], [2, 1], [0.2, 0.2]])))
    with jax.enable_x64(wide), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FORM does not suit")  # the first two are symmetric
        result = form(g, 2)
    assert result.beta == pytest.approx(expected * np.sign(g(np.zeros((1, 2)))[0]), abs=2e-3)


def test_form_says_when_it_has_not_converged():
    with pytest.warns(rf.RandomFieldWarning, match="max_steps=1 ran out"):
        result = form(lambda u: jnp.exp(-u[:, 0]) - 0.05, 2, max_steps=1)
    assert not result.converged and "Warning: FORM has not converged" in str(result)
    with pytest.warns(rf.RandomFieldWarning, match="not converged"):
        form(lambda u: 2 - u.min(axis=1), 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_importance_sampling_meets_every_known_probability(name):
    g, terms, truth, error = problem(name)
    result = importance(1, g, terms)
    assert result.cov <= 0.05 and (result.calls < 3000 or name != "diffusion")
    assert abs(result.probability / truth - 1) < 3.5 * np.hypot(result.cov, error)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_subset_simulation_meets_every_known_probability(name):
    g, terms, truth, _ = problem(name)
    result = subset(1, g, terms, 1000 if terms > 2000 else 3000)
    assert abs(np.log(result.probability / truth)) < 3.5 * result.cov
    assert g(result.design_point[None])[0] <= 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane, 2", "two design points", "four branches"])
@pytest.mark.parametrize("method", [subset, importance])
def test_stated_errors_are_those_between_seeds(name, method):
    g, terms, truth, _ = problem(name)
    results = [method(seed, g, terms) for seed in range(50)]
    found, covs = np.array([(x.probability, x.cov) for x in results]).T
    assert np.mean(np.abs(found - truth) <= 2 * covs * found) >= 0.85
    assert 0.65 < np.std(found / truth) / np.mean(covs) < 1.35  # 3.5 errors of a std of 50


def test_subset_simulation_does_not_follow_the_wrong_branch():
    g, terms, truth, _ = problem("misleading")
    ratios = np.array([subset(seed, g, terms).probability for seed in range(10)]) / truth
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 10**0.5
    assert ratios.min() > 1 / 3


def test_failures_that_descend_from_one_sample_are_refused():
    with pytest.raises(rf.ConvergenceError, match="g does fail.*Raise count.*rf.update"):
        subset(0, lambda u: 8 - u[:, 0], 2, 100)


def test_subset_simulation_takes_numpy_in_batches_and_steps():
    shapes = set()

    def g(xi):
        shapes.add(xi.shape)
        return np.ceil(2 * (3 - np.asarray(xi)[:, 0]))

    result = subset(0, g, 3, 2000)
    assert shapes == {(2000, 3), (200, 3), (10, 3)}
    assert abs(np.log(result.probability / stats.norm.sf(3))) < 3.5 * result.cov


@pytest.mark.parametrize("beta", [-1.0, 0.0, 8.0])
@pytest.mark.parametrize("method", [subset, importance])
def test_large_and_tiny_probabilities_in_float32(method, beta, float32):
    result = method(0, lambda u: beta - u[:, 0], 4, **({"count": 5000} if method is subset else {}))
    assert abs(np.log(result.probability / stats.norm.sf(beta))) < 3.5 * result.cov


def test_importance_sampling_warns_where_design_points_do_not_help():
    with pytest.warns(rf.RandomFieldWarning, match="above cov=0.05, after max_calls=3,000"):
        importance(0, lambda u: 170 - jnp.sum(u**2, axis=1), 100, max_calls=3000)


@pytest.mark.slow
def test_the_slope_of_cho():
    circles = jnp.asarray(slope_model.slip_circles())
    assert 23 * circles.sum(axis=1).min() == pytest.approx(1.356, abs=3e-3)  # on other circles
    sampler = rf.sampler(slope_model.soil(), slope_model.CELLS)
    result = importance(0, lambda xi: slope_model.safety(circles, sampler(xi)) - 1, sampler, 0.04)
    assert abs(result.probability - 0.085) < 3.5 * np.hypot(0.002, 0.085 * result.cov)


@each_method
def test_inputs_with_a_sampler_have_their_shares(method, capsys, monkeypatch):
    points = np.linspace(0, 10, 40)
    sampler = rf.sampler(rf.RandomField(rf.Exponential(3.0), mean=10, std=2), points)
    inputs = rf.pce.Inputs(load=rf.Normal(4, 1), soil=sampler)
    variance = 4 * np.exp(-np.abs(points[:, None] - points) / 3).mean()

    def g(xi):
        x = inputs(xi)
        return x["soil"].mean(axis=(1, 2)) - x["load"]

    monkeypatch.setattr(Progress, "interval", 0)
    result = method(g, inputs)
    assert "probability" in capsys.readouterr().err and "share of soil" in str(result)
    truth = stats.norm.sf(6 / np.sqrt(1 + variance))
    assert abs(np.log(result.probability / truth)) < 3.5 * max(result.cov, 1e-6)
    margin = 0.15 if result.method == "Subset simulation" else 1e-6
    assert result.shares()["load"] == pytest.approx(1 / (1 + variance), abs=margin)


def test_a_seed_fixes_the_result_and_calls_count_rows_and_gradients():
    rows = []
    gradients = []

    @jax.custom_vjp
    def margin(xi):
        return 3 - xi[:, 0]

    def pull_back(_, weights):
        gradients.append(len(weights))
        return (jnp.outer(weights, jnp.array([-1.0, 0.0])),)

    margin.defvjp(lambda xi: (3 - xi[:, 0], None), pull_back)

    def g(xi):
        rows.append(len(xi))
        return margin(xi)

    first = subset(jax.random.key(4), g, 2)
    assert first.calls == sum(rows)
    assert first.probability == subset(4, g, 2).probability != subset(5, g, 2).probability
    rows.clear()
    assert form(g, 2).calls == sum(rows) + sum(gradients)


@each_method
@pytest.mark.parametrize(
    ("g", "cure"),
    [
        (lambda u: 3 - u[..., None], "one value for each row"),
        (lambda u: 3 - u.sum(), "one value for each row"),
        (lambda u: u[:, 0] > 3, "capacity - load"),
        (lambda u: jnp.nan * u[:, 0], "return a negative number"),
        (lambda u: 1 + jnp.sum((u - 1) ** 2, axis=1), "within reach"),
        (lambda u: 100 - u[:, 0], "within reach"),
        (3.0, "must be a function"),
    ],
)
def test_a_bad_g_gets_the_cure(method, g, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        method(g, 2)


@pytest.mark.parametrize("method", ["form", "importance"])
@pytest.mark.parametrize(
    "g",
    [
        lambda u: 3 - np.asarray(u)[:, 0],
        lambda u: jnp.round(3 - u[:, 0]),
        lambda u: jax.pure_callback(lambda x: 3 - x[:, 0], u[:, 0], u),
        rf.reliability.external(lambda u: 3 - u[0]),
    ],
)
def test_a_g_without_a_gradient_is_sent_to_subset_simulation(method, g):
    with pytest.raises((TypeError, ValueError), match="reliability.subset"):
        METHODS[method](g, 2)


@pytest.mark.parametrize("method", ["subset", "importance"])
def test_nan_in_the_tail_is_never_taken_as_safe(method):
    with pytest.raises(FailedRuns) as caught:
        METHODS[method](lambda u: jnp.where(u[:, 1] > 2, jnp.nan, 3 - u[:, 0]), 2)
    assert (caught.value.xi[:, 1] > 2).all()


def test_shares_cover_every_step_of_a_variable_without_a_gradient():
    """The first variable picks one of eight planes, which are equally likely to fail."""
    angles = np.array([0.9, 0.8, 0.7, 0.1, 0.1, 0.7, 0.8, 0.9])
    edges = ndtri(np.arange(1, 8) / 8)

    def g(xi):
        angle = jnp.asarray(angles)[jnp.sum(xi[:, :1] > edges, axis=1)]
        return 1 - jnp.cos(angle) * xi[:, 1] - jnp.sin(angle) * xi[:, 2]

    shares = rf.reliability.importance(0, g, 3).shares()
    squares = np.cos(angles) ** 2
    assert shares[1] == pytest.approx(squares.mean(), abs=4 * squares.std() / 100**0.5)


def test_a_variable_that_acts_by_steps_has_the_share_of_a_smooth_one():
    def g(xi):
        return 3 - 0.4 * jnp.round(4 * xi[:, 0]) / 4 - 0.84**0.5 * xi[:, 1]

    result = importance(0, jax.jit(g), 3, 0.03)
    assert abs(np.log(result.probability / stats.norm.sf(3))) < 3.5 * result.cov
    # The failures' mean of it is about 1.3, and is known to about cov.
    np.testing.assert_allclose(result.shares(), [0.16, 0.84, 0], atol=0.03)
