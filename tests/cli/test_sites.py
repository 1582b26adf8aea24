"""The command line on ordinary sites: its choice of method, its spread, progress and signals."""

import io
import json
import re
import signal
import subprocess
import sys
import time

import meshio
import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy.spatial import KDTree

import rfjax as rf
from rfjax._cli import progress_display
from rfjax._cli.examples import MODEL
from rfjax._cli.main import main
from rfjax._domains.point_location import as_mesh
from rfjax._site.starting_model import simpler_start
from rfjax._utils import progress
from rfjax._utils.progress import announce
from rfjax._utils.threads import in_parallel

SMOOTH = MODEL
POINTS = np.random.default_rng(0).random((300, 2)) * [60, 20]


def rough(scales):
    kernel = f'"exponential"\nscale_of_fluctuation = {scales}'
    return SMOOTH.replace('"matern"\nnu = 1.5\nlength = [10.0, 2.0]', kernel)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", POINTS)
    return tmp_path


def run(command):
    assert main(command.split()) == 0


@pytest.mark.slow
def test_a_smooth_field_gets_an_expansion_if_it_asks(folder, capsys):
    (folder / "soil.toml").write_text(SMOOTH + "[discretization]\ntolerance = 0.05")
    run("sample soil.toml --points points.npy --count 3 --out a.npy")
    assert "method: an expansion, since" in capsys.readouterr().out
    expected = rf.discretize(rf.read_field("soil.toml"), POINTS).sample(0, POINTS, 3)
    np.testing.assert_allclose(np.load("a.npy"), expected, rtol=1e-12)


def test_rescale_alone_asks_for_no_expansion():
    choice = rf.choose_method(rf.RandomField(rf.Exponential(5.0)), [0, 1], rescale="global")
    assert isinstance(choice.result, rf.Sampler) and "nothing to rescale" in choice.reason


@pytest.mark.slow
def test_the_default_gives_the_weakest_point_its_probability(folder):
    (folder / "soil.toml").write_text("""
        correlation = { kernel = "exponential", length = [30.0, 3.0] }
        component = [{ name = "su", distribution = "lognormal", mean = 40.0, std = 12.0 }]
    """)
    np.save("points.npy", points := rf.Box([0, 0], [20, 5]).grid([20, 10]))
    run("sample soil.toml --points points.npy --count 3 --out a.npy")
    sampler = rf.read_sampler("soil.toml", points)
    np.testing.assert_allclose(np.load("a.npy"), sampler.sample(0, 3), rtol=1e-10)
    weakest = sampler.map(lambda fields: fields.min(axis=(1, 2)), 0, 400_000)
    assert_within_sampling_error(weakest < 11.42, 1e-3, bias=5e-5)


@pytest.mark.slow
def test_the_default_keeps_the_std_in_a_thin_strip(folder):
    block = as_mesh(rf.Box([0, 0], [10, 10]), [10, 10])
    strip = as_mesh(rf.Box([10, 0], [40, 0.1]), [30, 1])
    cells = np.vstack([block.cells[0][1], strip.cells[0][1] + len(block.points)])
    meshio.Mesh(np.vstack([block.points, strip.points]), [("quad", cells)]).write("strip.vtu")
    (folder / "soil.toml").write_text("""
        correlation = { kernel = "squared_exponential", length = 3.0 }
        component = [{ name = "su", mean = 20.0, std = 5.0 }]
    """)
    run("sample soil.toml --mesh strip.vtu --count 4000 --out a.npy")
    assert_within_sampling_error((np.load("a.npy") - 20) ** 2, 25)


@pytest.mark.slow
def test_the_sampler_by_name_with_leading_variables(folder):
    options = "[discretization]\nmethod = 'full'\ntolerance = 0.01\nleading = 4"
    (folder / "soil.toml").write_text(SMOOTH + options)
    run("sample soil.toml --points points.npy --count 8 --design sobol --batch-size 3 --out a.npz")
    sampler = rf.sampler(rf.read_field("soil.toml"), POINTS, 0.01, leading=4)
    archive = np.load("a.npz")
    np.testing.assert_allclose(archive["samples"], sampler.sample(0, 8, "sobol"), rtol=1e-10)
    np.testing.assert_allclose(archive["samples"], sampler(archive["xi"]), rtol=1e-10)
    assert json.loads(str(archive["run"]))["method"] == "full"


@pytest.mark.slow
@pytest.mark.parametrize("at", ["cells", "nodes", "averages"])
def test_a_rough_field_gets_the_sampler(folder, capsys, at):
    mesh = as_mesh(rf.Box([0, 0], [30, 4]), [15, 10])
    meshio.Mesh(mesh.points, list(mesh.cells)).write("block.vtu")
    (folder / "soil.toml").write_text(rough([20, 1]))
    run(f"sample soil.toml --mesh block.vtu --at {at} --count 3 --out a.npy --verbose")
    printed = capsys.readouterr()
    assert "the sampler, since the model asks for no expansion" in printed.out
    assert "drawing 3 samples" in printed.err
    where = mesh.points if at == "nodes" else mesh
    sampler = rf.sampler(rf.read_field("soil.toml"), where, averages=at == "averages")
    np.testing.assert_allclose(np.load("a.npy"), sampler.sample(0, 3), rtol=1e-10)


@pytest.mark.slow
def test_check_explains_the_choice(folder, capsys):
    (folder / "soil.toml").write_text(rough([20, 1]))
    np.save("points.npy", rf.Box([0, 0], [60, 20]).grid([40, 30]))
    run("check soil.toml --points points.npy --plot report.png --verbose")
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("the sampler, since", "errors found", "about"))
    assert (folder / "report.png").stat().st_size > 20_000


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_the_walkthrough_has_the_spread_of_kriging(capsys):
    run("demo --out site")
    run("fit site/boreholes.csv --model site/slope.toml --out soil.toml --no-posterior")
    site = "--mesh site/slope.msh --observations site/boreholes.csv"
    run(f"sample soil.toml {site} --count 2000 --out a.npy")
    assert "warning" not in capsys.readouterr().err
    field, mesh = rf.read_field("soil.toml"), rf.Mesh.read("site/slope.msh")
    data = rf.read_observations("site/boreholes.csv", field.names)
    mean, covariance = rf.krige(field, data, mesh.centroids)
    ratios = (np.load("a.npy") - mean) ** 2 / np.diagonal(covariance, axis1=1, axis2=2)
    assert_within_sampling_error(ratios.mean(axis=1), 1, bias=0.02)
    assert np.sqrt(ratios.mean(axis=0)).min() > 0.9  # six standard errors


@pytest.mark.slow
@pytest.mark.parametrize("name, scales", [("embankment", [20, 1]), ("embankment3d", [20, 20, 1])])
@pytest.mark.jax_defaults
def test_embankments_get_the_statistics_asked_for(data, folder, name, scales):
    path = data / "meshes" / f"{name}.msh"
    centres = rf.Mesh.read(path).centroids
    (folder / "soil.toml").write_text(rough(scales))
    run(f"sample soil.toml --mesh {path} --count 500 --out a.npy")
    x = (np.load("a.npy") - [10, 30]) / [3, 6]
    assert_within_sampling_error(x.mean(axis=1), 0)
    moments = np.einsum("spi,spj->sij", x, x) / len(centres)
    assert_within_sampling_error(moments, [[1, -0.5], [-0.5, 1]], bias=0.005)
    places = 2 * centres / scales
    for lag in np.eye(len(scales)) / 2:
        other = KDTree(places).query(places + lag)[1]
        wanted = np.exp(-np.linalg.norm(places[other] - places, axis=1)).mean()
        assert_within_sampling_error((x * x[:, other]).mean(axis=1), wanted, bias=0.005)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(text, stream):
    deadline = time.monotonic() + 60
    while text not in stream.getvalue():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_long_step_shows_signs_of_life(monkeypatch):
    monkeypatch.setattr(progress_display, "QUIET_SECONDS", 0.05)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress_display.showing_progress():
        announce("a long step")
        for k in progress.tracked(range(2), 2):
            wait_for(("s  a long step\n", "s  a long step, 50% done\n")[k], log)
        progress.Progress(True, "loss")("step 3", 0.5)
        wait_for("s  step 3: loss 0.5\n", log)
    assert "\r" not in log.getvalue()


@pytest.mark.parametrize("verbose", [False, True])
def test_short_steps_are_printed_only_on_request(verbose, capsys):
    with progress_display.showing_progress(verbose):
        in_parallel(announce, steps := [f"step {k}" for k in range(50)])
    lines = capsys.readouterr().err.splitlines()
    assert sorted(lines) == sorted(f"rfjax: {step}" for step in steps * verbose)


@pytest.mark.parametrize("is_piped", [False, True])
def test_a_terminal_gets_one_bar_that_spoils_no_line(monkeypatch, is_piped):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", out := io.StringIO() if is_piped else terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    lines = [f"{name} [bold] :x: is done{' and dusted' * 30}" for name in ("clay", "sand")]

    def work(line):
        announce("work on a layer")
        wait_for("work on", terminal)
        sys.stdout.write(f"{line}\n")

    with progress_display.showing_progress():
        in_parallel(work, lines)
        for k in progress.tracked(range(2), 2):
            wait_for("work on a layer, 50% done" * k, terminal)
        assert re.findall(r"\x1b\[\?25(.)", terminal.getvalue())[-1] == "h"  # The cursor shows.
    # What follows the last erasure of each line is left on the screen.
    screen = [x.rpartition("\x1b[2K")[2] for x in terminal.getvalue().split("\n")]
    assert sorted(out.getvalue().splitlines() if is_piped else screen[:2]) == lines
    assert terminal.getvalue().endswith("\x1b[1A\x1b[2K")  # The bar is erased.


def test_the_details_wait_for_verbose(folder, capsys):
    (folder / "soil.toml").write_text(rough([20, 1]))
    np.save("points.npy", POINTS[:20])
    for command in ("check", "sample --out a.npy"):
        run(f"{command} soil.toml --points points.npy")
        brief = capsys.readouterr().out
        assert "largest error: 0.00% of the variance" in brief and len(brief.splitlines()) < 15
        run(f"{command} soil.toml --points points.npy --verbose")
        assert "checked: " in capsys.readouterr().out and "checked: " not in brief


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="these signals are Unix's")
@pytest.mark.parametrize(
    "number, options, step",
    [
        (signal.SIGTERM, "[discretization]\nmethod = 'eole'\nterms = 3000", "solving for 3,000"),
        (signal.SIGINT, "[discretization]\nmethod = 'full'", "drawing 1,000,000"),
        (signal.SIGHUP, "[discretization]\nmethod = 'full'", "drawing 1,000,000"),
    ],
    ids=["solving", "writing", "hangup"],
)
def test_a_signal_ends_the_process_with_no_partial_file(folder, number, options, step):
    np.save("points.npy", np.random.default_rng(0).random((30_000 if "solv" in step else 30, 2)))
    (folder / "soil.toml").write_text(rough([20, 1]) + options)
    (folder / "a.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    count = 1 if "solv" in step else 1_000_000
    command = f"-m rfjax sample soil.toml --points points.npy --count {count} --out a.csv --verbose"
    with subprocess.Popen([sys.executable, *command.split()], stderr=subprocess.PIPE) as process:
        try:
            assert any(step.encode() in line for line in process.stderr)
            time.sleep(3)  # into the step, which alone would outlast the wait below
            assert count == 1 or any("partial" in path.name for path in folder.iterdir())
            process.send_signal(number)
            assert process.wait(30) == -number
        finally:
            process.kill()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_sampling_ends_with_what_was_asked_and_what_was_drawn(folder, capsys):
    (folder / "soil.toml").write_text("""
        correlation = { kernel = "exponential", length = 0.1 }
        component = [{ name = "qc", mean = 10.0, std = 2.0, mean_gradient = [3.0] }]
        discretization = { method = "full" }
    """)
    np.save("points.npy", np.linspace(0, 4, 5)[:, None])
    run("sample soil.toml --points points.npy --count 50 --batch-size 16 --out a.npy")
    *_, row = filter(str.strip, capsys.readouterr().out.splitlines())
    samples = np.load("a.npy")
    expected = [16, samples.mean(), (4 + 9 * 2) ** 0.5, samples.std()]
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected, rtol=1e-3)


def test_a_std_whose_trend_has_run_away_loses_it():
    def field(gradient):
        trends = [rf.ExponentialTrend(5, [0.0])], [rf.ExponentialTrend(2, [gradient])]
        return rf.RandomField(rf.Exponential(1), *trends, rf.Lognormal(1, 1), gaussian_kernel=True)

    depths = np.linspace(0, 10, 5)[:, None]
    assert simpler_start(field(0.0), field(0.2), depths) is None
    simpler = simpler_start(field(0.0), field(1.0), depths)
    assert simpler.std is None and simpler.mean is not None
