import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import assert_within_sampling_error

import rfjax as rf

XI = np.random.default_rng(0).normal(size=(60, 4))


def model(x):
    """Its terms have the variances 4, 2, 1 and 9."""
    return 5 + 2 * x[..., 0] + x[..., 1] ** 2 + x[..., 0] * x[..., 1] + 3 * x[..., 1] * x[..., 2]


@pytest.fixture(scope="module")
def surrogate():
    return rf.pce.fit(XI, model(XI))


@pytest.fixture(scope="module")
def normal():
    """Two outputs, distributed as N(1, 5²) and N(0, 1)."""
    return rf.pce.fit(XI, np.column_stack([1 + 3 * XI[:, 0] + 4 * XI[:, 1], XI[:, 3]]))


@pytest.mark.parametrize("shape", [(4,), (0, 4), (2, 3, 4), (150_001, 4)])
def test_values_for_any_batch_shape(surrogate, shape):
    xi = np.random.default_rng(1).normal(size=shape)
    assert surrogate(xi).shape == shape[:-1]
    np.testing.assert_allclose(surrogate(xi), model(xi), atol=1e-10)


def test_jit_vmap_and_grad(surrogate):
    xi = jnp.asarray(XI).at[0].set(0)
    slopes = jax.jit(lambda s, x: jax.vmap(jax.grad(s))(x))(surrogate, xi)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(model))(xi), atol=1e-10)
    gradient = eqx.filter_grad(lambda s: s.variance)(surrogate)
    np.testing.assert_allclose(gradient.coefficients[1:], 2 * surrogate.coefficients[1:])
    assert jax.jit(lambda s: s.sobol())(surrogate).names == surrogate.names


def test_a_million_evaluations_take_bounded_memory():
    xi = np.random.default_rng(0).normal(size=(700, 33))
    large = rf.pce.fit(xi, xi[:, 0], degree=2, sparse=False)  # 595 terms: 4.8 GB at once
    million = jax.ShapeDtypeStruct((10**6, 33), float)

    def scratch(function, *arguments):
        return (
            jax.jit(function)
            .lower(large, *arguments)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    own = 8 * million.size
    assert scratch(lambda s, x: s(x), million) < own + 1e8
    assert scratch(lambda s, x: jax.grad(lambda x: s(x).sum())(x), million) < 2 * own + 1e8
    assert scratch(lambda s: s.sample(0, 10**6)) < 1e8


def test_it_lowers_for_accelerators(float32):
    surrogate = rf.pce.fit(XI, model(XI))
    exporter = jax.export.export(jax.jit(lambda x: surrogate(x)), platforms=("cuda", "tpu"))
    assert "HIGHEST" in exporter(XI.astype(np.float32)).mlir_module()


def test_fields_are_arrays_or_plain_values(surrogate):
    for field in dataclasses.fields(surrogate):
        value = getattr(surrogate, field.name)
        assert json.dumps(value) if field.metadata.get("static") else isinstance(value, jax.Array)


def test_sobol_indices(surrogate):
    indices = surrogate.sobol()
    np.testing.assert_allclose([surrogate.mean, surrogate.variance, surrogate.std], [6, 16, 4])
    np.testing.assert_allclose(16 * indices.first, [4, 2, 0, 0], atol=1e-10)
    np.testing.assert_allclose(16 * indices.total, [5, 12, 9, 0], atol=1e-10)
    assert "xi1  0.1250  0.7500" in repr(indices)


def test_a_group_includes_the_interactions_within_it(surrogate):
    groups = {"a": range(2), "b": ["xi1", 2], "c": 0, "d": slice(None), "e": np.array([2, 3])}
    indices = surrogate.sobol(groups)
    assert indices.names == tuple(groups)
    np.testing.assert_allclose(16 * indices.first, [7, 11, 4, 16, 0], atol=1e-10)
    np.testing.assert_allclose(16 * indices.total, [16, 12, 5, 16, 9], atol=1e-10)


def test_validation_error(surrogate):
    y = model(XI) + 0.5
    np.testing.assert_allclose(surrogate.validation_error(XI, y), 0.25 / y.var(ddof=1))


def test_samples_follow_the_design(surrogate):
    samples = surrogate.sample(3, 70_000)
    np.testing.assert_allclose(samples, model(np.asarray(rf.draw(3, 70_000, 4))), atol=1e-10)
    assert_within_sampling_error(samples, 6)


def test_quantiles_density_and_exceedance(normal):
    count, exact = 100_000, scipy.stats.norm([1, 0], [5, 1])
    levels = np.array([[0.01], [0.5], [0.9]])
    error = np.sqrt(levels * (1 - levels) / count) / exact.pdf(exact.ppf(levels))
    assert (np.abs(normal.quantile(0, levels[:, 0]) - exact.ppf(levels)) < 4.5 * error).all()

    values = np.array([[-1.0], [0.5], [2.0]])
    width = exact.std() * (4 / 3 / count) ** 0.2
    smoothed = scipy.stats.norm(exact.mean(), np.hypot(exact.std(), width)).pdf(values)
    error = np.sqrt(smoothed / (2 * np.sqrt(np.pi) * count * width))
    assert (np.abs(normal.density(0, values[:, 0]) - smoothed) < 4.5 * error).all()

    estimate, p = normal.exceedance(0, values[:, 0]), exact.sf(values)
    np.testing.assert_allclose(estimate.standard_error, np.sqrt(p * (1 - p) / count), rtol=0.05)
    assert (np.abs(estimate.probability - p) < 4.5 * estimate.standard_error).all()


def test_an_exceedance_beyond_the_samples_has_the_error_of_one(normal):
    probability, error = normal.exceedance(0, 7)
    assert probability.min() == 0
    np.testing.assert_allclose(error[probability == 0], 1e-5, rtol=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s(jnp.zeros(3)), r"shape \(\.\.\., 4\)"),
        (lambda s: s.sobol({"a": 4}), "0 to 3"),
        (lambda s: s.sobol({"a": 0.5}), "0 to 3"),
        (lambda s: s.sobol({"a": []}), "no variables"),
        (lambda s: s.sobol({"a": "x1"}), "Did you mean 'xi1'"),
        (lambda s: s.sobol([0, 1]), "a dict"),
        (lambda s: s.sobol(rf.pce.Inputs(a=rf.Normal(0, 1))), "1 variables"),
        (lambda s: s.quantile(0, 95), "probabilities"),
        (lambda s: s.validation_error(XI, XI), "as in the fit"),
        (lambda s: s.sample(0, 10**13), "GB"),
    ],
)
def test_bad_input_is_refused(surrogate, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(surrogate)
