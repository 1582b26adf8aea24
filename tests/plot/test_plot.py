import matplotlib
import numpy as np
import pytest
from helpers import LINE, SQUARE, paper_field

import rfjax as rf
from rfjax._domains.point_location import as_mesh

matplotlib.use("agg")
FIELD = paper_field(names=["c", "phi"])


@pytest.fixture(scope="module")
def expansion():
    return rf.eole(FIELD, LINE.grid(20), terms=6)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    from matplotlib import pyplot

    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_curves_on_a_line(expansion):
    points = LINE.grid(401)
    ax = rf.plot.error(expansion, LINE, ("c", "phi"))
    assert ax.lines[0].get_ydata()[0] == pytest.approx(0.086967, abs=1e-6)
    assert rf.plot.modes(expansion, LINE, [0, 2], "phi", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), expansion.basis(points)[:, 1, 2])
    values = np.random.default_rng(0).random((3, 401, 2))
    ax = rf.plot.samples(values, points, "phi", names=FIELD.names)
    assert (len(ax.lines), ax.get_xlabel(), ax.get_ylabel()) == (3, "x", "phi")


def test_colours_on_a_grid_a_cloud_and_meshes():
    grid = SQUARE.grid([3, 2])
    ax = rf.plot.samples(grid[:, :1], grid)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[0, 0.5, 1]] * 2)
    np.testing.assert_array_equal(
        rf.plot.samples(grid[1:], grid[1:], 1).collections[0].get_array(), grid[1:, 1]
    )
    mesh = as_mesh(SQUARE, [3, 2])
    for values in (mesh.centroids, mesh.points):
        [cells] = rf.plot.samples(values, mesh).collections
        np.testing.assert_allclose(
            cells.get_array(), [path.vertices[:4, 0].mean() for path in cells.get_paths()]
        )
    solid = as_mesh(rf.Box([0, 0, 0], [1, 1, 1]), 2)
    assert len(rf.plot.samples(solid.centroids, solid).collections[0].get_array()) == 24


def test_spectrum_and_convergence(expansion):
    np.testing.assert_array_equal(
        rf.plot.spectrum(expansion).lines[0].get_ydata(), expansion.eigenvalues
    )
    assert rf.plot.convergence(expansion, LINE).lines[1].get_ydata()[-1] == pytest.approx(
        0.123336, abs=1e-6
    )
    ax = rf.plot.convergence({"truncated": expansion, "listed": [expansion]}, LINE)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[[1, 5]], [0.594888, 0.197197], atol=1e-6)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[6, 0.197197]], atol=1e-6)


def test_conditional_band():
    data = rf.Observations([[1, 0], [5, 5]], [[np.nan, 1], [np.nan, 2]])
    section = np.linspace([1, 0], [1, 4], 9)
    ax = rf.plot.conditional(FIELD.condition(data), section, "c")
    mean, covariance = rf.krige(FIELD, data, section)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean[:, 0])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(np.max(mean[:, 0] + 1.644854 * covariance[:, 0, 0] ** 0.5)))
    assert rf.plot.conditional(FIELD.condition(data), section, "phi").lines[
        1
    ].get_xydata().tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="straight line"):
        rf.plot.conditional(FIELD, SQUARE)


def test_variogram_and_sobol_bars():
    rng = np.random.default_rng(0)
    empirical = rf.variogram(rf.Observations(LINE.grid(30), rng.standard_normal((30, 2))), 5)
    ax = rf.plot.variogram(empirical, FIELD, (0, 1))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), empirical.values[:, 0, 1])
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), 0.7 * (1 - np.exp(-0.15 * empirical.lags)), atol=0.01
    )
    [band] = ax.collections
    assert band.get_paths()[0].contains_point((empirical.lags[2], ax.lines[1].get_ydata()[2]))
    along = rf.variogram(rf.Observations(LINE.grid(30), rng.standard_normal(30)), direction=[1])
    assert rf.plot.variogram(along).get_legend_handles_labels()[1] == ["data along x"]
    xi = rng.standard_normal((40, 2))
    ax = rf.plot.sobol(rf.pce.fit(xi, xi @ [1, 2]).sobol())
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [0.2, 0.8] * 2)


def test_the_most_likely_failure_and_its_shares(expansion):
    points = LINE.grid(401)
    for source in (expansion, expansion.at(points), rf.sampler(FIELD, points)):
        inputs = rf.pce.Inputs(load=rf.Normal(0, 1), soil=source)

        def g(xi, inputs=inputs):
            values = inputs(xi, points)
            return 4 - values["load"] - values["soil"][:, 200, 1]

        result = rf.reliability.form(g, inputs)
        [line] = rf.plot.failure(result, inputs, LINE, 1).lines
        assert line.get_ydata()[200] + result.design_point[0] == pytest.approx(4)
    heights = [bar.get_height() for bar in rf.plot.shares(result).patches]
    np.testing.assert_allclose(heights, 0.5, atol=1e-6)


@pytest.mark.parametrize("where", [np.linspace(0, 4, 9), rf.Box([0, 0], [2, 2]).grid(3)])
def test_an_update_shows_its_readings_and_the_change_of_the_field(where):
    sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), where)
    update = rf.update(
        0, lambda xi: sampler(xi)[:, [0, 8], 0], sampler, [1.5, 0.0], [0.01, 0], censored=[0, -1]
    )
    responses, field = rf.plot.update(update, sampler, where)
    drawn = {bars.get_label(): bars[0].get_ydata() for bars in responses.containers}
    assert list(drawn) == ["before", "updated", "upper bound", "measured"]
    assert drawn["measured"] == [1.5] and drawn["updated"][1] < 0
    first = field.lines[1].get_ydata() if where.ndim == 1 else field.collections[0].get_array()
    np.testing.assert_allclose([drawn["updated"][0], first.ravel()[0]], 1.5, atol=0.01)
