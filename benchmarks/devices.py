"""Time the build, the gradient and batch sampling on each kind of device that is present.

Run `python -m benchmarks.devices`. Compiling and the copy back to the host are timed apart.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import rfjax as rf

from .workloads import NODES, POINTS, SQUARE, TERMS, bivariate


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def row(name: str, function: Callable[..., Any], inputs: Callable[[int], tuple[Any, ...]]) -> str:
    start = time.perf_counter()
    compiled = eqx.filter_jit(function).lower(*inputs(0)).compile()  # type: ignore[attr-defined]
    compiling, runs, copies = time.perf_counter() - start, [], []
    for k in range(4):
        arguments, start = jax.block_until_ready(inputs(k)), time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        runs.append(time.perf_counter() - start)
        copies.append(seconds(lambda result=result: jax.device_get(result)))
    run, copy = statistics.median(runs[1:]), statistics.median(copies[1:])
    return f"{name} | {compiling:.2f} s | {run:.4f} s | {copy:.4f} s |"


def rows(batch_sizes: list[int]) -> list[str]:
    def build(field: rf.RandomField) -> rf.Expansion:
        return rf.eole(field, NODES.copy(), TERMS)

    def fresh(k: int) -> tuple[rf.RandomField]:
        return (bivariate(1 + k / 1000),)

    gradient = eqx.filter_value_and_grad(lambda field: rf.mean_error(build(field), SQUARE).trace())
    kept = build(bivariate(1.0)).at(POINTS)
    return [row("build", build, fresh), row("value and gradient", gradient, fresh)] + [
        row(
            f"{count:,} samples",
            lambda kept, key, count=count: kept.sample(key, count),
            lambda k: (kept, jax.random.key(k)),
        )
        for count in batch_sizes
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[10, 100, 1000])
    sizes = parser.parse_args().batch_sizes
    devices = {
        device.device_kind: device for device in (jax.devices("cpu")[0], *jax.local_devices()[::-1])
    }
    if len(devices) == 1:
        print("No accelerator was found, so only the CPU is timed.")
    print("| device | precision | work | compile | run | copy to host |\n" + "| --- " * 6 + "|")
    for kind, device in devices.items():
        for dtype in (np.float32,) if device.platform == "tpu" else (np.float32, np.float64):
            with jax.default_device(device), jax.enable_x64(dtype == np.float64):
                for line in rows(sizes):
                    print(f"| {kind} | {dtype.__name__} | {line}", flush=True)


if __name__ == "__main__":
    main()
