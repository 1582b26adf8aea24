"""A fit of one Gaussian component with noise and standard errors, against GPBoost.

Each side is a whole process. It prints the three lengths or two, the mean, and their errors.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .commands import SCRATCH, python
from .harness import Baseline, Workload
from .released import ROOT

DATA = ("Halsen", "scattered", "soundings")
WAVES = 4000  # of a simulated field

OURS = """
import jax, numpy as np, rfjax as rf
jax.config.update("jax_enable_x64", True)
points, values = np.load("data.npz").values()
field = rf.RandomField(rf.Exponential(np.ones(points.shape[1])))
fit = rf.calibrate(field, rf.Observations(points, values, noise=0.1), neighbours=30)
print([list(x.values())[:-2] for x in (fit.estimates, fit.standard_errors)])
"""
GPBOOST = """
import gpboost, numpy as np
points, values = np.load("data.npz").values()
model = gpboost.GPModel(
    gp_coords=points, cov_function="matern_ard", cov_fct_shape=0.5, gp_approx="vecchia",
    num_neighbors=30,
)
model.fit(y=values, X=np.ones((len(values), 1)))
lengths = np.array(model.get_cov_pars(std_err=True))[:, 2:]
print(np.hstack([lengths, model.get_coef(std_err=True)]).tolist())
"""


def _simulated(
    points: np.ndarray, lengths: Sequence[float], random: np.random.Generator
) -> np.ndarray:
    """An exponential field with noise, as a sum of waves from its spectrum."""
    waves = random.standard_normal((WAVES, len(lengths))) / lengths
    waves /= np.abs(random.standard_normal((WAVES, 1)))
    phases = random.uniform(0, 2 * np.pi, WAVES)
    sums = [np.cos(part @ waves.T + phases).sum(axis=1) for part in np.array_split(points, 20)]
    return 5 + np.concatenate(sums) * (2 / WAVES) ** 0.5 + 0.2 * random.standard_normal(len(points))


def _data(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    if name == "Halsen":
        table = np.genfromtxt(folder / "cpt_halsen.csv", delimiter=",", names=True)
        points = np.column_stack([table[axis] for axis in "xyz"])
        return points - points.mean(axis=0), np.log(table["qc"])
    if name == "scattered":
        points = random.random((20_000, 2)) * [60, 20]
        return points, _simulated(points, [10, 1], random)
    holes = 60 * random.random((30, 2))
    points = np.array([[*hole, -0.02 * k] for hole in holes for k in range(500)])
    return points, _simulated(points, [15, 15, 0.5], random)


def workload(name: str, folder: Path) -> Workload:
    np.savez(SCRATCH / "data.npz", *_data(name, folder))
    python(ROOT, "-m", "compileall", "-q", str(ROOT / "rfjax"))

    def run(program: str) -> np.ndarray:
        return np.array(json.loads(python(ROOT, "-c", program).splitlines()[-1]))

    def agree(ours: np.ndarray, theirs: np.ndarray) -> str:
        """The two take other neighbours. GPBoost's errors are from the expected information."""
        shift = np.max(np.abs(ours[0] - theirs[0]) / ours[1])
        ratios = ours[1] / theirs[1]
        assert shift < 1.5 and np.all((ratios > 0.8) & (ratios < 1.4)), (shift, ratios)
        errors = f"{ratios.min():.2f} to {ratios.max():.2f}"
        return f"estimates within {shift:.1f} standard errors, which are {errors} times its own"

    return Workload(lambda _: run(OURS), [Baseline("GPBoost", lambda _: run(GPBOOST), agree, 0)])
