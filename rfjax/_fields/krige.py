"""The mean and covariance of a field at points, given data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.kriging import neighbour_count
from .._gaussian.kriging.drift import UnknownMeanOption
from .._gaussian.kriging.exact import Kriging
from .._gaussian.kriging.local import LocalKriging, local_kriging, map_groups
from .._gaussian.kriging.neighbour_selection import Entries, NeighbourSearch, PointGroups
from .._gaussian.latent import Latent
from .._gaussian.readings.observations import Observations
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.marginals.distributions import NORMAL_NODES, NORMAL_WEIGHTS
from .._model.marginals.nataf import hermite_series, power_series, variance_of
from .._model.marginals.nataf_checks import definite_kernel
from .._model.marginals.transform import Transform
from .._numerics.linalg.arithmetic import dot, einsum, safe_divide, safe_sqrt
from .._numerics.special.roots import solve_increasing
from .._numerics.special.truncated import normal_cdf
from .._utils.arrays import ArrayLike, epsilon, to_device, traced, under_jit
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit
from .._utils.messages import precision_hint
from .._utils.points import Points, as_points, map_blocks
from .field import RandomField, expect_field, observed
from .preparation import checked_prior, data_of, has_many_data, latent_of

# The relative error of a variance from neighbours that `krige` aims at. It is the default tolerance
# of samplers.
TOLERANCE = 0.02
# A conditional variance is 1 less what the data explain, with an error of some units of round-off.
# Under this many units, its std is off by more than the tolerance.
RESOLVED_VARIANCE = 200
RESOLVED_NOISE = 20  # units. A reading with less variance than this counts as exact.
FEW_NODES, FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # enough for a correction
FEW_WEIGHTS /= FEW_WEIGHTS.sum()

# Samples of the hidden values, and their weights.
Typical = tuple[Float[Array, "R S"], Float[Array, " S"]]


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
    if exact:
        return _checked(*_from_all(field, targets))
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
    groups, *_ = neighbour_count.choose_neighbourhoods(local, search, points, TOLERANCE, dense)
    if groups is None:
        return _from_all(field, points)
    typical = local.hidden.typical() if local.hidden else None
    results, gaussian = _by_group(latent.transform, local, groups, points, typical)
    local.check(groups.entries, gaussian)
    return results


@jit
def _by_group(
    transform: Transform,
    local: LocalKriging,
    groups: PointGroups,
    points: Points,
    typical: Typical | None,
) -> tuple[tuple[Array, Array], Array]:
    """The results, and each group's covariances of Z, which are NaN if its system is singular."""
    deviations = local.hidden.at_entries(typical[0]) if local.hidden and typical else None

    def group(entries: Entries, points: Points) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = local.moments(entries, points)
        shifts = None
        if deviations is not None and typical is not None:
            shifts = local.kriged(entries, points, deviations), typical[1]
        return _physical(transform, local, points, mean, covariance, shifts), covariance

    results, gaussian = map_groups(group, groups, points, _numbers(typical))
    mean, covariance = (neighbour_count.per_point(groups, x) for x in results)
    return (mean, covariance), gaussian


def _from_all(field: RandomField, points: Points) -> tuple[Array, Array]:
    latent = latent_of(field, points)
    return _moments(latent, points, latent.hidden.typical() if latent.hidden else None)


@jit
def _moments(latent: Latent, points: Points, typical: Typical | None) -> tuple[Array, Array]:
    shapes = latent.kriging.hidden_shapes() if latent.kriging and typical else None

    def block(points: Points) -> tuple[Array, Array]:
        shifts = None
        if shapes is not None and typical is not None:
            shifts = dot(shapes(points), typical[0]), typical[1]
        gaussian = latent.mean(points), latent.point_covariance(points)
        return _physical(latent.transform, latent.kriging, points, *gaussian, shifts)

    return map_blocks(block, points, latent.width + _numbers(typical) * latent.components)


def _numbers(typical: Typical | None) -> int:
    """About how many the moments of one value take."""
    return len(NORMAL_NODES) + (len(FEW_NODES) * len(typical[1]) if typical else 0)


def _physical(
    transform: Transform,
    system: Kriging | LocalKriging | None,
    points: Points,
    mean: Float[Array, "P n"],
    covariance: Float[Array, "P n n"],
    shifts: tuple[Float[Array, "P n S"], Float[Array, " S"]] | None,
) -> tuple[Array, Array]:
    """The physical field's moments, if Z is normal plus one of the `shifts`, by their weights."""
    own_std = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    if shifts is not None:
        samples, weights = shifts
        mean += dot(samples, weights)
        samples -= dot(samples, weights)[..., None]
        covariance += einsum("pis,pjs->pij", samples * weights, samples)
    covariance = _resolved(covariance, system)
    diagonal = jnp.eye(mean.shape[1], dtype=bool)
    std = _standard_deviations(covariance)
    affine = transform.affine(points)
    shift, scale, *_ = affine
    if not transform.marginals:
        covariance = jnp.where(diagonal, std[:, None] ** 2, covariance)
        return shift + scale * mean, scale[:, :, None] * covariance * scale[:, None]

    # The covariance of two transformed normal variables is a series in their correlation (Mehler).
    correlation = jnp.clip(safe_divide(covariance, std[:, :, None] * std[:, None]), -1, 1)
    nodes = to_device(NORMAL_NODES)[:, None, None]
    values = jnp.moveaxis(transform.to_physical(mean + std * nodes, affine), 0, -1)
    centre, series = hermite_series(values)
    cross = power_series(series[:, :, None] * series[:, None], correlation)
    variance = variance_of(values, centre)
    if shifts is None:
        return centre, jnp.where(diagonal, variance[:, None], cross)

    def mixed(steps: Float[Array, "S P n"], weights: Array) -> Float[Array, "2 P n"]:
        """The first two moments about the centre, by a short rule for the normal part."""
        z = mean + steps + own_std * to_device(FEW_NODES)[:, None, None, None]
        errors = transform.to_physical(z, affine) - centre
        both = to_device(FEW_WEIGHTS)[:, None, None, None] * weights[:, None, None]
        return jnp.stack([jnp.sum(both * errors**k, axis=(0, 1)) for k in (1, 2)])

    # That took the shifts as normal. This is the difference that their true shape makes.
    as_normal = mixed(safe_sqrt(dot(samples**2, weights)) * nodes, to_device(NORMAL_WEIGHTS))
    first, second = mixed(jnp.moveaxis(samples, -1, 0), weights) - as_normal
    skewed = variance + second - first**2
    ratio = safe_sqrt(safe_divide(skewed, variance))
    cross *= ratio[:, :, None] * ratio[:, None]
    return centre + first, jnp.where(diagonal, skewed[:, None], cross)


def quantiles(field: RandomField, points: Points, z: ArrayLike) -> Float[Array, "k P n"]:
    """The field's point-wise quantiles at the probabilities `Φ(z)`."""
    latent = latent_of(field, points)
    values = _quantiles(
        latent, points, to_device(z), latent.hidden.typical() if latent.hidden else None
    )
    _check_definite(values)
    return values


@jit
def _quantiles(
    latent: Latent, points: Points, z: Float[Array, " k"], typical: Typical | None
) -> Float[Array, "k P n"]:
    std = _standard_deviations(_resolved(latent.point_covariance(points), latent.kriging))
    gaussian = std * z[:, None, None]
    if latent.kriging is not None and typical is not None:
        means = dot(latent.kriging.hidden_shapes()(points), typical[0])

        def excess(x: Array) -> Array:
            below = normal_cdf((x[..., None] - means) / (std[..., None] + epsilon()))
            return dot(below, typical[1]) - normal_cdf(z)[:, None, None]

        gaussian = solve_increasing(excess, gaussian + means.min(-1), gaussian + means.max(-1))
    affine = latent.transform.affine(points)
    return latent.transform.to_physical(latent.mean(points) + gaussian, affine)
