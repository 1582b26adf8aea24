"""The foundation study of Schöbi and Sudret (2015, section 4), printed beside their figures.

Run it as `python notebooks/foundation_study.py`.
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np
from foundation_model import HALF_WIDTH, Foundation
from threadpoolctl import threadpool_limits

import rfjax as rf

# The paper prints I(0) = 1 m, which would be above the ground.
BOREHOLES = [-4.0, 0.0, 3.0], [-0.5, -1.0, -0.8]
CASES = ("conditional", "unconditional")
PAPER = {
    "mean, mm": ("20.0", "20.5"),
    "std, mm": ("3.0", "3.9"),
    "validation error, %": ("4.4", ""),
    "total index, interface": ("smallest", "largest"),
}
LIMIT = 30.0  # mm


class Runs(NamedTuple):
    xi: np.ndarray
    settlements: np.ndarray


class Study(NamedTuple):
    inputs: rf.pce.Inputs
    training: Runs
    validation: Runs
    surrogate: rf.pce.Surrogate


def interface(case: str) -> rf.Expansion:
    """The height of the boundary between the layers, in 30 variables."""
    field = rf.RandomField(rf.Exponential(5.0), mean=-1.0, std=0.3)
    expansion = rf.eole(field, rf.Box([-HALF_WIDTH], [HALF_WIDTH]).grid(201), terms=30)
    if case != "conditional":
        return expansion
    # The paper's 30 variables keep 90% of the variance that the boreholes leave.
    with warnings.catch_warnings(action="ignore", category=rf.RandomFieldWarning):
        return expansion.condition(rf.Observations(*BOREHOLES))


def inputs_for(model: Foundation, case: str) -> rf.pce.Inputs:
    """The paper's Table 1, in kPa, with the interface at the mesh's columns."""
    return rf.pce.Inputs(
        interface=interface(case).at(model.x),
        upper=rf.Lognormal(5e3, 5e2),
        lower=rf.Lognormal(2e4, 2e3),
        load=rf.Gumbel(100, 20),
    )


def solve(model: Foundation, inputs: rf.pce.Inputs, xi: jax.Array) -> Runs:
    """One finite-element run for each row of the design."""
    heights, *scalars = map(np.asarray, inputs(xi).values())
    with threadpool_limits(1):  # the band is too narrow to share between threads
        settlements = [model.settlement(*run) for run in zip(heights[..., 0], *scalars)]
    return Runs(np.asarray(xi), np.array(settlements))


def study(
    model: Foundation, case: str, runs: int = 300, checks: int = 1000, seed: int = 0
) -> Study:
    """Fit a surrogate to `runs` Latin hypercube runs, and make `checks` more to validate it."""
    inputs, keys = inputs_for(model, case), jax.random.split(jax.random.key(seed))
    training = solve(model, inputs, rf.draw(keys[0], runs, inputs.terms, "latin_hypercube"))
    validation = solve(model, inputs, rf.draw(keys[1], checks, inputs.terms))
    return Study(inputs, training, validation, rf.pce.fit(*training, inputs))


def with_load(result: Study, variation: float) -> rf.pce.Surrogate:
    """The surrogate for a load with another coefficient of variation.

    Settlement is proportional to the load, so the same runs serve once they are rescaled.
    """
    xi, settlements = result.training
    scatter = np.asarray(result.inputs(xi)["load"]) / 100 - 1
    rescaled = settlements * (1 + scatter * variation / 0.2) / (1 + scatter)
    return rf.pce.fit(xi, rescaled, result.inputs)


def spread(surrogate: rf.pce.Surrogate) -> dict[str, str]:
    indices = surrogate.sobol()
    rows = {"mean, mm": f"{surrogate.mean:.2f}", "std, mm": f"{surrogate.std:.2f}"}
    return rows | {f"total index, {n}": f"{s:.3f}" for n, s in zip(indices.names, indices.total)}


def summary(result: Study, samples: int = 10**6) -> dict[str, str]:
    surrogate, direct = result.surrogate, result.validation.settlements
    probability, error = surrogate.exceedance(0, LIMIT, samples)
    share = np.mean(direct > LIMIT)
    share_error = np.sqrt(share * (1 - share) / len(direct))
    return spread(surrogate) | {
        "validation error, %": f"{100 * surrogate.validation_error(*result.validation):.2f}",
        "leave-one-out error, %": f"{100 * surrogate.loo_error:.2f}",
        "terms, degree": f"{len(surrogate.coefficients)}, {surrogate.degree}",
        "95% quantile, mm": f"{surrogate.quantile(0, 0.95, samples):.2f}",
        f"above {LIMIT:g} mm, %": f"{100 * probability:.2f} ± {100 * error:.2f}",
        "validation runs: mean": f"{direct.mean():.2f} ± {direct.std() / len(direct) ** 0.5:.2f}",
        "validation runs: std": f"{direct.std(ddof=1):.2f}",
        f"validation runs: above {LIMIT:g}": f"{100 * share:.1f} ± {100 * share_error:.1f}",
    }


def convergence(refinements: tuple[int, ...], count: int = 20) -> dict[int, np.ndarray]:
    """For each mesh's number of unknowns, the settlement at ξ = 0 and at `count` random inputs."""
    xi, settlements = np.vstack([np.zeros(33), rf.draw(0, count, 33)]), {}
    for model in map(Foundation, refinements):
        settlements[model.unknowns] = solve(model, inputs_for(model, CASES[0]), xi).settlements
    return settlements


def print_convergence(settlements: dict[int, np.ndarray]) -> None:
    finest = settlements[max(settlements)]
    print(f"{'unknowns':>8}{'at ξ = 0, mm':>16}{'largest change to the finest mesh':>36}")
    for unknowns, values in settlements.items():
        print(f"{unknowns:8,}{values[0]:16.3f}{np.abs(values / finest - 1).max():36.2%}")


def print_table(columns: list[dict[str, str]]) -> None:
    """One column of figures for each of `CASES`, with the paper's beside it."""
    print(f"{'':26}" + "".join(f"{case:>15}{'paper':>10}" for case in CASES))
    for name in columns[0]:
        cells = zip(columns, PAPER.get(name, ("", "")))
        print(f"{name:26}" + "".join(f"{c[name]:>15}{paper:>10}" for c, paper in cells).rstrip())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinement", type=int, default=2, help="the mesh; 1 is the coarsest")
    parser.add_argument("--runs", type=int, default=300, help="runs to fit")
    parser.add_argument("--checks", type=int, default=1000, help="runs to validate")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("Mesh convergence, conditional interface")
    print_convergence(convergence((1, 2, 4, 8)))
    model = Foundation(options.refinement)
    print(f"\n{options.runs} + {options.checks} runs per case, {model.unknowns:,} unknowns")
    results = [study(model, case, options.runs, options.checks, options.seed) for case in CASES]
    print_table([summary(result) for result in results])
    print(
        "\nSettlement is proportional to the load, so a load that varies by 20% (the paper's\n"
        "Table 1) alone gives a std of 4.0 mm. The paper's stds and ranking need a steadier load."
    )
    for variation in (0.13, 0.1, 0.0):
        print(f"\nThe same runs with a load that varies by {variation:.0%}")
        print_table([spread(with_load(result, variation)) for result in results])


if __name__ == "__main__":
    main()
