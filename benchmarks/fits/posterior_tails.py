"""Small probabilities from a posterior's sampler, against quadrature over the parameters.

    python -m benchmarks.fits.posterior_tails

The field is normal and exponential, with a length for each axis. The priors are given, so that the
reference knows them, and are about the default ones.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import rfjax as rf

PROBABILITIES = (1e-2, 1e-3, 1e-4)
# Holes, readings in each, the dimension and the noise.
LAYOUTS = ((3, 10, 2, 1.5), (3, 10, 2, 0), (2, 5, 2, 0), (3, 8, 3, 0), (4, 10, 3, 1.5))
# Lognormal priors: the median, and the std of the logarithm.
ACROSS = (10.0, 1.5)
DOWN = (1.0, 1.5)
STD = (5.0, 2.0)
NOISE = (0.75, 1.25)
MEAN = (30.0, 50.0)  # normal
PLAN = np.array([(0.0, 0.0), (12, 2), (24, 20), (3, 22)])  # of the boreholes
# Three points, 0.1, 1 and 6 m from a hole, and then a region between two holes.
TARGETS = np.array([(0.1, 1.05), (1, 2), (6, 2.5), *itertools.product((4, 6, 8), (1, 2, 3))])
# The responses: each of those points, and the region's average.
RESPONSES = np.vstack([np.eye(3, 12), np.r_[np.zeros(3), np.full(9, 1 / 9)]])


class Site(NamedTuple):
    holes: int
    readings: int  # in each hole, 1 m apart
    dimension: int
    noise: float  # free in the fit unless it is 0
    seed: int

    @property
    def points(self) -> np.ndarray:
        plan = PLAN[: self.holes, : self.dimension - 1]
        return np.array([(*hole, depth) for hole in plan for depth in range(self.readings)])

    @property
    def targets(self) -> np.ndarray:
        return TARGETS[:, [0] * (self.dimension - 1) + [1]]

    @property
    def values(self) -> np.ndarray:
        scaled = self.points / [10, 10, 1.5][-self.dimension :]
        matrix = 25 * np.exp(-cdist(scaled, scaled)) + self.noise**2 * np.eye(len(scaled))
        normals = np.random.default_rng(self.seed).normal(size=len(scaled))
        return 30 + np.linalg.cholesky(matrix) @ normals

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        """Those of the lengths, and then of the noise if there is one."""
        lengths = [ACROSS, ACROSS, DOWN][-self.dimension :]
        priors = {f"length[{axis}]": prior for axis, prior in zip("xyz", lengths)}
        return priors | ({"noise": NOISE} if self.noise else {})


def exact_limits(site: Site) -> np.ndarray:
    """The limit for each response and probability. The mean is integrated in closed form."""
    scores = np.linspace(-4.5, 4.5, {2: 46, 3: 25, 4: 16}[len(site.priors)])
    medians, widths = np.array(list(site.priors.values())).T
    points = np.vstack([site.points, site.targets])
    residuals = site.values - MEAN[0]
    parts = []
    for z in map(np.array, itertools.product(scores, repeat=len(medians))):
        values = medians * np.exp(widths * z)
        scaled = points / values[: site.dimension]
        noise = values[-1] if site.noise else 0
        logs, means, stds = given_kernel(np.exp(-cdist(scaled, scaled)), noise, residuals)
        parts.append((logs - z @ z / 2, means, stds))
    logs, means, stds = map(np.concatenate, zip(*parts))
    weights = special.softmax(logs)
    kept = weights > 1e-12

    def limit(response: int, probability: float) -> float:
        own = stats.norm(means[kept, response], stds[kept, response])
        return optimize.brentq(lambda x: weights[kept] @ own.cdf(x) - probability, -1e3, 1e3)

    return np.array([[limit(i, p) for p in PROBABILITIES] for i in range(len(RESPONSES))])


def given_kernel(correlation: np.ndarray, noise: float, residuals: np.ndarray) -> tuple:
    """On a grid of the std: the log density, and the mean and the std of each response."""
    count = len(residuals)
    scores = np.linspace(-3, 3, 91)
    variances = (STD[0] * np.exp(STD[1] * scores[:, None])) ** 2
    eigenvalues, axes = np.linalg.eigh(correlation[:count, :count])
    inverse = 1 / (variances * np.maximum(eigenvalues, 1e-12) + noise**2)
    data = residuals @ axes
    ones = axes.sum(axis=0)
    cross = RESPONSES @ correlation[count:, :count] @ axes
    own = np.diagonal(RESPONSES @ correlation[count:, count:] @ RESPONSES.T)

    precision = inverse @ ones**2 + MEAN[1] ** -2
    shift = inverse @ (ones * data) / precision
    misfit = inverse @ data**2 - shift**2 * precision
    logs = (np.log(inverse).sum(axis=1) - np.log(precision) - misfit - scores**2) / 2
    unexplained = 1 - variances * (inverse * ones @ cross.T)
    means = MEAN[0] + variances * (inverse * data @ cross.T) + unexplained * shift[:, None]
    left = variances * own - variances**2 * (inverse @ cross.T**2)
    return logs, means, np.sqrt(np.maximum(left + unexplained**2 / precision[:, None], 1e-20))


def around(median: float, width: float) -> rf.Lognormal:
    """By its median and the std of its logarithm."""
    mean = median * np.exp(width**2 / 2)
    return rf.Lognormal(mean, mean * np.sqrt(np.expm1(width**2)))


def sampler_of(site: Site, key: int) -> rf.Sampler:
    priors: dict[str, rf.Marginal] = {"mean": rf.Normal(*MEAN), "std": around(*STD)}
    priors |= {name: around(*numbers) for name, numbers in site.priors.items()}
    field = rf.RandomField(rf.Exponential(np.ones(site.dimension)))
    data = rf.Observations(site.points, site.values, site.noise)
    posterior = rf.posterior(field, data, priors=priors, key=key, progress=False)
    return rf.sampler(posterior, site.targets)


def probabilities(sampler: rf.Sampler, limits: np.ndarray) -> np.ndarray:
    """The sampler's own, below each limit of each response."""
    weights, means, stds = as_mixture(sampler, lambda values: values[..., 0] @ RESPONSES.T)
    return np.einsum(
        "s,srp->rp", weights, stats.norm.cdf(limits, means[..., None], stds[..., None])
    )


def as_mixture(sampler: Any, responses: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
    """Responses that are normal given the parameters: the weights, means and stds of a mixture.

    It takes each parameter set with its probability, and the means on a grid.
    """
    ends = np.concatenate([[-12], sampler._edges, [12]])
    sets = [(ends[1:] + ends[:-1]) / 2] if len(ends) > 2 else []
    count = sampler._parameter_terms - len(sets)
    grid = np.linspace(-5.5, 5.5, 45 if count < 2 else 15)
    first = np.array(list(itertools.product(*sets, *[grid] * count)))
    shares = [np.diff(special.ndtr(ends)), *[special.softmax(-(grid**2) / 2)] * count]
    weights = functools.reduce(np.multiply.outer, shares).ravel()
    means = _at(sampler, responses, first)

    # The stds do not depend on the means, and follow from a step in each of the field's variables.
    centres = first[len(grid) ** count // 2 :: len(grid) ** count]
    steps = np.eye(sampler.terms - first.shape[1] + 1)[:, 1:]
    xi = np.array([np.append(row, step) for row in centres for step in steps])
    values = _at(sampler, responses, xi).reshape(len(centres), len(steps), -1)
    stds = np.linalg.norm(values[:, 1:] - values[:, :1], axis=1)
    return [weights, means, np.repeat(stds, len(grid) ** count, axis=0)]


def _at(sampler: rf.Sampler, responses: Any, first: np.ndarray) -> np.ndarray:
    """For these first variables and zeros after them, in calls of one size."""
    xi = np.pad(first, ((0, -len(first) % 1024), (0, sampler.terms - first.shape[1])))
    blocks = xi.reshape(-1, 1024, sampler.terms)
    return np.concatenate([responses(np.asarray(sampler(x))) for x in blocks])[: len(first)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=len(LAYOUTS), help="rows of the table")
    parser.add_argument("--sites", type=int, default=3, help="for each row")
    parser.add_argument("--keys", type=int, default=4, help="for each site")
    arguments = parser.parse_args()
    print("The sampler's probability over the exact one: lowest, median and highest\n")
    print(f"| values | kernel and noise | {' | '.join(map(str, PROBABILITIES))} |")
    print("| --- " * 5 + "|")
    for layout in LAYOUTS[: arguments.layouts]:
        ratios = []
        for seed in range(11, 11 + arguments.sites):
            site = Site(*layout, seed)
            limits = exact_limits(site)
            for key in range(arguments.keys):
                ratios += list(probabilities(sampler_of(site, key), limits) / PROBABILITIES)
        spans = np.quantile(ratios, [0, 0.5, 1], axis=0).T
        cells = [", ".join(f"{x:.2f}" for x in span) for span in spans]
        print(
            f"| {len(site.points)} | {', '.join(site.priors)} | {' | '.join(cells)} |", flush=True
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
