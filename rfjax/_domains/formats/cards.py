"""Splitting an Abaqus or CalculiX deck into keywords with their data lines."""

import dataclasses
import gzip
import re
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..._utils.limits import MAX_FILE_BYTES
from ..._utils.messages import warn
from ..._utils.text import Decoder
from .contents import require_text
from .listing import integers, numbered_lines, reals

MAX_FILES = 100_000
MAX_DEPTH = 30  # files within files
BLOCK_BYTES = 170  # A set or a block of elements takes as much memory as this much text.

# The keywords that bear on the mesh, with their parameters.
READ = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET", "SOLIDELEMENTNUMBERING"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "INCLUDE": ("INPUT", "PASSWORD"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
    "SYSTEM": (),
    "ENDPART": (),
    "ENDINSTANCE": (),
}
# These make or move nodes and elements.
REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION"),
    *("IMPORT", "SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)
# *Parameter has no bearing, but is itself a prefix of a keyword that has.
KEYWORDS = frozenset([*READ, *REFUSED, "PARAMETER"])

_BLOCK = re.compile(rb"\n\*EL[ES]", re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_PARAMETER = re.compile(r"[a-z][\w ]*=|(gen(e(r(a(te?)?)?)?)?|internal|unsorted)\s*(,|$)", re.I)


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


@dataclasses.dataclass(slots=True)
class Card:
    line: Line
    keyword: str  # in capitals, without blanks
    options: dict[str, str]  # their names likewise
    data: list[Line]

    def fault(self, problem: str, line: Line | None = None) -> ValueError:
        path, number, _ = line or self.line
        keyword = self.line.text.split(",")[0].strip()[:40]
        if line and re.search(r"<\w+>", line.text):
            problem += " The values of *Parameter are not filled in: write them out in the deck."
        return ValueError(f"{keyword} in line {number} of {path.name}: {problem}")

    def required(self, name: str) -> str:
        if not self.options.get(name):
            raise self.fault(f"it needs {name.lower()}=.")
        return self.options[name]

    def integers(self, line: Line) -> list[int]:
        try:
            values = integers([field for field in line.fields if field], line.number)
        except ValueError:
            values = []
        if not values:
            raise self.fault(f"expected whole numbers from 1 up, got {line.text!r:.60}.", line)
        return values

    def reals(self, line: Line, fields: list[str]) -> list[float]:
        try:
            return reals(fields, line.number)
        except ValueError:
            raise self.fault(f"expected numbers, got {line.text!r:.60}.", line) from None


def read_cards(path: Path, decode: Decoder) -> Iterator[Card]:
    """The cards that bear on the mesh. Included files stand in the place of their `*Include`."""
    card = None
    for item in _Deck(path.parent, decode).items((path,)):
        if isinstance(item, Card):
            if card is not None:
                yield card
            card = item if item.keyword in KEYWORDS else None
        elif card is not None:
            card.data.append(item)
    if card is not None:
        yield card


@dataclasses.dataclass
class _Deck:
    folder: Path
    decode: Decoder
    files: int = 0
    size: int = 0
    blocks: int = 0

    def items(self, chain: tuple[Path, ...]) -> Iterator[Card | Line]:
        """The keywords and data of the last file of a chain, in which each includes the next."""
        for line in _joined(chain[-1], self._text(chain[-1])):
            if not line.text.startswith("*"):
                yield line
                continue
            card = _card(line)
            if card.keyword != "INCLUDE":
                yield card
            has_input = card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
            if card.keyword == "INCLUDE" or has_input:
                yield from self.items((*chain, self._find(card, chain)))

    def _text(self, path: Path) -> str:
        opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
        try:
            with opener(path, "rb") as file:
                raw = b"".join(iter(lambda: self._counted(file.read(2**20)), b""))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path.name} does not open: {error}.") from None
        return self.decode(raw, path.name)

    def _counted(self, piece: bytes) -> bytes:
        self.size += len(piece)
        if self.size > MAX_FILE_BYTES:
            raise ValueError(f"its files hold more than {MAX_FILE_BYTES // 2**30} GiB. Split it.")
        if piece:
            self.blocks += len(_BLOCK.findall(piece))
            require_text(self.size + BLOCK_BYTES * self.blocks)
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
        if len(chain) > MAX_DEPTH or self.files > MAX_FILES:
            raise card.fault("there are too many files within files. Join them.")
        return path


def _joined(path: Path, text: str) -> Iterator[Line]:
    """The lines that count, each keyword's with its continuations."""
    keyword = None
    for number, line in numbered_lines(text):
        if not (line := line.strip()) or line.startswith("**"):
            continue
        # A comma may also end a keyword line for no reason, with data to follow.
        if keyword and _PARAMETER.match(line):
            current = keyword._replace(text=f"{keyword.text}\n{line}")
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
    """With the full names of its keyword and its parameters, if it bears on the mesh."""
    word, *fields = _FIELD.findall(line.text)
    card = Card(line, plain(word[1:]), {}, [])
    card.keyword = _full_name(card, card.keyword, KEYWORDS)
    if (parameters := READ.get(card.keyword)) is None:
        return card
    for name, _, value in (field.partition("=") for field in fields if field.strip()):
        if (name := _full_name(card, plain(name), parameters)) not in parameters:
            warn(str(card.fault(f"its parameter {name!r:.40} is not known, and is ignored.")))
        card.options[name] = value.strip().strip('"')
    return card


def _full_name(card: Card, word: str, names: Collection[str]) -> str:
    """A name may be cut to any prefix that is its own."""
    found = sorted(name for name in names if word and name.startswith(word))
    if word in names or not found:
        return word
    if len(found) > 1 and (found[0] != "PARAMETER" or "PART" in found):
        raise card.fault(f"{word} may be short for {' or '.join(found)}. Write it out.")
    return found[0]


def plain(word: str) -> str:
    """Case and blanks do not count in a deck."""
    return "".join(word.split()).upper()
