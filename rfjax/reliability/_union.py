"""The probability beyond any of several planes, which is FORM for a series system.

It is sampled on the host from the planes alone, with a fixed seed and no call of `g`: pick a
plane, draw beyond it, and divide by the number of planes that the draw lies beyond (Owen, Maximov
and Chertkov 2019).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp, softmax

from ._limit_state import Indices, Rows, Values

BLOCK = 1000
BLOCKS = 20  # they give an error of about 0.5%, or some percent for planes that are much alike


class Faces(NamedTuple):
    """The part of each plane that lies beyond no other."""

    centroids: Rows
    densities: Values  # the standard normal density, integrated over each face


def beyond(betas: Any, uniform: Any) -> Any:
    """The quantile of a standard normal variable past each beta. `uniform` lies in (0, 1]."""
    return -ndtri_exp(np.log(uniform) + log_ndtr(-betas))


def union(normals: Rows, betas: Values) -> Values:
    """Each plane's part in the probability, where overlaps are shared evenly."""
    if len(betas) == 1:
        return ndtr(-betas)
    _, reduced = _reduced(normals)
    sums = np.zeros(len(betas))
    counts = np.zeros(len(betas))
    for picks, across, random in _draws(reduced, betas):
        distances = beyond(betas[picks], 1 - random.random(BLOCK))
        failed = (across + distances[:, None] * reduced[picks]) @ reduced.T >= betas
        np.add.at(sums, picks, 1 / np.maximum(failed.sum(axis=1), 1))
        np.add.at(counts, picks, 1)
    return ndtr(-betas) * sums / counts


def faces(normals: Rows, betas: Values) -> Faces:
    densities = np.exp(-(betas**2) / 2) / np.sqrt(2 * np.pi)
    if len(betas) == 1:
        return Faces(betas[:, None] * normals, densities)
    basis, reduced = _reduced(normals)
    sums = np.zeros(reduced.shape)
    free = np.zeros(len(betas))
    counts = np.zeros(len(betas))
    for picks, across, _ in _draws(reduced, betas):
        excess = (across + betas[picks, None] * reduced[picks]) @ reduced.T - betas
        # Planes that coincide share their face.
        shares = (excess < 1e-6).all(axis=1) / np.sum(np.abs(excess) < 1e-6, axis=1)
        np.add.at(sums, picks, shares[:, None] * across)
        np.add.at(free, picks, shares)
        np.add.at(counts, picks, 1)
    offsets = sums / np.maximum(free, 1e-9)[:, None]
    return Faces(betas[:, None] * normals + offsets @ basis.T, densities * free / counts)


def _reduced(normals: Rows) -> tuple[np.ndarray, Rows]:
    """A basis of the space that the normals span, and their coordinates in it."""
    basis, triangle = np.linalg.qr(normals.T)
    return basis, triangle.T


def _draws(normals: Rows, betas: Values) -> Iterator[tuple[Indices, Rows, np.random.Generator]]:
    """Blocks of picked planes, each with standard normal coordinates across its normal."""
    random = np.random.default_rng(0)
    blocks = BLOCKS + len(betas) // BLOCK
    rest = blocks * BLOCK - len(betas)
    steps = (np.arange(rest) + 0.5) / rest
    by_probability = np.searchsorted(np.cumsum(softmax(log_ndtr(-betas))), steps)
    for picks in np.append(np.arange(len(betas)), by_probability).reshape(blocks, BLOCK):
        noise = random.standard_normal((BLOCK, normals.shape[1]))
        along = np.sum(noise * normals[picks], axis=1)
        yield picks, noise - along[:, None] * normals[picks], random
