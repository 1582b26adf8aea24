"""Cone penetration tests in the XML of the Dutch register BRO, read by pygef.

The format fixes the units: m, MPa and degrees.
"""

import io
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from ..._utils.checks import import_extra
from .cone_depth import cone_depth
from .gef import below_excavation
from .sounding import QUANTITIES, LineError, Location, Sounding, ground_level, in_table_unit, number

_COLUMNS = {
    "penetrationLength": "length",
    "depth": "depth",
    "inclinationResultant": "inclination",
    "inclinationEW": "inclination_x",
    "inclinationNS": "inclination_y",
    "inclinationX": "inclination_x",
    "inclinationY": "inclination_y",
    "coneResistance": "qc",
    "correctedConeResistance": "qt",
    "localFriction": "fs",
    "porePressureU2": "u2",
}
_VALUES_PER_RECORD = 25
_MEGAPASCAL = 1000.0  # in kPa


def read_bro(path: Path, notes: list[str]) -> list[Sounding]:
    """The file's soundings. What is left out or assumed is added to `notes`."""
    raw = path.read_bytes()
    blocks = _value_blocks(path, raw)
    if not blocks:
        raise ValueError(f"{path} holds no cone penetration test of the BRO. Leave it out.")
    counts = [_count_records(path, line, text) for line, text in blocks]
    pygef = import_extra("pygef", "soundings")
    soundings = []
    for index, ((line, _), count) in enumerate(zip(blocks, counts)):
        try:
            test = pygef.read_cpt(io.BytesIO(raw), index, engine="xml")
        except Exception as error:  # pygef has no errors of its own
            problem = (
                f"pygef cannot read this test ({error!r:.200}). Get the file again, or as GEF."
            )
            raise LineError(path, line, problem) from None
        if dropped := count - len(test.data):
            notes.append(f"{path}: {dropped:,} records without a cone resistance are left out.")
        soundings.append(_sounding(path, line, test, notes))
    return soundings


def _sounding(path: Path, line: int, test: Any, notes: list[str]) -> Sounding:
    names = [name for name in _COLUMNS if name in test.data.columns]
    columns = {_COLUMNS[name]: np.array(test.data[name].to_list(), float) for name in names}
    depth = cone_depth(columns, path, notes)
    place = test.delivered_location
    if depth is None or place is None or None in (place.x, place.y):
        raise LineError(path, line, "this test has no depths, or no position. Get the file again.")
    datum = test.delivered_vertical_position_datum
    location = Location(
        hole=test.bro_id or test.alias or path.stem,
        path=path,
        line=line,
        x=place.x,
        y=place.y,
        level=ground_level(test.delivered_vertical_position_offset),
        system=re.sub(r".*EPSG\W*", "EPSG:", place.srs_name or ""),
        datum=str(getattr(datum, "name", datum) or ""),
    )
    values = {
        name: column * in_table_unit(name, _MEGAPASCAL)
        for name, column in columns.items()
        if name in QUANTITIES
    }
    sounding = Sounding(location, depth, np.full(len(depth), line), values)
    return below_excavation(sounding, test.predrilled_depth or 0, notes)


def _value_blocks(path: Path, raw: bytes) -> list[tuple[int, str]]:
    """The line and the text of each test's readings. Raises unless the XML is whole."""
    parser = expat.ParserCreate()
    open_tags: list[str] = []
    blocks: list[tuple[int, list[str]]] = []

    def start(tag: str, _: Any) -> None:
        open_tags.append(tag.rpartition(":")[2])
        if open_tags[-2:] == ["cptResult", "values"]:
            blocks.append((parser.CurrentLineNumber, []))

    def text(characters: str) -> None:
        if open_tags[-2:] == ["cptResult", "values"]:
            blocks[-1][1].append(characters)

    def refuse(*_: Any) -> None:
        problem = "a file of the BRO has no DOCTYPE. Get it again from the register."
        raise LineError(path, parser.CurrentLineNumber, problem)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_tags.pop()
    parser.CharacterDataHandler = text
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(raw, True)
    except (expat.ExpatError, LookupError) as error:
        problem = f"the XML is cut or damaged ({error}). Get the file again."
        raise LineError(path, parser.ErrorLineNumber, problem) from None
    return [(line, "".join(parts)) for line, parts in blocks]


def _count_records(path: Path, line: int, text: str) -> int:
    """Raises for a damaged record, which pygef would read as voids."""
    records = [record for record in text.split(";") if record.strip()]
    for count, record in enumerate(records, 1):
        cells = record.split(",")
        if len(cells) != _VALUES_PER_RECORD or None in map(number, cells):
            problem = f"record {count} is not {_VALUES_PER_RECORD} numbers: {record.strip()!r:.60}."
            raise LineError(path, line, f"{problem} Get the file again.")
    return len(records)
