"""The comparisons of Li and Der Kiureghian (1992), against a separate NumPy computation."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import SQUARE, few_terms
from scipy.spatial.distance import cdist

import rfjax as rf

UNIT = rf.Box([0], [1])
ELEMENT = rf.Box([0, 0], [0.5, 0.5])
AROUND = rf.Box([-1, -1], [1.5, 1.5]).grid(6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel, expected",
    [
        (rf.Exponential(1), [0.5956, 0.3981, 0.2722, 0.2712, 0.2699]),
        (rf.SquaredExponential(1), [0.2350, 0.2200, 0.02604, 0.01546, 0.000406]),
        (rf.CardinalSine(1 / 2.2), [0.1957, 0.1892, 0.01144, 0.002286, 0]),
    ],
    ids="ABC",
)
def test_largest_error_in_one_element(kernel, expected):
    field = rf.RandomField(kernel)
    methods = (rf.midpoint, rf.spatial_average, rf.shape_function)
    expansions = [method(field, ELEMENT, cells=1) for method in methods]
    expansions += [rf.ole(field, ELEMENT.grid(2)), rf.ole(field, AROUND)]
    found = [rf.max_error(expansion, ELEMENT)[0] for expansion in expansions]
    for value, reference in zip(found, expected):  # to the last digit given
        assert value == pytest.approx(
            reference, abs=10.0 ** -len(f"{reference or 1e-6:f}".rstrip("0")[2:])
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "count, expected",
    [(5, [0.35354, 0.03293, 0.00769, 0.00235]), (7, [0.39928, 0.04658, 0.00528, 0.00086])],
)
def test_figure_6(count, expected):
    field, nodes, fine = (
        rf.RandomField(rf.SquaredExponential(0.5)),
        SQUARE.grid(count),
        SQUARE.grid(301),
    )
    values, vectors = np.linalg.eigh(np.exp(-4 * cdist(nodes, nodes) ** 2))
    basis = (np.exp(-4 * cdist(fine, nodes) ** 2) @ (vectors / np.sqrt(values)))[:, ::-1]

    def largest(r, turn=0.0):
        last = np.cos(turn) * basis[:, r - 1] + np.sin(turn) * basis[:, r % count**2]
        return 1 - np.min(np.sum(basis[:, : r - 1] ** 2, axis=1) + last**2)

    for r, reference in zip((4, 11, 17, 25), expected):
        tied = (count, r) == (7, 25)
        with pytest.warns(rf.RandomFieldWarning, match="tied") if tied else nullcontext():
            found = rf.max_error(rf.eole(field, nodes, r), SQUARE)[0]
        if tied:  # any mode of the tied pair will do, and the error depends on which
            errors = [largest(r, turn) for turn in np.linspace(0, np.pi, 60)]
            assert all(min(errors) - 5e-6 < x < max(errors) + 5e-6 for x in (found, reference))
        else:  # the reference values are maxima over a coarser grid, and so can be a little low
            assert found == pytest.approx(largest(r), abs=2e-6)
            assert reference - 5e-6 < found < 1.002 * reference + 5e-6


def figure_7(terms):
    field = rf.RandomField(rf.Exponential(1))
    pair = rf.karhunen_loeve(field, UNIT, terms, rule="exact"), rf.eole(field, UNIT.grid(20), terms)
    return pair[0].eigenvalues, [rf.max_error(expansion, UNIT)[0] for expansion in pair]


@pytest.mark.slow
def test_figure_7():
    np.testing.assert_allclose(figure_7(4)[0], [0.738811, 0.138004, 0.045088, 0.021329], atol=1e-6)
    expected = [[0.238327, 0.210826], [0.112664, 0.076066], [0.042496, 0.032391]]
    np.testing.assert_allclose([figure_7(r)[1] for r in (2, 4, 10)], expected, atol=1e-6)


def test_eole_beats_the_exact_expansion_up_to_15_terms():
    assert [np.argmin(figure_7(r)[1]) for r in (15, 16)] == [1, 0]


def test_equation_17():
    expansion = rf.ole(rf.RandomField(rf.SquaredExponential(1.5)), [0, 1])
    expected = 1 - 2 * np.exp(-((0.5 / 1.5) ** 2)) ** 2 / (1 + np.exp(-((1 / 1.5) ** 2)))
    assert rf.max_error(expansion, UNIT)[0] == pytest.approx(expected, rel=1e-9)


@few_terms
def test_exact_expansion_of_a_product_on_a_box_is_the_limit_of_nystrom():
    kernel = rf.Separable(rf.AxisProduct([rf.Exponential(1), rf.Exponential(0.7)]), 0.4)
    field, box = rf.RandomField(kernel), rf.Box([2, 0], [4, 1])
    exact, numeric = (
        rf.karhunen_loeve(field, box, 9, **how) for how in ({"rule": "exact"}, {"nodes": 400})
    )
    points = box.enlarged(0.2).grid(4)
    np.testing.assert_allclose(exact.eigenvalues, numeric.eigenvalues, rtol=1e-4)
    np.testing.assert_allclose(exact.covariance(points), numeric.covariance(points), atol=1e-4)
    with pytest.raises(ValueError, match="closed form exists only"):
        rf.karhunen_loeve(rf.RandomField(rf.Exponential(1)), box, 3, rule="exact")


def test_ole_from_a_neighbourhood_is_ole_on_those_nodes():
    field, points = rf.RandomField(rf.SquaredExponential(1)), [[0.2, 0.3], [0.25, 0.25]]
    local, alone = rf.ole(field, AROUND, neighbours=4), rf.ole(field, ELEMENT.grid(2))
    np.testing.assert_allclose(local.covariance(points), alone.covariance(points), atol=1e-10)
    np.testing.assert_allclose(*(rf.pointwise_error(e, points) for e in (local, alone)), atol=1e-10)


def test_averages_over_one_element_as_long_as_the_length():
    field, x = rf.RandomField(rf.Exponential(1)), np.array([0.1, 0.5])
    variance, covariance = 2 / np.e, 2 - np.exp(-x) - np.exp(x - 1)
    assert variance == pytest.approx(0.7358, abs=5e-5)
    average = rf.spatial_average(field, UNIT, cells=1)
    np.testing.assert_allclose(average.covariance(x), variance, atol=5e-5)
    optimal = rf.spatial_average(field, UNIT, cells=1, optimal=True)  # Eq. 23
    np.testing.assert_allclose(
        rf.pointwise_error(optimal, x).ravel(), 1 - covariance**2 / variance, atol=1e-4
    )
    mesh = rf.Mesh([0, 1], {"line": [[0, 1]]})
    basis = rf.karhunen_loeve(field, UNIT, 20, rule="exact").cell_averages(mesh, order=30).basis()
    assert np.sum(basis**2) == pytest.approx(variance, abs=1e-5)
