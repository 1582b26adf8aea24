"""From the files named on the command line to an expansion."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import as_choice, show, warn
from .._domains.base import as_domain
from .._domains.box import Box
from .._domains.cover import bounds, default_size, spread
from .._domains.mesh import Mesh
from .._expansions import elementwise, series
from .._expansions.correlated import correlated
from .._expansions.discretize import discretize
from .._expansions.expansion import Expansion
from .._fields.field import RandomField
from .._fields.observations import DataError, Observations
from .._io.model import Model, read_model
from .._io.tables import Layout, Table, read_table
from .._limits import require_readable
from .._points import coordinates


@dataclasses.dataclass(frozen=True)
class Site:
    model: Model
    domain: Any  # a Mesh, or an array of points
    table: Table | None = None


def layout(arguments: argparse.Namespace) -> Layout:
    if bad := [pair for pair in arguments.column if "=" not in pair]:
        raise ValueError(f"--column takes NAME=COLUMN, got {bad[0]!r}.")
    pairs = (pair.split("=", 1) for pair in arguments.column)
    columns = {name.strip(): column.strip() for name, column in pairs}
    axes = arguments.coordinates and [axis.strip() for axis in arguments.coordinates.split(",")]
    return Layout(axes, columns, arguments.decimal, arguments.missing, arguments.sheet)


def protect_inputs(arguments: argparse.Namespace, output: Path | None, *names: str) -> None:
    for source in filter(None, (getattr(arguments, name) for name in names)):
        if output and output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is also an input, and would be lost. Choose another name.")


@contextlib.contextmanager
def by_line(table: Table | None) -> Iterator[None]:
    """Restate a fault in rows of the data with the file's line numbers."""
    try:
        yield
    except DataError as error:
        raise (error if table is None else table.restated(error)) from None


def read_site(arguments: argparse.Namespace) -> Site:
    model = read_model(arguments.model)
    if arguments.mesh:
        domain: Any = Mesh.read(arguments.mesh)
        domain = domain if arguments.region is None else domain.region(arguments.region)
    elif arguments.region is not None:
        raise ValueError("--region needs --mesh.")
    else:
        domain = _read_points(arguments, model.field.kernel.dimension)
    if not arguments.observations:
        return Site(model, domain)
    lower, upper = bounds(as_domain(domain))
    table = read_table(arguments.observations, model.field.names, layout(arguments), len(lower))
    reach = 10 * (upper - lower).max() or np.inf
    if not ((table.points > lower - reach) & (table.points < upper + reach)).all(axis=1).any():
        warn(
            f"All observations are far from the domain, {show(lower)} to {show(upper)}. "
            "Check that both use the same coordinates and units."
        )
    return Site(model, domain, table)


def _read_points(arguments: argparse.Namespace, dimension: int | None) -> np.ndarray:
    path = require_readable(arguments.points, "points")
    if path.suffix.lower() == ".npy":
        try:
            return coordinates(np.load(path), str(path))
        except (ValueError, EOFError) as error:
            raise ValueError(f"Cannot read the points {path}: {error}") from None
    options = layout(arguments)
    if arguments.observations:  # the flags then describe that table, and this one only if they fit
        with contextlib.suppress(ValueError):
            return read_table(path, (), options, dimension).points
        options = Layout(decimal=options.decimal)
    return read_table(path, (), options, dimension).points


def expand(site: Site) -> Expansion:
    """The expansion that the model file asks for, given the observations if there are any."""
    model, options = site.model, dict(site.model.discretization)
    rescale = options.pop("rescale")
    unknown_mean = model.conditioning.get("unknown_mean", False)
    with by_line(site.table):
        data = site.table and Observations(site.table.points, site.table.values, model.noise)
        first = data is not None and model.conditioning["method"] == "field"
        field = (
            model.field.condition(data, unknown_mean=unknown_mean)
            if data and first
            else model.field
        )
        expansion = _discretize(field, site.domain, **options)
        if rescale != "none":
            expansion = expansion.rescaled(pointwise=rescale == "pointwise")
        return (
            expansion.condition(data, unknown_mean=unknown_mean)
            if data and not first
            else expansion
        )


def _discretize(field: RandomField, domain: Any, method: str, **options: Any) -> Expansion:
    if method == "auto":
        return discretize(field, domain, **options)
    if method in ("midpoint", "shape_function", "spatial_average"):
        elements = Box(*bounds(as_domain(domain))) if "cells" in options else domain
        if not isinstance(elements, Box | Mesh):
            raise ValueError(f"method {method!r} needs --mesh, or cells in [discretization].")
        return getattr(elementwise, method)(field, elements, **options)
    gridded = "nodes" in options and (method != "karhunen_loeve" or not isinstance(domain, Mesh))
    if gridded or "margin" in options or options.get("rule") == "exact":
        domain = Box(*bounds(as_domain(domain))).enlarged(options.pop("margin", 0))
    if method == "karhunen_loeve":
        return series.karhunen_loeve(field, domain, **options)

    counts, region = options.pop("nodes", None), as_domain(domain)
    size = default_size(len(bounds(region)[0]), np.max(options.get("terms", 1)))
    if as_choice("basis", options.pop("basis", "eole"), ("eole", "karhunen_loeve")) != "eole":
        nodes = region if counts is None else domain.quadrature(counts)
    elif counts is not None:
        nodes = domain.grid(counts)
    elif isinstance(domain, Box):
        nodes = spread(domain, size).points
    else:
        nodes = domain.quadrature(rule="trapezoid").points if isinstance(domain, Mesh) else domain
    function: Any = {"eole": series.eole, "ole": elementwise.ole, "correlated": correlated}[method]
    return function(field, nodes, **options)
