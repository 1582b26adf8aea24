"""`rf.update`: how often its stated errors hold, and its calls beside NUTS and parallel-abus.

Run `python -m benchmarks.updating coverage`, `nuts` or `abus`.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rfjax as rf

from . import responses
from .responses import Case

CASES = {
    "linear, 12 readings": lambda: responses.Linear(1000).case,
    "column, 10 readings": responses.column,
    "column, 20 precise readings": functools.partial(responses.column, 20, 0.001),
    "seepage, 25 readings": responses.seepage,
}

Run = Callable[[int], tuple[np.ndarray, int]]  # from a seed to samples of ξ and their calls


def _table(*columns: str) -> None:
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")


def _row(name: str, truth: float, found: list[tuple[float, float, int]]) -> None:
    values, errors, calls = np.transpose(found)
    print(
        f"| {name} | {truth:.4g} | {values.mean():.4g} | {values.std(ddof=1):.2g} | "
        f"{np.median(errors):.2g} | {np.sum(np.abs(values - truth) <= 2 * errors)} of "
        f"{len(values)} | {np.median(calls):,.0f} |",
        flush=True,
    )


def _coverage(
    name: str,
    case: Case,
    seeds: int,
    log_evidence: float,
    mean: tuple[Callable[..., np.ndarray], float],
    limit_states: dict[float, Callable[..., Any]],
) -> None:
    """Each seed has an update of its own, so the errors must cover both steps."""
    rows: dict[tuple[str, float], list[tuple[float, float, int]]] = {}
    for seed in range(seeds):
        update = case.update(seed)
        values = mean[0](update.xi)
        found = {
            ("log evidence", log_evidence): (update.log_evidence, update.log_evidence_error),
            ("mean", mean[1]): (values.mean(), values.std() / update.effective**0.5),
        }
        for key, (value, error) in found.items():
            rows.setdefault(key, []).append((value, error, update.calls))
        for truth, g in limit_states.items():
            for method in (rf.reliability.importance, rf.reliability.subset):
                result = method(seed, g, case.terms, given=update, progress=False)
                row = result.probability, result.cov * result.probability, result.calls
                rows.setdefault((f"`{method.__name__}`", truth), []).append(row)
    for (quantity, truth), found_rows in rows.items():
        _row(f"{name}: {quantity}", truth, found_rows)


def coverage(seeds: int, only: list[str] | None) -> None:
    _table("quantity", "truth", "mean", "scatter", "stated error", "within two", "calls")
    if not only or "linear" in only:
        linear = responses.Linear(100)
        mean = (lambda xi: xi @ linear.ahead), linear.moments(linear.ahead[None])[0][0]
        limit_states = {truth: linear.limit_state(truth) for truth in (1e-4, 1e-6)}
        _coverage("linear", linear.case, seeds, linear.log_evidence, mean, limit_states)
    if not only or "twisted" in only:
        twisted = responses.Twisted(100)
        mean = (
            (lambda xi: twisted.turn(xi) @ twisted.ahead),
            twisted.moments(twisted.ahead[None])[0][0],
        )
        limit_states = {1e-4: twisted.limit_state(1e-4)}
        _coverage("twisted", twisted.case, seeds, twisted.log_evidence, mean, limit_states)
    if not only or "frame" in only:
        frame = responses.frame()
        xi, weights, log_evidence = responses.quadrature(frame)
        mean = responses.upper_is_softer, weights @ responses.upper_is_softer(xi)
        g = jax.jit(lambda xi: xi[:, 1] + 3.1)
        _coverage("frame", frame, seeds, log_evidence, mean, {float(weights @ (g(xi) <= 0)): g})


def _cost(run: Run, seeds: int, summary: Callable[[np.ndarray], np.ndarray]) -> tuple[Any, ...]:
    """The calls, and each run's means and variances of the summary."""
    means, variances, calls = [], [], []
    for seed in range(seeds):
        xi, spent = run(seed)
        values = summary(xi)
        means.append(values.mean(axis=0))
        variances.append(values.var(axis=0))
        calls.append(spent)
    return np.mean(calls), np.array(means), np.mean(variances, axis=0)


def _abus(case: Case, seed: int) -> tuple[np.ndarray, int]:
    """With 1,000 samples a level, and no map from its variables, which are standard normal."""
    from parallel_abus import ERADist, ERANataf, aBUS_SuS

    calls = 0

    def log_likelihood(xi: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return -np.sum(((np.asarray(case.model(xi[None])) - case.values) / case.noise) ** 2) / 2

    variables = ERANataf([ERADist("standardnormal", "PAR", [])], [[1.0]])
    variables.Marginals = case.terms * list(variables.Marginals)
    variables.U2X = lambda xi: xi
    np.random.seed(seed)
    with contextlib.redirect_stdout(None):  # It prints the time of each level.
        levels = aBUS_SuS(1000, 0.1, log_likelihood, variables)[2]
    return levels[-1][:, :-1], calls


def peers(peer: str, seeds: int, only: list[str] | None) -> None:
    """The calls for one error are the calls of a run times its squared error.

    The error is that of the posterior means of the responses and of the first 30 variables, which
    are the coarsest, in posterior stds. It is the scatter between runs, so a peer's bias is free.
    """
    _table("model", "calls", "error", f"{peer}: calls", "error", "ratio at one error")
    for name, make in CASES.items():
        if only and not any(word in name for word in only):
            continue
        case = make()

        def summary(xi: np.ndarray, case: Case = case) -> np.ndarray:
            return np.hstack([case.model(xi), xi[:, :30]])

        def ours(seed: int, case: Case = case) -> tuple[np.ndarray, int]:
            update = (case if peer == "nuts" else case.without_gradient()).update(seed)
            return update.xi, update.calls

        theirs = responses.nuts(case) if peer == "nuts" else functools.partial(_abus, case)
        found = [_cost(run, seeds, summary) for run in (ours, theirs)]
        variances = found[0][2]
        calls = [each[0] for each in found]
        errors = [np.mean(each[1].var(axis=0, ddof=1) / variances) ** 0.5 for each in found]
        ratio = calls[1] * errors[1] ** 2 / (calls[0] * errors[0] ** 2)
        print(
            f"| {name} | {calls[0]:,.0f} | {errors[0]:.3f} | {calls[1]:,.0f} | {errors[1]:.3f} | "
            f"1 to {ratio:,.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("coverage", "nuts", "abus"))
    parser.add_argument("--only", nargs="+", metavar="WORD", help="models with this in their name")
    parser.add_argument("--seeds", type=int, help="by default 20 for coverage, and else 2")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.part == "coverage":
        coverage(arguments.seeds or 20, arguments.only)
    else:
        peers(arguments.part, arguments.seeds or 2, arguments.only)


if __name__ == "__main__":
    main()
