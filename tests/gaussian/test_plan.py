"""The planner, and the defaults that follow from it."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._gaussian.plan import DENSE, first_accurate, forcing, ladder
from rfjax._numerics.neighbours.nearest import nearest_preceding
from rfjax._numerics.neighbours.ordering import maximin_order
from rfjax._numerics.neighbours.selection import informative_preceding
from rfjax._utils.limits import TooLarge


@pytest.mark.parametrize(
    "job, limit", [("kriging", 6000), ("sampling", 3000), ("likelihood", 3000)]
)
def test_it_is_exact_up_to_the_sizes_that_the_manual_gives(job, limit, monkeypatch):
    monkeypatch.setenv("RFJAX_MEMORY_GB", "0.01")  # The machine has no say.
    assert ladder(job, limit, 1, 30) == [DENSE]
    assert ladder(job, 3 * limit // 2, 1, 30)[-1] is DENSE
    assert ladder(job, 3 * limit // 2, 1, 30)[0] == 30
    large = ladder(job, 100_000, 1, 30)
    assert DENSE not in large and large == sorted(set(large))


class Result(NamedTuple):
    excess: float


def tried(families):
    plans = []

    def attempt(excess):
        plans.append(excess)
        if excess is None:
            raise TooLarge("too large")
        return Result(excess)

    return first_accurate(families, attempt).excess, plans


def test_the_loop_takes_the_first_accurate_plan_or_else_the_best():
    assert tried([[9, 3], [0.9, 0.1]]) == (0.9, [9, 3, 0.9])
    assert tried([[4, 3.9, 3.8, 0.1], [5]]) == (3.8, [4, 3.9, 3.8, 5])
    assert tried([[None, 0.1], [2]]) == (2, [None, 2])
    with pytest.raises(TooLarge):
        tried([[None]])


def lost_variance(places, rows, table):
    """The divergence of Vecchia's approximation with these neighbours."""
    assert (table < rows[:, None]).all() and (np.diff(np.sort(table)) > 0).all()
    matrix = np.exp(-0.4 * cdist(places, places))
    exact = np.diagonal(np.linalg.cholesky(matrix))[rows] ** 2
    cross = matrix[rows[:, None], table]
    weights = np.linalg.solve(matrix[table[..., None], table[:, None]], cross[..., None])
    return np.log((1 - np.sum(weights[..., 0] * cross, axis=1)) / exact).sum()


def test_chosen_neighbours_leave_less_variance_than_the_nearest():
    """The rows of this mesh are twelve times as far apart as its columns, in lengths."""
    places = rf.Box([0, 0], [6, 18]).grid([80, 20])
    places = places[maximin_order(places)]
    rows = np.arange(200, len(places))
    chosen = informative_preceding([places], 16, 200)
    nearest = nearest_preceding(places, 16, 200)
    assert lost_variance(places, rows, chosen) < lost_variance(places, rows, nearest) / 2
    np.testing.assert_array_equal(informative_preceding([places * (1 + 1e-15)], 16, 200), chosen)


@pytest.mark.parametrize("plans", [[DENSE], pytest.param([64], marks=pytest.mark.slow)])
def test_a_kriged_std_is_right_or_is_refused_in_float32(plans):
    x = 0.02 * np.arange(300)
    points = np.linspace(1, 5, 9)

    def stds(noise):
        with forcing(kriging=plans):
            field = rf.RandomField(rf.SquaredExponential(1.0))
            return np.sqrt(rf.krige(field, rf.Observations(x, np.sin(x), noise), points)[1]).ravel()

    def exact(noise):
        cross = np.exp(-(np.subtract.outer(x, points) ** 2))
        matrix = np.exp(-(np.subtract.outer(x, x) ** 2)) + noise**2 * np.eye(300)
        return np.sqrt(1 - np.sum(cross * np.linalg.solve(matrix, cross), axis=0))

    np.testing.assert_allclose(stds(0.01), exact(0.01), rtol=0.01)
    with jax.enable_x64(False):
        np.testing.assert_allclose(stds(0.03), exact(0.03), rtol=0.02)
        with pytest.raises(ValueError, match="round-off. This is float32: turn on float64"):
            stds(0.01)


def test_float32_kriges_at_readings_that_are_all_but_exact(float32):
    x = np.arange(30.0)
    for noise in (0, 1e-4, 3e-3):
        data = rf.Observations(x, np.sin(x), noise)
        _, covariance = rf.krige(rf.RandomField(rf.Exponential(3.0)), data, x)
        np.testing.assert_allclose(covariance, noise**2, atol=1e-6)


def test_neighbours_serve_each_anisotropy_that_they_are_chosen_for():
    places = np.random.default_rng(0).random((900, 2)) * 12
    places = places[maximin_order(places)]
    views = [places, places * [2, 0.5], places * [0.5, 2]]
    rows = np.arange(200, len(places))
    alone, for_all = (informative_preceding(each, 16, 200) for each in (views[:1], views))
    for view in views[1:]:
        assert lost_variance(view, rows, for_all) < lost_variance(view, rows, alone) / 2
