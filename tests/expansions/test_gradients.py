import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, SQUARE, finite_difference

import rfjax as rf

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_tied_eigenvalues_on_a_square_grid(solver):
    def error(lengths):
        field = rf.RandomField(rf.SquaredExponential(lengths))
        expansion = rf.eole(field, SQUARE.grid(7), terms=6, solver=solver)
        return rf.pointwise_error(expansion, [[0.1, 0.35]])[0, 0, 0]

    value, gradient = jax.jit(jax.value_and_grad(error))(jnp.array([0.5, 0.5]))
    assert value == pytest.approx(0.06658964, abs=1e-8)
    np.testing.assert_allclose(gradient, [-0.13363239, -0.32303666], atol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_tied_eigenvalues_of_uncorrelated_components(solver):
    def covariance(rho):
        field = rf.RandomField(rf.Separable(rf.Exponential(5), rho))
        return rf.eole(field, LINE.grid(20), terms=6, solver=solver).covariance([2.3])[0, 0, 0, 1]

    assert jax.jit(jax.jacfwd(covariance))(0.0) == pytest.approx(0.83411928, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_every_parameter_forward_and_reverse(solver):
    nodes, points, xi = RNG.random((100, 2)), RNG.random((3, 2)), RNG.standard_normal(8)
    shift = RNG.standard_normal(nodes.shape)

    def outputs(p):
        kernel = rf.MultivariateMatern(p[:2], p[2:4], p[4])
        field = rf.RandomField(kernel, std=[p[5], 2.0])
        expansion = rf.eole(field, nodes + p[6] * shift, terms=8, solver=solver)
        assert expansion.report.solver == solver
        moved = jnp.vstack([points + p[7], nodes[:1] + p[6] * shift[:1]])  # one is on a node
        covariance, error = expansion.covariance(moved), rf.pointwise_error(expansion, moved)
        return jnp.array(
            [expansion(xi, moved).sum(), covariance.sum(), error.sum(), expansion.eigenvalues[3]]
        )

    p = np.array([0.3, 0.25, 0.8, 1.5, 0.4, 1.5, 0.0, 0.0])
    expected = finite_difference(jax.jit(outputs), p, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(p), expected, rtol=2e-5, atol=1e-6)
    forward = jax.jit(lambda p: jax.jvp(outputs, (p,), (jnp.ones(8),))[1])(p)
    np.testing.assert_allclose(forward, expected.sum(axis=1), rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("count, solver", [(16, "krylov-fft"), (40, "krylov-fft")])
def test_iterative_solvers_at_ties_match_finite_differences(count, solver):
    def error(lengths):
        field = rf.RandomField(rf.Exponential(lengths))
        expansion = rf.eole(field, SQUARE.grid(count), terms=6, solver="krylov")
        assert expansion.report.solver == solver
        return rf.pointwise_error(expansion, [[0.1, 0.35]])[0, 0, 0]

    both = jax.jit(jax.value_and_grad(error))
    lengths = np.array([0.5, 0.5])
    expected = finite_difference(lambda x: both(x)[0], lengths, 1e-4)
    np.testing.assert_allclose(both(lengths)[1], expected, rtol=1e-4)


def test_a_cut_through_a_tie_warns_outside_jit_and_stays_finite_inside():
    def error(length, solver):
        field = rf.RandomField(rf.Exponential(length))
        expansion = rf.eole(field, SQUARE.grid(16), terms=2, solver=solver)
        return rf.pointwise_error(expansion, [[0.1, 0.35]])[0, 0, 0], expansion.report.splits_tie

    with pytest.warns(rf.RandomFieldWarning, match="tied eigenvalues"):
        error(0.5, "dense")
    for solver in ("dense", "krylov"):
        gradient, tied = jax.jit(jax.grad(error, has_aux=True), static_argnums=1)(0.5, solver)
        assert tied and np.isfinite(gradient)


def test_modes_at_round_off_have_finite_gradients():
    def variance(length):
        expansion = rf.eole(rf.RandomField(rf.SquaredExponential(length)), LINE.grid(60), terms=50)
        return expansion.covariance([3.3], [4.3]).sum(), expansion.report.rank

    gradient, rank = jax.jit(jax.grad(variance, has_aux=True))(2.0)
    assert rank < 50
    assert gradient == pytest.approx(np.exp(-0.25) / 4, abs=1e-5)


def test_second_derivatives_are_refused_instead_of_wrong():
    def value(length):
        return rf.eole(rf.RandomField(rf.Exponential(length)), LINE.grid(5), 2).eigenvalues[0]

    with pytest.raises(TypeError, match="first derivatives only.*with_field"):
        jax.jit(jax.hessian(value))(1.0)


def test_a_samples_derivative_is_refused_by_the_gaps_and_not_by_the_number_of_terms(float32):
    def field(length):
        return rf.RandomField(rf.Exponential(length))

    def sample(length, nodes, terms):
        return rf.eole(field(length), nodes, terms)(np.ones(terms), nodes[3:4]).sum()

    # On a line the eigenvalues stay apart. On a square that is nearly isotropic, pairs nearly tie.
    line = LINE.grid(150)
    with jax.enable_x64(True):
        exact = jax.jit(jax.grad(lambda x: sample(x, line, 110)))(0.3)
    assert jax.jit(jax.grad(lambda x: sample(x, line, 110)))(0.3) == pytest.approx(
        float(exact), rel=0.03
    )
    lengths = jnp.array([0.5, 0.50005])
    with pytest.raises(ValueError, match="with_field"):
        jax.grad(sample)(lengths, SQUARE.grid(7), 6)

    def both(lengths):
        expansion = rf.eole(field(lengths), SQUARE.grid(7), 6)
        return expansion.sample(0, [[0.1, 0.3]]).sum(), expansion.covariance([[0.1, 0.3]]).sum()

    of_sample, of_covariance = (
        jax.jit(jax.grad(lambda x, k=k: both(x)[k]))(lengths) for k in (0, 1)
    )
    assert np.isnan(of_sample).all() and np.isfinite(of_covariance).all()


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_cross_covariance_at_a_correlation_of_one(x64):
    nodes = LINE.grid(10)

    def covariances(rho):
        field = rf.RandomField(rf.Separable(rf.Exponential(5.0), rho))
        expansions = rf.eole(field, nodes, 20), built.with_field(field)
        return jnp.array([each.covariance(nodes[3:4])[0, 0, 0, 1] for each in expansions])

    with jax.enable_x64(x64):
        built = rf.eole(rf.RandomField(rf.Separable(rf.Exponential(5.0), 0.5)), nodes, 20)
        np.testing.assert_allclose(jax.jit(jax.jacfwd(covariances))(1.0), 1, atol=2e-3)


def test_an_invalid_cross_correlation_gives_nan_under_vmap():
    def error(rho):
        field = rf.RandomField(rf.MultivariateExponential([10, 0.5], rho))
        expansion = rf.eole(field, LINE.grid(12), 8)
        return rf.mean_error(expansion, LINE.grid(5))[0, 0], expansion.report.converged

    errors, converged = jax.jit(jax.vmap(error))(np.array([0.3, 0.9]))
    assert errors[0] > 0 and np.isnan(errors[1]) and converged.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, valid, invalid",
    [
        (lambda x: rf.RandomField(rf.Exponential(x)), 2.0, -2.0),
        (lambda x: rf.RandomField(rf.Exponential(2.0), std=x), 1.0, -1.0),
        (lambda x: rf.RandomField(rf.PoweredExponential(2.0, x)), 1.5, 2.1),
        (lambda x: rf.RandomField(rf.Exponential(2.0) + x * rf.Spherical(1.0)), 0.1, -0.1),
        (lambda x: rf.RandomField(rf.MultivariateMatern([2, 1], 1.5, x)), 0.3, 0.95),
        (lambda x: rf.RandomField(rf.Separable(rf.Exponential(2.0), x)), 0.5, 1.01),
        (lambda x: rf.RandomField(rf.Exponential(2.0), marginals=rf.Uniform(x, 1)), -1.0, 2.0),
    ],
)
def test_invalid_parameters_give_no_number_by_any_route(make, valid, invalid):
    field, points = make(valid), LINE.grid(4)
    expansion, sampler = rf.ole(field, points), rf.sampler(field, points)
    data = rf.Observations(points, np.full((4, field.components), 0.5))

    @eqx.filter_jit
    def results(x):
        moved = expansion.with_field(make(x)), sampler.with_field(make(x))
        samples = moved[0].sample(0, points), moved[1].sample(0)
        return jnp.array([*map(jnp.sum, samples), rf.log_likelihood(make(x), data)])

    assert np.isfinite(results(jnp.array(valid))).all()
    assert not np.isfinite(results(jnp.array(invalid))).any()
