"""Section 7 of Papaioannou and Der Kiureghian (2014), against a separate NumPy computation."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import LINE, Lagged, exponential_matrix, paper_field

import rfjax as rf

NODES = LINE.grid(20)
METHODS = {
    "eole": lambda m: rf.eole(paper_field(), NODES, terms=m),
    "kl": lambda m: rf.karhunen_loeve(paper_field(), LINE, terms=m, nodes=200),
    "correlated": lambda m: rf.correlated(paper_field(), NODES, terms=m // 2),
}
# Eigenvalues; then δ11, δ22, δ12 as means, at t = 0 and at t = 5.
REFERENCE = {
    "eole": (
        [21.969453, 5.991956, 3.894767, 2.253138, 1.168750, 0.856708],
        [
            [0.073860, 0.123336, 0.073993],
            [0.106488, 0.166031, 0.086967],
            [0.087443, 0.147598, 0.083058],
        ],
    ),
    "kl": (
        [11.174978, 2.914556, 1.978631, 1.072793, 0.547507, 0.414265],
        [
            [0.071520, 0.118311, 0.069927],
            [0.141940, 0.228992, 0.141159],
            [0.081147, 0.135621, 0.074633],
        ],
    ),
}


def entries(errors):
    return np.asarray(errors)[..., [0, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    "x64, tolerance", [(True, 1e-6), (False, 1e-4)], ids=["float64", "float32"]
)
@pytest.mark.parametrize("method", REFERENCE)
def test_eigenvalues_and_errors(method, x64, tolerance):
    values, errors = REFERENCE[method]
    with jax.enable_x64(x64):
        expansion = METHODS[method](6)
        found = [rf.mean_error(expansion, LINE), *rf.pointwise_error(expansion, [0, 5])]
    np.testing.assert_allclose(expansion.eigenvalues, values, atol=tolerance)
    np.testing.assert_allclose(entries(found), errors, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, sums",
    [
        ("kl", [0.591096, 0.189831, 0.108325, 0.052253]),
        ("eole", [0.594888, 0.197197, 0.119191, 0.070004]),
        ("correlated", [0.688587, 0.235729, 0.141627, 0.078416]),
    ],
)
def test_error_against_terms(method, sums):
    found = [rf.mean_error(METHODS[method](m), LINE).trace() for m in (2, 6, 10, 20)]
    np.testing.assert_allclose(found, sums, atol=2e-6)


def test_the_cross_error_is_not_monotone():
    found = [rf.mean_error(METHODS["eole"](m), LINE)[0, 1] for m in (1, 2, 3)]
    np.testing.assert_allclose(found, [0.216611, 0.015269, 0.145785], atol=1e-6)


def test_correlated_eole_needs_the_general_error_form():
    errors = rf.mean_error(METHODS["correlated"](6), LINE)
    np.testing.assert_allclose(entries(errors), [0.080274, 0.155455, 0.118405], atol=1e-6)


def test_correlated_expansions_follow_equations_11_and_12():
    points, terms = LINE.grid(7), (4, 2)
    nodal, cross = exponential_matrix(NODES, NODES), exponential_matrix(points, NODES)
    vectors = [np.linalg.eigh(nodal[:, i, :, i])[1][:, ::-1][:, : terms[i]] for i in (0, 1)]
    maps = [
        cross[:, i, :, i] @ v @ np.linalg.inv(v.T @ nodal[:, i, :, i] @ v) @ v.T
        for i, v in enumerate(vectors)
    ]
    expansion = rf.correlated(paper_field(), NODES, terms=terms)
    expected = np.einsum("ipa,aibj,jqb->piqj", maps, nodal, maps)
    np.testing.assert_allclose(expansion.covariance(points), expected, atol=1e-12)
    assert (np.diff(expansion.eigenvalues) < 0).all()


def test_correlated_on_karhunen_loeve_bases():
    errors = rf.mean_error(rf.correlated(paper_field(), LINE, terms=3), LINE)
    for i, length in enumerate((10, 5)):
        alone = rf.karhunen_loeve(rf.RandomField(rf.Exponential(length)), LINE, terms=3)
        assert errors[i, i] == pytest.approx(rf.mean_error(alone, LINE).item(), abs=1e-12)


def test_gradient_of_the_error():
    @eqx.filter_jit
    @eqx.filter_grad
    def sensitivity(field):
        return rf.mean_error(rf.eole(field, LINE.grid(20), terms=6), LINE).trace()

    kernel = sensitivity(paper_field()).kernel
    found = [*kernel.lengths, kernel.correlation.sum()]
    np.testing.assert_allclose(found, [-0.00820407, -0.02118598, -0.08760207], atol=1e-8)


def test_eole_is_karhunen_loeve_with_equal_weights():
    kl, eole = (
        rf.karhunen_loeve(paper_field(), rf.Quadrature(NODES, np.full(20, 0.5)), 6),
        METHODS["eole"](6),
    )
    np.testing.assert_allclose(kl.eigenvalues, 0.5 * eole.eigenvalues)
    np.testing.assert_allclose(kl.basis(LINE.grid(7)), eole.basis(LINE.grid(7)), atol=1e-12)


def test_a_lagged_cross_covariance_is_not_transposed():
    target = Lagged().matrix(NODES)
    assert abs(target[0, 0, 2, 1] - target[0, 1, 2, 0]) > 0.1
    expansion = rf.ole(rf.RandomField(Lagged()), NODES)
    np.testing.assert_allclose(expansion.covariance(NODES), target, atol=1e-10)
