"""From the files named on the command line to a model, a domain and data."""

import argparse
import contextlib
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.layers import partition
from .._domains.mesh import Mesh
from .._formats.models.model import Model, read_model
from .._formats.tables.table import read_table
from .._formats.tables.table_cells import Layout
from .._site.ground import ground_around
from .._site.section import Section
from .._site.site import Site, site_of
from .._site.site_data import announce_reading, read_data
from .._utils.limits import require_readable
from .._utils.messages import silenced
from .._utils.points import coordinates

INPUTS = ("model", "mesh", "points", "observations")
ID_COLUMNS = (
    *("id", "label", "element", "node", "element_id", "node_id", "point_id", "cell_id"),
    *("name", "point"),
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def layout(arguments: argparse.Namespace) -> Layout:
    columns = {}
    for text in arguments.column:
        name, equals, column = text.partition("=")
        if not equals:  # a header, whose unit is no part of the name
            name = re.sub(r"\s*[(\[].*", "", text)
            column = text
        columns[name.strip()] = column.strip()
    axes = None
    if arguments.coordinates:
        axes = [axis.strip() for axis in arguments.coordinates.split(",")]
    return Layout(
        axes, columns, arguments.decimal, arguments.missing, arguments.sheet, arguments.encoding
    )


def section_of(arguments: argparse.Namespace) -> Section | None:
    return None if arguments.section is None else Section.of(arguments.section.split(","))


def protect_inputs(arguments: argparse.Namespace, output: Path | None, *names: str) -> None:
    protect(output, filter(None, (getattr(arguments, name) for name in names)))


def protect(output: Path | None, sources: Iterable[Path]) -> None:
    for source in sources:
        if output and output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is also an input, and would be lost. Choose another name.")


def read_site(arguments: argparse.Namespace) -> Site:
    model = read_model(arguments.model)
    section = section_of(arguments)
    where: Any = read_mesh(arguments, model)
    labels = None
    if where is None:
        if arguments.region is not None:
            raise ValueError("--region needs --mesh.")
        if model.regions:
            raise ValueError("A model with layers needs --mesh, whose regions they are.")
    if where is None and arguments.points is None:
        where, section = _ground(arguments, model, section)
    elif where is None:
        where, labels = _read_points(arguments, 2 if section else model.field.kernel.dimension)
    site = site_of(
        model, where, arguments.region, arguments.observations, layout(arguments), section
    )
    return dataclasses.replace(site, labels=labels, parameters=arguments.parameters)


def _ground(
    arguments: argparse.Namespace, model: Model, section: Section | None
) -> tuple[Mesh, Section | None]:
    if arguments.observations is None:
        raise ValueError(
            "Say where the field is wanted: with --mesh or --points, or with --observations for "
            "the ground around its holes."
        )
    dimension = 3 if section else model.field.kernel.dimension
    with silenced():  # It is read again with the site.
        table = read_data(arguments.observations, model, layout(arguments), dimension)
    return ground_around(table, section)


def read_mesh(arguments: argparse.Namespace, model: Model | None) -> Mesh | None:
    if not arguments.mesh:
        return None
    announce_reading(arguments.mesh)
    mesh = Mesh.read(arguments.mesh, encoding=arguments.encoding)
    if model is not None and model.regions and arguments.region is None:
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
        options = Layout(decimal=options.decimal, encoding=options.encoding)
    table = table or read_table(path, (), options, dimension, columns)
    if table.tags is None and arguments.id:
        raise ValueError(f"{path} has no column {arguments.id!r} for --id.{table.hint}")
    if table.tags is not None and all(map(_INTEGER.fullmatch, table.tags)):
        return table.points, table.tags.astype(np.int64)
    return table.points, table.tags
