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

from ..._utils.messages import warn
from ..tables.names_and_numbers import not_measured
from .sounding import LineError, number, required_unit

USED = ("LOCA", "HORN", "GEOL", "ABBR", "SCPT", "ISPT", "IVAN", "LVAN", "TRIG", "TRIT")
_DESCRIPTOR = re.compile(
    r'^[ \t]*"?(GROUP|HEADING|UNIT|TYPE|DATA)"?[ \t]*,', re.MULTILINE | re.IGNORECASE
)
_BETWEEN_FIELDS = re.compile(r'"\s*,\s*"')
# What the standard codes say that matters here, for a file whose ABBR does not list them.
_STANDARD_CODES = {
    **{("SAMP_TYPE", code): "disturbed" for code in ("B", "D", "LB")},
    ("TRIG_TYPE", "UU"): "single stage",
    ("TRIG_TYPE", "UUM"): "multi-stage",
    ("TRIG_TYPE", "UNC"): "unconfined",
}


@dataclasses.dataclass
class Group:
    path: Path
    name: str
    line: int
    headings: list[str] = dataclasses.field(default_factory=list)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    unit_line: int = 0
    rows: list["Row"] = dataclasses.field(default_factory=list)
    assumed: dict[str, str] = dataclasses.field(default_factory=dict)  # units that it lacks

    def unit_size(self, heading: str, kind: str) -> float:
        """In kPa or m."""
        unit = self.units.get(heading) or self.assumed.setdefault(
            heading, _standard_unit(heading, kind)
        )
        return required_unit(unit, kind, heading, self.path, self.unit_line)


def _standard_unit(heading: str, kind: str) -> str:
    """That of the format's dictionary, which is the same from edition 4.0.3 to 4.2."""
    if kind == "pressure":
        return "MPa" if heading.startswith("SCPT") else "kPa"
    return "mm" if heading.startswith(("ISPT_PEN", "ISPT_NPEN")) else "m"


@dataclasses.dataclass(frozen=True)
class Row:
    group: Group = dataclasses.field(repr=False)
    line: int
    cells: dict[str, str]

    def text(self, heading: str) -> str:
        return self.cells.get(heading, "")

    def is_words(self, heading: str) -> bool:
        """Whether the cell holds something, and that is no reading."""
        return _reading(self.text(heading)) is None

    def reading(self, heading: str, kind: str | None = None) -> tuple[float, int]:
        """The value in kPa or m if it is of that kind, and +1 or −1 if it is written as a bound."""
        text = self.text(heading)
        if (reading := _reading(text)) is None:
            raise self.error(f"{heading} is {text!r}, which is no number. Correct or clear it.")
        value, side = reading
        if kind is not None and not math.isnan(value):
            value *= self.group.unit_size(heading, kind)
        return value, side

    def number(self, heading: str, kind: str | None = None) -> float:
        """NaN for an empty cell."""
        value, side = self.reading(heading, kind)
        if side:
            raise self.error(f"{heading} is {self.text(heading)!r}, and must be a plain number.")
        return value

    def error(self, problem: str) -> LineError:
        return LineError(self.group.path, self.line, problem)


def _reading(text: str) -> tuple[float, int] | None:
    if not_measured(text):
        return math.nan, 0
    side = -1 if text.startswith("<") else int(text.startswith(">") or text.endswith("+"))
    value = number(re.sub(r"^[<>]=?|\+$", "", text))
    return None if value is None else (value, side)


class Groups:
    """The groups of one file."""

    def __init__(self, path: Path, groups: list[Group]) -> None:
        self.path = path
        self.groups = groups
        self.codes = {
            (row.text("ABBR_HDNG").upper(), row.text("ABBR_CODE").upper()): row.text("ABBR_DESC")
            for row in self.rows("ABBR")
        }

    def rows(self, name: str) -> list[Row]:
        return [row for group in self.groups if group.name == name for row in group.rows]

    def meaning(self, row: Row, heading: str) -> str:
        """A cell's codes with their descriptions, in small letters. A + joins several."""
        keys = [(heading, code.strip().upper()) for code in row.text(heading).split("+")]
        words = (f"{key[1]} {self.codes.get(key) or _STANDARD_CODES.get(key, '')}" for key in keys)
        return " ".join(words).strip().lower()


def read_groups(path: Path, text: str, notes: list[str]) -> Groups:
    """Those that are used. The lines of the others are not looked into."""
    groups = [Group(path, "", 0)]  # for what stands before the first
    line, descriptor, record = 0, "", ""
    for line, descriptor, record in _records(text):
        group = groups[-1]
        if descriptor == "GROUP":
            groups.append(Group(path, [*re.findall(r"\w+", record.upper()), ""][1], line))
            if groups[-1].name in USED:
                _cells(groups[-1], line, record)
        elif group.name in USED:
            _add(group, descriptor, _cells(group, line, record), line)
        elif descriptor == "HEADING":
            _check_unused(group, line, record)
    is_used = groups[-1].name in USED
    if is_used and not groups[-1].rows:
        raise LineError(path, line, "the last group has no data, so the file is cut. Get it again.")
    if not is_used and record.count('"') % 2 and not record.endswith('"'):
        warn(f"{path}, line {line}: the file ends inside a text. Check that it is not cut.")
    elif descriptor != "DATA":
        notes.append(f"{path}: its last group has no data. Check that the file is not cut.")
    return Groups(path, [group for group in groups if group.name in USED])


def _records(text: str) -> Iterator[tuple[int, str, str]]:
    """Each record's line, its descriptor and its text. A remark may run over several lines."""
    starts = list(_DESCRIPTOR.finditer(text))
    line = 1 + text.count("\n", 0, starts[0].start())
    for start, end in zip(starts, [*(match.start() for match in starts[1:]), len(text)]):
        record = text[start.start() : end]
        yield line, start[1].upper(), record.strip()
        line += record.count("\n")


def _check_unused(group: Group, line: int, record: str) -> None:
    """Raise if these are the headings of a used group, whose own first line is damaged."""
    # Each heading begins with its group's name, but for those that point to a parent.
    owners = re.findall(r"(\w+)_", record.upper())
    is_new = group.headings or group.name not in owners
    if is_new and (used := [x for x in USED if x != "LOCA" and owners.count(x) > 1]):
        problem = f'these headings of {used[0]} have no line "GROUP","{used[0]}". Add it.'
        raise LineError(group.path, line, problem)
    group.headings = owners


def _cells(group: Group, line: int, record: str) -> list[str]:
    """Those after the descriptor. A quote inside a text should be doubled, but often is not."""
    record = re.sub(r'(?<=")[ \t]+$', "", record, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(record), strict=True, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        cells = _BETWEEN_FIELDS.split(record[1:-1])
        if not record.endswith('"') or len(cells) != 1 + len(group.headings):
            problem = f"the quotes do not match ({error}). Correct them or, if cut, get it again."
            raise LineError(group.path, line, problem) from None
    else:
        for k, stray in enumerate(record.split("\n")[reader.line_num :], line + reader.line_num):
            if stray.strip('", \t'):
                problem = f"a line of AGS4 cannot begin with {stray!r:.30}. Correct or remove it."
                raise LineError(group.path, k, problem)
    return [cell.strip() for cell in cells[1:]]


def _add(group: Group, descriptor: str, cells: list[str], line: int) -> None:
    if descriptor == "HEADING":
        names = [cell.upper() for cell in cells if cell]
        if group.headings or len(set(names)) < len(names) or not all(cells[: len(names)]):
            raise LineError(group.path, line, "a heading is repeated or empty. Correct the line.")
        group.headings = names
        return
    if descriptor == "TYPE":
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
    else:
        group.rows.append(Row(group, line, named))
