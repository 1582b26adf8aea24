"""Choosing what a layer's trend and correlation follow, and its structures, by holes left out."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._formats.tables.table import Table
from .._gaussian.plan import is_small
from .._model.surface import Surface, flattened_on_host
from .._utils.arrays import ceil_div
from .._utils.threads import one_blas_thread
from .hole_surfaces import Frame, bedding, known_frames
from .trial_fit import Profiles, Trial

LEVEL = Frame("level", "the level")
MOST_HOLES = 30  # that the trials take, so that each keeps enough values to be a profile
LEAST_VALUES = 12  # as many as a trend needs
LEAST_IN_HOLE = 3  # values in a typical hole, for it to be a profile
DENSE = 30  # values in a typical hole, from which they can tell two structures apart
# A fit may take spaced readings if the trials take one in this many or fewer, and if what their
# spacing leaves as noise is under this share of the field's variance. It takes twice as many.
LEAST_STRIDE = 3
UNRESOLVED = 0.1
SAME = 0.01  # Surfaces are the same if their distance scatters by this share of a hole's height.
LARGEST_RESIDUAL = 4.0  # in robust stds. A spike is cut to it, so that it decides nothing.
# What a model must gain in the log density of the holes, beside the gain's standard error.
# Both following one known surface need gain nothing more: that is as plain a model as the level.
SURFACE_GAIN = 3.0  # for one of them by itself
BEDDING_GAIN = 5.0
STRUCTURE_GAIN = 10.0  # or another spacing. Either suits the scored values better by a few.
# For a second structure on too many values for an exact fit, where it triples the time: a tenth
# for each value that is scored, as from errors that are a tenth smaller.
COSTLY_GAIN = 30.0

Scores = Float[np.ndarray, " H"]


class Chosen(NamedTuple):
    trend: Frame = LEVEL
    correlation: Frame = LEVEL
    # The first component's structures: a variance, a horizontal length and a vertical one.
    structures: Float[np.ndarray, "k 3"] | None = None
    # For each component that was tried, those of the field and of the noise, over the data's.
    variances: Mapping[int, tuple[float, float]] = {}
    spacing: float | None = None  # of the readings that are to be fitted
    reasons: Sequence[str] = ()


def choose_model(layer: Table, whole: Table, in_logs: Sequence[bool], may_dip: bool) -> Chosen:
    """`whole` is the table that the layer's rows are from. Points on a map give no choice."""
    names = np.unique(layer.holes)
    names = names[:: -(-len(names) // MOST_HOLES)]
    part = layer.take(np.isin(layer.holes, names))
    tried = {i: x for i, own in enumerate(in_logs) if (x := _profiles(part, i, own))}
    if not (components := list(tried.values())):
        return Chosen()
    frames = [LEVEL, *known_frames(layer, whole)]
    if may_dip and (plane := bedding(components[0], len(names))):
        frames.append(plane)
    frames = _distinct(frames, components[0])
    trials = functools.partial(_Trials, components, len(names))
    with one_blas_thread():
        trend, correlation, reason = _best_frames(frames, trials)
        fits, spacing, of_spacing = _with_fitting_spacing(trials(trend, correlation))
        fits, of_structures = _with_structures(trials(trend, correlation), fits, not spacing)
    structures = np.exp(fits[0][1:]).reshape(-1, 3)
    variances = {i: (x[1::3].sum(), x[0]) for i, x in zip(tried, np.exp(fits))}
    reasons = [f"measured from: {reason}", *of_spacing, *of_structures]
    return Chosen(trend, correlation, structures, variances, spacing, reasons)


def _profiles(table: Table, i: int, in_logs: bool) -> Profiles | None:
    """Component i, if it has enough values. A bound counts as a value, alike in all trials."""
    holes = np.unique(table.holes, return_inverse=True)[1]
    rows = np.lexsort([-table.points[:, -1], holes])
    rows = rows[table.values[rows, i] > (0 if in_logs else -np.inf)]
    values = np.log(table.values[rows, i]) if in_logs else table.values[rows, i]
    levels = table.points[rows, -1]
    counts = np.unique(holes[rows], return_counts=True)[1]
    if len(rows) < LEAST_VALUES or len(counts) < 2 or np.median(counts) < LEAST_IN_HOLE:
        return None
    if table.points.shape[1] < 2 or not (np.ptp(values) and np.ptp(levels)):
        return None
    residuals = values - np.polynomial.Polynomial.fit(levels, values, 1)(levels)
    residuals -= np.median(residuals)
    limit = LARGEST_RESIDUAL * (robust_std(residuals) or np.inf)
    values = values - residuals + residuals.clip(-limit, limit)
    return Profiles(table.points[rows], (values - values.mean()) / values.std(), holes[rows])


def robust_std(values: Float[np.ndarray, " E"]) -> float:
    """The std of normal values, from their median deviation, which spikes do not change."""
    return float(np.median(np.abs(values - np.median(values))) / ndtri(0.75))


def _distinct(frames: list[Frame], profiles: Profiles) -> list[Frame]:
    """Without those that are parallel to an earlier one, as level ground is to the level."""
    levels = profiles.points[:, -1]
    height = np.median([np.ptp(levels[profiles.holes == k]) for k in np.unique(profiles.holes)])
    kept: list[tuple[Frame, np.ndarray]] = []
    for frame in frames:
        heights = flattened_on_host(frame.surface, profiles.points)[:, -1]
        if all(np.std(heights - earlier) > SAME * height for _, earlier in kept):
            kept.append((frame, heights))
    return [frame for frame, _ in kept]


def _is_better(new: Scores, old: Scores, least: float) -> bool:
    gains = new - old
    return bool(gains.sum() > max(least, gains.std() * len(gains) ** 0.5))


def _best_frames(
    frames: list[Frame], trials: Callable[[Frame, Frame], "_Trials"]
) -> tuple[Frame, Frame, str]:
    """For the trend and the correlation: first both together, and then each by itself.

    A bedding is a plane without end, so a trend follows it only on its own merit.
    """
    if len(frames) == 1:
        return LEVEL, LEVEL, "the level, since the holes show no other surface"

    @functools.cache
    def scores(trend: int, correlation: int) -> Scores:
        own = trials(frames[trend], frames[correlation])
        return own.scores(own.fitted(dense=False))

    best = 0, 0
    for moved in ((True, True), (False, True), (True, False)):
        for k, frame in enumerate(frames):
            pair = k if moved[0] else best[0], k if moved[1] else best[1]
            least = 0 if all(moved) else BEDDING_GAIN if frame.unseen else SURFACE_GAIN
            is_tried = not (frame.unseen and all(moved))
            if is_tried and _is_better(scores(*pair), scores(*best), least):
                best = pair
    trend, correlation = (frames[k] for k in best)
    text = f"{trend.title} for the trend, and {correlation.title} for the correlation"
    text = trend.title if trend is correlation else text
    others = " or ".join(x.title for k, x in enumerate(frames) if k and k not in best)
    if best == (0, 0):
        return trend, correlation, f"{text}, since holes left out gain too little from {others}"
    gain = np.sum(scores(*best) - scores(0, 0))
    text += f", since holes left out gain {gain:.1f} in log density over the level"
    return trend, correlation, text + f"; also tried {others}" * bool(others)


class _Trials(NamedTuple):
    """The trial fits of all components, under one choice of surfaces."""

    components: list[Profiles]
    holes: int
    trend: Frame
    correlation: Frame

    def fitted(self, dense: bool) -> list[np.ndarray]:
        surfaces = self.trend.surface, self.correlation.surface
        return [_trial(x, *surfaces).fit(dense) for x in self.components]

    def scores(self, fits: list[np.ndarray]) -> Scores:
        """A surface that was found from the values is found again without each hole."""
        of_holes = zip(*(x.unseen or [x.surface] * self.holes for x in self[2:]))

        @functools.cache
        def under(*surfaces: Surface | None) -> Scores:
            total = np.zeros(self.holes)
            for profiles, logs in zip(self.components, fits):
                total[np.unique(profiles.holes)] += _trial(profiles, *surfaces).scores(logs)
            return total

        return np.array([under(*surfaces)[k] for k, surfaces in enumerate(of_holes)])


def _with_fitting_spacing(trials: _Trials) -> tuple[list[np.ndarray], float | None, list[str]]:
    """Fits of one structure; the spacing of their readings, unless they take all; and the reason.

    A cone smooths the ground over some centimetres. A likelihood of all its readings is then ruled
    by that, and gives too little variance to the metres between holes.
    """
    profiles = trials.components[0]
    dense = trials.fitted(dense=True)
    if profiles.stride < LEAST_STRIDE:
        return dense, None, []
    spaced = trials.fitted(dense=False)
    scores = trials.scores(spaced), trials.scores(dense)
    is_resolved = all(logs[0] - logs[1] < np.log(UNRESOLVED) for logs in spaced)
    if not (is_resolved and _is_better(*scores, STRUCTURE_GAIN)):
        return dense, None, []
    steps = -np.diff(profiles.points[:, -1])[np.diff(profiles.holes) == 0]
    spacing = float(f"{np.median(steps) * ceil_div(profiles.stride, 2):.2g}")
    reason = (
        f"spacing: the parameters are fitted to readings {spacing:g} apart, since holes left out "
        f"gain {np.subtract(*scores).sum():.0f} in log density over a fit to all. Samples and the "
        "cross-validation take all"
    )
    return spaced, spacing, [reason]


def _with_structures(
    trials: _Trials, one: list[np.ndarray], dense: bool
) -> tuple[list[np.ndarray], list[str]]:
    """The fits, with a second structure if that is better, and the reason."""
    if np.median(np.unique(trials.components[0].holes, return_counts=True)[1]) < DENSE:
        return one, []
    surfaces = trials.trend.surface, trials.correlation.surface
    two = [_trial(x, *surfaces).with_second(logs, dense) for x, logs in zip(trials.components, one)]
    scores = trials.scores(two), trials.scores(one)
    gain = f"{np.subtract(*scores).sum():.0f} in log density"
    is_exact = not dense or is_small("likelihood", sum(len(x.values) for x in trials.components))
    if _is_better(*scores, STRUCTURE_GAIN if is_exact else COSTLY_GAIN):
        return two, [f"structures: two, since holes left out gain {gain} from the second"]
    return one, [f"structures: one, since holes left out gain too little from a second: {gain}"]


def _trial(profiles: Profiles, trend: Surface | None, correlation: Surface | None) -> Trial:
    heights = flattened_on_host(trend, profiles.points)[:, -1]
    return Trial(profiles._replace(points=flattened_on_host(correlation, profiles.points)), heights)
