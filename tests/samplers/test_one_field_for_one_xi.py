"""One ξ gives one field, whatever the precision and however the last digits fall."""

import equinox as eqx
import jax
import numpy as np
import pytest
from sampler_cases import SAMPLERS, fields_of, rough, slope

import rfjax as rf
from rfjax._numerics.neighbours.nearest import nearest_preceding
from rfjax._numerics.neighbours.ordering import maximin_order

QUICK = ("cholesky, on a line", "sparse")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in SAMPLERS]
)
def test_in_both_precisions(name):
    expected = fields_of(name)
    with jax.enable_x64(False):
        # In stds. A factorization loses about three of float32's seven digits.
        np.testing.assert_allclose(fields_of(name), expected, rtol=0, atol=5e-3)


class OffByRoundOff(rf.Kernel):
    """As another device may compute it: some values are one unit higher, and some lower."""

    stationary = True
    kernel: rf.Kernel
    units: float = eqx.field(static=True)

    def evaluate(self, t, s):
        value = self.kernel.evaluate(t, s)
        return value * (
            1 + self.units * 2.0**-52 * jax.numpy.sign(jax.numpy.sin(1e6 * (1 - value)))
        )


@pytest.mark.slow
@pytest.mark.parametrize("where", ["slope", "embankment.msh"])
def test_with_the_kernels_last_digit_changed(where, request):
    points = slope([120, 41])
    if where != "slope":
        points = rf.Mesh.read(request.getfixturevalue("data") / "meshes" / where)
    first, second = (
        rf.sampler(rf.RandomField(OffByRoundOff(rough(), units)), points).sample(0)
        for units in (0, 1)
    )
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-9)


@pytest.mark.parametrize("counts", [[300], [60, 60], [12, 12, 12]])
def test_the_order_of_regular_points_does_not_hang_on_their_last_digits(counts):
    points = rf.Box(np.zeros(len(counts)), np.ones(len(counts))).grid(counts)
    order = maximin_order(points)
    noise = np.random.default_rng(0).choice([-1, 0, 1], points.shape) * np.spacing(points)
    for other in (points + noise, points * 1e3 / 0.3048):
        np.testing.assert_array_equal(maximin_order(other), order)
        tables = (nearest_preceding(x[order], 10) for x in (points, other))
        np.testing.assert_array_equal(*tables)


@pytest.mark.slow
def test_a_smooth_kernel_is_drawn_from_the_ends_of_a_grid_inwards():
    """Its matrix is singular, so float32's jitter shows, most of all past an end."""
    xi, fields = np.random.default_rng(1).normal(size=(200, 6400)), []
    for wide in (False, True):
        with jax.enable_x64(wide):
            field = rf.RandomField(rf.SquaredExponential(3.0))
            fields.append(np.asarray(rf.sampler(field, rf.Box([0, 0], [40, 40]).grid(80))(xi)))
    assert np.subtract(*fields).std(axis=0).max() < 0.05  # It is 0.14 if an end comes last.
