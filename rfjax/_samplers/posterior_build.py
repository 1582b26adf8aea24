"""Building a `PosteriorMixture`: one structure for all draws, and then the factors of each."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .._fields.preparation import data_of, prior_of, transform_of
from .._fields.uncertain import Draw, Moments, UncertainField
from .._gaussian.linear_map import LinearMap
from .._gaussian.readings.observations import as_data
from .._gaussian.trials import Variant
from .._model.kernels.anisotropy import DIFFERENT
from .._model.marginals.trend import varies
from .._model.parameters.names import list_entries
from .._utils.arrays import ArrayLike, as_leaf, to_device
from .._utils.compiling import jit_small
from .._utils.limits import memory_limit
from .._utils.messages import silenced, warn
from .._utils.modules import replace
from .._utils.points import Points
from .._utils.progress import announce
from .._utils.threads import in_parallel
from .build import Request, build
from .posterior_mixture import PosteriorMixture

# What the factors of all draws may take. Beyond it each batch computes them, with the same result.
KEPT_BYTES = 2**31
ALIGNMENT = 64  # bytes, as XLA wants it
# The quantiles of the posterior at which the structure is checked. Rare failures of an average
# come from long lengths. The rarest short ones would need a very large number of points in a cell.
LONG_QUANTILE = 0.9995
ANISOTROPY_QUANTILE = 0.9
TREND_DRAWS = 1000  # enough to see a share of 1%
WARNED_SHARE = 0.01  # of samples in which a trend reaches 0


def build_mixture(
    field: UncertainField, where: Mesh | ArrayLike, request: Request
) -> PosteriorMixture:
    """A sampler for an uncertain field."""
    for note in field.notes:
        warn(note)
    # Shorter lengths need more points in a cell, and are easier in all else.
    checked = _extremes(field) + [field.centre] * request.averages
    variants = tuple(_variant(field.conditional(draw)) for draw in checked)
    centre = build(field.conditional(field.centre), where, request, variants, len(field.draws))
    noise = None if field.observations is None else as_data(field.observations).noise
    draws = jax.tree.map(lambda *x: _stack(x) if eqx.is_array(x[0]) else x[0], *field.draws)
    mixture = PosteriorMixture(
        centre.report, centre, None, draws, field.edges, field.moments, noise, field.unknown_mean
    )
    _check_trends(mixture)
    size = sum(x.nbytes for x in jax.tree.leaves(centre._linear) if eqx.is_array(x))
    if len(field.draws) * size > min(KEPT_BYTES, memory_limit() / 4):
        announce("the factors of all draws would take much memory, so each batch makes them anew")
        return mixture
    announce(f"factorizing for {len(field.draws)} parameter sets")
    return replace(mixture, _linears=_all_linears(mixture, field.draws))


def _variant(field: RandomField) -> Variant:
    return Variant(*prior_of(replace(field, observations=None)), data_of(field))


def _extremes(field: UncertainField) -> list[Draw]:
    """The draws for which the centre's structure should be least accurate.

    For a circulant factor that is a long one. For neighbours it is one whose anisotropy differs
    much, and perhaps one that differs the other way.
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
    longest = _draw_at_quantile(field, changes.sum(axis=1), LONG_QUANTILE)
    most_stretched = _draw_at_quantile(field, np.ptp(changes, axis=1), ANISOTROPY_QUANTILE)
    chosen = {longest, most_stretched}
    against = changes @ (changes[most_stretched].mean() - changes[most_stretched])
    opposite = _draw_at_quantile(field, against, (1 + ANISOTROPY_QUANTILE) / 2)
    if np.ptp(changes[opposite]) > math.log(DIFFERENT):
        chosen.add(opposite)
    return [field.draws[k] for k in sorted(chosen)]


def _draw_at_quantile(field: UncertainField, values: Float[np.ndarray, " K"], level: float) -> int:
    """The index of the draw whose value is at this quantile of the posterior."""
    probabilities = np.diff(ndtr(np.asarray(field.edges, np.float64)), prepend=0, append=1)
    order = np.argsort(values, kind="stable")
    return int(order[np.searchsorted(np.cumsum(probabilities[order]), level)])


def _stack(arrays: Any) -> Array:
    return as_leaf(np.stack(arrays))


def _all_linears(mixture: PosteriorMixture, draws: tuple[Draw, ...]) -> LinearMap:
    """The linear maps of all draws, with a first axis on the arrays that `_refitted` makes anew."""
    centre, structure = jax.tree.flatten(mixture._centre._linear)
    stacks: dict[int, np.ndarray] = {}

    def fill(k: int) -> None:
        linear = mixture._refitted(draws[k])
        of_hidden = set(map(id, jax.tree.leaves(linear.hidden)))  # whose indices differ too
        for i, leaf in enumerate(jax.tree.leaves(linear)):
            if (eqx.is_inexact_array(leaf) or id(leaf) in of_hidden) and leaf is not centre[i]:
                stack = stacks.setdefault(i, _aligned_empty((len(draws), *leaf.shape), leaf.dtype))
                stack[k] = leaf
                _check_finite(stack[k], centre[i])

    with silenced():  # The centre has already warned.
        in_parallel(fill, range(len(draws)))
    leaves = [jax.device_put(stacks[i]) if i in stacks else own for i, own in enumerate(centre)]
    return jax.tree.unflatten(structure, leaves)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that a CPU's device can take without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _check_finite(array: np.ndarray, at_centre: Array) -> None:
    """A table of data has its gaps at the centre too."""
    if not np.isfinite(array.sum()) and np.isfinite(np.asarray(at_centre)).all():
        raise ValueError(
            "The kernel is not finite for some likely values of the parameters. Give priors that "
            "keep them where it is, or use a simpler model."
        )


def _check_trends(mixture: PosteriorMixture) -> None:
    """Warn if an uncertain trend often takes a positive quantity's mean, or a std, to 0."""
    transform = mixture._draws.field
    if mixture._moments is None or not (varies(transform.mean) or varies(transform.std)):
        return
    points = mixture._centre._linear.points
    offsets = np.asarray(points.offsets)
    # The points that lie farthest out in some diagonal directions.
    signs = np.random.default_rng(0).choice([-1, 1], (points.dimension, 32))
    corners = points.take(
        (offsets @ (signs / (np.ptp(offsets, axis=0)[:, None] + 1e-30))).argmax(0)
    )
    xi = np.random.default_rng(0).standard_normal((TREND_DRAWS, 1 + mixture._moments.terms))
    shares = np.asarray(
        _not_positive(mixture._moments, mixture._draws, mixture._edges, corners, to_device(xi))
    )
    for name, share in zip(mixture._names, shares):
        if share > WARNED_SHARE:
            warn(
                f"The data leave the trend of {name} so uncertain that its mean or std reaches 0 "
                f"at these points in {share:.0%} of the samples, which hold it just above 0. Give "
                "its gradient a prior, fix it, or sample nearer to the data."
            )


@jit_small
def _not_positive(
    moments: Moments, draws: Draw, edges: Array, points: Points, xi: Float[Array, "S 1+p"]
) -> Float[Array, " n"]:
    """For each component, the share of these variables for which its scale reaches 0 somewhere."""

    def reaches_zero(xi: Array) -> Array:
        index = jnp.sum(xi[0] >= edges)
        field = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, draws.field)
        scale = transform_of(moments.field(field, index, xi[1:])).affine(points)[1]
        return (scale <= 0).any(axis=0)

    return jax.vmap(reaches_zero)(xi).mean(axis=0)
