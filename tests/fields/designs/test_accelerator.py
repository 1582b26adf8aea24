"""An accelerator gives the CPU's values: `pytest -m device`.

The slow tests also run these cases on the CPU, with an accelerator's sizes and routes.
"""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampler_cases import (
    SAMPLERS,
    SITE,
    accelerators_sizes,
    fields_of,
    mesh,
    rough,
    slope,
    soil,
    soundings,
)

import rfjax as rf
from rfjax._fields.designs.names import DESIGNS
from rfjax._utils import compiling

SQUARE = rf.Box([0, 0], [10, 10])
# Of the largest value. Eigenvectors are as good as their solver's residual, and float32 loses
# about three of its seven digits in a factorization.
ROUND_OFF = {"float64": 1e-9, "float32": 1e-3}
RESIDUAL = {"float64": 1e-4, "float32": 5e-3}

pytestmark = pytest.mark.filterwarnings("ignore:.*(will be too alike|cannot resolve this kernel)")


@pytest.fixture(scope="module", autouse=True)
def own_programs():
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def accelerator():
    if jax.default_backend() == "cpu":
        pytest.skip("JAX finds no accelerator")
    return jax.devices()[0]


@pytest.fixture(
    params=[
        pytest.param("device float32", marks=pytest.mark.device),
        pytest.param("device float64", marks=pytest.mark.device),
        pytest.param("sizes float64", marks=pytest.mark.slow),
    ]
)
def compare(request):
    """Asserts that a function's arrays are the same there as on the CPU."""
    kind, precision = request.param.split()
    there = accelerators_sizes
    if kind == "device":
        device = request.getfixturevalue("accelerator")
        there = functools.partial(jax.default_device, device)
        if device.platform == "tpu" and precision == "float64":
            pytest.skip("a TPU has no float64")

    def check(function, tolerances=ROUND_OFF):
        with jax.default_device("cpu"):
            expected = jax.tree.leaves(jax.device_get(function()))
        with there():
            found = jax.tree.leaves(function())
        for ours, wanted in zip(found, expected, strict=True):
            if isinstance(ours, jax.Array):
                assert kind == "sizes" or ours.devices() == {device}
            assert np.isfinite(wanted).all()
            bound = tolerances[precision] * np.abs(wanted).max()
            np.testing.assert_allclose(ours, wanted, rtol=0, atol=bound)

    with jax.enable_x64(precision == "float64"):
        yield check


def paper_field(lengths=(10.0, 5.0), rho=0.7):
    return rf.RandomField(rf.MultivariateExponential(lengths, rho))


EXPANSIONS = {
    "dense": lambda: rf.eole(rf.RandomField(rf.Exponential(4.0)), SQUARE.grid(12), 10),
    "krylov": lambda: rf.eole(paper_field(), SQUARE.grid(24)[1:], 9, solver="krylov"),
    "krylov-fft": lambda: rf.eole(rf.RandomField(rough()), SQUARE.grid(40), 9),
    "kronecker": lambda: rf.karhunen_loeve(soil(gaussian_kernel=True), mesh(10, 10), 9),
    "dense, with data": lambda: rf.eole(soil(), SITE.grid(9), 9).condition(soundings(2, 3)),
}


@pytest.mark.filterwarnings("ignore:.*conditional variance")
@pytest.mark.parametrize("name", EXPANSIONS)
def test_expansions(name, compare):
    def results():
        expansion, points = EXPANSIONS[name](), SQUARE.grid(7)
        assert name.split(",")[0] in expansion.report.solver
        samples = expansion.sample(0, points, 3), expansion.at(points).sample(0, 20)
        return expansion.eigenvalues, samples, rf.mean_error(expansion, SQUARE)

    compare(results, RESIDUAL)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_gradients_at_ties(solver, compare):
    """A square ties modes in pairs, and so do two equal components that are not correlated."""

    def loss(lengths, rho):
        expansion = rf.eole(paper_field(lengths, rho), SQUARE.grid(20), 6, solver=solver)
        return rf.mean_error(expansion, SQUARE).trace() + expansion.covariance([[1.0, 2.0]]).sum()

    gradient = jax.jit(jax.value_and_grad(loss, (0, 1)))
    compare(lambda: gradient(jnp.array([5.0, 5.0]), 0.0), RESIDUAL)


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers(name, compare):
    compare(lambda: fields_of(name))


def test_the_gradient_of_a_sparse_sampler(compare):
    def results():
        field = rf.RandomField(rough())
        sampler = rf.sampler(field, slope([120, 41]))

        def loss(field):
            return sampler.with_field(field).map(lambda x: (x**2).mean(1), 0, 9, batch_size=4).sum()

        return eqx.filter_jit(eqx.filter_value_and_grad(loss))(field)

    compare(results)


@pytest.mark.parametrize("design", [x for x in DESIGNS if "controlled" not in x])
def test_map(design, compare):
    def results():
        sampler = rf.sampler(soil(), slope(6))
        return sampler.map(lambda fields: fields.max(axis=1), 0, 100, design, batch_size=32)

    compare(results)


@pytest.mark.filterwarnings("ignore:.*bound")
def test_kriging(compare):
    bounds = np.zeros((18, 2), int)
    bounds[::7] = 1
    data = soundings(3, 6, censored=bounds)
    compare(lambda: rf.krige(soil(), data, slope(9), unknown_mean=True))


@pytest.mark.parametrize("neighbours", [None, 20])
def test_likelihoods(neighbours, compare):
    data = soundings(8, 40, noise=0)

    def likelihood(lengths):
        return rf.log_likelihood(soil(rf.Exponential(lengths)), data, neighbours=neighbours)

    gradient = jax.jit(jax.value_and_grad(likelihood))
    compare(lambda: gradient(jnp.array([8.0, 2.0])))


def posterior():
    field = rf.RandomField(rough(), marginals=rf.Lognormal(10, 3))
    points = soundings(4, 12).points
    with jax.default_device("cpu"):
        values = np.asarray(rf.sampler(field, points)(np.random.default_rng(0).normal(size=48)))
    return rf.posterior(field, rf.Observations(points, values), progress=False)


@pytest.fixture(scope="module")
def posterior_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("posterior") / "posterior.rfjax"
    with jax.enable_x64(True), jax.default_device("cpu"):
        rf.save(path, posterior())
    return path


def test_a_posterior(compare):
    """Round-off can move a draw and so all later ones. Each side is then a sample of its own."""

    def quantiles():
        return [np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in posterior().draws.values()]

    # In float64, two errors of a quartile from a thousand draws; in float32, from a hundred.
    compare(quantiles, {"float64": 0.05, "float32": 0.15})


@pytest.mark.parametrize(("counts", "method"), [([12, 9], "cholesky"), ([92, 41], "sparse")])
def test_a_posteriors_sampler(counts, method, posterior_file, compare):
    def samples():
        sampler = rf.sampler(rf.load(posterior_file), slope(counts), 0.1)
        assert method in sampler.report.method
        return sampler.sample(0, 6)

    compare(samples)


@pytest.mark.device
def test_device_brings_its_own_sizes_and_options(accelerator, monkeypatch):
    with jax.default_device("cpu"):
        sampler = rf.sampler(rf.RandomField(rough()), slope([120, 41]))
        expected = sampler.sample(0, 2000)
        assert len(list(sampler.batches(0, 2000))) > 1
        asked = []
        monkeypatch.setattr(compiling, "_known", lambda options: asked.append(options) or options)
        [batch] = sampler.batches(0, 2000, device=accelerator)
        peaks = sampler.map(lambda fields: fields.max(axis=1), 0, 2000, device=accelerator)
        assert batch.devices() == peaks.devices() == {accelerator}
        assert set(asked) == {compiling.ON_ACCELERATORS}
    np.testing.assert_allclose(batch, expected, atol=1e-9)
    np.testing.assert_allclose(peaks, np.max(expected, axis=1), atol=1e-9)


def test_a_small_card_has_small_limits():
    with accelerators_sizes(1e8), pytest.raises(ValueError, match="0.1 GB is available"):
        paper_field().covariance(SQUARE.grid(60))


@pytest.mark.slow
def test_an_accelerator_draws_in_few_steps_and_never_asks_the_host(posterior_file):
    points = np.random.default_rng(0).random((50_000, 2)) * SITE.upper
    sparse = rf.sampler(rf.RandomField(rough()), points)
    mixture = rf.sampler(rf.load(posterior_file), slope([92, 41]), 0.1)
    with accelerators_sizes():
        programs = [
            str(
                jax.make_jaxpr(lambda key, x=x: x.map(lambda y: y[:, 0], key, 64))(
                    jax.random.key(0)
                )
            )
            for x in (sparse, mixture)
        ]
    assert not any(re.search(r"\b(while|cond)\[", program) for program in programs)
    levels = int(sparse._linear.factor.level.max())
    assert levels <= max(map(int, re.findall(r"length=(\d+)", programs[0]))) < 2 * levels
