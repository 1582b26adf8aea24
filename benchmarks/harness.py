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
    repeats: int = 5  # with none, the first calls are compared
    copies: int = 1  # how many such calls make the same work as one of ours
    cost: bool = False  # whether the ratio is our time over the baseline's
    turns: int = 3  # calls of ours for each of the baseline's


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


def same_eigenvalues(ours: Any, theirs: Any) -> str:
    """eigsh can miss a copy of a tied eigenvalue, and then ends with a smaller one."""
    ours, theirs = np.asarray(getattr(ours, "eigenvalues", ours)), np.sort(theirs)[::-1]
    shared = theirs[theirs > ours[-1] * (1 - 1e-6)]
    gaps = np.abs(ours[:, None] / shared - 1)
    error, missed = max(gaps.min(axis=0).max(), gaps.min(axis=1).max()), len(ours) - len(shared)
    assert error < 1e-6 and (ours > theirs * (1 - 1e-6)).all(), f"eigenvalues differ by {error:.1e}"
    return f"eigenvalues to {error:.0e}" + (f"; it misses {missed} tied ones" if missed else "")


def measure(workload: Workload) -> list[dict[str, Any]]:
    """Ours and a baseline take turns, so that a machine's drift falls on both."""
    first, answer = timed(workload.call, 1.0)
    peak, rows = peak_bytes(), []
    for baseline in workload.baselines:
        other_first, other_answer = timed(baseline.call, 1.0)
        evidence = baseline.agree(answer, other_answer)
        ours, theirs = [], []
        for k in range(baseline.repeats):
            ours += [
                timed(workload.call, 1 + (3 * k + j + 1) / 1000)[0] for j in range(baseline.turns)
            ]
            theirs.append(timed(baseline.call, 1 + (3 * k + 1) / 1000)[0] * baseline.copies)
        seconds, other = (
            statistics.median(ours or [first]),
            statistics.median(theirs or [other_first]),
        )
        ratio = seconds / other if baseline.cost else other / seconds
        rows.append(
            {
                "baseline": baseline.name,
                "seconds": seconds,
                "baseline_seconds": other,
                "ratio": ratio,
                "cost": baseline.cost,
                "first_call_seconds": first,
                "peak_bytes": peak,
                "agreement": evidence,
            }
        )
    return rows
