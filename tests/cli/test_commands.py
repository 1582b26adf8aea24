import errno
import json
import os
import signal
import sys

import jax
import meshio
import numpy as np
import openpyxl
import pytest
from helpers import assert_within_sampling_error, few_terms

import rfjax as rf
from rfjax._cli import examples
from rfjax._cli.main import main
from rfjax._formats.samples import sample_formats
from rfjax._samplers import streaming as sample_command

MODEL = examples.MODEL + "\n[discretization]\ntolerance = 0.05\n"
SMALL = MODEL.replace("[10.0, 2.0]", "3.0").replace("tolerance = 0.05", "terms = 5")
POINTS = np.array([[0, 0], [2, 0], [2.5, 1.5], [0, 1], [4, 0]])
CELLS = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
MESH = rf.Mesh(POINTS, CELLS)
SAMPLE = "sample soil.toml --mesh two.msh --count 7 --seed 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "soil.toml").write_text(SMALL)
    tags = {"gmsh:physical": [[1], [2]], "gmsh:geometrical": [[1], [2]]}
    mesh = meshio.Mesh(POINTS, CELLS, cell_data=tags, field_data={"clay": [1, 2], "sand": [2, 2]})
    mesh.write("two.msh", "gmsh22", binary=False)
    (tmp_path / "holes.csv").write_text("x;y;Cohesion;phi\n2;0;12,5;\n0;1;8;33\n")
    return tmp_path


def run(command):
    assert main(command.split()) == 0


def fails(command, capsys):
    assert main(command.split()) == 1
    message = capsys.readouterr().err
    assert "rfjax: error: " in message and "Traceback" not in message
    return message


def expansion():
    return rf.discretize(rf.read_field("soil.toml"), MESH, terms=5)


@pytest.mark.slow
def test_every_format_holds_the_librarys_samples(capsys):
    for suffix in ("npz", "npy", "csv", "vtu"):
        run(f"{SAMPLE} --out a.{suffix} --verbose")
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("terms: 5", "mean error", "time:"))
    expected, archive = expansion().sample(3, MESH.centroids, 7), np.load("a.npz")
    np.testing.assert_allclose(archive["samples"], expected, rtol=1e-13)
    np.testing.assert_array_equal(archive["xi"], rf.draw(3, 7, 5))
    np.testing.assert_array_equal(archive["points"], MESH.centroids)
    assert archive["names"].tolist() == ["cohesion", "friction_angle"]
    np.testing.assert_array_equal(np.load("a.npy"), archive["samples"])
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1).reshape(7, 2, 7)
    np.testing.assert_array_equal(table[..., 4:6], archive["samples"])
    np.testing.assert_array_equal(table[6, 1, :4], [6, 1, *MESH.centroids[1]])
    cells = meshio.read("a.vtu").cell_data
    np.testing.assert_array_equal(
        np.concatenate(cells["friction_angle_4"]), archive["samples"][4, :, 1]
    )


@pytest.mark.slow
def test_the_record_repeats_the_run(folder):
    run(f"{SAMPLE} --design sobol --out a.npy")
    record, first = json.loads((folder / "a.npy.json").read_text()), np.load("a.npy")
    assert (record["seed"], record["rfjax"]) == (3, rf.__version__)
    os.remove("a.npy")
    (folder / "soil.toml").write_text(record["model"])
    assert main(record["arguments"]) == 0
    np.testing.assert_array_equal(np.load("a.npy"), first)


@pytest.mark.parametrize("at", ["nodes", "averages"])
@pytest.mark.slow
def test_batches_and_chunks_do_not_change_the_samples(at, monkeypatch):
    monkeypatch.setattr(sample_command, "CHUNK_NUMBERS", 25)
    run(f"{SAMPLE} --at {at} --batch-size 3 --out a.npy")
    kept = expansion().at(POINTS) if at == "nodes" else expansion().cell_averages(MESH)
    np.testing.assert_allclose(np.load("a.npy"), kept.sample(3, 7), rtol=1e-13)


@pytest.mark.slow
def test_a_region_at_its_nodes():
    run(f"{SAMPLE} --region sand --at nodes --out a.vtu")
    written = meshio.read("a.vtu")
    np.testing.assert_array_equal(written.points[:, :2], POINTS[[1, 2, 4]])
    assert written.point_data["cohesion_0"].shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["field", "expansion"])
def test_samples_at_points_pass_through_the_observations(folder, method):
    (folder / "soil.toml").write_text(f"{SMALL}[conditioning]\nmethod = '{method}'")
    np.savetxt("nodes.txt", np.pad(POINTS, ((0, 0), (0, 1))), header="x y z")
    run(
        "sample soil.toml --points nodes.txt --observations holes.csv "
        "--column friction_angle=phi --count 7 --out a.npy"
    )
    np.testing.assert_allclose(np.load("a.npy")[:, [1, 3, 3], [0, 0, 1]], [[12.5, 8, 33]] * 7)


METHODS = {
    "method = 'eole'\nterms = 5": lambda f: rf.eole(f, POINTS, 5),
    "method = 'ole'\nnodes = [3, 2]\nmargin = 1": lambda f: rf.ole(
        f, rf.Box([-1, -1], [5, 2.5]).grid([3, 2])
    ),
    "method = 'karhunen_loeve'\nterms = 5\nrule = 'trapezoid'\nrescale = 'global'": lambda f: (
        rf.karhunen_loeve(f, MESH, 5, rule="trapezoid").rescaled()
    ),
    "method = 'correlated'\nterms = 2\nscheme = 'proportional'": lambda f: rf.correlated(
        f, POINTS, 2, scheme="proportional"
    ),
    "method = 'midpoint'": lambda f: rf.midpoint(f, MESH),
    "method = 'shape_function'\nterms = 5": lambda f: rf.shape_function(f, MESH, 5),
    "method = 'spatial_average'\norder = 2": lambda f: rf.spatial_average(f, MESH, order=2),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, build", METHODS.items(), ids=[text.split("'")[1] for text in METHODS]
)
@few_terms
def test_every_method(folder, text, build):
    simple = SMALL.replace('"matern"\nnu = 1.5', '"exponential"')
    (folder / "soil.toml").write_text(simple.replace("terms = 5", text))
    run(f"{SAMPLE} --out a.npy")
    expected = build(rf.read_field("soil.toml")).at(MESH.centroids).sample(3, 7)
    np.testing.assert_allclose(np.load("a.npy"), expected, rtol=1e-12)


@pytest.mark.slow
def test_names_stay_text(folder):
    (folder / "soil.toml").write_text(SMALL.replace('"cohesion"', "'=1+\"<φ>&'"), "utf-8")
    run(f"{SAMPLE} --out a.csv")
    assert (folder / "a.csv").read_text("utf-8-sig").startswith('sample,point,x,y,"\'=1+""<φ>&",')
    run(f"{SAMPLE} --out a.vtu")
    assert '=1+"<φ>&_0' in meshio.read("a.vtu").cell_data


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "npy", "csv", "vtu"])
@pytest.mark.parametrize("status", [1, 130], ids=["full disk", "terminated"])
def test_a_failed_run_leaves_the_earlier_file(folder, monkeypatch, suffix, status):
    run(f"{SAMPLE} --out a.{suffix}")
    before = {path: path.read_bytes() for path in folder.iterdir()}

    def fail(path, *_):
        path.write_text("half")
        if status == 130:
            signal.raise_signal(signal.SIGTERM)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(sample_formats.WRITERS, f".{suffix}", fail)
    assert main(f"{SAMPLE}1 --out a.{suffix}".split()) == status
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "options, message",
    [
        ("--out a.txt", "Choose from: .npz"),
        ("--out nowhere/a.npz", "does not exist"),
        ("--out a.npz --mesh soil.toml", "Cannot read the mesh"),
        ("--out a.npz --count 0", "--count must be at least 1"),
        ("--out a.npz --seed -1", "seed must be between"),
        ("--out a.npy --count 10000000000000000", "GB of disk"),
        ("--out a.npz --region Clay", "Did you mean 'clay'"),
        ("--out a.npz --observations holes.csv", "--column friction_angle=COLUMN"),
        ("--out holes.csv --observations holes.csv", "also an input"),
        (
            "--out a.npz --observations holes.csv --column cohesion=y "
            "--column friction_angle= --coordinates x,cohesion",
            "holes.csv: Line 2: the values [0] of cohesion",
        ),
    ],
)
def test_bad_input(options, message, capsys):
    assert message in fails(f"{SAMPLE} {options}", capsys)


@pytest.mark.slow
def test_fitting_a_depth_trend_with_tied_lengths(folder):
    points = np.random.default_rng(0).random((60, 2)) * 10 + [570850, 7024065]
    truth = rf.RandomField(rf.Exponential(2), mean=rf.LinearTrend(20, [0, -1], points.min(axis=0)))
    factor = np.linalg.cholesky(truth.covariance(points)[:, 0, :, 0])
    values = jax.vmap(truth.mean)(points) + factor @ np.random.default_rng(1).normal(size=60)
    np.savetxt("cpt.csv", np.c_[points, values], delimiter=",", header="e,n,qc_MPa")
    (folder / "start.toml").write_text(
        '[correlation]\nkernel = "exponential"\nlength = [1, 1]\n[fit]\nfixed = "gradient[x]"\n'
        '[[component]]\nname = "qc"\ndistribution = "lognormal"\nmean = 1\nstd = 1\n'
        "mean_gradient = [0, 0]\n"
    )
    table = "cpt.csv --coordinates e,n --column qc=qc_MPa"
    run(f"fit {table} --model start.toml --out fit.toml --tied length[x] length[y]")
    field = rf.read_field("fit.toml")
    assert field.kernel.length[0] == field.kernel.length[1]
    assert field.mean[0].gradient[0] == 0
    assert field.mean[0].gradient[1] == pytest.approx(-1, abs=0.3)
    written = f"log-likelihood {rf.log_likelihood(field, rf.Observations(points, values)):.3f}"
    assert written in (folder / "fit.toml").read_text("utf-8")


def test_a_missing_extra_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in fails("check soil.toml --mesh two.msh --plot a.png", capsys)


@pytest.mark.parametrize("command", ["demo", "sample", "fit", "check"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  rfjax {command} " in capsys.readouterr().out


@pytest.mark.slow
def test_from_a_spreadsheet_and_a_mesh_to_conditioned_samples(folder, capsys):
    run("demo --out site")
    assert "would be overwritten" in fails("demo --out site", capsys)
    rows, book = np.loadtxt("site/boreholes.csv", delimiter=",", skiprows=2), openpyxl.Workbook()
    for row in [["X", "Y", "Cohesion (kPa)", "Friction angle"], *rows.tolist()]:
        book.active.append(row)
    book.save("holes.xlsx")
    (folder / "start.toml").write_text(
        MODEL.replace("[10.0, 2.0]", "[1.0, 1.0]").replace("-0.5", "0")
    )
    run("fit holes.xlsx --model start.toml --out soil.toml --plot fit.png")
    kernel = rf.read_field("soil.toml").kernel
    # These 55 rows give standard errors of about 20% in the lengths and 0.08 in the correlation.
    np.testing.assert_allclose(np.log(kernel.kernel.length), np.log([10, 2]), atol=0.6)
    assert kernel.correlation[0, 1] == pytest.approx(-0.5, abs=0.25)
    site = "soil.toml --mesh site/slope.msh --observations holes.xlsx"
    run(f"check {site} --plot report.png")
    run(f"sample {site} --count 3 --out samples.vtu")
    assert (folder / "report.png").stat().st_size > 20_000
    values = meshio.read("samples.vtu").cell_data["cohesion_2"][0]
    centroids = rf.Mesh.read("site/slope.msh").centroids
    nearest = np.linalg.norm((rows[:, None, :2] - centroids) / [10, 2], axis=-1).argmin(axis=1)
    assert np.corrcoef(values[nearest], rows[:, 2])[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["insulated-4.1", "mixedtriquad", "beams", "quadratic_sphere_tet"])
def test_public_meshes_get_the_statistics_asked_for(data, folder, name):
    path = data / "meshes" / f"{name}.msh"
    mesh = rf.Mesh.read(path)
    length = np.ptp(mesh.points, axis=0).max() / 3
    (folder / "soil.toml").write_text(MODEL.replace("[10.0, 2.0]", str(length)))
    run(f"sample soil.toml --mesh {path} --count 4000 --out a.npz")
    x = (np.load("a.npz")["samples"] - [10, 30]) / [3, 6]
    shares = mesh.cell_measures / mesh.measure
    # Truncation takes up to 5% of the variance, and with it a little of a lognormal's mean.
    assert_within_sampling_error(np.einsum("p,spi->si", shares, x), 0, bias=0.05 * 0.3 / 2)
    moments = np.einsum("p,spi,spj->sij", shares, x, x)
    assert_within_sampling_error(moments, [[0.97, -0.5], [-0.5, 0.97]], bias=0.03)


@pytest.mark.slow
def test_python_has_what_the_command_has(folder):
    drift = '[conditioning]\nunknown_mean = ["y"]\n'
    (folder / "soil.toml").write_text(MODEL.split("[discretization]")[0] + drift)
    (folder / "holes.csv").write_text("x,y,cohesion,friction_angle\n2,0,12,30\n0,1,8,33\n")
    run(f"{SAMPLE} --observations holes.csv --at nodes --out a.npy")
    field = rf.read_field("soil.toml")
    field = field.condition(
        rf.read_observations("holes.csv", field.names), unknown_mean=lambda t: t[1]
    )
    rf.write_samples(
        "b.npy", rf.choose_method(field, MESH, at="nodes").result, MESH, 3, 7, at="nodes"
    )
    np.testing.assert_allclose(np.load("b.npy"), np.load("a.npy"))
    assert json.loads((folder / "b.npy.json").read_text())["seed"] == 3
