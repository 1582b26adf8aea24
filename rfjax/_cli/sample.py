"""`rfjax sample`."""

import argparse
import hashlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import Progress

from .._checks import as_count
from .._domains.mesh import Mesh
from .._expansions.expansion import Expansion
from .._io.sample_files import Run, Tile, check_destination, write_samples
from .._sampling.designs import Batches, as_key
from .._sampling.maps import BATCH_NUMBERS
from .._version import __version__
from .display import print_expansion
from .site import Site, expand, protect_inputs, read_site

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

    expansion = expand(site)
    print_expansion(site, expansion)
    built = time.perf_counter()

    inside, weights = points[:, None], None
    if mesh is not None and arguments.at == "averages":
        inside, weights = mesh._gauss(as_count("--order", arguments.order))
    each = inside.shape[1] * len(names)
    chunks = -(-len(points) // max(CHUNK_NUMBERS // (each * expansion.terms), 1))
    chunk = -(-len(points) // chunks)
    size = max(BATCH_NUMBERS // max(chunk * each, expansion.terms), 1)
    size = size if arguments.batch_size is None else as_count("--batch-size", arguments.batch_size)
    batches = Batches(key, count, expansion.terms, arguments.design, size)

    def variables() -> Iterator[np.ndarray]:
        return (np.asarray(xi)[:rows] for xi, rows in batches)

    record = _record(arguments, site, expansion)
    output = Run(
        count, points, names, mesh, arguments.at == "nodes", expansion.terms, variables, record
    )
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        tiles = _tiles(expansion, inside, weights, chunk, batches)
        write_samples(
            arguments.out,
            output,
            progress.track(tiles, chunks * len(batches), description="sampling"),
        )
    print(f"wrote {arguments.out}: {count:,} samples at {len(points):,} points")
    sampling = time.perf_counter() - built
    print(f"time: {built - started:.1f} s to discretize, {sampling:.1f} s to sample")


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


def _record(arguments: argparse.Namespace, site: Site, expansion: Expansion) -> dict[str, Any]:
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
        "terms": expansion.terms,
        "names": expansion.field.names,
        "model": site.model.text,
        "inputs": {name: digest(path) for name in INPUTS if (path := getattr(arguments, name))},
    }
