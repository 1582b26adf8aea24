"""Time the main jobs on JAX's default device, and check their answers.

Each workload runs in a process of its own, so that a failure ends only that one.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

# The peers need room on the card too, and graphgp needs most of it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.92")

from .measure import machine, measure
from .workloads import WORKLOADS

HEADER = [
    "workload",
    "precision",
    "seconds",
    "first call",
    "peak",
    "CPU",
    "of the limit",
    "peers",
    "answers",
]


def line(row: dict[str, Any]) -> str:
    def shown(key: str, form: str) -> str:
        return form.format(row[key]) if row.get(key) else ""

    peers = [f"{x['name']} {x['ratio']:.3g}×" for x in row.get("peers", [])]
    cells = [
        row["name"],
        row.get("precision", ""),
        shown("seconds", "{:.3g}"),
        shown("first_call_seconds", "{:.3g} s"),
        shown("peak_gigabytes", "{:.1f} GB"),
        shown("cpu_ratio", "{:.3g}×"),
        shown("share_of_limit", "{:.0%}"),
        "; ".join(peers),
        "; ".join([*row.get("checks", []), *(f"FAILED: {x}" for x in row["failures"])]),
    ]
    return f"| {' | '.join(cells)} |"


def run_apart(name: str, options: list[str], about: dict[str, Any]) -> Any:
    """The workload's rows as they come, and one more if its process fails."""
    command = [sys.executable, "-m", __package__, *options, "--job", json.dumps([name, about])]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield from (json.loads(text) for text in process.stdout if text.startswith('{"name"'))
    if process.returncode:
        yield {"name": name, "failures": [f"its process ended with status {process.returncode}"]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--small", action="store_true", help="small sizes, as without a GPU")
    parser.add_argument("--no-cpu", action="store_true", help="leave the CPU out, for tuning")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks/devices.json"))
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        name, about = arguments.job
        for row in measure(WORKLOADS[name], about, not arguments.no_cpu):
            print(json.dumps(row), flush=True)
        return

    started = time.perf_counter()
    about = machine(arguments.small)
    print(about["description"], "", sep="\n")
    print(f"| {' | '.join(HEADER)} |\n{'| --- ' * len(HEADER)}|", flush=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in arguments.only:
        for row in run_apart(name, ["--no-cpu"] * arguments.no_cpu, about):
            rows.append(row)
            print(line(row), flush=True)
            arguments.out.write_text(json.dumps({"machine": about, "rows": rows}, indent=2))
    print(f"\n{time.perf_counter() - started:.0f} s in all; wrote {arguments.out}")
    if any(row["failures"] for row in rows):
        raise SystemExit("Some workloads failed, or gave other answers than their references.")


main()
