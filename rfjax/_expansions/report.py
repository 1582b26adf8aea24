"""What a method found, and the checks that turn it into errors and warnings."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._utils.arrays import traced
from .._utils.messages import ConvergenceError, precision_hint


class Report(eqx.Module):
    """How an expansion was made. Under `jit` nothing can be raised, so look here instead."""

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

    def check(self) -> None:
        """Raise if the solver did not converge. Under `jit` this does nothing."""
        if self.converged.ndim:
            raise TypeError(
                "This is a batch of expansions from vmap. Use it under eqx.filter_vmap."
            )
        if not traced(self.converged) and not self.converged:
            raise ConvergenceError(
                f"The eigensolver ({self.solver}) did not converge on {self.nodes} nodes. Check "
                "that the parameters are valid and the kernel is finite, or pass solver='dense'."
                + precision_hint()
            )
