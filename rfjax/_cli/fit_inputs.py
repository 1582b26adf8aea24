"""The model that `rfjax fit` starts from, and the rows of each of its layers and bottoms."""

import argparse

import numpy as np

from .._domains.layers import partition
from .._domains.mesh import Mesh
from .._formats.models.model import Model, read_model
from .._formats.tables.table import Table, read_table
from .._site import layer_rows
from .._site.boundaries import bounds_by_bottom
from .._site.section import Section
from .._site.site_data import announce_reading, read_data, rows_by_layer
from .._site.starting_model import starting_model
from .._site.starting_strata import as_strata, rows_of_strata
from .._utils.arrays import rows_by_name
from .display import print_section
from .inputs import layout, read_mesh, section_of

Tables = dict[str | None, Table | None]


def read_start(arguments: argparse.Namespace) -> tuple[Model, Table, Tables, list[str]]:
    """The model, the whole table, each part's rows, and the choices made for the user."""
    section = section_of(arguments)
    model = None if arguments.model is None else read_model(arguments.model, not arguments.strata)
    has_strata = arguments.strata or (model is not None and model.strata)
    if has_strata and (arguments.mesh or arguments.region):
        raise ValueError(
            "Strata take their layers from the column 'layer', and fit any mesh later. Drop --mesh "
            "and --region."
        )
    mesh = read_mesh(arguments, model)
    dimension = mesh.dimension if mesh else None
    if section is not None:
        section.check_model(model.field.kernel.dimension if model else None)
        if mesh is not None:
            section.upright(mesh)
        dimension = 3
    choices: list[str] = []
    if model is None:
        model, table, tables, choices = _own_start(arguments, mesh, section, dimension)
    else:
        if arguments.region is not None and model.regions:
            raise ValueError("A model with layers is fitted in all of them. Drop --region.")
        dimension = dimension or model.field.kernel.dimension
        table = read_data(arguments.observations, model, layout(arguments), dimension)
        if arguments.strata:
            model, choices = as_strata(model, table)
        tables = rows_by_layer(table, model, mesh, arguments.region, section)
    tables |= bounds_by_bottom(table, model)
    if not any(tables.values()):
        raise ValueError(f"No values of {table.path} are left to fit. Check its coordinates.")
    if section is not None:
        print_section(section, [table])
    return model, table, tables, choices


def _own_start(
    arguments: argparse.Namespace, mesh: Mesh | None, section: Section | None, dimension: int | None
) -> tuple[Model, Table, Tables, list[str]]:
    options = layout(arguments)
    if not (names := list(options.columns or ())):
        raise ValueError("Say what to fit: name a column, as in --column qc, or pass a --model.")
    announce_reading(arguments.observations)
    table = read_table(arguments.observations, names, options, dimension, [layer_rows.COLUMN])
    tables: Tables = {None: table}
    if arguments.strata:
        tables = rows_of_strata(table)
    elif arguments.region is not None:
        tables = {None: layer_rows.in_region(table, arguments.region, mesh, section)}
    elif mesh is not None and len(regions := list(mesh.regions)) > 1:
        try:
            partition(mesh, regions)
        except ValueError as error:
            raise ValueError(
                f"{error} Pass --region, or a --model that names the layers."
            ) from None
        tables = dict(zip(regions, layer_rows.by_layer(table, regions, mesh, section)))
    if empty := [str(region or arguments.region) for region, own in tables.items() if own is None]:
        raise ValueError(
            f"No values of {table.path} lie in {', '.join(empty)}, so nothing can be fitted there. "
            "Check the coordinates, or pass a --model that gives each such layer its values."
        )
    measured = {key: own for key, own in tables.items() if own}
    may_dip = not any("angles" in name for name in arguments.free)
    model, choices = starting_model(measured, names, table, may_dip)
    if arguments.strata:
        model, of_strata = as_strata(model, table)
        choices = of_strata + choices
    elif not (mesh or arguments.region) and len(layer_rows.names_in(table)) > 1:
        choices.append("one model for all layers; --strata fits each, and --region NAME one")
    return model, table, tables, choices


def spaced(table: Table, spacing: float | None) -> Table:
    """The rows that have a component's value nearest to each step down their hole."""
    if spacing is None:
        return table
    kept = []
    for measured in np.isfinite(table.values).T:
        for own in rows_by_name(table.holes[measured]).values():
            rows = np.flatnonzero(measured)[own]
            steps = (table.points[rows, -1].max() - table.points[rows, -1]) / spacing
            order = np.argsort(np.abs(steps - steps.round()).round(6), kind="stable")
            kept += rows[order[np.unique(steps.round()[order], return_index=True)[1]]].tolist()
    return table.take(np.unique(kept))
