import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_difference
from scipy import integrate, special
from scipy.spatial.transform import Rotation

import rfjax as rf


def scipy_matern(r, nu):
    safe = np.where(r == 0, 1, r)
    log = (1 - nu) * np.log(2) + nu * np.log(safe) - safe - special.gammaln(nu)
    return np.where(r == 0, 1, np.exp(log) * special.kve(nu, safe))


FORMULAS = {
    "exponential": (rf.Exponential, lambda r: np.exp(-r)),
    "squared": (rf.SquaredExponential, lambda r: np.exp(-(r**2))),
    "sine": (rf.CardinalSine, lambda r: np.sinc(r / np.pi)),
    "spherical": (rf.Spherical, lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)),
    "powered": (
        lambda *a, **k: rf.PoweredExponential(*a, power=1.4, **k),
        lambda r: np.exp(-(r**1.4)),
    ),
    "matern": (lambda *a, **k: rf.Matern(*a, nu=1.2, **k), lambda r: scipy_matern(r, 1.2)),
}
each_kernel = pytest.mark.parametrize("make, formula", FORMULAS.values(), ids=FORMULAS)
POINTS = np.random.default_rng(0).random((6, 3))


@each_kernel
def test_formula_with_rotated_axes(make, formula):
    lengths, angles = np.array([2.0, 0.7, 1.1]), [0.3, -0.5, 1.0]
    lag = (POINTS[:, None] - POINTS) @ Rotation.from_euler("ZYX", angles).as_matrix()
    expected = formula(np.linalg.norm(lag / lengths, axis=-1))
    np.testing.assert_allclose(make(lengths, angles=angles).matrix(POINTS), expected, atol=1e-12)


def test_angle_in_the_plane_is_counterclockwise():
    kernel = rf.Exponential([4.0, 1.0], angles=np.pi / 4)
    values = kernel.matrix([[0, 0]], [[1, 1], [1, -1]])[0]
    np.testing.assert_allclose(values, np.exp(-np.sqrt(2) / np.array([4, 1])))


@each_kernel
def test_scale_of_fluctuation_is_the_integral_of_the_correlation(make, formula):
    kernel = make(scale_of_fluctuation=3.0)
    if make is rf.CardinalSine:
        half = special.sici(np.inf)[0]
    else:
        half = integrate.quad(formula, 0, 60, points=[1])[0]
    assert 2 * half * float(kernel.length) == pytest.approx(3.0, rel=1e-7)
    assert kernel.scale_of_fluctuation == pytest.approx(3.0)


@each_kernel
def test_gradients_are_right_on_coincident_points(make, formula):
    def total(x):
        points = x[1:].reshape(3, 2)
        return make(x[0]).matrix(points).sum()

    x = np.array([0.8, 0.1, 0.2, 0.1, 0.2, 0.6, 0.3])
    gradient = jax.jit(jax.grad(total))(x)

    def plain(x):
        points = x[1:].reshape(3, 2)
        return formula(np.linalg.norm(points[:, None] - points, axis=-1) / x[0]).sum()

    np.testing.assert_allclose(gradient, finite_difference(plain, x), atol=1e-7)


def test_matern_five_halves():
    value = rf.Matern(1 / np.sqrt(5), 2.5).matrix([[1, 1]], [[2, 2]])
    assert value[0, 0] == pytest.approx(0.317283, abs=1e-6)


R = np.array([0, 1e-8, 1, 50])


@jax.jit
def matern_and_slopes(parameters):
    def values(p):
        return rf.Matern(p[0], p[1]).matrix(R, [0.0])[:, 0]

    return values(parameters), jax.jacrev(values)(parameters)


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1, 1.5, 2.5, 3.5, 5, 10.5, 20])
def test_matern_of_any_order(nu):
    values, slopes = matern_and_slopes(jnp.array([1.0, nu]))
    assert values[0] == 1
    np.testing.assert_allclose(values, scipy_matern(R, nu), rtol=1e-11)
    np.testing.assert_allclose(rf.Matern(1, nu).matrix(R, [0.0])[:, 0], values, rtol=1e-11)
    expected = finite_difference(lambda p: scipy_matern(R / p[0], p[1]), [1.0, nu], 1e-5)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=2e-8)


def test_matern_one_half_is_exponential():
    np.testing.assert_allclose(rf.Matern(2, 0.5).matrix(R), rf.Exponential(2).matrix(R), rtol=1e-14)


def test_third_derivative_in_nu_is_refused_instead_of_wrong():
    with pytest.raises(TypeError, match="up to the second only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(lambda nu: rf.Matern(1, nu).matrix(R).sum())), 1.2)


def test_axis_product():
    kernel = rf.AxisProduct([rf.Exponential(2), rf.SquaredExponential(1), rf.Exponential(3)])
    h = np.abs(POINTS[:, None] - POINTS)
    expected = np.exp(-h[..., 0] / 2 - h[..., 1] ** 2 - h[..., 2] / 3)
    np.testing.assert_allclose(kernel.matrix(POINTS), expected)


def test_utm_coordinates_keep_their_precision_in_float32(float32):
    points = np.array([570850.053, 7024065.567]) + POINTS[:, :2]
    expected = np.exp(-np.linalg.norm(points[:4, None] - points, axis=-1) / 0.3)
    np.testing.assert_allclose(rf.Exponential(0.3).matrix(points[:4], points), expected, atol=1e-6)
    with pytest.warns(rf.RandomFieldWarning, match="float64"):
        rf.Exponential(0.3).matrix(points.astype(np.float32)[:4], points)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.Exponential(0), "length must be positive"),
        (lambda: rf.Exponential([1, np.nan]), "length must be finite"),
        (lambda: rf.Exponential("long"), "length must be a real number"),
        (lambda: rf.Exponential(), "either length or scale_of_fluctuation"),
        (lambda: rf.Exponential(1, scale_of_fluctuation=2), "got both"),
        (lambda: rf.Exponential(1, angles=0.3), "one angle with 2 values"),
        (lambda: rf.Matern(1, -1), "nu must be positive"),
        (lambda: rf.PoweredExponential(1, 2.5), r"\(0, 2\]"),
        (lambda: rf.Exponential([1, 2]).matrix(POINTS), "2 axes, but the points have 3"),
        (lambda: rf.Spherical(1).matrix(np.eye(4)), "at most 3 dimensions"),
        (lambda: rf.CardinalSine(1).matrix(np.eye(4)), "at most 3 dimensions"),
        (lambda: rf.Exponential(1).matrix([[0, np.nan]]), "must be finite"),
        (lambda: rf.Exponential(1).matrix(POINTS, R), "3 coordinates"),
        (lambda: rf.AxisProduct([rf.Exponential([1, 2])]), "2 axes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_manuals_conversion_of_gstools_angles():
    angles = Rotation.from_euler("zyx", [0.7, 0.4, -0.3]).as_euler("ZYX")
    value = rf.Exponential([0.8, 0.3, 0.1], angles=angles).matrix([[0.3, 0.2, -0.1]], [[0, 0, 0]])
    assert value.item() == pytest.approx(0.38632065)  # from GSTools 1.7.0


@pytest.mark.slow
@pytest.mark.jax_defaults
@pytest.mark.parametrize("wide", [False, True])
def test_a_point_that_is_computed_under_jit_is_no_distance_from_itself(wide):
    unit = np.random.default_rng(0).random((3, 127, 2)) * 30

    @jax.jit
    def diagonals(scales):
        kernels = rf.Exponential(1), rf.Matern(1, 0.8), rf.PoweredExponential(1, 1.5)
        kernels += (rf.Cauchy(1, 1).on(0) * rf.Triangular(3).on(1),)
        return [jax.vmap(k.matrix)(unit * scales).diagonal(0, 1, 2) for k in kernels]

    with jax.enable_x64(wide):
        np.testing.assert_allclose(diagonals(jnp.array([0.603, 0.72])), 1, atol=1e-5)
