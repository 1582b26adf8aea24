"""Cone resistance and sleeve friction at Tiller: anisotropy, a depth trend, and coverage.

python benchmarks/fits/tiller.py DATA_FOLDER

The 24 soundings are dealt into four folds. Each fold is predicted from a model that was fitted to,
and conditioned on, the other 18.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.special

import rfjax as rf

FOLDS = 4
NAMES = ["qc", "fs"]


def fit(points: np.ndarray, values: np.ndarray) -> rf.Calibration:
    """Two exponential structures, each with a horizontal and a vertical length."""
    kernel = rf.Coregionalization([rf.Exponential([1, 1, 1])] * 2, [np.eye(2)] * 2)
    return rf.calibrate(
        rf.RandomField(kernel, mean=rf.LinearTrend([0, 0], np.zeros((2, 3))), names=NAMES),
        rf.Observations(points, values, noise=0.1),
        fixed=["gradient[x]", "gradient[y]"],
        tied=[[f"kernels[{k}].length[{axis}]" for axis in "xy"] for k in range(2)],
    )


def main(folder: Path) -> None:
    rows = np.genfromtxt(
        folder / "cpt_tiller.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    points = np.column_stack([rows["x_m"], rows["y_m"], rows["depth_m"]])
    measured = np.column_stack([rows["qc_MPa"], rows["fs_kPa"]])
    values = np.log(np.where(measured > 0, measured, np.nan))  # one fs is 0

    began = time.perf_counter()
    whole = fit(points, values)
    print(f"{whole}\n{time.perf_counter() - began:.0f} s\n", flush=True)

    sounding = np.unique(rows["id"], return_inverse=True)[1]
    scores = np.empty_like(values)
    for fold in range(FOLDS):
        out = sounding % FOLDS == fold
        part = fit(points[~out], values[~out])
        data = rf.Observations(points[~out], values[~out], part.noise)
        mean, covariance = rf.krige(part.field, data, points[out])
        variance = np.diagonal(covariance, axis1=1, axis2=2) + part.noise**2
        scores[out] = (values[out] - mean) / np.sqrt(variance)
        print(f"fold {fold}: converged {part.converged}", flush=True)

    inside = np.ma.masked_where(np.isnan(scores), np.abs(scores) < scipy.special.ndtri(0.95))
    each = np.array([inside[sounding == k].mean(axis=0) for k in range(sounding.max() + 1)])
    for i, name in enumerate(NAMES):
        print(
            f"{name}: 90% intervals cover {inside[:, i].mean():.1%} of {inside[:, i].count()} "
            f"values (standard error {each[:, i].std(ddof=1) / np.sqrt(len(each)):.1%}; by "
            f"sounding {each[:, i].min():.0%} to {each[:, i].max():.0%}), RMS of the "
            f"standardized errors {np.sqrt(np.nanmean(scores[:, i] ** 2)):.2f}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
