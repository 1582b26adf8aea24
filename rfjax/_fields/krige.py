"""The mean and covariance of a field at points, given data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.kriging import neighbour_count
from .._gaussian.kriging.drift import UnknownMeanOption
from .._gaussian.kriging.exact import Kriging
from .._gaussian.kriging.local import LocalKriging, local_kriging
from .._gaussian.kriging.neighbour_selection import NeighbourSearch, PointGroups
from .._gaussian.latent import Latent
from .._gaussian.readings.flags import without_tail_warning
from .._gaussian.readings.observations import Observations
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.marginals.distributions import NORMAL_NODES
from .._model.marginals.nataf import hermite_series, power_series, variance_of
from .._model.marginals.nataf_checks import definite_kernel
from .._model.marginals.transform import Transform
from .._numerics.linalg.arithmetic import safe_divide, safe_sqrt
from .._utils.arrays import ArrayLike, epsilon, to_device, traced, under_jit
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit
from .._utils.messages import precision_hint, warn
from .._utils.points import Points, as_points, block_size, map_blocks, map_rows
from .field import RandomField, expect_field, observed
from .preparation import checked_prior, data_of, has_many_data, latent_of

# The relative error of a variance from neighbours above which `krige` warns. It is the default
# tolerance of samplers.
TOLERANCE = 0.02
# A conditional variance is 1 less what the data explain, with an error of some units of round-off.
# Under this many units, its std is off by more than the tolerance.
RESOLVED_VARIANCE = 200
RESOLVED_NOISE = 20  # units. A reading with less variance than this counts as exact.


def krige(
    field: RandomField,
    observations: Observations,
    points: ArrayLike,
    unknown_mean: UnknownMeanOption = False,
    *,
    exact: bool | None = None,
) -> tuple[Float[Array, "P n"], Float[Array, "P n n"]]:
    """The conditional mean and covariance of the physical field at points, by co-kriging.

    Args:
        field: The model.
        observations: The measured values.
        points: Coordinates of shape `(P, d)`. A flat array is points on a line.
        unknown_mean: False takes the field's mean as known (simple co-kriging). True estimates it
            (ordinary co-kriging), and "linear" estimates a linear trend. A function of one point
            gives covariates (external drift).
        exact: Whether each point is kriged from all the data, or from its neighbours. By default
            neighbours are used past 6,000 values, unless the arguments are traced.

    Returns:
        The mean `(P, n)`, and the covariance of the components at each point `(P, n, n)`. The
        covariance is the field's, without the noise.

    Raises:
        ValueError: If the field cannot have given the data.
        TypeError: If `exact=False` is used under a JAX transformation.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Triangular(2.0), mean=10)
        >>> mean, covariance = rf.krige(field, rf.Observations([0.0], [14.0]), [1.0])
        >>> mean.item(), covariance.item()
        (12.0, 0.75)
    """
    expect_field(field)
    targets = as_points(points)
    field = observed(field, observations, unknown_mean)
    searchable = not traced(field, targets) and not under_jit()
    is_free = exact is None
    if is_free:
        exact = not (has_many_data(field) and searchable)
    if not exact and not searchable:
        raise TypeError(
            "Neighbours cannot be found under jit, grad or vmap. Make an rf.sampler outside, and "
            "use its with_field inside."
        )
    with without_tail_warning():
        if exact:
            return _checked(*_moments(latent_of(field, targets), targets))
        return _checked(*_from_neighbours(field, targets, is_free))


def _checked(mean: Array, covariance: Array) -> tuple[Array, Array]:
    _check_definite(covariance)
    return mean, covariance


@only_if_concrete
def _check_definite(results: Array) -> None:
    if np.isnan(results).any():
        raise ValueError(
            "At some of these points the data leave a negative variance, or one that is lost in "
            f"round-off.{precision_hint()} With marginals, the Nataf correction can make it "
            "negative: use gaussian_kernel=True, a rougher kernel or weaker cross-correlations."
        )


def _standard_deviations(covariance: Float[Array, "P n n"]) -> Float[Array, "P n"]:
    """The stds, or NaN where the matrix is indefinite by more than round-off."""
    variance = jnp.diagonal(covariance, axis1=1, axis2=2)
    tolerance = 10 * epsilon() ** 0.5
    determinants = (variance[:, :, None] + tolerance) * (
        variance[:, None] + tolerance
    ) - covariance**2
    valid = (determinants >= 0) | jnp.eye(variance.shape[1], dtype=bool)
    return jnp.where((variance > -tolerance) & valid.all(axis=2), safe_sqrt(variance), jnp.nan)


def _resolved(
    covariance: Float[Array, "... n n"], system: Kriging | LocalKriging | None
) -> Float[Array, "... n n"]:
    """NaN where noisy readings average to a variance that round-off hides.

    Beside exact data the variance rightly falls to 0, so a component that has any is left alone.
    """
    if system is None:
        return covariance
    is_own = system.data.places()[1][:, None] == jnp.arange(covariance.shape[-1])
    least = jnp.where(is_own, system.noise[:, None] ** 2, jnp.inf).min(axis=0)
    bound = jnp.minimum(RESOLVED_VARIANCE * epsilon(), least / 2)
    is_noisy = (least > RESOLVED_NOISE * epsilon()) & is_own.any(axis=0)
    is_lost = is_noisy & (jnp.diagonal(covariance, axis1=-2, axis2=-1) < bound)
    return jnp.where(is_lost[..., None], jnp.nan, covariance)


def _from_neighbours(field: RandomField, points: Points, dense: bool) -> tuple[Array, Array]:
    latent = checked_prior(field, points)
    data = data_of(field)
    assert data is not None
    kernel = definite_kernel(latent.kernel, points)
    search = NeighbourSearch(kernel, data, measure_anisotropy(kernel, data.sites.as_in_float32()))
    mean_entries = search.spread_over_site(neighbour_count.MEAN_FROM)
    near = search.near(latent.transform)
    local = local_kriging(kernel, latent.transform, data, field.unknown_mean, mean_entries, near)
    groups, _, error, _ = neighbour_count.choose_neighbourhoods(
        local, search, points, TOLERANCE, dense
    )
    if groups is None:
        return _moments(latent_of(field, points), points)
    if error > TOLERANCE:
        warn(
            f"Kriging from {groups.order:,} neighbours leaves variances up to {error:.0%} above "
            "those from all the data, and the means are that much less sure. Average dense noisy "
            "readings into fewer, with a smaller noise."
        )
    mean, covariance = neighbour_count.moments(local, groups, points)
    local.check(groups.entries, covariance)
    return _physical_by_group(latent.transform, local, groups, points, mean, covariance)


@jit
def _physical_by_group(
    transform: Transform,
    local: LocalKriging,
    groups: PointGroups,
    points: Points,
    mean: Array,
    covariance: Array,
) -> tuple[Array, Array]:
    covariance = _resolved(covariance, local)
    mean, covariance = (neighbour_count.per_point(groups, x) for x in (mean, covariance))
    return map_rows(
        lambda index: _physical(transform, points.take(index), mean[index], covariance[index]),
        jnp.arange(len(points)),
        block_size(len(NORMAL_NODES) * mean.shape[1]),
    )


@jit
def _moments(latent: Latent, points: Points) -> tuple[Array, Array]:
    def block(points: Points) -> tuple[Array, Array]:
        gaussian = latent.mean(points), _resolved(latent.point_covariance(points), latent.kriging)
        return _physical(latent.transform, points, *gaussian)

    return map_blocks(block, points, latent.width + len(NORMAL_NODES) * latent.components)


def _physical(
    transform: Transform, points: Points, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    """The physical field's moments from those of the standardized Gaussian one."""
    diagonal = jnp.eye(mean.shape[1], dtype=bool)
    std = _standard_deviations(covariance)
    affine = transform.affine(points)
    shift, scale, *_ = affine
    if not transform.marginals:
        covariance = jnp.where(diagonal, std[:, None] ** 2, covariance)
        return shift + scale * mean, scale[:, :, None] * covariance * scale[:, None]
    # The covariance of two transformed normal variables is a series in their correlation (Mehler).
    correlation = jnp.clip(safe_divide(covariance, std[:, :, None] * std[:, None]), -1, 1)
    values = transform.to_physical(mean + std * to_device(NORMAL_NODES)[:, None, None], affine)
    values = jnp.moveaxis(values, 0, -1)
    mean, series = hermite_series(values)
    cross = power_series(series[:, :, None] * series[:, None], correlation)
    return mean, jnp.where(diagonal, variance_of(values, mean)[:, None], cross)


def quantiles(field: RandomField, points: Points, z: ArrayLike) -> Float[Array, "k P n"]:
    """The field's point-wise quantiles at the probabilities `Φ(z)`."""
    values = _quantiles(latent_of(field, points), points, to_device(z))
    _check_definite(values)
    return values


@jit
def _quantiles(latent: Latent, points: Points, z: Float[Array, " k"]) -> Float[Array, "k P n"]:
    std = _standard_deviations(_resolved(latent.point_covariance(points), latent.kriging))
    gaussian = latent.mean(points) + std * z[:, None, None]
    return latent.transform.to_physical(gaussian, latent.transform.affine(points))
