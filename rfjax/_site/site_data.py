"""A site's table: reading it for a model, and naming its lines in errors."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from .._domains.mesh import Mesh
from .._formats.models.model import Model
from .._formats.tables.table import Table, read_table
from .._formats.tables.table_cells import Layout
from .._gaussian.readings.observations import DataError
from .._utils.progress import announce
from . import layer_rows
from .data_checks import check_units
from .section import Section


def read_data(path: Path, model: Model, layout: Layout, dimension: int | None) -> Table:
    announce_reading(path)
    table = read_table(path, model.field.names, layout, dimension, [layer_rows.COLUMN])
    for layer in model.layers:
        check_units(table, layer)
    return table


def announce_reading(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > 5e6:
        announce(f"reading {path}, {size / 1e6:,.0f} MB")


@contextlib.contextmanager
def by_line(tables: Mapping[str | None, Table | None]) -> Iterator[None]:
    """Restate a fault in rows of a layer's data with the file's line numbers."""
    try:
        yield
    except DataError as error:
        table = tables.get(getattr(error, "layer", None))
        raise (error if table is None else table.restated(error)) from None


def rows_by_layer(
    table: Table,
    model: Model,
    mesh: Mesh | None,
    region: str | None,
    section: Section | None = None,
) -> dict[str | None, Table | None]:
    """The rows of each layer."""
    if model.strata:
        return dict(zip(model.strata, layer_rows.by_layer(table, model.strata, None)))
    if model.regions:
        tables = layer_rows.by_layer(table, model.regions, mesh, section)
        return dict(zip(model.regions, tables))
    if region is not None:
        return {None: layer_rows.in_region(table, region, mesh, section)}
    return {None: table}
