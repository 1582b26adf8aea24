"""A posterior's sampler does what any other does."""

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error, finite_difference
from jax.sharding import NamedSharding, PartitionSpec

import rfjax as rf

HOLES = np.array([(x, z) for x in (0.0, 12, 30) for z in np.arange(0.5, 10)])
SOIL = rf.RandomField(rf.Exponential([10.0, 1.0]), marginals=rf.Lognormal(30, 6), names="su")
# One sample of SOIL, written out so that it does not change with the sampler.
READINGS = [
    [42.687762, 29.208169, 36.459832, 22.529369, 27.725135],
    [32.00092, 27.802677, 36.792967, 26.278729, 32.507049],
    [27.902087, 34.22476, 29.732237, 24.639478, 41.2576],
    [31.582848, 31.190732, 36.206537, 34.565948, 34.210501],
    [31.086099, 35.458982, 34.644756, 47.491163, 42.761632],
    [35.761545, 27.890322, 27.400434, 25.763264, 26.744128],
]
POINTS = np.vstack([HOLES[:2], rf.Box([2, 1], [28, 9]).grid([3, 2])])


@pytest.fixture(scope="module")
def data():
    return rf.Observations(HOLES, np.ravel(READINGS))


@pytest.fixture(scope="module")
def posterior(data):
    return rf.posterior(SOIL, data)


@pytest.fixture(scope="module")
def sampler(posterior):
    return rf.sampler(posterior, POINTS)


@pytest.fixture(scope="module")
def samples(sampler):
    return np.asarray(sampler.sample(0, 20_000))


def test_every_sample_honours_exact_data(samples, data):
    np.testing.assert_allclose(samples[:, :2] / data.values[:2], 1, rtol=1e-5)


def test_samples_are_independent(samples):
    squares = (np.log(samples[:, -1, 0]) - np.log(samples[:, -1]).mean()) ** 2
    for lag in (1, 32):
        assert abs(np.corrcoef(squares[lag:], squares[:-lag])[0, 1]) < 4.5 / np.sqrt(len(squares))


@pytest.mark.slow
def test_samples_have_the_moments_of_kriging_with_each_draw(posterior, samples, data):
    """By the law of total variance, with the Gaussian field's kriging in NumPy."""
    moments = []
    for i in range(len(posterior.draws["mean"])):
        x, y, mean, std = (
            float(np.asarray(posterior.draws[name])[i]) for name in posterior.intervals()
        )
        both = np.vstack([HOLES, POINTS[2:]]) / [x, y]
        variation = (std / mean) ** 2
        covariance = np.log1p(variation * np.exp(-np.linalg.norm(both[:, None] - both, axis=-1)))
        centre = np.log(mean) - np.log1p(variation) / 2
        weights = np.linalg.solve(covariance[:30, :30], covariance[:30, 30:])
        kriged = centre + (np.log(data.values[:, 0]) - centre) @ weights
        variance = np.diagonal(covariance[30:, 30:] - covariance[30:, :30] @ weights)
        moments.append([kriged, variance + (kriged - np.log(30)) ** 2])
    means, squares = np.mean(moments, axis=0)
    logs = np.log(samples[:, 2:, 0])
    of_32_draws = np.std(moments, axis=0)[0] / np.sqrt(32)
    assert_within_sampling_error(logs, means, bias=of_32_draws)
    assert_within_sampling_error((logs - np.log(30)) ** 2 / squares, 1, bias=0.05)


@pytest.mark.slow
def test_batches_and_single_rows_give_the_same_samples(sampler, samples):
    batches = np.concatenate(list(sampler.batches(0, 80, batch_size=40)))
    np.testing.assert_allclose(batches, samples[:80], rtol=1e-9)
    np.testing.assert_allclose(sampler(rf.draw(0, 8, sampler.terms)[7]), samples[7], rtol=1e-9)


@pytest.mark.slow
def test_rows_that_all_pick_one_draw_keep_their_places(sampler):
    xi = np.array(rf.draw(1, 100, sampler.terms))
    xi[:, 0] = 9.0
    np.testing.assert_allclose(sampler(xi), jax.lax.map(sampler, xi), rtol=1e-9)


@pytest.mark.slow
def test_the_gradient_in_the_variables(sampler):
    xi = np.asarray(rf.draw(2, 1, sampler.terms)[0])

    def weakest(xi):
        return sampler(xi)[2:].min()

    np.testing.assert_allclose(jax.grad(weakest)(xi), finite_difference(weakest, xi), atol=1e-6)


def test_storage(posterior, sampler, samples, tmp_path):
    rf.save(tmp_path / "posterior", posterior)
    rf.save(tmp_path / "sampler", sampler)
    loaded = rf.load(tmp_path / "posterior")
    assert str(loaded) == str(posterior)
    for each in (rf.load(tmp_path / "sampler"), rf.sampler(loaded, POINTS)):
        np.testing.assert_array_equal(each.sample(0, 20_000), samples)


@pytest.mark.slow
def test_factors_that_do_not_fit_in_memory_are_made_anew(posterior, samples, monkeypatch):
    monkeypatch.setattr("rfjax._samplers.posterior_build.KEPT_BYTES", 0)
    sampler = rf.sampler(posterior, POINTS)
    assert sampler._linears is None
    np.testing.assert_allclose(sampler.sample(0, 50), samples[:50], rtol=1e-8)


@pytest.mark.slow
def test_devices(sampler, samples):
    mesh = jax.make_mesh((1,), ("samples",))
    for device in (jax.devices()[0], NamedSharding(mesh, PartitionSpec("samples"))):
        np.testing.assert_allclose(sampler.sample(0, 8, device=device), samples[:8], rtol=1e-9)


@pytest.mark.slow
def test_it_lowers_for_accelerators(sampler):
    xi = rf.draw(0, 4, sampler.terms)
    exported = jax.export.export(jax.jit(lambda x: sampler(x)), platforms=("cuda", "tpu"))(xi)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_a_design_with_leading_variables_has_the_same_distribution(posterior, samples):
    ordered = np.log(rf.sampler(posterior, POINTS, leading=2).sample(0, 20_000, "latin_hypercube"))
    centre = np.log(samples).mean(axis=0)
    differences = (ordered - centre) ** 2 - (np.log(samples) - centre) ** 2
    assert_within_sampling_error(differences[:, 2:], 0)


@pytest.mark.slow
def test_a_surrogate_lists_the_parameters_apart(sampler):
    inputs = rf.pce.Inputs(load=rf.Normal(0, 0.01), soil=sampler)
    xi = rf.draw(0, 600, inputs.terms)
    values = inputs(xi)
    y = np.log(values["soil"][:, 2:, 0]).mean(axis=1) + values["load"]
    indices = rf.pce.fit(xi, y, inputs=inputs).sobol()
    assert indices.names == ("load", "soil: parameters", "soil")
    # Each group's total index, by drawing it again.
    other = np.array(xi)
    other[:, 1:3] = rf.draw(1, 600, 2)
    change = np.log(inputs(other)["soil"][:, 2:, 0]).mean(axis=1) + values["load"] - y
    assert_within_sampling_error(change**2 / (2 * y.var()), indices.total[1], bias=0.05)


@pytest.mark.slow
def test_layers_with_cell_averages_put_the_parameters_first(posterior):
    nodes = np.asarray(rf.Box([0, -3], [4, 1]).grid([2, 5]))
    cells = [[k, k + 5, k + 6, k + 1] for k in range(4)]
    mesh = rf.Mesh(nodes * [1, 1] + [40, 3], {"quad": cells}, {"sand": [0, 1], "clay": [2, 3]})
    layers = {"sand": rf.RandomField(rf.Exponential(9.0), names="su"), "clay": posterior}
    sampler = rf.sampler(layers, mesh, 0.05, averages=True)
    xi = np.array(rf.draw(0, 4000, sampler.terms))
    found = np.asarray(sampler(xi))
    xi[:, :2] = 0
    changed = np.asarray(sampler(xi)) != found
    assert changed[:, 2:].all() and not changed[:, :2].any()

    inside = np.asarray(rf.Box([40, 2], [44, 3]).quadrature([8, 12], "midpoint").points)
    fine = np.log(rf.sampler(posterior, inside).sample(1, 4000)).mean(axis=(1, 2))
    squares = [(x - fine.mean()) ** 2 / fine.var() for x in (np.log(found[:, 2, 0]), fine)]
    assert_within_sampling_error(squares[0] - squares[1], 0, bias=0.05)


def test_what_has_no_meaning_is_refused(posterior, sampler):
    with pytest.raises(TypeError, match="no one Gaussian field"):
        sampler.covariance(0)
    with pytest.raises(TypeError, match="Make a new one"):
        sampler.with_field(posterior.field)
    with pytest.raises(ValueError, match="An expansion cannot carry a posterior"):
        rf.choose_method(posterior, POINTS, "eole", terms=3)
