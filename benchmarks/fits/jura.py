"""Cadmium in the Swiss Jura, predicted with the help of nickel and zinc.

python benchmarks/fits/jura.py DATA_FOLDER [PART_OF_A_MODEL_NAME]

The models are fitted to Cd at 259 sites and to Ni and Zn at all 359, and predict the median, which
has the least expected absolute error. Cross-validation chooses among them, and never reads Cd at
the 100 validation sites.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.cluster.hierarchy import fclusterdata
from scipy.special import boxcox, inv_boxcox

import rfjax as rf

NAMES = ["Cd", "Ni", "Zn"]
FOLDS = 5
CLUSTER_GAP = 0.1  # km


class Candidate(NamedTuple):
    """A kernel with plain starting values. Box-Cox powers of 0 are logs."""

    kernel: rf.CrossKernel
    trend: bool = False
    powers: tuple[float, ...] = (0, 0, 0)
    free: tuple[str, ...] = ()
    nugget: bool = False  # whether the first structure takes the place of the noise

    def fit(self, points: np.ndarray, values: np.ndarray) -> rf.Calibration:
        mean = rf.LinearTrend(np.zeros(3), np.zeros((3, 2))) if self.trend else 0
        return rf.calibrate(
            rf.RandomField(self.kernel, mean, names=NAMES),
            rf.Observations(points, boxcox(values, self.powers), 0 if self.nugget else 0.1),
            fixed=["kernels[0].length"] if self.nugget else [],
            free=self.free,
            progress=False,
        )

    def predict(self, fit: rf.Calibration, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Cd where it is missing."""
        data = rf.Observations(points, boxcox(values, self.powers), fit.noise)
        mean, _ = rf.krige(fit.field, data, points[np.isnan(values[:, 0])])
        return inv_boxcox(np.asarray(mean[:, 0]), self.powers[0])


def candidates() -> dict[str, Candidate]:
    unit, powers = np.eye(3), (0.2, 0.5, 0.2)

    def nested(*kernels: rf.Kernel) -> rf.CrossKernel:
        return rf.Coregionalization(kernels, [unit / len(kernels)] * len(kernels))

    exponential = Candidate(nested(rf.Exponential(1), rf.Exponential(3)))
    spherical = Candidate(nested(rf.Spherical(0.2), rf.Spherical(1.3)))
    anisotropic = exponential._replace(free=("angles",))
    kernel = nested(rf.Exponential(1e-4), rf.Spherical(0.2), rf.Spherical(1.3))
    nugget = Candidate(kernel, powers=powers, nugget=True)
    return {
        "separable exponential": Candidate(rf.Separable(rf.Exponential(1), unit)),
        "separable Matérn": Candidate(rf.Separable(rf.Matern(1, 1), unit), free=("nu",)),
        "multivariate exponential": Candidate(rf.MultivariateExponential([1, 1, 1], unit)),
        "two exponential": exponential,
        "two exponential, trend": exponential._replace(trend=True),
        "two spherical": spherical,
        "two spherical, trend": spherical._replace(trend=True),
        "two anisotropic exponential": anisotropic,
        "two anisotropic exponential, trend": anisotropic._replace(trend=True),
        "two anisotropic exponential, Box-Cox": anisotropic._replace(powers=powers),
        "nugget and two spherical, Box-Cox": nugget,
        "nugget and two spherical, Box-Cox, trend": nugget._replace(trend=True),
    }


def cross_validate(model: Candidate, points: np.ndarray, values: np.ndarray) -> tuple[float, int]:
    """The mean absolute error of Cd, with equal weight per cluster, and the fits that converged.

    The sites with Cd come in tight clusters, and the others stand alone. So each is predicted from
    its own Ni and Zn and from other clusters, with parameters fitted without its fold's Cd.
    """
    count = np.isfinite(values[:, 0]).sum()
    clusters = np.full(len(points), -1)
    clusters[:count] = fclusterdata(points[:count], CLUSTER_GAP, "distance") - 1
    folds = np.random.default_rng(0).permutation(clusters.max() + 1)[clusters[:count]] % FOLDS
    rows, components = np.nonzero(np.isfinite(values))
    transformed, errors, converged = boxcox(values, model.powers), np.zeros(count), 0
    for fold in range(FOLDS):
        sites, training = np.flatnonzero(folds == fold), values.copy()
        training[sites, 0] = np.nan
        fit = model.fit(points, training)
        field, converged = fit.field, converged + fit.converged
        matrix = np.asarray(field.covariance(points))[rows, components][:, rows, components]
        precision = np.linalg.inv(matrix + np.diag(np.asarray(fit.noise)[components] ** 2))
        mean = np.asarray(jax.vmap(field.mean)(points) if model.trend else field.mean)
        weights = precision @ (transformed - mean)[rows, components]
        for site in sites:
            out = (clusters[rows] == clusters[site]) & ((rows != site) | (components == 0))
            [miss] = np.linalg.solve(precision[out][:, out], weights[out])[rows[out] == site]
            errors[site] = values[site, 0] - inv_boxcox(
                transformed[site, 0] - miss, model.powers[0]
            )
    shares = 1 / np.bincount(clusters[:count])[clusters[:count]]
    return float(np.average(np.abs(errors), weights=shares)), converged


def main(folder: str, part: str = "") -> None:
    known, held = (
        np.genfromtxt(Path(folder) / f"jura_{name}.csv", delimiter=",", names=True)
        for name in ("prediction", "validation")
    )
    rows = np.concatenate([known, held])
    points = np.column_stack([rows["Xloc"], rows["Yloc"]])
    values = np.column_stack([rows[name] for name in NAMES])
    values[len(known) :, 0] = np.nan

    fits, crossed = {}, {}
    for name, model in candidates().items():
        if part not in name:
            continue
        began = time.perf_counter()
        fit = fits[name] = model.fit(points, values)
        seconds = time.perf_counter() - began
        crossed[name], converged = cross_validate(model, points, values)
        errors = np.abs(model.predict(fit, points, values) - held["Cd"])
        spread = errors.std(ddof=1) / len(errors) ** 0.5
        jacobian = np.nansum(np.log(values) * model.powers)  # so that all refer to the logs
        print(
            f"{name}: log-likelihood {fit.log_likelihood + jacobian:.3f}, AIC "
            f"{fit.aic - 2 * jacobian:.1f}, {seconds:.0f} s, {converged + fit.converged} of "
            f"{FOLDS + 1} fits converged; mean absolute error of Cd {crossed[name]:.4f} in "
            f"cross-validation, {errors.mean():.4f} ± {spread:.3f} at the validation sites",
            flush=True,
        )
        jax.clear_caches()
    chosen = min(crossed, key=crossed.__getitem__)
    print(f"\nChosen by cross-validation: {chosen}\n{fits[chosen]}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rf.RandomFieldWarning)  # the chosen fit prints its notes
    main(*sys.argv[1:])
