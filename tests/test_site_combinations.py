"""Samplers, layers, neighbours and reliability meet every other option in some case.

The reference is the exact covariance and exact kriging, in float64.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_difference, pairwise_cover
from scipy.stats import norm

import rfjax as rf
from rfjax._domains.point_location import as_mesh
from rfjax._fields.krige import quantiles
from rfjax._gaussian.plan import forcing
from rfjax._utils.points import as_points

BOX = rf.Box([0, 0], [4, 2])
BLOCK = as_mesh(BOX, [4, 2])
MESH = rf.Mesh(BLOCK.points, BLOCK.cells, {"left": range(4), "right": range(4, 8)})
# Float32 holds all these numbers, so both precisions see the same site.
CLOUD = np.random.default_rng(0).integers(0, 256, (90, 2)) / 256 * BOX.upper
HOLES = np.array([[0.5, 0.5], [1.25, 1.5], [1.75, 0.25], [0.25, 1.75], [1.5, 1.0]])
READINGS = np.array([[11, 9], [8, np.nan], [9.5, 10], [12, 8.5], [10, 11]])
NOISE = np.array([[0, 0], *[[0.5, 0.25]] * 4])

KERNELS = {
    "separable": lambda x: rf.Separable(rf.Exponential([x, 0.5]), -0.4),
    "multivariate": lambda x: rf.MultivariateExponential([x, 0.8], 0.5),
    "nugget": lambda x: 0.8 * rf.Matern(x / 2, 1.5) + 0.2 * rf.Nugget(),
    "product": lambda x: rf.Exponential(x).on(0) * rf.CosineExponential(0.5, 2).on(1),
}
MARGINALS = {
    "trend": lambda x, n: {"mean": rf.LinearTrend(9, [x, 0]), "std": 2},
    "lognormal": lambda x, n: {"marginals": rf.Lognormal(9 + x, 2)},
    "mixed": lambda x, n: {"marginals": [rf.Weibull(9 + x, 2), rf.Normal(10, 2)][:n]},
}
ROUTES = {
    "dense": (CLOUD[:20], {}),
    "sparse": (CLOUD, {}),
    "grid": (BOX.grid([9, 9]), {}),
    "leading": (CLOUD[:20], {"leading": 3}),
    "averages": (as_mesh(rf.Box([2, 0], [3, 0.5]), [2, 2]), {"averages": True}),
    "layers": (MESH, {}),
}
SHARED = {
    "marginal": list(MARGINALS),
    "conditioning": ["prior", "exact", "neighbours"],
    "precision": ["float32", "float64"],
}
OPTIONS = {"route": list(ROUTES), "kernel": list(KERNELS), **SHARED}
OPTIONS["transform"] = ["jit", "grad", "vmap"]
FAILURES = {"method": ["form", "importance", "subset"], "source": ["expansion", "dense", "layers"]}


def readings(n):
    return rf.Observations(HOLES, READINGS[:, :n], NOISE[:, :n])


def soil(x, kernel, marginal, conditioning):
    """`x` moves both a length and a mean."""
    kernel = KERNELS[kernel](x)
    field = rf.RandomField(kernel, **MARGINALS[marginal](x, kernel.components))
    if conditioning == "prior":
        return field
    return field.condition(readings(kernel.components), unknown_mean=conditioning == "neighbours")


def site(route, x, kernel, marginal, conditioning):
    field = soil(x, kernel, marginal, conditioning)
    if route != "layers":
        return field
    return {"left": field, "right": soil(0.75 * x, kernel, marginal, "prior")}


@pytest.fixture
def force_plans():
    """So that a small site takes the plans of a large one."""

    def force(route, conditioning):
        if route in ("sparse", "grid"):
            stack.enter_context(forcing(sampling=[32, 48]))
        if conditioning == "neighbours":
            stack.enter_context(forcing(kriging=[16, 32]))

    with contextlib.ExitStack() as stack:
        yield force


def exact_covariance(route, model):
    """Between the first output and all of them."""
    where = ROUTES[route][0]
    if route == "layers":
        own = model["left"].covariance(MESH.centroids[:1], MESH.centroids)
        return own * (np.arange(8) < 4)[:, None]
    if route != "averages":
        return model.covariance(where[:1], where)
    unit = rf.Box([-1, -1], [1, 1]).quadrature(14, "midpoint").points * [0.25, 0.125]
    first = where.centroids[0] + unit
    blocks = [model.covariance(first, centre + unit).mean((0, 2)) for centre in where.centroids]
    return np.stack(blocks, axis=1)[None]


def possible(case):
    return case[:2] != ("averages", "nugget")  # white noise has no average


@pytest.mark.slow
@pytest.mark.parametrize("case", pairwise_cover(OPTIONS, possible), ids="-".join)
def test_samplers(case, force_plans, tmp_path):
    route, kernel, marginal, conditioning, precision, transform = case
    (where, options), single = ROUTES[route], precision == "float32"

    def model(x):
        return site(route, x, kernel, marginal, conditioning)

    wanted = exact_covariance(route, model(1.0))
    force_plans(route, conditioning)
    with jax.enable_x64(not single):
        sampler = rf.sampler(model(1.0), where, **options)
        rf.save(tmp_path / "a", sampler)
        xi = np.random.default_rng(1).standard_normal(sampler.terms)

        def results(x, sampler=sampler):
            return sampler.with_field(model(x))(xi)[:8].ravel() / 10

        if transform == "jit":
            found = jax.jit(results)(1.0)
        elif transform == "vmap":
            found = jax.jit(jax.vmap(results))(jnp.array([0.9, 1.0]))[1]
        else:
            found = jax.jit(jax.grad(lambda x: results(x).sum()))(1.0)
    assert found.dtype == precision

    loaded, tolerance = rf.load(tmp_path / "a"), 2e-3 if single else 1e-6
    variance = 4 if marginal == "trend" else 1
    np.testing.assert_allclose(loaded.covariance([0]), wanted, atol=0.02 * variance)
    expected = loaded(xi)[:8].ravel() / 10
    if transform == "grad":
        total = jax.jit(lambda x: results(x, loaded).sum())
        expected = finite_difference(total, 1.0, 1e-4)
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    pairwise_cover({"kernel": KERNELS, "marginal": MARGINALS, "precision": SHARED["precision"]}),
    ids="-".join,
)
def test_kriging_from_neighbours(case):
    kernel, marginal, precision = case

    def kriged(exact):
        field = soil(1.0, kernel, marginal, "prior")
        return rf.krige(field, readings(field.components), CLOUD[:9], True, exact=exact)

    with jax.enable_x64(precision == "float64"):
        found = kriged(False)
    for ours, theirs in zip(found, kriged(True)):
        assert ours.dtype == precision
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    pairwise_cover(FAILURES | SHARED, lambda case: case[1::2] != ("expansion", "neighbours")),
    ids="-".join,
)
def test_failure_probabilities(case, force_plans, tmp_path):
    """Failure is the first component at one point falling two stds below its kriged median."""
    method, source, marginal, conditioning, precision = case
    place, options = MESH.centroids[[2]], ("separable", marginal, conditioning)

    def quantile(x, z):
        return float(quantiles(soil(x, *options), as_points(place), [z])[0, 0, 0])

    threshold = quantile(1.0, -2.0)
    along_x, along_z = finite_difference(lambda p: quantile(*p), [1.0, -2.0], 1e-4)
    force_plans(source, conditioning)
    with jax.enable_x64(precision == "float64"):
        if source == "expansion":

            def changed(x):
                nodes = MESH.centroids[[1, 3, 2]]
                return rf.eole(soil(x, *options), nodes, 6).at(nodes)

            built = changed(1.0)
        else:
            built = rf.sampler(site(source, 1.0, *options), MESH)

            def changed(x):
                return built.with_field(site(source, x, *options))

        rf.save(tmp_path / "a", built)
        loaded = rf.load(tmp_path / "a")
        g = jax.jit(lambda xi: loaded(xi)[:, 2, 0] - threshold)
        key = () if method == "form" else (0,)
        result = getattr(rf.reliability, method)(*key, g, loaded)
        slope, error = rf.reliability.sensitivity(
            lambda x, xi: changed(x)(xi)[:, 2, 0] - threshold, 1.0, result
        )
    sampled = method != "form"
    # A noise that the marginal bends also bends the limit state, and FORM states what that costs.
    bound = 4 * result.cov + (0 if sampled else 2e-3)
    assert result.converged and result.probability == pytest.approx(norm.cdf(-2), rel=bound)
    expected = -norm.pdf(2) * along_x / along_z
    assert slope == pytest.approx(
        expected, abs=4 * error if sampled else (5e-3 + 4 * result.cov) * abs(expected)
    )
