"""rfjax's sparse fit against OpenTURNS' LARS chaos, on the same design and candidate basis.

Run it as `python benchmarks/chaos.py`. OpenTURNS gets the corrected leave-one-out criterion and
the fastest of its three least-squares decompositions. Times are medians over the designs.
Errors are mean squares over the variance on fresh runs, as geometric means over the designs.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import openturns as ot
import scipy.special

import rfjax as rf

CHECKS = 5000


class Problem(NamedTuple):
    name: str
    model: Callable[[np.ndarray], np.ndarray]
    variables: int
    runs: int
    degree: int
    polynomials: str = "hermite"


def uniform(xi: np.ndarray) -> np.ndarray:
    return scipy.special.erf(xi / np.sqrt(2))


def ishigami(xi: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * uniform(xi).T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def lognormal(xi: np.ndarray) -> np.ndarray:
    return np.exp(xi @ (0.3 / np.arange(1, xi.shape[1] + 1)))


def foundation() -> Callable[[np.ndarray], np.ndarray]:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "notebooks"))
    import foundation_study as study

    model = study.Foundation(refinement=1)
    inputs = study.inputs_for(model, "conditional")
    return lambda xi: study.solve(model, inputs, xi).settlements


def fit_rfjax(problem: Problem, xi: np.ndarray, y: np.ndarray) -> Callable[..., Any]:
    return rf.pce.fit(xi, y, degree=problem.degree, polynomials=problem.polynomials)


def fit_openturns(problem: Problem, xi: np.ndarray, y: np.ndarray, method: str) -> Any:
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", method)
    m, hermite = problem.variables, problem.polynomials == "hermite"
    family, marginal, to_inputs = (
        (ot.HermiteFactory(), ot.Normal(), np.asarray)
        if hermite
        else (ot.LegendreFactory(), ot.Uniform(), uniform)
    )
    order = ot.LinearEnumerateFunction(m)
    size = order.getBasisSizeFromTotalDegree(problem.degree)
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(to_inputs(xi)),
        ot.Sample(y[:, None]),
        ot.JointDistribution([marginal] * m),
        ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory([family] * m, order), size),
        ot.LeastSquaresStrategy(
            ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        ),
    )
    algorithm.run()
    surrogate = algorithm.getResult().getMetaModel()
    return lambda xi: np.ravel(surrogate(to_inputs(xi)))


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def compare(problem: Problem, designs: int) -> None:
    def runs(seed: int, count: int, design: str) -> tuple[np.ndarray, np.ndarray]:
        xi = np.asarray(rf.draw(seed, count, problem.variables, design))
        return xi, problem.model(xi)

    check_xi, check_y = runs(0, CHECKS, "monte_carlo")
    warm_up = runs(1, problem.runs, "latin_hypercube")
    first, _ = timed(fit_rfjax, problem, *warm_up)
    method = min(
        ("Cholesky", "QR", "SVD"), key=lambda m: timed(fit_openturns, problem, *warm_up, m)[0]
    )
    fits = fit_rfjax, functools.partial(fit_openturns, method=method)
    seconds, errors = np.empty((2, designs, 2))
    for i in range(designs):
        data = runs(2 + i, problem.runs, "latin_hypercube")
        for j, fit in enumerate(fits):
            seconds[i, j], surrogate = timed(fit, problem, *data)
            errors[i, j] = np.mean((np.asarray(surrogate(check_xi)) - check_y) ** 2) / check_y.var()
    (ours, theirs), error = np.median(seconds, axis=0), np.exp(np.log(errors).mean(axis=0))
    print(
        f"{problem.name}: {problem.variables} variables, {problem.runs} runs, degree "
        f"{problem.degree}\n"
        f"  rfjax      {ours:7.3f} s   error {error[0]:.2e}   (first call {first:.2f} s)\n"
        f"  OpenTURNS  {theirs:7.3f} s   error {error[1]:.2e}   ({method})\n"
        f"  {theirs / ours:.1f} times as fast, {error[0] / error[1]:.2f} times the error, as "
        f"accurate or more on {np.sum(errors[:, 0] <= errors[:, 1])} of {designs} designs",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=15, help="designs per problem")
    designs = parser.parse_args().designs
    jax.config.update("jax_enable_x64", True)
    ot.Log.Show(ot.Log.ERROR)
    settlement = foundation()
    for problem in (
        Problem("foundation", settlement, 33, 300, 2),
        Problem("foundation", settlement, 33, 300, 3),
        Problem("lognormal", lognormal, 10, 200, 4),
        Problem("Ishigami", ishigami, 3, 100, 12, polynomials="legendre"),
    ):
        compare(problem, designs)


if __name__ == "__main__":
    main()
