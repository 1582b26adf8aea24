"""One test in one hole, as each reader returns it, and what the readers share."""

import dataclasses
import math
import re
import unicodedata
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

# The unit of each quantity in the table, and the range that a real test can give. A number outside
# it is a code for a void, or is in another unit.
QUANTITIES = {
    "qc": ("MPa", -2.0, 250.0),
    "qt": ("MPa", -2.0, 250.0),
    "fs": ("kPa", -500.0, 8000.0),
    "u2": ("kPa", -900.0, 30_000.0),
    "spt_n": ("", 0.0, 900.0),
    "su": ("kPa", 0.0, 50_000.0),
}

# Each unit in the first one of its kind.
_UNITS = {
    "pressure": {
        **{"kpa": 1.0, "kn/m2": 1.0, "mpa": 1e3, "mn/m2": 1e3, "n/mm2": 1e3, "pa": 1e-3},
        **{"n/m2": 1e-3, "bar": 100.0, "kgf/cm2": 98.0665, "kg/cm2": 98.0665, "psi": 6.894757},
        **{"psf": 0.04788026, "ksf": 47.88026, "tsf": 95.76052, "ksi": 6894.757, "mbar": 0.1},
        **{"gpa": 1e6},
    },
    "length": {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254, "yd": 0.9144},
    "area": {"m2": 1.0, "cm2": 1e-4, "mm2": 1e-6},
    "force": {"kn": 1.0, "n": 1e-3, "mn": 1e3},
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_VOID_LEVELS = (999, 999.9, 999.99, 999.999)  # and any beyond the highest mountain
_SIGNS = {
    "GEF": r"^\s*#\s*GEFID\s*=",
    "AGS4": r'^\s*"?GROUP"?\s*,\s*"?[A-Z0-9]{3,4}"?[\s,]*\n\s*"?HEADING"?\s*,',
    "AGS3": r'^"\*\*[A-Z]{4}"',
    "XML": r"\A\s*<(\?xml|!--|\w+[\s:>])",
}
_LOOKED_AT = 20_000  # characters


class LineError(ValueError):
    """A fault at a line of a file."""

    def __init__(self, path: Path, line: int, problem: str) -> None:
        super().__init__(f"{path}, line {line}: {problem}")


@dataclasses.dataclass(frozen=True)
class Location:
    """Where a hole is. A system that the file does not name is ""."""

    hole: str
    path: Path
    line: int
    x: float
    y: float
    level: float  # of the ground; NaN if the file has none
    system: str
    datum: str


@dataclasses.dataclass(frozen=True)
class Sounding:
    """Readings down a hole, in the units of `QUANTITIES`. NaN is not measured."""

    location: Location
    depth: Float[np.ndarray, " L"]
    lines: Int[np.ndarray, " L"]
    values: dict[str, Float[np.ndarray, " L"]]
    censored: dict[str, Int[np.ndarray, " L"]] = dataclasses.field(default_factory=dict)
    layers: np.ndarray | None = None
    is_cone: bool = True  # Only a cone's readings are dense enough to thin.

    def take(self, rows: np.ndarray) -> "Sounding":
        return dataclasses.replace(
            self,
            depth=self.depth[rows],
            lines=self.lines[rows],
            values={name: column[rows] for name, column in self.values.items()},
            censored={name: column[rows] for name, column in self.censored.items()},
            layers=None if self.layers is None else self.layers[rows],
        )


def sounding_format(text: str) -> str | None:
    """The format of a sounding file, by its first lines."""
    found = (x for x, sign in _SIGNS.items() if re.search(f"(?im){sign}", text[:_LOOKED_AT]))
    return next(found, None)


def number(text: str) -> float | None:
    """The number that the text is, or None."""
    text = text.strip().replace("−", "-")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def ground_level(value: float | None) -> float:
    """NaN in place of a level that is missing, or is a code for that."""
    return math.nan if value is None or abs(value) in _VOID_LEVELS or abs(value) > 9000 else value


def unit_size(unit: str, kind: str) -> float | None:
    """The unit in kPa, m, m² or kN, or None if it is no known unit of this kind."""
    name = re.sub(r"\s*\(.*|[\s^]", "", unicodedata.normalize("NFKC", unit).casefold())
    return _UNITS[kind].get(name)


def required_unit(unit: str, kind: str, what: str, path: Path, line: int) -> float:
    if (size := unit_size(unit, kind)) is None:
        usual = {"pressure": "MPa, kPa, MN/m2 or kN/m2", "length": "m", "area": "mm2 or cm2"}
        found = f"the unit {unit!r}, which is no known unit of {kind}" if unit else "no unit"
        raise LineError(path, line, f"{what} has {found}. Write it there, as in {usual[kind]}.")
    return size


def in_table_unit(name: str, kilopascals: float) -> float:
    """The factor from a unit of this many kPa to the quantity's unit in the table."""
    return kilopascals / _UNITS["pressure"][QUANTITIES[name][0].casefold()]
