"""From the files named on the command line to a model, a domain and data."""

import argparse
import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.layers import partition
from .._domains.mesh import Mesh
from .._io.model import Model, read_model
from .._io.site import Site, announce_reading, site_of
from .._io.tables import Layout, read_table
from .._utils.limits import require_readable
from .._utils.points import coordinates

INPUTS = ("model", "mesh", "points", "observations")
ID_COLUMNS = (
    *("id", "label", "element", "node", "element_id", "node_id", "point_id", "cell_id"),
    *("name", "point"),
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def layout(arguments: argparse.Namespace) -> Layout:
    if bad := [pair for pair in arguments.column if "=" not in pair]:
        raise ValueError(f"--column takes NAME=COLUMN, got {bad[0]!r}.")
    pairs = (pair.split("=", 1) for pair in arguments.column)
    columns = {name.strip(): column.strip() for name, column in pairs}
    axes = None
    if arguments.coordinates:
        axes = [axis.strip() for axis in arguments.coordinates.split(",")]
    return Layout(axes, columns, arguments.decimal, arguments.missing, arguments.sheet)


def protect_inputs(arguments: argparse.Namespace, output: Path | None, *names: str) -> None:
    for source in filter(None, (getattr(arguments, name) for name in names)):
        if output and output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is also an input, and would be lost. Choose another name.")


def read_site(arguments: argparse.Namespace) -> Site:
    model = read_model(arguments.model)
    where: Any = read_mesh(arguments, model)
    labels = None
    if where is None:
        if model.regions:
            raise ValueError("A model with layers needs --mesh, whose regions they are.")
        where, labels = _read_points(arguments, model.field.kernel.dimension)
    site = site_of(model, where, arguments.region, arguments.observations, layout(arguments))
    return dataclasses.replace(site, labels=labels, parameters=arguments.parameters)


def read_mesh(arguments: argparse.Namespace, model: Model) -> Mesh | None:
    if not arguments.mesh:
        if arguments.region is not None:
            raise ValueError("--region needs --mesh.")
        return None
    announce_reading(arguments.mesh)
    mesh = Mesh.read(arguments.mesh)
    if model.regions and arguments.region is None:
        partition(mesh, model.regions)
    return mesh


def _read_points(arguments: argparse.Namespace, dimension: int | None) -> tuple[Any, Any]:
    """The points, and their ids if they have some."""
    path = require_readable(arguments.points, "points")
    if path.suffix.lower() == ".npy":
        try:
            return coordinates(np.load(path), str(path)), None
        except (ValueError, EOFError) as error:
            raise ValueError(f"Cannot read the points {path}: {error}") from None
    options = layout(arguments)
    table = None
    columns = [arguments.id] if arguments.id else ID_COLUMNS
    if arguments.observations:  # the flags then describe that table, and this one only if they fit
        with contextlib.suppress(ValueError):
            table = read_table(path, (), options, dimension, columns)
        options = Layout(decimal=options.decimal)
    table = table or read_table(path, (), options, dimension, columns)
    if table.tags is None and arguments.id:
        raise ValueError(f"{path} has no column {arguments.id!r} for --id.")
    if table.tags is not None and all(map(_INTEGER.fullmatch, table.tags)):
        return table.points, table.tags.astype(np.int64)
    return table.points, table.tags
