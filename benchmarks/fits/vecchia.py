"""Vecchia's approximation against the exact fit on 2,000 values, and alone on 50,000.

python benchmarks/fits/vecchia.py
"""

import resource
import sys
import time

import jax
import numpy as np

import rfjax as rf

LENGTH, MEAN, STD, NOISE = 0.05, 10.0, 2.0, 0.5


def simulate(count: int, side: int = 1024) -> rf.Observations:
    """Random nodes of a grid on the unit square, simulated exactly by circulant embedding."""
    random = np.random.default_rng(count)
    steps = np.minimum(np.arange(2 * side), np.arange(2 * side, 0, -1)) / side
    spectrum = np.fft.rfft2(np.exp(-np.hypot(steps[:, None], steps) / LENGTH)).real
    white = np.fft.rfft2(random.normal(size=(2 * side, 2 * side)))
    grid = np.fft.irfft2(np.sqrt(spectrum) * white)
    i, j = np.divmod(random.choice(side**2, count, replace=False), side)
    values = MEAN + STD * grid[i, j] + NOISE * random.normal(size=count)
    return rf.Observations(np.column_stack([i, j]) / side, values, noise=1.0)


def fit(data: rf.Observations, neighbours: int | None) -> rf.Calibration:
    began = time.perf_counter()
    result = rf.calibrate(rf.RandomField(rf.Exponential(1)), data, neighbours=neighbours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    seconds = time.perf_counter() - began
    print(f"\n{result}\n{seconds:.0f} s, peak memory so far {peak / 1e9:.2f} GB", flush=True)
    return result


def main() -> None:
    print(f"True values: length {LENGTH}, mean {MEAN}, std {STD}, noise {NOISE}")
    fit(simulate(50_000), 30)
    data = simulate(2_000)
    exact, approximate = fit(data, None), fit(data, 30)
    print("\nVecchia less exact, in standard errors:")
    for name, error in exact.standard_errors.items():
        print(f"{name}: {(approximate.estimates[name] - exact.estimates[name]) / error:+.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
