"""The code in the README and the manual runs as it stands, in JAX's default precision."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error

import rfjax as rf
from rfjax._cli.main import main, parser

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted(ROOT.glob("docs/*.md"))
PAGES = [README, *MANUAL]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run_python(page):
    code, names = "\n".join(blocks(page, "python")), {"__name__": "__main__"}
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, str(page), "exec"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in MANUAL if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "rf" in run_python(page)


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_the_readmes_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python(README)
    assert names["samples"].shape == (1000, 200, 2)
    np.testing.assert_allclose(names["updated"].mean(axis=(0, 1)), [0.8, 0.5], atol=0.05)


@pytest.mark.slow
@pytest.mark.jax_defaults
def test_the_readmes_commands_keep_the_spread_of_kriging(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in commands(README):
        assert main(command) == 0
    assert "warning" not in capsys.readouterr().err
    assert blocks(README, "toml") == [Path("site/layers.toml").read_text()]
    mesh, uncertain = rf.Mesh.read("site/layers.msh"), np.load("fields.npz")["samples"]
    fixed = rf.read_sampler("soil.toml", mesh, "site/layers.csv", parameters="fixed")
    samples = np.asarray(fixed.sample(0, len(uncertain)))
    for name, field in rf.read_field("soil.toml", parameters="fixed").items():
        data, cells = rf.read_observations("site/layers.csv", field.names), mesh.regions[name]
        inside = mesh.region(name).contains(data.points)
        data = rf.Observations(data.points[inside], data.values[inside])
        mean, covariance = rf.krige(field, data, mesh.centroids[cells])
        ratios = (samples[:, cells] - mean) ** 2 / np.diagonal(covariance, axis1=1, axis2=2)
        assert_within_sampling_error(ratios.mean(axis=1), 1, bias=0.02)
        # The variance of the layer's average must not fall, within its sampling error.
        known, unknown = (x[:, cells].mean(axis=1).var(axis=0) for x in (samples, uncertain))
        assert (np.log(unknown / known) > -3.5 * np.sqrt(4 / len(samples))).all()

    # Over independent points the soil's scatter averages out, and the doubt about its mean stays.
    far = np.column_stack([1000 + 500.0 * np.arange(400), np.zeros(400)])
    uncertain = rf.sampler(rf.read_field("soil.toml")["sand"], far).sample(0, 500)
    known = uncertain.var(axis=(0, 1)) / len(far)
    assert (uncertain.mean(axis=1).var(axis=0) > 2 * known).all()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_model_files_open(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "model.toml").write_text(text, "utf-8")
        read = rf.read_field(tmp_path / "model.toml")
        read = read.layers if isinstance(read, rf.Strata) else read
        for field in read.values() if isinstance(read, dict) else [read]:
            assert field.names == ("cohesion", "friction_angle")


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rfjax ")]


def test_commands_parse():
    used = {parser().parse_args(command).command for page in PAGES for command in commands(page)}
    assert used == {"demo", "import", "fit", "check", "sample"}


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\(([^)#:]+)[#)]", re.sub("`.*?`", "", page.read_text("utf-8"))
        ):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything_once():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    modules = (rf, rf.pce, rf.plot, rf.reliability)
    names = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    assert sorted(re.findall(r"^\.\. auto\w+:: (\S+)", text, re.M)) == sorted(names)
