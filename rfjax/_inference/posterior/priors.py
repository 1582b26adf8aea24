"""The prior of each free parameter, as a function of independent standard normal variables.

Default priors take their centres from the data and never from the starting values. So they have no
units, and a placeholder cannot make them unsafe.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfcx, log_ndtr, ndtri_exp

from ..._fields.field import RandomField
from ..._fields.uncertain import Quantiles
from ..._model.marginals.bounded import Uniform
from ..._model.marginals.distributions import Lognormal, Marginal, Normal, takes_trend
from ..._model.marginals.trend import ExponentialTrend, trend_of
from ..._model.parameters.names import Entry
from ..._model.parameters.ranges import POSITIVE, REAL, Range
from ..._model.parameters.selection import Selection
from ..._model.parameters.vector import Parameters
from ..._numerics.linalg.arithmetic import dot
from ..._utils.arrays import to_device
from ..._utils.modules import replace
from ..fit.noise import NOISE
from ..fit.regression import PooledData
from ..fit.starting_values import StartingValues, is_length

# The stds of the logarithms under the default priors. With 1.5, 95% lie within a factor of 19.
LENGTH_WIDTH = 1.5
STD_WIDTH = 2.0  # close to the flat prior that gives Student's t
VARIATION_WIDTH = 1.5  # narrower, since a lognormal's largest samples grow fast with its variation
VARIANCE_WIDTH = 3.0
NOISE_WIDTH = 1.25
SHAPE_WIDTH = 0.8  # for nu and alpha, around 1
OTHER_WIDTH = 2.0  # for a parameter of the user's own class, around its given value
# Of the change in a coefficient of variation's logarithm, over one std of the data's positions.
# With this, it may well differ by a factor of 5 between the top and the bottom of a hole.
VARIATION_GRADIENT_WIDTH = 0.5

# A prior that is too short is the unsafe one, since averages then scatter too little. The median
# length is this share of the data's extent: a scale of fluctuation of half the extent.
LENGTH_SHARE = 0.25
# Down boreholes of 10 m this gives a scale of fluctuation of 2 m, which is usual for soils. The
# values along a hole correct it well, if there are at least this many.
DEPTH_SHARE = 0.1
VALUES_PER_HOLE = 5
LEAST_ANISOTROPY = 10.0  # horizontal over vertical; soils have 10 or more, whatever the holes show
NOISE_SHARE = 0.15  # of the data's std; a large noise would take variance from the field
MEAN_WIDTH = 10.0  # in stds of the data
STD_TREND_WIDTH = 3.0  # likewise
CORRELATION_WIDTH = 0.8  # of the unconstrained number; the correlation is then about uniform
SHARE_WIDTH = 1.5  # of the logit of a term's share in a sum
ANGLE_WIDTH = 0.9  # in radians, which is about uniform over half a turn
EM_STEPS = 500  # for the values behind bounds: enough if nine readings in ten are bounds


class Prior(eqx.Module):
    """From k independent standard normal variables to the unconstrained vector of a fit."""

    mixing: Float[Array, "free k"]  # to the normal score of each free parameter
    quantiles: Quantiles
    small_noise: Float[Array, " n"]
    # How each value becomes unconstrained: "as is", "log", or the component whose noise it is.
    encodings: tuple[str | int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, " free"]:
        raw = []
        for value, encoding in zip(self.quantiles(dot(self.mixing, x)), self.encodings):
            if isinstance(encoding, int):
                raw.append(jnp.arcsinh(value / self.small_noise[encoding]))
            else:
                raw.append(jnp.log(value) if encoding == "log" else value)
        return jnp.stack(raw)


class ParameterPrior(NamedTuple):
    """One parameter's prior."""

    marginal: Marginal
    of_value: bool = True  # or else of the unconstrained number


def at_the_datas_mean(field: RandomField, values: Float[np.ndarray, "P n"]) -> RandomField:
    """The same field, with each positive marginal under a trend scaled to the mean of its data.

    Such a marginal gives only a coefficient of variation. Its std, and so the prior of that,
    would otherwise be in units of a mean that may be a placeholder.
    """
    marginals: list[Any] = list(field.marginals or ())
    means = _means(values)
    changed = False
    for i, marginal in enumerate(marginals):
        scales = marginal._trend == "scale" and takes_trend(type(marginal))
        if trend_of(field.mean, i) and scales and means[i] > 0:
            mean = to_device(means[i])
            marginals[i] = replace(marginal, mean=mean, std=mean * marginal.std / marginal.mean)
            changed = True
    return replace(field, marginals=tuple(marginals)) if changed else field


def _means(values: Float[np.ndarray, "P n"]) -> Float[np.ndarray, " n"]:
    """Of each component's measured values, and 0 for one that has none."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(0)


def with_likely_values(pool: PooledData, field: RandomField) -> PooledData:
    """The data with values in the place of their bounds, which scatter far less than values would.

    They are quantiles of the normal or lognormal distribution that suits all readings, taken as
    independent. The two bounds of an interval stay.
    """
    values = pool.values.copy()
    _, place, counts = np.unique(pool.points, axis=0, return_inverse=True, return_counts=True)
    for i, (column, sides) in enumerate(zip(values.T, pool.censored.T)):
        rows = np.flatnonzero((sides != 0) & (counts[place.ravel()] == 1))
        if not rows.size or not np.isfinite(column[sides == 0]).any() or not np.nanstd(column):
            continue
        is_positive = field.marginals and field.marginals[i]._trend == "scale"
        in_logs = is_positive and np.nanmin(column) > 0
        column = np.log(column) if in_logs else column
        others = np.delete(column, rows)
        mean, std = _normal_fit(others[~np.isnan(others)], column[rows], sides[rows])
        shares = np.random.default_rng(0).permutation(np.arange(len(rows)) + 0.5) / len(rows)
        beyond = log_ndtr(sides[rows] * (mean - column[rows]) / std)
        likely = mean - sides[rows] * std * ndtri_exp(np.log(shares) + beyond)
        values[rows, i] = np.exp(likely) if in_logs else likely
    return pool._replace(values=values)


def _normal_fit(values: np.ndarray, bounds: np.ndarray, sides: np.ndarray) -> tuple[float, float]:
    """The most likely mean and std, by expectation-maximization."""
    mean, std = np.append(values, bounds).mean(), np.append(values, bounds).std()
    for _ in range(EM_STEPS):
        z = sides * (bounds - mean) / std
        hazards = np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
        shift = np.append(values - mean, sides * std * hazards).mean()
        square = np.append((values - mean) ** 2, std**2 * (1 + z * hazards)).mean()
        mean, std = mean + shift, np.sqrt(square - shift**2)
    return mean, std


def build_prior(
    starting_values: StartingValues, given: dict[int, Marginal]
) -> tuple[Prior, Parameters]:
    """The prior, and the parameters that its unconstrained vector is for."""
    selection = starting_values.selection
    centres = next(starting_values.moments())
    scaling = starting_values.scaling()
    firsts = np.unique(selection.slots, return_index=True)[1]
    defaults = [_default(starting_values, i, centres[i], scaling[i]) for i in firsts]
    stated = [
        ParameterPrior(given[i]) if i in given else defaults[slot]
        for i, slot in enumerate(selection.slots)
    ]
    mixing = selection.copies().toarray()
    std_widths = np.full(starting_values.field.components, STD_TREND_WIDTH)
    for trend, widths in (
        (starting_values.mean, _mean_widths(starting_values)),
        (starting_values.std, std_widths),
    ):
        places = [i for i in trend.places.tolist() if _is_linear(selection, i)]
        slots = selection.slots[places]
        if places:
            components = [selection.free[i].component or 0 for i in places]
            steps = widths[components] * scaling[np.ix_(places, slots)]
            own = {k: given[i] for k, i in enumerate(places) if i in given}
            marginals, mixing[np.ix_(places, slots)] = _trend_prior(centres[places], steps, own)
            for place, marginal in zip(places, marginals):
                stated[place] = ParameterPrior(marginal)

    # The std of a positive quantity tends to follow its mean, so its gradient's prior does too.
    for mean, std in starting_values.exponential.gradient_pairs():
        if mean not in given and std not in given and _is_linear(selection, std):
            width = math.hypot(OTHER_WIDTH, VARIATION_GRADIENT_WIDTH)
            mixing[std] = (
                OTHER_WIDTH * mixing[mean] + VARIATION_GRADIENT_WIDTH * mixing[std]
            ) / width
            stated[std] = ParameterPrior(Normal(centres[std], width * scaling[std].sum()))

    pairs = _positive_pairs(selection, given)
    for mean, std in pairs:
        typical = _typical_mean(starting_values, mean, centres[mean])
        variation = centres[std] / typical
        stated[mean] = ParameterPrior(
            _around(typical / math.hypot(1, variation), _log_mean_width(variation))
        )
        stated[std] = ParameterPrior(_around(variation, VARIATION_WIDTH))

    free = _with_links(selection.free, stated)
    quantiles = Quantiles(tuple(each.marginal for each in stated), pairs)
    encodings = tuple(map(_encoding, free, stated))
    prior = Prior(to_device(mixing), quantiles, selection.module._small_noise, encodings)
    return prior, Parameters(selection._replace(free=free), starting_values.parameters.dimension)


def _around(median: float, width: float) -> Lognormal:
    """The lognormal distribution with this median, and this std of its logarithm."""
    mean = median * math.exp(width**2 / 2)
    return Lognormal(mean, mean * math.sqrt(math.expm1(width**2)))


def _mean_widths(starting_values: StartingValues) -> Float[np.ndarray, " n"]:
    """For each component's trend, in stds of the data.

    That of a positive quantity is about its mean. A larger mean leaves more room for its gradients,
    so a wider prior would favour it for no other reason.
    """
    ratios = _means(starting_values.pool.values) / starting_values.pool.scales()
    positive = [marginal._trend == "scale" for marginal in starting_values.field.marginals or ()]
    return np.where(positive or False, np.clip(ratios, 1, MEAN_WIDTH), MEAN_WIDTH + 0 * ratios)


def _log_mean_width(variation: float) -> float:
    return min(MEAN_WIDTH * variation, VARIANCE_WIDTH)


def _typical_mean(starting_values: StartingValues, place: int, centre: float) -> float:
    """Noise can take the average of a positive quantity's readings to 0 or below."""
    return max(
        centre, 0.1 * starting_values.pool.scales()[starting_values.free[place].component or 0]
    )


def _noise_scale(starting_values: StartingValues, entry: Entry) -> float:
    """The data's std, but for a skewed positive quantity, whose few largest values make that."""
    component = entry.component or 0
    std = starting_values.pool.scales()[component]
    marginals = starting_values.field.marginals
    median = np.nanmedian(starting_values.pool.values[:, component])
    is_positive = marginals is not None and marginals[component]._trend == "scale"
    if starting_values.pool.is_relative[component]:
        return np.nanstd(np.log(starting_values.pool.values[:, component])) or 1.0
    return min(std, median) if is_positive and median > 0 else std


def _default(
    starting_values: StartingValues, place: int, centre: float, steps: np.ndarray
) -> ParameterPrior:
    """One parameter's default prior.

    `centre` comes from the data for a mean, a std or a sill, and else is the given value.
    """
    entry = starting_values.free[place]
    kind = entry.link.kind
    lower, upper = entry.link.bounds
    scales = starting_values.pool.scales()[entry.component or 0]
    if kind in ("correlation", "sill"):
        mapped = entry.link.always_valid
        return ParameterPrior(
            Normal(0, CORRELATION_WIDTH) if mapped else Uniform(-1, 1), of_value=False
        )
    if kind == "share":
        return ParameterPrior(Normal(0, SHARE_WIDTH), of_value=False)
    if kind == "cross_nu":
        return ParameterPrior(_around(0.5, SHAPE_WIDTH), of_value=False)
    if entry.link is NOISE:
        return ParameterPrior(
            _around(NOISE_SHARE * _noise_scale(starting_values, entry), NOISE_WIDTH)
        )
    if kind == "bounded" and isinstance(entry.owner, Marginal) and entry.name == "mean":
        return ParameterPrior(Uniform(*entry.owner.support))
    if kind == "bounded" and upper < math.inf:
        return ParameterPrior(Uniform(lower, upper))
    if kind == "bounded":
        return ParameterPrior(Normal(math.log(entry.value - lower), OTHER_WIDTH), of_value=False)
    if entry.name == "angles":
        return ParameterPrior(Normal(entry.value, ANGLE_WIDTH))
    if kind == "real":
        return ParameterPrior(Normal(centre, OTHER_WIDTH * np.linalg.norm(steps)))
    if is_length(entry):
        return ParameterPrior(
            _around(
                starting_values.length(entry, median_lengths(starting_values.places)),
                LENGTH_WIDTH,
            )
        )
    if entry.name == "mean" or (isinstance(entry.owner, ExponentialTrend) and entry.under("mean")):
        typical = _typical_mean(starting_values, place, centre)
        return ParameterPrior(_around(typical, _log_mean_width(scales / typical)))
    if entry.under("std"):
        positive = isinstance(entry.owner, Marginal) and entry.owner._trend == "scale"
        return ParameterPrior(_around(centre, VARIATION_WIDTH if positive else STD_WIDTH))
    if entry.name == "sills":
        return ParameterPrior(_around(centre, VARIANCE_WIDTH))
    if entry.name == "weights":
        return ParameterPrior(
            _around(_variance_ratio(starting_values) / entry.owner.weights.size, VARIANCE_WIDTH)
        )
    if entry.name in ("nu", "alpha"):
        return ParameterPrior(_around(1.0, SHAPE_WIDTH))
    return ParameterPrior(_around(entry.value, OTHER_WIDTH))


def median_lengths(points: Float[np.ndarray, "P d"]) -> Float[np.ndarray, " d"]:
    """The median of the prior of the length along each axis.

    Boreholes may stand close together, so each axis but the last gets the largest extent.
    """
    extents = np.ptp(points, axis=0)
    lengths = np.full(len(extents), LENGTH_SHARE * (extents.max() or 1.0))
    if extents[-1]:
        holes = len(np.unique(points[:, :-1], axis=0))
        in_boreholes = len(extents) > 1 and len(points) >= VALUES_PER_HOLE * holes
        lengths[-1] = extents[-1] * (DEPTH_SHARE if in_boreholes else LENGTH_SHARE)
        if in_boreholes:
            lengths[:-1] = np.maximum(lengths[:-1], LEAST_ANISOTROPY * lengths[-1])
    return lengths


def _variance_ratio(starting_values: StartingValues) -> float:
    """What the weights of a sum must add up to, where the field's std is fixed."""
    stds = np.abs(starting_values.std.table).mean(axis=0)
    if starting_values.field.marginals or not stds.all():
        return 1.0
    return float(np.mean((starting_values.pool.scales() / stds) ** 2))


def _is_linear(selection: Selection, place: int) -> bool:
    """Whether a coefficient is untied and unbounded, so that it can have a joint normal prior."""
    alone = np.sum(selection.slots == selection.slots[place]) == 1
    return bool(alone) and selection.free[place].link.kind == "real"


def _trend_prior(
    centres: Float[np.ndarray, " p"], steps: Float[np.ndarray, "p p"], given: dict[int, Marginal]
) -> tuple[list[Marginal], Float[np.ndarray, "p p"]]:
    """The marginals of a trend's coefficients, and the matrix that correlates their scores.

    By default they are `centres + steps @ x`. An intercept at a far origin then follows the slopes,
    and it must also do so for slopes that have priors of their own.
    """
    own = list(given)
    rest = [i for i in range(len(centres)) if i not in given]
    ends = np.array([given[i].from_normal(to_device([-1.0, 1.0])) for i in own]).reshape(-1, 2)
    triangle = np.linalg.qr(np.linalg.inv(steps)[:, rest + own]).R[: len(rest)]
    factor = np.linalg.inv(triangle[:, : len(rest)])
    regression = -factor @ triangle[:, len(rest) :]
    means = centres[rest] + regression @ (ends.mean(axis=1) - centres[own])
    rows = np.hstack([factor, regression * np.diff(ends, axis=1).T / 2])
    stds = np.linalg.norm(rows, axis=1)
    mixing = np.eye(len(centres))
    mixing[np.ix_(rest, rest + own)] = rows / stds[:, None]
    marginals = given | dict(zip(rest, map(Normal, means, stds)))
    return [marginals[i] for i in range(len(centres))], mixing


def _positive_pairs(
    selection: Selection, given: dict[int, Marginal]
) -> tuple[tuple[int, int], ...]:
    """The mean and the std of each positive marginal that has default priors for both."""
    alone = np.bincount(selection.slots)[selection.slots] == 1
    places = {
        (entry.component, "mean" if entry.under("mean") else "std"): i
        for i, entry in enumerate(selection.free)
        if alone[i] and i not in given and _is_positive_moment(entry, selection.module.field)
    }
    return tuple(
        (mean, places[component, "std"])
        for (component, name), mean in places.items()
        if name == "mean" and (component, "std") in places
    )


def _is_positive_moment(entry: Entry, field: RandomField) -> bool:
    """Whether it is a positive marginal's mean or std, or that at the origin of its trend."""
    owner = entry.owner
    component = entry.component or 0
    if isinstance(owner, ExponentialTrend) and entry.name == "intercept" and field.marginals:
        trends = (trend_of(profile, component) for profile in (field.mean, field.std))
        same_origin = all(getattr(trend, "origin", None) == owner.origin for trend in trends)
        return same_origin and field.marginals[component]._trend == "scale"
    return getattr(owner, "_trend", None) == "scale" and entry.name in ("mean", "std")


def _unchanged(value: Any, *_: Any) -> Any:
    return value


def _is_simple(link: Range) -> bool:
    """Whether the link depends on no other parameter, so that `Prior` can invert it."""
    return link is NOISE or link.decode in (REAL.decode, POSITIVE.decode)


def _with_links(free: list[Entry], stated: list[ParameterPrior]) -> list[Entry]:
    """The entries, without the links that depend on other parameters where a value has a prior.

    A barrier then keeps the model valid.
    """
    direct = [x.of_value and not _is_simple(entry.link) for entry, x in zip(free, stated)]
    replaced = {(entry.leaf, entry.link.kind) for entry, own in zip(free, direct) if own}
    entries = []
    for i, entry in enumerate(free):
        link = entry.link
        if direct[i]:
            always_valid = link.kind not in ("correlation", "sill") and link.stage == 0
            link = link._replace(decode=_unchanged, encode=_unchanged, always_valid=always_valid)
        elif (entry.leaf, link.kind) in replaced:
            raise ValueError(
                f"{entry.label} needs a prior too, since it is bound to the others of its kind "
                f"that have one. Give one for all of {entry.name!r}, or for none."
            )
        entries.append(entry._replace(link=link))
    return entries


def _encoding(entry: Entry, stated: ParameterPrior) -> str | int:
    if entry.link is NOISE:
        return entry.position[0]
    return "log" if stated.of_value and entry.link.decode is POSITIVE.decode else "as is"
