"""From draws of the posterior to an `UncertainField`, which a sampler can take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._fields.uncertain import Draw, Moments, UncertainField
from ..._model.parameters.names import Entry, flat_index
from ..._model.parameters.selection import Selection
from ..._utils.arrays import to_argument, to_device
from ..._utils.compiling import jit_small
from ..fit.noise import NOISE
from ..fit.starting_values import is_length
from .density import Density, Point, Rows
from .importance_sampling import Sample
from .laplace import Mode, conditional_mode, triangular_maps
from .scenario_reduction import reduced

CHECK_SAMPLES = 1024  # for each draw. All together give a std to 1%.
# Of the posterior's std, in a mean or a std, as the sampler draws it. A sample worth 50 draws
# tells a std only to 10%.
LEAST_SPREAD = 0.75


class Split(NamedTuple):
    """Which parameters are continuous in a sampler."""

    places: list[int]  # among the free parameters
    directions: Float[np.ndarray, "k p"]  # that leave the correlation as it is; stds come first
    stds: int
    are_stds: list[bool]  # for each of `places`
    has_priors: bool  # whether the user gave one for any of them
    discrete: list[int]  # the coordinates that are not among those directions


def split_parameters(selection: Selection, default: list[bool]) -> Split:
    """Split the parameters. `default` is whether each free one has its default prior."""
    free = selection.free
    identity = np.eye(selection.slots.max() + 1)
    discrete = {slot for slot, entry in zip(selection.slots, free) if not _is_moment(entry)}
    places = [i for i, slot in enumerate(selection.slots) if slot not in discrete]
    means = {selection.slots[i] for i in places if free[i].under("mean")}
    stds = [identity[slot] for slot in sorted({*selection.slots[places]} - means)]

    # Where sills or weights carry a component's variance, its std is all of them together.
    field = selection.module.field
    for component in () if field.marginals else range(field.components):
        own = [i for i, entry in enumerate(free) if _is_variance(entry, field.kernel, component)]
        alone = all(np.sum(selection.slots == selection.slots[i]) == 1 and default[i] for i in own)
        if own and alone and len(own) == len(field.kernel.kernels):
            places += own
            stds.append(identity[selection.slots[own]].sum(axis=0))
    directions = np.array([*stds, *identity[sorted(means)]]).reshape(-1, len(identity)).T
    are_stds = [selection.slots[i] not in means for i in places]
    has_priors = not all(default[i] for i in places)
    return Split(places, directions, len(stds), are_stds, has_priors, sorted(discrete))


def _is_moment(entry: Entry) -> bool:
    """Whether it is a mean, a std or part of a trend.

    The bounds of a marginal are not, since the density jumps where they pass a datum.
    """
    of_kernel = entry.under("kernel") or entry.link is NOISE
    return not of_kernel and entry.name not in ("lower", "upper")


def _is_variance(entry: Entry, kernel: object, component: int) -> bool:
    named = entry.owner is kernel and entry.name in ("sills", "weights")
    return named and entry.link.kind == "positive" and (entry.component or 0) == component


def represent(
    density: Density,
    selection: Selection,
    parts: Split,
    sample: Sample,
    centre: Point,
    report: Callable[[float], None],
) -> UncertainField:
    """The posterior as a few draws of the kernel, and a continuous map for the means and stds."""
    lengths = sorted(
        {slot for slot, entry in zip(selection.slots, selection.free) if is_length(entry)}
    )
    x, edges = reduced(sample, parts.discrete, lengths)
    moments = None
    if parts.places:
        x, moments = _moments(density, selection, parts, sample, x, edges, report)
    models = map(density.parameters.filled, density.values(np.vstack([centre, x])))
    first, *draws = (Draw(model.field, model.noise) for model in models)
    relative = density.problem.data[0].relative
    return UncertainField(first, tuple(draws), to_device(edges), moments, relative=relative)


def _moments(
    density: Density,
    selection: Selection,
    parts: Split,
    sample: Sample,
    draws: Rows,
    edges: np.ndarray,
    report: Callable[[float], None],
) -> tuple[Rows, Moments]:
    """The draws at their conditional modes, and the distribution around those."""
    # The sample's own regression gives a start near each mode, and steps of about one std.
    jitter = 1e-6 * np.diag(np.var(sample.x, axis=0))
    precision = np.linalg.inv(sample.covariance + jitter)
    covariance = np.linalg.inv(parts.directions.T @ precision @ parts.directions)
    starts = draws - (draws - sample.mean) @ (
        precision @ parts.directions @ covariance @ parts.directions.T
    )
    steps = parts.directions * np.sqrt(np.diagonal(covariance))
    width = _width(density, parts, sample.mean, steps)

    def mode_of(k: int) -> Mode:
        mode = conditional_mode(density, starts[k], steps, width)
        mode = mode or conditional_mode(density, draws[k], steps, width)
        if mode is None:
            raise ValueError(
                "The likelihood has no gradient at some likely values of the parameters. Give the "
                "data a small noise, or fix some parameters."
            )
        report(k + 1)
        return mode

    modes = density.map(mode_of, range(len(draws)))
    x = np.array([mode.x for mode in modes])
    middle = int(np.searchsorted(edges, 0))
    mixing = np.asarray(density.prior.mixing, np.float64)[parts.places]
    leaves = jax.tree.leaves(selection.module)
    entries = [selection.free[i] for i in parts.places]
    return x, Moments(
        places=tuple((each.leaf, flat_index(each, leaves[each.leaf])) for each in entries),
        priors=density.prior.quantiles.take(parts.places),
        modes=to_device(x @ mixing.T),
        directions=to_device(mixing @ steps),
        factors=to_device([mode.factor for mode in modes]),
        shape=triangular_maps(density, modes, middle, steps, parts.stds, width),
    )


def _width(density: Density, parts: Split, x: Point, steps: np.ndarray) -> float:
    """The largest share by which one step changes a std. It is 1 if a prior may bend the rest."""
    if not parts.stds or parts.has_priors:
        return 1.0
    values = density.values(x + np.vstack([0 * x, steps.T[: parts.stds]]))[:, parts.places]
    stds = values[:, parts.are_stds]
    changes = np.abs(stds[1:] - stds[0]) / np.maximum(np.abs(stds[0]), 1e-30)
    return float(changes.max(initial=0))


def too_narrow(density: Density, parts: Split, sample: Sample, field: UncertainField) -> list[int]:
    """The free parameters that a sampler would scatter less than the posterior does."""
    if field.moments is None:
        return []
    shares = np.diff(scipy.special.ndtr(np.asarray(field.edges, np.float64)), prepend=0, append=1)
    xi = np.random.default_rng(0).standard_normal((len(shares), CHECK_SAMPLES, field.moments.terms))
    scores = np.array([_scores(field.moments.of_draw(k), to_argument(x)) for k, x in enumerate(xi)])
    drawn = np.sqrt(shares @ np.mean((scores - shares @ scores.mean(axis=1)) ** 2, axis=1))
    mixing = np.asarray(density.prior.mixing, np.float64)[parts.places]
    wanted = np.sqrt(np.diagonal(mixing @ sample.covariance @ mixing.T))
    return [place for place, ratio in zip(parts.places, drawn / wanted) if not ratio > LEAST_SPREAD]


@jit_small
def _scores(moments: Moments, xi: Array) -> Float[Array, "S q"]:
    return jax.vmap(moments.scores, (None, 0))(jnp.int32(0), xi)
