"""From the files named on the command line to a model, a domain and data."""

import argparse
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._domains.cover import bounds
from .._domains.layers import partition
from .._domains.mesh import Mesh, cells_of
from .._fields.field import RandomField
from .._fields.observations import DataError, Observations
from .._io import strata
from .._io.model import Layer, Model, read_model
from .._io.tables import Layout, Table, read_table
from .._limits import require_readable
from .._messages import announce, in_layer, show, warn
from .._methods.choice import Choice, choose_method
from .._points import coordinates

INPUTS = ("model", "mesh", "points", "observations")
ID_COLUMNS = (
    *("id", "label", "element", "node", "element_id", "node_id", "point_id", "cell_id"),
    *("name", "point"),
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclasses.dataclass(frozen=True)
class Site:
    model: Model
    domain: Any  # a Mesh, or an array of points
    tables: Mapping[str | None, Table | None] = dataclasses.field(default_factory=dict)  # by layer
    labels: np.ndarray | None = None  # of points from a table

    def conditional(self, layer: Layer) -> RandomField:
        """The layer's field, given its observations if it has any."""
        if (table := self.tables.get(layer.region)) is None:
            return layer.field
        with in_layer(layer.region):
            data = Observations(table.points, table.values, layer.noise)
            unknown_mean = layer.conditioning.get("unknown_mean", False)
            return layer.field.condition(data, unknown_mean=unknown_mean)

    def choice(self, **places: Any) -> Choice:
        layers, options = self.model.layers, self.model.discretization
        with by_line(self.tables):
            fields = dict(zip(self.model.regions, map(self.conditional, layers)))
            route = layers[0].conditioning["method"]
            field = fields or self.conditional(layers[0])
            return choose_method(field, self.domain, conditioning=route, **places, **options)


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


@contextlib.contextmanager
def by_line(tables: Mapping[str | None, Table | None]) -> Iterator[None]:
    """Restate a fault in rows of a layer's data with the file's line numbers."""
    try:
        yield
    except DataError as error:
        table = tables.get(getattr(error, "layer", None))
        raise (error if table is None else table.restated(error)) from None


def read_site(arguments: argparse.Namespace) -> Site:
    model = read_model(arguments.model)
    mesh, labels = read_mesh(arguments, model), None
    if mesh is None:
        if model.regions:
            raise ValueError("A model with layers needs --mesh, whose regions they are.")
        domain, labels = _read_points(arguments, model.field.kernel.dimension)
    elif arguments.region is None:
        domain = mesh
    else:
        model, domain = only_region(model, mesh, arguments.region), mesh.region(arguments.region)
    if not arguments.observations:
        return Site(model, domain, labels=labels)
    lower, upper = bounds(as_domain(domain))
    table = read_data(arguments, model, len(lower))
    reach = 10 * (upper - lower).max() or np.inf
    if not ((table.points > lower - reach) & (table.points < upper + reach)).all(axis=1).any():
        warn(
            f"All observations are far from the domain, {show(lower)} to {show(upper)}. "
            "Check that both use the same coordinates and units."
        )
    return Site(model, domain, shared_out(table, model, mesh, arguments.region), labels)


def read_mesh(arguments: argparse.Namespace, model: Model) -> Mesh | None:
    if not arguments.mesh:
        if arguments.region is not None:
            raise ValueError("--region needs --mesh.")
        return None
    _announce_reading(arguments.mesh)
    mesh = Mesh.read(arguments.mesh)
    if model.regions and arguments.region is None:
        partition(mesh, model.regions)
    return mesh


def only_region(model: Model, mesh: Mesh, region: str) -> Model:
    """Of a model with layers, the one that holds the region, as a model by itself."""
    if not model.regions:
        return model
    cells = cells_of(mesh, region)
    for name, layer in zip(model.regions, model.layers):
        if np.isin(cells, cells_of(mesh, name)).all():
            options = model.discretization | {"method": "full"}
            return Model(
                model.text, layer.document, (dataclasses.replace(layer, region=None),), options
            )
    raise ValueError(f"The region {region!r} is not within one of the layers {model.regions}.")


def read_data(arguments: argparse.Namespace, model: Model, dimension: int | None) -> Table:
    _announce_reading(path := arguments.observations)
    return read_table(path, model.field.names, layout(arguments), dimension, [strata.COLUMN])


def shared_out(
    table: Table, model: Model, mesh: Mesh | None, region: str | None
) -> dict[str | None, Table | None]:
    """The rows of each layer."""
    if model.regions:
        return dict(zip(model.regions, strata.by_layer(table, model.regions, mesh)))
    if region is not None and mesh is not None:
        return {None: strata.in_region(table, region, mesh)}
    return {None: table}


def _announce_reading(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > 5e6:
        announce(f"reading {path}, {size / 1e6:,.0f} MB")


def _read_points(arguments: argparse.Namespace, dimension: int | None) -> tuple[Any, Any]:
    """The points, and their ids if they have some."""
    path = require_readable(arguments.points, "points")
    if path.suffix.lower() == ".npy":
        try:
            return coordinates(np.load(path), str(path)), None
        except (ValueError, EOFError) as error:
            raise ValueError(f"Cannot read the points {path}: {error}") from None
    options, table = layout(arguments), None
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
