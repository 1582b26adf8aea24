"""A kernel in other coordinates, against the same kernel on points that were moved first."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_difference
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._gaussian.plan import forcing

RNG = np.random.default_rng(0)
CLOUD = RNG.random((1200, 2)) * [60, 10]


class Fold(eqx.Module):
    height: float = 3.0

    def __call__(self, t):
        return jnp.array([t[0], t[1] - self.height * jnp.sin(t[0] / 6)])


def moved(points, height=3.0):
    return np.column_stack([points[:, 0], points[:, 1] - height * np.sin(points[:, 0] / 6)])


@pytest.mark.parametrize(
    "kernel",
    [
        rf.Matern([10, 0.5], 1.5, angles=0.1),
        rf.Exponential(3.0) + 0.5 * rf.Nugget(),
        rf.MultivariateExponential([4, 3], 0.5),
    ],
)
def test_it_is_the_kernel_on_the_moved_points(kernel):
    points = CLOUD[[0, 1, 2, 3, 0]]
    found = rf.Warped(kernel, Fold()).matrix(points)
    np.testing.assert_allclose(found, kernel.matrix(moved(points)), atol=1e-12)


def test_the_new_coordinates_may_be_fewer_or_more():
    below_slope = rf.Warped(rf.Triangular(2.0), lambda t: t[1] - t[0] / 2)
    assert below_slope.matrix([[0, 0]], [[8, 4], [2, 2]]).tolist() == [[1.0, 0.5]]
    ring = rf.Warped(rf.Exponential(1.0), lambda t: jnp.append(jnp.cos(t), jnp.sin(t)))
    sampler = rf.sampler(rf.RandomField(ring), [0, np.pi, 2 * np.pi - 1e-3])
    np.testing.assert_allclose(sampler.covariance(0).ravel(), np.exp([0, -2, -1e-3]), atol=1e-6)


@pytest.mark.parametrize(
    "use, error, message",
    [
        (lambda: rf.Warped(Fold(), rf.Exponential(1.0)), TypeError, "kernel must be"),
        (lambda: rf.Warped(rf.Exponential(1.0), 2.0), TypeError, "function must be"),
        (lambda: rf.Warped(rf.Exponential([1, 2, 3]), Fold()).matrix(CLOUD), ValueError, "3 axes"),
        (lambda: rf.Warped(rf.Exponential(1.0), lambda t: t[2]).matrix(CLOUD), ValueError, "reads"),
        (lambda: rf.Warped(rf.Exponential(1.0), np.sin).matrix(CLOUD), TypeError, "jax.numpy"),
        (lambda: 2 * rf.Warped(rf.Separable(rf.Nugget(), 0), Fold()), TypeError, "2 quantities"),
        (
            lambda: rf.ole(rf.RandomField(rf.Warped(rf.Exponential(1.0), jnp.log)), [-1.0, 1.0]),
            ValueError,
            "not finite",
        ),
    ],
)
def test_bad_input(use, error, message):
    with pytest.raises(error, match=message):
        use()


@pytest.mark.slow
@pytest.mark.parametrize(
    "inside, outside",
    [
        (rf.Exponential([10, 0.2]), rf.RandomField),
        (rf.Exponential([10, 0.2]), lambda kernel: rf.RandomField(kernel + 0.3 * rf.Nugget())),
        (rf.Separable(rf.Exponential([10, 0.2]), 0.5), rf.RandomField),
        (rf.Exponential([10, 0.2]), lambda k: rf.RandomField(k, marginals=rf.Lognormal(10, 3))),
    ],
)
def test_a_sampler_needs_no_more_than_on_the_moved_points(inside, outside):
    with forcing(sampling=[32]):
        sampler = rf.sampler(outside(rf.Warped(inside, Fold())), CLOUD)
        plain = rf.sampler(outside(inside), moved(CLOUD))
    assert sampler.report.method == plain.report.method
    exact = outside(inside).covariance(moved(CLOUD[:50]), moved(CLOUD))
    np.testing.assert_allclose(sampler.covariance(np.arange(50)), exact, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Nataf correction makes this kernel indefinite")
def test_a_smooth_lognormal_field_is_repaired_as_on_the_moved_points():
    def covariance(kernel, points):
        field = rf.RandomField(kernel, marginals=rf.Lognormal(10, 3))
        given = field.condition(
            rf.Observations(points[:150], np.full(150, 9.0), relative_noise=0.02)
        )
        return given.covariance(points[150:160])

    kernel = rf.SquaredExponential([10, 2])
    found = covariance(rf.Warped(kernel, Fold()), CLOUD)
    np.testing.assert_allclose(found, covariance(kernel, moved(CLOUD)), atol=1e-8)


@pytest.mark.slow
def test_the_functions_parameters_are_calibrated():
    points = CLOUD[:250] * [0.5, 0.5]
    exact = np.exp(-cdist(*[moved(points) / [10, 1]] * 2))
    data = rf.Observations(points, np.linalg.cholesky(exact) @ RNG.standard_normal(250))
    start = rf.RandomField(rf.Warped(rf.Exponential([5.0, 2.0]), Fold(2.5)))
    assert "function.height" in rf.unconstrain(start)[1].names
    fit = rf.calibrate(start, data, fixed=["mean", "std"], progress=False)
    assert fit.field.kernel.function.height == pytest.approx(3, abs=0.2)

    # Neighbours are sought along the bedding.
    near = rf.log_likelihood(fit.field, data, neighbours=20)
    assert near == pytest.approx(float(rf.log_likelihood(fit.field, data)), abs=0.5)


def test_derivatives_in_the_function_through_an_expansion():
    def field(height):
        return rf.RandomField(rf.Warped(rf.Exponential([10.0, 2.0]), Fold(height)))

    built = rf.eole(field(3.0), CLOUD[:30], 10)
    both = jax.jit(
        jax.value_and_grad(lambda x: built.with_field(field(x)).sample(0, CLOUD[:5]).sum())
    )
    assert both(2.0)[1] == pytest.approx(finite_difference(lambda x: both(x)[0], 2.0), rel=1e-6)
