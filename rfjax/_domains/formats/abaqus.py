"""The mesh of an Abaqus or CalculiX deck, with its parts, instances and element sets."""

import collections
import dataclasses
from pathlib import Path

import numpy as np

from ..._utils.messages import warn
from ..blocks import rank
from .cards import Card, Line, read_cards
from .contents import Contents, Regions, positions
from .parts import Frame, Members, Part, local_system

# These make or move nodes and elements.
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)


def read_deck(path: Path) -> Contents:
    model = _Model()
    for card in read_cards(path):
        model.read(card)
    if model.opened:
        raise model.opened.fault("it has no end. Check that the file is whole.")
    # A file of parts alone, as one that another includes, stands for one instance of each.
    placed = model.instances or ({} if model.root.blocks else model.parts)
    return _assembled({"": model.root, **placed})


@dataclasses.dataclass
class _Model:
    root: Part = dataclasses.field(default_factory=Part)
    parts: dict[str, Part] = dataclasses.field(default_factory=dict)
    instances: dict[str, Part] = dataclasses.field(default_factory=dict)
    inner: Part | None = None
    opened: Card | None = None  # the `*Part` or `*Instance` of `inner`
    system: Frame = dataclasses.field(default_factory=Frame)

    def read(self, card: Card) -> None:
        part = self.inner or self.root
        match card.keyword:
            case "NODE":
                part.add_nodes(card, self.system)
            case "ELEMENT":
                part.add_elements(card)
            case "ELSET":
                part.add_to_set(card.required("ELSET"), self._members(card, part))
            case "SYSTEM":
                self.system = local_system(card)
            case "PART":
                self._open(card, self.parts, Part(card.required("NAME")))
            case "INSTANCE":
                source = self._known(card, "part", card.required("PART"), self.parts)
                self._open(card, self.instances, source.instance(card))
            case "ENDPART" | "ENDINSTANCE":
                self.inner = None
                self.opened = None
                self.system = Frame()
            case keyword if keyword in _REFUSED:
                raise card.fault(
                    "it makes or moves nodes or elements, which rfjax does not do. Export the deck "
                    "with all of them written out."
                )

    def _open(self, card: Card, known: dict[str, Part], part: Part) -> None:
        if self.opened:
            raise self.opened.fault("it has no end.")
        if known.setdefault(part.name.upper(), part) is not part:
            raise card.fault(f"the name {part.name!r} is taken.")
        self.inner = part
        self.opened = card
        self.system = Frame()

    def _known(self, card: Card, what: str, name: str, known: dict[str, Part]) -> Part:
        if name.upper() not in known:
            raise card.fault(f"no {what} {name!r} is defined before it.")
        return known[name.upper()]

    def _members(self, card: Card, part: Part) -> list[Members]:
        owner = None
        if instance := card.options.get("INSTANCE"):
            owner = instance.upper()
            part = self._known(card, "instance", instance, self.instances)
        if "GENERATE" in card.options:
            return [Members(owner, _generated(card, line), card) for line in card.data]
        members = []
        numbers: dict[str | None, list[int]] = collections.defaultdict(list)
        for line, field in ((row, x) for row in card.data for x in row.fields if x):
            name = field.replace('"', "").upper()
            within = owner
            source = part
            prefix, _, suffix = name.partition(".")
            if name not in part.sets and suffix and prefix in self.instances:
                name = suffix
                within = prefix
                source = self.instances[prefix]
            if name.isdecimal():
                numbers[within] += card.integers(line._replace(text=name))
            elif name in source.sets:
                nested = source.sets[name].members.values()
                members += [x._replace(owner=within) if within else x for x in nested]
            else:
                raise card.fault(f"no element set {field!r:.60} is defined before it.", line)
        return members + [Members(key, np.array(x), card) for key, x in numbers.items()]


def _generated(card: Card, line: Line) -> range:
    first, *rest = card.integers(line)
    if len(rest) not in (1, 2) or rest[0] < first or rest[1:] == [0]:
        raise card.fault("expected the first number, the last, and perhaps a step.", line)
    return range(first, rest[0] + 1, *rest[1:])


def _assembled(parts: dict[str, Part]) -> Contents:
    """`parts` has the instances by their names in capitals, and the rest of the deck under ""."""
    blocks = [block for part in parts.values() for block in part.blocks]
    top = max((rank(block.shape.kind) for block in blocks if block.shape), default=0)
    left_out: collections.Counter[str] = collections.Counter()
    cells = []
    points = []
    labels = []
    node_labels = []
    # of each part's elements: their numbers, and their cells or −1
    numbers = {}
    places = {}
    qualified = len(parts) > 2
    first_cell = 0
    first_node = 0
    for key, part in parts.items():
        nodes = np.array(list(part.nodes), int)
        own = [np.zeros(0, int)]
        prefix = f"{part.name}." if qualified and key else ""
        for card, name, shape, elements, corners in part.blocks:
            if shape is None or corners is None or rank(shape.kind) < top:
                left_out[name] += len(elements)
                own.append(np.full(len(elements), -1))
                continue
            if (lost := (index := positions(nodes, corners)) < 0).any():
                raise card.fault(
                    f"element {elements[lost.any(axis=1)][0]} has the node {corners[lost][0]}, "
                    "which is not defined."
                )
            cells.append((shape.kind, first_node + index))
            labels.append(_labels(prefix, elements, qualified))
            own.append(first_cell + np.arange(len(elements)))
            first_cell += len(elements)
        numbers[key] = _element_numbers(part)
        places[key] = np.concatenate(own)
        if (places[key] >= 0).any():  # the others have only reference points and the like
            points.append(part.placement(np.array(list(part.nodes.values()))))
            node_labels.append(_labels(prefix, nodes, qualified))
            first_node += len(nodes)
    counted = ", ".join(f"{count:,} {name}" for name, count in left_out.items())
    if not cells:
        raise ValueError(f"it has no continuum elements{f', only {counted}' if counted else ''}.")
    if counted:
        warn(f"Elements that are no {top}-D continuum are left out of the mesh: {counted}.")
    regions, aliases = _regions(parts, numbers, places)
    x = _flattened(np.concatenate(points), cells)
    names = np.concatenate(node_labels)
    return Contents(x, cells, regions, np.concatenate(labels), names, aliases)


def _labels(prefix: str, numbers: np.ndarray, qualified: bool) -> np.ndarray:
    return np.array([f"{prefix}{k}" for k in numbers.tolist()]) if qualified else numbers


def _element_numbers(part: Part) -> np.ndarray:
    numbers = np.concatenate([np.zeros(0, int), *(block.numbers for block in part.blocks)])
    if (again := np.flatnonzero(positions(numbers, numbers) < np.arange(len(numbers)))).size:
        ends = np.cumsum([len(block.numbers) for block in part.blocks])
        card = part.blocks[np.searchsorted(ends, again[0], "right")].card
        raise card.fault(f"element {numbers[again[0]]} is defined twice. Renumber one.")
    return numbers


def _flattened(points: np.ndarray, cells: list[tuple[str, np.ndarray]]) -> np.ndarray:
    """A reference point off the plane must not make a plane mesh 3-D."""
    flat = not any(points[nodes, 2].any() for _, nodes in cells)
    return points * [1, 1, 0] if flat else points


def _regions(
    parts: dict[str, Part], numbers: dict[str, np.ndarray], places: dict[str, np.ndarray]
) -> tuple[Regions, Regions]:
    """The names to list, and the further ones that serve."""

    def cells(key: str, members: Members) -> np.ndarray:
        key = members.owner or key
        wanted = members.numbers
        if isinstance(wanted, range):
            lag = numbers[key] - wanted.start
            return places[key][(lag >= 0) & (lag % wanted.step == 0) & (numbers[key] < wanted.stop)]
        if (lost := wanted[~np.isin(wanted, numbers[key])]).size:
            raise members.card.fault(f"it lists the element {lost[0]}, which is not defined.")
        return places[key][np.isin(numbers[key], wanted)]

    found: dict[tuple[str, str], np.ndarray] = {}
    for key, part in parts.items():
        for name, members in part.sets.values():
            index = np.concatenate([[-1], *(cells(key, each) for each in members.values())])
            if (index >= 0).any():
                found[part.name, name] = index[index >= 0]
    uses = collections.Counter(name.upper() for _, name in found)
    bare = {name: i for (owner, name), i in found.items() if not owner or uses[name.upper()] == 1}
    full = {f"{owner}.{name}": i for (owner, name), i in found.items() if owner}
    for key, part in parts.items():
        if key and key not in uses:
            full[part.name] = places[key][places[key] >= 0]
    in_any_case = {name.casefold(): i for name, i in (full | bare).items()}
    return (full | bare if len(parts) > 2 else bare), in_any_case
