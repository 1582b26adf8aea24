"""The result of a calibration."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._fields.field import RandomField
from ..._gaussian.density.accuracy import Accuracy
from ..._gaussian.density.approximation import Approximation
from ..._utils.checks import as_fraction
from ..._utils.modules import replace

DELTA_STEP = 1e-5  # in standard errors: the step of the differences in the delta method
LISTED = 5  # the largest residuals that are printed


class Calibration(eqx.Module):
    """A fitted field with the uncertainty of its parameters. `print` gives a table.

    Attributes:
        field: The fitted field, without the data.
        noise: The fitted noise: one for each component, or one for each value if the data had.
        relative_noise: The same for a relative noise. Each is 0 where the data have the other.
        log_likelihood: Its value at the fit.
        aic: Akaike's information criterion. Lower is better.
        converged: Whether the fit reached a peak.
        estimates: The free parameters by name.
        standard_errors: Their standard errors, by the same names.
        fixed: The other parameters by name.
        history: The log-likelihood at the start and after each step.
        residuals: Each value less its prediction from the others, in standard deviations of that
            error. They have the shape of the values, or are a list for a list of realizations.
        notes: The warnings that were given.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([0, 5, 10, 15], [31.0, 27, 33, 29])
        >>> fit = rf.calibrate(rf.RandomField(rf.Nugget()), data)
        >>> round(fit.standard_errors["mean"], 1)
        1.1
    """

    field: RandomField
    noise: Float[Array, "..."] | list[Float[Array, "..."]]
    relative_noise: Float[Array, "..."] | list[Float[Array, "..."]]
    log_likelihood: float
    aic: float
    converged: bool
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    fixed: dict[str, float]
    history: Float[np.ndarray, " steps"]
    residuals: Float[np.ndarray, "L n"] | list[Float[np.ndarray, "L n"]]
    notes: tuple[str, ...] = eqx.field(static=True)
    _method: str = eqx.field(static=True)
    _ranges: tuple[tuple[str, str], ...] = eqx.field(static=True)  # each free name and its kind
    _approximation: Approximation | None  # that the fit ended with; None is the exact likelihood
    _accuracy: Accuracy  # of that approximation
    _nearby: list[RandomField]  # `DELTA_STEP` standard errors away, in independent directions

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals of the free parameters.

        They are symmetric in the logarithm of a positive parameter, and in Fisher's transform of a
        correlation.

        Args:
            level: The probability inside each interval, between 0 and 1.

        Returns:
            The lower and the upper end for each free parameter by name.

        Example:
            >>> import rfjax as rf
            >>> data = rf.Observations([0, 5, 10, 15], [31.0, 27, 33, 29])
            >>> fit = rf.calibrate(rf.RandomField(rf.Nugget()), data)
            >>> [round(end) for end in fit.intervals(0.9)["mean"]]
            [28, 32]
        """
        level = as_fraction("level", level, 0.95)
        z = scipy.special.ndtri((1 + level) / 2) * np.array([-1, 1])
        return {
            name: _interval(kind, self.estimates[name], z * self.standard_errors[name])
            for name, kind in self._ranges
        }

    def _with(self, name: str, function: Callable[[RandomField], float], positive: bool) -> Self:
        """With a row for a function of the field, whose error is by the delta method."""
        value = function(self.field)
        error = float(np.linalg.norm([function(x) - value for x in self._nearby])) / DELTA_STEP
        if error <= 1e-9 * abs(value):
            return replace(self, fixed=self.fixed | {name: value})
        return replace(
            self,
            estimates=self.estimates | {name: value},
            standard_errors=self.standard_errors | {name: error},
            _ranges=(*self._ranges, (name, "positive" if positive else "real")),
        )

    def _without(self, names: list[str]) -> Self:
        """Without the rows that have these names."""
        fixed = {name: value for name, value in self.fixed.items() if name not in names}
        return replace(
            self, fixed=fixed, _ranges=tuple(x for x in self._ranges if x[0] not in names)
        )

    def _residual_lines(self, place: Callable[[int], str]) -> list[str]:
        several = isinstance(self.residuals, list)
        parts: Any = self.residuals if several else [self.residuals]
        table = np.nan_to_num(np.concatenate(parts))
        ends = np.cumsum([0, *map(len, parts)])
        worst = np.argsort(-np.abs(table), axis=None)[: min(LISTED, np.count_nonzero(table))]
        squares = np.ma.masked_invalid(np.concatenate(parts)) ** 2
        spreads = zip(self.field.names, np.sqrt(squares.mean(axis=0)).filled(np.nan))
        lines = [
            "RMS of the leave-one-out residuals, ideally 1: "
            + ", ".join(f"{name} {rms:.2f}" for name, rms in spreads if np.isfinite(rms)),
            "Largest residuals, in stds:",
        ]
        for row, i in zip(*np.unravel_index(worst, table.shape)):
            k = np.searchsorted(ends, row, side="right") - 1
            where = (f"realization {k}, " if several else "") + place(row - ends[k])
            lines.append(f"  {table[row, i]:+5.1f}  {self.field.names[i]} in {where}")
        return lines

    def __str__(self) -> str:
        return self._text("row {}".format)

    def _text(self, place: Callable[[int], str], details: bool = True) -> str:
        """`place` names a row of the data. The details are the fixed values and the residuals."""
        rows = [("parameter", "estimate", "std. error", "95% interval")]
        for name, (low, high) in self.intervals().items():
            estimate = self.estimates[name]
            error = self.standard_errors[name]
            rows.append((name, f"{estimate:.5g}", f"{error:.2g}", f"{low:.4g} to {high:.4g}"))
        if details:
            rows += [(name, f"{value:.5g}", "fixed", "") for name, value in self.fixed.items()]
        a, b, c = (max(len(row[k]) for row in rows) for k in range(3))
        table = [f"{w:<{a}}  {x:>{b}}  {y:>{c}}  {z}".rstrip() for w, x, y, z in rows]
        status = "converged" if self.converged else "NOT converged"
        return "\n".join(
            [
                f"{self._method}: {status} after {len(self.history) - 1} steps",
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}",
                *(["", *table, "", *self._residual_lines(place)] if details else table),
                *(f"Note: {note}" for note in self.notes),
            ]
        )

    def __repr__(self) -> str:
        return str(self)


def _interval(kind: str, value: float, offsets: np.ndarray) -> tuple[float, float]:
    """A Wald interval, on the scale on which this kind of parameter is nearest to normal."""
    with np.errstate(over="ignore", invalid="ignore"):
        if kind in ("positive", "share"):
            ends = value * np.exp(offsets / value)
        elif kind == "correlation" and abs(value) < 1:
            ends = np.tanh(np.arctanh(value) + offsets / (1 - value**2))
        elif kind == "noise":  # the likelihood is nearer to a parabola in the variance
            ends = np.sqrt(np.fmax(value**2 + 2 * value * offsets, [0, offsets[1] ** 2]))
        else:
            ends = value + offsets
    return float(ends[0]), float(ends[1])
