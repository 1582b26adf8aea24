"""What the methods return."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import ndtri

from .._checks import expect
from .._messages import warn
from ..pce._inputs import Inputs
from ._limit_state import Point, Rows, Values


class Failures(NamedTuple):
    """Failing samples whose weights add up to the probability."""

    xi: Rows
    values: Values
    weights: Values
    families: Int[np.ndarray, " S"]  # samples of different families are independent


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A failure probability. `cov` is its coefficient of variation, and None for FORM.

    `design_point` is the most likely failing ξ that was found. If `converged` is false, `notes`
    says why the result cannot be trusted.
    """

    method: str
    probability: float
    cov: float | None
    design_point: Point
    calls: int
    notes: tuple[str, ...]
    _squares: Point  # each variable's part in the failure, perhaps with noise around 0
    _inputs: Inputs | None
    _failures: Failures | None = None
    _beta: float | None = None

    def __post_init__(self) -> None:
        for note in self.notes:
            warn(note)

    @property
    def converged(self) -> bool:
        return not self.notes

    @property
    def beta(self) -> float:
        """The reliability index, `−Φ⁻¹(probability)`."""
        return float(-ndtri(self.probability)) if self._beta is None else self._beta

    def shares(self, inputs: Inputs | None = None) -> dict[str, float] | Point:
        """Each input's share in the failure by name or, without `Inputs`, each variable's.

        For a plane limit surface these are the squares of its unit normal.
        """
        inputs, squares = self._inputs if inputs is None else inputs, self._squares
        if inputs is not None:
            expect("inputs", inputs, Inputs, "an rf.pce.Inputs")
            if inputs.terms != len(squares):
                raise ValueError(
                    f"These inputs have {inputs.terms} variables and the result has "
                    f"{len(squares)}. Pass the inputs that g was made of."
                )
            squares = np.add.reduceat(squares, np.cumsum([0, *inputs.sizes[:-1]]))
        squares = np.maximum(squares, 0)
        shares = squares / (squares.sum() or 1)
        return shares if inputs is None else dict(zip(inputs.names, shares.tolist()))

    def __repr__(self) -> str:
        error = "" if self.cov is None else f" ± {self.cov:.1%}"
        rows = {
            "probability": f"{self.probability:.4g}{error}",
            "beta": f"{self.beta:.3f}",
            "calls": f"{self.calls:,}",
        }
        if isinstance(shares := self.shares(), dict):
            rows |= {f"share of {name}": f"{share:.0%}" for name, share in shares.items()}
        width = max(map(len, rows))
        title = f"{self.method} in {len(self.design_point):,} variables"
        lines = [f"{name:<{width}}  {text}" for name, text in rows.items()]
        return "\n".join([title, *lines, *(f"Warning: {note}" for note in self.notes)])


def failures_of(result: Result) -> Failures | None:
    return result._failures
