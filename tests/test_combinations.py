"""Every pair of options meets in some case, which is held against eager float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import few_terms, finite_difference, pairwise_cover

import rfjax as rf

BOX = rf.Box([0, 0], [2, 1.3])
MESH = rf.Mesh(
    [[0, 0], [1.1, 0], [1.2, 1.3], [0, 1.2], [2, 0.1], [2, 1.1]],
    {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2], [4, 5, 2]]},
)
CLOUD = np.random.default_rng(0).random((150, 2)) * BOX.upper
POINTS = np.array([[0.3, 0.4], [1.5, 0.8], [0.9, 1.0]])  # the first has an exact datum
XI = np.random.default_rng(1).standard_normal(400)


class Warped(rf.CrossKernel):
    """Non-stationary in its lengths and its variance, and lagged."""

    length: float

    def evaluate(self, t, s):
        def k(shift):
            return rf.Exponential(self.length).evaluate(t + t**2 / 8 + shift, s + s**2 / 8)

        return (1 + t[0]) * (1 + s[0]) * jnp.array([[k(0), k(0.2) / 2], [k(-0.2) / 2, k(0)]])


def composed(length):
    return 0.7 * rf.Cauchy(length, 1).on(0) * rf.Triangular(3).on(1) + 0.3 * rf.Exponential(0.9)


KERNELS = {
    "scalar": lambda x: rf.Matern([x, 0.7], 0.9, angles=0.4),
    "separable": lambda x: rf.Separable(rf.AxisProduct([rf.Exponential(x), rf.Spherical(3)]), -0.4),
    "multivariate": lambda x: rf.MultivariateExponential([x, 0.8], 0.5),
    "composed": composed,
    "own": Warped,
}
MARGINALS = {
    "trend": lambda n: {"mean": rf.LinearTrend(9, [1, 0]), "std": lambda t: 2 + t[1]},
    "lognormal": lambda n: {"marginals": rf.Lognormal(10, 3)},
    "mixed": lambda n: {"marginals": [rf.Weibull(10, 3), rf.Normal(10, 2)][:n]},
}
NODES = {"box": BOX.grid([15, 10]), "mesh": MESH.quadrature(7).points, "cloud": CLOUD}
REGIONS = {"box": BOX, "mesh": MESH, "cloud": CLOUD}
ELEMENTS = {"box": BOX.grid(3), "mesh": MESH, "cloud": CLOUD}
METHODS = {
    "eole": lambda f, d, solver: rf.eole(f, NODES[d], 3, solver=solver),
    "karhunen_loeve": lambda f, d, solver: rf.karhunen_loeve(f, REGIONS[d], 3, solver=solver),
    "discretize": lambda f, d, _: rf.discretize(f, REGIONS[d], terms=3),
    "ole": lambda f, d, _: rf.ole(f, NODES[d][::16], neighbours=4),
    "correlated": lambda f, d, _: rf.correlated(f, NODES[d], 2),
    "midpoint": lambda f, d, _: rf.midpoint(f, ELEMENTS[d], 3),
    "shape_function": lambda f, d, _: rf.shape_function(f, ELEMENTS[d], 3),
    "spatial_average": lambda f, d, _: rf.spatial_average(f, ELEMENTS[d], 3, order=2),
}
OPTIONS = {
    "method": list(METHODS),
    "kernel": list(KERNELS),
    "marginal": list(MARGINALS),
    "conditioning": ["prior", "field", "expansion"],
    "domain": list(REGIONS),
    "solver": ["auto", "dense", "krylov"],
    "precision": ["float32", "float64"],
    "transform": ["jit", "grad", "vmap"],
    "route": ["anew", "with_field"],
}
NEED_ELEMENTS = ("midpoint", "shape_function", "spatial_average")


def possible(case):
    method, _, _, _, domain, solver, *_ = case
    has_solver = solver == "auto" or method in ("eole", "karhunen_loeve")
    return has_solver and not (domain == "cloud" and method in NEED_ELEMENTS)


@pytest.mark.slow
@few_terms
@pytest.mark.parametrize("case", pairwise_cover(OPTIONS, possible), ids="-".join)
def test_combination(case):
    method, kernel, marginal, conditioning, domain, solver, precision, transform, route = case

    def model(length):
        k = KERNELS[kernel](length)
        field = rf.RandomField(k, **MARGINALS[marginal](k.components))
        values, noise = np.array([[[11, 9], [8, np.nan]], [[0, 0], [0.5, 0]]])[..., : k.components]
        return field, rf.Observations(POINTS[:2].copy(), values, noise)

    def anew(length):
        field, data = model(length)
        field = field.condition(data) if conditioning == "field" else field
        expansion = METHODS[method](field, domain, solver)
        return expansion.condition(data) if conditioning == "expansion" else expansion

    @functools.cache
    def built(x64):
        with jax.core.eval_context():
            return anew(1.2)

    def moved(length):
        field, data = model(length)
        field = field if conditioning == "prior" else field.condition(data)
        return built(jax.config.jax_enable_x64).with_field(field)

    def results(length):
        expansion = anew(length) if route == "anew" else moved(length)
        sample, errors = (
            expansion(XI[: expansion.terms], POINTS),
            rf.pointwise_error(expansion, POINTS),
        )
        return jnp.concatenate([sample[:, 0] / 10, errors[:, 0, 0]])

    expected, tolerance = np.asarray(results(1.0)), 2e-3 if precision == "float32" else 1e-6
    if conditioning != "prior":
        np.testing.assert_allclose(expected[[0, 3]], [1.1, 0], atol=1e-9)
    assert (expected[4:] > 0).all() and (expected[4:] < 2).all()
    if transform == "grad":
        expected = finite_difference(lambda x: results(x).sum(), 1.0, 1e-5)
    with jax.enable_x64(precision == "float64"):
        if transform == "jit":
            found = jax.jit(results)(1.0)
        elif transform == "vmap":
            found = jax.jit(jax.vmap(results))(jnp.array([1.3, 1.0]))[1]
        else:
            found = jax.jit(jax.grad(lambda x: results(x).sum()))(1.0)
    assert found.dtype == precision
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("method", NEED_ELEMENTS)
def test_element_methods_refuse_a_point_cloud(method):
    with pytest.raises(ValueError, match="needs elements"):
        METHODS[method](rf.RandomField(rf.Exponential(1)), "cloud", None)
