"""The search over degrees, for each output by itself."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._checks import float_dtype
from .._limits import require_memory
from ._basis import Terms, Truncation, products, tabulate
from ._regression import Matrix, Nested, Solution, held_out_error, optimism, select

# What the automatic search allows itself. Degrees that the user gives are never cut.
MAX_CANDIDATES = 20_000
MAX_ENTRIES = 2**25
NORMS = (0.5, 1.0)  # few runs find high degrees only among few interactions
HIGHEST_DEGREE = 20
PATIENCE = 2  # an even or odd response gains only at every second degree


class Result(NamedTuple):
    terms: Terms
    solution: Solution
    truncation: Truncation


@dataclasses.dataclass(frozen=True)
class Search:
    xi: Float[np.ndarray, "S m"]
    polynomials: tuple[str, ...]
    degrees: tuple[int, ...] | None
    q: float | None
    interactions: int
    sparse: bool
    tolerance: float

    def run(self, ys: Float[np.ndarray, "n S"], floors: Float[np.ndarray, " n"]) -> list[Result]:
        """The best fit to each standardized response. Errors below its floor are round-off."""
        best: dict[int, Result] = {}
        for q in (self.q,) if self.q else (1.0,) if self.degrees else NORMS:
            left = [i for i, floor in enumerate(floors) if _error(best, i) > floor]
            for i, result in self._climb(q, ys, floors, left).items():
                if result.solution.error < _error(best, i):
                    best[i] = result
        return [best[i] for i in range(len(ys))]

    def _climb(
        self, q: float, ys: np.ndarray, floors: np.ndarray, outputs: list[int]
    ) -> dict[int, Result]:
        """Raise the degree for as long as any of the outputs gains."""
        best: dict[int, Result] = {}
        stalled = dict.fromkeys(outputs, 0)
        for truncation in self._truncations(q):
            if not outputs:
                break
            terms, matrix = self._regressors(truncation)
            full = None if self.sparse else _factorized(matrix)
            for i in outputs:
                if full is None:
                    new = select(matrix, ys[i], floors[i], len(best[i].terms) if i in best else 0)
                else:
                    new = full.solve(ys[i], len(matrix))
                stalled[i] = 0 if new.error < 0.9 * _error(best, i) else stalled[i] + 1
                if new.error < _error(best, i):
                    best[i] = Result(terms[new.rows], new, truncation)
            outputs = [i for i in outputs if self._goes_on(_error(best, i), stalled[i], floors[i])]
        return best

    def checked_error(self, result: Result, y: Float[np.ndarray, " S"], floor: float) -> float:
        """The error to hold against the tolerance.

        The leave-one-out error ignores that the same runs chose the terms. Where that could hide
        a poor fit, the choice is repeated without some of the runs and tested on them.
        """
        rows, _, error = result.solution
        worst = error * optimism(result.truncation.count(), len(rows), len(y))
        if error > self.tolerance or worst <= self.tolerance or error <= floor:
            return error
        return max(error, held_out_error(self._regressors(result.truncation)[1], y, floor))

    def _goes_on(self, error: float, stalled: int, floor: float) -> bool:
        patience = PATIENCE if error <= self.tolerance else 2 * PATIENCE
        return error > floor and (self.degrees is not None or stalled < patience)

    def _truncations(self, q: float) -> list[Truncation]:
        runs, variables = self.xi.shape
        degrees = self.degrees or range(1, HIGHEST_DEGREE + 1)
        options = (Truncation(variables, degree, q, self.interactions) for degree in degrees)
        most = min(MAX_CANDIDATES, MAX_ENTRIES // runs, math.inf if self.sparse else runs // 2)
        chosen = [next(options)]
        chosen += itertools.takewhile(lambda t: self.degrees or t.count() <= most, options)
        self._require(chosen[-1])
        return chosen

    def _require(self, truncation: Truncation) -> None:
        runs, count = len(self.xi), truncation.count()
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


def _error(results: dict[int, Result], output: int) -> float:
    return results[output].solution.error if output in results else math.inf


def _factorized(matrix: Matrix) -> Nested:
    nested = Nested(matrix, np.arange(len(matrix)))
    if len(nested.rows) < len(matrix):
        raise ValueError(
            f"The runs determine only {len(nested.rows)} of the {len(matrix)} terms. Lower degree, "
            "pass sparse=True, or use a design whose variables vary independently."
        )
    return nested
