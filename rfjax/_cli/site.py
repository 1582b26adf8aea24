"""From the files named on the command line to a model, a domain and data."""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._domains.cover import bounds
from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .._fields.observations import DataError, Observations
from .._io.model import Model, read_model
from .._io.tables import Layout, Table, read_table
from .._limits import require_readable
from .._messages import announce, show, warn
from .._methods.choice import Choice, choose_method
from .._points import coordinates


@dataclasses.dataclass(frozen=True)
class Site:
    model: Model
    domain: Any  # a Mesh, or an array of points
    table: Table | None = None

    @functools.cached_property
    def observations(self) -> Observations | None:
        return self.table and Observations(self.table.points, self.table.values, self.model.noise)

    def conditional(self) -> RandomField:
        """The model's field, given the observations if there are any."""
        if self.observations is None:
            return self.model.field
        unknown_mean = self.model.conditioning.get("unknown_mean", False)
        return self.model.field.condition(self.observations, unknown_mean=unknown_mean)

    def choice(self, **places: Any) -> Choice:
        route, options = self.model.conditioning["method"], self.model.discretization
        with by_line(self.table):
            field = self.conditional()
            return choose_method(field, self.domain, conditioning=route, **places, **options)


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
        _announce_reading(arguments.mesh)
        domain: Any = Mesh.read(arguments.mesh)
        domain = domain if arguments.region is None else domain.region(arguments.region)
    elif arguments.region is not None:
        raise ValueError("--region needs --mesh.")
    else:
        domain = _read_points(arguments, model.field.kernel.dimension)
    if not arguments.observations:
        return Site(model, domain)
    lower, upper = bounds(as_domain(domain))
    _announce_reading(arguments.observations)
    table = read_table(arguments.observations, model.field.names, layout(arguments), len(lower))
    reach = 10 * (upper - lower).max() or np.inf
    if not ((table.points > lower - reach) & (table.points < upper + reach)).all(axis=1).any():
        warn(
            f"All observations are far from the domain, {show(lower)} to {show(upper)}. "
            "Check that both use the same coordinates and units."
        )
    return Site(model, domain, table)


def _announce_reading(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > 5e6:
        announce(f"reading {path}, {size / 1e6:,.0f} MB")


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
