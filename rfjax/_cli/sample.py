"""`rfjax sample`."""

import argparse
import hashlib
import time
from pathlib import Path

import numpy as np

from .._domains.mesh import Mesh
from .._fields.designs.draw import as_key, check_first, named_key
from .._formats.samples.template import check_against_mesh
from .._formats.samples.write_samples import labels_of, planned, write_samples
from .._samplers.base import Sampler
from .._samplers.expansion_as_sampler import as_sampler
from .._samplers.streaming import output_points
from .._utils.checks import as_count
from .._utils.limits import require_readable
from .._utils.messages import warn
from .._utils.progress import tracked
from .._utils.text import Decoder
from .display import summary
from .inputs import INPUTS, protect_inputs, read_site
from .recording import recording_warnings
from .sample_statistics import SampleStatistics

READ = (*INPUTS, "template")


def run(arguments: argparse.Namespace) -> None:
    with recording_warnings() as warned:
        _sample(arguments, warned)


def _sample(arguments: argparse.Namespace, warned: list[str]) -> None:
    """`warned` grows with each warning, and goes into the record of the run."""
    started = time.perf_counter()
    count = as_count("--count", arguments.count)
    first = check_first(as_count("--first", arguments.first, 0), count, arguments.design)
    as_key(arguments.seed)
    protect_inputs(arguments, arguments.out, *READ)
    template = _read_template(arguments.template) if arguments.template else None
    site = read_site(arguments)
    if arguments.at and not isinstance(site.domain, Mesh):
        raise ValueError("--at needs --mesh.")
    points = output_points(site.own_domain, arguments.at)
    names = site.model.names
    labels = labels_of(site.domain, arguments.at) if site.labels is None else site.labels
    numbers = range(first, first + count)
    target = planned(arguments.out, numbers, template, names, points, labels, site.model.strata)
    protect_inputs(arguments, target.record, *READ)
    if target.series and target.record.parent.exists():
        for path in filter(Path.exists, map(target.file, target.numbers)):
            protect_inputs(arguments, path, *READ)
    order = None if arguments.order is None else as_count("--order", arguments.order)
    size = None if arguments.batch_size is None else as_count("--batch-size", arguments.batch_size)
    if target.template and isinstance(site.own_domain, Mesh):
        check_against_mesh(target.template, site.own_domain, arguments.at)
    if target.template and "label" in target.template.names:
        _check_labels(labels)

    choice = site.choice(at=arguments.at, cell_order=order)
    print(summary(site, choice, arguments.verbose))
    result = choice.result
    if site.section is not None:  # It is computed in space, and written in the mesh's own axes.
        result = as_sampler(result, site.domain, arguments.at, order)
    result = site.with_outputs(result, arguments.at, order)
    # A sampler knows its region. An expansion does not, so it gets the region's key.
    key = arguments.seed if isinstance(result, Sampler) else named_key(arguments.seed, site.region)
    built = time.perf_counter()
    inputs = {name: _digest(path) for name in READ if (path := getattr(arguments, name))}
    facts = {
        "seed": arguments.seed,
        "arguments": arguments.argv,
        "model": site.model.text,
        "inputs": inputs,
    }
    statistics = SampleStatistics(site, arguments.at)
    write_samples(
        arguments.out,
        result,
        site.own_domain,
        key,
        count,
        arguments.design,
        first=first,
        template=template,
        labels=labels,
        at=arguments.at,
        cell_order=order,
        batch_size=size,
        record=facts | {"warnings": list(dict.fromkeys(warned))},
        progress=lambda pieces, length: tracked(statistics.recorded(pieces), length),
    )
    print(f"wrote {arguments.out}: {count:,} samples at {len(points):,} points")
    if arguments.verbose:
        sampling = time.perf_counter() - built
        print(f"time: {built - started:.1f} s to prepare, {sampling:.1f} s to sample")
    statistics.print()


def _read_template(path: Path) -> str:
    """Bytes of a legacy code page go through as they are."""
    raw = require_readable(path, "template").read_bytes()
    decode = Decoder()
    text = decode(raw, path)
    return raw.decode(errors="surrogateescape") if decode.code_page else text


def _check_labels(labels: np.ndarray | None) -> None:
    if labels is None or np.array_equal(labels, np.arange(len(labels))):
        warn("{label} counts from 0, in the input's order. Check that your solver does too.")


def _digest(path: Path) -> dict[str, str]:
    with open(path, "rb") as file:
        return {"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
