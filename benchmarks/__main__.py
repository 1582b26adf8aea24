"""Run the workloads beside their baselines, and write a table, JSON and a scaling plot."""

import argparse
import importlib.metadata
import json
import os
import platform
import re
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax

from . import scaling
from .harness import measure
from .workloads import FAMILIES, ON_DATA

PACKAGES = ("rfjax", "jax", "numpy", "scipy", "openturns", "gstools", "tinygp")
PACKAGES += ("gstlearn", "gaussianfft", "gpboost", "graphgp")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{package} {importlib.metadata.version(package)}" for package in PACKAGES)
    cpu = name[1] if name else platform.machine()
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def in_own_process(*job: Any) -> Any:
    """So that each first call compiles, and each peak of memory is its own."""
    print(*job, file=sys.stderr)
    command = [sys.executable, "-m", "benchmarks", "--job", json.dumps(job, default=str)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def run_job(name: str, *details: str) -> Any:
    if name in scaling.SIZES:
        return scaling.step(name, int(details[0]))
    return measure(FAMILIES[name][details[0]](*map(Path, details[1:])))


def _times(ratio: float) -> str:
    return f"{ratio:,.{1 if ratio < 99 else 0}f}×"


def _table(header: str, rows: list[list[str]]) -> list[str]:
    names = header.split(",")
    return ["", *(f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *rows))]


def tables(results: dict[str, Any]) -> str:
    summary, details = [], []
    for family, members in results["workloads"].items():
        for rows in zip(*members.values()):  # one for each baseline
            ratios = [row["ratio"] for row in rows]
            figures = (max if rows[0]["cost"] else min)(ratios), statistics.median(ratios)
            summary.append([family, rows[0]["baseline"], *map(_times, figures)])
            details += [
                [
                    f"{family}: {member}",
                    f"{row['seconds']:.3g} s",
                    f"{row['baseline_seconds']:.4g} s",
                    _times(row["ratio"]),
                    f"{row['first_call_seconds']:.1f} s",
                    f"{row['peak_bytes'] / 1e9:.2f} GB",
                    row["agreement"],
                ]
                for member, row in zip(members, rows)
            ]
    lines = [results["machine"], *_table("family,baseline,worst,median", summary)]
    lines += _table("member,rfjax,baseline,ratio,first call,peak,agreement", details)
    lines += ["", "| series | size | time | peak | solver |", "| --- " * 5 + "|"]
    for name, steps in results["scaling"].items():
        lines += [
            f"| {name} | {size:,} | {step['seconds']:.3g} s | {step['peak_bytes'] / 1e9:.2f} GB | "
            f"{step.get('solver', '')} |"
            for size, step in steps.items()
        ]
    return "\n".join(lines) + "\n"


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for name, steps in results["scaling"].items():
        time.loglog(list(steps), [step["seconds"] for step in steps.values()], "o-", label=name)
        memory.semilogx(list(steps), [step["peak_bytes"] / 1e9 for step in steps.values()], "o-")
    time.set(xlabel="size", ylabel="seconds")
    memory.set(xlabel="size", ylabel="peak memory (GB)", ylim=(0, None))
    time.legend()
    figure.suptitle(results["machine"], fontsize=7)
    figure.savefig(path, dpi=100)


def main() -> None:
    parts = [*FAMILIES, "scaling"]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder with the Jura and Halsen tables")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if arguments.job:
        print(json.dumps(run_job(*arguments.job)))
        return

    results: dict[str, Any] = {"machine": machine(), "workloads": {}, "scaling": {}}
    for name in arguments.only:
        if name == "scaling":
            for series, sizes in scaling.SIZES.items():
                results[name][series] = {size: in_own_process(series, size) for size in sizes}
        elif name in ON_DATA and not arguments.data:
            print(f"{name} is left out: it needs --data", file=sys.stderr)
        else:
            data = [arguments.data] if name in ON_DATA else []
            members = {member: in_own_process(name, member, *data) for member in FAMILIES[name]}
            results["workloads"][name] = members
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "results.json").write_text(json.dumps(results, indent=2))
    (arguments.out / "results.md").write_text(tables(results), "utf-8")
    if results["scaling"]:
        plot(results, arguments.out / "scaling.png")
    print(tables(results))


main()
