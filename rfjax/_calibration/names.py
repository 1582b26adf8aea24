"""Every number in a module under the name that a user types, and choosing among them by name."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._checks import suggestion
from .._fields.field import RandomField
from .._fields.marginals import Marginal
from .._fields.observations import Observations
from .._fields.trend import LinearTrend
from .._kernels.base import Covariance
from .._kernels.cross import Coregionalization, MaternFamily, Separable
from .._kernels.scalar import AxisProduct, PoweredExponential
from .._special.polyline import Polyline
from .._special.table import Table
from .links import CORRELATION, CROSS_NU, CROSS_SILL, NOISE, POSITIVE, POWER, REAL, Link
from .model import Model

Names = str | Sequence[str]
Path = tuple[Any, ...]

_SYNONYMS = {"length": "lengths", "lengths": "length", "correlation": "cross"}
_POSITIVE = ("length", "lengths", "cross_lengths", "anisotropy", "nu", "std", "variance")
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
    link: Link
    component: int | None
    axis: int | None
    symmetric: bool

    @property
    def owner(self) -> Any:
        return self.nodes[-1] if self.nodes else None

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


def _link(owner: Any, name: str, index: tuple[int, ...]) -> Link:
    if isinstance(owner, Coregionalization):
        return POSITIVE if index[1] == index[2] else CROSS_SILL
    if isinstance(owner, Separable | MaternFamily) and name in ("correlation", "cross_nu"):
        return CORRELATION if name == "correlation" else CROSS_NU
    if isinstance(owner, PoweredExponential) and name == "power":
        return POWER
    if isinstance(owner, Marginal) and name == "mean":
        return POSITIVE if owner._trend == "scale" else REAL
    if isinstance(owner, Model):
        return NOISE
    ours = isinstance(owner, Covariance | Marginal | RandomField)
    return POSITIVE if ours and name in _POSITIVE else REAL


def _axes(owner: Any, name: str, shape: tuple[int, ...]) -> str:
    """What each axis of an array runs over: (c)omponents, (a)xes of space, or anything (-)."""
    if isinstance(owner, LinearTrend):
        return "ca"[-len(shape) :] if name == "gradient" else "c" * len(shape)
    if isinstance(owner, Covariance) and name in ("length", "anisotropy") and shape > (1,):
        return "a" * len(shape)
    if isinstance(owner, Coregionalization):
        return "-cc"
    if isinstance(owner, Separable | MaternFamily | RandomField | Model) and name != "angles":
        return "c" * len(shape)
    return "-" * len(shape)


def _entries(module: Any, leaf: int, path: Path) -> Iterator[Entry]:
    *nodes, array = follow(module, path)
    steps: list[tuple[str, Any]] = []  # a name, or an index with what it runs over
    names: tuple[str, ...] = ()
    owner, name = None, ""
    for node, key in zip(nodes, map(_key, path)):
        if isinstance(node, Observations | Table | Polyline) or str(key).startswith("_"):
            return
        names = node.names if isinstance(node, RandomField | Model) else names
        if isinstance(key, str):
            owner, name = node, key
            steps.append(("name", key))
        else:
            kind = "a" if isinstance(owner, AxisProduct) else "-"
            steps.append(("c" if isinstance(owner, RandomField) else kind, key))
    axes, values = _axes(owner, name, array.shape), np.asarray(array)
    symmetric = axes.endswith("cc")
    for index in np.ndindex(array.shape):
        if symmetric and index[-2] >= index[-1] + (name == "sills"):
            continue
        way = steps + list(zip(axes, index))
        lone_pair = axes == "cc" and len(array) == 2
        label, words = _describe(way, names, len(steps) if lone_pair else len(way))
        component, axis = (next((i for kind, i in way if kind == x), None) for x in "ca")
        link = _link(owner, name, index)
        place = (label, words, tuple(nodes), leaf, index, name)
        yield Entry(*place, float(values[index]), link, component, axis, symmetric)


def _describe(
    way: list[tuple[str, Any]], names: tuple[str, ...], shown: int
) -> tuple[str, tuple[frozenset[str], ...]]:
    if len(way) > 2 and way[-3] == ("name", "marginals"):
        way = [*way[:-2], way[-1], way[-2]]  # mean[qc], as without marginals
    label, words = "", []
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


def split(selector: str) -> list[str]:
    return [word.strip() for word in re.split(r"[\[\].,]", selector) if word.strip()]


def _matches(words: list[str], entry: Entry) -> bool:
    """Names may come in any order. A number must come right after the step before it."""
    unused, last = list(range(len(entry.words))), -1
    for word in words:
        places = [last + 1] if word.isdigit() else unused
        last = next((i for i in places if i in unused and word in entry.words[i]), -1)
        if last < 0:
            return False
        unused.remove(last)
    return bool(words)


def as_names(argument: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else () if names is None else names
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
