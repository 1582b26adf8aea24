"""The log-likelihood of a field, on the same model of the data as kriging."""

import functools
import operator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._fields.field import RandomField
from ..._fields.preparation import check_field, latent_of, prior_of
from ..._gaussian.density import vecchia
from ..._gaussian.density.accuracy import Accuracy, allowed_loss, measure_accuracy
from ..._gaussian.density.approximation import approximations, kernel_metrics
from ..._gaussian.density.exact import dense_system, exact_residuals, gram_and_log_determinant
from ..._gaussian.density.vecchia import innovations
from ..._gaussian.kriging.validation import check_support, singular_data_error
from ..._gaussian.readings.data_covariance import data_covariance
from ..._gaussian.readings.expectation_propagation import (
    GaussianData,
    standardize,
    trial_standardize,
)
from ..._gaussian.readings.observations import Data, DataError
from ..._model.kernels.covariance import Covariance
from ..._model.marginals.nataf_checks import definite_kernel
from ..._model.marginals.nataf_repair import Shrunk, shrunk
from ..._model.marginals.transform import Transform
from ..._model.parameters.declared import nan_if_invalid, with_array_leaves
from ..._numerics.linalg.arithmetic import dot
from ..._utils.arrays import epsilon, float_dtype, to_device, traced
from ..._utils.checks import as_count, as_flag
from ..._utils.compiling import jit
from ..._utils.messages import precision_hint, warn
from ..._utils.modules import replace
from .local_slope import linearized
from .realizations import Batch, Realizations, arrange, as_realizations, map_stack
from .reml import drift, restriction

Stacks = tuple[Batch, ...]
NoiseFactor = Float[Array, " n"] | float  # multiplies the noise of the data
Terms = Bool[Array, " p"] | bool  # which coefficients of the mean REML integrates out


def log_likelihood(
    field: RandomField,
    observations: Realizations,
    *,
    reml: bool = False,
    neighbours: int | None = None,
) -> Float[Array, ""]:
    """The log density of measured values under a field, in their own units.

    Args:
        field: The model, without data.
        observations: One set of values, or a list of independent realizations.
        reml: Whether to integrate out the coefficients of the mean (restricted likelihood).
        neighbours: Conditions each value on only this many near ones (Vecchia 1988), at a cost that
            is linear in the number of values. By default the density is exact.

    Returns:
        A number, which can be differentiated in the field's parameters.

    Raises:
        ValueError: If the field cannot have given the data, or round-off could change the result
            by more than 1. Under a JAX transformation the result is then −inf.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(1.0))
        >>> round(float(rf.log_likelihood(field, rf.Observations([0.0], [0.0]))), 3)
        -0.919
    """
    realizations = as_realizations(field, observations)
    neighbours = None if neighbours is None else as_count("neighbours", neighbours)
    reml = as_flag("reml", reml)
    field = with_array_leaves(field)
    check_field(field, realizations[0].sites.dimension)
    sites = realizations[0].sites
    field = nan_if_invalid(field, sites.dimension)
    shrink = traced(field) or isinstance(definite_kernel(prior_of(field)[0], sites), Shrunk)
    plans = approximations(field.kernel, sites.dimension, [neighbours])
    stacks, _ = arrange(field, realizations, plans[0])
    value = _log_likelihood(field, stacks, reml, shrink)
    if traced(value):
        return value
    if not np.isfinite(np.asarray(value)):
        explain_non_finite(field, realizations, reml)
    values = sum(len(data.entries) for data in realizations)
    if plans[-1] is None or not accuracy(field, 1.0, stacks, shrink).shortcomings(values):
        return value

    # The default neighbours are not accurate enough, so choose them in the kernel's own metric.
    metrics = kernel_metrics(field.kernel, np.concatenate([data.points for data in realizations]))
    closer, _ = arrange(field, realizations, plans[-1]._replace(metrics=metrics))
    closer_value = _log_likelihood(field, closer, reml, shrink)
    if np.isfinite(np.asarray(closer_value)):
        stacks = closer
        value = closer_value
    if faults := accuracy(field, 1.0, stacks, shrink).shortcomings(values):
        warn(
            f"{neighbours} neighbours are too few for this model and these data: {faults}. Pass "
            "more, or leave neighbours out for the exact value."
        )
    return value


@jit
def _log_likelihood(
    field: RandomField, stacks: Stacks, reml: bool, shrink: bool
) -> Float[Array, ""]:
    value, shortfall = log_likelihood_terms(field, 1.0, stacks, reml, shrink)
    return jnp.where(jnp.isnan(value + shortfall), -jnp.inf, value + shortfall)


def log_likelihood_terms(
    field: RandomField, noise_factor: NoiseFactor, stacks: Stacks, reml: Terms, shrink: bool
) -> tuple[Float[Array, ""], Any]:
    """The log-likelihood and, for REML, what the best coefficients of the mean would add to it.

    `shrink` may be false if the kernel is known to need no repair, which compiles far sooner.
    """
    prior = prior_at(field, stacks[0].data.sites.dimension, shrink)
    terms = functools.partial(_terms, *prior, noise_factor, reml)
    parts = [map_stack(terms, stack) for stack in stacks]
    value, information, score = (jnp.concatenate(each).sum(axis=0) for each in zip(*parts))
    if not score.size:
        return value, 0.0
    volume, shortfall = restriction(information, score)
    return value + volume, shortfall


def prior_at(field: RandomField, dimension: int, shrink: bool) -> tuple[Covariance, Transform]:
    """As `prior_of`, with the kernel repaired in this dimension if `shrink`."""
    kernel, transform = prior_of(field)
    return shrunk(kernel, dimension) if shrink else kernel, transform


def _standardized(
    kernel: Covariance, transform: Transform, noise_factor: NoiseFactor, reml: bool, batch: Batch
) -> GaussianData:
    """The Gaussian data, with the realizations on axis 0.

    They have one noise, or there is only one.
    """

    def one(values: Array) -> GaussianData:
        data = replace(batch.data, values=values, noise=noise_factor * batch.data.noise)
        if batch.local_slope:
            return GaussianData.of(*linearized(transform, data, data.noise, curved=True)[:3])
        return standardize(kernel, transform, data, reml, batch.neighbours)

    found = jax.vmap(one)(batch.values)
    active = batch.data.active()
    return found._replace(
        values=jnp.where(active, found.values, 0), log_factor=jnp.where(active, found.log_factor, 0)
    )


def _terms(
    kernel: Covariance, transform: Transform, noise_factor: NoiseFactor, reml: Terms, batch: Batch
) -> tuple[Float[Array, ""], Float[Array, "p p"], Float[Array, " p"]]:
    """One batch's log-likelihood, and the information matrix and the score of the mean's terms."""
    data = batch.data
    count = len(batch.values)
    active = batch.data.active()
    found = _standardized(kernel, transform, noise_factor, reml is not False, batch)
    columns = found.values.T
    noise = found.noise[0]
    jacobian = found.log_factor.sum()
    if reml is not False:
        terms = data.gather(drift(transform, data.sites))
        columns = jnp.hstack([columns, jnp.where(active[:, None] & reml, terms, 0)])
    # Round-off changes the result by up to about ε tr(K⁻¹), which random signs estimate (Hutchinson
    # 1990). In float64 the factorization itself fails at about the point where that matters.
    is_watched = float_dtype() != np.float64
    if is_watched:
        signs = np.random.default_rng(0).choice([-1, 1], len(active))
        columns = jnp.column_stack([columns, active * to_device(signs)])
    if batch.neighbours is None:
        gram, log_determinant = gram_and_log_determinant(
            *dense_system(kernel, data, noise, columns)
        )
    elif batch.inducing:
        approximate = vecchia.factorize(kernel, data, noise, batch.neighbours, batch.inducing)
        gram = approximate.gram(columns)
        log_determinant = approximate.log_determinant
    else:  # the same, without the cost of forming the weights
        white, logs = innovations(kernel, data, noise, columns, batch.neighbours)
        gram = dot(white.T, white)
        log_determinant = logs.sum()
    if is_watched:
        is_resolved = epsilon() * gram[-1, -1] < allowed_loss(len(active))
        log_determinant = jnp.where(is_resolved, log_determinant, jnp.nan)
        gram = gram[:-1, :-1]
    # Inside a user's jit the data are constants, which the compiler would add up very slowly.
    measured = jax.lax.optimization_barrier(active).sum()
    constant = count * (log_determinant + measured * np.log(2 * np.pi))
    value = jacobian - (jnp.trace(gram[:count, :count]) + constant) / 2
    return value, count * gram[count:, count:], gram[count:, :count].sum(axis=1)


def leave_one_out(
    field: RandomField, noise_factor: NoiseFactor, stacks: Stacks, shrink: bool
) -> list[Array]:
    """For each stack, the standardized residuals with shape `(batches, R, L, n)`."""
    kernel, transform = prior_at(field, stacks[0].data.sites.dimension, shrink)

    def residuals(batch: Batch) -> Float[Array, "R L n"]:
        data = batch.data
        found = _standardized(kernel, transform, noise_factor, False, batch)
        z = found.values.T
        noise = found.noise[0]
        if batch.neighbours is None:
            z = exact_residuals(data_covariance(kernel, data, noise), z)
        else:
            z, _ = innovations(kernel, data, noise, z, batch.neighbours)
        table = jnp.full((len(batch.values), data.values.size), jnp.nan)
        z = jnp.where(jnp.isnan(found.residuals), z.T, found.residuals)
        z = jnp.where(jnp.isnan(data.gather(data.values)), jnp.nan, z)  # as padding is
        return table.at[:, data.entries].set(z).reshape(batch.values.shape)

    return [map_stack(residuals, stack) for stack in stacks]


def accuracy(
    field: RandomField, noise_factor: NoiseFactor, stacks: Stacks, shrink: bool
) -> Accuracy:
    """How good the approximation is, for all realizations together."""
    total = Accuracy()
    for stack in jax.device_get(stacks):
        for k in range(0 if stack.neighbours is None else len(stack.values)):
            batch = jax.tree.map(operator.itemgetter(k), stack)
            kernel, noise, approximate = _factorized(field, noise_factor, batch, shrink)
            found = measure_accuracy(kernel, batch.data, noise, approximate)
            loss = len(batch.values) * found.likelihood_loss
            total = total.joined(found._replace(likelihood_loss=loss))
    return total


@jit
def _factorized(
    field: RandomField, noise_factor: NoiseFactor, batch: Batch, shrink: bool
) -> tuple[Covariance, Float[Array, " E"], vecchia.VecchiaCovariance]:
    assert batch.neighbours is not None
    kernel, transform = prior_at(field, batch.data.sites.dimension, shrink)
    noise = _standardized(kernel, transform, noise_factor, False, batch).noise[0]
    approximate = vecchia.factorize(kernel, batch.data, noise, batch.neighbours, batch.inducing)
    return kernel, noise, approximate


def explain_non_finite(field: RandomField, realizations: list[Data], reml: bool) -> NoReturn:
    """Raise the error that says why the likelihood is not finite."""
    for number, data in enumerate(realizations):
        try:
            _check(field, data)
        except DataError as error:
            if len(realizations) == 1:
                raise
            raise DataError(f"Realization {number}: {error.template}", error.rows) from None
    cause = "the data cannot tell the terms of the mean apart, or " if reml else ""
    raise ValueError(
        f"The likelihood is not finite: {cause}the covariance matrix of the data is singular, or "
        "so nearly that round-off hides the result. Give the data a larger noise, thin them, or "
        f"use a rougher kernel.{precision_hint()}"
    )


def _check(field: RandomField, data: Data) -> None:
    """Raise if the data are outside the support, or if their covariance is singular."""
    latent = latent_of(field, data.sites)
    kernel = definite_kernel(latent.kernel, data.sites)
    transform = latent.transform
    check_support(transform, data, jit(trial_standardize)(transform, data))
    if len(data.entries) <= 5000:
        z, noise, *_ = jit(standardize)(kernel, transform, data, False)
        matrix = jit(data_covariance)(kernel, data, noise)
        if not np.isfinite(jit(gram_and_log_determinant)(matrix, z[:, None])[1]):
            raise singular_data_error(kernel, data, noise)
