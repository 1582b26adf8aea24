"""From boreholes in 3-D to samples on a section and a report; and data that do not suit a model."""

import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_within_sampling_error
from matplotlib.figure import Figure

import rfjax as rf
from rfjax._cli.main import main
from rfjax._cli.variogram_figures import draw_variograms
from rfjax._formats.tables.table import read_table
from rfjax._formats.tables.table_cells import Layout
from rfjax._site.data_checks import noise_notes

SECTION = ["--section", "1000,2000,1030,2040"]  # 50 m long
LAYER = """[[layer]]
region = "{}"
correlation = {{ kernel = "exponential", length = {} }}
component = [{{ name = "su", distribution = "lognormal", mean = 25.0, std = 7.5, unit = "kPa" }}]
"""


def write_mesh(names=("sand", "clay")):
    """Five columns and six rows of cells, from the level −6 to 0."""
    nodes = "".join(f"{6 * j + i + 1}, {10 * i}, {j - 6}\n" for j in range(7) for i in range(6))
    text = "*NODE\n" + nodes
    for name, rows in zip(names, (range(3), range(3, 6))):
        text += f"*ELEMENT, TYPE=CPE4, ELSET={name}\n"
        for a in (6 * j + i + 1 for j in rows for i in range(5)):
            text += f"{a}, {a}, {a + 1}, {a + 7}, {a + 6}\n"
    Path("dike.inp").write_text(text)


def write_table(header, rows):
    Path("site.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mesh()
    Path("flat.toml").write_text("".join(LAYER.format(x, [20.0, 1.0]) for x in ("sand", "clay")))
    Path("solid.toml").write_text(
        "".join(LAYER.format(x, [20.0, 20.0, 1.0]) for x in ("sand", "clay"))
    )


@pytest.mark.slow
def test_a_hole_beside_the_section_counts_for_less(capsys):
    # Both are 15 m along the line. The second is 10 m to its left.
    points = np.array([[1009, 2012, -0.5], [1001, 2018, -5.5]])
    write_table("hole,x,y,z,su", [("A", *points[0], 40), ("B", *points[1], 40)])
    arguments = [
        "--mesh",
        "dike.inp",
        "--observations",
        "site.csv",
        "--count",
        "3000",
        "--out",
        "a.npz",
    ]
    assert main(["sample", "solid.toml", *arguments, *SECTION]) == 0
    assert re.search(r"B +15.0 +10.0", capsys.readouterr().out)
    mesh, saved = rf.Mesh.read("dike.inp"), np.load("a.npz")
    np.testing.assert_allclose(saved["points"], mesh.centroids)
    for (name, field), point in zip(rf.read_field("solid.toml").items(), points[::-1]):
        x, z = mesh.centroids[mesh.regions[name]].T
        targets = np.column_stack([1000 + 0.6 * x, 2000 + 0.8 * x, z])
        mean, covariance = rf.krige(field, rf.Observations([point], [40.0]), targets)
        samples = saved["samples"][:, mesh.regions[name]]
        assert_within_sampling_error(samples, mean, bias=1e-3)
        assert_within_sampling_error((samples - mean) ** 2, covariance[:, 0], 0.02 * 7.5**2)
    same = rf.read_sampler("solid.toml", mesh, "site.csv", section=(1000, 2000, 1030, 2040))
    np.testing.assert_allclose(same.sample(0, 3000), saved["samples"])
    assert main(["sample", "solid.toml", *arguments]) == 1
    assert "--section" in capsys.readouterr().err


@pytest.mark.parametrize(
    "header, rows, message",
    [
        (
            "x,y,su",
            [(5, -1, 21500), (5, -2, 20000)],
            r"2.15e\+04, in line 2 \(hole \(5\), level -1\).*units",
        ),
        ("x,y,su", [(5, -1, 0.0215)], "units"),
        ("x,y,depth,su", [(5, -1, 1, 20), (5, -1, 2, 30)], "different depths, but no level"),
        ("x,y,su [MPa]", [(5, -1, 21)], "unit MPa, and the model has kPa"),
        ("x,y,su", [(5, z, 21) for z in (1, 2, 4)], "not the depth"),
        ("x,y,su,layer", [(5, -1, 21, "sand"), (5, -4, 21, "clay")], "outside the region that"),
        (
            "x,y,su,layer",
            [(5, -1, 21, "soft clay"), (5, -4, 21, "sand")],
            "valid names.*sand, clay",
        ),
        ("x,y,su,layer", [(5, -1, 21, "soft clay")], "regions are: sand, clay"),
    ],
)
def test_data_that_do_not_suit_the_model_are_named_before_any_long_step(header, rows, message):
    write_table(header, rows)
    with pytest.raises((rf.RandomFieldWarning, ValueError), match=message):
        rf.read_sampler("flat.toml", "dike.inp", "site.csv")


def test_values_that_are_not_positive_are_refused_before_any_layer_is_fitted(capsys):
    write_table("hole,x,y,su", [("A", 5, -z / 2, 20 + z if z != 2 else 0) for z in range(1, 12)])
    assert (
        main(["fit", "site.csv", "--model", "flat.toml", "--mesh", "dike.inp", "--out", "a.toml"])
        == 1
    )
    error = capsys.readouterr().err
    assert "hole A, level -1" in error and "Give them a noise" in error
    assert "fitting" not in error


def test_a_noise_that_takes_much_of_the_variance_gets_a_note():
    write_table("x,y,su", [(5, -1, 25)])
    table, field = read_table("site.csv", ["su"], Layout()), rf.RandomField(rf.Nugget(), std=4)
    assert "takes 36% of its variance" in noise_notes(field, [3.0], table)[0]
    assert not noise_notes(field, [1.0], table)


@pytest.mark.slow
def test_a_posterior_is_validated_on_readings_that_repeat_a_point(capsys):
    values = 20 + np.random.default_rng(0).normal(size=24)
    write_table("x,y,su", [(k // 8, k // 2 % 4, value) for k, value in enumerate(values)])
    Path("a.toml").write_text(
        'correlation = { kernel = "nugget" }\n'
        'component = [{ name = "su", mean = 1, std = 1, noise = 1 }]'
    )
    assert main(["fit", "site.csv", "--model", "a.toml", "--out", "b.toml"]) == 0
    assert "each of 3 holes predicted" in capsys.readouterr().out


def test_a_trend_far_beyond_its_data_warns():
    Path("a.toml").write_text(
        'correlation = { kernel = "exponential", length = 1.0 }\n[[component]]\nname = "su"\n'
        'distribution = "lognormal"\nmean = 20\nstd = 5\nlog_mean_gradient = [0, -0.3]\n'
    )
    write_table("x,y,su", [(5, -1, 25)])
    with pytest.raises(rf.RandomFieldWarning, match="factor of 4.48 beyond"):
        rf.read_sampler("a.toml", "dike.inp", "site.csv")


@pytest.mark.slow
def test_from_boreholes_to_a_report(capsys, tmp_path):
    random = np.random.default_rng(0)
    names = ["<img src=x onerror=alert(1)>", r"$\bad{$", "B3", "B4"]
    places = [(1003, 2004), (1012, 2013), (1018, 2027), (1030, 2038)]
    points = np.array([(*place, -0.1 * k) for place in places for k in range(1, 60)])
    lags = (points[:, None] - points) / [30, 30, 1]
    field = np.linalg.cholesky(np.exp(-np.linalg.norm(lags, axis=-1))) @ random.normal(
        size=len(points)
    )
    values = np.exp(3 - 0.1 * points[:, 2] + 0.25 * field)
    values[130] /= 8
    cells = [">45" if value > 45 else value for value in values]
    write_table("hole,x,y,z,su [kPa]", zip(np.repeat(names, 59), *points.T, cells))
    options = ["--column", "su", "--out", "soil.toml", "--drop-spikes", "--no-posterior"]
    assert main(["fit", "site.csv", *options]) == 0
    printed = capsys.readouterr().out
    for text in ("su: lognormal", "one horizontal length", "(hole B3, level -1.3)", "hopeful"):
        assert text in printed
    assert re.search(r"Leaving them out changes .*length\[z\]", printed)
    model = tomllib.loads(Path("soil.toml").read_text())
    [error] = re.findall(r"(?m)^mean.gradient\[z\] +\S+ +(\S+)", printed)
    assert abs(model["component"][0]["log_mean_gradient"][2] + 0.1) < 3.5 * float(error)
    assert model["correlation"]["length"][0] == model["correlation"]["length"][1]

    arguments = ["--mesh", "dike.inp", *SECTION, "--observations", "site.csv", "--report", "a.html"]
    assert main(["check", "soil.toml", *arguments]) == 0
    assert (browser := shutil.which("chromium")), "Install chromium, as .ci/run does."
    flags = ["--headless", "--disable-background-networking", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'browser'}"]
    command = [browser, *flags, (tmp_path / "a.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert re.findall(r'<img [^>]*?src="?(.{14})', page) == ["data:image/png"] * 4
    assert "hole &lt;img src=x onerror=alert(1)&gt;" in page
    assert "From the fit: 1 value is a spike" in page
    assert not re.search("<script|https?://", page)


def test_a_variogram_below_the_models_band_gets_a_note(capsys):
    z = -0.1 * np.arange(60)
    write_table("x,y,su", [(x, level, np.sin(level + x)) for x in (0, 10, 20) for level in z])
    table = read_table("site.csv", ["su"], Layout())
    figure = Figure()
    with pytest.warns(rf.RandomFieldWarning, match="vertical variogram of su lies below"):
        draw_variograms(figure, table, rf.RandomField(rf.Exponential([10, 0.3]), names="su"), 0)
    assert [ax.get_title() for ax in figure.axes] == ["vertical", "horizontal"]
