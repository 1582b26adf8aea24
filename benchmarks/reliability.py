"""Failure probabilities: how often the stated errors hold, and calls and time beside OpenTURNS.

Run `python -m benchmarks.reliability coverage`, `links` or `peers`.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rfjax as rf

from .problems import PROBLEMS, Problem
from .weakest_links import WEAKEST_LINKS, as_minimum


def _header(second: str) -> None:
    print(f"| problem | {second} | mean over truth | stated error | within two | warned | calls |")
    print("| --- " * 7 + "|")


def _row(name: str, label: str, method: Callable[..., Any], problem: Problem, seeds: int) -> None:
    """Only runs that did not warn count as within two errors. The truth is taken as exact."""
    g, terms, truth, _ = problem
    found, errors, calls, silent = np.zeros((4, seeds))
    for seed in range(seeds):
        result = method(seed, g, terms, progress=False)
        found[seed] = result.probability
        errors[seed] = result.cov
        calls[seed] = result.calls
        silent[seed] = result.converged
    within = np.abs(found - truth) <= 2 * errors * found
    print(
        f"| {name} | {label} | {found.mean() / truth:.2f} | {np.median(errors):.0%} | "
        f"{within @ silent:.0f} of {silent.sum():.0f} | {seeds - silent.sum():.0f} | "
        f"{np.median(calls):,.0f} |",
        flush=True,
    )


def coverage(names: list[str], seeds: int) -> None:
    _header("method")
    for name in names:
        problem = PROBLEMS[name]()
        for method in (rf.reliability.subset, rf.reliability.importance):
            _row(name, method.__name__, method, problem, seeds)


def links(names: list[str], seeds: int) -> None:
    """Importance sampling of weakest links, written both ways."""
    _header("written as")
    for name in names:
        problem = WEAKEST_LINKS[name]()
        _row(name, "columns", rf.reliability.importance, problem, seeds)
        _row(name, "min", rf.reliability.importance, as_minimum(problem), seeds)


def _openturns(problem: Problem, method: str, seed: int) -> tuple[float, int]:
    """It gets the same compiled `g`, in batches, and takes gradients by forward differences."""
    import openturns as ot

    terms, calls = problem.terms, []

    def g(xi: Any) -> np.ndarray:
        calls.append(len(xi))
        return np.asarray(problem.g(np.asarray(xi)))[:, None]

    function = ot.PythonFunction(terms, 1, func_sample=g)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, function.getEvaluation()))
    vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(terms)))
    event = ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)
    ot.RandomGenerator.SetSeed(seed)
    if method == "form":
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([0.0] * terms)
        solver.setMaximumCallsNumber(100 * terms + 1000)
        (algorithm := ot.FORM(solver, event)).run()
        return algorithm.getResult().getEventProbability(), sum(calls)
    algorithm = ot.SubsetSampling(event)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(100)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), sum(calls)


def _rfjax(problem: Problem, method: str, seed: int) -> tuple[float, int]:
    key = [] if method == "form" else [seed]
    result = getattr(rf.reliability, method)(*key, problem.g, problem.terms, progress=False)
    return result.probability, result.calls


def _timed(run: Callable[..., tuple[float, int]], *arguments: Any) -> tuple[float, float, float]:
    start = time.perf_counter()
    return *run(*arguments), time.perf_counter() - start


def peers(names: list[str], repeats: int = 1) -> None:
    """After a warm-up, in turns. Each cell has rfjax's figure and then OpenTURNS'."""
    print(
        "| problem | method | estimate over truth | calls | seconds | speed |\n"
        + "| --- " * 6
        + "|"
    )
    for name in names:
        problem = PROBLEMS[name]()
        for method in ("form", "subset"):
            runs = [
                [_timed(side, problem, method, seed) for side in (_rfjax, _openturns)]
                for seed in range(repeats + 1)
            ]
            ours, theirs = ([*map(statistics.median, zip(*side))] for side in zip(*runs[1:]))
            found, calls, seconds = zip(ours, theirs)
            ratios = " / ".join(f"{x / problem.probability:.2f}" for x in found)
            print(
                f"| {name} | {method} | {ratios} | {calls[0]:,} / {calls[1]:,} | "
                f"{seconds[0]:.2g} / {seconds[1]:.2g} | {seconds[1] / seconds[0]:,.1f}× |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("coverage", "links", "peers"))
    parser.add_argument("--only", nargs="+", choices=[*PROBLEMS, *WEAKEST_LINKS], metavar="NAME")
    parser.add_argument("--seeds", type=int, help="by default 50, and 20 for links")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rf.RandomFieldWarning)  # they are counted
    if arguments.part == "coverage":
        coverage(arguments.only or list(PROBLEMS), arguments.seeds or 50)
    elif arguments.part == "links":
        links(arguments.only or list(WEAKEST_LINKS), arguments.seeds or 20)
    else:
        peers(arguments.only or ["diffusion", "diffusion, 150 terms", "curved", "four branches"])


if __name__ == "__main__":
    main()
