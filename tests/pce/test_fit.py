import sys
import warnings

import jax
import numpy as np
import pytest

import rfjax as rf
from rfjax.pce._basis import Truncation, products, tabulate
from rfjax.pce._regression import Nested

XI = np.random.default_rng(0).normal(size=(60, 3))
Y = 1 + XI[:, 0] + XI[:, 1] * XI[:, 2]


def normals(count, variables, seed=0):
    return np.random.default_rng(seed).normal(size=(count, variables))


def terms_of(surrogate):
    rows = zip(np.asarray(surrogate.variables), np.asarray(surrogate.degrees))
    keys = [tuple((int(v), int(d)) for v, d in zip(*row) if d) for row in rows]
    return dict(zip(keys, np.asarray(surrogate.coefficients)))


def sparse_polynomial(x):
    return (
        2
        + 3 * x[:, 0]
        - 0.5 * (x[:, 7] ** 2 - 1)
        + 0.8 * x[:, 3] * x[:, 32]
        + 0.1 * (x[:, 20] ** 3 - 3 * x[:, 20])
        + 1e-3 * x[:, 1] * x[:, 11] * x[:, 30]
    )


SPARSE_TERMS = {
    (): 2,
    ((0, 1),): 3,
    ((7, 2),): -0.5 * 2**0.5,
    ((3, 1), (32, 1)): 0.8,
    ((20, 3),): 0.1 * 6**0.5,
    ((1, 1), (11, 1), (30, 1)): 1e-3,
}


@pytest.mark.parametrize("double", [True, False])
def test_a_sparse_polynomial_in_33_variables_is_recovered_exactly(double):
    with jax.enable_x64(double):
        xi = np.asarray(rf.draw(0, 300, 33, "latin_hypercube"))
        surrogate = rf.pce.fit(xi, sparse_polynomial(xi))
        assert surrogate.coefficients.dtype == xi.dtype
    assert terms_of(surrogate) == pytest.approx(SPARSE_TERMS, abs=1e-12 if double else 1e-6)
    assert surrogate.degree == 3


def test_ishigami_indices():
    inputs = rf.pce.Inputs({name: rf.Uniform(-np.pi, np.pi) for name in ("a", "b", "c")})
    xi = rf.draw(0, 128, 3, "sobol")
    a, b, c = map(np.asarray, inputs(xi).values())
    surrogate = rf.pce.fit(xi, np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, inputs)
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance, indices = v1 + v2 + v13, surrogate.sobol()
    assert indices.names == ("a", "b", "c")
    np.testing.assert_allclose(indices.first, np.array([v1, v2, 0]) / variance, atol=1e-3)
    np.testing.assert_allclose(indices.total, np.array([v1 + v13, v2, v13]) / variance, atol=1e-3)
    np.testing.assert_allclose([surrogate.mean, surrogate.variance], [3.5, variance], rtol=1e-3)


def test_a_sum_of_15_like_inputs_shares_its_variance_equally():
    inputs = rf.pce.Inputs({f"x{i}": rf.Lognormal(1, 0.2) for i in range(15)})
    xi = normals(150, 15)
    indices = rf.pce.fit(xi, sum(inputs(xi).values()), inputs).sobol()
    np.testing.assert_allclose([indices.first, indices.total], 1 / 15, atol=1e-4)


def test_least_squares_and_its_error_match_refitting_without_each_run():
    y = np.exp(XI @ [0.3, 0.2, 0.1])
    terms = Truncation(3, 2, 1.0, 3).terms()
    a = products(tabulate(XI, ("hermite",) * 3, 2), terms[:, 0], terms[:, 1]).T

    def error(a):
        fits = [np.linalg.lstsq(np.delete(a, i, 0), np.delete(y, i))[0] for i in range(60)]
        correction = 60 / (60 - a.shape[1]) * (1 + np.trace(np.linalg.inv(a.T @ a)))
        return np.mean((y - np.sum(a * fits, axis=1)) ** 2) * correction

    surrogate = rf.pce.fit(XI, y, degree=2, sparse=False)
    np.testing.assert_allclose(surrogate(XI), a @ np.linalg.lstsq(a, y)[0], rtol=1e-12)
    np.testing.assert_allclose(surrogate.loo_error, error(a) / y.var(ddof=1), rtol=1e-10)
    path = Nested(a.T, np.arange(10), np.arange(len(y))).errors(y)
    np.testing.assert_allclose(path, [error(a[:, :k]) for k in range(1, 11)], rtol=1e-10)


@pytest.mark.parametrize("sparse", [True, False])
def test_the_degree_adapts_to_a_smooth_response(sparse):
    xi = normals(200, 2)
    surrogate = rf.pce.fit(xi, np.exp(xi @ [0.3, 0.4]), sparse=sparse)
    assert surrogate.degree > 5
    np.testing.assert_allclose(surrogate.mean, np.exp(0.125), rtol=1e-5)
    np.testing.assert_allclose(surrogate.variance, np.exp(0.5) - np.exp(0.25), rtol=1e-4)


def test_the_search_passes_degrees_that_gain_nothing():
    x = XI[:, 0]
    assert terms_of(rf.pce.fit(XI, 1 + x**4 - 6 * x**2 + 3)).keys() == {(), ((0, 4),)}


def test_the_search_reaches_past_degree_1_in_400_variables():
    xi = normals(100, 400)
    assert terms_of(rf.pce.fit(xi, xi[:, 5] + xi[:, 399] ** 2)).keys() == {
        (),
        ((5, 1),),
        ((399, 2),),
    }


@pytest.mark.parametrize("options", [{"interactions": 1}, {"q": 0.5}, {"degree": 1}])
def test_truncations_leave_terms_out(options):
    with pytest.warns(rf.RandomFieldWarning, match="fitted poorly"):
        surrogate = rf.pce.fit(XI, Y, **{"degree": [2, 3], **options})
    assert all(len(term) < 2 for term in terms_of(surrogate))


def test_each_output_gets_its_own_terms():
    y = np.stack([Y, 1e9 * XI[:, 2] ** 3, -Y, 1e-9 * XI[:, 1]], axis=1).reshape(60, 2, 2)
    surrogate = rf.pce.fit(XI, y)
    assert np.count_nonzero(surrogate.coefficients[1:], axis=0).tolist() == [[2, 2], [2, 1]]
    np.testing.assert_allclose(surrogate.variance, [[2, 15e18], [2, 1e-18]], rtol=1e-10)
    np.testing.assert_allclose(surrogate(XI), y, rtol=1e-7)
    assert surrogate.loo_error.shape == (2, 2)
    assert surrogate.sobol().total.shape == (3, 2, 2)


@pytest.mark.parametrize("unit", [1e-25, 3e9, 1e25])
def test_units_do_not_matter_in_float32(float32, unit):
    surrogate = rf.pce.fit(XI, unit * Y)
    np.testing.assert_allclose(surrogate.std, unit * 2**0.5, rtol=1e-6)
    np.testing.assert_allclose(surrogate.sobol().total, 0.5, rtol=1e-6)
    assert surrogate.validation_error(XI, unit * Y) < 1e-12


def test_noise_is_never_fitted_silently():
    """With far more candidates than runs, the leave-one-out error alone passes some of these."""
    for seed in range(40):
        data = normals(6, 31, seed)
        with pytest.warns(rf.RandomFieldWarning, match="fitted poorly"):
            assert rf.pce.fit(data[:, 1:], data[:, 0], degree=2).loo_error > 0.1


def test_repeated_runs_count_once():
    y = np.exp(XI[:, 0] / 3)
    once, twice = rf.pce.fit(XI, y, degree=2), rf.pce.fit([*XI, *XI], [*y, *y], degree=2)
    assert once.loo_error == twice.loo_error


def test_a_constant_response_warns():
    with pytest.warns(rf.RandomFieldWarning, match="The response is constant"):
        surrogate = rf.pce.fit(XI, np.full(60, 0.1))
    np.testing.assert_allclose(surrogate(XI), 0.1)
    assert surrogate.std == surrogate.loo_error == 0
    np.testing.assert_array_equal(surrogate.sobol().total, 0)
    with pytest.warns(rf.RandomFieldWarning, match=r"1 of 2 outputs, first at index \[1\]"):
        surrogate = rf.pce.fit(XI, np.column_stack([Y, 0 * Y]))
    np.testing.assert_allclose(surrogate.variance, [2, 0])


@pytest.mark.parametrize("xi", [100 + 20 * XI, 0.1 * XI, np.random.default_rng(0).random((60, 3))])
def test_a_design_that_is_not_standard_normal_warns(xi):
    with pytest.warns(rf.RandomFieldWarning, match="standard normal"):
        rf.pce.fit(xi, xi[:, 0])


@pytest.mark.parametrize(
    ("xi", "y", "options", "message"),
    [
        (XI, np.where(np.arange(60) % 50 == 7, np.nan, Y), {}, r"2 of 60 runs, at rows \[ ?7, 57"),
        (XI * np.inf, Y, {}, "xi must be finite"),
        (XI[:4], Y[:4], {}, "at least 5 different runs"),
        (XI, Y, {"degree": 6, "sparse": False}, "84 terms .* more runs than terms"),
        (XI[:, [0, 0]], Y, {"degree": 1, "sparse": False}, "only 2 of the 3 terms"),
        (normals(60, 200), Y, {"degree": 8}, "candidate basis .* GB .* q=0.5"),
        (XI[:, 0], Y, {}, r"shape \(S, m\)"),
        (XI, Y[:-1], {}, "one row for each row of xi"),
        (XI, Y, {"degree": 0}, "at least 1"),
        (XI, Y, {"degree": 31}, "1 to 30"),
        (XI, Y, {"degree": 2.5}, "integer"),
        (XI, Y, {"q": 1.5}, r"q must be one number in \(0, 1\]"),
        (XI, Y, {"tolerance": 0}, "tolerance"),
        (XI, Y, {"polynomials": "hermit"}, "Did you mean 'hermite'"),
        (XI, Y, {"polynomials": ["hermite"]}, "each of the 3 variables"),
        (XI, Y, {"inputs": 3}, "rf.pce.Inputs"),
    ],
)
def test_bad_input_is_refused(xi, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rf.pce.fit(xi, y, **options)


def test_fitting_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: rf.pce.fit(XI, y))(Y)


def test_only_the_sparse_fit_needs_scikit_learn(monkeypatch):
    with warnings.catch_warnings(action="error"):
        surrogate = rf.pce.fit(XI, Y)
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    np.testing.assert_allclose(surrogate(XI), rf.pce.fit(XI, Y, sparse=False)(XI), atol=1e-10)
    with pytest.raises(ImportError, match="'pce' extra"):
        rf.pce.fit(XI, Y)
