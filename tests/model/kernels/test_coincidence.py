"""A target within round-off of a datum: the nugget counts for both moments, or for neither."""

import jax
import numpy as np
import pytest
from helpers import few_terms

import rfjax as rf

PLACES = np.array([0.0, 0.3, 3.0, 7.0])
VALUES = np.array([1.5, -1.0, 2.0, 0.5])
GAPS = np.array([0, 1e-16, 1e-15, -1e-15, 3e-15, 1e-14, 1e-9, 2e-7, -5e-7, 1e-6, 2e-6, 1e-4])
precisions = pytest.mark.parametrize("precision", ["float32", "float64"])


def on_a_datum(mean, variance, k):
    """Whether both moments are those at datum k. Otherwise both must be those beside it."""
    matrix = 0.7 * np.exp(-np.abs(PLACES[:, None] - PLACES) / 2)
    weights = np.linalg.solve(matrix + 0.3 * np.eye(4), matrix[k])
    beside = weights @ VALUES, 1 - weights @ matrix[k]
    on = np.asarray(variance) < beside[1] / 2
    np.testing.assert_allclose(mean, np.where(on, VALUES[k], beside[0]), atol=2e-3)
    np.testing.assert_allclose(variance, np.where(on, 0, beside[1]), atol=2e-3)
    return on


def moments(source):
    values = np.asarray(source(np.eye(source.terms + 1, source.terms)))[..., 0]
    return values[-1], np.sum((values - values[-1]) ** 2, axis=0)


@precisions
@pytest.mark.parametrize("shift", [0, 5e5])
def test_kriging_one_target_at_a_time(precision, shift):
    with jax.enable_x64(precision == "float64"):
        field = rf.RandomField(0.7 * rf.Exponential(2.0) + 0.3 * rf.Nugget())
        data = rf.Observations(PLACES + shift, VALUES)
        for k, place in enumerate(PLACES + shift):
            found = [rf.krige(field, data, [place + gap]) for gap in GAPS]
            mean, variance = np.array([[x.item() for x in each] for each in found]).T
            on = on_a_datum(mean, variance, k)
            assert on[0] and not on[-1]


@few_terms
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:An expansion has the nugget only at its nodes")
@precisions
@pytest.mark.parametrize("route", ["neighbours", "sampler", "expansion", "corrected"])
def test_every_route_takes_round_off_as_no_distance(route, precision):
    targets = np.array([3 + 1e-15, 3 + 1e-4])
    with jax.enable_x64(precision == "float64"):
        field = rf.RandomField(0.7 * rf.Exponential(2.0) + 0.3 * rf.Nugget())
        data = rf.Observations(PLACES, VALUES)
        nodes = np.append(PLACES, targets[1])
        if route == "neighbours":
            mean, variance = map(np.ravel, rf.krige(field, data, targets, exact=False))
        elif route == "sampler":
            mean, variance = moments(rf.sampler(field.condition(data), targets))
        elif route == "expansion":
            mean, variance = moments(rf.ole(field.condition(data), nodes).at(targets))
        else:
            mean, variance = moments(rf.ole(field, nodes).condition(data).at(targets))
    assert on_a_datum(mean, variance, 2).tolist() == [True, False]


def test_a_target_beside_a_datum_keeps_its_gradient():
    kernel = 0.5 * rf.SquaredExponential([1.0, 1.0]) + 0.5 * rf.Nugget().on([0])
    slope = jax.grad(lambda t: kernel.matrix(t[None], [[0.3, 0.0]]).sum())(np.array([0.1 * 3, 1]))
    np.testing.assert_allclose(slope, [0, -np.exp(-1)], atol=1e-12)
