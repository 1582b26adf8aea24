"""The workloads, each with its baselines. All are in float64."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.fft
import scipy.linalg
from scipy.spatial.distance import cdist

import rfjax as rf

from . import commands, fitting, losses, modes, samplers, strata
from .harness import Baseline, Workload, same_eigenvalues
from .modes import TERMS, bivariate


def mesh(cells: Sequence[int], lengths: Sequence[float]) -> Workload:
    import openturns as ot

    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    theirs = ot.IntervalMesher(cells).build(ot.Interval(len(cells)))
    kind = "triangle" if len(cells) == 2 else "tetra"
    ours = rf.Mesh(np.array(theirs.getVertices()), {kind: np.array(theirs.getSimplices())})

    def p1(factor: float) -> np.ndarray:
        correlation = ot.CorrelationMatrix(2, [1, 0.7, 0.7, 1])
        model = ot.ExponentialModel(factor * np.array(lengths), [1, 1], correlation)
        algorithm = ot.KarhunenLoeveP1Algorithm(theirs, model, 0.0)
        algorithm.setNbModes(TERMS)
        algorithm.run()
        return np.array(algorithm.getResult().getEigenvalues())

    def call(factor: float) -> rf.Expansion:
        field = rf.RandomField(rf.Separable(rf.Exponential(factor * np.array(lengths)), 0.7))
        return rf.karhunen_loeve(field, ours, TERMS, rule="trapezoid")

    def agree(expansion: rf.Expansion, values: np.ndarray) -> str:
        error, other = float(rf.mean_error(expansion, ours).trace()) / 2, 1 - values.sum() / 2
        assert error <= other, f"mean error {error:.4f} against {other:.4f}"
        return f"mean error {error:.4f} against {other:.4f}"

    return Workload(call, [Baseline("OpenTURNS P1 with Spectra", p1, agree, repeats=3)])


def product() -> Workload:
    correlation = np.array([[1, 0.8, 0.2], [0.8, 1, 0.5], [0.2, 0.5, 1]])
    nodes = rf.Box([0, 0], [0.5, 0.2]).quadrature([50, 20]).points

    def assemble(factor: float) -> np.ndarray:
        return np.kron(
            correlation, np.exp(-cdist(nodes, nodes, "sqeuclidean") / (0.05 * factor) ** 2)
        )

    def call(factor: float) -> rf.Expansion:
        kernel = rf.Separable(rf.SquaredExponential(0.05 * factor), correlation)
        return rf.eole(rf.RandomField(kernel), nodes, 342)

    def leading(factor: float) -> np.ndarray:
        order = len(matrix := assemble(factor))
        options = {"overwrite_a": True, "check_finite": False}
        return scipy.linalg.eigh(matrix.T, subset_by_index=(order - 342, order - 1), **options)[0]

    return Workload(call, [Baseline("SciPy eigh, leading modes", leading, same_eigenvalues, 3)])


def stream(points: int, lognormal: bool) -> Workload:
    """10,000 samples in batches, and the largest value of each."""
    count, random = 10_000, np.random.default_rng(1)
    field = bivariate(1.0, marginals=[rf.Lognormal(1, 0.3)] * 2 if lognormal else None)
    kept = rf.eole(field, random.random((2000, 2)), TERMS).at(random.random((points, 2)))
    basis, peaks = np.array(kept.basis()).reshape(-1, TERMS).T.copy(), jax.jit(_peaks)
    zeta = math.log(1.09) ** 0.5

    def ours(factor: float) -> np.ndarray:
        return np.concatenate([peaks(batch) for batch in kept.batches(int(1000 * factor), count)])

    def numpy(factor: float) -> np.ndarray:
        draw, batch = np.random.default_rng(int(1000 * factor)), np.empty((100, 2 * points))
        scaled, found = zeta * basis if lognormal else basis, []
        for _ in range(count // len(batch)):
            np.matmul(draw.standard_normal((len(batch), TERMS)), scaled, out=batch)
            if lognormal:
                np.exp(np.subtract(batch, zeta**2 / 2, out=batch), out=batch)
            found.append(batch.max(axis=1))
        return np.concatenate(found)

    return Workload(ours, [Baseline("the same loop in NumPy", numpy, _same_mean, 3)])


def reduced(points: int, terms: int | None, batches: bool) -> Workload:
    """100,000 lognormal samples of an expansion or a dense sampler, and the peak of each."""
    count, random = 100_000, np.random.default_rng(1)
    places = random.random((points, 2))
    field = rf.RandomField(rf.Exponential(0.5), marginals=rf.Lognormal(1, 0.3))
    if terms is None:
        source = rf.sampler(field, places)
        basis = np.linalg.cholesky(source.covariance(np.arange(points))[:, 0, :, 0])
    else:
        source = rf.eole(field, random.random((10 * terms, 2)), terms).at(places)
        basis = source.basis()[:, 0]
    zeta, peaks = math.log(1.09) ** 0.5, jax.jit(_peaks)

    def ours(factor: float) -> jax.Array:
        if batches:
            return np.concatenate([peaks(x) for x in source.batches(int(1000 * factor), count)])
        return source.map(_peaks, int(1000 * factor), count)

    @partial(jax.jit, static_argnums=2)
    def fused(basis: jax.Array, key: jax.Array, size: int) -> jax.Array:
        def batch(key: jax.Array) -> jax.Array:
            z = jax.random.normal(key, (size, basis.shape[1])) @ basis.T
            return _peaks(jax.numpy.exp(zeta * z - zeta**2 / 2)[..., None])

        return jax.lax.map(batch, jax.random.split(key, count // size)).ravel()

    def plain(factor: float) -> jax.Array:
        """With the size of batch that was the fastest in trials."""
        key = jax.random.key(int(1000 * factor))
        return fused(jax.numpy.asarray(basis), key, 100 if points > 5000 else 1000)

    return Workload(ours, [Baseline("a fused loop in JAX", plain, _same_mean, 3, turns=1)])


def _same_mean(ours: np.ndarray, theirs: np.ndarray) -> str:
    miss = abs(ours.mean() - theirs.mean()) / math.sqrt((ours.var() + theirs.var()) / len(ours))
    assert miss < 4.5
    return f"mean peaks {miss:.1f} standard errors apart"


def _peaks(batch: jax.Array) -> jax.Array:
    return batch.max(axis=(1, 2))


def likelihood(data: Path) -> Workload:
    from .likelihood import workload

    ours, theirs = workload(data)  # which checks that they agree
    baseline = Baseline("tinygp", lambda _: theirs(), lambda *_: "value and gradient agree")
    return Workload(lambda _: ours(), [baseline])


REDUCED = [(200, 20), (2000, 100), (20_000, 50), (200, None), (1500, None)]  # points and terms

# Each family's members. Those of `ON_DATA` take the folder of public data.
FAMILIES: dict[str, dict[str, Callable[..., Workload]]] = {
    "site": {str(x): partial(samplers.site, x) for x in [(10, 0.5), (30, 3), (1, 1)]},
    "raster": {
        f"{counts} {lengths}": partial(samplers.raster, counts, lengths)
        for counts, lengths in [
            ((1024, 1024), (0.02, 0.02)),
            ((128, 128, 128), (0.02, 0.02, 0.02)),
            ((1200, 800), (0.03, 0.01)),
            ((2000, 300), (0.2, 0.02)),
        ]
    },
    "grid": {
        " ".join(map(str, x)): partial(modes.grid, *x)
        for x in [
            ((100, 100), (0.3, 0.3)),
            ((100, 100), (0.05, 0.05)),
            ((100, 100), (0.3, 0.1)),
            ((100, 100), (0.3, 0.03)),
            ((100, 100), (0.3, 0.05), 600),
            ((24, 24, 24), (0.3, 0.3, 0.1)),
            ((10_000,), (0.05,)),
            ((100, 100), (0.3, 0.1), 100, 0.5),
        ]
    },
    "scattered": {
        str(x): partial(modes.scattered, x) for x in [(1, 1), (1, 0.1), (1, 1, 1), (1, 1, 0.1)]
    },
    "large": {str(x): partial(modes.large, x) for x in [(0.3, 0.3), (0.5, 0.5, 0.1)]},
    "tolerance": {x: partial(modes.tolerance, x) for x in ("exponential", "lognormal")},
    "stream": {
        "normal": partial(stream, 20_000, False),
        "lognormal": partial(stream, 20_000, True),
    },
    **{
        name: {str(x): partial(reduced, *x, name == "batches") for x in REDUCED}
        for name in ("map", "batches")
    },
    "gradient": {str(x): partial(modes.gradient, x) for x in [(1, 1), (1, 1, 0.1)]},
    **losses.FAMILIES,
    "mesh": {
        "triangles": partial(mesh, (44, 44), (0.3, 0.3)),
        "anisotropic": partial(mesh, (20, 50), (0.5, 0.05)),
        "tetrahedra": partial(mesh, (11, 11, 11), (0.5, 0.5, 0.2)),
    },
    "strata": strata.FAMILY,
    "product": {"beam": product},
    "likelihood": {"Jura": likelihood},
    "fit": {x: partial(commands.fit, x) for x in commands.SITES},
    "sample": {x: partial(commands.sample, x) for x in commands.SITES},
    "report": {x: partial(commands.report, x) for x in commands.SITES},
    "first-run": {x: partial(commands.first_run, x) for x in commands.SITES},
    "edited": {x: partial(commands.edited, x) for x in commands.SITES},
    "large-fit": {x: partial(fitting.workload, x) for x in fitting.DATA},
    "soundings": {x: partial(commands.soundings, x) for x in commands.SOUNDINGS},
    "long-fit": {"Halsen": commands.long_fit},
}
ON_DATA = ("likelihood", "fit", "sample", "report", "first-run", "edited", "large-fit", "long-fit")
ON_DATA += ("soundings",)
