"""The search over degrees, for each output by itself."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._utils.arrays import float_dtype
from .._utils.limits import require_memory
from ._basis import Terms, Truncation, products, tabulate, union
from ._regression import (
    Labels,
    Matrix,
    Nested,
    Solution,
    group_runs,
    held_out_error,
    optimism,
    select,
)

# What the automatic search allows itself. Degrees that the user gives are never cut.
MAX_CANDIDATES = 20_000
MAX_ENTRIES = 2**25
NORMS = (0.5, 1.0)  # few runs find high degrees only among few interactions
HIGHEST_DEGREE = 20
PATIENCE = 2  # an even or odd response gains only at every second degree
# The share of the variance that may rest on extrapolation and count as no error: 2% of the std.
MAX_EXTRAPOLATED = 0.04
# A midpoint rule over 15 stds beyond the last run.
_STEP = 0.05
_BEYOND = (np.arange(300) + 0.5) * _STEP


class Result(NamedTuple):
    """One fit to one output."""

    terms: Terms
    solution: Solution
    truncation: Truncation
    extrapolated_share: float = 0.0  # the share of the variance that rests on tails with no runs

    @property
    def degree(self) -> int:
        """The highest of a term that matters."""
        return self.terms[np.abs(self.solution.coefficients) > 0.003, 1].sum(axis=1).max(initial=0)


@dataclasses.dataclass(frozen=True)
class Search:
    """The design and the options of a fit."""

    xi: Float[np.ndarray, "S m"]
    polynomials: tuple[str, ...]
    degrees: tuple[int, ...] | None
    q: float | None
    interactions: int
    sparse: bool
    tolerance: float

    @functools.cached_property
    def labels(self) -> Labels:
        return group_runs(self.xi)

    @property
    def has_groups(self) -> bool:
        """Whether some runs must be left out together."""
        return self.labels.max() + 1 < len(self.xi)

    def run(self, ys: Float[np.ndarray, "n S"], floors: Float[np.ndarray, " n"]) -> list[Result]:
        """The best fit to each standardized response. Errors below its floor are round-off."""
        fits: list[list[Result]] = [[] for _ in ys]
        norms = (1.0,) if self.degrees else NORMS
        for q in (self.q,) if self.q else norms:
            unfinished = [i for i, floor in enumerate(floors) if _least(fits[i]) > floor]
            for i, results in self._ascend(q, ys, floors, unfinished).items():
                fits[i] += results
        return list(map(self._safest, fits, floors))

    def _safest(self, fits: list[Result], floor: float) -> Result:
        """The fit with the least error, unless its moments come from where there are no runs."""

        def judged(fit: Result) -> Result:
            own = (fit.terms, fit.solution.coefficients)
            error = fit.solution.error
            extrapolated_share = (
                0.0 if error <= 100 * floor else extrapolated(*own, self.xi, self.polynomials)
            )
            # If a much worse fit of lower degree has the same tails, they are the response's own.
            simpler = [
                (x.terms, x.solution.coefficients)
                for x in fits
                if extrapolated_share > MAX_EXTRAPOLATED
                and x.solution.error > 4 * error
                and x.degree < fit.degree
            ]
            return fit._replace(
                extrapolated_share=min(
                    [extrapolated_share, *(2 * distance(own, x) for x in simpler)]
                )
            )

        best = min(fits, key=lambda fit: fit.solution.error)
        if best.terms[:, 1].max() <= 3 or judged(best).extrapolated_share <= MAX_EXTRAPOLATED:
            return best  # If no higher degree is better, a cubic is the response's own shape.
        safest = min(map(judged, fits), key=lambda fit: fit.solution.error + fit.extrapolated_share)
        return safest._replace(
            extrapolated_share=max(
                safest.extrapolated_share, safest.solution.error - best.solution.error
            )
        )

    def _ascend(
        self, q: float, ys: np.ndarray, floors: np.ndarray, outputs: list[int]
    ) -> dict[int, list[Result]]:
        """Each output's ever better fits, as the degree rises for as long as any of them gains."""
        fits: dict[int, list[Result]] = {i: [] for i in outputs}
        stalled = dict.fromkeys(outputs, 0)
        for truncation in self._truncations(q):
            if not outputs:
                break
            terms, matrix = self._regressors(truncation)
            full = None if self.sparse else _factorized(matrix, self.labels)
            for i in outputs:
                if full is None:
                    expected = len(fits[i][-1].terms) if fits[i] else 0
                    new = select(matrix, ys[i], self.labels, floors[i], expected)
                else:
                    new = full.solve(ys[i], len(matrix))
                stalled[i] = 0 if new.error < 0.9 * _least(fits[i]) else stalled[i] + 1
                if new.error < _least(fits[i]):
                    fits[i].append(Result(terms[new.rows], new, truncation))
            outputs = [
                i for i in outputs if self._continues(_least(fits[i]), stalled[i], floors[i])
            ]
        return fits

    def checked_error(self, result: Result, y: Float[np.ndarray, " S"], floor: float) -> float:
        """The error to hold against the tolerance.

        The leave-one-out error ignores that the same runs chose the terms. Where that could hide
        a poor fit, the choice is repeated without some of the runs and tested on them.
        """
        rows, _, error = result.solution
        worst = error * optimism(result.truncation.count(), len(rows), self.labels.max() + 1)
        plainly_poor = error > self.tolerance and not self.has_groups
        if plainly_poor or worst <= self.tolerance or error <= floor:
            return error
        _, matrix = self._regressors(result.truncation)
        return max(error, held_out_error(matrix, y, self.labels, floor))

    def _continues(self, error: float, stalled: int, floor: float) -> bool:
        patience = PATIENCE if error <= self.tolerance else 2 * PATIENCE
        return error > floor and (self.degrees is not None or stalled < patience)

    def _truncations(self, q: float) -> list[Truncation]:
        """The candidate bases, by rising degree, as far as the limits allow."""
        runs, variables = self.xi.shape
        degrees = self.degrees or range(1, HIGHEST_DEGREE + 1)
        options = (Truncation(variables, degree, q, self.interactions) for degree in degrees)
        most = min(MAX_CANDIDATES, MAX_ENTRIES // runs, math.inf if self.sparse else runs // 2)
        chosen = [next(options)]
        chosen += itertools.takewhile(lambda t: self.degrees or t.count() <= most, options)
        self._require(chosen[-1])
        return chosen

    def _require(self, truncation: Truncation) -> None:
        runs = len(self.xi)
        count = truncation.count()
        basis = f"{count:,} terms (degree {truncation.degree} in {truncation.variables} variables)"
        cure = "Lower degree, or thin the basis with q=0.5 or interactions=2."
        if not self.sparse and runs <= count:
            raise ValueError(
                f"Least squares on {basis} needs more runs than terms, best twice as many; got "
                f"{runs}. Add runs or pass sparse=True. {cure}"
            )
        copies = 4 * 8 / float_dtype().itemsize  # in float64, whatever JAX's precision
        require_memory(
            copies * count * runs, f"A candidate basis of {basis} at {runs:,} runs", cure
        )

    def _regressors(self, truncation: Truncation) -> tuple[Terms, Matrix]:
        terms = truncation.terms()
        table = tabulate(self.xi, self.polynomials, truncation.degree)
        return terms, products(table, terms[:, 0], terms[:, 1])


def _least(fits: list[Result]) -> float:
    return min((fit.solution.error for fit in fits), default=math.inf)


def _factorized(matrix: Matrix, labels: Labels) -> Nested:
    nested = Nested(matrix, np.arange(len(matrix)), labels)
    if len(nested.rows) < len(matrix):
        raise ValueError(
            f"The runs determine only {len(nested.rows)} of the {len(matrix)} terms. Lower degree, "
            "pass sparse=True, or use a design whose variables vary independently."
        )
    return nested


def extrapolated(
    terms: Terms, coefficients: np.ndarray, xi: Float[np.ndarray, "S m"], families: tuple[str, ...]
) -> float:
    """How far its variance could move if it went straight on past the runs in each variable."""
    total = 0.0
    for j in np.unique(terms[:, 0][terms[:, 1] > 1]):
        if families[j] != "hermite":  # the others are bounded
            continue
        own = (terms[:, 0] == j) & (terms[:, 1] > 0)
        rows = own.any(axis=1)
        degrees = terms[:, 1][own]
        # Terms that differ in the other variables are orthogonal.
        others = terms[rows].transpose(0, 2, 1)[~own[rows]].reshape(len(degrees), -1)
        _, group = np.unique(np.c_[others, 0 * degrees], axis=0, return_inverse=True)
        table = np.zeros((group.max() + 1, degrees.max() + 1))
        table[group.ravel(), degrees] = coefficients[rows]
        for edge, side in ((xi[:, j].min(), -1), (xi[:, j].max(), 1)):
            x = edge + side * np.append([0, -1e-4], _BEYOND)
            values = table @ tabulate(x[:, None], ("hermite",), degrees.max())[:, 0]
            straight = values[:, :1] + (values[:, :1] - values[:, 1:2]) / 1e-4 * _BEYOND
            weights = np.exp(-(x[2:] ** 2) / 2) / np.sqrt(2 * np.pi) * _STEP
            change = values[:, 2:] - straight
            total += np.sum((change**2 + 2 * np.abs(change * straight)) * weights)
    return total


def distance(first: tuple[Terms, np.ndarray], second: tuple[Terms, np.ndarray]) -> float:
    """The mean square difference of two polynomials, tails and all."""
    terms, (a, b) = union([first[0], second[0]])
    difference = np.zeros(len(terms))
    difference[a] = first[1]
    difference[b] -= second[1]
    return float(difference @ difference)
