"""`rf.read_soundings`: the files of a site as one table."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..._utils.checks import as_positive, on_host
from ..._utils.limits import require_readable
from ..._utils.messages import suggestion
from ..._utils.text import Decoder
from ..tables.names_and_numbers import marked
from ..tables.sheets import write_csv
from .ags import read_ags
from .bro import read_bro
from .checks import check_one_site, possible_readings
from .gef import read_gef
from .sounding import QUANTITIES, LineError, Sounding, sounding_format

_READERS = {"GEF": read_gef, "AGS4": read_ags, "XML": read_bro}
_DECIMALS = 6  # of a converted number, which drops the round-off and no digit of a file

PathLike = str | os.PathLike[str]


class SoundingTable(dict[str, np.ndarray]):
    """Columns by their headers. `notes` says what was left out or assumed."""

    notes: tuple[str, ...] = ()


def header_of(name: str) -> str:
    unit = QUANTITIES[name][0]
    return f"{name} [{unit}]" if unit else name


def read_soundings(
    paths: PathLike | Iterable[PathLike],
    *,
    thin: float | None = None,
    levels: Mapping[str, float] | float | None = None,
    encoding: str | None = None,
) -> SoundingTable:
    r"""Read the GEF, BRO-XML and AGS4 files of a site into one table.

    No value is made up: a void stays NaN.

    Args:
        paths: One file or several.
        thin: A distance in metres. Of a cone's readings, one is kept in each such step of depth.
            They are not averaged, which would narrow their spread.
        levels: Ground levels in metres by the holes' names, which replace those of the files. One
            number is for every hole that has none.
        encoding: The code page of files that are not Unicode, such as "cp1251". By default it is
            detected.

    Returns:
        A dict of columns, which `pandas.DataFrame` takes: "hole", "x", "y", "z" (the level, up),
        "depth", "layer" if a file has strata, and those that were measured of "qc [MPa]",
        "qt [MPa]", "fs [kPa]", "u2 [kPa]", "spt_n" and "su [kPa]". If some values are bounds, a
        column such as "spt_n_censored" has their sides, as `Observations` and `read_observations`
        take them. The dict's attribute `notes` says what was left out or assumed.

    Raises:
        ValueError: If a file is cut, a level is missing, a unit is unknown, or the files have
            different coordinate systems. The message names the line.

    Example:
        >>> import rfjax as rf
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "cpt1.gef")
        >>> _ = path.write_text(
        ...     "#GEFID= 1, 1, 0\n#XYID= 28992, 85800, 441974\n#ZID= 31000, 1.5\n"
        ...     "#COLUMNINFO= 1, m, depth, 11\n#COLUMNINFO= 2, kPa, qc, 2\n#EOH=\n1 800\n2 950\n"
        ... )
        >>> table = rf.read_soundings(path)
        >>> table["z"].tolist(), table["qc [MPa]"].tolist()
        ([0.5, -0.5], [0.8, 0.95])
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise ValueError("paths is empty. Give at least one GEF, BRO-XML or AGS4 file.")
    step = None if thin is None else as_positive("thin", thin)
    notes: list[str] = []
    decode = Decoder(encoding)
    soundings = [x for path in files for x in _read(require_readable(path, "file"), decode, notes)]
    if not soundings:
        raise ValueError(" ".join(["The files hold no cone, SPT, vane or triaxial test.", *notes]))
    check_one_site(soundings)
    soundings = _with_levels(soundings, levels, decode.hint)
    if step is not None:
        before = sum(len(each.depth) for each in soundings)
        soundings = [_thinned(each, step) if each.is_cone else each for each in soundings]
        dropped = before - sum(len(each.depth) for each in soundings)
        notes.append(f"Thinning to {step:g} m leaves out {dropped:,} of {before:,} rows.")
    table = _joined(soundings)
    names = {*table["hole"].tolist(), *table.get("layer", np.zeros(0)).tolist()}
    if decode.code_page and not encoding and not all(map(str.isascii, names)):
        notes.append(f"Check the names of the holes and the strata.{decode.hint}")
    table.notes = tuple(notes)
    return table


def _read(path: Path, decode: Decoder, notes: list[str]) -> list[Sounding]:
    if not (text := decode(path.read_bytes(), path)):
        raise ValueError(f"{path} is empty. Get it again.")
    kind = sounding_format(text)
    if kind == "AGS3":
        raise ValueError(f"{path} is in AGS 3. Export it as AGS4, or convert it.")
    if kind is None:
        raise ValueError(
            f"{path} does not begin as a GEF, BRO-XML or AGS4 file does. If a spreadsheet has "
            "saved it, take the original. A plain table needs no import: rfjax fit reads it."
        )
    found = [possible_readings(each, notes) for each in _READERS[kind](path, text, notes)]
    if not (soundings := [each for each in found if len(each.depth)]):
        notes.append(f"{path} has no readings of the kinds that are read.")
    return soundings


def _with_levels(
    soundings: list[Sounding], levels: Mapping[str, float] | float | None, hint: str
) -> list[Sounding]:
    holes = [sounding.location.hole for sounding in soundings]
    named = levels if isinstance(levels, Mapping) else {}
    for hole in named:
        if hole not in holes:
            known = suggestion(hole, dict.fromkeys(holes))
            raise ValueError(f"There is no hole {hole!r}. {known}{hint}")
    result = []
    for sounding in soundings:
        place = sounding.location
        level = named.get(place.hole, place.level)
        if math.isnan(level):
            if levels is None or isinstance(levels, Mapping):
                raise LineError(
                    place.path,
                    place.line,
                    f"{place.hole} has no ground level. Add it to the file, or give it with "
                    f'--level "{place.hole}=LEVEL" (in Python, levels=).',
                )
            level = levels
        place = dataclasses.replace(place, level=float(on_host("A level", level)))
        result.append(dataclasses.replace(sounding, location=place))
    return result


def _thinned(sounding: Sounding, step: float) -> Sounding:
    """Of the readings around each multiple of the step, the nearest with the fewest voids."""
    multiples = np.floor(sounding.depth / step + 0.5)
    voids = np.isnan(list(sounding.values.values())).sum(axis=0)
    order = np.lexsort((np.abs(sounding.depth - multiples * step), voids))
    _, nearest = np.unique(multiples[order], return_index=True)
    return sounding.take(order[nearest])


def _joined(soundings: list[Sounding]) -> SoundingTable:
    """The rows of each hole together, from the top down."""
    counts = [len(each.depth) for each in soundings]

    def joined(parts: Iterable[object], default: object) -> np.ndarray:
        filled = (default if part is None else part for part in parts)
        return np.concatenate([np.broadcast_to(x, count) for x, count in zip(filled, counts)])  # type: ignore[call-overload]

    places = [each.location for each in soundings]
    depth = joined((each.depth for each in soundings), None)
    columns = {
        name: joined((getattr(x, name) for x in places), None) for name in ("hole", "x", "y")
    }
    columns["z"] = (joined((x.level for x in places), None) - depth).round(_DECIMALS)
    columns["depth"] = depth.round(_DECIMALS)
    if any(each.layers is not None for each in soundings):
        columns["layer"] = joined((each.layers for each in soundings), "").astype(str)
    for name in QUANTITIES:
        values = joined((each.values.get(name) for each in soundings), np.nan)
        sides = joined((each.censored.get(name) for each in soundings), 0) * np.isfinite(values)
        if np.isfinite(values).any():
            columns[header_of(name)] = values.round(_DECIMALS)
        if sides.any():
            columns[f"{name}_censored"] = sides
    _, first, hole = np.unique(columns["hole"], return_index=True, return_inverse=True)
    order = np.lexsort((depth, first[hole]))
    return SoundingTable({header: column[order] for header, column in columns.items()})


def write_table(path: Path, table: SoundingTable) -> None:
    """As CSV, with a bound written as `>50` or `<0.5`."""
    cells = {
        header: [marked(x) if isinstance(x, str) else _number(x) for x in column.tolist()]
        for header, column in table.items()
    }
    for name in QUANTITIES:
        if cells.pop(f"{name}_censored", None):
            marks = np.array(["", ">", "<"])[table[f"{name}_censored"]]
            cells[header_of(name)] = [mark + x for mark, x in zip(marks, cells[header_of(name)])]
    write_csv(path, list(cells), zip(*cells.values()), [*cells["hole"], *cells.get("layer", ())])


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value + 0.0:.15g}"
