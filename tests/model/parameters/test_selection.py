import jax
import numpy as np
import pytest
from helpers import finite_difference
from scipy import stats

import rfjax as rf
from rfjax._gaussian.density.approximation import kernel_metrics
from rfjax._model.parameters.selection import select_parameters
from rfjax._model.parameters.vector import Parameters

NAMES = ["qc", "fs"]
MATERN = rf.RandomField(
    rf.MultivariateMatern([1, 2], [0.5, 1.5], 0.3, anisotropy=[3, 1]),
    mean=rf.LinearTrend([0, 0], np.zeros((2, 2))),
    names=NAMES,
)
NESTED = rf.Coregionalization([rf.Spherical(1), rf.PoweredExponential(3, 1.5)], [np.eye(3)] * 2)


def free(module, fixed=(), free=(), tied=()):
    return [entry.label for entry in select_parameters(module, fixed, free, tied, 2).free]


def test_what_is_free_by_default():
    assert free(MATERN, ["mean"]) == [
        *("lengths[qc]", "lengths[fs]", "correlation", "anisotropy[y]", "std[qc]", "std[fs]")
    ]
    bounded = rf.RandomField(
        rf.Matern([1, 2], 1.5, angles=0.3), marginals=rf.Beta(0.5, 0.1), gaussian_kernel=True
    )
    assert free(bounded) == ["length[x]", "length[y]", "mean", "std"]


@pytest.mark.parametrize(
    "fixed, freed, held",
    [
        (["gradient[x]"], [], {"mean.gradient[qc,x]", "mean.gradient[fs,x]"}),
        (["gradient[0]"], [], {"mean.gradient[qc,x]", "mean.gradient[qc,y]"}),
        (["mean[fs]"], ["intercept[fs]"], {"mean.gradient[fs,x]", "mean.gradient[fs,y]"}),
        ("correlation[fs,qc]", [], {"correlation"}),
        (["std[1]", "cross"], [], {"std[fs]", "correlation"}),
    ],
)
def test_names_reach_single_entries(fixed, freed, held):
    assert set(free(MATERN)) - set(free(MATERN, fixed, freed)) == held


def test_a_scipy_marginal_has_no_parameters():
    assert free(
        rf.RandomField(rf.Exponential(1), marginals=stats.norm(), gaussian_kernel=True)
    ) == ["length"]


def test_the_metric_for_neighbours_makes_the_kernel_isotropic():
    kernel = rf.Exponential([8, 2, 0.5], angles=[0.3, -0.7, 1.1])
    lags = np.random.default_rng(0).normal(size=(5, 3))
    distances = np.linalg.norm(lags @ kernel_metrics(kernel, lags)[0].T, axis=1)
    np.testing.assert_allclose(kernel.matrix(lags, np.zeros((1, 3)))[:, 0], np.exp(-distances / 2))


def test_parameters_that_others_can_undo_are_held():
    assert "anisotropy[x]" in free(MATERN, ["length"])
    assert not any(label.startswith("std") for label in free(rf.RandomField(NESTED)))
    assert "std[X1]" in free(rf.RandomField(NESTED), ["sills"])
    trend = rf.RandomField(
        rf.Exponential(1), rf.LinearTrend(1, [0, 0]), marginals=rf.Lognormal(1, 1)
    )
    assert "mean" not in free(trend)


def test_freeing_an_optional_parameter_writes_it_out():
    assert free(rf.Exponential(1), free=["angles"]) == ["length[x]", "length[y]", "angles"]
    assert free(rf.Exponential(1), free=["anisotropy"]) == ["length[x]", "length[y]"]
    assert free({"anisotropy_ratio": np.ones(())}, free="anisotropy_ratio") == ["anisotropy_ratio"]


@pytest.mark.parametrize("word, more", [("angles", ["kernels[1].angles"]), ("anisotropy", [])])
def test_freeing_one_structures_axes_leaves_the_other_isotropic(word, more):
    assert free(NESTED, ["sills"], [f"kernels[1].{word}"]) == [
        *("kernels[0].length", "kernels[1].length[x]", "kernels[1].length[y]", *more)
    ]


def test_an_angle_is_held_where_the_kernel_has_to_stay_round():
    assert "kernels[0].angles" not in free(NESTED, ["kernels[0].length"], ["angles"])
    assert "kernels[1].angles" in free(NESTED, ["kernels[0].length"], ["angles"])
    assert free(rf.Exponential([2, 1]), ["length"], ["angles"]) == ["angles"]
    assert "angles" not in free(rf.MultivariateExponential([1, 2], 0.3), "anisotropy", "angles")


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"fixed": ["lenght"]}, ValueError, "Did you mean 'lengths'"),
        ({"free": ["nu[qt]"]}, ValueError, r"Did you mean 'nu\[qc\]'"),
        ({"fixed": ["nu"], "free": ["nu"]}, ValueError, "both fixed and free"),
        ({"fixed": {"nu": 1.5}}, TypeError, "values themselves go in the model"),
        ({"tied": ["nu"]}, ValueError, "must then be free"),
        ({"tied": [["std", "lengths"]]}, ValueError, "cannot be tied"),
    ],
)
def test_bad_names(options, error, message):
    with pytest.raises(error, match=message):
        free(MATERN, **options)


def test_cross_lengths_are_parameters_only_between_components():
    pair = rf.MultivariateExponential([1, 2], 0.3, cross_lengths=1.5)
    expected = ["lengths[0]", "lengths[1]", "correlation", "cross_lengths"]
    assert free(pair) == expected
    assert free(pair, fixed=["cross_lengths[0,0]"]) == expected
    triple = rf.MultivariateExponential([1, 2, 3], np.eye(3))
    selection = select_parameters(triple, (), ["cross_lengths"], ["cross_lengths"], 2)
    labels = [entry.label for entry in selection.free[-3:]]
    assert labels == ["cross_lengths[0,1]", "cross_lengths[0,2]", "cross_lengths[1,2]"]
    assert len(set(selection.slots[-3:])) == 1
    assert not selection.fixed


def test_a_kernel_and_a_marginal_may_have_parameters_of_one_name():
    class Scaled(rf.Marginal):
        length: jax.Array = rf.parameter("positive")

        def from_normal(self, z):
            return self.length * z

    field = rf.RandomField(rf.Exponential(1.0), marginals=Scaled(2.0), gaussian_kernel=True)
    assert free(field) == ["kernel.length", "marginals.length"]
    assert free(field, fixed=["kernel.length"]) == ["marginals.length"]
    assert free(field, fixed=["marginals.length"]) == ["kernel.length"]


@pytest.mark.parametrize(
    "kernel, freed",
    [
        (rf.Separable(rf.Exponential(1), 0.3 + 0.7 * np.eye(4)), []),
        (rf.MultivariateMatern([1, 2, 3], [0.5, 1, 2], np.eye(3)), ["nu", "cross_nu"]),
        (NESTED, ["power"]),
    ],
)
def test_every_vector_is_a_valid_kernel_and_can_be_recovered(kernel, freed):
    parameters = Parameters(select_parameters(kernel, (), freed, (), 2), 2)
    decode, random = jax.jit(lambda raw: parameters.decode(raw)[1]), np.random.default_rng(0)
    count = len(free(kernel, free=freed))
    for _ in range(30):
        parameters.filled(np.asarray(decode(2 * random.normal(size=count))))._check(2)
    raw = random.uniform(0.2, 0.6, count)
    np.testing.assert_allclose(parameters.encode(np.asarray(decode(raw))), raw, rtol=1e-6)


def test_the_names_and_the_jacobian_of_the_unconstrained_numbers():
    kernel = rf.MultivariateExponential([2.0, 3.0], 0.4)
    field = rf.RandomField(kernel, mean=[1, 2], std=[3e9, 3e9], names=["E", "G"])
    raw, build = rf.unconstrain(field, fixed="mean[E]", tied="std")
    assert build.names == ("lengths[E]", "lengths[G]", "correlation", "mean[G]", "std[E]")

    def values(raw):
        field = build(raw)
        own = field.kernel.correlation[0, 1], field.mean[1], field.std[1]
        return np.array([*field.kernel.lengths, *own])

    expected = np.linalg.slogdet(finite_difference(values, raw + 0.3))[1]
    assert jax.jit(build.log_jacobian)(raw + 0.3) == pytest.approx(expected, abs=1e-6)


def test_a_prior_on_a_physical_value_keeps_its_mass():
    _, build = rf.unconstrain(rf.PoweredExponential(1.0, 1.0), fixed="length", free="power")
    raw = np.linspace(-15, 15, 301)[:, None]
    density = np.exp(jax.vmap(build.log_jacobian)(raw)) / 2  # of a power that is uniform up to 2
    assert np.trapezoid(density, raw[:, 0]) == pytest.approx(1, abs=1e-5)
