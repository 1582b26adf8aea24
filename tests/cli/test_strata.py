"""Strata from a table's column of layers: the fit, the model file and the samples."""

import csv
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import assert_within_sampling_error
from scipy.special import ndtr

import rfjax as rf
from rfjax._cli.main import main
from rfjax._formats.models.model import read_model
from rfjax._formats.tables.table import read_table
from rfjax._formats.tables.table_cells import Layout
from rfjax._site.boundaries import bounds_by_bottom, bounds_on_bottoms, layers_in_order

LAYERS = "".join(
    f"[[layer]]\nname = '{name}'\ncorrelation = {{ kernel = 'exponential', length = [9, 1] }}\n"
    f"component = [{{ name = 'qc', mean = {mean}, std = 1 }}]\n"
    f"output = [{{ name = 'su', of = 'qc', factor = {factor} }}]\n"
    for name, mean, factor in [("soft clay", 10, 3), ("sand", 40, 0), ("rock", 90, 5)]
)
FIELD = """[[bottom]]
of = 'soft clay'
correlation = { kernel = 'exponential', length = 10 }
component = [{ name = 'level', mean = -4, std = 1 }]
"""
LEVEL = "[[bottom]]\nof = 'sand'\nlevel = -8\n"
SAMPLE = "sample site.toml --points points.csv --seed 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(LAYERS + FIELD + LEVEL)
    Path("points.csv").write_text("x,y\n0,-4.9\n0,-5.5\n50,-4\n50,-9\n")


def run(command):
    assert main(command.split()) == 0


def fails(command, capsys):
    assert main(command.split()) == 1
    return capsys.readouterr().err


def write_holes(logs, step=1.0):
    """Each log has a letter for each row's layer, from the top down. Holes are 10 m apart."""
    random = np.random.default_rng(0)
    rows = [
        f"H{k},{10 * k},{-step * (i + 1)},{name},{(1 + ord(name) % 7) * random.lognormal(0, 0.2)}"
        for k, log in enumerate(logs)
        for i, name in enumerate(log)
    ]
    Path("holes.csv").write_text("\n".join(["hole,x,y,layer,qc", *reversed(rows)]))
    return read_table("holes.csv", ["qc"], Layout(), None, ["layer"])


def test_each_hole_bounds_each_bottom():
    """H1 lacks b, H2 stops in it, and H3 stops above it."""
    table = write_holes(["aabbcc", "aaaccc", "abb", "aa"])
    assert layers_in_order(table) == ["a", "b", "c"]
    first, second = (
        sorted(zip(x.points[:, 0], x.values[:, 0], x.censored[:, 0]))
        for x in bounds_on_bottoms(table, "abc")
    )
    assert first == [
        *((0, -3, 1), (0, -2, -1), (10, -4, 1), (10, -3, -1)),
        *((20, -2, 1), (20, -1, -1), (30, -2, -1)),
    ]
    assert second == [(0, -5, 1), (0, -4, -1), (10, -4, 1), (20, -3, -1)]


@pytest.mark.parametrize("names", ["Ab", "bA"])
def test_two_rows_at_one_level_give_the_boundary_and_need_no_value(names):
    logged = "".join(f"0,-2.5,{name},\n" for name in names)
    Path("holes.csv").write_text(f"x,y,layer,qc\n0,-1,a,2\n{logged}0,-4,b,9\n")
    table = read_table("holes.csv", ["qc"], Layout(), None, ["layer"])
    [bounds] = bounds_on_bottoms(table, layers_in_order(table))
    assert bounds.values.tolist() == [[-2.5]] and not bounds.censored.any()


def test_an_inclined_hole_bounds_the_bottom_at_each_rows_own_place():
    Path("holes.csv").write_text("hole,x,y,layer,qc\nA,0,-1,a,2\nA,1.5,-5,a,3\nA,1.7,-5.5,b,9\n")
    table = read_table("holes.csv", ["qc"], Layout(), None, ["layer"])
    [x] = bounds_on_bottoms(table, "ab")
    assert np.hstack([x.points, x.values, x.censored]).tolist() == [[1.5, -5, -1], [1.7, -5.5, 1]]


def test_one_name_for_two_holes_is_refused(capsys):
    Path("holes.csv").write_text("hole,x,y,layer,qc\nA,0,-5,soft clay,10\nA,80,-6,sand,40\n")
    error = fails(f"{SAMPLE} --observations holes.csv --out a.npz", capsys)
    assert re.search("line 2.*line 3.*80 apart.*name of its own", error)


def test_a_hole_that_contradicts_a_fixed_level_is_named():
    rows = "A,0,-7,sand,40\nB,9,-8.5,sand,40\nC,20,-7.5,rock,90\n"
    Path("holes.csv").write_text(f"hole,x,y,layer,qc\n{rows}")
    table = read_table("holes.csv", ["qc"], Layout(), None, ["layer"])
    with pytest.warns(rf.RandomFieldWarning, match="'sand' at -8, .* elsewhere: B, C"):
        bounds_by_bottom(table, read_model("site.toml"))


def test_layers_that_share_no_hole_go_by_their_levels():
    assert layers_in_order(write_holes(["aaaybb", "axxbbb"])) == ["a", "x", "y", "b"]


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        (["aaabbb", "aaabbb", "bbbaaa"], "order.*'a' lies on 'b' in H1, H0.*one name"),
        (["aaabbb", "bbbccc", "cccaaa"], "'c' lies on 'a' in H2.*one order"),
        (["aaabbb", "aabbaa"], "comes back.*\n  H1: a, b, a\n.*name of its own"),
        (["aaaxbbb", "aaabbb", "aaxxbbb"], "5 values.*\n  x: 3, in H2, H0\n.*above or below"),
        (["aaaaa", "aaaaa"], "needs a column 'layer'.*drop --strata"),
        (["aaaaabbbbb", "aaaaabbbbb"], "bottom of 'a' needs holes at 3 places.*H1, H0.*--model"),
    ],
)
def test_logs_that_give_no_strata_are_refused_with_the_holes_and_the_cure(logs, message, capsys):
    write_holes(logs)
    assert re.search(message, fails("fit holes.csv --column qc --strata --out a.toml", capsys))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYERS + FIELD, "'sand' has no bottom"),
        (LAYERS + FIELD + LEVEL.replace("sand", "rock"), "the last layer none"),
        (LAYERS + FIELD + LEVEL + "correlation = 1", "unknown key 'correlation'"),
        (LAYERS.replace("name = 'sand'", "region = 'sand'") + FIELD, "every one a name"),
        (re.sub("(?m)^name", "region", LAYERS) + LEVEL, "it is for strata"),
    ],
)
def test_bad_strata_in_a_model_file_are_named(text, message):
    Path("site.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        rf.read_field("site.toml")


def test_holes_in_another_order_than_the_model_are_refused(capsys):
    Path("holes.csv").write_text("hole,x,y,layer,qc\nB7,0,-1,sand,40\nB7,0,-2,soft clay,10\n")
    error = fails(f"{SAMPLE} --observations holes.csv --out a.npz", capsys)
    assert "B7: sand, soft clay" in error and "not the depth" in error


@pytest.mark.slow
def test_samples_hold_their_layers_in_every_format(capsys):
    """The hole stops in the clay, at -5."""
    Path("holes.csv").write_text("x,y,layer,qc\n0,-1,Soft Clay,11\n0,-5,soft clay,\n")
    command = f"{SAMPLE} --observations holes.csv"
    run(f"{command} --count 2000 --out a.npz")
    assert re.search(r"sand: qc +40 +(40|39\.9)", capsys.readouterr().out)
    saved = np.load("a.npz")
    samples, layers = saved["samples"], saved["layer"]
    assert saved["strata"].tolist() == list(rf.read_field("site.toml").layers)
    assert (layers[:, [0, 3]] == [0, 2]).all()
    assert_within_sampling_error(layers[:, 1:3] == 0, [ndtr(-1.5) / ndtr(-1), 0.5], bias=0.005)
    np.testing.assert_allclose(samples[..., 1], samples[..., 0] * np.array([3, 0, 5])[layers])
    sampler = rf.read_sampler("site.toml", saved["points"], "holes.csv")
    np.testing.assert_allclose(sampler(saved["xi"]), samples)
    assert np.array_equal(sampler.layers(saved["xi"]), layers)

    names = saved["strata"][layers[:2]].ravel().tolist()
    write = {"result": sampler, "where": saved["points"], "key": 3, "count": 2}
    for name in ("a.csv", "a.npy", "{sample}.vtu"):
        rf.write_samples(name, **write)
    rf.write_samples("a.txt", **write, template="{sample} {layer}")
    with open("a.csv") as file:
        assert [row["layer"] for row in csv.DictReader(file)] == names
    assert [line[2:] for line in Path("a.txt").read_text().splitlines()] == names
    assert np.array_equal(meshio.read("1.vtu").point_data["layer"], layers[1])
    np.testing.assert_allclose(np.load("a.npy"), samples[:2])


@pytest.mark.slow
def test_a_fit_finds_a_dipping_boundary_and_its_samples_honour_the_holes(capsys):
    logs = ["a" * (4 + k) + "e" * (10 - k) for k in range(6)] + ["a" * 8]
    table = write_holes(logs, 0.5)
    run("fit holes.csv --column qc --strata --out site.toml")
    assert "6 pass it, 1 end above it" in capsys.readouterr().out
    between = [[x, -2.25 - x / 20 + offset] for offset in (0.75, -0.75) for x in (5, 25, 45)]
    sampler = rf.read_sampler("site.toml", np.vstack([table.points, between]), "holes.csv")
    layers = np.asarray(sampler.layers(rf.draw(0, 300, sampler.terms)))
    assert (layers[:, :-6] == (table.tags == "e")).all()
    assert np.mean(layers[:, -6:] == np.repeat([0, 1], 3)) > 0.9


@pytest.mark.slow
def test_a_model_gives_each_layer_its_start_and_keeps_a_bottom(capsys):
    write_holes(["aaaabbbcc", "aaabbbbcc", "aaaaabbcc", "aaaabbbcc"])
    start = """correlation = { kernel = 'nugget' }
    component = [{ name = 'qc', mean = 1, std = 1 }]
    output = [{ name = 'su', of = 'qc', factor = 2 }]"""
    Path("start.toml").write_text(start)
    run("fit holes.csv --model start.toml --strata --no-posterior --out a.toml")
    text = Path("a.toml").read_text()
    Path("a.toml").write_text(
        re.sub(r'(?s)of = "b".*?(?=\[\[output)', 'of = "b"\nlevel = -7.5\n', text)
    )
    run("fit holes.csv --model a.toml --no-posterior --out b.toml")
    site = rf.read_field("b.toml")
    means = [float(field.mean[0]) for field in site.layers.values()]
    np.testing.assert_allclose(means, [1 + ord(name) % 7 for name in "abc"], rtol=0.2)
    assert site.bottoms[1] == -7.5 and abs(site.bottoms[0].mean[0] + 4.5) < 0.5


@pytest.mark.slow
def test_the_logs_of_woolwich_need_one_order(data, capsys):
    run(f"import {data}/soundings/woolwich.ags --out site.csv")
    error = fails("fit site.csv --column spt_n --strata --out a.toml", capsys)
    assert "BH102: MADE GROUND, CLAY, PEAT, CLAY, SAND and GRAVEL, CHALK" in error
