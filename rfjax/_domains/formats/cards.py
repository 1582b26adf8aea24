"""Splitting an Abaqus or CalculiX deck into keywords with their data lines."""

import dataclasses
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..._utils.limits import MAX_FILE_BYTES
from ..._utils.text import clean, decode

MOST_FILES = 100_000
DEEPEST = 30  # files within files

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        """Without the empty ones at the end."""
        quoted = '"' in self.text
        fields = _FIELD.findall(self.text) if quoted else self.text.rstrip(", \t").split(",")
        return [field.strip() for field in fields]


@dataclasses.dataclass
class Card:
    line: Line
    keyword: str  # in capitals, without blanks
    options: dict[str, str]  # their names likewise
    data: list[Line]

    def fault(self, problem: str, line: Line | None = None) -> ValueError:
        path, number, _ = line or self.line
        keyword = self.line.text.split(",")[0].strip()[:40]
        return ValueError(f"{keyword} in line {number} of {path.name}: {problem}")

    def required(self, name: str) -> str:
        if not self.options.get(name):
            raise self.fault(f"it needs {name.lower()}=.")
        return self.options[name]

    def integers(self, line: Line) -> list[int]:
        try:
            values = [int(field) for field in line.fields if field]
        except ValueError:
            raise self.fault(f"expected whole numbers, got {line.text!r:.60}.", line) from None
        if not values or not 0 <= min(values) <= max(values) < 2**62:
            raise self.fault(f"expected numbers from 1 up, got {line.text!r:.60}.", line)
        return values

    def reals(self, line: Line, fields: list[str]) -> list[float]:
        try:
            values = [_real(field) for field in fields]
        except ValueError:
            values = [math.nan]
        if not all(abs(value) < 1e100 for value in values):
            raise self.fault(f"expected numbers, got {line.text!r:.60}.", line)
        return values


def _real(field: str) -> float:
    try:
        return float(field or 0)
    except ValueError:  # Fortran has 1.5d3, and 1.5-100 for 1.5e-100
        return float(re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", field))


def read_cards(path: Path) -> list[Card]:
    """Included files stand in the place of their `*Include`."""
    deck = _Deck(path.parent)
    deck.add((path,))
    return deck.cards


@dataclasses.dataclass
class _Deck:
    folder: Path
    cards: list[Card] = dataclasses.field(default_factory=list)
    files: int = 0
    size: int = 0

    def add(self, chain: tuple[Path, ...]) -> None:
        """The last file of a chain in which each includes the next."""
        for line in _joined(chain[-1], self._text(chain[-1])):
            if not line.text.startswith("*"):
                if self.cards:
                    self.cards[-1].data.append(line)
                continue
            card = _card(line)
            if card.keyword != "INCLUDE":
                self.cards.append(card)
            has_input = card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
            if card.keyword == "INCLUDE" or has_input:
                self.add((*chain, self._find(card, chain)))

    def _text(self, path: Path) -> str:
        opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
        try:
            with opener(path, "rb") as file:
                raw = b"".join(iter(lambda: self._counted(file.read(2**20)), b""))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path.name} does not open: {error}.") from None
        return decode(raw, path) or clean(raw.decode("cp1252", "replace"))

    def _counted(self, piece: bytes) -> bytes:
        self.size += len(piece)
        if self.size > MAX_FILE_BYTES:
            raise ValueError(f"its files hold more than {MAX_FILE_BYTES // 2**30} GiB. Split it.")
        return piece

    def _find(self, card: Card, chain: tuple[Path, ...]) -> Path:
        """A solver looks from the job's folder. Failing that, look beside the including file."""
        name = card.required("INPUT").replace("\\", "/")
        self.files = self.files + 1
        options = [folder / name for folder in (self.folder, chain[-1].parent)]
        try:
            path = next(filter(Path.is_file, options))
        except (StopIteration, OSError):
            raise card.fault(
                f"there is no file {name!r:.200}. If it holds no mesh and is yet to be written, "
                "create it empty."
            ) from None
        if any(map(path.samefile, chain)):
            raise card.fault(f"{name!r} includes itself.")
        if len(chain) > DEEPEST or self.files > MOST_FILES:
            raise card.fault("there are too many files within files. Join them.")
        return path


def _joined(path: Path, text: str) -> Iterator[Line]:
    """The lines that count, each keyword's with its continuations."""
    keyword = None
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()) or line.startswith("**"):
            continue
        # A comma may also end a keyword line for no reason, with data to follow.
        if keyword and re.match(r"[a-z][\w ]*=|(generate|internal|unsorted)\s*(,|$)", line, re.I):
            current = keyword._replace(text=keyword.text + line)
        else:
            if keyword:
                yield keyword
            current = Line(path, number, line)
        keyword = current if current.text[0] == "*" and line.endswith(",") else None
        if not keyword:
            yield current
    if keyword:
        yield keyword


def _card(line: Line) -> Card:
    keyword, *fields = _FIELD.findall(line.text)
    pairs = (field.partition("=") for field in fields)
    options = {_plain(name): value.strip().strip('"') for name, _, value in pairs}
    return Card(line, _plain(keyword[1:]), options, [])


def _plain(word: str) -> str:
    return "".join(word.split()).upper()
