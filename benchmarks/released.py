"""The last release as a baseline. It runs in a process of its own, from git's history."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from .harness import Call

COMMIT = "f2213a5"
ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "build" / COMMIT
_SERVE = """
import importlib, json, sys, jax
jax.config.update("jax_enable_x64", True)
sys.path[:0] = sys.argv[1:3]
module, name, arguments = json.loads(sys.argv[3])
call = getattr(importlib.import_module(module), name)
for line in sys.stdin:
    print(json.dumps(call(*arguments, float(line))), flush=True)
"""


def folder() -> Path:
    if not (FOLDER / "rfjax").is_dir():
        command = ["git", "archive", COMMIT, "rfjax"]
        archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(FOLDER, filter="data")
    return FOLDER


def released(function: Any, *arguments: Any) -> Call:
    """`function(*arguments, factor)` on the release. It takes and returns what JSON holds."""
    job = json.dumps([function.__module__, function.__name__, arguments])
    command = [sys.executable, "-c", _SERVE, str(folder()), str(ROOT), job]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def call(factor: float) -> Any:
        print(factor, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    return call
