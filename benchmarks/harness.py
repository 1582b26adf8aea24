"""Timing a workload beside its baselines."""

import dataclasses
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Each call gets a number near 1 to multiply its parameters by, so that nothing can be reused.
Call = Callable[[float], Any]


@dataclasses.dataclass
class Baseline:
    name: str
    call: Call
    agree: Callable[[Any, Any], str]  # raises unless the two answers agree; returns the evidence
    target: float | None  # the least speed-up or, with `cost`, the largest slow-down
    repeats: int = 5
    copies: int = 1  # how many such calls make the same work as one of ours
    cost: bool = False


@dataclasses.dataclass
class Workload:
    call: Call
    baselines: list[Baseline]


def timed(call: Call, factor: float) -> tuple[float, Any]:
    time.sleep(0.15)  # until the other side's worker threads have stopped spinning
    start = time.perf_counter()
    result = jax.block_until_ready(call(factor))
    return time.perf_counter() - start, result


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def same_eigenvalues(expansion: Any, values: np.ndarray) -> str:
    error = np.abs(np.asarray(expansion.eigenvalues) / np.sort(values)[::-1] - 1).max()
    assert error < 1e-6, f"eigenvalues differ by {error:.1e}"
    return f"eigenvalues to {error:.0e}"


def measure(workload: Workload) -> list[dict[str, Any]]:
    """Ours and a baseline take turns, so that a machine's drift falls on both."""
    first, answer = timed(workload.call, 1.0)
    peak, rows = peak_bytes(), []
    for baseline in workload.baselines:
        evidence = baseline.agree(answer, timed(baseline.call, 1.0)[1])
        ours, theirs = [], []
        for k in range(baseline.repeats):
            ours += [timed(workload.call, 1 + (3 * k + j + 1) / 1000)[0] for j in range(3)]
            theirs.append(timed(baseline.call, 1 + (3 * k + 1) / 1000)[0] * baseline.copies)
        seconds, other = statistics.median(ours), statistics.median(theirs)
        ratio = seconds / other if baseline.cost else other / seconds
        target = baseline.target
        rows.append(
            {
                "baseline": baseline.name,
                "seconds": seconds,
                "baseline_seconds": other,
                "ratio": ratio,
                "cost": baseline.cost,
                "target": target,
                "met": target and (ratio <= target if baseline.cost else ratio >= target),
                "first_call_seconds": first,
                "peak_bytes": peak,
                "agreement": evidence,
            }
        )
    return rows
