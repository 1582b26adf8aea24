"""Reliability problems whose failure probabilities are known."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import rfjax as rf

MIDPOINTS = (np.arange(1024) + 0.5) / 1024


class Problem(NamedTuple):
    g: Callable[..., Any]
    terms: int
    probability: float
    error: float = 0.0  # of that probability, as a share of it


def lognormal(kernel: rf.Kernel, mean: float, std: float) -> rf.RandomField:
    return rf.RandomField(kernel, marginals=rf.Lognormal(mean, std), gaussian_kernel=True)


def diffusion(terms: int | None = None) -> Problem:
    """The end value of `−(a u')' = 1`, with all of the variance or some Karhunen-Loève terms."""
    field = lognormal(rf.Exponential(0.01), 1, 0.1)
    if terms is None:
        source = rf.sampler(field, MIDPOINTS)
    else:
        source = rf.karhunen_loeve(field, rf.Box([0], [1]), terms, nodes=8192).at(MIDPOINTS)
    g = jax.jit(lambda xi: 0.535 - jnp.mean((1 - MIDPOINTS) / source(xi)[..., 0], axis=1))
    known = {10: 5.74e-5, 50: 1.196e-4, 150: 1.581e-4, None: 1.839e-4}
    return Problem(g, source.terms, known[terms], 0.005)


def infinite_slope(scale: float) -> Problem:
    depths = 0.025 * np.arange(1, 101)
    sampler = rf.sampler(lognormal(rf.Exponential(scale_of_fluctuation=scale), 25, 2.5), depths)
    stress = 20 * depths * math.sin(math.pi / 6) * math.cos(math.pi / 6)
    g = jax.jit(lambda xi: jnp.min(sampler(xi)[..., 0] / stress, axis=1) - 1)
    return Problem(g, sampler.terms, {0.1: 0.2554, 0.4: 0.1555, 1.6: 0.1023}[scale])


def plane(terms: int) -> Problem:
    return Problem(jax.jit(lambda u: 3.5 - u.sum(axis=1) / terms**0.5), terms, stats.norm.sf(3.5))


@jax.jit
def _curved(u: jax.Array) -> jax.Array:
    return 4 + 1.25 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(axis=1) / u.shape[1] ** 0.5


@jax.jit
def _two_points(u: jax.Array) -> jax.Array:
    return 5 - u[:, 1] - 0.5 * (u[:, 0] - 0.1) ** 2


@jax.jit
def _four_branches(u: jax.Array) -> jax.Array:
    along, across = (u[:, 0] + u[:, 1]) / 2**0.5, u[:, 0] - u[:, 1]
    return jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along), 7 / 2**0.5 - jnp.abs(across))


@jax.jit
def _misleading(u: jax.Array) -> jax.Array:
    a = jnp.where(u[:, 0] <= 3.5, 0.85 - 0.1 * u[:, 0], 4 - u[:, 0])
    return jnp.minimum(a, jnp.where(u[:, 1] <= 2, 2.3 - u[:, 1], 0.5 - 0.1 * u[:, 1]))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "diffusion": diffusion,
    **{f"diffusion, {k} terms": functools.partial(diffusion, k) for k in (10, 50, 150)},
    **{f"infinite slope, {x} m": functools.partial(infinite_slope, x) for x in (0.1, 0.4, 1.6)},
    "plane, 2": functools.partial(plane, 2),
    "plane, 10,000": functools.partial(plane, 10_000),
    "curved": lambda: Problem(_curved, 500, 6.6206e-6),
    "two design points": lambda: Problem(_two_points, 2, 3.01e-3, 0.002),
    "four branches": lambda: Problem(_four_branches, 2, 2.2228e-3),
    "misleading": lambda: Problem(_misleading, 2, 3.196e-5),
}
