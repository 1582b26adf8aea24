"""Every route to the modes gives what the dense solver does, down to the signs."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import LINE, SQUARE, Lagged, exponential_matrix, paper_field
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._expansions import kernel_operator
from rfjax._numerics.eigen import davidson, lanczos
from rfjax._utils.points import as_points

RNG = np.random.default_rng(0)
CUBE = rf.Box([0, 0, 0], [1, 1, 1])


class StationaryLagged(Lagged):
    stationary = True


PRODUCT = rf.AxisProduct([rf.Exponential(0.5), rf.Matern(0.3, 1.5)])
CASES = {
    "scattered": (rf.MultivariateExponential([0.3, 0.2], 0.7), RNG.random((520, 2)), 20, "krylov"),
    "separable": (rf.Separable(rf.Exponential(0.3), 0.0), SQUARE.grid(8), 12, "kronecker(dense)"),
    "product": (
        rf.Separable(PRODUCT, -0.4),
        RNG.permutation(SQUARE.grid([9, 7])),
        15,
        "kronecker(dense)",
    ),
    "cube": (rf.SquaredExponential(0.6), CUBE.grid(5), 17, "kronecker(dense)"),
    "coarse": (rf.Exponential(0.3), SQUARE.grid(34), 10, "krylov-fft"),
    "coarse-fails": (rf.Exponential([3.0, 0.01]), SQUARE.grid(34), 10, "krylov-fft"),
    "lagged": (StationaryLagged(), LINE.grid(510), 10, "krylov-fft"),
    "rotated": (
        rf.MultivariateExponential([0.3, 0.2], 0.5, anisotropy=[2, 1], angles=0.5),
        SQUARE.grid([30, 26]),
        6,
        "krylov-fft",
    ),
}


@pytest.mark.slow
@pytest.mark.jax_defaults
@pytest.mark.parametrize("kernel, nodes, terms, solver", CASES.values(), ids=CASES)
def test_fast_routes_equal_the_dense_one(kernel, nodes, terms, solver):
    field, points = rf.RandomField(kernel), RNG.random((5, nodes.shape[1]))
    fast, dense = (rf.eole(field, nodes, terms, solver=name) for name in ("auto", "dense"))
    assert fast.report.solver == solver
    np.testing.assert_allclose(fast.eigenvalues, dense.eigenvalues, rtol=1e-8)
    np.testing.assert_allclose(fast.basis(points), dense.basis(points), atol=1e-5)
    assert fast.report.captured == pytest.approx(float(dense.report.captured))


def test_product_weights_split_by_axis():
    field = rf.RandomField(PRODUCT)
    fast, dense = (
        rf.karhunen_loeve(field, SQUARE, 7, nodes=[9, 7], rule="gauss", solver=name)
        for name in ("auto", "dense")
    )
    assert fast.report.solver == "kronecker(dense)"
    np.testing.assert_allclose(fast.basis(SQUARE.grid(3)), dense.basis(SQUARE.grid(3)), atol=1e-10)


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_matrix_free_products(monkeypatch):
    monkeypatch.setattr(kernel_operator, "MAX_STORED_ORDER", 100)
    nodes = RNG.random((131, 1)) * 10
    expansion = rf.eole(paper_field(), nodes, 5, solver="krylov")
    assert expansion.report.solver == "krylov-matrix-free"
    expected = np.linalg.eigvalsh(exponential_matrix(nodes, nodes).reshape(262, 262))[::-1]
    np.testing.assert_allclose(expansion.eigenvalues, expected[:5], rtol=1e-10)


def exponential_spectrum(nodes, lengths):
    return np.linalg.eigvalsh(np.exp(-cdist(nodes / lengths, nodes / lengths)))[::-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "lengths", "terms"),
    [
        ([1500], [0.05], 40),
        ([41, 50], [0.3, 0.03], 30),
        ([13, 12, 14], [0.3, 0.3, 0.1], 20),
        ([45, 44], [0.3, 0.2], 300),
    ],
)
def test_grids_need_no_iteration_in_any_dimension(counts, lengths, terms, monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_CYCLES", 0)
    nodes = rf.Box(np.zeros(len(counts)), np.ones(len(counts))).grid(counts)
    expansion = rf.eole(rf.RandomField(rf.Exponential(lengths)), nodes, terms)
    assert expansion.report.solver == "krylov-fft"
    expected = exponential_spectrum(nodes, lengths)[:terms]
    np.testing.assert_allclose(expansion.eigenvalues, expected, rtol=1e-7)


@pytest.mark.parametrize("counts, angles", [([45, 51], 0.5), ([17, 16, 15], [0.5, 0.2, -0.3])])
@pytest.mark.slow
def test_turned_kernels_on_grids(counts, angles):
    box, lengths = rf.Box([0] * len(counts), [1] * len(counts)), [0.6, 0.3, 0.4][: len(counts)]
    field, nodes = rf.RandomField(rf.Exponential(lengths, angles=angles)), box.grid(counts)
    matrix = np.asarray(field.kernel.matrix(nodes))
    expansion, expected = rf.eole(field, nodes, 8), eigsh(matrix, 8)[0][::-1]
    np.testing.assert_allclose(expansion.eigenvalues, expected, rtol=1e-7)
    basis = np.asarray(expansion.basis(nodes))[:, 0]
    np.testing.assert_allclose(matrix @ basis / expected, basis, atol=1e-5)


@pytest.mark.slow
@pytest.mark.jax_defaults
@pytest.mark.parametrize("hidden", [False, True])
def test_a_stand_in_finds_the_leading_modes_or_gives_up(hidden, monkeypatch):
    monkeypatch.setattr(kernel_operator, "MAX_STORED_ORDER", 100)
    monkeypatch.setattr(davidson, "MAX_COLUMNS", 300)
    nodes = np.random.default_rng(5).random((1900, 2))
    if hidden:  # a far cluster that none of the stand-in's columns sees
        seen = np.random.default_rng(0).choice(1900, 300, replace=False)
        nodes[np.setdiff1d(np.arange(1900), seen)[:60]] = 9
    kernel, expected = rf.Exponential(0.3), exponential_spectrum(nodes, 0.3)[:10]
    operator = kernel_operator.KernelOperator(kernel, as_points(nodes)).prepared()
    assert bool(davidson.davidson(operator, 10, 10, 1e-4).converged) != hidden
    assert np.isclose(expected, 60).any() == hidden
    found = rf.eole(rf.RandomField(kernel), nodes, 10).eigenvalues
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_same_variables_give_the_same_field_under_jit_and_in_any_node_order():
    field, nodes, points = rf.RandomField(rf.Exponential(0.3)), SQUARE.grid(8), RNG.random((5, 2))
    expected = rf.eole(field, nodes, 6).basis(points)
    shuffled = rf.eole(field, RNG.permutation(nodes) + 1e-14 * RNG.random(nodes.shape), 6)
    jitted = eqx.filter_jit(rf.eole)(field, nodes, 6)
    for other in (shuffled, jitted):
        np.testing.assert_allclose(other.basis(points), expected, atol=1e-10)


def test_float32_agrees_with_float64():
    def basis():
        field = rf.RandomField(rf.Exponential(0.3))
        return np.asarray(rf.eole(field, SQUARE.grid(34), 10).basis(SQUARE.grid(4)))

    with jax.enable_x64(False):
        single = basis()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, basis(), atol=1e-3)


def test_non_convergence_is_never_silent(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_CYCLES", 1)
    nodes = RNG.random((401, 2))  # a flat spectrum, which takes many cycles

    def build(length):
        return rf.eole(rf.RandomField(rf.Exponential(length)), nodes, 40, solver="krylov")

    with pytest.raises(rf.ConvergenceError, match="solver='dense'"):
        build(0.005)

    @jax.jit
    def gradient(length):
        return jax.grad(lambda x: (build(x).eigenvalues[0], build(x)), has_aux=True)(length)

    slope, expansion = gradient(0.005)
    assert np.isnan(slope) and not expansion.report.converged
    with pytest.raises(rf.ConvergenceError):
        expansion.sample(0, nodes)


@pytest.mark.slow
def test_short_waves_that_lead_are_found_on_a_grid():
    kernels, nodes = [rf.SquaredExponential(0.6), rf.CardinalSine(0.012)], SQUARE.grid(40)
    field = rf.RandomField(rf.Coregionalization(kernels, [np.diag([1, 0]), np.diag([0, 1])]))
    r = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    blocks = np.exp(-((r / 0.6) ** 2)), np.sinc(r / 0.012 / np.pi)
    expected = np.sort(np.concatenate([np.linalg.eigvalsh(each) for each in blocks]))[:-13:-1]
    with warnings.catch_warnings(action="ignore"):  # the cut goes through a tie
        np.testing.assert_allclose(rf.eole(field, nodes, 12).eigenvalues, expected, rtol=1e-6)
