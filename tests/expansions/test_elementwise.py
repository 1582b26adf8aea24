import numpy as np
import pytest
from helpers import LINE, SQUARE, assert_within_sampling_error, exponential_matrix, paper_field

import rfjax as rf
from rfjax._domains.elements import ELEMENTS

RNG = np.random.default_rng(0)
MIXED = rf.Mesh(
    [[0, 0], [2, 0], [2.5, 1.5], [0, 1], [4, 0]],
    [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])],
)


def test_midpoint_on_a_mixed_mesh():
    points = np.array([[0.1, 0.9], [2.4, 1.4], [2.3, 0.2], [5, 0]])
    centres = MIXED.centroids[[0, 0, 1, 1]]
    expansion = rf.midpoint(paper_field(), MIXED)
    np.testing.assert_allclose(expansion.covariance(points), exponential_matrix(centres, centres))
    to_centre = np.einsum("pipj->pij", exponential_matrix(points, centres))
    expected = 2 - 2 * to_centre / [[1, 0.7], [0.7, 1]]
    np.testing.assert_allclose(rf.pointwise_error(expansion, points), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["triangle6", "quad", "tetra", "wedge", "hexahedron"])
@pytest.mark.slow
def test_shape_functions_in_a_distorted_element(kind):
    element, linear = ELEMENTS[kind], ELEMENTS[kind.rstrip("6")]
    corners = linear.nodes + 0.15 * RNG.random(linear.nodes.shape)
    mesh = rf.Mesh(linear.shape(element.nodes) @ corners, {kind: [range(len(element.nodes))]})
    shape = linear.shape(linear.spread(RNG.random((5, linear.dimension))))
    expected = np.einsum("pa,aibj,qb->piqj", shape, exponential_matrix(corners, corners), shape)
    found = rf.shape_function(paper_field(), mesh).covariance(shape @ corners)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_spatial_average_of_two_components_with_truncation():
    points, weights = (np.reshape(x, (2, 9, -1)) for x in MIXED.quadrature(3))
    shares = weights[..., 0] / weights.sum(axis=1)
    pairs = exponential_matrix(*[points.reshape(18, 2)] * 2).reshape(2, 9, 2, 2, 9, 2)
    matrix = np.einsum("ea,eaifbj,fb->eifj", shares, pairs, shares).reshape(4, 4)
    values, vectors = np.linalg.eigh(matrix)
    found = rf.spatial_average(paper_field(), MIXED, terms=3, order=3).covariance(MIXED.centroids)
    np.testing.assert_allclose(found.reshape(4, 4), vectors[:, 1:] * values[1:] @ vectors[:, 1:].T)


def test_cell_averages_are_geometric_for_lognormal_components_only():
    field = paper_field(marginals=[rf.Lognormal(10, 5), rf.Gumbel(3, 1)])
    expansion, xi = rf.eole(field, MIXED.points, 6), RNG.standard_normal((4, 6))
    points, weights = MIXED.quadrature(3)
    values = np.array(expansion(xi, points)).reshape(4, 2, 9, 2)
    shares = weights.reshape(2, 9) / MIXED.cell_measures[:, None]
    averages = expansion.cell_averages(MIXED)(xi)
    np.testing.assert_allclose(averages[..., 0], np.prod(values[..., 0] ** shares, axis=-1))
    np.testing.assert_allclose(averages[..., 1], np.sum(values[..., 1] * shares, axis=-1))


NODES = LINE.grid(21)
METHODS = {
    "eole": lambda f: rf.eole(f, NODES, 42),
    "karhunen_loeve": lambda f: rf.karhunen_loeve(f, LINE, 42, nodes=21, rule="trapezoid"),
    "neighbourhood": lambda f: rf.ole(f, NODES, neighbours=3),
    "correlated": lambda f: rf.correlated(f, NODES, 21),
    "proportional": lambda f: rf.correlated(f, NODES, 21, scheme="proportional"),
    "midpoint": lambda f: rf.midpoint(f, LINE.enlarged(0.25), cells=21),
    "shape_function": lambda f: rf.shape_function(f, NODES),
    "spatial_average": lambda f: rf.spatial_average(f, LINE.enlarged(0.25), cells=21, order=4),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_large_samples_show_the_target_marginals_and_correlations(method):
    kernel = rf.Separable(rf.Matern(1.5, 1.5), -0.5)
    field = rf.RandomField(kernel, marginals=[rf.Lognormal(10, 3), rf.Weibull(30, 6)])
    expansion, points = METHODS[method](field), np.array([2.0, 4.0])
    # What the method itself gives up, known before sampling, moves a moment by about as much.
    bias = float(np.abs(field.covariance(points) - expansion.covariance(points)).max())
    assert bias < {"proportional": 0.02, "spatial_average": 0.01}.get(method, 1e-3)
    x = (
        np.asarray(expansion(RNG.standard_normal((100_000, expansion.terms)), points)) - [10, 30]
    ) / [3, 6]
    assert_within_sampling_error(x, 0, bias)
    assert_within_sampling_error(x[..., 0] ** 3, 0.927, 3 * bias)
    assert_within_sampling_error(
        x[:, :, :, None, None] * x[:, None, None], kernel.matrix(points), bias
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.midpoint(paper_field(), LINE), "needs cells="),
        (lambda: rf.midpoint(paper_field(), RNG.random((5, 2))), "use eole"),
        (lambda: rf.spatial_average(paper_field(), MIXED, terms=5), "more elements"),
        (lambda: rf.correlated(paper_field(), NODES, 3, scheme="proportional"), "Separable"),
        (lambda: rf.correlated(paper_field(), NODES, [1, 2, 3]), "one per component"),
        (lambda: rf.eole(paper_field(), MIXED.points, 6).cell_averages(SQUARE), "a Mesh"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
