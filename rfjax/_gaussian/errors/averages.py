"""The error in the variance of averages. Errors that are small in each entry can add up there.

An average of the outputs, with or without data, is a weighted sum `vᵀZ` of the prior at the sites.
With C the covariance as drawn and K the kernel's, its variance has the error `vᵀ(C − K)v`. The
factor gives `Cv` at every site. For `Kv` a sample of the sites is enough, because `(C − K)v` is
small at each site, and so is its sampling error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from ..._model.kernels.covariance import Covariance, matrix_of
from ..._numerics.linalg.arithmetic import dot, einsum, hash_noise, qr, safe_divide
from ..._numerics.linalg.relative_error import error_in_sums
from ..._utils.arrays import as_leaf, epsilon, module_of, scan
from ..._utils.backend import device_block_size
from ..._utils.points import BLOCK_NUMBERS, map_rows
from ..kriging import neighbour_count
from ..linear_map import LinearMap, pulled_back
from ..matheron import LocalKrigingMap
from .grid_averages import grid_average_error, is_stationary_on_grid
from .regions import choose_regions

Regions = UInt8[Array, "R bytes"]  # one bit for each output

MAX_AVERAGES = 32  # of all components. They cost a quarter as much as the rows do.
MIN_REGIONS = 12  # This still gives each shape once.
REGION_NUMBERS = 2**24  # the budget for the weights of all regions, between those two limits
MAX_ROWS = 1024  # sampled sites; four times as many with data, where the weights cancel
MIN_ROWS = 256
ROW_NUMBERS = 10**8  # the budget for kernel values in those rows: under a second
CG_STEPS = 12  # Few are needed, since they find the smooth part of kriging's error first.


class AverageErrors(NamedTuple):
    """The largest errors, as shares of each average's own variance."""

    drawing: Float[Array, ""]  # from the factor
    kriging: Float[Array, ""]  # from taking neighbours in place of all the data


def regions_for(centres: np.ndarray, data: np.ndarray | None, site_count: int, n: int) -> Regions:
    """The regions to check, as bits."""
    most = max(MAX_AVERAGES // n, MIN_REGIONS)
    count = int(np.clip(REGION_NUMBERS // (site_count * n**2), MIN_REGIONS, most))
    return as_leaf(np.packbits(choose_regions(centres, data, count), axis=1))


def average_errors(linear: LinearMap, kernel: Covariance, regions: Regions) -> AverageErrors:
    """The largest errors over all regions. That of drawing covers sums of the components too."""
    if is_stationary_on_grid(linear, kernel):
        return AverageErrors(grid_average_error(linear, kernel, regions), jnp.zeros(()))
    n = kernel.components
    factor = linear.factor
    shares, counts = region_shares(regions, linear.outputs, n)
    weights, of_noise = linear.prior_weights(shares)
    rows, multipliers = _sampled_sites(weights, linear.kriging is not None)

    def as_drawn(index: Int[Array, " r"]) -> tuple[Array, Array, Array]:
        """For these regions: the averages' covariances, kriging's excess, and `Cv` at `rows`."""
        columns = (n * index[:, None] + jnp.arange(n)).ravel()
        own_noise = of_noise[columns]
        of_variables = pulled_back(factor, factor.terms, weights[..., columns])
        with_sites = factor(of_variables)
        both = jnp.hstack([of_variables, own_noise]).reshape(len(index), n, -1)
        covariances = einsum("ram,rbm->rab", both, both)
        excess = _kriging_excess(linear, with_sites, own_noise).reshape(-1, n)
        at_rows = jnp.moveaxis(with_sites[rows].reshape(len(rows), n, -1, n), 2, 0)
        return covariances, excess, at_rows

    def as_asked(index: Int[Array, " s"]) -> Float[Array, "s n k"]:
        """`Kv` at these sites."""
        matrix = matrix_of(kernel, linear.sites.take(index), linear.sites)
        return einsum("siqj,qjk->sik", matrix, weights)

    most = max(8 * device_block_size(BLOCK_NUMBERS) // (n * factor.terms), 1)
    covariances, excess, drawn = map_rows(as_drawn, jnp.arange(len(regions)), most)
    asked = map_rows(
        as_asked, rows, max(device_block_size(BLOCK_NUMBERS) // (len(weights) * n**2), 8)
    )
    difference = drawn - jnp.moveaxis(asked.reshape(len(rows), n, -1, n), 2, 0)
    sampled = (weights[rows] * multipliers[:, None, None]).reshape(len(rows), n, -1, n)
    error = einsum("sira,rsib->rab", sampled, difference)

    if linear.hidden is not None:
        covariances += of_averages(shares.reshape(-1, shares.shape[2]), linear.of_hidden())
    floor = average_floor(linear, counts)
    variances = jnp.diagonal(covariances, axis1=1, axis2=2)
    of_kriging = excess / (jnp.abs(variances - excess) + floor)
    return AverageErrors(worst_average(covariances, error, floor), of_kriging.max())


def region_shares(
    regions: Regions, outputs: int, n: int
) -> tuple[Float[Array, "P n R*n"], Float[Array, " R"]]:
    """The weights of the outputs in each component's average, and the regions' sizes."""
    xp = module_of(regions)
    inside = xp.unpackbits(regions, axis=1, count=outputs).astype(float)
    counts = inside.sum(axis=1)
    shares = (inside / counts[:, None]).T[:, None, :, None] * xp.eye(n)[:, None]
    return shares.reshape(outputs, n, -1), counts


def average_floor(linear: LinearMap, counts: Float[Array, " R"]) -> Float[Array, "R 1"]:
    """Exact data leave round-off at each point, and in the weights that cancel."""
    floor = neighbour_count.variance_floor() / counts[:, None]
    return floor if linear.kriging is None else floor + 100 * epsilon()


def of_averages(
    shares: Float[Array, "P*n R*n"], columns: Float[Array, "P n k"]
) -> Float[Array, "R n n"]:
    """The covariance of each region's averages, if that of the outputs is `columns columnsᵀ`."""
    sums = dot(shares.T, columns.reshape(len(shares), -1)).reshape(-1, *columns.shape[1:])
    return dot(sums, sums.swapaxes(1, 2))


def worst_average(
    drawn: Float[Array, "R n n"], error: Float[Array, "R n n"], floor: Float[Array, "R 1"]
) -> Float[Array, ""]:
    """The largest relative error in the variance of a weighted sum of one region's averages."""
    wanted = drawn - error + floor[..., None] * np.eye(drawn.shape[1])
    return scan(lambda _, each: (None, error_in_sums(*each)), None, (wanted, error)).max()


def _sampled_sites(
    weights: Float[Array, "N n k"], conditional: bool
) -> tuple[Int[Array, " s"], Float[Array, " s"]]:
    """A stratified sample in proportion to the weights, and how many sites each stands for."""
    size, n, _ = weights.shape
    most = MAX_ROWS * (4 if conditional else 1)
    count = int(np.clip(ROW_NUMBERS // (size * n**2), MIN_ROWS, most))
    if size <= count:
        return jnp.arange(size), jnp.ones(size)
    sizes = jnp.abs(weights).sum(axis=1)
    # The uniform part keeps the multipliers finite.
    probabilities = safe_divide(sizes, sizes.sum(axis=0)).sum(axis=1) + 1 / size
    bounds = jnp.cumsum(probabilities)
    targets = (jnp.arange(count) + 0.5 + hash_noise(count)) * bounds[-1] / count
    rows = jnp.minimum(jnp.searchsorted(bounds, targets), size - 1)
    return rows, bounds[-1] / (count * probabilities[rows])


def _kriging_excess(
    linear: LinearMap, with_sites: Float[Array, "N n k"], of_noise: Float[Array, "k L"]
) -> Float[Array, " k"]:
    """A lower bound on the variance that kriging from all the data would remove from each average.

    The error of exact kriging is uncorrelated with the data. If it has the covariances t with them,
    and they have the covariance A, they still explain `tᵀA⁻¹t` of it. Conjugate gradients approach
    that from below.
    """
    if not isinstance(linear.kriging, LocalKrigingMap):
        return jnp.zeros(len(of_noise))
    mean = linear.kriging.system.mean
    drift = None if mean is None else qr(mean.at_data[:, : len(mean.covariance)])[0]

    def contrasts(weights: Float[Array, "E k"]) -> Float[Array, "E k"]:
        """Only sums of the data that do not depend on an unknown mean can help."""
        return weights if drift is None else weights - dot(drift, dot(drift.T, weights))

    def simulated(xi: Float[Array, "k M"]) -> Float[Array, "E k"]:
        prior, noise = jnp.split(xi, [linear.factor.terms], axis=1)
        return contrasts(linear.at_data(linear.factor(prior), noise))

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        residual, direction = carry
        image = simulated(pulled_back(simulated, linear.terms, direction))
        square = jnp.sum(residual**2, axis=0)
        length = safe_divide(square, jnp.sum(direction * image, axis=0))
        residual = contrasts(residual - length * image)  # or its round-off would have no bound
        direction = residual + safe_divide(jnp.sum(residual**2, axis=0), square) * direction
        return (residual, direction), length * square

    with_data = contrasts(linear.at_data(with_sites, of_noise))
    return jax.lax.scan(step, (with_data, with_data), length=CG_STEPS)[1].sum(axis=0)
