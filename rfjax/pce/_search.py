"""The search over degrees, for each output by itself."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._checks import float_dtype
from .._limits import require_memory
from ._basis import Terms, Truncation, products, tabulate
from ._regression import Matrix, Nested, Solution, held_out_error, optimism, select

# What the automatic search allows itself. A degree and q that the user gives are never cut.
MAX_CANDIDATES = 20_000
MAX_ENTRIES = 2**25
NORMS = (1.0, 0.75, 0.5, 0.25)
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
        stalled, searching = np.zeros(len(ys), int), list(range(len(ys)))
        for truncation in self._truncations():
            terms, matrix = self._regressors(truncation)
            full = None if self.sparse else _factorized(matrix)
            for i in searching:
                last = best[i].solution if i in best else None
                if full is None:
                    new = select(matrix, ys[i], floors[i], len(last.rows) if last else 0)
                else:
                    new = full.solve(ys[i], len(full.rows))
                error = last.error if last else math.inf
                stalled[i] = 0 if new.error < 0.9 * error else stalled[i] + 1
                if last is None or new.error < error:
                    best[i] = Result(terms[new.rows], new, truncation)
            searching = [i for i in searching if self._goes_on(best[i], stalled[i], floors[i])]
            if not searching:
                break
        return [best[i] for i in range(len(ys))]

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

    def _goes_on(self, result: Result, stalled: int, floor: float) -> bool:
        error = result.solution.error
        patience = PATIENCE if error <= self.tolerance else 2 * PATIENCE
        return error > floor and (self.degrees is not None or stalled < patience)

    def _truncations(self) -> Iterator[Truncation]:
        if self.degrees is not None:
            given = [self._truncation(degree, self.q or 1.0) for degree in self.degrees]
            self._require(given[-1])
            yield from given
            return
        runs = len(self.xi)
        most = min(MAX_CANDIDATES, MAX_ENTRIES // runs, math.inf if self.sparse else runs // 2)
        self._require(linear := self._truncation(1, 1.0))
        yield linear
        for degree in range(2, HIGHEST_DEGREE + 1):
            options = (self._truncation(degree, q) for q in ((self.q,) if self.q else NORMS))
            if (truncation := next((t for t in options if t.count() <= most), None)) is None:
                return
            self._require(truncation)
            yield truncation

    def _truncation(self, degree: int, q: float) -> Truncation:
        return Truncation(self.xi.shape[1], degree, q, self.interactions)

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


def _factorized(matrix: Matrix) -> Nested:
    nested = Nested(matrix, np.arange(len(matrix)))
    if len(nested.rows) < len(matrix):
        raise ValueError(
            f"The runs determine only {len(nested.rows)} of the {len(matrix)} terms. Lower degree, "
            "pass sparse=True, or use a design whose variables vary independently."
        )
    return nested
