import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy import stats
from scipy.special import ndtr
from stored_objects import FIXTURES

import rfjax as rf
from rfjax._domains.point_location import as_mesh
from rfjax._samplers.outputs import Output, with_outputs

POINTS = rf.Box([0, -9], [30, -1]).grid([4, 9])


def soil(mean, std=1.0, length=(8.0, 1.0)):
    return rf.RandomField(rf.Exponential(list(length)), mean=mean, std=std)


def surface(mean, std=1.0, length=10.0):
    return rf.RandomField(rf.Exponential(length), mean=mean, std=std)


def two_layers(bottom):
    return rf.Strata({"clay": soil(10), "sand": soil(40, 3)}, [bottom])


def test_the_chance_of_a_layer_that_pinches_out_has_its_closed_form():
    """The first bottom is known at x = 0, and the second dips through it."""
    first = surface(-4).condition(rf.Observations([0.0], [-2.5]))
    second = surface(rf.LinearTrend(-7, [0.15]), 0.7)
    layers = {"fill": soil(10), "peat": soil(0, 0.5), "sand": soil(40, 3)}
    sampler = rf.sampler(rf.Strata(layers, [first, second]), POINTS)
    x, z = POINTS.T
    rho = np.exp(-x / 10)
    fill = ndtr((z + 4 - 1.5 * rho) / np.sqrt(1 - rho**2 + 1e-30))
    peat = (1 - fill) * ndtr((z + 7 - 0.15 * x) / 0.7)
    chances = np.column_stack([fill, peat, 1 - fill - peat])

    xi = rf.draw(0, 20_000, sampler.terms)
    found = np.asarray(sampler.layers(xi))
    counts = np.sum(found[..., None] == np.arange(3), axis=0)
    low, high = stats.binom.interval(1 - 1e-5, len(xi), chances.clip(0, 1))
    assert ((low <= counts) & (counts <= high)).all()
    assert (np.diff(found.reshape(-1, 4, 9), axis=2) <= 0).all()
    scores = (sampler(xi)[..., 0] - np.array([10, 0, 40])[found]) / np.array([1, 0.5, 3])[found]
    assert_within_sampling_error(scores, 0)
    assert_within_sampling_error(scores**2, 1)


def test_a_hole_that_stops_short_bounds_the_bottom():
    bottom = surface(-4).condition(rf.Observations([0.0], [-5.0], censored=[-1]))
    sampler = rf.sampler(two_layers(bottom), [[0, -4.99], [0, -5.5]])
    found = np.asarray(sampler.layers(rf.draw(0, 20_000, sampler.terms)))
    assert not found[:, 0].any()
    assert_within_sampling_error(found[:, 1] == 0, ndtr(-1.5) / ndtr(-1))


def test_fixed_levels_are_the_same_layers_on_regions():
    mesh = as_mesh(rf.Box([0, -4], [6, 0]), [3, 4])
    is_clay = mesh.centroids[:, 1] > -1
    regions = {"clay": np.flatnonzero(is_clay), "sand": np.flatnonzero(~is_clay)}
    site = two_layers(-1.0)
    fixed = rf.sampler(site.layers, rf.Mesh(mesh.points, mesh.cells, regions))
    sampler = rf.sampler(site, mesh)
    np.testing.assert_allclose(sampler.sample(0, 3), fixed.sample(0, 3))
    for each in (sampler, fixed):
        assert each.layers(np.zeros(12)).tolist() == (1 - is_clay).tolist()


def test_a_point_on_a_boundary_is_in_the_lower_layer_and_a_layer_out_of_reach_does_no_harm():
    """The rock's mean is not positive at these points."""
    rock = rf.RandomField(rf.Exponential(1.0), rf.LinearTrend(-40, [-1]), 1, rf.Lognormal(1, 0.1))
    layers = {"a": soil(10, length=[1]), "b": soil(40, length=[1]), "rock": rock}
    sampler = rf.sampler(rf.Strata(layers, [-0.1, -50]), [0.0, -0.1, -0.2])
    np.testing.assert_allclose(sampler(np.zeros(sampler.terms))[:, 0], [10, 40, 40])


@pytest.mark.parametrize("kind", ["quad", "triangle", "tetra"])
def test_a_cell_gets_the_share_of_each_layer_under_a_dipping_plane(kind):
    corners = {
        "quad": [[0, 0], [2, 0], [2, 1], [0, 1]],
        "triangle": [[0, 0], [1, 0.2], [0.3, 1]],
        "tetra": [[0, 0, 0], [1, 0, 0.1], [0, 1, 0.3], [0.2, 0.2, 1]],
    }[kind]
    d = len(corners[0])
    mesh = rf.Mesh(corners, {kind: [range(len(corners))]})
    slope = np.array([0.3, -0.1])[: d - 1]
    bottom = surface(rf.LinearTrend(0.2, slope), 0.3, 1e9)
    layers = {"a": soil(1, 1e-9, [50] * d), "b": soil(0, 1e-9, [50] * d)}
    sampler = rf.sampler(rf.Strata(layers, [bottom]), mesh, averages=True)
    xi = np.zeros((9, sampler.terms))
    xi[:, 0] = np.linspace(-3, 3, 9)
    points = np.random.default_rng(0).uniform(0, [2, 1, 1][:d], (200_000, d))
    points = points[mesh.contains(points)]
    heights = points[:, -1] - 0.2 - points[:, :-1] @ slope
    shares = np.mean(heights > 0.3 * xi[:, :1], axis=1)
    np.testing.assert_allclose(sampler(xi)[:, 0, 0], shares, atol=0.025)
    assert ((sampler.layers(xi)[:, 0] == (shares < 0.5)) | (np.abs(shares - 0.5) < 0.01)).all()


@pytest.mark.slow
def test_an_average_takes_each_layer_over_its_own_part_of_the_cell():
    """Over the whole cell, the mean would be 15 and the variance a half of this."""
    layers = {"a": soil(rf.LinearTrend(10, [0, 1]), 2, [1e3, 1]), "b": soil(20, 1e-9)}
    mesh = as_mesh(rf.Box([0, -4], [1, 4]), [1, 1])
    sampler = rf.sampler(rf.Strata(layers, [0.0]), mesh, averages=True)
    origin = np.zeros(sampler.terms)
    variance = 4 * 2 * (4 - 1 + np.exp(-4)) / 4**2
    assert sampler(origin).item() == pytest.approx(16, abs=0.01)
    assert np.sum(jax.grad(lambda xi: sampler(xi)[0, 0])(origin) ** 2) == pytest.approx(
        variance / 4, rel=0.02
    )


@pytest.mark.slow
def test_a_wide_cell_averages_its_boundary():
    mesh = as_mesh(rf.Box([0, -20], [40, 20]), [1, 1])
    layers = {"a": soil(0, 1e-9, [1e3] * 2), "b": soil(40, 1e-9, [1e3] * 2)}
    sampler = rf.sampler(rf.Strata(layers, [surface(0)]), mesh, averages=True)
    slopes = jax.grad(lambda xi: sampler(xi)[0, 0])(np.zeros(sampler.terms))
    assert np.sum(slopes**2) == pytest.approx(2 * (4 - 1 + np.exp(-4)) / 4**2, rel=0.02)


@pytest.mark.slow
def test_many_points_draw_few_more_values_and_keep_every_layer_in_the_tails():
    points = np.random.default_rng(0).uniform([0, 0, -20], [30, 30, 0], (1500, 3))
    means = [10, 20, 30, 40]
    layers = {f"layer {k}": soil(mean, 0.5, [8, 8, 1]) for k, mean in enumerate(means)}
    bottoms = [surface(rf.LinearTrend(z, [0.1, 0]), 0.6) for z in (-6, -11, -16)]
    sampler = rf.sampler(rf.Strata(layers, bottoms), points)
    assert dict(sampler._groups)["field"] < 2 * len(points)
    xi = np.array(rf.draw(0, 4000, sampler.terms))
    found = np.asarray(sampler.layers(xi))
    chance = ndtr((points[:, 2] + 6 - 0.1 * points[:, 0]) / 0.6)
    low, high = stats.binom.interval(1 - 1e-6, len(xi), chance)
    assert ((low <= np.sum(found == 0, axis=0)) & (np.sum(found == 0, axis=0) <= high)).all()
    xi[:, : dict(sampler._groups)["boundaries"]] *= 8
    scores = (sampler(xi)[..., 0] - np.array(means)[np.asarray(sampler.layers(xi))]) / 0.5
    assert_within_sampling_error(np.mean(scores**2, axis=1), 1)


@pytest.mark.slow
def test_averages_of_a_posterior_that_fills_its_cells_are_its_own():
    posterior = rf.load(sorted(FIXTURES.glob("*/posterior.rfjax"))[-1])
    mesh = as_mesh(rf.Box([0, 0], [0.6, 0.3]), [2, 1])
    alone = rf.sampler(posterior, mesh, 0.1, averages=True)
    sampler = rf.sampler(rf.Strata({"a": posterior, "b": soil(0)}, [-9]), mesh, 0.1, averages=True)
    xi = rf.draw(0, 5, sampler.terms)
    np.testing.assert_allclose(sampler(xi), alone(xi[:, : alone.terms]), rtol=1e-5)


@pytest.mark.slow
def test_narrow_intervals_on_a_smooth_bottom_hold_in_float32_and_for_far_longer_lengths(float32):
    x = np.arange(0.0, 80, 10)
    low = -5 - x / 20
    holes = rf.Observations(
        np.tile(x, 2), np.append(low, low + 0.1), censored=np.repeat([1, -1], 8)
    )

    def bottom(length):
        return rf.RandomField(rf.Matern(length, 1.5), mean=-7, std=3).condition(holes)

    sampler = rf.sampler(bottom(60.0), x)
    for each in (sampler, sampler.with_field(bottom(200.0))):
        shares = (np.asarray(each.sample(0, 500))[..., 0] - low) / 0.1
        assert np.mean(np.abs(shares - 0.5) < 0.5) > 0.98 and shares.std() > 0.15


def test_outputs_take_the_factor_of_each_samples_layer():
    sampler = rf.sampler(two_layers(surface(-5)), POINTS)
    whole = with_outputs(sampler, [[Output("su", 0, rf.Lognormal(60, 9))], [Output("su", 0, 0.0)]])
    assert [name for name, _ in whole._groups] == ["boundaries", "factor of su", "field"]
    xi = rf.draw(0, 20, whole.terms)
    factors = np.where(whole.layers(xi), 0, rf.Lognormal(60, 9).from_normal(xi[:, 4:5]))
    values = whole(xi)
    np.testing.assert_allclose(values[..., 1], factors * values[..., 0])
    assert np.array_equal(whole.layers(xi), values[..., 0] > 22)


@pytest.mark.slow
def test_designs_map_storage_and_precision_give_the_same_samples(tmp_path):
    def build():
        return rf.sampler(two_layers(surface(-5)), POINTS, leading=2)

    sampler = build()
    samples = sampler.sample(0, 16, "sobol")
    np.testing.assert_allclose(
        np.vstack(list(sampler.batches(0, 16, "sobol", batch_size=5))), samples
    )
    np.testing.assert_allclose(sampler.map(lambda x: x.min(axis=1), 0, 16, "sobol"), samples.min(1))
    rf.save(tmp_path / "site.rfjax", two_layers(surface(-5)))
    again = rf.sampler(rf.load(tmp_path / "site.rfjax"), POINTS, leading=2)
    rf.save(tmp_path / "sampler.rfjax", again)
    np.testing.assert_allclose(rf.load(tmp_path / "sampler.rfjax").sample(0, 16, "sobol"), samples)
    xi = np.asarray(rf.draw(0, 4, sampler.terms))
    expected = sampler(xi)
    with jax.enable_x64(False):
        np.testing.assert_allclose(build()(xi), expected, rtol=1e-3)


@pytest.mark.slow
def test_with_field_moves_a_bottom_as_far_as_the_sampler_is_valid():
    def site(level):
        return two_layers(surface(level, 0.1))

    narrow = rf.sampler(site(-4.5), POINTS)
    np.testing.assert_allclose(narrow.with_field(site(-4.5)).sample(0), narrow.sample(0))
    with pytest.raises(ValueError, match="valid_for"):
        narrow.with_field(site(-7.5))
    at_origin = eqx.filter_jit(lambda x, level: x.with_field(site(level))(np.zeros(x.terms))[:, 0])
    assert np.isnan(at_origin(narrow, np.array(-7.5))).all()
    wide = rf.sampler(site(-4.5), POINTS, valid_for=[site(-7.5)])
    expected = np.where(POINTS[:, 1] > -6.5, 10, 40)
    np.testing.assert_allclose(at_origin(wide, np.array(-6.5)), expected)
    with pytest.raises(TypeError, match="needs Strata with the layers"):
        wide.with_field(two_layers(-4.5))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("method", ["importance", "subset"])
def test_a_failure_by_a_jump_of_the_boundary_is_found(method, columns):
    """Weak clay that reaches the toe fails it 25 times as often as the sand does."""
    site = rf.Strata({"clay": soil(20, 4), "sand": soil(40, 4)}, [surface(-4)])
    toes = np.array([[0, -7.3], [1000, -7.3]])[:columns]
    sampler = rf.sampler(site, toes)
    clay = ndtr(-3.3)
    exact = 1 - (1 - clay * ndtr(0.75) - (1 - clay) * ndtr(-4.25)) ** columns
    g = jax.jit(lambda xi: sampler(xi)[..., 0] - 23)
    result = getattr(rf.reliability, method)(0, g, sampler, progress=False)
    assert result.cov < 0.35
    assert abs(np.log(result.probability / exact)) < 3.3 * result.cov


@pytest.mark.slow
def test_an_update_learns_the_layer_from_a_response():
    site = rf.Strata({"clay": soil(20, 4), "sand": soil(30, 4)}, [surface(-4)])
    sampler = rf.sampler(site, [[0, -5.0]])
    model = jax.jit(lambda xi: sampler(xi)[..., 0])
    update = rf.update(0, model, sampler, [22.0], 1.0, progress=False)
    weights = ndtr([-1, 1]) * stats.norm.pdf(22, [20, 30], np.hypot(4, 1))
    chance = weights[0] / weights.sum()
    error = np.sqrt(chance * (1 - chance) / update.effective)
    assert np.mean(sampler.layers(update.xi) == 0) == pytest.approx(chance, abs=4 * error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.Strata({"a": soil(1), "b": soil(2)}, []), "one entry for each layer but the"),
        (lambda: two_layers(rf.LinearTrend(0, [1])), "bottom of clay must be a level"),
        (lambda: two_layers(np.nan), "bottom of clay must be finite"),
        (lambda: two_layers(rf.RandomField(rf.Separable(rf.Nugget(), 0.5))), "one component"),
        (lambda: rf.sampler(two_layers(soil(-5)), POINTS), "all axes but the last, so 1 here"),
        (lambda: rf.sampler(two_layers(surface(-5)), [0.0, 1.0]), "can only be a number"),
        (lambda: rf.choose_method(two_layers(-5), POINTS, "eole", terms=3), "by the sampler"),
    ],
)
def test_bad_strata_are_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
