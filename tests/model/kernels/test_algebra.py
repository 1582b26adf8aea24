"""Composed and new kernels, against their formulas in NumPy, in everything that takes a kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import written_back
from scipy import integrate, stats

import rfjax as rf

F = rf.RandomField
RANDOM = np.random.default_rng(0)
CLOUD = RANDOM.random((30, 3)) * [8, 8, 3]


def norm(h):
    return np.linalg.norm(h, axis=-1)


# Each with the text of a model file, and its formula in the lag.
KERNELS = {
    "sum": (
        0.7 * rf.Exponential(3) + rf.Cauchy([2, 2, 1], 1.5) * 0.2 + 0.3 * rf.Nugget(),
        'kernel = "sum"\nterm = [{kernel = "exponential", length = 3, weight = 0.7}, '
        '{kernel = "cauchy", length = [2, 2, 1], alpha = 1.5, weight = 0.2}, '
        '{kernel = "nugget", weight = 0.3}]',
        lambda h: (
            0.7 * np.exp(-norm(h) / 3)
            + 0.2 * (1 + norm(h / [2, 2, 1]) ** 2) ** -1.5
            + 0.3 * (norm(h) == 0)
        ),
    ),
    "product": (
        rf.Exponential(10).on([0, 1]) * rf.CosineExponential(2, 3).on(2),
        'kernel = "product"\nfactor = [{kernel = "exponential", length = 10, axes = ["x", "y"]}, '
        '{kernel = "cosine_exponential", length = 2, frequency = 3, axes = "z"}]',
        lambda h: np.exp(-norm(h[..., :2]) / 10 - np.abs(h[..., 2]) / 2) * np.cos(3 * h[..., 2]),
    ),
    "per axis": (
        2 * rf.SquaredExponential([3, 1]).on([2, 0]) * rf.Triangular(4).on([1]),
        'kernel = "sum"\nterm = [{kernel = "product", weight = 2, factor = ['
        '{kernel = "squared_exponential", length = [3, 1], axes = [2, 0]}, '
        '{kernel = "triangular", length = 4, axes = [1]}]}]',
        lambda h: (
            2
            * np.exp(-((h[..., 2] / 3) ** 2) - h[..., 0] ** 2)
            * np.maximum(1 - np.abs(h[..., 1]) / 4, 0)
        ),
    ),
}
every_kernel = pytest.mark.parametrize("kernel, text, formula", KERNELS.values(), ids=KERNELS)


@pytest.mark.slow
@every_kernel
def test_expansions_samplers_kriging_and_the_likelihood(kernel, text, formula):
    matrix, field = formula(CLOUD[:, None] - CLOUD), F(kernel)
    np.testing.assert_allclose(kernel.matrix(CLOUD), matrix, atol=1e-14)
    for drawn in (
        rf.ole(field, CLOUD).covariance(CLOUD),
        rf.sampler(field, CLOUD).covariance(np.arange(30)),
    ):
        np.testing.assert_allclose(drawn[:, 0, :, 0], matrix, atol=1e-9)
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=30)
    mean, _ = rf.krige(field, rf.Observations(CLOUD[:20], y[:20]), CLOUD[15:])
    np.testing.assert_allclose(
        mean[:, 0], matrix[15:, :20] @ np.linalg.solve(matrix[:20, :20], y[:20])
    )
    expected = stats.multivariate_normal(cov=matrix).logpdf(y)
    assert rf.log_likelihood(field, rf.Observations(CLOUD, y)) == pytest.approx(expected)


@every_kernel
def test_model_files_and_storage(kernel, text, formula, tmp_path):
    from rfjax._formats.models.model import read_model

    path = tmp_path / "a.toml"
    path.write_text(f'[correlation]\n{text}\n[[component]]\nname = "a"\nmean = 0\nstd = 1\n')
    model = read_model(path)
    path.write_text(written_back(model, 3))
    rf.save(tmp_path / "a", kernel)
    for found in (model.field.kernel, rf.read_field(path).kernel, rf.load(tmp_path / "a")):
        assert eqx.tree_equal(found, kernel)


def test_products_keep_the_fast_routes():
    grid, (kernel, _, formula) = rf.Box([0, 0, 0], [4, 5, 3]).grid([5, 6, 4]), KERNELS["per axis"]
    field, matrix = F(rf.Separable(kernel, 0.5)), formula(grid[:, None] - grid)
    expansion, sampler = rf.eole(field, grid, 5), rf.sampler(field, grid)
    assert (expansion.report.solver, sampler.report.method) == (
        "kronecker(dense)",
        "separable(per-axis)",
    )
    values = np.sort(np.outer(np.linalg.eigvalsh(matrix / 2), [0.5, 1.5]), axis=None)
    np.testing.assert_allclose(expansion.eigenvalues, values[:-6:-1])
    np.testing.assert_allclose(sampler.covariance(7)[0, 0, :, 1], matrix[7] / 2, atol=1e-9)


@pytest.mark.parametrize("method", ["circulant", "nugget"])
@pytest.mark.slow
def test_a_nugget_on_a_large_site(method):
    points = rf.Box([0, 0], [60, 20]).grid([100, 60])
    points = (
        points if method == "circulant" else np.random.default_rng(0).random((6000, 2)) * [60, 20]
    )
    sampler = rf.sampler(F(0.6 * rf.Exponential([10, 2]) + 0.4 * rf.Nugget()), points)
    h = norm((points[::300, None] - points) / [10, 2])
    assert method in sampler.report.method
    drawn = sampler.covariance(np.arange(0, 6000, 300))[:, 0, :, 0]
    np.testing.assert_allclose(drawn, 0.6 * np.exp(-h) + 0.4 * (h == 0), atol=0.02)


def test_an_expansion_does_not_pass_over_a_nugget():
    field, line = F(rf.Exponential(3) + 0.2 * rf.Nugget()), rf.Box([0], [10])
    for options in ({}, {"terms": 5}):
        with pytest.raises(ValueError, match="nugget.*rf.sampler"):
            rf.discretize(field, line, **options)
    with pytest.warns(rf.RandomFieldWarning, match="nugget only at its nodes"):
        rf.ole(field, line.grid(21)).sample(0, line.grid(50))
    assert isinstance(rf.choose_method(field, line.grid(50)).result, rf.Sampler)


@pytest.mark.parametrize(
    "kernel", [rf.Cauchy(2, 1.3), rf.CosineExponential(2, 1.5), rf.Triangular(2)]
)
def test_scales_of_fluctuation(kernel):
    correlation = jax.jit(lambda h: kernel.evaluate(jnp.array([h]), jnp.zeros(1)))
    area = integrate.quad(correlation, 0, 2)[0] + integrate.quad(correlation, 2, np.inf)[0]
    assert kernel.scale_of_fluctuation == pytest.approx(2 * area, rel=1e-6)


def test_weights_are_fitted_as_shares_of_the_std():
    random = np.random.default_rng(2)
    x = np.sort(40 * random.random(120))
    h = np.abs(x[:, None] - x)
    values = 5 + 2 * np.linalg.cholesky(0.7 * np.exp(-h / 3) + 0.3 * (h == 0)) @ random.normal(
        size=(120, 8)
    )
    data = [rf.Observations(x, column) for column in values.T]
    fit = rf.calibrate(F(0.5 * rf.Exponential(1) + 0.5 * rf.Nugget()), data)
    assert fit.converged and fit.field.kernel.weights.sum() == pytest.approx(1)
    truth = {"weights[0]": 0.7, "weights[1]": 0.3, "kernels[0].length": 3, "std": 2}
    for name, value in truth.items():
        assert fit.estimates[name] == pytest.approx(value, abs=4 * fit.standard_errors[name])
        assert fit.standard_errors[name] < 0.25 * value


@pytest.mark.slow
def test_a_fit_of_a_product_from_neighbours():
    points = np.random.default_rng(3).random((400, 3)) * [30, 30, 4]
    h = points[:, None] - points
    matrix = np.exp(-norm(h[..., :2]) / 10 - np.abs(h[..., 2]) / 0.5)
    data = rf.Observations(
        points, np.linalg.cholesky(matrix) @ np.random.default_rng(4).normal(size=400)
    )
    fit = rf.calibrate(
        F(rf.Exponential(1).on([0, 1]) * rf.Exponential(1).on(2)), data, neighbours=40
    )
    for name, value in {"kernels[0].length": 10, "kernels[1].length": 0.5}.items():
        assert fit.estimates[name] == pytest.approx(value, abs=4 * fit.standard_errors[name])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: -1 * rf.Exponential(1), "factor must be positive"),
        (lambda: rf.Exponential(1) + 0.1, r"rf.Nugget\(\)"),
        (lambda: rf.Exponential(1) + rf.Separable(rf.Exponential(1), 0), "scalar kernel"),
        (lambda: rf.Exponential(1).on([0, 0]), "different numbers"),
        (lambda: rf.Exponential([1, 2]).on(0), "2 axes"),
        (lambda: rf.Exponential(1).on(2).matrix([[0, 0]]), "only 2"),
        (lambda: rf.Triangular(1).matrix([[0, 0]]), r"kernel.on\("),
        (lambda: rf.CosineExponential(1, 1).matrix([[0, 0]]), "at most 1"),
        (lambda: rf.Cauchy(alpha=0.5, scale_of_fluctuation=1), "Give its length"),
        (
            lambda: F(rf.CosineExponential(9, 3).on(1), marginals=rf.Lognormal(1, 1)),
            "not attainable",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
