"""The variance of averages as the sampler draws them, against dense algebra in NumPy.

`python -m benchmarks.averages` runs seeded random sums of kernels in 2-D and 3-D. Its regions are
made here, and are not those that the sampler checks.
"""

import argparse
import functools
import operator
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.spatial.distance import cdist

import rfjax as rf

Coordinates = Float[np.ndarray, "P d"]
Weights = Float[np.ndarray, "P R"]  # one column for each average

TOLERANCE = 0.02  # the sampler's default
BLOCK = 1000  # rows of a dense matrix at a time, to bound the memory

# For each kind, the library's kernel and the correlation at a distance r in lengths.
KINDS = {
    "exponential": (rf.Exponential, lambda r: np.exp(-r)),
    "matern": (functools.partial(rf.Matern, nu=1.5), lambda r: (1 + r) * np.exp(-r)),
    "squared exponential": (rf.SquaredExponential, lambda r: np.exp(-(r**2))),
    "spherical": (rf.Spherical, lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)),
    "cauchy": (functools.partial(rf.Cauchy, alpha=0.5), lambda r: (1 + r**2) ** -0.5),
}


class Term(NamedTuple):
    weight: float
    kind: str
    lengths: float | list[float]


class Case(NamedTuple):
    terms: list[Term]
    points: Coordinates
    readings: Coordinates | None = None
    noise: float = 0.0  # of the readings
    variation: float = 0.0  # if above 0, the field is lognormal with this coefficient of variation

    def field(self) -> rf.RandomField:
        """The Gaussian field behind it has variance 1. The readings' values are all the median."""
        kernels = [term.weight * KINDS[term.kind][0](term.lengths) for term in self.terms]
        kernel = functools.reduce(operator.add, kernels) if kernels[1:] else _alone(self.terms[0])
        marginal = rf.Lognormal(1, self.variation) if self.variation else None
        field = rf.RandomField(kernel, marginals=marginal)
        if self.readings is None:
            return field
        median = (1 + self.variation**2) ** -0.5 if self.variation else 0.0
        values = np.full(len(self.readings), median)
        return field.condition(rf.Observations(self.readings, values, self.noise))

    def correlation(self, t: Coordinates, s: Coordinates) -> Float[np.ndarray, "P Q"]:
        """Of the Gaussian field, before any data."""
        physical = sum(
            term.weight * KINDS[term.kind][1](cdist(t / term.lengths, s / term.lengths))
            for term in self.terms
        )
        if not self.variation:
            return physical
        return np.log1p(self.variation**2 * physical) / np.log1p(self.variation**2)

    def product(self, t: Coordinates, weights: Weights) -> Float[np.ndarray, "T R"]:
        """The correlation between `t` and the points, times the weights."""
        blocks = np.split(t, range(BLOCK, len(t), BLOCK))
        return np.vstack([self.correlation(block, self.points) @ weights for block in blocks])

    def data_factor(self) -> Float[np.ndarray, "L L"]:
        matrix = self.correlation(self.readings, self.readings)
        return np.linalg.cholesky(matrix + self.noise**2 * np.eye(len(matrix)))

    def exact_variances(self, weights: Weights) -> Float[np.ndarray, " R"]:
        variances = np.sum(weights * self.product(self.points, weights), axis=0)
        if self.readings is None:
            return variances
        cross = self.product(self.readings, weights)
        white = scipy.linalg.solve_triangular(self.data_factor(), cross, lower=True)
        return variances - np.sum(white**2, axis=0)

    def drawn_variances(self, sampler: rf.Sampler, weights: Weights) -> Float[np.ndarray, " R"]:
        """Exactly, with no samples: the Gaussian field is linear in the sampler's variables."""

        def gaussian(xi: jax.Array) -> jax.Array:
            values = sampler(xi)[:, 0]
            if not self.variation:
                return values
            return jnp.log(values) / np.sqrt(np.log1p(self.variation**2))

        zeros = jnp.zeros(sampler.terms)
        _, pull_back = jax.vjp(gaussian, zeros)
        slopes = [pull_back(jnp.asarray(column, zeros.dtype))[0] for column in weights.T]
        return np.sum(np.square(slopes, dtype=float), axis=1)

    def ratios(self, sampler: rf.Sampler, count: int = 40) -> Float[np.ndarray, " R"]:
        """Each average's variance as drawn, over the exact one. The whole site comes first."""
        weights = regions(self.points, count)
        return self.drawn_variances(sampler, weights) / self.exact_variances(weights)


def _alone(term: Term) -> rf.Kernel:
    return KINDS[term.kind][0](term.lengths)


def regions(points: Coordinates, count: int) -> Weights:
    """The whole site, then boxes, strips and arcs in turn, each with 1% to 50% of the points."""
    rng = np.random.default_rng(1)
    unit = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    columns = [np.ones(len(points))]
    for k in range(count - 1):
        lags = unit - rng.random(points.shape[1])
        if k % 3 == 0:
            distances = np.abs(lags / rng.uniform(0.2, 1, points.shape[1])).max(axis=1)
        elif k % 3 == 1:
            distances = np.abs(lags[:, rng.integers(points.shape[1])])
        else:
            distances = np.abs(np.linalg.norm(lags, axis=1) - rng.uniform(0.2, 0.6))
        columns.append(distances <= np.quantile(distances, 0.5 * 50 ** -rng.random()))
    weights = np.column_stack(columns)
    return weights / weights.sum(axis=0)


def soundings(places: Float[np.ndarray, "k e"], depth: float, count: int) -> Coordinates:
    """`count` readings below each of the places."""
    depths = np.linspace(0, depth, count)
    return np.array([(*place, z) for place in places for z in depths])


def random_case(seed: int, size: int = 8000) -> Case:
    """A strong short term and one or two weak longer ones. Even seeds are in 2-D, odd ones in 3-D.

    A third of the sites are grids, a third have soundings, and a quarter of the rest are lognormal.
    """
    rng = np.random.default_rng(seed)
    extent = np.array([100.0, 30.0] if seed % 2 == 0 else [60.0, 40.0, 15.0])
    spacing = (extent.prod() / size) ** (1 / len(extent))
    points = rng.random((size, len(extent))) * extent
    if rng.random() < 1 / 3:
        points = rf.Box(0 * extent, extent).grid(np.round(extent / spacing).astype(int))

    def term(weight: float, shortest: float, longest: float) -> Term:
        lengths = np.full(len(extent), shortest * (longest / shortest) ** rng.random())
        lengths[-1] /= 10 ** rng.random()
        return Term(float(weight), str(rng.choice(list(KINDS))), lengths.tolist())

    weak = 0.003 * 60 ** rng.random(rng.integers(1, 3))
    terms = [term(1 - weak.sum(), spacing / 2, 8 * spacing)]
    terms += [term(weight, 10, 300) for weight in weak]
    if rng.random() < 1 / 3:
        places = rng.random((8, len(extent) - 1)) * extent[:-1]
        return Case(terms, points, soundings(places, extent[-1], 50), noise=0.1)
    return Case(terms, points, variation=0.3 if rng.random() < 1 / 4 else 0.0)


def run(case: Case) -> tuple[rf.Sampler, Float[np.ndarray, " R"], bool]:
    """The sampler, its ratios, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rf.RandomFieldWarning)
        sampler = rf.sampler(case.field(), case.points)
    warned = any(issubclass(each.category, rf.RandomFieldWarning) for each in caught)
    return sampler, case.ratios(sampler), warned


def _description(case: Case) -> str:
    words = [f"{case.points.shape[1]}-D", " + ".join(term.kind for term in case.terms)]
    if case.readings is not None:
        words.append("data")
    if case.variation:
        words.append("lognormal")
    return ", ".join(words)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.averages", description=__doc__)
    parser.add_argument("--seeds", type=int, default=40, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--size", type=int, default=8000, help="the points of each site")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| seed | case | method | reported | lowest ratio | highest ratio | warned |")
    print("| --- " * 7 + "|")
    within = 0
    silent = 0
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        case = random_case(seed, arguments.size)
        sampler, ratios, warned = run(case)
        report = sampler.report
        print(
            f"| {seed} | {_description(case)} | {report.method} | {report.average_error:.3f} | "
            f"{ratios.min():.3f} | {ratios.max():.3f} | {'yes' if warned else 'no'} |",
            flush=True,
        )
        holds = np.abs(ratios - 1).max() <= TOLERANCE
        within += holds
        silent += not holds and not warned
        jax.clear_caches()  # each case compiles its own programs, which would fill the memory
    print(f"\n{within} of {arguments.seeds} are within {TOLERANCE}; {silent} miss it unwarned.")
    raise SystemExit(bool(silent))


if __name__ == "__main__":
    main()
