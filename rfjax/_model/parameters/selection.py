"""Which parameters are free, and which of those move together."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ..._utils.arrays import to_device
from .declared import Declared, Entry, check_parameters, with_array_leaves
from .names import Names, as_names, list_entries, select, words_of
from .ranges import Range

# Parameters that a kernel has only when they are given, or named as free.
OPTIONAL = ("angles", "anisotropy", "cross_lengths", "cross_nu")

Ties = str | Sequence[Names]


class Selection(NamedTuple):
    """The free and the fixed entries of a model."""

    module: Any  # with the optional parameters that were named as free
    free: list[Entry]
    fixed: list[Entry]
    slots: Int[np.ndarray, " free"]  # each free entry's variable; tied entries have the same one

    def copies(self) -> scipy.sparse.csr_array:
        """The matrix of zeros and ones that maps the variables to the free entries."""
        count = len(self.slots)
        return scipy.sparse.csr_array((np.ones(count), (np.arange(count), self.slots)))

    def shared(self, vector: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        """The vector with tied entries set to their mean."""
        return (np.bincount(self.slots, vector) / np.bincount(self.slots))[self.slots]


def select_parameters(
    module: Any, fixed: Names, free: Names, tied: Ties, dimension: int
) -> Selection:
    """Apply a user's `fixed`, `free` and `tied` to a model."""
    fixed = as_names("fixed", fixed)
    free = as_names("free", free)
    module = with_array_leaves(module)
    check_parameters(module)
    module = jax.tree.map(lambda x: to_device(x) if eqx.is_inexact_array(x) else x, module)
    for name in free:
        module = _with_named_optional(module, name, dimension)
    entries = list_entries(module)
    if not any(entry.name == "anisotropy" for entry in entries):
        free = [re.sub(r"\banisotropy\b", "length", name) for name in free]
    named_as_free = _named_as_free(entries, fixed, free)
    ties = _ties(entries, tied)
    parameters = [i for i, entry in enumerate(entries) if not _is_derived(entry)]
    places = [i for i in parameters if named_as_free.get(i, entries[i].free_by_default)]
    named = {*named_as_free, *(i for members in ties for i in members)}
    redundant = _redundant(entries, places, named)
    places = [i for i in places if i not in redundant]
    slots = _slots(entries, places, ties)

    fixed_entries = [entries[i] for i in sorted(set(parameters).difference(places))]
    fixed_kinds = {(x.leaf, x.link.kind) for x in fixed_entries}
    redundant_leaves = {entries[i].leaf for i in redundant}
    tied_leaves = {entries[i].leaf for i in np.array(places, int)[np.bincount(slots)[slots] > 1]}

    def link_of(entry: Entry) -> Range:
        """The variant of its range that suits what else is fixed or tied in its array."""
        link = entry.link
        if link.relative and entry.leaf in redundant_leaves:
            fixed_in_leaf = sum(x.leaf == entry.leaf for x in fixed_entries)
            if fixed_in_leaf == 1:
                return link.relative
        if (entry.leaf, link.kind) in fixed_kinds:
            return link.partial or link
        return link if entry.leaf in tied_leaves else link.untied or link

    free_entries = [entries[i]._replace(link=link_of(entries[i])) for i in places]
    return Selection(module, free_entries, fixed_entries, slots)


def _is_derived(entry: Entry) -> bool:
    return isinstance(entry.owner, Declared) and entry.owner._is_derived(entry)


def _redundant(entries: list[Entry], free: list[int], named: set[int]) -> set[int]:
    """The free entries to fix because others can undo them. Those not `named` are fixed first."""
    redundant: set[int] = set()
    for i in sorted(free, key=lambda i: i in named):
        modules = [node for node in entries[i].nodes if isinstance(node, Declared)]
        others = [entries[k] for k in free if k not in redundant] if modules else []
        if any(module._is_redundant(entries[i], others) for module in modules):
            redundant.add(i)
    return redundant


def _slots(
    entries: list[Entry], free: list[int], ties: list[list[int]]
) -> Int[np.ndarray, " free"]:
    """The number of each free entry's variable."""
    slots = np.arange(len(entries))
    for members in ties:
        if fixed := [entries[i].label for i in members if i not in free]:
            raise ValueError(f"tied names {', '.join(fixed)}, which must then be free.")
        slots[np.isin(slots, slots[members])] = slots[members].min()
    return np.unique(slots[free], return_inverse=True)[1]


def _with_named_optional(module: Any, name: str, dimension: int) -> Any:
    """If `name` names an optional parameter, add that to the kernels that the name covers."""
    words = words_of(name)
    if (wanted := next((word for word in words if word in OPTIONAL), None)) is None:
        return module
    entries = list_entries(module)
    scope = ".".join(words[: words.index(wanted)])
    reached = [entries[i] for i in select("free", scope, entries)] if scope else entries
    return _add_optional(module, wanted, [entry.owner for entry in reached], dimension)


def _add_optional(tree: Any, wanted: str, owners: list[Any], dimension: int) -> Any:
    def inner(node: Any) -> bool:
        return isinstance(node, Declared) and node is not tree

    dimension = len(getattr(tree, "_space", range(dimension)))
    if isinstance(tree, Declared):
        dimension = tree._dimension_inside(dimension)
    changed = jax.tree.map(
        lambda x: _add_optional(x, wanted, owners, dimension) if inner(x) else x,
        tree,
        is_leaf=inner,
    )
    reached = isinstance(tree, Declared) and any(tree is x for x in owners)
    return changed._with_optional(wanted, dimension) if reached else changed


def _named_as_free(entries: list[Entry], fixed: list[str], free: list[str]) -> dict[int, bool]:
    """Whether each entry that the user names is free. The narrower of two names wins."""
    choices = [(select("fixed", name, entries), False, name) for name in fixed]
    choices += [(select("free", name, entries), True, name) for name in free]
    for places, is_free, name in choices:
        if is_free and any(places == other for other, also, _ in choices if not also):
            raise ValueError(f"{name!r} is both fixed and free. Take it out of one list.")
    choices.sort(key=lambda selection: (-len(selection[0]), not selection[1]))
    return {place: is_free for places, is_free, _ in choices for place in places}


def _ties(entries: list[Entry], tied: Ties) -> list[list[int]]:
    """The indices of the entries in each tied group."""
    ties = []
    for group in tied if isinstance(tied, list | tuple) else [tied]:
        members = [i for name in as_names("tied", group) for i in select("tied", name, entries)]
        members = [i for i in members if not _is_derived(entries[i])]
        kinds = {(entries[i].link.kind, entries[i].link.bounds, entries[i].name) for i in members}
        if len(kinds) > 1 or not all(entries[i].link.tieable for i in members):
            raise ValueError(
                f"{', '.join(entries[i].label for i in members)} cannot be tied. Tie parameters of "
                "one name, and neither cross_nu nor the sills between components."
            )
        if members:
            ties.append(members)
    return ties
