"""Cone penetration tests in the Geotechnical Exchange Format (GEF-CPT-Report).

pygef is not used for these files. It does not give the columns' units, drops a row that has an
empty cell, and cannot tell a cut file or name a line. The tests hold this reader against it.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.messages import warn
from .cone import cone_sounding
from .sounding import (
    QUANTITIES,
    LineError,
    Location,
    Sounding,
    ground_level,
    in_table_unit,
    number,
    required_unit,
    unit_size,
)

# By the format's quantity numbers. Either pair of inclinations gives the same resultant.
_COLUMNS = {1: "length", 2: "qc", 3: "fs", 6: "u2", 8: "inclination", 11: "depth", 13: "qt"}
_COLUMNS |= {9: "inclination_x", 10: "inclination_y", 21: "inclination_x", 22: "inclination_y"}
# The numbers of MEASUREMENTVAR.
_AREAS = {"qc": 1, "fs": 2}
_PRE_EXCAVATED = 13
_SYSTEMS = {0: "local", 1: "EPSG:4326", 31000: "EPSG:28992", 32000: "EPSG:31370"}
_DATUMS = {0: "local", 1: "low water", 31000: "NAP", 32000: "Ostend", 32001: "TAW"}


class Keyword(NamedTuple):
    line: int
    text: str

    @property
    def cells(self) -> list[str]:
        """Where values are set apart by a comma and a space, a bare comma is a decimal one."""
        text = self.text
        if not re.search(r"\d\.\d", text):
            text = re.sub(r"(,\s+[+-]?\d+),(\d+)(?=\s*(,\s|$))", r"\1.\2", text)
        return [cell.strip() for cell in text.split(",")]


class Header:
    """The keywords of a file, and the line on which they end."""

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path = path
        self.keywords: dict[str, list[Keyword]] = {}
        for line, text in enumerate(lines, 1):
            self.end = line
            if match := re.match(r"\s*#\s*(\w+)\s*=?(.*)", text):
                if match[1].upper() == "EOH":
                    return
                self.keywords.setdefault(match[1].upper(), []).append(Keyword(self.end, match[2]))
        raise LineError(path, len(lines), "the file ends before #EOH, so it is cut. Get it again.")

    def all(self, name: str) -> list[Keyword]:
        return self.keywords.get(name, [])

    def text(self, name: str) -> str:
        return next((keyword.text.strip() for keyword in self.all(name)), "")

    def number(self, keyword: Keyword, place: int) -> float:
        cells = keyword.cells
        if place >= len(cells) or (value := number(cells[place])) is None:
            problem = f"value {place + 1} of {keyword.text.strip()!r} must be a number. Correct it."
            raise LineError(self.path, keyword.line, problem)
        return value

    def measure(self, keyword: Keyword, place: int) -> float:
        """A number that may have decimals, and that no other whole number should follow."""
        pair = ",".join(keyword.cells[place : place + 2])
        if re.fullmatch(r"[+-]?\d+,0*[1-9]\d*", pair) and pair in keyword.text:
            problem = f"{pair} may be one number or two. Write it with a decimal point."
            raise LineError(self.path, keyword.line, problem)
        return self.number(keyword, place)

    def variable(self, index: int, kind: str) -> float | None:
        """A MEASUREMENTVAR in m or m², or None if it is not given."""
        for keyword in self.all("MEASUREMENTVAR"):
            cells = [*keyword.cells, "", ""]
            if number(cells[0]) == index and cells[1] not in ("", "-"):
                if not (value := self.measure(keyword, 1)):
                    return None
                what = f"MEASUREMENTVAR {index}"
                return value * required_unit(cells[2], kind, what, self.path, keyword.line)
        return None


def read_gef(path: Path, text: str, notes: list[str]) -> list[Sounding]:
    """The file's sounding. What is left out or assumed is added to `notes`."""
    lines = text.split("\n")
    header = Header(path, lines)
    code = header.text("REPORTCODE") + header.text("PROCEDURECODE")
    if re.search("BORE|DISS|SIEVE", code, re.IGNORECASE):
        raise ValueError(f"{path} is no cone penetration test, but {code!r}. Leave it out.")
    infos = _column_infos(header)
    numbers, table = _records(header, lines, len(infos))
    for keyword in header.all("COLUMNVOID"):
        if (place := header.number(keyword, 0)) in range(1, len(infos) + 1):
            column = table[:, int(place) - 1]
            column[np.isclose(column, header.measure(keyword, 1), rtol=1e-7, atol=0)] = np.nan
    columns: dict[str, np.ndarray] = {}
    for info, column in zip(infos, table.T):
        name = _COLUMNS.get(int(header.number(info, len(info.cells) - 1)))
        if name in columns and not name.startswith("inclination"):
            raise LineError(path, info.line, f"a second column holds {name}. Correct its number.")
        if name is not None and np.isfinite(column).any():
            columns[name] = column * _factor(header, info, name)
    if not columns.keys() & {"length", "depth"}:
        problem = "no column has a length (quantity 1) or a depth (11). Correct #COLUMNINFO."
        raise LineError(path, infos[0].line, problem)
    excavated = abs(header.variable(_PRE_EXCAVATED, "length") or 0)
    return [cone_sounding(_location(header), numbers, columns, excavated, notes)]


def _column_infos(header: Header) -> list[Keyword]:
    """In the order of the columns."""
    infos = sorted(header.all("COLUMNINFO"), key=lambda info: header.number(info, 0))
    if not infos:
        raise LineError(header.path, header.end, "the header has no #COLUMNINFO. Get it again.")
    for place, info in enumerate(infos, 1):
        if header.number(info, 0) != place or len(info.cells) < 4:
            problem = f"expected #COLUMNINFO= {place}, unit, name, quantity number. Correct it."
            raise LineError(header.path, info.line, problem)
    return infos


def _factor(header: Header, info: Keyword, name: str) -> float:
    """From the column's unit to the table's."""
    unit = info.cells[1]
    if name.startswith("inclination"):
        return float(np.degrees(1)) if unit.lower().startswith("rad") else 1.0
    if name not in QUANTITIES:
        return required_unit(unit, "length", name, header.path, info.line)
    if name in _AREAS and (force := unit_size(unit, "force")):
        if not (area := header.variable(_AREAS[name], "area")):
            raise LineError(
                header.path,
                info.line,
                f"{name} is a force, in {unit}, and the file gives no area to divide it by. "
                f"Correct the unit, or add the area, as in #MEASUREMENTVAR= {_AREAS[name]}, 1000, "
                "mm2, area.",
            )
        return in_table_unit(name, force / area)
    return in_table_unit(name, required_unit(unit, "pressure", name, header.path, info.line))


def _records(header: Header, lines: list[str], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each record's line, and the table of its numbers."""
    separator = header.text("COLUMNSEPARATOR") or None
    end = header.text("RECORDSEPARATOR")
    has_text = bool(header.all("COLUMNTEXT"))
    numbers = []
    rows = []
    body = [(k, text.strip()) for k, text in enumerate(lines, 1) if k > header.end and text.strip()]
    for line, text in body:
        for record in filter(str.strip, text.split(end) if end else [text]):
            cells = [cell.strip() for cell in record.split(separator)]
            extra = [cell for cell in cells[width:] if cell]
            if len(cells) < width or (extra and (not has_text or number(extra[0]) is not None)):
                cause = "The file is cut: get it again" if line == body[-1][0] else "Correct it"
                problem = f"there are {len(cells)} values for {width} columns. {cause}."
                raise LineError(header.path, line, problem)
            row = [number(cell.replace(",", ".")) if cell else np.nan for cell in cells[:width]]
            if None in row:
                problem = (
                    f"{cells[row.index(None)]!r} is not a number. Correct it, or write the void."
                )
                raise LineError(header.path, line, problem)
            numbers.append(line)
            rows.append(row)
    if not body or not rows or (end and body[0][1].endswith(end) and not body[-1][1].endswith(end)):
        last = body[-1][0] if body else header.end
        raise LineError(
            header.path, last, "the readings break off, so the file is cut. Get it again."
        )
    _check_count(header, len(rows), width)
    return np.array(numbers), np.array(rows, float)


def _check_count(header: Header, count: int, width: int) -> None:
    for keyword in header.all("LASTSCAN")[:1]:
        if (stated := header.number(keyword, 0)) == count:
            return
        problem = f"#LASTSCAN is {stated:g}, but the file has {count} records"
        # A header that is also wrong about the columns is that of a file which someone has edited.
        is_edited = number(header.text("COLUMN")) not in (None, width)
        if stated > count and not is_edited:
            cure = "so it is cut. Get it again, or correct #LASTSCAN if you have removed some."
            raise LineError(header.path, keyword.line, f"{problem}, {cure}")
        warn(f"{header.path}, line {keyword.line}: {problem}. Check that it is whole.")


def _location(header: Header) -> Location:
    if not header.all("XYID"):
        problem = "the header gives no position. Add a line #XYID= system, x, y."
        raise LineError(header.path, header.end, problem)
    position = header.all("XYID")[0]
    code, x = (header.number(position, k) for k in range(2))
    y = header.measure(position, 2)
    system = _SYSTEMS.get(int(code), f"EPSG:{code:.0f}")
    level = None
    datum = ""
    line = header.end
    for height in header.all("ZID")[:1]:
        code = header.number(height, 0)
        datum = _DATUMS.get(int(code), f"{code:.0f}")
        line = height.line
        if [*height.cells, ""][1] not in ("", "-"):
            level = header.measure(height, 1)
    hole = header.text("TESTID") or header.path.stem
    return Location(hole, header.path, line, x, y, ground_level(level), system, datum)
