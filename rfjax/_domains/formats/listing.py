"""Collecting the nodes, elements and groups of a format that lists them one by one."""

import array
import collections
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..._utils.text import Decoder
from .contents import Contents, Numbering, check_numbers, require_text

# A pyramid is held as a brick whose top is one point.
PYRAMID_AS_BRICK = [0, 1, 2, 3, 4, 4, 4, 4]


class Listing:
    """Nodes and elements go by their numbers in the file, and may come in any order."""

    def __init__(self) -> None:
        self.node_numbers = array.array("q")
        self.coordinates = array.array("d")
        self.kinds: list[tuple[str, int]] = []  # each element's, with its number of nodes
        self.numbers = array.array("q")
        self.nodes = array.array("q")
        self.groups: dict[str, array.array[int]] = collections.defaultdict(lambda: array.array("q"))
        self._known_kinds: dict[tuple[str, int], tuple[str, int]] = {}

    def add_node(self, number: int, coordinates: Sequence[float]) -> None:
        self.node_numbers.append(number)
        self.coordinates.extend([*coordinates, 0.0, 0.0, 0.0][:3])

    def add_element(self, number: int, kind: str, nodes: Sequence[int]) -> None:
        key = kind, len(nodes)
        self.kinds.append(self._known_kinds.setdefault(key, key))
        self.numbers.append(number)
        self.nodes.extend(nodes)

    def contents(self) -> Contents:
        nodes = Numbering(np.array(self.node_numbers))
        elements = Numbering(np.array(self.numbers))
        points = np.array(self.coordinates).reshape(-1, 3)
        check_numbers(nodes, points, elements)
        index = nodes.positions(np.array(self.nodes))
        if (index < 0).any():
            raise ValueError(
                f"an element has the node {self.nodes[index.argmin()]}, which is not defined."
            )
        cells = []
        start = 0
        for (kind, width), run in itertools.groupby(self.kinds):
            end = start + width * sum(1 for _ in run)
            cells.append((kind, index[start:end].reshape(-1, width)))
            start = end
        regions = {
            name: elements.positions(np.array(own)) for name, own in self.groups.items() if own
        }
        for name, members in regions.items():
            if members.min() < 0:
                lost = self.groups[name][members.argmin()]
                raise ValueError(
                    f"the group {name!r} has the element {lost}, which is not defined."
                )
        return Contents(points, cells, regions, elements.numbers, nodes.numbers)


def read_lines(path: Path, decode: Decoder) -> Iterator[tuple[int, str]]:
    """Each line of a text file, with its number."""
    require_text(path.stat().st_size)
    return numbered_lines(decode(path.read_bytes()))


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return enumerate((match[0] for match in re.finditer(r"(?m)^.*$", text)), 1)


def integers(fields: Sequence[str], line: int) -> list[int]:
    try:
        values = [int(field) for field in fields]
    except ValueError:
        raise ValueError(f"in line {line}, expected whole numbers, got {fields!r:.80}.") from None
    if values and not 0 <= min(values) <= max(values) < 2**62:
        raise ValueError(f"in line {line}, expected numbers from 0 up.")
    return values


def reals(fields: Iterable[str], line: int) -> list[float]:
    values = []
    for field in fields:
        if not abs(value := real(field)) < 1e100:
            raise ValueError(f"in line {line}, expected a number, got {field!r:.40}.")
        values.append(value)
    return values


def real(field: str) -> float:
    """A number as Fortran reads it, or NaN. A blank is 0, and 1.5d3 and 1.5+3 are 1500."""
    try:
        return float(field or 0)
    except ValueError:
        try:
            return float(re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", field))
        except ValueError:
            return math.nan
