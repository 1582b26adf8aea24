"""Whole commands, against those of the last release and against a script in SciPy."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

import rfjax as rf

from .fits.soundings import commands as real_sites
from .harness import Baseline, Workload
from .released import ROOT, folder

SITES = ("slope", "embankment")
SOUNDINGS = ("oysand", "tiller", "halsen", "imbro")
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


def _rfjax(tree: Path, command: str, *flags: str, cache: str = "") -> Path:
    """Run one of the README's commands, and return its file. Each tree has a model of its own."""
    model = "ours.toml" if tree == ROOT else "theirs.toml"
    site = f"{model} --mesh site/layers.msh --observations site/layers.csv"
    arguments = {
        "fit": f"site/layers.csv --model site/layers.toml --mesh site/layers.msh --out {model}",
        "sample": f"{site} --count 500 --out fields.npz",
        "check": f"{site} --report site.html",
    }[command].split()
    python(tree, "-m", "rfjax", command, *arguments, *flags, cache=cache)
    return SCRATCH / arguments[-1]


def _samples(tree: Path, cache: str = "") -> np.ndarray:
    return np.load(_rfjax(tree, "sample", cache=cache))["samples"]


def _without_posterior(tree: Path, cache: str = "") -> np.ndarray:
    """The fit and the samples, which share a cache."""
    cache = cache or tempfile.mkdtemp(dir=SCRATCH)
    _rfjax(tree, "fit", "--no-posterior", cache=cache)
    return _samples(tree, cache)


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


def _same_estimates(*files: Path) -> str:
    """Both must also hold a posterior for each layer."""
    for file in files:
        model = tomllib.loads(file.read_text())
        assert sum("missing" not in x for x in model["posterior"]) == len(model["layer"])
    ours, theirs = (ravel_pytree(rf.read_field(file, parameters="fixed"))[0] for file in files)
    shift = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1))
    assert shift < 0.01, shift
    return f"estimates to {shift:.0e}"


def _same_reports(*pages: str) -> str:
    """The figures, and the shares of the readings in the intervals that the other holes predict."""
    figures = [page.count("<img") for page in pages]
    row = r"<td>all</td><td>[\d,]+</td><td>(\d+)%</td><td>(\d+)%</td>"
    ours, theirs = (np.array(re.findall(row, page), int) for page in pages)
    shift = np.abs(ours - theirs).max()
    assert figures[0] == figures[1] and shift <= 3, (figures, shift)
    return f"{figures[0]} figures; coverage within {shift} points"


def _against_release(run: Callable[[Path], Any], agree: Any, repeats: int = 2) -> Workload:
    release = Baseline("the release", lambda _: run(folder()), agree, repeats, turns=1)
    return Workload(lambda _: run(ROOT), [release])


def _write_fitted_site(site: str, data: Path) -> None:
    _write_site(site, data)
    for tree in (ROOT, folder()):
        _rfjax(tree, "fit")


def fit(site: str, data: Path) -> Workload:
    """With the posterior and the cross-validation."""
    _write_site(site, data)
    return _against_release(lambda tree: _rfjax(tree, "fit"), _same_estimates)


def sample(site: str, data: Path) -> Workload:
    _write_fitted_site(site, data)
    return _against_release(_samples, _same_fields)


def report(site: str, data: Path) -> Workload:
    _write_fitted_site(site, data)
    return _against_release(lambda tree: _rfjax(tree, "check").read_text("utf-8"), _same_reports)


def first_run(site: str, data: Path) -> Workload:
    """The fit and the samples without a posterior, which is what the script does."""
    _write_site(site, data)
    workload = _against_release(_without_posterior, _same_fields, repeats=1)
    workload.baselines.append(Baseline("a SciPy script", _script, _same_fields, repeats=0))
    return workload


def edited(site: str, data: Path) -> Workload:
    """The same with a warm cache, after the table has lost five rows."""
    _write_site(site, data)

    def run(tree: Path) -> np.ndarray:
        return _without_posterior(tree, cache="ours" if tree == ROOT else "theirs")

    run(ROOT)
    run(folder())
    table = SCRATCH / "site" / "layers.csv"
    lines = table.read_text().splitlines(keepends=True)
    del lines[len(lines) // 10 :: len(lines) // 5]
    table.write_text("".join(lines))
    return _against_release(run, _same_fields, repeats=0)


def soundings(site: str, data: Path) -> Workload:
    """`rfjax fit --column` on a real site, with the posterior and the cross-validation."""
    imported, fitted = real_sites(data.resolve())[site]
    if imported:
        python(ROOT, "-m", "rfjax", "import", *imported, "--out", "site.csv")

    def agree(*texts: str) -> str:
        """The release takes a noise in the values' units, so only the predictions compare."""
        ours, theirs = (int(re.findall(r"^all +[\d,]+ +\d+% +(\d+)%", x, re.M)[0]) for x in texts)
        assert abs(ours - 90) < abs(theirs - 90) + 3, (ours, theirs)
        return f"{ours}% and {theirs}% in the 90% intervals"

    def run(tree: Path) -> str:
        flags = ["--out", "soil.toml", *["--verbose"] * (tree == ROOT)]
        return python(tree, "-m", "rfjax", "fit", *fitted, *flags)

    return _against_release(run, agree, repeats=0)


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

    def run(tree: Path) -> str:
        return python(tree, *command, "--no-posterior", *["--verbose"] * (tree == ROOT))

    return _against_release(run, agree, repeats=0)
