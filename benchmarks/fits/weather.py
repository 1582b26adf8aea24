"""The bivariate Matérn models of Gneiting, Kleiber and Schlather (2010) on their weather data.

python benchmarks/fits/weather.py DATA_FOLDER
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import rfjax as rf


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The stations in km from the centre of the Earth, and their pressures and temperatures."""
    rows = np.genfromtxt(folder / "weather_pnw.csv", delimiter=",", names=True)
    lat, lon = np.radians(rows["lat"]), np.radians(rows["lon"])
    ring = 6378.1 * np.cos(lat)
    points = np.column_stack([ring * np.cos(lon), ring * np.sin(lon), 6356.8 * np.sin(lat)])
    return points, np.column_stack([rows["pressure"], rows["temperature"]])


def main(folder: Path) -> None:
    points, values = read(folder)
    stored = rf.RandomField(
        rf.MultivariateMatern([96.094259] * 2, [1.561830, 0.586660], -0.510135),
        std=[259.33864, 2.638318],
    )
    value = rf.log_likelihood(stored, rf.Observations(points, values, [69.635549, 0.019221]))
    print(f"At the parameters stored in RandomFields 3.0.30: {value:.5f}")

    start = rf.RandomField(rf.MultivariateMatern([1, 1], 1, 0), names=["pressure", "temperature"])
    observations = rf.Observations(points, values, noise=1)
    models = {
        "parsimonious": (["nu"], ["lengths"]),
        "full": (["nu", "cross_nu", "cross_lengths"], []),
    }
    for name, (free, tied) in models.items():
        began = time.perf_counter()
        fit = rf.calibrate(start, observations, fixed=["mean"], free=free, tied=tied)
        print(f"\n{name}, {time.perf_counter() - began:.0f} s\n{fit}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
