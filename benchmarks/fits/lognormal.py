"""How often intervals hold a lognormal field's parameters, with noise of 20% of the mean.

python benchmarks/fits/lognormal.py [REPEATS]
"""

import sys
import warnings

import jax
import numpy as np

import rfjax as rf

TRUTH = {"length": 0.08, "mean": 10.0, "std": 3.0, "noise": 2.0}
SITES = 150


def simulate(random: np.random.Generator) -> rf.Observations:
    points = random.random((SITES, 2))
    rho = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / TRUTH["length"])
    covariance = np.log1p(rho * (TRUTH["std"] / TRUTH["mean"]) ** 2)
    logs = np.linalg.cholesky(covariance) @ random.normal(size=SITES) - covariance[0, 0] / 2
    values = TRUTH["mean"] * np.exp(logs) + TRUTH["noise"] * random.normal(size=SITES)
    return rf.Observations(points, values, TRUTH["noise"])


def main(repeats: int) -> None:
    random = np.random.default_rng(0)
    start = rf.RandomField(rf.Exponential(1.0), marginals=rf.Lognormal(1, 1))
    data = [simulate(random) for _ in range(repeats)]
    warnings.simplefilter("ignore", rf.RandomFieldWarning)
    for fixed in ([], ["noise"]):
        fits = [rf.calibrate(start, each, fixed, progress=False) for each in data]
        intervals = [fit.intervals() for fit in fits]
        print(f"fixed={fixed}: {sum(fit.converged for fit in fits)} of {repeats} converged")
        for name in intervals[0]:
            share = np.mean([each[name][0] <= TRUTH[name] <= each[name][1] for each in intervals])
            print(f"  {name}: {share:.1%}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
