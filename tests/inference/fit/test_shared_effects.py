"""Likelihoods and fits from neighbours where many values share an effect, against dense algebra."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import finite_difference
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._gaussian import plan
from rfjax._gaussian.density.approximation import Approximation
from rfjax._inference.likelihood import log_likelihood
from rfjax._inference.likelihood.realizations import arrange, as_realizations


def soundings(heads, readings):
    depths = 0.1 * np.arange(readings)
    return np.array([[*np.atleast_1d(head), depth] for head in heads for depth in depths])


def exponential(points, lengths, metric="euclidean"):
    return np.exp(-cdist(points / lengths, points / lengths, metric))


def same_sounding(points):
    return cdist(points[:, :-1], points[:, :-1]) == 0


def layers_and_offsets(points, lengths=(15, 0.5), share=0.5):
    layers = exponential(points, np.array(lengths), "cityblock")
    return (1 - share) * layers + share * same_sounding(points)


def offset_kernel(lengths=(15.0, 0.5), share=0.5):
    layers = rf.AxisProduct([rf.Exponential(length) for length in lengths])
    return (1 - share) * layers + share * rf.Nugget().on([0])


def with_noise(matrix, noise):
    return matrix + noise**2 * np.eye(len(matrix))


def draw(matrix, seed=0):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def dense(matrix, residuals):
    """The log-likelihood, and the standard error of a constant mean."""
    factor = np.linalg.cholesky(matrix)
    columns = np.column_stack([residuals, np.ones(len(matrix))])
    white, ones = scipy.linalg.solve_triangular(factor, columns, lower=True).T
    log_determinant = 2 * np.log(np.diagonal(factor)).sum()
    value = -(white @ white + log_determinant + len(matrix) * np.log(2 * np.pi)) / 2
    return value, 1 / np.linalg.norm(ones)


def value_and_error(likelihood, step=0.1):
    """The same two from a function of the mean, which is a parabola."""
    low, value, high = (float(likelihood(mean)) for mean in (-step, 0.0, step))
    return value, step / np.sqrt(2 * value - low - high)


def assert_as_dense(fit, matrix, values, tolerance):
    matrix = with_noise(fit.estimates["std"] ** 2 * matrix, float(fit.noise[0]))
    value, error = dense(matrix, values - fit.estimates["mean"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(value, abs=tolerance)
    assert fit.standard_errors["mean"] == pytest.approx(error, rel=0.05)


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_a_fit_with_an_offset_for_each_of_32_soundings():
    points = soundings(3.0 * np.arange(32), 100)
    values = draw(with_noise(layers_and_offsets(points), 0.1))
    fit = rf.calibrate(rf.RandomField(offset_kernel()), rf.Observations(points, values, 0.1))
    *lengths, share = list(fit.estimates.values())[:3]
    assert_as_dense(fit, layers_and_offsets(points, lengths, share), values, 1)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_likelihood_with_offsets_and_its_gradient_under_jit(precision):
    points = soundings(3.0 * np.arange(12), 40)
    values = draw(with_noise(layers_and_offsets(points), 0.05))

    def ours(theta):
        field = rf.RandomField(offset_kernel(theta[:2], theta[2]), mean=theta[3])
        # With 120, the error is up to 0.16, by how the processor breaks ties in the ordering.
        return rf.log_likelihood(field, rf.Observations(points, values, 0.05), neighbours=200)

    def expected(theta):
        matrix = with_noise(layers_and_offsets(points, theta[:2], theta[2]), 0.05)
        return dense(matrix, values - theta[3])[0]

    theta = np.array([12, 0.6, 0.4, 0.3])
    with jax.enable_x64(precision == "float64"):
        value, gradient = jax.jit(jax.value_and_grad(ours))(theta)
    assert value == pytest.approx(expected(theta), abs=0.1)
    np.testing.assert_allclose(gradient, finite_difference(expected, theta), rtol=0.02)


def offsets_in_3d():
    points = soundings(30 * np.random.default_rng(0).random((12, 2)), 50)
    kernel = 0.5 * rf.Exponential([15, 15, 0.5]) + 0.5 * rf.Nugget().on([0, 1])
    matrix = 0.5 * exponential(points, np.array([15, 15, 0.5])) + 0.5 * same_sounding(points)
    return points, kernel, matrix


def weak_long_structure():
    points = np.random.default_rng(0).random((1200, 2)) * [30, 10]
    kernel = 0.97 * rf.Exponential(0.3) + 0.03 * rf.Exponential(100.0)
    return points, kernel, 0.97 * exponential(points, 0.3) + 0.03 * exponential(points, 100)


def shared_layers():
    points = soundings(np.arange(40.0), 20)
    kernel = 0.7 * rf.Exponential(0.2) + 0.3 * rf.Exponential(0.3).on([1])
    return points, kernel, 0.7 * exponential(points, 0.2) + 0.3 * exponential(points[:, 1:], 0.3)


@pytest.mark.parametrize(
    "case",
    [
        offsets_in_3d,
        pytest.param(weak_long_structure, marks=pytest.mark.slow),
        pytest.param(shared_layers, marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_and_the_error_of_the_mean(case):
    points, kernel, matrix = case()
    matrix = with_noise(matrix, 0.1)
    values = draw(matrix)
    data = rf.Observations(points, values, 0.1)
    value, error = value_and_error(
        jax.jit(lambda mean: rf.log_likelihood(rf.RandomField(kernel, mean), data, neighbours=30))
    )
    expected_value, expected_error = dense(matrix, values)
    # An approximation that is expected to lose 1 scatters by √2 about that.
    assert value == pytest.approx(expected_value, abs=1 + 2 * 2**0.5)
    assert error == pytest.approx(expected_error, rel=0.02)


@pytest.mark.slow
def test_offsets_in_two_lognormal_components_with_gaps_and_reml():
    points = soundings(3.0 * np.arange(8), 30)
    sills = np.array([[[0.5, 0.2], [0.2, 0.6]], [[0.5, -0.3], [-0.3, 0.4]]])
    physical = np.kron(exponential(points, 0.5), sills[0])
    physical += np.kron(same_sounding(points), sills[1])
    matrix = np.log1p(0.3**2 * physical)
    used = np.random.default_rng(0).random(len(matrix)) > 0.1
    logs = draw(matrix) + np.log(10) - matrix[0, 0] / 2
    data = rf.Observations(points, np.where(used, np.exp(logs), np.nan).reshape(-1, 2))
    kernel = rf.Coregionalization([rf.Exponential(0.5), rf.Nugget().on([0])], sills)
    field = rf.RandomField(kernel, marginals=rf.Lognormal(10, 3))

    matrix = matrix[used][:, used]
    design = np.tile(np.eye(2), (len(points), 1))[used]
    weights = np.linalg.solve(matrix, design)
    information = design.T @ weights
    best = design @ np.linalg.solve(information, weights.T @ logs[used])
    expected = dense(matrix, logs[used] - best)[0] - logs[used].sum()
    expected -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    found = rf.log_likelihood(field, data, reml=True, neighbours=30)
    assert found == pytest.approx(expected, abs=0.2)


def noisy_long_field(count):
    """One structure, which the noise hides from any few neighbours."""
    points = np.random.default_rng(0).random((count, 2)) * [30, 10]
    return points, with_noise(exponential(points, 10), 2)


def test_the_measures_of_accuracy_are_those_of_dense_algebra():
    points, matrix = noisy_long_field(300)
    field = rf.RandomField(rf.Exponential(10.0))
    data = as_realizations(field, rf.Observations(points, np.zeros(300), 2))
    stacks, _ = arrange(field, data, Approximation(20))
    whitening = np.zeros((300, 300))
    for i, near in enumerate(np.asarray(stacks[0].neighbours[0])):
        members = [*near[near >= 0], i]
        factor = np.linalg.cholesky(matrix[members][:, members])
        whitening[i, members] = np.linalg.inv(factor)[-1]
    squares = np.sum((whitening @ matrix @ whitening.T - np.eye(300)) ** 2, axis=1) * 300 / 4
    weights = whitening.T @ whitening.sum(axis=1)

    found = log_likelihood.accuracy(field, 1.0, stacks, False)
    assert found.mean_ratio == pytest.approx(np.sqrt(weights @ matrix @ weights / weights.sum()))
    assert found.mean_ratio > 1.05
    assert found.likelihood_loss == pytest.approx(squares.mean(), abs=4 * squares.std() / 96**0.5)


@pytest.mark.slow
def test_a_plain_call_mends_what_it_can_and_warns_of_the_rest():
    points = soundings(3.0 * np.arange(12), 50)
    matrix = with_noise(exponential(points, np.array([30, 0.5])), 0.1)
    values = draw(matrix)
    field = rf.RandomField(rf.Exponential([30, 0.5]))
    data = rf.Observations(points, values, 0.1)
    found = rf.log_likelihood(field, data, neighbours=30)
    assert found == pytest.approx(dense(matrix, values)[0], abs=1 + 2 * 2**0.5)
    with pytest.warns(rf.RandomFieldWarning, match="2 neighbours are too few.*log-likelihood"):
        rf.log_likelihood(field, data, neighbours=2)


@pytest.mark.slow
def test_a_fit_too_large_for_exact_algebra_goes_on_until_it_is_right():
    points, matrix = noisy_long_field(800)
    values = draw(matrix)
    field = rf.RandomField(rf.Exponential(10.0))
    with plan.forcing(likelihood=[30, 48, 72, 112]):
        fit = rf.calibrate(field, rf.Observations(points, values, 2), ["length"])
    assert "Vecchia" in str(fit)
    assert_as_dense(fit, exponential(points, 10), values, 1 + 2 * 2**0.5)


@pytest.mark.slow
def test_a_fit_warns_of_its_likelihood_where_its_estimates_are_right():
    points = soundings(3.0 * np.arange(12), 40)
    matrix = with_noise(layers_and_offsets(points), 0.3)
    values = draw(matrix)
    data = rf.Observations(points, values, 0.3)
    with warnings.catch_warnings(record=True, action="always"):
        fit = rf.calibrate(
            rf.RandomField(offset_kernel()),
            data,
            ["length", "weights", "std", "noise"],
            neighbours=4,
        )
    loss = dense(matrix, values - fit.estimates["mean"])[0] - fit.log_likelihood
    [note] = fit.notes
    assert f"the log-likelihood is off by about {loss:.0f}" in note
    assert "estimates would move" not in note
