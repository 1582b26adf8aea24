"""Every number in a module under the name that a user types, and choosing among them by name."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._utils.messages import suggestion
from .declared import Declaration, Declared, declarations
from .ranges import Range

Names = str | Sequence[str]
Path = tuple[Any, ...]

_SYNONYMS = {"length": "lengths", "lengths": "length", "correlation": "cross"}
_UNWRITTEN = ("field", "kernel", "marginals")


class Entry(NamedTuple):
    """One number. A symmetric matrix has entries above its diagonal only."""

    label: str
    words: tuple[frozenset[str], ...]  # for each step on the way to it, what a user may call that
    nodes: tuple[Any, ...]  # the modules and containers on that way
    leaf: int
    position: tuple[int, ...]  # in the leaf
    name: str
    value: float
    link: Range
    usual: bool  # whether it is free by default
    scales: str | None
    component: int | None
    axis: int | None
    symmetric: bool

    @property
    def owner(self) -> Any:
        return self.nodes[-1] if self.nodes else None

    def inside(self, node: Any) -> bool:
        return any(each is node for each in self.nodes)

    def under(self, word: str) -> bool:
        return any(word in step for step in self.words)


def _key(key: Any) -> Any:
    return next(getattr(key, name) for name in ("name", "idx", "key") if hasattr(key, name))


def follow(module: Any, path: Path) -> list[Any]:
    """The nodes from the root to the end of the path."""
    nodes = [module]
    for key in path:
        children, _ = jax.tree.flatten_with_path(nodes[-1], is_leaf=lambda x: x is not nodes[-1])
        nodes.append(next(child for (step,), child in children if step == key))
    return nodes


def _declaration(owner: Any, name: str, index: tuple[int, ...]) -> Declaration:
    if isinstance(owner, Declared):
        return owner._declaration(name, index)
    return declarations(type(owner)).get(name, Declaration())


def _entries(module: Any, leaf: int, path: Path) -> Iterator[Entry]:
    *nodes, array = follow(module, path)
    steps: list[tuple[str, Any]] = []  # a name, or an index with what it runs over
    names: tuple[str, ...] = ()
    owner = None
    name = ""
    space = ()
    for node, key in zip(nodes, map(_key, path)):
        if getattr(node, "_is_data", False) or str(key).startswith("_"):
            return
        names = getattr(node, "_components", names)
        space = getattr(node, "_space", space)
        if isinstance(key, str):
            owner = node
            name = key
        steps.append(
            ("name" if isinstance(key, str) else _declaration(owner, name, ()).over or "-", key)
        )
    values = np.asarray(array)
    for index in np.ndindex(array.shape):
        link, usual, over, scales, _ = _declaration(owner, name, index)
        over = "" if over == "a" and array.size == 1 and scales else over
        axes = ("-" * array.ndim + over)[len(over) :]
        symmetric = axes.endswith("cc")
        if symmetric and index[-2] >= index[-1] + (link.kind == "positive"):
            continue
        way = steps + [(x, space[i] if x == "a" and space else i) for x, i in zip(axes, index)]
        lone_pair = axes == "cc" and len(array) == 2
        label, words = _describe(way, names, len(steps) if lone_pair else len(way))
        component, axis = (next((i for kind, i in way if kind == x), None) for x in "ca")
        axis = space[0] if axis is None and len(space) == 1 else axis
        place = (label, words, tuple(nodes), leaf, index, name)
        yield Entry(*place, float(values[index]), link, usual, scales, component, axis, symmetric)


def _describe(
    way: list[tuple[str, Any]], names: tuple[str, ...], shown: int
) -> tuple[str, tuple[frozenset[str], ...]]:
    if len(way) > 2 and way[-3] == ("name", "marginals"):
        way = [*way[:-2], way[-1], way[-2]]  # mean[qc], as without marginals
    label = ""
    words = []
    for place, (kind, key) in enumerate(way):
        aliases = {"c": names, "a": "xyz"}.get(kind, ())
        text = str(aliases[key] if aliases and key < len(aliases) else key)
        words.append(frozenset([text, str(key), _SYNONYMS.get(key, text)]))
        if kind == "name":
            label += "" if key in _UNWRITTEN else f".{key}"
        elif place < shown and (kind != "c" or len(names) != 1):
            label += f"[{text}]"
    return label.lstrip(".").replace("][", ","), tuple(words)


def list_entries(module: Any) -> list[Entry]:
    return [
        entry
        for leaf, (path, array) in enumerate(jax.tree.leaves_with_path(module))
        if eqx.is_inexact_array(array)
        for entry in _entries(module, leaf, path)
    ]


def flat_index(entry: Entry, leaf: Any) -> int:
    return int(np.arange(leaf.size).reshape(leaf.shape)[entry.position])


def split(selector: str) -> list[str]:
    return [word.strip() for word in re.split(r"[\[\].,]", selector) if word.strip()]


def _matches(words: list[str], entry: Entry) -> bool:
    """Names may come in any order. A number must come right after the step before it."""
    unused = list(range(len(entry.words)))
    last = -1
    for word in words:
        places = [last + 1] if word.isdigit() else unused
        last = next((i for i in places if i in unused and word in entry.words[i]), -1)
        if last < 0:
            return False
        unused.remove(last)
    return bool(words)


def as_names(argument: str, names: Any) -> list[str]:
    if names is None:
        return []
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | set) or not all(isinstance(x, str) for x in names):
        raise TypeError(
            f'{argument} must be a list of names such as ["mean", "length[x]"], got {names!r:.60}. '
            "The values themselves go in the model."
        )
    return list(names)


def select(argument: str, selector: str, entries: list[Entry]) -> list[int]:
    """The places in `entries` of those that `selector` names."""
    words = split(selector)
    found = [i for i, x in enumerate(entries) if x.label == selector or _matches(words, x)]
    if found:
        return found
    related = [x.label for x in entries if words[1:] and x.under(words[0])]
    options = list(dict.fromkeys(related[:30] or [x.name or x.label for x in entries[:1000]]))
    raise ValueError(
        f"{argument} names {selector!r}, which is no parameter of this model. "
        + suggestion(selector, options)
    )


def value_of(label: str) -> Callable[[Any], float]:
    return lambda module: next(x.value for x in list_entries(module) if x.label == label)
