"""The tails of samples given bounds and noisy readings, against exact probabilities.

    python -m benchmarks.tails [samples] [site ...]

Each site is a sounding of a lognormal field with an exponential kernel. That is a Markov chain, so
quadrature along it gives the reference. Each figure is the share of samples past the exact quantile
of 1e-3 or 1e-4, over that probability: for single points, the average, the minimum and the maximum.
"""

import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special

import rfjax as rf

MEAN = 40.0
LEVELS = np.array([1e-3, 1e-4])
CELLS = 800  # of the quadrature. Twice as many move no probability by 2%.


class Site(NamedTuple):
    values: int
    bounds: int  # the lowest values, which are only known to lie below one limit
    length: float  # in spacings
    noise: float  # as a share of the mean
    variation: float = 0.3
    seed: int = 0


SITES = [
    Site(10, 1, 5, 0),
    Site(10, 10, 10, 0),
    Site(40, 40, 40, 0),
    Site(40, 40, 5, 0),
    Site(80, 80, 20, 0),
    Site(80, 80, 400, 0),
    Site(200, 80, 15, 0, 0.5, 1),
    Site(10, 0, 3, 0.1),
    Site(20, 0, 10, 0.25),
    Site(40, 0, 20, 0.4),
    Site(40, 0, 200, 0.4, 0.6, 2),
    Site(100, 0, 10, 0.3, 0.6, 3),
    Site(300, 0, 30, 0.4),
    Site(30, 12, 10, 0.02),
    Site(60, 25, 20, 0.2, 0.5, 4),
]


def log_std(site: Site) -> float:
    return np.sqrt(np.log1p(site.variation**2))


def value_at(site: Site, z: np.ndarray) -> np.ndarray:
    return MEAN * np.exp(log_std(site) * (z - log_std(site) / 2))


def score_of(site: Site, value: np.ndarray) -> np.ndarray:
    return np.log(value / MEAN) / log_std(site) + log_std(site) / 2


def readings(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """Simulated values at the depths 0, 1, 2 and so on, and which of them are upper bounds."""
    random = np.random.default_rng(site.seed)
    depths = np.arange(site.values)
    factor = np.linalg.cholesky(np.exp(-np.abs(depths[:, None] - depths) / site.length))
    values = value_at(site, factor @ random.normal(size=site.values))
    values += site.noise * MEAN * random.normal(size=site.values)
    is_bound = np.isin(depths, np.argsort(values)[: site.bounds])
    limit = 0.75 * MEAN if is_bound.all() else values[~is_bound].min()
    return np.where(is_bound, limit, values), is_bound


class Chain:
    """The field at the readings given the data, on cells of Z. A bound lies on a cell's edge."""

    def __init__(self, site: Site) -> None:
        values, is_bound = readings(site)
        top = score_of(site, values[is_bound][0]) if site.bounds and not site.noise else 6.0
        self.edges = np.linspace(-7, top, CELLS + 1)
        self.z = (self.edges[1:] + self.edges[:-1]) / 2
        # An exact value is a state of its own.
        self.is_known = ~is_bound & (site.noise == 0)
        self.known = score_of(site, np.where(self.is_known, values, MEAN))
        self.rho = np.exp(-1 / site.length)
        self.likelihoods = np.ones((site.values, CELLS))
        if site.noise:
            errors = (values[:, None] - value_at(site, self.z)) / (site.noise * MEAN)
            measured = np.exp(-(errors**2) / 2)
            self.likelihoods = np.where(is_bound[:, None], special.ndtr(errors), measured)
        self.hidden = np.flatnonzero(~self.is_known)
        self.likelihoods[0] *= np.exp(-(self.z**2) / 2)
        for k in self.hidden:
            if k > 0 and self.is_known[k - 1]:
                self.likelihoods[k] *= self.step(self.z, self.known[k - 1])
            if k + 1 < site.values and self.is_known[k + 1]:
                self.likelihoods[k] *= self.step(self.known[k + 1], self.z)
        self.steps = self.step(self.z[:, None], self.z)

    def step(self, to: np.ndarray, start: np.ndarray) -> np.ndarray:
        return np.exp(-((to - self.rho * start) ** 2) / (2 * (1 - self.rho**2)))

    def means_of_products(self, factors: np.ndarray) -> np.ndarray:
        """For each column, the mean of the product of its factor at all hidden values."""
        factors = np.column_stack([np.ones(CELLS), factors])
        belief = np.ones_like(factors)
        for k in self.hidden:
            if k and not self.is_known[k - 1]:
                belief = (self.steps @ belief.view(float)).view(belief.dtype)
            elif k != self.hidden[0]:
                belief = belief.sum(axis=0) + 0 * belief
            belief = belief * factors * self.likelihoods[k][:, None]
            belief /= belief[:, 0].sum()
        return belief.sum(axis=0)[1:]

    def point_quantiles(self, levels: np.ndarray) -> np.ndarray:
        densities = self.likelihoods.copy()
        for order, steps in ((self.hidden, self.steps), (self.hidden[::-1], self.steps.T)):
            message = np.ones(CELLS)
            for last, k in zip(order, order[1:]):
                carried = steps @ (message * self.likelihoods[last])
                message = carried / carried.sum() if abs(k - last) == 1 else np.ones(CELLS)
                densities[k] *= message
        below = np.cumsum(densities[self.hidden], axis=1)
        below = np.pad(below / below[:, -1:], [(0, 0), (1, 0)])
        return np.array([np.interp(levels, row, self.edges) for row in below]).T

    def extreme_quantiles(self, side: int, levels: np.ndarray) -> np.ndarray:
        """Those of the minimum for a side of −1, and else of the maximum."""
        limits = self.edges[::4]
        within = self.means_of_products(1.0 * (side * (self.z[:, None] - limits) < 0))
        scores = special.ndtri(np.clip(within if side > 0 else 1 - within, 1e-12, 1 - 1e-12))
        return np.interp(special.ndtri(levels), scores, limits)

    def average_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """By inverting the characteristic function (Gil-Pelaez 1951)."""
        ends = self.point_quantiles(np.array([1e-7, 1 - 1e-7])).mean(axis=1)
        orders = np.arange(200) + 0.5
        waves = 2 * np.pi * orders / (ends[1] - ends[0])
        transform = self.means_of_products(np.exp(1j * self.z[:, None] * waves / len(self.hidden)))

        def excess(x: float, level: float) -> float:
            return 0.5 - np.sum((transform * np.exp(-1j * waves * x)).imag / orders) / np.pi - level

        return np.array([optimize.brentq(excess, *ends, args=(level,)) for level in levels])


def samples(site: Site, count: int, key: int = 0) -> Iterator[np.ndarray]:
    """Batches of Z at the readings."""
    values, is_bound = readings(site)
    depths = np.arange(site.values, dtype=float)
    marginal = rf.Lognormal(MEAN, site.variation * MEAN)
    field = rf.RandomField(
        rf.Exponential(1.0 * site.length), marginals=marginal, gaussian_kernel=True
    )
    data = rf.Observations(depths, values, site.noise * MEAN, censored=-1 * is_bound)
    for batch in rf.sampler(field.condition(data), depths).batches(key, count):
        yield score_of(site, np.asarray(batch[..., 0]))


def ratios(site: Site, count: int, key: int = 0) -> dict[str, np.ndarray]:
    """For each kind of event, its rate over the exact one: low 1e-3 and 1e-4, then high ones."""
    chain = Chain(site)
    levels = np.append(LEVELS, 1 - LEVELS)
    sides = np.repeat([-1, 1], len(LEVELS))
    limits = {"points": chain.point_quantiles(levels)}
    if len(chain.hidden) > 1:
        limits["average"] = chain.average_quantiles(levels)[:, None]
        limits["minimum"] = chain.extreme_quantiles(-1, levels)[:, None]
    if not site.bounds or site.noise:  # Else a bound is the maximum.
        limits["maximum"] = chain.extreme_quantiles(1, levels)[:, None]
    counts = dict.fromkeys(limits, 0)
    for batch in samples(site, count, key):
        z = batch[:, chain.hidden]
        found = {"average": z.mean(1), "minimum": z.min(1), "maximum": z.max(1), "points": z}
        for name, limit in limits.items():
            past = sides[:, None] * (found[name].reshape(len(z), 1, -1) - limit) > 0
            counts[name] += past.mean(axis=2).sum(axis=0)
    return {name: found / count / np.tile(LEVELS, 2) for name, found in counts.items()}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    count = int(float(sys.argv[1])) if sys.argv[1:] else 1_000_000
    print(f"Sampling errors: up to {np.round((count * LEVELS) ** -0.5, 2)}")
    for number in map(int, sys.argv[2:] or range(len(SITES))):
        start = time.perf_counter()
        found = ratios(SITES[number], count, key=number)
        cells = [f"{name} " + " ".join(f"{x:.2f}" for x in row) for name, row in found.items()]
        print(number, *SITES[number][:5], *cells, f"{time.perf_counter() - start:.0f} s", sep=" | ")


if __name__ == "__main__":
    main()
