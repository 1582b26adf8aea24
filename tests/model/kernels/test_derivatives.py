"""First and second derivatives of the kernels, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_difference

import rfjax as rf

POINTS = np.array([[0.0, 0.0], [0.4, 0.3], [1.1, -0.2]])
LINE = POINTS[:, :1]


def radial(kind, *shape):
    return lambda p: kind(p[:2], *p[3:], angles=p[2]), [1.5, 0.8, 0.3, *shape], POINTS


KERNELS = {
    "exponential": radial(rf.Exponential),
    "squared exponential": radial(rf.SquaredExponential),
    "cardinal sine": radial(rf.CardinalSine),
    "spherical": radial(rf.Spherical),
    "powered exponential": radial(rf.PoweredExponential, 1.4),
    "cauchy": radial(rf.Cauchy, 0.7),
    "matern": radial(rf.Matern, 0.8),
    "matern in closed form": radial(rf.Matern, 1.5),
    "triangular": (lambda p: rf.Triangular(p[0]), [1.5], LINE),
    "cosine": (lambda p: rf.CosineExponential(*p), [1.5, 2.0], LINE),
    "sum": (lambda p: p[0] * rf.Exponential(p[1]) + p[2] * rf.Nugget(), [2, 1.5, 0.3], POINTS),
    "product": (lambda p: rf.AxisProduct([rf.Exponential(x) for x in p]), [2, 1.5], POINTS),
    "separable": (lambda p: rf.Separable(rf.Exponential(p[0]), p[1]), [1.5, 0.4], POINTS),
    "coregionalization": (
        lambda p: rf.Coregionalization([rf.Spherical(p[0])], [[[p[1], p[2]], [p[2], 1.0]]]),
        [1.5, 2.0, 0.4],
        POINTS,
    ),
    "multivariate exponential": (
        lambda p: rf.MultivariateExponential(p[:2], p[2], anisotropy=p[3:5], angles=p[5]),
        [1.5, 1.2, 0.4, 1, 0.5, 0.3],
        POINTS,
    ),
    "multivariate matern": (
        lambda p: rf.MultivariateMatern(p[:2], p[2:4], p[4]),
        [1.5, 1.2, 0.5, 1.2, 0.3],
        POINTS,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_in_the_parameters(name):
    make, p, points = KERNELS[name]

    def with_gradient(p):
        value, gradient = jax.value_and_grad(lambda p: jnp.sin(make(p).matrix(points)).sum())(p)
        return gradient, (value, gradient)

    everything = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    hessian, (_, gradient) = everything(np.array(p, float))
    for k, found in enumerate([gradient, hessian]):
        expected = finite_difference(lambda p, k=k: everything(p)[1][k], p, 1e-4)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_the_curvature_of_a_lognormal_field_at_lag_zero():
    field = rf.RandomField(rf.Matern(2.0, 2.5), marginals=rf.Lognormal(10, 5))

    def covariance(t, s):
        return field.covariance(t[None], s[None]).sum()

    # The kernel's 1 / (2 (ν − 1) ℓ²), times the slope at 1 of log(1 + v² ρ) / log(1 + v²).
    expected = 1 / 12 * 0.25 / 1.25 / np.log(1.25)
    assert jax.jit(jax.grad(jax.grad(covariance), 1))(1.0, 1.0) == pytest.approx(expected)
