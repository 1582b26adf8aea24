"""`rfjax sample`."""

import argparse
import hashlib
import time
from pathlib import Path

from .._checks import as_count
from .._domains.mesh import Mesh
from .._io.sample_files import check_destination, write_samples
from .._methods.tiles import places
from .._sampling.designs import as_key
from .display import print_choice
from .progress import tracked
from .site import protect_inputs, read_site

INPUTS = ("model", "mesh", "points", "observations")


def run(arguments: argparse.Namespace) -> None:
    started, count = time.perf_counter(), as_count("--count", arguments.count)
    as_key(arguments.seed)
    protect_inputs(arguments, arguments.out, *INPUTS)
    site = read_site(arguments)
    if arguments.at and not isinstance(site.domain, Mesh):
        raise ValueError("--at needs --mesh.")
    points = places(site.domain, arguments.at)
    check_destination(arguments.out, (count, len(points), site.model.field.components))
    order = None if arguments.order is None else as_count("--order", arguments.order)
    size = None if arguments.batch_size is None else as_count("--batch-size", arguments.batch_size)

    choice = site.choice(at=arguments.at, cell_order=order)
    print_choice(site, choice)
    built = time.perf_counter()
    inputs = {name: _digest(path) for name in INPUTS if (path := getattr(arguments, name))}
    write_samples(
        arguments.out,
        choice.result,
        site.domain,
        arguments.seed,
        count,
        arguments.design,
        at=arguments.at,
        cell_order=order,
        batch_size=size,
        record={"arguments": arguments.argv, "model": site.model.text, "inputs": inputs},
        progress=tracked,
    )
    print(f"wrote {arguments.out}: {count:,} samples at {len(points):,} points")
    sampling = time.perf_counter() - built
    print(f"time: {built - started:.1f} s to discretize, {sampling:.1f} s to sample")


def _digest(path: Path) -> dict[str, str]:
    with open(path, "rb") as file:
        return {"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
