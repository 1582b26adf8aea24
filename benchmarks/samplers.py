"""Sampling with all of the variance: scattered sites and rasters, set-up included."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import rfjax as rf

from .harness import Baseline, Workload

SITE = np.random.default_rng(0).random((20_000, 2)) * [60, 20]
SITE_FIELDS, RASTER_FIELDS = 1000, 100


def _covariance_error(sampler: rf.Sampler, points: np.ndarray, lengths: Any, rows: int) -> float:
    """Against the kernel in NumPy, on other rows than the sampler's own probes."""
    index = np.random.default_rng(1).choice(len(points), rows, replace=False)
    drawn = np.asarray(sampler.covariance(index))[:, 0, :, 0]
    wanted = [np.exp(-np.linalg.norm((points - x) / lengths, axis=1)) for x in points[index]]
    error = np.abs(drawn - wanted).max()
    assert error <= 0.02, f"the covariance is off by {error:.3f}"
    return error


def _same_roughness(ours: np.ndarray, theirs: np.ndarray, pairs: np.ndarray) -> None:
    """A baseline's mean squared step between near points shows that it has the same lengths."""
    steps = [np.mean(np.diff(np.ravel(x)[pairs]) ** 2) for x in (ours, theirs)]
    assert abs(steps[1] / steps[0] - 1) < 0.25, f"mean squared steps of {steps}"


def site(lengths: Sequence[float]) -> Workload:
    import graphgp
    import gstlearn as gl
    import gstools
    from scipy.spatial import KDTree

    def build(factor: float) -> rf.Sampler:
        return rf.sampler(rf.RandomField(rf.Exponential(factor * np.array(lengths))), SITE)

    def turning_bands(factor: float) -> np.ndarray:
        table = gl.Db.create()
        table["x"], table["y"] = SITE.T
        table.setLocators(["x", "y"], gl.ELoc.X)
        ranges = [factor * length for length in lengths]
        model = gl.Model.createFromParam(gl.ECov.EXPONENTIAL, ranges=ranges, flagRange=False)
        gl.simtub(None, table, model, None, nbsimu=10, nbtuba=100)
        return np.asarray(table["Simu*"])[:, 0]

    def spectral(factor: float) -> np.ndarray:
        model = gstools.Exponential(dim=2, len_scale=factor * np.array(lengths))
        return gstools.SRF(model, seed=1)(SITE.T)

    @jax.jit
    def generate(graph: Any, key: jax.Array) -> jax.Array:
        bins = graphgp.extras.make_cov_bins(r_min=1e-5, r_max=1e2, n_bins=1000)
        xi = jax.random.normal(key, (SITE_FIELDS, len(SITE)))
        return jax.vmap(lambda row: graphgp.generate(graph, (bins, jax.numpy.exp(-bins)), row))(xi)

    def refinement(factor: float) -> np.ndarray:
        """With rfjax's neighbours. One length scales all, so the graph and its program stay."""
        points = jax.numpy.asarray(SITE / lengths / factor)
        graph = graphgp.build_graph(points, n0=24 * neighbours(), k=neighbours())
        return np.asarray(generate(graph, jax.random.key(int(1000 * factor))))[0]

    @functools.cache
    def neighbours() -> int:
        return int(re.findall(r"(\d+) neighbours", build(1.0).report.method)[0])

    def agree(ours: Any, theirs: np.ndarray) -> str:
        _same_roughness(ours[0], theirs, KDTree(SITE).query(SITE, 2)[1])
        return f"covariance to {_covariance_error(build(1.0), SITE, lengths, 200):.3f}"

    return Workload(
        lambda factor: build(factor).sample(int(1000 * factor), SITE_FIELDS),
        [
            Baseline(
                "gstlearn, 10 fields × 100", turning_bands, agree, 2, SITE_FIELDS // 10, turns=1
            ),
            Baseline("GSTools, one field × 1,000", spectral, agree, 2, SITE_FIELDS, turns=1),
            Baseline("graphgp", refinement, agree, 1, turns=1),
        ],
    )


def raster(counts: Sequence[int], lengths: Sequence[float]) -> Workload:
    import gaussianfft

    points = rf.Box(np.zeros(len(counts)), np.ones(len(counts))).grid(counts)

    def build(factor: float) -> rf.Sampler:
        return rf.sampler(rf.RandomField(rf.Exponential(factor * np.array(lengths))), points)

    def ours(factor: float) -> Any:
        for batch in build(factor).batches(int(1000 * factor), RASTER_FIELDS):
            batch.block_until_ready()
        return batch

    def theirs(factor: float) -> np.ndarray:
        model = gaussianfft.variogram("exponential", *(3 * factor * length for length in lengths))
        return gaussianfft.simulate(model, *(x for n in counts for x in (n, 1 / (n - 1))))

    def agree(ours: Any, theirs: np.ndarray) -> str:
        theirs = theirs.reshape(counts, order="F")
        _same_roughness(ours[0], theirs, np.arange(len(points)).reshape(-1, 2))
        return f"covariance to {_covariance_error(build(1.0), points, lengths, 8):.0e}"

    name = f"gaussianfft, one field × {RASTER_FIELDS}"
    return Workload(ours, [Baseline(name, theirs, agree, 2, RASTER_FIELDS, turns=1)])
