"""The covariance as drawn, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import Lagged, assert_within_sampling_error
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._domains.point_location import as_mesh
from rfjax._gaussian.plan import forcing

RNG = np.random.default_rng(0)
SITE = rf.Box([0, 0], [60, 20])
CLOUD = RNG.random((4000, 2)) * SITE.upper
SOIL = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
CROSS = np.array([[1, -0.5], [-0.5, 1]])


def distance(t, s, lengths=1.0, angle=0.0):
    turn = np.eye(t.shape[1])
    if angle:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return cdist(t @ turn / lengths, s @ turn / lengths)


def scalar(matrix):
    return matrix[:, None, :, None]


def crossed(matrix):
    return scalar(matrix) * CROSS[:, None]


def lognormal(correlation):
    """The Gaussian correlation of SOIL."""
    v = np.array([0.3, 0.2])
    zeta = np.sqrt(np.log1p(v**2))
    return np.log1p(correlation * np.outer(v, v)[:, None]) / np.outer(zeta, zeta)[:, None]


def matern(r):
    return (1 + r) * np.exp(-r)


def lagged(t, s):
    same, ahead, behind = (matern(distance(t + h, s, 2.0)) for h in (0, 1, -1))
    return np.array([[same, 0.6 * ahead], [0.6 * behind, same]]).transpose(2, 0, 3, 1)


class StationaryLagged(Lagged):
    stationary = True


class Brownian(rf.Kernel):
    def evaluate(self, t, s):
        return jnp.minimum(t[0], s[0])


def exponential(lengths):
    return lambda t, s: scalar(np.exp(-distance(t, s, lengths)))


F = rf.RandomField
CASES = {
    "small": (
        F(rf.Separable(rf.Exponential([10, 0.5]), -0.5), marginals=SOIL),
        CLOUD[:300],
        lambda t, s: lognormal(crossed(np.exp(-distance(t, s, [10, 0.5])))),
        "cholesky",
    ),
    "soil": (
        F(rf.Separable(rf.Exponential([10, 0.5]), -0.5), marginals=SOIL),
        CLOUD,
        lambda t, s: lognormal(crossed(np.exp(-distance(t, s, [10, 0.5])))),
        "sparse",  # not separable: that stand-in fails the check of averages
    ),
    "per axis": (
        F(rf.Separable(rf.AxisProduct([rf.Exponential(20), rf.Matern(2, 1.5)]), -0.5)),
        RNG.permutation(SITE.quadrature([90, 50], "gauss").points),
        lambda t, s: crossed(
            np.exp(-distance(t[:, :1], s[:, :1], 20)) * matern(distance(t[:, 1:], s[:, 1:], 2))
        ),
        "separable(per-axis)",
    ),
    "raster": (
        F(rf.Exponential(20)),
        rf.Box([0, 0], [1000, 1000]).grid(300),
        exponential(20),
        "ci",
    ),
    "3-D grid": (
        F(rf.Exponential([3, 2, 0.5])),
        rf.Box([0, 0, 0], [20, 10, 4]).grid([25, 14, 17]),
        exponential([3, 2, 0.5]),
        "circulant",
    ),
    "slice of a regular mesh": (
        F(rf.Exponential([3, 2, 0.5])),
        np.insert(as_mesh(SITE, [70, 51]).centroids, 1, 4.0, axis=1),
        exponential([3, 2, 0.5]),
        "circulant",
    ),
    "lagged grid": (F(StationaryLagged()), rf.Box([0], [200]).grid(1701), lagged, "circulant"),
    "rotated grid": (
        F(rf.SquaredExponential([12, 1], angles=0.5)),
        SITE.grid([81, 60]),
        lambda t, s: scalar(np.exp(-(distance(t, s, [12, 1], 0.5) ** 2))),
        "circulant",
    ),
    "long on a grid": (F(rf.Exponential(500)), SITE.grid([80, 50]), exponential(500), ""),
    "rotated": (
        F(rf.Matern([20, 0.5], 1.5, angles=0.6)),
        CLOUD,
        lambda t, s: scalar(matern(distance(t, s, [20, 0.5], 0.6))),
        "sparse",
    ),
    "nested": (
        F(rf.Coregionalization([rf.Exponential([30, 0.5]), rf.Exponential(2)], [0.6, 0.4])),
        CLOUD,
        lambda t, s: 0.6 * exponential([30, 0.5])(t, s) + 0.4 * exponential(2)(t, s),
        "",
    ),
    "smooth and lognormal": (
        F(rf.Separable(rf.SquaredExponential([15, 4]), -0.5), marginals=SOIL),
        CLOUD,
        lambda t, s: lognormal(crossed(np.exp(-(distance(t, s, [15, 4]) ** 2)))),
        "sparse",
    ),
    "oscillating": (
        F(rf.CardinalSine(2)),
        CLOUD,
        lambda t, s: scalar(np.sinc(distance(t, s, 2) / np.pi)),
        "",
    ),
    "own": (F(Lagged()), CLOUD[:2500], lagged, "sparse"),
    "not stationary": (
        F(Brownian()),
        np.linspace(0, 1, 3500)[:, None],
        lambda t, s: scalar(np.minimum(t, s.T)),
        "sparse",
    ),
    "3-D": (
        F(rf.Exponential([10, 10, 2])),
        RNG.random((9000, 3)) * [60, 30, 20],
        exponential([10, 10, 2]),
        "sparse",
    ),
    "coincident, in UTM": (
        F(rf.Exponential([10, 0.5])),
        np.vstack([CLOUD, CLOUD[:500], CLOUD[:500] + 1e-8]) + [595_944, 7_039_489],
        exponential([10, 0.5]),
        "sparse",
    ),
}
IN_FLOAT32 = ["soil", "per axis", "rotated grid", "smooth and lognormal", "coincident, in UTM"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case, precision", [*((c, "float64") for c in CASES), *((c, "float32") for c in IN_FLOAT32)]
)
def test_the_covariance_as_drawn(case, precision):
    field, points, formula, method = CASES[case]
    index = np.append(np.random.default_rng(1).choice(len(points), 22), [0, len(points) - 1])
    with jax.enable_x64(precision == "float64"):
        field = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), field)
        # No Gaussian field has that correlation, and the nearest is 2% off in a sum's average.
        tolerance = 0.02
        if case == "smooth and lognormal":
            with pytest.raises(ValueError, match="off by 0.02.? of .* Nataf"):
                rf.sampler(field, points)
            tolerance = 0.03
        sampler = rf.sampler(field, points, tolerance)
        drawn = sampler.covariance(index)
    assert method in sampler.report.method and drawn.dtype == precision
    error = np.abs(drawn - formula(points[index], points)).max()
    assert max(sampler.report.variance_error, sampler.report.covariance_error, error) <= 0.02
    assert error <= 1.25 * sampler.report.covariance_error + 1e-5  # It is found by a search.


@pytest.mark.slow
@pytest.mark.parametrize("case", ["small", "soil", "lagged grid", "per axis"])
def test_samples_have_the_covariance_that_is_reported(case):
    field, points, _, _ = CASES[case]
    sampler = rf.sampler(field, points)
    z = np.asarray(sampler.sample(0, 2000))
    if field.marginals:
        z = np.stack([g.to_normal(z[..., i]) for i, g in enumerate(field.marginals)], axis=-1)
    near = np.argsort(distance(points[[7]], points)[0])[[0, 1, 5, 20, 100]]
    assert_within_sampling_error(z[:, near], 0)
    products = z[:, 7, :, None, None] * z[:, None, near]
    assert_within_sampling_error(products, np.asarray(sampler.covariance(7))[0][:, near])


@pytest.mark.slow
def test_it_tightens_itself():
    field, points = F(rf.Exponential([10, 0.5])), RNG.random((12_000, 2)) * SITE.upper
    loose, tight = (rf.sampler(field, points, tolerance) for tolerance in (0.08, 0.002))
    wanted = exponential([10, 0.5])(points[:50], points)
    errors = [np.abs(each.covariance(np.arange(50)) - wanted).max() for each in (loose, tight)]
    assert errors[1] < 0.002 < errors[0] < 0.08


def test_what_it_cannot_reach_is_refused_with_a_tolerance_that_it_can():
    field = F(rf.Exponential([10, 0.5]))
    with forcing(sampling=[16]):
        with pytest.raises(ValueError, match="tolerance of 0.001: .* Use fewer points") as refusal:
            rf.sampler(field, CLOUD, 0.001)
        offered = float(re.search(r"tolerance=([\d.]+)", str(refusal.value))[1])
        assert 0.001 < rf.sampler(field, CLOUD, offered).report.covariance_error < offered


def test_an_impossible_correlation_is_named():
    kernel = rf.Separable(rf.Exponential(3), 1.4 * np.eye(3) - 0.4)
    with pytest.raises(ValueError, match="Nataf"):
        rf.sampler(F(kernel, marginals=rf.Lognormal(1, 1)), CLOUD[:50])
    with pytest.raises(ValueError, match="Nataf"):
        rf.sampler(F(rf.SquaredExponential(9), marginals=rf.Lognormal(1, 3)), CLOUD[:500])


@pytest.mark.slow
def test_coincident_points_and_perfectly_correlated_components_are_equal():
    field = F(rf.Separable(rf.Exponential(3), 1.0))
    for points in (np.vstack([CLOUD, CLOUD[:1]]), [[1, 2]], [[1, 2], [1, 2]]):
        x = np.asarray(rf.sampler(field, points).sample(0, 3))
        np.testing.assert_array_equal(x[:, 0], x[:, -1])
        np.testing.assert_allclose(x[..., 0], x[..., 1], atol=1e-12)


@pytest.mark.slow
def test_marginals_and_trends():
    triangle = scipy.stats.triang(0.4, 20, 25)
    field = F(
        rf.Separable(rf.Exponential(4), 0.6 * np.eye(3) + 0.4),
        mean=[rf.LinearTrend(10, [0.5]), None, None],
        marginals=[rf.Gamma(10, 3), triangle, rf.Beta(0.3, 0.1)],
    )
    x = np.asarray(rf.sampler(field, [0, 4, 20]).sample(0, 20_000))
    mean = np.array([[10 + t / 2, triangle.mean(), 0.3] for t in (0, 4, 20)])
    x = (x - mean) / np.c_[0.3 * mean[:, 0], [[triangle.std(), 0.1]] * 3]
    assert_within_sampling_error(x, 0)
    assert_within_sampling_error(x[:, 0, :, None] * x[:, 1, None], (0.6 * np.eye(3) + 0.4) / np.e)
    assert_within_sampling_error(x**2, 1)


class Broken(rf.Kernel):
    def evaluate(self, t, s):
        return jnp.where(t[0] * s[0] == 2, jnp.nan, jnp.exp(-jnp.abs(t - s).sum()))


LINE = F(rf.Exponential(1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rf.sampler(rf.Exponential(1), [0]), "wrap a kernel"),
        (lambda: rf.sampler(LINE, SITE), r"box.grid\(counts\)"),
        (lambda: rf.sampler(LINE, [0, np.nan]), "must be finite"),
        (lambda: rf.sampler(LINE, [0], 0), "between 0 and 1"),
        (lambda: rf.sampler(LINE, [0, 1], leading=3), "at most the 2 values"),
        (lambda: rf.sampler(LINE, [0, 1], averages=True), "needs a Mesh"),
        (lambda: rf.sampler(F(rf.Exponential([1, 2])), [0, 1]), "set up for 2 axes"),
        (lambda: rf.sampler(F(Broken()), np.arange(1000)), "not finite"),
        (lambda: jax.jit(lambda: rf.sampler(LINE, [0]))(), "with_field"),
        (lambda: rf.sampler(LINE, [0, 1])(np.ones(3)), r"shape \(..., 2\)"),
        (lambda: rf.sampler(LINE, [0, 1]).covariance([2]), "below the 2 points"),
        (lambda: rf.sampler(LINE, [0, 1]).covariance([0.5]), "whole numbers"),
        (lambda: rf.sampler(LINE, [0, 1]).sample(0, 10**12), "GB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
