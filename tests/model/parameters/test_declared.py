"""Declarations, `unconstrain`, and values that went around a constructor."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import LINE
from scipy import stats

import rfjax as rf

F = rf.RandomField
SKEWED = [rf.Lognormal(10, 8), rf.Lognormal(30, 6)]


class Rational(rf.Kernel):
    file_name = "rational"
    stationary = True

    reach: jax.Array = rf.parameter("positive", over="axes", scales="length", key="range")
    shape: jax.Array = rf.parameter((0, 2), free=False, default=2.0)

    def evaluate(self, t, s):
        squares = ((t - s) / self.reach) ** 2
        return jnp.prod(1 / (1 + (squares + 1e-300) ** (self.shape / 2)))

    def per_axis(self, dimension):
        return [Rational(x, self.shape) for x in jnp.broadcast_to(self.reach, dimension)]


@pytest.mark.slow
def test_a_users_declarations_are_checked_fitted_and_filed(tmp_path):
    with pytest.raises(ValueError, match=r"shape must be in \(0, 2\]"):
        Rational(1.0, 2.5)
    x = np.random.default_rng(0).random((80, 2)) * [500, 10]
    matrix = np.prod(1 / (1 + ((x[:, None] - x) / [40, 1]) ** 2), axis=-1) + 1e-4 * np.eye(80)
    data = rf.Observations(
        x, np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=80), 0.01
    )
    fit = rf.calibrate(F(Rational([1, 1])), data, ["noise"])
    assert "shape" in fit.fixed
    for name, value in {"reach[x]": 40, "reach[y]": 1}.items():
        assert fit.estimates[name] == pytest.approx(value, abs=4 * fit.standard_errors[name])
    rf.save(tmp_path / "a", fit.field)
    assert eqx.tree_equal(rf.load(tmp_path / "a"), fit.field)
    (tmp_path / "a.toml").write_text(
        '[correlation]\nkernel = "rational"\nrange = [4, 1]\n'
        '[[component]]\nname = "a"\nmean = 0\nstd = 1'
    )
    field = rf.read_field(tmp_path / "a.toml")
    assert rf.sampler(field, rf.Box([0, 0], [9, 9]).grid(5)).report.method == "per-axis"


def test_a_structure_that_is_claimed_wrongly_is_refused():
    class Round(Rational):
        def evaluate(self, t, s):
            return rf.Exponential(self.reach).evaluate(t, s)

    with pytest.raises(ValueError, match="not the product that its separate or per_axis"):
        rf.eole(F(Round(1.0)), rf.Box([0, 0], [1, 1]).grid(4), 3)


MODELS = {
    "skewed": (F(rf.Separable(rf.Exponential([9, 2]), -0.5), marginals=SKEWED), {}),
    "multivariate": (F(rf.MultivariateExponential([3, 1], 0.4), marginals=SKEWED), {}),
    "matern": (
        F(rf.MultivariateMatern([3, 2], [0.5, 1.5], 0.3)),
        {"free": ["nu", "cross_nu", "cross_lengths"], "dimension": 2},
    ),
    "beta": (F(rf.PoweredExponential(2, 1.5), marginals=rf.Beta(3, 1, 1, 9)), {"free": "power"}),
    "sum": (F(0.6 * rf.Exponential([2, 2]) + 0.4 * rf.Nugget()), {"tied": ["length"]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("field, options", MODELS.values(), ids=MODELS)
def test_any_array_gives_a_valid_field_and_the_first_gives_the_same(field, options):
    raw, build = rf.unconstrain(field, **options)
    points = np.random.default_rng(0).random((12, 2))
    if "cross_nu" not in options.get("free", ()):  # which starts just inside its edge
        np.testing.assert_allclose(
            build(raw).covariance(points), field.covariance(points), atol=1e-6
        )
    for seed in range(15):
        built = build(raw + 1.5 * np.random.default_rng(seed).normal(size=raw.shape))
        matrix = np.asarray(built.covariance(points))  # which checks the field again
        assert np.linalg.eigvalsh(matrix[0, :, 0])[0] > -1e-9
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(build(raw + 1e4)))


@pytest.mark.parametrize(
    "module, options, message",
    [
        (rf.MultivariateExponential([3, 1], 0.4), {"fixed": "correlation"}, "Free it too"),
        (MODELS["skewed"][0], {"fixed": "correlation"}, "marginals limit the cross-correlations"),
        (rf.Separable(rf.Exponential(1), np.eye(3)), {"fixed": "correlation[0,1]"}, "all of them"),
        (rf.Beta(0.5, 0.1), {"fixed": "std"}, "mean of Beta limits"),
        (rf.Uniform(0, 1), {"free": "upper"}, "free bounds"),
        (rf.TruncatedNormal(2, 1, 0), {}, "bounds of TruncatedNormal"),
    ],
)
def test_it_refuses_where_no_map_covers_the_valid_set(module, options, message):
    with pytest.raises(ValueError, match=f"No map .*{message}"):
        rf.unconstrain(module, **options)


@pytest.mark.slow
def test_adam_stays_valid_and_reaches_the_maximum():
    x = np.linspace(0, 10, 30)
    matrix = np.kron(np.exp(-np.abs(x[:, None] - x) / 0.3), [[1, 0.95], [0.95, 1]])
    values = 0.1 * np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=60)
    data, start = (
        rf.Observations(x, values.reshape(30, 2)),
        F(rf.Separable(rf.Exponential(0.3), 0.7), std=0.3),
    )
    (raw, build), adam = rf.unconstrain(start, "mean"), optax.adam(0.05)

    def step(carry, _):
        loss, gradient = jax.value_and_grad(lambda x: -rf.log_likelihood(build(x), data))(carry[0])
        updates, state = adam.update(gradient, carry[1])
        return (carry[0] + updates, state), loss

    _, losses = jax.lax.scan(step, (raw, adam.init(raw)), length=400)
    assert np.isfinite(losses).all()
    assert -losses[-1] == pytest.approx(rf.calibrate(start, data, "mean").log_likelihood, abs=0.01)


@pytest.mark.parametrize(
    "field, where, value, message",
    [
        (F(rf.PoweredExponential(1, 1)), lambda f: f.kernel.power, 2.2, r"\(0, 2\]"),
        (F(rf.Exponential(1)), lambda f: f.std, jnp.array([-1.0]), "std must be positive"),
        (F(rf.Exponential(1)), lambda f: f.kernel.length, jnp.nan, "length must be finite"),
        (
            F(rf.Exponential(1), marginals=SKEWED[0]),
            lambda f: f.marginals[0].mean,
            -1,
            "mean of Lognormal",
        ),
        (
            F(rf.Exponential(1), marginals=rf.Uniform(0, 2)),
            lambda f: f.marginals[0].upper,
            -1,
            "below upper",
        ),
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda f: rf.krige(f, rf.Observations([0], [1]), [1]),
        lambda f: rf.eole(f, [0, 1], 1),
        lambda f: rf.sampler(f, [0, 1]),
        lambda f: rf.log_likelihood(f, rf.Observations([0], [1])),
    ],
    ids=["krige", "eole", "sampler", "likelihood"],
)
def test_invalid_values_are_refused_at_use(field, where, value, message, use):
    with pytest.raises(ValueError, match=message):
        use(eqx.tree_at(where, field, value))


@pytest.mark.slow
def test_python_numbers_by_tree_at():
    start, wanted = (
        F(rf.Separable(rf.Exponential(x), rho), std=s) for x, rho, s in [(1, 0, 1), (3, 0.5, 2)]
    )
    field = eqx.tree_at(
        lambda f: (f.kernel.kernel.length, f.kernel.correlation, f.std), start, (3.0, 0.5, 2)
    )
    data = rf.Observations([0, 1], [[1, 2], [0, 1]])
    for use in (
        lambda f: rf.discretize(f.condition(data), LINE, 0.05).basis([4]),
        lambda f: rf.sampler(f, [0, 1]).sample(0),
        lambda f: rf.log_likelihood(f, data),
        lambda f: f.kernel.matrix([0, 1]),
    ):
        np.testing.assert_allclose(use(field), use(wanted))


def test_an_invalid_correlation_under_jit_shows_in_the_report():
    negative = jax.jit(
        lambda r: rf.eole(F(rf.Separable(rf.Exponential(1), r)), [0, 1], 2).report.negative
    )
    assert np.isnan(negative(1.5)) and negative(0.5) == pytest.approx(0)


@pytest.mark.parametrize(
    "marginal", [stats.norm(2, 3), stats.Normal(mu=2, sigma=3)], ids=["frozen", "newer"]
)
def test_a_scipy_marginal_is_taken_and_has_no_gradient(marginal):
    field = F(rf.Exponential(1.0), marginals=marginal, gaussian_kernel=True)
    gradient = eqx.filter_grad(lambda f: f.marginals[0].from_normal(1.0))(field)
    assert field.marginals[0].from_normal(1.0) == pytest.approx(5)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))
