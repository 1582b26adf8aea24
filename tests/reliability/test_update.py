"""`rf.update` and `given=`, against closed forms, quadrature and a long independent chain."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from benchmarks import responses
from rfjax.reliability import FailedRuns, external, importance, sensitivity, subset

ERRORS = 4  # standard errors that a result may be off; several tests check a dozen numbers


def assert_moments(update, values, mean, std, reference_count=np.inf):
    error = np.sqrt(1 / update.effective + 1 / reference_count)
    assert update.converged
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - mean), ERRORS * error * std)
    np.testing.assert_array_less(np.abs(values.std(axis=0) / std - 1), ERRORS * error / 2**0.5)


def assert_evidence(update, truth):
    assert abs(update.log_evidence - truth) < ERRORS * update.log_evidence_error < 1.6


def assert_probability(result, truth):
    assert result.converged
    assert abs(np.log(result.probability / truth)) < 3.5 * result.cov


@functools.cache
def linear(terms):
    problem = responses.Linear(terms)
    return problem, problem.case.update(0)


def assert_closed_form(problem, update):
    rows = np.vstack([problem.matrix, problem.ahead, np.eye(1, problem.case.terms)])
    assert_moments(update, np.asarray(problem.turn(update.xi)) @ rows.T, *problem.moments(rows))
    assert_evidence(update, problem.log_evidence)
    np.testing.assert_allclose(update.predictions, problem.case.model(update.xi), atol=1e-5)


@pytest.mark.parametrize("terms", [100, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_linear_model_has_its_closed_form(terms):
    problem, update = linear(terms)
    assert update.xi.shape == (1000, terms)
    assert_closed_form(problem, update)
    assert update.calls < 1.25 * linear(100)[1].calls
    g = problem.limit_state(1e-4)
    assert_probability(importance(0, g, terms, 0.15, given=update), 1e-4)
    assert_probability(subset(0, g, terms, given=update), 1e-4)


@pytest.mark.slow
def test_one_in_a_million_with_the_defaults():
    problem, update = linear(100)
    g = problem.limit_state(1e-6)
    result = importance(0, g, 100, given=update)
    assert_probability(result, 1e-6)
    assert g(result.design_point[None])[0] <= 0
    assert_probability(subset(0, g, 100, given=update), 1e-6)


def test_precise_readings_without_gradients_are_not_too_sure():
    """Plain Crank-Nicolson moves barely leave their start here, and give a third of the spread."""
    problem = responses.Linear(2000, noise=0.01)
    update = problem.case.without_gradient().update(0)
    assert_closed_form(problem, update)


@pytest.mark.slow
def test_a_curved_model_is_not_too_sure():
    """Moves that are fitted to their own particles put the log evidence 2 too low."""
    problem = responses.Twisted(100)
    update = problem.case.update(0)
    assert_closed_form(problem, update)
    assert_probability(subset(0, problem.limit_state(1e-3), 100, given=update), 1e-3)


@pytest.mark.slow
def test_hundreds_of_readings():
    problem = responses.Linear(400, readings=200, noise=0.3)
    update = problem.case.update(0)
    assert_moments(update, update.predictions[:, ::20], *problem.moments(problem.matrix[::20]))
    assert_evidence(update, problem.log_evidence)


def test_correlated_noise_in_float32(float32):
    noise = 0.01 * np.array([[1, 0.9], [0.9, 1]])
    values = np.array([0.5, -1.0])
    update = rf.update(0, lambda xi: xi[:, :2], 3, values, noise)
    gain = np.linalg.inv(np.eye(2) + noise)
    rows = np.array([[1, 1], [1, -1]])
    stds = np.sqrt(np.diag(rows @ (np.eye(2) - gain) @ rows.T))
    assert_moments(update, update.predictions @ rows.T, rows @ gain @ values, stds)
    assert_evidence(update, stats.multivariate_normal.logpdf(values, cov=np.eye(2) + noise))


@pytest.mark.parametrize("load", [9.0, 13.0])
@pytest.mark.parametrize("wrap", [jax.jit, lambda model: lambda xi: model(np.asarray(xi))])
def test_a_survived_load_truncates_the_resistance(load, wrap):
    update = rf.update(0, wrap(lambda xi: 10 + xi[:, 0]), 2, [load], censored=[1])
    exact = stats.truncnorm(load - 10, np.inf, 10)
    assert update.predictions.min() >= load
    assert (
        abs(update.predictions.mean() - exact.mean()) < ERRORS * exact.std() / update.effective**0.5
    )
    assert_evidence(update, stats.norm.logsf(load - 10))

    g = jax.jit(lambda xi: 10 + xi[:, 0] - (load - 3 + xi[:, 1]))
    truth = exact.expect(lambda resistance: stats.norm.sf(resistance - load + 3))
    assert_probability(importance(0, g, 2, 0.1, given=update), truth)
    assert_probability(subset(0, g, 2, given=update), truth)


def test_an_interval_and_a_noisy_bound_against_quadrature():
    noise, sides = [0, 0, 0.1], [1, -1, -1]
    update = rf.update(0, lambda xi: xi[:, [0, 0, 0]], 1, [1.0, 1.5, 1.2], noise, censored=sides)
    x = 1 + (np.arange(1000) + 0.5) / 2000
    weights = stats.norm.pdf(x) * stats.norm.cdf((1.2 - x) / 0.1) / 2000
    mean = np.average(x, weights=weights)
    assert_moments(update, update.xi[:, 0], mean, np.cov(x, aweights=weights) ** 0.5)
    assert_evidence(update, np.log(weights.sum()))


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_frame_with_two_peaks_against_quadrature(has_gradient):
    frame = responses.frame()
    xi, weights, log_evidence = responses.quadrature(frame)
    update = (frame if has_gradient else frame.without_gradient()).update(0)
    share = weights @ responses.upper_is_softer(xi)
    assert 0.1 < share < 0.9
    found = responses.upper_is_softer(update.xi).mean()
    assert abs(found - share) < ERRORS * np.sqrt(share * (1 - share) / update.effective)
    assert_evidence(update, log_evidence)

    def g(xi):
        return xi[:, 1] + 3.1

    truth = weights @ (g(xi) <= 0)
    assert truth < 1e-3
    assert_probability(importance(0, g, 2, 0.1, given=update), truth)


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_an_unknown_length_against_a_long_chain():
    from blackjax.diagnostics import effective_sample_size

    case = responses.unknown_length()
    chain, _ = responses.nuts(case, count=3000)(0)
    update = case.update(0)
    ours, theirs = (np.hstack([xi[:, :4], case.model(xi)]) for xi in (update.xi, chain))
    count = float(effective_sample_size(theirs[None]).min())
    assert count > 500 and theirs[:, 0].std() < 0.8
    assert_moments(update, ours, theirs.mean(axis=0), theirs.std(axis=0), count)


def test_a_hidden_mode_is_found_after_an_update():
    update = rf.update(0, lambda xi: xi[:, 2], 3, [1.0], 0.1)
    g = jax.jit(lambda xi: jnp.where(xi[:, 1] > 3.5, -1, 6 - xi[:, 0] - xi[:, 2]))
    assert_probability(importance(0, g, 3, 0.25, given=update), stats.norm.sf(3.5))


@pytest.mark.parametrize("kind", ["expansion", "layers", "inputs"])
def test_any_map_from_the_variables(kind):
    """Each has a normal total, whose prior comes from plain samples."""
    points = np.linspace(0, 10, 30)
    field = rf.RandomField(rf.Exponential(3.0), mean=5)
    if kind == "expansion":
        terms = rf.eole(field, points, 8).at(points)
    elif kind == "layers":
        nodes = rf.Box([0, 0], [2, 1]).grid([3, 2])
        cells = [("quad", np.array([[0, 2, 3, 1], [2, 4, 5, 3]]))]
        mesh = rf.Mesh(nodes, cells, regions={"clay": [0], "sand": [1]})
        terms = rf.sampler({"clay": field, "sand": field}, mesh)
    else:
        terms = rf.pce.Inputs(bias=rf.Normal(0, 0.3), soil=rf.sampler(field, points))

    @jax.jit
    def model(xi):
        x = terms(xi)
        return x["bias"] + x["soil"].mean(axis=(1, 2)) if kind == "inputs" else x.mean(axis=(1, 2))

    variance = np.sum((model(np.eye(terms.terms)) - 5) ** 2)
    gain = variance / (variance + 0.1**2)
    update = rf.update(0, model, terms, 6.0, 0.1)
    assert_moments(update, update.predictions, 5 + gain, 0.1 * gain**0.5)


def test_an_external_solver_loses_no_run_when_one_fails(tmp_path):
    runs = []

    def solver(xi):
        runs.append(xi.tobytes())
        if len(runs) == crash:
            raise RuntimeError("no licence")
        return [xi[0] + xi[1]]

    def run():
        return rf.update(0, external(solver, store=tmp_path), 2, [1.0], 0.7, count=100)

    crash = 250
    with pytest.raises(FailedRuns, match="no licence.*keeps every finished run"):
        run()
    update = run()
    assert len(runs) == len(set(runs)) + 2  # the one that failed, and one as a check of the store
    assert update.calls == len(set(runs))
    assert_moments(update, update.predictions, 2 / 2.49, (2 * 0.49 / 2.49) ** 0.5)


def test_nan_is_never_taken_as_a_poor_fit():
    with pytest.raises(FailedRuns, match="the model is nan.*far from the readings"):
        rf.update(0, lambda xi: jnp.where(xi[:, 0] > 4, jnp.nan, xi[:, 0]), 1, [3.8], 0.3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lambda xi: jnp.exp(xi), {"values": [1.0, -3.0], "noise": 0.01}),
        (lambda xi: 0.03 + 0.01 * xi, {"values": [0.03, 31.0], "noise": 0.002}),
        (lambda xi: jnp.tanh(xi), {"values": [0.0, 2.0], "censored": [1, 1]}),
        (lambda xi: xi * np.array([1, 0]), {"values": [0.0, 2.0], "censored": [1, 1]}),
    ],
)
def test_readings_out_of_reach_are_named(model, options):
    with pytest.raises(ValueError, match="cannot reach the readings. Reading 1 is.*unit"):
        rf.update(0, model, 2, **options)


def test_improbable_readings_are_followed_with_a_warning():
    with pytest.warns(rf.RandomFieldWarning, match="very improbable. Reading 0 is 5,"):
        update = rf.update(0, lambda xi: xi[:, 0], 2, [5.0], 0.1)
    assert_moments(update, update.predictions, 5 / 1.01, 0.1 / 1.01**0.5)
    assert "Warning" in str(update)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"noise": 0}, "Pass noise="),
        ({"noise": [0.1, 0], "censored": [1, 0]}, r"readings at \[1\] have no noise"),
        ({"noise": [0.1, 0.1, 0.1]}, "one std, 2 of them"),
        ({"noise": -0.1}, "negative"),
        ({"noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"noise": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"noise": [[1, 0.5], [0.5, 1]], "censored": [1, 0]}, "bound must be independent"),
        ({"censored": [True, False]}, "a side for each"),
        ({"values": [0.0, np.nan]}, "finite"),
        ({"values": [[0.0, 1.0]]}, r"shape \(k,\)"),
        ({"values": [0.0]}, "2 responses for each xi, and there are 1 values"),
        ({"model": lambda xi: xi[..., None]}, "one for each reading"),
        ({"count": 10}, "count"),
    ],
)
def test_bad_arguments_get_the_cure(options, cure):
    arguments = {"model": lambda xi: xi, "terms": 2, "values": [0.0, 1.0], "noise": 0.1}
    with pytest.raises(ValueError, match=cure):
        rf.update(0, **arguments | options)


def test_given_must_suit_g_and_a_key_fixes_the_result():
    problem, update = linear(100)
    with pytest.raises(ValueError, match="has 100 variables, and g has 3"):
        subset(0, lambda xi: xi[:, 0], 3, given=update)
    with pytest.raises(TypeError, match="what rf.update returned"):
        importance(0, lambda xi: xi[:, 0], 100, given=update.xi)
    with pytest.raises(ValueError, match="within reach"):
        importance(0, lambda xi: 1 + xi[:, 0] ** 2, 100, given=update)
    g = problem.limit_state(0.05)
    result = subset(3, g, 100, given=update)
    assert result.probability == subset(3, g, 100, given=update).probability
    with pytest.raises(ValueError, match="given= has no derivative"):
        sensitivity(lambda load, xi: g(xi) - load, 0.0, result)


def test_a_likelihood_that_is_joined_to_g_is_sent_to_update():
    problem = responses.Linear(100, noise=0.002)
    model, _, values, noise = problem.case
    g = problem.limit_state(1e-3)

    @jax.jit
    def joined(xi):
        misfit = jnp.sum(((model(xi[:, 1:]) - values) / noise) ** 2, axis=1)
        return jnp.maximum(g(xi[:, 1:]), jax.scipy.special.log_ndtr(xi[:, 0]) + misfit / 2)

    with pytest.raises(ValueError, match="joins a limit state to readings.*rf.update"):
        subset(0, joined, 101)


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_a_probability_counts_a_peak_that_is_too_small_for_the_update(method):
    """A gauge reads only the size of a tilt. The lesser peak has 0.25%, and nearly all the risk."""
    z = np.linspace(-8, 8, 100_001)
    weights = stats.norm.pdf(z) * stats.norm.pdf(np.abs(z - 1.5), 2, 0.025)
    truth = np.average(stats.norm.sf(5 - z), weights=weights)
    for key in range(3):
        update = rf.update(key, lambda xi: np.abs(np.asarray(xi)[:, :1] - 1.5), 2, [2.0], 0.025)
        options = {"cov": 0.3} if method == "importance" else {}
        result = getattr(rf.reliability, method)(
            key, lambda xi: 5 - np.asarray(xi).sum(axis=1), 2, given=update, **options
        )
        assert abs(np.log(result.probability / truth)) < 3.5 * result.cov < 3.5
