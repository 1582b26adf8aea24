"""The workloads, each with its baselines. All are in float64."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.fft
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

import rfjax as rf

from . import samplers
from .harness import Baseline, Workload, same_eigenvalues

TERMS = 100
SQUARE = rf.Box([0, 0], [1, 1])
NODES = np.random.default_rng(0).random((2000, 2))
POINTS = np.random.default_rng(1).random((20_000, 2))


def bivariate(factor: float, **options: Any) -> rf.RandomField:
    return rf.RandomField(rf.MultivariateExponential([0.3 * factor, 0.2], 0.7), **options)


def _lanczos(product: Callable[[np.ndarray], np.ndarray], order: int) -> np.ndarray:
    # An eigenvalue's error is about the square of this residual, so a tighter one is wasted.
    return eigsh(LinearOperator((order, order), product, dtype=float), TERMS, which="LA", tol=1e-4)[
        0
    ]


def _dense_baselines(
    assemble: Callable[[float], np.ndarray], terms: int, target: float
) -> list[Baseline]:
    def whole(factor: float) -> np.ndarray:
        return np.linalg.eigh(assemble(factor))[0][-terms:]

    def leading(factor: float) -> np.ndarray:
        order = len(matrix := assemble(factor))
        return scipy.linalg.eigh(
            matrix.T,
            subset_by_index=(order - terms, order - 1),
            overwrite_a=True,
            check_finite=False,
        )[0]

    return [
        Baseline("dense eigh", whole, same_eigenvalues, target, repeats=3),
        Baseline("dense eigh, leading modes only", leading, same_eigenvalues, None, repeats=3),
    ]


def scattered() -> Workload:
    def assemble(factor: float) -> np.ndarray:
        r, count, a = cdist(NODES, NODES), len(NODES), 1 / (0.3 * factor)
        matrix = np.empty((2 * count, 2 * count))
        first, second = slice(count), slice(count, None)
        for block, rate in (
            ((first, first), a),
            ((second, second), 5),
            ((first, second), (a + 5) / 2),
        ):
            np.exp(np.multiply(r, -rate, out=matrix[block]), out=matrix[block])
        matrix[first, second] *= 0.7
        matrix[second, first] = matrix[first, second]
        return matrix

    def arpack(factor: float) -> np.ndarray:
        matrix = assemble(factor).T
        return _lanczos(lambda x: scipy.linalg.blas.dsymv(1.0, matrix, x), len(matrix))

    def plain(factor: float) -> np.ndarray:
        return _lanczos(assemble(factor).dot, 2 * len(NODES))

    return Workload(
        lambda factor: rf.eole(bivariate(factor), NODES, TERMS),
        [
            Baseline("SciPy eigsh, symmetric BLAS product", arpack, same_eigenvalues, 4),
            Baseline("SciPy eigsh on the array", plain, same_eigenvalues, 4),
            *_dense_baselines(assemble, TERMS, 15),
        ],
    )


def mesh() -> Workload:
    import openturns as ot

    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    theirs = ot.IntervalMesher([44, 44]).build(ot.Interval(2))
    ours = rf.Mesh(np.array(theirs.getVertices()), {"triangle": np.array(theirs.getSimplices())})

    def p1(factor: float) -> np.ndarray:
        correlation = ot.CorrelationMatrix(2, [1, 0.7, 0.7, 1])
        model = ot.ExponentialModel([0.3 * factor] * 2, [1, 1], correlation)
        algorithm = ot.KarhunenLoeveP1Algorithm(theirs, model, 0.0)
        algorithm.setNbModes(TERMS)
        algorithm.run()
        return np.array(algorithm.getResult().getEigenvalues())

    def call(factor: float) -> rf.Expansion:
        field = rf.RandomField(rf.Separable(rf.Exponential(0.3 * factor), 0.7))
        return rf.karhunen_loeve(field, ours, TERMS, rule="trapezoid")

    def agree(expansion: rf.Expansion, values: np.ndarray) -> str:
        error, other = float(rf.mean_error(expansion, ours).trace()) / 2, 1 - values.sum() / 2
        assert error <= other, f"mean error {error:.4f} against {other:.4f}"
        return f"mean error {error:.4f} against {other:.4f}"

    return Workload(call, [Baseline("OpenTURNS P1 with Spectra", p1, agree, 20, repeats=3)])


def grid(count: int) -> Workload:
    nodes = SQUARE.grid(count)

    def arpack(factor: float) -> np.ndarray:
        period = scipy.fft.next_fast_len(2 * count - 1, real=True)
        lag = np.minimum(np.arange(period), period - np.arange(period)) / (count - 1)
        spectrum = scipy.fft.rfft2(np.exp(-np.hypot(lag[:, None], lag) / (0.3 * factor))).real

        def product(x: np.ndarray) -> np.ndarray:  # without transforming the rows of zeros
            waves = scipy.fft.rfft(x.reshape(count, count), period, workers=-1)
            waves = scipy.fft.fft(waves, period, axis=0, workers=-1) * spectrum
            waves = scipy.fft.ifft(waves, axis=0, overwrite_x=True, workers=-1)[:count]
            return scipy.fft.irfft(waves, period, workers=-1)[:, :count].ravel()

        return _lanczos(product, count**2)

    return Workload(
        lambda factor: rf.eole(rf.RandomField(rf.Exponential(0.3 * factor)), nodes, TERMS),
        [Baseline("SciPy eigsh with FFT", arpack, same_eigenvalues, 1.5, repeats=3)],
    )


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

    return Workload(call, _dense_baselines(assemble, 342, 300))


def sample() -> Workload:
    kept = rf.eole(bivariate(1.0), NODES, TERMS).at(POINTS)
    basis = np.array(kept.basis()).reshape(-1, TERMS)

    bare, operands = jax.jit(jax.numpy.matmul), jax.device_put((np.ones((1000, TERMS)), basis.T))

    def numpy(factor: float) -> np.ndarray:
        return np.random.default_rng(int(1000 * factor)).standard_normal((1000, TERMS)) @ basis.T

    def agree(ours: Any, _: Any) -> str:
        error = np.abs(
            np.asarray(rf.draw(1000, 1000, TERMS)) @ basis.T - np.reshape(ours, (1000, -1))
        ).max()
        assert error < 1e-12
        return f"the same ξ gives the same values to {error:.0e}"

    return Workload(
        lambda factor: kept.sample(int(1000 * factor), count=1000),
        [
            Baseline("NumPy normals and product", numpy, agree, 1.5),
            Baseline("the bare product in JAX", lambda _: bare(*operands), agree, None, cost=True),
        ],
    )


def end_to_end() -> Workload:
    import gstools

    def build(factor: float) -> rf.Expansion:
        marginals = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
        return rf.eole(bivariate(factor, marginals=marginals), NODES, TERMS)

    def spectral(factor: float) -> np.ndarray:
        variance = math.log(1.09)
        model = gstools.Exponential(dim=2, var=variance, len_scale=0.3 * factor)
        return np.exp(gstools.SRF(model, mean=math.log(10) - variance / 2, seed=1)(POINTS.T))

    def agree(ours: Any, theirs: np.ndarray) -> str:
        means = np.asarray(ours)[..., 0].mean(axis=1)
        assert abs(theirs.mean() - means.mean()) < 4 * means.std()
        first, second = np.diagonal(rf.mean_error(build(1.0), SQUARE))
        return f"rfjax's mean errors are {first:.3f} and {second:.3f}; GSTools does not truncate"

    return Workload(
        lambda factor: build(factor).sample(int(1000 * factor), POINTS, count=1000),
        [Baseline("GSTools, one field × 2,000", spectral, agree, 300, repeats=3, copies=2000)],
    )


def gradient() -> Workload:
    def error(field: rf.RandomField) -> jax.Array:
        return rf.mean_error(rf.eole(field, NODES, TERMS), SQUARE).trace()

    value, both = eqx.filter_jit(error), eqx.filter_jit(eqx.filter_value_and_grad(error))

    def agree(ours: Any, _: Any) -> str:
        difference = (value(bivariate(1 + 1e-4)) - value(bivariate(1 - 1e-4))) / (2e-4 * 0.3)
        miss = abs(float(ours[1].kernel.lengths[0] / difference) - 1)
        assert miss < 1e-5
        return f"finite differences to {miss:.0e}"

    baseline = Baseline("the value alone", lambda f: value(bivariate(f)), agree, 3, cost=True)
    return Workload(lambda factor: both(bivariate(factor)), [baseline])


def likelihood(data: Path) -> Workload:
    from .likelihood import workload

    ours, theirs = workload(data)  # which checks that they agree
    baseline = Baseline("tinygp", lambda _: theirs(), lambda *_: "value and gradient agree", 2)
    return Workload(lambda _: ours(), [baseline])


WORKLOADS: dict[str, Callable[..., Workload]] = {
    "site": lambda: samplers.site((10, 0.5)),
    "site-long": lambda: samplers.site((30, 3)),
    "site-isotropic": lambda: samplers.site((1, 1)),
    "raster-2d": lambda: samplers.raster((1024, 1024), 0.02),
    "raster-3d": lambda: samplers.raster((128, 128, 128), 0.02),
    "scattered": scattered,
    "mesh": mesh,
    "grid-100": lambda: grid(100),
    "grid-320": lambda: grid(320),
    "product": product,
    "sample": sample,
    "end-to-end": end_to_end,
    "gradient": gradient,
    "likelihood": likelihood,
}
