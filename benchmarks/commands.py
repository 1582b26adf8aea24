"""Whole commands, against those of the first release."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import Baseline, Workload
from .released import ROOT, folder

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


def _run(tree: Path, *arguments: str) -> str:
    """With a cache that is empty when this process starts, and bytecode as an install has it."""
    variables = {"PYTHONPATH": str(tree), "RFJAX_CACHE": str(SCRATCH / "cache")}
    variables["PYTHONDONTWRITEBYTECODE"] = ""
    command = [sys.executable, "-m", "rfjax", *arguments]
    options = {"capture_output": True, "text": True, "check": True}
    return subprocess.run(command, cwd=SCRATCH, env=os.environ | variables, **options).stdout


def _beside_the_release(*arguments: str, repeats: int = 3) -> Workload:
    def agree(ours: str, theirs: str) -> str:
        found = [re.search(r"^\W*length\[x\]\S*\s+(\S+)", text, re.M) for text in (ours, theirs)]
        return f"length {found[0][1]} against {found[1][1]}" if all(found) else "both succeed"

    baseline = Baseline("the release", lambda _: _run(folder(), *arguments), agree, repeats)
    # The release finds no posterior, and the same work is to be compared.
    ours = (*arguments, "--no-posterior") if arguments[0] == "fit" else arguments
    return Workload(lambda _: _run(ROOT, *ours), [baseline])


def start(*arguments: str) -> Workload:
    return _beside_the_release(*arguments)


def again(command: str) -> Workload:
    if command == "demo":
        return _beside_the_release("demo")
    _run(folder(), "demo", "--out", "site")
    return _beside_the_release("fit", "site/boreholes.csv", "--model", "site/slope.toml", "--out=a")


def long_fit(data: Path) -> Workload:
    """One run of each, from a cold start."""
    (SCRATCH / "start.toml").write_text(HALSEN)
    table = str(data.resolve() / "cpt_halsen.csv")
    return _beside_the_release("fit", table, "--model", "start.toml", "--out=a", repeats=0)
