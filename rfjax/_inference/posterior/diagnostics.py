"""What to refuse before a posterior, and what to warn of after it."""

import numpy as np
from scipy.special import chdtri

from ..._model.parameters.names import Entry
from ..._model.parameters.selection import Selection
from ..._model.parameters.vector import Vector
from ..fit.starting_values import StartingValues, is_length
from ..optimize.lbfgs import Iterate
from .density import Density
from .importance_sampling import Sample

# The values that a component has beyond the number of its means and stds. With fewer than the first
# there is no useful posterior. With fewer than the second, Student's t has no kurtosis, and the
# prior sets the tails.
LEAST_SPARE_VALUES = 1
ENOUGH_SPARE_VALUES = 3
NO_EXTENT = 0.1  # of the depth; holes that stand this close together are as good as one
CONFLICT = 1e-3  # the probability below which the data are taken to contradict a prior
FAR_SCORE = 3.1  # the normal score of that probability
# The data have hardly moved a parameter if its posterior std is above this share of the prior's,
# and its mean is within this many prior stds of the prior's.
UNMOVED_STD = 0.75
UNMOVED_SHIFT = 0.75


def is_moment(entry: Entry) -> bool:
    """Whether it is a mean, a std or a part of their trends."""
    return entry.under("mean") or entry.under("std")


def count_notes(starting_values: StartingValues, given: set[int]) -> list[str]:
    """Raise if a component has too few values for those of its moments that have no prior."""
    notes = []
    moments = [x for i, x in enumerate(starting_values.free) if is_moment(x) and i not in given]
    counts = np.sum(~np.isnan(starting_values.pool.values), axis=0)
    for component, (name, count) in enumerate(zip(starting_values.field.names, counts)):
        own = [entry.label for entry in moments if (entry.component or 0) == component]
        text = f"{name} has {count} value{'s' * int(count != 1)} for {', '.join(own)}"
        cure = "Add data, give priors from experience, or fix some parameters."
        if own and count < len(own) + LEAST_SPARE_VALUES:
            raise ValueError(f"{text}, which is too few. {cure}")
        if own and count < len(own) + ENOUGH_SPARE_VALUES:
            notes.append(f"{text}, so the default priors decide how far its tails reach. {cure}")
    unknown = len(
        {slot for i, slot in enumerate(starting_values.selection.slots) if i not in given}
    )
    if not notes and counts.sum() <= unknown:
        notes.append(
            f"There are {counts.sum()} values for {unknown} parameters, so the default priors "
            "decide much of the result. Add data, give priors, or use a simpler model."
        )
    return notes


def extent_notes(starting_values: StartingValues, given: set[int]) -> list[str]:
    """Lengths without a given prior along axes on which the data have no extent, as in one hole."""
    extents = np.ptp(starting_values.pool.points, axis=0)
    is_flat = extents <= NO_EXTENT * extents[-1]
    slots = starting_values.selection.slots
    lengths = {i: x for i, x in enumerate(starting_values.free) if is_length(x) and i not in given}
    informed = {slots[i] for i, x in lengths.items() if x.axis is None or not is_flat[x.axis]}
    labels = [entry.label for i, entry in lengths.items() if slots[i] not in informed]
    if not labels:
        return []
    return [
        f"The data have no extent along the axis of {', '.join(labels)}, so only the default prior "
        "decides it. If the true length is longer, averages scatter too little. Give it a prior "
        "from experience."
    ]


def prior_notes(
    density: Density,
    selection: Selection,
    given: set[int],
    sample: Sample,
    peak: Iterate,
    best: Vector,
) -> list[str]:
    """Priors that the data contradict. `best` are the values of the maximum likelihood."""
    problem = density.problem
    loss = (
        problem.objective()(problem.parameters.encode(best)).score - peak.at.score if given else 0
    )
    marginals = density.prior.quantiles.marginals
    scores = {i: np.abs(marginals[i].to_normal(best[i])) for i in sorted(given)}
    contradicted = [i for i, score in scores.items() if not score < FAR_SCORE]
    if not (contradicted and 2 * loss > chdtri(density.size, CONFLICT)):
        return _far_notes(density, selection.free, sample, given)
    names = ", ".join(selection.free[i].label for i in contradicted)
    return [
        f"The data contradict the prior of {names}: they point to "
        f"{', '.join(f'{best[i]:.3g}' for i in contradicted)}, and the prior costs {loss:.0f} in "
        "log-likelihood. Check its units, widen it, or drop it."
    ]


def _far_notes(density: Density, free: list[Entry], sample: Sample, given: set[int]) -> list[str]:
    """Parameters that the data pull far into a tail of their priors."""
    scores = np.asarray(density.prior.mixing) @ sample.mean
    notes = []
    for own in (True, False):
        far = [i for i, z in enumerate(scores) if abs(z) > FAR_SCORE and (i in given) == own]
        # Readings with hardly any noise are no news.
        far = [i for i in far if own or scores[i] > 0 or free[i].name != "noise"]
        names = ", ".join(free[i].label for i in far)
        if far and own:
            notes.append(
                f"The data contradict the prior of {names}: the posterior lies in its far tail. "
                "Check its units, widen it, or drop it."
            )
        elif far:
            notes.append(
                f"The data pull {names} far into a tail of the default prior. The model may lack a "
                "trend or a noise. If it is right, give a prior that reaches there."
            )
    return notes


def unmoved(density: Density, free: list[Entry], sample: Sample) -> tuple[str, ...]:
    """The parameters whose posterior is nearly their prior."""
    mixing = np.asarray(density.prior.mixing, np.float64)
    stds = np.sqrt(np.diagonal(mixing @ sample.covariance @ mixing.T))
    still = (stds > UNMOVED_STD) & (np.abs(mixing @ sample.mean) < UNMOVED_SHIFT)
    return tuple(entry.label for entry, is_still in zip(free, still) if is_still)
