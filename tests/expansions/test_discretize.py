import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import LINE, SQUARE, paper_field

import rfjax as rf
from rfjax._domains.point_location import as_mesh

INTERVAL = rf.Box([0], [2])
ROUGH = rf.RandomField(rf.Exponential(0.5))


@pytest.mark.slow
def test_the_fewest_terms_for_a_tolerance():
    expansion = rf.discretize(ROUGH, INTERVAL, tolerance=0.05)
    assert expansion.terms == 17
    np.testing.assert_allclose(expansion.eigenvalues[:3], [0.77525, 0.43294, 0.23154], atol=5e-5)
    assert expansion.report.mean_error[0] == pytest.approx(
        rf.mean_error(expansion, INTERVAL).item()
    )
    assert expansion.report.max_error[0] == pytest.approx(rf.max_error(expansion, INTERVAL).item())
    assert rf.mean_error(rf.karhunen_loeve(ROUGH, INTERVAL, 16, rule="exact"), INTERVAL) > 0.05


@pytest.mark.parametrize("rule", ["midpoint", "trapezoid", "gauss"])
def test_every_rule_converges_to_the_exact_eigenvalues(rule):
    expansion = rf.karhunen_loeve(ROUGH, INTERVAL, 3, rule=rule, nodes=400)
    np.testing.assert_allclose(expansion.eigenvalues, [0.77525, 0.43294, 0.23154], atol=3e-5)


def test_the_error_is_measured_between_the_nodes():
    expansion, h = rf.eole(ROUGH, INTERVAL.grid(10), terms=10), 2 / 9 / 0.5
    assert expansion.report.captured == pytest.approx(1)
    assert rf.mean_error(expansion, INTERVAL)[0, 0] == pytest.approx(
        1 / np.tanh(h) - 1 / h, rel=1e-5
    )


def test_every_component_meets_the_tolerance():
    errors = np.diagonal(rf.mean_error(rf.discretize(paper_field(), LINE, 0.05), LINE))
    assert 0.04 < errors.max() <= 0.05


def test_tolerance_keeps_tied_modes_together():
    field = rf.RandomField(rf.SquaredExponential(0.5))
    assert rf.discretize(field, SQUARE, 0.55).terms == 3  # two would reach it, but split a pair


def l_shape():
    squares = [(i, j) for i in range(4) for j in range(4) if i < 1 or j < 1]
    cells = [[5 * i + j, 5 * i + j + 5, 5 * i + j + 6, 5 * i + j + 1] for i, j in squares]
    return rf.Mesh(rf.Box([0, 0], [4, 4]).grid(5), {"quad": cells})


@pytest.mark.slow
@pytest.mark.parametrize("length, solver", [(1.0, "dense"), (0.2, "krylov-fft")])
def test_accuracy_goes_to_the_mesh_and_not_its_bounding_box(length, solver, monkeypatch):
    if solver == "krylov-fft":
        monkeypatch.setattr("rfjax._expansions.discretize.GRID_FROM", 0)
    field, mesh = rf.RandomField(rf.SquaredExponential(length)), l_shape()
    expansion = rf.discretize(field, mesh, 0.05)
    assert expansion.report.solver == solver
    assert rf.mean_error(expansion, mesh.quadrature(24))[0, 0] == pytest.approx(0.047, abs=0.012)
    whole = rf.karhunen_loeve(field, rf.Box([0, 0], [4.1, 4]), expansion.terms)
    assert rf.mean_error(whole, mesh)[0, 0] > 0.12


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", [False, True])
def test_nodes_chosen_without_the_kernel_serve_layered_soil(on_mesh):
    field, box = rf.RandomField(rf.Matern([50, 0.25], 1.5)), rf.Box([0, 0], [100, 10])
    domain = as_mesh(box, [20, 10]) if on_mesh else box
    fitted = rf.discretize(field, domain, 0.1)
    assert rf.mean_error(rf.discretize(field, domain, terms=fitted.terms), domain) < 0.115


def test_point_clouds():
    cloud = np.random.default_rng(0).random((3000, 2))
    for points in (cloud, cloud[:7], cloud[:1]):
        assert rf.mean_error(rf.discretize(ROUGH, points, 0.2), points)[0, 0] <= 0.2


def test_the_true_rank_is_reported():
    field, nodes = (
        rf.RandomField(rf.SquaredExponential(2)),
        np.random.default_rng(0).random(1000) * 10,
    )
    with pytest.warns(rf.RandomFieldWarning, match="has rank"):
        expansion = rf.eole(field, nodes, terms=500)
    values = np.linalg.eigvalsh(np.exp(-(np.subtract.outer(nodes, nodes) ** 2) / 4))
    assert (
        np.sum(values > 1e-13 * values[-1])
        <= expansion.terms
        <= np.sum(values > 1e-15 * values[-1])
    )
    inside = eqx.filter_jit(rf.eole)(field, nodes, 500)
    assert inside.terms == 500 and inside.report.rank == expansion.terms == expansion.report.rank
    for each in (expansion, inside):
        np.testing.assert_allclose(np.sum(each.basis(LINE.grid(9)) ** 2, axis=-1), 1, atol=1e-7)


def test_units_change_nothing_in_float32(float32):
    @eqx.filter_jit
    def sample_and_gradient(field):
        def total(field):
            return rf.eole(field, LINE.grid(20), terms=6)(np.ones(6), LINE.grid(3))[:, 0].sum()

        value, gradient = eqx.filter_value_and_grad(total)(field)
        return value / field.std[0], gradient.kernel.lengths / field.std[0], gradient.std[0]

    def results(std):
        field = paper_field(std=[std, 0.1])
        expansion = rf.discretize(field, LINE, 0.05)
        return np.hstack(
            [expansion.terms, expansion.report.mean_error, *sample_and_gradient(field)]
        )

    for std in (3e9, 1e-12):
        np.testing.assert_allclose(results(std), results(3.0), rtol=1e-4)


def test_the_raw_covariance_is_an_option():
    raw = rf.eole(paper_field(std=[1e3, 1]), LINE.grid(20), 6, standardize=False)
    alone = rf.eole(rf.RandomField(rf.Exponential(10)), LINE.grid(20), 6)
    np.testing.assert_allclose(raw.eigenvalues, 1e6 * alone.eigenvalues, rtol=1e-5)


def test_vmap_over_parameters():
    def error(length):
        return rf.mean_error(rf.discretize(paper_field(length), LINE, terms=6), LINE).trace()

    errors = jax.jit(jax.vmap(error))(np.array([10.0, 7.0]))
    np.testing.assert_allclose(errors, [0.189831, error(7.0)], atol=1e-6)


def test_uncorrelated_components_divide_by_the_stds():
    errors = rf.pointwise_error(rf.eole(paper_field(rho=0.0), LINE.grid(20), 6), [0, 5])
    np.testing.assert_allclose(errors[:, 0, 1], 0, atol=1e-12)


SITE = rf.Box([0, 0], [100, 20])


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: rf.discretize(rf.RandomField(rf.Exponential([0.5, 0.05])), SITE, 0.01),
            "about 6.,000,000 terms.*Raise the tolerance",
        ),
        (lambda: rf.eole(ROUGH, INTERVAL.grid(10), terms=0), "at least 1"),
        (
            lambda: rf.eole(ROUGH, INTERVAL.grid(10), terms=11),
            "at most 10 terms, or use more nodes",
        ),
        (lambda: rf.eole(ROUGH, INTERVAL.grid(10), terms=2.0), "integer"),
        (lambda: rf.eole(ROUGH, INTERVAL, terms=2), r"box.grid\(counts\)"),
        (lambda: rf.discretize(ROUGH, (0, 10)), r"rf.Box\(lower, upper\)"),
        (lambda: rf.eole(ROUGH, [0, np.nan], terms=2), "nodes must be finite"),
        (lambda: rf.eole(ROUGH, [0, 1], terms=2, solver="lanczos"), "Unknown solver"),
        (lambda: rf.discretize(ROUGH, INTERVAL, tolerance=0), "between 0 and 1"),
        (lambda: rf.discretize(ROUGH, INTERVAL, tolerance=1.5), "between 0 and 1"),
        (lambda: rf.discretize(ROUGH, INTERVAL, tolerance=0.1, terms=3), "not both"),
        (
            lambda: rf.discretize(rf.RandomField(rf.SquaredExponential(1)), INTERVAL, 1e-20),
            "round-off",
        ),
        (
            lambda: jax.jit(lambda: rf.discretize(ROUGH, INTERVAL, 0.1))(),
            "use expansion.with_field",
        ),
        (lambda: rf.karhunen_loeve(ROUGH, rf.Quadrature([0, 1], [1, -1]), 1), "negative"),
        (lambda: rf.eole(ROUGH, INTERVAL.grid(10), 10)(np.ones(3), [0]), r"shape \(..., 10\)"),
        (lambda: rf.eole(ROUGH, INTERVAL.grid(10), 10).sample(0, SQUARE.grid(2)), "in 1-D"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
