"""The cost of uncertain boundaries: strata beside the same layers on fixed regions of one mesh."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

import rfjax as rf
from rfjax._domains.point_location import as_mesh

from .harness import Baseline, Workload

FIELDS = 1000
MEANS = {"fill": 8.0, "clay": 1.0, "silt": 3.0, "sand": 15.0}


def _mesh(counts: Sequence[int], is_even: bool) -> rf.Mesh:
    """Of 100 m by 20 m in depth. Unless it is even, no two cells stand on one vertical."""
    d = len(counts)
    box = rf.Box([0] * (d - 1) + [-20], [100] * (d - 1) + [0])
    mesh = as_mesh(box, counts)
    steps = np.random.default_rng(0).uniform(-0.2, 0.2, mesh.points.shape) / counts
    return mesh if is_even else rf.Mesh(mesh.points + steps * (box.upper - box.lower), mesh.cells)


def workload(
    counts: Sequence[int], layers: int, is_even: bool = False, averages: bool = False
) -> Workload:
    """Set-up and 1,000 fields. The bottoms dip by 3 m, and have a std of 0.7 m."""
    mesh = _mesh(counts, is_even)
    across = mesh.dimension - 1
    names = list(MEANS)[:layers]
    levels = 1.5 - 20 * np.arange(1, layers) / layers
    dip = np.eye(across)[0] * -0.03
    owners = np.sum(
        mesh.centroids[:, -1:] <= levels + mesh.centroids[:, :-1] @ dip[:, None], axis=1
    )
    regions = {name: np.flatnonzero(owners == k) for k, name in enumerate(names)}
    mesh = rf.Mesh(mesh.points, mesh.cells, regions)

    def means(is_fixed: bool, factor: float) -> jax.Array:
        kernel = rf.Exponential([20.0 * factor] * across + [1.5])
        site = {
            name: rf.RandomField(kernel, marginals=rf.Lognormal(MEANS[name], 0.3 * MEANS[name]))
            for name in names
        }
        bottoms = [
            rf.RandomField(rf.Exponential(40.0 * factor), rf.LinearTrend(level, dip), 0.7)
            for level in levels
        ]
        sampler = rf.sampler(
            site if is_fixed else rf.Strata(site, bottoms), mesh, averages=averages
        )
        return sampler.map(_mean, 0, FIELDS)

    fixed = Baseline("fixed regions", partial(means, True), _same_mean, 3, cost=True, turns=1)
    return Workload(partial(means, False), [fixed])


def _mean(fields: jax.Array) -> jax.Array:
    return fields.mean(axis=(1, 2))


def _same_mean(ours: np.ndarray, theirs: np.ndarray) -> str:
    change = abs(ours.mean() / theirs.mean() - 1)
    assert change < 0.02 and ours.std() > theirs.std()
    return f"the site's mean to {change:.1%}"


FAMILY: dict[str, Callable[..., Workload]] = {
    "2-D, 3 layers": partial(workload, (200, 80), 3),
    "3-D, 4 layers": partial(workload, (24, 24, 30), 4),
    "grid, 2 layers": partial(workload, (200, 80), 2, is_even=True),
    "averages, 3 layers": partial(workload, (60, 40), 3, averages=True),
}
