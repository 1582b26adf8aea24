"""One calibration's data and options, as an objective to lower."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._fields.preparation import needs_correction, prior_of
from .._kriging.observations import Data
from .._likelihood.accuracy import Accuracy
from .._likelihood.approximation import Approximation
from .._likelihood.log_likelihood import (
    Stacks,
    Terms,
    accuracy,
    leave_one_out,
    log_likelihood_terms,
)
from .._likelihood.realizations import arrange
from .._marginals.nataf_repair import Shrunk, shrunk
from .._neighbours.nearest import other_neighbours
from .._optimize.lbfgs import Iterate, Objective
from .._optimize.objective import Evaluation, objective
from .._parameters.vector import Parameters, Vector
from .._utils.arrays import to_device
from .data_subset import patches
from .noise import Model

# The weight of the barrier, in units of log-likelihood: too small to move an estimate inside.
BARRIER = 1e-3
SUBSET = 2000  # the values that a long fit starts with: few enough for a gradient to be quick


class Cost(eqx.Module):
    """The number to minimize, and the log-likelihood."""

    stacks: Stacks
    reml: Terms
    log_prior: Callable[..., Array] | None
    shrink: bool

    def __call__(self, model: Model) -> tuple[Array, Array]:
        value, _ = log_likelihood_terms(
            model.field, model.noise, self.stacks, self.reml, self.shrink
        )
        prior = 0.0 if self.log_prior is None else self.log_prior(model.field, model.noise)
        if np.size(prior) != 1:
            raise TypeError(f"log_prior must return one number, got shape {np.shape(prior)}.")
        return -(value + prior).reshape(()), value


@eqx.filter_jit
def _shrinkage_weight(parameters: Parameters, raw: Array) -> Float[Array, ""] | float:
    kernel = shrunk(prior_of(parameters.decode(raw)[0].field)[0], parameters.dimension)
    return kernel.weight if isinstance(kernel, Shrunk) else 0.0


class Problem(NamedTuple):
    """What is fitted, to which data, and by which likelihood."""

    parameters: Parameters
    data: list[Data]  # with noise relative to the model's
    reml: Terms
    log_prior: Callable[..., Array] | None
    approximation: Approximation | None  # None is the exact likelihood

    @property
    def size(self) -> int:
        """The number of values in the largest realization."""
        return max(len(each.entries) for each in self.data)

    @property
    def values(self) -> int:
        return sum(len(each.entries) for each in self.data)

    def objective(self) -> Objective:
        stacks, _ = arrange(self.parameters.module.field, self.data, self.approximation)

        def evaluate(raw: Vector) -> Evaluation:
            cost = Cost(stacks, self.reml, self.log_prior, self.needs_shrinking(raw))
            return objective(self.parameters, cost, BARRIER)(raw)

        return evaluate

    def needs_shrinking(self, raw: Vector) -> bool:
        """Whether the Nataf-corrected kernel needs a repair here.

        Few fits do, and its derivative takes longer to compile than all the rest.
        """
        corrected = needs_correction(self.parameters.module.field)
        return corrected and bool(np.asarray(_shrinkage_weight(self.parameters, to_device(raw))))

    def on_subset(self) -> "Problem | None":
        """The same problem on far fewer data, or None if the data are not many."""
        if self.size < 4 * SUBSET:
            return None
        return self._replace(data=[patches(each, SUBSET) for each in self.data])

    def accuracy(self, point: Iterate) -> Accuracy:
        model = self.parameters.filled(point.at.values)
        stacks, _ = arrange(model.field, self.data, self.approximation)
        return accuracy(model.field, model.noise, stacks, self.needs_shrinking(point.raw))

    def residuals(self, model: Model, shrink: bool) -> list[Float[np.ndarray, "L n"]]:
        """The leave-one-out residuals of each realization."""
        local = self.approximation and self.approximation._replace(inducing=0)
        stacks, order = arrange(model.field, self.data, local, other_neighbours)
        tables = map(np.asarray, leave_one_out(model.field, model.noise, stacks, shrink))
        residuals = [each for table in tables for batch in table for each in batch]
        return [residuals[place] for place in np.argsort(order)]

    def describe(self, likelihood_error: float) -> str:
        """The method, for the first line of a fit's table."""
        text = "Maximum likelihood" if self.reml is False else "REML"
        text += " with a prior" if self.log_prior else ""
        text += f" on {self.values:,} values"
        if self.approximation is None:
            return text
        text += f" (Vecchia, {self.approximation.neighbours} neighbours"
        if likelihood_error >= 1:
            text += f"; log-likelihood off by about {likelihood_error:.0f}"
        return text + ")"
