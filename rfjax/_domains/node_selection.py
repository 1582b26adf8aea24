"""Choosing about a given number of weighted nodes for any domain."""

import math

import numpy as np
from jaxtyping import Float

from .base import Domain, Quadrature, lattice
from .box import Box


def default_size(dimension: int, terms: int, components: int = 1) -> int:
    """Eight nodes for each term, and no fewer than a dense solver handles at once."""
    least = 200 if dimension == 1 else max(800 // components, 200)
    per_term = 8 if terms <= 1000 else 4
    return max(least, per_term * terms)


def bounds(domain: Domain | Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the bounding box."""
    if isinstance(domain, Box):
        return domain.lower, domain.upper
    points = domain._extremes() if isinstance(domain, Domain) else domain.points
    return points.min(axis=0), points.max(axis=0)


def spread(domain: Domain | Quadrature, size: int) -> Quadrature:
    """About `size` nodes that resolve every axis, for when the kernel's lengths are not known.

    No grid does that: its counts would have to follow the anisotropy.
    """
    if isinstance(domain, Quadrature):
        count = len(domain.points)
        if count <= 2 * size:
            return domain
        chosen = np.random.default_rng(0).choice(count, 2 * size, replace=False)
        return Quadrature(domain.points[chosen], domain.weights[chosen] * count / (2 * size))
    if not isinstance(domain, Box):
        return domain._scatter(size)
    if domain.dimension == 1:
        return domain.quadrature(size)
    unit = lattice(size, domain.dimension, folded=False)
    return Quadrature(domain._place(unit), np.full(len(unit), domain.measure / len(unit)))


def cover(
    domain: Domain | Quadrature,
    size: int,
    *,
    proportions: Float[np.ndarray, " d"] | None = None,
    rule: str = "midpoint",
    on_grid: bool = False,
) -> Quadrature:
    """A rule with a node in each of at least `size` cells of a grid, weighted by what they cover.

    The grid's counts have the given `proportions`, by default those of the domain's sides. With
    `on_grid`, a domain that fills enough of its bounding box gets the whole grid, with weight 0
    outside, which allows FFT products; otherwise each node is the centroid of its cell's share.
    """
    lower, upper = bounds(domain)
    extent = upper - lower
    shape = np.where(extent > 0, extent if proportions is None else proportions, 0)
    if isinstance(domain, Quadrature) and (len(domain.points) <= 2 * size or not extent.any()):
        return domain

    def counts(scale: float) -> np.ndarray:
        least = np.where(extent > 0, 2, 1)
        return np.maximum(np.ceil(scale * shape / shape.max()), least).astype(int)

    if isinstance(domain, Box):
        along = next(s for s in range(1, size + 1) if math.prod(counts(s).tolist()) >= size)
        return domain.quadrature(counts(along), rule)

    points, weights = domain._scatter(24 * size) if isinstance(domain, Domain) else domain
    unit = np.clip((points - lower) / np.where(extent > 0, extent, 1), 0, 1 - 1e-12)

    def cells(scale: float) -> np.ndarray:
        return np.ravel_multi_index(tuple((unit * counts(scale)).astype(int).T), counts(scale))

    scale = 1.0
    while (found := len(np.unique(cells(scale)))) < size and counts(2 * scale).prod() < 1e15:
        scale *= np.clip((size / found) ** (1 / len(shape)), 1.02, 2)
    total = counts(scale).prod()
    if on_grid and found > 0.2 * total and extent.all():
        grid = Box(lower, upper).quadrature(counts(scale)).points
        return Quadrature(grid, np.bincount(cells(scale), weights, total))
    cell = np.unique(cells(scale), return_inverse=True)[1]
    mass = np.bincount(cell, weights)
    sums = np.stack([np.bincount(cell, weights * x) for x in (points - lower).T], axis=1)
    return Quadrature(lower + sums[mass > 0] / mass[mass > 0, None], mass[mass > 0])
