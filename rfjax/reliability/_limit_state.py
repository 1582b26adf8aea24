"""A user's model or `g`: calling it, counting the calls, and refusing what it should not return."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._fields.designs.draw import as_key
from .._fields.designs.field_map import FieldMap
from .._utils.arrays import to_device, traced, under_jit
from .._utils.checks import as_count
from .._utils.messages import show
from .._utils.progress import Progress
from ..pce._inputs import Inputs, groups_of

Rows = Float[np.ndarray, "S m"]
Values = Float[np.ndarray, " S"]
Point = Float[np.ndarray, " m"]
Margins = Float[np.ndarray, "S k"]  # one column for each failure mode
Responses = Float[np.ndarray, "S k"]  # one column for each reading
Indices = Int[np.ndarray, " S"]

NO_GRADIENT = "Write g in jax.numpy, or use rf.reliability.subset, which needs no gradient."
FLAT = "Remove any rounding or clipping from g, or use rf.reliability.subset."

# A jitted g compiles once for each number of rows, so long batches are cut into these sizes.
BLOCK_SIZES = (100, 10, 1)


class FailedRuns(ValueError):
    """The model gave no number in some runs. They count neither as safe nor as failed.

    Attributes:
        xi: The variables of those runs, with one row for each.
        results: What `external` got for the whole batch, with NaN in those rows. It is None if no
            run gave a number.

    Example:
        >>> import rfjax as rf
        >>> g = rf.reliability.external(lambda xi: float("nan") if xi[0] > 1 else 1.0)
        >>> try:
        ...     g([[0.0], [2.0]])
        ... except rf.reliability.FailedRuns as error:
        ...     print(error.xi)
        [[2.]]
    """

    cure = (
        "Mend the model there or, if that means that the structure fails, return a negative "
        "number. rf.reliability.bounds counts such runs both ways."
    )

    def __init__(self, xi: Rows, cause: str, results: np.ndarray | None = None) -> None:
        super().__init__(xi, cause, results)
        self.xi = xi
        self.results = results

    def __str__(self) -> str:
        return (
            f"The model gave no number in {len(self.xi)} of its runs, first at xi = "
            f"{show(self.xi[0])}: {self.args[1]}. The error's .xi holds them all. {self.cure}"
        )


class Model:
    """A user's function from rows of ξ to rows of responses.

    `block_sizes` are the numbers of rows that it may get at once. With none, it gets all.
    """

    name = "the model"
    column = "reading"  # what each column stands for
    kind = "numbers"
    quantity = "log evidence"  # that its progress shows
    cure = (
        "Mend the model there or, if the structure did no such thing, return a response far from "
        "the readings. With store=, rf.reliability.external keeps every finished run, and the same "
        "call goes on from there."
    )

    def __init__(
        self, g: Callable[..., Any], terms: Any, progress: bool, block_sizes: Sequence[int] = ()
    ) -> None:
        if not callable(g):
            raise TypeError(
                f"{self.name} must be a function from (S, m) to (S,) or (S, k), got {g!r:.60}."
            )
        if under_jit():
            raise TypeError(
                f"This runs its own loop: call it outside jit; {self.name} itself may be jitted."
            )
        self.g = g
        self.terms = as_count("terms", getattr(terms, "terms", terms))
        has_groups = isinstance(terms, FieldMap) and len(groups_of(terms)[0]) > 1
        self.inputs = terms if isinstance(terms, Inputs) or has_groups else None
        self.report = Progress(progress, self.quantity, digits=3)
        self.block_sizes = block_sizes
        self.calls = 0
        self.row_shape: tuple[int, ...] | None = None  # () or (k,), known after the first call

    @property
    def columns(self) -> int:
        return self.row_shape[0] if self.row_shape else 1

    def __call__(self, xi: Rows) -> Responses:
        """The responses at samples that count, which must all be finite."""
        try:
            return finite(xi, self.unchecked(xi), self.name)
        except FailedRuns as error:
            error.cure = self.cure
            raise

    def unchecked(self, xi: Rows) -> Responses:
        """With NaN and infinity, for points that only guide a search."""
        parts = [self._counted(xi[rows], self.g(to_device(xi[rows]))) for rows in self.blocks(xi)]
        return np.concatenate(parts) if parts else np.zeros((0, self.columns))

    def pulled_back(self, xi: Rows) -> tuple[Responses, Callable[[Responses], Rows]]:
        """The unchecked responses of one block, and a function for the gradients of their sums.

        That function takes the weights of each row's sum.
        """
        with differentiating():
            values, pull_back = jax.vjp(self._as_array, to_device(xi))

        def gradients(weights: Responses) -> Rows:
            self.calls += len(xi)
            with differentiating():
                [result] = pull_back(weights.reshape(values.shape).astype(values.dtype))
            return np.asarray(result, np.float64)

        return self._counted(xi, values), gradients

    def has_gradient(self, xi: Rows) -> bool:
        """Whether JAX finds a slope at these rows, where a plain call has succeeded."""
        try:
            responses, gradients = self.pulled_back(xi)
            weights = np.random.default_rng(0).standard_normal(responses.shape)
            return bool(np.nan_to_num(gradients(weights)).any())
        except Exception:  # Code outside JAX may fail in any way on a traced array.
            return False

    def blocks(self, rows: np.ndarray) -> Iterator[slice]:
        """Slices of the rows, in the allowed sizes."""
        start = 0
        for size in [*self.block_sizes, 0]:
            size = size or len(rows) - start
            while size and start + size <= len(rows):
                yield slice(start, start + size)
                start += size

    def _as_array(self, xi: jax.Array) -> Any:
        """A tuple stays one, to be refused with its cure."""
        values = self.g(xi)
        return values if isinstance(values, tuple) else jnp.asarray(values)

    def _counted(self, xi: Rows, values: Any) -> Responses:
        """What the function returned, checked. It also counts the calls."""
        if traced(values):
            raise TypeError(
                f"{self.name} depends on traced values. For the derivative of a probability, use "
                "rf.reliability.sensitivity."
            )
        if isinstance(values, tuple):
            raise TypeError(
                f"{self.name} must return one array, got a tuple. For several columns, return "
                "jnp.stack(columns, axis=1)."
            )
        values = np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
        self._check_shape(xi, values.shape)
        if values.dtype.kind not in "fiu":
            raise TypeError(f"{self.name} must return {self.kind}; got {values.dtype} values.")
        self.calls += len(xi)
        return values.astype(np.float64).reshape(len(xi), -1)

    def _check_shape(self, xi: Rows, shape: tuple[int, ...]) -> None:
        if len(shape) not in (1, 2) or shape[0] != len(xi) or 0 in shape:
            raise ValueError(
                f"{self.name} must return one value for each row of xi, or one for each "
                f"{self.column}: shape ({len(xi)},) or ({len(xi)}, k) for {xi.shape}, got {shape}. "
                "Pick a component, as in [..., 0], or use reshape(len(xi), -1). Wrap a function "
                "of one xi in jax.vmap or rf.reliability.external."
            )
        if self.row_shape not in (None, shape[1:]):
            raise ValueError(
                f"{self.name} must return the same number of columns in every call, got "
                f"{self.columns} and then shape {shape}. Look for a shape (S, 1) that meets a "
                "shape (S,), which broadcasts to (S, S)."
            )
        self.row_shape = shape[1:]


class LimitState(Model):
    """A limit state as a series system. A `g` with one margin is a system of one column."""

    name = "g"
    column = "way to fail"
    kind = "a margin that is 0 or less at failure, such as capacity - load"
    quantity = "probability"
    cure = FailedRuns.cure
    scales: Float[np.ndarray, " k"] = np.ones(1)

    def set_scales(self, typical: Margins) -> None:
        """Divide each column by its median from now on, which takes out its unit."""
        medians = np.abs(np.median(np.nan_to_num(typical), axis=0))
        self.scales = np.where((medians > 0) & (self.columns > 1), medians, 1)

    def scaled(self, margins: Margins) -> Margins:
        """NaN becomes infinity, so that a search passes over it."""
        return np.where(np.isnan(margins), np.inf, margins / self.scales)

    def least(self, xi: Rows) -> Values:
        """The least scaled margin of each row, unchecked."""
        return self.scaled(self.unchecked(xi)).min(axis=1)

    def weakest(self, margins: Margins) -> Indices:
        return self.scaled(margins).argmin(axis=1)

    def linearized(self, xi: Rows) -> tuple[Margins, Callable[[Indices], Rows]]:
        """The unchecked margins of one block, and a function for one gradient in each row."""
        margins, gradients = self.pulled_back(xi)
        return margins, lambda columns: gradients(np.arange(self.columns) == columns[:, None])


def fails(margins: Margins) -> Bool[np.ndarray, " S"]:
    return np.asarray((margins <= 0).any(axis=1))


def pick(margins: Margins, columns: Indices) -> Values:
    """One margin from each row."""
    return margins[np.arange(len(margins)), columns]


def finite(xi: Rows, margins: Margins, name: str = "g") -> Margins:
    """The margins, if they are all finite. Else it raises `FailedRuns`."""
    if (bad := ~np.isfinite(margins)).any():
        row, column = np.argwhere(bad)[0]
        name = name if margins.shape[1] == 1 else f"column {column} of {name}"
        raise FailedRuns(xi[bad.any(axis=1)], f"{name} is {margins[row, column]}")
    return margins


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """Turn JAX's errors on differentiating `g` into advice."""
    try:
        yield
    except (TypeError, ValueError) as error:
        causes = (error, error.__cause__, error.__context__)
        by_jax = any(isinstance(cause, jax.errors.JAXTypeError) for cause in causes)
        if not by_jax and not any(x in str(error) for x in ("JVP", "Reverse-mode")):
            raise
        cause = str(error).splitlines()[0]
        raise TypeError(f"JAX cannot differentiate g. {NO_GRADIENT} ({cause})") from error


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator from a user's key."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
