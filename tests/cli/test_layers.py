"""A layered site, from the deck to the solver and back."""

import csv
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy import stats

import rfjax as rf
from rfjax._cli import fit
from rfjax._cli.main import main
from rfjax._domains.layers import nearest

MANUAL = (Path(__file__).parents[2] / "docs" / "layers.md").read_text("utf-8")
MEANS = {"sand": 60e3, "clay": 8e3}
HEIGHTS = np.tile([0.5, 1.5], 4)
TOPS = np.cumsum(HEIGHTS)
LABELS = [31, 7, 12, 50, 9, 44, 45, 2]  # from the bottom; the first four are sand


def layer(region, *components, scales="[20.0, 1.0]", cross=""):
    text = f"[[layer]]\nregion = '{region}'\n[layer.correlation]\nkernel = 'exponential'\n"
    text += f"scale_of_fluctuation = {scales}\n{cross}\n"
    for name, mean, std in components:
        text += f"[[layer.component]]\nname = '{name}'\ndistribution = 'lognormal'\n"
        text += f"mean = {mean}\nstd = {std}\n"
    return text


def deck():
    nodes = [f"{2 * k + i + 1}, {i}, {y}" for k, y in enumerate([0, *TOPS]) for i in (0, 1)]
    cells = [
        f"{n}, {2 * k + 1}, {2 * k + 2}, {2 * k + 4}, {2 * k + 3}" for k, n in enumerate(LABELS)
    ]
    kind = "*ELEMENT, TYPE=CPE4, ELSET="
    lines = ["*NODE, NSET=ALL", *nodes, f"{kind}clay", *cells[4:], f"{kind}sand", *cells[:4]]
    return "\n".join(lines) + "\n"


SAMPLE = "sample site.toml --mesh column.inp --count 3 --seed 5"
ORDER = LABELS[4:] + LABELS[:4]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("column.inp").write_text(deck())
    Path("site.toml").write_text("".join(layer(k, ("E", x, x / 4)) for k, x in MEANS.items()))
    return tmp_path


def run(command):
    assert main(command.split()) == 0


def fails(command, capsys):
    assert main(command.split()) == 1
    return capsys.readouterr().err


def expected(count=3):
    sampler = rf.sampler(rf.read_field("site.toml"), rf.Mesh.read("column.inp"))
    return np.asarray(sampler.sample(5, count))[..., 0]


def test_element_numbers_reach_every_output():
    for suffix in ("npz", "npy", "csv", "vtu"):
        run(f"{SAMPLE} --out a.{suffix}")
    np.testing.assert_allclose(np.load("a.npz")["samples"][..., 0], expected())
    rows = list(csv.reader(Path("a.csv").read_text().splitlines()))
    assert rows[0] == ["sample", "point", "x", "y", "E", "label"]
    assert [int(row[-1]) for row in rows[1:]] == ORDER * 3
    assert np.load("a.npz")["labels"].tolist() == ORDER
    assert json.loads(Path("a.npy.json").read_text())["labels"] == ORDER
    assert rf.Mesh.read("a.vtu").labels.tolist() == ORDER


@pytest.mark.parametrize(
    "model",
    [
        None,
        "",
        "[discretization]\nterms = 4",
        "[discretization]\nterms = 4\n[[output]]\nname = 'G'\nof = 'E'\nfactor = 0.4",
    ],
    ids=["layers", "one soil", "expansion", "output"],
)
@pytest.mark.slow
def test_two_regions_are_independent_with_one_seed(model, capsys):
    if model is not None:
        soil = layer("", ("E", 22, 3), scales="20").split("\n", 2)[2].replace("layer.", "")
        Path("site.toml").write_text(soil + model)
    averages = []
    for region in MEANS:
        run(f"sample site.toml --mesh column.inp --region {region} --count 4000 --out a.npz")
        archive = np.load("a.npz")
        rf.save("a.rfjax", rf.read_sampler("site.toml", "column.inp", region=region))
        sampler = rf.load("a.rfjax")
        np.testing.assert_allclose(archive["samples"], sampler.sample(0, 4000), rtol=1e-10)
        np.testing.assert_allclose(archive["samples"], sampler.map(lambda x: x, 0, 4000), 1e-10)
        np.testing.assert_allclose(archive["samples"], sampler(archive["xi"]), rtol=1e-10)
        assert json.loads(str(archive["run"]))["seed"] == 0
        averages.append(stats.zscore(archive["samples"][..., 0].mean(axis=1)))
    assert_within_sampling_error(averages[0] * averages[1], 0)
    assert "warning" not in capsys.readouterr().err


def test_the_record_holds_the_warnings():
    Path("one.toml").write_text(layer("", ("E", 1, 1)).split("\n", 2)[2].replace("layer.", ""))
    Path("t.txt").write_text("{label} {E}")
    np.save("p.npy", np.eye(2))
    run("sample one.toml --points p.npy --template t.txt --out a.txt")
    (recorded,) = json.loads(Path("a.txt.json").read_text())["warnings"]
    assert "counts from 0" in recorded


def test_a_region_keeps_its_numbers():
    run(f"{SAMPLE} --region sand --out a.npz")
    assert np.load("a.npz")["labels"].tolist() == LABELS[:4]
    assert np.load("a.npz")["samples"].min() > 2 * MEANS["clay"]
    run(f"{SAMPLE} --region clay --at nodes --out a.npz")
    assert np.load("a.npz")["labels"].tolist() == list(range(9, 19))


@pytest.mark.parametrize("ids, found", [("17 4", [17, 4]), ("007 B-2", ["007", "B-2"])])
def test_an_id_column_of_points(ids, found):
    Path("one.toml").write_text(layer("", ("E", 1, 1)).split("\n", 2)[2].replace("layer.", ""))
    Path("p.csv").write_text("ID,x,y\n{},0,0\n{},1,1\n".format(*ids.split()))
    run("sample one.toml --points p.csv --out a.npz")
    assert np.load("a.npz")["labels"].tolist() == found


def test_one_file_a_sample_and_parts_of_a_run():
    run(f"{SAMPLE} --first 2 --out runs/{{sample:03d}}/field.vtu")
    run(f"{SAMPLE} --first 2 --out part-{{sample}}.npz")
    whole = expected(5)
    for k in (2, 3, 4):
        cells = meshio.read(f"runs/00{k}/field.vtu").cell_data
        assert set(cells) == {"E", "label"}
        np.testing.assert_allclose(np.concatenate(cells["E"]), whole[k])
        part = np.load(f"part-{k}.npz")
        np.testing.assert_allclose(part["samples"][0, :, 0], whole[k])
        np.testing.assert_array_equal(part["xi"][0], rf.draw(5, 5, 8)[k])
    assert json.loads(Path("runs/2-4_field.vtu.json").read_text())["first"] == 2


def test_a_template_fills_in_only_its_names():
    Path("t.txt").write_text(
        "{sample} {label:4d} {y:.2f} {z} {E:.3e} {{E}} if {$a > 1} {b {}} ${c}"
    )
    run(f"{SAMPLE} --template t.txt --out all.tcl")
    last = f"2   50 3.25 0 {expected()[2, -1]:.3e} " + "{E} if {$a > 1} {b {}} ${c}"
    lines = Path("all.tcl").read_text().splitlines()
    assert (len(lines), lines[-1]) == (24, last)


@pytest.mark.parametrize(
    "template, out, message",
    [
        ("{e}", "{sample}.inp", r"\{e\} is not known"),
        ("{E} {label.__class__}", "{sample}.inp", "not known"),
        ("{E!r}", "{sample}.inp", "not known"),
        ("{E:d}", "{sample}.inp", "cannot be filled"),
        ("{E:999999999}", "{sample}.inp", "cannot be filled"),
        ("{label}", "{sample}.inp", "uses no component"),
        ("{E}", "a.inp", "Nothing would tell the 3 samples"),
        ("{E}", "{sample:x}.inp", "write {sample}"),
        ("{E}", "t{sample}.txt", "also an input"),
    ],
)
def test_bad_templates(template, out, message, capsys):
    Path("t1.txt").write_text(template)
    assert re.search(message, fails(f"{SAMPLE} --template t1.txt --out {out}", capsys))


@pytest.mark.parametrize(
    "extra, flags, message",
    [
        ("[discretization]\nterms = 5", "", 'method = "full"'),
        ("[correlation]\nkernel = 'nugget'", "", r"write \[layer.correlation\]"),
        (layer("clay", ("E", 1, 1)), "", "two layers"),
        (layer("peat", ("E", 1, -1)), "", r"\[\[layer\]\] peat: \[\[component\]\] E"),
        ("", "--at nodes", "interface"),
        ("", "--first 3 --design sobol", "drawn as a whole"),
    ],
)
def test_bad_layered_runs(extra, flags, message, capsys):
    Path("site.toml").write_text(Path("site.toml").read_text() + extra)
    assert re.search(message, fails(f"{SAMPLE} {flags} --out a.npz", capsys))


@pytest.mark.slow
def test_each_observation_goes_to_its_layer(capsys):
    rows = ["0.5,0.25,51000,", "0.5,4.25,7000,", "0.5,-3,5,", "0.5,5.25,9,peat", "9,7.25,9e3,Clay"]
    Path("holes.csv").write_text("\n".join(["x,y,E,layer", *rows]))
    run(f"{SAMPLE} --observations holes.csv --out a.npy")
    printed = capsys.readouterr()
    assert re.search("1 of 5 rows lie well above or below.*line 4 .*level -3.", printed.err)
    assert re.search("1 of 5 rows are left out.*line 5 .*1 of layer 'peat'", printed.err)
    assert re.search(r"sand +4 +2 .*\n *clay +4 +2 ", printed.out)
    np.testing.assert_allclose(np.load("a.npy")[:, [4, 0], 0], [[51000, 7000]] * 3, rtol=1e-4)
    Path("holes.csv").write_text("x,y,E\n0.5,0.25,5e4\n0.5,4.25,7e3\n0.5,5,-1\n")
    assert "Line 4" in fails(f"{SAMPLE} --observations holes.csv --out a.npy", capsys)


def test_a_reading_outside_the_mesh_counts_for_the_nearest_region():
    """It lies 0.1 m beside the clay. Dropped, it would leave 7 ± 2 there."""
    model = layer("sand", ("E", 30, 2), scales="20") + layer("clay", ("E", 7, 2), scales="20")
    Path("site.toml").write_text(model.replace("lognormal", "normal"))
    Path("holes.csv").write_text("x,y,E\n1.1,4.25,3\n")
    sampler = rf.read_sampler("site.toml", "column.inp", "holes.csv")
    rho = np.exp(-0.6 / 10)
    means = np.asarray(sampler(np.zeros(sampler.terms)))[:, 0]
    np.testing.assert_allclose(means[[0, 7]], [7 - 4 * rho, 30])
    assert sampler.covariance(0)[0, 0, 0, 0] == pytest.approx(4 * (1 - rho**2))


def test_a_far_hole_takes_the_layers_at_its_own_levels():
    """By the cells' centres, the narrow cells of the seam would be nearest to every row."""
    nodes = [[x, y] for y in (0, -4, -4.2, -9) for x in (0, 19, 20)]
    cells = {"quad": [[0, 2, 5, 3], [3, 4, 7, 6], [4, 5, 8, 7], [6, 8, 11, 9]]}
    mesh = rf.Mesh(nodes, cells, {"top": [0], "seam": [1, 2], "base": [3]})
    points = np.array([[70, z] for z in (0.5, -3.9, -4.1, -4.3, -10)])
    assert nearest([mesh.region(x) for x in mesh.regions], points).tolist() == [0, 0, 1, 2, 2]


@pytest.mark.slow
def test_a_region_leaves_out_the_readings_of_others(capsys):
    model = layer("", ("E", 22, 3), scales="20").split("\n", 2)[2].replace("layer.", "")
    Path("clay.toml").write_text(model)
    Path("holes.csv").write_text("x,y,E\n0.5,3.9,35\n0.5,3,36\n0.5,-1,34\n0.5,8.5,21\n")
    command = "sample clay.toml --mesh column.inp --region clay --observations holes.csv"
    run(f"{command} --count 400 --out a.npy")
    assert "3 of 4 rows are left out" in capsys.readouterr().err
    alone = rf.krige(rf.read_field("clay.toml"), rf.Observations([[0.5, 8.5]], [21]), [[0.5, 4.25]])
    assert_within_sampling_error(np.load("a.npy")[:, 0, 0], float(alone[0][0, 0]), bias=0.1)


@pytest.mark.slow
def test_fit_and_check_layer_by_layer(capsys):
    y = np.linspace(0.05, 7.95, 80)
    points, fields = np.column_stack([0 * y + 0.5, y]), rf.read_field("site.toml")
    sand, clay = (rf.sampler(x, points).sample(k)[0, :, 0] for k, x in enumerate(fields.values()))
    table = np.column_stack([points, np.where(y < 4, sand, clay)])
    np.savetxt("holes.csv", table, delimiter=",", header="x,y,E", comments="")
    start = "".join(layer(name, ("E", 2e4, 1e4), scales="2.0") for name in MEANS)
    Path("start.toml").write_text(f"{start}[layer.fit]\nfixed = ['length']\n")
    assert "Pass --mesh" in fails("fit holes.csv --model start.toml --out fit.toml", capsys)
    run("fit holes.csv --model start.toml --mesh column.inp --out fit.toml --plot fit.png")
    fitted, starts = rf.read_field("fit.toml"), rf.read_field("start.toml")
    for name, rows, fixed in (("sand", y < 4, []), ("clay", y > 4, ["length"])):
        data = rf.Observations(points[rows], table[rows, 2])
        alone = rf.calibrate(starts[name], data, fixed=fixed).field
        assert fitted[name].marginals[0].mean == pytest.approx(float(alone.marginals[0].mean), 1e-4)
    assert "[layer.fit]" in Path("fit.toml").read_text()
    run("check fit.toml --mesh column.inp --observations holes.csv --plot site.png")
    assert re.search(r"sand +4 +40 .*\n *clay +4 +40 ", capsys.readouterr().out)
    assert Path("site.png").stat().st_size > 5000


@pytest.mark.slow
def test_an_interrupted_series_leaves_only_whole_files(folder):
    Path("t.txt").write_text("{label} {E}")
    arguments = f"{SAMPLE} --count 1000000 --template t.txt --out runs/{{sample}}.txt".split()
    with subprocess.Popen([sys.executable, "-m", "rfjax", *arguments]) as process:
        while not Path("runs/50.txt").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == -signal.SIGTERM
    files = list(Path("runs").iterdir())
    assert {file.name for file in files} == {f"{k}.txt" for k in range(len(files))}
    assert all(np.loadtxt(file).shape == (8, 2) for file in files)


def from_the_manual(start):
    return re.search(rf"```text\n({re.escape(start)}.*?)```", MANUAL, re.S)[1]


def settlements():
    """Under 100 kPa, with no lateral strain and a Poisson ratio of 0.3."""
    constrained = expected() * (1 - 0.3) / ((1 + 0.3) * (1 - 2 * 0.3))
    return 100 * np.sum(np.roll(HEIGHTS, 4) / constrained, axis=1)


# A user's sets, with the names that a careless template would take.
OWN_SETS = "".join(f"*ELSET, ELSET=E{label}\n{LABELS[0]}\n" for label in LABELS)


def test_a_template_that_would_add_to_the_decks_own_set_is_refused(capsys):
    Path("column.inp").write_text(deck() + OWN_SETS)
    Path("cell.txt").write_text(from_the_manual("*ELSET").replace("RFJAX_", ""))
    for flags in ("", "--region clay"):
        error = fails(f"{SAMPLE} {flags} --template cell.txt --out runs/{{sample}}.inp", capsys)
        assert "the deck has one of that name" in error


@pytest.mark.filterwarnings("ignore:.*are left out")
def test_a_set_of_elements_that_are_no_cells_counts_too(capsys):
    Path("column.inp").write_text(deck() + f"*ELEMENT, TYPE=T2D2, ELSET=E{LABELS[0]}\n999, 1, 2\n")
    Path("cell.txt").write_text(from_the_manual("*ELSET").replace("RFJAX_", ""))
    assert "of that name" in fails(f"{SAMPLE} --template cell.txt --out {{sample}}.inp", capsys)


def test_the_template_for_a_deck_with_parts_lists_each_element_by_its_instance():
    part = f"*Part, name=P\n{deck()}*End Part\n*Assembly\n"
    instances = (
        "*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=P\n2, 0\n*End Instance\n"
    )
    Path("parts.inp").write_text(part + instances + "*End Assembly\n")
    mesh = rf.Mesh.read("parts.inp")
    sampler = rf.sampler(rf.RandomField(rf.Exponential(1.0), names="E"), mesh)
    rf.write_samples("a.inp", sampler, mesh, 0, template=from_the_manual("{label}, {E}"))
    rows = [line.split(", ") for line in Path("a.inp").read_text().splitlines()]
    assert {row[0] for row in rows} == {f"{name}.{label}" for name in "AB" for label in LABELS}
    np.testing.assert_allclose([float(row[1]) for row in rows], sampler.sample(0, 1).ravel())


def test_text_that_a_solver_or_xml_would_misread_is_refused():
    sampler = rf.sampler(rf.RandomField(rf.Exponential(1.0), names="E\x01"), [0.0, 1.0])
    for label in ("a,b", "a\n*STEP", "*STEP"):
        with pytest.raises(ValueError, match="part of its syntax"):
            rf.write_samples(
                "a.inp", sampler, [0, 1], 0, template="{label} {E\x01}", labels=["a", label]
            )
    with pytest.raises(ValueError, match="control character"):
        rf.write_samples("a.vtu", sampler, [0, 1], 0)


def test_a_file_without_element_numbers_says_so_before_a_template_uses_them():
    tags = {"mat_id": [[4, 7]]}
    meshio.Mesh(np.eye(3), [("line", [[0, 1], [1, 2]])], cell_data=tags).write("a.vtu")
    mesh = rf.Mesh.read("a.vtu").region("7")
    sampler = rf.sampler(rf.RandomField(rf.Exponential(1.0), names="E"), mesh)
    with pytest.warns(rf.RandomFieldWarning, match="No element numbers were read"):
        rf.write_samples("a.txt", sampler, mesh, 0, template="{label} {E}")


def test_no_record_outlives_the_files_that_it_vouches_for(capsys):
    for flags in ("--count 5", "--first 5 --count 2", "--seed 1 --count 3"):
        run(f"{SAMPLE} {flags} --out runs/{{sample}}.csv")
    assert sorted(path.name for path in Path("runs").glob("*.json")) == [
        "0-2.csv.json",
        "5-6.csv.json",
    ]
    assert "too many" in fails(f"{SAMPLE} --count 50000000 --out r/{{sample}}.csv", capsys)


@pytest.mark.slow
def test_a_fit_that_is_stopped_goes_on_from_its_finished_layers(monkeypatch):
    y = np.linspace(0.1, 7.9, 40)
    values = 2e4 * np.exp(0.3 * np.sin(3 * y))
    np.savetxt(
        "holes.csv", np.c_[0 * y + 0.5, y, values], delimiter=",", header="x,y,E", comments=""
    )
    command = (
        "fit holes.csv --model site.toml --mesh column.inp --no-posterior --fixed length --out"
    )
    calibration, calls = fit.calibration, []

    def stopping(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return calibration(*arguments, **options)

    monkeypatch.setattr(fit, "calibration", stopping)
    assert main(f"{command} a.toml".split()) == 130
    run(f"{command} a.toml")
    assert len(calls) == 3
    run(f"{command} b.toml")
    assert Path("a.toml").read_text() == Path("b.toml").read_text()
    assert not list(Path().glob("*.json"))


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_calculix_gives_the_settlement():
    Path("cell.txt").write_text(from_the_manual("*ELSET"))
    run(f"{SAMPLE} --template cell.txt --out runs/{{sample}}.inp")
    step = (
        "*NSET, NSET=TOP\n17\n*BOUNDARY\nALL, 1, 1\n1, 2, 2\n2, 2, 2\n*STEP\n*STATIC\n"
        "*CLOAD\n17, 2, -50\n18, 2, -50\n*NODE PRINT, NSET=TOP\nU\n*END STEP\n"
    )
    for k, settlement in enumerate(settlements()):
        Path("job.inp").write_text(f"{deck()}{OWN_SETS}*INCLUDE, INPUT=runs/{k}.inp\n{step}")
        subprocess.run(["ccx", "job"], check=True, capture_output=True)
        assert -float(Path("job.dat").read_text().split()[-2]) == pytest.approx(settlement, 1e-6)
    assert rf.Mesh.read("job.inp").region("RFJAX_E31").labels.tolist() == [31]


def test_opensees_gives_the_settlement():
    probe = subprocess.run(
        [sys.executable, "-c", "import openseespy.opensees"], capture_output=True
    )
    if probe.returncode:
        pytest.skip("OpenSeesPy is not installed, or does not load")
    Path("cell.txt").write_text(from_the_manual("ops."))
    run(f"{SAMPLE} --template cell.txt --out runs/{{sample}}.py")
    script = f"""
import openseespy.opensees as ops
for sample in range(3):
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    for k, y in enumerate({[0.0, *TOPS.tolist()]}):
        for i in (0, 1):
            ops.node(2 * k + i + 1, float(i), y)
            ops.fix(2 * k + i + 1, 1, int(k == 0))
    exec(open(f"runs/{{sample}}.py").read())
    for k, n in enumerate({LABELS}):
        ops.element("quad", n, 2 * k + 1, 2 * k + 2, 2 * k + 4, 2 * k + 3, 1.0, "PlaneStrain", n)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(17, 0.0, -50.0)
    ops.load(18, 0.0, -50.0)
    ops.analysis("Static")
    ops.analyze(1)
    print(-ops.nodeDisp(17, 2))
"""
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    np.testing.assert_allclose(np.array(done.stdout.split()[:3], float), settlements(), rtol=1e-9)


@pytest.mark.slow
def test_the_embankment_in_three_layers_with_boreholes(data):
    soils = {"sand": (2, 35), "clay": (25, 22), "fill": (8, 30)}
    layers = (
        layer(name, ("c", c, 0.3 * c), ("phi", phi, 0.1 * phi), cross="cross = -0.5")
        for name, (c, phi) in soils.items()
    )
    Path("site.toml").write_text("".join(layers))
    path = data / "meshes" / "embankment.msh"
    mesh, fields = rf.Mesh.read(path), rf.read_field("site.toml")
    holes = np.array([(x, y) for x in (10, 30, 50) for y in np.arange(0.2, 20, 0.5)])
    holes, truth = holes[mesh.contains(holes)], {}
    for k, name in enumerate(soils):
        own = holes[mesh.region(name).contains(holes)]
        truth[name] = own, rf.sampler(fields[name], own).sample(k)[0]
    table = np.vstack([np.hstack(pair) for pair in truth.values()])
    np.savetxt("holes.csv", table, delimiter=",", header="x,y,c,phi", comments="")
    run(f"sample site.toml --mesh {path} --observations holes.csv --count 500 --out a.npz")
    samples = np.load("a.npz")["samples"]
    for name, cells in mesh.regions.items():
        cells = cells[::150]
        mean, covariance = rf.krige(
            fields[name], rf.Observations(*truth[name]), mesh.centroids[cells]
        )
        z = (samples[:, cells] - mean) / np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        assert_within_sampling_error(z, 0)
        assert_within_sampling_error(np.mean(z**2, axis=1), 1, bias=0.02)
