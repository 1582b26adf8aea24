"""Which parameters are free, and which of those move together."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .._utils.arrays import to_device
from .declared import Declared, check_parameters, with_array_leaves
from .entries import Entry, Names, as_names, list_entries, select, split

OPTIONAL = ("angles", "anisotropy", "cross_lengths", "cross_nu")

Ties = str | Sequence[Names]


class Choice(NamedTuple):
    module: Any  # with the optional parameters that were freed written out
    free: list[Entry]
    fixed: list[Entry]
    slots: Int[np.ndarray, " free"]  # the variable that moves each free entry

    def copies(self) -> scipy.sparse.csr_array:
        """The matrix that hands each variable to its entries."""
        count = len(self.slots)
        return scipy.sparse.csr_array((np.ones(count), (np.arange(count), self.slots)))

    def shared(self, vector: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        """The vector with tied entries set to their mean."""
        return (np.bincount(self.slots, vector) / np.bincount(self.slots))[self.slots]


def choose(module: Any, fixed: Names, free: Names, tied: Ties, dimension: int) -> Choice:
    fixed = as_names("fixed", fixed)
    free = as_names("free", free)
    module = with_array_leaves(module)
    check_parameters(module)
    module = jax.tree.map(lambda x: to_device(x) if eqx.is_inexact_array(x) else x, module)
    for name in free:
        module = _written_out(module, name, dimension)
    entries = list_entries(module)
    if not any(entry.name == "anisotropy" for entry in entries):
        free = [re.sub(r"\banisotropy\b", "length", name) for name in free]
    verdicts = _verdicts(entries, fixed, free)
    ties = _ties(entries, tied)
    places = [i for i, entry in enumerate(entries) if verdicts.get(i, entry.usual)]
    # Of parameters that can undo one another, hold the first that the user has not named.
    named = {*verdicts, *(i for members in ties for i in members)}
    idle = []
    for i in sorted(places, key=named.__contains__):
        asked = [node for node in entries[i].nodes if isinstance(node, Declared)]
        others = [entries[k] for k in places] if asked else []
        if any(node._is_idle(entries[i], others) for node in asked):
            places.remove(i)
            idle.append(entries[i].leaf)
    slots = np.arange(len(entries))
    for members in ties:
        if held := [entries[i].label for i in members if i not in places]:
            raise ValueError(f"tied names {', '.join(held)}, which must then be free.")
        slots[np.isin(slots, slots[members])] = slots[members].min()
    held_ones = [entries[i] for i in sorted(set(range(len(entries))).difference(places))]
    slots = np.unique(slots[places], return_inverse=True)[1]
    shared = {entries[i].leaf for i in np.array(places, int)[np.bincount(slots)[slots] > 1]}
    fixed_kinds = {(x.leaf, x.link.kind) for x in held_ones}

    def suited(entry: Entry) -> Entry:
        link = entry.link
        if (
            link.relative
            and entry.leaf in idle
            and sum(x.leaf == entry.leaf for x in held_ones) == 1
        ):
            return entry._replace(link=link.relative)
        if (entry.leaf, link.kind) in fixed_kinds:
            return entry._replace(link=link.partial or link)
        return entry if entry.leaf in shared else entry._replace(link=link.untied or link)

    return Choice(module, [suited(entries[i]) for i in places], held_ones, slots)


def _written_out(module: Any, name: str, dimension: int) -> Any:
    """If `name` is of an optional parameter, give that to the kernels that the name reaches."""
    words = split(name)
    if (wanted := next((word for word in words if word in OPTIONAL), None)) is None:
        return module
    entries = list_entries(module)
    scope = ".".join(words[: words.index(wanted)])
    reached = [entries[i] for i in select("free", scope, entries)] if scope else entries
    return _widened(module, wanted, [entry.owner for entry in reached], dimension)


def _widened(tree: Any, wanted: str, owners: list[Any], dimension: int) -> Any:
    def inner(node: Any) -> bool:
        return isinstance(node, Declared) and node is not tree

    dimension = len(getattr(tree, "_space", range(dimension)))
    widened = jax.tree.map(
        lambda x: _widened(x, wanted, owners, dimension) if inner(x) else x, tree, is_leaf=inner
    )
    reached = isinstance(tree, Declared) and any(tree is x for x in owners)
    return widened._widened(wanted, dimension) if reached else widened


def _verdicts(entries: list[Entry], fixed: list[str], free: list[str]) -> dict[int, bool]:
    """Whether each entry that the user names is free. The narrower of two names wins."""
    choices = [(select("fixed", name, entries), False, name) for name in fixed]
    choices += [(select("free", name, entries), True, name) for name in free]
    for places, is_free, name in choices:
        if is_free and any(places == other for other, also, _ in choices if not also):
            raise ValueError(f"{name!r} is both fixed and free. Take it out of one list.")
    choices.sort(key=lambda choice: (-len(choice[0]), not choice[1]))
    return {place: is_free for places, is_free, _ in choices for place in places}


def _ties(entries: list[Entry], tied: Ties) -> list[list[int]]:
    ties = []
    for group in tied if isinstance(tied, list | tuple) else [tied]:
        members = [i for name in as_names("tied", group) for i in select("tied", name, entries)]
        kinds = {(entries[i].link.kind, entries[i].link.bounds, entries[i].name) for i in members}
        if len(kinds) > 1 or not all(entries[i].link.tieable for i in members):
            raise ValueError(
                f"{', '.join(entries[i].label for i in members)} cannot be tied. Tie parameters of "
                "one name, and neither cross_nu nor the sills between components."
            )
        if members:
            ties.append(members)
    return ties
