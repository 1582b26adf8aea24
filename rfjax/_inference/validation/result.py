"""What `rf.cross_validate` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from ..._gaussian.readings.observations import Observations
from ..._numerics.neighbours.nearest import other_neighbours
from ..._utils.arrays import rows_by_name
from ..._utils.checks import as_fraction

DEPTH_BANDS = 4  # with equal numbers of values
VALUES_PER_BAND = 10  # at least
LISTED_HOLES = 20  # in the printed table. If there are more, the worst are listed.
MANY_HOLES = 10  # from here on, one hole has little part in the parameters that predict it
# A coverage gets a warning if it is off by twice its standard error, with the holes as the
# independent units. Few holes give no good error, so the margin is held between these.
MIN_MARGIN = 0.04
MAX_MARGIN = 0.15
SIGNIFICANT = 2.5  # It must also be off by this many errors of independent values.
TAIL = 0.01  # the probability of the low tail that is scored
TAIL_MARGIN = 0.02
COLUMNS = "values", "in 50%", "in 90%", "below 5%", "below 1%", "log score"
QUANTILES = 0.05, 0.5, 0.95
STEEP = 5.0  # the slope of a borehole that leans by 11°
SPLIT_HOLES = (
    "The rows seem to be from leaning boreholes, and each is predicted from the rest of its own, "
    "so the figures are far too hopeful. Name the holes: holes= in Python, or a column hole in a "
    "table."
)

Table = Float[np.ndarray, "L n"]
Key = TypeVar("Key")


class Predictions(NamedTuple):
    probabilities: Table
    log_densities: Table
    lower: Table
    median: Table
    upper: Table
    starts: Table  # A bound leaves its probability anywhere between these two.
    ends: Table


class Scores(NamedTuple):
    """Of some rows, for each component. They are NaN for a component with no value there."""

    values: np.ndarray
    coverage_50: Float[np.ndarray, " n"]
    coverage_90: Float[np.ndarray, " n"]
    below: Float[np.ndarray, " n"]
    log_score: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How well each borehole is predicted from the others. `print` gives a table.

    Each row of that table is a named tuple of arrays `(n,)`: the number of `values`; `coverage_50`
    and `coverage_90`, the shares inside the central intervals; `below`, the share under the 90%
    interval, ideally 0.05; and `log_score`, the mean log density of the values. That is a proper
    score: of two models for the same data, the higher is the better. A censored value counts as
    inside by the probability that it is.

    Attributes:
        probabilities: For each value, the predicted probability of a lower one, of shape `(L, n)`.
            Under a right model they are uniform. They are NaN where nothing was measured.
        log_densities: The predicted log density of each value, or the log probability of its bound.
        lower: The 5% quantile of each predicted reading, with its noise.
        median: Its median.
        upper: Its 95% quantile.
        observations: The data.
        names: The components' names.
        averages: The same for the averages of the readings over stretches of each hole, with a row
            for each stretch and no log densities. It is None if no stretch has two readings.

    Example:
        >>> import rfjax as rf
        >>> data = rf.Observations([[0, -1], [50, -1]], [30.0, 20.0])
        >>> result = rf.cross_validate(rf.RandomField(rf.Nugget(), mean=30, std=5), data)
        >>> result.probabilities.round(3).tolist(), result.overall.below.tolist()
        ([[0.5], [0.023]], [0.5])
    """

    probabilities: Table
    log_densities: Table
    lower: Table
    median: Table
    upper: Table
    _starts: Table
    _ends: Table
    observations: Observations
    names: tuple[str, ...]
    averages: "CrossValidation | None"
    _span: float | None  # of the stretches, if its own rows are averages
    _kind: str  # "blind", or whether the model is known to be "fitted" to these holes or "given"

    def coverage(self, level: float = 0.9) -> Float[np.ndarray, " n"]:
        """The share of each component's values that lie in their central intervals.

        Args:
            level: The probability inside each interval, between 0 and 1.

        Returns:
            An array of shape `(n,)`, ideally equal to `level`.

        Example:
            >>> import rfjax as rf
            >>> data = rf.Observations([[0, -1], [50, -1]], [30.0, 20.0])
            >>> field = rf.RandomField(rf.Nugget(), mean=30, std=5)
            >>> rf.cross_validate(field, data).coverage(0.99).tolist()
            [1.0]
        """
        return _mean(self._inside(as_fraction("level", level, 0.9)))

    def below(self, level: float = TAIL) -> Float[np.ndarray, " n"]:
        """The share of each component's values that lie under a low quantile of their prediction.

        Args:
            level: The probability below that quantile, between 0 and 1.

        Returns:
            An array of shape `(n,)`, ideally equal to `level`. A larger share is unsafe for a
            strength.

        Example:
            >>> import rfjax as rf
            >>> data = rf.Observations([[0, -1], [50, -1]], [30.0, 15.0])
            >>> field = rf.RandomField(rf.Nugget(), mean=30, std=5)
            >>> rf.cross_validate(field, data).below(0.01).tolist()
            [0.5]
        """
        return _mean(self._between(0, as_fraction("level", level, TAIL)))

    @property
    def overall(self) -> Scores:
        """The scores of all rows."""
        return self._scores({"": np.arange(len(self.probabilities))})[""]

    @property
    def by_hole(self) -> dict[str, Scores]:
        """The scores of each hole, by its name."""
        return self._scores(rows_by_name(self.observations.holes))

    @property
    def by_depth(self) -> dict[tuple[float, float], Scores]:
        """The scores in bands of the last coordinate, by their upper and lower ends."""
        return self._scores(self._bands())

    @property
    def notes(self) -> tuple[str, ...]:
        """A warning for each component whose intervals are clearly too narrow or too wide."""
        if self._span is not None:
            return ()
        notes = tuple(note for i in range(len(self.names)) for note in self._notes(i))
        return (SPLIT_HOLES, *notes) if _are_holes_split(self.observations) else notes

    @property
    def _hole(self) -> str:
        return "a blind hole" if self._kind == "blind" else "a hole that is left out"

    def _between(self, low: float, high: float) -> Table:
        """Whether each probability is in a range. A censored value's is uniform past its bound."""
        start, end = self._starts, self._ends
        overlap = np.maximum(np.minimum(end, high) - np.maximum(start, low), 0)
        is_point = end <= start
        share = np.where(
            is_point, (low <= start) & (start <= high), overlap / np.where(is_point, 1, end - start)
        )
        return np.where(np.isnan(self.probabilities), np.nan, share)

    def _inside(self, level: float) -> Table:
        return self._between((1 - level) / 2, (1 + level) / 2)

    def _scores(self, groups: dict[Key, Any]) -> dict[Key, Scores]:
        tables = self._inside(0.5), self._inside(0.9), self._between(0, 0.05), self.log_densities
        counts = ~np.isnan(self.probabilities)
        return {
            key: Scores(counts[rows].sum(axis=0), *(_mean(table[rows]) for table in tables))
            for key, rows in groups.items()
        }

    def _bands(self) -> dict[tuple[float, float], np.ndarray]:
        measured = np.flatnonzero(~np.isnan(self.probabilities).all(axis=1))
        z = self.observations.points[measured, -1]
        count = int(np.clip(len(z) // VALUES_PER_BAND, 1, DEPTH_BANDS))
        edges = np.unique(np.quantile(z, np.linspace(0, 1, count + 1)[1:-1], method="nearest"))
        band = np.searchsorted(edges, z)
        own = [band == k for k in np.unique(band)[::-1]]
        return {(float(z[rows].max()), float(z[rows].min())): measured[rows] for rows in own}

    def _notes(self, i: int) -> Iterator[str]:
        name = self.names[i]
        holes = np.unique(self.observations.holes, return_inverse=True)[1]
        inside_50, inside_90 = (self._inside(level)[:, i] for level in (0.5, 0.9))
        if np.isnan(inside_90).all():
            return
        share = np.nanmean(inside_90)
        held = f"the 90% intervals of {name} hold {share:.0%} of {self._hole}"
        if _departure(inside_90, 0.9, holes) < -1:
            yield (
                f"The model is too sure of itself: {held}, so samples will scatter too little. It "
                "may lack layers, a trend, a longer vertical structure or another distribution."
            )
            return
        yield from self._design_notes(i, holes)
        if _departure(inside_90, 0.9, holes) > 1 and _departure(inside_50, 0.5, holes) > 2:
            yield (
                f"The intervals are too wide: {held}, and the 50% intervals "
                f"{np.nanmean(inside_50):.0%}. Spikes or a mix of soils may inflate the std."
            )
        for (top, bottom), rows in self._bands().items():
            if _departure(inside_90[rows], 0.9, holes[rows], MAX_MARGIN) < -1:
                yield (
                    f"At levels from {top:.4g} to {bottom:.4g}, the 90% intervals of {name} hold "
                    f"only {np.nanmean(inside_90[rows]):.0%} of {self._hole}, so "
                    "samples will scatter too little there. Make that depth a layer, or give the "
                    "std a trend."
                )

    def _design_notes(self, i: int, holes: np.ndarray) -> Iterator[str]:
        """On what the 90% intervals of single readings do not show."""
        name = self.names[i]
        tail = self._between(0, TAIL)[:, i]
        if TAIL * np.sum(~np.isnan(tail)) >= 1 and _departure(tail, TAIL, holes, TAIL_MARGIN) > 1:
            yield (
                f"The low tail of {name} is too thin: {np.nanmean(tail):.1%} of {self._hole} "
                f"lies below its {TAIL:.0%} values. Look for weak seams or spikes, or try "
                "another distribution."
            )
        if (averages := self.averages) is None:
            return
        inside = averages._inside(0.9)[:, i]
        holes = np.unique(averages.observations.holes, return_inverse=True)[1]
        if _departure(inside, 0.9, holes) < -1:
            yield (
                f"The model is too sure of averages: over {averages._span:g} m of {self._hole}, "
                f"only {np.nanmean(inside):.0%} of those of {name} lie in their 90% "
                f"intervals, and {averages.below(0.05)[i]:.0%} below. It may lack uncertain "
                "boundaries or a longer vertical structure, or each hole may have a bias."
            )

    def __str__(self) -> str:
        lines = [_heading(self)]
        for i, name in enumerate(self.names):
            cells = [(name, *COLUMNS), *table_rows(self, i)]
            widths = [max(map(len, column)) for column in zip(*cells)]
            lines.append("")
            for first, *rest in cells:
                aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:]))
                lines.append("  ".join([first.ljust(widths[0]), *aligned]).rstrip())
        return "\n".join([*lines, "", caveat(self), *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return str(self)


def _heading(result: CrossValidation) -> str:
    count = int(_has_values(result).any(axis=1).sum())
    if result._kind == "blind":
        return f"Blind test: {count:,} hole{'s' * (count != 1)} predicted from the data"
    return f"Cross-validation: each of {count:,} holes predicted from the others"


def summary(result: CrossValidation) -> str:
    """Two lines for each component. The notes are left to the warnings."""
    lines = [_heading(result)]
    for i, name in enumerate(result.names):
        for own in filter(None, (result, result.averages)):
            scores = own.overall
            what = "values" if own is result else f"{scores.values[i]:,} {_averages(own)}"
            if scores.values[i]:
                lines.append(
                    f"  {name}: {scores.coverage_90[i]:.0%} of the {what} lie in their 90% "
                    f"intervals, {scores.below[i]:.0%} below them, and {own.below()[i]:.1%} in the "
                    f"lowest {TAIL:.0%}"
                )
    return "\n".join([*lines, caveat(result)])


def _averages(result: CrossValidation) -> str:
    return f"averages over {result._span:g} m"


def table_rows(result: CrossValidation, i: int) -> list[tuple[str, ...]]:
    """Component i's scores as text, under `COLUMNS`: in all, of averages, by hole and by depth."""
    holes = {f"hole {name}": x for name, x in rows_by_name(result.observations.holes).items()}
    scores = {name: x for name, x in result._scores(holes).items() if x.values[i]}
    if len(scores) > LISTED_HOLES:
        worst = sorted(scores, key=lambda name: scores[name].log_score[i])[:5]
        holes = {f"{name}, among the worst": holes[name] for name in worst}
    bands = {f"level {a:.4g} to {b:.4g}": x for (a, b), x in result._bands().items()}
    rows = _as_text(result, i, {"all": slice(None)})
    if result.averages is not None:
        rows += _as_text(result.averages, i, {_averages(result.averages): slice(None)})
    return rows + _as_text(result, i, holes | bands)


def _as_text(result: CrossValidation, i: int, groups: dict[str, Any]) -> list[tuple[str, ...]]:
    tail = result._between(0, TAIL)
    return [
        (
            label,
            f"{x.values[i]:,}",
            *(f"{share[i]:.0%}" for share in x[1:4]),
            f"{_mean(tail[groups[label]])[i]:.1%}",
            "" if result._span else f"{x.log_score[i]:.2f}",
        )
        for label, x in result._scores(groups).items()
        if x.values[i]
    ]


def caveat(result: CrossValidation) -> str:
    if result._kind == "blind":
        return "If the fit has not seen these holes, the figures are fair."
    has_values = _has_values(result)
    count = has_values.any(axis=1).sum()
    cause = "The parameters were" if result._kind == "fitted" else "If the parameters were"
    link = "so these" if result._kind == "fitted" else "these"
    sparse = [
        f"That matters for {name}, with values in only {own} of them."
        for name, own in zip(result.names, has_values.sum(axis=0))
        if 0 < own < MANY_HOLES
    ]
    if count < MANY_HOLES:
        degree = "With so few, that matters."
    else:
        degree = " ".join(sparse) or "With this many, that matters little."
    return f"{cause} fitted to all {count:,} holes, {link} figures are hopeful. {degree}"


def _has_values(result: CrossValidation) -> Bool[np.ndarray, "holes n"]:
    return np.array([scores.values > 0 for scores in result.by_hole.values()])


def _are_holes_split(data: Observations) -> bool:
    """Whether most rows have their nearest right above or below them, and in another hole."""
    points = data.points
    if points.shape[1] < 2:
        return False
    nearest = other_neighbours(points, 1)[:, 0]
    lags = np.abs(points[nearest] - points)
    is_upright = lags[:, -1] > STEEP * np.linalg.norm(lags[:, :-1], axis=1)
    return bool(np.mean(is_upright & (data.holes[nearest] != data.holes)) > 0.5)


def _mean(table: Table) -> Float[np.ndarray, " n"]:
    counts = np.sum(~np.isnan(table), axis=0)
    return np.nansum(table, axis=0) / np.where(counts, counts, np.nan)


def _departure(
    inside: np.ndarray, level: float, holes: np.ndarray, least: float = MIN_MARGIN
) -> float:
    """How far a coverage is from its level, in margins."""
    used = ~np.isnan(inside)
    if not (count := used.sum()):
        return 0.0
    coverage = inside[used].mean()
    by_hole = np.bincount(holes[used], inside[used] - coverage)
    error = np.linalg.norm(by_hole) / count
    independent = np.sqrt(level * (1 - level) / count)
    return float(
        (coverage - level) / max(np.clip(2 * error, least, MAX_MARGIN), SIGNIFICANT * independent)
    )
