"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

meshio's reader drops the element numbers, and fails on elements that are in no physical group.
"""

import collections
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._utils.text import Decoder
from ..blocks import rank
from .contents import Contents, Numbering, check_numbers, require_text

_BRICK = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_WEDGE = [*range(7), 9, 7, 12, 14, 13, 8, 10, 11]
# Each type's name, and where its nodes are.
_TYPES: dict[int, tuple[str, Any]] = {
    1: ("line", range(2)),
    2: ("triangle", range(3)),
    3: ("quad", range(4)),
    4: ("tetra", range(4)),
    5: ("hexahedron", range(8)),
    6: ("wedge", range(6)),
    7: ("pyramid", range(5)),
    8: ("line3", range(3)),
    9: ("triangle6", range(6)),
    10: ("quad9", range(9)),
    11: ("tetra10", [*range(8), 9, 8]),
    12: ("hexahedron27", [*_BRICK, 22, 23, 21, 24, 20, 25, 26]),
    13: ("wedge18", [*_WEDGE, 15, 17, 16]),
    14: ("pyramid14", range(14)),
    15: ("vertex", range(1)),
    16: ("quad8", range(8)),
    17: ("hexahedron20", _BRICK),
    18: ("wedge15", _WEDGE),
    19: ("pyramid13", range(13)),
}
_INT = "i4"
_REAL = "f8"

Sections = dict[str, list[bytes]]  # A section may come more than once.


class _Block(NamedTuple):
    code: int
    numbers: np.ndarray
    nodes: np.ndarray
    groups: dict[int, np.ndarray]  # each physical group's rows


class _Numbers:
    """The numbers of one section, taken in turn."""

    def __init__(self, name: str, body: bytes, binary: bool) -> None:
        self.name = name
        self.binary = binary
        self.at = 0
        try:
            self.body: Any = body if binary else np.array(body.split(), float)
        except ValueError:
            raise ValueError(f"its ${name} section holds something that is no number.") from None

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`count` records. Each column has a binary type and a width."""
        record = np.dtype([("", f"<{kind}", (width,)) for kind, width in columns])
        widths = [width for _, width in columns]
        start = self.at
        self.at += int(count) * (record.itemsize if self.binary else sum(widths))
        if not start <= self.at <= len(self.body):
            raise ValueError(f"its ${self.name} section holds fewer numbers than it says.")
        if self.binary:
            table = np.frombuffer(self.body, record, count, start)
            parts = [table[name] for name in record.names or ()]
        else:
            table = self.body[start : self.at].reshape(count, sum(widths))
            parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
            whole = [x for x, (kind, _) in zip(parts, columns) if kind != _REAL]
            if not all(((np.abs(x) < 2**63) & (x == np.round(x))).all() for x in whole):
                raise ValueError(f"its ${self.name} section lacks a whole number where one is due.")
        return [x if kind == _REAL else x.astype(np.int64) for x, (kind, _) in zip(parts, columns)]

    def take(self, kind: str, count: int) -> Any:
        return self.rows(count, (kind, 1))[0][:, 0].tolist()

    def check_end(self) -> None:
        """Raise if the section holds more than its counts say."""
        if len(self.body[self.at :].strip() if self.binary else self.body[self.at :]):
            raise ValueError(f"its ${self.name} section holds more numbers than it says.")

    def listed(self, size: str) -> list[int]:
        """Integers after their count."""
        return self.take(_INT, *self.take(size, 1))


def read_gmsh(path: Path, decode: Decoder) -> Contents:
    require_text(path.stat().st_size)
    sections: Sections = {}
    for name, body in _sections(path.read_bytes()):
        sections.setdefault(name, []).append(body)
    if absent := [x for x in ("MeshFormat", "Nodes", "Elements") if x not in sections]:
        raise ValueError(f"it has no ${absent[0]} section. Generate the mesh before saving it.")
    if len(set(sections["MeshFormat"])) > 1:
        raise ValueError("it joins files of different formats. Open it in Gmsh, and save it again.")
    head = re.match(
        rb"\s*(2\S*|4|4\.[01])\s+([01])\s+([48])\s*(.*)", sections["MeshFormat"][0], re.S
    )
    if not head or (head[2] == b"1" and not head[4].startswith(b"\1")):
        raise ValueError(
            "its $MeshFormat is not 2.2, 4.0 or 4.1, or is big-endian. Save it as 4.1."
        )
    binary = head[2] == b"1"
    size = f"i{head[3].decode()}"
    if head[1].startswith(b"2"):
        require_text(2 * path.stat().st_size)  # Its elements are held in lists.
        numbers, points, blocks = _format_2(sections, binary)
    else:
        numbers, points, blocks = _format_4(sections, binary, size, head[1] != b"4.1")

    numbering = Numbering(numbers)
    text = decode(b"\n".join(sections.get("PhysicalNames", ())), "its $PhysicalNames")
    names = {(int(d), int(t)): x for d, t, x in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', text)}
    cells = []
    regions = collections.defaultdict(list)
    first = 0
    for block in blocks:
        kind, order = _type(block.code)
        nodes = numbering.positions(block.nodes[:, order])
        if (lost := (nodes < 0).any(axis=1)).any():
            raise ValueError(f"element {block.numbers[lost][0]} has a node that is not defined.")
        cells.append((kind, nodes))
        for tag, rows in block.groups.items():
            regions[names.get((rank(kind), tag), str(tag))].append(first + rows)
        first += len(nodes)
    labels = np.concatenate([block.numbers for block in blocks]) if blocks else None
    check_numbers(numbering, points, None if labels is None else Numbering(labels))
    merged = {name: np.concatenate(parts) for name, parts in regions.items()}
    return Contents(points, cells, merged, labels, numbers)


def _sections(raw: bytes) -> Iterator[tuple[str, bytes]]:
    opening = re.compile(rb"\$(\w+)[ \t]*\r?\n")
    end = 0
    while start := opening.search(raw, end):
        name = start[1].decode()
        if (end := raw.find(b"$End" + start[1], start.end())) < 0:
            raise ValueError(f"its ${name} section has no end. Check that the file is whole.")
        yield name, raw[start.end() : end]
        end += 1


def _type(code: int) -> tuple[str, Any]:
    if code not in _TYPES:
        raise ValueError(f"its elements of type {code} are not of order 1 or 2. Mesh at those.")
    return _TYPES[code]


def _format_2(sections: Sections, binary: bool) -> tuple[Any, Any, list[_Block]]:
    def opened(name: str) -> Iterator[tuple[int, _Numbers]]:
        for section in sections[name]:
            line, _, body = section.lstrip().partition(b"\n")
            stream = _Numbers(name, body, binary)
            yield _Numbers(name, line, False).take(_INT, 1)[0], stream
            stream.check_end()

    nodes = [stream.rows(count, (_INT, 1), (_REAL, 3)) for count, stream in opened("Nodes")]
    numbers, points = map(np.concatenate, zip(*nodes))
    runs = [run for count, stream in opened("Elements") for run in _elements_2(count, stream)]
    return numbers[:, 0], points, list(_without_copies(runs))


def _elements_2(count: int, stream: _Numbers) -> list[tuple[int, list[int]]]:
    """Each element's type, and then its number, its group and its nodes."""
    binary = stream.binary
    runs: list[tuple[int, list[int]]] = []
    flat = stream.take(_INT, len(stream.body) // (4 if binary else 1))
    at = 0
    while len(runs) < count:
        if len(head := flat[at : at + 3]) < 3:
            raise ValueError("its $Elements section holds fewer numbers than it says.")
        code, repeats, tags = head if binary else (head[1], 1, head[2])
        width = tags + len(_type(code)[1])
        at = at + 3
        for _ in range(repeats):
            number, at = (flat[at : at + 1], at + 1) if binary else (head[:1], at)
            if tags < 0 or len(row := flat[at : (at := at + width)]) < width:
                raise ValueError("its $Elements section holds fewer numbers than it says.")
            runs.append((code, number + [row[0] if tags else 0] + row[tags:]))
    if at < len(flat):
        raise ValueError("its $Elements section holds more numbers than it says.")
    return runs


def _without_copies(runs: list[tuple[int, list[int]]]) -> Iterator[_Block]:
    """Format 2 writes an element once for each of its groups. It keeps its first number."""
    seen: dict[Any, list[int]] = {}
    unique = []
    for code, (number, group, *nodes) in runs:
        if (key := (code, *sorted(nodes))) not in seen:
            unique.append((code, number, nodes, seen.setdefault(key, [])))
        seen[key].append(abs(group))
    for code, run in itertools.groupby(unique, lambda element: element[0]):
        _, numbers, cells, groups = zip(*run)
        rows = collections.defaultdict(list)
        for row, tags in enumerate(groups):
            for tag in filter(None, tags):
                rows[tag].append(row)
        members = {tag: np.array(rows[tag]) for tag in sorted(rows)}
        yield _Block(code, np.array(numbers), np.array(cells), members)


def _format_4(
    sections: Sections, binary: bool, size: str, early: bool
) -> tuple[Any, Any, list[_Block]]:
    """`early` is for 4.0, with shorter headers and each node's number beside its place."""
    number = _INT if early else size

    def blocks_of(name: str) -> Iterator[tuple[_Numbers, int, int, int, int]]:
        for section in sections[name]:
            stream = _Numbers(name, section, binary)
            for _ in range(stream.take(size, 2 if early else 4)[0]):
                *entity, code = stream.take(_INT, 3)
                dimension, tag = reversed(entity) if early else entity
                if not 0 <= dimension <= 3:
                    raise ValueError(f"its ${name} section has a block of dimension {dimension}.")
                yield stream, dimension, tag, code, stream.take(size, 1)[0]
            stream.check_end()

    numbers = [np.zeros((0, 1), int)]
    points = [np.zeros((0, 3))]
    for stream, dimension, _, parametric, count in blocks_of("Nodes"):
        columns = (number, 1), (_REAL, 3 + dimension * bool(parametric))
        tags, x = (
            stream.rows(count, *columns) if early else [stream.rows(count, c)[0] for c in columns]
        )
        numbers.append(tags)
        points.append(x[:, :3])
    groups: dict[tuple[int, int], list[int]] = {}
    blocks = []
    for name in ("Entities", "PartitionedEntities"):
        for section in sections.get(name, ()):
            groups.update(_groups(_Numbers(name, section, binary), size, early))
    for stream, dimension, tag, code, count in blocks_of("Elements"):
        tags, nodes = stream.rows(count, (number, 1), (number, len(_type(code)[1])))
        members = {abs(group): np.arange(count) for group in groups.get((dimension, tag), ())}
        if count:
            blocks.append(_Block(code, tags[:, 0], nodes, members))
    return np.concatenate(numbers)[:, 0], np.concatenate(points), blocks


def _groups(stream: _Numbers, size: str, early: bool) -> Iterator[tuple[Any, list[int]]]:
    """Each entity's dimension and tag, and its physical groups."""
    if partitioned := stream.name == "PartitionedEntities":
        stream.take(_INT, 2 * stream.take(size, 2)[1])
    for dimension, count in enumerate(stream.take(size, 4)):
        for _ in range(count):
            tag = stream.take(_INT, 3 if partitioned else 1)[0]
            if partitioned:
                stream.listed(size)
            stream.take(_REAL, 6 if dimension or early else 3)
            yield (dimension, tag), stream.listed(size)
            if dimension:
                stream.listed(size)
