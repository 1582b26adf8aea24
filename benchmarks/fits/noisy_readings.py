"""Kriging from noisy readings of a lognormal sounding, against the exact posterior.

python benchmarks/fits/noisy_readings.py
"""

import itertools

import jax
import numpy as np

import rfjax as rf

MEAN = 10.0
Z = np.linspace(-6, 6, 801)


def lognormal(z: np.ndarray, variation: float) -> np.ndarray:
    zeta = np.sqrt(np.log1p(variation**2))
    return MEAN * np.exp(zeta * (z - zeta / 2))


def simulate(count: int, length: float, variation: float, noise: float, seed: int) -> np.ndarray:
    """Readings at the depths 0, 1, 2, …, where the Gaussian field has an exponential kernel."""
    random = np.random.default_rng(seed)
    depths = np.arange(count)
    factor = np.linalg.cholesky(np.exp(-np.abs(depths[:, None] - depths) / length))
    values = lognormal(factor @ random.normal(size=count), variation)
    return values + noise * random.normal(size=count)


def posterior(
    readings: np.ndarray, length: float, variation: float, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and std at each depth, by quadrature down the Markov chain and up again."""
    rho = np.exp(-1 / length)
    step = np.exp(-((Z[:, None] - rho * Z) ** 2) / (2 * (1 - rho**2)))
    values = lognormal(Z, variation)
    likelihoods = np.exp(-(((readings[:, None] - values) / noise) ** 2) / 2)
    densities = np.empty_like(likelihoods)
    from_above = np.exp(-(Z**2) / 2)
    for k, likelihood in enumerate(likelihoods):
        densities[k] = from_above * likelihood
        from_above = step @ densities[k] / densities[k].sum()
    from_below = np.ones(len(Z))
    for k in reversed(range(len(readings))):
        densities[k] *= from_below
        from_below = (from_below * likelihoods[k]) @ step
        from_below /= from_below.sum()
    densities /= densities.sum(axis=1, keepdims=True)
    mean = densities @ values
    return mean, np.sqrt(densities @ values**2 - mean**2)


def kriged(
    readings: np.ndarray, length: float, variation: float, noise: float, exact: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    marginal = rf.Lognormal(MEAN, MEAN * variation)
    field = rf.RandomField(rf.Exponential(length), marginals=marginal, gaussian_kernel=True)
    depths = np.arange(len(readings), dtype=float)
    mean, variance = rf.krige(field, rf.Observations(depths, readings, noise), depths, exact=exact)
    return np.ravel(mean), np.sqrt(np.ravel(variance))


def main() -> None:
    print("noise: sites; the lowest and the highest std over the exact one; the worst mean in stds")
    for noise in (1.0, 2.5, 4.0, 5.0):
        rows = []
        cases = itertools.product((40, 200), (2.0, 10.0, 50.0, 200.0), (0.3, 0.6, 1.0))
        for seed, (count, length, variation) in enumerate(cases):
            readings = simulate(count, length, variation, noise, seed)
            mean, std = kriged(readings, length, variation, noise)
            true_mean, true_std = posterior(readings, length, variation, noise)
            miss = np.max(np.abs(mean - true_mean) / true_std)
            rows.append([min(std / true_std), max(std / true_std), miss])
        lowest, highest, miss = np.array(rows).T
        figures = f"{lowest.min():.3f}; {highest.max():.3f}; {miss.max():.3f}"
        print(f"{noise / MEAN:.0%}: {len(rows)}; {figures}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
