import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, exponential_matrix, paper_field

import rfjax as rf


@pytest.mark.slow
def test_lengths_and_correlation_from_the_statistics_of_a_response():
    points = np.linspace(0, 10, 8)[:, None]
    # Normal draws with exactly unit covariance, so that sample statistics carry no sampling error.
    xi = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 16)))[0] * np.sqrt(40)
    target = exponential_matrix(points, points, (4.0, 2.0), 0.5).mean(axis=(0, 2))

    def loss(field):
        averages = rf.eole(field, points, terms=16)(xi, points).mean(axis=1)
        return jnp.sum((averages.T @ averages / len(xi) - target) ** 2)

    result = rf.minimize(loss, paper_field(1.0, 1.5, -0.2), fixed=["mean", "std"])
    assert result.converged and (np.diff(result.history) < 0).all()
    np.testing.assert_allclose(result.module.kernel.lengths, [4, 2], rtol=1e-3)
    assert result.module.kernel.correlation[0, 1] == pytest.approx(0.5, rel=1e-3)


def test_moving_nodes_lowers_the_error():
    field, start = rf.RandomField(rf.SquaredExponential(3.0)), np.linspace(0, 10, 4)

    def error(nodes):
        t = np.linspace(0, 10, 2001)[1::2]
        cross, own = (np.exp(-(((x[:, None] - nodes) / 3) ** 2)) for x in (t, nodes))
        return 1 - np.mean(np.sum(cross * np.linalg.solve(own, cross.T).T, axis=1))

    result = rf.minimize(lambda x: rf.mean_error(rf.eole(field, x, terms=4), LINE)[0, 0], start)
    nodes = np.asarray(result.module)
    assert result.converged and result.loss == pytest.approx(error(nodes), rel=1e-3)
    assert error(nodes) < 0.7 * error(start)
    assert all(error(nodes + step) > error(nodes) for step in 0.02 * np.r_[np.eye(4), -np.eye(4)])


def test_the_next_borehole_goes_where_a_search_would_put_it():
    field, drilled = rf.RandomField(rf.SquaredExponential(2.5)), np.array([0.5, 2.0, 9.0])
    site = np.linspace(0, 10, 41)

    def loss(new):
        data = rf.Observations(jnp.append(drilled, new), np.zeros(4), noise=0.1)
        return rf.krige(field, data, site)[1].mean()

    def variance(new):
        holes = np.append(drilled, new)
        cross, own = (np.exp(-(((x[:, None] - holes) / 2.5) ** 2)) for x in (site, holes))
        return 1 - np.mean(np.sum(cross * np.linalg.solve(own + 0.01 * np.eye(4), cross.T).T, 1))

    result = rf.minimize(loss, 4.0)
    assert result.converged
    assert result.module == pytest.approx(min(np.linspace(0, 10, 1001), key=variance), abs=0.01)


def test_a_correlation_rises_to_its_bound_and_no_further():
    kernel = rf.MultivariateExponential([10, 5], 0.0)
    loss = lambda kernel: -kernel.correlation[0, 1]  # noqa: E731
    result = rf.minimize(loss, kernel, ["lengths"], dimension=2)
    assert result.converged and -result.loss == pytest.approx(0.923098, abs=1e-6)
    result.module._check(2)


def test_tied_correlations_fall_together_to_their_bound():
    kernel = rf.Separable(rf.Exponential(1), np.eye(3))
    result = rf.minimize(lambda k: k.correlation[0, 1], kernel, "length", tied="correlation")
    np.testing.assert_allclose(result.module.correlation, 1.5 * np.eye(3) - 0.5, atol=1e-6)


def test_a_fixed_correlation_limits_the_lengths():
    kernel = rf.MultivariateExponential([10, 9], 0.929622)
    result = rf.minimize(lambda k: k.lengths[1], kernel, ["correlation", "lengths[0]"], dimension=1)
    assert result.module.lengths[1] == pytest.approx(5, rel=1e-3)
    result.module._check(1)


def test_a_correlation_stays_attainable_for_its_marginals():
    field = rf.RandomField(rf.Separable(rf.Exponential(1), 0), marginals=rf.Lognormal(1, 1))
    result = rf.minimize(lambda f: f.kernel.correlation[0, 1], field, ["marginals", "length"])
    assert result.loss == pytest.approx(-0.5, abs=1e-3)
    result.module._prior()


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_any_tree_at_any_scale_and_past_nan(scale):
    def loss(scale, p):
        x, y = p["point"]
        return scale * (100 * (y - x**2) ** 2 + (1 - x) ** 2 + jnp.where(x > 1.05, jnp.nan, 0))

    module = {"point": np.array([-1.2, 1.0]), "held": 3.0}
    result = rf.minimize(eqx.Partial(loss, jax.device_put(scale)), module, "held")
    assert result.converged and result.module["held"] == 3
    np.testing.assert_allclose(result.module["point"], 1, atol=1e-3)


def test_a_loss_that_ends_at_a_cliff_has_not_converged():
    with pytest.warns(rf.RandomFieldWarning, match="without converging"):
        result = rf.minimize(lambda x: jnp.where(x > 1, x, jnp.nan), 3.0)
    assert not result.converged and result.module > 1


def test_bad_losses():
    with pytest.raises(TypeError, match="one number"):
        rf.minimize(lambda x: x, np.ones(2))
    with pytest.raises(ValueError, match="gradient in a is not finite"):
        rf.minimize(lambda p: jnp.sqrt(p["a"]), {"a": 0.0})
    with pytest.raises(ValueError, match="no free parameter"):
        rf.minimize(lambda x: x, 3)


@pytest.mark.parametrize("size", [2, 40])
def test_a_start_on_a_line_of_symmetry_does_not_end_at_the_saddle(size):
    start = np.append(0.0, np.linspace(1, 2, size - 1))
    result = rf.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + jnp.sum(x[1:] ** 2), start)
    assert result.converged
    np.testing.assert_allclose(np.abs(result.module), np.eye(size)[0], atol=1e-3)


def test_a_start_with_no_slope_may_be_a_peak_a_minimum_or_a_plateau():
    assert rf.minimize(jnp.cos, 0.0).loss == pytest.approx(-1)
    assert rf.minimize(jnp.square, 0.0).converged
    with pytest.warns(rf.RandomFieldWarning, match="cannot move.*Smooth the loss"):
        assert not rf.minimize(lambda x: jnp.mean(x > np.arange(5)), 2.5).converged
