"""How often the truth falls below a stated quantile, on simulated sites with a few boreholes.

    python -m benchmarks.fits.posterior --sites 240 --out build/posterior.jsonl

Each site has its own scales of fluctuation. Its truth, given its data, is worked out here in NumPy
from the true parameters. So each site gives a probability, and not just a hit or a miss. A run
adds to its file, and can be stopped and started again.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import rfjax as rf

LAYOUTS = ((2, 10), (3, 10), (6, 10), (3, 95))  # boreholes, and values in each
FEWER = ((2, 10), (3, 95))  # these get a third as many sites
MARGINALS = ("normal", "lognormal")
STARTS = ("rough", "placeholder")
SPACING = 25.0  # between the boreholes, which are 10 m deep
REGION = np.asarray(rf.Box([3.5, 2.25], [21.5, 7.75]).grid([6, 10]))  # 20 m by 6 m, between two
LEVELS = (1e-3, 0.05, 0.95)
SAMPLES = 20_000
MEAN = 30.0
VARIATION = 0.3


def site(holes: int, count: int, marginal: str, seed: int) -> dict[str, Any]:
    random = np.random.default_rng([holes, count, MARGINALS.index(marginal), seed])
    lengths = np.exp(random.uniform(np.log([10, 0.3]), np.log([80, 4]))) / 2
    points = np.array(
        list(itertools.product(SPACING * np.arange(holes), np.linspace(0.5, 9.5, count)))
    )

    def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(a / lengths, b / lengths))

    z = np.linalg.cholesky(correlation(points, points)) @ random.standard_normal(len(points))
    weights = np.linalg.solve(correlation(points, points), correlation(points, REGION)).T
    centre = weights @ z
    covariance = correlation(REGION, REGION) - weights @ correlation(points, REGION)
    truths = (
        centre + random.standard_normal((SAMPLES, len(REGION))) @ np.linalg.cholesky(covariance).T
    )

    kind = rf.Lognormal if marginal == "lognormal" else rf.Normal
    true = kind(MEAN, VARIATION * MEAN)
    data = rf.Observations(points, np.asarray(true.from_normal(z)))
    start = STARTS[seed % 2]
    guess = np.append(lengths, [MEAN, VARIATION * MEAN]) * np.exp(0.5 * random.standard_normal(4))
    guess = guess if start == "rough" else np.ones(4)
    model = rf.RandomField(rf.Exponential(guess[:2]), marginals=kind(*guess[2:]))

    def shares_below(source: Any) -> dict[str, list[float]]:
        """For a lognormal field the average is the geometric one, as in a cell average."""
        drawn = np.asarray(true.to_normal(rf.sampler(source, REGION).sample(seed, SAMPLES)))[..., 0]
        average = np.quantile(drawn.mean(axis=1), LEVELS)
        least = np.quantile(drawn.min(axis=1), LEVELS)
        return {
            "average": ndtr((average - centre.mean()) / np.sqrt(covariance.mean())).tolist(),
            "minimum": (truths.min(axis=1)[:, None] < least).mean(axis=0).tolist(),
        }

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rf.RandomFieldWarning)
        uncertain = shares_below(rf.posterior(model, data, progress=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rf.RandomFieldWarning)
        fixed = shares_below(rf.calibrate(model, data, progress=False).field.condition(data))
    found = {"posterior": uncertain, "fixed": fixed, "warnings": [str(x.message) for x in caught]}
    return {"case": [holes, count, marginal, seed], "start": start, **found}


def cell(rows: list[dict[str, Any]], parameters: str, quantity: str) -> str:
    """The real failure rate over the stated one, and the coverage of the 90% interval."""
    rare, low, high = np.array([row[parameters][quantity] for row in rows]).T
    ratio = rare / LEVELS[0]
    error = ratio.std() / len(rows) ** 0.5
    digits = 2 if ratio.mean() < 3 else 0
    return f"{ratio.mean():.{digits}f} ± {error:.{digits}f}; {np.mean(high - low):.0%}"


def print_table(rows: list[dict[str, Any]]) -> None:
    groups = {
        f"{holes} holes, {holes * count} values, {marginal}": [
            row for row in rows if row["case"][:3] == [holes, count, marginal]
        ]
        for (holes, count), marginal in itertools.product(LAYOUTS, MARGINALS)
    }
    for start in STARTS:
        groups[f"3 or more holes, {start} starts"] = [
            row for row in rows if row["start"] == start and row["case"][0] >= 3
        ]
    columns = list(itertools.product(("fixed", "posterior"), ("average", "minimum")))
    print("| site | sites | " + " | ".join(map(", ".join, columns)) + " | warned |")
    for name, own in groups.items():
        if own:
            cells = [name, str(len(own)), *(cell(own, *column) for column in columns)]
            print(f"| {' | '.join(cells)} | {sum(bool(row['warnings']) for row in own)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=240, help="for most rows of the table")
    parser.add_argument("--out", type=Path, default=Path("build/posterior.jsonl"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.touch()
    rows = list(map(json.loads, arguments.out.read_text().splitlines()))
    done = {tuple(row["case"]) for row in rows}
    for seed, layout, marginal in itertools.product(range(arguments.sites), LAYOUTS, MARGINALS):
        if (*layout, marginal, seed) not in done and (layout not in FEWER or seed % 3 == 0):
            rows.append(site(*layout, marginal, seed))
            with arguments.out.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    print_table(rows)


if __name__ == "__main__":
    main()
