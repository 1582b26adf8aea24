"""Time and memory over tenfold steps in size."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import rfjax as rf

from .harness import peak_bytes, timed
from .modes import TERMS

SIZES = {
    "sampler in 2-D": (100_000, 1_000_000),  # scattered points: set-up and 100 samples
    "sampler in 3-D": (100_000, 1_000_000),
    "grid nodes": (1024, 10_000, 102_400),
    "scattered nodes": (300, 3000, 30_000),
    "points streamed": (10_000, 100_000, 1_000_000),  # with 1,000 samples
    "samples streamed": (100, 1000, 10_000),  # at 10,000 points
}
THREE_COMPONENTS = f"""
correlation = {{ kernel = "exponential", length = 0.3, cross = 0.5 }}
component = [
    {{ name = "a", mean = 0, std = 1 }},
    {{ name = "b", mean = 0, std = 1 }},
    {{ name = "c", mean = 0, std = 1 }},
]
discretization = {{ terms = {TERMS} }}
"""


def process_seconds(arguments: list[str], folder: str | None = None) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, cwd=folder)
    return time.perf_counter() - start


def _sampler_step(places: np.ndarray) -> dict[str, Any]:
    extent, lengths = ([60, 20], [10, 0.5]) if places.shape[1] == 2 else ([60, 60, 20], [10, 10, 1])

    def run(factor: float) -> rf.Sampler:
        field = rf.RandomField(rf.Exponential(factor * np.array(lengths)))
        sampler = rf.sampler(field, places * extent)
        for batch in sampler.batches(0, 100):
            batch.block_until_ready()
        return sampler

    method, peak = timed(run, 1.0)[1].report.method, peak_bytes()
    return {"seconds": timed(run, 1.001)[0], "peak_bytes": peak, "solver": method}


def step(series: str, size: int) -> dict[str, Any]:
    rng, square = np.random.default_rng(0), rf.Box([0, 0], [1, 1])
    if series.startswith("sampler"):
        return _sampler_step(rng.random((size, 2 if "2-D" in series else 3)))
    if series.endswith("nodes"):
        nodes = square.grid(round(size**0.5)) if series == "grid nodes" else rng.random((size, 2))

        def build(factor: float) -> rf.Expansion:
            return rf.eole(rf.RandomField(rf.Exponential(0.3 * factor)), nodes, TERMS)

        solver = timed(build, 1.0)[1].report.solver
        return {"seconds": timed(build, 1.001)[0], "peak_bytes": peak_bytes(), "solver": solver}
    points, count = (size, 1000) if series == "points streamed" else (10_000, size)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(THREE_COMPONENTS)
        np.save(Path(folder, "points.npy"), rng.random((points, 2)))
        command = f"-m rfjax sample model.toml --points points.npy --count {count} --out a.npy"
        seconds = process_seconds(command.split(), folder)
        assert np.load(Path(folder, "a.npy"), mmap_mode="r")[-1, -1].all()
    return {"seconds": seconds, "peak_bytes": peak_bytes(resource.RUSAGE_CHILDREN)}
