"""An expansion's own variables under other parameter values."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    LINE,
    assert_within_sampling_error,
    exponential_matrix,
    few_terms,
    finite_difference,
    paper_field,
)

import rfjax as rf

pytestmark = few_terms

BOX = rf.Box([0, 0], [10, 6])
RNG = np.random.default_rng(0)
CLOUD, POINTS = RNG.random((60, 2)) * BOX.upper, RNG.random((7, 2)) * BOX.upper
DATA = rf.Observations([[2, 2], [7, 3], [5, 5]], [[11, 27], [8, np.nan], [9, 33]], noise=[0.5, 0])
MORE = rf.Observations([[9, 1]], [[12, 31]], noise=[0.5, 0])
START, OTHER = np.array([4.0, 2.5, 0.4, 3.0]), np.array([5.5, 2.0, -0.2, 2.0])


def plain(p):
    kernel = rf.MultivariateExponential([p[0], 4.5], p[2], anisotropy=[1, p[1] / 4])
    return rf.RandomField(kernel, [10, 30], [p[3], 6])


def separable(p):
    return rf.RandomField(rf.Separable(rf.Matern(p[:2] / 2, 1.5), p[2]), [10, 30], [p[3], 6])


def product(p):
    kernel = rf.Separable(rf.AxisProduct([rf.Exponential(p[0]), rf.Exponential(p[1])]), p[2])
    return rf.RandomField(kernel, [10, 30], [p[3], 6])


def skewed(p):
    kernel = rf.Separable(rf.Matern(p[:2] / 2, 1.5), p[2])
    return rf.RandomField(kernel, marginals=[rf.Lognormal(10, p[3]), rf.Lognormal(30, 6)])


def given(p):
    return plain(p).condition(DATA, unknown_mean=True)


def bounded(p):
    readings = rf.Observations([[2, 2], [7, 3]], [[11, 27], [8, 33]], censored=[[1, 0], [0, -1]])
    return plain(p).condition(readings)


def given_more(p):
    return plain(p).condition(DATA).condition(MORE)


# The field of some parameters, and a way to build an expansion for it.
METHODS = {
    "eole": (plain, lambda field: rf.eole(field, CLOUD, 20)),
    "covariance": (plain, lambda field: rf.eole(field, CLOUD, 20, standardize=False)),
    "fft": (plain, lambda field: rf.eole(field, BOX.grid([50, 31]), 10)),
    "karhunen_loeve": (plain, lambda f: rf.karhunen_loeve(f, BOX, 20, nodes=7, rule="gauss")),
    "separable": (separable, lambda field: rf.eole(field, CLOUD, 20)),
    "per axis": (product, lambda field: rf.karhunen_loeve(field, BOX, 20, nodes=[9, 7])),
    "exact": (product, lambda field: rf.karhunen_loeve(field, BOX, 20, rule="exact")),
    "discretize": (skewed, lambda field: rf.discretize(field, BOX, 0.1)),
    "ole": (plain, lambda field: rf.ole(field, CLOUD[:12])),
    "neighbours": (plain, lambda field: rf.ole(field, CLOUD[:12], neighbours=4)),
    "midpoint": (plain, lambda field: rf.midpoint(field, BOX, 10, cells=[4, 3])),
    "shape_function": (plain, lambda field: rf.shape_function(field, BOX, cells=[3, 2])),
    "average": (plain, lambda field: rf.spatial_average(field, BOX, 10, cells=[4, 3], order=2)),
    "optimal": (plain, lambda f: rf.spatial_average(f, BOX, cells=[3, 2], order=2, optimal=True)),
    "correlated": (plain, lambda field: rf.correlated(field, CLOUD, [8, 6])),
    "proportional": (separable, lambda f: rf.correlated(f, CLOUD, 8, scheme="proportional")),
    "data": (given, lambda field: rf.eole(field, CLOUD, 20)),
    "bounds": (bounded, lambda field: rf.eole(field, CLOUD, 20)),
    "data of elements": (given, lambda field: rf.midpoint(field, BOX, cells=[4, 3])),
    "two steps": (
        given_more,
        lambda _: rf.eole(plain(START), CLOUD, 20).condition(DATA).condition(MORE),
    ),
    "rescaled": (plain, lambda field: rf.eole(field, CLOUD, 20).rescaled()),
    "pointwise": (given, lambda field: rf.eole(field, CLOUD, 20).rescaled(pointwise=True)),
}
QUICK = ("eole", "per axis")


def cases(*names):
    return [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize("method", cases(*METHODS))
def test_it_is_the_expansion_at_its_own_field_by_any_route(method, tmp_path):
    make, build = METHODS[method]
    built = build(make(START))
    rf.save(tmp_path / "moved", built.with_field(make(OTHER)))
    back = rf.load(tmp_path / "moved").with_field(make(START))
    xi = RNG.standard_normal(built.terms)
    np.testing.assert_allclose(back(xi, POINTS), built(xi, POINTS), rtol=1e-6)
    np.testing.assert_allclose(back.eigenvalues, built.eigenvalues, rtol=1e-6)
    np.testing.assert_allclose(back.report.captured, built.report.captured, rtol=1e-6)
    errors = [rf.pointwise_error(each, POINTS) for each in (back, built)]
    np.testing.assert_allclose(*errors, atol=1e-6)


@pytest.mark.parametrize(
    "method", cases("ole", "neighbours", "shape_function", "optimal", "exact", "data of elements")
)
def test_with_every_mode_it_has_the_covariance_and_the_error_of_a_new_expansion(method):
    make, build = METHODS[method]
    # The closed form is truncated, so there the lengths keep their proportions to the modes' order.
    other = OTHER if method != "exact" else START * [1.01, 1.01, 1, 2]
    changed, new = build(make(START)).with_field(make(other)), build(make(other))
    np.testing.assert_allclose(changed.covariance(POINTS), new.covariance(POINTS), atol=1e-7)
    errors = [rf.pointwise_error(each, POINTS) for each in (changed, new)]
    np.testing.assert_allclose(*errors, atol=1e-7)


def test_it_is_the_optimal_estimate_on_the_built_sums_and_its_error_is_exact():
    nodes, points = LINE.grid(20), np.array([[0.3], [4.4], [9.9]])
    changed = rf.eole(paper_field(), nodes, 6).with_field(paper_field(3.0, 4.0, -0.4))
    sums = np.linalg.eigh(exponential_matrix(nodes, nodes).reshape(40, 40))[1][:, -6:]
    among, across, own = (
        exponential_matrix(t, s, (3.0, 4.0), -0.4).reshape(2 * len(t), -1)
        for t, s in [(nodes, nodes), (points, nodes), (points, points)]
    )
    explained = across @ sums @ np.linalg.solve(sums.T @ among @ sums, sums.T @ across.T)
    np.testing.assert_allclose(changed.covariance(points).reshape(6, 6), explained, atol=1e-10)
    errors = np.diagonal(rf.pointwise_error(changed, points), axis1=1, axis2=2).ravel()
    np.testing.assert_allclose(errors, np.diagonal(own - explained), atol=1e-10)


@pytest.mark.parametrize("method", cases("separable", "per axis"))
def test_a_product_gives_what_its_whole_matrix_does(method):
    make, _ = METHODS[method]
    factored, whole = (
        rf.eole(make(START), BOX.grid([7, 5]), 15, solver=solver).with_field(make(OTHER))
        for solver in ("auto", "dense")
    )
    assert factored.report.solver.startswith("kronecker")
    np.testing.assert_allclose(factored.basis(POINTS), whole.basis(POINTS), atol=1e-7)
    np.testing.assert_allclose(factored.eigenvalues, whole.eigenvalues, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["projection", "proportional"])
def test_correlated_components_keep_their_own_sums(scheme):
    """With one kernel for both, each component's modes are those of the joint expansion."""
    joined = rf.correlated(separable(START), CLOUD, 8, scheme=scheme).with_field(separable(OTHER))
    first, second = (rf.RandomField(separable(p).kernel.kernel) for p in (START, OTHER))
    spatial = rf.eole(first, CLOUD, 8).with_field(second).covariance(POINTS)
    cross = np.array([[4, -0.2 * 12], [-0.2 * 12, 36]])
    np.testing.assert_allclose(joined.covariance(POINTS), spatial * cross[:, None], atol=1e-7)


def test_one_xi_gives_nearby_fields_where_a_new_eigenproblem_jumps():
    def field(length):
        return rf.RandomField(rf.Exponential(length))

    built = rf.eole(field(4.0), LINE.grid(60), 15)
    at_zero = jax.jit(jax.vmap(lambda x: built.with_field(field(x))(np.ones(15), [0.0])[0, 0]))
    assert np.abs(np.diff(at_zero(np.arange(2, 8, 0.02)))).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["per axis", "exact", "midpoint", "correlated", "data of elements", "pointwise"],
)
def test_first_and_second_derivatives(method):
    make, build = METHODS[method]
    built = build(make(START))
    xi = RNG.standard_normal(built.terms)

    def loss(p):
        changed = built.with_field(make(p))
        return jnp.sin(changed(xi, POINTS) / 5).sum() + rf.mean_error(changed, POINTS).trace()

    check_derivatives(loss, OTHER)


def check_derivatives(loss, p):
    """One program gives the value, the gradient and the Hessian."""

    def with_gradient(p):
        value, gradient = jax.value_and_grad(loss)(p)
        return gradient, (value, gradient)

    everything = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    hessian, (_, gradient) = everything(p)
    for k, found in enumerate([gradient, hessian]):
        expected = finite_difference(lambda p, k=k: everything(p)[1][k], p, 1e-5)
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
def test_derivatives_in_angles_nu_and_marginals_of_cell_averages():
    def make(p):
        kernel = rf.Separable(rf.Matern(p[:2], p[2], angles=p[3]), p[4])
        return rf.RandomField(kernel, marginals=[rf.Lognormal(10, p[5]), rf.Normal(30, 6)])

    mesh = rf.Mesh([[0, 0], [4, 0], [4, 3], [0, 3]], {"triangle": [[0, 1, 2], [0, 2, 3]]})
    built = rf.eole(make(np.array([2, 1, 1.2, 0.1, 0.3, 3])), CLOUD[:30], 12)
    xi = RNG.standard_normal(12)
    check_derivatives(
        lambda p: built.with_field(make(p)).cell_averages(mesh, 2)(xi).sum(),
        np.array([2.5, 0.8, 1.5, 0.4, -0.3, 4]),
    )


@pytest.mark.slow
def test_a_nataf_correction_that_makes_the_kernel_indefinite_leaves_no_pole():
    def field(length):
        return rf.RandomField(rf.SquaredExponential(length), marginals=rf.Lognormal(10, 3))

    built, xi = rf.eole(field(2.0), LINE.grid(40), 7), RNG.standard_normal(7)

    def outcome(log_length):
        changed = built.with_field(field(jnp.exp(log_length)))
        return changed(xi, [3.3])[0, 0], rf.pointwise_error(changed, LINE.grid(9))

    logs = np.log(2) + np.linspace(0, 2, 801)
    (values, errors), (slopes, _) = jax.jit(jax.vmap(lambda x: jax.jvp(outcome, (x,), (1.0,))))(
        logs
    )
    assert values[0] == pytest.approx(built(xi, [3.3]).item(), rel=1e-9)
    assert np.abs(errors[100:]).max() < 0.02
    np.testing.assert_allclose(np.gradient(values, logs)[1:-1], slopes[1:-1], atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*tied eigenvalues")
@pytest.mark.parametrize("terms", [60, 100])
def test_gradients_in_float32(terms):
    """Against the formula in NumPy, on the same sums."""
    nodes, xi = rf.Box([0, 0], [10, 10]).grid(20), RNG.standard_normal(terms)

    def field(length):
        return rf.RandomField(rf.Matern(jnp.array([length, 2.0]), 1.5))

    def kernel(length, t):
        r = np.linalg.norm((t[:, None] - nodes) / [length, 2], axis=-1)
        return (1 + r) * np.exp(-r)

    with jax.enable_x64(False):
        built = rf.eole(field(3.0), nodes, terms)
        found = jax.jit(jax.jacfwd(lambda x: built.with_field(field(x))(xi, POINTS)[:, 0]))(3.4)
        anew = jax.jit(jax.grad(lambda x: rf.eole(field(x), nodes, terms)(xi, POINTS).sum()))(3.4)
    sums = np.asarray(built._shapes.weights, float)[0]

    def sample(length):
        factor = np.linalg.cholesky(sums.T @ kernel(length, nodes) @ sums)
        return kernel(length, POINTS) @ sums @ np.linalg.solve(factor.T, xi)

    expected = finite_difference(sample, 3.4, 1e-4)
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
    assert np.isnan(anew)


@pytest.mark.parametrize("kernel", [rf.SquaredExponential, lambda x: rf.Matern(x, 2.5)])
def test_smooth_kernels_at_any_length_in_float32(kernel, float32):
    built = rf.eole(rf.RandomField(kernel([2.0, 1.5])), CLOUD, 40)

    def errors(factor):
        field = rf.RandomField(kernel(factor * jnp.array([2.0, 1.5])))
        return rf.pointwise_error(built.with_field(field), POINTS)

    found = jax.jit(jax.vmap(errors))(np.logspace(0, 4, 30))
    assert found.min() > -1e-4 and found[-10:].max() < 1e-3


def test_fields_of_another_form_are_refused():
    built = rf.eole(separable(START), CLOUD, 20)
    for expansion, field, message in [
        (built, rf.RandomField(rf.Exponential(1.0)), "built for 2"),
        (built, skewed(START), "a product"),
        (built, separable(START).condition(DATA), "has no data"),
        (rf.eole(given(START), CLOUD, 20), plain(START), "conditioned on data"),
    ]:
        with pytest.raises(ValueError, match=message):
            expansion.with_field(field)


def test_the_derivative_in_a_built_expansion_is_refused():
    def loss(expansion):
        return expansion(np.ones(3), [1.0]).sum()

    built = rf.eole(rf.RandomField(rf.Exponential(2.0)), LINE.grid(9), 3)
    for function in (loss, eqx.filter_jit(loss)):
        with pytest.raises(TypeError, match="with_field"):
            eqx.filter_grad(function)(built)


@pytest.mark.slow
def test_nuts_on_the_lengths_and_xi_agrees_with_a_dense_cholesky_factor(float32):
    """Eight settlements are linear in the field, so the reference integrates ξ out exactly."""

    nodes, noise, prior = BOX.grid([7, 5]), 0.15, np.log([3.0, 2.0])
    sensors = np.random.default_rng(1).random((8, 2)) * BOX.upper
    influence = np.exp(-np.sum((sensors[:, None] - nodes) ** 2, axis=-1) / 6)
    influence /= influence.sum(axis=1, keepdims=True)

    def data_factor(logs):
        r = np.linalg.norm((nodes[:, None] - nodes) / np.exp(logs), axis=-1)
        covariance = influence @ ((1 + r) * np.exp(-r)) @ influence.T
        return np.linalg.cholesky(covariance + noise**2 * np.eye(8))

    measured = data_factor(prior - 0.5) @ np.random.default_rng(2).standard_normal(8)
    grid = prior + rf.Box([-3.5, -3.5], [3.5, 3.5]).grid(41)
    factors = np.array([data_factor(logs) for logs in grid])
    misfits = np.sum(np.linalg.solve(factors, measured[:, None]) ** 2, axis=(1, 2))
    weights = np.exp(-misfits / 2 - np.sum((grid - prior) ** 2, axis=1) / 1.28)
    weights /= np.linalg.det(factors)
    mean = np.average(grid, axis=0, weights=weights)
    variance = np.average((grid - mean) ** 2, axis=0, weights=weights)

    built = rf.eole(rf.RandomField(rf.Matern(np.exp(prior), 1.5)), nodes, 20)

    def log_density(x):
        field = rf.RandomField(rf.Matern(jnp.exp(prior + 0.8 * x[:2]), 1.5))
        settlements = influence @ built.with_field(field)(x[2:], nodes)[:, 0]
        return -(jnp.sum(((settlements - measured) / noise) ** 2) + x @ x) / 2

    nuts = blackjax.nuts(log_density, 0.08, jnp.ones(22))

    def advance(state, key):
        state, _ = nuts.step(key, state)
        return state, prior + 0.8 * state.position[:2]

    keys = jax.random.split(jax.random.key(0), 2100)
    chain = np.asarray(jax.jit(lambda: jax.lax.scan(advance, nuts.init(jnp.zeros(22)), keys))()[1])
    batches = chain[100:].reshape(20, -1, 2)
    assert_within_sampling_error(batches.mean(axis=1), mean)
    assert_within_sampling_error(((batches - mean) ** 2).mean(axis=1), variance)


def test_cell_averages_under_jit_keep_the_order_that_long_cells_need():
    mesh = rf.Mesh([0, 7, 10], {"line": [[0, 1], [1, 2]]})
    built = rf.eole(rf.RandomField(rf.Exponential(0.5)), LINE.grid(60), 20)

    def averages(length):
        return built.with_field(rf.RandomField(rf.Exponential(length))).cell_averages(mesh).basis()

    expected = built.cell_averages(mesh).basis()
    assert np.abs(built.cell_averages(mesh, 3).basis() - expected).max() > 0.01
    np.testing.assert_allclose(jax.jit(averages)(0.5), expected, atol=1e-9)
