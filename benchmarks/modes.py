"""Leading modes, against SciPy's eigsh and the last release."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.fft
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

import rfjax as rf

from .harness import Baseline, Workload, same_eigenvalues
from .released import released

TERMS = 100


def _lanczos(product: Callable[[np.ndarray], np.ndarray], order: int, terms: int) -> np.ndarray:
    # An eigenvalue's error is about the square of this residual, so a tighter one is wasted.
    operator = LinearOperator((order, order), product, dtype=float)
    return eigsh(operator, terms, which="LA", tol=1e-4)[0]


def grid(counts: Sequence[int], lengths: Any, terms: int = TERMS, angle: float = 0) -> Workload:
    d = len(counts)
    nodes = rf.Box(np.zeros(d), np.ones(d)).grid(counts)
    periods = [scipy.fft.next_fast_len(2 * count - 1, real=True) for count in counts]

    def arpack(factor: float) -> np.ndarray:
        lags = np.ix_(*(np.fft.fftfreq(p, (c - 1) / p) for p, c in zip(periods, counts)))
        if angle:
            (x, y), cos, sin = lags, math.cos(angle), math.sin(angle)
            lags = cos * x + sin * y, cos * y - sin * x
        squares = sum((h / (factor * length)) ** 2 for h, length in zip(lags, lengths))
        spectrum = scipy.fft.rfftn(np.exp(-np.sqrt(squares))).real

        def product(x: np.ndarray) -> np.ndarray:  # without transforming the rows of zeros
            waves = scipy.fft.rfft(x.reshape(counts), periods[-1], workers=-1)
            for axis in reversed(range(d - 1)):
                waves = scipy.fft.fft(waves, periods[axis], axis, workers=-1)
            waves *= spectrum
            for axis in range(d - 1):
                waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True, workers=-1)
                waves = waves[(slice(None),) * axis + (slice(counts[axis]),)]
            return scipy.fft.irfft(waves, periods[-1], workers=-1)[..., : counts[-1]].ravel()

        return _lanczos(product, len(nodes), terms)

    def call(factor: float) -> rf.Expansion:
        kernel = rf.Exponential(factor * np.array(lengths), angles=angle or None)
        return rf.eole(rf.RandomField(kernel), nodes, terms)

    return Workload(call, [Baseline("SciPy eigsh with FFT", arpack, same_eigenvalues, repeats=3)])


def _cloud(count: int, dimension: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, dimension))


def bivariate(factor: float, anisotropy: Any = None, **options: Any) -> rf.RandomField:
    kernel = rf.MultivariateExponential([0.3 * factor, 0.2], 0.7, anisotropy=anisotropy)
    return rf.RandomField(kernel, **options)


def scattered(anisotropy: Sequence[float]) -> Workload:
    nodes = _cloud(2000, len(anisotropy))

    def arpack(factor: float) -> np.ndarray:
        r, count, a = cdist(*[nodes / anisotropy] * 2), len(nodes), 1 / (0.3 * factor)
        matrix, first, second = np.empty((2 * count, 2 * count)), slice(count), slice(count, None)
        rates = ((first, first), a), ((second, second), 5), ((second, first), (a + 5) / 2)
        for block, rate in rates:  # the product reads only the lower triangle
            np.exp(np.multiply(r, -rate, out=matrix[block]), out=matrix[block])
        matrix[second, first] *= 0.7
        return _lanczos(functools.partial(scipy.linalg.blas.dsymv, 1.0, matrix.T), 2 * count, TERMS)

    return Workload(
        lambda factor: rf.eole(bivariate(factor, anisotropy), nodes, TERMS),
        [Baseline("SciPy eigsh, symmetric BLAS product", arpack, same_eigenvalues)],
    )


def large_values(lengths: Sequence[float], factor: float) -> list[float]:
    field = rf.RandomField(rf.Exponential(factor * np.array(lengths)))
    return rf.eole(field, _cloud(30_000, len(lengths)), TERMS).eigenvalues.tolist()


def large(lengths: Sequence[float]) -> Workload:
    baseline = Baseline("the release", released(large_values, lengths), same_eigenvalues, repeats=0)
    return Workload(functools.partial(large_values, lengths), [baseline])


def tolerance_error(case: str, factor: float) -> float:
    """`discretize`, and then 500 samples at 10,000 points."""
    if case == "exponential":
        field = rf.RandomField(rf.Exponential([10 * factor, 2]))
    else:
        axes = [rf.Exponential(20 * factor), rf.Exponential(2)]
        marginals = [rf.Lognormal(10, 3), rf.Lognormal(30, 6)]
        field = rf.RandomField(rf.Separable(rf.AxisProduct(axes), -0.5), marginals=marginals)
    expansion = rf.discretize(field, rf.Box([0, 0], [30, 10]))
    expansion.sample(0, _cloud(10_000, 2) * [30, 10], 500).block_until_ready()
    return float(expansion.report.mean_error.max())


def tolerance(case: str) -> Workload:
    def agree(ours: float, theirs: float) -> str:
        assert max(ours, theirs) <= 0.05
        return f"mean errors {ours:.4f} and {theirs:.4f}"

    baseline = Baseline("the release", released(tolerance_error, case), agree, repeats=3, turns=1)
    return Workload(functools.partial(tolerance_error, case), [baseline])


def gradient(anisotropy: Sequence[float]) -> Workload:
    d = len(anisotropy)
    nodes, box = _cloud(2000, d), rf.Box(np.zeros(d), np.ones(d))

    def error(field: rf.RandomField) -> jax.Array:
        return rf.mean_error(rf.eole(field, nodes, TERMS), box).trace()

    alone, both = eqx.filter_jit(error), eqx.filter_jit(eqx.filter_value_and_grad(error))

    def value(factor: float) -> jax.Array:
        return alone(bivariate(factor, anisotropy))

    def agree(ours: Any, _: Any) -> str:
        difference = (value(1 + 1e-4) - value(1 - 1e-4)) / (2e-4 * 0.3)
        miss = abs(float(ours[1].kernel.lengths[0] / difference) - 1)
        assert miss < 1e-5, miss
        return f"finite differences to {miss:.0e}"

    baseline = Baseline("the value alone", value, agree, repeats=3, cost=True)
    return Workload(lambda factor: both(bivariate(factor, anisotropy)), [baseline])
