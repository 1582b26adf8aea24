"""Measuring the variance of averages. Errors that are small in each entry add up there.

An average of the outputs, with or without data, is a weighted sum `vᵀZ` of the prior at the sites.
With the covariance C as drawn and the kernel K, its variance is off by `vᵀ(C − K)v`. The root gives
`Cv` at every site, and a sample of the sites is enough for the rest: `(C − K)v` is small at each
site, so its sampling error is a small part of a small number.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from .._fields.check_regions import choose_regions
from .._kernels.covariance import Covariance, matrix_of
from .._kriging import neighbour_count
from .._linalg.arithmetic import dot, einsum, hash_noise, qr, safe_divide
from .._utils.arrays import as_leaf, epsilon
from .._utils.backend import device_block_size
from .._utils.points import BLOCK_NUMBERS, map_rows
from .linear_map import Linear, pulled_back
from .matheron import FromNeighbours

Regions = UInt8[Array, "R bytes"]  # one bit for each output

MOST_REGIONS = 32  # a quarter of the work of the rows that are checked
LEAST_REGIONS = 12  # which still has each shape
REGION_NUMBERS = 2**24  # the weights of all regions, as far as that allows
MOST_ROWS = 1024  # sampled sites; four times as many with data, where the weights cancel
LEAST_ROWS = 256
ROW_NUMBERS = 10**8  # the kernel values in those rows, as far as that allows: under a second
STEPS = 12  # of conjugate gradients, which find the smooth part of what kriging misses first


class AverageErrors(NamedTuple):
    """The largest errors, as shares of each average's own variance."""

    drawing: Float[Array, ""]  # from the root
    kriging: Float[Array, ""]  # from taking neighbours in place of all the data


def regions_for(centres: np.ndarray, data: np.ndarray | None, site_count: int, n: int) -> Regions:
    count = int(np.clip(REGION_NUMBERS // (site_count * n**2), LEAST_REGIONS, MOST_REGIONS))
    return as_leaf(np.packbits(choose_regions(centres, data, count), axis=1))


@eqx.filter_jit
def average_errors(linear: Linear, kernel: Covariance, regions: Regions) -> AverageErrors:
    """Of each component's average over each region, and of the covariances between those."""
    n = kernel.components
    root = linear.root
    inside = jnp.unpackbits(regions, axis=1, count=linear.outputs).astype(float)
    counts = inside.sum(axis=1)
    shares = einsum("rp,ij->pirj", inside / counts[:, None], jnp.eye(n))
    weights, of_noise = linear.prior_weights(shares.reshape(linear.outputs, n, -1))
    rows, multipliers = _sampled_sites(weights, linear.kriger is not None)

    def as_drawn(index: Int[Array, " r"]) -> tuple[Array, Array, Array]:
        columns = (n * index[:, None] + jnp.arange(n)).ravel()
        own_noise = of_noise[columns]
        of_variables = pulled_back(root, root.terms, weights[..., columns])
        with_sites = root(of_variables)
        both = jnp.hstack([of_variables, own_noise])
        variances = jnp.sum(both**2, axis=1).reshape(-1, n)
        excess = _kriging_excess(linear, with_sites, own_noise).reshape(-1, n)
        return variances, excess, jnp.moveaxis(with_sites[rows].reshape(len(rows), n, -1, n), 2, 0)

    def as_asked(index: Int[Array, " s"]) -> Float[Array, "s n k"]:
        matrix = matrix_of(kernel, linear.sites.take(index), linear.sites)
        return einsum("siqj,qjk->sik", matrix, weights)

    most = max(8 * device_block_size(BLOCK_NUMBERS) // (n * root.terms), 1)
    variances, excess, drawn = map_rows(as_drawn, jnp.arange(len(regions)), most)
    asked = map_rows(
        as_asked, rows, max(device_block_size(BLOCK_NUMBERS) // (len(weights) * n**2), 8)
    )
    difference = drawn - jnp.moveaxis(asked.reshape(len(rows), n, -1, n), 2, 0)
    sampled = (weights[rows] * multipliers[:, None, None]).reshape(len(rows), n, -1, n)
    miss = einsum("sira,rsib->rab", sampled, difference)

    # Exact data leave round-off at each point, and in the weights that cancel.
    floor = neighbour_count.variance_floor() / counts[:, None]
    floor += 0 if linear.kriger is None else 100 * epsilon()
    wanted = jnp.abs(variances - jnp.diagonal(miss, axis1=1, axis2=2))
    std = jnp.sqrt(wanted + floor)
    drawing = jnp.abs(miss) / (std[:, :, None] * std[:, None])
    return AverageErrors(drawing.max(), jnp.max(excess / (jnp.abs(variances - excess) + floor)))


def _sampled_sites(
    weights: Float[Array, "N n k"], conditional: bool
) -> tuple[Int[Array, " s"], Float[Array, " s"]]:
    """A stratified sample in proportion to the weights, and how many sites each stands for."""
    size, n, _ = weights.shape
    most = MOST_ROWS * (4 if conditional else 1)
    count = int(np.clip(ROW_NUMBERS // (size * n**2), LEAST_ROWS, most))
    if size <= count:
        return jnp.arange(size), jnp.ones(size)
    sizes = jnp.abs(weights).sum(axis=1)
    # The share of the sites that all have keeps the multipliers finite.
    chances = safe_divide(sizes, sizes.sum(axis=0)).sum(axis=1) + 1 / size
    bounds = jnp.cumsum(chances)
    targets = (jnp.arange(count) + 0.5 + hash_noise(count)) * bounds[-1] / count
    rows = jnp.minimum(jnp.searchsorted(bounds, targets), size - 1)
    return rows, bounds[-1] / (count * chances[rows])


def _kriging_excess(
    linear: Linear, with_sites: Float[Array, "N n k"], of_noise: Float[Array, "k L"]
) -> Float[Array, " k"]:
    """A lower bound on the variance that kriging from all the data would take off each average.

    An exact estimate leaves an error that is uncorrelated with the data. With the covariances t
    that it has, and those of the data A, the data still explain `tᵀA⁻¹t` of it.
    """
    if not isinstance(linear.kriger, FromNeighbours):
        return jnp.zeros(len(of_noise))
    mean = linear.kriger.system.mean
    drift = None if mean is None else qr(mean.at_data[:, : len(mean.covariance)])[0]

    def contrasts(weights: Float[Array, "E k"]) -> Float[Array, "E k"]:
        """Only sums of the data that do not depend on an unknown mean can help."""
        return weights if drift is None else weights - dot(drift, dot(drift.T, weights))

    def simulated(xi: Float[Array, "k M"]) -> Float[Array, "E k"]:
        prior, noise = jnp.split(xi, [linear.root.terms], axis=1)
        return contrasts(linear.at_data(linear.root(prior), noise))

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        residual, direction = carry
        image = simulated(pulled_back(simulated, linear.terms, direction))
        square = jnp.sum(residual**2, axis=0)
        length = safe_divide(square, jnp.sum(direction * image, axis=0))
        residual -= length * image
        direction = residual + safe_divide(jnp.sum(residual**2, axis=0), square) * direction
        return (residual, direction), length * square

    with_data = contrasts(linear.at_data(with_sites, of_noise))
    return jax.lax.scan(step, (with_data, with_data), length=STEPS)[1].sum(axis=0)
