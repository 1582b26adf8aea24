"""What `rf.posterior` returns."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._utils.checks import as_fraction
from .field import RandomField
from .uncertain import UncertainField, carried_by

# The table's intervals. Their ends are more certain than those of 95% from the same draws.
TABLE_LEVEL = 0.9


class Posterior(eqx.Module):
    """What the data leave unknown of a field's parameters. `print` gives a table.

    `rf.sampler(posterior, where)` draws fields that honour the data and carry this uncertainty.

    Attributes:
        draws: For each free parameter by name, draws of equal weight. Draw i of all the names
            belongs together. Some draws repeat.
        converged: Whether the draws follow the posterior into its tails. A sampler needs that.
        notes: The warnings that were given.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 5, 10, 15, 20, 25], [31.0, 27, 33, 29, 35, 25])
        >>> posterior = rf.posterior(rf.RandomField(rf.Nugget()), data)
        >>> low, high = posterior.intervals(0.9)["mean"]
        >>> round(low), round(high), posterior.converged
        (27, 33, True)
    """

    draws: dict[str, Float[Array, " draws"]]
    converged: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _uncertain: UncertainField
    _prior_draws: dict[str, Float[Array, " prior_draws"]]
    _labels: tuple[str, ...] = eqx.field(static=True)  # in the model's order; JAX sorts a dict
    _given: tuple[str, ...] = eqx.field(static=True)  # those whose prior the user gave
    _unmoved: tuple[str, ...] = eqx.field(static=True)
    _method: str = eqx.field(static=True)

    @property
    def field(self) -> RandomField:
        """A field with central values and without the data, for what takes one field only."""
        return self._uncertain.centre.field

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Credible intervals, with equal probabilities below and above.

        Args:
            level: The probability inside each interval, between 0 and 1.

        Returns:
            The lower and the upper end for each free parameter by name.

        Example:
            >>> import rfjax as rf
            >>> data = rf.Observations([0, 5, 10, 15, 20, 25], [31.0, 27, 33, 29, 35, 25])
            >>> list(rf.posterior(rf.RandomField(rf.Nugget()), data).intervals(0.9))
            ['mean', 'std']
        """
        level = as_fraction("level", level, 0.95)
        return {name: _interval(self.draws[name], level) for name in self._labels}

    def __str__(self) -> str:
        return self._text(details=True)

    def _text(self, details: bool) -> str:
        """The details are the priors, and the notes, which are also given as warnings."""
        rows = [("parameter", "median", f"{TABLE_LEVEL:.0%} interval", "under the prior", "")]
        for name in self._labels:
            spans = (_interval(each[name], TABLE_LEVEL) for each in (self.draws, self._prior_draws))
            own, prior = (f"{low:.3g} to {high:.3g}" for low, high in spans)
            source = "given" if name in self._given else "default"
            rows.append((name, f"{np.median(self.draws[name]):.4g}", own, prior, source))
        a, b, c, d = (max(len(row[k]) for row in rows) for k in range(4))
        layout = f"{{:<{a}}}  {{:>{b}}}  {{:<{c}}}" + details * f"  {{:<{d}}}  {{}}"
        gap = details * [""]
        lines = [
            f"{self._method}: {'converged' if self.converged else 'NOT converged'}",
            *gap,
            *(layout.format(*row).rstrip() for row in rows),
        ]
        if self._unmoved:
            unmoved = ", ".join(self._unmoved)
            lines += [*gap, f"The data hardly moved {unmoved}, so the prior decides there."]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes if details)])

    def __repr__(self) -> str:
        return str(self)


def _interval(draws: Array, level: float) -> tuple[float, float]:
    low, high = np.quantile(np.asarray(draws), [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)


def unwrapped(model: Any) -> Any:
    """Each posterior, and each field that carries one, as its `UncertainField`."""
    if isinstance(model, Mapping):
        return {name: unwrapped(each) for name, each in model.items()}
    if isinstance(model, RandomField) and model._posterior is not None:
        return carried_by(model)
    if not isinstance(model, Posterior):
        return model
    if not model.converged:
        raise ValueError(model.notes[0])
    return model._uncertain
