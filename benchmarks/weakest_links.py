"""Series systems of 20 to 2,000 modes, each with a probability from a method of another kind.

`python -m benchmarks.weakest_links` computes the references of the curved ones again.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import rfjax as rf

from .problems import Problem, lognormal

WINDOW = (5, 4)  # the cells whose strengths one curved mode averages
LENGTHS = (3.0, 1.5)  # of the 2-D field, in cells
VARIATION = 0.5  # of its strength, whose mean is 1

# For each number of modes: the windows along each axis, the load, and what `plain_sampling` gave.
CURVED = {
    20: ((5, 4), 0.37, 1.987e-3, 0.016),
    200: ((20, 10), 0.31, 1.481e-3, 0.016),
    2000: ((50, 40), 0.265, 1.133e-3, 0.016),
}


def independent(modes: int) -> Problem:
    """Links whose reliability indices run from 4.5 to 5, in units from 1e-3 to 1e3."""
    betas = np.linspace(4.5, 5, modes)
    units = 10.0 ** (np.arange(modes) % 7 - 3)
    probability = -np.expm1(stats.norm.logcdf(betas).sum())
    return Problem(jax.jit(lambda u: units * (betas - u)), modes, probability)


def equal(modes: int, beta: float = 4.5) -> Problem:
    return Problem(jax.jit(lambda u: beta - u), modes, -np.expm1(modes * stats.norm.logcdf(beta)))


def markov_maximum(count: int, correlation: float, limit: float) -> float:
    """The probability that a Gaussian Markov chain passes the limit, by its forward recursion."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    half = (limit + 8) / 2
    z = limit - half + half * nodes
    std = math.sqrt(1 - correlation**2)
    step = stats.norm.pdf(z[:, None], correlation * z, std)
    passing = stats.norm.sf(limit, correlation * z, std)
    mass = stats.norm.pdf(z) * weights * half
    probability = stats.norm.sf(limit)
    for _ in range(count - 1):
        probability += passing @ mass
        mass = (step @ mass) * weights * half
    return probability


def line(modes: int, load: float = 7.668) -> Problem:
    """A lognormal strength at depths 0.1 apart, with a scale of fluctuation of 0.4."""
    field = lognormal(rf.Exponential(scale_of_fluctuation=0.4), 30, 9)
    sampler = rf.sampler(field, 0.1 * np.arange(modes))
    std = math.sqrt(math.log1p(0.3**2))
    beta = (math.log(30 / load) - std**2 / 2) / std
    g = jax.jit(lambda xi: sampler(xi)[..., 0] - load)
    return Problem(g, sampler.terms, markov_maximum(modes, math.exp(-0.5), beta))


def _averaging(windows: tuple[int, int]) -> list[np.ndarray]:
    """For each axis, the matrix that averages over every run of neighbouring cells."""
    return [
        sum(np.eye(count, count + size - 1, shift) for shift in range(size)) / size
        for count, size in zip(windows, WINDOW)
    ]


def curved(modes: int) -> Problem:
    """The mean of a 2-D lognormal strength over any window must carry the load."""
    windows, load, probability, error = CURVED[modes]
    across, down = _averaging(windows)
    counts = across.shape[1], down.shape[1]
    kernel = rf.AxisProduct([rf.Exponential(length) for length in LENGTHS])
    cells = rf.Box([0, 0], np.subtract(counts, 1)).grid(counts)
    sampler = rf.sampler(lognormal(kernel, 1, VARIATION), cells)

    @jax.jit
    def g(xi: jax.Array) -> jax.Array:
        strength = sampler(xi).reshape(-1, *counts)
        return (across @ strength @ down.T).reshape(len(xi), -1) - load

    return Problem(g, sampler.terms, probability, error)


def plain_sampling(modes: int, failures: int = 4000) -> tuple[float, float]:
    """The probability of `curved` and its relative error, by Monte Carlo in NumPy alone."""
    windows, load, *_ = CURVED[modes]
    across, down = (each.astype(np.float32) for each in _averaging(windows))
    lags = [np.abs(np.subtract.outer(*2 * [np.arange(x.shape[1])])) for x in (across, down)]
    left, right = (
        np.linalg.cholesky(np.exp(-lag / length)).astype(np.float32)
        for lag, length in zip(lags, LENGTHS)
    )
    std = math.sqrt(math.log1p(VARIATION**2))
    random = np.random.default_rng(0)
    drawn = failed = 0
    while failed < failures:
        z = left @ random.standard_normal((200, len(left), len(right)), np.float32) @ right.T
        means = across @ np.exp(std * z - std**2 / 2) @ down.T
        failed += int(np.sum(means.min(axis=(1, 2)) <= load))
        drawn += len(z)
    return failed / drawn, failed**-0.5


def as_minimum(problem: Problem) -> Problem:
    return problem._replace(g=jax.jit(lambda xi: problem.g(xi).min(axis=1)))


WEAKEST_LINKS: dict[str, Callable[[], Problem]] = {
    f"{family.__name__}, {modes:,}": functools.partial(family, modes)
    for family in (equal, independent, line, curved)
    for modes in (20, 200, 2000)
}

if __name__ == "__main__":
    for count in CURVED:
        print(count, *plain_sampling(count), flush=True)
