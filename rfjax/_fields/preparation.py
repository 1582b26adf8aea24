"""Checking a field for use at points, and making it ready for computing."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.kriging.drift import UnknownMeanOption, check_covariates
from .._gaussian.kriging.exact import factorize
from .._gaussian.kriging.validation import check_places, check_support
from .._gaussian.latent import Latent
from .._gaussian.plan import is_small
from .._gaussian.readings.expectation_propagation import trial_standardize
from .._gaussian.readings.observations import Data, Observations, as_data
from .._model.kernels.anisotropy import directions
from .._model.kernels.base import least_dimension
from .._model.kernels.covariance import (
    Covariance,
    diagonal_of,
    is_known_valid,
    matrix_of,
    oscillates,
    with_tables,
)
from .._model.kernels.custom_checks import check_custom_kernel
from .._model.kernels.derived import standardized
from .._model.marginals.distributions import Marginal, Normal, tabulated
from .._model.marginals.nataf import Corrected, check_attainable, correction
from .._model.marginals.nataf_checks import definite_kernel
from .._model.marginals.transform import Transform
from .._model.marginals.trend import Profile
from .._model.parameters.declared import (
    Declared,
    check_parameters,
    nan_if_invalid,
    parameter,
    with_array_leaves,
)
from .._utils.arrays import to_device, traced, under_jit
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit_small
from .._utils.modules import replace
from .._utils.points import Points, check_dimension


class AbstractField(Declared):
    """What defines a field. `RandomField` adds the constructor and the methods for users."""

    kernel: Covariance
    mean: Profile = parameter(over="components")
    std: Profile = parameter("positive", over="components")
    marginals: tuple[Marginal, ...] | None = parameter(over="components")
    observations: Observations | None
    names: tuple[str, ...] = eqx.field(static=True)
    gaussian_kernel: bool = eqx.field(static=True)
    _unknown: bool | str = eqx.field(static=True)
    _covariates: Callable[[Array], Any] | None
    _posterior: Any  # the `UncertainField` of the model file that it was read from, or None

    @property
    def unknown_mean(self) -> UnknownMeanOption:
        """What `condition` was given under this name. It is False for a field without data."""
        return self._covariates or self._unknown


Field = TypeVar("Field", bound=AbstractField)


def data_of(field: AbstractField) -> Data | None:
    return None if field.observations is None else as_data(field.observations)


def has_many_data(field: AbstractField) -> bool:
    """Whether the data are too many for exact kriging."""
    data = data_of(field)
    return data is not None and not is_small("kriging", len(data.entries))


def unconditioned(field: Field) -> Field:
    return replace(field, observations=None, _unknown=False, _covariates=None)


def as_known(field: Field) -> Field:
    """Without any posterior, for what starts from the field's values or compares with them."""
    return field if field._posterior is None else replace(field, _posterior=None)


def needs_correction(field: AbstractField) -> bool:
    """Whether the kernel needs the Nataf correction."""
    return not field.gaussian_kernel and any(type(g) is not Normal for g in field.marginals or ())


def prior_of(field: AbstractField) -> tuple[Covariance, Transform]:
    """The correlation of the standardized Gaussian field, and the transform to physical values."""
    source = with_tables(field.kernel)
    kernel = standardized(source)
    transform = _transform(field, source)
    marginals = transform.marginals
    if not marginals or not needs_correction(field):
        return kernel, transform
    return _corrected(kernel, marginals, field.names, least_dimension(field.kernel)), transform


def transform_of(field: AbstractField) -> Transform:
    return _transform(field, with_tables(field.kernel))


def _transform(field: AbstractField, kernel: Covariance) -> Transform:
    with _eagerly(field.marginals):
        marginals = tuple(map(tabulated, field.marginals)) if field.marginals else None
    variance = None if standardized(kernel) is kernel or marginals else kernel
    return Transform(field.mean, field.std, variance, marginals, field.names)


def _corrected(
    kernel: Covariance, marginals: tuple[Marginal, ...], names: tuple[str, ...], dimension: int
) -> Corrected:
    """The Nataf-corrected kernel. Raises if a built-in kernel's correlation is not attainable."""
    pairs = itertools.combinations_with_replacement(range(len(names)), 2)
    with _eagerly(marginals):
        maps = {(i, j): correction(marginals[i], marginals[j]) for i, j in pairs}
    corrected = Corrected(kernel, maps)
    if not is_known_valid(kernel) or traced(corrected):
        return corrected
    if oscillates(kernel) or (len(names) > 1 and kernel.separate() is None):
        _check_attainable(corrected, _extreme_correlations(kernel, dimension), names)
    elif parts := kernel.separate():  # whose strongest correlations are at lag 0
        _check_attainable(corrected, parts[1], names)
    return corrected


def check_field(field: AbstractField, dimension: int) -> None:
    check_parameters(field)
    field.kernel._check(dimension)


def _prior_at(field: AbstractField, points: Points) -> Latent:
    """The checked field without its data."""
    if field._posterior is not None:
        raise ValueError(
            "This field has the posterior of its model file, which only rf.sampler and "
            "rf.cross_validate can carry. To take the file's values as known, which gives a "
            'smaller spread, use rf.read_field(path, parameters="fixed").'
        )
    if (data := data_of(field)) is not None:
        check_covariates(field.unknown_mean, points, data.sites)
    field = with_array_leaves(unconditioned(field))
    check_field(field, points.dimension)
    kernel, transform = prior_of(nan_if_invalid(field, points.dimension))
    transform.check(points)
    if not is_known_valid(kernel) and not traced(kernel, points):
        correlations = check_custom_kernel(field.kernel, points)
        if isinstance(kernel, Corrected) and correlations is not None:
            _check_attainable(kernel, correlations, field.names)
    return Latent(kernel, transform, None, None, points.dimension)


def checked_prior(field: AbstractField, points: Points) -> Latent:
    """The field before its data, which get every check that needs no factorization."""
    latent = _prior_at(field, points)
    data = data_of(field)
    if data is not None:
        check_dimension(points, data.sites.dimension)
        check_places(latent.transform, data, field.unknown_mean)
        values = jit_small(trial_standardize)(latent.transform, data)
        if not traced(values):
            check_support(latent.transform, data, values)
    return latent


def latent_of(field: AbstractField, points: Points) -> Latent:
    """Everything that a method needs, checked for use at points like these."""
    prior = _prior_at(field, points)
    data = data_of(field)
    if data is None:
        return prior
    check_dimension(points, data.sites.dimension)
    kernel = definite_kernel(prior.kernel, points)
    system = factorize(kernel, prior.transform, data, field.unknown_mean)
    return Latent(kernel, prior.transform, *system, points.dimension)


@only_if_concrete
def _check_attainable(kernel: Corrected, correlations: Any, names: tuple[str, ...]) -> None:
    for (i, j), mapping in kernel.corrections.items():
        pair = f"{names[i]} and {names[j]}" if i != j else f"{names[i]} itself"
        check_attainable(np.asarray(correlations)[..., i, j], mapping, pair)


def _eagerly(marginals: Any) -> Any:
    """Inside `jit`, keep the tables of concrete marginals out of the program that is compiled."""
    concrete = under_jit() and not traced(marginals)
    return jax.ensure_compile_time_eval() if concrete else contextlib.nullcontext()


@jit_small
def _extreme_correlations(kernel: Covariance, dimension: int) -> Float[Array, "2 n n"]:
    """A stationary kernel's lowest and highest correlations, along rays from lag 0."""
    distances = np.append(0, 2.0 ** np.linspace(-30, 30, 1921))
    lags = (distances[:, None, None] * directions(dimension)).reshape(-1, dimension)
    points = Points(jnp.zeros(dimension), to_device(lags))
    correlations = matrix_of(kernel, points, points.take(slice(1)))[:, :, 0]
    return jnp.stack([correlations.min(axis=0), correlations.max(axis=0)])


@jit_small
def attainability_ratio(field: AbstractField, dimension: int) -> Float[Array, ""]:
    """The cross-correlations at a point over the largest that the marginals can have."""
    kernel, _ = prior_of(field)
    assert isinstance(kernel, Corrected)
    rho = diagonal_of(kernel.kernel, Points(jnp.zeros(dimension), jnp.zeros((1, dimension))))[0]
    ratios = [
        rho[i, j] / bound
        for (i, j), mapping in kernel.corrections.items()
        for bound in (mapping.lower, mapping.upper)
        if i != j
    ]
    return jnp.array([0, *ratios]).max()
