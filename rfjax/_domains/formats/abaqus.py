"""The mesh of an Abaqus or CalculiX deck, with its parts, instances and element sets."""

import collections
import dataclasses
from pathlib import Path

import numpy as np

from ..._utils.limits import memory_limit, require_bytes
from ..._utils.messages import warn
from ..._utils.text import Decoder
from ..blocks import rank
from .cards import REFUSED, Card, Line, plain, read_cards
from .contents import TOO_LARGE, Contents, Numbering, Regions, require_cells
from .element_types import is_plane, is_rigid
from .parts import Frame, Members, Part, local_system

# The memory of one cell's place in a set, and of one set within another.
BYTES_PER_MEMBER = 32
BYTES_PER_NESTED_SET = 200


def read_deck(path: Path, decode: Decoder) -> Contents:
    model = _Model()
    for card in read_cards(path, decode):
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
    placed_cells: int = 0  # Instances and nested sets can make a small file a large mesh.
    nested_sets: int = 0
    memory: float = dataclasses.field(default_factory=memory_limit)

    def read(self, card: Card) -> None:
        part = self.inner or self.root
        match card.keyword:
            case "NODE":
                part.add_nodes(card, self.system)
            case "ELEMENT":
                part.add_elements(card)
            case "ELSET":
                members = self._members(card, part)
                part.add_to_set(card, members)
                card.data = []
                self.nested_sets += len(members)
                _require(BYTES_PER_NESTED_SET * self.nested_sets, self.memory)
            case "SYSTEM":
                self.system = local_system(card)
            case "PART":
                self._open(card, self.parts, Part(card.required("NAME")))
            case "INSTANCE":
                source = self._known(card, "part", card.required("PART"), self.parts)
                self.placed_cells += sum(len(block.numbers) for block in source.blocks)
                require_cells(self.placed_cells)
                self._open(card, self.instances, source.instance(card))
            case "ENDPART" | "ENDINSTANCE":
                self.inner = None
                self.opened = None
                self.system = Frame()
            case keyword if keyword in REFUSED:
                raise card.fault(
                    "it makes or moves nodes or elements, which rfjax does not do. Export the deck "
                    "with all of them written out."
                )

    def _open(self, card: Card, known: dict[str, Part], part: Part) -> None:
        if self.opened:
            raise self.opened.fault("it has no end.")
        if known.setdefault(plain(part.name), part) is not part:
            raise card.fault(f"the name {part.name!r} is taken.")
        self.inner = part
        self.opened = card
        self.system = Frame()

    def _known(self, card: Card, what: str, name: str, known: dict[str, Part]) -> Part:
        if plain(name) not in known:
            raise card.fault(f"no {what} {name!r} is defined before it.")
        return known[plain(name)]

    def _members(self, card: Card, part: Part) -> list[Members]:
        owner = None
        if instance := card.options.get("INSTANCE"):
            owner = plain(instance)
            part = self._known(card, "instance", instance, self.instances)
        for continued in card.line.text.split("\n")[1:]:
            if (word := plain(continued.partition(",")[0])) in part.sets:
                raise card.fault(f"{word} may be a parameter or a set. Drop the comma before it.")
        if "GENERATE" in card.options:
            return [Members(owner, _generated(card, line), card) for line in card.data]
        members = []
        numbers: dict[str | None, list[int]] = collections.defaultdict(list)
        for line, field in ((row, x) for row in card.data for x in row.fields if x):
            name = plain(field.replace('"', ""))
            within = owner
            source = part
            prefix, _, suffix = name.partition(".")
            if name not in part.sets and suffix and prefix in self.instances:
                name = suffix
                within = prefix
                source = self.instances[prefix]
            if name.isdecimal():
                numbers[within] += card.integers(line._replace(text=field.rpartition(".")[2]))
            elif name in source.sets:
                nested = source.sets[name].members.values()
                members += [x._replace(owner=within) if within else x for x in nested]
            else:
                raise card.fault(f"no element set {field!r:.60} is defined before it.", line)
        return members + [Members(key, np.array(x), card) for key, x in numbers.items()]


def _require(needed: int, memory: float) -> None:
    """Quick enough to ask for each set."""
    if needed > memory:
        require_bytes(needed, "holding its element sets", TOO_LARGE)


def _generated(card: Card, line: Line) -> range:
    first, *rest = card.integers(line)
    if len(rest) not in (1, 2) or rest[0] < first or rest[1:] == [0]:
        raise card.fault("expected the first number, the last, and perhaps a step.", line)
    return range(first, rest[0] + 1, *rest[1:])


def _assembled(parts: dict[str, Part]) -> Contents:
    """`parts` has the instances by their `plain` names, and the rest of the deck under ""."""
    blocks = [block for part in parts.values() for block in part.blocks]
    shaped = [block for block in blocks if block.shape]
    only_rigid = all(is_rigid(block.name) for block in shaped)
    counting = [x for x in shaped if only_rigid or not is_rigid(x.name)]
    top = max((rank(block.shape.kind) for block in counting if block.shape), default=0)
    names = {x.name for x in counting if x.shape and rank(x.shape.kind) == top}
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
        nodes = Numbering(np.array(list(part.nodes), int))
        own = [np.zeros(0, int)]
        prefix = f"{part.name}." if qualified and key else ""
        for card, name, shape, elements, corners in part.blocks:
            if shape is None or corners is None or name not in names:
                left_out[name] += len(elements)
                own.append(np.full(len(elements), -1))
                continue
            if (lost := (index := nodes.positions(corners)) < 0).any():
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
            node_labels.append(_labels(prefix, nodes.numbers, qualified))
            first_node += len(nodes.numbers)
    counted = ", ".join(f"{count:,} {name}" for name, count in left_out.items())
    if not cells:
        raise ValueError(f"it has no continuum elements{f', only {counted}' if counted else ''}.")
    if counted:
        warn(f"Elements that are no {top}-D continuum are left out of the mesh: {counted}.")
    regions, aliases, partial = _regions(parts, numbers, places)
    x = _flattened(np.concatenate(points), cells, all(map(is_plane, names)))
    return Contents(
        x, cells, regions, np.concatenate(labels), np.concatenate(node_labels), aliases, partial
    )


def _labels(prefix: str, numbers: np.ndarray, qualified: bool) -> np.ndarray:
    return np.array([f"{prefix}{k}" for k in numbers.tolist()]) if qualified else numbers


def _element_numbers(part: Part) -> Numbering:
    numbers = np.concatenate([np.zeros(0, int), *(block.numbers for block in part.blocks)])
    numbering = Numbering(numbers)
    if (again := numbering.first_repeat()) is not None:
        ends = np.cumsum([len(block.numbers) for block in part.blocks])
        card = part.blocks[np.searchsorted(ends, again, "right")].card
        raise card.fault(f"element {numbers[again]} is defined twice. Renumber one.")
    return numbering


def _flattened(
    points: np.ndarray, cells: list[tuple[str, np.ndarray]], are_plane: bool
) -> np.ndarray:
    """Neither a reference point off the plane nor a move along z makes a plane mesh 3-D."""
    heights = np.concatenate([points[nodes[:, [0, 1, -1]], 2] for _, nodes in cells])
    is_level = np.ptp(heights, axis=1).max() <= 1e-12 * np.abs(points).max()
    is_flat = not any(points[nodes, 2].any() for _, nodes in cells)
    return points * [1, 1, 0] if is_flat or (are_plane and is_level) else points


def _regions(
    parts: dict[str, Part], numbers: dict[str, Numbering], places: dict[str, np.ndarray]
) -> tuple[Regions, Regions, frozenset[str]]:
    """The names to list, the further ones that serve, and the sets with elements left out."""

    def cells(key: str, members: Members) -> np.ndarray:
        key = members.owner or key
        wanted = members.numbers
        if isinstance(wanted, range):
            return places[key][numbers[key].within(wanted)]
        if (index := numbers[key].positions(wanted)).min() < 0:
            lost = wanted[index.argmin()]
            raise members.card.fault(f"it lists the element {lost}, which is not defined.")
        return places[key][index]

    found: dict[tuple[str, str], np.ndarray] = {}
    memory = memory_limit()
    held = 0
    partial = set()
    for key, part in parts.items():
        for name, members in part.sets.values():
            index = np.concatenate([[-1], *(cells(key, each) for each in members.values())])
            held += len(index)
            _require(BYTES_PER_MEMBER * held, memory)
            if (index[1:] < 0).any():
                partial.add(plain(name).casefold())
            if (index := index[index >= 0]).size:
                found[part.name, name] = index
    uses = collections.Counter(plain(name) for _, name in found)
    bare = {name: i for (owner, name), i in found.items() if not owner or uses[plain(name)] == 1}
    full = {f"{owner}.{name}": i for (owner, name), i in found.items() if owner}
    for key, part in parts.items():
        if key and key not in uses:
            full[part.name] = places[key][places[key] >= 0]
    in_any_case = {name.casefold(): i for name, i in (full | bare).items()}
    without_blanks = {"".join(name.split()): i for name, i in in_any_case.items() if " " in name}
    return (
        (full | bare if len(parts) > 2 else bare),
        without_blanks | in_any_case,
        frozenset(partial),
    )
