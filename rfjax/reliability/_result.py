"""What the methods return."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._fields.designs.field_map import FieldMap
from .._utils.checks import expect
from .._utils.messages import warn
from ..pce._inputs import Inputs, groups_of
from ._failures import Failures
from ._limit_state import Point

LISTED_COLUMNS = 5  # in the printed result
MIN_LISTED_SHARE = 0.005  # A smaller one would be printed as 0%.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A failure probability, as `form`, `importance` and `subset` return it.

    Attributes:
        method: The name of the method.
        probability: The estimate.
        cov: Its coefficient of variation (not a covariance). For FORM it is the relative error
            that sampling shows.
        design_point: The most likely failing ξ that was found, of shape `(m,)`.
        calls: The rows that `g` was given. Each derivative of a row counts as one more.
        notes: Why the method fell short of what was asked. With any, `converged` is false.
        column_shares: For a `g` with k columns, the share of the failures in which each column
            is the lowest, of shape `(k,)`. None for a `g` with one value for each row.

    Example:
        >>> import numpy as np
        >>> import rfjax as rf
        >>> result = rf.reliability.form(lambda xi: np.array([3.0, 6.0]) - xi, 2)
        >>> round(result.beta, 2), int(result.column_shares.argmax())
        (3.0, 0)
    """

    method: str
    probability: float
    cov: float
    design_point: Point
    calls: int
    notes: tuple[str, ...]
    _contributions: Point  # each variable's part in the failure, perhaps with noise around 0
    _inputs: Inputs | FieldMap | None
    _failures: Failures | None = None
    _beta: float | None = None
    _surface: Failures | None = None  # for FORM: a point on each plane, and the density on it
    column_shares: Float[np.ndarray, " k"] | None = None

    def __post_init__(self) -> None:
        for note in self.notes:
            warn(note)

    @property
    def converged(self) -> bool:
        """Whether the method did what was asked. If not, `notes` says why."""
        return not self.notes

    @property
    def beta(self) -> float:
        """The reliability index, `−Φ⁻¹(probability)`."""
        return float(-ndtri(self.probability) if self._beta is None else self._beta)

    def shares(self, inputs: Inputs | FieldMap | None = None) -> dict[str, float] | Point:
        """Each input's share in the failure by name or, without `Inputs`, each variable's.

        For a plane limit surface these are the squares of its unit normal. A sampler's
        uncertain parameters and output factors are listed apart from its field. The share of the
        parameters is the part of the failure that is due to a lack of data on them.

        Args:
            inputs: The `rf.pce.Inputs` or the sampler that `g` was made of. By default, those
                that the method was given as `terms`.

        Returns:
            A dict by name or, without inputs, an array of shape `(m,)`. The shares add up to 1.

        Example:
            >>> import rfjax as rf
            >>> result = rf.reliability.form(lambda xi: 15 - 3 * xi[:, 0] - 4 * xi[:, 1], 2)
            >>> result.shares().round(2).tolist()
            [0.36, 0.64]
        """
        inputs = self._inputs if inputs is None else inputs
        squares = self._contributions
        if inputs is not None:
            expect("inputs", inputs, Inputs | FieldMap, "an rf.pce.Inputs or a sampler")
            if inputs.terms != len(squares):
                raise ValueError(
                    f"These inputs have {inputs.terms} variables and the result has "
                    f"{len(squares)}. Pass the inputs that g was made of."
                )
            names, sizes = groups_of(inputs)
            squares = np.add.reduceat(squares, np.cumsum([0, *sizes[:-1]]))
        squares = np.maximum(squares, 0)
        shares = squares / (squares.sum() or 1)
        return shares if inputs is None else dict(zip(names, shares.tolist()))

    def __repr__(self) -> str:
        rows = {
            "probability": f"{self.probability:.4g} ± {self.cov:.1%}",
            "beta": f"{self.beta:.3f}",
            "calls": f"{self.calls:,}",
        }
        if isinstance(shares := self.shares(), dict):
            rows |= {f"share of {name}": f"{share:.0%}" for name, share in shares.items()}
        if self.column_shares is not None:
            largest = np.argsort(-self.column_shares, kind="stable")[:LISTED_COLUMNS]
            for column in largest[self.column_shares[largest] >= MIN_LISTED_SHARE]:
                rows[f"share of column {column}"] = f"{self.column_shares[column]:.0%}"
        width = max(map(len, rows))
        title = f"{self.method} in {len(self.design_point):,} variables"
        lines = [f"{name:<{width}}  {text}" for name, text in rows.items()]
        return "\n".join([title, *lines, *(f"Warning: {note}" for note in self.notes)])


def failures_of(result: Result) -> Failures | None:
    return result._failures


def surface_of(result: Result) -> Failures | None:
    return result._surface
