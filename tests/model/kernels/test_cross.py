import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, Lagged, exponential_matrix

import rfjax as rf

POINTS = np.random.default_rng(0).random((5, 2)) * 8


@pytest.mark.slow
def test_multivariate_exponential():
    matrix = rf.MultivariateExponential([10, 5], 0.7).matrix(POINTS[:3], POINTS)
    np.testing.assert_allclose(matrix, exponential_matrix(POINTS[:3], POINTS))


def test_multivariate_matern_entries_are_scalar_materns():
    axes = {"anisotropy": [2.0, 1.0], "angles": 0.4}
    default = rf.MultivariateMatern([2, 3], [0.7, 1.9], 0.4, **axes).matrix(POINTS)
    chosen = rf.MultivariateMatern([2, 3], [0.7, 1.9], 0.4, cross_lengths=2, cross_nu=1.6, **axes)

    def scalar(length, nu):
        return rf.Matern([2 * length, length], nu, angles=0.4).matrix(POINTS)

    np.testing.assert_allclose(default[:, 1, :, 1], scalar(3, 1.9), rtol=1e-11)
    np.testing.assert_allclose(default[:, 0, :, 1], 0.4 * scalar(2.4, 1.3), rtol=1e-11)
    np.testing.assert_allclose(chosen.matrix(POINTS)[:, 1, :, 0], 0.4 * scalar(2, 1.6), rtol=1e-11)


def test_separable_and_coregionalization():
    first, second = rf.Exponential(2), rf.SquaredExponential(3)
    sills = np.array([[[2, 1], [1, 1]], [[1, -1], [-1, 4]]])
    parts = np.array([first.matrix(POINTS), second.matrix(POINTS)])
    matrix = rf.Coregionalization([first, second], sills).matrix(POINTS)
    np.testing.assert_allclose(matrix, np.einsum("kij,kpq->piqj", sills, parts))
    expected = np.einsum("ij,pq->piqj", [[1, -0.5], [-0.5, 1]], parts[0])
    np.testing.assert_allclose(rf.Separable(first, -0.5).matrix(POINTS), expected)


def test_scale_of_fluctuation():
    kernel = rf.MultivariateMatern(nu=[0.5, 1.5], correlation=0.1, scale_of_fluctuation=[4, 4])
    np.testing.assert_allclose(kernel.lengths, [2, 1])


@pytest.mark.parametrize("dimension, bound", [(1, 0.929622), (2, 0.923098), (3, 0.916620)])
def test_admissible_range_depends_on_the_dimension(dimension, bound):
    points = np.eye(dimension)
    rf.MultivariateExponential([10, 5], bound - 2e-6).matrix(points)
    with pytest.raises(ValueError, match=rf"admissible range is \[-{bound:.6f}, {bound:.6f}\]"):
        rf.eole(rf.RandomField(rf.MultivariateExponential([10, 5], -bound - 2e-6)), points, 1)


def test_the_bound_is_where_the_matrix_turns_indefinite():
    points = np.linspace(0, 300, 300)[:, None]
    for rho, sign in ((0.92, 1), (0.94, -1)):
        lowest = np.linalg.eigvalsh(exponential_matrix(points, points, rho=rho).reshape(600, 600))[
            0
        ]
        assert np.sign(lowest) == sign


def test_a_kernel_changed_after_construction_is_checked_at_use():
    kernel = rf.MultivariateExponential([10, 5], 0.7)
    changed = eqx.tree_at(lambda k: k.lengths, kernel, jnp.array([10.0, -1.0]))
    with pytest.raises(ValueError, match="lengths must be positive"):
        changed.matrix(POINTS)


class Indefinite(rf.CrossKernel):
    def evaluate(self, t, s):
        r = jnp.abs(t - s).sum()
        return jnp.array([[1, 0.99], [0.99, 1]]) * jnp.exp(-r * jnp.array([[0.1, 3], [3, 1]]))


class Lopsided(rf.Kernel):
    def evaluate(self, t, s):
        return jnp.exp(-((t - s - 1) ** 2).sum())


class Broken(rf.Kernel):
    def evaluate(self, t, s):
        return jnp.sqrt(5 - t[0]) * jnp.sqrt(5 - s[0]) * jnp.exp(-jnp.abs(t - s).sum())


@pytest.mark.parametrize(
    "kernel, message",
    [
        (Indefinite(), "not positive semi-definite"),
        (Lopsided(), "no covariance"),
        (Broken(), "not finite"),
    ],
)
def test_a_users_invalid_kernel_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        rf.eole(rf.RandomField(kernel), LINE.grid(20), terms=6)


def test_a_users_kernel_that_fails_away_from_the_nodes_gives_no_silent_nan():
    expansion = rf.eole(rf.RandomField(Broken()), np.linspace(0, 4, 20), terms=6)
    with pytest.raises(ValueError, match="not finite"):
        expansion(np.ones(6), [6.0])


class Planar(rf.Kernel):
    def evaluate(self, t, s):
        return jnp.exp(-abs(t[0] - s[0]) - abs(t[1] - s[1]))


class InNumpy(rf.Kernel):
    def evaluate(self, t, s):
        return np.exp(-abs(t - s).sum())


def test_a_users_kernel_is_told_what_jax_would_hide_or_obscure():
    with pytest.raises(ValueError, match="Planar.evaluate reads a coordinate"):
        Planar().matrix([0, 1])
    with pytest.raises(TypeError, match="InNumpy.evaluate must use jax.numpy"):
        InNumpy().matrix([0, 1])


def test_a_users_floats_get_gradients():
    field = rf.RandomField(Lagged(length=2))
    gradient = eqx.filter_jit(eqx.filter_grad(lambda f: f.covariance([0.0])[0, 0, 0, 1]))(field)
    assert gradient.kernel.length == pytest.approx(0.6 * 0.25 * np.exp(-0.5) / 2)
    assert gradient.kernel.rho == pytest.approx(1.5 * np.exp(-0.5))


THREE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.Separable(rf.Exponential(1), 1.2), r"admissible range is \[-1.0+, 1.0+\]"),
        (lambda: rf.Separable(rf.Exponential(1), THREE), r"factor in \[0, 0.555556\]"),
        (lambda: rf.Separable(rf.Exponential(1), [[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: rf.Separable(rf.Exponential(1), [[2, 0.2], [0.2, 1]]), "ones on its diagonal"),
        (lambda: rf.Separable(rf.Exponential, 0.5), "scalar kernel"),
        (lambda: rf.MultivariateExponential([1, 2, 3], 0.5), r"\(3, 3\) matrix"),
        (lambda: rf.MultivariateExponential([[1, 2], [1, 2]], 0.5), "anisotropy"),
        (lambda: rf.MultivariateMatern([1, 1], [1, 2], 0.1, cross_nu=1.2), "cross_nu must be"),
        (lambda: rf.Coregionalization([rf.Exponential(1)], [[[1, 2], [2, 1]]]), "admissible"),
        (lambda: rf.Coregionalization([rf.Exponential(1)], [1, 2]), "each of the 1 kernels"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
