"""Cadmium in the Swiss Jura, predicted with the help of nickel and zinc.

python benchmarks/fits/jura.py DATA_FOLDER

The models are fitted to logs of Cd at 259 sites and of Ni and Zn at all 359, and predict the
median, which has the least expected absolute error. Two rules choose among them, AIC and
cross-validation. Neither reads Cd at the 100 validation sites.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.spatial import KDTree

import rfjax as rf

NAMES = ["Cd", "Ni", "Zn"]


def models() -> dict[str, tuple[rf.CrossKernel, list[str]]]:
    """Each kernel with plain starting values, and what to free beside the defaults."""
    unit = np.eye(3)

    def nested(*kinds: type) -> rf.CrossKernel:
        kernels = [kind(3.0**k) for k, kind in enumerate(kinds)]
        return rf.Coregionalization(kernels, [unit / len(kinds)] * len(kinds))

    return {
        "separable exponential": (rf.Separable(rf.Exponential(1), unit), []),
        "separable Matérn": (rf.Separable(rf.Matern(1, 1), unit), ["nu"]),
        "multivariate exponential": (rf.MultivariateExponential([1, 1, 1], unit), []),
        "two exponential structures": (nested(rf.Exponential, rf.Exponential), []),
        "two spherical structures": (nested(rf.Spherical, rf.Spherical), []),
        "two anisotropic exponential structures": (
            nested(rf.Exponential, rf.Exponential),
            ["angles"],
        ),
    }


def cross_validate(
    fit: rf.Calibration, points: np.ndarray, values: np.ndarray, gap: float
) -> float:
    """The mean absolute error of Cd at its own sites, each predicted without any Cd near it."""
    rows, components = np.nonzero(~np.isnan(values))
    covariance = np.asarray(fit.field.covariance(points))[rows, components][:, rows, components]
    precision = np.linalg.inv(covariance + np.diag(np.asarray(fit.noise)[components] ** 2))
    logs = values[rows, components]
    weights = precision @ (logs - np.asarray(fit.field.mean)[components])
    errors = []
    for entry in np.flatnonzero(components == 0):
        near = np.linalg.norm(points[rows] - points[rows[entry]], axis=1) < gap
        out = np.flatnonzero(near & (components == 0))
        [miss] = np.linalg.solve(precision[np.ix_(out, out)], weights[out])[out == entry]
        errors.append(np.exp(logs[entry]) - np.exp(logs[entry] - miss))
    return float(np.abs(errors).mean())


def main(folder: Path) -> None:
    known, held = (
        np.genfromtxt(folder / f"jura_{part}.csv", delimiter=",", names=True)
        for part in ("prediction", "validation")
    )
    rows = np.concatenate([known, held])
    points = np.column_stack([rows["Xloc"], rows["Yloc"]])
    values = np.log(np.column_stack([rows[name] for name in NAMES]))
    values[len(known) :, 0] = np.nan

    gap = np.median(KDTree(points[: len(known)]).query(points[len(known) :])[0])
    print(f"Cross-validation leaves out Cd within {gap:.3f} km, the usual gap to a validation site")
    fits, crossed, errors = {}, {}, {}
    for name, (kernel, free) in models().items():
        began = time.perf_counter()
        field = rf.RandomField(kernel, names=NAMES)
        fit = fits[name] = rf.calibrate(field, rf.Observations(points, values, 0.1), free=free)
        seconds = time.perf_counter() - began
        crossed[name] = cross_validate(fit, points, values, gap)
        data = rf.Observations(points, values, fit.noise)
        mean, _ = rf.krige(fit.field, data, points[len(known) :])
        errors[name] = np.abs(np.exp(mean[:, 0]) - held["Cd"])
        print(
            f"{name}: log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.1f}, converged "
            f"{fit.converged}, {seconds:.0f} s; mean absolute error of Cd {crossed[name]:.4f} in "
            f"cross-validation, {errors[name].mean():.4f} at the validation sites",
            flush=True,
        )
    by_aic, by_error = min(fits, key=lambda x: fits[x].aic), min(fits, key=crossed.__getitem__)
    print(f"\nChosen by AIC: {by_aic}\nChosen by cross-validation: {by_error}\n{fits[by_error]}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
