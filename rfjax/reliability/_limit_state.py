"""A user's `g`: calling it, counting the calls, and refusing what it should not return."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import to_device, traced, under_jit
from .._checks import as_count
from .._messages import Progress, show
from .._sampling.designs import as_key
from ..pce._inputs import Inputs

Rows = Float[np.ndarray, "S m"]
Values = Float[np.ndarray, " S"]
Point = Float[np.ndarray, " m"]

NO_GRADIENT = "Write g in jax.numpy, or use rf.reliability.subset, which needs no gradient."


class FailedRuns(ValueError):
    """The model gave no number at the rows `xi`. They count neither as safe nor as failed."""

    def __init__(self, xi: Rows, cause: str) -> None:
        super().__init__(xi, cause)
        self.xi = xi

    def __str__(self) -> str:
        return (
            f"The model gave no number in {len(self.xi)} of its runs, first at xi = "
            f"{show(self.xi[0])}: {self.args[1]}. The error's .xi holds them all. Mend the model "
            "there or, if that means that the structure fails, return a negative number."
        )


class LimitState:
    def __init__(self, g: Callable[..., Any], terms: Any, progress: bool) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function from (S, m) to (S,), got {g!r:.60}.")
        if under_jit():
            raise TypeError("This runs its own loop: call it outside jit. g itself may be jitted.")
        self.g, self.calls = g, 0
        self.terms = as_count("terms", getattr(terms, "terms", terms))
        self.inputs = terms if isinstance(terms, Inputs) else None
        self.report = Progress(progress, "probability", digits=3)

    def __call__(self, xi: Rows) -> Values:
        return finite(xi, self.unchecked(xi))

    def unchecked(self, xi: Rows) -> Values:
        """With NaN and infinity, for points that only guide a search."""
        return self._counted(xi, self.g(to_device(xi)))

    def linearized(self, xi: Rows) -> tuple[Values, Callable[[], Rows]]:
        """The unchecked values, and a function that gives their gradients."""
        with differentiating():
            values, pull = jax.vjp(lambda xi: jnp.asarray(self.g(xi)), to_device(xi))

        def gradients() -> Rows:
            self.calls += len(xi)
            with differentiating():
                return np.asarray(pull(jnp.ones_like(values))[0], np.float64)

        return self._counted(xi, values), gradients

    def _counted(self, xi: Rows, values: Any) -> Values:
        if traced(values):
            raise TypeError(
                "g depends on traced values. For the derivative of a probability, use "
                "rf.reliability.sensitivity."
            )
        values = np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
        if values.shape != (len(xi),):
            raise ValueError(
                f"g must return one value for each row of xi: shape ({len(xi)},) for {xi.shape}, "
                f"got {values.shape}. Reduce over the other axes only, as in min(axis=(1, 2)), or "
                "wrap a function of one xi in jax.vmap or rf.reliability.external."
            )
        if values.dtype.kind not in "fiu":
            raise TypeError(
                "g must return a margin that is 0 or less at failure, such as capacity - load; "
                f"got {values.dtype} values."
            )
        self.calls += len(xi)
        return values.astype(np.float64)


def finite(xi: Rows, values: Values) -> Values:
    if (bad := ~np.isfinite(values)).any():
        raise FailedRuns(xi[bad], f"g is {values[bad][0]}")
    return values


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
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
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
