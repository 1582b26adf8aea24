"""The cells of a table's rows as numbers, without ever guessing silently."""

import array
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .names_and_numbers import SUMMARY, not_measured, possible_values, tidy, unmarked
from .sheets import Cell, Row, Sheet

_SIDES = {">": 1, "<": -1, "≥": 1, "≤": -1}


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the user says about a table where the defaults do not do."""

    coordinates: Sequence[str] | None = None
    columns: Mapping[str, str] | None = None  # component to column; "" if it was not measured
    decimal: str | None = None
    missing: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None


def _data_rows(path: Path, sheet: Sheet, places: list[int], axes: int) -> Iterator[Row]:
    """The wanted cells of each row, less empty rows, comments and a row of units."""
    width = len(sheet.header)
    started = False
    named = max(k for k, cell in enumerate(sheet.header) if cell) + 1
    for line, cells in sheet.rows:
        if all(cell == "" for cell in cells):
            continue
        wanted = [_as_number(cells[k]) if k < len(cells) else "" for k in places]
        if str(cells[0]).startswith("#") and not _is_excel_error(cells):
            if 0 not in places and len(cells) >= named and possible_values(str(wanted[0])):
                raise ValueError(
                    f"{path}, line {line}: {cells[0]!r} may begin a comment or be a name. Remove "
                    "the row, or the #."
                )
            continue
        if not started and _is_units(wanted, axes):
            continue
        started = True
        if summary := next(filter(SUMMARY.fullmatch, map(str, cells[:2])), None):
            raise ValueError(
                f"{path}, line {line}: {summary!r} looks like a summary of the rows, not like a "
                "point. Remove the row, or rename it."
            )
        if sheet.delimiter and (len(cells) < named or any(cells[width:])):
            raise ValueError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Mark an "
                "empty cell as NA, and put quotes around a cell that holds the separator."
            )
        if any(cell != "" for cell in wanted):
            yield line, wanted


def _as_number(cell: Cell) -> Cell:
    """A spreadsheet may hold a number as text."""
    return tidy(unmarked(cell)) if isinstance(cell, str) and cell.startswith("'") else cell


def _is_units(cells: list[Cell], axes: int) -> bool:
    """No number anywhere, and coordinates that are not even a mistyped number."""
    numbers = any(not isinstance(cell, str) or possible_values(cell) for cell in cells)
    return not numbers and not any(re.search(r"\d", str(cell)) for cell in cells[:axes])


def _is_excel_error(cells: list[Cell]) -> bool:
    """Whether a row begins with such as `#DIV/0!`, or the `####` of too narrow a column."""
    first = str(cells[0]).strip()
    is_narrow = set(first) == {"#"} and len(first) > 2 and any(map(str, cells[1:]))
    return is_narrow or not_measured(first) or bool(re.fullmatch(r"#[^\s]+[!?]", first))


def read_numbers(
    path: Path, sheet: Sheet, places: list[int], axes: int, layout: Layout
) -> tuple[Any, Any, Any]:
    """Each row's line, its numbers, and the sides on which those are censored."""
    sides = array.array("b")
    lines = array.array("q")
    numbers = array.array("d")
    unsettled: list[tuple[int, str]] = []  # cells such as 1,234, which wait for the file's verdict
    marks: set[str] = set()
    codes = {value for text in layout.missing for value in possible_values(str(text)).values()}

    def fault(index: int, cell: Cell, problem: str) -> ValueError:
        line = lines[index // len(places)]
        name = sheet.header[places[index % len(places)]]
        return ValueError(f"{path}, line {line}, column {name}: {cell!r} {problem}.")

    for line, cells in _data_rows(path, sheet, places, axes):
        lines.append(line)
        for k, cell in enumerate(cells):
            sides.append(_SIDES.get(str(cell)[:1], 0) if k >= axes else 0)
            if sides[-1] and possible_values(bound := str(cell)[1:].lstrip("= ")):
                cell = bound
            if not isinstance(cell, str):
                options = {"": cell}
            elif not_measured(cell) or cell in layout.missing:
                options = {"": math.nan}
            else:
                options = possible_values(cell)
                if layout.decimal:
                    options = {mark: x for mark, x in options.items() if mark == layout.decimal}
                elif len(options) == 1:
                    marks.update(options)
                elif len(set(options.values())) == 2:
                    unsettled.append((len(numbers), cell))
            if not options or math.isinf(value := next(iter(options.values()))):
                raise fault(
                    len(numbers),
                    cell,
                    "is not a number. Correct it, or leave it empty if it was not measured",
                )
            numbers.append(value)
    if not lines:
        raise ValueError(f"{path} has a header but no rows of data.")

    if not marks and sheet.delimiter != ";":
        marks = {"."} if not any("," in cell for _, cell in unsettled) else marks
    for index, cell in unsettled:
        # Only as a decimal mark, and only if the file shows no other, is its one mark certain.
        if marks != {mark := "," if "," in cell else "."}:
            both = " or ".join(f"{value:g}" for value in possible_values(cell).values())
            raise fault(
                index, cell, f"may be {both}. Say which mark is the decimal one, with --decimal"
            )
        numbers[index] = possible_values(cell)[mark]
    table = np.array(numbers).reshape(len(lines), -1)
    table[:, axes:][np.isin(table[:, axes:], list(codes))] = np.nan
    return np.array(lines), table, np.array(sides).reshape(table.shape)
