"""Properties of every field. Shapes are fixed, so that each test compiles once."""

import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import few_terms, finite_difference
from hypothesis import given, settings
from hypothesis import strategies as st

import rfjax as rf

pytestmark = few_terms
quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    """Two lengths and a valid correlation; nodes; points."""
    length = draw(st.floats(0.1, 2))
    parameters = np.array(
        [length, length * draw(st.floats(0.55, 0.9)), draw(st.floats(-0.85, 0.85))]
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    return parameters, rng.random((90, 2)), rng.random((6, 2)) * 1.2


def field(p, **options):
    return rf.RandomField(rf.MultivariateExponential(p[:2], p[2]), **options)


def covariance_of_errors(expansion, points):
    prior = np.einsum("pipj->pij", expansion.field.covariance(points))
    return rf.pointwise_error(expansion, points) * np.where(np.abs(prior) > 2e-15, prior, 1)


@pytest.mark.slow
@quick
@given(problems())
def test_error_covariances_are_positive_semi_definite(problem):
    p, nodes, points = problem
    eole = rf.eole(field(p), nodes, 6)
    cells = rf.midpoint(field(p), rf.Box([0, 0], [1, 0.8]), cells=[3, 2])
    for expansion in (eole, eole.rescaled(), rf.correlated(field(p), nodes, 3), cells):
        assert np.linalg.eigvalsh(covariance_of_errors(expansion, points)).min() > -1e-12


@quick
@given(problems())
def test_optimal_expansions_stay_below_the_variance_and_improve_with_terms(problem):
    p, nodes, points = problem
    few, many = (rf.eole(field(p), nodes, terms) for terms in (6, 30))
    assert np.sum(np.asarray(many.basis(points)) ** 2, axis=-1).max() <= 1
    gain = covariance_of_errors(few, points) - covariance_of_errors(many, points)
    assert np.linalg.eigvalsh(gain).min() > -1e-12


@quick
@given(problems(), st.floats(-6, 6), st.floats(-9, 9), st.floats(-1e4, 1e4))
def test_units_origin_and_node_order_do_not_matter(problem, log_metre, log_unit, shift):
    p, nodes, points = problem
    metre, unit = 10**log_metre, 10**log_unit
    changed = field(p * [metre, metre, 1], std=[unit, 1])
    basis = rf.eole(changed, (nodes[::-1] + shift) * metre, 6).basis((points + shift) * metre)
    expected = rf.eole(field(p), nodes, 6).basis(points)
    np.testing.assert_allclose(basis / np.array([[unit], [1]]), expected, atol=1e-7)


@quick
@given(problems())
def test_the_order_of_components_does_not_matter(problem):
    p, nodes, points = problem
    swapped, original = (rf.eole(field(q), nodes, 6).covariance(points) for q in (p[[1, 0, 2]], p))
    np.testing.assert_allclose(np.asarray(swapped)[:, ::-1, :, ::-1], original, atol=1e-9)


@quick
@given(problems())
def test_solvers_agree(problem):
    p, nodes, points = problem
    dense, krylov = (rf.eole(field(p), nodes, 6, solver=name) for name in ("dense", "krylov"))
    assert krylov.report.solver == "krylov"
    np.testing.assert_allclose(krylov.basis(points), dense.basis(points), atol=1e-5)


@jax.jit
@jax.value_and_grad
def error_and_gradient(p, nodes, points):
    return rf.mean_error(rf.eole(field(p), nodes, 6), points).trace()


@quick
@given(problems())
def test_gradients_match_finite_differences(problem):
    p, nodes, points = problem
    expected = finite_difference(lambda p: error_and_gradient(p, nodes, points)[0], p)
    np.testing.assert_allclose(
        error_and_gradient(p, nodes, points)[1], expected, rtol=1e-4, atol=1e-7
    )


@quick
@given(problems(), st.text(min_size=1).filter(lambda name: name != "b"))
def test_save_and_load_give_back_the_same_field(problem, name):
    p, nodes, points = problem
    expansion = rf.eole(field(p, marginals=rf.Lognormal(1, 0.1), names=[name, "b"]), nodes, 6)
    with tempfile.TemporaryDirectory() as folder:
        rf.save(Path(folder, "a.rfjax"), expansion)
        assert eqx.tree_equal(rf.load(Path(folder, "a.rfjax")), expansion)
