"""`rfjax sample`."""

import argparse
import hashlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._checks import as_count
from .._domains.mesh import Mesh
from .._expansions.expansion import Expansion
from .._io.sample_files import Run, Tile, check_destination, write_samples
from .._progress import announce
from .._samplers.sampler import Sampler
from .._sampling.designs import Batches, as_key
from .._sampling.maps import BATCH_NUMBERS
from .._version import __version__
from .display import print_choice
from .method import choose
from .progress import tracked
from .site import Site, protect_inputs, read_site

INPUTS = ("model", "mesh", "points", "observations")
CHUNK_NUMBERS = 2**23  # the basis of one chunk of points: 64 MB


def run(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    count, key = as_count("--count", arguments.count), as_key(arguments.seed)
    protect_inputs(arguments, arguments.out, *INPUTS)
    site = read_site(arguments)
    mesh = site.domain if isinstance(site.domain, Mesh) else None
    if mesh is None and arguments.at:
        raise ValueError("--at needs --mesh.")
    points = (
        site.domain if mesh is None else mesh.points if arguments.at == "nodes" else mesh.centroids
    )
    names = site.model.field.names
    check_destination(arguments.out, (count, len(points), len(names)))

    order = None if arguments.order is None else as_count("--order", arguments.order)
    size = None if arguments.batch_size is None else as_count("--batch-size", arguments.batch_size)
    choice = choose(site, arguments.at, order)
    print_choice(site, choice)
    result, built = choice.result, time.perf_counter()
    check_destination(arguments.out, (count, len(points), len(names)), result.terms)

    if isinstance(result, Sampler):
        batches = result._variables(key, count, arguments.design, size)
        tiles, chunks = _whole_samples(result, batches), 1
    else:
        inside, weights = points[:, None], None
        if mesh is not None and arguments.at == "averages":
            inside, weights = mesh._gauss(result._gauss_order(mesh, order))
        each = inside.shape[1] * len(names)
        chunks = -(-len(points) // max(CHUNK_NUMBERS // (each * result.terms), 1))
        chunk = -(-len(points) // chunks)
        size = size or max(BATCH_NUMBERS // max(chunk * each, result.terms), 1)
        batches = Batches(key, count, result.terms, arguments.design, size)
        tiles = _tiles(result, inside, weights, chunk, batches)

    def variables() -> Iterator[np.ndarray]:
        return (np.asarray(xi)[:rows] for xi, rows in batches)

    record = _record(arguments, site, result)
    output = Run(
        count, points, names, mesh, arguments.at == "nodes", result.terms, variables, record
    )
    announce(f"drawing {count:,} samples at {len(points):,} points")
    write_samples(arguments.out, output, tracked(tiles, chunks * len(batches)))
    print(f"wrote {arguments.out}: {count:,} samples at {len(points):,} points")
    sampling = time.perf_counter() - built
    print(f"time: {built - started:.1f} s to discretize, {sampling:.1f} s to sample")


def _whole_samples(sampler: Sampler, batches: Batches) -> Iterator[Tile]:
    for k, (xi, rows) in enumerate(batches):
        yield k * len(xi), 0, np.asarray(sampler._evaluate(xi, None))[:rows]


def _tiles(
    expansion: Expansion,
    points: np.ndarray,
    weights: np.ndarray | None,
    chunk: int,
    batches: Batches,
) -> Iterator[Tile]:
    """Each chunk's basis is computed once. All chunks have one size, and so one compilation."""
    for first in range(0, len(points), chunk):
        index = np.minimum(np.arange(first, first + chunk), len(points) - 1)
        if weights is None:
            kept = expansion.at(points[index, 0])
        else:
            kept = expansion._averaged(points[index], weights[index])
        for k, (xi, rows) in enumerate(batches):
            yield k * len(xi), first, np.asarray(kept(xi))[:rows, : len(points) - first]


def _record(
    arguments: argparse.Namespace, site: Site, result: Expansion | Sampler
) -> dict[str, Any]:
    def digest(path: Path) -> dict[str, str]:
        with open(path, "rb") as file:
            return {"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}

    return {
        "rfjax": __version__,
        "jax": jax.__version__,
        "arguments": arguments.argv,
        "seed": arguments.seed,
        "count": arguments.count,
        "design": arguments.design,
        "method": "full" if isinstance(result, Sampler) else result.report.method,
        "terms": result.terms,
        "names": site.model.field.names,
        "model": site.model.text,
        "inputs": {name: digest(path) for name in INPUTS if (path := getattr(arguments, name))},
    }
