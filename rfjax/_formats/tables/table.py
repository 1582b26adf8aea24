"""Reading points and measurements from tables: which column holds what."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._gaussian.readings.observations import DataError, Observations, hole_names
from ..._utils.arrays import ArrayLike
from ..._utils.limits import require_readable
from ..._utils.messages import suggestion, warn
from ..._utils.text import Decoder
from .names_and_numbers import not_measured, possible_values, simplify, unmarked
from .sheets import Row, Sheet, read_sheet
from .table_cells import Layout, read_numbers

AXES = ("x", "y", "z")
HOLE_COLUMNS = ("hole", "borehole", "sounding", "hole_id", "loca_id")
_SENTINELS = (-999, -999.25, -999.9, -9999, -9999.9, -99999)


class Table(NamedTuple):
    path: Path
    points: Float[np.ndarray, "L d"]
    values: Float[np.ndarray, "L n"]
    lines: np.ndarray
    axes: list[str]  # the headers of the coordinates
    censored: Int[np.ndarray, "L n"]
    holes: np.ndarray
    units: list[str]  # of the components, as their headers give them; "" is none
    tags: np.ndarray | None = None  # a column of text, such as each row's layer or id
    hint: str = ""  # on the file's encoding, for a name that is not found
    depths: np.ndarray | None = None  # the cells of a column `depth`, as text

    def take(self, rows: np.ndarray) -> "Table":
        columns = {key: x for key, x in self._asdict().items() if isinstance(x, np.ndarray)}
        return self._replace(**{key: x[rows] for key, x in columns.items()})  # type: ignore[arg-type]

    def observations(self, noise: ArrayLike, relative_noise: ArrayLike = 0.0) -> Observations:
        return Observations(
            self.points,
            self.values,
            noise,
            relative_noise=relative_noise,
            censored=self.censored,
            holes=self.holes,
        )

    def place(self, row: int) -> str:
        """A row for a message."""
        is_alone = self.holes[row].startswith("(") and np.sum(self.holes == self.holes[row]) == 1
        if self.points.shape[1] == 1 or is_alone:  # It is then in no borehole.
            return f"line {self.lines[row]}"
        return f"line {self.lines[row]} (hole {self.holes[row]}, level {self.points[row, -1]:.6g})"

    def restated(self, error: DataError) -> ValueError:
        text = f"{self.path}: {error.restate('Line', self.lines[error.rows].tolist())}"
        if "hole" in (place := self.place(error.rows[0])):
            text += f" The first is {place}."
        return ValueError(text)


def joined(tables: Sequence[Table]) -> Table:
    """The rows of several parts of one table, in the order of its lines."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(table, name) for table in tables])
        for name, first in tables[0]._asdict().items()
        if isinstance(first, np.ndarray)
    }
    whole = tables[0]._replace(**columns)
    return whole.take(np.argsort(whole.lines, kind="stable"))


def read_observations(
    path: str | os.PathLike[str],
    names: Sequence[str],
    noise: ArrayLike = 0.0,
    *,
    relative_noise: ArrayLike = 0.0,
    coordinates: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Observations:
    r"""Read measurements from a text table or an .xlsx workbook.

    A cell such as `>50` or `<0.5` is a censored value. So is one with 1 or −1 in a column such as
    `su_censored`, as `read_soundings` gives it. A column `hole` names the boreholes.

    Args:
        path: The table, with a header.
        names: The components to read, in the field's order.
        noise: The standard deviation of the measurement errors, as in `Observations`.
        relative_noise: That of the errors' logarithms, in the place of `noise`.
        coordinates: The columns to use in place of x, y and z.
        columns: The column for a component, by that component's name. By default, the column of the
            same name.
        decimal: "." or ",", for the rare table that does not show which it uses.
        missing: Further values that mean not measured, such as "-999".
        sheet: The sheet of a workbook.
        encoding: The code page of a file that is not Unicode, such as "cp1251". By default it is
            detected.

    Returns:
        The `Observations`.

    Raises:
        ValueError: If a column is missing or a cell is no number. The message names the line.

    Example:
        >>> import rfjax as rf
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> _ = (folder / "holes.csv").write_text("x,y,su\n0,-1,32\n0,-2,41\n")
        >>> rf.read_observations(folder / "holes.csv", ["su"]).values.tolist()
        [[32.0], [41.0]]
    """
    names = [names] if isinstance(names, str) else names
    table = read_table(path, names, Layout(coordinates, columns, decimal, missing, sheet, encoding))
    try:
        return table.observations(noise, relative_noise)
    except DataError as error:
        raise table.restated(error) from None


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str],
    layout: Layout,
    dimension: int | None = None,
    tags: Sequence[str] = (),
) -> Table:
    """The first column that has one of the names in `tags` is kept as text."""
    path = require_readable(path, "table")
    if layout.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {layout.decimal!r}.")
    for name in layout.columns or {}:
        if names and name not in names:
            raise ValueError(f"The model has no component {name!r}. {suggestion(name, names)}")
    wanted = [(layout.columns or {}).get(name, name) for name in names]
    sought = [*(layout.coordinates or AXES), *filter(None, wanted)]

    def score(row: list[str]) -> int:
        return sum(bool(_matches(row, x)) for x in sought)

    sheet = read_sheet(path, score, layout.sheet, Decoder(layout.encoding))

    axes = layout.coordinates or [axis for axis in AXES if _matches(sheet.header, axis)] or ["x"]
    places = [_find(path, sheet, axis, "--coordinates COLUMN,COLUMN") for axis in axes]
    for name, column in zip(names, wanted):
        if column:
            places.append(
                _find(
                    path,
                    sheet,
                    column,
                    f"--column {name}=COLUMN (or {name}= if it was not measured)",
                )
            )
    if len(set(places)) < len(places):
        raise ValueError(f"{path}: one column is asked to serve twice. Check the column names.")
    headers = [sheet.header[k] for k in places]
    flags = [f"{_bare(header)}_censored" for header in headers[len(axes) :]]
    noted = [tags, HOLE_COLUMNS, ["depth"], *([name] for name in flags)]
    texts: list[dict[int, str]] = [{} for _ in noted]
    for own, options in zip(texts, noted):
        found = [k for name in options for k in _matches(sheet.header, name) if k not in places]
        if found:
            sheet = sheet._replace(rows=_noting(sheet.rows, found[0], own))
    lines, numbers, sides = read_numbers(path, sheet, places, len(axes), layout)
    for column, name, own in zip(sides.T[len(axes) :], flags, texts[3:]):
        for row, line in enumerate(lines.tolist() if own else ()):
            column[row] = _side(own[line], column[row], f"{path}, line {line}, column {name}")

    # As in a mesh, a last coordinate that is empty, or a z that is all zero, is no coordinate.
    d = len(axes)
    while (
        d > (dimension or 1)
        and not layout.coordinates
        and not np.nan_to_num(numbers[:, d - 1]).any()
    ):
        d -= 1
    if dimension not in (None, d):
        raise ValueError(
            f"{path} has the coordinates {', '.join(headers[:d])}, but {dimension} are needed. "
            "Name them with --coordinates."
        )
    if (gaps := np.argwhere(np.isnan(numbers[:, :d]))).size:
        row, k = gaps[0]
        raise ValueError(
            f"{path}, line {lines[row]}: {headers[k]} is empty. Fill it in, or drop the row."
        )
    if (odd := np.argwhere(np.isin(numbers[:, len(axes) :], _SENTINELS))).size:
        value = numbers[odd[0, 0], len(axes) + odd[0, 1]]
        warn(
            f"{path}, line {lines[odd[0, 0]]}: {value:g} is read as a value. "
            f"If it means not measured, pass --missing={value:g}."
        )
    measured = [i for i, column in enumerate(wanted) if column]
    values = np.full((len(lines), len(names)), np.nan)
    values[:, measured] = numbers[:, len(axes) :]
    censored = np.zeros(values.shape, int)
    censored[:, measured] = sides[:, len(axes) :]
    units = dict(zip(measured, map(unit_of, headers[len(axes) :])))
    tag, hole, depth = (
        np.array([own[line] for line in lines.tolist()]) if own else None for own in texts[:3]
    )
    if names and depth is not None and d < 3 and not layout.coordinates:
        _check_depths(path, numbers[:, :d], depth, headers[:d])
    return Table(
        path=path,
        points=numbers[:, :d],
        values=values,
        lines=lines,
        axes=headers[:d],
        censored=censored * np.isfinite(values),
        holes=_holes(numbers[:, :d], hole) if names else lines,
        units=[units.get(i, "") for i in range(len(names))],
        tags=tag,
        hint=sheet.hint,
        depths=depth,
    )


def _side(cell: str, written: int, place: str) -> int:
    """From a cell of a column such as `su_censored`, and the sign that the value has itself."""
    if not_measured(cell):
        return written
    side = max(possible_values(cell).values(), default=None)
    if side not in (-1, 0, 1):
        raise ValueError(
            f"{place}: {cell!r} is no side. Write 1 if the true value is above the one given, -1 "
            "if it is below, and 0 if it is exact. Or rename the column."
        )
    if side * written < 0:
        raise ValueError(f"{place}: {cell} contradicts the value's own < or >. Correct one.")
    return written or int(side)


def _check_depths(path: Path, points: np.ndarray, depths: np.ndarray, axes: list[str]) -> None:
    """Raise if rows differ in their depth alone, which would put them at one point."""
    places = set(map(tuple, points.tolist()))
    if len(set(zip(map(tuple, points.tolist()), depths.tolist()))) > len(places):
        raise ValueError(
            f"{path} has rows at the same {', '.join(axes)} and different depths, but no level. "
            "Add a column z, the ground level less the depth, or name the columns with "
            "--coordinates."
        )


def unit_of(header: str) -> str:
    """What a header such as "qc [MPa]" has in brackets."""
    match = re.search(r"[(\[]([^(\[]*)[)\]]$", header)
    return match[1].strip() if match else ""


def _holes(points: Float[np.ndarray, "L d"], names: np.ndarray | None) -> np.ndarray:
    """A row without a name takes that of another on its vertical, or else its position."""
    verticals = hole_names(points)
    if names is None:
        return verticals
    rows = list(zip(verticals.tolist(), names.tolist()))
    known = {vertical: name for vertical, name in rows if name}
    return np.array([name or known.get(vertical, vertical) for vertical, name in rows])


def _noting(rows: Iterator[Row], place: int, texts: dict[int, str]) -> Iterator[Row]:
    for line, cells in rows:
        cell = cells[place] if place < len(cells) else ""
        texts[line] = unmarked(cell) if isinstance(cell, str) else f"{cell:.15g}"
        yield line, cells


def _bare(header: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r"_?[(\[].*[)\]]$", "", simplify(header))


def _matches(header: list[str], name: str) -> list[int]:
    """The columns of that name or, failing that, of that name and a unit in brackets."""
    plain = [simplify(cell) for cell in header]
    bare = [_bare(cell) for cell in header]
    for cells, goal in ((header, name), (plain, simplify(name)), (bare, simplify(name))):
        if found := [k for k, cell in enumerate(cells) if cell == goal]:
            return found
    return []


def _find(path: Path, sheet: Sheet, name: str, flag: str) -> int:
    found = _matches(sheet.header, name)
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
    if not found:
        seen = [cell[:40] for cell in sheet.header if cell and cell.isprintable()][:30]
        header = f"Its header seems to be {seen}" if seen else "It has no header"
        cure = f"Rename it, or pass {flag}.{sheet.hint}"
        raise ValueError(f"{path} has no column {name!r}. {header}. {cure}")
    return found[0]
