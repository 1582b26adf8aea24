"""A model file with its domain and its data, and the sampler that they make."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._domains.mesh import Mesh, cells_of
from .._domains.node_selection import bounds
from .._fields.field import RandomField
from .._fields.strata import Strata
from .._fields.uncertain import UncertainField
from .._formats.models.model import Layer, Model, read_model
from .._formats.models.posterior_toml import data_digest, read_posterior
from .._formats.models.schema import PARAMETERS
from .._formats.tables.table import Table
from .._formats.tables.table_cells import Layout
from .._samplers.base import Sampler
from .._samplers.choose_method import Choice, choose_method
from .._samplers.expansion_as_sampler import as_sampler
from .._samplers.outputs import with_outputs
from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice, expect
from .._utils.messages import in_layer, warn
from .._utils.modules import replace
from .._utils.points import coordinates as as_coordinates
from .boundaries import bounds_by_bottom
from .data_checks import check_extrapolation, check_position, check_values
from .section import Section
from .site_data import by_line, read_data, rows_by_layer


@dataclasses.dataclass(frozen=True)
class Site:
    model: Model
    domain: Any  # a Mesh, or an array of points
    tables: Mapping[str | None, Table | None] = dataclasses.field(default_factory=dict)  # by layer
    labels: np.ndarray | None = None  # of points from a table
    parameters: str = "posterior"
    # With a section, `domain` stands upright in space, and `flat` is the same in its own two axes.
    section: Section | None = None
    flat: Any = None
    region: str | None = None  # the part of its mesh that `domain` is
    boundaries: Mapping[str | None, Table | None] = dataclasses.field(default_factory=dict)

    @property
    def own_domain(self) -> Any:
        """The domain in the coordinates of its file."""
        return self.domain if self.section is None else self.flat

    def why_known(self, layer: Layer) -> str | None:
        """Why the layer's parameters are taken as known, or None if they follow its posterior."""
        if self.parameters == "fixed":
            return "that was asked for"
        if layer.parameters == "fixed":
            return "the model file says so"
        return None if layer.parameters else "the model has no posterior, which rfjax fit adds"

    def table(self, layer: Layer) -> Table | None:
        """A layer's rows, or the holes' bounds on a bottom."""
        return (self.boundaries if layer.is_bottom else self.tables).get(layer.region)

    def field(self, layer: Layer) -> RandomField | UncertainField:
        """The field of a layer or a bottom, given its observations if it has any."""
        table = self.table(layer)
        unknown_mean = layer.conditioning.get("unknown_mean", False)
        with in_layer(layer.region):
            if self.why_known(layer) is None:
                return _uncertain(layer, table, unknown_mean)
            if table is None:
                return layer.field
            return layer.field.condition(layer.observations(table), unknown_mean=unknown_mean)

    def whole(self) -> Any:
        """What `rf.sampler` takes: one field, a dict of them, or strata."""
        return _assembled(self.model, self.field)

    def choice(self, **places: Any) -> Choice:
        """The expansion or sampler for the components, without the outputs."""
        route = self.model.layers[0].conditioning["method"]
        options = self.model.discretization
        with by_line({**self.tables, **self.boundaries}):
            return choose_method(self.whole(), self.domain, conditioning=route, **places, **options)

    def with_outputs(self, result: Any, at: str | None = None, order: int | None = None) -> Any:
        """The result with the model's outputs. A sampler also gets its region's own variables."""
        is_part = self.region is not None and isinstance(result, Sampler)
        if not (self.model.layers[0].outputs or is_part):
            return result
        sampler = as_sampler(result, self.domain, at, order)
        return with_outputs(sampler, [layer.outputs for layer in self.model.layers], self.region)


def _assembled(model: Model, field_of: Callable[[Layer], Any]) -> Any:
    fields = list(map(field_of, model.layers))
    if not model.strata:
        return dict(zip(model.regions, fields)) or fields[0]
    bottoms = [field_of(x) if isinstance(x, Layer) else x for x in model.bottoms]
    return Strata(dict(zip(model.strata, fields)), bottoms)


def _uncertain(layer: Layer, table: Table | None, unknown_mean: Any) -> UncertainField:
    field = read_posterior(layer)
    if table is None:
        return field
    if (layer.posterior or {}).get("for_data") != data_digest(table):
        warn(
            f"The data of {table.path} are not those that the posterior was found from, so its "
            "parameters may not suit them. Run rfjax fit again with the same options and mesh, on "
            "this table."
        )
    data = layer.observations(table, 1.0 * (np.asarray(field.centre.noise) > 0))
    return replace(field, observations=data, unknown_mean=unknown_mean)


def read_field(
    path: str | os.PathLike[str], *, parameters: str = "posterior"
) -> RandomField | dict[str, RandomField] | Strata:
    """Read the field of a model file.

    It has the file's values. If `rfjax fit` wrote the file, the field also carries its posterior:
    through `condition`, into `rf.sampler` and `rf.cross_validate`. Data that have no noise, or the
    file's, then get the posterior's. What cannot carry a posterior, such as an expansion, refuses.

    Args:
        path: The model file, in TOML.
        parameters: "posterior" keeps the file's posterior where it has one. "fixed" takes the
            file's values as known.

    Returns:
        The field or, if the file has layers, a dict of one for each region; or `Strata`. No
        field has its data: `read_sampler` conditions all of them, and the bottoms, on a table.

    Raises:
        ValueError: If the file cannot be read, or its posterior is damaged or is of other values.
            The message names the key.

    Example:
        >>> import rfjax as rf
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> _ = (folder / "soil.toml").write_text('''
        ... correlation = { kernel = "exponential", length = 2.0 }
        ... component = [{ name = "su", distribution = "lognormal", mean = 40, std = 10 }]
        ... ''')
        >>> rf.read_field(folder / "soil.toml").names
        ('su',)
    """
    as_choice("parameters", parameters, PARAMETERS)

    def field(layer: Layer) -> RandomField:
        with in_layer(layer.region):
            is_uncertain = parameters == layer.parameters == "posterior"
            return replace(layer.field, _posterior=read_posterior(layer) if is_uncertain else None)

    return _assembled(read_model(path), field)


def read_sampler(
    model: str | os.PathLike[str],
    where: Mesh | ArrayLike | str | os.PathLike[str],
    observations: str | os.PathLike[str] | None = None,
    *,
    parameters: str = "posterior",
    region: str | None = None,
    at: str | None = None,
    cell_order: int | None = None,
    section: Sequence[float] | None = None,
    coordinates: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Sampler:
    """The sampler that `rfjax sample` would use, with the model's layers, posterior and outputs.

    For a seed it gives that command's samples, if JAX has the same precision.

    Args:
        model: The path of a model file.
        where: A `Mesh`, the path of a mesh, or points `(P, d)`.
        observations: The path of a table to condition on.
        parameters: "posterior" uses the file's posterior where it has one. "fixed" takes the
            file's values as known.
        region: The one region of the mesh to sample. A seed then gives variables that depend on
            its name, so two regions are independent. They are not those of `rf.draw`.
        at: On a mesh, "cells" (the default), "nodes" or "averages".
        cell_order: The Gauss points per axis for averages. By default, as many as they take.
        section: `(E1, N1, E2, N2)`, for a 2-D `where` and a 3-D model and data. It then stands
            upright on the line through these two points, with its x measured from the first.
        coordinates: The table's columns to use in place of x, y and z.
        columns: The table's column for a component, by that component's name.
        decimal: "." or ",", if the table does not show which it uses.
        missing: Further values in the table that mean not measured, such as "-999".
        sheet: The sheet of a workbook.
        encoding: The code page of a table or a mesh that is not Unicode, such as "cp1251".

    Returns:
        A `Sampler`. The last axis of its values has the components, and then any outputs.

    Raises:
        ValueError: If a file cannot be read, or the files do not suit each other.

    Example:
        >>> import pathlib, tempfile
        >>> import rfjax as rf
        >>> path = pathlib.Path(tempfile.mkdtemp(), "soil.toml")
        >>> _ = path.write_text('''
        ... correlation = { kernel = "exponential", length = 2.0 }
        ... component = [{ name = "qc", distribution = "lognormal", mean = 1.2, std = 0.3 }]
        ... output = [{ name = "su", of = "qc", factor = 67.0 }]
        ... ''')
        >>> rf.read_sampler(path, [0.0, 1.0, 5.0]).sample(0, count=10).shape
        (10, 3, 2)
    """
    as_choice("parameters", parameters, PARAMETERS)
    read = read_model(model)
    if isinstance(where, str | os.PathLike):
        where = Mesh.read(where, encoding=encoding)
    if observations is not None:
        expect("observations", observations, str | os.PathLike, "the path of a table")
    domain = where if isinstance(where, Mesh) else as_coordinates(where, "where")
    layout = Layout(coordinates, columns, decimal, missing, sheet, encoding)
    path = None if observations is None else Path(observations)
    site = site_of(
        read, domain, region, path, layout, None if section is None else Section.of(section)
    )
    site = dataclasses.replace(site, parameters=parameters)
    result = site.choice(at=at, cell_order=cell_order).result
    return site.with_outputs(as_sampler(result, site.domain, at, cell_order))


def site_of(
    model: Model,
    where: Any,
    region: str | None,
    observations: Path | None,
    layout: Layout,
    section: Section | None = None,
) -> Site:
    """`where` is a mesh or points."""
    mesh = where if isinstance(where, Mesh) else None
    if mesh is None and (model.regions or region is not None):
        what = "A model with layers" if model.regions else "A region"
        raise ValueError(f"{what} needs a mesh with named regions, and not points.")
    if mesh is not None and region is not None:
        model = only_region(model, mesh, region)
        where = mesh.region(region)
    site = Site(model, where, region=region)
    if section is not None:
        section.check_model(model.field.kernel.dimension)
        site = Site(model, section.upright(where), section=section, flat=where, region=region)
    lower, upper = bounds(as_domain(site.domain))
    if model.field.kernel.dimension == 3 and len(lower) == 2:
        raise ValueError(
            "The model has 3 axes, and the mesh or the points have 2. If they are a vertical "
            "section, say where it stands with --section E1,N1,E2,N2 (in Python, section=)."
        )
    if observations is None:
        return site
    table = read_data(observations, model, layout, len(lower))
    check_position(table, lower, upper)
    tables = rows_by_layer(table, model, mesh, region, section)
    site = dataclasses.replace(site, tables=tables, boundaries=bounds_by_bottom(table, model))
    for k, layer in enumerate(model.layers):
        if (own := tables[layer.region]) is not None:
            with in_layer(layer.region):
                check_values(own, layer)
                if len(extent := _extent(site, k)):
                    check_extrapolation(own, layer, extent)
    return site


def _extent(site: Site, k: int) -> np.ndarray:
    """The points of the domain in layer k. Of strata, those between the levels that holes show."""
    if site.model.regions:
        return site.domain.region(site.model.regions[k]).points
    points = site.domain.points if isinstance(site.domain, Mesh) else site.domain

    def levels(bottom: Layer | float) -> Any:
        if not isinstance(bottom, Layer):
            return bottom
        return np.nan if (table := site.table(bottom)) is None else table.values

    limits = [np.inf, *map(levels, site.model.bottoms), -np.inf]
    return points[(points[:, -1] <= np.max(limits[k])) & (points[:, -1] >= np.min(limits[k + 1]))]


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
