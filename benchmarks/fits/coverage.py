"""How often the intervals of a fit hold the true parameters, on data simulated with NumPy.

python benchmarks/fits/coverage.py [REPEATS]
"""

import sys

import jax
import numpy as np

import rfjax as rf

TRUTH = {
    "lengths[a]": 0.08,
    "lengths[b]": 0.12,
    "correlation": 0.6,
    "mean[a]": 10.0,
    "mean[b]": -1.0,
    "std[a]": 2.0,
    "std[b]": 0.5,
    "noise[a]": 0.6,
    "noise[b]": 0.15,
}
SITES = 150


def simulate(random: np.random.Generator) -> rf.Observations:
    lengths, mean, std, noise = (
        np.array([TRUTH[f"{name}[{x}]"] for x in "ab"])
        for name in ("lengths", "mean", "std", "noise")
    )
    points = random.random((SITES, 2))
    r = np.linalg.norm(points[:, None] - points, axis=-1)[:, None, :, None]
    rates = np.add.outer(1 / lengths, 1 / lengths) / 2
    sill = np.where(np.eye(2), 1, TRUTH["correlation"]) * np.outer(std, std)
    covariance = (sill[:, None] * np.exp(-r * rates[:, None])).reshape(2 * SITES, -1)
    field = (np.linalg.cholesky(covariance) @ random.normal(size=2 * SITES)).reshape(SITES, 2)
    return rf.Observations(points, mean + field + noise * random.normal(size=field.shape), 1.0)


def main(repeats: int) -> None:
    random = np.random.default_rng(0)
    start = rf.RandomField(rf.MultivariateExponential([1, 1], 0), names=["a", "b"])
    data = [simulate(random) for _ in range(repeats)]
    for reml in (False, True):
        fits = [rf.calibrate(start, each, reml=reml, progress=False) for each in data]
        print(f"\nreml={reml}: {sum(fit.converged for fit in fits)} of {repeats} converged")
        for level in (0.9, 0.95):
            intervals = [fit.intervals(level) for fit in fits]
            shares = {
                name: np.mean([each[name][0] <= true <= each[name][1] for each in intervals])
                for name, true in TRUTH.items()
            }
            error = np.sqrt(level * (1 - level) / repeats)
            print(f"{level:.0%} intervals (sampling error {error:.1%}):")
            print("  " + ", ".join(f"{name} {share:.1%}" for name, share in shares.items()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
