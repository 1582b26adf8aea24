"""Cadmium in the Swiss Jura, predicted with the help of nickel and zinc.

python benchmarks/fits/jura.py DATA_FOLDER

The models are fitted to logs of Cd at 259 sites and of Ni and Zn at all 359. The lowest AIC
chooses among them, so Cd at the 100 validation sites has no part in the choice.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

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


def main(folder: Path) -> None:
    known, held = (
        np.genfromtxt(folder / f"jura_{part}.csv", delimiter=",", names=True)
        for part in ("prediction", "validation")
    )
    rows = np.concatenate([known, held])
    points = np.column_stack([rows["Xloc"], rows["Yloc"]])
    values = np.log(np.column_stack([rows[name] for name in NAMES]))
    values[len(known) :, 0] = np.nan

    fits = {}
    for name, (kernel, free) in models().items():
        began = time.perf_counter()
        field = rf.RandomField(kernel, names=NAMES)
        fit = fits[name] = rf.calibrate(field, rf.Observations(points, values, 0.1), free=free)
        print(
            f"{name}: log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.1f}, "
            f"converged {fit.converged}, {time.perf_counter() - began:.0f} s",
            flush=True,
        )
    chosen = min(fits, key=lambda name: fits[name].aic)
    print(f"\nChosen: {chosen}\n{fits[chosen]}\n\nMean absolute error of Cd in mg/kg:")
    for name, fit in fits.items():
        data = rf.Observations(points, values, fit.noise)
        mean, _ = rf.krige(fit.field, data, points[len(known) :])
        median = np.exp(mean[:, 0])  # which has the least expected absolute error
        print(f"{name}: {np.abs(median - held['Cd']).mean():.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
