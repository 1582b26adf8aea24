import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error, finite_difference

import rfjax as rf

CELLS = {"line": np.column_stack([range(12), range(1, 13)])}
IN_CLAY = np.isin(np.arange(12), [0, 1, 2, 8, 9])
REGIONS = {"clay": np.flatnonzero(IN_CLAY), "sand": np.flatnonzero(~IN_CLAY), "lens": [2, 3]}
MESH = rf.Mesh(np.arange(13.0), CELLS, REGIONS, labels=np.arange(101, 113))


def fields(length=4.0):
    return {
        "sand": rf.RandomField(rf.Exponential(1.5), mean=35, std=1),
        "clay": rf.RandomField(rf.Exponential(length), mean=22, std=3),
    }


def correlation(length=4.0):
    lag = np.abs(np.subtract.outer(range(12), range(12)))
    return np.exp(-lag / np.where(IN_CLAY, length, 1.5)) * (IN_CLAY[:, None] == IN_CLAY)


@pytest.mark.parametrize("leading", [0, 4])
def test_layers_are_independent_and_in_the_order_of_the_mesh(leading):
    sampler, std = rf.sampler(fields(), MESH, leading=leading), np.where(IN_CLAY, 3, 1)
    expected = correlation() * np.outer(std, std)
    assert isinstance(sampler, rf.Sampler) and sampler.terms == 12 + leading
    np.testing.assert_allclose(sampler.covariance(range(12))[:, 0, :, 0], expected, atol=1e-9)
    x = np.asarray(sampler.sample(0, 4000))[..., 0] - np.where(IN_CLAY, 22, 35)
    assert_within_sampling_error(x, 0)
    assert_within_sampling_error(x[:, :, None] * x[:, None], expected)
    np.testing.assert_allclose(
        np.concatenate(list(sampler.batches(0, 8, "sobol", batch_size=3))),
        sampler.sample(0, 8, "sobol"),
    )


def test_the_leading_variables_are_those_of_the_whole_site():
    sampler = rf.sampler(fields(), MESH, leading=4)
    modes = jax.jacfwd(sampler)(np.zeros(16))[:, 0, :4] / np.where(IN_CLAY, 3, 1)[:, None]
    values = np.linalg.eigvalsh(correlation())[::-1][:4]
    np.testing.assert_allclose(correlation() @ modes, modes * values, atol=1e-8)
    np.testing.assert_allclose(np.sum(modes**2, axis=0), values)


def test_with_field_under_transformations():
    sampler = rf.sampler(fields(), MESH, leading=2)

    @jax.jit
    def entry(length):
        return sampler.with_field(fields(length)).covariance(0)[0, 0, 8, 0]

    expected = finite_difference(lambda x: 9 * correlation(x)[0, 8], 5.0)
    assert jax.grad(entry)(5.0) == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(jax.vmap(entry)(np.array([4.0, 8.0])), 9 * np.exp([-2, -1]))
    with pytest.raises(TypeError, match="a field for each"):
        sampler.with_field(fields()["clay"])


@pytest.mark.slow
def test_averages_and_storage(tmp_path):
    sampler = rf.sampler(fields(), MESH, averages=True)
    expected = 2 * 1.5**2 * (1 / 1.5 - 1 + np.exp(-1 / 1.5))
    assert sampler.covariance(4)[0, 0, 4, 0] == pytest.approx(expected, rel=0.02)
    rf.save(tmp_path / "a", sampler)
    assert eqx.tree_equal(rf.load(tmp_path / "a"), sampler)


def test_data_from_another_layer_are_counted():
    data = rf.Observations([0.5, 3, 5.5, -4], [20, 21, 35, 22])
    layers = fields() | {"clay": fields()["clay"].condition(data)}
    with pytest.warns(rf.RandomFieldWarning, match="1 of the observations of 'clay' lie in other"):
        assert rf.sampler(layers, MESH).sample(0)[0, 0, 0] == pytest.approx(20)


@pytest.mark.parametrize(
    "layers, where, message",
    [
        ({"clay": fields()["clay"]}, MESH, "7 cells are in none.*104, 105.*regions 'sand'"),
        (fields() | {"lens": fields()["clay"]}, MESH, r"'sand' and 'lens' share 1 cells, \[104\]"),
        ({"caly": fields()["clay"]}, MESH, "Did you mean 'clay'"),
        (fields() | {"clay": rf.RandomField(rf.Exponential(1), names=["c"])}, MESH, "same compon"),
        (fields() | {"clay": rf.RandomField(rf.Exponential([1, 2]))}, MESH, "layer 'clay': "),
        (fields(), MESH.centroids, "a Mesh with regions"),
        ({}, MESH, "empty"),
    ],
)
def test_bad_layers(layers, where, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rf.sampler(layers, where)
