"""Samples of an expansion or a sampler a piece at a time, in bounded memory at any size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._domains.mesh import Mesh
from .._expansions.at_fixed_points import averaged
from .._expansions.expansion import Expansion, cell_rule
from .._fields.designs.batches import SHARED_PASS, Batches, default_batch
from .._fields.designs.field_map import FieldMap, batch_size_of, evaluator_of
from .._utils.arrays import ArrayLike, ceil_div
from .._utils.backend import device_block_size
from .._utils.checks import as_choice
from .._utils.points import coordinates
from .base import Sampler, layer_names, shape_of, with_layers

CHUNK_NUMBERS = 2**23  # the basis of one chunk of points: 64 MB

# A piece of the samples: its first sample, its first point, and values (samples, points, n).
# With strata, the index of the layer is one more column.
Piece = tuple[int, int, np.ndarray]


class Stream(NamedTuple):
    """The pieces of all samples, their number, and the variables that they come from."""

    pieces: Iterator[Piece]
    length: int
    variables: Batches


def output_points(where: Mesh | ArrayLike, at: str | None) -> Float[np.ndarray, "P d"]:
    """The points that `where` and `at` stand for."""
    if isinstance(where, Mesh):
        at = as_choice("at", at or "cells", ("cells", "nodes", "averages"))
        return where.points if at == "nodes" else where.centroids
    if at is not None:
        raise ValueError("at needs a Mesh.")
    return coordinates(where, "where")


def stream(
    result: Expansion | Sampler,
    where: Mesh | ArrayLike,
    at: str | None,
    order: int | None,
    make_batches: Callable[[int], Batches],
) -> Stream:
    """The samples in pieces. `make_batches` takes the default size of a batch."""
    points = output_points(where, at)
    if isinstance(result, Sampler):
        if (count := shape_of(result)[0]) != len(points):
            raise ValueError(
                f"The sampler is for {count:,} points, and there are {len(points):,}. Pass the "
                "same `where` and `at` that it was made for."
            )
        batches = make_batches(batch_size_of(result))
        drawn = with_layers(result) if layer_names(result) else result
        return Stream(_pieces(drawn, batches, 0, count), len(batches), batches)
    quadrature_points = points[:, None]
    weights = None
    if at == "averages" and isinstance(where, Mesh):
        quadrature_points, weights = cell_rule(result, where, order)
    values_per_cell = quadrature_points.shape[1] * result.field.components
    max_size = max(device_block_size(CHUNK_NUMBERS) // (values_per_cell * result.terms), 1)
    chunk_count = ceil_div(len(points), max_size)
    chunk_size = ceil_div(len(points), chunk_count)
    batch_size = default_batch(max(chunk_size * values_per_cell, result.terms), SHARED_PASS)
    batches = make_batches(batch_size)
    pieces = _expansion_pieces(result, quadrature_points, weights, chunk_size, batches)
    return Stream(pieces, chunk_count * len(batches), batches)


def _pieces(field_map: FieldMap, batches: Batches, first: int, stop: int) -> Iterator[Piece]:
    """The pieces for the points from `first` to `stop`. The map may have more, as padding."""
    for k, samples in enumerate(batches.fields(evaluator_of(field_map))):
        yield k * batches.size, first, np.asarray(samples)[:, : stop - first]


def _expansion_pieces(
    expansion: Expansion,
    points: np.ndarray,
    weights: np.ndarray | None,
    chunk: int,
    batches: Batches,
) -> Iterator[Piece]:
    """Each chunk's basis is computed once. All chunks have one size, and so one compilation."""
    for first in range(0, len(points), chunk):
        index = np.minimum(np.arange(first, first + chunk), len(points) - 1)
        bound = expansion.at(points[index].reshape(-1, points.shape[-1]))
        if weights is not None:
            bound = averaged(bound, weights[index])
        yield from _pieces(bound, batches, first, len(points))
