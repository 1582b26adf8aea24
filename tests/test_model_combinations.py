"""The posterior, bounds, sections, layers, outputs and series systems meet each other in some case.

The field is normal with a known kernel, so the reference is Gaussian algebra in NumPy, with a
truncated normal at the bound.
"""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import assert_within_sampling_error, pairwise_cover
from scipy.spatial.distance import cdist
from scipy.stats import truncnorm

import rfjax as rf
from rfjax._cli.main import main
from rfjax._domains.point_location import as_mesh

BLOCK = as_mesh(rf.Box([0, 0], [12, 4]), [3, 2])
IS_UPPER = BLOCK.centroids[:, 1] > 2
REGIONS = {"lower": np.flatnonzero(~IS_UPPER), "upper": np.flatnonzero(IS_UPPER)}
MESH = rf.Mesh(BLOCK.points, BLOCK.cells, REGIONS)
HOLES = np.array([(x, y) for x in (0.5, 4.5) for y in (0.25, 1.5, 2.5, 3.75)])
VALUES = np.array([11.0, 9, 12, 10.5, 8.5, 10, 13, 9.5])
BOUND = 6  # the row that is only known to lie above its value
SECTION = (100.0, 200.0, 106.0, 208.0)
LENGTH, MEAN, STD, NOISE, MEAN_STD = 3.0, 10.0, 2.0, 0.5, 4.0
OPTIONS = {
    "parameters": ["fixed", "posterior"],
    "data": ["exact", "noisy", "censored"],
    "place": ["plane", "section"],
    "layers": ["one", "two"],
    "output": ["number", "uncertain"],
    "precision": ["float32", "float64"],
}


def write_files(data, place, layers, output):
    noise = NOISE * (data == "noisy")
    layer = f"""
correlation = {{ kernel = "exponential", length = {LENGTH} }}
component = [{{ name = "qc", mean = {MEAN}, std = {STD}, noise = {noise} }}]
fit.fixed = ["length", "std", "noise"]
fit.priors.mean = {{ distribution = "normal", mean = {MEAN}, std = {MEAN_STD} }}
"""
    factor = "3.0" if output == "number" else '{ distribution = "normal", mean = 3.0, std = 0.6 }'
    if layers == "two":
        layer = "".join(f'[[layer]]\nregion = "{name}"{layer}' for name in REGIONS)
    Path("start.toml").write_text(
        f'output = [{{ name = "su", of = "qc", factor = {factor} }}]\n{layer}'
    )
    points = HOLES
    if place == "section":
        points = np.column_stack([SECTION[:2] + HOLES[:, :1] * [0.6, 0.8], HOLES[:, 1]])
    signs = np.where((np.arange(len(VALUES)) == BOUND) & (data == "censored"), ">", "")
    rows = [",".join([*map(str, x), f"{s}{value}"]) for x, s, value in zip(points, signs, VALUES)]
    Path("holes.csv").write_text("\n".join([",".join([*"xyz"[: points.shape[1]], "qc"]), *rows]))
    deck = ["*Node", *(f"{k + 1}, {x}, {y}" for k, (x, y) in enumerate(MESH.points))]
    corners = np.asarray(BLOCK.cells[0][1]) + 1
    for name, own in REGIONS.items():
        deck += [f"*Element, type=CPE4, elset={name}"]
        deck += [", ".join(map(str, [k + 1, *corners[k]])) for k in own]
    Path("mesh.inp").write_text("\n".join(deck) + "\n")


def exact_samples(centres, means, parameters, data, layers):
    """Of qc in the cells. `means` are those of the two layers, if they are known."""
    points = np.vstack([centres, HOLES])
    layer = (points[:, 1] > 2).astype(int)
    same = (layer[:, None] == layer) | (layers == "one")
    is_uncertain = parameters == "posterior"
    matrix = same * (STD**2 * np.exp(-cdist(points, points) / LENGTH) + is_uncertain * MEAN_STD**2)
    mean = np.full(len(points), MEAN) if is_uncertain else means[layer]
    rows = np.flatnonzero((np.arange(len(HOLES)) != BOUND) | (data != "censored"))
    known = len(centres) + rows
    among = matrix[np.ix_(known, known)] + (data == "noisy") * NOISE**2 * np.eye(len(rows))
    weights = np.linalg.solve(among, matrix[known]).T
    mean = mean + weights @ (VALUES[rows] - mean[known])
    matrix -= weights @ matrix[known]
    random = np.random.default_rng(0)
    samples = random.multivariate_normal(mean, matrix, 500_000, check_valid="ignore")
    if data == "censored":
        k = len(centres) + BOUND
        std = matrix[k, k] ** 0.5
        above = truncnorm((VALUES[BOUND] - mean[k]) / std, np.inf, mean[k], std)
        samples += np.outer(above.rvs(len(samples), random) - samples[:, k], matrix[k] / std**2)
    return samples[:, : len(centres)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(intervals|hole|values|bounds):rfjax.RandomFieldWarning")
@pytest.mark.parametrize("case", pairwise_cover(OPTIONS), ids="-".join)
def test_a_fitted_model_gives_the_exact_spread_and_probability(case, tmp_path, monkeypatch):
    parameters, data, place, layers, output, precision = case
    monkeypatch.chdir(tmp_path)
    write_files(data, place, layers, output)
    section = SECTION if place == "section" else None
    flags = ["--precision", precision] + ["--no-posterior"] * (parameters == "fixed")
    flags += ["--mesh", "mesh.inp"] * (layers == "two")
    flags += ["--section", ",".join(map(str, SECTION))] * (layers == "two" and bool(section))
    assert main(["fit", "holes.csv", "--model", "start.toml", "--out", "soil.toml", *flags]) == 0
    mesh = rf.Mesh.read("mesh.inp")
    fields = rf.read_field("soil.toml", parameters="fixed")
    fields = list(fields.values()) if layers == "two" else [fields] * 2
    means = np.array([float(field.mean[0]) for field in fields])
    exact = exact_samples(mesh.centroids, means, parameters, data, layers)
    threshold = np.quantile(exact.min(axis=1), 0.02)

    with jax.enable_x64(precision == "float64"):
        sampler = rf.read_sampler("soil.toml", mesh, "holes.csv", section=section)
        rf.save("sampler", sampler)
        samples = np.asarray(rf.load("sampler").sample(0, 10_000), np.float64)
        series = jax.jit(lambda xi: sampler(xi)[..., 0] - threshold)
        result = rf.reliability.importance(0, series, sampler, progress=False)
    assert result.converged and result.probability == pytest.approx(0.02, rel=4 * result.cov)
    for statistic in (np.mean, np.min):
        found, wanted = statistic(samples[..., 0], axis=1), statistic(exact, axis=1)
        error = 4.5 * wanted.std() / len(wanted) ** 0.5  # of the reference
        assert_within_sampling_error(found, wanted.mean(), error)
        assert_within_sampling_error(
            (found - wanted.mean()) ** 2, wanted.var(), 2 * wanted.std() * error
        )
    factors = samples[..., 1] / samples[..., 0]
    assert_within_sampling_error((factors[:, 0] - 3) ** 2, 0.36 * (output == "uncertain"), 1e-9)
    lower = factors[:, mesh.regions["lower"]]
    np.testing.assert_allclose(lower, lower[:, [0] * lower.shape[1]], rtol=1e-5)
