"""Which parameters are free, and which of those move together."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._fields.field import RandomField
from .._fields.marginals import Marginal
from .._kernels.base import Covariance
from .._kernels.cross import Coregionalization, MaternFamily
from .links import NOISE, POSITIVE
from .model import widened
from .names import Entry, Names, as_names, list_entries, select, split

Ties = str | Sequence[Names]

_HELD = ("nu", "cross_nu", "power", "angles", "lower", "upper")


def choose(
    module: Any, fixed: Names, free: Names, dimension: int
) -> tuple[Any, list[Entry], list[Entry]]:
    """The module with what `free` asks for written out, all its entries, and the free ones."""
    fixed, free = as_names("fixed", fixed), as_names("free", free)
    module = widened(module, {word for name in free for word in split(name)}, dimension)
    entries, leaves = list_entries(module), jax.tree.leaves(module)
    if not any(entry.name == "anisotropy" for entry in entries) and dimension > 1:
        free = ["length" if name == "anisotropy" else name for name in free]
    verdicts = _verdicts(entries, fixed, free)
    chosen = [
        verdicts.get(i, _usual(entry, np.asarray(leaves[entry.leaf])[entry.index]))
        for i, entry in enumerate(entries)
    ]
    candidates = [entry for entry, keep in zip(entries, chosen) if keep]
    named = {entries[i].label for i in verdicts}
    return (
        module,
        entries,
        [
            entry
            for entry in candidates
            if not (_overridden(entry) or _redundant(entry, candidates, entry.label in named))
        ],
    )


def _verdicts(entries: list[Entry], fixed: list[str], free: list[str]) -> dict[int, bool]:
    """Whether each entry that the user names is free. The narrower of two names wins."""
    choices = [(select("fixed", name, entries), False, name) for name in fixed]
    choices += [(select("free", name, entries), True, name) for name in free]
    for places, is_free, name in choices:
        if is_free and any(places == other for other, also, _ in choices if not also):
            raise ValueError(f"{name!r} is both fixed and free. Take it out of one list.")
    choices.sort(key=lambda choice: (-len(choice[0]), not choice[1]))
    return {place: is_free for places, is_free, _ in choices for place in places}


def _usual(entry: Entry, value: float) -> bool:
    if entry.link is NOISE:
        return bool(value > 0)
    return not (entry.name in _HELD and isinstance(entry.owner, Covariance | Marginal))


def _field(entry: Entry) -> Any:
    return next((node for node in entry.nodes if isinstance(node, RandomField)), None)


def _overridden(entry: Entry) -> bool:
    """Whether this is a marginal's mean or std that a function of position takes the place of."""
    field = _field(entry)
    if field is None or not isinstance(entry.owner, Marginal) or entry.name not in ("mean", "std"):
        return False
    profile = getattr(field, entry.name)
    return callable(profile[entry.component or 0] if isinstance(profile, tuple) else profile)


def _redundant(entry: Entry, free: list[Entry], named: bool) -> bool:
    """Whether other free parameters can undo any change in this one."""
    owner, field = entry.owner, _field(entry)
    if isinstance(owner, MaternFamily) and entry.name == "anisotropy" and entry.axis == 0:
        scales = [x for x in free if x.owner is owner and x.name in ("lengths", "anisotropy")]
        return len(scales) == owner.components + (owner.dimension or 0)
    if field is None or named or not isinstance(field.kernel, Coregionalization):
        return False
    sills = [
        x for x in free if (x.name, x.link, x.component) == ("sills", POSITIVE, entry.component)
    ]
    if len(sills) < len(field.kernel.kernels):
        return False
    # With marginals only the ratios of the sills count; without, the sills carry the variance.
    return entry is sills[0] if field.marginals else entry.name == "std"


def tie(tied: Ties, entries: list[Entry], free: list[Entry]) -> Int[np.ndarray, " free"]:
    """For each free entry, the number of the variable that moves it."""
    slots = np.arange(len(free))
    places = {(entry.leaf, entry.index): i for i, entry in enumerate(free)}
    for group in [tied] if isinstance(tied, str) else tied:
        names = as_names("Each of tied", group)
        members = [entries[i] for name in names for i in select("tied", name, entries)]
        if held := [x.label for x in members if (x.leaf, x.index) not in places]:
            raise ValueError(f"tied names {', '.join(held)}, which must then be free.")
        if len({(x.link, x.name) for x in members}) > 1:
            raise ValueError(
                f"tied joins parameters of different kinds: {', '.join(x.label for x in members)}."
            )
        joined = slots[[places[x.leaf, x.index] for x in members]]
        slots[np.isin(slots, joined)] = joined.min()
    return np.unique(slots, return_inverse=True)[1]
