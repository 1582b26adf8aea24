"""Trends and correlations that are measured from a surface."""

import jax
import numpy as np
import pytest
import scipy.stats

import rfjax as rf
from rfjax._gaussian.density.structures import structures

CREST_AND_TOE = np.array([[0.0, 6], [20, 6], [40, 0], [60, 0]])
GROUND = rf.Surface(CREST_AND_TOE)
UTM = np.array([562_480.0, 7_023_020.0, 0.0])
MODEL = """
[correlation]
kernel = "exponential"
length = [20.0, 0.5]
follows = "Ground"

[[component]]
name = "su"
mean = 10.0
std = 2.0
mean_gradient = [0.0, -2.0]
follows = "ground"

[surfaces]
ground = [[0, 6], [20, 6], [40, 0], [60, 0]]
"""


def flat(points):
    return np.column_stack([points[:, 0], points[:, 1] - np.interp(points[:, 0], *CREST_AND_TOE.T)])


def under_the_slope(count, seed=0):
    points = np.random.default_rng(seed).uniform([0, -8], [60, 0], (count, 2))
    return 2 * points - flat(points)


def covariance(points, lengths=(20, 0.5)):
    scaled = flat(points) / lengths
    return np.exp(-np.linalg.norm(scaled[:, None] - scaled, axis=-1))


def soil():
    mean = rf.LinearTrend(10, [0, -2], surface=GROUND)
    return rf.RandomField(rf.Warped(rf.Exponential([20.0, 0.5]), GROUND), mean, 2, names=["su"])


def test_it_is_straight_between_points_on_a_line():
    points = under_the_slope(50)
    np.testing.assert_allclose(jax.vmap(GROUND)(points), flat(points), atol=1e-12)


def test_it_passes_through_its_points_and_keeps_a_plane():
    random = np.random.default_rng(1)
    points = UTM + random.uniform(0, [50, 30, 5], (12, 3))
    np.testing.assert_allclose(jax.vmap(rf.Surface(points))(points)[:, 2], 0, atol=1e-9)
    others = UTM + random.uniform(-100, 100, (12, 3))
    points[:, 2], others[:, 2] = ((x - UTM) @ [0.1, -0.3, 0] + 4 for x in (points, others))
    np.testing.assert_allclose(jax.vmap(rf.Surface(points))(others)[:, 2], 0, atol=1e-9)


@pytest.mark.parametrize("angle", [0, 0.4, 2])
def test_a_dike_keeps_its_crest_between_sections(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    profile = [(-20, 0), (-15, 0), (-3, 5), (3, 5), (15, 0), (20, 0)]
    dike = rf.Surface([[*[x, y] @ turn, z] for x in (0, 100, 200) for y, z in profile])
    for y, z in [(0, 5), (9, 2.5), (-18, 0)]:
        assert abs(dike([*[50, y] @ turn, z])[-1]) < 0.1


def test_holes_a_little_off_their_line_give_no_slope_across_it():
    surface = rf.Surface([[0, 0, 1.0], [100, 0.1, 1.5], [200, 0, 1.0]])
    assert -1.5 < surface([100, 50, 0])[2] < -1  # The plane through them is at 251 there.


@pytest.mark.parametrize(
    "points, message",
    [
        ([1, 2, 3], "got shape"),
        (np.zeros((2001, 2)), "1 to 2,000 points"),
        ([[0, 1], [0, 2]], "two levels at"),
        ([[0, np.nan]], "must be finite"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        rf.Surface(points)


def test_other_axes_and_other_functions_are_refused():
    with pytest.raises(ValueError, match="have 2 coordinates, but the field's have 3"):
        rf.Warped(rf.Exponential(1.0), GROUND).matrix(np.zeros((1, 3)))
    with pytest.raises(TypeError, match=r"rf\.Surface"):
        rf.ExponentialTrend(1, [0, 1], surface=CREST_AND_TOE)


def test_the_likelihood_is_that_of_the_flattened_site():
    points = under_the_slope(30)
    values = np.random.default_rng(2).normal(18, 3, 30)
    exact = scipy.stats.multivariate_normal(10 - 2 * flat(points)[:, 1], 4 * covariance(points))
    found = rf.log_likelihood(soil(), rf.Observations(points, values))
    np.testing.assert_allclose(found, exact.logpdf(values), rtol=1e-9)
    assert not any("surface" in name for name in rf.unconstrain(soil())[1].names)


def test_a_nugget_and_several_components_follow_it_too():
    points = under_the_slope(8)
    kernel = rf.Separable(0.7 * rf.Exponential([20.0, 0.5]) + 0.3 * rf.Nugget(), 0.5)
    found = rf.Warped(kernel, GROUND).matrix(points)[:, 0, :, 1]
    np.testing.assert_allclose(found, 0.5 * (0.7 * covariance(points) + 0.3 * np.eye(8)), atol=1e-9)


def test_a_sum_under_it_keeps_its_structures():
    points = under_the_slope(8)
    kernel = rf.Warped(0.7 * rf.Exponential([20.0, 0.5]) + 0.3 * rf.Exponential([1.0, 9.0]), GROUND)
    _, second = structures(kernel)
    np.testing.assert_allclose(
        second.term.matrix(points), 0.3 * covariance(points, (1, 9)), 0, 1e-9
    )


def test_float32_keeps_the_digits_of_map_coordinates(float32):
    points = under_the_slope(20)

    def north(x):
        return UTM + np.insert(x, 0, 0, axis=1)

    ground = rf.Surface(north(CREST_AND_TOE))
    mean = rf.LinearTrend(10, [0, 0, -2], surface=ground)
    field = rf.RandomField(rf.Warped(rf.Exponential([20.0, 20.0, 0.5]), ground), mean, 2)
    sampler = rf.sampler(field, north(points))
    centre, *columns = np.asarray(sampler(np.eye(21, 20, -1)))[..., 0]
    np.testing.assert_allclose(centre, 10 - 2 * flat(points)[:, 1], atol=1e-4)
    columns = columns - centre
    np.testing.assert_allclose(columns.T @ columns, 4 * covariance(points), atol=1e-3)


def test_a_model_file_and_a_saved_field_hold_it(tmp_path):
    (tmp_path / "soil.toml").write_text(MODEL)
    rf.save(tmp_path / "soil.rfjax", rf.read_field(tmp_path / "soil.toml"))
    field = rf.load(tmp_path / "soil.rfjax")
    points = under_the_slope(5)
    np.testing.assert_allclose(field.kernel.matrix(points), covariance(points), atol=1e-9)
    assert float(field.mean[0]([30, 2])) == pytest.approx(12)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"Ground"', '"rock"', r"\[correlation\]: it follows 'rock', which is not among"),
        ("mean_gradient = [0.0, -2.0]", "", "follows is for a trend"),
        ("[20, 6]", "[0, 5]", r"\[surfaces\]: ground: A surface has two levels"),
    ],
)
def test_faults_of_a_model_file_are_named(tmp_path, old, new, message):
    (tmp_path / "soil.toml").write_text(MODEL.replace(old, new))
    with pytest.raises(ValueError, match=message):
        rf.read_field(tmp_path / "soil.toml")


@pytest.mark.slow
def test_a_large_sampler_has_the_covariance_along_it():
    points = under_the_slope(4000)
    sampler = rf.sampler(soil(), points)
    assert "sparse" in sampler.report.method
    rows = np.asarray(jax.jacrev(lambda xi: sampler(xi)[:40, 0])(np.zeros(sampler.terms)))
    np.testing.assert_allclose(rows @ rows.T / 4, covariance(points[:40]), atol=0.02)
