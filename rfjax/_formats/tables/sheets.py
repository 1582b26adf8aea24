"""Splitting a text file or a workbook into rows of cells, and writing rows as CSV."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._utils.messages import suggestion
from ..._utils.text import Decoder
from ..soundings.sounding import sounding_format
from .names_and_numbers import marked, tidy, unmarked

HEADER_WITHIN = 200  # lines; a logger's preamble can be long
DELIMITERS = ("\t", ";", ",", "|", " ")
_RECALCULATE = re.compile(rb"fullCalcOnLoad\s*=\s*.(1|true)")

Cell = str | float  # a float comes from a workbook, where a number needs no reading
Row = tuple[int, list[Cell]]  # with its line number, from 1
Score = Callable[[list[str]], int]  # how many of the wanted columns a row names


class Sheet(NamedTuple):
    score: int
    header: list[str]
    rows: Iterator[Row]
    delimiter: str | None  # None in a workbook
    hint: str = ""  # on its encoding, for a name that is not found


def read_sheet(path: Path, score: Score, sheet: str | None, decode: Decoder) -> Sheet:
    """The way of splitting the file that finds the most wanted columns in one row."""
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(path, raw, score, sheet)
    text = decode(raw, path)
    if (kind := sounding_format(text)) and (kind != "XML" or path.suffix.lower() == ".xml"):
        raise ValueError(
            f"{path} is a sounding file ({kind}), and no table. Make one from it first: "
            f"rfjax import {path} --out site.csv (in Python, rf.read_soundings)."
        )
    return _text(path, text, score)._replace(hint=decode.hint)


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]], texts: Iterable[str]
) -> None:
    """`texts` are the names in the rows, which must be `marked` there."""
    # Excel reads UTF-8 only after a byte-order mark, which other programs are better without.
    encoding = "utf-8" if all(map(str.isascii, [*header, *texts])) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(marked, header))
        writer.writerows(rows)


def _from_header(rows: Callable[[], Iterator[Row]], score: Score, delimiter: str | None) -> Sheet:
    """The sheet from the row that names the most wanted columns."""
    best = -1
    header = []
    skip = 0
    try:
        for k, (_, cells) in enumerate(itertools.islice(rows(), HEADER_WITHIN)):
            names = [unmarked(str(cell)) for cell in cells]
            if any(names) and (found := score(names)) > best:
                best = found
                header = names
                skip = k + 1
    except ValueError:
        pass  # reported if these rows are ever read
    return Sheet(best, header, itertools.islice(rows(), skip, None), delimiter)


def _text(path: Path, text: str, score: Score) -> Sheet:
    sheets = [_from_header(lambda d=d: _split(path, text, d), score, d) for d in DELIMITERS]  # type: ignore[misc]
    return max(
        sheets, key=lambda sheet: (sheet.score, sheet.delimiter != " " and len(sheet.header))
    )


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = (match.group() for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        # A unit in brackets, and the # before a header, belong to the name beside them.
        lines = (
            re.sub(r"(?<=\w) +(?=[(\[])|(?<=^[#%]) +", "", line.expandtabs().strip())
            for line in lines
        )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if sum(cell.count("\n") for cell in cells) and any(
                line.count(delimiter) >= max(len(cells) - 1, 1)
                for cell in cells
                for line in cell.split("\n")[1:]
            ):
                raise csv.Error("a quotation mark opens here and takes in the rows below it")
            yield last + 1, [tidy(cell) for cell in cells]
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {last + 1}: {error}.") from None


def _workbook(path: Path, raw: bytes, score: Score, name: str | None) -> Sheet:
    import openpyxl  # slow to import

    def load(results: bool) -> dict[str, list[Any]]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs store a wrong extent
        return {sheet.title: [list(row) for row in sheet.iter_rows()] for sheet in book.worksheets}

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            results = load(True)
            formulas = load(False)
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            books = [x for x in archive.namelist() if x.endswith("workbook.xml")]
            stale = any(_RECALCULATE.search(archive.read(x)) for x in books)
    except Exception as error:
        raise ValueError(f"Cannot read {path} as an .xlsx workbook: {error!r}.") from None
    if name is not None and name not in results:
        raise ValueError(f"{path} has no sheet {name!r}. {suggestion(name, results)}")

    def rows(title: str) -> Iterator[Row]:
        for line, pair in enumerate(zip(results[title], formulas[title]), 1):
            yield line, [_cell(result, formula, stale) for result, formula in zip(*pair)]

    sheets = {
        title: _from_header(lambda title=title: rows(title), score, None)  # type: ignore[misc]
        for title in ([name] if name else results)
    }
    top = max(sheet.score for sheet in sheets.values())
    best = [title for title, sheet in sheets.items() if sheet.score == top]
    if len(best) > 1 and top > 0:
        raise ValueError(
            f"The sheets {best} of {path} all have the columns. Pick one with --sheet."
        )
    return sheets[best[0]]


def _cell(result: Any, formula: Any, stale: bool) -> Cell:
    """A `stale` workbook asks to be calculated on opening, and stores 0 until then."""
    if result.value is None or (stale and formula.data_type == "f" and result.value == 0):
        never_computed = formula.data_type == "f" and result.data_type == "n"
        return f"{formula.value} (a formula with no saved result)" if never_computed else ""
    return float(result.value) if type(result.value) in (int, float) else tidy(str(result.value))
