"""Whole commands, against those of the last release and against a script in SciPy."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rfjax as rf

from .harness import Baseline, Call, Workload
from .released import ROOT, folder

SITES = ("slope", "embankment")
FILL = """
[[layer]]
region = "fill"
correlation = { kernel = "exponential", scale_of_fluctuation = [8.0, 1.5], cross = -0.3 }
component = [
    { name = "cohesion", distribution = "lognormal", mean = 10.0, std = 3.0 },
    { name = "friction_angle", distribution = "lognormal", mean = 30.0, std = 3.0 },
]
"""
HALSEN = """
[correlation]
kernel = "exponential"
length = [2.0, 2.0, 0.3]
cross = 0.2

[[component]]
name = "qc"
distribution = "lognormal"
mean = 1.0
std = 0.3
noise = 0.02

[[component]]
name = "fs"
distribution = "lognormal"
mean = 12.0
std = 4.0
noise = 0.3

[fit]
tied = [["length[x]", "length[y]"]]
"""
_SCRATCH = tempfile.TemporaryDirectory()
SCRATCH = Path(_SCRATCH.name)


def python(tree: Path, *arguments: str, cache: str = "") -> str:
    """Run Python on this tree, with bytecode as if installed. By default the cache is empty."""
    variables = {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    variables["RFJAX_CACHE"] = str(SCRATCH / cache) if cache else tempfile.mkdtemp(dir=SCRATCH)
    options = {"capture_output": True, "text": True, "check": True, "cwd": SCRATCH}
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | variables, **options
    ).stdout


def _write_site(name: str, data: Path) -> None:
    """The README's slope, or an embankment of three layers with six simulated boreholes."""
    python(ROOT, "-m", "rfjax", "demo", "--out", "site")
    python(folder(), "-m", "compileall", "-q", str(folder()), str(ROOT / "rfjax"))
    if name == "slope":
        return
    site = SCRATCH / "site"
    shutil.copy(data / "meshes" / "embankment.msh", site / "layers.msh")
    (site / "layers.toml").write_text((site / "layers.toml").read_text() + FILL)
    mesh = rf.Mesh.read(site / "layers.msh")
    across, levels = np.quantile(mesh.points, [0, 1], axis=0).T
    holes = [(x, y) for x in np.linspace(*across, 10)[2:-2] for y in np.arange(*levels, 0.2) + 0.07]
    tables = []
    for seed, (region, field) in enumerate(rf.read_field(site / "layers.toml").items()):
        points = np.array(holes)[mesh.region(region).contains(holes)]
        tables.append(np.hstack([points, rf.sampler(field, points).sample(seed)[0]]))
    header = "Simulated boreholes\nx,y,cohesion,friction_angle"
    np.savetxt(site / "layers.csv", np.vstack(tables), "%.6g", ",", header=header, comments="")


def _fit_and_sample(tree: Path, *flags: str, cache: str = "") -> np.ndarray:
    """The README's two commands."""
    files = "site/layers.csv", "--mesh", "site/layers.msh"
    cache = cache or tempfile.mkdtemp(dir=SCRATCH)
    fit = "fit", *files, "--model", "site/layers.toml", "--out", "soil.toml", *flags
    sample = (
        "sample",
        "soil.toml",
        "--observations",
        *files,
        "--count",
        "500",
        "--out",
        "fields.npz",
    )
    for command in (fit, sample):
        python(tree, "-m", "rfjax", *command, cache=cache)
    return np.load(SCRATCH / "fields.npz")["samples"]


def _script(_: float) -> np.ndarray:
    python(ROOT, str(ROOT / "benchmarks" / "scipy_script.py"), "site", "fields.npy")
    return np.load(SCRATCH / "fields.npy")


def _same_fields(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Sampling alone gives the means a difference of 0.06 stds, and the stds a ratio of 1."""
    ours, theirs = np.log(ours), np.log(theirs)
    std = ours.std(axis=0)
    shift = np.sqrt(np.mean(((ours.mean(axis=0) - theirs.mean(axis=0)) / (std + 1e-6)) ** 2))
    ratio = std.mean() / theirs.std(axis=0).mean()
    assert shift < 0.15 and 0.95 < ratio < 1.15, (shift, ratio)
    return f"means {shift:.2f} stds apart; stds in the ratio {ratio:.3f}"


def _release(call: Call, repeats: int = 2) -> Baseline:
    return Baseline("the release", call, _same_fields, repeats, turns=1)


def first_run(site: str, data: Path) -> Workload:
    _write_site(site, data)
    script = Baseline("a SciPy script", _script, _same_fields, repeats=0)
    release = _release(lambda _: _fit_and_sample(folder()), repeats=1)
    return Workload(lambda _: _fit_and_sample(ROOT, "--no-posterior"), [release, script])


def edited(site: str, data: Path) -> Workload:
    """The cache is warm, and the table has lost five rows."""
    _write_site(site, data)

    def ours(_: float) -> np.ndarray:
        return _fit_and_sample(ROOT, "--no-posterior", cache="ours")

    def theirs(_: float) -> np.ndarray:
        return _fit_and_sample(folder(), cache="theirs")

    ours(1)
    theirs(1)
    table = SCRATCH / "site" / "layers.csv"
    lines = table.read_text().splitlines(keepends=True)
    del lines[len(lines) // 10 :: len(lines) // 5]
    table.write_text("".join(lines))
    return Workload(ours, [_release(theirs, repeats=0)])


def posterior(data: Path) -> Workload:
    """The release has no posterior, so its stds are a little smaller."""
    _write_site("slope", data)
    return Workload(
        lambda _: _fit_and_sample(ROOT), [_release(lambda _: _fit_and_sample(folder()), 0)]
    )


def long_fit(data: Path) -> Workload:
    (SCRATCH / "start.toml").write_text(HALSEN)
    table = str(data.resolve() / "cpt_halsen.csv")
    command = "-m", "rfjax", "fit", table, "--model", "start.toml", "--out", "soil.toml"

    def agree(*texts: str) -> str:
        rows = (re.findall(r"^(\w+\[\w+\]) +(\S+) +([\d.e-]+) ", text, re.M)[:10] for text in texts)
        ours, theirs = (np.array([row[1:] for row in each], float) for each in rows)
        shift = np.max(np.abs(ours[:, 0] - theirs[:, 0]) / theirs[:, 1])
        assert shift < 1
        return f"estimates within {shift:.1f} standard errors"

    baseline = Baseline("the release", lambda _: python(folder(), *command), agree, repeats=0)
    return Workload(lambda _: python(ROOT, *command, "--no-posterior"), [baseline])
