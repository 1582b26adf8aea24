"""The posterior of nine close soundings, which has a long ridge, against chains in NumPy.

    python -m benchmarks.fits.oysand DATA

The chains take only the default priors from rfjax.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import linalg, optimize, special

import rfjax as rf
from rfjax._cli.main import main
from rfjax._formats.models.model import read_model
from rfjax._formats.tables.table import read_table
from rfjax._formats.tables.table_cells import Layout
from rfjax._inference.fit.fit_problem import set_up
from rfjax._inference.posterior.priors import build_prior
from rfjax._site.starting_model import starting_model

from .posterior_tails import as_mixture

CHAINS = 16
POWER = 0.7  # The chains follow this power of the density, and so go far into its tails.
AWAY = np.array([20.0, 0, 0])  # from the middle of the site, for a rare value


class Model:
    """The logarithms of the readings are normal, with trends in their mean and their std."""

    def __init__(self, model: Path, data: rf.Observations) -> None:
        layer = read_model(model).layers[0]
        fixed, tied = layer.fit["fixed"], layer.fit["tied"]
        setup = set_up("fit", layer.field, data, fixed, (), tied, None)
        prior, parameters = build_prior(setup.starting_values, {})
        self.size = prior.mixing.shape[1]
        self.values = jax.jit(jax.vmap(lambda x: parameters.decode(prior(x))[1]))
        origin = np.array(layer.document["component"][0]["origin"])
        self.target = origin + AWAY
        points = np.vstack([data.points, self.target]) - origin
        self.levels = points[:, 2]
        self.down = (self.levels[:, None] - self.levels) ** 2
        self.across = np.sum((points[:, None, :2] - points[:, :2]) ** 2, axis=-1)
        self.logs = np.log(np.asarray(data.values)[:, 0])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log density, the horizontal length, and the target's mean and std in logarithms."""
        rows = np.array([self.given(*row) for row in np.asarray(self.values(x))])
        rows[:, 0] -= np.sum(x**2, axis=1) / 2
        return rows

    def given(self, across: float, _: float, down: float, *others: float) -> list[float]:
        mean, mean_slope, std, std_slope, noise = others
        variances = np.log1p((std / mean * np.exp((std_slope - mean_slope) * self.levels)) ** 2)
        centres = np.log(mean) + mean_slope * self.levels - variances / 2
        matrix = np.exp(-np.sqrt(self.across / across**2 + self.down / down**2))
        matrix *= np.outer(np.sqrt(variances), np.sqrt(variances))
        matrix[np.diag_indices(len(self.logs))] += noise**2
        factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        white = linalg.solve_triangular(factor[:-1, :-1], self.logs - centres[:-1], lower=True)
        log = -white @ white / 2 - np.log(factor.diagonal()[:-1]).sum()
        return [log, across, centres[-1] + factor[-1, :-1] @ white, factor[-1, -1]]


def chains(model: Model, steps: int) -> np.ndarray:
    """By differential evolution (ter Braak and Vrugt 2008), less the first fifth."""
    random = np.random.default_rng(0)
    x = 0.1 * random.standard_normal((CHAINS, model.size))
    at = model(x)
    past = np.empty((steps, *x.shape))
    kept = np.empty((steps, *at.shape))
    for step in range(steps):
        past[step], kept[step] = x, at
        earlier = past[step // 3 : step + 1].reshape(-1, model.size)
        first, second = earlier[random.integers(len(earlier), size=(2, CHAINS))]
        trial = x + (first - second) * random.choice([0.2, 0.5], (CHAINS, 1))
        there = model(trial)
        moves = np.log(random.random(CHAINS)) < POWER * (there[:, 0] - at[:, 0])
        x, at = (np.where(moves[:, None], new, old) for new, old in ((trial, x), (there, at)))
    return kept[steps // 5 :].T


def fit_along_levels(table: Path, path: Path) -> None:
    """As `rfjax fit --column qc`, but without the bedding, which the chains do not know."""
    model, _ = starting_model({None: read_table(table, ["qc"], Layout())}, ["qc"], may_dip=False)
    (start := path.with_name("start.toml")).write_text(model.text)
    assert main(["fit", str(table), "--model", str(start), "--out", str(path)]) == 0


def shares(path: Path, table: Path, steps: int) -> dict[str, tuple[float, np.ndarray]]:
    """For each event, its probability in the model file's posterior and by each chain."""
    data = rf.read_observations(table, "qc", relative_noise=0.1)
    model = Model(path, data)
    logs, lengths, means, stds = chains(model, steps)
    weights = CHAINS * special.softmax((1 - POWER) * logs)
    sampler: Any = rf.read_sampler(path, model.target[None], table)
    probabilities, own_means, own_stds = as_mixture(sampler, lambda x: np.log(x[..., 0]))

    def below(limit: float) -> np.ndarray:
        return np.sum(weights * special.ndtr((limit - means) / stds), axis=1)

    found = {}
    for probability in (1e-3, 1e-4):
        limit = optimize.brentq(lambda x, p=probability: below(x).mean() - p, -30, 5)
        own = probabilities @ special.ndtr((limit - own_means[:, 0]) / own_stds[:, 0])
        found[f"qc below {np.exp(limit):.2g} MPa, 20 m away"] = own, below(limit)
    row = [x for x in path.read_text().splitlines() if x.startswith("# length[x]")][1]
    long = float(row.split()[5])  # the upper end of the posterior's 90% interval
    found[f"a horizontal length over {long:.3g} m"] = 0.05, np.sum(weights * (lengths > long), 1)
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = Path(sys.argv[1], "cpt_oysand_silt.csv")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "soil.toml")
        fit_along_levels(table, path)
        for event, (own, each) in shares(path, table, 5000).items():
            print(
                f"{event}: {own:.3g}; the chains {each.mean():.3g} ± {each.std() / CHAINS**0.5:.1g}"
            )
