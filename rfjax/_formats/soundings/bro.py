"""Cone penetration tests in the XML of the Dutch register BRO.

The format fixes the units: m, MPa and degrees.
"""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from .cone import cone_sounding
from .sounding import QUANTITIES, LineError, Location, Sounding, ground_level, in_table_unit, number

# Each parameter that is read: its place in a record, and its name here.
_COLUMNS = {
    "penetrationLength": (0, "length"),
    "depth": (1, "depth"),
    "coneResistance": (3, "qc"),
    "correctedConeResistance": (4, "qt"),
    "inclinationEW": (11, "inclination_x"),
    "inclinationNS": (12, "inclination_y"),
    "inclinationX": (13, "inclination_x"),
    "inclinationY": (14, "inclination_y"),
    "inclinationResultant": (15, "inclination"),
    "localFriction": (18, "fs"),
    "porePressureU2": (22, "u2"),
}
_VALUES_PER_RECORD = 25
_VOID = -999999
_MEGAPASCAL = 1000.0  # in kPa
# The namespaces of the register and of the standards under it, in any version.
_NAMESPACE = re.compile(r"^https?://www\.(broservices\.nl|opengis\.net)/\S* ")


def read_bro(path: Path, text: str, notes: list[str]) -> list[Sounding]:
    """The file's soundings. What is left out or assumed is added to `notes`."""
    soundings = [
        _sounding(path, test, result, notes)
        for test in _parsed(path, text).iterfind(".//conePenetrometerSurvey/..")
        for result in test.iterfind(".//cptResult[values]")
    ]
    if not soundings:
        raise ValueError(f"{path} holds no cone penetration test of the BRO. Leave it out.")
    return soundings


def _parsed(path: Path, text: str) -> Element:
    """The register's elements go by their bare names, and have their line as an attribute."""
    parser = expat.ParserCreate(namespace_separator=" ")
    builder = TreeBuilder()

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(_NAMESPACE.sub("", tag), attributes | {"line": str(parser.CurrentLineNumber)})

    def refuse(*_: Any) -> None:
        problem = "a file of the BRO has no DOCTYPE. Get it again from the register."
        raise LineError(path, parser.CurrentLineNumber, problem)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(_NAMESPACE.sub("", tag))
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        problem = f"the XML is cut or damaged ({error}). Get the file again."
        raise LineError(path, parser.ErrorLineNumber, problem) from None
    return builder.close()


def _sounding(path: Path, test: Element, result: Element, notes: list[str]) -> Sounding:
    line = int(result.findall("values")[0].attrib["line"])
    table = _records(path, line, result)
    columns = {
        name: table[:, place] * (in_table_unit(name, _MEGAPASCAL) if name in QUANTITIES else 1)
        for parameter, (place, name) in _COLUMNS.items()
        if np.isfinite(table[:, place]).any()
        if test.findtext(f".//parameters/{parameter}", "").strip() != "nee"
    }
    position = _numbers(path, test, "deliveredLocation//pos")
    if len(position) < 2 or not columns.keys() & {"length", "depth"}:
        raise LineError(path, line, "this test has no depths, or no position. Get the file again.")
    systems = (x.attrib["srsName"] for x in test.iterfind("deliveredLocation//*[@srsName]"))
    location = Location(
        hole=test.findtext("broId", "").strip() or path.stem,
        path=path,
        line=line,
        x=position[0],
        y=position[1],
        level=ground_level([*_numbers(path, test, "deliveredVerticalPosition/offset"), None][0]),
        system=re.sub(r"(?i).*EPSG.*\b(\d+)$", r"EPSG:\1", next(systems, "")),
        datum=test.findtext("deliveredVerticalPosition/verticalDatum", "").strip(),
    )
    excavated = max(_numbers(path, test, ".//trajectory/predrilledDepth"), default=0)
    return cone_sounding(location, np.full(len(table), line), columns, excavated, notes)


def _numbers(path: Path, test: Element, where: str) -> list[float]:
    """Those of an element, which may be absent or empty."""
    if (element := test.find(where)) is None:
        return []
    words = (element.text or "").split()
    numbers = [x for x in map(number, words) if x is not None]
    if len(numbers) < len(words):
        problem = f"{element.tag} is {element.text!r:.60}, which is no number. Correct it."
        raise LineError(path, int(element.attrib["line"]), problem)
    return numbers


def _records(path: Path, line: int, result: Element) -> np.ndarray:
    marks = next((x.attrib for x in result.iter("TextEncoding")), {})
    rows = []
    text = result.findtext("values", "")
    for record in filter(str.strip, text.split(marks.get("blockSeparator") or ";")):
        cells = record.strip().split(marks.get("tokenSeparator") or ",")
        rows.append([number(x.replace(marks.get("decimalSeparator") or ".", ".")) for x in cells])
        if len(cells) != _VALUES_PER_RECORD or None in rows[-1]:
            problem = f"record {len(rows)} is not {_VALUES_PER_RECORD} numbers"
            raise LineError(path, line, f"{problem}: {record.strip()!r:.60}. Get the file again.")
    table = np.array(rows, float).reshape(-1, _VALUES_PER_RECORD)
    return np.where(table == _VOID, math.nan, table)
