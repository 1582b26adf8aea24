"""The nodes, elements and sets of one part or instance of a deck."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .cards import Card, Line, plain
from .element_types import Shape, shape_of


class Block(NamedTuple):
    card: Card
    name: str
    shape: Shape | None
    numbers: np.ndarray
    nodes: np.ndarray | None


class Members(NamedTuple):
    """Of a set. Without an owner they belong to the part that holds the set."""

    owner: str | None
    numbers: range | np.ndarray
    card: Card


class Set(NamedTuple):
    name: str
    members: dict[tuple[str | None, int], Members]  # each once, however often sets of sets name it


class Frame(NamedTuple):
    """It takes a row of coordinates x to `origin + x @ axes`."""

    origin: Float[np.ndarray, "3"] = np.zeros(3)
    axes: Float[np.ndarray, "3 3"] = np.eye(3)

    def __call__(self, x: Float[np.ndarray, "nodes 3"]) -> Float[np.ndarray, "nodes 3"]:
        return self.origin + x @ self.axes


@dataclasses.dataclass
class Part:
    name: str = ""
    nodes: dict[int, list[float]] = dataclasses.field(default_factory=dict)
    blocks: list[Block] = dataclasses.field(default_factory=list)
    sets: dict[str, Set] = dataclasses.field(default_factory=dict)  # by their `plain` names
    placement: Frame = dataclasses.field(default_factory=Frame)

    def instance(self, card: Card) -> "Part":
        sets = {key: Set(name, dict(members)) for key, (name, members) in self.sets.items()}
        return Part(card.required("NAME"), dict(self.nodes), list(self.blocks), sets, _moved(card))

    def add_nodes(self, card: Card, system: Frame) -> None:
        if plain(card.options.get("SYSTEM", "R")) != "R":
            raise card.fault("only rectangular coordinates are read. Export the nodes in those.")
        numbers = []
        rows = []
        for line in card.data:
            number, *fields = line.fields or [""]
            numbers += card.integers(line._replace(text=number))
            rows.append(card.reals(line, [*fields, "", "", ""][:3]))
        self.nodes.update(zip(numbers, system(np.reshape(rows, (-1, 3))).tolist()))

    def add_elements(self, card: Card) -> None:
        name = plain(card.required("TYPE"))
        shape = shape_of(name)
        if not (records := list(_records(card, shape))):
            return
        numbers = np.array([record[0] for record in records])
        nodes = None
        if shape is not None:
            nodes = np.array([x[1 : 1 + shape.counts[0]] for x in records])[:, shape.order]
        card.data = []  # The card is kept for messages, which need only its first line.
        self.blocks.append(Block(card, name, shape, numbers, nodes))
        if card.options.get("ELSET"):
            self.add_to_set(card, [Members(None, numbers, card)])

    def add_to_set(self, card: Card, members: list[Members]) -> None:
        name = card.required("ELSET")
        own = self.sets.setdefault(plain(name), Set(name, {}))
        if own.name.upper() != name.upper() and '"' in card.line.text:
            raise card.fault(
                f"the sets {own.name!r} and {name!r} differ only in blanks. Rename one."
            )
        own.members.update({(each.owner, id(each.numbers)): each for each in members})


def _records(card: Card, shape: Shape | None) -> Iterator[list[int]]:
    """Each element's number and nodes, which may run over several lines."""
    record: list[int] = []
    for line in card.data:
        goes_on = line.text.endswith(",")
        if shape is None:  # only the numbers are needed, and nodes may have an instance's name
            record = record or card.integers(line._replace(text=line.fields[0]))
        else:
            record += card.integers(line)
            _check_count(card, line, shape, len(record) - 1)
            goes_on = len(record) <= shape.counts[-1 if goes_on else 0]
        if not goes_on:
            yield record
            record = []
    if record and shape and len(record) - 1 not in shape.counts:
        raise card.fault(f"element {record[0]} has too few nodes.", card.data[-1])
    if record:
        yield record


def _check_count(card: Card, line: Line, shape: Shape, count: int) -> None:
    if count > shape.counts[-1]:
        raise card.fault(
            f"an element of type {card.options['TYPE']} has {shape.counts[-1]} nodes, and this "
            "line or the one before it has another number.",
            line,
        )


def _moved(card: Card) -> Frame:
    """An instance is first translated, and then turned about the line through two points."""
    rows = [card.reals(line, line.fields) for line in card.data]
    if rows and len(rows[0]) > 3:
        rows.insert(0, [])
    if len(rows) > 2 or (rows[1:] and len(rows[1]) != 7):
        raise card.fault("expected a line with a translation, and one with 7 numbers for a turn.")
    shift = np.array([*rows[0], 0, 0, 0][:3] if rows else [0, 0, 0], float)
    if len(rows) < 2 or not rows[1][6]:
        return Frame(shift)
    a = np.array(rows[1][:3])
    b = np.array(rows[1][3:6])
    angle = np.radians(rows[1][6])
    cross = np.cross(_unit(card, b - a), np.eye(3))
    turn = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    return Frame(a + (shift - a) @ turn, turn)


def local_system(card: Card) -> Frame:
    """`*System` gives an origin, and perhaps a point on the x axis and one in the xy plane."""
    rows = [card.reals(line, line.fields) for line in card.data]
    if len(rows) > 2 or (rows and len(rows[0]) > 6):
        raise card.fault("expected up to three points on two lines.")
    first, second = [*rows, [], []][:2]
    a, b = np.pad(first, (0, 6))[:6].reshape(2, 3)  # what is left out is 0
    c = np.pad(second, (0, 3))[:3]
    if len(first) <= 3:
        return Frame(a)
    x = _unit(card, b - a if second else (b - a) * [1, 1, 0])
    z = _unit(card, np.cross(x, c - a)) if second else np.eye(3)[2]
    return Frame(a, np.array([x, np.cross(z, x), z]))


def _unit(card: Card, vector: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    if not (length := np.linalg.norm(vector)):
        raise card.fault("its points fix no axis.")
    return vector / length
