"""How often the 90% intervals of `rfjax fit --strata` hold, on sites simulated with NumPy.

python benchmarks/fits/strata.py [--sites N] [--known-soil]

Each site is a section of 100 m with crust on peat on sand. Both bottoms dip, and cross, so that
the peat pinches out. They are rough on even sites, and smooth on odd ones. Of eight holes with a
reading every 0.5 m, two stop at half the depth. The truth is taken at eight other places.
"""

import argparse
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.spatial.distance import cdist

import rfjax as rf
from rfjax._cli.main import main as command
from rfjax._samplers.base import with_layers

# The median, the std of the logarithm, and the two lengths.
LAYERS = {"crust": (3.0, 0.3, 25, 0.8), "peat": (0.5, 0.25, 30, 1.0), "sand": (12.0, 0.35, 15, 0.6)}
NOISE = 0.05
DEPTH = 14.0
HOLES = PLACES = 8
SPAN = 3.0  # of an average, around the level at which the samples expect a boundary
SAMPLES = 400
LEVELS = -np.arange(0.1, DEPTH, 0.2)


def simulate(seed: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The table of the holes, and the points, layers and values at the other places."""
    random = np.random.default_rng(seed)
    holes = (np.arange(HOLES) + random.uniform(0.1, 0.9, HOLES)) * 100 / HOLES
    x = np.append(holes, np.sort(random.uniform(0, 100, PLACES))).round(2)
    r = np.abs(x[:, None] - x) / (10 if seed % 2 else 25)
    factor = np.linalg.cholesky((1 + r * (seed % 2)) * np.exp(-r) + 1e-10 * np.eye(len(x)))
    first = -5 + random.uniform(-0.04, 0.04) * (x - 50)
    second = first - random.uniform(0.05, 0.07) * (random.uniform(70, 85) - x)
    bottoms = np.array([first, second]) + 0.5 * random.normal(size=(2, len(x))) @ factor.T

    ends = random.permutation([DEPTH / 2] * 2 + [DEPTH] * (HOLES - 2))
    levels = [-np.arange(random.uniform(0.1, 0.5), end, 0.5).round(2) for end in ends]
    levels += [LEVELS] * PLACES
    vertical = np.repeat(np.arange(len(x)), list(map(len, levels)))
    points = np.column_stack([x[vertical], np.concatenate(levels)])
    layers = np.sum(points[:, 1] <= np.minimum.accumulate(bottoms)[:, vertical], axis=0)
    values = np.zeros(len(points))
    for k, (median, std, *lengths) in enumerate(LAYERS.values()):
        own = points[layers == k] / lengths
        z = np.linalg.cholesky(np.exp(-cdist(own, own))) @ random.normal(size=len(own))
        values[layers == k] = median * np.exp(std * z)

    seen = vertical < HOLES
    readings = values * np.exp(NOISE * random.normal(size=len(values)))
    rows = zip(vertical[seen], *points.T, np.array(list(LAYERS))[layers], readings)
    table = "hole,x,y,layer,qc\n" + "".join("H{},{},{},{},{:.4g}\n".format(*row) for row in rows)
    return table, points[~seen], layers[~seen], values[~seen]


def held(samples: np.ndarray, truth: np.ndarray) -> float:
    """The share of the truths within the 90% intervals. One that ties counts in part."""
    below, up_to = np.mean(samples < truth, axis=0), np.mean(samples <= truth, axis=0)
    ranks = below + np.multiply.outer(np.linspace(0, 1, 101), up_to - below)
    return float(np.mean((ranks >= 0.05) & (ranks <= 0.95)))


def true_layers() -> str:
    """As a model file."""
    text = ""
    for name, (median, std, *lengths) in LAYERS.items():
        mean = median * np.exp(std**2 / 2)
        text += f"""
        [[layer]]
        name = "{name}"
        correlation = {{ kernel = "exponential", length = {lengths}, gaussian = true }}
        [[layer.component]]
        name = "qc"
        distribution = "lognormal"
        mean = {mean}
        std = {mean * np.sqrt(np.expm1(std**2))}
        relative_noise = {NOISE}
        """
    return text


def coverage(seed: int, folder: Path, knows_soil: bool) -> tuple[float, float]:
    """That of the boundaries' levels, and that of averages across them."""
    text, points, layers, values = simulate(seed)
    table, model = folder / "site.csv", folder / "site.toml"
    fit = ["fit", str(table), "--column", "qc", "--strata", "--out", str(model)]
    table.write_text(re.sub(r"(?m),[\d.]+$", ",", text) if knows_soil else text)
    if knows_soil:  # The fit then gets the logs alone.
        (folder / "start.toml").write_text(true_layers())
        fit += ["--model", str(folder / "start.toml")]
    with contextlib.redirect_stdout(log := io.StringIO()), contextlib.redirect_stderr(log):
        assert command(fit) == 0, log.getvalue()
    table.write_text(text)
    sampler = rf.read_sampler(model, points, table)
    drawn = np.asarray(with_layers(sampler).sample(seed, SAMPLES))
    # The truth goes first, and the samples follow.
    layers = np.vstack([layers, drawn[..., 1]]).reshape(-1, PLACES, len(LEVELS))
    values = np.vstack([values, drawn[..., 0]]).reshape(layers.shape)
    depths = np.stack([np.sum(layers <= k, axis=2) for k in range(2)], axis=1) * DEPTH / len(LEVELS)
    inside = np.abs(LEVELS + np.median(depths[1:], axis=0)[..., None]) < SPAN / 2
    averages = np.sum(values[:, None] * inside, axis=3) / inside.sum(axis=2)
    return held(depths[1:], depths[0]), held(averages[1:], averages[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=24)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first site")
    parser.add_argument("--known-soil", action="store_true", help="fit the boundaries alone")
    arguments = parser.parse_args()
    sites = arguments.sites
    warnings.simplefilter("ignore", rf.RandomFieldWarning)
    found = []
    for seed in range(arguments.first, arguments.first + sites):
        try:
            with tempfile.TemporaryDirectory() as folder:
                found.append(coverage(seed, Path(folder), arguments.known_soil))
        except ValueError as error:
            print(f"site {seed} is refused: {error}")
            continue
        print("site {}: boundaries {:.3f}, averages {:.3f}".format(seed, *found[-1]), flush=True)
    for name, shares in zip(("boundaries", "averages across them"), np.transpose(found)):
        print(f"{name}: {shares.mean():.1%} ± {shares.std(ddof=1) / np.sqrt(len(shares)):.1%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
