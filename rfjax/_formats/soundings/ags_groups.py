"""Splitting an AGS4 file into its groups, which are tables with a row of units.

python-ags4 is not used: it is under the LGPL, and holds rich and pandas to old versions.
"""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

from ..tables.names_and_numbers import not_measured
from .sounding import LineError, number, read_text, required_unit


@dataclasses.dataclass
class Group:
    path: Path
    name: str
    line: int
    headings: list[str] = dataclasses.field(default_factory=list)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    unit_line: int = 0
    rows: list["Row"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Row:
    group: Group = dataclasses.field(repr=False)
    line: int
    cells: dict[str, str]

    def text(self, heading: str) -> str:
        return self.cells.get(heading, "")

    def reading(self, heading: str, kind: str | None = None) -> tuple[float, int]:
        """The value in kPa or m if it is of that kind, and +1 or −1 if it is written as a bound."""
        text = self.text(heading)
        if not_measured(text):
            return math.nan, 0
        sign, digits = re.fullmatch(r"([<>]?)=?(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
        if (value := number(digits)) is None:
            raise self.error(f"{heading} is {text!r}, which is no number. Correct or clear it.")
        if kind is not None:
            group = self.group
            unit = group.units.get(heading, "")
            value *= required_unit(unit, kind, heading, group.path, group.unit_line or group.line)
        return value, {">": 1, "<": -1, "": 0}[sign]

    def number(self, heading: str, kind: str | None = None) -> float:
        """NaN for an empty cell."""
        value, side = self.reading(heading, kind)
        if side:
            raise self.error(f"{heading} is {self.text(heading)!r}, and must be a plain number.")
        return value

    def error(self, problem: str) -> LineError:
        return LineError(self.group.path, self.line, problem)


def read_groups(path: Path) -> dict[str, list[Row]]:
    """The data rows of each group, by its name."""
    groups: list[Group] = []
    line = 0
    for line, (descriptor, *cells) in _lines(path):
        descriptor = descriptor.upper()
        if descriptor == "GROUP" and any(cells):
            groups.append(Group(path, cells[0].upper(), line))
        elif descriptor not in ("HEADING", "UNIT", "TYPE", "DATA") or not groups:
            problem = (
                f"a line of AGS4 cannot begin with {descriptor!r:.30} here. Correct or remove it."
            )
            raise LineError(path, line, problem)
        else:
            _add(groups[-1], descriptor, cells, line)
    if not groups or not groups[-1].rows:
        raise LineError(path, line, "the last group has no data, so the file is cut. Get it again.")
    rows: dict[str, list[Row]] = {}
    for group in groups:
        rows.setdefault(group.name, []).extend(group.rows)
    return rows


def _add(group: Group, descriptor: str, cells: list[str], line: int) -> None:
    if descriptor == "HEADING":
        names = [cell.upper() for cell in cells if cell]
        if group.headings or len(set(names)) < len(names) or not all(cells[: len(names)]):
            raise LineError(group.path, line, "a heading is repeated or empty. Correct the line.")
        group.headings = names
        return
    width = len(group.headings)
    if len(cells) < width or any(cells[width:]):  # A spreadsheet pads its rows with empty cells.
        raise LineError(
            group.path,
            line,
            f"there are {len(cells)} values for the {width} headings of {group.name}. Correct the "
            "line or, if the file is cut, get it again.",
        )
    named = dict(zip(group.headings, cells))
    if descriptor == "UNIT":
        group.units = named
        group.unit_line = line
    elif descriptor == "DATA":
        group.rows.append(Row(group, line, named))


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that is not empty. A remark may run over several lines."""
    text = re.sub(r'(?<=")[ \t]+$', "", read_text(path), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), strict=True, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield last + 1, [cell.strip() for cell in cells]
            last = reader.line_num
    except csv.Error as error:
        problem = f"the quotes do not match ({error}). Correct them or, if it is cut, get it again."
        raise LineError(path, last + 1, problem) from None
