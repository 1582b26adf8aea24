"""What a method found, and the checks that turn it into errors and warnings."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._utils.arrays import traced
from .._utils.messages import ConvergenceError, precision_hint

# The share of a derivative that round-off may spoil, by an estimate. In trials against float64, the
# true share was up to ten times that.
MOST_GRADIENT_ERROR = 0.01


class Report(eqx.Module):
    """How an expansion was made. Under `jit` nothing can be raised, so look here instead.

    Attributes:
        method: The name of the method.
        solver: The eigensolver that was used.
        nodes: The number of nodes.
        converged: Whether the eigensolver passed its test.
        rank: The number of terms whose eigenvalue is above round-off.
        splits_tie: Whether the last term is tied with one that was left out.
        captured: The kept eigenvalues' share of the trace. It is no measure of the error.
        negative: The dropped negative eigenvalues' share of the trace.
        cross_captured: The share `ε_C` of Vořechovský (2008, Eq. 13), or None.
        mean_error: For each component, the mean error that `discretize` reached for a tolerance, or
            None.
        max_error: Likewise, the largest error.
        gradient_error: The share of a derivative through the eigenproblem that round-off spoils,
            as estimated from the gaps between the eigenvalues: of a sample, and of a covariance at
            single points. Above 0.01 that derivative is refused. It is None after `with_field`.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> expansion.report.method, expansion.report.nodes
        ('eole', 3)
    """

    method: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    converged: Bool[Array, ""]
    rank: Int[Array, ""]  # the terms whose eigenvalue is above round-off
    splits_tie: Bool[Array, ""]  # whether the last term is tied with one that was left out
    captured: Float[Array, ""]  # the kept eigenvalues' share of the trace: not an error measure
    negative: Float[Array, ""]  # the dropped negative eigenvalues' share of the trace
    cross_captured: Float[Array, ""] | None = None  # ε_C of Vořechovský (2008, Eq. 13)
    mean_error: Float[Array, " n"] | None = None  # as reached by `discretize(tolerance=)`
    max_error: Float[Array, " n"] | None = None
    gradient_error: Float[Array, " 2"] | None = None

    def check(self) -> None:
        """Make sure that the eigensolver converged. Under `jit` this does nothing.

        Raises:
            ConvergenceError: If it did not.
            TypeError: If this is a batch of reports from `vmap`, or if the expansion itself is the
                argument of a derivative.
        """
        if self.converged.ndim:
            raise TypeError(
                "This is a batch of expansions from vmap. Use it under eqx.filter_vmap."
            )
        if traced(self.negative):  # No parameter gives this number a derivative.
            _held_fixed(self.negative)
        if not traced(self.converged) and not self.converged:
            raise ConvergenceError(
                f"The eigensolver ({self.solver}) did not converge on {self.nodes} nodes. Check "
                "that the parameters are valid and the kernel is finite, or pass solver='dense'."
                + precision_hint()
            )


@jax.custom_jvp
def _held_fixed(number: Array) -> Array:
    return number


@_held_fixed.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "A built Expansion does not follow its field, so the derivative in its own numbers means "
        "nothing. Differentiate in the field, and call expansion.with_field(field) inside."
    )


@jax.custom_jvp
def derivative_guard(eigenvalues: Float[Array, " m"], error: Float[Array, ""]) -> Float[Array, ""]:
    """Zero. Added to a result, it refuses a derivative through modes that round-off mixes."""
    return jnp.zeros_like(error)


@derivative_guard.defjvp
def _derivative_guard_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, error = primals
    if not traced(error) and error > MOST_GRADIENT_ERROR:
        raise ValueError(
            f"Some eigenvalues are so close that round-off spoils about {float(error):.0%} of "
            "this derivative. Build the expansion once, and call its with_field inside."
        )
    slope = jnp.where(error > MOST_GRADIENT_ERROR, jnp.nan, 0)
    return jnp.zeros_like(error), slope * tangents[0].sum()
