"""Leading variables, derivatives, batches, lowering and storage."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import finite_difference

import rfjax as rf
from rfjax._domains.point_location import as_mesh
from rfjax._gaussian.plan import DENSE, forcing

RNG = np.random.default_rng(0)
BOX = rf.Box([0, 0], [20, 8])
CLOUD = RNG.random((1700, 2)) * BOX.upper
WHERE, READINGS = RNG.random((150, 2)) * BOX.upper, RNG.uniform(8, 12, (150, 2)) * [1, 3]
READINGS[::3, 1] = np.nan
START = np.array([3.0, -0.5, 3.0, 0.0])


def soil(p):
    kernel = rf.Separable(rf.Exponential([p[0], 0.5]), p[1])
    return rf.RandomField(kernel, marginals=[rf.Lognormal(10, p[2]), rf.Lognormal(30 + p[3], 6)])


def smooth(p):
    """With a stronger cross-correlation, no substitute meets the tolerance for sums."""
    kernel = rf.Separable(rf.SquaredExponential([p[0], 2]), 0.6 * p[1])
    return rf.RandomField(kernel, marginals=[rf.Lognormal(10, p[2]), rf.Lognormal(30 + p[3], 6)])


def product(p):
    kernel = rf.Separable(rf.AxisProduct([rf.Exponential(p[0]), rf.Matern(1, 1.2)]), p[1])
    return rf.RandomField(kernel, rf.LinearTrend([10, 30], [[p[3], 0], [0, 1]]), [p[2], 6])


def given_data(p):
    values = jnp.where(np.isnan(READINGS), np.nan, np.nan_to_num(READINGS) + p[3])
    return product(p).condition(rf.Observations(WHERE, values, [0.3, 0]), unknown_mean=True)


KINDS = {
    "sparse": (soil, CLOUD, {}),
    "circulant": (soil, BOX.grid([40, 45]), {}),
    "stand-in": (smooth, BOX.grid([40, 45]), {}),
    "exact data": (given_data, CLOUD[:50], {}),
    "neighbours": (given_data, CLOUD[:50], {}),
    "averages": (soil, as_mesh(rf.Box([0, 0], [2, 2]), 2), {"averages": True}),
    "leading": (product, CLOUD[:600], {"leading": 3}),
}


@functools.cache
def built(kind, x64=True):
    make, where, options = KINDS[kind]
    with forcing(kriging=[16, 32, 64] if kind == "neighbours" else [DENSE]):
        return rf.sampler(make(START), where, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_in_the_parameters_and_the_variables(kind):
    sampler, make = built(kind), KINDS[kind][0]
    xi, direction = RNG.standard_normal((2, sampler.terms))

    def total(p):
        return jnp.sin(sampler.with_field(make(p[:4]))(xi + p[4] * direction)[::7] / 5).sum()

    both, p = jax.jit(jax.value_and_grad(total)), np.append(START, 0)
    assert both(p)[0] == pytest.approx(np.sin(sampler(xi)[::7] / 5).sum(), rel=1e-7)
    expected = finite_difference(lambda p: both(p)[0], p, 1e-4)
    np.testing.assert_allclose(both(p)[1], expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.jax_defaults
@pytest.mark.parametrize("kind", ["sparse", "circulant", "neighbours"])
def test_new_parameters_give_the_new_covariance_also_under_vmap(kind):
    sampler, (make, points, _), p = built(kind), KINDS[kind], START * [0.8, -1, 0.7, 1]

    def row(p):
        changed = sampler.with_field(make(p))
        return changed.covariance([3]), changed.report.covariance_error

    rows, errors = jax.jit(jax.vmap(row))(np.array([START, p]))
    wanted = np.asarray(make(p).covariance(points[[3]], points))
    np.testing.assert_allclose(rows[1], wanted, atol=0.02 * wanted.max())
    np.testing.assert_allclose(errors[0], sampler.report.covariance_error, atol=1e-9)


@pytest.mark.slow
def test_parameters_that_the_structure_does_not_suit_are_refused_unless_it_is_valid_for_them():
    def field(length):
        return rf.RandomField(rf.Matern(length, 1.5))

    def corners(sampler):
        def at(length):
            changed = sampler.with_field(field(length))
            return changed.covariance(0)[0, 0, -1, 0], changed.sample(0).sum(), changed.report

        return jax.jit(jax.vmap(at))(lengths)

    grid, lengths = rf.Box([0, 0], [10, 10]).grid(64), np.array([0.3, 0.6, 1.0, 2.0])
    exact = (1 + 200**0.5 / lengths) * np.exp(-(200**0.5) / lengths)
    sampler = rf.sampler(field(0.3), grid)
    with pytest.raises(ValueError, match="valid_for"):
        sampler.with_field(field(1.0))
    covariances, totals, report = corners(sampler)
    assert covariances[0] == pytest.approx(exact[0], abs=0.02)
    assert np.isnan(covariances[2:]).all() and np.isnan(totals[2:]).all()
    assert (report.covariance_error[2:] > 0.04).all()

    covariances, _, report = corners(rf.sampler(field(0.3), grid, valid_for=[field(2.0)]))
    np.testing.assert_allclose(covariances, exact, atol=0.002)
    assert (report.covariance_error <= 0.02).all() and (report.average_error <= 0.02).all()


def test_valid_for_takes_fields_of_the_samplers_own_form():
    field, line = rf.RandomField(rf.Exponential(1.0)), [0.0, 1.0]
    with pytest.raises(TypeError, match="a list of fields"):
        rf.sampler(field, line, valid_for=field)
    with pytest.raises(TypeError, match="Each of valid_for"):
        rf.sampler(field, line, valid_for=[rf.Exponential(2.0)])
    with pytest.raises(ValueError, match="1 components"):
        rf.sampler(field, line, valid_for=[product(START)])


@pytest.mark.parametrize(
    "kind, field, message",
    [
        ("sparse", lambda: rf.RandomField(rf.Exponential(1)), "built for 2"),
        ("leading", lambda: soil(START), "separable"),
        ("leading", lambda: given_data(START), "needs data at the points"),
        ("exact data", lambda: product(START), "needs data at the points"),
        (
            "exact data",
            lambda: product(START).condition(rf.Observations(WHERE + 1, READINGS, [0.3, 0])),
            "needs data at the points",
        ),
    ],
)
def test_fields_that_do_not_fit(kind, field, message):
    with pytest.raises(ValueError, match=message):
        built(kind).with_field(field())


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_the_leading_variables_are_karhunen_loeves_and_the_rest_restore_the_variance():
    field, points = product(START), CLOUD[:600]
    sampler = built("leading")
    basis = np.asarray(sampler(np.eye(sampler.terms)) - sampler(np.zeros(sampler.terms)))
    np.testing.assert_allclose(
        basis[:3].transpose(1, 2, 0), rf.eole(field, points, 3).basis(points), atol=1e-4
    )
    flat = basis.reshape(sampler.terms, -1)
    np.testing.assert_allclose(flat.T @ flat, field.covariance(points).reshape(1200, -1), atol=1e-8)


@pytest.mark.parametrize("design", ["latin_hypercube_median", "sobol"])
def test_a_design_covers_the_leading_variables(design):
    sampler = rf.sampler(rf.RandomField(rf.Exponential(3)), np.arange(10.0), leading=2)
    values, vectors = np.linalg.eigh(np.exp(-np.abs(np.arange(10)[:, None] - np.arange(10)) / 3))
    samples = np.asarray(sampler.sample(1, 64, design))
    strata = np.sort(64 * scipy.special.ndtr(samples[..., 0] @ vectors / np.sqrt(values)) // 1, 0)
    stratified = np.equal(strata.T, np.arange(64)).all(axis=1)
    assert stratified.tolist() == [False] * 8 + [True] * 2
    batches = list(sampler.batches(1, 64, design, batch_size=25))
    np.testing.assert_allclose(np.concatenate(batches), samples, atol=1e-12)


def test_samples_are_those_of_draw_in_any_batches():
    sampler = built("sparse")
    samples = sampler.sample(4, 6, "antithetic")
    np.testing.assert_array_equal(samples, sampler(rf.draw(4, 6, sampler.terms, "antithetic")))
    batches = list(sampler.batches(4, 6, "antithetic", batch_size=4))
    np.testing.assert_allclose(np.concatenate(batches), samples, rtol=1e-12)


def test_sobol_points_with_more_variables_than_they_have_dimensions():
    sampler = rf.sampler(rf.RandomField(rf.Exponential(0.01)), np.arange(22_000.0))
    assert np.var(sampler.sample(0, 2, "sobol")) == pytest.approx(1, abs=4.5 * (2 / 44_000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_storage(kind, tmp_path):
    sampler = built(kind)
    rf.save(tmp_path / "a", sampler)
    assert eqx.tree_equal(
        *(jax.tree.map(jnp.nan_to_num, x) for x in (rf.load(tmp_path / "a"), sampler))
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_lowering_for_accelerators(kind, float32):
    sampler, make = built(kind, x64=False), KINDS[kind][0]

    def loss(p, key):
        changed = sampler.with_field(make(p))
        return changed.sample(key, 4).mean(), changed.report

    program = jax.jit(lambda *x: jax.tree.leaves(jax.value_and_grad(loss, has_aux=True)(*x)))
    export = jax.export.export(program, platforms=["cuda", "tpu"])
    text = export(jnp.asarray(START), jax.random.key(0)).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in text and "f64" not in text


def test_a_noise_on_exact_data_gives_no_samples_under_jit():
    """The sampler has no variables for it, so the spread would be too small."""
    field = rf.RandomField(rf.Exponential(3.0))

    def given(noise):
        return field.condition(rf.Observations([0.0, 2.0], [1.0, -1.0], noise[:, None]))

    sampler = rf.sampler(given(np.array([0, 0.5])), [0.0, 1.0])
    drawn = jax.jit(lambda noise: sampler.with_field(given(noise))(np.ones(sampler.terms)))
    assert drawn(np.array([0, 0.2]))[0, 0] == pytest.approx(1)
    assert np.isnan(drawn(np.array([0.5, 0.5]))).all()
