"""Fisher scoring, padding and the local slope, against dense algebra."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_within_sampling_error, finite_difference
from scipy import stats
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._fields.preparation import transform_of
from rfjax._gaussian import plan
from rfjax._gaussian.density.approximation import Approximation
from rfjax._gaussian.density.padding import COARSE_SIZES, padded_size, shared_size
from rfjax._gaussian.readings.observations import as_data
from rfjax._inference.fit import fit_problem, scoring
from rfjax._inference.fit.fit_problem import set_up
from rfjax._inference.fit.scoring import Conditionals
from rfjax._inference.likelihood.local_slope import linearized

RANDOM = np.random.default_rng(0)
FEW = RANDOM.random((24, 2))
LINE = np.sort(RANDOM.uniform(0, 100, 500))[:, None]


def covariance(points, length, std, noise):
    return std**2 * np.exp(-cdist(points, points) / length) + noise**2 * np.eye(len(points))


def draw(matrix, seed):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


@eqx.filter_jit
def values_by_raw(raw, parameters):
    return jax.jacfwd(lambda raw: parameters.decode(raw)[1])(raw)


def with_all_neighbours(field, data):
    """Each value is then conditioned on all earlier ones, so the likelihood is exact."""
    setup = set_up("calibrate", field, data, (), (), (), None)
    problem = setup.problem._replace(approximation=Approximation(setup.problem.size - 1))
    raw = problem.parameters.encode(setup.starting_values.given)
    return problem.objective(), raw, np.asarray(values_by_raw(raw, problem.parameters))


def test_the_information_is_fishers():
    field = rf.RandomField(rf.Exponential(0.3), mean=1.0, std=2.0)
    theta = np.array([0.3, 2.0, 0.7])
    matrix = covariance(FEW, *theta)
    found = []
    for seed in range(150):
        data = rf.Observations(FEW, 1 + draw(matrix, seed), 0.7)
        objective, raw, jacobian = with_all_neighbours(field, data)
        at = objective(raw)
        # The noise's link adds a curvature that is in proportion to the gradient.
        link = scoring.NOISE_DAMPING * abs(2 * at.gradient[3] / np.tanh(2 * raw[3]))
        inverse = np.linalg.inv(jacobian)
        found.append(inverse.T @ (at.information - np.diag([0, 0, 0, link])) @ inverse)
    assert at.score == pytest.approx(
        stats.multivariate_normal(cov=matrix).logpdf(draw(matrix, seed))
    )

    steps = 1e-6 * np.eye(3)
    slopes = [(covariance(FEW, *(theta + h)) - covariance(FEW, *(theta - h))) / 2e-6 for h in steps]
    solved = np.linalg.solve(matrix, slopes)
    expected = np.zeros((4, 4))
    expected[np.ix_([0, 2, 3], [0, 2, 3])] = np.einsum("aij,bji->ab", solved, solved) / 2
    expected[1, 1] = np.linalg.inv(matrix).sum()
    assert_within_sampling_error(found, expected, bias=1e-7)


@pytest.mark.parametrize("gaps", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_a_pass_gives_the_density_of_two_lognormals_and_its_gradient(gaps):
    """With a gap, the systems have an odd order."""
    marginals = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
    field = rf.RandomField(rf.Separable(rf.Exponential(0.3), -0.4), marginals=marginals)
    values = np.random.default_rng(1).lognormal(np.log([10, 30]), 0.2, (12, 2))
    values[:gaps, 0] = np.nan
    objective, raw, jacobian = with_all_neighbours(field, rf.Observations(FEW[:12], values))
    measured = ~np.isnan(values.ravel())

    def density(theta):
        length, cross, *moments = theta
        means, stds = np.reshape(moments, (2, 2)).T
        products = np.outer(stds / means, stds / means) * [[1, cross], [cross, 1]]
        matrix = np.log1p(np.kron(covariance(FEW[:12], length, 1, 0), products))
        logs = np.log(values / means).ravel() + np.diagonal(matrix) / 2
        normal = stats.multivariate_normal(cov=matrix[np.ix_(measured, measured)])
        return normal.logpdf(logs[measured]) - np.nansum(np.log(values))

    at = objective(raw)
    assert at.score == pytest.approx(density(at.values), rel=1e-9)
    slopes = finite_difference(density, at.values, step=1e-6)
    np.testing.assert_allclose(-at.gradient, slopes @ jacobian, rtol=1e-5, atol=1e-6)


class OwnExponential(rf.Kernel):
    length: jax.Array = rf.parameter("positive")
    stationary = True

    def evaluate(self, t, s):
        return jnp.exp(-jnp.abs(t[0] - s[0]) / self.length)


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, slope: (value * slope,))


class ReverseOnlyExponential(OwnExponential):
    def evaluate(self, t, s):
        return reverse_only_exp(-jnp.abs(t[0] - s[0]) / self.length)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel, noise",
    [
        (rf.Exponential(1.0), 0.5),
        (rf.Exponential(1.0), 0.0),
        (OwnExponential(1.0), 0.5),
        (ReverseOnlyExponential(1.0), 0.5),
    ],
)
def test_a_fit_by_scoring_has_the_exact_peak_and_errors(kernel, noise):
    values = 10 + draw(covariance(LINE, 2, 2, noise), 2)
    fit = rf.calibrate(rf.RandomField(kernel), rf.Observations(LINE, values, 1.0), neighbours=30)

    def reference(theta):
        length, mean, *stds = theta
        factor = np.linalg.cholesky(covariance(LINE, length, *stds))
        normal = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(factor))
        return normal.logpdf(values - mean)

    best = scipy.optimize.minimize(lambda x: -reference(x), [2, 10, 2, noise + 0.02])
    estimates, errors = (np.array(list(x.values())) for x in (fit.estimates, fit.standard_errors))
    assert fit.converged and "Vecchia" in str(fit)
    assert reference(estimates) == pytest.approx(-best.fun, abs=0.01)
    slope = functools.partial(finite_difference, reference, step=1e-4)
    hessian = finite_difference(slope, estimates, step=1e-4)
    np.testing.assert_allclose(errors, np.diagonal(np.linalg.inv(-hessian)) ** 0.5, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise, local_slope", [(0.15, True), (2.0, False)])
def test_the_local_slope_is_taken_only_where_it_gives_the_same_fit(noise, local_slope):
    values = 10 * np.exp(draw(covariance(LINE, 20, 0.3, 0), 3))
    values += noise * np.random.default_rng(4).normal(size=len(values))
    field = rf.RandomField(rf.Exponential(1.0), marginals=rf.Lognormal(1, 1))
    data = rf.Observations(LINE, values, 1.0)
    with plan.forcing(likelihood=[30]):
        fit = rf.calibrate(field, data, neighbours=30)
    exact = rf.calibrate(field, data)
    assert fit._approximation.local_slope == local_slope
    for name, error in exact.standard_errors.items():
        assert fit.estimates[name] == pytest.approx(exact.estimates[name], abs=0.3 * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("marginal", [rf.Lognormal(10, 6), rf.Uniform(0, 20)])
def test_the_local_slope_is_right_to_second_order(marginal):
    """The area and the mean of a reading's likelihood, by quadrature."""
    transform = transform_of(rf.RandomField(rf.Exponential(1.0), marginals=marginal))
    data = as_data(rf.Observations([0.0], [4.0], 0.1))
    found = jax.jit(lambda: linearized(transform, data, data.noise, curved=True))()
    plain = jax.jit(lambda: linearized(transform, data, data.noise, curved=False))()
    z = np.linspace(-3, 1, 4001)
    likelihood = stats.norm.pdf(4.0, marginal.from_normal(z), 0.1)
    exact = {
        "log_factor": np.log(likelihood.sum() / 1000),
        "values": likelihood @ z / likelihood.sum(),
    }
    for name, value in exact.items():
        assert abs(getattr(found, name) - value) < max(
            0.02 * abs(getattr(plain, name) - value), 1e-6
        )


def test_padding_adds_little_and_never_crosses_the_limit_of_few_entries():
    for count in range(1, 3000):
        assert count <= padded_size(count) <= 1.1 * count + 1
        for size in (padded_size(count, COARSE_SIZES), shared_size(count, [320, 410], 100)):
            assert count <= size and (size <= 400) == (count <= 400)


def test_layers_share_a_size_only_where_that_is_quicker_than_compiling():
    counts = [40, 232, 320, 900, 1500]
    assert [shared_size(count, counts, 2000) for count in counts] == [40, 320, 320, 928, 1536]


def test_a_pass_lowers_for_accelerators(float32):
    field = rf.RandomField(rf.Exponential(0.3), marginals=rf.Lognormal(1, 0.3))
    setup = set_up("calibrate", field, rf.Observations(FEW, 1 + FEW[:, 0]), (), (), (), 5)
    problem = setup.problem
    terms = Conditionals.of(setup.field, problem.data[0], problem.approximation, 24)
    arguments = problem.parameters, fit_problem.Penalty(None), terms, False
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    program = jax.jit(lambda raw, arrays: scoring._pass(raw, *eqx.combine(arrays, rest)))
    closed = jax.jit(lambda raw: program(raw, arrays))
    text = jax.export.export(closed, platforms=["cuda", "tpu"])(jnp.zeros(3)).mlir_module()
    products = re.findall(r"stablehlo\.dot.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "f64" not in text
