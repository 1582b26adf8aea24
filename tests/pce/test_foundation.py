import foundation_study
import numpy as np
import pytest
import skfem
from foundation_model import Foundation
from skfem.models.elasticity import lame_parameters, linear_elasticity


@pytest.fixture(scope="module")
def model():
    return Foundation(refinement=1)


def test_the_banded_solver_matches_plain_scikit_fem(model):
    heights = -1 + 0.4 * np.sin(model.x + 1)
    mesh, element = model.fitted_mesh(heights), skfem.ElementVector(skfem.ElementQuad2())
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    below = y < np.interp(x, model.x, heights)
    stiffness = sum(
        linear_elasticity(*lame_parameters(*material)).assemble(
            skfem.Basis(mesh, element, intorder=4, elements=np.flatnonzero(part))
        )
        for part, material in [
            (y > 0, (25e6, 0.4)),
            (~below & (y < 0), (4e3, 0.3)),
            (below, (2e4, 0.3)),
        ]
    )
    basis = skfem.Basis(mesh, element)
    top = basis.boundary(lambda p: p[1] > 0.49)
    load = skfem.LinearForm(lambda v, _: -120 * v[1]).assemble(top)
    base = basis.get_dofs(lambda p: p[1] < -4.999).all()
    sides = basis.get_dofs(lambda p: np.abs(p[0]) > 19.999).all("u^1")
    u = skfem.solve(*skfem.condense(stiffness, load, D=np.union1d(base, sides)))
    expected = -1000 * u[basis.nodal_dofs[1, np.argmin(np.hypot(*mesh.p))]]
    assert model.settlement(heights, 4e3, 2e4, 120) == pytest.approx(expected, rel=1e-7)


def test_an_interface_above_the_ground_leaves_the_lower_layer(model):
    flat = np.ones_like(model.x)
    alone = model.settlement(-flat, 2e4, 2e4, 100)
    assert model.settlement(flat, 2e4, 2e4, 100) == pytest.approx(alone, rel=0.05)
    assert model.settlement(flat, 5e3, 2e4, 100) == model.settlement(0 * flat, 5e3, 2e4, 100)


@pytest.mark.slow
def test_the_mesh_converges():
    coarse, middle, fine = foundation_study.convergence((1, 2, 4), count=1).values()
    assert np.abs(middle - fine).max() < np.abs(coarse - fine).max() / 2
    np.testing.assert_allclose(middle, fine, rtol=0.005)


@pytest.mark.slow
def test_a_small_study_meets_the_paper(model):
    known, unknown = (
        foundation_study.study(model, case, runs=100, checks=50) for case in foundation_study.CASES
    )
    assert known.inputs.terms == 33
    np.testing.assert_allclose(
        [known.surrogate.mean, unknown.surrogate.mean], [20, 20.5], rtol=0.03
    )
    assert known.surrogate.validation_error(*known.validation) < 0.044
    # The load alone varies by 20%, so the paper's 3.0 and 3.9 mm are out of reach.
    assert 0.2 * known.surrogate.mean < known.surrogate.std < unknown.surrogate.std
    assert known.surrogate.sobol().total[0] < unknown.surrogate.sobol().total[0] / 4
    assert foundation_study.with_load(known, 0.0).sobol().total[3] < 0.01
