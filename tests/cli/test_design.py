"""`rfjax check`: the values to design with, blind holes, and the figures of the ground."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy import stats

import rfjax as rf
from rfjax._cli.arguments import parser
from rfjax._cli.ground_figures import ground_figures
from rfjax._cli.inputs import read_site
from rfjax._cli.main import main
from rfjax._formats.models.model import read_model
from rfjax._formats.tables.table_cells import Layout
from rfjax._site.site import site_of
from rfjax._site.site_samples import section_views

CLAY = """
correlation = { kernel = "exponential", length = [8.0, 0.5] }
component = [{ name = "su", mean = 40, std = 10, unit = "kPa" }]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_table(path, header, rows):
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def write_deck(along, levels, region_of):
    """A grid of quads. It returns their centres."""
    n = len(along)
    lines = ["*NODE"]
    lines += [f"{j * n + i + 1},{x},{z}" for j, z in enumerate(levels) for i, x in enumerate(along)]
    centres = []
    for j, i in np.ndindex(len(levels) - 1, n - 1):
        centres.append((along[i : i + 2].mean(), levels[j : j + 2].mean()))
        a = j * n + i + 1
        lines.append(f"*ELEMENT,TYPE=CPE4,ELSET={region_of(*centres[-1])}")
        lines.append(f"{a},{a},{a + 1},{a + n + 1},{a + n}")
    Path("site.inp").write_text("\n".join(lines))
    return np.array(centres)


def check(capsys, *arguments):
    capsys.readouterr()
    assert main(["check", "soil.toml", *arguments]) == 0
    return capsys.readouterr().out


def assert_values(printed, zone, name, mean, std, cdf):
    """Each within 3.5 errors of its samples, and its rounding."""
    [row] = re.findall(rf"(?m)^{zone}  +{re.escape(name)}  +(\S+) +(\S+) +\S+ +(\S+)$", printed)
    count = int(re.findall(r"From ([\d,]+) samples", printed)[0].replace(",", ""))
    found = np.array(row, float)
    rounding = 0.5 * 10.0 ** -len(row[0].partition(".")[2])
    assert abs(found[0] - mean) < 3.5 * std / np.sqrt(count) + rounding
    error = 3.5 * np.sqrt(0.05 * 0.95 / count)
    for value, level in zip(found[1:], (0.05, 0.95)):
        assert cdf(value - rounding) - error < level < cdf(value + rounding) + error


def covariance(t, s):
    return 100 * np.exp(-np.linalg.norm((t[:, None] - s) / [8, 0.5], axis=-1))


@pytest.mark.slow
def test_averages_equal_block_kriging_also_in_one_coarse_cell_and_with_a_factor(capsys):
    factor = '{ distribution = "lognormal", mean = 0.5, std = 0.1 }'
    Path("soil.toml").write_text(f'{CLAY}output = [{{ name = "c", of = "su", factor = {factor} }}]')
    along, levels = np.linspace(0, 20, 21), np.append(np.linspace(-6, -2, 17), 0)
    centres = write_deck(
        along, levels, lambda x, z: "deep" if z < -2 else "pad" if 9 < x < 10 else "top"
    )
    points = np.array([(x, z) for x in (3, 12) for z in np.arange(-5.5, 0)])
    values = 30 + 10 * np.sin(np.arange(12))
    write_table("holes.csv", "x,y,su", np.column_stack([points, values]))
    printed = check(capsys, "--mesh", "site.inp", "--observations", "holes.csv")
    fine = np.array([(x, z) for x in np.arange(9.1, 10, 0.2) for z in np.arange(-1.99, 0, 0.02)])
    for zone, cells in (("region pad", fine), ("region deep", centres[centres[:, 1] < -2])):
        across = covariance(points, cells).mean(axis=1)
        weights = np.linalg.solve(covariance(points, points), across)
        std = np.sqrt(covariance(cells, cells).mean() - weights @ across)
        average = stats.norm(40 + weights @ (values - 40), std)
        assert_values(printed, zone, "su [kPa]", average.mean(), std, average.cdf)
    log_std = np.sqrt(np.log(1.04))
    factors = stats.lognorm(log_std, scale=0.5 / np.sqrt(1.04))
    spread = np.sqrt(0.26 * average.moment(2) - average.mean() ** 2 / 4)

    def cdf(c):
        return factors.expect(lambda x: average.cdf(c / x))

    assert_values(printed, "region deep", "c", average.mean() / 2, spread, cdf)
    assert "the field between the holes and the outputs' factors" in printed
    assert "taken as known narrow the range" in printed


@pytest.mark.slow
def test_a_lognormal_average_is_arithmetic_also_in_a_few_cells_of_two_layers(capsys):
    layer = '[[layer]]\nregion = "{0}"\ncorrelation = {{ kernel = "exponential", length = 0.01 }}\n'
    layer += 'component = [{{ name = "su", distribution = "lognormal", mean = {0}, std = {0} }}]\n'
    Path("soil.toml").write_text(layer.format(10) + layer.format(40))
    write_deck(np.array([0.0, 9]), np.array([-9.0, -3, 0]), lambda x, z: 10 if z > -3 else 40)
    with open("site.inp", "a") as deck:
        deck.write("\n*ELSET,ELSET=both\n1,3")
    printed = check(capsys, "--mesh", "site.inp")
    for zone, mean in (("layer 10", 10), ("region both", 30)):
        [row] = re.findall(rf"(?m)^{zone} +su +(\S+) +(\S+)", printed)
        # Its 200 points leave a std of 7%, and 4,000 samples give its mean to 0.11%.
        assert float(row[0]) == pytest.approx(mean, rel=0.01) and float(row[1]) > 0.86 * mean


@pytest.mark.slow
def test_the_average_of_a_layer_with_few_tests_follows_students_t(capsys):
    values = np.array([31.0, 27, 33, 29, 35, 25, 30, 42])
    write_table("tests.csv", "x,y,su", [(k, -1, value) for k, value in enumerate(values)])
    write_table("points.csv", "x,y", [(k, -3) for k in range(500)])
    start = 'correlation = { kernel = "nugget" }\ncomponent = [{ name = "su", mean = 30, std = 5 }]'
    Path("start.toml").write_text(start)
    assert main(["fit", "tests.csv", "--model", "start.toml", "--out", "soil.toml"]) == 0
    printed = check(capsys, "--points", "points.csv", "--observations", "tests.csv")
    average = stats.t(7, values.mean(), values.std(ddof=1) * np.sqrt(1 / 8 + 1 / 500))
    assert_values(printed, "all points", "su", values.mean(), average.std(), average.cdf)
    assert "its parameters" in printed and "taken as known narrow" not in printed


def test_blind_holes_are_scored_and_seen_ones_refused(capsys):
    Path("soil.toml").write_text(CLAY)
    write_table("points.csv", "x,y", [(0, -1), (9, -2)])
    rows = [(f"B{x}", x, -z, 40 + 13 * np.sin(x + 3 * z)) for x in (0, 4, 9) for z in range(4)]
    write_table("seen.csv", "hole,x,y,su", rows[:4] + rows[8:])
    write_table("blind.csv", "hole,x,y,su", rows[4:8])
    site = "--points", "points.csv", "--observations", "seen.csv"
    printed = check(capsys, *site, "--blind", "blind.csv")
    numbers = np.array([row[1:] for row in rows])
    seen, blind = np.delete(numbers, slice(4, 8), 0), numbers[4:8]
    across = covariance(seen[:, :2], blind[:, :2])
    weights = np.linalg.solve(covariance(seen[:, :2], seen[:, :2]), across)
    expected = stats.norm(40 + (seen[:, 2] - 40) @ weights, np.sqrt(100 - sum(weights * across)))
    [score] = re.findall(r"(?m)^hole B4 +4 .* (\S+)$", printed)
    assert float(score) == pytest.approx(expected.logpdf(blind[:, 2]).mean(), abs=0.0051)
    assert re.search(r"(?m)^averages over 3 m +1 ", printed)
    for arguments, message in (
        ([*site, "--blind", "seen.csv"], "B0, B9 of seen.csv are also in seen.csv"),
        ([*site[:2], "--blind", "blind.csv"], "--blind needs --observations"),
        ([*site, "--span", "0"], "--span"),
        ([], "Say where the field is wanted"),
        (["--observations", "blind.csv"], "does not say where the ground is"),
    ):
        assert main(["check", "soil.toml", *arguments]) == 1
        assert message in capsys.readouterr().err


STRATA = """
[[layer]]
name = "clay"
correlation = {{ kernel = "exponential", length = {length} }}
component = [{{ name = "qc", mean = 2, std = 0.001 }}]
[[layer]]
name = "{sand}"
correlation = {{ kernel = "exponential", length = {length} }}
component = [{{ name = "qc", mean = 10, std = 0.001 }}]
[[bottom]]
of = "clay"
correlation = {{ kernel = "exponential", length = {across} }}
component = [{{ name = "level", mean = -3, std = 0.5 }}]
"""


@pytest.mark.slow
def test_a_seam_counts_though_it_lies_between_the_centroids(capsys):
    layers = "".join(
        f"[[layer]]\nname = '{name}'\ncorrelation = {{ kernel = 'exponential', length = 9.0 }}\n"
        f"component = [{{ name = 'su', mean = {mean}, std = 0.001 }}]\n"
        for name, mean in [("clay", 100), ("seam", 5), ("till", 100)]
    )
    bottoms = "[[bottom]]\nof = 'clay'\nlevel = -4.8\n[[bottom]]\nof = 'seam'\nlevel = -5.2\n"
    Path("soil.toml").write_text(layers + bottoms)
    write_deck(np.arange(101.0), np.array([-6.0, -5, -4]), lambda x, z: "slip")
    printed = check(capsys, "--mesh", "site.inp")
    [mean] = re.findall(r"(?m)^region slip +su +~?(\S+)", printed)
    assert float(mean) == pytest.approx(0.8 * 100 + 0.2 * 5, abs=0.5)
    assert re.search(r"(?m)^layer seam +su +~?(5\.0|4\.99)", printed)


@pytest.mark.slow
def test_an_average_across_a_boundary_holds_its_uncertainty(capsys):
    """The boundary is flat, and the soils uniform. So the average is linear in its level."""
    Path("soil.toml").write_text(STRATA.format(length=5.0, across=1e6, sand="sand"))
    write_deck(np.array([0.0, 1]), np.linspace(-6, 0, 241), lambda x, z: "toe")
    printed = check(capsys, "--mesh", "site.inp")
    average = stats.norm(6, 8 * 0.5 / 6)
    assert_values(printed, "region toe", "qc", 6, average.std(), average.cdf)
    assert re.search(r"(?m)^layer sand +qc +(10\.00|9\.99)", printed)
    assert "the field and the boundaries" in printed


@pytest.mark.slow
def test_a_3d_site_gets_a_plan_and_sections_with_the_chance_of_each_layer():
    sand = "<b>$sand$"
    Path("soil.toml").write_text(STRATA.format(length=5.0, across=0.01, sand=sand))
    places = [(5e5 + x, 7e6 + y) for x in (0, 0.3, 0.6, 15, 30) for y in (0, 0.4, 20)]
    rows = [
        (f"BH$_{k}", *place, z, *((2, "clay") if z > -3 else (10, sand)))
        for k, place in enumerate(places)
        for z in (0, -2.9, -3.1, -6)
    ]
    write_table("holes.csv", "hole,x,y,z,qc,layer", rows)
    site = read_site(parser().parse_args(["check", "soil.toml", "--observations", "holes.csv"]))
    views = section_views(site, site.choice().result)
    figures = []
    for draw, caption in ground_figures(site, views, None):
        figures.append(figure := Figure((10, 7)))
        draw(figure)
        FigureCanvasAgg(figure).draw()
        assert "White lines" not in caption and all(ax.name != "3d" for ax in figure.axes)
        for ax in figure.axes:
            boxes = [text.get_window_extent() for text in ax.texts]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    plan, strata, _ = figures
    assert {"A", "A′", "B", "B′", r"BH\$_14"} <= {text.get_text() for text in plan.axes[0].texts}
    assert r"chance of <b>\$sand\$" in [ax.get_title("left") for ax in strata.axes]
    # The holes tell nothing of the boundary a little aside. Its three lines are at its quantiles.
    [contours] = (x for x in strata.axes[0].collections if isinstance(x, ContourSet))
    levels = [np.median(path.vertices[:, 1]) for path in contours.get_paths()]
    np.testing.assert_allclose(levels, stats.norm(-3, 0.5).ppf([0.05, 0.5, 0.95]), atol=0.06)


@pytest.mark.slow
def test_sections_of_a_3d_mesh_have_its_regions():
    nodes = [(x, y, z) for z in (-4, -1, 0) for x, y in ((0, 0), (9, 0), (9, 5), (0, 5))]
    cells = {"hexahedron": [range(8), range(4, 12)]}
    mesh = rf.Mesh(nodes, cells, {"sand": [0], "fill": [1]})
    layer = '[[layer]]\nregion = "{}"\ncorrelation = {{ kernel = "exponential", length = 2.0 }}\n'
    layer += 'component = [{{ name = "qc", mean = {}, std = 0.1 }}]\n'
    Path("soil.toml").write_text(layer.format("fill", 3) + layer.format("sand", 9))
    site = site_of(read_model("soil.toml"), mesh, None, None, Layout())
    views = section_views(site, site.choice().result)
    assert [view.section.length for view in views] == pytest.approx([9, 5])
    for view in views:
        expected = np.where(view.where.centroids[:, 1] > -1 - 1e-9, 3, 9)
        np.testing.assert_allclose(view.values.mean(axis=0)[:, 0], expected, atol=0.025)


def dipping_site(seed):
    """25 soundings on a plot of 6 m: silt on a rough sand that dips by 18°."""
    random = np.random.default_rng(seed)

    def field(points):
        correlation = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1))
        return np.linalg.cholesky(correlation) @ random.normal(size=len(points))

    places = 1.5 * np.array([*np.ndindex(5, 5)])
    boundary = (-9 - np.tan(np.radians(18)) * places[:, 0] + 0.4 * field(places / 2)).repeat(32)
    points = np.column_stack([places.repeat(32, axis=0), np.tile(-6 - 0.25 * np.arange(32), 25)])
    bedded = np.column_stack([points[:, :2] / 3, (points[:, 2] - boundary) / 0.4])
    is_silt = points[:, 2] > boundary
    qc = np.where(is_silt, 2.5 * np.exp(0.3 * field(bedded)), 9 * np.exp(0.25 * field(bedded)))
    return points, qc, np.where(is_silt, "silt", "sand"), (points[:, :2] % 3 == 0).all(axis=1)


def resistances(points, qc):
    """In MN, of piles of 0.4 m whose toes are half a metre under the boundary's mean plane."""
    heights = (points[:, 2] + 9.5 + np.tan(np.radians(18)) * points[:, 0]).reshape(-1, 32)
    toe = np.abs(heights) < 0.4
    weights = 0.01 * 0.25 * np.pi * 0.4 * (heights > 0) + 0.063 * toe / toe.sum(1, keepdims=True)
    return np.sum(weights * qc.reshape(*qc.shape[:-1], -1, 32), axis=-1)


@pytest.mark.slow
def test_piles_at_16_unseen_holes_with_their_toes_just_below_a_boundary(capsys):
    points, qc, layers, is_seen = dipping_site(0)
    rows = np.column_stack([np.arange(800) // 32, points, qc, layers])
    write_table("seen.csv", "hole,x,y,z,qc,layer", rows[is_seen])
    write_table("blind.csv", "hole,x,y,z,qc", rows[~is_seen, :-1])
    assert main(["fit", "seen.csv", "--column", "qc", "--strata", "--out", "soil.toml"]) == 0
    assert "each of 9 holes predicted from the others" in capsys.readouterr().out
    assert "averages over 3 m" in Path("soil.toml").read_text()
    samples = rf.read_sampler("soil.toml", points[~is_seen], "seen.csv").sample(0, 2000)
    predicted = resistances(points[~is_seen], np.asarray(samples)[..., 0])
    shares = np.mean(predicted < resistances(points[~is_seen], qc[~is_seen]), axis=0)
    # For independent piles, a right model passes each of these with a chance of 99%.
    assert np.sum(shares < 0.05) <= 3 and np.sum(np.abs(shares - 0.5) > 0.25) >= 3

    write_table("points.csv", "x,y,z", points[::50])
    site = "--points", "points.csv", "--observations", "seen.csv"
    printed = check(capsys, *site, "--blind", "blind.csv")
    [(inside, below)] = re.findall(r"(?m)^averages over 3 m +48 +\d+% +(\d+)% +(\d+)%", printed)
    assert int(inside) >= 77 and int(below) <= 15  # three errors of 48 values
