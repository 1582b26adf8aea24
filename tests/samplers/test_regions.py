"""The variance of averages over regions, as drawn, against dense algebra in NumPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from stored_objects import FIXTURES

import rfjax as rf
from benchmarks.averages import TOLERANCE, Case, Term, random_case, regions, soundings
from rfjax._gaussian.plan import forcing
from rfjax._utils.modules import replace


def cloud(count, extent):
    return np.random.default_rng(0).random((count, len(extent))) * extent


def weak_and_long(weight=0.012):
    return [Term(1 - weight, "exponential", [1, 0.25]), Term(weight, "exponential", 200)]


def assert_averages_hold(case):
    sampler = rf.sampler(case.field(), case.points)
    np.testing.assert_allclose(case.ratios(sampler), 1, atol=TOLERANCE)
    assert sampler.report.average_error < TOLERANCE
    return sampler


@pytest.mark.slow
def test_a_weak_long_structure_stays_in_the_average_of_the_site():
    case = Case(weak_and_long(), cloud(12_000, [100, 30]))
    whole_site = regions(case.points, 1)
    assert case.exact_variances(whole_site) == pytest.approx(0.01066, rel=0.005)
    sampler = assert_averages_hold(case)
    assert sampler.report.method.startswith("sum(")

    count = 400
    averages = np.asarray(sampler.sample(0, count)).mean(axis=(1, 2))
    assert np.mean(averages**2) == pytest.approx(0.01066, rel=3.5 * (2 / count) ** 0.5)


LONG_TAILS = {
    "nested": ([Term(0.97, "exponential", 0.3), Term(0.03, "exponential", 50)], [100, 30]),
    "Cauchy": ([Term(1, "cauchy", 0.3)], [100, 30]),
    "3-D": (
        [Term(0.95, "exponential", [2, 2, 0.2]), Term(0.05, "exponential", [50, 50, 15])],
        [60, 40, 15],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG_TAILS)
def test_boxes_strips_and_arcs_have_their_variance(name):
    terms, extent = LONG_TAILS[name]
    assert_averages_hold(Case(terms, cloud(8000, extent)))


@pytest.mark.slow
def test_averages_on_a_grid_with_data():
    readings = soundings(np.array([[20.3], [55.1], [81.7]]), 30, 40)
    points = rf.Box([0, 0], [100, 30]).grid([100, 40])
    assert_averages_hold(Case(weak_and_long(), points, readings, noise=0.1))


@pytest.mark.slow
def test_averages_of_a_lognormal_field():
    assert_averages_hold(Case(weak_and_long(), cloud(4000, [100, 30]), variation=0.5))


@pytest.mark.slow
def test_averages_where_the_nataf_correction_makes_a_sum_indefinite():
    terms = [Term(0.95, "squared exponential", 0.2), Term(0.05, "squared exponential", 9)]
    case = Case(terms, cloud(60, [1, 1]), variation=1.0)
    sampler = rf.sampler(case.field(), case.points, 0.03)
    np.testing.assert_allclose(case.ratios(sampler), 1, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 101])
def test_a_random_sum_of_kernels(seed):
    assert_averages_hold(random_case(seed, 4000))


@pytest.mark.slow
def test_with_field_measures_an_average_that_single_entries_do_not_show():
    points = cloud(3200, [100, 30])
    sampler = rf.sampler(Case(weak_and_long(1e-9), points).field(), points)
    assert "averages over 32 regions" in sampler.report.checked
    case = Case(weak_and_long(), points)
    with pytest.raises(ValueError, match="valid_for"):
        sampler.with_field(case.field())
    changed = replace(sampler, _checks=replace(sampler._checks, tolerance=1.0))
    changed = changed.with_field(case.field())
    worst = np.abs(case.ratios(changed) - 1).max()
    assert changed.report.covariance_error < TOLERANCE < worst
    assert changed.report.average_error == pytest.approx(worst, rel=0.2)


@pytest.mark.slow
def test_the_terms_of_a_sum_follow_a_change_of_their_weights():
    points = cloud(4000, [100, 30])
    with forcing(sampling=[32, 48]):
        sampler = rf.sampler(Case(weak_and_long(), points).field(), points)
    assert sampler.report.method.startswith("sum(")
    whole_site = regions(points, 1)

    def variance(field):
        changed = sampler.with_field(field)
        slopes = jax.grad(lambda xi: changed(xi).mean())(np.zeros(sampler.terms))
        return slopes @ slopes

    case = Case(weak_and_long(0.05), points)
    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(variance))(case.field())
    assert value == pytest.approx(case.exact_variances(whole_site)[0], rel=TOLERANCE)
    longer, shorter = (
        Case([case.terms[0], case.terms[1]._replace(lengths=length)], points)
        for length in (201, 199)
    )
    slope = (longer.exact_variances(whole_site) - shorter.exact_variances(whole_site))[0] / 2
    assert gradient.kernel.kernels[1].length == pytest.approx(slope, rel=0.05)


@pytest.mark.slow
def test_the_report_holds_the_worst_pair_among_dense_soundings():
    readings = soundings(np.linspace(2, 98, 13)[:, None], 20, 480)
    case = Case([Term(1, "exponential", [15, 0.5])], cloud(2000, [100, 20]), readings)
    sampler = rf.sampler(case.field(), case.points)
    cross = case.correlation(readings, case.points)
    white = scipy.linalg.solve_triangular(case.data_factor(), cross, lower=True)
    exact = case.correlation(case.points, case.points) - white.T @ white
    drawn = np.asarray(sampler.covariance(np.arange(len(exact))))[:, 0, :, 0]
    std = np.sqrt(np.diag(exact))
    worst = np.max(np.abs(drawn - exact) / np.outer(std, std))
    assert worst < TOLERANCE
    assert sampler.report.covariance_error > 0.7 * worst


def test_a_sampler_of_format_2_gains_the_check_of_averages():
    stored = rf.load(FIXTURES / "format2" / "sampler-nugget.rfjax")
    assert stored.report.average_error is None
    points = np.random.default_rng(0).random((60, 2))
    case = Case([Term(1, "exponential", 0.2)], points)
    changed = stored.with_field(rf.RandomField(rf.Exponential(0.2) + rf.Nugget()))
    weights = regions(points, 40)
    exact = case.exact_variances(weights) + np.sum(weights**2, axis=0)
    errors = np.abs(case.drawn_variances(changed, weights) / exact - 1)
    assert errors.max() < TOLERANCE
    assert 0 < changed.report.average_error < TOLERANCE
