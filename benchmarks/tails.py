"""The tails of samples given bounds and noisy readings, against exact probabilities.

    python -m benchmarks.tails [samples] [site ...]

Each site is a sounding of a lognormal field with an exponential kernel. That is a Markov chain, so
quadrature along it gives the reference. Each figure is the sampler's probability of passing an
exact quantile of 1e-3 or 1e-4, over that level: for single points, and for the average, the minimum
and the maximum of Z.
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
CELLS = 800  # of the quadrature
BATCH = 2000  # samples. The first batch finds the directions of the tails in ξ.
SHIFT = 3.3  # along them, for importance sampling
PLAIN = 50  # plain samples in the place of each weighted one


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


def sampler_of(site: Site) -> rf.Sampler:
    values, is_bound = readings(site)
    depths = np.arange(site.values, dtype=float)
    marginal = rf.Lognormal(MEAN, site.variation * MEAN)
    kernel = rf.Exponential(float(site.length))
    field = rf.RandomField(kernel, marginals=marginal, gaussian_kernel=True)
    data = rf.Observations(depths, values, site.noise * MEAN, censored=-1 * is_bound)
    return rf.sampler(field.condition(data), depths)


def weighted_samples(
    site: Site, hidden: np.ndarray, count: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of Z at the hidden values, with their importance weights.

    Exact bounds make the map too bent for a shift of ξ, and so cheap that plain samples serve.
    """
    sampler = sampler_of(site)
    if not site.noise:
        for batch in sampler.batches(seed, PLAIN * count):
            yield score_of(site, np.asarray(batch)[:, hidden, 0]), np.ones(len(batch))
        return
    random = np.random.default_rng(seed)
    xi = random.normal(size=(BATCH, sampler.terms))
    z = score_of(site, np.asarray(sampler(xi))[:, hidden, 0])
    z = np.column_stack([z, z.mean(axis=1), z.min(axis=1), z.max(axis=1)])
    slopes = ((z - z.mean(axis=0)) / z.std(axis=0)).T @ xi / BATCH
    slopes *= np.abs(slopes) > 3 / np.sqrt(BATCH)
    slopes *= SHIFT / np.linalg.norm(slopes, axis=1, keepdims=True)
    shifts = np.vstack([slopes, -slopes, 0 * slopes[:1]])
    shares = np.append(np.full(len(hidden), 0.2 / len(hidden)), [0.12, 0.06, 0.06])
    shares = np.array([*shares, *shares, 0.12])
    for _ in range(count // BATCH):
        xi = random.normal(size=xi.shape) + random.choice(shifts, BATCH, p=shares)
        density = np.exp(xi @ shifts.T - np.sum(shifts**2, axis=1) / 2) @ shares
        yield score_of(site, np.asarray(sampler(xi))[:, hidden, 0]), 1 / density


def ratios(site: Site, count: int, seed: int = 0) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each kind of event, its probability over the exact one, and the sampling error of that.

    The four events of a kind are the low ones of 1e-3 and 1e-4, and then the high ones.
    """
    chain = Chain(site)
    levels = np.append(LEVELS, 1 - LEVELS)
    events = {"points": (lambda z, axis: z, chain.point_quantiles(levels))}
    if len(chain.hidden) > 1:
        events["average"] = np.mean, chain.average_quantiles(levels)
        events["minimum"] = np.min, chain.extreme_quantiles(-1, levels)
    if not site.bounds or site.noise:  # Else a bound is the maximum.
        events["maximum"] = np.max, chain.extreme_quantiles(1, levels)
    sums = dict.fromkeys(events, 0)
    for z, weights in weighted_samples(site, chain.hidden, count, seed):
        for name, (reduce, limits) in events.items():
            excess = reduce(z, axis=1).reshape(len(z), 1, -1) - limits.reshape(len(levels), -1)
            past = np.repeat([-1, 1], len(LEVELS))[:, None] * excess > 0
            terms = weights[:, None] * past.mean(axis=2) / np.tile(LEVELS, 2)
            sums[name] += np.sum([terms**0, terms, terms**2], axis=1)
    return {name: (x[1] / x[0], np.sqrt(x[2]) / x[0]) for name, x in sums.items()}


def corner_ratios(site: Site, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """As `ratios`, for a high minimum and then a low maximum, by subset simulation.

    These need all values to move at once, which a shift of ξ resolves poorly.
    """
    chain, sampler = Chain(site), sampler_of(site)
    rows = count // 10  # Each other number of rows would be compiled anew.

    def scores(xi: np.ndarray) -> np.ndarray:
        blocks = np.resize(xi, (-(-len(xi) // rows), rows, xi.shape[1]))
        return score_of(site, np.vstack([sampler(block)[..., 0] for block in blocks])[: len(xi)])

    found = []
    for side in (-1, 1):
        limits = chain.extreme_quantiles(side, LEVELS if side > 0 else 1 - LEVELS)
        for level, limit in zip(LEVELS, limits):

            def margin(xi: np.ndarray, side: int = side, limit: float = limit) -> np.ndarray:
                return np.max(side * (scores(xi) - limit), axis=1)

            result = rf.reliability.subset(seed, margin, sampler.terms, count, progress=False)
            found.append(result.probability / level * np.array([1, result.cov]))
            seed += len(SITES)
    return tuple(np.transpose(found))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    count = int(float(sys.argv[1])) if sys.argv[1:] else 20_000
    for number in map(int, sys.argv[2:] or range(len(SITES))):
        start = time.process_time()
        found = ratios(SITES[number], count, seed=number)
        if SITES[number].noise:
            found["corners"] = corner_ratios(SITES[number], count // 4, seed=number)
        print(f"{number}: {SITES[number]}, {time.process_time() - start:.0f} s")
        for name, (ratio, error) in found.items():
            print(
                f"    {name:8}", *(f"{x:.2f} ± {e:.2f}  " for x, e in zip(ratio, error)), flush=True
            )


if __name__ == "__main__":
    main()
