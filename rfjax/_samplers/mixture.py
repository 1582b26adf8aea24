"""A sampler for a field with uncertain parameters: a mixture over draws of its kernel.

All draws share one structure, so a variable acts at the same place in each.
"""

import warnings
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Numbers, as_leaf, constant, to_device
from .._checks import as_tolerance
from .._domains.mesh import Mesh
from .._fields.averages import cell_means
from .._fields.definite import average_departure, departure, fitting_lags, stand_in
from .._fields.field import RandomField
from .._fields.kriging import Kriging
from .._fields.latent import Latent
from .._fields.local import Local
from .._fields.nataf import Corrected
from .._fields.preparation import checked_prior, data_of, prior_of, transform_of
from .._fields.transform import Transform
from .._fields.trend import varies
from .._fields.uncertain import Draw, Moments, UncertainField
from .._kernels.anisotropy import measure
from .._kernels.structure import factors
from .._limits import memory_limit
from .._messages import RandomFieldWarning, announce, warn
from .._modules import replace
from .._parameters.entries import list_entries
from .._points import Points, as_points, coordinates
from .._sampling.maps import default_batch
from . import leading
from .base import Sampler
from .build import build
from .linear import Linear
from .parts import mended
from .sampler import OneField
from .trials import Variant, refitted

MEMORY_SHARE = 0.3  # that the factors of all draws may take; past it, each batch makes them anew
BATCH_FACTOR = 4  # a batch passes over the factors of all draws, so it should be a large one
FARTHEST_ANCHOR = 4.0  # in stds of the Gaussian field, where every marginal is still accurate
FEW_VALUES = 1000  # for which any factor is quick
# The error of a separable stand-in in the variance of an average, in tolerances. A few dozen draws
# of the lengths hold that variance no better.
STAND_IN_TOLERANCES = 2.5
TREND_DRAWS = 1000
OFTEN = 0.01  # the share of samples in which a trend may reach 0, unwarned


class Mixture(Sampler):
    """The first variable picks the draw, the next give means and stds, and the rest the field."""

    _centre: OneField  # for its structure
    _linears: Linear | None  # with a first axis over the draws, on the arrays that differ
    _draws: Draw  # with that axis on all arrays
    _edges: Float[Array, " K-1"]
    _moments: Moments | None
    _noise: Float[Array, "..."] | None  # of the data, before a draw's factor
    _unknown_mean: Any
    _lags: Points | None  # set if a separable kernel stands in for that of each draw

    @property
    def terms(self) -> int:
        return self._parameter_terms + self._centre.terms

    def with_field(self, field: Any) -> NoReturn:
        raise TypeError(
            "This sampler draws its parameters from a posterior, so it has no one field to "
            "replace. Make a new one with rf.sampler, or take rf.sampler(posterior.field, ...)."
        )

    def _covariance(self, index: Array) -> NoReturn:
        raise TypeError(
            "With uncertain parameters there is no one Gaussian field, and so no such covariance. "
            "Take it from samples, or use rf.sampler(posterior.field, ...)."
        )

    @property
    def _picks(self) -> int:
        """The variables that pick the draw: none, if there is only one."""
        return int(len(self._edges) > 0)

    @property
    def _parameter_terms(self) -> int:
        return self._picks + (0 if self._moments is None else self._moments.terms)

    @property
    def _leading(self) -> int:
        return self._centre._leading

    def _leading_variances(self) -> Float[Array, " m"]:
        return self._centre._leading_variances()

    def _with_leading(self, count: int) -> "Mixture":
        return replace(self, _centre=self._centre._with_leading(count))

    @property
    def _outputs(self) -> int:
        return self._centre._outputs

    @property
    def _names(self) -> tuple[str, ...]:
        return self._centre._names

    @property
    def _batch_size(self) -> int:
        return max(BATCH_FACTOR * default_batch(self.terms), self._centre._batch_size)

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        """The samples are sorted into blocks that each have one draw."""
        count = len(self._edges) + 1
        draws = jnp.sum(xi[:, : self._picks] >= self._edges, axis=1)
        size = int(np.clip(-(-len(xi) // count), 1, self._centre._batch_size))
        places, block_draws = _blocks(draws, count, size)
        rows = jnp.zeros(len(block_draws) * size, int).at[places].set(jnp.arange(len(xi)))

        def nothing() -> Array:
            return jnp.zeros((size, self._outputs, len(self._names)), xi.dtype)

        @jax.checkpoint
        def block(pair: tuple[Array, Array]) -> Array:
            draw, own = pair
            return jax.lax.cond(
                draw < count, lambda: self._given(draw, own[:, self._picks :]), nothing
            )

        values = jax.lax.map(block, (block_draws, xi[rows].reshape(len(block_draws), size, -1)))
        return values.reshape(-1, *values.shape[2:])[places]

    def _given(self, index: Int[Array, ""], xi: Float[Array, "S m-1"]) -> Float[Array, "S P n"]:
        """The samples of one draw."""
        draw = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self._draws)
        linear = self._linear(index, draw)
        own, xi = jnp.split(xi, [self._parameter_terms - self._picks], axis=1)
        if self._centre._directions is not None:
            xi = leading.turned(xi, self._centre._directions)

        def transform(own: Float[Array, " p"]) -> Transform:
            moments = self._moments
            return transform_of(moments.field(draw.field, index, own) if moments else draw.field)

        prior = linear.root(xi[:, : linear.root.terms])
        z = prior if linear.index is None else prior[linear.index]
        if linear.kriger is not None:
            system = linear.kriger.system
            at_mode = transform_of(draw.field)
            values, ratios = jax.vmap(lambda x: _restandardized(system, at_mode, transform(x)))(own)
            noise = xi[:, linear.root.terms :] * ratios[:, system.data.noisy]
            z += linear.kriger(values.T - linear.at_data(prior, noise), linear.points)

        def physical(own: Float[Array, " p"], z: Float[Array, "Q n"]) -> Float[Array, "Q n"]:
            each = transform(own)
            points = linear.points.take(slice(1)) if each.is_uniform else linear.points
            return each.to_physical(z, each.affine(points, positive=True))

        values = jax.vmap(physical, (0, 2))(own, z)
        if linear.cells is None:
            return values
        return cell_means(self._centre._transform, values, jax.vmap(linear.cells))

    def _linear(self, index: Int[Array, ""], draw: Draw) -> Linear:
        linear = self._centre._linear
        if self._linears is not None:
            return jax.tree.map(
                lambda one, many: many[index] if np.ndim(many) > np.ndim(one) else many,
                linear,
                self._linears,
            )
        return constant(self._refitted(draw))

    def _refitted(self, draw: Draw) -> Linear:
        linear = self._centre._linear
        prior = Latent(
            *prior_of(_drawn(draw.field, self._lags)), None, None, linear.sites.dimension
        )
        data = linear.data and replace(linear.data, noise=self._noise * draw.noise)
        return refitted(linear, mended(prior, self._centre._checks.lags), data, self._unknown_mean)


def _blocks(
    draws: Int[Array, " S"], count: int, size: int
) -> tuple[Int[Array, " S"], Int[Array, " blocks"]]:
    """Each sample's place among blocks of this size, and each block's draw: `count` if unused."""
    members = draws[:, None] == jnp.arange(count)
    ranks = jnp.sum(members * (jnp.cumsum(members, axis=0) - 1), axis=1)
    needed = -(-members.sum(axis=0) // size)
    ends = jnp.cumsum(needed)
    most = min((len(draws) + count * (size - 1)) // size, len(draws))
    return size * (ends - needed)[draws] + ranks, jnp.sum(jnp.arange(most)[:, None] >= ends, axis=1)


def _restandardized(
    system: Kriging | Local, old: Transform, new: Transform
) -> tuple[Float[Array, " E"], Float[Array, " E"]]:
    """The Gaussian data under other means and stds, and the factors by which their noise changes.

    The kriging weights stay. Weights that are not the best only widen the samples a little.
    """
    data = system.data
    anchors = jnp.clip(system.values, -FARTHEST_ANCHOR, FARTHEST_ANCHOR)
    table = jnp.zeros(data.values.size).at[data.entries].set(anchors).reshape(data.values.shape)
    old_affine = old.affine(data.sites)
    readings = old.to_physical(table, old_affine)
    _, old_slopes = old.to_standard(readings, old_affine)
    z, slopes = new.to_standard(readings, new.affine(data.sites, positive=True))
    z = data.gather(z)
    ratios = data.gather(slopes / old_slopes)
    # A marginal with steps has no one Z for a noisy reading.
    usable = jnp.isfinite(z) & jnp.isfinite(ratios)
    ratios = jnp.where(usable, ratios, 1)
    return jnp.where(usable, z, anchors) + ratios * (system.values - anchors), ratios


def build_mixture(
    field: UncertainField,
    where: Mesh | Numbers,
    tolerance: float,
    leading: int,
    averages: bool,
    order: int | None = None,
) -> Mixture:
    for note in field.notes:
        warn(note)
    lags, error = _separable_stand_in(field.centre.field, where, as_tolerance(tolerance, 0.02))
    conditional, *extremes = (
        _drawn(field.conditional(draw), lags) for draw in (field.centre, *_extremes(field))
    )
    variants = tuple(map(_variant, extremes))
    centre = build(conditional, where, tolerance, leading, averages, order, variants)
    report = replace(centre.report, average_error=centre.report.average_error + error)
    noise = None if field.observations is None else field.observations.noise
    draws = jax.tree.map(lambda *x: _stack(x) if eqx.is_array(x[0]) else x[0], *field.draws)
    mixture = Mixture(
        report, centre, None, draws, field.edges, field.moments, noise, field.unknown_mean, lags
    )
    _check_trends(mixture)
    size = sum(x.nbytes for x in jax.tree.leaves(centre._linear) if eqx.is_array(x))
    if len(field.draws) * size > MEMORY_SHARE * memory_limit():
        announce("the factors of all draws do not fit in memory, so each batch makes them anew")
        return mixture
    announce(f"factorizing for {len(field.draws)} draws of the parameters")
    return replace(mixture, _linears=_all_linears(mixture, field.draws))


def _separable_stand_in(
    field: RandomField, where: Mesh | Numbers, tolerance: float
) -> tuple[Points | None, float]:
    """The lags at which to fit one, if it is close enough, and its error in an average.

    The Nataf correction ends a kernel's separability, and a factor then takes five times as long.
    """
    kernel, _ = prior_of(field)
    points = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    if not isinstance(kernel, Corrected) or factors(kernel.kernel, 0).cross is None:
        return None, 0.0
    if len(points) * field.components < FEW_VALUES or not kernel.stationary:
        return None, 0.0
    checked_prior(field, as_points(points))
    metric = measure(kernel, points)
    lags = fitting_lags(metric)
    if departure(kernel, lags) > tolerance / 2:
        return None, 0.0
    error = average_departure(kernel, lags, points, metric)
    return (lags, error) if error <= STAND_IN_TOLERANCES * tolerance else (None, 0.0)


def _drawn(field: RandomField, lags: Points | None) -> RandomField:
    if lags is None:
        return field
    kernel = stand_in(prior_of(replace(field, observations=None))[0], lags)
    return replace(field, kernel=kernel, gaussian_kernel=True)


def _variant(field: RandomField) -> Variant:
    return Variant(*prior_of(replace(field, observations=None)), data_of(field))


def _extremes(field: UncertainField) -> list[Draw]:
    """The draws that the centre's structure should serve worst.

    Padding suits the longest lengths least, and neighbours those of the most different shape.
    """
    lengths = np.log(
        [
            [x.value for x in list_entries(draw.field.kernel) if x.scales]
            for draw in (field.centre, *field.draws)
        ]
    )
    changes = lengths[1:] - lengths[0]
    if not changes.any():
        return [field.draws[0], field.draws[-1]] if len(field.draws) > 1 else []
    places = {len(changes) - 1, int(np.ptp(changes, axis=1).argmax())}
    return [field.draws[k] for k in sorted(places)]


def _stack(arrays: Any) -> Array:
    return as_leaf(np.stack(arrays))


def _all_linears(mixture: Mixture, draws: tuple[Draw, ...]) -> Linear:
    """Filled in draw by draw, so that no more than one more factor is held."""
    leaves, structure = jax.tree.flatten(mixture._centre._linear)
    stacks: dict[int, np.ndarray] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RandomFieldWarning)  # the centre has told of the data
        for k, draw in enumerate(draws):
            for i, leaf in enumerate(jax.tree.leaves(mixture._refitted(draw))):
                if i not in stacks and eqx.is_array(leaf) and _differs(leaf, leaves[i]):
                    stacks[i] = np.repeat(np.asarray(leaves[i])[None], len(draws), axis=0)
                if i in stacks:
                    stacks[i][k] = leaf
    for i in list(stacks):
        if not np.isfinite(stacks[i]).all():
            raise ValueError(
                "The kernel is not finite for some likely values of the parameters. Give priors "
                "that keep them where it is, or use a simpler model."
            )
        leaves[i] = jax.device_put(stacks.pop(i))
    return jax.tree.unflatten(structure, leaves)


def _differs(array: Array, other: Array) -> bool:
    return array is not other and not np.array_equal(array, other, equal_nan=True)


def _check_trends(mixture: Mixture) -> None:
    """Warn if an uncertain trend often takes a positive quantity's mean, or a std, to 0."""
    transform = mixture._draws.field
    if mixture._moments is None or not (varies(transform.mean) or varies(transform.std)):
        return
    points = mixture._centre._linear.points
    offsets = np.asarray(points.offsets)
    signs = np.random.default_rng(0).choice([-1, 1], (points.dimension, 32))
    corners = points.take(
        (offsets @ (signs / (np.ptp(offsets, axis=0)[:, None] + 1e-30))).argmax(0)
    )
    xi = np.random.default_rng(0).standard_normal((TREND_DRAWS, 1 + mixture._moments.terms))
    shares = np.asarray(
        _not_positive(mixture._moments, mixture._draws, mixture._edges, corners, to_device(xi))
    )
    for name, share in zip(mixture._names, shares):
        if share > OFTEN:
            warn(
                f"The data leave the trend of {name} so uncertain that its mean or std reaches 0 "
                f"at these points in {share:.0%} of the samples, which hold it just above 0. Give "
                "its gradient a prior, fix it, or sample nearer to the data."
            )


@eqx.filter_jit
def _not_positive(
    moments: Moments, draws: Draw, edges: Array, points: Points, xi: Float[Array, "S 1+p"]
) -> Float[Array, " n"]:
    def reaches_zero(xi: Array) -> Array:
        index = jnp.sum(xi[0] >= edges)
        field = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, draws.field)
        _, scale = transform_of(moments.field(field, index, xi[1:])).affine(points)
        return (scale <= 0).any(axis=0)

    return jax.vmap(reaches_zero)(xi).mean(axis=0)
