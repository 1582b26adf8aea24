"""Listing the numbers of a model under the names that a user types, and selecting them by name."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._utils.messages import suggestion
from .declared import Declaration, Declared, Entry, declarations

Names = str | Sequence[str]
Path = tuple[Any, ...]

_SYNONYMS = {
    "length": "lengths",
    "lengths": "length",
    "correlation": "cross",
    "noise": "relative_noise",
}
# Steps of a path that labels leave out; fewer of them where two labels would be the same.
_NOT_IN_LABELS = ("field", "kernel", "marginals")
_NOT_IN_LONG_LABELS = ("field",)


def _key(key: Any) -> Any:
    """The attribute name, index or dictionary key in one step of a JAX path."""
    return next(getattr(key, name) for name in ("name", "idx", "key") if hasattr(key, name))


def nodes_on_path(module: Any, path: Path) -> list[Any]:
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


def _entries(module: Any, leaf: int, path: Path, left_out: tuple[str, ...]) -> Iterator[Entry]:
    """The entries of the array at this path. Data and private fields have none."""
    *nodes, array = nodes_on_path(module, path)
    # Each step is ("name", a field's name), or an index with what it runs over: "c" for
    # components, "a" for axes of space, and "-" for anything else.
    steps: list[tuple[str, Any]] = []
    names: tuple[str, ...] = ()  # of the components
    owner = None
    name = ""
    space = ()  # the axes of space that the kernel here acts on
    for node, key in zip(nodes, map(_key, path)):
        if getattr(node, "_is_data", False) or str(key).startswith("_"):
            return
        names = getattr(node, "_components", names)
        space = getattr(node, "_space", space)
        if isinstance(key, str):
            owner = node
            name = key
            steps.append(("name", key))
        else:
            steps.append((_declaration(owner, name, ()).over or "-", key))
    values = np.asarray(array)
    for index in np.ndindex(array.shape):
        link, free, over, scales, _ = _declaration(owner, name, index)
        if over == "a" and array.size == 1 and scales:
            over = ""  # one length for all axes
        axes = ("-" * array.ndim + over)[len(over) :]
        symmetric = axes.endswith("cc")
        # Of a symmetric matrix take the upper triangle, and the diagonal if that holds variances.
        if symmetric and index[-2] >= index[-1] + (link.kind == "positive"):
            continue
        route = steps + [(x, space[i] if x == "a" and space else i) for x, i in zip(axes, index)]
        only_pair = axes == "cc" and len(array) == 2 and index == (0, 1)
        label, words = _describe(route, names, len(steps) if only_pair else len(route), left_out)
        component = next((i for kind, i in route if kind == "c"), None)
        axis = next((i for kind, i in route if kind == "a"), space[0] if len(space) == 1 else None)
        yield Entry(
            label=label,
            words=words,
            nodes=tuple(nodes),
            leaf=leaf,
            position=index,
            name=name,
            value=float(values[index]),
            link=link,
            free_by_default=free,
            scales=scales,
            component=component,
            axis=axis,
            symmetric=symmetric,
        )


def _describe(
    route: list[tuple[str, Any]], names: tuple[str, ...], shown: int, left_out: tuple[str, ...]
) -> tuple[str, tuple[frozenset[str], ...]]:
    """An entry's label, which shows the indices of the first `shown` steps, and its `words`."""
    if len(route) > 2 and route[-3] == ("name", "marginals"):
        route = [*route[:-2], route[-1], route[-2]]  # mean[qc], as without marginals
    label = ""
    words = []
    for place, (kind, key) in enumerate(route):
        aliases = {"c": names, "a": "xyz"}.get(kind, ())
        text = str(aliases[key] if aliases and key < len(aliases) else key)
        words.append(frozenset([text, str(key), _SYNONYMS.get(key, text)]))
        if kind == "name":
            label += "" if key in left_out else f".{key}"
        elif place < shown and (kind != "c" or len(names) != 1):
            label += f"[{text}]"
    return label.lstrip(".").replace("][", ","), tuple(words)


def list_entries(module: Any) -> list[Entry]:
    """Every floating-point number of a model, in the order of its leaves, with its own label."""
    entries = _all_entries(module, _NOT_IN_LABELS)
    counts = Counter(entry.label for entry in entries)
    if len(counts) == len(entries):
        return entries
    longer = _all_entries(module, _NOT_IN_LONG_LABELS)
    return [short if counts[short.label] == 1 else long for short, long in zip(entries, longer)]


def _all_entries(module: Any, left_out: tuple[str, ...]) -> list[Entry]:
    return [
        entry
        for leaf, (path, array) in enumerate(jax.tree.leaves_with_path(module))
        if eqx.is_inexact_array(array)
        for entry in _entries(module, leaf, path, left_out)
    ]


def flat_index(entry: Entry, leaf: Any) -> int:
    return int(np.arange(leaf.size).reshape(leaf.shape)[entry.position])


def words_of(selector: str) -> list[str]:
    """The words of a name such as "kernels[0].length[x]"."""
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
    words = words_of(selector)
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
    """A function that reads the entry with this label from a model."""
    return lambda module: next(x.value for x in list_entries(module) if x.label == label)
